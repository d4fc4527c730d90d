"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling (Vehtari et al., 2017)."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from borps._analysis.tables import thinned
from borps._data import Design
from borps._data.table import Table
from borps._inference.samples import Posterior
from borps._inference.uncertainty.design_variance import (
    design_deviations,
    is_two_way,
    sampling_units,
    totals_by,
)
from borps._inference.uncertainty.estimates import Estimates, FitEstimates
from borps._inference.uncertainty.pooling import is_same_partition, reordered_variable
from borps._runtime.blocks import stack_blocks
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import Progress, showing_time
from borps._utils.arguments import check_choice
from borps._utils.imports import one_at_a_time
from borps._utils.types import Floats, Integers
from borps._warnings import BorpsWarning, warn

HIGHEST_PARETO_K = 0.7  # Vehtari et al. (2024): beyond it, importance sampling cannot be trusted
_FEWEST_DRAWS = 100  # Pareto smoothing needs some 20 draws in the tail
# Importance ratios within a factor of e of each other have no tail for PSIS to smooth.
_NARROW_LOG_RATIOS = 1.0
_ROWS_AT_ONCE = 16  # with 4,000 draws they fill a second-level cache
_KERNEL_BLOCKS = 16  # the kernel keeps no value for each draw, so its blocks are this much longer
# With random effects, criteria read this share of the draws, but at least this many.
_FEWEST_INTEGRATED, _INTEGRATED_SHARE = 1000, 0.25


@dataclass(frozen=True, eq=False)
class Pointwise:
    """The log predictive probability of one observation of each row, held out and as fitted.

    Where a whole cluster is left out, its observations share its value evenly.
    """

    design: Design
    held_out: Floats
    fitted: Floats
    unreliable: int

    def totals(self) -> dict[str, float]:
        """Return the columns of the table of criteria."""
        elpd, error = total_and_error(self.design, self.held_out)
        return {
            "elpd_loo": elpd,
            "elpd_loo_se": error,
            "p_loo": float(self.design.total_weights @ self.fitted) - elpd,
            "loo_unreliable": self.unreliable,
        }


def total_and_error(
    design: Design, values: Floats, clusters: Integers | None = None
) -> tuple[float, float]:
    """Return a weighted total over the observations, and its standard error under the design."""
    total = float(design.total_weights @ values)
    centred = values[:, None] - total / design.n_obs
    variance = np.square(design_deviations(design, centred, clusters)).sum()
    if sampling_units(design, clusters) is None:  # ArviZ's convention divides by n
        variance *= (design.n_obs - 1) / design.n_obs
    return total, float(np.sqrt(variance))


