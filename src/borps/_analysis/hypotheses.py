"""Wald tests of whole terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from borps._analysis import scales, spread
from borps._analysis.tables import ordered_product, warn_of_intervals
from borps._data import WholeTerm
from borps._inference.estimates import Estimates
from borps._inference.intervals import for_testing
from borps._inference.quantity import Quantity, Test, wald_test
from borps._runtime.options import RunOptions
from borps._utils.arguments import check_choice
from borps._utils.types import Floats
from borps._utils.wording import listing
from borps._warnings import DataWarning, warn


def test(estimates: Estimates, what: str, options: RunOptions) -> pd.DataFrame:
    """Test each whole term's slopes at each quantile, or its spread."""
    check_choice("what", what, ("slopes", "spread"))
    terms = estimates.design.whole_terms
    if not terms:
        raise ValueError("The model has no terms to test.")
    names, width = [term.name for term in terms], len(estimates.design.terms)
    if what == "spread":
        index, found = pd.Index(names, name="term"), _test_spread(estimates, terms)
    else:
        estimates = for_testing(estimates, options)
        slopes = scales.evaluate(estimates, "beta", scales.signed_scale(estimates))
        at_each = np.split(np.eye(slopes.estimate.size), len(estimates.quantiles))
        index = ordered_product(quantile=estimates.quantiles, term=names)
        found = [t for rows in at_each for t in _type_two(slopes.combined(rows), terms, width)]
    warn_of_intervals(estimates, 0.95)
    table = pd.DataFrame(found, index)
    if untested := table.index[table["p_value"].isna()].get_level_values("term").unique().tolist():
        warn(
            f"{listing(untested)} cannot be tested: it has more columns than the design's degrees "
            "of freedom, or the replicates, can support. Its p-value is NaN.",
            DataWarning,
        )
    return table


def _test_spread(estimates: Estimates, terms: Sequence[WholeTerm]) -> list[Test]:
    spread.spread(estimates, 0.95)  # for its refusal, and its warnings
    if "spread_tests" in estimates.posterior.findings:
        return [_stored_test(estimates, term.name) for term in terms]
    gamma = estimates.evaluate(lambda samples: scales.samples_last(samples.block("gamma")[0]))
    return _type_two(gamma, terms, len(estimates.design.terms))


def _stored_test(estimates: Estimates, name: str) -> Test:
    """Read the test that the fit made, where the draws mix forms and so are far from normal."""
    from scipy.special import fdtrc

    each = [
        next(rest for term, *rest in part.posterior.findings["spread_tests"] if term == name)
        for part in estimates.parts
    ]
    statistics, entries, m = np.array([statistic for statistic, _ in each]), each[0][1], len(each)
    if m == 1:
        return wald_test(float(statistics[0]), entries, estimates.rule.df)
    # D2 of Li, Meng, Raghunathan and Rubin (1991).
    increase = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1) + 1e-12
    f = max(statistics.mean() / entries - (m + 1) / (m - 1) * increase, 0.0) / (1 + increase)
    df = entries ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2
    df = min(df, estimates.rule.df)
    return Test(f, entries, float(fdtrc(entries, df, f)))


def _type_two(values: Quantity, terms: Sequence[WholeTerm], width: int) -> list[Test]:
    """Test each term as if the interactions that contain it were absent.

    With those free, a main effect is the effect at the other factor's reference level.
    """
    root, identity, tests = values.root(), np.eye(width), []
    for term in terms:
        above = [c for t in terms if set(term.variables) < set(t.variables) for c in t.columns]
        contrast: Floats = identity[list(term.columns)]
        if above and term.variables:
            regression = np.linalg.lstsq(root[above].T, root[list(term.columns)].T, rcond=None)[0]
            contrast = contrast - regression.T @ identity[above]
        tests.append(values.combined(contrast).test())
    return tests
