"""How well BORPS recovers slopes across quantiles, on the spacing scale."""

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
        fit = model.fit(QUANTILES, draws=400, warmup=100, chains=1, threads=1, rng=rng)
        table = fit.summary("spacing").xs("x0", level="term")
    truth = slopes[:, 0]
    records = {
        "law": design.name if design in OUTSIDE else design.law,
        "g": 0.0 if design in OUTSIDE else 0.15 * len(design.changing),
        "levels": design.levels,
        "q": QUANTILES,
        "error": (table["estimate"].to_numpy() - truth) * spacing / EFFECT,
        "covers": ((table["lower"] < truth) & (truth < table["upper"])).to_numpy(),
    }
    return pd.DataFrame(records)


def _measures(rows: pd.DataFrame) -> dict[str, float]:
    return {"RMSE": np.sqrt((rows["error"] ** 2).mean()), "coverage": rows["covers"].mean()}


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give the accuracy by the errors' law, and the bias by quantile."""
    parts = [("all 16 designs", rows[rows["law"].isin(LAWS)]), *rows.groupby("law", sort=False)]
    accuracy = pd.DataFrame({name: _measures(part) for name, part in parts}).T
    bias = rows[rows["levels"] == 5].pivot_table("error", ["law", "g"], "q")
    return {
        "Accuracy on the spacing scale, in %": percentages(accuracy.rename_axis("errors")),
        "Bias with five levels, in % of the effect": percentages(bias),
    }
