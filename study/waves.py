"""Brackets that differ by row, against one set for all rows, on the outcomes of money.py.

Each row falls at random into one of three waves. Prices rise by a fifth from each to the next, and
every wave prints the same brackets, so in real terms no boundary is common to two of them. The
middle wave's brackets are those that all rows get in the comparison.
"""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import borps
from study import large, measured, money
from study.designs import QUANTILES
from study.plan import Effort, seed
from study.runner import Task, noting_warnings

# The knots' rules were revised after a look at money.py's fresh outcomes, and never on these.
_UNSEEN = ("Birthdays", "nassCDS", "nesarc_drinkspd", "school93_98", "TenMileRace", "catholic")
_SETS = {
    "study": money.SETS["study"],
    "others": (*money.SETS["others"], *money.SETS["fresh"]),
    "fresh": tuple(
        (*measured.unlogged((each,)), each)[0] for each in measured.FRESH if each.name in _UNSEEN
    ),
}
_PRICES = 1.2 ** np.arange(-1, 2)
# By name: whether the waves differ, and the share of the rows that give an exact value.
_DESIGNS = {
    "one wave": (False, 0.0),
    "three waves": (True, 0.0),
    "three waves, a tenth exact": (True, 0.1),
    "all exact": (False, 1.0),
}


def tasks(effort: Effort) -> list[Task]:
    """Fit all the rows of each outcome, and samples of each size that it allows."""
    return [
        partial(_analyse, name, outcome, cut, rows, effort.repeats(count // 2))
        for name, outcomes in _SETS.items()
        for outcome, cut in product(outcomes[: effort.outcomes], measured.CUTS)
        for rows, count in {0: 2, **large.SAMPLES}.items()
        if len(measured.load(outcome)[1]) >= rows
    ]


def _model(
    X: pd.DataFrame, y: np.ndarray, bounds: np.ndarray, design: str, rng: np.random.Generator
) -> borps.Model:
    has_waves, exact = _DESIGNS[design]
    prices = rng.choice(_PRICES, len(y)) if has_waves else np.ones(len(y))
    codes, edges = np.digitize(y * prices, bounds), np.r_[-np.inf, bounds, np.inf]
    ends = np.where(rng.random(len(y)) < exact, y, edges[[codes, codes + 1]] / prices)
    return borps.Model(X, pd.arrays.IntervalArray.from_arrays(*ends))


def _analyse(
    name: str, outcome: measured.Outcome, cut: str, rows: int, numbers: range
) -> pd.DataFrame:
    """With no number of `rows`, fit those whose exact values give the truth."""
    (X, y), found = measured.load(outcome, None if rows else money.MOST_ROWS), []
    truth = large.truth_of(outcome)["outcome"] if rows else measured.quantile_regression(X, y)
    bounds = measured.boundaries(y, cut)
    for number, design in product(numbers, _DESIGNS):
        if design == "all exact" and cut != next(iter(measured.CUTS)):
            continue
        rng = np.random.default_rng(seed(outcome.name, cut, rows, number))
        drawn = rng.integers(len(y), size=rows) if rows else np.arange(len(y))
        with noting_warnings():
            model = _model(X.iloc[drawn].reset_index(drop=True), y[drawn], bounds, design, rng)
            table = model.fit_plausible(QUANTILES).summary().reset_index()
        found.append(table.assign(truth=truth.ravel(), design=design))
    table = pd.concat(found).assign(set=name, data=outcome.label, cut=cut, rows=rows)
    return table.assign(covers=100.0 * table["truth"].between(table["lower"], table["upper"]))


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give the errors, as a share of the RMS slope at the median, and the coverage."""
    keys = ["set", "rows", "design", "cut"]
    fits = rows.groupby([*keys, "data"], sort=False)
    errors = fits[["quantile", "estimate", "truth"]].apply(measured.percent_error)
    errors = errors.groupby(keys, sort=False).agg(stats.gmean).map("{:.1f}".format)
    covers = fits["covers"].mean().groupby(keys, sort=False).mean().map("{:.1f}".format)
    return {
        "Geometric mean error, %": errors.rename({0: "all"}, level="rows").unstack(fill_value=""),
        "Coverage, %": covers.drop(0, level="rows").unstack(fill_value=""),
    }
