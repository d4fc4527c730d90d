"""Increasing maps of the latent variable that send each cutpoint to a known place, its pin."""

from dataclasses import dataclass

import numpy as np

from borps._data import Design
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

SCALES = ("normal", "outcome")
_LEAST_SHARE = 1e-12


def pins(design: Design, scale: str) -> Floats:
    """Return where the cutpoints go."""
    if scale == "outcome":
        return design.cutpoint_values
    totals = np.bincount(design.codes, design.total_weights)
    return normal_scores(np.cumsum(totals)[:-1] / totals.sum())


def normal_scores(shares: Floats) -> Floats:
    """Return the standard normal quantiles of shares, kept finite."""
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(shares, _LEAST_SHARE, 1 - _LEAST_SHARE)))


@dataclass(frozen=True, eq=False)
class Map:
    """Linear between its knots, and beyond them."""

    knots: Floats  # (sample, knot)
    values: Floats

    def of(self, samples: slice) -> "Map":
        """Return the maps of some samples."""
        return Map(self.knots[samples], self.values[samples])

    def __call__(self, latent: Floats) -> Floats:
        """Map (row, sample). It is quickest where neighbouring rows are alike."""
        knots, values = np.ascontiguousarray(self.knots), np.ascontiguousarray(self.values)
        return kernel.interpolate(knots, values, latent)


def broken_line(x: Floats, at: Integers, pins: Floats) -> Floats:
    """Evaluate at increasing x, as (sample, knot), the lines that send x[:, at] to the pins."""
    piece, secants = _pieces(x, at), np.diff(pins) / np.diff(x[:, at])
    return np.asarray(pins[:, piece] + secants[:, piece] * (x - x[:, at[piece]]))


def _pieces(x: Floats, at: Integers) -> Integers:
    """Return the pin that starts each knot's piece. The end pieces go on outwards."""
    return (np.searchsorted(at, np.arange(x.shape[1]), "right") - 1).clip(0, len(at) - 2)


def monotone_cubic(x: Floats, at: Integers, pins: Floats) -> Floats:
    """Do the same with a smooth curve.

    It is Fritsch and Butland's (1984) cubic, with a natural spline's ends and straight beyond them.
    SciPy's takes one set of x at a time, and here each sample has its own.
    """
    nodes = x[:, at]
    widths = np.diff(nodes)
    secants = np.diff(pins) / widths
    slopes = np.hstack([secants[:, :1], secants])
    if len(at) > 2:
        left, right = widths[:, :-1], widths[:, 1:]
        share = (left + 2 * right) / (3 * (left + right))
        slopes[:, 1:-1] = 1 / (share / secants[:, :-1] + (1 - share) / secants[:, 1:])
        outer = secants[:, [0, -1]]
        slopes[:, [0, -1]] = np.maximum(3 * outer - slopes[:, [1, -2]], outer) / 2

    piece = _pieces(x, at)
    start, width = nodes[:, piece], widths[:, piece]
    t = np.clip((x - start) / width, 0.0, 1.0)
    before, after, secant = slopes[:, piece], slopes[:, piece + 1], secants[:, piece]
    bulge = t * (1 - t) * ((before - secant) * (1 - t) - (after - secant) * t)
    beyond = slopes[:, :1] * np.minimum(x - nodes[:, :1], 0)
    beyond += slopes[:, -1:] * np.maximum(x - nodes[:, -1:], 0)
    return np.asarray(pins[:, piece] + width * (secant * t + bulge) + beyond)
