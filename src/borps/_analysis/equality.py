"""Test whether a term's slope is the same at every quantile.

The test is a Wald test of H b = 0, where b holds the slopes and the rows of H are polynomials over
the quantiles. See docs/across.md, "Testing that a slope is constant".
"""

import numpy as np
import pandas as pd

from borps._analysis import scales
from borps._analysis.caveats import Caveats
from borps._analysis.hypotheses import choose_terms, table_of_tests, type_two
from borps._analysis.tables import noted
from borps._inference.maps import SCALES, normal_scores
from borps._inference.uncertainty.estimates import Estimates
from borps._utils.types import Floats

# With the usual five quantiles, this degree tests every difference. Higher degrees are mostly
# noise, and with many quantiles they make the covariance nearly singular.
_HIGHEST_DEGREE = 4


def test_equal(
    estimates: Estimates, scale: str | None, terms: object, threads: int
) -> pd.DataFrame:
    """Return a Wald test of each whole term's trend over the quantiles."""
    design, chosen = estimates.design, choose_terms(estimates.design, terms)
    scale = scale or (estimates.scale if estimates.scale in SCALES else "normal")
    check_can_change(estimates, 'test("equal")', scale)
    scales.choose_scale(estimates, scale)
    slopes, tests, trends = estimates.estimator(scale).jointly(estimates, scale, threads), [], {}
    for own in chosen.values():
        degree = _degree(estimates, sum(len(term.columns) for term in own))
        if degree not in trends:
            matrix = np.kron(_polynomials(estimates.quantiles, degree), np.eye(len(design.terms)))
            trends[degree] = slopes.combined(matrix.astype(np.float64))
        tests += type_two(trends[degree], design, [own])
    caveats = Caveats(estimates, scale)
    table = table_of_tests(tests, pd.Index(list(chosen), name="term"), chosen, caveats)

    # A bias in any slope, or in the change between the outer ones, bears on the test.
    order = np.argsort(estimates.quantiles)
    ends = np.eye(len(order))[order[-1]] - np.eye(len(order))[order[0]]
    matrix = np.kron(ends, np.eye(len(design.terms))).astype(np.float64)
    between = caveats.at([min(estimates.quantiles), max(estimates.quantiles)])
    biased = caveats.biased or between.biased_sums(matrix, slopes.combined(matrix).sd, design.terms)
    return noted(table, caveats.of_slopes(biased))


def check_can_change(estimates: Estimates, what: str, scale: str) -> None:
    """Refuse a result, or a scale, that can give no evidence of a change between quantiles."""
    family = estimates.family
    if not estimates.design.terms:
        raise ValueError("The model has no terms to test.")
    if len(estimates.design.fitted_levels) == 2:
        raise ValueError(f"{what} needs at least three levels: two cannot show a change.")
    if not (family.is_one_quantile or family.has_spread):
        raise ValueError(
            f"{what} does not work with the proportional form, which assumes a pure shift. Use "
            "Model.fit or Model.fit_plausible."
        )
    if len(estimates.quantiles) < 2:
        raise ValueError(f"{what} compares quantiles, so it needs a fit of at least two.")
    if scale not in SCALES:
        raise ValueError(
            f'{what} needs scale="normal" or scale="outcome", not {scale!r}. On the other scales '
            "the unit differs between quantiles, so even a pure shift would seem to change."
        )


def _degree(estimates: Estimates, columns: int) -> int:
    """Return d, the degree of the trend that is tested, for a term with this many columns.

    A spread lets a joint form's slope change in one way, and a bend in a second.
    """
    family, most = estimates.family, _HIGHEST_DEGREE
    if not family.is_one_quantile:
        most = 2 if family.has_bends else 1
    # A covariance needs about twice as many degrees of freedom as it has rows.
    supported = int(min(estimates.sampling_df, estimates.design.n_obs) / (2 * columns))
    return max(min(most, len(estimates.quantiles) - 1, supported), 1)


def _polynomials(quantiles: tuple[float, ...], degree: int) -> Floats:
    """Return H, the orthonormal polynomials in the quantiles' normal scores: (degree, quantile)."""
    scores = normal_scores(np.array(quantiles))
    return np.asarray(np.linalg.qr(np.vander(scores - scores.mean(), degree + 1, True))[0][:, 1:].T)
