"""Run chains of split Hamiltonian Monte Carlo, with or without the Gibbs sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from borps._data.table import Table
from borps._families import Family
from borps._mcmc import groups, independence
from borps._mcmc.diagnostics import SAMPLE_STATS
from borps._mcmc.warmup import Tuning, approximate_at_mode, warm_up
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import Progress, run_on_threads
from borps._runtime.seeds import chain_randomness, child_seed
from borps._utils.arguments import check_count, check_memory
from borps._utils.types import Floats

Result = TypeVar("Result")
Chain = Callable[[np.random.SeedSequence, kernel.Monitor], Result]

# Of the time. The sweep never rejects, so a little of it frees a stuck chain; more only costs.
_SWEEP_SHARE = 0.05
_PROPOSAL_COST = 0.45  # in gradients


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How many chains there are, and how long each is."""

    draws: int
    warmup: int
    chains: int
    is_default: bool = True  # the user set neither length, so a sampler may run longer

    def overridden(
        self, *, draws: int | None, warmup: int | None, chains: int | None
    ) -> "Schedule":
        """Return this schedule with the user's settings, where they gave any."""
        return Schedule(
            draws=check_count("draws", draws, self.draws),
            warmup=check_count("warmup", warmup, self.warmup, least=0),
            chains=check_count("chains", chains, self.chains),
            is_default=draws is None and warmup is None,
        )

    def check_memory(self, width: int) -> None:
        """Refuse draws of `width` numbers each that cannot be held."""
        # Kept draws are held as sampled, in the user's units, and once more while summarised.
        held = 3 * width * (self.chains * self.draws + self.warmup)
        check_memory("The draws", held, "Ask for fewer draws, chains or quantiles.")


DEFAULT_SCHEDULE = Schedule(draws=1000, warmup=300, chains=4)


class Draws(NamedTuple):
    """What `sample` returns. The first three axes of each array are (family, chain, draw)."""

    parameters: Floats
    sample_stats: Floats  # in the order of SAMPLE_STATS


def run_chains(
    samplers: Sequence[tuple[int, Chain[Result]]], schedule: Schedule, options: RunOptions
) -> list[list[Result]]:
    """Run every chain of each (seed key, sampler), and return results[sampler][chain]."""
    chains = schedule.chains
    tasks = [
        partial(sampler, child_seed(options.seed, key, chain))
        for key, sampler in samplers
        for chain in range(chains)
    ]
    total = len(tasks) * (schedule.warmup + schedule.draws)
    with Progress(options.progress, total, "Sampling") as bar:
        results = run_on_threads(tasks, options.threads, bar)
    return [results[start : start + chains] for start in range(0, len(results), chains)]


def sample(
    families: Sequence[Family],
    table: Table,
    schedule: Schedule,
    options: RunOptions,
    *,
    sweep: bool = False,
) -> Draws:
    """Sample families that differ only in their quantile."""
    table = families[0].prepare(table)
    rows, sweep_rows = table.rows(), None
    if sweep:
        sweep_rows = rows if rows.unit_weight else table.expanded(table.counts)
    searches = [partial(_shared_mode, family, rows) for family in families]
    samplers = [
        (family.seed_key, partial(_run_chain, family, mode, rows, sweep_rows, schedule))
        for family, mode in zip(families, run_on_threads(searches, options.threads), strict=True)
    ]
    runs = run_chains(samplers, schedule, options)
    return Draws(*(np.array([[run[k] for run in chains] for chains in runs]) for k in (0, 1)))


def _shared_mode(family: Family, rows: kernel.Rows, monitor: kernel.Monitor) -> Tuning | None:
    if not family.has_one_mode:
        return None
    return approximate_at_mode(family, family.target(rows, monitor), np.random.default_rng(0))


def _run_chain(
    family: Family,
    mode: Tuning | None,
    rows: kernel.Rows,
    sweep_rows: kernel.Rows | None,
    schedule: Schedule,
    seed: np.random.SeedSequence,
    monitor: kernel.Monitor,
) -> tuple[Floats, Floats]:
    """Warm one chain up, and return its kept draws with their statistics."""
    rng, stream = chain_randomness(seed)
    target, mode, effects = groups.prepare(family, rows, monitor, rng, mode)
    tuning, position, independent = mode, None, 1
    if (rest := schedule.warmup - independence.TRIAL_DRAWS) >= 0:
        # There is nothing to adapt, so only a warm-up that the user set goes on after the trial.
        rest = 0 if schedule.is_default else rest
        position = independence.from_mode(target, rows, mode, rng, stream, rest)
    if position is None:
        tuning, position = warm_up(family, target, schedule.warmup, rng, stream, mode)
        independent = 0
        if family.has_costly_gradient and not rows.groups:
            independent = independence.after_warm_up(
                target, tuning, position, schedule.warmup, stream
            )
    sweep, period = None, 1
    if sweep_rows is not None:
        sweep = family.sweep(sweep_rows, monitor, target.constrain(position[None])[0])
        period = _sweep_period(rows, sweep_rows, _PROPOSAL_COST * independent or tuning.steps)
    chain = tuning.chain(target, position)

    def run(count: int) -> tuple[Floats, Floats]:
        stats = np.empty((count, len(SAMPLE_STATS)))
        draws = kernel.run_hmc(
            chain,
            stream,
            count,
            sweep=sweep,
            period=period,
            statistics=stats,
            independent=independent,
        )
        return draws, stats

    draws, stats = run(schedule.draws)
    if effects is not None and schedule.is_default and (every := groups.thinning(draws)) > 1:
        more = run((every - 1) * schedule.draws)
        return np.vstack([draws, more[0]])[::every], np.vstack([stats, more[1]])[::every]
    return draws, stats


def _sweep_period(rows: kernel.Rows, sweep_rows: kernel.Rows, gradients: float) -> int:
    """Return the transitions for each sweep.

    Costs are modelled, in nanoseconds fitted to one machine, since a clock would break seeding.
    """
    p = rows.columns
    sweep_cost = sweep_rows.size * (32 + 0.3 * p + 0.04 * p * p)
    transition_cost = gradients * rows.size * (2 + 0.2 * p)
    return int(np.ceil(sweep_cost / (_SWEEP_SHARE * transition_cost)))
