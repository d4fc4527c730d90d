"""How often `test()` and `check()` reject at 5%: under the null, and with a parabola left out."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import borps
from study.markdown import percentages
from study.plan import Effort, short_fit
from study.runner import Task, noting_warnings

_DATA_SETS, _ROWS, _CLUSTERS = 400, 900, 30
_DATA_SETS_OF = {"flexible": 200}  # which costs most
_CASES = list(product(("proportional", "flexible", "BORPS"), ("robust", "posterior")))
_CASES += [("proportional", "clustered"), ("BORPS", "clustered")]
_OUTCOMES = ["factor", "spline", "interaction", "spread", "check, true", "check, parabola"]
_NULL_TERMS = {"factor": "site", "spline": "bs(u, df=4)", "interaction": "x:b"}


def draw(rng: np.random.Generator, is_clustered: bool, parabola: float) -> pd.DataFrame:
    """Return data with logistic errors, in which only x and b have an effect."""
    cluster = np.arange(_ROWS) % _CLUSTERS
    cluster_sd = 0.5 if is_clustered else 0.0
    shared = cluster_sd * rng.normal(size=(2, _CLUSTERS))[:, cluster]
    x, b = rng.normal(size=_ROWS) + shared[0], rng.integers(2, size=_ROWS)
    z = 0.9 * x + 0.6 * b + parabola * (x**2 - 1) + shared[1] + rng.logistic(size=_ROWS)
    data = pd.DataFrame(
        {"x": x, "b": b, "u": rng.random(_ROWS), "site": rng.choice(list("ABCD"), _ROWS)}
    )
    return data.assign(y=np.digitize(z, [-1.8, -0.4, 1.0, 2.4]), cluster=cluster)


def trial(method: str, intervals: str, seed: int) -> dict[str, float]:
    """Run each test on one data set, on the model's default scale."""
    rng, is_clustered = np.random.default_rng([2, seed]), intervals == "clustered"
    data, curved = (draw(rng, is_clustered, parabola) for parabola in (0.0, 0.4))

    def fitted(formula: str, rows: pd.DataFrame) -> borps.Fit:
        model = borps.Model.from_formula(
            formula, rows, clusters="cluster" if is_clustered else None
        )
        settings = {"scale": None, "intervals": "robust" if is_clustered else intervals}
        # A Wald statistic rests on the draws' covariance, which takes more of them than a mean.
        return short_fit(model, method, seed, quantiles=0.25, draws=1000, **settings)

    rejects = fitted("y ~ x * b + site + bs(u, df=4)", data).test().loc[0.25, "p_value"] < 0.05
    found = {name: rejects[term] for name, term in _NULL_TERMS.items()}
    if method == "BORPS":  # whose check is the flexible form's
        return found
    true = fitted("y ~ x + b + site", data)
    found["check, true"] = (true.check(threads=1)["p_value"] < 0.05).mean()
    if method == "flexible":
        found["spread"] = (true.test("spread")["p_value"] < 0.05).mean()
    else:  # the flexible form would fit the parabola
        found["check, parabola"] = (
            fitted("y ~ x + b", curved).check(threads=1).loc["x", "p_value"] < 0.05
        )
    return found


def _analyse(method: str, intervals: str, number: int) -> pd.DataFrame:
    with noting_warnings():
        found = pd.DataFrame([trial(method, intervals, number)], dtype=float)
    return found.assign(model=f"{method}, {intervals}")


def tasks(effort: Effort) -> list[Task]:
    """Give each model its data sets."""
    return [
        partial(_analyse, method, intervals, number)
        for method, intervals in _CASES[: effort.outcomes]
        for number in effort.repeats(_DATA_SETS_OF.get(method, _DATA_SETS))
    ]


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Give each test's rate of rejection."""
    rates = rows.groupby("model", sort=False).mean().reindex(columns=_OUTCOMES)
    return {"Rejections at 5%, in %": percentages(rates)}
