"""DIC, leave-one-out cross-validation and the marginal likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from borps._analysis.predict import warn_of_weights
from borps._data.table import Table
from borps._families.family import Problem
from borps._inference.evidence import HIGHEST_PARETO_K, log_evidence
from borps._inference.posterior import Posterior
from borps._inference.selection import at_each, quantile_indices, thinned
from borps._runtime.blocks import stack_blocks
from borps._runtime.cpu import kernel
from borps._runtime.run import child_seed, root_seed, run_on_threads
from borps._utils.arguments import check_choice, check_threads
from borps._utils.types import Floats
from borps._warnings import BorpsWarning, warn

_CRITERIA = ("dic", "loo", "marginal_likelihood")
_FEWEST_DRAWS = 100
# Importance ratios within a factor of e of each other have no tail for PSIS to smooth.
_NARROW_LOG_RATIOS = 1.0


def criteria(
    posterior: Posterior, table: Table, which: Any, threads: Any, rng: Any
) -> pd.DataFrame:
    """Return the chosen criteria, with a row for each quantile."""
    chosen, threads = _choose(posterior, which), check_threads(threads)
    seed = root_seed(0 if rng is None else rng)
    if (total := posterior.sigma[0].size) < _FEWEST_DRAWS:
        raise ValueError(
            f"The criteria need at least {_FEWEST_DRAWS} draws, and this fit has {total}. "
            "Fit again with more."
        )
    table = replace(table, centre=posterior.centre, scale=posterior.scale)
    rows = table.rows()

    def compute(index: int) -> dict[str, float]:
        problem, draws = posterior.at(index)
        where = f" at quantile {posterior.quantiles[index]:g}" * (len(posterior.problems) > 1)
        on_threads = partial(_call_target, problem, rows, threads)
        found: dict[str, float] = {}
        if "dic" in chosen:
            points = np.vstack([draws, draws.mean(axis=0)])
            deviance = -2 * on_threads(lambda target, part: target.log_likelihood(part), points)
            found |= _dic(deviance[:-1].mean(), deviance[-1], where)
        if "loo" in chosen:
            found |= _leave_one_out(posterior, index, table, threads, where)
        if "marginal_likelihood" in chosen:
            constant = problem.log_prior_constant()
            found["log_marginal_likelihood"], found["log_marginal_mcse"] = log_evidence(
                partial(on_threads, lambda target, part: target.evaluate(part)[0] + constant),
                problem.target(rows, kernel.Monitor()).unconstrain(np.array(draws, order="C")),
                child_seed(seed, problem.seed_key),
                where=where,
            )
        return found

    results = at_each(posterior, quantile_indices(posterior, None), compute)
    if chosen != ["loo"]:
        warn_of_weights(posterior.design, "DIC and the marginal likelihood, unlike LOO,")
    return pd.DataFrame(results, pd.Index(posterior.quantiles, name="quantile"))


def _choose(posterior: Posterior, which: Any) -> list[str]:
    is_paper = posterior.sampler == "paper"
    if which is None:
        return list(_CRITERIA[:2] if is_paper else _CRITERIA)
    names = which if isinstance(which, list | tuple) and which else [which]
    chosen = [check_choice("which", name, _CRITERIA) for name in names]
    if is_paper and "marginal_likelihood" in chosen:
        raise ValueError(
            "The marginal likelihood means nothing under the paper's prior: the arbitrary widths "
            'of its priors on the scale and the cutpoints decide it. Fit with sampler="auto", or '
            'compare by "loo".'
        )
    return chosen


def _call_target(
    problem: Problem,
    rows: kernel.Rows,
    threads: int,
    method: Callable[[kernel.Target, Floats], Floats],
    points: Floats,
) -> Floats:
    """Share points among threads, each with a target of its own, which has scratch space."""

    def task(part: Floats, monitor: kernel.Monitor) -> Floats:
        return method(problem.target(rows, monitor), np.ascontiguousarray(part))

    parts = np.array_split(points, min(threads, len(points)))
    return np.concatenate(run_on_threads([partial(task, part) for part in parts], threads))


def _dic(mean_deviance: float, deviance_at_mean: float, where: str) -> dict[str, float]:
    penalty = mean_deviance - deviance_at_mean
    if not penalty > 0:
        warn(
            f"DIC{where} cannot be used: the posterior is so far from normal that its effective "
            f"number of parameters is {penalty:.3g}. Compare models by LOO.",
            BorpsWarning,
        )
    return {"dic": mean_deviance + penalty, "p_dic": penalty}


def _leave_one_out(
    posterior: Posterior, index: int, table: Table, threads: int, where: str
) -> dict[str, float]:
    """Leave out one observation of each group of identical ones, which stands for them all."""
    problem, draws = thinned(posterior, index)
    counts = table.counts
    weights = table.mass(counts) / counts

    def pointwise(block: slice) -> Floats:
        rows = table.first[block]
        log_p = problem.log_probability(posterior.scaled(table.X[rows]), table.codes[rows], draws)
        return _held_out(log_p, weights[block])

    held_out, fitted, pareto_k = stack_blocks(pointwise, len(counts), len(draws), threads).T
    limit = min(HIGHEST_PARETO_K, 1 - 1 / np.log10(len(draws)))
    if unreliable := int(counts[~(pareto_k <= limit)].sum()):
        warn(
            f"LOO{where} is unreliable, and probably too hopeful: {unreliable:,} of the "
            f"observations sway the fit so much that their Pareto k is over {limit:.2g}. Look for "
            "outliers and rare categories, or cross-validate by refitting.",
            BorpsWarning,
        )
    mass = counts * weights
    elpd = (mass * held_out).sum()
    return {
        "elpd_loo": elpd,
        "elpd_loo_se": np.sqrt((mass * weights * (held_out - elpd / mass.sum()) ** 2).sum()),
        "p_loo": (mass * fitted).sum() - elpd,
        "loo_unreliable": unreliable,
    }


def _held_out(log_p: Floats, weights: Floats) -> Floats:
    """Return each row's log predictive probability without it and with it, and its Pareto k."""
    from arviz_stats.base import array_stats

    contribution = weights[:, None] * log_p  # what the row adds to the log posterior
    log_ratios = contribution.min(axis=1, keepdims=True) - contribution
    pareto_k = np.zeros(len(log_p))
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(~(log_ratios.min(axis=1) > -_NARROW_LOG_RATIOS)):
            try:
                log_ratios[row], pareto_k[row] = array_stats.psislw(contribution[row])
            except ValueError:  # a chain stuck so long that the whole tail is one value
                pareto_k[row] = np.inf
    held_out = _log_mean_exp(log_ratios + log_p) - _log_mean_exp(log_ratios)
    return np.column_stack([held_out, _log_mean_exp(log_p), pareto_k])


def _log_mean_exp(values: Floats) -> Floats:
    # SciPy's logsumexp takes several times as long on blocks of this size.
    peak = values.max(axis=1)
    return np.log(np.exp(values - peak[:, None]).mean(axis=1)) + peak
