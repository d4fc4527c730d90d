"""The ratio's rise and reversal, in simulated data whose effect is the same at every quantile."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import borps
from study import figures
from study.application import top_cutpoint
from study.plan import FIVE_QUANTILES, Effort, seed
from study.runner import Task, noting_warnings

_ROWS, _SLOPE = 2000, 0.5
_SHARES = (0.50, 0.33, 0.17)
_SHIFT = 4.0  # puts the column's zero this many SDs below its mean, about where BMI has it


def tasks(effort: Effort) -> list[Task]:
    """Fit each data set with its column z-scored, and then shifted."""
    return [partial(_analyse, effort, number) for number in range(effort.runs)]


def _analyse(effort: Effort, number: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed("constant effect", number))
    x = stats.zscore(rng.standard_normal(_ROWS))
    cutpoints = stats.norm.ppf(np.cumsum(_SHARES)[:-1], scale=np.hypot(_SLOPE, 1))
    y = np.digitize(_SLOPE * x + rng.standard_normal(_ROWS), cutpoints)
    top = cutpoints[-1] - stats.norm.ppf(FIVE_QUANTILES)
    shifted_top, spacing = top + _SLOPE * _SHIFT, _SLOPE / np.ptp(cutpoints)

    with noting_warnings() as warned:
        model = borps.Model(x, y)
        fit = model.fit(FIVE_QUANTILES, **effort.settings(number, "z-scored"))
        shifted = borps.Model(x + _SHIFT, y).fit(
            FIVE_QUANTILES, **effort.settings(number, "shifted")
        )
        joint = model.fit_joint(FIVE_QUANTILES, **effort.settings(number, "joint"))
        tables = {
            "ratio": fit.summary("ratio").assign(truth=_SLOPE / top),
            "top cutpoint": top_cutpoint(fit).set_index("quantile").assign(truth=top),
            "ratio, shifted": shifted.summary("ratio").assign(truth=_SLOPE / shifted_top),
            "spacing": fit.summary("spacing").assign(truth=spacing),
            "spacing, joint": joint.summary("spacing").assign(truth=spacing),
        }
    rows = [table.reset_index().assign(measure=name) for name, table in tables.items()]
    return pd.concat(rows).assign(dataset=number, unconverged=borps.ConvergenceWarning in warned)


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give the mean estimates with their true values, and draw their range."""
    groups = rows.groupby(["measure", "quantile"], sort=False)
    means = groups["estimate"].agg(estimate="mean", lower="min", upper="max")
    means["truth"] = groups["truth"].first()
    figures.constant_effect(means.reset_index(), folder / "paper-constant-effect.png")
    text = means["estimate"].map("{:.2f}".format) + means["truth"].map(" [{:.2f}]".format)
    return {"Mean estimate [true value], by quantile": text.unstack().loc[rows["measure"].unique()]}
