"""Find quantiles that the data do not reach."""

import numpy as np
import pandas as pd

from borps._analysis import pinned
from borps._analysis.predict import matrices_of, quantile_codes
from borps._analysis.tables import noted
from borps._inference.estimates import Estimates

_LEAST_SHARE = 0.01  # of the rows must have their quantile off an end level; fewer are outliers


def unreached_quantiles(estimates: Estimates, scale: str) -> list[float]:
    """Return the quantiles whose slopes on this scale are extrapolated.

    A quantile that lies in one end level for every row crosses no cutpoint, so its slopes come from
    the error's assumed tail. A pinned map is itself a guess beyond the outer cutpoints, so there it
    is enough that most rows lie beyond them.
    """
    first, is_pinned = estimates.parts[0], scale in pinned.SCALES
    if not first.design.terms or not (
        is_pinned or first.family.is_one_quantile or first.family.has_spread
    ):
        return []
    codes = quantile_codes(first, matrices_of(first, None)[0])
    shares = first.design.total_weights / first.design.total_weights.sum()
    lowest, highest = shares @ (codes == 0), shares @ (codes == first.family.cuts)
    if is_pinned:
        is_beyond = lowest + highest > 0.5
    else:
        is_beyond = np.maximum(lowest, highest) > 1 - _LEAST_SHARE
    return [q for q, flag in zip(first.quantiles, is_beyond, strict=True) if flag]


def marked(table: pd.DataFrame, estimates: Estimates, scale: str) -> pd.DataFrame:
    """Return a table of slopes, with a note if the data do not reach some of its quantiles."""
    return noted(table, [unreached_note(unreached_quantiles(estimates, scale), scale)])


def unreached_note(unreached: list[float], scale: str) -> str | None:
    """Say what it means for the slopes."""
    if not unreached:
        return None
    where = "quantile" + "s" * (len(unreached) > 1) + " " + ", ".join(f"{q:g}" for q in unreached)
    if scale in pinned.SCALES:
        return (
            f"For most rows the data do not reach {where}: it lies in an end level, so slopes "
            "there are partly extrapolated."
        )
    return (
        f"The data do not reach {where}: nearly every row's lies in the same end level, so slopes "
        "there are extrapolated from the error's assumed shape, not measured."
    )
