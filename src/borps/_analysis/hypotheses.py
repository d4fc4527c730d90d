"""Wald tests of whole terms."""

import numpy as np
import pandas as pd

from borps._analysis import scales, spread
from borps._analysis.tables import noted, ordered_product, warn_of_intervals
from borps._analysis.wald import type_two
from borps._inference.collapse import collapse_warning, collapsed_terms
from borps._inference.estimates import Estimates
from borps._inference.intervals import for_testing, with_posterior_intervals
from borps._inference.quantity import Test, wald_test
from borps._runtime.options import RunOptions
from borps._utils.arguments import check_choice
from borps._utils.wording import listing
from borps._warnings import DataWarning, warn

_ROBUST = (
    "These tests use the robust covariance. The posterior intervals of this BORPS fit are often "
    'narrower: for intervals that agree with the tests, fit with intervals="robust".'
)


def test(estimates: Estimates, what: str, options: RunOptions) -> pd.DataFrame:
    """Test each whole term's slopes at each quantile, or its spread."""
    check_choice("what", what, ("slopes", "spread"))
    names = [term.name for term in estimates.design.whole_terms]
    if not names:
        raise ValueError("The model has no terms to test.")
    if what == "spread":
        tested, index, run = estimates, pd.Index(names, name="term"), _test_spread
        if message := spread.unweighed_clusters(estimates):
            raise ValueError(message)
        spread.spread(estimates, 0.95)  # for its refusal, and its warnings
    else:
        tested, run = for_testing(estimates, options), _test_slopes
        index = ordered_product(quantile=estimates.quantiles, term=names)
    found = run(tested)
    if collapsed := collapsed_terms(tested):
        message = f"{collapse_warning(collapsed)} Its test is the more cautious of the two."
        warn(message, DataWarning)
        pairs = zip(found, run(with_posterior_intervals(tested)), strict=True)
        found = [
            model if term in collapsed and not own.p_value > model.p_value else own
            for term, (own, model) in zip(index.get_level_values("term"), pairs, strict=True)
        ]
    warn_of_intervals(tested, 0.95)
    table = pd.DataFrame(found, index)
    if untested := table.index[table["p_value"].isna()].get_level_values("term").unique().tolist():
        warn(
            f"{listing(untested)} cannot be tested: it has more columns than the design's degrees "
            "of freedom, or the replicates, can support. Its p-value is NaN.",
            DataWarning,
        )
    return noted(table, [None if tested is estimates else _ROBUST])


def _test_slopes(estimates: Estimates) -> list[Test]:
    slopes = scales.evaluate(estimates, "beta", scales.signed_scale(estimates))
    at_each = np.split(np.eye(slopes.estimate.size), len(estimates.quantiles))
    return [each for rows in at_each for each in type_two(slopes.combined(rows), estimates.design)]


def _test_spread(estimates: Estimates) -> list[Test]:
    if not estimates.family.has_submodels:
        return type_two(spread.gamma_of(estimates), estimates.design)
    return [_stored_test(estimates, term.name) for term in estimates.design.whole_terms]


def _stored_test(estimates: Estimates, name: str) -> Test:
    """Read the test that the fit made, where the draws mix forms and so are far from normal."""
    from scipy.special import fdtrc

    each = [
        next(test[1:] for test in part.posterior.findings["spread_tests"] if test[0] == name)
        for part in estimates.parts
    ]
    statistics, entries, m = np.array([statistic for statistic, _ in each]), each[0][1], len(each)
    if m == 1:
        return wald_test(float(statistics[0]), entries, estimates.interval_method.df)
    # D2 of Li, Meng, Raghunathan and Rubin (1991).
    increase = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1) + 1e-12
    f = max(statistics.mean() / entries - (m + 1) / (m - 1) * increase, 0.0) / (1 + increase)
    df = entries ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2
    df = min(df, estimates.interval_method.df)
    return Test(f, entries, float(fdtrc(entries, df, f)))
