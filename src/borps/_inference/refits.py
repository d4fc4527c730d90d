"""The ways to refit one resample. Each is sent to workers, so it holds only what it needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, Self

import numpy as np

from borps._data.table import Table
from borps._families import PaperFamily
from borps._inference.form_refit import ReweighedForms
from borps._inference.resample import Resample
from borps._inference.samples import Posterior
from borps._mcmc import paper
from borps._mcmc.chains import Schedule
from borps._mcmc.refit import Means, WarmStart
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._runtime.seeds import child_seed
from borps.priors import PaperPrior


class Refit(Protocol):
    """Gives the posterior means of each family on a resample."""

    @property
    def default_replicates(self) -> int:
        """How many resamples it can afford."""

    def __call__(
        self, resample: Resample, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        """Refit one resample."""

    def with_effort(self, effort: float) -> Self:
        """Return a refit whose Monte Carlo variance is this many times smaller."""


@dataclass(frozen=True, eq=False)
class ShortChains:
    """Refits a resample from the full fit."""

    starts: list[WarmStart]
    table: Table | None  # the family's own, where it adds columns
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
        return cls(run_on_threads(tasks, options.threads), None if own is table else own)

    def __call__(
        self, resample: Resample, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        rows = resample.rows if self.table is None else self.table.merged(resample.counts)
        # Seeding a stream costs as much as two gradients, so the quantiles share their numbers.
        stream = kernel.Stream(seed)
        return [
            s.refit(rows, self.effort, seed, kernel.Stream(stream), monitor) for s in self.starts
        ]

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

    @classmethod
    def of(cls, posterior: Posterior, table: Table, options: RunOptions) -> Self:
        """Take the fit's own prior and lengths."""
        assert isinstance(posterior.prior, PaperPrior)
        families = [family for family in posterior.families if isinstance(family, PaperFamily)]
        schedule = Schedule(draws=posterior.parameters.shape[2], warmup=posterior.warmup, chains=1)
        return cls(table.unscaled(), families, posterior.prior, schedule)

    def __call__(
        self, resample: Resample, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        starts = paper.row_sum_quantiles(self.table, resample.counts)
        rows, found = self.table.expanded(resample.counts), []
        chain = partial(paper.run_paper_chain, rows, starts, self.prior, self.schedule)
        for family in self.families:
            draws = chain(family, child_seed(seed, family.seed_key), monitor)
            mean = family.coefficients(draws).mean(axis=1)
            over_sigma = family.at_unit_scale(draws)[1].mean(axis=0)
            ran_away = bool(paper.runaway(family, draws, starts, self.prior))
            at_unit_scale = np.append(over_sigma, 1.0)
            found.append(Means(at_unit_scale, mean, over_sigma[None], 0 * mean, ran_away))
        return found

    def with_effort(self, effort: float) -> Self:
        return self  # it reports no Monte Carlo error, so none is asked of it


# By family tag, for those that short chains cannot refit.
_SPECIAL: dict[str, Callable[[Posterior, Table, RunOptions], Refit]] = {
    "paper": PaperChains.of,
    "flexible": ReweighedForms.of,
}


def choose_refit(posterior: Posterior, table: Table, options: RunOptions) -> Refit:
    """Return the refit for this posterior's family."""
    family = getattr(posterior.family, "inner", posterior.family)  # within any random effects
    return _SPECIAL.get(family.tag, ShortChains.of)(posterior, table, options)
