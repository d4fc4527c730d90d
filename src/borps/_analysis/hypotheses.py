"""Tests of terms: that a term has no effect, and that a pure shift explains it."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from borps._analysis import scales
from borps._analysis.caveats import Caveats, warn_of_bias
from borps._analysis.tables import noted, ordered_product, tabulate, warn_of_intervals
from borps._data import Design, Term
from borps._data.table import distinct_rows
from borps._inference.samples import Samples
from borps._inference.slopes import maps
from borps._inference.slopes.posterior import mixing_of_fit, samples_last
from borps._inference.uncertainty.collapse import collapse_warning, collapsed_terms
from borps._inference.uncertainty.design_variance import is_two_way
from borps._inference.uncertainty.estimates import Estimates
from borps._inference.uncertainty.quantity import Quantity, Test, wald_test
from borps._inference.uncertainty.robust import for_testing, with_posterior_intervals
from borps._runtime.options import RunOptions
from borps._utils.types import Floats
from borps._utils.wording import listing
from borps._warnings import DataWarning, warn

# --- Wald tests of each whole term's entries of a vector.


def type_two(
    values: Quantity, design: Design, terms: Sequence[Sequence[Term]] | None = None
) -> list[Test]:
    """Test each term, or each set of them, as if the interactions that contain it were absent.

    With its interactions free, a main effect would be the effect at the other factor's reference
    level. So the interactions' estimates are regressed out of the term's, by their covariance.

    Parameters
    ----------
    values
        A vector with an entry for each column of the design. It may hold several such vectors, one
        after another, which are then tested together.
    design
        Says which columns each whole term has.
    terms
        The sets of whole terms to test. By default, each whole term alone.
    """
    root, identity, tests = values.root(), np.eye(values.estimate.size), []

    def places(some: Sequence[Term]) -> list[int]:
        starts = range(0, len(identity), len(design.terms))
        return [start + column for start in starts for term in some for column in term.columns]

    for own in terms or [[term] for term in design.whole_terms]:
        outer = [
            t
            for t in design.whole_terms
            if t not in own and any(design.contains(t, o) for o in own)
        ]
        contrast: Floats = identity[places(own)]
        if above := places(outer):
            regression = np.linalg.lstsq(root[above].T, root[places(own)].T, rcond=None)[0]
            contrast = contrast - regression.T @ identity[above]
        tests.append(values.combined(contrast).test())
    return tests


def choose_terms(design: Design, terms: object) -> dict[str, list[Term]]:
    """Return what each row of a table tests: every whole term, or else the named ones together."""
    known = {term.name: term for term in design.whole_terms}
    if not known:
        raise ValueError("The model has no terms to test.")
    if terms is None:
        return {name: [term] for name, term in known.items()}
    names: list[Any] = list(dict.fromkeys(terms)) if isinstance(terms, list | tuple) else [terms]
    if not names or any(name not in known for name in names):
        raise ValueError(f"terms must be some of {listing(known, 12)}, not {terms!r}.")
    return {" + ".join(names): [known[name] for name in names]}


# --- Whether a pure shift of the latent variable explains each term.

# At the 95% level, a spread is a finding if its posterior odds are over this. Noise reaches them in
# under 5% of the data sets of study/spread.py. For a level of 1 - p, the odds are scaled in
# proportion to 1 / (-p log p), which is Sellke, Bayarri and Berger's bound on a Bayes factor.
_FINDING_ODDS = 3.0
_COLUMNS = (
    "The probability is that a pure shift does not explain the term: it has a spread, which is the "
    "estimate, or a bend. The sign belongs to the model's latent scale: for the direction of a "
    "change, use contrast()."
)
_THREE_LEVELS = (
    "Three levels leave the form poorly determined: two cutpoints can hardly tell a spread from a "
    "curve or from a skewed error."
)


def spread(estimates: Estimates, level: float) -> pd.DataFrame:
    """Return gamma with intervals, and a verdict for each term."""
    if not estimates.family.has_spread:
        raise ValueError(
            f"{estimates.family.name} has no spread: that needs one model for all quantiles in "
            "which effects may change. Use Model.fit_joint."
        )
    table = _table(estimates, level)
    if not estimates.family.has_submodels:
        return table
    if message := unweighed_clusters(estimates):
        warn(f"{message} Here the verdict comes from the interval alone.", DataWarning)
    return noted(table, [message or _COLUMNS, *_three_levels(estimates)])


def unweighed_clusters(estimates: Estimates) -> str | None:
    """Say so if a bootstrap has clusters that the flexible form's evidence took no account of."""
    design, clusters = estimates.design, estimates.parts[0].clusters
    if clusters is None or not estimates.family.has_submodels:
        return None
    if clusters.max() + 1 == (design.n_obs if design.groups is None else len(design.groups.labels)):
        return None
    return (
        "The flexible form weighed its evidence for a spread without the clusters that were given "
        'to bootstrap(), so it has no probability and no test("spread") for them. Declare the '
        "clusters on the Model, and fit again."
    )


