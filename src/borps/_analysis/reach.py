"""Find quantiles that the data do not reach."""

import numpy as np
import pandas as pd

from borps._analysis.predict import matrices_of, quantile_codes
from borps._analysis.spread import has_spread
from borps._analysis.tables import noted
from borps._inference.estimates import Estimates

_LEAST_SHARE = 0.01  # of the rows must have their quantile off an end level; fewer are outliers


def unreached_quantiles(estimates: Estimates) -> list[float]:
    """Return the quantiles that lie in the lowest level for every row, or in the highest.

    Such a quantile crosses no cutpoint, so its slopes come from the error's assumed tail.
    """
    first = estimates.parts[0]
    if not first.design.terms or not (first.family.is_one_quantile or has_spread(first)):
        return []
    codes = quantile_codes(first, matrices_of(first, None)[0])
    shares = first.design.total_weights / first.design.total_weights.sum()
    off_an_end = np.minimum(shares @ (codes > 0), shares @ (codes < first.family.cuts))
    return [q for q, share in zip(first.quantiles, off_an_end, strict=True) if share < _LEAST_SHARE]


def marked(table: pd.DataFrame, estimates: Estimates) -> pd.DataFrame:
    """Return a table of slopes, with a note if the data do not reach some of its quantiles."""
    return noted(table, [unreached_note(unreached_quantiles(estimates))])


def unreached_note(unreached: list[float]) -> str | None:
    """Say what it means for the slopes."""
    if not unreached:
        return None
    where = "quantile" + "s" * (len(unreached) > 1) + " " + ", ".join(f"{q:g}" for q in unreached)
    return (
        f"The data do not reach {where}: nearly every row's lies in the same end level, so slopes "
        "there are extrapolated from the error's assumed shape, not measured."
    )
