"""Correct BORPS's pinned slopes by indirect inference from an ordered probit.

The Laplace likelihood weighs the cutpoints by its own shape, so a slope comes out multiplied by a
factor that depends on the quantile and on the levels' shares. Under a probit the true slopes t are
known. BORPS is fitted to the probit's expected counts, where it finds the slopes m. With S the
columns' covariance, the slopes b of the real data are then reported as

    b / f + d,   where f = m'S t / t'S t and d = t - m / f.

docs/pinned.md derives this under "Correcting BORPS", and then "A floor for the variance".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from borps._data import Design
from borps._data.table import Table, distinct_rows
from borps._families import LaplaceFamily
from borps._inference.maps import normal_scores, pins
from borps._inference.slopes.cumulative import Cells, Laplace, Likelihood, Normal, at_mode
from borps._inference.slopes.reader import Reader, Rows, blended_map
from borps._inference.uncertainty.robust import root_of
from borps._utils.types import Floats
from borps.priors import NormalPrior

# The next four constants are rules of thumb.
# Expected counts are worked out on this many rows, or this many for each term if that is more. Both
# t and m use the same rows, so the error of choosing them cancels.
_ROWS, _ROWS_FOR_A_TERM = 800, 24
_LEAST_EFFECT = 0.01  # the slope given to a probit with almost none, for which f would be 0 / 0
_FACTORS = (0.1, 10.0)  # a factor outside these means that the probit has separated the levels
_PROBIT_KNOTS = 150  # of the probit's map T
STEP = 0.1  # for finite differences, in standard errors
# In a direction that k observations beyond the quantile inform, the floor is the probit's sandwich
# over 1 + (k / FEW_OBSERVATIONS)^2. It was chosen with the designs of study/few.py in view.
FEW_OBSERVATIONS = 100.0


class Correction(NamedTuple):
    """What turns BORPS's slopes into corrected ones: divide by the factor, and add the shift."""

    factor: Floats  # f, as (quantile, 1)
    shift: Floats  # d, as (quantile, term), for a unit of each of the user's columns


@dataclass(frozen=True, eq=False)
class Expected:
    """BORPS at one quantile, fitted to a model's expected counts."""

    likelihood: Likelihood  # at the mode
    counts: Floats  # of each cell
    family: LaplaceFamily

    @cached_property
    def bread(self) -> Floats:
        """The inverse of the log posterior's curvature."""
        precision = np.diag(self.likelihood.prior_precision)
        return np.asarray(np.linalg.inv(self.likelihood.curvature(self.counts) + precision), float)


