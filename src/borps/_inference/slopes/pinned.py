"""A result's slopes and cutpoints on the pinned scales, with their intervals.

`Reader` gives the slopes b of each sample. This module corrects BORPS's to b / f + d, and adds up
the three parts of their covariance: from the parameters, from the sampling of the rows, and from
the unit of the map T beyond the outer pins. See docs/pinned.md, "The intervals".
"""

from dataclasses import replace
from functools import partial

import numpy as np

from borps._data.table import distinct_rows
from borps._inference.maps import SCALES, Map, pins
from borps._inference.plausible.estimator import PlausibleSlopes
from borps._inference.plausible.slopes import Slopes
from borps._inference.samples import Posterior, Replicates, Samples
from borps._inference.slopes.correction import Correction, Probit
from borps._inference.slopes.posterior import OwnSlopes, PosteriorSlopes
from borps._inference.slopes.reader import MANY_ROWS, Reader, Rows, share_influence
from borps._inference.slopes.remaining import LocationScale, RemainingBias
from borps._inference.uncertainty.design_variance import is_two_way
from borps._inference.uncertainty.estimates import (
    Estimates,
    FitEstimates,
    IntervalMethod,
    SlopeEstimator,
)
from borps._inference.uncertainty.quantity import (
    Quantity,
    SampleQuantity,
    Wald,
    quadratic_form,
    symmetric_root,
)
from borps._inference.uncertainty.robust import shortfall
from borps._runtime.blas import one_blas_thread
from borps._runtime.run import run_on_threads
from borps._utils.types import Floats, Integers
from borps.priors import NormalPrior, PaperPrior

# s, the relative SD of T's unit beyond an outer pin. It was tuned on real outcomes of the kind that
# study/scales.py measures coverage on, so that coverage is not held out. study/ends.py estimates it
# on other outcomes, and docs/validation.md has the result.
_END_UNIT_SD = {"normal": 0.2, "outcome": 0.3}
_CLEAR_TAIL = 0.001  # slopes are clearly not zero beyond this p-value, the last that gets a star
# For the wards of study/few.py, noise puts W under 15% above W0 in nine samples of ten. Much more
# than that comes of a real effect, which the model's own scale measures less precisely.
_MOST_RADIAL = 0.25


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
        if samples is not posterior:
            # These samples vary about the slopes at the parameters' mean. Move them so that they
            # vary about the estimate, which is the posterior mean of the slopes.
            at_mean = np.concatenate([reader.at_mean for reader in readers])
            values += _mapped(posterior, scale, posterior).mean(axis=-1, keepdims=True) - at_mean
        return values

    return samples.kept.get(("mapped", scale), read)


def _posterior_of(estimates: Estimates, samples: Samples) -> Posterior:
    return next(p.posterior for p in estimates.parts if samples in (p.samples, p.posterior))


def stretch(estimates: Estimates, scale: str, samples: Samples) -> Floats:
    """Return T's mean derivative, which puts a random effect on the scale: (quantile, sample)."""
    return _mapped(_posterior_of(estimates, samples), scale, samples)[:, -1]


def mean_quantiles(estimates: Estimates) -> Floats:
    """Return the mean over the rows of each fitted quantile, in normal scores."""
    with one_blas_thread():
        each = [
            [r.mean_quantiles() for r in _readers(p.posterior, "normal")] for p in estimates.parts
        ]
    return np.asarray(np.mean(each, axis=0)).ravel()


def map_at(estimates: Estimates, scale: str, samples: Samples, parameters: Floats) -> Map:
    """Return a joint form's T, for plots of fitted quantiles.

    `parameters`, as (sample, parameter), are some or all of `samples`.
    """
    (reader,) = _readers(_posterior_of(estimates, samples), scale)
    return reader.map(parameters, replace(reader.fine, rows=reader.rough.rows))


# --- BORPS's bias: its correction, and what may remain.


def _has_bias(posterior: Posterior) -> bool:
    return posterior.family.is_one_quantile and bool(posterior.design.terms)


