"""The bias that BORPS's pinned slopes may keep after their correction.

The correction is exact for a probit. With a spread or a skewed error it is not, because BORPS then
reports a blend of the effects at the cutpoints, and not the effect at its own quantile. The
location-scale model allows for both. With psi its parameters, t(psi) its own slopes, and m(psi)
those that BORPS finds in its expected counts, the bias is

    B(psi) = m(psi) / f + d - t(psi).

See docs/pinned.md, "The bias that remains".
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

# The location-scale model's error is nearly normal with this power in both tails, and then has this
# SD. They only turn the probit's fit into a start for the search for that model's mode.
_NORMAL_POWER, _NORMAL_SD = 1.35, 1.6
_VALUES_AT_ONCE = 2**20  # cells times axes, so that many terms need little memory


@dataclass(frozen=True, eq=False)
class RemainingBias:
    """The bias B of some estimates. They may have any shape, and a root has one more axis, last."""

    mean: Floats  # mu: B at the location-scale model's mode
    root: Floats  # of B's posterior covariance, whose SDs are omega
    allowance: Floats  # a root of the variance for the unit beyond the pins, whose SDs are sigma_e

    def combined(self, matrix: Floats) -> Self:
        """Return the bias of linear combinations of the entries."""
        roots = (matrix @ each.reshape(self.mean.size, -1) for each in (self.root, self.allowance))
        return type(self)(matrix @ self.mean.ravel(), *roots)

    @property
    def size(self) -> Floats:
        """The posterior root mean square of each bias."""
        return np.asarray(np.hypot(self.mean, lengths(self.root)))

    def chance_of_a_miss(self, sd: Floats) -> Floats:
        """Return the chance that each 95% interval misses the truth, given its reported SD.

        The estimate's error is taken as normal, with mean mu and variance
        sd^2 - sigma_e^2 + omega^2. The allowance sigma_e widens the interval, but is not an error
        of sampling.
        """
        from scipy.special import ndtr, ndtri

        tiny, reach = np.finfo(np.float64).tiny, ndtri(0.975)
        mean, doubt, allowance = np.array(
            [self.mean, lengths(self.root), lengths(self.allowance)]
        ) / (sd + tiny)
        spread = np.sqrt(np.maximum(1 - allowance**2, 0.0) + doubt**2) + 1e-12
        return np.asarray(ndtr((mean - reach) / spread) + ndtr((-mean - reach) / spread))


class LocationScale:
    """The location-scale model at its mode, and BORPS's fit to its expected counts."""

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

        self.expected = probit.borps_given(np.maximum(self._chances(self.points[:1])[0], 0.0))

        # A change in the counts moves BORPS's mode by the inverse curvature times the change in the
        # score (the implicit function theorem), so no step needs a fit of its own.
        moves, (ahead, behind) = [], np.split(self.points[1:], 2)
        step = max(1, _VALUES_AT_ONCE // len(probit.row_counts))
        for axes in (slice(first, first + step) for first in range(0, family.size, step)):
            changes = (self._chances(ahead[axes]) - self._chances(behind[axes])) / 2
            changes *= probit.row_counts
            moves.append([each.likelihood.scores(changes) @ each.bread for each in self.expected])
        self.moves = np.concatenate(moves, axis=1)

    def _chances(self, points: Floats) -> Floats:
        """Return the probability of each of the probit's cells: (point, cell)."""
        below = self.family.latent_cdf(self.probit.rows.X, points, points[:, self.family.delta])
        return np.diff(below, axis=1, prepend=0.0, append=1.0).reshape(-1, len(points)).T

    def bias(self, correction: Correction, scale: str) -> tuple[Floats, Floats]:
        """Return B as (quantile, term), and a root of its covariance as (quantile, term, axis)."""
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
