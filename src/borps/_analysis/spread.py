"""Whether a pure shift of the latent variable explains each term."""

from typing import Literal

import numpy as np
import pandas as pd

from borps._analysis.scales import extra_columns, samples_last
from borps._analysis.tables import noted, tabulate
from borps._analysis.wald import type_two
from borps._inference.diagnose import has_converged
from borps._inference.estimates import Estimates
from borps._inference.joint_fitting import form_warning
from borps._inference.quantity import Quantity
from borps._inference.samples import Samples
from borps._utils.types import Floats
from borps._warnings import DataWarning, FormWarning, warn

# The odds of a change that are a finding at the 95% level: noise reaches them in under 5% of data
# sets. Other levels scale them by the tail's size, as Sellke, Bayarri and Berger's bound does.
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
    if missing := _named(estimates, "missing_terms"):
        warn(form_warning(missing), FormWarning)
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
    mixing = extra_columns(estimates, lambda posterior: posterior.block("gamma"))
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
    """Return 1 where a draw's form gives the term a spread or a bend."""
    is_in = (samples.block("gamma")[0] != 0) | (samples.block("kappa")[0] != 0)
    return samples_last(is_in.astype(np.float64))


def _finding_odds(level: float) -> float:
    tails = np.minimum([0.05, 1 - level], np.exp(-1))
    usual, wanted = tails * np.log(tails)
    return float(_FINDING_ODDS * usual / wanted)


def _named(estimates: Estimates, finding: Literal["missing_terms", "additions"]) -> list[str]:
    """Return the terms that at least half of the data sets list under a finding."""
    names = [name for part in estimates.parts for name in part.posterior.findings.get(finding, ())]
    return [name for name in dict.fromkeys(names) if 2 * names.count(name) >= len(estimates.parts)]


def notes(estimates: Estimates, level: float) -> list[str]:
    """Return what a printed result says of the spread."""
    if not estimates.family.has_spread or not all(
        p.samples.has_all_blocks for p in estimates.parts
    ):
        return []
    if doubt(estimates) or not all(has_converged(part.posterior) for part in estimates.parts):
        return ["Whether a pure shift explains the data cannot be read from this fit."]
    if message := unweighed_clusters(estimates):
        return [message]
    found = ", ".join(_findings(estimates, level)) or "none"
    lines = [
        f"Terms that a pure shift does not explain (see .spread()): {found}. For the size and "
        'direction of a change, see .contrast(between=..., scale="normal").'
    ]
    if estimates.family.has_submodels:
        found = ", ".join(_named(estimates, "additions")) or "none"
        lines.append(f"Curves and interactions that the location probably needs: {found}.")
    return lines + _three_levels(estimates)


def _findings(estimates: Estimates, level: float) -> list[str]:
    """Name each whole term that has a spread, with the evidence."""
    terms = estimates.design.whole_terms
    if estimates.family.has_submodels:
        probabilities, odds = estimates.mean(_changes), _finding_odds(level)
        own = [(term.name, probabilities[term.columns[0]]) for term in terms]
        return [
            f"{name} (probability {'over 0.99' if p > 0.99 else f'{p:.2f}'})"
            for name, p in own
            if p > odds / (1 + odds)
        ]
    tests = zip(terms, type_two(gamma_of(estimates), estimates.design), strict=True)
    return [
        f"{term.name} (p {'< 0.0001' if test.p_value < 1e-4 else f'= {test.p_value:.2g}'})"
        for term, test in tests
        if test.p_value < 1 - level
    ]


def _three_levels(estimates: Estimates) -> list[str]:
    return [_THREE_LEVELS] if len(estimates.design.fitted_levels) == 3 else []


def doubt(estimates: Estimates) -> str | None:
    """Return a plot's reminder that the fit's check of its form failed, if it did."""
    if not _named(estimates, "missing_terms"):
        return None
    return "The formula lacks a curve or interaction, so changes with the quantile may be false."
