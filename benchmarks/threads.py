"""The bootstrap of each model on one and two threads, and on Dask workers in other processes."""

import socket
import subprocess
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

import borps
from benchmarks.common import FIVE_QUANTILES, print_table, published, simulated, timed, whole_fit

_ROUNDS, _WORKERS = 2, 2


def fits() -> dict[str, borps.Fit]:
    """Return each fit."""
    name, data = published("education")
    education = borps.Model(*data)
    health = borps.Model.from_formula("health ~ bmi + income + age + sex", borps.datasets.health())
    trial = borps.Model.from_formula("pain ~ arm * visit + (1 | patient)", borps.datasets.trial())
    return {
        f"BORPS, {name}, the median": education.fit(rng=0),
        f"BORPS, {name}, five quantiles": education.fit(FIVE_QUANTILES, rng=0),
        "flexible form, health": health.fit_joint(FIVE_QUANTILES, rng=0),
        "random intercepts, trial": trial.fit_joint(form="proportional", rng=0),
    }


@contextmanager
def dask_client() -> Iterator[Any]:
    """Start a scheduler and workers by Dask's own commands, all on the loopback address."""
    from distributed import Client

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    dask, local = [sys.executable, "-m", "dask"], ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", f"tcp://127.0.0.1:{port}", "--nthreads", "1", "--no-nanny", *local]
    with ExitStack() as stack:
        for command in [[*dask, "scheduler", "--port", port, *local], *[worker] * _WORKERS]:
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.terminate)
        client = stack.enter_context(Client(f"tcp://127.0.0.1:{port}", timeout=60))
        client.wait_for_workers(_WORKERS, timeout=60)
        yield client


def bare_gain() -> float:
    """Return what a second thread gains on long chains, which hardly ever take the GIL."""
    sample = partial(whole_fit, sampler="collapsed", intervals="posterior")
    chain = partial(sample, simulated(4000, 10, 4), draws=40_000, chains=1)
    one = timed(lambda: [chain(), chain()], _ROUNDS)[0]
    with ThreadPoolExecutor(2) as pool:
        two = timed(lambda: list(pool.map(lambda _: chain(), range(2))), _ROUNDS)[0]
    return one / two


def main() -> None:
    """Print the times, in turns so that a busy spell cannot favour one."""
    rows = []
    with (
        warnings.catch_warnings(action="ignore", category=borps.BorpsWarning),
        dask_client() as client,
    ):
        for label, fit in fits().items():
            ways: list[dict[str, Any]] = [{"threads": 1}, {"threads": 2}, {"executor": client}]
            calls = [partial(fit.bootstrap, rng=1, **way) for way in ways]
            rounds = [[timed(call) for call in calls] for _ in range(_ROUNDS)]
            one, two, dask = np.min([[seconds for seconds, _ in each] for each in rounds], axis=0)
            first, *others = (result.estimates("sigma") for _, result in rounds[0])
            same = "yes" if all(np.array_equal(first, other) for other in others) else "NO"
            rows.append([label, f"{one:.1f}", f"{one / two:.2f}", f"{one / dask:.2f}", same])
    header = [
        "bootstrap",
        "seconds, 1 thread",
        "gain, 2 threads",
        "2 workers",
        "identical",
    ]
    print_table(header, rows)
    print(f"Two long chains gain {bare_gain():.2f} from a second thread here.")
