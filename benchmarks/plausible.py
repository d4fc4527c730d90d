"""What plausible values add to their flexible fit, and how that grows with the rows."""

import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import borps
from benchmarks.common import print_table, simulated, timed
from borps._inference.plausible.run import SETS, with_plausible_slopes
from borps._runtime.options import RunOptions

_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


def main() -> None:
    """Time the two whole calls in turns. Then measure the regressions alone, after a short fit."""
    models = {
        "health": borps.Model.from_formula(
            "health ~ bmi + income + age + sex", borps.datasets.health()
        ),
        "100,000 rows": borps.Model(*simulated(100_000, 5, 5)),
    }
    rows = []
    for name, model in models.items():
        calls: list[Callable[[], object]] = [
            partial(model.fit_joint, _QUANTILES, rng=0),
            partial(model.fit_plausible, _QUANTILES, rng=0),
        ]
        turns = [[timed(call)[0] for call in calls] for _ in range(3)]
        flexible, plausible = map(min, zip(*turns, strict=True))
        rows.append([name, f"{flexible:.1f}", f"{plausible:.1f}", f"{plausible / flexible:.2f}"])
    print_table(["data", "flexible form, s", "plausible values, s", "ratio"], rows)

    rows = []
    for size in (10_000, 100_000, 1_000_000):
        model = borps.Model(*simulated(size, 5, 5))
        with warnings.catch_warnings(action="ignore", category=borps.ConvergenceWarning):
            fit = model.fit_joint(_QUANTILES, draws=50, chains=2, rng=0)
        call = partial(
            with_plausible_slopes, fit._estimates, model._table, SETS, RunOptions.checked()
        )
        seconds = timed(call)[0]
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([f"{size:,}", f"{1e6 * seconds / size:.0f}", f"{peak / size:.0f}"])
    print_table(["rows", "µs a row", "bytes a row"], rows)
