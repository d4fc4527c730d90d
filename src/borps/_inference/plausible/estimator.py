"""The slopes that plausible values give a result, and their intervals."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from borps._inference.plausible.reach import Reach
from borps._inference.slopes.maps import SCALES
from borps._inference.uncertainty.design_variance import has_design
from borps._inference.uncertainty.estimates import Estimates, FitEstimates, SlopeEstimator
from borps._inference.uncertainty.quantity import Quantity, Test, lengths, t_draws, t_interval
from borps._utils.types import Floats


@dataclass(frozen=True, eq=False)
class Imputed(Quantity):
    """A mean over sets of plausible values, with Student's t intervals.

    `Rubin` does not serve here, because a sampling design adds to the covariance. With f the share
    of the variance that lies between the M sets, the degrees of freedom nu are given by

        1 / nu = f^2 / (M - 1) + 1 / sampling_df + 1 / tail_counts.
    """

    deviations: Floats  # a root of the whole covariance
    between: Floats  # a root of (1 + 1/M) B, with a column for each set
    sampling_df: float
    tail_counts: Floats  # the observations beyond each entry's quantile, on which its density rests

    def root(self) -> Floats:
        return self.deviations

    @property
    def own_df(self) -> Floats:
        return self.tail_counts

    @cached_property
    def _missing_share(self) -> Floats:
        return np.square(lengths(self.between) / (self.sd + np.finfo(np.float64).tiny))

    def _df(self, missing_share: Floats) -> Floats:
        return 1 / (missing_share**2 / (self.between.shape[-1] - 1) + 1 / self.sampling_df)

    @property
    def df(self) -> Floats:
        """Each entry's degrees of freedom."""
        return 1 / (1 / self._df(self._missing_share) + 1 / self.tail_counts)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        return t_interval(self.estimate, self.sd, self.df, level)

    def draws(self, count: int, key: int) -> Floats:
        return t_draws(self.estimate, [self.deviations], self.df, count, key)

    def combined(self, matrix: Floats) -> Self:
        size = self.estimate.size
        return replace(
            self,
            estimate=matrix @ self.estimate.ravel(),
            deviations=matrix @ self.deviations.reshape(size, -1),
            between=matrix @ self.between.reshape(size, -1),
            tail_counts=np.where(matrix != 0, self.tail_counts.ravel(), np.inf).min(axis=1),
        )

    @property
    def covariance_df(self) -> float:
        return float(self._df(self._missing_share.mean()))

    def test(self) -> Test:
        """Do an adjusted F test, with fewer denominator degrees of freedom for a short tail.

        Few observations beyond the quantile make all the variances err by the same factor. So they
        call for no adjustment to the statistic, as an error in each direction would.
        """
        from scipy.special import fdtrc

        f, entries, _ = super().test()
        df = 1 / (1 / max(self.covariance_df - entries + 1, 1e-3) + 1 / self.tail_counts.min())
        return Test(f, entries, float(fdtrc(entries, df, f)))


@dataclass(frozen=True, eq=False)
class Slopes:
    """What the regressions found on one scale."""

    by_set: Floats  # (quantile, term, set)
    root: Floats  # of the covariance of their mean: (quantile, term, any)
    missing_information: Floats  # the fraction: (quantile, term)


def between_root(by_set: Floats) -> Floats:
    """Return a root of (1 + 1/M) times the covariance between the M sets on the last axis."""
    count = by_set.shape[-1]
    deviations = by_set - by_set.mean(axis=-1, keepdims=True)
    return np.asarray(deviations * np.sqrt((1 + 1 / count) / (count - 1)))


@dataclass(frozen=True, eq=False)
class PlausibleSlopes(SlopeEstimator):
    """The slopes of one data set. For a pooled result, it reads each imputation's own estimator."""

    by_scale: dict[str, Slopes]
    seed: np.random.SeedSequence  # which drew the values
    reach: Reach = field()
    warnings: tuple[str, ...] = field()
    scales = SCALES
    reads_posterior = False

    @property
    def count(self) -> int:
        """The number of sets of values."""
        return self.by_scale["normal"].by_set.shape[-1]

    def name(self, estimates: Estimates) -> str:
        return "Plausible values"

    def interval_name(self, estimates: Estimates) -> str:
        return "design-based" if has_design(estimates.design) else "Rubin's"

    def describe_intervals(self, part: FitEstimates) -> str:
        sets = f"{self.count:,} sets of plausible values from the flexible form"
        if not has_design(part.design):
            return f"intervals by Rubin's rules from {sets}"
        return (
            f"design-based intervals from {sets}, on {_sampling_df(part):,.10g} degrees of freedom"
        )

    def estimate(self, estimates: Estimates, scale: str) -> Floats:
        return self.evaluate(estimates, scale).estimate

    def evaluate(self, estimates: Estimates, scale: str) -> Quantity:
        return estimates.pooled([_quantity(part, scale) for part in estimates.parts])

    def extra_columns(
        self, estimates: Estimates, scale: str, slopes: Quantity, level: float
    ) -> dict[str, np.ndarray]:
        """Add the fraction of missing information. A pool's counts missing data too."""
        each = [plausible_slopes(p).by_scale[scale].missing_information for p in estimates.parts]
        kept = (1 - np.mean(each, axis=0)) * (1 - slopes.columns(level).get("fmi", 0.0))
        return {"fmi": 1 - kept}


def plausible_slopes(part: FitEstimates) -> PlausibleSlopes:
    """Return the estimator of a result that has plausible values."""
    estimator = part.estimator()
    assert isinstance(estimator, PlausibleSlopes)
    return estimator


def _quantity(part: FitEstimates, scale: str) -> Imputed:
    slopes, design = plausible_slopes(part).by_scale[scale], part.design
    mean = slopes.by_set.mean(axis=-1)
    tails = np.minimum(part.quantiles, np.subtract(1, part.quantiles))
    counts = np.maximum(tails * design.effective_n, 1.0)[:, None] * np.ones_like(mean)
    return Imputed(mean, slopes.root, between_root(slopes.by_set), _sampling_df(part), counts)


def _sampling_df(part: FitEstimates) -> float:
    return min(part.sampling_df, part.design.n_obs - len(part.design.terms) - 1)
