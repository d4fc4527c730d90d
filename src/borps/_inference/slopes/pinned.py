"""Slopes through a map of the latent variable that sends each cutpoint to a known place.

Levels fix the latent variable only up to an increasing map, and quantiles pass through such maps.
So each sample's latent quantiles go through a map T that pins its cutpoints: at the normal scores
of the levels' shares, or at the boundaries in the outcome's units. A slope is that of the weighted
least-squares projection of T(quantile) on the formula's columns.

Between and beyond the pins, T blends two shapes: the latent variable itself, and its normal score
under the model's own distribution of it over the rows. Beyond the outer pins nothing measures T's
unit, so intervals allow for its being wrong.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from borps._data import Design
from borps._data.table import distinct_rows
from borps._families.family import by_location
from borps._families.random_effects import Effect
from borps._inference.samples import Posterior, Replicates, Samples
from borps._inference.slopes.maps import (
    SCALES,
    Map,
    broken_line,
    monotone_cubic,
    normal_scores,
    pins,
)
from borps._inference.slopes.posterior import OwnSlopes, PosteriorSlopes
from borps._inference.uncertainty.design_variance import is_two_way
from borps._inference.uncertainty.estimates import (
    Estimates,
    FitEstimates,
    IntervalMethod,
    SlopeEstimator,
)
from borps._inference.uncertainty.quantity import Quantity, Wald, symmetric_root
from borps._runtime.blas import one_blas_thread
from borps._runtime.blocks import stack_blocks
from borps._utils.types import Floats, Integers

# The normal score's share in T's shape, for BORPS and for a joint form. The Laplace error's tails
# are too long and its own axis too short, so there the two shapes err in opposite directions.
_SCORE_SHARES = {"normal": (0.5, 1.0), "outcome": (0.4, 0.25)}
# The relative SD of T's unit beyond an outer pin. On 16 real outcomes, whose exact values show it,
# the likelihood of the slopes' errors peaks near 0.25 and 0.37. That takes in some other misfit.
_END_UNIT_SD = {"normal": 0.2, "outcome": 0.3}
# T is linear between knots that are about this far apart in normal scores, out to _REACH.
_FINE_STEP, _ROUGH_STEP, _REACH = 0.05, 0.45, 3.6
_FEWEST_ROWS, _ROWS_FOR_A_TERM = 200, 24  # that every sample visits
_MANY_ROWS = 20_000  # enough for a distribution, or for the minor part of a variance
_EFFECT_NODES = np.linspace(-4.0, 4.0, 17)  # the trapezoid rule over a group's normal effect
_EFFECT_WEIGHTS = np.exp(-(_EFFECT_NODES**2) / 2) / np.exp(-(_EFFECT_NODES**2) / 2).sum()
_STEP = 1e-4  # of a normal score or of the cutpoints' spacing, for a derivative


def _share_influence(chances: Floats, design: Design) -> Floats:
    """Return what an observation with these (cutpoint, row) chances adds to the normal scores."""
    weights, density = design.total_weights, np.exp(-(pins(design, "normal") ** 2) / 2)
    centred = chances - np.average(chances, axis=1, weights=weights)[:, None]
    return np.asarray(centred * np.sqrt(2 * np.pi) / (weights.sum() * density[:, None]))


@dataclass(frozen=True, eq=False)
class _Rows:
    """Distinct rows on the sampler's columns, with weights that add up to 1."""

    X: Floats
    weights: Floats

    @cached_property
    def centred(self) -> Floats:
        return self.X - self.weights @ self.X

    @cached_property
    def solved(self) -> Floats:
        """Each centred row times the inverse covariance: (row, term)."""
        covariance = self.centred.T * self.weights @ self.centred
        sd = np.sqrt(covariance.diagonal()) + np.finfo(np.float64).tiny
        inverse = np.linalg.pinv(covariance / sd / sd[:, None], rcond=1e-13, hermitian=True)
        return np.asarray(self.centred @ (inverse / sd / sd[:, None]))

    def slopes(self, values: Floats) -> Floats:
        """Regress (row, sample) on the columns: (term, sample)."""
        return self.solved.T @ (self.weights[:, None] * values)

    def sample(self, size: int, order: Integers) -> "_Rows":
        """Return about `size` of them, evenly spaced in this order, and reweighted.

        Half of the chance goes by leverage, so that a rare category keeps its rows.
        """
        if len(self.X) <= size:
            return self
        leverage = self.weights * np.einsum("ij,ij->i", self.solved, self.centred)
        chances = size * (self.weights + leverage / leverage.sum())[order] / 2
        is_chosen = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        weights = self.weights[order][is_chosen] / np.minimum(chances[is_chosen], 1.0)
        return _Rows(self.X[order[is_chosen]], weights / weights.sum())


@dataclass(frozen=True, eq=False)
class _Detail:
    """How closely T is worked out: over which rows, and at which knots of the posterior mean."""

    rows: _Rows
    knots: Floats
    at_cutpoints: Integers