def gamma_of(estimates: Estimates) -> Quantity:
    """Return each column's spread."""
    return estimates.evaluate(lambda samples: samples_last(samples.block("gamma")[0]))


def _table(estimates: Estimates, level: float) -> pd.DataFrame:
    gamma = gamma_of(estimates)
    columns: dict[str, np.ndarray] = gamma.columns(level)
    mixing = mixing_of_fit(estimates, lambda posterior: posterior.block("gamma"))
    if not estimates.family.has_submodels:
        columns |= mixing | {"significant": gamma.excludes_zero(level)}
    else:
        is_ever_in = estimates.mean(lambda s: samples_last(np.abs(s.block("gamma")[0]))) > 0
        columns |= {name: np.where(is_ever_in, each, np.nan) for name, each in mixing.items()}
        probability, odds = estimates.mean(_changes), _finding_odds(level)
        columns |= {"probability": probability, "significant": probability > odds / (1 + odds)}
        if unweighed_clusters(estimates):
            columns["probability"] = np.full(len(probability), np.nan)
            columns["significant"] = gamma.excludes_zero(level)
    return tabulate(columns, pd.Index(estimates.design.terms, name="term"))


def _changes(samples: Samples) -> Floats:
    """Return 1 where a draw's submodel gives the term a spread or a bend: (term, draw)."""
    is_in = (samples.block("gamma")[0] != 0) | (samples.block("kappa")[0] != 0)
    return samples_last(is_in.astype(np.float64))


def _finding_odds(level: float) -> float:
    tails = np.minimum([0.05, 1 - level], np.exp(-1))
    usual, wanted = tails * np.log(tails)
    return float(_FINDING_ODDS * usual / wanted)


def spread_notes(estimates: Estimates, level: float) -> list[str]:
    """Return what a printed result of the flexible form says of the spread."""
    if not estimates.family.has_submodels:
        return []
    if not all(part.posterior.has_converged for part in estimates.parts):
        return ["Whether a pure shift explains the data cannot be read from this fit."]
    if message := unweighed_clusters(estimates):
        return [message]
    spreads = ", ".join(_findings(estimates, level)) or "none"
    names = [name for part in estimates.parts for name in part.posterior.findings["additions"]]
    usual = [name for name in dict.fromkeys(names) if 2 * names.count(name) >= len(estimates.parts)]
    return [
        f"Terms that a pure shift does not explain (see .spread()): {spreads}. For the size and "
        "direction of a change, see .contrast(between=...).",
        f"Curves and interactions that the location probably needs: {', '.join(usual) or 'none'}.",
        *_three_levels(estimates),
    ]


def _findings(estimates: Estimates, level: float) -> list[str]:
    """Name each whole term that has a spread or a bend, with the evidence."""
    probabilities, odds = estimates.mean(_changes), _finding_odds(level)
    own = [(term.name, probabilities[term.columns[0]]) for term in estimates.design.whole_terms]
    return [
        f"{name} (probability {'over 0.99' if p > 0.99 else f'{p:.2f}'})"
        for name, p in own
        if p > odds / (1 + odds)
    ]


def _three_levels(estimates: Estimates) -> list[str]:
    return [_THREE_LEVELS] if len(estimates.design.fitted_levels) == 3 else []


# --- Wald tests of whole terms.

_ROBUST = (
    "These tests use the robust covariance. The posterior intervals of this BORPS fit are often "
    'narrower: for intervals that agree with the tests, fit with intervals="robust".'
)
# With n rows for p columns, a pinned map raises a Wald statistic by roughly 4 p / n of itself. With
# this many rows for each column that is 2%, which can be ignored.
_ROWS_FOR_A_COLUMN = 200


