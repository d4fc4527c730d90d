"""What to report of a distribution over the levels, or of two that are compared."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from borps._data import Design
from borps._data.outcome import closed_edges, non_answers, scores_of
from borps._inference.uncertainty.quantity import Logit
from borps._utils.arguments import check_choice
from borps._utils.types import Floats
from borps._utils.wording import listing
from borps._warnings import DataWarning, warn

_MEANINGS = {
    "level": "probability of each level of {}",
    "at_least": "probability of at least each level of {}",
    "at_most": "probability of at most each level of {}",
    "mean": "mean score of {}",
    "quantile": "quantile of {}",
    "win": "probability of a higher level of {}, with half of the ties",
}
_PROBABILITIES = ("level", "at_least", "at_most")
_COMPARISONS = ("difference", "ratio", "odds_ratio")
_TINY = 1e-300  # keeps a logarithm finite


@dataclass(frozen=True, eq=False)
class Estimand:
    """A function of one CDF over the levels, or of two.

    Attributes
    ----------
    of : str
        As the user gives it.
    comparison : str or None
        How two distributions are compared, if there are two.
    quantiles : tuple of float
        Those along the first axis of the CDFs, which ``of="quantile"`` reads.
    """

    design: Design
    of: str
    comparison: str | None = None
    quantiles: tuple[float, ...] = ()

    @classmethod
    def checked(
        cls, design: Design, of: str, comparison: str | None = None, quantiles: Sequence[float] = ()
    ) -> Self:
        """Refuse an estimand that does not exist, and warn of a doubtful one."""
        check_choice("of", of, _MEANINGS)
        if comparison is not None:
            check_choice("comparison", comparison, _COMPARISONS)
        if of == "win" and comparison is None:
            raise ValueError('of="win" compares two distributions, so only effects() has it.')
        if of == "quantile" and not quantiles:
            raise ValueError(
                'of="quantile" is for effects() and averages(). For single rows, use predict().'
            )
        if of == "quantile" and len(design.levels) < 3:
            raise ValueError('of="quantile" needs at least three levels. Use of="level".')
        if of == "mean" or (of == "quantile" and design.bounds is None):
            warn_of_shifted_scores(design)
        estimand = cls(design, of, comparison, tuple(quantiles))
        if estimand.is_ratio and of not in _PROBABILITIES:
            if of == "win" or comparison == "odds_ratio":
                raise ValueError(
                    f'comparison="{comparison}" does not go with of="{of}". Use of="at_least", '
                    '"at_most" or "level", or leave comparison out.'
                )
            if (lowest := estimand._range()[0]) < 0:
                raise ValueError(
                    f'of="{of}" can be as low as {lowest:g} here, and a ratio needs positive '
                    "numbers. Leave comparison out."
                )
        return estimand

    @property
    def is_ratio(self) -> bool:
        """Whether `of_sides` gives a logarithm, which is to be exponentiated."""
        return self.comparison in ("ratio", "odds_ratio")

    @property
    def is_by_level(self) -> bool:
        """Whether it has a probability for each level, and not a single number."""
        return self.of in _PROBABILITIES

    @property
    def labels(self) -> list[Hashable]:
        """The names of its entries."""
        return list(self.design.levels) if self.is_by_level else [self.of]

    @property
    def meaning(self) -> str:
        """What it is, in words."""
        return _MEANINGS[self.of].format(self.design.outcome)

    def is_fixed(self) -> np.ndarray:
        """Mark the entries that are 0 or 1 whatever the data are."""
        if not self.is_by_level:
            return np.zeros(1, dtype=bool)
        cuts = len(self.design.fitted_levels) - 1
        values = self(np.linspace(0, 1, cuts + 2)[1:-1, None])[:, 0]
        return np.asarray(np.minimum(values, 1 - values) < 1e-9)

    def is_undefined(self) -> np.ndarray:
        """Mark the ratios that are 0 / 0."""
        if not (self.is_ratio and self.is_by_level):
            return np.zeros(len(self.labels), dtype=bool)
        is_zero = self(np.full((len(self.design.fitted_levels) - 1, 1), 0.5))[:, 0] == 0
        return self.is_fixed() & (is_zero | (self.comparison == "odds_ratio"))

    def link(self) -> Logit | None:
        """Return the scale for its intervals, if it has a range that they must keep within."""
        if self.comparison is not None and self.of != "win":
            return None
        return Logit(*self._range())

    def _range(self) -> tuple[float, float]:
        values = np.array([0.0, 1.0])
        if self.of == "mean":
            values = scores_of(self.design.levels)
        elif self.of == "quantile":
            values = closed_edges(self.design.level_edges)
        return float(values.min()), float(values.max())

    def __call__(self, cumulative: Floats) -> Floats:
        """Turn (..., cutpoint, sample) into (..., label, sample)."""
        chances = self._chances(cumulative)
        if self.of == "mean":
            return scores_of(self.design.levels)[None] @ chances
        if self.of == "quantile":
            return self._quantiles(chances)
        if self.of == "level":
            return chances
        order = slice(None, None, -1 if self.of == "at_least" else 1)
        totals = chances[..., order, :].cumsum(axis=-2)
        # Exactly 1 from the last level that occurs, whatever the rounding.
        return np.minimum(totals / totals[..., -1:, :], 1.0)[..., order, :]

    def of_sides(self, sides: Floats) -> Floats:
        """Return the estimand of one CDF, or of two: after a change, and before it."""
        if self.comparison is None:
            return self(sides[0])
        if self.of == "win":
            after, before = self._chances(sides)
            return (after * (before.cumsum(axis=-2) - before / 2)).sum(axis=-2, keepdims=True)
        after, before = self(sides)
        if self.comparison == "difference":
            return np.asarray(after - before)
        log_ratio = np.log(after + _TINY) - np.log(before + _TINY)
        if self.comparison == "odds_ratio":
            log_ratio -= np.log(1 - after + _TINY) - np.log(1 - before + _TINY)
        return np.asarray(log_ratio)

    def _chances(self, cumulative: Floats) -> Floats:
        """Return each declared level's probability. One that nobody chose gets 0."""
        levels, fitted = self.design.levels, self.design.fitted_levels
        # Rounding can leave a difference a hair below zero.
        own = np.maximum(np.diff(cumulative, axis=-2, prepend=0.0, append=1.0), 0.0)
        if len(levels) == len(fitted):
            return own
        chances = np.zeros((*own.shape[:-2], len(levels), own.shape[-1]))
        chances[..., [levels.index(label) for label in fitted], :] = own
        return chances

    def _quantiles(self, chances: Floats) -> Floats:
        """Invert CDFs that are linear within a level: (..., quantile, any, any, level, sample)."""
        edges, q = (
            closed_edges(self.design.level_edges),
            np.reshape(self.quantiles, (-1, 1, 1, 1, 1)),
        )
        below = chances.cumsum(axis=-2) - chances
        passed = np.clip(q - below, 0.0, chances + _TINY) / (chances + _TINY)  # of each level
        return np.asarray(edges[0] + np.diff(edges)[None] @ passed)

    def guess_note(self, cumulative: Floats) -> str | None:
        """Name the quantiles that lie in an end level of unknown width, in any of these CDFs.

        They are (side, quantile, any, any, cutpoint).
        """
        if self.of != "quantile" or not self.design.is_bracketed:
            return None
        edges, values = self.design.level_edges, self(cumulative[..., None]).swapaxes(0, 1)
        is_guess = (values < edges[1]) & np.isinf(edges[0])
        is_guess |= (values > edges[-2]) & np.isinf(edges[-1])
        guessed = [f"{q:g}" for q, own in zip(self.quantiles, is_guess, strict=True) if own.any()]
        if not guessed:
            return None
        return (
            f"At {', '.join(guessed)} the quantile lies in an open-ended level, taken to be "
            "as wide as its neighbour. Those numbers rest on that guess."
        )


def in_order(cumulative: Floats) -> Floats:
    """Return draws of (..., cutpoint, draw) with any cutpoints that cross put level."""
    return np.maximum.accumulate(cumulative, axis=-2)


def warn_of_shifted_scores(design: Design) -> None:
    """Warn if empty levels that may be no part of the scale change the others' scores."""
    levels, fitted = design.levels, design.fitted_levels
    doubtful = set(non_answers(levels)).difference(fitted)
    if design.n_outside_subset or design.n_dropped or design.n_weightless:
        # Not every label of a non-answer is known, but negative codes put them below the scale.
        doubtful.update(levels[: levels.index(fitted[0])])
    rest = [label for label in levels if label not in doubtful]
    scores = dict(zip(levels, scores_of(levels), strict=True))
    without = dict(zip(rest, scores_of(rest), strict=True))
    if any(scores[label] != without[label] for label in fitted):
        shown = ", ".join(f"{label!r} as {scores[label]:g}" for label in fitted)
        warn(
            f"The mean of {design.outcome!r} scores {shown}, since it counts levels that no row "
            f"has: {listing(label for label in levels if label in doubtful)}. If those are not on "
            "the scale, build the model with levels=[...] that leaves them out.",
            DataWarning,
        )
