"""What to report of a distribution over the levels. Each is linear in its CDF."""

from collections.abc import Hashable

import numpy as np

from borps._data import Design
from borps._data.bounds import scores_of
from borps._data.outcome import non_answers
from borps._inference.links import Logit
from borps._utils.arguments import check_choice
from borps._utils.types import Floats
from borps._utils.wording import listing
from borps._warnings import DataWarning, warn

_MEANINGS = {
    "level": "probability of each level of {}",
    "at_least": "probability of at least each level of {}",
    "mean": "mean score of {}",
}


def check(design: Design, of: str) -> None:
    """Refuse an estimand that does not exist, and warn of a doubtful one. Call it once a report."""
    if check_choice("of", of, _MEANINGS) == "mean":
        warn_of_shifted_scores(design)


def labels(design: Design, of: str) -> list[Hashable]:
    """Name the entries of an estimand."""
    return ["mean"] if of == "mean" else list(design.levels)


def meaning(design: Design, of: str) -> str:
    """Say in words what an estimand is."""
    return _MEANINGS[of].format(design.outcome)


def link(design: Design, of: str) -> Logit:
    """Return the scale for an estimand's intervals, which keeps them within its range."""
    if of != "mean":
        return Logit()
    scores = scores_of(design.levels)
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
    return scores_of(design.levels)[None] @ chances if of == "mean" else chances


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
