"""The error's distribution in the joint forms, which has median 0 and a CDF with log-odds B(h(e)).

    h(e) = (exp(a w) - 1) / a - (exp(-b w) - 1) / b,   w = asinh(e / 2).

So the log-odds grow like e^a to the right and like -|e|^b to the left, and a = b = 1 is the
logistic distribution. B gives the density bumps and dips, so that it may have two humps. B(0) = 0,
and the slope B' runs in straight lines between its values at seven centres, and is 1 beyond them.

A *law* holds b, a, and then any slopes at the centres. Arrays of laws are (entry, draw).
"""

import numpy as np

from borps._runtime.cpu import kernel
from borps._utils.types import Floats

BUMP_CENTRES = np.array(kernel.BUMP_CENTRES)
_SPACING = float(BUMP_CENTRES[1] - BUMP_CENTRES[0])
_MIDDLE = len(BUMP_CENTRES) // 2


def log_odds_of(e: Floats, laws: Floats) -> Floats:
    """Return the log-odds of errors, whose last axis is the draw."""
    (left, right), w = laws[:2], np.arcsinh(e / 2)
    with np.errstate(over="ignore"):
        total = plain = np.expm1(right * w) / right - np.expm1(-left * w) / left
    for centre, slope in zip(BUMP_CENTRES, laws[2:], strict=False):
        t = np.clip(plain / _SPACING - centre / _SPACING, -1.0, 1.0)
        total = total + (slope - 1) * _SPACING * (t - t * np.abs(t) / 2 + np.sign(centre) / 2)
    return total


def errors_of(log_odds: Floats, laws: Floats) -> Floats:
    """Invert `log_odds_of`, working outwards from the median."""
    is_right, wanted = log_odds > 0, np.abs(log_odds)
    near, far = np.where(is_right, laws[1], laws[0]), np.where(is_right, laws[0], laws[1])
    if len(laws) > 2:
        wanted = _without_bumps(wanted, is_right, laws[2:])
    # h is concave and then convex in w, so Newton's method converges from this upper bound.
    w = np.log1p(near * wanted) / near
    for _ in range(100):
        rise, fall = np.expm1(near * w), np.expm1(-far * w)
        step = (rise / near - fall / far - wanted) / (2 + rise + fall)
        w = np.maximum(w - step, 0.0)
        if np.abs(step).max() < 1e-8:  # the error left is about the step squared
            break
    return 2 * np.sinh(w) * np.sign(log_odds)


def _without_bumps(size: Floats, is_right: np.ndarray, slopes: Floats) -> Floats:
    """Return |h|, given |B(h)| and its side. B is a quadratic between two centres."""
    outwards = zip(slopes[_MIDDLE + 1 :], slopes[_MIDDLE - 1 :: -1], strict=True)
    total, inner = np.zeros(()), slopes[_MIDDLE]
    for outer in [*(np.where(is_right, *pair) for pair in outwards), np.ones(())]:
        part = np.minimum(size, _SPACING * (inner + outer) / 2)
        at_end = np.sqrt(inner**2 + 2 * part * (outer - inner) / _SPACING)
        total, size, inner = total + 2 * part / (inner + at_end), size - part, outer
    return total + size


def error_quantiles(quantiles: tuple[float, ...], laws: Floats) -> Floats:
    """Return the error's quantiles under each law: (quantile, draw)."""
    q = np.array(quantiles)[:, None]
    return errors_of(np.log(q / (1 - q)), laws)
