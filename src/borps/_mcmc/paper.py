"""The sampler as the paper prints it: its start values, schedule and five steps."""

from functools import partial

import numpy as np

from borps._data.table import Table
from borps._families import PaperFamily
from borps._mcmc.diagnostics import runaway_scale
from borps._mcmc.schedule import Schedule
from borps._runtime.cpu import kernel
from borps._runtime.seeds import chain_randomness
from borps._utils.arguments import check_memory, per_term
from borps._utils.types import Floats, Integers
from borps.priors import PaperPrior

PAPER_SCHEDULE = Schedule(draws=10_000, warmup=10_000, chains=1)
_START_ATTEMPTS = 100  # the paper draws until the cutpoints increase, which may never happen


def check_sweepable(table: Table, method: str, remedy: str) -> None:
    """Refuse data that a sampler with a latent variable for each observation cannot take."""
    if table.weights is not None:
        raise ValueError(f"{method} cannot use survey weights. {remedy}")
    held = int(table.counts.sum()) * (table.X.shape[1] + 8)
    check_memory(f"{method}, with a latent variable for each observation,", held, remedy)


def slope_prior(mean: object, covariance: object, terms: int) -> tuple[Floats, Floats]:
    """Return b0, and B0 as a precision matrix."""
    matrix = np.asarray(covariance, dtype=np.float64)
    if matrix.ndim < 2:
        return per_term("b0", mean, terms), np.diag(1 / per_term("B0", matrix, terms))
    if matrix.shape != (terms, terms):
        raise ValueError(f"The prior's B0 has shape {matrix.shape}; the model has {terms} terms.")
    return per_term("b0", mean, terms), np.asarray(np.linalg.inv(matrix), dtype=np.float64)


def row_sum_quantiles(table: Table, counts: Integers) -> Floats:
    """Return the quantiles of the row sums from which the paper starts its cutpoints.

    It uses 0.33 and 0.67 for three levels; c / C, to two places where that keeps them apart,
    gives those and serves any number of levels.
    """
    probabilities = np.arange(1, table.levels) / table.levels
    if table.levels <= 100:
        probabilities = probabilities.round(2)
    return np.quantile(np.repeat(table.X.sum(axis=1)[table.first], counts), probabilities)


def start_cutpoints(
    row_quantiles: Floats, interval: tuple[float, float], rng: np.random.Generator
) -> Floats:
    """Draw delta_c = 2 u_c R_c until they increase, or else space them evenly."""
    low, high = interval
    candidates = 2 * rng.random((_START_ATTEMPTS, len(row_quantiles))) * row_quantiles
    for delta in (*candidates, np.sort(candidates[0])):
        if (np.diff(delta, prepend=low, append=high) > 0).all():
            return delta
    # Tied or zero row sums never give increasing values.
    width = min(len(row_quantiles) + 1, high - low)
    begin = np.clip(0.0, low, high - width)
    return np.linspace(begin, begin + width, len(row_quantiles) + 2)[1:-1]


def run_paper_chain(
    rows: kernel.Rows,
    row_quantiles: Floats,
    prior: PaperPrior,
    family: PaperFamily,
    schedule: Schedule,
    seed: np.random.SeedSequence,
    monitor: kernel.Monitor,
) -> Floats:
    """Return one chain's draws."""
    rng, stream = chain_randomness(seed)
    mean, precision = slope_prior(prior.b0, prior.B0, rows.columns)
    delta = start_cutpoints(row_quantiles, prior.interval, rng)
    sweep = kernel.Sweep(
        rows,
        monitor,
        quantile=family.q,
        parameters=np.concatenate([np.zeros(rows.columns), delta]),
        mean=mean,
        precision=precision,
        scale_prior=(prior.c0, prior.d0),
        interval=prior.interval,
        latent=1.0,
    )
    return np.column_stack(run_checked_sweeps(sweep, stream, schedule))


def runaway(
    family: PaperFamily, draws: Floats, row_quantiles: Floats, prior: PaperPrior
) -> str | None:
    """Describe how the scale ran away from where `run_paper_chain` starts it, if it did."""
    # An interval that the user chose may be meant to bind; the default one is not.
    bound = prior.interval[1] if prior.interval == PaperPrior().interval else np.inf
    sigma, delta = draws[..., family.sigma], draws[..., family.delta]
    return runaway_scale(sigma, delta, max(1.0, 2 * np.abs(row_quantiles).max()), bound)


def run_checked_sweeps(
    sweep: kernel.Sweep, stream: kernel.Stream, schedule: Schedule
) -> tuple[Floats, Floats]:
    """Run a sweep on unscaled columns, and refuse if rounding kept the slopes from moving."""
    kernel.run_sweeps(sweep, stream, schedule.warmup, 0)
    parameters, sigma = schedule.keep(partial(kernel.run_sweeps, sweep, stream, 0))
    stalled = sweep.singular_steps > schedule.iterations / 2
    if stalled or not np.isfinite(parameters).all():
        raise ValueError(
            "This sampler works on the columns as they are, and they are too large or too nearly "
            "collinear for it. Build the model with standardize=True, or use the default sampler."
        )
    return parameters, sigma
