"""Run the chains of the "auto" and "collapsed" samplers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from borps._data.table import Table
from borps._families.family import Problem
from borps._mcmc.warmup import Tuning, approximate_at_mode, warm_up
from borps._runtime.cpu import kernel
from borps._runtime.run import Progress, chain_randomness, child_seed, root_seed, run_on_threads
from borps._utils.arguments import check_count, check_memory, check_threads
from borps._utils.types import Floats

Result = TypeVar("Result")
Chain = Callable[[np.random.SeedSequence, kernel.Monitor], Result]

_SWEEP_SHARE = 0.05  # of the time; see docs/performance.md


@dataclass(frozen=True)
class Schedule:
    """How many chains there are, and how long each is."""

    draws: int
    warmup: int
    chains: int

    def overridden(self, draws: Any, warmup: Any, chains: Any) -> "Schedule":
        """Return this schedule with the user's settings, where they gave any."""
        return Schedule(
            check_count("draws", draws, self.draws),
            check_count("warmup", warmup, self.warmup, least=0),
            check_count("chains", chains, self.chains),
        )


DEFAULT_SCHEDULE = Schedule(draws=1000, warmup=300, chains=4)


@dataclass(frozen=True)
class Runner:
    """Runs the chains of one call, each on a stream of its own."""

    schedule: Schedule
    threads: int
    seed: np.random.SeedSequence
    progress: bool | None

    @classmethod
    def checked(
        cls, schedule: Schedule, width: int, threads: Any, rng: Any, progress: bool | None
    ) -> "Runner":
        """Check the user's settings, for draws of `width` numbers each."""
        # Kept draws are held as sampled, in the user's units, and once more while summarised.
        held = 3 * width * (schedule.chains * schedule.draws + schedule.warmup)
        check_memory("The draws", held, "Ask for fewer draws, chains or quantiles.")
        return cls(schedule, check_threads(threads), root_seed(rng), progress)

    def run(self, samplers: Sequence[tuple[int, Chain[Result]]]) -> list[list[Result]]:
        """Run every chain of each (seed key, sampler), and return results[sampler][chain]."""
        chains = self.schedule.chains
        tasks = [
            partial(sampler, child_seed(self.seed, key, chain))
            for key, sampler in samplers
            for chain in range(chains)
        ]
        total = len(tasks) * (self.schedule.warmup + self.schedule.draws)
        with Progress(self.progress, total, "Sampling") as bar:
            results = run_on_threads(tasks, self.threads, bar)
        return [results[start : start + chains] for start in range(0, len(results), chains)]


def sample(problems: Sequence[Problem], table: Table, runner: Runner, *, sweep: bool) -> Floats:
    """Return the parameters as (problem, chain, draw, parameter)."""
    rows, sweep_rows = table.rows(), None
    if sweep:
        sweep_rows = rows if rows.unit_weight else table.expanded(table.counts)
    modes = run_on_threads([partial(_shared_mode, each, rows) for each in problems], runner.threads)
    samplers = [
        (problem.seed_key, partial(_run_chain, problem, mode, rows, sweep_rows, runner.schedule))
        for problem, mode in zip(problems, modes, strict=True)
    ]
    return np.array(runner.run(samplers))


def _shared_mode(problem: Problem, rows: kernel.Rows, monitor: kernel.Monitor) -> Tuning | None:
    if not problem.has_one_mode:
        return None
    return approximate_at_mode(problem, problem.target(rows, monitor), np.random.default_rng(0))


def _run_chain(
    problem: Problem,
    mode: Tuning | None,
    rows: kernel.Rows,
    sweep_rows: kernel.Rows | None,
    schedule: Schedule,
    seed: np.random.SeedSequence,
    monitor: kernel.Monitor,
) -> Floats:
    """Warm one chain up, and return its kept draws."""
    rng, stream = chain_randomness(seed)
    target = problem.target(rows, monitor)
    tuning, point = warm_up(problem, target, schedule.warmup, rng, stream, mode)
    move = tuning.move(target, point)
    if sweep_rows is None:
        return kernel.run_hmc(move, stream, schedule.draws)
    sweep = problem.sweep(sweep_rows, monitor, target.constrain(point[None])[0])
    period = _sweep_period(rows, sweep_rows, tuning.steps)
    return kernel.run_hmc(move, stream, schedule.draws, sweep=sweep, period=period)


def _sweep_period(rows: kernel.Rows, sweep_rows: kernel.Rows, steps: float) -> int:
    """Return the moves for each sweep. Costs are modelled, since a clock would break seeding."""
    p = rows.columns
    sweep_cost = sweep_rows.size * (32 + 0.3 * p + 0.04 * p * p)
    move_cost = steps * rows.size * (2 + 0.2 * p)
    return int(np.ceil(sweep_cost / (_SWEEP_SHARE * move_cost)))