class _Reader:
    """Reads one fitted model through its map: a BORPS quantile, or a whole joint form.

    All the rows are visited once, at the posterior mean and through a fine map. Every sample visits
    a few hundred through a rough one, which is enough to tell how far it moves the slopes.

    Parameters
    ----------
    posterior, index
        The fit, and the position of a quantile that the model answers.
    scale
        One of `SCALES`.
    rows
        All the fitted rows.
    """

    def __init__(self, posterior: Posterior, index: int, scale: str, rows: _Rows) -> None:
        self.whole, draws = posterior.at(index)
        self.mean, self.scale, self.rows = draws.mean(axis=0, keepdims=True), scale, rows
        self.family, self.pins = self.whole.within_group, pins(posterior.design, scale)
        self.has_groups = posterior.design.groups is not None
        order = by_location(self.family, rows.X, self.mean)
        few = rows.sample(max(_FEWEST_ROWS, _ROWS_FOR_A_TERM * rows.X.shape[1]), order)
        self.rough = self._detail(few, _ROUGH_STEP)
        self.fine = self._detail(rows.sample(_MANY_ROWS, order), _FINE_STEP)

    def _detail(self, rows: _Rows, step: float) -> _Detail:
        """Place knots at the cutpoints, and at even steps of the normal score."""
        delta = self.mean[0, self.family.delta]
        sd = np.hypot(self.family.unit, (rows.X @ self.mean[0, self.family.beta]).std())
        sd = np.hypot(sd, self.whole.effect_sd(self.mean)[0])
        grid = delta[self.family.anchor] + sd * np.sinh(np.linspace(-4, 4, 101)) / 2
        scores, wanted = (
            self._scores(self.mean, grid[None], rows)[0],
            np.arange(-_REACH, _REACH + step / 2, step),
        )
        is_apart = np.abs(wanted[:, None] - np.interp(delta, grid, scores)).min(axis=1) > step / 4
        knots = np.union1d(np.interp(wanted[is_apart], scores, grid), delta)
        return _Detail(rows, knots, np.searchsorted(knots, delta))

    def _scores(self, parameters: Floats, latent: Floats, rows: _Rows) -> Floats:
        """Return the normal scores of (sample, value), over the rows and any groups' effects."""
        from scipy.special import ndtr

        count = latent.shape[1]
        scores = normal_scores(
            self.family.sum_latent_cdf(rows.X, parameters, latent, rows.weights).T
        )
        if (sd := self.whole.effect_sd(parameters)).any():
            scores = normal_scores(ndtr(_around(Map(latent, scores), sd)) @ _EFFECT_WEIGHTS)
        # Far out they reach their limit, and must still increase.
        return np.maximum.accumulate(scores, axis=1) + 1e-9 * np.arange(count)

    def map(self, parameters: Floats, detail: _Detail, shift: Floats | float = 0.0) -> Map:
        """Return each sample's map. `shift` moves the pins, for a derivative."""
        delta, at = parameters[:, self.family.delta], detail.at_cutpoints
        own = detail.knots[at]
        # The knots keep their places between the cutpoints, and beyond them grow with the spacing.
        inside = np.array([np.interp(detail.knots, own, unit) for unit in np.eye(len(own))])
        beyond = (detail.knots - detail.knots.clip(own[0], own[-1])) / np.ptp(own)
        knots = delta @ inside + np.ptp(delta, axis=1, keepdims=True) * beyond

        def scores_of(block: slice) -> Floats:
            return self._scores(parameters[block], knots[block], detail.rows)

        scores = stack_blocks(scores_of, len(parameters), 2 * knots.shape[1], threads=1)
        places = np.broadcast_to(self.pins + shift, delta.shape)
        if self.scale == "normal":  # the shares are estimates too, and vary as the model's own do
            own_gaps = np.diff(scores[:, at])
            gaps = np.diff(places) * own_gaps / own_gaps.mean(axis=0)
            first = places[:, :1] + scores[:, at[:1]] - scores[:, at[0]].mean()
            places = np.cumsum(np.hstack([first, gaps]), axis=1)
        share = _SCORE_SHARES[self.scale][0 if self.family.is_one_quantile else 1]
        # An outcome's own units can bend sharply, as incomes do. Normal scores bend little.
        through_pins = monotone_cubic if self.scale == "outcome" else broken_line
        by_score, by_latent = (through_pins(x, at, places) for x in (scores, knots))
        return Map(knots, share * by_score + (1 - share) * by_latent)

    def _within_groups(
        self, parameters: Floats, detail: _Detail, shift: Floats | float = 0.0
    ) -> Map:
        """Return the map of a group's own quantile, averaged over the groups' effects."""
        found, sd = self.map(parameters, detail, shift), self.whole.effect_sd(parameters)
        return Map(found.knots, _around(found, sd) @ _EFFECT_WEIGHTS) if sd.any() else found

    def _read(self, parameters: Floats, maps: Map, rows: _Rows) -> Floats:
        """Return (quantile, entry, sample): the slopes, and then T's mean slope along an effect."""
        own, step = parameters[:, : self.family.size], _STEP * np.ptp(self.rough.knots)

        def work(block: slice) -> Floats:
            some, each = maps.of(block), []
            for quantile in self.family.quantiles:
                latent = self.family.latent_quantile(rows.X, own[block], quantile)
                values = some(latent)
                stretch = np.zeros(values.shape[1])
                if self.has_groups:
                    stretch = rows.weights @ (some(latent + step) - values) / step
                each.append(np.vstack([rows.slopes(values), stretch]))
            return np.moveaxis(np.array(each), -1, 0)

        return np.moveaxis(stack_blocks(work, len(own), len(rows.X), threads=1), 0, -1)

    @cached_property
    def _exact_map(self) -> Map:
        return self._within_groups(self.mean, self.fine)

    @cached_property
    def at_mean(self) -> Floats:
        """What `read` gives at the posterior mean."""
        return self._read(self.mean, self._exact_map, self.rows)

    def _roughly(self, parameters: Floats, shift: Floats | float = 0.0) -> Floats:
        maps = self._within_groups(parameters, self.rough, shift)
        return self._read(parameters, maps, self.rough.rows)

    @cached_property
    def _roughly_at_mean(self) -> Floats:
        return self._roughly(self.mean)

    def read(self, parameters: Floats) -> Floats:
        """Return (quantile, entry, sample): the slopes, and then T's mean slope along an effect."""
        return self._roughly(parameters) + (self.at_mean - self._roughly_at_mean)

    def beyond_pins(self) -> Floats:
        """Return the slopes' parts from below the lowest pin and above the highest.

        The shape is (quantile, term, 2). Stretching T beyond a pin multiplies that part alone.
        """
        own, parts = self.mean[:, : self.family.size], []
        for quantile in self.family.quantiles:
            values = self._exact_map(self.family.latent_quantile(self.rows.X, own, quantile))
            below, above = np.minimum(values, self.pins[0]), np.maximum(values, self.pins[-1])
            parts.append(self.rows.slopes(np.hstack([below, above])))
        return np.array(parts)

    def influences(self, design: Design, pattern: Integers) -> Iterator[Floats]:
        """Yield each observation's part in the slopes, as (term, row), for each quantile.

        It is a point of the projection, and its chances are part of the shares that are pinned.
        """
        rows, own = self.rows, self.mean[:, : self.family.size]
        if self.scale == "normal":
            chances = Effect.normal(self.whole.effect_sd(self.mean)).cdf(self.family, rows.X, own)
            by_share = _share_influence(chances[pattern, :, 0].T, design)
            cuts = len(self.pins)
            moved = self._roughly(self.mean.repeat(cuts, axis=0), _STEP * np.eye(cuts))
            derivatives = (moved - self._roughly_at_mean) / _STEP
        for number, quantile in enumerate(self.family.quantiles):
            values = self._exact_map(self.family.latent_quantile(rows.X, own, quantile))
            residuals = values - rows.weights @ values - rows.centred @ rows.slopes(values)
            found = (rows.solved * residuals / design.total_weights.sum())[pattern].T
            if self.scale == "normal":
                found += derivatives[number, :-1] @ by_share
            yield found


