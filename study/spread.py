"""False findings of spread, and the accuracy of slopes, in the linear and flexible forms."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import borps
from borps._utils.types import Form
from study.designs import CUTPOINTS, EFFECT, GROUPS, QUANTILES, SIXTEEN, Truth
from study.markdown import percentages
from study.plan import Effort
from study.runner import Task, noting_warnings

DATA_SETS = 100
# The linear form's own table covers these designs, so fewer serve to count its warnings.
LINEAR_DATA_SETS = dict.fromkeys(["16 linear designs", "mixed errors"], 25)
# One short chain: its Monte Carlo error adds under 1% to an RMSE, and takes a little off coverage.
DRAWS, WARMUP = 400, {"flexible": 40, "linear": 150}


def tasks(effort: Effort) -> list[Task]:
    """Return every data set of every design."""
    designs = [(group, index) for group, each in GROUPS.items() for index in range(len(each))]
    return [
        partial(_analyse, *design, number)
        for design in designs[: effort.outcomes]
        for number in effort.repeats(DATA_SETS)
    ]


def _analyse(group: str, index: int, number: int) -> pd.DataFrame:
    """Return a row for each form and term."""
    truth = GROUPS[group][index]
    rng = np.random.default_rng([list(GROUPS).index(group), index, number])
    X, y, slopes = truth.simulate(rng)
    model = borps.Model(X, y)
    forms: list[Form] = ["flexible"]
    if number < LINEAR_DATA_SETS.get(group, DATA_SETS):
        forms.append("linear")
    rows = pd.concat([judge(model, form, truth, X, slopes, rng) for form in forms])
    return rows.assign(group=group, design=truth.name, is_curved=truth.is_curved)


def judge(
    model: borps.Model,
    form: Form,
    truth: Truth,
    X: pd.DataFrame,
    slopes: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Fit one form. Errors are for one SD of a column, as shares of the effect."""
    with noting_warnings() as kinds:
        fit = model.fit_joint(
            QUANTILES, form=form, draws=DRAWS, warmup=WARMUP[form], chains=1, threads=1, rng=rng
        )
        tests = (fit.test("spread")["p_value"] < 0.05) * 1.0 if form == "flexible" else np.nan
        found = fit.spread()["significant"]
    spacing = np.ptp(fit.delta[:, 0], axis=-1, keepdims=True)
    estimates = fit.beta[:, 0].mean(axis=1) / spacing.mean(axis=1)
    lower, upper = np.quantile(fit.beta[:, 0] / spacing, [0.025, 0.975], axis=1, method="weibull")
    errors = (estimates - slopes) * X.std().to_numpy() * np.ptp(CUTPOINTS[truth.levels]) / EFFECT
    terms = np.arange(X.shape[1])
    is_judged = np.isin(terms, terms[truth.judged or slice(None)])
    records = {
        "form": form,
        "term": terms,
        "changes": np.isin(terms, truth.changing),
        "found": found,
        "rejected": tests,
        "warned": borps.FormWarning in kinds,
        "square": np.where(is_judged, np.mean(errors**2, axis=0), np.nan),
        "covered": np.where(is_judged, ((lower < slopes) & (slopes < upper)).mean(axis=0), np.nan),
    }
    return pd.DataFrame(records)


def figures(records: pd.DataFrame) -> dict[str, float]:
    """Return the measures of one form."""
    constant = records[~records["changes"]]
    return {
        "false": constant["found"].mean(),
        "worst term": constant.groupby(["design", "term"])["found"].mean().max(),
        "true": records.loc[records["changes"], "found"].mean(),
        "RMSE": np.sqrt(records["square"].mean()),
        "coverage": records["covered"].mean(),
        "test size": constant["rejected"].astype(float).mean(),
        "false, unwarned": (constant["found"] & ~constant["warned"]).mean(),
        "warned, linear": records.loc[~records["is_curved"], "warned"].mean(),
        "warned, curved": records.loc[records["is_curved"], "warned"].mean(),
    }


def report(records: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give each form's measures in %, for each group of designs and for each design."""
    shown = {
        "flexible": ["false", "worst term", "true", "RMSE", "coverage", "test size"],
        "linear": ["false", "true", "RMSE", "coverage", "false, unwarned"],
    }
    shown["linear"] += ["warned, linear", "warned, curved"]
    three = records["design"].isin([truth.name for truth in SIXTEEN if truth.levels == 3])
    tables = {}
    for form, names in shown.items():
        own = records[records["form"] == form]
        parts = [*own.groupby("group", sort=False), ("three levels", own[three[own.index]])]
        parts += own.groupby("design", sort=False)
        rows = pd.DataFrame({name: figures(part) for name, part in parts}).T[names]
        tables[f"The {form} form, in %"] = percentages(rows.rename_axis("designs"))
    return tables
