"""Smoothed quantile regressions of many sets of values on the same rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from borps._inference.plausible.values import Observations
from borps._inference.samples import Posterior
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

# The bandwidth is this share of that of He, Pan, Tan and Zhou (2023). study/plausible.py varies it
# from a tenth to the whole, and the error on its real outcomes hardly moves.
BANDWIDTH_SHARE = 0.5
_NORMAL_IQR = 1.349
_TOLERANCE = 1e-3  # Newton's method stops within this many standard errors of the minimum


class Regressors:
    """A constant and the formula's columns, made orthonormal under the weights as `Z`."""

    def __init__(self, posterior: Posterior, observations: Observations) -> None:
        design = posterior.design
        self.design, self.observations = design, observations
        self.total = float(observations.total_weights.sum())
        columns = np.column_stack([np.ones(len(design.X)), posterior.scaled(design.X)])
        triangle = np.linalg.qr(columns * np.sqrt(design.total_weights / self.total)[:, None], "r")
        inverse = np.linalg.inv(triangle)
        self.Z, self.size = columns @ inverse, columns.shape[1]
        self.to_slopes = posterior.per_unit(inverse[1:])  # from coefficients of Z
        self.rows = kernel.Rows(
            self.Z,
            np.zeros(len(self.Z), dtype=np.int32),
            2,
            observations.rows.astype(np.intp),
            observations.total_weights,
            np.zeros(self.size),
            np.ones(self.size),
        )
        # The squared weights are summed over the observations of each row of the design. The total
        # score has the variance q (1 - q) Z'W^2 Z, by which convergence is judged.
        self.squared_weights = design.total_weights * (
            1.0 if design.weights is None else design.weights
        )
        self.score_precision = np.linalg.inv(self.Z.T * self.squared_weights @ self.Z)

    def least_squares(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients and the residuals."""
        rows, weights = self.observations.rows, self.observations.total_weights
        coefficients = np.bincount(rows, weights * values, len(self.Z)) @ self.Z / self.total
        return coefficients, values - (self.Z @ coefficients)[rows]

    def effective_observations(self) -> Floats:
        """Return for each slope how many equally weighty observations would inform it as well."""
        squares = np.square(self.Z @ (self.to_slopes.T / np.abs(self.to_slopes).max(axis=1)))
        squares /= squares.max(axis=0)
        weights = self.squared_weights
        fourth_powers = weights * (1.0 if self.design.weights is None else self.design.weights**2)
        return np.asarray((weights @ squares) ** 2 / (fourth_powers @ squares**2))


@dataclass(frozen=True, eq=False)
class Regression:
    """The regressions on one scale. A pilot set of values gives them a bandwidth and a start."""

    regressors: Regressors
    quantiles: Sequence[float]
    bandwidth: float
    start: Floats  # (quantile, coefficient)

    @classmethod
    def from_pilot(
        cls,
        regressors: Regressors,
        quantiles: Sequence[float],
        values: Floats,
        monitor: kernel.Monitor,
    ) -> Self:
        """Set the bandwidth from one set of `values`, and solve that set for the others' start.

        The quantiles are solved from the median outwards, each starting from its inner neighbour.
        """
        weights, size = regressors.observations.total_weights, regressors.size
        coefficients, residuals = regressors.least_squares(values)
        low, high, *shifts = np.quantile(
            residuals, [0.25, 0.75, *quantiles], weights=weights, method="inverted_cdf"
        )
        # One heavily weighted observation can be both quartiles, which would make the range zero.
        spread = max((high - low) / _NORMAL_IQR, 0.1 * float(np.abs(residuals).mean()))
        count = regressors.design.n_obs
        bandwidth = BANDWIDTH_SHARE * ((size + np.log(count)) / count) ** 0.25 * spread

        constant = np.eye(size)[0] / regressors.Z[0, 0]
        found = cls(regressors, quantiles, bandwidth, np.empty((len(quantiles), size)))
        # The latest solution below and above the median, less its quantile of the residuals.
        inner = {False: coefficients, True: coefficients}
        for index in np.argsort(np.abs(np.subtract(quantiles, 0.5))):
            side, shift = quantiles[index] > 0.5, shifts[index] * constant
            found.start[index] = found._one(values, quantiles[index], inner[side] + shift, monitor)[
                0
            ]
            inner[side] = found.start[index] - shift
        return found

    def solve(self, values: Floats, monitor: kernel.Monitor) -> tuple[Floats, np.ndarray]:
        """Return one set's coefficients as (quantile, coefficient), and which have converged."""
        starts = zip(self.quantiles, self.start, strict=True)
        each = [self._one(values, quantile, start, monitor) for quantile, start in starts]
        return np.array([found for found, _ in each]), np.array([flag for _, flag in each])

    def _one(
        self, values: Floats, quantile: float, start: Floats, monitor: kernel.Monitor
    ) -> tuple[Floats, bool]:
        precision = self.regressors.score_precision / (quantile * (1 - quantile))
        return kernel.smoothed_quantile_regression(
            self.regressors.rows,
            values,
            quantile,
            self.bandwidth,
            start,
            precision,
            _TOLERANCE,
            monitor,
        )
