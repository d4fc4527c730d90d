"""The covariance of the random effects: its parameters, its prior, and the user's units.

Its parameters are k SDs, and then the inverse hyperbolic tangents of the partial correlations
(1, 0), (2, 0) and (2, 1). They describe effects on the columns of a `Grouping`, which have unit
scale, so that one prior serves any units.
"""

from dataclasses import dataclass
from math import lgamma, log

import numpy as np

from borps._utils.types import Floats

SD_PRIOR_MEAN = 1.0  # in error SDs: groups hold over 90% of the variance with probability 0.05
LKJ_SHAPE = 2.0  # the least whole number that keeps a correlation away from ±1


@dataclass(frozen=True, eq=False)
class Covariance:
    """For effects on the columns (the user's W - centre) / scale."""

    names: tuple[str, ...]
    centre: Floats
    scale: Floats

    @property
    def k(self) -> int:
        """The number of effects in each group."""
        return len(self.names)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The row and column of each correlation."""
        return [(i, j) for i in range(self.k) for j in range(i)]

    def labels(self) -> tuple[str, ...]:
        """Name the entries of `reported`."""
        names = self.names
        correlations = [f"correlation of {names[j]} and {names[i]}" for i, j in self.pairs]
        return (*(f"SD of {name}" for name in names), *correlations)

    def factor(self, values: Floats) -> Floats:
        """Return the Cholesky factor L, as (..., k, k)."""
        factor = np.zeros((*values.shape[:-1], self.k, self.k))
        rest = values[..., : self.k].copy()
        for place, (i, j) in enumerate(self.pairs, self.k):
            factor[..., i, j] = rest[..., i] * np.tanh(values[..., place])
            rest[..., i] /= np.cosh(values[..., place])
        factor[..., range(self.k), range(self.k)] = rest
        return factor

    def user_factor(self, values: Floats) -> Floats:
        """Return F, such that F u are the effects on the user's columns for standard normal u."""
        to_user = np.diag(1 / self.scale)
        to_user[0] -= self.centre / self.scale
        return to_user @ self.factor(values)

    def reported(self, values: Floats, column_sd: Floats) -> Floats:
        """Return the SDs and then the correlations, on the user's columns."""
        factor = self.user_factor(values)
        sd = np.linalg.norm(factor, axis=-1)
        unit = factor / sd[..., None]
        correlations = [
            (unit[..., i, :] * unit[..., j, :]).sum(-1)[..., None] for i, j in self.pairs
        ]
        return np.concatenate([sd, *correlations], axis=-1)

    def log_lkj_constant(self, shape: float) -> float:
        """Return what normalises the kernel's density of the correlations."""
        shapes = [shape + (self.k - 2 - j) / 2 for _, j in self.pairs]
        return sum(lgamma(2 * a) - 2 * lgamma(a) - (2 * a - 1) * log(2) for a in shapes)
