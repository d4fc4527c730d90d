"""The ways to refit resamples. Each is sent to workers, so it holds only what it needs."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Protocol, Self

import numpy as np

from borps._data.table import Table
from borps._families import PaperFamily
from borps._inference.form_refit import ReweighedForms
from borps._inference.resample import Resamples
from borps._inference.samples import Posterior
from borps._mcmc import paper
from borps._mcmc.refit import Means, WarmStart
from borps._mcmc.schedule import Schedule
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._runtime.seeds import child_seed
from borps.priors import PaperPrior

# Chains run this many at a time, since the Python around one would keep threads waiting.
_BATCH_SIZE, _MOST_BATCH_VALUES = 25, 2**22


class Refit(Protocol):
    """Gives the posterior means of each family on resamples."""

    @property
    def default_replicates(self) -> int:
        """How many resamples it can afford."""

    @property
    def batch_size(self) -> int:
        """How many resamples make one task."""

    def __call__(
        self, resamples: Resamples, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        """Refit a batch. What a resample gives does not depend on the batch that it is in."""

    def with_effort(self, effort: float) -> Self:
        """Return a refit whose Monte Carlo variance is this many times smaller."""


@dataclass(frozen=True, eq=False)
class ShortChains:
    """Refits a resample from the full fit."""

    starts: list[WarmStart]
    table: Table
    effort: float = 1
    default_replicates = 1000

    @classmethod
    def of(cls, posterior: Posterior, table: Table, options: RunOptions) -> Self:
        """Tune a chain for each family on the full data."""
        own = posterior.family.prepare(table)
        rows = own.rows()
        tasks = [
            partial(WarmStart.tuned, family, rows, child_seed(options.seed, 0, family.seed_key))
            for family in posterior.families
        ]
        return cls(run_on_threads(tasks, options.threads), own)

    @property
    def batch_size(self) -> int:
        if self.table.grouping is not None:  # the kernel's batches cannot repeat a group
            return 1
        values = len(self.table.first) * (1 + len(self.table.centre))
        return int(np.clip(_MOST_BATCH_VALUES // values, 1, _BATCH_SIZE))

    def __call__(
        self, resamples: Resamples, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        table, effort, indices = self.table, self.effort, resamples.indices
        stream = kernel.Stream(seed)  # the quantiles share its numbers
        rows = cache(lambda k: table.merged(resamples.counts[k]))
        batch = cache(lambda: (table.merged(table.counts), table.total_weights(resamples.counts)))

        def alone(start: WarmStart, k: int) -> Means:
            own = child_seed(seed, indices[k]), kernel.Stream(stream, indices[k])
            return start.refit(rows(k), effort, *own, monitor)

        def refit(start: WarmStart) -> Means:
            if len(indices) == 1:
                return Means.joined(alone(start, k) for k in range(len(indices)))
            means, needs_more = start.refit_batch(
                resamples.source, *batch(), effort, stream, indices.start, monitor
            )
            for k in np.flatnonzero(needs_more).tolist():
                for field, value in zip(means, alone(start, k), strict=True):
                    field[k] = value[0]
            return means

        return [refit(start) for start in self.starts]

    def with_effort(self, effort: float) -> Self:
        return replace(self, effort=effort)


@dataclass(frozen=True, eq=False)
class PaperChains:
    """Refits a resample from the paper's start values, with one chain as long as the fit's."""

    table: Table
    families: list[PaperFamily]
    prior: PaperPrior
    schedule: Schedule
    default_replicates = 100  # as in the paper
    batch_size = 1

    @classmethod
    def of(cls, posterior: Posterior, table: Table, options: RunOptions) -> Self:
        """Take the fit's own prior and lengths."""
        assert isinstance(posterior.prior, PaperPrior)
        families = [family for family in posterior.families if isinstance(family, PaperFamily)]
        schedule = Schedule(draws=posterior.parameters.shape[2], warmup=posterior.warmup, chains=1)
        return cls(table.unscaled(), families, posterior.prior, schedule)

    def __call__(
        self, resamples: Resamples, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        (counts,), (index,) = resamples.counts, resamples.indices
        starts = paper.row_sum_quantiles(self.table, counts)
        rows, found = self.table.expanded(counts), []
        chain = partial(paper.run_paper_chain, rows, starts, self.prior)
        for family in self.families:
            draws = chain(family, self.schedule, child_seed(seed, index, family.seed_key), monitor)
            mean = family.coefficients(draws).mean(axis=1)
            over_sigma = family.at_unit_scale(draws)[1].mean(axis=0)
            ran_away = bool(paper.runaway(family, draws, starts, self.prior))
            fields = np.append(over_sigma, 1.0), mean, over_sigma[None], 0 * mean, ran_away
            found.append(Means(*(np.array([field]) for field in fields)))
        return found

    def with_effort(self, effort: float) -> Self:
        return self  # it reports no Monte Carlo error, so none is asked of it


def choose_refit(posterior: Posterior, table: Table, options: RunOptions) -> Refit:
    """Return the refit that suits how the posterior was sampled."""
    if posterior.sampler == "paper":
        return PaperChains.of(posterior, table, options)
    if posterior.family.has_submodels:
        return ReweighedForms.of(posterior, table, options)
    return ShortChains.of(posterior, table, options)
