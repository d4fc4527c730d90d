"""False findings of spread, and the accuracy of slopes, in the flexible form."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import borps
from study.designs import CUTPOINTS, EFFECT, GROUPS, QUANTILES, SIXTEEN
from study.markdown import percentages
from study.plan import Effort
from study.runner import Task, noting_warnings

DATA_SETS = 100
# One short chain: its Monte Carlo error adds under 1% to an RMSE, and takes a little off coverage.
DRAWS, WARMUP = 400, 40


def tasks(effort: Effort) -> list[Task]:
    """Return every data set of every design."""
    designs = [(group, index) for group, each in GROUPS.items() for index in range(len(each))]
    return [
        partial(_analyse, *design, number)
        for design in designs[: effort.outcomes]
        for number in effort.repeats(DATA_SETS)
    ]


def _analyse(group: str, index: int, number: int) -> pd.DataFrame:
    """Return a row for each term. Errors are for one SD of a column, as shares of the effect."""
    truth = GROUPS[group][index]
    rng = np.random.default_rng([list(GROUPS).index(group), index, number])
    X, y, slopes = truth.simulate(rng)
    model = borps.Model(X, y)
    with noting_warnings():
        fit = model.fit_joint(QUANTILES, draws=DRAWS, warmup=WARMUP, chains=1, threads=1, rng=rng)
        rejected, found = fit.test("spread")["p_value"] < 0.05, fit.spread()["significant"]
        table = fit.summary("spacing")[["estimate", "lower", "upper"]]
    estimates, lower, upper = table.to_numpy().T.reshape(3, *slopes.shape)
    errors = (estimates - slopes) * X.std().to_numpy() * np.ptp(CUTPOINTS[truth.levels]) / EFFECT
    terms = np.arange(X.shape[1])
    is_judged = np.isin(terms, terms[truth.judged or slice(None)])
    records = {
        "term": terms,
        "changes": np.isin(terms, truth.changing),
        "found": found,
        "rejected": rejected,
        "square": np.where(is_judged, np.mean(errors**2, axis=0), np.nan),
        "covered": np.where(is_judged, ((lower < slopes) & (slopes < upper)).mean(axis=0), np.nan),
    }
    return pd.DataFrame(records).assign(group=group, design=truth.name)


def figures(records: pd.DataFrame) -> dict[str, float]:
    """Return the measures of some designs."""
    constant = records[~records["changes"]]
    return {
        "false": constant["found"].mean(),
        "worst term": constant.groupby(["design", "term"])["found"].mean().max(),
        "true": records.loc[records["changes"], "found"].mean(),
        "RMSE": np.sqrt(records["square"].mean()),
        "coverage": records["covered"].mean(),
        "test size": constant["rejected"].mean(),
    }


def report(records: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give the measures in %, for each group of designs and for each design."""
    three = records["design"].isin([truth.name for truth in SIXTEEN if truth.levels == 3])
    parts = [*records.groupby("group", sort=False), ("three levels", records[three])]
    parts += records.groupby("design", sort=False)
    rows = pd.DataFrame({name: figures(part) for name, part in parts}).T
    return {"The flexible form, in %": percentages(rows.rename_axis("designs"))}
