"""Time and memory of a default fit, with its sandwich, from 100,000 to 1,000,000 distinct rows."""

import tracemalloc
from collections import Counter
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import (
    Data,
    least_ess,
    print_table,
    simulated,
    slopes_and_cutpoints,
    timed,
    whole_fit,
)

_SMALL, _LARGE = 100_000, 1_000_000
# Both sizes get about the same time, in turns, so that a busy spell cannot favour one.
_TURNS = ([_SMALL] * 5 + [_LARGE] + [_SMALL] * 5) * 2


def peak_memory(data: Data, threads: int) -> float:
    """Return the most memory that a fit takes, over the size of X."""
    tracemalloc.start()  # sees NumPy's arrays, and so all of the kernel's
    whole_fit(data, threads=threads, draws=400)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / data[0].nbytes


def reading_cost(X: np.ndarray) -> float:
    """Return the ns a row that BLAS takes merely to read X, over and over, on one core."""
    values, passes = X.ravel(), 100 * _LARGE // len(X)
    with threadpool_limits(1):
        seconds, _ = timed(lambda: [values @ values for _ in range(passes)], repeats=3)
    return 1e9 * seconds / (passes * len(X))


def main() -> None:
    """Print a row for each size."""
    whole_fit(simulated(300, 10, 4))  # imports are not part of either figure
    data = {size: simulated(size, 10, 4) for size in (_SMALL, _LARGE)}
    seconds, ess = dict.fromkeys(data, 0.0), dict.fromkeys(data, 0.0)
    for seed, size in enumerate(_TURNS):
        taken, fit = timed(partial(whole_fit, data[size], rng=seed))
        seconds[size] += taken
        ess[size] += least_ess(slopes_and_cutpoints(fit))

    rows = []
    for size, fits in Counter(_TURNS).items():
        cost = seconds[size] / ess[size]
        growth = cost * ess[_SMALL] / seconds[_SMALL]
        times = [f"{seconds[size] / fits:.1f}", f"{1000 * cost:.2f}", f"{growth:.1f}"]
        times.append(f"{reading_cost(data[size][0]):.1f}")
        rows.append([f"{size:,}", *times, *(f"{peak_memory(data[size], n):.2f}" for n in (1, 2))])
    header = ["rows", "seconds a fit", "ms an effective draw", "growth", "ns to read a row"]
    print_table([*header, "memory / X, 1 thread", "2 threads"], rows)
