"""The covariance of the regressions' coefficients, over all quantiles at once.

Coefficients are those of `Regressors.Z`, and a covariance runs over (quantile, coefficient).
docs/plausible.md derives it under "Its intervals", and defines the symbols.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from borps._data import Design
from borps._inference.plausible.regression import Regression
from borps._inference.plausible.values import Imputer
from borps._inference.uncertainty.collapse import Guard, has_clusters
from borps._inference.uncertainty.design_variance import design_deviations
from borps._inference.uncertainty.robust import positive_part
from borps._runtime.blocks import stack_blocks
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

_BLOCK_VALUES = 2**17  # influences that are held at once
# How far, as a relative SD, the density at a quantile is taken to differ between rows before the
# data speak. It matters only where a term has few rows. It was tuned by study/plausible.py.
DENSITY_SD = 0.25


def _normal_density(x: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * np.minimum(x * x, 200.0)) / np.sqrt(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Sandwich:
    """W = H^-1 (sum w^2 psi psi') H^-1, the sampling covariance of a regression of exact values.

    H and the middle are each averaged over a few sets of plausible values.
    """

    regression: Regression
    values: Sequence[Floats]  # for each set, a value for each observation
    coefficients: Floats  # (set, quantile, coefficient)
    are_ranks: bool  # whether the values are normal scores, so that each depends on all the others

    def _residuals(self, values: Floats, coefficients: Floats) -> Floats:
        """Return one set's residuals, divided by the bandwidth: (observation, quantile)."""
        regressors = self.regression.regressors
        fitted = (regressors.Z @ coefficients.T)[regressors.observations.rows]
        return (values[:, None] - fitted) / self.regression.bandwidth

    def _scores(self, residuals: Floats) -> Floats:
        from scipy.special import ndtr

        return np.asarray(self.regression.quantiles - ndtr(-residuals))

    @cached_property
    def _leverages(self) -> Floats:
        """Return the least-squares leverage of one observation of each row of the design."""
        regressors = self.regression.regressors
        weights = 1.0 if regressors.design.weights is None else regressors.design.weights
        return np.asarray(weights * np.square(regressors.Z).sum(axis=1) / regressors.total)

    @cached_property
    def _bread(self) -> Floats:
        """Return H^-1 at each quantile: (quantile, coefficient, coefficient).

        H weighs each row by k, the kernel's estimate of the density at its quantile. A regression
        passes close to rows of high leverage, so k is taken at the residual that a fit without the
        row would give. A few rows estimate a density badly, so k is then shrunk towards its mean,
        and the more so the higher the row's leverage.
        """
        regressors, bandwidth = self.regression.regressors, self.regression.bandwidth
        observations = regressors.observations
        shares = observations.total_weights / regressors.total
        leverages = self._leverages[observations.rows, None]
        densities = np.zeros((len(observations), len(self.regression.quantiles)))
        for values, coefficients in zip(self.values, self.coefficients, strict=True):
            residuals = self._residuals(values, coefficients)
            mean = shares @ _normal_density(residuals)
            residuals += leverages * self._scores(residuals) / mean
            densities += _normal_density(residuals) / (bandwidth * len(self.values))
        mean = shares @ densities
        noise = shares @ np.square(densities / mean - 1)
        densities = mean + (densities - mean) / (1 + noise * leverages / DENSITY_SD**2)
        Z, weights = regressors.Z, observations.total_weights
        by_row = (np.bincount(observations.rows, weights * each, len(Z)) for each in densities.T)
        return np.linalg.inv(np.array([Z.T * each @ Z for each in by_row]))

    def _estimating_functions(
        self, values: Floats, coefficients: Floats
    ) -> Iterator[tuple[np.ndarray, Floats, Floats]]:
        """Yield, for each block of one set's observations, their indices, scores s(r) and psi.

        psi is what an observation adds to the estimating equations, as (observation, quantile,
        coefficient). It is x s(r), plus a term for ranks: more weight on an observation raises the
        normal score of all those above it. With G_j the share below observation j, that term is the
        sum over j of (1[j is above] - G_j) times the equations' derivative by G_j. Taking the
        observations in order makes it a running sum.
        """
        from scipy.special import ndtr

        regressors, bandwidth = self.regression.regressors, self.regression.bandwidth
        Z, rows = regressors.Z, regressors.observations.rows
        residuals = self._residuals(values, coefficients)
        order = np.argsort(values) if self.are_ranks else np.arange(len(values))
        if self.are_ranks:
            weights = regressors.observations.total_weights / regressors.total
            per_share = _normal_density(residuals)
            per_share *= (weights / (bandwidth * _normal_density(values)))[:, None]
            above = per_share.T * ndtr(-values)
            carried = np.array([np.bincount(rows, each, len(Z)) for each in above]) @ Z
        step = max(1, _BLOCK_VALUES // coefficients.size)
        for start in range(0, len(order), step):
            block = order[start : start + step]
            columns, scores = Z[rows[block], None], self._scores(residuals[block])
            if not self.are_ranks:
                yield block, scores, scores[..., None] * columns
                continue
            below = np.cumsum(per_share[block, :, None] * columns, axis=0) - carried
            carried = -below[-1]
            yield block, scores, (scores + per_share[block] / 2)[..., None] * columns - below

    def covariance(self, monitor: kernel.Monitor, influences: Floats | None = None) -> Floats:
        """Return W, which takes the observations as independent.

        If `influences` is given, as zeros of shape (row, quantile, coefficient), it is filled with
        H^-1 psi, averaged over the sets and over the observations of each row of the design.
        """
        regressors, sets = self.regression.regressors, len(self.values)
        observations, (quantiles, size) = regressors.observations, self.coefficients.shape[1:]
        roots = np.sqrt(observations.copies / sets) * observations.weights
        meat, of_scores = np.zeros((quantiles * size,) * 2), np.zeros((quantiles,) * 2)
        for values, coefficients in zip(self.values, self.coefficients, strict=True):
            for block, scores, functions in self._estimating_functions(values, coefficients):
                monitor.check()
                weighted = functions.reshape(len(block), -1) * roots[block, None]
                meat += weighted.T @ weighted
                shares = observations.total_weights[block] / (regressors.total * sets)
                of_scores += scores.T * shares @ scores
                if influences is not None:
                    self._add_to_rows(influences, block, functions / sets)
        # A fit takes up its leverage's share of each row's variance. HC3 puts back twice that.
        lost = regressors.Z.T * (regressors.squared_weights * self._leverages) @ regressors.Z
        meat += 2 * np.kron(of_scores, lost)
        bread = np.einsum("qij,qr->qirj", self._bread, np.eye(quantiles)).reshape(meat.shape)
        if influences is not None:
            for index, inverse in enumerate(self._bread):
                influences[:, index] = influences[:, index] @ inverse
        return np.asarray(bread @ meat @ bread)

    def _add_to_rows(self, totals: Floats, block: np.ndarray, functions: Floats) -> None:
        observations, counts = (
            self.regression.regressors.observations,
            self.regression.regressors.design.counts,
        )
        rows = observations.rows[block]
        if counts is None:
            totals[rows] += functions
        else:
            np.add.at(
                totals, rows, functions * (observations.copies[block] / counts[rows])[:, None, None]
            )


def influence_through_imputer(imputer: Imputer, coefficients: Floats) -> Floats:
    """Return how a row moves the estimate by moving the imputing model: (row, entry).

    The derivative of a posterior mean by a row's weight is its posterior covariance with that row's
    log likelihood: the Bayesian infinitesimal jackknife of Giordano and Broderick (2023).
    `coefficients` is (set, quantile, coefficient), and an entry is one quantile's coefficient.
    """
    flat = coefficients.reshape(imputer.count, -1)
    deviations = (flat - flat.mean(axis=0)) / (imputer.count - 1)
    return stack_blocks(
        lambda rows: imputer.log_probabilities(rows) @ deviations, len(imputer.X), imputer.count, 1
    )


def under_design(
    design: Design, rubin: Floats, influences: Floats, is_thin: np.ndarray
) -> tuple[Floats, Floats]:
    """Return the covariance under a sampling design, with the guard on thin rows and without.

    It is V_d + (T - V_0)+. V_d is the design's covariance of the total of the rows' influences, and
    V_0 is the same without clusters or strata. The second term keeps what no row's influence shows:
    the prior's doubt, and Monte Carlo error.

    Parameters
    ----------
    design
        The data, with their weights and sampling design.
    rubin : (entry, entry)
        T, the covariance by Rubin's rules. An entry is one quantile's coefficient.
    influences : (row, quantile, coefficient)
        u, the total influence of one observation of each row.
    is_thin : (row,)
        Whether the row's sampling unit has high leverage.
    """
    flat, unclustered = influences.reshape(len(influences), -1), replace(design, survey=None)
    independent = _covariance_of_total(unclustered, flat)
    sampled = independent if design.survey is None else _covariance_of_total(design, flat)
    root, inverse = _roots(rubin + independent)
    unguarded = sampled + root @ positive_part(inverse.T @ (rubin - independent) @ inverse) @ root.T
    guarded = unguarded.copy()
    if is_thin.any():
        thin = _covariance_of_total(unclustered, flat * is_thin[:, None])
        for places in np.split(np.arange(len(rubin)), influences.shape[1]):
            own = np.ix_(places, places)
            # Along these axes independent rows have variance 1, so a variance is a design effect.
            root, inverse = _roots(independent[own])
            effects = inverse.T @ sampled[own] @ inverse
            floored = Guard(thin[own], 1.0, has_clusters(design)).floored(effects, inverse)
            guarded[own] += root @ (floored - effects) @ root.T
    return guarded, unguarded


def _covariance_of_total(design: Design, values: Floats) -> Floats:
    deviations = design_deviations(design, values)
    return deviations.T @ deviations


def _roots(covariance: Floats) -> tuple[Floats, Floats]:
    """Return R and S, where R R' is the covariance and S'R the identity, without null axes."""
    values, vectors = np.linalg.eigh(covariance)
    is_kept = values > 1e-13 * values[-1]
    sd = np.sqrt(values[is_kept])
    return vectors[:, is_kept] * sd, vectors[:, is_kept] / sd
