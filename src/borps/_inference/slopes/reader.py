"""Read a fitted model through a map of its latent variable that pins each cutpoint.

Levels fix the latent variable only up to an increasing map, and quantiles pass through such maps.
So each sample's latent quantiles go through a map T that pins its cutpoints: at the normal scores
of the levels' shares, or at the boundaries in the outcome's units. A slope is that of the weighted
least-squares projection of T(quantile) on the formula's columns.

Between and beyond the pins, T blends two shapes: the latent variable itself, and its normal score
under the model's own distribution of it over the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from borps._data import Design
from borps._families.family import Family, by_location
from borps._families.random_effects import Effect
from borps._inference.slopes.maps import Map, broken_line, monotone_cubic, normal_scores, pins
from borps._runtime.blocks import stack_blocks
from borps._utils.columns import Columns
from borps._utils.types import Floats, Integers

# The normal score's share in T's shape, for BORPS and for a joint form. The Laplace error's tails
# are too long and its own axis too short, so there the two shapes err in opposite directions.
_SCORE_SHARES = {"normal": (0.5, 1.0), "outcome": (0.4, 0.25)}
# T is linear between knots that are about this far apart in normal scores, out to _REACH.
_FINE_STEP, _ROUGH_STEP, _REACH = 0.05, 0.45, 3.6
_FEWEST_ROWS, _ROWS_FOR_A_TERM = 200, 24  # that every sample visits
MANY_ROWS = 20_000  # enough for a distribution, or for the minor part of a variance
_EFFECT_NODES = np.linspace(-4.0, 4.0, 17)  # the trapezoid rule over a group's normal effect
_EFFECT_WEIGHTS = np.exp(-(_EFFECT_NODES**2) / 2) / np.exp(-(_EFFECT_NODES**2) / 2).sum()
_STEP = 1e-4  # of a normal score or of the cutpoints' spacing, for a derivative


def share_influence(chances: Floats, design: Design) -> Floats:
    """Return what an observation with these (cutpoint, row) chances adds to the normal scores."""
    weights, density = design.total_weights, np.exp(-(pins(design, "normal") ** 2) / 2)
    centred = chances - np.average(chances, axis=1, weights=weights)[:, None]
    return np.asarray(centred * np.sqrt(2 * np.pi) / (weights.sum() * density[:, None]))


def blended_map(
    knots: Floats, scores: Floats, at: Integers, places: Floats, scale: str, is_borps: bool
) -> Map:
    """Return T, given the knots' normal scores and the places of those that are cutpoints."""
    share = _SCORE_SHARES[scale][0 if is_borps else 1]
    # An outcome's own units can bend sharply, as incomes do. Normal scores bend little.
    through_pins = monotone_cubic if scale == "outcome" else broken_line
    by_score, by_latent = (through_pins(x, at, places) for x in (scores, knots))
    return Map(knots, share * by_score + (1 - share) * by_latent)


@dataclass(frozen=True, eq=False)
class Rows:
    """Distinct rows on the sampler's columns, with weights that add up to 1."""

    X: Floats
    weights: Floats

    @cached_property
    def columns(self) -> Columns:
        """The same rows, for products."""
        return Columns(self.X)

    @cached_property
    def centred(self) -> Floats:
        """The rows less their mean."""
        return self.X - self.weights @ self.X

    @cached_property
    def covariance(self) -> Floats:
        """That of the columns."""
        return Columns(self.centred).gram(self.weights)

    @cached_property
    def _inverse(self) -> Floats:
        covariance = self.covariance
        sd = np.sqrt(covariance.diagonal()) + np.finfo(np.float64).tiny
        inverse = np.linalg.pinv(covariance / sd / sd[:, None], rcond=1e-13, hermitian=True)
        return np.asarray(inverse / sd / sd[:, None])

    @cached_property
    def solved(self) -> Floats:
        """Each centred row times the inverse covariance: (row, term)."""
        return self.centred @ self._inverse

    @cached_property
    def _weighted(self) -> Columns | Floats:
        """What `slopes` multiplies by."""
        columns = Columns(self.centred)
        return columns if columns.is_sparse else (self.solved * self.weights[:, None]).T

    def slopes(self, values: Floats) -> Floats:
        """Regress (row, sample) on the columns: (term, sample)."""
        if isinstance(self._weighted, Columns):
            weighted = np.multiply(self.weights[:, None], values, order="C")
            return self._inverse @ self._weighted.totals(weighted)
        return self._weighted @ values

    def sample(self, size: int, order: Integers) -> "Rows":
        """Return about `size` of them, evenly spaced in this order, and reweighted.

        Half of the chance goes by leverage, so that a rare category keeps its rows.
        """
        if len(self.X) <= size:
            return self
        leverage = self.weights * np.einsum("ij,ij->i", self.solved, self.centred)
        chances = size * (self.weights + leverage / leverage.sum())[order] / 2
        is_chosen = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        weights = self.weights[order][is_chosen] / np.minimum(chances[is_chosen], 1.0)
        return Rows(self.X[order[is_chosen]], weights / weights.sum())


