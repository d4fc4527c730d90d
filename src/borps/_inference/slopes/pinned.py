"""A result's slopes and cutpoints on the pinned scales, with their intervals.

Beyond the outer pins nothing measures the unit of the map T, so intervals allow for its being wrong.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from borps._data.table import distinct_rows
from borps._inference.samples import Posterior, Replicates, Samples
from borps._inference.slopes.maps import SCALES, Map, pins
from borps._inference.slopes.posterior import OwnSlopes, PosteriorSlopes
from borps._inference.slopes.reader import MANY_ROWS, Reader, Rows, share_influence
from borps._inference.uncertainty.design_variance import is_two_way
from borps._inference.uncertainty.estimates import (
    Estimates,
    FitEstimates,
    IntervalMethod,
    SlopeEstimator,
)
from borps._inference.uncertainty.quantity import Quantity, Wald, symmetric_root
from borps._runtime.blas import one_blas_thread
from borps._utils.types import Floats, Integers

# The relative SD of T's unit beyond an outer pin. On 16 real outcomes, whose exact values show it,
# the likelihood of the slopes' errors peaks near 0.25 and 0.37. That takes in some other misfit.
_END_UNIT_SD = {"normal": 0.2, "outcome": 0.3}


def _distinct_rows(posterior: Posterior) -> tuple[Rows, Integers]:
    """Return a fit's distinct rows, and each row's place among them."""

    def find() -> tuple[Rows, Integers]:
        design = posterior.design
        examples, pattern = distinct_rows(list(design.X.T))
        weights = np.bincount(pattern, design.total_weights)
        return Rows(posterior.scaled(design.X[examples]), weights / weights.sum()), pattern

    return posterior.kept.get("distinct rows", find)


def _readers(posterior: Posterior, scale: str) -> list[Reader]:
    """Return a reader for each of a fit's models."""

    def prepare() -> list[Reader]:
        rows, count = _distinct_rows(posterior)[0], len(posterior.families)
        with one_blas_thread():
            return [Reader(*posterior.at(i), posterior.design, scale, rows) for i in range(count)]

    return posterior.kept.get(("readers", scale), prepare)


def _mapped(posterior: Posterior, scale: str, samples: Samples) -> Floats:
    """Return what `Reader.read` gives for a fit's draws, or for other samples around them."""

    def read() -> Floats:
        readers = _readers(posterior, scale)
        with one_blas_thread():
            values = np.concatenate([r.read(samples.at(i)[1]) for i, r in enumerate(readers)])
        if samples is not posterior:  # they vary about the mean's slopes, not the slopes' mean
            at_mean = np.concatenate([reader.at_mean for reader in readers])
            values += _mapped(posterior, scale, posterior).mean(axis=-1, keepdims=True) - at_mean
        return values

    return samples.kept.get(("mapped", scale), read)


def _posterior_of(estimates: Estimates, samples: Samples) -> Posterior:
    return next(p.posterior for p in estimates.parts if samples in (p.samples, p.posterior))


def stretch(estimates: Estimates, scale: str, samples: Samples) -> Floats:
    """Return what a random effect is multiplied by: (quantile, sample)."""
    return _mapped(_posterior_of(estimates, samples), scale, samples)[:, -1]


def map_at(
    estimates: Estimates, scale: str, samples: Samples, index: int, parameters: Floats
) -> Map:
    """Return T at one quantile, for some of these samples' parameters."""
    readers = _readers(_posterior_of(estimates, samples), scale)
    reader = readers[index if samples.family.is_one_quantile else 0]
    return reader.map(parameters, replace(reader.fine, rows=reader.rough.rows))


class PinnedSlopes(PosteriorSlopes):
    """The slopes of the model's quantiles, once those have gone through T."""

    scales = SCALES

    def sampled(self, estimates: Estimates, scale: str, samples: Samples) -> Floats:
        if not samples.design.terms:
            return np.zeros((len(samples.quantiles), 0, samples.count))
        values = _mapped(_posterior_of(estimates, samples), scale, samples)
        return values[:, :-1] / samples.column_sd[:, None]

    def estimate(self, estimates: Estimates, scale: str) -> Floats:
        return estimates.mean(partial(self.sampled, estimates, scale))

    def evaluate(self, estimates: Estimates, scale: str) -> Quantity:
        def row_error(part: FitEstimates) -> Floats:
            return part.kept.get(("other errors", scale), partial(_other_errors, part, scale))

        statistic, has_terms = partial(self.sampled, estimates, scale), estimates.design.terms
        return estimates.evaluate(statistic, row_error=row_error if has_terms else None)


class PinnedCutpoints(SlopeEstimator):
    """The pins, as (quantile, cutpoint). Normal scores have the error of their shares."""

    scales = SCALES

    def estimate(self, estimates: Estimates, scale: str) -> Floats:
        places = np.mean([pins(part.design, scale) for part in estimates.parts], axis=0)
        return np.tile(places, (len(estimates.quantiles), 1))

    def evaluate(self, estimates: Estimates, scale: str) -> Quantity:
        each, repeats = [], len(estimates.quantiles)
        for part in estimates.parts:
            design, places = part.design, pins(part.design, scale)
            root = np.zeros((len(places), 1))
            if scale == "normal":
                is_below = design.codes <= np.arange(len(places))[:, None]
                root = symmetric_root(
                    part.sampling_root(share_influence(is_below.astype(np.float64), design))
                )
            tiled = np.tile(places, (repeats, 1)), np.tile(root, (repeats, 1, 1))
            each.append(Wald(*tiled, part.sampling_df))
        return estimates.pooled(each)

    def extra_columns(
        self, estimates: Estimates, scale: str, slopes: Quantity, level: float
    ) -> dict[str, np.ndarray]:
        """Give a bootstrap's verdicts. Pins are not drawn, so they have no mixing to report."""
        is_bootstrap = isinstance(estimates.parts[0].samples, Replicates)
        return {"significant": slopes.excludes_zero(level)} if is_bootstrap else {}


def posterior_estimates(posterior: Posterior, scale: str) -> FitEstimates:
    """Return a fit's estimates, with the intervals of its posterior."""
    return FitEstimates(
        posterior, posterior, IntervalMethod(), scale, (OwnSlopes(), PinnedSlopes())
    )


def _other_errors(part: FitEstimates, scale: str) -> Floats:
    """Return a root of the covariance from sampling the rows, and from T's two end units."""
    readers, pattern = _readers(part.posterior, scale), _distinct_rows(part.posterior)[1]
    with one_blas_thread():
        influences = (each for r in readers for each in r.influences(part.design, pattern))
        if is_two_way(part.design):  # only one call gives the covariance between quantiles
            roots = part.sampling_root(np.array(list(influences)))
        else:
            roots = np.array([_merged(part.sampling_root(each)) for each in influences])
        ends = _END_UNIT_SD[scale] * np.concatenate([r.beyond_pins() for r in readers])
        root = np.concatenate([symmetric_root(roots), ends], axis=-1)
    return root / part.posterior.column_sd[:, None]


def _merged(root: Floats) -> Floats:
    """Add a root's columns up in random sets, with random signs, if there are very many."""
    if (count := root.shape[1]) <= MANY_ROWS:
        return root
    rng = np.random.default_rng(0)
    sets, signs = rng.integers(MANY_ROWS, size=count), rng.choice([-1.0, 1.0], count)
    return np.array([np.bincount(sets, signs * row, MANY_ROWS) for row in root])
