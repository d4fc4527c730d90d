"""Curves and interactions that the location may need, as functions of the formula's columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from borps._utils.types import Floats, State

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline


@dataclass(frozen=True, eq=False)
class Features:
    """Products of the columns `first` and `second`, or a natural spline in a sum of the `first`."""

    first: tuple[int, ...]
    second: tuple[int, ...] = ()
    knots: tuple[float, ...] = ()
    weights: tuple[float, ...] = (1.0,)  # in that sum

    def __call__(self, X: Floats) -> Floats:
        if self.second:
            products = X[:, self.first, None] * X[:, None, self.second]
            return products.reshape(len(X), len(self.first) * len(self.second))
        x = X[:, self.first] @ self.weights
        values = self._spline(np.clip(x, self.knots[0], self.knots[-1]))
        beyond = np.column_stack(
            [np.minimum(x - self.knots[0], 0), np.maximum(x - self.knots[-1], 0)]
        )
        return values + beyond @ self._spline([self.knots[0], self.knots[-1]], 1)

    @cached_property
    def _spline(self) -> "CubicSpline":
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")


@dataclass(frozen=True, eq=False)
class Addition:
    """Columns features @ mixing - [1, X] @ projection, whose coefficients enter a form together.

    On the fitted rows they are orthonormal, and orthogonal to the constant and to X. So the slopes
    of X stay those of the location's least-squares projection.
    """

    name: str  # in formula syntax, where that can say it
    kind: str  # "curve", "finer curve", "product" or "index curve"
    features: Features
    mixing: Floats
    projection: Floats
    prior_sd: float  # of each coefficient

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.mixing.shape[1]

    def columns(self, X: Floats) -> Floats:
        """Return the columns for scaled rows."""
        return self.features(X) @ self.mixing - self.projection[0] - X @ self.projection[1:]

    def to_state(self) -> State:
        """Return plain data."""
        return {
            "name": self.name,
            "kind": self.kind,
            "first": self.features.first,
            "second": self.features.second,
            "knots": self.features.knots,
            "weights": self.features.weights,
            "mixing": self.mixing,
            "projection": self.projection,
            "prior_sd": self.prior_sd,
        }

    @classmethod
    def from_state(cls, state: State) -> "Addition":
        """Invert `to_state`."""
        features = Features(state["first"], state["second"], state["knots"], state["weights"])
        rest = state["mixing"], state["projection"], state["prior_sd"]
        return cls(state["name"], state["kind"], features, *rest)
