"""Inference that spans quantiles or samples: `test("equal")`, bands, differences and `across=`."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import borps
from study import lopsided, methods
from study.designs import QUANTILES
from study.lopsided import EVEN, Case
from study.markdown import percentages
from study.plan import SHORT, Effort, seed
from study.runner import Task, noting_warnings

_ROWS, _SAMPLES, _PAIRS = 3000, 15, 100
# With a normal error the slopes are constant in normal scores, so x1 and x2 are true nulls.
_CASES = [case for case in lopsided.CASES if case.kind == "grid" and case.errors != "Gumbel"]
_BOUNDS = [-1.6, -0.6, 0.4, 1.4]


def tasks(effort: Effort) -> list[Task]:
    """Test each sample of the grid, and compare pairs of samples from one population."""
    grid = [
        partial(_equal, case, n)
        for case in _CASES[: effort.outcomes]
        for n in effort.repeats(_SAMPLES)
    ]
    return [*grid, *(partial(_compare, n) for n in effort.repeats(_PAIRS))]


def _equal(case: Case, number: int) -> pd.DataFrame:
    model, truth = lopsided.sample(case, _ROWS, seed(*case, number, "equal"))
    rows = []
    for method, result, _ in methods.fits(model, list(QUANTILES), seed(*case, number)):
        with noting_warnings():
            p_values, band = result.test("equal")["p_value"], result.summary(simultaneous=True)
        covers = ((band["lower"] < truth.ravel()) & (truth.ravel() < band["upper"])).unstack().all()
        rows.append(
            pd.DataFrame({"rejects": p_values < 0.05, "band": covers}).assign(method=method)
        )
    found = pd.concat(rows).rename_axis("term").reset_index()
    return found.assign(errors=case.errors, is_even=case.shares == EVEN)


def _compare(number: int) -> pd.DataFrame:
    """Cover differences that are zero: z = 0.5 x + 0.4 b + e in both samples, in units of z."""
    each = []
    for side in range(2):
        rng = np.random.default_rng(seed("pair", number, side))
        X = pd.DataFrame({"x": rng.normal(size=1000), "b": rng.integers(2, size=1000)})
        codes = np.digitize(0.5 * X["x"] + 0.4 * (X["b"] - 0.5) + rng.normal(size=1000), _BOUNDS)
        with noting_warnings():
            model = borps.Model(X, codes, bounds=_BOUNDS)
            linear = model.fit_joint([0.25, 0.75], rng=number, **SHORT)
        fits = methods.fits(model, [0.25, 0.75], seed(number, side))
        each.append({method: result for method, result, _ in fits} | {"linear": linear})
    rows = []
    for method, first in each[0].items():
        with noting_warnings():
            tables = {
                "difference": borps.difference(first, each[1][method], scale="outcome"),
                "across": first.effects(
                    "b", of="quantile", across="quantile", draws=200, threads=1
                ),
            }
        covers = {name: (t["lower"] * t["upper"] < 0).mean() for name, t in tables.items()}
        rows.append(covers | {"method": method})
    return pd.DataFrame(rows)


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give each rate with a warning or without."""
    grid = rows.dropna(subset="errors").astype({"rejects": float, "band": float})
    nulls, spread = (
        grid.query("errors == 'normal'"),
        grid.query("errors == 'spread' and term == 'x2'"),
    )
    rates = {
        "true nulls rejected": nulls.groupby("method")["rejects"].mean(),
        "power for the spread": spread.groupby("method")["rejects"].mean(),
        "the same, even shares": spread[spread["is_even"].astype(bool)]
        .groupby("method")["rejects"]
        .mean(),
        "bands cover": grid.groupby("method")["band"].mean(),
    }
    covers = rows.groupby("method")[["difference", "across"]].mean()
    return {
        'test("equal") and bands on the grid, %': percentages(pd.DataFrame(rates)),
        "Coverage of differences between samples, and across quantiles, %": percentages(covers),
    }