def over_imputations(each: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Combine each data set's total and standard error by Rubin's rules."""
    totals, errors = np.transpose(each)
    between = (1 + 1 / len(each)) * totals.var(ddof=1) if len(each) > 1 else 0.0
    return float(totals.mean()), float(np.sqrt(np.mean(errors**2) + between))


def check_request(posterior: Posterior, leave_out: str) -> None:
    """Refuse too few draws, and units that the model does not have."""
    check_choice("leave_out", leave_out, ("rows", "clusters", "groups"))
    if leave_out == "clusters" and is_two_way(posterior.design):
        raise ValueError(
            'leave_out="clusters" cannot leave out two-way clusters, since each shares its rows '
            'with the other factor\'s. Use leave_out="rows", whose standard error allows for both, '
            "or build the model with the one factor to leave out."
        )
    if leave_out != "rows" and units_of(posterior.design, leave_out) is None:
        raise ValueError(
            f'leave_out="{leave_out}" needs a model that was built with {leave_out}. Declare '
            'them, or use leave_out="rows".'
        )
    if posterior.count < _FEWEST_DRAWS:
        raise ValueError(
            f"The criteria need at least {_FEWEST_DRAWS} draws, and this fit has "
            f"{posterior.count}. Fit again with more."
        )


def affordable_draws(posterior: Posterior) -> int:
    """Return how many draws a criterion reads.

    With random effects each draw needs a quadrature of its own, so only some are read, which makes
    `criteria` 3 times as fast. The elpd's Monte Carlo error is then about sqrt(p_loo / 1000), which
    is far below its standard error.
    """
    if posterior.design.groups is None:
        return posterior.count
    return min(posterior.count, max(_FEWEST_INTEGRATED, int(_INTEGRATED_SHARE * posterior.count)))


def units_of(design: Design, leave_out: str) -> Integers | None:
    """Return each row's cluster or group from 0, if whole ones are left out."""
    if leave_out == "groups":
        return None if design.groups is None else design.groups.codes
    if leave_out == "rows" or design.survey is None or design.survey.clusters is None:
        return None
    return np.unique(design.survey.clusters, return_inverse=True)[1]


def pointwise(
    posterior: Posterior, table: Table, leave_out: str, options: RunOptions, where: str = ""
) -> Pointwise:
    """Leave out each observation, cluster or group in turn. Identical rows are done once.

    `table` is the posterior's `scaled_table`, and `leave_out` is "rows", "clusters" or "groups".
    `where` follows "LOO" in a warning.
    """
    # Leaving out many rows at once gives heavy-tailed weights, which need every draw.
    count = affordable_draws(posterior) if leave_out == "rows" else None
    design, (family, draws) = posterior.design, thinned(posterior, count)
    units = units_of(design, leave_out)

    def log_p(rows: Integers) -> Floats:
        return family.held_out(table, table.pattern[rows], draws)

    if units is None:
        unit_of, counts, sizes = table.pattern, table.counts, np.ones(len(table.counts))
        weights = np.ones(len(counts)) if table.weights is None else table.weights
        own = family.prepare(table)
        in_rows = np.array(draws, order="C")

        def work(block: slice) -> Floats:
            rows, found = table.first[block], np.full((len(sizes[block]), 3), np.inf)
            if design.groups is None:
                target = family.target(own.part(block), kernel.Monitor())
                found = kernel.leave_one_out(target, in_rows)
            wide = np.flatnonzero(~(found[:, 2] < _NARROW_LOG_RATIOS))
            found[:, 2] = 0.0
            for part in np.array_split(wide, 1 + len(wide) // _ROWS_AT_ONCE):
                found[part] = _smoothed(log_p(rows[part]), weights[block][part])
            return found

    else:
        unit_of, sizes = units, np.bincount(units, design.total_weights).astype(float)
        counts, order = np.ones(len(sizes), dtype=np.int64), np.argsort(units, kind="stable")
        starts = np.searchsorted(units[order], np.arange(len(sizes) + 1))
        by_group = family.group_log_likelihood(draws) if leave_out == "groups" else None

        def cluster_totals(block: slice) -> Floats:
            rows = order[starts[block.start] : starts[min(block.stop, len(sizes))]]
            parts = np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE))
            count = len(sizes[block])
            return sum(
                (
                    totals_by(
                        units[p] - block.start, design.total_weights[p, None] * log_p(p), count
                    )
                    for p in parts
                ),
                np.zeros((count, len(draws))),
            )

        def work(block: slice) -> Floats:
            totals = cluster_totals(block) if by_group is None else by_group[block]
            return _smoothed(totals, np.ones(len(totals)))

    width = len(draws) // (1 if units is not None else _KERNEL_BLOCKS) + 1
    if design.groups is not None and leave_out != "groups":
        with showing_time(options.progress, "Integrating over groups"):
            family.prepare_held_out(draws, options.threads)
    with Progress(options.progress, 0, "Leaving out") as bar:
        held_out, fitted, pareto_k = stack_blocks(work, len(counts), width, options.threads, bar).T
    limit = min(HIGHEST_PARETO_K, 1 - 1 / np.log10(len(draws)))
    if unreliable := int(counts[~(pareto_k <= limit)].sum()):
        cause = "observations sway the fit so much"
        remedy = "Look for outliers and rare categories"
        if units is not None:
            cause, remedy = f"{len(counts):,} {leave_out} are so large", 'Use leave_out="rows"'
        warn(
            f"LOO{where} is unreliable, and probably too hopeful: {unreliable:,} of the {cause} "
            f"that their Pareto k is over {limit:.2g}. {remedy}, or cross-validate by refitting.",
            BorpsWarning,
        )
    return Pointwise(design, (held_out / sizes)[unit_of], (fitted / sizes)[unit_of], unreliable)


