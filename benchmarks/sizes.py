"""How often `test()` and `check()` reject at 5%: under the null, and with a parabola left out."""

from functools import partial

import numpy as np
import pandas as pd

import borps
from benchmarks.common import print_table
from benchmarks.simulation import fit, rates

_DATA_SETS, _ROWS, _CLUSTERS = 400, 900, 30
_DATA_SETS_OF = {"flexible": 200}  # which costs most
_OUTCOMES = ["factor", "spline", "interaction", "spread", "check, true", "check, parabola"]
_NULL_TERMS = {"factor": "site", "spline": "bs(u, df=4)", "interaction": "x:b"}


def draw(rng: np.random.Generator, is_clustered: bool, parabola: float) -> pd.DataFrame:
    """Return data with logistic errors, in which only x and b have an effect."""
    cluster = np.arange(_ROWS) % _CLUSTERS
    shared = 0.5 * is_clustered * rng.normal(size=(2, _CLUSTERS))[:, cluster]
    x, b = rng.normal(size=_ROWS) + shared[0], rng.integers(2, size=_ROWS)
    z = 0.9 * x + 0.6 * b + parabola * (x**2 - 1) + shared[1] + rng.logistic(size=_ROWS)
    data = pd.DataFrame(
        {"x": x, "b": b, "u": rng.random(_ROWS), "site": rng.choice(list("ABCD"), _ROWS)}
    )
    return data.assign(y=np.digitize(z, [-1.8, -0.4, 1.0, 2.4]), cluster=cluster)


def trial(method: str, intervals: str, seed: int) -> dict[str, float]:
    """Run each test on one data set."""
    rng, is_clustered = np.random.default_rng([2, seed]), intervals == "clustered"
    data, curved = (draw(rng, is_clustered, parabola) for parabola in (0.0, 0.4))

    def fitted(formula: str, rows: pd.DataFrame) -> borps.Fit:
        model = borps.Model.from_formula(
            formula, rows, clusters="cluster" if is_clustered else None
        )
        # A Wald statistic rests on the draws' covariance, which takes more of them than a mean.
        chosen = "robust" if is_clustered else intervals
        return fit(model, method, seed, quantiles=0.25, intervals=chosen, draws=1000)

    rejects = fitted("y ~ x * b + site + bs(u, df=4)", data).test().loc[0.25, "p_value"] < 0.05
    found = {name: rejects[term] for name, term in _NULL_TERMS.items()}
    if method == "BORPS":  # whose Laplace errors are not the true ones
        return found
    true = fitted("y ~ x + b + site", data)
    found["check, true"] = (true.check(threads=1)["p_value"] < 0.05).mean()
    if method != "proportional":
        found["spread"] = (true.test("spread")["p_value"] < 0.05).mean()
    if method != "flexible":  # which finds the parabola
        found["check, parabola"] = (
            fitted("y ~ x + b", curved).check(threads=1).loc["x", "p_value"] < 0.05
        )
    return found


def row(method: str, intervals: str) -> list[str]:
    """Return one row of the table."""
    count = _DATA_SETS_OF.get(method, _DATA_SETS)
    return [
        f"{method}, {intervals}",
        f"{count:,}",
        *rates(partial(trial, method, intervals), count, _OUTCOMES),
    ]


def main() -> None:
    """Print the rates in percent."""
    cases = [(method, "posterior") for method in ("BORPS", "proportional", "linear", "flexible")]
    cases += [("BORPS", "clustered"), ("proportional", "clustered")]
    print_table(["model", "data sets", *_OUTCOMES], [row(*case) for case in cases])
