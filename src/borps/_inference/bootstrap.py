"""Run the bootstrap, and make percentile intervals from its replicates."""

from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from borps._analysis import scales as _scales
from borps._data.table import Table
from borps._inference.posterior import Posterior, to_user_units
from borps._inference.resample import Resample, Resampler
from borps._mcmc import paper as _paper
from borps._mcmc.chains import Schedule
from borps._mcmc.refit import Guide
from borps._runtime.blas import one_blas_thread
from borps._runtime.cpu import kernel
from borps._runtime.run import Progress, child_seed, root_seed, run_on_executor, run_on_threads
from borps._utils.arguments import check_count, check_memory, check_threads, interval_tails
from borps._utils.types import Floats
from borps._warnings import Caution, ConvergenceWarning, DataWarning, give
from borps.priors import PaperPrior

_MOST_WIDENING = 0.01  # of an interval, by the replicates' Monte Carlo error
_MOST_EFFORT = 8
_FEW_CLUSTERS = 20


@dataclass(frozen=True, eq=False)
class Replicates:
    """Posterior means for each resample, as (quantile, replicate, entry)."""

    beta: Floats
    delta: Floats
    beta_over_sigma: Floats
    clusters: int | None  # how many, if they were the unit of resampling
    cautions: tuple[str, ...]

    def to_state(self) -> dict[str, Any]:
        """Return the fields as plain data."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def estimates(self, scale: str) -> Floats:
        """Return each replicate's slopes on a scale."""
        if scale == "sigma":
            return self.beta_over_sigma.copy()
        return self.beta / _scales.denominator(scale, self.delta)


@dataclass(frozen=True, eq=False)
class _Outcome:
    """One replicate. Arrays are (quantile, terms + cuts), on the sampler's columns."""

    mean: Floats
    mean_over_sigma: Floats
    noise: Floats  # Monte Carlo variance of `mean`
    ran_away: bool
    lost_levels: frozenset[int]
    lost_terms: frozenset[int]


