"""The time of each fit of the health data, and of what is asked of it afterwards."""

import warnings
from functools import partial

import borps
from benchmarks.common import FIVE_QUANTILES, print_table, timed


def main() -> None:
    """Print seconds on one thread, at five quantiles."""
    model = borps.Model.from_formula("health ~ bmi + income + age + sex", borps.datasets.health())
    methods = {"BORPS": model.fit} | {
        form: partial(model.fit_joint, form=form) for form in ("proportional", "linear", "flexible")
    }
    rows = []
    with warnings.catch_warnings(action="ignore", category=borps.BorpsWarning):
        for name, method in methods.items():
            fit_once = partial(method, FIVE_QUANTILES, threads=1, rng=0)
            seconds, fit = timed(fit_once, 3)
            robust = timed(partial(fit_once, intervals="robust"), 3)[0]
            reports = [fit.effects, partial(fit.predict_proba, quantile=0.5), fit.criteria]
            times = [
                timed(partial(each, threads=1))[0] for each in [*reports, partial(fit.check, 0.5)]
            ]
            rows.append([name, *(f"{each:.2f}" for each in (seconds, robust, *times))])
    print_table(
        ["model", "fit", "robust fit", "effects", "predict_proba", "criteria", "check"], rows
    )
