"""Alhamzawi's method for one time point (AM), and the paper's modification of it."""

from functools import partial
from typing import Any

import numpy as np

from borps._analysis.scales import cutpoint_names, not_clearly_positive
from borps._data.table import Table
from borps._mcmc import paper as _paper
from borps._mcmc.chains import Runner, Schedule, sample
from borps._mcmc.diagnostics import runaway_fault
from borps._runtime.cpu import kernel
from borps._runtime.run import chain_randomness
from borps._utils.arguments import check_choice
from borps._utils.types import Floats
from borps._warnings import give
from borps.baselines import _inputs
from borps.baselines._problems import AlhamzawiProblem
from borps.baselines._result import Estimates, Result, unconverged
from borps.model import Model

_SCHEDULES = {"auto": Schedule(draws=2000, warmup=500, chains=4), "paper": _paper.PAPER_SCHEDULE}
_REMEDIES = {
    "auto": "Raise draws and warmup, or build the model with standardize=True.",
    "paper": 'The Gibbs sweep alone often mixes this slowly; use the default sampler="auto".',
}
_UNSTABLE = (
    "At quantile {:g} the ratio's denominator, the top cutpoint, is not clearly positive, so the "
    "ratio can flip sign or explode. Read the slopes of modified=False, which keep their sign."
)


def alhamzawi(
    model: Model,
    quantile: float,
    *,
    modified: bool = False,
    penalty_prior: tuple[float, float] = (2.5, 4.0),
    sampler: str = "auto",
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    threads: int | None = None,
    rng: Any = None,
    progress: bool | None = None,
) -> Result:
    """Fit Alhamzawi's ordinal quantile regression for one time point: the paper's "AM".

    The error is asymmetric Laplace with scale 1, the cutpoints are ordered uniform on ±1e6, and
    each coefficient is Laplace with rate λ. This is a reading of the paper, which gives only
    the values a1 = 2.5, a2 = 4 and ν = 0.5; we find no part for ν. The intercept trades off
    exactly against the cutpoints, so the data say nothing of it beyond λ.

    Parameters
    ----------
    model : borps.Model
        Without survey weights.
    quantile : float
        From 0.0001 to 0.9999.
    modified : bool, default False
        Drop the intercept, and report mean slopes over the mean top cutpoint, as BORPS does.
    penalty_prior : (float, float), default (2.5, 4)
        Shape and rate of the gamma prior on λ².
    sampler : {"auto", "paper"}, default "auto"
        Both aim at the same posterior. "paper" is the Gibbs sweep alone, which seldom converges
        because its cutpoints barely move. "auto" adds the collapsed move, as in `Model.fit`.
    draws, warmup, chains : int, optional
        By default 4 chains, each with 500 discarded and 2,000 kept iterations; for "paper", one
        chain with 10,000 of each.
    threads, rng, progress
        As for `Model.fit`.

    Returns
    -------
    Result
        Its auxiliary parameters are the cutpoints, at error scale 1, and "lambda".

    Warns
    -----
    ConvergenceWarning
        For under 100 effective draws a chain, or R-hat over 1.01.
    """
    _inputs.check_model(model, "alhamzawi")
    q = _inputs.one_quantile(quantile, "alhamzawi")
    if not isinstance(modified, bool | np.bool_):
        raise TypeError(f"modified must be True or False, not {modified!r}.")
    names = model.terms if modified else _inputs.names_with_intercept(model)
    lasso = _inputs.positive_pair("penalty_prior", penalty_prior, "(shape, rate)")
    schedule = _SCHEDULES[check_choice("sampler", sampler, _SCHEDULES)]
    schedule = schedule.overridden(draws, warmup, chains)
    runner = Runner.checked(schedule, len(names) + model._table.levels, threads, rng, progress)

    problem = AlhamzawiProblem(model._table, q, not modified, lasso)
    table = model._table.unscaled() if modified else _inputs.table_with_intercept(model._table)
    if sampler == "auto":
        parameters = sample([problem], table, runner, sweep=table.can_sweep)[0]
    else:
        parameters = _sweep_alone(problem, table, runner)

    beta, delta, log_penalty = np.split(parameters, [len(names), -1], axis=-1)
    auxiliary = Estimates.of_draws(
        [*cutpoint_names(model._design), "lambda"], np.dstack([delta, np.exp(log_penalty)])
    )
    coefficients = Estimates.of_draws(names, beta)
    at_bound = runaway_fault(np.ones(1), delta, 1.0, problem.bound)
    cautions = give(unconverged([coefficients, auxiliary], _REMEDIES[sampler], at_bound))
    if not modified:
        return Result(f"Alhamzawi's method at quantile {q:g}", coefficients, auxiliary, cautions)
    top = delta[..., -1:]
    return Result(
        f"Modified Alhamzawi's method at quantile {q:g}, as slopes over the top cutpoint",
        Estimates(names, coefficients.estimate / top.mean(), beta / top),
        auxiliary,
        cautions,
        instability=_UNSTABLE.format(q) if not_clearly_positive([q], top.reshape(1, -1)) else None,
    )


def _sweep_alone(problem: AlhamzawiProblem, table: Table, runner: Runner) -> Floats:
    """Return (chain, draw, parameter), from the start values that the paper gives BORPS."""
    _paper.check_sweepable(table, 'sampler="paper"', 'Use the default sampler="auto".')
    rows, starts = table.expanded(table.counts), _paper.row_sum_quantiles(table, table.counts)
    chain = partial(_run_sweeps, problem, rows, starts, runner.schedule)
    return np.array(runner.run([(problem.seed_key, chain)])[0])


def _run_sweeps(
    problem: AlhamzawiProblem,
    rows: kernel.Rows,
    row_quantiles: Floats,
    schedule: Schedule,
    seed: np.random.SeedSequence,
    monitor: kernel.Monitor,
) -> Floats:
    rng, stream = chain_randomness(seed)
    start = problem.start(rng)
    interval = (-problem.bound, problem.bound)
    start[problem.terms : -1] = _paper.start_cutpoints(row_quantiles, interval, rng)
    return _paper.run_checked_sweeps(problem.sweep(rows, monitor, start), stream, schedule)[0]
