"""False findings, accuracy and time of the joint model's forms. Takes about a core-hour."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import borps
from benchmarks import joint_and_borps
from benchmarks.common import print_table, published
from study.designs import CUTPOINTS, EFFECT, GROUPS, QUANTILES, SIXTEEN, Truth

DATA_SETS = 100
# The linear form's own table covers these designs, so fewer serve to count its warnings.
LINEAR_DATA_SETS = dict.fromkeys(["16 linear designs", "mixed errors"], 25)
# One short chain: its Monte Carlo error adds under 1% to an RMSE, and takes a little off coverage.
DRAWS, WARMUP = 400, {"flexible": 40, "linear": 150}
Job = tuple[str, int, int]  # a group of designs, a design in it, and a data set


def one_data_set(job: Job) -> list[dict[str, Any]]:
    """Return a record for each form and term."""
    group, index, repeat = job
    truth, rng = GROUPS[group][index], np.random.default_rng([list(GROUPS).index(group), *job[1:]])
    X, y, slopes = truth.simulate(rng)
    model = borps.Model(X, y)
    forms = ["flexible"] + ["linear"] * (repeat < LINEAR_DATA_SETS.get(group, DATA_SETS))
    shared = {"group": group, "design": truth.name, "is_curved": truth.is_curved}
    each = [judge(model, form, truth, X, slopes, rng).assign(**shared) for form in forms]
    return pd.concat(each).to_dict("records")


def judge(
    model: borps.Model,
    form: str,
    truth: Truth,
    X: pd.DataFrame,
    slopes: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Fit one form. Errors are for one SD of a column, as shares of the effect."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit_joint(
            QUANTILES, form=form, draws=DRAWS, warmup=WARMUP[form], chains=1, threads=1, rng=rng
        )
        tests = fit.test("spread")["p_value"] < 0.05 if form == "flexible" else np.nan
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
        "warned": any(each.category is borps.FormWarning for each in caught),
        "square": np.where(is_judged, np.mean(errors**2, axis=0), np.nan),
        "covered": np.where(is_judged, ((lower < slopes) & (slopes < upper)).mean(axis=0), np.nan),
    }
    return pd.DataFrame(records)


def percent(share: float) -> str:
    """Write a share, or nothing if there were no cases."""
    return "" if np.isnan(share) else f"{100 * share:.1f}"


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


def report(records: pd.DataFrame) -> None:
    """Print each form's measures in %, for each group of designs and for each design."""
    shown = {
        "flexible": ["false", "worst term", "true", "RMSE", "coverage", "test size"],
        "linear": ["false", "true", "RMSE", "coverage", "false, unwarned"],
    }
    shown["linear"] += ["warned, linear", "warned, curved"]
    three = records["design"].isin([truth.name for truth in SIXTEEN if truth.levels == 3])
    for form, names in shown.items():
        own = records[records["form"] == form]
        parts = [*own.groupby("group", sort=False), ("three levels", own[three[own.index]])]
        parts += own.groupby("design", sort=False)
        rows = [[name, *(percent(figures(part)[each]) for each in names)] for name, part in parts]
        print_table([f"{form} form", *names], rows)


def times() -> None:
    """Print the least processor time of default fits on one thread, taken in turn."""
    health = borps.Model.from_formula("health ~ bmi + income + age + sex", borps.datasets.health())
    label, education = published("education")
    rows = []
    for name, model in [("health", health), (label, borps.Model(*education))]:
        seconds = np.empty((3, 2))
        for repeat, column in np.ndindex(seconds.shape):
            start = time.process_time()
            with warnings.catch_warnings(action="ignore", category=borps.FormWarning):
                model.fit_joint(form=["linear", "flexible"][column], threads=1, rng=repeat)
            seconds[repeat, column] = time.process_time() - start
        linear, flexible = seconds.min(axis=0)
        rows.append([name, f"{linear:.2f}", f"{flexible:.2f}", f"{flexible / linear:.1f}"])
    print_table(["seconds", "linear", "flexible", "ratio"], rows)


def jobs() -> list[Job]:
    """Return every data set of every design."""
    designs = [(group, index) for group, each in GROUPS.items() for index in range(len(each))]
    return [(*design, repeat) for design in designs for repeat in range(DATA_SETS)]


def main() -> None:
    """Run every design, and print the tables."""
    times()
    with ProcessPoolExecutor() as pool:
        results = pool.map(one_data_set, jobs(), chunksize=10)
        report(pd.DataFrame([record for result in results for record in result]))
    joint_and_borps.main()
