"""How long borps takes to start, and to stop."""

import _thread
import signal
import threading
import time
from collections.abc import Callable
from functools import partial

import borps
from benchmarks.calls import fit_with_slopes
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
    """Print the start-up times and each call's slowest answer to Ctrl-C."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    rounds = [(cold_seconds(_DEPENDENCIES), cold_seconds(_FIRST_FIT)) for _ in range(7)]
    base, ours = map(min, zip(*rounds, strict=True))
    tall, wide = borps.Model(*simulated(1_000_000, 10, 4)), borps.Model(*simulated(5000, 500, 4))
    fit = borps.Model(*simulated(300_000, 10, 4)).fit(rng=0)
    # These are sampled first, so that Ctrl-C meets the reports themselves.
    flexible, grouped = fit.flexible, fit_with_slopes(22)
    calls: dict[str, Callable[[], object]] = {
        "BORPS, a million rows": tall.fit,
        "the paper's sampler, a million rows": partial(tall.fit, sampler="paper"),
        "the flexible form, a million rows": tall.fit_joint,
        "plausible values, a million rows": tall.fit_plausible,
        "BORPS, 500 columns": wide.fit,
        "bootstrap, 300,000 rows": fit.bootstrap,
        "effects, 300,000 rows": flexible.effects,
        "effects, random slopes": grouped.effects,
        "criteria, random slopes": grouped.criteria,
    }
    print_table(
        ["", "seconds"],
        [
            ["importing the dependencies", f"{base:.2f}"],
            ["importing borps and a first fit of 300 rows", f"{ours:.2f}"],
            *([f"Ctrl-C: {name}", f"{seconds_to_stop(call):.2f}"] for name, call in calls.items()),
        ],
    )
