"""The constants of the plausible values, each varied on data that no other part reports on."""

from functools import partial
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import borps
from borps._inference.plausible import covariance, regression
from study import few, measured
from study.designs import QUANTILES
from study.plan import SHORT, Effort, seed
from study.runner import Task, noting_warnings

_MOST_ROWS = 6000
_BANDWIDTH_SHARES = (0.1, 0.25, 0.5, 1.0)
_DENSITY_SDS = (0.1, 0.25, 1.0, np.inf)


def tasks(effort: Effort) -> list[Task]:
    """Vary the bandwidth on real outcomes, and the densities' shrinkage where rows are few."""
    outcomes, cases = measured.TUNING[: effort.outcomes], few.CASES[:3][: effort.outcomes]
    return [partial(_bandwidth, outcome) for outcome in outcomes] + [
        partial(_shrinkage, case, sd, number)
        for case, sd in product(cases, _DENSITY_SDS)
        for number in effort.repeats(100)
    ]


def _bandwidth(outcome: measured.Outcome) -> pd.DataFrame:
    X, y = measured.load(outcome, _MOST_ROWS)
    bounds, truths, rows = measured.boundaries(y), measured.exact_slopes(X, y), []
    for share in _BANDWIDTH_SHARES:
        with noting_warnings(), patch.object(regression, "BANDWIDTH_SHARE", share):
            model = borps.Model(X, np.digitize(y, bounds), bounds=bounds)
            fit = model.fit_plausible(QUANTILES, rng=seed(outcome.name), **SHORT)
        for scale, truth in truths.items():
            table = fit.summary(scale).reset_index().assign(truth=truth.ravel())
            rows.append(table.assign(scale=scale, share=share))
    return pd.concat(rows).assign(data=outcome.name)


def _shrinkage(case: few.Case, sd: float, number: int) -> pd.DataFrame:
    with patch.object(covariance, "DENSITY_SD", sd):
        return few.analyse(case, number, ["plausible values"], "tuning").assign(density_sd=sd)


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give the error beside the least that the levels allow, and the rejections of true nulls."""
    real = rows.dropna(subset="share")
    # What the levels leave unknown of the exact values' own regression, if the model is true.
    unknown = real.assign(estimate=real["truth"] + real["sd"] * np.sqrt(real["fmi"]))
    tables = {}
    for title, each in {"Error": real, "Error that the model expects": unknown}.items():
        groups = each.groupby(["scale", "share", "data"])[["quantile", "estimate", "truth"]]
        errors = groups.apply(measured.percent_error).groupby(["scale", "share"])
        tables[f"{title} by bandwidth, median % (geometric mean)"] = errors.agg(
            measured.typical
        ).unstack()
    title = "True nulls rejected at 5% (at 0.1%), by the densities' prior SD, %"
    return tables | {title: few.rejections(rows.dropna(subset="density_sd"), "density_sd")}
