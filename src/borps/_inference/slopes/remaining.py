"""The bias that BORPS's pinned slopes may keep after their correction.

The correction is exact for a probit. With a spread or a skewed error it is not, because BORPS then
reports a blend of the effects at the cutpoints, and not the effect at its own quantile. The linear
joint form has both. So BORPS is given that form's expected counts too, and is held to its slopes.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from borps._families.joint import JointFamily
from borps._inference.slopes.correction import STEP, Correction, Probit, ordered
from borps._inference.slopes.reader import Reader
from borps._inference.uncertainty.quantity import lengths
from borps._mcmc.approximation import Preconditioner, whitened
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

# The linear form's error is nearly normal with this power in both tails, and then has this SD.
_NORMAL_POWER, _NORMAL_SD = 1.35, 1.6


@dataclass(frozen=True, eq=False)
class RemainingBias:
    """Its estimate, and how well that is known. Entries may have any shape, as in a `Quantity`."""

    mean: Floats
    root: Floats  # of its posterior covariance
    allowance: Floats  # a root of the part of the intervals' variance that is no sampling error

    def combined(self, matrix: Floats) -> Self:
        """Return the bias of linear combinations of the entries."""
        roots = (matrix @ each.reshape(self.mean.size, -1) for each in (self.root, self.allowance))
        return type(self)(matrix @ self.mean.ravel(), *roots)

    @property
    def size(self) -> Floats:
        """Its root mean square."""
        return np.asarray(np.hypot(self.mean, lengths(self.root)))

    def chance_of_a_miss(self, sd: Floats) -> Floats:
        """Return that of each 95% interval, given the SDs that it was made from."""
        from scipy.special import ndtr, ndtri

        tiny, reach = np.finfo(np.float64).tiny, ndtri(0.975)
        mean, doubt, allowance = np.array(
            [self.mean, lengths(self.root), lengths(self.allowance)]
        ) / (sd + tiny)
        spread = np.sqrt(np.maximum(1 - allowance**2, 0.0) + doubt**2) + 1e-12
        return np.asarray(ndtr((mean - reach) / spread) + ndtr((-mean - reach) / spread))


class LinearForm:
    """The linear joint form at its mode, and what BORPS makes of it at each quantile."""

    def __init__(self, probit: Probit, monitor: kernel.Monitor) -> None:
        table, terms = probit.table, len(probit.design.terms)
        self.probit = probit
        self.family = family = JointFamily(terms, table.level_weights(), probit.quantiles)
        target = family.target(replace(table, groups=None).rows(), monitor)
        start = np.concatenate(
            [_NORMAL_SD * probit.parameters, np.zeros(terms), np.log([_NORMAL_POWER] * 2)]
        )
        guess = Preconditioner(target.unconstrain(start[None])[0], np.diag(family.rough_sd()))
        normal = whitened(target, guess, finds_mode=True)
        # The mode, a step along each axis of the posterior, and a step back.
        steps = STEP * np.vstack([np.zeros(family.size), normal.factor.T, -normal.factor.T])
        self.points = target.constrain(np.ascontiguousarray(normal.centre + steps))

        below = family.latent_cdf(probit.rows.X, self.points, self.points[:, family.delta])
        chances = np.diff(below, axis=1, prepend=0.0, append=1.0).reshape(-1, len(self.points)).T
        self.expected = probit.borps_given(np.maximum(chances[0], 0.0))
        changes = probit.row_counts * np.subtract(*np.split(chances[1:], 2)) / 2
        # BORPS's mode follows the counts, by the implicit function theorem.
        self.moves = [each.likelihood.scores(changes) @ each.bread for each in self.expected]

    def bias(self, correction: Correction, scale: str) -> tuple[Floats, Floats]:
        """Return that of slopes with this correction, and a root of its posterior covariance."""
        probit, terms = self.probit, len(self.probit.design.terms)
        truth = Reader(self.family, self.points[:1], probit.design, scale, probit.rows)
        readers = [probit.reader(each, scale) for each in self.expected]
        found = np.array([reader.at_mean[0, :-1, 0] for reader in readers])
        moved = [
            reader.roughly(ordered(reader.mean[0], moves, terms))[0, :-1]
            for reader, moves in zip(readers, self.moves, strict=True)
        ]
        mean = found / correction.factor - truth.at_mean[:, :-1, 0]
        nearby = (
            np.array(moved) / correction.factor[..., None] - truth.roughly(self.points[1:])[:, :-1]
        )
        root = np.subtract(*np.split(nearby, 2, axis=-1)) / (2 * STEP)
        return probit.per_unit(mean[..., None])[..., 0] + correction.shift, probit.per_unit(root)
