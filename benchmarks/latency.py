"""How long borps takes to start, and to stop."""

import _thread
import threading
import time
from collections.abc import Callable

import borps
from benchmarks.common import in_new_process, print_table, simulated

_DELAYS = (0.3, 1.0, 2.5)
_DEPENDENCIES = "import numpy, pandas, scipy.optimize, threadpoolctl, arviz_stats.base"
_FIRST_FIT = (
    "import borps, numpy; rng = numpy.random.default_rng(0); X = rng.normal(size=(300, 2)); "
    "borps.Model(X, numpy.digitize(X.sum(1) + rng.normal(size=300), [-1, 1])).fit(rng=0)"
)


def cold_seconds(code: str) -> float:
    """Time code in a new interpreter."""
    clock = "time.perf_counter()"
    return float(in_new_process(f"import time; start = {clock}; {code}; print({clock} - start)"))


def seconds_to_stop(call: Callable[[], object]) -> float:
    """Press Ctrl-C at each delay that the call outlasts, and return the longest wait."""
    waits = []
    for delay in _DELAYS:
        pressed = time.perf_counter() + delay
        timer = threading.Timer(delay, _thread.interrupt_main)
        timer.start()
        try:
            call()
            timer.cancel()
        except KeyboardInterrupt:
            waits.append(time.perf_counter() - pressed)
    if not waits:
        raise RuntimeError("The call ended before it was interrupted.")
    return max(waits)


def main() -> None:
    """Print the start-up times and the slowest answer to Ctrl-C."""
    rounds = [(cold_seconds(_DEPENDENCIES), cold_seconds(_FIRST_FIT)) for _ in range(7)]
    base, ours = map(min, zip(*rounds, strict=True))
    tall, wide = borps.Model(*simulated(1_000_000, 10, 4)), borps.Model(*simulated(5000, 500, 4))
    fit = borps.Model(*simulated(300_000, 10, 4)).fit(rng=0)
    calls: list[Callable[[], object]] = [
        tall.fit,
        tall.fit_joint,
        wide.fit,
        fit.bootstrap,
        fit.effects,
    ]
    calls.append(lambda: tall.fit(sampler="paper"))
    slowest = max(map(seconds_to_stop, calls))
    print_table(
        ["", "seconds"],
        [
            ["importing the dependencies", f"{base:.2f}"],
            ["importing borps and a first fit of 300 rows", f"{ours:.2f}"],
            ["slowest answer to Ctrl-C, up to 1,000,000 rows or 500 columns", f"{slowest:.2f}"],
        ],
    )
