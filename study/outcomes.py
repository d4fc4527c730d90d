"""Slopes from a few levels, against the quantile regression of the exact values, on real data."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import borps
from borps._utils.types import Scale
from study import figures, measured, normal_imputer
from study.designs import QUANTILES
from study.plan import Effort, seed
from study.runner import Task, noting_warnings

_MOST_ROWS = 4000
_SETS = {"main": measured.MAIN, "held out": measured.HELD_OUT, "others": measured.TUNING}


def tasks(effort: Effort) -> list[Task]:
    """Cut each outcome into five levels, into three, and into three with a floor."""
    return [
        partial(_analyse, effort, name, outcome, cut)
        for name, outcomes in _SETS.items()
        for outcome, cut in product(outcomes[: effort.outcomes], measured.CUTS)
    ]


def _analyse(effort: Effort, name: str, outcome: measured.Outcome, cut: str) -> pd.DataFrame:
    X, y = measured.load(outcome, _MOST_ROWS)
    bounds, truth = measured.boundaries(y, cut), measured.exact_slopes(X, y)
    settings, rng = (
        effort.settings(outcome.name, cut),
        np.random.default_rng(seed(outcome.name, cut)),
    )
    codes, tables = np.digitize(y, bounds), {}
    with noting_warnings():
        model = borps.Model(X, codes, bounds=bounds, limits=measured.limits(y))
        plausible = model.fit_plausible(QUANTILES, **settings)
        fits = {
            "BORPS": model.fit(QUANTILES, **settings),
            "proportional": model.fit_joint(QUANTILES, form="proportional", **settings),
        }
        scales: list[Scale] = ["spacing", *truth]
        for (method, fit), scale in product(fits.items(), scales):
            # The spacing scale is told the outer boundaries, and not the inner ones.
            tables[method, scale] = fit.coef(scale) * (np.ptp(bounds) if scale == "spacing" else 1)
        tables |= {("plausible values", scale): plausible.coef(scale) for scale in truth}
    for scale in truth:
        given = bounds if scale == "outcome" else None
        slopes = normal_imputer.slopes(X, codes, given, rng, effort.samples // 10 or 1)
        tables["normal imputer", scale] = pd.DataFrame(slopes, plausible.coef().index, X.columns)
    rows = []
    for (method, scale), table in tables.items():
        exact = truth["normal" if scale == "normal" else "outcome"]
        found = table.rename_axis(columns="term").stack().rename("estimate").reset_index()
        rows.append(found.assign(truth=exact.ravel(), method=method, scale=scale))
    return pd.concat(rows).assign(set=name, data=outcome.name, cut=cut)


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give each RMS error as a share of the RMS slope at the median, and draw the slopes."""
    shown = rows.query("set == 'main' and cut == 'five levels'")
    figures.real_outcomes(shown, folder / "outcomes.png")
    groups = rows.groupby(["set", "cut", "data", "scale", "method"], sort=False)
    errors = groups[["quantile", "estimate", "truth"]].apply(measured.percent_error)
    typical = (
        errors.groupby(["scale", "method", "set", "cut"]).agg(measured.typical).unstack([2, 3])
    )
    each = errors.unstack(["method", "scale"])
    half = {each.name: name for name, own in measured.HALVES.items() for each in own}
    halves = errors.rename(index=half, level="data").groupby(["scale", "method", "data", "cut"])
    means = errors.groupby(["scale", "method", "cut"]).agg(stats.gmean).unstack()
    not_fitted = halves.agg(stats.gmean).unstack("data").iloc[:, -1].unstack()
    typical.columns, each.columns = typical.columns.map(", ".join), each.columns.map(", ".join)
    return {
        "Median error, % (geometric mean)": typical,
        "Geometric mean error, % (on the half that set no prior)": means.map("{:.2f}".format)
        + not_fitted.map(" ({:.2f})".format),
        "Error on each data set, %": each.map("{:.0f}".format),
    }
