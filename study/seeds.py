"""How far the seed moves the flexible form's probabilities of a spread, in the README's model."""

from functools import partial
from pathlib import Path

import pandas as pd

import borps
from study.plan import Effort
from study.runner import Task, noting_warnings

_FORMULA, _SEEDS = "health ~ bmi + income + age + sex", 40


def tasks(effort: Effort) -> list[Task]:
    """Fit the same data from each seed. An SD needs two of them, even in a quick run."""
    return [partial(_analyse, effort, number) for number in range(min(_SEEDS, effort.datasets))]


def _analyse(effort: Effort, number: int) -> pd.DataFrame:
    with noting_warnings():
        model = borps.Model.from_formula(_FORMULA, borps.datasets.health())
        fit = model.fit_joint(**effort.settings("seeds", number))
        probability = fit.spread()["probability"]
    return probability.rename_axis("term").reset_index().assign(run=number)


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give each term's mean probability, and its SD over the seeds."""
    table = rows.groupby("term", sort=False)["probability"].agg(mean="mean", sd="std")
    return {"The probability of a spread, over seeds": table.map("{:.3f}".format)}
