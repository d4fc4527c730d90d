"""DIC, leave-one-out cross-validation and the marginal likelihood."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from borps._analysis import loo
from borps._analysis.selection import at_each, at_quantile, quantile_indices
from borps._data.table import Table
from borps._families import Family
from borps._inference.design_variance import has_unequal_units
from borps._inference.evidence import log_evidence
from borps._inference.samples import Posterior
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._runtime.seeds import child_seed
from borps._utils.arguments import check_choice
from borps._utils.types import Floats
from borps._warnings import BorpsWarning, warn

_CRITERIA = ("dic", "loo", "marginal_likelihood")


def criteria(
    posterior: Posterior,
    table: Table,
    which: str | Sequence[str] | None,
    leave_out: str,
    options: RunOptions,
) -> pd.DataFrame:
    """Return the chosen criteria, with a row for each quantile."""
    chosen, threads = _choose(posterior, which), options.threads
    loo.check_request(posterior, leave_out)
    table = posterior.scaled_table(table)
    rows = posterior.family.prepare(table).rows()

    def compute(index: int) -> dict[str, float]:
        family, draws = posterior.at(index)
        where = at_quantile(posterior, index)
        on_threads = partial(_call_target, family, rows, threads)
        found: dict[str, float] = {}
        if "dic" in chosen:
            found |= dic(partial(on_threads, kernel.Target.log_likelihood), draws, where)
        if "loo" in chosen:
            found |= loo.pointwise(posterior, index, table, leave_out, options, where).totals()
        if "marginal_likelihood" in chosen:
            constant = family.log_prior_constant()
            found["log_marginal_likelihood"], found["log_marginal_mcse"] = log_evidence(
                partial(on_threads, lambda target, part: target.log_densities(part) + constant),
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
    if has_unequal_units(posterior.design):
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