def _smoothed(log_p: Floats, weights: Floats) -> Floats:
    """Return each row's log predictive probability, held out and as fitted, and its Pareto k.

    `log_p` is the row's log probability under each draw, as (row, draw), and `weights` is its
    survey weight. The result is (row, 3).
    """
    with one_at_a_time():
        from arviz_stats.base import array_stats

    contribution = weights[:, None] * log_p  # what the row adds to the log posterior
    log_ratios = contribution.min(axis=1, keepdims=True) - contribution
    pareto_k = np.zeros(len(log_p))
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(~(log_ratios.min(axis=1) > -_NARROW_LOG_RATIOS)):
            # Rejected proposals repeat a draw. ArviZ cannot fit a tail with many ties: it raises,
            # or gives NaN, in the weights or k. Such a row keeps its raw ratios, and is reported.
            pareto_k[row] = np.inf
            with suppress(ValueError):
                smoothed, k = array_stats.psislw(contribution[row])
                if not np.isnan(smoothed + k).any():
                    log_ratios[row], pareto_k[row] = smoothed, k
    held_out = _log_mean_exp(log_ratios + log_p) - _log_mean_exp(log_ratios)
    return np.column_stack([held_out, _log_mean_exp(log_p), pareto_k])


def _log_mean_exp(values: Floats) -> Floats:
    # SciPy's logsumexp takes several times as long on blocks of this size.
    peak = values.max(axis=1)
    return np.log(np.exp(values - peak[:, None]).mean(axis=1)) + peak


# --- Which model predicts better? Paired differences of LOO.


def compare(results: Mapping[str, Estimates], leave_out: str, options: RunOptions) -> pd.DataFrame:
    """Return each model's LOO, and how far it falls short of the best one's.

    Imputations are paired in order. A result with fewer of them starts again from its first.
    """
    if len(results) < 2:
        raise ValueError("compare needs at least two fits, as in compare({'a': a, 'b': b}).")
    data_sets = range(max(len(each.parts) for each in results.values()))
    rounds = [{name: r.parts[i % len(r.parts)] for name, r in results.items()} for i in data_sets]
    for fits in rounds:
        _check_rows(fits, leave_out, by_label=len(rounds) == 1)

    def held_out(name: str, posterior: Posterior) -> Floats:
        table = posterior.scaled_table()
        return pointwise(posterior, table, leave_out, options, f" of {name!r}").held_out

    values = {name: [held_out(name, p.posterior) for p in r.parts] for name, r in results.items()}

    def total(name: str, less: str | None = None) -> tuple[float, float]:
        """Return a total and its standard error, by Rubin's rules over any imputations."""
        each = []
        for i, fits in enumerate(rounds):
            own = values[name][i % len(values[name])]
            other = 0.0 if less is None else values[less][i % len(values[less])]
            # Any model's groups or clusters show that the rows are not independent.
            fewest = min(fits.values(), key=lambda f: (f.sampling_df, not is_two_way(f.design)))
            each.append(total_and_error(fewest.design, own - other, fewest.clusters))
        return over_imputations(each)

    elpd = {name: total(name)[0] for name in results}
    names = sorted(elpd, key=elpd.__getitem__, reverse=True)
    rows = [(elpd[name], *total(name, less=names[0])) for name in names]
    columns = ["elpd_loo", "difference", "difference_se"]
    return pd.DataFrame(rows, pd.Index(names, name="name"), columns)


def _check_rows(fits: Mapping[str, FitEstimates], leave_out: str, *, by_label: bool) -> None:
    """Refuse rows that cannot be paired. Imputations cut from one frame have other labels."""
    earlier: dict[str, Design] = {}
    for name, fit in fits.items():
        check_request(fit.posterior, leave_out)
        for other_name, other in earlier.items():
            if difference := _difference(other, fit.design, leave_out, by_label):
                raise ValueError(
                    f"{name!r} and {other_name!r} were fitted on different rows: their "
                    f"{difference} differ. Build both models on the same rows and outcome, in the "
                    "same order; drop the rows that either lacks first, or choose them with "
                    "subset=."
                )
        earlier[name] = fit.design


def _difference(first: Design, other: Design, leave_out: str, by_label: bool) -> str | None:
    """Name what keeps two models' rows from being paired, if anything does."""
    if len(first.codes) != len(other.codes):
        return f"numbers of rows ({len(other.codes):,} and {len(first.codes):,})"
    if by_label and not first.index.equals(other.index):
        return "row labels"
    if not np.array_equal(first.answers, other.answers):
        return "outcomes"
    if not np.allclose(first.total_weights, other.total_weights, rtol=1e-9, atol=0):
        return "weights or counts"
    if name := reordered_variable(first, other):
        return f"orders of {name!r}"
    mine, theirs = (units_of(design, leave_out) for design in (first, other))
    return None if mine is None or theirs is None or is_same_partition(mine, theirs) else leave_out