@dataclass(frozen=True, eq=False)
class _Detail:
    """How closely T is worked out: over which rows, and at which knots of the posterior mean."""

    rows: Rows
    knots: Floats
    at_cutpoints: Integers


class Reader:
    """Reads one fitted model through its map: a BORPS quantile, or a whole joint form.

    All the rows are visited once, at the posterior mean and through a fine map. Every sample visits
    a few hundred through a rough one, which is enough to tell how far it moves the slopes.

    Parameters
    ----------
    whole, draws
        The model, and draws of its parameters or a single estimate.
    design
        The data, which place the pins.
    scale
        One of `SCALES`.
    rows
        All the fitted rows.
    """

    def __init__(
        self, whole: Family, draws: Floats, design: Design, scale: str, rows: Rows
    ) -> None:
        self.whole = whole
        self.mean, self.scale, self.rows = draws.mean(axis=0, keepdims=True), scale, rows
        self.family, self.pins = self.whole.within_group, pins(design, scale)
        self.has_groups = whole is not self.family
        order = by_location(self.family, rows.X, self.mean)
        few = rows.sample(max(_FEWEST_ROWS, _ROWS_FOR_A_TERM * rows.X.shape[1]), order)
        self.rough = self._detail(few, _ROUGH_STEP)
        self.fine = self._detail(rows.sample(MANY_ROWS, order), _FINE_STEP)

    def _detail(self, rows: Rows, step: float) -> _Detail:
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

    def _scores(self, parameters: Floats, latent: Floats, rows: Rows) -> Floats:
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
        return blended_map(knots, scores, at, places, self.scale, self.family.is_one_quantile)

    def _within_groups(
        self, parameters: Floats, detail: _Detail, shift: Floats | float = 0.0
    ) -> Map:
        """Return the map of a group's own quantile, averaged over the groups' effects."""
        found, sd = self.map(parameters, detail, shift), self.whole.effect_sd(parameters)
        return Map(found.knots, _around(found, sd) @ _EFFECT_WEIGHTS) if sd.any() else found

    def _read(self, parameters: Floats, maps: Map, rows: Rows) -> Floats:
        """Return (quantile, entry, sample): the slopes, and then T's mean slope along an effect."""
        own, step = parameters[:, : self.family.size], _STEP * np.ptp(self.rough.knots)

        def work(block: slice) -> Floats:
            some, each = maps.of(block), []
            for latent in self.family.latent_quantiles(rows.columns, own[block]):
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

    def roughly(self, parameters: Floats, shift: Floats | float = 0.0) -> Floats:
        """Do what `read` does on the few rows alone, which is enough for a derivative."""
        maps = self._within_groups(parameters, self.rough, shift)
        return self._read(parameters, maps, self.rough.rows)

    @cached_property
    def _roughly_at_mean(self) -> Floats:
        return self.roughly(self.mean)

    def read(self, parameters: Floats) -> Floats:
        """Return (quantile, entry, sample): the slopes, and then T's mean slope along an effect."""
        return self.roughly(parameters) + (self.at_mean - self._roughly_at_mean)

    def mean_quantiles(self) -> Floats:
        """Return the mean over the rows of each of the model's mapped quantiles."""
        return np.array([self.rows.weights @ each[:, 0] for each in self._mapped_quantiles()])

    def _mapped_quantiles(self) -> Iterator[Floats]:
        """Yield each quantile of all the rows at the posterior mean, after T: (row, 1)."""
        own = self.mean[:, : self.family.size]
        return map(self._exact_map, self.family.latent_quantiles(self.rows.columns, own))

    def beyond_pins(self) -> Floats:
        """Return the slopes' parts from below the lowest pin and above the highest.

        The shape is (quantile, term, 2). Stretching T beyond a pin multiplies that part alone.
        """
        parts = []
        for values in self._mapped_quantiles():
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
            by_share = share_influence(chances[pattern, :, 0].T, design)
            cuts = len(self.pins)
            moved = self.roughly(self.mean.repeat(cuts, axis=0), _STEP * np.eye(cuts))
            derivatives = (moved - self._roughly_at_mean) / _STEP
        for number, values in enumerate(self._mapped_quantiles()):
            residuals = values - rows.weights @ values - rows.centred @ rows.slopes(values)
            found = (rows.solved * residuals / design.total_weights.sum())[pattern].T
            if self.scale == "normal":
                found += derivatives[number, :-1] @ by_share
            yield found


def _around(maps: Map, sd: Floats) -> Floats:
    """Return a map's values at the nodes of an effect around each knot: (sample, knot, node)."""
    points = maps.knots[..., None] + sd[:, None, None] * _EFFECT_NODES
    return maps(points.reshape(len(sd), -1).T).T.reshape(points.shape)
