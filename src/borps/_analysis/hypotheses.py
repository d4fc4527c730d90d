"""Tests of terms: that a term has no effect, and that a pure shift explains it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from borps._analysis.caveats import Caveats
from borps._analysis.tables import noted, ordered_product, tabulate, warn_of_intervals
from borps._data import Design, Term
from borps._inference.samples import Samples
from borps._inference.slopes.posterior import mixing_of_fit, samples_last
from borps._inference.uncertainty.estimates import Estimates
from borps._inference.uncertainty.quantity import Quantity, Test, wald_test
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
            "which effects may change. Use Model.fit_joint, or a BORPS fit's .flexible."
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

_VERDICT = ["statistic", "p_value"]


def test_slopes(estimates: Estimates, scale: str, terms: object) -> pd.DataFrame:
    """Test each whole term's slopes at each quantile, by the covariance that `summary` reads."""
    chosen, caveats = choose_terms(estimates.design, terms), Caveats(estimates, scale)
    slopes = estimates.estimator(scale).evaluate(estimates, scale).additive
    found = [
        each
        for rows in np.split(np.eye(slopes.estimate.size), len(estimates.quantiles))
        for each in type_two(slopes.combined(rows), estimates.design, list(chosen.values()))
    ]
    index = ordered_product(quantile=estimates.quantiles, term=list(chosen))
    table = table_of_tests(found, index, chosen, caveats)
    table.loc[index.isin(caveats.unstable.quantiles, "quantile"), _VERDICT] = np.nan
    return noted(table, [caveats.unstable.note if caveats.unstable else None, *caveats.of_slopes()])


def test_spread(estimates: Estimates) -> pd.DataFrame:
    """Test each whole term's spread."""
    chosen = choose_terms(estimates.design, None)
    if message := unweighed_clusters(estimates):
        raise ValueError(message)
    spread(estimates, 0.95)  # for its refusal, and its warnings
    index, caveats = pd.Index(list(chosen), name="term"), Caveats(estimates, estimates.scale)
    return table_of_tests(_test_spread(estimates), index, chosen, caveats)


def table_of_tests(
    tests: Sequence[Test], index: pd.Index, chosen: Mapping[str, list[Term]], caveats: Caveats
) -> pd.DataFrame:
    """Tabulate tests of the `chosen` terms. One that cannot be made is NaN, with its cause."""
    table, names = pd.DataFrame(tests, index), index.get_level_values("term")
    causes = {
        name: caveats.untestable[term.name]
        for name, own in chosen.items()
        for term in own
        if term.name in caveats.untestable
    }
    notes = list(dict.fromkeys(causes.values()))
    if others := names[table["p_value"].isna()].unique().difference(list(causes)).tolist():
        notes.append(
            f"{listing(others)} cannot be tested: it has more columns than the design's degrees "
            "of freedom, or the draws or replicates, can support. Its p-value is NaN."
        )
    table.loc[names.isin(list(causes)), _VERDICT] = np.nan
    warn_of_intervals(caveats.estimates, 0.95)
    for note in notes:
        warn(note, DataWarning)
    return noted(table, notes)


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