def _has_flat_prior(posterior: Posterior) -> bool:
    """Say whether the prior is too weak to shrink the slopes, as the correction's own fits are."""
    return posterior.prior in (NormalPrior(), PaperPrior())


def _probit(posterior: Posterior) -> Probit:
    def fit() -> Probit:
        with one_blas_thread():
            return Probit(posterior.design, posterior.quantiles)

    return posterior.kept.get("probit", fit)


def correction_of(posterior: Posterior, scale: str) -> Correction:
    """Return a fit's factor f and shift d, which are 1 and 0 unless it is BORPS.

    A fit with random effects is not corrected, because the probit has none. Under a prior that
    shrinks the slopes the shift is left out, because that prior would have shrunk it too.
    """
    shape = len(posterior.quantiles), len(posterior.design.terms)
    if not _has_bias(posterior) or posterior.design.groups is not None:
        return Correction(np.ones((shape[0], 1)), np.zeros(shape))

    def find() -> Correction:
        with one_blas_thread():
            found = _probit(posterior).correction(scale)
        return found if _has_flat_prior(posterior) else found._replace(shift=np.zeros(shape))

    return posterior.kept.get(("correction", scale), find)


def remaining_bias(estimates: Estimates, scale: str) -> RemainingBias | None:
    """Return the bias that may remain in BORPS's corrected slopes. Other models give None."""
    if not _has_bias(estimates.parts[0].posterior):
        return None

    def find(posterior: Posterior) -> tuple[Floats, Floats, Floats]:
        fit = partial(run_on_threads, [partial(LocationScale, _probit(posterior))], 1)
        (model,) = posterior.kept.get("location-scale model", fit)
        with one_blas_thread():
            bias = model.bias(correction_of(posterior, scale), scale)
            return *bias, _end_errors(posterior, scale)

    posteriors = [part.posterior for part in estimates.parts]
    each = [p.kept.get(("remaining bias", scale), partial(find, p)) for p in posteriors]
    means, *roots = zip(*each, strict=True)
    pooled = (np.concatenate(root, axis=-1) / np.sqrt(len(each)) for root in roots)
    return RemainingBias(np.mean(means, axis=0), *pooled)


def _with_least_variance(scale: str, part: FitEstimates, slopes: Quantity) -> Quantity:
    """Raise BORPS's robust covariance to the probit's floor: see `Probit.least_roots`."""
    posterior = part.posterior
    is_sandwich = part.interval_method.is_sandwich and part.design.groups is None
    if not (is_sandwich and _has_bias(posterior) and _has_flat_prior(posterior)):
        return slopes
    from scipy.linalg import block_diag

    assert isinstance(slopes, Wald)
    with one_blas_thread():
        least = posterior.kept.get(("least", scale), partial(_probit(posterior).least_roots, scale))
        least = least / correction_of(posterior, scale).factor[..., None]
        added = block_diag(*map(shortfall, slopes.root(), least))  # independent between quantiles
    return slopes.widened(added.reshape(*slopes.estimate.shape, -1))


def _with_radial_variance(part: FitEstimates, slopes: Quantity) -> Quantity:
    """Put back the variance that the map takes from the slopes b along their own direction.

    The population's SD is fixed, so the map shrinks the slopes more as they grow. That would make
    noise in many columns look significant. With W the Wald statistic of all the slopes, and W0 that
    of the model's own, adding b b' (1 / W0 - 1 / W) gives the statistic W0. Slopes that are clearly
    not zero are rightly more precise on the pinned scale, so for them the addition fades.
    """
    from scipy.special import chdtri

    if len(part.design.terms) < 2:
        return slopes
    assert isinstance(slopes, Wald | SampleQuantity)
    both = slopes, OwnSlopes().evaluate(part, "sigma")
    with one_blas_thread(), np.errstate(all="ignore"):
        pinned, own = (np.array(list(map(quadratic_form, q.estimate, q.root()))) for q in both)
        fading = np.minimum(chdtri(len(part.design.terms), _CLEAR_TAIL) / own, 1.0) ** 2
        shares = np.sqrt(
            np.nan_to_num(np.clip(pinned / own - 1, 0.0, _MOST_RADIAL) / pinned * fading)
        )
    if not shares.any():
        return slopes
    return slopes.widened((slopes.estimate * shares[:, None])[..., None])  # one error for all


