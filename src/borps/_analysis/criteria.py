"""DIC, leave-one-out cross-validation and the marginal likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from borps._analysis.predict import model_rows
from borps._analysis.selection import at_each, quantile_indices, thinned
from borps._data.table import Table
from borps._families import Family
from borps._inference.evidence import HIGHEST_PARETO_K, log_evidence
from borps._inference.samples import Posterior
from borps._runtime.blocks import stack_blocks
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._runtime.seeds import child_seed
from borps._utils.arguments import check_choice
from borps._utils.types import Floats
from borps._warnings import BorpsWarning, warn

_CRITERIA = ("dic", "loo", "marginal_likelihood")
_FEWEST_DRAWS = 100  # Pareto smoothing needs some 20 draws in the tail
# Importance ratios within a factor of e of each other have no tail for PSIS to smooth.
_NARROW_LOG_RATIOS = 1.0


def criteria(
    posterior: Posterior, table: Table, which: str | Sequence[str] | None, options: RunOptions
) -> pd.DataFrame:
    """Return the chosen criteria, with a row for each quantile."""
    chosen, threads = _choose(posterior, which), options.threads
    if (total := posterior.count) < _FEWEST_DRAWS:
        raise ValueError(
            f"The criteria need at least {_FEWEST_DRAWS} draws, and this fit has {total}. "
            "Fit again with more."
        )
    table = replace(table, centre=posterior.centre, column_sd=posterior.column_sd)
    rows = posterior.family.prepare(table).rows()

    def compute(index: int) -> dict[str, float]:
        family, draws = posterior.at(index)
        where = f" at quantile {posterior.quantiles[index]:g}" * (len(posterior.families) > 1)
        on_threads = partial(_call_target, family, rows, threads)
        found: dict[str, float] = {}
        if "dic" in chosen:
            log_likelihood = partial(on_threads, lambda target, part: target.log_likelihood(part))
            found |= dic(log_likelihood, draws, where)
        if "loo" in chosen:
            found |= _leave_one_out(posterior, index, table, threads, where)
        if "marginal_likelihood" in chosen:
            constant = family.log_prior_constant()
            found["log_marginal_likelihood"], found["log_marginal_mcse"] = log_evidence(
                partial(on_threads, lambda target, part: target.evaluate(part)[0] + constant),
                family.target(rows, kernel.Monitor()).unconstrain(np.array(draws, order="C")),
                child_seed(options.seed, family.seed_key),
                where=where,
            )
        return found

    results = at_each(posterior, quantile_indices(posterior, None), compute)
    if chosen != ["loo"]:
        warn_of_weights(posterior, "DIC and the marginal likelihood, unlike LOO,")
    return pd.DataFrame(results, pd.Index(posterior.quantiles, name="quantile"))


def warn_of_weights(posterior: Posterior, what: str) -> None:
    """Warn where a criterion takes unequal survey weights for numbers of observations."""
    weights = posterior.design.weights
    if weights is not None and np.ptp(weights) > 0:
        warn(
            f"{what} treat survey weights as numbers of observations and ignore the sampling "
            "design, so they usually understate the uncertainty. Report them as approximate.",
            BorpsWarning,
        )


def _choose(posterior: Posterior, which: str | Sequence[str] | None) -> list[str]:
    refusal = posterior.family.marginal_likelihood_refusal
    if which is None:
        return list(_CRITERIA[:2] if refusal else _CRITERIA)
    names = which if isinstance(which, list | tuple) and which else [which]
    chosen = [check_choice("which", name, _CRITERIA) for name in names]
    if refusal and "marginal_likelihood" in chosen:
        raise ValueError(refusal)
    return chosen


def _call_target(
    family: Family,
    rows: kernel.Rows,
    threads: int,
    method: Callable[[kernel.Target, Floats], Floats],
    points: Floats,
) -> Floats:
    """Share points among threads, each with a target of its own, which has scratch space."""

    def task(part: Floats, monitor: kernel.Monitor) -> Floats:
        return method(family.target(rows, monitor), np.ascontiguousarray(part))

    parts = np.array_split(points, min(threads, len(points)))
    return np.concatenate(run_on_threads([partial(task, part) for part in parts], threads))


def dic(
    log_likelihood: Callable[[Floats], Floats], draws: Floats, where: str = ""
) -> dict[str, float]:
    """Return the deviance information criterion, and its effective number of parameters."""
    deviance = -2 * log_likelihood(np.vstack([draws, draws.mean(axis=0)]))
    mean_deviance = float(deviance[:-1].mean())
    penalty = mean_deviance - float(deviance[-1])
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
    family, draws = thinned(posterior, index)
    X, counts = model_rows(posterior.design)[0], table.counts
    weights = table.total_weights(counts) / counts

    def pointwise(block: slice) -> Floats:
        rows = table.first[block]
        log_p = family.log_probability(posterior.scaled(X[rows]), table.codes[rows], draws)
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
    totals = counts * weights
    elpd = (totals * held_out).sum()
    return {
        "elpd_loo": elpd,
        "elpd_loo_se": np.sqrt((totals * weights * (held_out - elpd / totals.sum()) ** 2).sum()),
        "p_loo": (totals * fitted).sum() - elpd,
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
