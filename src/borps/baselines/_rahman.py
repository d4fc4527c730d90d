"""Rahman's two ordinal quantile regressions, OR1 and OR2."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from borps._inference.diagnose import convergence_warning
from borps._mcmc import paper
from borps._mcmc.chains import sample
from borps._mcmc.diagnostics import describe_transitions, transitions_of
from borps._mcmc.schedule import LONG_RERUNS, Chain, Schedule, describe_lengths, run_until_converged
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.seeds import child_seed
from borps._utils.types import Floats, Seed
from borps._warnings import emit
from borps.baselines import _inputs
from borps.baselines._criteria import RahmanModel
from borps.baselines._families import OR1Family
from borps.baselines._result import Parameters, Result, trouble_in
from borps.model import Model

_OR1_SCHEDULE = Schedule(draws=1000, warmup=300, chains=4)
_OR2_SCHEDULE = Schedule(draws=5000, warmup=1000, chains=4, reruns=LONG_RERUNS)
_COEFFICIENTS = "the intercept and then each term"


def rahman_or1(
    model: Model,
    quantile: float,
    *,
    beta_prior: tuple[ArrayLike, ArrayLike] = (0.0, 1.0),
    gap_prior: tuple[ArrayLike, ArrayLike] = (0.0, 0.25),
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Result:
    """Fit Rahman's OR1: an intercept, error scale 1, first cutpoint 0, and the others free.

    The posterior is that of Rahman (2016). It is sampled as by `Model.fit` with
    ``sampler="collapsed"``. The default priors are informative, and apply to the columns as they
    are.

    Parameters
    ----------
    model : borps.Model
        Without survey weights.
    quantile : float
        From 0.0001 to 0.9999.
    beta_prior : (mean, variance), default (0, 1)
        Independent normal priors. Each part is one number, or one for the intercept and then
        one for each term.
    gap_prior : (mean, variance), default (0, 0.25)
        Likewise for the logarithms of the gaps between cutpoints.
    draws, warmup, chains : int, optional
        By default 4 chains, each with 300 discarded and 1,000 kept iterations.
    threads, rng, progress
        As for `Model.fit`.

    Returns
    -------
    Result
        With `criteria`. Its auxiliary parameters are "log gap 1", "log gap 2", ...

    Warns
    -----
    ConvergenceWarning
        For under 100 effective draws a chain, or R-hat over 1.01.
    """
    _, data = _inputs.check_model(model, "rahman_or1")
    q, names = _inputs.one_quantile(quantile, "rahman_or1"), _inputs.names_with_intercept(model)
    table, p = data.unscaled(), len(model.terms)
    gap_names = [f"log gap {c}" for c in range(1, table.levels - 1)]
    mean, variance = _inputs.normal_prior("beta_prior", beta_prior, p + 1, _COEFFICIENTS)
    gaps = _inputs.normal_prior("gap_prior", gap_prior, len(gap_names), "each gap")
    schedule = _OR1_SCHEDULE.overridden(draws=draws, warmup=warmup, chains=chains)
    schedule.check_memory(2 * (p + table.levels))
    options = RunOptions.checked(threads=threads, rng=rng, progress=progress)

    # The kernel has no intercept, and frees the first cutpoint in its place: minus the intercept.
    prior_mean = np.concatenate([mean[1:], -mean[:1], gaps[0]])
    prior_variance = np.concatenate([variance[1:], variance[:1], gaps[1]])
    family = OR1Family(data, q, prior_mean, prior_variance)
    target = family.target(table.rows(), kernel.Monitor())

    def reported(parameters: Floats) -> tuple[Parameters, Parameters]:
        sampled = target.unconstrain(np.concatenate(parameters)).reshape(parameters.shape)
        first_cutpoint, gap_logs = np.split(sampled[..., family.delta], [1], axis=-1)
        beta = np.dstack([-first_cutpoint, sampled[..., family.beta]])
        return Parameters.of_draws(names, beta), Parameters.of_draws(gap_names, gap_logs)

    def check(_: int, parameters: Floats, stats: Floats) -> str:
        return trouble_in(reported(parameters), stats)

    run = sample([family], table, schedule, options, check=check)
    remedy = f"{schedule.advice()} Or build the model with standardize=True."
    diagnostics = emit(convergence_warning(run.troubles, remedy))
    moves = describe_transitions(transitions_of(run.sample_stats))
    sampling = f"{moves}; {describe_lengths([run.lengths])}"
    prior = np.append(mean, gaps[0]), np.append(variance, gaps[1])
    fitted = RahmanModel(model, q, *prior, _spare_seed(options))
    title = f"Rahman's OR1 at quantile {q:g}"
    return Result(
        title, *reported(run.parameters[0]), diagnostics, rahman=fitted, sampling=sampling
    )


def rahman_or2(
    model: Model,
    quantile: float,
    *,
    cutpoints: tuple[float, float],
    beta_prior: tuple[ArrayLike, ArrayLike] = (0.0, 1.0),
    sigma_prior: tuple[float, float] = (2.5, 4.0),
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Result:
    """Fit Rahman's OR2, the paper's "RM": an intercept, two fixed cutpoints, and a free scale.

    The posterior is that of Rahman (2016), sampled by Gibbs steps. The default priors are
    informative, and apply to the columns as they are.

    Parameters
    ----------
    model : borps.Model
        With three levels, and without survey weights.
    quantile : float
        From 0.0001 to 0.9999.
    cutpoints : (float, float)
        Increasing. They set the origin and unit of the coefficients: slopes grow with their gap.
    beta_prior : (mean, variance), default (0, 1)
        Independent normal priors. Each part is one number, or one for the intercept and then
        one for each term.
    sigma_prior : (float, float), default (2.5, 4)
        Shape and scale of the inverse-gamma prior on the error scale. Rahman writes these as
        halves: 5/2 and 8/2.
    draws, warmup, chains : int, optional
        By default 4 chains, each with 1,000 discarded and 5,000 kept iterations. Chains of at
        least 500 draws that have not converged run again, up to ten times as long, and are
        thinned to `draws`.
    threads, rng, progress
        As for `Model.fit`.

    Returns
    -------
    Result
        With `criteria`. Its auxiliary parameter is "sigma".

    Warns
    -----
    ConvergenceWarning
        For under 100 effective draws a chain, or R-hat over 1.01.
    """
    design, data = _inputs.check_model(model, "rahman_or2")
    q, names = _inputs.one_quantile(quantile, "rahman_or2"), _inputs.names_with_intercept(model)
    if data.levels != 3:
        raise ValueError(
            f"rahman_or2 needs exactly three levels, and {design.outcome} has "
            f"{data.levels} that occur. Use rahman_or1, which takes any number."
        )
    delta = _inputs.number_pair("cutpoints", cutpoints, "(low, high)")
    if not delta[0] < delta[1]:
        raise ValueError(f"cutpoints must increase, as (0, 3) does, not {cutpoints!r}.")
    mean, variance = _inputs.normal_prior("beta_prior", beta_prior, len(names), _COEFFICIENTS)
    scale_prior = _inputs.positive_pair("sigma_prior", sigma_prior, "(shape, scale)")
    schedule = _OR2_SCHEDULE.overridden(draws=draws, warmup=warmup, chains=chains)
    schedule.check_memory(2 * (len(names) + 3))
    options = RunOptions.checked(threads=threads, rng=rng, progress=progress)
    table = _inputs.table_with_intercept(data)
    paper.check_sweepable(table, "rahman_or2", "Use rahman_or1.")

    prior = {"mean": mean, "precision": np.diag(1 / variance), "scale_prior": scale_prior}
    chain = partial(_run_or2_chain, table.expanded(table.counts), q, delta, prior)

    def reported(parameters: Floats) -> tuple[Parameters, Parameters]:
        beta, sigma = np.split(parameters, [-1], axis=-1)
        return Parameters.of_draws(names, beta), Parameters.of_draws(["sigma"], sigma)

    def check(_: int, parameters: Floats, _stats: Floats) -> str:
        return trouble_in(reported(parameters))

    run = run_until_converged([(0, chain)], schedule, options, check)
    diagnostics = emit(convergence_warning(run.troubles, f"{schedule.advice()} Or use rahman_or1."))
    sampling = f"Gibbs sweeps; {describe_lengths([run.lengths])}"
    fitted = RahmanModel(model, q, mean, variance, _spare_seed(options), delta, scale_prior)
    title = f"Rahman's OR2 at quantile {q:g}, with cutpoints {delta[0]:g} and {delta[1]:g}"
    return Result(
        title, *reported(run.parameters[0]), diagnostics, rahman=fitted, sampling=sampling
    )


def _run_or2_chain(
    rows: kernel.Rows,
    quantile: float,
    delta: tuple[float, float],
    prior: dict[str, Any],
    schedule: Schedule,
    seed: np.random.SeedSequence,
    monitor: kernel.Monitor,
) -> Chain:
    """Return draws of the coefficients and sigma, from a start on the cutpoints' own scale."""
    start = np.concatenate([[np.mean(delta)], np.zeros(rows.columns - 1), delta])
    sigma = (delta[1] - delta[0]) * quantile * (1 - quantile)
    sweep = kernel.Sweep(rows, monitor, quantile=quantile, parameters=start, sigma=sigma, **prior)
    parameters, sigmas = paper.run_checked_sweeps(sweep, kernel.Stream(seed), schedule)
    draws = np.column_stack([parameters[:, : rows.columns], sigmas])
    return Chain(draws, np.empty(0), schedule.warmup)  # a sweep has no statistics


def _spare_seed(options: RunOptions) -> list[int]:
    """Return plain entropy that no chain uses."""
    return child_seed(options.seed, 1).generate_state(4).tolist()
