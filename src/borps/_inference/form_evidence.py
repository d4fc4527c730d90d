"""Tests of single blocks given the rest of a form, and what a sampling design does to them."""

from dataclasses import dataclass, replace

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._inference.design_variance import degrees_of_freedom, design_deviations
from borps._inference.forms import Form, FormSpace, flexible_part
from borps._mcmc.approximation import row_scores
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

_LEAST_INFORMATION = 0.05  # of the prior's: with less, the data do not measure that direction
_DECISIVE_TAIL = 0.02  # about the p-value at which a block becomes probable
_BEYOND_DOUBT = 5.0  # log odds


@dataclass(frozen=True, eq=False)
class Score:
    """The evidence on some parameters, with the rest of a form free.

    It is given along axes on which their prior is standard normal, and the data's information is
    diagonal.
    """

    gradient: Floats  # of the log-likelihood, at zero
    information: Floats
    design_effect: float  # Rao and Scott's: the mean over the axes, by how well each is measured

    @classmethod
    def of(
        cls, space: FormSpace, form: Form, places: Integers, deviations: Floats | None
    ) -> "Score":
        """Measure it by the quadratic approximation at the form's mode."""
        rest = np.setdiff1d(form.kept, places)
        curvature = space.curvature
        axes = np.zeros((len(curvature), len(places)))
        axes[places] = np.linalg.inv(np.linalg.cholesky(space.prior[np.ix_(places, places)])).T
        axes[rest] = -np.linalg.solve(curvature[np.ix_(rest, rest)], curvature[rest] @ axes)
        values, vectors = np.linalg.eigh(axes.T @ curvature @ axes)
        axes = axes @ vectors
        at_zero = form.gradient + curvature[:, places] @ form.mode[places]
        tempered = np.maximum(values - 1, 1e-12)
        information, effect = space.design_effect * tempered, 1.0
        if deviations is not None:
            variances = np.square(deviations @ axes).sum(axis=0)
            effect = float((variances / values).sum() / (information / values).sum())
        return cls(space.design_effect * (at_zero @ axes), information, effect)

    def chi_squared(self, rise: float, design_effect: float) -> tuple[float, int]:
        """Return a statistic and its degrees of freedom, from the rise of the log density's peak.

        The prior, the design and the deflation all scale that likelihood ratio. It is scaled back
        so that its mean under the null is the degrees of freedom.
        """
        df = max(int((self.information > _LEAST_INFORMATION).sum()), 1)
        shares = self.information / (design_effect + self.information)
        mean = max(shares.sum(), _LEAST_INFORMATION) * self.design_effect / design_effect
        return float(df * 2 * max(rise, 0.0) / mean), df

    def log_bayes_factor(self, design_effect: float) -> float:
        """Return the log Bayes factor for these parameters, had there been fewer rows."""
        gradient, curvature = self.gradient / design_effect, 1 + self.information / design_effect
        return float((gradient**2 / curvature - np.log(curvature)).sum() / 2)


def score_deviations(space: FormSpace, form: Form, design: Design, table: Table) -> Floats:
    """Return D, where D'D is the design's covariance of the log-likelihood's gradient."""
    sd = space.family.rough_sd()
    scores = row_scores(space.family, table, space.target, form.mode, np.diag(sd), kernel.Monitor())
    return design_deviations(design, scores / sd)


def deflated(
    space: FormSpace, form: Form, prior_log_odds: Floats, deviations: Floats, design: Design
) -> FormSpace:
    """Return the space with its evidence deflated by the design effect.

    The likelihood can take only one, the blocks' mean. A block whose own is larger, as for a term
    that is constant within clusters, pays the difference in its odds. Its own is first raised by
    the ratio of F to chi-squared, since few clusters estimate it poorly.
    """
    from scipy.special import chdtri, fdtri

    scores = [Score.of(space, form, places, deviations) for places in space.places]
    measured = [(score.information / (1 + score.information)).mean() for score in scores]
    mean = max(1.0, float(np.average([s.design_effect for s in scores], weights=measured)))
    log_odds = prior_log_odds.copy()
    for block, score in enumerate(scores):
        k = len(score.gradient)
        f = fdtri(k, degrees_of_freedom(design), 1 - _DECISIVE_TAIL)
        own = score.log_bayes_factor(
            max(mean, score.design_effect * k * f / chdtri(k, _DECISIVE_TAIL))
        )
        if log_odds[block] + own < _BEYOND_DOUBT:
            log_odds[block] += min(own - score.log_bayes_factor(mean), 0.0)
    return replace(space, design_effect=mean, log_odds=log_odds)


def spread_tests(
    space: FormSpace, form: Form, design: Design, deviations: Floats | None
) -> list[tuple[str, float, int]]:
    """Test each whole term's spread and bend together, given the rest of this form."""
    count, tests = len(flexible_part(space.family).whole_terms), []
    for index, term in enumerate(design.whole_terms):
        own, ends = [index, count + index], []
        for is_in in (False, True):
            blocks = form.blocks.copy()
            blocks[own] = is_in
            ends.append(space.form(blocks, form.mode, form.gradient))
        score = Score.of(space, form, np.concatenate([space.places[b] for b in own]), deviations)
        rise = ends[1].peak - ends[0].peak
        tests.append((term.name, *score.chi_squared(rise, space.design_effect)))
    return tests
