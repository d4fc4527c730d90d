"""What to report of a distribution over the levels. Each is linear in its CDF."""

import numbers
from collections.abc import Hashable

import numpy as np

from borps._data import Design
from borps._inference.links import Logit
from borps._utils.arguments import check_choice
from borps._utils.types import Floats

_MEANINGS = {
    "level": "probability of each level of {}",
    "at_least": "probability of at least each level of {}",
    "mean": "mean score of {}",
}


def labels(design: Design, of: str) -> list[Hashable]:
    """Name the entries of an estimand, and refuse one that does not exist."""
    return ["mean"] if check_choice("of", of, _MEANINGS) == "mean" else list(design.levels)


def meaning(design: Design, of: str) -> str:
    """Say in words what an estimand is."""
    return _MEANINGS[of].format(design.outcome)


def link(design: Design, of: str) -> Logit:
    """Return the scale for an estimand's intervals, which keeps them within its range."""
    if of != "mean":
        return Logit()
    scores = _scores(design)
    return Logit(scores.min(), scores.max())


def in_order(cumulative: Floats) -> Floats:
    """Return draws of (..., cutpoint, draw) with any cutpoints that cross put level."""
    return np.maximum.accumulate(cumulative, axis=-2)


def from_cumulative(cumulative: Floats, design: Design, of: str) -> Floats:
    """Turn (..., cutpoint, sample) into (..., label, sample). An unchosen level gets 0."""
    # Rounding can leave a difference a hair below zero.
    chances = np.maximum(np.diff(cumulative, axis=-2, prepend=0.0, append=1.0), 0.0)
    if len(design.levels) > len(design.fitted_levels):
        fitted, chances = (
            chances,
            np.zeros((*chances.shape[:-2], len(design.levels), chances.shape[-1])),
        )
        chances[..., [design.levels.index(label) for label in design.fitted_levels], :] = fitted
    if of == "at_least":
        chances = np.minimum(chances[..., ::-1, :].cumsum(axis=-2)[..., ::-1, :], 1.0)
        chances[..., 0, :] = 1.0
    return _scores(design)[None] @ chances if of == "mean" else chances


def _scores(design: Design) -> Floats:
    """Return numeric labels as they are, and otherwise 1 to C."""
    if all(isinstance(label, numbers.Real) for label in design.levels):
        return np.array(design.levels, dtype=np.float64)
    return np.arange(1.0, len(design.levels) + 1)
