"""Places on the latent variable, counted in cutpoints, so that they move as the cutpoints do.

Cutpoint k is at the place k, from 0. A place between two cutpoints keeps its share of their gap.
Beyond the outer ones, each further 1 is their mean gap.
"""

import numpy as np

from borps._utils.types import Floats, Integers


def between(places: Floats, cuts: int) -> tuple[Integers, Integers, Floats]:
    """Return the two cutpoints that fix each finite place, and its share of the way between."""
    is_outside = (places < 0) | (places > cuts - 1)
    first = np.where(is_outside, 0, np.minimum(places, cuts - 2)).astype(np.intp)
    second = np.where(is_outside, cuts - 1, first + 1)
    return first, second, (places - first) / (second - first)


def latent_at(cutpoints: Floats, places: Floats) -> Floats:
    """Return the latent values at some places, for cutpoints along a last axis."""
    is_open = np.isinf(places)
    first, second, share = between(np.where(is_open, 0.0, places), cutpoints.shape[-1])
    found = (1 - share) * cutpoints[..., first] + share * cutpoints[..., second]
    return np.ascontiguousarray(np.where(is_open, places, found))


def places_of(latent: Floats, cutpoints: Floats) -> Floats:
    """Invert `latent_at`, for one set of cutpoints."""
    beyond = (latent - latent.clip(cutpoints[0], cutpoints[-1])) / np.diff(cutpoints).mean()
    return np.asarray(np.interp(latent, cutpoints, np.arange(len(cutpoints))) + beyond)
