"""Estimate `_END_UNIT_SD`: the relative error in a pinned map's unit beyond the outer cutpoints.

Each real outcome is split at random into halves. One half is cut into five levels and fitted. The
other half keeps its exact values, and gets an ordinary quantile regression. The halves are
independent, so the difference between their estimates of a slope has the variance

    v + s² a²,

where v is the sum of the two sampling variances, a is the size of the slope's parts from beyond the
outer cutpoints, and s is the constant. The estimate of s maximises the sum of the differences'
normal log likelihoods. Slopes from one outcome are correlated, so its standard error comes from
leaving out one outcome at a time. Any other misfit of the outer slopes is taken for part of s.
"""

from functools import partial
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import optimize, stats
from statsmodels.api import QuantReg, add_constant

import borps
from borps._inference.slopes import pinned
from borps._utils.types import PinnedScale
from study import measured
from study.designs import QUANTILES
from study.markdown import percentages
from study.plan import SHORT, Effort, seed
from study.runner import Task, noting_warnings

_MOST_ROWS, _SPLITS = 6000, 8
_SCALES: tuple[PinnedScale, ...] = ("normal", "outcome")
_TRIED = (0.0, 0.1, 0.2, 0.3, 0.4)


def tasks(effort: Effort) -> list[Task]:
    """Split each of the outcomes on which no other part measures coverage."""
    return [
        partial(_analyse, outcome, number)
        for outcome in measured.TUNING[: effort.outcomes]
        for number in effort.repeats(_SPLITS)
    ]


def _analyse(outcome: measured.Outcome, number: int) -> pd.DataFrame:
    X, y = measured.load(outcome, _MOST_ROWS)
    bounds, rng = measured.boundaries(y), np.random.default_rng(seed(outcome.name, number))
    cut, kept = np.array_split(rng.permutation(len(y)), 2)
    settings = {"rng": seed(outcome.name, number, "fit"), **SHORT}
    with noting_warnings():
        columns = X.iloc[cut].reset_index(drop=True)
        model = borps.Model(columns, np.digitize(y[cut], bounds), bounds=bounds)
        fits = {
            "BORPS": model.fit(QUANTILES, **settings),
            "proportional": model.fit_joint(QUANTILES, form="proportional", **settings),
        }
    exact = {
        "normal": _regression(X.iloc[kept], measured.normal_scores(y[kept])),
        "outcome": _regression(X.iloc[kept], y[kept]),
    }
    tables = []
    for (method, fit), scale in product(fits.items(), _SCALES):
        with noting_warnings(), patch.dict(pinned._END_UNIT_SD, {scale: 0.0}):
            table = fit.summary(scale)
        with patch.dict(pinned._END_UNIT_SD, {scale: 1.0}):
            parts = pinned._end_errors(fit._posterior, scale)
        slopes, errors = exact[scale]
        found = {
            "difference": table["estimate"] - slopes,
            "variance": table["sd"] ** 2 + errors**2,
            "beyond": np.linalg.norm(parts, axis=-1).ravel(),
        }
        tables.append(pd.DataFrame(found).reset_index().assign(method=method, scale=scale))
    return pd.concat(tables).assign(data=outcome.name, split=number)


def _regression(X: pd.DataFrame, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and their standard errors, in the order of a fit's summary."""
    fits = [QuantReg(y, add_constant(X.to_numpy())).fit(q, max_iter=5000) for q in QUANTILES]
    return np.ravel([fit.params[1:] for fit in fits]), np.ravel([fit.bse[1:] for fit in fits])


def _sds(rows: pd.DataFrame, unit_sd: float) -> np.ndarray:
    return np.asarray(np.sqrt(rows["variance"] + (unit_sd * rows["beyond"]) ** 2))


def _most_likely(rows: pd.DataFrame) -> float:
    def deviance(unit_sd: float) -> float:
        return -2 * float(stats.norm.logpdf(rows["difference"], scale=_sds(rows, unit_sd)).sum())

    return float(optimize.minimize_scalar(deviance, bounds=(0.0, 2.0)).x)


def _with_error(rows: pd.DataFrame) -> str:
    """Write the estimate, with its jackknife standard error if there are several outcomes."""
    names, estimate = rows["data"].unique(), f"{_most_likely(rows):.2f}"
    if len(names) == 1:
        return estimate
    without = [_most_likely(rows[rows["data"] != name]) for name in names]
    return f"{estimate} ({np.std(without) * np.sqrt(len(names) - 1):.2f})"


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give the estimates, and what each value of the constant does at the outer quantiles."""
    both = pd.concat([rows, rows.assign(method="both")])
    groups = both.groupby(["scale", "method"], sort=False)
    estimates = groups[["data", "difference", "variance", "beyond"]].apply(_with_error).unstack()
    outer = rows[rows["quantile"].isin([min(QUANTILES), max(QUANTILES)])]
    is_within = pd.DataFrame(
        {s: outer["difference"].abs() < stats.norm.ppf(0.975) * _sds(outer, s) for s in _TRIED}
    )
    return {
        "Relative SD of the unit beyond the outer cutpoints (standard error)": estimates.assign(
            **{"in use": pd.Series(pinned._END_UNIT_SD)}
        ),
        "Differences at the outer quantiles within their 95% limits, by that SD, %": percentages(
            is_within.groupby([outer["scale"], outer["method"]]).mean()
        ),
    }
