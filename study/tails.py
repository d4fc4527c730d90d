"""How well the linear form and BORPS recover slopes across quantiles."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import borps
from study.designs import CUTPOINTS, EFFECT, LAWS, OUTSIDE, QUANTILES, SIXTEEN
from study.markdown import percentages
from study.plan import Effort
from study.runner import Task, noting_warnings

DATA_SETS = 100
_DESIGNS = SIXTEEN + OUTSIDE


def tasks(effort: Effort) -> list[Task]:
    """Return every data set of every design."""
    designs = range(len(_DESIGNS[: effort.outcomes]))
    return [partial(_analyse, d, number) for d in designs for number in effort.repeats(DATA_SETS)]


def _analyse(index: int, number: int) -> pd.DataFrame:
    """Return a record for each quantile, with errors as shares of the effect."""
    design, rng = _DESIGNS[index], np.random.default_rng((index, number))
    X, y, slopes = design.simulate(rng)
    model, spacing = borps.Model(X, y), np.ptp(CUTPOINTS[design.levels])
    with noting_warnings():
        joint = model.fit_joint(QUANTILES, threads=1, rng=rng)
        laplace = model.fit(QUANTILES, draws=400, warmup=100, chains=1, threads=1, rng=rng)
        changes = joint.spread()["significant"]
    truth, law = slopes[:, 0], design.name if design in OUTSIDE else design.law
    records = {
        "law": law,
        "g": 0.15 * len(design.changing),
        "levels": design.levels,
        "q": QUANTILES,
    }
    records |= {"x1 changes": changes.iloc[0], "x2 changes": changes.iloc[1]}
    for name, fit in [("linear", joint), ("BORPS", laplace)]:
        table = fit.summary("spacing").xs("x0", level="term")
        records[name] = (table["estimate"].to_numpy() - truth) * spacing / EFFECT
        records[f"{name} covers"] = ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()
    return pd.DataFrame(records)


def _measures(rows: pd.DataFrame) -> dict[str, float]:
    constant, changing = rows[rows["g"] == 0], rows[rows["g"] > 0]
    return {
        **{f"RMSE, {name}": np.sqrt((rows[name] ** 2).mean()) for name in ("linear", "BORPS")},
        **{f"coverage, {name}": rows[f"{name} covers"].mean() for name in ("linear", "BORPS")},
        "false findings, x1": constant["x1 changes"].mean(),
        "false findings, x2": rows["x2 changes"].mean(),
        "true findings": changing["x1 changes"].mean(),
    }


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give each method's accuracy by the errors' law, and its bias by quantile."""
    parts = [("all 16 designs", rows[rows["law"].isin(LAWS)]), *rows.groupby("law", sort=False)]
    accuracy = pd.DataFrame({name: _measures(part) for name, part in parts}).T
    five = rows[rows["levels"] == 5].melt(["law", "g", "q"], ["BORPS", "linear"], "method")
    bias = five.pivot_table("value", ["law", "g", "method"], "q")
    return {
        "Accuracy on the spacing scale, in %": percentages(accuracy.rename_axis("errors")),
        "Bias with five levels, in % of the effect": percentages(bias),
    }
