"""Choose a fit's intervals, and attach them to its posterior."""

from dataclasses import replace

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._inference.collapse import collapse_warning, collapsed_terms
from borps._inference.design_variance import has_design
from borps._inference.estimates import Estimates, FitEstimates
from borps._inference.linearisation import linearise
from borps._inference.pooling import PooledEstimates
from borps._inference.rules import Rule
from borps._inference.samples import Posterior, Replicates
from borps._runtime.options import RunOptions
from borps._utils.arguments import check_choice
from borps._warnings import DataWarning, emit


def choose_intervals(intervals: str | None, design: Design) -> str:
    """Return "posterior" or "robust", or refuse before any sampling."""
    if intervals is None:
        return "robust" if has_design(design) else "posterior"
    check_choice("intervals", intervals, ("posterior", "robust"))
    if intervals == "robust" and design.groups is not None:
        raise ValueError(
            'intervals="robust" does not work with random effects. For intervals that do not rest '
            "on the model, use fit.bootstrap(), which resamples whole groups."
        )
    return intervals


def with_intervals(
    posterior: Posterior, table: Table, intervals: str, scale: str, options: RunOptions
) -> FitEstimates:
    """Return a fit's estimates."""
    if intervals == "posterior":
        return FitEstimates(posterior, posterior, Rule(), scale)
    steps, rule, diagnostics = linearise(posterior, table, options)
    if names := collapsed_terms(FitEstimates(posterior, steps, rule)):
        diagnostics.append((collapse_warning(names), DataWarning))
    warnings = posterior.warnings + emit(diagnostics)
    return FitEstimates(replace(posterior, warnings=warnings), steps, rule, scale)


def for_testing(estimates: Estimates, options: RunOptions) -> Estimates:
    """Replace the posterior covariance of a working likelihood, which makes tests too liberal."""
    is_working = estimates.family.is_one_quantile and estimates.design.groups is None
    if estimates.interval_method.samples_rows or not is_working:
        return estimates
    return _linearised(estimates, options, across_quantiles=False)


def across_quantiles(estimates: Estimates, options: RunOptions) -> Estimates:
    """Return estimates whose samples belong together from one quantile to the next.

    Those of a joint form do, and a bootstrap's. BORPS's separate fits need their joint sandwich.
    """
    first = estimates.parts[0]
    if len(first.posterior.families) == 1 or isinstance(first.samples, Replicates):
        return estimates
    return _linearised(estimates, options, across_quantiles=True)


def _linearised(estimates: Estimates, options: RunOptions, *, across_quantiles: bool) -> Estimates:
    parts, unsaid = [], []
    for part in estimates.parts:
        design, posterior = part.design, part.posterior
        steps, rule, diagnostics = linearise(
            posterior, Table.from_design(design), options, across_quantiles=across_quantiles
        )
        if not (part.rule.samples_rows or has_design(design) or design.groups):
            rule = replace(rule, df=np.inf)
        parts.append(replace(part, samples=steps, rule=rule))
        unsaid += [each for each in diagnostics if each[0] not in posterior.warnings]
    emit(list(dict.fromkeys(unsaid)))
    return _joined(parts)


def with_posterior_intervals(estimates: Estimates) -> Estimates:
    """Return the same fits, with the uncertainty that their posteriors give."""
    return _joined([replace(p, samples=p.posterior, rule=Rule()) for p in estimates.parts])


def _joined(parts: list[FitEstimates]) -> Estimates:
    return parts[0] if len(parts) == 1 else PooledEstimates(tuple(parts))
