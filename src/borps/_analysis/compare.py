"""Which model predicts better? Paired differences of LOO."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from borps._analysis import loo
from borps._analysis.selection import single_index
from borps._data import Design
from borps._data.table import Table
from borps._inference.design_variance import is_two_way
from borps._inference.estimates import Estimates, FitEstimates
from borps._inference.matching import is_same_partition, reordered_variable
from borps._runtime.options import RunOptions
from borps._utils.arguments import check_quantiles
from borps._utils.types import Floats, Quantiles
from borps._utils.wording import listing


def compare(
    results: Mapping[str, Estimates],
    quantile: Quantiles | None,
    leave_out: str,
    options: RunOptions,
) -> pd.DataFrame:
    """Return each model's LOO, and how far it falls short of the best one's.

    Imputations are paired in order, and any result with fewer of them is used again in turn.
    """
    if len(results) < 2:
        raise ValueError("compare needs at least two fits, as in compare({'a': a, 'b': b}).")
    indices = _quantile_indices(results, quantile)
    data_sets = range(max(len(each.parts) for each in results.values()))
    rounds = [{name: r.parts[i % len(r.parts)] for name, r in results.items()} for i in data_sets]
    for fits in rounds:
        _check_rows(fits, leave_out, by_label=len(rounds) == 1)
    values = {
        name: [_held_out(part, indices[name], name, leave_out, options) for part in result.parts]
        for name, result in results.items()
    }

    def total(name: str, less: str | None = None) -> tuple[float, float]:
        """Return a total and its standard error, by Rubin's rules over any imputations."""
        each = []
        for i, fits in enumerate(rounds):
            own = values[name][i % len(values[name])]
            other = 0.0 if less is None else values[less][i % len(values[less])]
            # Any model's groups or clusters show that the rows are not independent.
            fewest = min(fits.values(), key=lambda f: (f.sampling_df, not is_two_way(f.design)))
            each.append(loo.total_and_error(fewest.design, own - other, fewest.clusters))
        totals, errors = np.transpose(each)
        between = (1 + 1 / len(each)) * totals.var(ddof=1) if len(each) > 1 else 0.0
        return float(totals.mean()), float(np.sqrt(np.mean(errors**2) + between))

    elpd = {name: total(name)[0] for name in results}
    names = sorted(elpd, key=elpd.__getitem__, reverse=True)
    rows = [(elpd[name], *total(name, less=names[0])) for name in names]
    columns = ["elpd_loo", "difference", "difference_se"]
    return pd.DataFrame(rows, pd.Index(names, name="name"), columns)


def _quantile_indices(
    results: Mapping[str, Estimates], quantile: Quantiles | None
) -> dict[str, int]:
    """Find each result's model. A joint form is one model, whichever quantile BORPS is read at."""
    wanted = () if quantile is None else check_quantiles(quantile)
    lacking = [name for name, each in results.items() if not set(wanted) <= set(each.quantiles)]
    if len(lacking) < len(results):
        lacking = [name for name in lacking if results[name].family.is_one_quantile]
    if lacking:
        raise ValueError(
            f"The quantile {listing(wanted)} was not fitted in {listing(lacking)}. Fit it there, "
            "or leave quantile out."
        )
    return {
        name: single_index(each, quantile, "predictions") if each.family.is_one_quantile else 0
        for name, each in results.items()
    }


def _held_out(
    fit: FitEstimates, index: int, name: str, leave_out: str, options: RunOptions
) -> Floats:
    table = Table.from_design(fit.design)
    return loo.pointwise(fit.posterior, index, table, leave_out, options, f" of {name!r}").held_out


def _check_rows(fits: Mapping[str, FitEstimates], leave_out: str, *, by_label: bool) -> None:
    """Refuse rows that cannot be paired. Imputations cut from one frame have other labels."""
    earlier: dict[str, Design] = {}
    for name, fit in fits.items():
        loo.check_request(fit.posterior, leave_out)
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
    if not np.array_equal(first.codes, other.codes):
        return "outcomes"
    if not np.allclose(first.total_weights, other.total_weights, rtol=1e-9, atol=0):
        return "weights or counts"
    if name := reordered_variable(first, other):
        return f"orders of {name!r}"
    mine, theirs = (loo.units_of(design, leave_out) for design in (first, other))
    return None if mine is None or theirs is None or is_same_partition(mine, theirs) else leave_out
