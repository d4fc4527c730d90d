"""Which model predicts better? Paired differences of LOO."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from borps._analysis import loo
from borps._analysis.selection import single_index
from borps._data import Design
from borps._data.table import Table
from borps._inference.estimates import Estimates
from borps._runtime.options import RunOptions
from borps._utils.types import Floats, Quantiles


def compare(
    results: Mapping[str, Estimates],
    quantile: Quantiles | None,
    leave_out: str,
    options: RunOptions,
) -> pd.DataFrame:
    """Return each model's LOO, and how far it falls short of the best one's."""
    if len(results) < 2:
        raise ValueError("compare needs at least two fits, as in compare({'a': a, 'b': b}).")
    (first_name, first), *_ = results.items()
    for name, estimates in results.items():
        for part in estimates.parts:
            loo.check_request(part.posterior, leave_out)
            if difference := _difference(first.design, part.design, leave_out):
                raise ValueError(
                    f"{name!r} and {first_name!r} were fitted on different rows: their "
                    f"{difference} differ. Build both models on the same rows and outcome; drop "
                    "the rows that either lacks first, or choose them with subset=."
                )
    values = {
        name: _held_out(each, name, quantile, leave_out, options) for name, each in results.items()
    }
    # Any model's groups or clusters show that the rows are not independent.
    designs = [each.design for each in results.values()]
    design = next((each for each in designs if each.survey or each.groups), designs[0])
    elpd = {name: loo.total_and_error(design, each)[0] for name, each in values.items()}
    names = sorted(elpd, key=elpd.__getitem__, reverse=True)
    rows = [(elpd[n], *loo.total_and_error(design, values[n] - values[names[0]])) for n in names]
    columns = ["elpd_loo", "difference", "difference_se"]
    return pd.DataFrame(rows, pd.Index(names, name="name"), columns)


def _held_out(
    estimates: Estimates, name: str, quantile: Quantiles | None, leave_out: str, options: RunOptions
) -> Floats:
    """Return each row's value, averaged over any imputations."""
    has_choice = estimates.family.is_one_quantile and len(estimates.quantiles) > 1
    index = single_index(estimates.posterior, quantile if has_choice else None, "predictions")
    each = [
        loo.pointwise(
            p.posterior, index, Table.from_design(p.design), leave_out, options, f" of {name!r}"
        )
        for p in estimates.parts
    ]
    return np.mean([found.held_out for found in each], axis=0)


def _difference(first: Design, other: Design, leave_out: str) -> str | None:
    """Name what keeps two models' rows from being paired, if anything does."""
    if len(first.codes) != len(other.codes):
        return f"numbers of rows ({len(other.codes):,} and {len(first.codes):,})"
    if not first.index.equals(other.index):
        return "row labels"
    if not np.array_equal(first.codes, other.codes):
        return "outcomes"
    if not np.allclose(first.total_weights, other.total_weights, rtol=1e-9, atol=0):
        return "weights or counts"
    mine, theirs = (loo.units_of(design, leave_out) for design in (first, other))
    return None if mine is None or np.array_equal(mine, np.asarray(theirs)) else leave_out