@dataclass(frozen=True, eq=False)
class _ShortChains:
    """Refits a resample from the full fit."""

    guides: list[Guide]
    effort: int = 1

    def __call__(
        self, resample: Resample, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> tuple[Floats, Floats, Floats, bool]:
        runs = [
            guide.refit(
                resample.rows, self.effort, child_seed(seed, guide.problem.seed_key), monitor
            )
            for guide in self.guides
        ]
        mean, noise = (np.concatenate(parts) for parts in zip(*runs, strict=True))
        return mean, mean, noise, False


@dataclass(frozen=True, eq=False)
class _PaperChains:
    """Refits a resample from the paper's start values, with one chain as long as the fit's."""

    table: Table
    keys: dict[float, int]  # the seed key of each quantile
    prior: PaperPrior
    schedule: Schedule

    def __call__(
        self, resample: Resample, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> tuple[Floats, Floats, Floats, bool]:
        rows = self.table.expanded(resample.counts)
        starts = _paper.row_sum_quantiles(self.table, resample.counts)
        means, ran_away = [], False
        for q, key in self.keys.items():
            draws, sigma = _paper.run_paper_chain(
                rows, starts, q, self.prior, self.schedule, child_seed(seed, key), monitor
            )
            means.append([draws.mean(axis=0), (draws / sigma[:, None]).mean(axis=0)])
            ran_away |= bool(_paper.runaway(sigma, draws[:, rows.columns :], starts, self.prior))
        mean, mean_over_sigma = np.stack(means, axis=1)
        return mean, mean_over_sigma, np.zeros_like(mean), ran_away


def _replicate(
    resampler: Resampler,
    refit: _ShortChains | _PaperChains,
    seed: np.random.SeedSequence,
    index: int,
    monitor: kernel.Monitor,
) -> _Outcome:
    resample = resampler.draw(np.random.default_rng(child_seed(seed, 1, index)))
    means = refit(resample, child_seed(seed, 2, index), monitor)
    return _Outcome(*means, resample.lost_levels, resample.lost_terms)


def run(
    posterior: Posterior,
    table: Table,
    replicates: Any,
    clusters: Any,
    threads: Any,
    executor: Executor | None,
    rng: Any,
    progress: bool | None,
) -> Replicates:
    """Check the settings, refit every resample at every quantile, and warn of what went wrong."""
    design, prior = posterior.design, posterior.prior
    count = check_count("replicates", replicates, 100 if posterior.sampler == "paper" else 1000, 2)
    width = 6 * len(posterior.quantiles) * (len(design.terms) + table.levels) + 400
    check_memory("The replicates", count * width, "Ask for fewer replicates.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    threads, seed = check_threads(threads), root_seed(rng)
    cluster_codes = None if clusters is None else design.cluster_codes(clusters)
    with one_blas_thread():
        resampler = Resampler(table, cluster_codes, design.counts)

    def run_all(refit: _ShortChains | _PaperChains) -> list[_Outcome]:
        tasks = [partial(_replicate, resampler, refit, seed, b) for b in range(count)]
        if executor is None:
            return run_on_threads(tasks, threads, bar, count_iterations=False)
        return run_on_executor(tasks, executor, threads, bar)

    with Progress(progress, count, "Bootstrap") as bar:
        if isinstance(prior, PaperPrior):
            keys = {problem.quantiles[0]: problem.seed_key for problem in posterior.problems}
            schedule = Schedule(posterior.parameters.shape[2], posterior.warmup, 1)
            outcomes = run_all(_PaperChains(table.unscaled(), keys, prior, schedule))
        else:
            guides = _tune_guides(posterior, table, child_seed(seed, 0), threads)
            outcomes = run_all(_ShortChains(guides))
            # Chains aim at a share of the posterior variance, which is too loose a target
            # where the resamples vary far less than the posterior does.
            excess = _widening(outcomes, len(design.terms)) / _MOST_WIDENING
            curable = excess[(excess > 1) & (excess < _MOST_EFFORT / 2)]
            if curable.size:
                bar.extend(count)
                outcomes = run_all(_ShortChains(guides, int(np.ceil(2 * curable.max()))))

    cluster_count = None if cluster_codes is None else int(cluster_codes.max()) + 1
    cautions = give(_cautions(posterior, outcomes, cluster_count))
    units = posterior.centre, posterior.scale
    beta, delta = to_user_units(np.stack([each.mean for each in outcomes], axis=1), *units)
    per_sigma, _ = to_user_units(np.stack([each.mean_over_sigma for each in outcomes], 1), *units)
    return Replicates(beta, delta, per_sigma, cluster_count, cautions)


def _tune_guides(
    posterior: Posterior, table: Table, seed: np.random.SeedSequence, threads: int
) -> list[Guide]:
    rows = table.rows()
    tasks = [
        partial(Guide.tuned, problem, rows, child_seed(seed, problem.seed_key))
        for problem in posterior.problems
    ]
    return run_on_threads(tasks, threads)


def _widening(outcomes: list[_Outcome], terms: int) -> Floats:
    """Return the share by which Monte Carlo error widens each term's interval, at its worst."""
    noise = np.mean([each.noise[:, :terms] for each in outcomes], axis=0)
    total = np.var([each.mean[:, :terms] for each in outcomes], axis=0, ddof=1)
    share = np.minimum(noise / np.maximum(total, 1e-300), 0.99)
    return (1 / np.sqrt(1 - share) - 1).max(axis=0)


def _cautions(
    posterior: Posterior, outcomes: list[_Outcome], clusters: int | None
) -> list[Caution]:
    design = posterior.design
    cautions: list[Caution] = []
    lost = Counter(f"level {design.fitted_levels[c]!r}" for o in outcomes for c in o.lost_levels)
    lost.update(f"all variation in {design.terms[j]!r}" for o in outcomes for j in o.lost_terms)
    if lost:
        message = (
            f"Of {len(outcomes):,} resamples, "
            + ", ".join(f"{times:,} lost {what}" for what, times in lost.most_common())
            + f". One {'observation' if clusters is None else 'cluster'} that has it was put back "
            "into each. Intervals that rest on so few rows are too narrow; merge rare categories."
        )
        cautions.append((message, DataWarning))
    if clusters is not None and clusters < _FEW_CLUSTERS:
        message = f"With only {clusters} clusters, bootstrap intervals tend to be too narrow."
        cautions.append((message, DataWarning))
    if runaways := sum(outcome.ran_away for outcome in outcomes):
        message = (
            f"The scale sigma ran away in {runaways:,} of {len(outcomes):,} replicates, which "
            'distorts their slopes. Use the default sampler="auto".'
        )
        cautions.append((message, ConvergenceWarning))
    widening = _widening(outcomes, len(design.terms))
    if widening.max() > _MOST_WIDENING:
        message = (
            f"Monte Carlo error widens the bootstrap interval of "
            f"{design.terms[widening.argmax()]!r} by about {widening.max():.0%}: its estimate "
            "barely varies between resamples or mixes slowly, as when the prior decides it. Use "
            "the posterior interval for that term."
        )
        cautions.append((message, ConvergenceWarning))
    return cautions


def unstable_quantiles(posterior: Posterior, replicates: Replicates) -> list[float]:
    """Return the quantiles at which the ratio is unstable in the fit or between resamples."""
    unstable = _scales.unstable_quantiles(posterior)
    if posterior.free_sigma is None:
        unstable += _scales.not_clearly_positive(posterior.quantiles, replicates.delta[..., -1])
    else:  # each chain ends on a scale of its own, so only the sign can be compared
        lowest = replicates.delta[..., -1].min(axis=1)
        unstable += [q for q, top in zip(posterior.quantiles, lowest, strict=True) if top <= 0]
    return [q for q in posterior.quantiles if q in unstable]


def too_few_message(replicates: Replicates, level: float) -> str | None:
    """Say so if the (B + 1) alpha rule asks for an order statistic beyond the extremes."""
    count, needed = replicates.beta.shape[1], int(np.ceil(1 / interval_tails(level)[0] - 1 - 1e-9))
    if count >= needed:
        return None
    return (
        f"A {100 * level:g}% interval needs at least {needed} replicates. With {count} it is their "
        "whole range, which is too narrow."
    )


def summarise(
    posterior: Posterior, replicates: Replicates, scale: str, level: float
) -> pd.DataFrame:
    """Return the full fit's estimates, with percentile intervals by the (B + 1) alpha rule."""

    def interval(on: str) -> Floats:
        return np.quantile(
            replicates.estimates(on), interval_tails(level), axis=1, method="weibull"
        )

    lower, upper = interval(scale)
    # On a scale that keeps its sign, so the verdict is the same whichever scale is shown.
    signed_lower, signed_upper = interval(_scales.sign_keeping_scale(posterior.design))
    columns = {
        "estimate": _scales.estimate(posterior, posterior.beta, scale),
        "sd": replicates.estimates(scale).std(axis=1, ddof=1),
        "lower": lower,
        "upper": upper,
        "significant": (signed_lower > 0) | (signed_upper < 0),
    }
    return _scales.by_quantile_and_term(columns, posterior.quantiles, posterior.design.terms)
