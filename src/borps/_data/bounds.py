"""Where the outcome's levels meet, in its own units."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import pairwise

import numpy as np

from borps._data.labels import Label
from borps._utils.types import Floats
from borps._utils.wording import counted, listing

_END = r"\s*([-+]?(?:inf|\d+\.?\d*(?:e[-+]?\d+)?))\s*"
_INTERVAL = re.compile(rf"[(\[]{_END},{_END}[)\]]")  # as pandas, polars and R write one


def check_bounds(bounds: object, levels: Sequence[Label]) -> tuple[float, ...] | None:
    """Return the user's boundaries between the declared levels, as plain numbers."""
    if bounds is None:
        return None
    if isinstance(bounds, str | Mapping | Set) or not isinstance(bounds, Iterable):
        raise TypeError(
            f"bounds must be a list of numbers, from lowest to highest, not {bounds!r}."
        )
    given = bounds.to_pylist() if hasattr(bounds, "to_pylist") else list(bounds)
    if others := [b for b in given if isinstance(b, bool) or not isinstance(b, numbers.Real)]:
        raise TypeError(f"bounds must be numbers, but one is {others[0]!r}.")
    values = tuple(map(float, given))
    if len(values) != len(levels) - 1:
        advice = "Leave out the two outer ends."
        if len(values) != len(levels) + 1:
            advice = "If a level does not occur in the data, declare it in levels=[...]."
        raise ValueError(
            f"bounds has {counted(len(values), 'value')}, but needs {len(levels) - 1}: one between "
            f"each two of the {len(levels)} levels {listing(levels, 12)}. {advice}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"bounds must be finite, not {listing(values)}.")
    if wrong := [(low, high) for low, high in pairwise(values) if not low < high]:
        raise ValueError(
            f"bounds must increase from the lowest level to the highest, but {wrong[0][1]:g} "
            f"follows {wrong[0][0]:g}."
        )
    return values


def scores_of(levels: Sequence[Label]) -> Floats:
    """Return numeric labels as they are, and otherwise 1 to C."""
    if all(isinstance(label, numbers.Real) for label in levels):
        return np.array(levels, dtype=np.float64)
    return np.arange(1.0, len(levels) + 1)


def interval_ends(levels: Sequence[Label]) -> Floats | None:
    """Return (level, end), if every level is an interval of numbers."""
    matches = [_INTERVAL.fullmatch(str(label)) for label in levels]
    ends = [[float(end) for end in match.groups()] for match in matches if match]
    return np.array(ends) if len(ends) == len(levels) else None


def level_edges(levels: Sequence[Label], bounds: Sequence[float] | None) -> Floats:
    """Return the C + 1 edges of the declared levels. An outer one that is unknown is infinite.

    They are the user's bounds, or else the intervals' ends, or else halfway between the scores.
    """
    outer = [-np.inf, np.inf]
    if bounds is not None:
        inner = np.array(bounds)
    elif (ends := interval_ends(levels)) is not None:
        inner, outer = (ends[:-1, 1] + ends[1:, 0]) / 2, [ends[0, 0], ends[-1, 1]]
    else:
        scores = scores_of(levels)
        inner = (scores[:-1] + scores[1:]) / 2
        outer = outer if (np.diff(scores) > 0).all() else [np.inf, -np.inf]
    edges = np.array([outer[0], *inner, outer[1]])
    if not (edges[:-1] < edges[1:]).all():
        raise ValueError(
            f"The levels {listing(levels)} do not increase, so they give the outcome no units. "
            "Pass the boundaries between them, as Model(..., bounds=[...])."
        )
    return edges


def cutpoint_values(edges: Floats, levels: Sequence[Label], fitted: Sequence[Label]) -> Floats:
    """Return the boundary at each fitted cutpoint: the middle of any empty levels that it spans."""
    places = np.array([levels.index(label) for label in fitted])
    return (edges[places[:-1] + 1] + edges[places[1:]]) / 2


def closed_edges(edges: Floats) -> Floats:
    """Give an end level that is open the width of its neighbour. It needs three levels."""
    guesses = 2 * edges[[1, -2]] - edges[[2, -3]]
    low, high = np.where(np.isinf(edges[[0, -1]]), guesses, edges[[0, -1]])
    return np.array([low, *edges[1:-1], high])
