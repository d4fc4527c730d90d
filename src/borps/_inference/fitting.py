"""From checked data to a posterior with its warnings, for BORPS and for the joint forms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._families import Family, LaplaceFamily, PaperFamily, ProportionalFamily, with_groups
from borps._families.joint import LEAST_LINEAR_SCALE
from borps._inference.diagnose import (
    convergence_warning,
    family_trouble,
    group_warnings,
    undecided_terms,
)
from borps._inference.flexible.sampling import find_mixture, sample_mixture
from borps._inference.samples import Posterior
from borps._mcmc import paper
from borps._mcmc.chains import sample
from borps._mcmc.diagnostics import transitions_of
from borps._mcmc.schedule import DEFAULT_SCHEDULE, Schedule, run_chains
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads, showing_time
from borps._utils.types import Floats
from borps._warnings import DataWarning, Diagnostic, emit
from borps.priors import AnyPrior, LassoPrior, NormalPrior, PaperPrior

# --- From checked data to the BORPS posterior at each quantile, with its warnings.

SCHEDULES = {"auto": DEFAULT_SCHEDULE, "collapsed": DEFAULT_SCHEDULE, "paper": paper.PAPER_SCHEDULE}


def check_prior(sampler: str, prior: object) -> AnyPrior:
    """Return the sampler's default prior, or the user's if it suits the sampler."""
    kinds = (PaperPrior,) if sampler == "paper" else (NormalPrior, LassoPrior)
    if prior is None:
        return kinds[0]()
    if not isinstance(prior, kinds):
        names = " or ".join(f"borps.{kind.__name__}(...)" for kind in kinds)
        raise TypeError(f'With sampler="{sampler}", prior must be None or {names}, not {prior!r}.')
    return prior


def fit(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    sampler: str,
    prior: AnyPrior,
    schedule: Schedule,
    options: RunOptions,
) -> Posterior:
    """Sample the BORPS posterior at each quantile."""
    schedule.check_memory(len(quantiles) * (len(design.terms) + table.levels))
    if isinstance(prior, PaperPrior):
        posterior, mixing = _fit_as_published(design, table, quantiles, prior, schedule, options)
    else:
        sweep = sampler == "auto" and table.can_sweep and bool(design.terms) and not design.groups
        if design.groups is not None:
            schedule = schedule.with_groups()
        weights = table.level_weights()
        families = [
            with_groups(LaplaceFamily(len(design.terms), weights, q, prior), design)
            for q in quantiles
        ]
        posterior, troubles = sample_posterior(
            design, table, families, schedule, options, sweep=sweep
        )
        posterior = replace(posterior, sampler="auto" if sweep else "collapsed", prior=prior)
        mixing = convergence_warning(troubles, schedule.advice())
    return replace(posterior, warnings=emit(undecided_terms(posterior, table, options) + mixing))


def sample_posterior(
    design: Design,
    table: Table,
    families: Sequence[Family],
    schedule: Schedule,
    options: RunOptions,
    *,
    sweep: bool = False,
) -> tuple[Posterior, list[str]]:
    """Sample any families. Return what is still wrong with the chains of each, too.

    The caller names the sampler, and gives the warning.
    """
    posterior_of = partial(
        Posterior,
        design=design,
        centre=table.centre,
        column_sd=table.column_sd,
        sampler="collapsed",
        prior=None,
        warmup=schedule.warmup,
    )

    def check(index: int, parameters: Floats, stats: Floats) -> str:
        alone = posterior_of(
            families=(families[index],), parameters=parameters[None], sample_stats=stats[None]
        )
        return family_trouble(alone)

    draws = sample(families, table, schedule, options, sweep=sweep, check=check)
    if design.groups is not None:
        rows = families[0].prepare(table).rows()
        checks = [
            partial(family.with_enough_nodes, rows, np.concatenate(chains))
            for family, chains in zip(families, draws.parameters, strict=True)
        ]
        with showing_time(options.progress, "Checking the quadrature"):
            families = run_on_threads(checks, options.threads)
        emit(group_warnings(families))  # a printed fit repeats them among its notes on the groups
    posterior = posterior_of(
        families=tuple(families),
        parameters=draws.parameters,
        sample_stats=draws.sample_stats,
        findings={"transitions": transitions_of(draws.sample_stats), "lengths": draws.lengths},
        has_converged=not any(draws.troubles),
    )
    return posterior, draws.troubles


def _fit_as_published(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    prior: PaperPrior,
    schedule: Schedule,
    options: RunOptions,
) -> tuple[Posterior, list[Diagnostic]]:
    if design.groups is not None or not design.terms:
        lack = "needs a term" if design.groups is None else "has no random effects"
        raise ValueError(f'sampler="paper" {lack}. Use the default sampler="auto".')
    paper.check_sweepable(table, 'sampler="paper"', 'Use the default sampler="auto".')
    table, terms = table.unscaled(), len(design.terms)
    paper.slope_prior(prior.b0, prior.B0, terms)
    families = tuple(PaperFamily(terms, table.level_weights(), q) for q in quantiles)
    starts = paper.row_sum_quantiles(table, table.counts)
    chain = partial(paper.run_paper_chain, table.expanded(table.counts), starts, prior)
    samplers = [(family.seed_key, partial(chain, family)) for family in families]
    posterior = Posterior(
        design=design,
        families=families,
        centre=table.centre,
        column_sd=table.column_sd,
        parameters=np.array(run_chains(samplers, schedule, options)),
        sampler="paper",
        prior=prior,
        warmup=schedule.warmup,
    )
    runaways = [paper.runaway(families[0], draws, starts, prior) for draws in posterior.parameters]
    remedy = 'The paper\'s sweep often mixes this slowly; use the default sampler="auto".'
    troubles = [family_trouble(posterior, index, known) for index, known in enumerate(runaways)]
    posterior = replace(posterior, has_converged=not any(troubles))
    return posterior, convergence_warning(troubles, remedy)


# --- From checked data to the joint model's posterior, in each of its forms, with its warnings.

Fitted = tuple[Posterior, list[Diagnostic]]

JOINT_SCHEDULES = {
    # The search has already found each submodel's curvature, so warm-up has less to adapt. Most
    # chains that fail only just fail, so the first rerun is short.
    "flexible": Schedule(draws=1000, warmup=200, chains=4, reruns=(2, 4)),
    "proportional": DEFAULT_SCHEDULE,
}
# The flexible form refuses a term with this many columns and under this many rows for each. The
# limit lies between two trials: with 60 levels of 5 rows the chains never converge, and with 50
# levels of 20 rows they do.
_MANY_COLUMNS, _FEWEST_ROWS = 10, 8
_SEVERAL_MODES = (
    "If long chains still disagree, the posterior has several modes and the data cannot support "
    "this model."
)


def fit_joint(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    form: str,
    prior: object,
    schedule: Schedule,
    options: RunOptions,
) -> Posterior:
    """Sample the joint model once, to be read at each quantile."""
    if not isinstance(prior, NormalPrior | LassoPrior | None):
        raise TypeError(
            f"prior must be None, borps.NormalPrior(...) or borps.LassoPrior(...), not {prior!r}."
        )
    if form == "flexible" and (refusal := flexible_refusal(design, prior)):
        raise ValueError(refusal)
    schedule.check_memory((len(quantiles) + 2) * (len(design.terms) + table.levels))
    if design.groups is not None:
        schedule = schedule.with_groups()
    fit = (
        _fit_flexible if form == "flexible" else partial(_fit_proportional, prior or NormalPrior())
    )
    posterior, diagnostics = fit(design, table, quantiles, schedule, options)
    diagnostics = undecided_terms(posterior, table, options) + diagnostics
    return replace(posterior, sampler="joint", prior=prior, warnings=emit(diagnostics))


def _fit_proportional(
    prior: NormalPrior | LassoPrior,
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    schedule: Schedule,
    options: RunOptions,
) -> Fitted:
    family = ProportionalFamily(len(design.terms), table.level_weights(), quantiles, prior)
    families = [with_groups(family, design)]
    posterior, troubles = sample_posterior(design, table, families, schedule, options)
    return posterior, convergence_warning(troubles, schedule.advice())


def _fit_flexible(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    schedule: Schedule,
    options: RunOptions,
) -> Fitted:
    mixture = find_mixture(design, table, quantiles, options)
    emit(mixture.family.warnings())  # a printed fit repeats them with its groups
    posterior, troubles = sample_mixture(mixture, design, table, schedule, options)
    mixing = convergence_warning(troubles, f"{schedule.advice()} {_SEVERAL_MODES}")
    return posterior, _unidentified(posterior) + mixing


def flexible_refusal(design: Design, prior: object) -> str | None:
    """Say why the flexible form cannot be fitted to these data with this prior, if it cannot."""
    if prior is not None:
        return 'The flexible form has priors of its own. Use form="proportional", or Model.fit.'
    if len(design.fitted_levels) == 2:
        return (
            f"The flexible form needs at least three levels, and {design.outcome} has two, which "
            'cannot tell a shift from a change in spread. Use form="proportional", or Model.fit.'
        )
    if not design.terms:
        return (
            "The flexible form needs a term: without one, nothing shows the shape of the error. "
            'Use form="proportional".'
        )
    # Each level of such a factor could get a scale that fits its few rows exactly.
    for term in design.whole_terms:
        if len(term.columns) >= _MANY_COLUMNS and design.n_obs < _FEWEST_ROWS * len(term.columns):
            return (
                f"{term.name!r} has {len(term.columns)} columns for {design.n_obs:,} observations, "
                "which is too few for the flexible form to give each a spread. Make it a random "
                f"effect, as in (1 | {next(iter(term.variables), 'group')}); or declare it as "
                'clusters=, or use form="proportional".'
            )
    return None


def _unidentified(posterior: Posterior) -> list[Diagnostic]:
    """Check that the data identify the error's distribution, and that its scale stays positive."""
    design = posterior.design
    diagnostics: list[Diagnostic] = []
    if len(design.fitted_levels) == 3 and all(len(np.unique(x)) == 2 for x in design.X.T):
        message = (
            "With three levels and only binary covariates the data cannot identify the error's "
            "distribution, so the prior decides how the joint model's slopes change with the "
            "quantile."
        )
        diagnostics.append((message, DataWarning))

    family, draws = posterior.at(0)
    X, gamma = posterior.scaled(design.X), draws[:, family.blocks["gamma"].slice].mean(axis=0)
    scale = 1 + np.einsum("ij,j->i", X, gamma)
    if narrow := int((scale < LEAST_LINEAR_SCALE).sum()):
        culprit = np.argmin(X[scale.argmin()] * gamma)
        message = (
            f"The fitted scale is near zero (under {LEAST_LINEAR_SCALE} of its average) for "
            f"{narrow:,} of {len(scale):,} rows, chiefly through {design.terms[culprit]!r}. The "
            "slopes by quantile do not describe those rows. Transform that term, or look for "
            "outliers in it."
        )
        diagnostics.append((message, DataWarning))
    return diagnostics
