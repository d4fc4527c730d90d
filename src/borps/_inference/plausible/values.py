"""Plausible values: each observation's latent value, drawn within its level, on a pinned scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from borps._data import Design
from borps._families.joint import JointFamily
from borps._families.proportional import ProportionalFamily
from borps._inference.samples import Posterior
from borps._inference.slopes import maps
from borps._runtime.blocks import stack_blocks
from borps._runtime.cpu import kernel
from borps._runtime.seeds import child_seed
from borps._utils.types import Floats, Integers

_SEED_KEY = 2  # names the values' random stream; the flexible form's chains and search have 0 and 1
_KNOTS_IN_A_GAP = 32  # straight pieces that stand in for the cubic between two cutpoints
# A table's counts can run to billions. So if there are over `_MOST_OBSERVATIONS`, a row gets values
# for only some of its observations, but for at least `_FEWEST_FOR_A_ROW`. Both only bound the work.
_MOST_OBSERVATIONS, _FEWEST_FOR_A_ROW = 200_000, 100


@dataclass(frozen=True, eq=False)
class Observations:
    """The observations that get a value, sorted by level, whatever the order of the data's rows.

    A row with a count has one observation for each person that it counts.
    """

    rows: Integers  # each observation's row of the design
    copies: Floats  # how many people each stands for: 1, unless the counts are huge
    weights: Floats  # the survey weight of one of those people
    level_starts: Integers  # where each level starts, and then where the last one ends

    @classmethod
    def of(cls, design: Design, pattern: Integers, *, is_complete: bool = False) -> Self:
        """List the observations, given each row's pattern in the design's `Table`.

        With `is_complete`, every person gets an observation, however large the counts are.
        """
        order = np.argsort(pattern, kind="stable")
        counts = np.ones(len(order), dtype=np.int64) if design.counts is None else design.counts
        kept = counts
        if design.n_obs > _MOST_OBSERVATIONS and not is_complete:
            kept = np.minimum(counts, max(_FEWEST_FOR_A_ROW, _MOST_OBSERVATIONS // len(counts)))
        rows = np.repeat(order, kept[order])
        weights = np.ones(len(rows)) if design.weights is None else design.weights[rows]
        starts = np.searchsorted(design.codes[rows], np.arange(len(design.fitted_levels) + 1))
        return cls(rows, counts[rows] / kept[rows], weights, starts)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def total_weights(self) -> Floats:
        """Copies times weight."""
        return self.copies * self.weights

    def uniforms(self, rng: np.random.Generator) -> Floats:
        """Draw u for each observation: the share of its level's probability that lies below it.

        Where observations stand for several people each, their u are evenly spaced order statistics
        of a uniform sample as large as the row's count. So their distribution varies as little as
        that sample's would. Gaps between uniform order statistics are gamma variables over their
        total.
        """
        if self.copies.max() == 1:
            return rng.random(len(self))
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        sizes, end_gaps = np.diff(starts, append=len(self)), (self.copies[starts] + 1) / 2
        shapes = self.copies.copy()
        shapes[starts] = end_gaps
        gaps = rng.standard_gamma(shapes) / self.copies
        sums = np.cumsum(gaps)
        sums -= np.repeat(sums[starts] - gaps[starts], sizes)
        totals = sums[starts + sizes - 1] + rng.standard_gamma(end_gaps) / self.copies[starts]
        return sums / np.repeat(totals, sizes)

    def normal_scores(self, latent: Floats) -> Floats:
        """Return the normal scores of the weighted mid-ranks, by level and then by latent value."""
        bounds = zip(self.level_starts, self.level_starts[1:], strict=False)
        order = np.concatenate([start + np.argsort(latent[start:end]) for start, end in bounds])
        scores = np.empty(len(self))
        is_even = np.ptp(self.total_weights) == 0
        scores[order] = self._even_scores if is_even else _scores(self.total_weights[order])
        return scores

    @cached_property
    def _even_scores(self) -> Floats:
        return _scores(self.total_weights)


def _scores(ranked_weights: Floats) -> Floats:
    totals = np.cumsum(ranked_weights)
    return maps.normal_scores((totals - ranked_weights / 2) / totals[-1])


def pinned_scales(design: Design) -> tuple[str, ...]:
    """Return the scales on which this outcome has plausible values."""
    try:
        maps.pins(design, "outcome")
    except ValueError:  # levels whose numbers do not increase have no units
        return ("normal",)
    return maps.SCALES


class Imputer:
    """Draws numbered sets of plausible values, each from a posterior draw of its own.

    A set depends on its number, the count and the seed, and not on what is drawn with it.
    """

    def __init__(
        self,
        posterior: Posterior,
        observations: Observations,
        count: int,
        seed: np.random.SeedSequence,
    ) -> None:
        family, draws = posterior.at(0)
        assert isinstance(family, JointFamily | ProportionalFamily)
        self.family, self.design = family, posterior.design
        self.observations, self.count, self.seed = observations, count, seed
        self.parameters = draws[np.arange(count) * len(draws) // count]
        self.X = posterior.scaled(self.design.X)

    def draw(self, numbers: range, scales: tuple[str, ...], monitor: kernel.Monitor) -> Floats:
        """Return the sets with these numbers, on each scale: (scale, set, observation)."""
        observations, parameters = self.observations, self.parameters[list(numbers)]
        generators = (np.random.default_rng(child_seed(self.seed, _SEED_KEY, m)) for m in numbers)
        uniforms = np.array([observations.uniforms(rng) for rng in generators])

        def work(block: slice) -> Floats:
            monitor.check()
            rows = observations.rows[block]
            codes = self.design.codes[rows]
            return self.family.within_levels(self.X[rows], codes, parameters, uniforms[:, block].T)

        latents = np.ascontiguousarray(stack_blocks(work, len(observations), 4 * len(numbers), 1).T)
        values = np.empty((len(scales), *latents.shape))
        for place, (number, latent) in enumerate(zip(numbers, latents, strict=True)):
            monitor.check()
            scores = observations.normal_scores(latent)
            for own, scale in zip(values, scales, strict=True):
                own[place] = scores if scale == "normal" else self._in_units(number, scores, latent)
        return values

    def _in_units(self, number: int, scores: Floats, latent: Floats) -> Floats:
        """Pass one set through a smooth map that sends each cutpoint to its boundary.

        The levels do not show the outcome's shape between the boundaries or beyond them. So the
        map is applied to the `latent` values in odd sets, and to their normal `scores` in even
        ones. The variance between sets then includes some of that doubt.
        """
        if number % 2:
            values, cutpoints = latent, self.parameters[number, self.family.delta]
        else:
            values, cutpoints = scores, self._normal_pins
        at = 1 + _KNOTS_IN_A_GAP * np.arange(len(cutpoints))
        knots = np.interp(np.arange(at[-1] + 2), at, cutpoints)
        knots[[0, -1]] += np.ptp(cutpoints) * np.array([-1, 1])
        mapped = maps.monotone_cubic(knots[None], at, self.design.cutpoint_values[None])
        return self._within_limits(maps.Map(knots[None], mapped)(values[:, None])[:, 0])

    def _within_limits(self, values: Floats) -> Floats:
        """Bend the map's straight ends, so that they approach any known limit exponentially."""
        limits, boundaries = self.design.units.edges[[0, -1]], self.design.cutpoint_values[[0, -1]]
        for limit, boundary, outwards in zip(limits, boundaries, (-1, 1), strict=True):
            if np.isfinite(limit):
                is_beyond, width = outwards * (values - boundary) > 0, limit - boundary
                gone = (values[is_beyond] - boundary) / width if width else np.inf
                values[is_beyond] = limit - width * np.exp(-gone)
        return values

    @cached_property
    def _normal_pins(self) -> Floats:
        return maps.pins(self.design, "normal")

    def log_probabilities(self, rows: slice) -> Floats:
        """Return the log probability of these rows' levels under each set's draw: (row, set)."""
        return self.family.log_probability(self.X[rows], self.design.codes[rows], self.parameters)
