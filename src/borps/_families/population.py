"""A family's probabilities with an effect added to the location, or averaged over a normal one.

Adding to the location is the same as taking from every cutpoint, so this serves any family.
"""

from collections.abc import Iterator

import numpy as np

from borps._families.family import Family
from borps._utils.types import Floats, Integers

# The trapezoid rule beats Gauss-Hermite when groups differ by more than the error does.
_REACH = 4.2  # SDs; beyond lie 3e-5 of the groups
_WIDEST_STEP = 0.85  # SDs
_LATENT_STEP = 1.0  # every error's CDF is smooth over this; the Laplace kink costs under 1e-3
_MOST_STEPS = 100  # on each side; a posterior's rare huge SD must not set the cost
_SECANT_STEPS = 12
_SECANT_TOLERANCE = 1e-3  # in log odds, before the last step


def shifted(family: Family, parameters: Floats, effect: Floats) -> Floats:
    """Return the parameters that give the same probabilities as adding each effect."""
    moved = np.array(np.broadcast_to(parameters, (len(effect), family.size)), order="F")
    moved[:, family.delta] -= effect[:, None]
    return moved


def normal_grid(sd: Floats) -> tuple[Floats, Floats]:
    """Return nodes and weights for N(0, 1), close enough together for each of these SDs."""
    steps = min(int(np.ceil(_REACH * max(1 / _WIDEST_STEP, sd.max() / _LATENT_STEP))), _MOST_STEPS)
    nodes = np.linspace(-_REACH, _REACH, 2 * steps + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def _each_node(family: Family, parameters: Floats, sd: Floats) -> Iterator[tuple[float, Floats]]:
    moved = np.array(parameters, order="F")
    for node, weight in zip(*normal_grid(sd), strict=True):
        np.subtract(parameters[:, family.delta], node * sd[:, None], out=moved[:, family.delta])
        yield weight, moved


def cumulative(family: Family, X: Floats, parameters: Floats, sd: Floats) -> Floats:
    """Average `Family.cumulative` over an effect that has this SD in each draw."""
    total = np.zeros((len(X), family.cuts, len(parameters)))
    for weight, moved in _each_node(family, parameters, sd):
        values = family.cumulative(X, moved)
        values *= weight
        total += values
    return np.minimum(total, 1.0, out=total)


def log_probability(
    family: Family, X: Floats, codes: Integers, parameters: Floats, sd: Floats
) -> Floats:
    """Return the logarithm of each level's probability, averaged likewise."""
    total = np.full((len(X), len(parameters)), -np.inf)
    for weight, moved in _each_node(family, parameters, sd):
        total = np.logaddexp(total, np.log(weight) + family.log_probability(X, codes, moved))
    return total


def latent_quantile(
    family: Family, row: Floats, parameters: Floats, quantile: float, sd: Floats
) -> Floats:
    """Return a quantile of the latent variable plus the effect, for one row as (1, columns)."""
    from scipy.special import logit, ndtri

    nodes, weights = (
        np.append(each, np.zeros(-len(each) % family.cuts)) for each in normal_grid(sd)
    )
    moved = np.array(parameters, order="F")

    def miss(at: Floats) -> Floats:
        total = np.zeros(len(at))
        for start in range(0, len(nodes), family.cuts):  # each cutpoint serves as one node
            some = slice(start, start + family.cuts)
            moved[:, family.delta] = at[:, None] - sd[:, None] * nodes[some]
            total += weights[some] @ family.cumulative(row, moved)[0]
        return logit(np.clip(total, 1e-15, 1 - 1e-15)) - logit(quantile)

    low, median, high, own = (
        family.latent_quantile(row, parameters, q)[0] for q in (0.25, 0.5, 0.75, quantile)
    )
    at = median + np.sign(quantile - 0.5) * np.hypot(own - median, sd * ndtri(quantile))
    typical = 2 * logit(0.75) / np.hypot(high - low, 2 * sd * ndtri(0.75))
    slope, error = typical, miss(at)
    for _ in range(_SECANT_STEPS):  # the log odds are nearly linear, so a few steps suffice
        step = -error / slope
        at = at + step
        if np.abs(error).max() < _SECANT_TOLERANCE:
            break
        previous, error = error, miss(at)
        slope = np.divide(error - previous, step, out=typical.copy(), where=step != 0)
        slope = np.clip(slope, typical / 20, typical * 20)
    return at