def _around(maps: Map, sd: Floats) -> Floats:
    """Return a map's values at the nodes of an effect around each knot: (sample, knot, node)."""
    points = maps.knots[..., None] + sd[:, None, None] * _EFFECT_NODES
    return maps(points.reshape(len(sd), -1).T).T.reshape(points.shape)


def _distinct_rows(posterior: Posterior) -> tuple[_Rows, Integers]:
    """Return a fit's distinct rows, and each row's place among them."""

    def find() -> tuple[_Rows, Integers]:
        design = posterior.design
        examples, pattern = distinct_rows(list(design.X.T))
        weights = np.bincount(pattern, design.total_weights)
        return _Rows(posterior.scaled(design.X[examples]), weights / weights.sum()), pattern

    return posterior.kept.get("distinct rows", find)


def _readers(posterior: Posterior, scale: str) -> list[_Reader]:
    """Return a reader for each of a fit's models."""

    def prepare() -> list[_Reader]:
        rows, count = _distinct_rows(posterior)[0], len(posterior.families)
        with one_blas_thread():
            return [_Reader(posterior, index, scale, rows) for index in range(count)]

    return posterior.kept.get(("readers", scale), prepare)


def _mapped(posterior: Posterior, scale: str, samples: Samples) -> Floats:
    """Return what `_Reader.read` gives for a fit's draws, or for other samples around them."""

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
                    part.sampling_root(_share_influence(is_below.astype(np.float64), design))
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
    if (count := root.shape[1]) <= _MANY_ROWS:
        return root
    rng = np.random.default_rng(0)
    sets, signs = rng.integers(_MANY_ROWS, size=count), rng.choice([-1.0, 1.0], count)
    return np.array([np.bincount(sets, signs * row, _MANY_ROWS) for row in root])