class PinnedSlopes(PosteriorSlopes):
    """The slopes of the model's quantiles after T. BORPS's are corrected for its bias."""

    scales = SCALES

    def sampled(self, estimates: Estimates, scale: str, samples: Samples) -> Floats:
        if not samples.design.terms:
            return np.zeros((len(samples.quantiles), 0, samples.count))
        posterior = _posterior_of(estimates, samples)
        values = posterior.per_unit(_mapped(posterior, scale, samples)[:, :-1])
        factor, shift = correction_of(posterior, scale)
        return values / factor[..., None] + shift[..., None]

    def estimate(self, estimates: Estimates, scale: str) -> Floats:
        return estimates.mean(partial(self.sampled, estimates, scale))

    def evaluate(self, estimates: Estimates, scale: str) -> Quantity:
        def row_error(part: FitEstimates) -> Floats:
            return part.kept.get(("other errors", scale), partial(_other_errors, part, scale))

        def of_part(part: FitEstimates) -> Quantity:
            statistic = partial(self.sampled, part, scale)
            slopes = part.evaluate(statistic, row_error=row_error if part.design.terms else None)
            return _with_radial_variance(part, _with_least_variance(scale, part, slopes))

        return estimates.pooled([of_part(part) for part in estimates.parts])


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


def posterior_estimates(
    posterior: Posterior, scale: str, by_scale: dict[str, Slopes] | None = None
) -> FitEstimates:
    """Return a fit's estimates, with the intervals of its posterior.

    A fit that has found the flexible form's mode takes its pinned slopes from the expected check
    loss. `by_scale` holds any that are known already.
    """
    pinned: SlopeEstimator = PinnedSlopes()
    if "mode" in posterior.findings:
        pinned = PlausibleSlopes(posterior.family.name, by_scale or {})
    return FitEstimates(posterior, posterior, IntervalMethod(), scale, (OwnSlopes(), pinned))


def _other_errors(part: FitEstimates, scale: str) -> Floats:
    """Return a root of the covariance from sampling the rows, and from T's unit beyond the pins.

    The shape is (quantile, term, any), in the reported slopes' units.
    """
    readers, pattern = _readers(part.posterior, scale), _distinct_rows(part.posterior)[1]
    with one_blas_thread():
        influences = (each for r in readers for each in r.influences(part.design, pattern))
        if is_two_way(part.design):  # only one call gives the covariance between quantiles
            roots = part.sampling_root(np.array(list(influences)))
        else:
            roots = np.array([_merged(part.sampling_root(each)) for each in influences])
        root = _corrected(part.posterior, scale, symmetric_root(roots))
        return np.concatenate([root, _end_errors(part.posterior, scale)], axis=-1)


def _end_errors(posterior: Posterior, scale: str) -> Floats:
    """Return s e- and s e+, a root of the covariance from T's end units: (quantile, term, 2)."""
    parts = np.concatenate([reader.beyond_pins() for reader in _readers(posterior, scale)])
    return _corrected(posterior, scale, _END_UNIT_SD[scale] * parts)


def _corrected(posterior: Posterior, scale: str, root: Floats) -> Floats:
    """Turn a root, as (quantile, term, any), for b on the sampler's columns into one for b / f."""
    return posterior.per_unit(root) / correction_of(posterior, scale).factor[..., None]


def _merged(root: Floats) -> Floats:
    """Return a narrower root, if this one has very many columns.

    The columns are added up in random sets, with random signs. That keeps the covariance in
    expectation. The seed is fixed, so every quantile gets the same sets.
    """
    if (count := root.shape[1]) <= MANY_ROWS:
        return root
    rng = np.random.default_rng(0)
    sets, signs = rng.integers(MANY_ROWS, size=count), rng.choice([-1.0, 1.0], count)
    return np.array([np.bincount(sets, signs * row, MANY_ROWS) for row in root])
