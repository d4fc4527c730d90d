"""Simulated truths for slopes that may change with the quantile."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, stats

import borps

EFFECT, REACH = 0.6, 1.73
QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
CUTPOINTS = {5: (-1.3, -0.5, 0.5, 1.3), 3: (-0.3, 0.9)}
_GUMBEL_SCALE = np.sqrt(6) / np.pi
LAWS = {  # each with mean 0 and variance 1
    "normal": stats.norm(),
    "Laplace": stats.laplace(scale=0.5**0.5),
    "Gumbel": stats.gumbel_r(-np.euler_gamma * _GUMBEL_SCALE, _GUMBEL_SCALE),
    "t4": stats.t(4, scale=0.5**0.5),
}
_COVARIATES = {
    "x": lambda rng, rows: rng.uniform(-REACH, REACH, rows),
    "u": lambda rng, rows: rng.uniform(0.2, 5, rows),
    "n": lambda rng, rows: rng.normal(size=rows),
    "b": lambda rng, rows: rng.integers(2, size=rows),
}


@cache
def health_covariates() -> np.ndarray:
    """Return bmi, income, age and sex of the health data, as z-scores."""
    frame = borps.datasets.health()
    columns = [frame["bmi"], frame["income"], frame["age"], frame["sex"] == "Male"]
    return stats.zscore(np.column_stack(columns).astype(float))


@dataclass(frozen=True)
class Truth:
    """z = latent(e, *columns), which rises with the error e."""

    name: str
    kinds: str  # a key of _COVARIATES for each column, or "health"
    latent: Callable[..., np.ndarray]
    changing: tuple[int, ...] = ()  # the columns whose effect changes with the quantile
    law: str = "normal"
    levels: int = 5
    rows: int = 4000

    def covariates(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the columns."""
        if self.kinds == "health":
            return health_covariates()
        if self.kinds == "xx":
            return rng.uniform(-REACH, REACH, size=(self.rows, 2))
        return np.column_stack([_COVARIATES[kind](rng, self.rows) for kind in self.kinds]) * 1.0

    def errors(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw e for each row."""
        return LAWS[self.law].rvs(len(X), random_state=rng)

    def error_quantile(self, X: np.ndarray, q: float) -> np.ndarray:
        """Return the quantile of e for each row."""
        return np.full(len(X), LAWS[self.law].ppf(q))

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Return columns, levels, and the true slopes on the spacing scale: (quantile, column).

        A slope is that of the latent quantile's least-squares projection on these rows.
        """
        X, cutpoints = self.covariates(rng), CUTPOINTS[self.levels]
        y = np.digitize(self.latent(self.errors(X, rng), *X.T), cutpoints)
        curves = np.column_stack([self.latent(self.error_quantile(X, q), *X.T) for q in QUANTILES])
        slopes = np.linalg.lstsq(X - X.mean(axis=0), curves, rcond=None)[0].T
        return pd.DataFrame(X).add_prefix("x"), y, slopes / np.ptp(cutpoints)


class Mixed(Truth):
    """An error that is an even mixture of two normals."""

    def components(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the two means, and their SD."""
        if not self.changing:
            return np.multiply.outer([-0.9, 0.9], np.ones_like(x)), 0.19**0.5
        return np.multiply.outer([-0.3, 0.3], x), 1.0  # slopes of 0.3 and 0.9

    def errors(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a component for each row, and then e."""
        means, sd = self.components(X[:, 0])
        return rng.normal(np.where(rng.random(len(X)) < 0.5, *means), sd)

    def error_quantile(self, X: np.ndarray, q: float) -> np.ndarray:
        """Solve for the quantile on a grid of the first column, and interpolate."""
        grid = np.linspace(-REACH, REACH, 21)

        def excess(e: np.ndarray) -> np.ndarray:
            return stats.norm.cdf(e, *self.components(grid)).mean(axis=0) - q

        return np.interp(X[:, 0], grid, optimize.newton(excess, np.full(21, stats.norm.ppf(q))))


def _linear(g: float) -> Callable[..., np.ndarray]:
    return lambda e, a, b: 0.6 * a - 0.3 * b + (1 + g * a) * e


def _upper(e: np.ndarray) -> np.ndarray:
    return np.maximum(0, e - 0.3)


def _health(
    e: np.ndarray, bmi: np.ndarray, income: np.ndarray, age: np.ndarray, sex: np.ndarray
) -> np.ndarray:
    return (
        -0.5 * np.tanh(0.7 * bmi)
        + 0.3 * income
        - 0.1 * age
        + 0.06 * age**2
        + 0.08 * bmi * age
        + 0.02 * sex
        + e
    )


def _twelve(e: np.ndarray, *x: np.ndarray) -> np.ndarray:
    return np.array([0.4, -0.3, 0.3, 0.2, -0.2, 0.1, 0.1, 0, 0, 0.4, -0.3, 0]) @ np.array(x) + e


NINE = [
    Truth("linear", "xx", _linear(0.0)),
    Truth("spread", "xx", _linear(0.15), (0,)),
    Truth("logarithm", "ux", lambda e, u, x: 0.7 * np.log(u) - 0.5 - 0.3 * x + e),
    Truth("parabola", "nx", lambda e, n, x: 0.6 * n - 0.1 * (n**2 - 1) - 0.3 * x + e),
    Truth("tanh", "nx", lambda e, n, x: np.tanh(n) - 0.3 * x + e),
    Truth("product", "nb", lambda e, n, b: 0.4 * n + 0.5 * b + 0.3 * n * b - 0.25 + e),
    Truth("upper tail", "xx", lambda e, a, b: (0.2 + 0.3 * _upper(e)) * a - 0.3 * b + e, (0,)),
    Truth(
        "upper tail, binary", "nb", lambda e, n, b: 0.5 * n + (0.2 + 0.6 * _upper(e)) * b + e, (1,)
    ),
    Truth("hump", "xx", lambda e, a, b: 0.5 * np.exp(-(e**2) / 1.5) * a - 0.3 * b + e, (0,)),
]
SIXTEEN = [
    Truth(
        f"{law}, g = {g}, {levels} levels",
        "xx",
        _linear(g),
        (0,) * (g > 0),
        law,
        levels,
    )
    for law, g, levels in product(LAWS, [0.0, 0.15], CUTPOINTS)
]
OUTSIDE: list[Truth] = [
    Mixed("hidden groups", "xx", _linear(0.0), (0,)),
    Mixed("two humps", "xx", _linear(0.0)),
]
HEALTH = [
    Truth("health, curved", "health", _health),
    Truth(
        "health, curved, spread",
        "health",
        lambda e, *x: _health((1 + 0.15 * x[2]) * e, *x),
        (2,),
    ),
]
SMALL = [replace(NINE[i], name=f"{NINE[i].name}, 500 rows", rows=500) for i in (0, 1, 3)]
TWELVE = [
    Truth(
        "12 terms, curved, spread",
        "nxxnxnxxnbbb",
        lambda e, *x: _twelve((1 + 0.15 * x[1]) * e, *x) - 0.08 * x[0] ** 2 + 0.1 * x[0] * x[2],
        (1,),
    ),
    Truth("12 terms, linear", "nxxnxnxxnbbb", _twelve),
]
GROUPS: dict[str, list[Truth]] = {
    "nine shapes": NINE,
    "16 linear designs": SIXTEEN,
    "mixed errors": [*OUTSIDE, replace(OUTSIDE[1], name="two humps, 3 levels", levels=3)],
    "health covariates": HEALTH,
    "500 rows": SMALL,
    "12 terms": TWELVE,
}
