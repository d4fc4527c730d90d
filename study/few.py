"""Rejections of true nulls by `test()`, where each term has few rows. No term has any effect."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import borps
from study import methods
from study.plan import Effort, seed
from study.runner import Task, noting_warnings

_CUTPOINTS = stats.norm.ppf(np.cumsum([8, 12, 18, 24, 18, 12]) / 100)  # seven levels


class Case(NamedTuple):
    """A small study. Only `base` is related to the outcome, and it is not counted."""

    formula: str
    rows: int
    quantiles: tuple[float, ...]
    samples: int

    def __str__(self) -> str:
        return f"{self.formula}, {self.rows} rows, at {' and '.join(map(str, self.quantiles))}"


CASES = (
    Case("arm * sex", 100, (0.1, 0.9), 300),
    Case("arm + sex + age + base", 100, (0.1, 0.9), 300),
    Case("C(site)", 400, (0.5,), 200),
    Case("C(site)", 1000, (0.5,), 100),
)


def tasks(effort: Effort) -> list[Task]:
    """Give every method the same samples."""
    cases = CASES[: effort.outcomes]
    return [partial(analyse, case, n) for case in cases for n in effort.repeats(case.samples)]


def analyse(
    case: Case, number: int, chosen: Collection[str] = methods.ALL, purpose: str = "test"
) -> pd.DataFrame:
    """Return one sample's tests. A site has 20 rows."""
    rng, rows = np.random.default_rng(seed(case, number, purpose)), case.rows
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["age", "base"])
    data = data.assign(
        arm=np.arange(rows) % 2, sex=rng.integers(2, size=rows), site=np.arange(rows) // 20
    )
    share = 0.5 if "base" in case.formula else 0.0
    z = share * data["base"] + np.sqrt(1 - share**2) * rng.normal(size=rows)
    tables = []
    with noting_warnings():
        model = borps.Model.from_formula(
            f"y ~ {case.formula}", data.assign(y=np.digitize(z, _CUTPOINTS))
        )
    for method, result, warned in methods.fits(model, case.quantiles, seed(case, number), chosen):
        with noting_warnings():
            table = result.test(threads=1).reset_index().query("term != 'base'")
        tables.append(table.assign(method=method, warned=table["quantile"].isin(warned)))
    return pd.concat(tables).assign(case=str(case))


def rejections(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    """Write the share of tests that reject at 5%, and at 0.1%."""
    shares = [
        (rows["p_value"] < size).groupby([rows["case"], rows[by]], sort=False).mean() * 100
        for size in (0.05, 0.001)
    ]
    return (shares[0].map("{:.1f}".format) + shares[1].map(" ({:.1f})".format)).unstack()


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Count every test, with a warning or without."""
    return {"True nulls rejected at 5% (at 0.1%), %": rejections(rows, "method")}
