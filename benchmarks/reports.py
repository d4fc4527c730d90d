"""Every default report of every kind of model, on the shipped data and on ten times their rows.

BORPS's reports on the levels are those of its `.flexible`, which the first of them would sample. So
BORPS's rows time that sampling alone, and the flexible form's rows time the reports without it.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, Literal

import pandas as pd
from matplotlib import pyplot

import borps
from benchmarks.common import FIVE_QUANTILES, enlarged, print_table, timed
from borps._utils.types import Form

_HEALTH = "health ~ bmi + income + age + sex"
_METHODS: tuple[Literal["BORPS", Form], ...] = ("BORPS", "proportional", "flexible")
_SLOWEST = 15


def models(times: int) -> Iterator[tuple[str, borps.Model]]:
    """Yield a model of independent rows, one with a design, and two with random effects."""
    health, survey, trial = (
        enlarged(load(), times)
        for load in (borps.datasets.health, borps.datasets.survey, borps.datasets.trial)
    )
    build = borps.Model.from_formula
    yield "health", build(_HEALTH, health)
    design: dict[str, Any] = {"weights": "weight", "clusters": "psu", "strata": "stratum"}
    yield "survey", build(_HEALTH, survey, missing="drop", **design)
    yield "trial", build("pain ~ arm * visit + age + (1 | patient)", trial)
    yield "trial, slopes", build("pain ~ arm * visit + age + (1 + visit | patient)", trial)


def reports(fit: borps.Fit, method: str, is_grouped: bool) -> dict[str, Callable[[], object]]:
    """Return each call that this method answers itself."""
    calls: dict[str, Callable[[], object]] = {
        "summary": partial(fit.summary, "normal"),
        "contrast": partial(fit.contrast, between=(0.05, 0.95), scale="normal"),
        "test": partial(fit.test, threads=1),
        "plot": lambda: pyplot.close(fit.plot()),
    }
    if method == "proportional":  # which assumes that no slope changes
        del calls["contrast"]
    if method == "BORPS":
        calls["sampling .flexible"] = lambda: fit.flexible  # on the fit's own threads
    else:
        calls |= {
            "effects": partial(fit.effects, threads=1),
            "averages": partial(fit.averages, "age", threads=1),
            "predict_proba": partial(fit.predict_proba, threads=1),
            "check": partial(fit.check, threads=1),
            "criteria": partial(fit.criteria, threads=1),
        }
    if is_grouped:
        calls["group_effects"] = fit.group_effects
    return calls


def measure(times: int) -> Iterator[dict[str, Any]]:
    """Yield the seconds of each fit and of each of its reports."""
    for name, model in models(times):
        for method in _METHODS:
            run = model.fit if method == "BORPS" else partial(model.fit_joint, form=method)
            seconds, fit = timed(partial(run, FIVE_QUANTILES, threads=1, rng=0))
            each = reports(fit, method, is_grouped=name.startswith("trial"))
            found = {report: timed(call)[0] for report, call in each.items()}
            yield {"data": name, "rows": model.n_obs, "model": method, "fit": seconds, **found}


def main() -> None:
    """Print seconds on one thread at five quantiles, and then the slowest reports."""
    with warnings.catch_warnings(action="ignore", category=borps.BorpsWarning):
        list(islice(measure(1), len(_METHODS)))  # loads what is imported on first use
        table = pd.DataFrame([*measure(1), *measure(10)])
    print_table(list(table), table.round(1).fillna("").to_numpy().tolist())
    each = table.melt(["data", "rows", "model", "fit"], var_name="report", value_name="seconds")
    each = each.assign(fits=each["seconds"] / each["fit"]).drop(columns="fit")
    slowest = each.nlargest(_SLOWEST, "seconds").round(1)
    print_table([*slowest.columns[:-1], "times its fit"], slowest.to_numpy().tolist())
