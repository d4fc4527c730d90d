"""Slopes from a few levels, against the quantile regression of the exact values, on real data."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import borps
from study import figures, measured
from study.designs import QUANTILES
from study.plan import Effort
from study.runner import Task, noting_warnings

_MOST_ROWS = 6000
_SETS = {"main": measured.MAIN, "held out": measured.HELD_OUT}


def tasks(effort: Effort) -> list[Task]:
    """Cut each outcome into five levels, and into three."""
    return [
        partial(_analyse, effort, name, outcome, levels)
        for name, outcomes in _SETS.items()
        for outcome, levels in product(outcomes[: effort.outcomes], measured.SHARES)
    ]


def _analyse(effort: Effort, name: str, outcome: measured.Outcome, levels: int) -> pd.DataFrame:
    X, y = measured.load(outcome, _MOST_ROWS)
    bounds, truth = measured.boundaries(y, levels), measured.exact_slopes(X, y)
    settings, rows = effort.settings(outcome.name, levels), []
    with noting_warnings():
        model = borps.Model(X, np.digitize(y, bounds), bounds=bounds)
        fits = {
            "BORPS": model.fit(QUANTILES, **settings),
            "flexible": model.fit_joint(QUANTILES, form="flexible", **settings),
            "proportional": model.fit_joint(QUANTILES, form="proportional", **settings),
        }
        for (method, fit), scale in product(fits.items(), ("spacing", "normal", "outcome")):
            # The spacing scale is told the outer boundaries, and not the inner ones.
            table = fit.coef(scale) * (np.ptp(bounds) if scale == "spacing" else 1)
            exact = truth["normal" if scale == "normal" else "outcome"]
            found = table.stack().rename("estimate").reset_index()
            rows.append(found.assign(truth=exact.ravel(), method=method, scale=scale))
    return pd.concat(rows).assign(set=name, data=outcome.name, levels=levels)


def _error(rows: pd.DataFrame) -> float:
    size = np.square(rows.loc[rows["quantile"] == 0.5, "truth"]).mean()
    return float(100 * np.sqrt(np.square(rows["estimate"] - rows["truth"]).mean() / size))


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give each RMS error as a share of the RMS slope at the median, and draw the slopes."""
    figures.real_outcomes(rows.query("set == 'main' and levels == 5"), folder / "outcomes.png")
    groups = rows.groupby(["set", "levels", "data", "method", "scale"], sort=False)
    errors = groups[["quantile", "estimate", "truth"]].apply(_error).unstack(["method", "scale"])
    errors.columns = errors.columns.map(", ".join)
    return {
        "Median error, %": errors.groupby(["set", "levels"]).median().map("{:.1f}".format),
        "Error on each data set, %": errors.map("{:.0f}".format),
    }