def test(estimates: Estimates, what: str, options: RunOptions, terms: object) -> pd.DataFrame:
    """Test each whole term's slopes at each quantile, or its spread."""
    chosen = choose_terms(estimates.design, terms)
    names = list(chosen)

    def rows_with(flagged: list[str]) -> list[str]:
        return [name for name, own in chosen.items() if any(t.name in flagged for t in own)]

    if what == "spread":
        tested, index, run = estimates, pd.Index(names, name="term"), _test_spread
        if message := unweighed_clusters(estimates):
            raise ValueError(message)
        spread(estimates, 0.95)  # for its refusal, and its warnings
    else:
        tested, run = (
            for_testing(estimates, options),
            partial(_test_slopes, terms=list(chosen.values())),
        )
        index = ordered_product(quantile=estimates.quantiles, term=names)
    found = run(tested)
    is_of_posterior = what == "spread" or tested.estimator().reads_posterior
    if is_of_posterior and (collapsed := collapsed_terms(tested)):
        message = f"{collapse_warning(collapsed)} Its test is the more cautious of the two."
        warn(message, DataWarning)
        pairs = zip(found, run(with_posterior_intervals(tested)), strict=True)
        found = [
            model if term in rows_with(collapsed) and not own.p_value > model.p_value else own
            for term, (own, model) in zip(index.get_level_values("term"), pairs, strict=True)
        ]
    warn_of_intervals(tested, 0.95)
    table = pd.DataFrame(found, index)
    if absorbed := rows_with(absorbed_terms(estimates.design)):
        table.loc[index.get_level_values("term").isin(absorbed), ["statistic", "p_value"]] = np.nan
        warn(
            f"{listing(absorbed)} has a slope for every cluster, so no variation between clusters "
            "is left to judge it by. Its p-value is NaN, and its intervals mean nothing.",
            DataWarning,
        )
    untested = table.index[table["p_value"].isna()].get_level_values("term").unique()
    if untested := untested.difference(absorbed).tolist():
        warn(
            f"{listing(untested)} cannot be tested: it has more columns than the design's degrees "
            "of freedom, or the draws or replicates, can support. Its p-value is NaN.",
            DataWarning,
        )
    biased = Caveats(tested, scales.signed_scale(tested)).biased
    warn_of_bias(biased)
    return noted(table, [None if tested is estimates else _ROBUST, biased.note])


def absorbed_terms(design: Design) -> list[str]:
    """Name the terms that give each cluster of one of two crossed factors a level of its own."""
    if not is_two_way(design):
        return []
    assert design.survey is not None
    names = []
    for term, clusters in product(design.whole_terms, design.survey.factors):
        if len(term.columns) >= (count := len(np.unique(clusters))) - 1:
            columns = list(design.X[:, list(term.columns)].T)
            names += [term.name] * (len(distinct_rows([clusters, *columns])[0]) == count)
    return names


def _test_slopes(estimates: Estimates, terms: Sequence[Sequence[Term]]) -> list[Test]:
    """Test each set of terms at each quantile, on a scale that keeps its sign.

    On a pinned scale the population's SD is fixed, so the map shrinks the slopes more as they grow.
    That understates their variance along their own direction, which matters in a test of many
    columns with few rows. The sigma scale has no such flaw, so a term of several columns then gets
    the larger of the two p-values.
    """
    scale, design = scales.signed_scale(estimates), estimates.design
    found = _tests_on(estimates, scale, terms)
    has_several = any(test.df > 1 for test in found)
    is_few = design.effective_n < _ROWS_FOR_A_COLUMN * len(design.terms)
    if not (
        scale in maps.SCALES and estimates.estimator().reads_posterior and has_several and is_few
    ):
        return found
    pairs = zip(found, _tests_on(estimates, "sigma", terms), strict=True)
    return [own if test.df > 1 and own.p_value > test.p_value else test for test, own in pairs]


def _tests_on(estimates: Estimates, scale: str, terms: Sequence[Sequence[Term]]) -> list[Test]:
    slopes = estimates.estimator(scale).evaluate(estimates, scale)
    at_each = np.split(np.eye(slopes.estimate.size), len(estimates.quantiles))
    return [
        each
        for rows in at_each
        for each in type_two(slopes.combined(rows), estimates.design, terms)
    ]


def _test_spread(estimates: Estimates) -> list[Test]:
    if not estimates.family.has_submodels:
        return type_two(gamma_of(estimates), estimates.design)
    return [_stored_test(estimates, term.name) for term in estimates.design.whole_terms]


def _stored_test(estimates: Estimates, name: str) -> Test:
    """Return the likelihood-ratio test of a term's spread that the flexible form stored.

    A Wald test would not do, because draws from a mixture of submodels are far from normal.
    """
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
