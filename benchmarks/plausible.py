"""How the time and memory of `fit_plausible`, with its summary, grow with the rows."""

import tracemalloc

import borps
from benchmarks.common import print_table, simulated, timed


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
