"""The ways to refit resamples. Each is sent to workers, so it holds only what it needs."""

from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress
from typing import Protocol, Self

import numpy as np

from borps._data.table import Table
from borps._families import Family, PaperFamily
from borps._inference.bootstrap.resample import Resamples
from borps._inference.bootstrap.short_chains import Means, WarmStart
from borps._inference.flexible.search import find_mode, local_optima
from borps._inference.flexible.submodels import flexible_part
from borps._inference.samples import Posterior
from borps._mcmc import paper
from borps._mcmc.schedule import Schedule
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._runtime.seeds import child_seed
from borps._utils.types import Floats
from borps.priors import PaperPrior

# The kernel runs this many chains in one call, or fewer if their rows would hold too many values.
# With one chain to a call, threads would spend their time waiting for Python's lock.
_BATCH_SIZE, _MOST_BATCH_VALUES = 25, 2**22


def _batch_size(table: Table) -> int:
    values = len(table.first) * (1 + len(table.centre))
    return int(np.clip(_MOST_BATCH_VALUES // values, 1, _BATCH_SIZE))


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

    def lengthened(self, multiple: float) -> Self:
        """Return a refit whose Monte Carlo variance is this many times smaller."""


@dataclass(frozen=True, eq=False)
class ShortChains:
    """Refits a resample from the full fit."""

    starts: list[WarmStart]
    table: Table
    multiple: float = 1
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
        return _batch_size(self.table)

    def __call__(
        self, resamples: Resamples, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        table, multiple, indices = self.table, self.multiple, resamples.indices
        stream = kernel.Stream(seed)  # the quantiles share its numbers
        rows = cache(lambda k: table.merged(resamples.counts[k]))
        batch = cache(lambda: (table.merged(table.counts), table.total_weights(resamples.counts)))

        def alone(start: WarmStart, k: int) -> Means:
            own = child_seed(seed, indices[k]), kernel.Stream(stream, indices[k])
            return start.refit(rows(k), multiple, *own, monitor)

        def refit(start: WarmStart) -> Means:
            if len(indices) == 1 or start.has_groups:  # the kernel's batches cannot repeat a group
                return Means.joined(alone(start, k) for k in range(len(indices)))
            means, needs_more = start.refit_batch(
                resamples.source, *batch(), multiple, stream, indices.start, monitor
            )
            for k in np.flatnonzero(needs_more).tolist():
                for field, value in zip(means, alone(start, k), strict=True):
                    field[k] = value[0]
            return means

        return [refit(start) for start in self.starts]

    def lengthened(self, multiple: float) -> Self:
        return replace(self, multiple=multiple)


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
            parameters = np.append(over_sigma, 1.0)
            fields = parameters, mean, over_sigma[None], 0 * mean, 0 * parameters, ran_away
            found.append(Means(*(np.array([field]) for field in fields)))
        return found

    def lengthened(self, multiple: float) -> Self:
        return self  # it reports no Monte Carlo error, so none is asked of it


def choose_refit(posterior: Posterior, table: Table, options: RunOptions) -> Refit:
    """Return the refit that suits how the posterior was sampled."""
    if posterior.sampler == "paper":
        return PaperChains.of(posterior, table, options)
    if posterior.family.has_submodels:
        return ReweighedSubmodels.of(posterior, table, options)
    return ShortChains.of(posterior, table, options)


# --- Refit the flexible form on a resample, with its submodels weighed afresh.
#
# A chain that mixes over submodels is too slow to run a thousand times. So a replicate is the full
# fit's posterior mean, moved by as much as the resample moves the weighted mean of the submodels'
# modes. docs/bootstrap.md derives this, under "The flexible form".

# The work of the search for submodels. It is less than a fit's, since only the change in their mean
# is used. The fit's draws cannot replace the search: they lack the improbable local optima that a
# resample may favour. This and `_OWN_MODE` are rules of thumb.
_BUDGET = 10_000
_NIL = 1e-12  # a submodel with less of the weight is left out
_OWN_MODE = 0.03  # a submodel with this weight climbs to its mode; the others take one Newton step


@dataclass(frozen=True, eq=False)
class ReweighedSubmodels:
    """Refits a resample from the modes of the full fit's submodels."""

    family: Family
    table: Table  # with the family's added columns
    # The arguments of a `kernel.Climber` besides its target, which cannot be sent to a worker.
    deflation: tuple[float, Floats]
    origin: Floats  # a point that every submodel has
    # The next four describe each submodel on the full data, along their first axis.
    modes: Floats  # theta_m
    peaks: Floats  # the log density at that mode
    covariances: Floats  # C_m
    log_weights: Floats  # log pi_m, less the peak
    centre: tuple[Floats, float, Floats]  # c, with the full data's log density and gradient there
    shifts: tuple[Floats, Floats] | None = None  # the posterior means less the full data's `_means`
    default_replicates = 1000

    @classmethod
    def of(cls, posterior: Posterior, table: Table, options: RunOptions) -> "ReweighedSubmodels":
        """Find the submodels again, under the fit's own odds and design effect."""
        family, draws = posterior.at(0)
        table = posterior.scaled_table(table)
        own, findings = family.prepare(table), posterior.findings

        def task(monitor: kernel.Monitor) -> "ReweighedSubmodels":
            mean = draws.mean(axis=0, keepdims=True)
            centre = family.target(own.rows(), monitor).unconstrain(mean)[0]
            components = np.array(
                [mean[0, each[0]] != 0 for each in flexible_part(family).optional]
            )
            space, submodel = find_mode(
                family, table, findings["log_odds"], monitor, components, centre
            )
            space = replace(space, design_effect=findings["design_effect"])
            space, roots = local_optima(space, space.fit(submodel.components, submodel.mode))
            rng = np.random.default_rng(child_seed(options.seed, 0))
            submodels, weights = space.sample(roots, _BUDGET, rng)
            # A weight can underflow to zero, which has no logarithm.
            submodels, weights = list(compress(submodels, weights > 0)), weights[weights > 0]
            modes = np.array([each.mode for each in submodels])
            peaks, amid = np.array([each.peak for each in submodels]), weights @ modes
            refit = cls(
                family=family,
                table=own,
                deflation=(1 / space.design_effect, space.prior),
                origin=space.origin,
                modes=modes,
                peaks=peaks,
                covariances=np.array([each.covariance() for each in submodels]),
                log_weights=np.log(weights) - peaks,
                centre=(amid, *space.climber.evaluate(amid)),
            )
            point, coefficients = refit._means(space.target)
            exact = family.coefficients(draws).mean(axis=1)
            return replace(refit, shifts=(centre - point, exact - coefficients))

        return run_on_threads([task], 1)[0]

    @property
    def batch_size(self) -> int:
        return _batch_size(self.table)

    def __call__(
        self, resamples: Resamples, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        assert self.shifts is not None
        parameters, coefficients = [], []
        for counts in resamples.counts:
            target = self.family.target(self.table.merged(counts), monitor)
            point, values = (a + b for a, b in zip(self._means(target), self.shifts, strict=True))
            parameters.append(target.constrain(point[None])[0])
            coefficients.append(values)
        means = np.array(parameters), np.array(coefficients)
        return [Means.at_unit_scale(*means, 0 * means[1], 0 * means[0])]

    def lengthened(self, multiple: float) -> Self:
        return self  # it runs no chain

    def _means(self, target: kernel.Target) -> tuple[Floats, Floats]:
        """Return the weighted means of the submodels' modes, and of the coefficients there.

        `target` is the log posterior on a resample. The results are (parameter,) and
        (quantile, terms + cuts).
        """
        # A resample adds a nearly linear function to the log density, whose gradient u is `tilt`.
        # So one pass over the rows moves every submodel's mode and peak, and only the probable ones
        # need more. That made the bootstrap 3 times as fast.
        climber = kernel.Climber(target, *self.deflation)
        centre, full_value, full_gradient = self.centre
        value, gradient = climber.evaluate(centre)
        tilt = gradient - full_gradient
        steps = self.covariances @ tilt
        peaks = self.peaks + value - full_value + (self.modes - centre + steps / 2) @ tilt
        modes = self.modes + steps
        is_rough = np.ones(len(peaks), dtype=bool)
        while True:
            log_weights = self.log_weights + peaks
            weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
            if not len(heavy := np.flatnonzero(is_rough & (weights >= _OWN_MODE))):
                break
            starts = np.array([[modes[k], self.modes[k], self.origin] for k in heavy])
            points, values, gradients, steps = climber.modes(starts, self.covariances[heavy])
            modes[heavy], peaks[heavy] = points + steps, values + (steps * gradients).sum(1) / 2
            is_rough[heavy] = False
        is_in = weights > _NIL  # a step can take the others out of the range of numbers
        coefficients = self.family.coefficients(target.constrain(modes[is_in]))
        return weights[is_in] @ modes[is_in], weights[is_in] @ coefficients
