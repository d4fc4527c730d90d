"""Cumulative-link models at their mode, by Newton's method, on weights for each row and level.

Parameters are the slopes and then the cutpoints. The weights may be a model's expected counts.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from borps._families.laplace import error_quantile, error_sd
from borps._utils.columns import Columns
from borps._utils.types import Floats, Integers

# The prior SD of a slope, in error SDs. It is BORPS's default, and keeps a separated slope finite.
_PRIOR_SD = 10.0
_FAR = 1e6  # error SDs, which stand for an infinite cutpoint
_MOST_STEPS, _MOST_HALVINGS = 200, 50
_TOLERANCE = 1e-8  # of the squared distance from the mode, in standard errors


class Errors(ABC):
    """A log-concave distribution of the errors."""

    sd: float

    @abstractmethod
    def log_tails(self, e: Floats) -> tuple[Floats, Floats]:
        """Return the log probabilities below and above."""

    @abstractmethod
    def log_density(self, e: Floats) -> tuple[Floats, Floats]:
        """Return the log density, and its derivative."""

    @abstractmethod
    def quantile(self, probability: Floats) -> Floats:
        """Invert the distribution function."""


class Normal(Errors):
    """Standard normal errors, which give the ordered probit."""

    sd = 1.0

    def log_tails(self, e: Floats) -> tuple[Floats, Floats]:
        from scipy.special import log_ndtr

        return log_ndtr(e), log_ndtr(-e)

    def log_density(self, e: Floats) -> tuple[Floats, Floats]:
        return -0.5 * (e * e + np.log(2 * np.pi)), -e

    def quantile(self, probability: Floats) -> Floats:
        from scipy.special import ndtri

        return np.asarray(ndtri(probability))


class Laplace(Errors):
    """Asymmetric Laplace errors, which give BORPS at the quantile q."""

    def __init__(self, q: float) -> None:
        self.q, self.sd = q, error_sd(q)

    def log_tails(self, e: Floats) -> tuple[Floats, Floats]:
        q, is_low = self.q, e < 0
        outer = np.where(is_low, np.log(q) + (1 - q) * e, np.log1p(-q) - q * e)
        inner = np.log1p(-np.exp(outer))
        return np.where(is_low, outer, inner), np.where(is_low, inner, outer)

    def log_density(self, e: Floats) -> tuple[Floats, Floats]:
        slope = np.where(e < 0, 1 - self.q, -self.q)
        return np.log(self.q * (1 - self.q)) + slope * e, slope

    def quantile(self, probability: Floats) -> Floats:
        return error_quantile(probability, self.q)


@dataclass(frozen=True, eq=False)
class Cells:
    """Pairs of a row of X and a level."""

    X: Floats
    levels: int
    rows: Integers
    codes: Integers

    @cached_property
    def columns(self) -> Columns:
        """X, for products."""
        return Columns(self.X)

    @classmethod
    def every(cls, X: Floats, levels: int) -> "Cells":
        """Return every level of the first row, then those of the next."""
        return cls(X, levels, *np.indices((len(X), levels)).reshape(2, -1))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of each cell, at one vector of parameters.

    A cell's probability is F(high) - F(low), where the two ends are its level's cutpoints less
    x'beta. Derivatives are taken by those two ends, and then carried to the parameters. Every
    method's `weights` has one entry for each cell.
    """

    errors: Errors
    cells: Cells
    parameters: Floats

    @cached_property
    def _ends(self) -> Floats:
        """Return the errors at the lower and the upper cutpoint: (2, cell)."""
        cells, far = self.cells, _FAR * self.errors.sd
        beta, delta = np.split(self.parameters, [cells.X.shape[1]])
        edges = np.concatenate([[-far], delta, [far]])
        return (
            edges[np.stack([cells.codes, cells.codes + 1])] - cells.columns.times(beta)[cells.rows]
        )

    @cached_property
    def log_probabilities(self) -> Floats:
        """The log probability of each cell. The nearer tail is used, so no digits are lost."""
        below, above = self.errors.log_tails(self._ends)
        less, more = np.where(self._ends[0] > 0, above[::-1], below)
        return np.asarray(more + np.log(np.maximum(-np.expm1(less - more), 1e-300)))

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats]:
        """Return p'/p and p''/p, for derivatives of the probability p by each end: (2, cell)."""
        log_density, slope = self.errors.log_density(self._ends)
        first = np.exp(log_density - self.log_probabilities) * np.array([[-1.0], [1.0]])
        return first, first * slope

    def score(self, weights: Floats) -> Floats:
        """Return the gradient of the weighted log likelihood."""
        cells, (low, high) = self.cells, weights * self._derivatives[0]
        by_row = np.bincount(cells.rows, low + high, len(cells.X)).astype(np.float64)
        return np.concatenate([-cells.columns.totals(by_row), self._by_cutpoint(low, high)])

    def scores(self, weights: Floats) -> Floats:
        """Return that gradient for each row of weights: (row, parameter)."""
        from scipy.sparse import csr_array

        cells, (low, high) = self.cells, self._derivatives[0]
        each = np.arange(len(low))
        by_row = csr_array((low + high, (cells.rows, each)), (len(cells.X), len(each)))
        places = np.concatenate([cells.codes, cells.codes + 1]), np.tile(each, 2)
        by_edge = csr_array((np.concatenate([low, high]), places), (cells.levels + 1, len(each)))
        by_cell = np.ascontiguousarray(weights.T)
        return np.vstack([-cells.columns.totals(by_row @ by_cell), (by_edge @ by_cell)[1:-1]]).T

    def curvature(self, weights: Floats) -> Floats:
        """Return minus the Hessian of the weighted log likelihood."""
        (low, high), second = self._derivatives
        return self._assembled(
            *weights * np.array([low**2 - second[0], low * high, high**2 - second[1]])
        )

    def meat(self, weights: Floats) -> Floats:
        """Return the weighted sum of the squares and products of the cells' scores."""
        low, high = self._derivatives[0]
        return self._assembled(*weights * np.array([low**2, low * high, high**2]))

    def _by_cutpoint(self, low: Floats, high: Floats) -> Floats:
        codes, levels = self.cells.codes, self.cells.levels
        sums = np.bincount(codes, low, levels)[1:] + np.bincount(codes, high, levels)[:-1]
        return sums.astype(np.float64)

    def _assembled(self, low: Floats, both: Floats, high: Floats) -> Floats:
        """Turn each cell's symmetric matrix over its two ends into one sum over the parameters."""
        from scipy.sparse import coo_array

        cells, X = self.cells, self.cells.X
        places = np.tile(cells.rows, 2), np.concatenate([cells.codes, cells.codes + 1])
        sums = coo_array(
            (np.concatenate([low + both, high + both]), places), (len(X), cells.levels + 1)
        )
        mixed = -(sums.T @ X)[1:-1]
        beside = np.bincount(cells.codes, both, cells.levels)[1:-1]
        cutpoints = np.diag(self._by_cutpoint(low, high)) + np.diag(beside, 1) + np.diag(beside, -1)
        by_row = np.bincount(cells.rows, low + 2 * both + high, len(X)).astype(np.float64)
        return np.block([[cells.columns.gram(by_row), mixed.T], [mixed, cutpoints]])

    @property
    def prior_precision(self) -> Floats:
        """Each parameter's prior precision. The cutpoints' only keeps the curvature invertible."""
        counts = self.cells.X.shape[1], self.cells.levels - 1
        return np.repeat([_PRIOR_SD, _FAR], counts) ** -2 / self.errors.sd**2

    def log_posterior(self, weights: Floats) -> float:
        """Return the log posterior, up to a constant."""
        if (np.diff(self.parameters[self.cells.X.shape[1] :]) <= 0).any():
            return -np.inf
        return float(
            weights @ self.log_probabilities - self.prior_precision @ self.parameters**2 / 2
        )


def at_mode(errors: Errors, cells: Cells, weights: Floats) -> Likelihood:
    """Return the likelihood at the posterior mode, given a weight for each cell.

    Newton's method starts from slopes of zero, and halves any step that does not rise. The log
    posterior is concave, so that converges.
    """
    totals = np.cumsum(np.bincount(cells.codes, weights, cells.levels) + 1e-9 * weights.sum())
    start = np.concatenate([np.zeros(cells.X.shape[1]), errors.quantile(totals[:-1] / totals[-1])])
    now = Likelihood(errors, cells, start)
    value, precision = now.log_posterior(weights), now.prior_precision
    for _ in range(_MOST_STEPS):
        score = now.score(weights) - precision * now.parameters
        step = np.linalg.solve(now.curvature(weights) + np.diag(precision), score)
        if not score @ step > _TOLERANCE:
            break
        for halvings in range(_MOST_HALVINGS):
            trial = Likelihood(errors, cells, now.parameters + step / 2**halvings)
            if (new_value := trial.log_posterior(weights)) > value:
                now, value = trial, new_value
                break
        else:  # what is left is rounding error
            break
    return now
