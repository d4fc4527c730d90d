"""How the time and memory of `fit_plausible`, with its summary, grow with the rows and bounds."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import borps
from benchmarks.common import print_table, simulated, timed

_intervals = pd.arrays.IntervalArray.from_arrays


def main() -> None:
    """Print the cost of a row, from ten thousand rows to a million."""
    borps.Model(*simulated(200, 2, 4)).fit_plausible().summary()  # for the late imports
    rows = []
    for size in (10_000, 100_000, 1_000_000):
        model = borps.Model(*simulated(size, 5, 5))

        def call(model: borps.Model = model) -> None:
            model.fit_plausible().summary()

        seconds = min(timed(call)[0] for _ in range(3))
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([f"{size:,}", f"{1e6 * seconds / size:.1f}", f"{peak / size:.0f}"])
    print_table(["rows", "µs a row", "bytes a row"], rows)
    _brackets_by_row()


def _brackets_by_row(size: int = 100_000) -> None:
    """Print the time to build, fit and summarise a model, as a multiple of common brackets'."""
    rng, edges = np.random.default_rng(0), np.array([0, 0.4, 0.8, 1.3, 2.5, np.inf])
    X = rng.normal(size=(size, 5))
    y, prices = np.exp(X @ np.full(5, 0.15) + 0.6 * rng.normal(size=size)), rng.uniform(1, 2, size)
    common, own = np.digitize(y, edges), np.digitize(y * prices, edges)
    outcomes = {
        "common brackets": (common, edges[1:-1]),
        "every row's differ": (_intervals(edges[own - 1] / prices, edges[own] / prices), None),
        "exact values": (_intervals(y, y), None),
    }

    def call(outcome: object, bounds: np.ndarray | None) -> None:
        borps.Model(X, outcome, bounds=bounds).fit_plausible().summary()

    seconds = [min(timed(partial(call, *each))[0] for _ in range(3)) for each in outcomes.values()]
    ratios = [f"{each / seconds[0]:.2f}" for each in seconds]
    print_table([f"{size:,} rows", "time"], list(map(list, zip(outcomes, ratios, strict=True))))