class Probit:
    """The ordered probit of one data set, and BORPS's fit to its expected counts at each quantile.

    Its columns have unit SD, whatever the sampler's had. Results are in the user's units.
    """

    def __init__(self, design: Design, quantiles: tuple[float, ...]) -> None:
        self.design, self.quantiles, self.table = design, quantiles, Table.from_design(design)
        table, terms = self.table, len(design.terms)
        X, weights = (
            (table.X[table.first] - table.centre) / table.column_sd,
            table.total_weights(table.counts),
        )
        observed = Cells(X, table.levels, np.arange(len(X)), design.codes[table.first])
        self.parameters = at_mode(Normal(), observed, weights).parameters
        if (X @ self.parameters[:terms]).std() < _LEAST_EFFECT / 2:
            self.parameters[:terms] = _LEAST_EFFECT * np.eye(terms)[0]

        examples, pattern = distinct_rows(list(X.T))
        rows = Rows(X[examples], np.bincount(pattern, weights) / weights.sum())
        order = np.argsort(rows.X @ self.parameters[:terms], kind="stable")
        self.rows = rows.sample(max(_ROWS, _ROWS_FOR_A_TERM * terms), order)
        self.cells = Cells.every(self.rows.X, table.levels)
        self.row_counts = np.repeat(self.rows.weights * design.n_obs, table.levels)  # by cell
        chances = np.exp(Likelihood(Normal(), self.cells, self.parameters).log_probabilities)
        self.expected = self.borps_given(chances)

    def borps_given(self, chances: Floats) -> list[Expected]:
        """Fit BORPS at each quantile to a model's expected counts.

        `chances` holds that model's probability of each level in each of `self.rows`. It is flat,
        in the order of `self.cells`.
        """
        counts, shape = (
            self.row_counts * chances,
            (len(self.design.terms), self.table.level_weights()),
        )
        return [
            Expected(
                at_mode(Laplace(q), self.cells, counts),
                counts,
                LaplaceFamily(*shape, q, NormalPrior()),
            )
            for q in self.quantiles
        ]

    def per_unit(self, slopes: Floats) -> Floats:
        """Return the slopes of the user's columns, given (..., term, any) for the scaled ones."""
        return self.design.from_basis(slopes / self.table.column_sd[:, None], -2)

    def reader(self, expected: Expected, scale: str) -> Reader:
        """Return a reader of the pinned slopes of a fit to expected counts."""
        mode = expected.likelihood.parameters[None]
        return Reader(expected.family, mode, self.design, scale, self.rows)

    def _true_slopes(self, scale: str) -> Floats:
        """Return t, the probit's own slopes through the map of a joint form: (quantile, term)."""
        from scipy.special import ndtr

        beta, delta = np.split(self.parameters, [len(self.design.terms)])
        location = self.rows.X @ beta
        knots = np.union1d(
            np.linspace(location.min() - 4, location.max() + 4, _PROBIT_KNOTS), delta
        )
        scores = normal_scores(self.rows.weights @ ndtr(knots - location[:, None]))
        at, places = np.searchsorted(knots, delta), pins(self.design, scale)
        mapped = blended_map(knots[None], scores[None], at, places[None], scale, is_borps=False)
        latent = location[:, None] + Normal().quantile(np.array(self.quantiles))
        return self.rows.slopes(mapped(latent.reshape(-1, 1)).reshape(latent.shape)).T

    def correction(self, scale: str) -> Correction:
        """Return the factor f and the shift d that make BORPS exact for this probit.

        f is the least-squares slope of x'm on x't, where m is `found` and t is `true`. The shift is
        what is left, since m is not quite proportional to t when effects are strong.
        """
        found = np.array([self.reader(each, scale).at_mean[0, :-1, 0] for each in self.expected])
        true = self._true_slopes(scale)
        weighted = true @ self.rows.covariance
        with np.errstate(all="ignore"):
            factor = ((found * weighted).sum(axis=1) / (true * weighted).sum(axis=1))[:, None]
        is_sound = (_FACTORS[0] < factor) & (factor < _FACTORS[1])
        factor = np.where(is_sound, factor, 1.0)
        return Correction(
            factor, self.per_unit(np.where(is_sound, true - found / factor, 0.0)[..., None])[..., 0]
        )

    def least_roots(self, scale: str) -> Floats:
        """Return roots of the floor for the uncorrected slopes' covariance: (quantile, term, any).

        A sandwich that rests on few rows is noisy, and is too small just when a slope is large by
        chance. The sandwich that the probit expects has neither fault. It is kept in the directions
        that few observations inform, and is scaled towards zero in those that many do.
        """
        rows, count = self.rows, self.design.effective_n
        # `along` is the mean leverage of the rows that inform each of the `axes`, so it is about
        # one over their number.
        root = root_of(rows.covariance)
        inverse = np.linalg.pinv(root, rcond=1e-7)
        whitened = rows.centred @ inverse.T
        leverages = (1 + np.square(whitened).sum(axis=1)) / count
        along, axes = np.linalg.eigh(whitened.T * (rows.weights * leverages) @ whitened)
        # Unequal weights raise the variance. The probit's own fit has used some of it up, which is
        # put back as in HC3.
        inflation = np.sqrt(self.design.n_obs / count) / max(
            1 - (len(root) + 1) / self.design.n_obs, 0.5
        )

        roots = []
        for quantile, expected in zip(self.quantiles, self.expected, strict=True):
            few = np.maximum(along, 0.0) * FEW_OBSERVATIONS / min(quantile, 1 - quantile)
            kept = inverse.T @ axes * (few / np.hypot(1.0, few)) @ (root @ axes).T
            meat, mode = expected.likelihood.meat(expected.counts), expected.likelihood.parameters
            steps = STEP * root_of(expected.bread @ meat @ expected.bread).T
            read = self.reader(expected, scale).roughly(ordered(mode, steps, len(root)))[0, :-1]
            roots.append(kept @ np.subtract(*np.split(read, 2, axis=1)) * inflation / (2 * STEP))
        return self.per_unit(np.array(roots))


def ordered(centre: Floats, steps: Floats, terms: int) -> Floats:
    """Return BORPS's parameters a step ahead and then a step back, with increasing cutpoints.

    `centre` is (parameter,), `steps` is (step, parameter), and the result is (2 steps, parameter).
    A nearly empty level can be narrower than a step, so each gap keeps a tenth of its width.
    """
    points = centre + np.vstack([steps, -steps])
    gaps = np.maximum(np.diff(points[:, terms:]), np.diff(centre[terms:]) / 10)
    points[:, terms + 1 :] = points[:, terms : terms + 1] + np.cumsum(gaps, axis=1)
    return np.asarray(points)
