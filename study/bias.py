"""How often BORPS's corrected intervals miss with no warning, and how often it warns.

The warning's threshold is varied on cases of its own. It is then tried on the grid of
`study.lopsided`, with ten times the rows too.
"""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from borps._analysis.caveats import LARGEST_CHANCE
from borps._inference.slopes.pinned import remaining_bias
from study import lopsided
from study.designs import QUANTILES
from study.lopsided import CHANGES, EVEN, Case
from study.plan import SHORT, Effort, seed
from study.runner import Task, noting_warnings

_SHARES = ((12, 22, 32, 22, 12), (5, 15, 60, 15, 5), (30, 40, 30), (50, 30, 15, 5))
_TUNING = [Case(*each) for each in product(_SHARES, (0.3,), ("normal", "Gumbel", "spread", "t4"))]
_GRID = [case for case in lopsided.CASES if case.kind == "grid"]
_SETS = {"tuning": (_TUNING, (1500, 15_000)), "grid": (_GRID, (3000, 30_000))}
_THRESHOLDS = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4)
_SAMPLES = 40


def tasks(effort: Effort) -> list[Task]:
    """Fit BORPS alone to each sample."""
    return [
        partial(_analyse, name, case, rows, number)
        for name, (cases, sizes) in _SETS.items()
        for case, rows in product(cases[: effort.outcomes], sizes)
        for number in effort.repeats(_SAMPLES)
    ]


def _analyse(name: str, case: Case, rows: int, number: int) -> pd.DataFrame:
    model, truth = lopsided.sample(case, rows, seed(*case, rows, number))
    with noting_warnings():
        fit = model.fit(QUANTILES, rng=number, **SHORT)
        changes = [fit.contrast(between=pair) for pair in CHANGES]
        table = pd.concat([fit.summary(), *changes], ignore_index=True)[["sd", "lower", "upper"]]
    sums = [
        *np.eye(5),
        *(1.0 * (end == QUANTILES) - (start == QUANTILES) for start, end in CHANGES),
    ]
    matrix, bias = np.kron(sums, np.eye(2)), remaining_bias(fit._estimates, "normal")
    assert bias is not None
    # A warning names a quantile, or a pair, for whichever term is worst.
    chances = (
        bias.combined(matrix).chance_of_a_miss(table["sd"].to_numpy()).reshape(-1, 2).max(axis=1)
    )
    exact = matrix @ truth.ravel()
    found = pd.DataFrame({"misses": (exact < table["lower"]) | (exact > table["upper"])})
    found = found.assign(
        chance=chances.repeat(2), what=["slopes"] * 10 + ["change"] * 2 * len(CHANGES)
    )
    cell, shares = f"s = {case.strength}, {case.errors}", ", ".join(map(str, case.shares))
    return found.assign(set=name, shares=shares, cell=cell, rows=rows, sample=number)


def _rates(rows: pd.DataFrame, threshold: float, by: list[str]) -> pd.DataFrame:
    """Give the coverage, the worst cell's misses with no warning, and the samples with one."""
    rows = rows.assign(warned=~(rows["chance"] < threshold))
    rows = rows.assign(covers=~rows["misses"], silent=rows["misses"] & ~rows["warned"])
    cells = ["shares", "rows", "cell"]
    covers = rows.groupby([*by, "what"], sort=False)["covers"].mean().unstack()
    silent = rows.groupby([*cells, "what"], sort=False)["silent"].mean().groupby(by).max()
    warned = rows.groupby([*cells, "sample"], sort=False)["warned"].any().groupby(by).mean()
    table = covers.add_prefix("coverage, ").assign(silent=silent, warned=warned)
    names = {"silent": "misses with no warning, worst cell", "warned": "samples with a warning"}
    return (100 * table.rename(columns=names)).map("{:.1f}".format)


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give the rates by threshold on the tuning cases, and at the chosen one on the grid."""
    tuning, grid = rows.query("set == 'tuning'"), rows.query("set == 'grid'")
    each = {
        t: _rates(tuning, t, ["shares", "rows"]).iloc[:, 2:].agg(" / ".join, axis=1)
        for t in _THRESHOLDS
    }
    even = grid[grid["shares"] == ", ".join(map(str, EVEN))]
    return {
        "By threshold: worst cell's misses with no warning / samples with one, %": pd.DataFrame(
            each
        ),
        "The grid, %": _rates(grid, LARGEST_CHANCE, ["shares", "rows"]),
        "Its even shares, %": _rates(even, LARGEST_CHANCE, ["rows", "cell"]),
    }
