"""From checked data and the user's settings to a posterior, with its warnings."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._inference import cautions as _cautions
from borps._inference.posterior import Posterior, make_problems
from borps._mcmc import paper as _paper
from borps._mcmc.chains import DEFAULT_SCHEDULE, Runner, Schedule, sample
from borps._utils.arguments import check_choice
from borps._warnings import Caution, give
from borps.priors import LassoPrior, NormalPrior, PaperPrior

_SAMPLERS = ("auto", "collapsed", "paper")
_JOINT_SCHEDULE = Schedule(draws=1000, warmup=500, chains=4)


def fit(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    sampler: str,
    prior: Any,
    lengths: tuple[Any, Any, Any],
    **running: Any,
) -> Posterior:
    """Sample the BORPS posterior at each quantile. `lengths` are draws, warm-up and chains."""
    prior = _check_prior(check_choice("sampler", sampler, _SAMPLERS), prior)
    schedule = _paper.PAPER_SCHEDULE if sampler == "paper" else DEFAULT_SCHEDULE
    width = len(quantiles) * (len(design.terms) + table.levels)
    runner = Runner.checked(schedule.overridden(*lengths), width, **running)

    if isinstance(prior, PaperPrior):
        posterior, faults = _sample_paper(design, table.unscaled(), quantiles, prior, runner)
        remedy = 'The paper\'s sweep often mixes this slowly; use the default sampler="auto".'
    else:
        sampler = sampler if table.can_sweep else "collapsed"
        posterior = _sample(design, table, quantiles, sampler, prior, runner)
        faults, remedy = [None] * len(quantiles), "Raise draws and warmup."
    cautions = _cautions.undecided_terms(posterior, table, runner)
    return _with_cautions(posterior, cautions + _cautions.unconverged(posterior, faults, remedy))


def fit_joint(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    lengths: tuple[Any, Any, Any],
    **running: Any,
) -> Posterior:
    """Sample the joint model once, to be read at each quantile."""
    if table.levels == 2:
        raise ValueError(
            f"The joint model needs at least three levels, and {design.outcome} has two, which "
            "cannot tell a shift from a change in spread. Use Model.fit."
        )
    width = (len(quantiles) + 2) * (len(design.terms) + table.levels)
    runner = Runner.checked(_JOINT_SCHEDULE.overridden(*lengths), width, **running)
    posterior = _sample(design, table, quantiles, "joint", None, runner)
    cautions = _cautions.undecided_terms(posterior, table, runner)
    return _with_cautions(posterior, cautions + _cautions.of_joint_fit(posterior))


def _with_cautions(posterior: Posterior, cautions: list[Caution]) -> Posterior:
    return replace(posterior, cautions=give(cautions))


def _check_prior(sampler: str, prior: Any) -> NormalPrior | LassoPrior | PaperPrior:
    if prior is None:
        return PaperPrior() if sampler == "paper" else NormalPrior()
    kinds = (PaperPrior,) if sampler == "paper" else (NormalPrior, LassoPrior)
    if not isinstance(prior, kinds):
        names = " or ".join(f"borps.{kind.__name__}(...)" for kind in kinds)
        raise TypeError(f'With sampler="{sampler}", prior must be None or {names}, not {prior!r}.')
    return prior


def _sample(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    sampler: str,
    prior: NormalPrior | LassoPrior | None,
    runner: Runner,
) -> Posterior:
    mass = table.level_mass()
    problems = make_problems(sampler, prior, quantiles, len(design.terms), mass)
    parameters = sample(problems, table, runner, sweep=sampler == "auto")
    warmup = runner.schedule.warmup
    return Posterior(
        design, quantiles, sampler, prior, warmup, table.centre, table.scale, mass, parameters
    )


def _sample_paper(
    design: Design, table: Table, quantiles: tuple[float, ...], prior: PaperPrior, runner: Runner
) -> tuple[Posterior, list[str | None]]:
    _paper.check_sweepable(table, 'sampler="paper"', 'Use the default sampler="auto".')
    terms, mass = len(design.terms), table.level_mass()
    _paper.slope_prior(prior.b0, prior.B0, terms)
    rows, starts = table.expanded(table.counts), _paper.row_sum_quantiles(table, table.counts)
    chain = partial(_paper.run_paper_chain, rows, starts)
    keys = [problem.seed_key for problem in make_problems("paper", prior, quantiles, terms, mass)]
    results = runner.run(
        [
            (key, partial(chain, q, prior, runner.schedule))
            for key, q in zip(keys, quantiles, strict=True)
        ]
    )
    parameters, sigma = (np.array([[run[k] for run in runs] for runs in results]) for k in (0, 1))
    faults = [
        _paper.runaway(scales, draws[..., terms:], starts, prior)
        for scales, draws in zip(sigma, parameters, strict=True)
    ]
    settings = ("paper", prior, runner.schedule.warmup, table.centre, table.scale, mass)
    return Posterior(design, quantiles, *settings, parameters, sigma), faults
