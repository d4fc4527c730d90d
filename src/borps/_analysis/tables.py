"""What all the tables share: their index, and the warning about their intervals."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from borps._inference.estimates import Estimates
from borps._warnings import BorpsWarning, warn


def ordered_product(**labels: Iterable[object]) -> pd.MultiIndex:
    """Return every combination, in an index that keeps the labels' order when it is unstacked."""
    levels = [list(each) for each in labels.values()]
    codes = np.indices([len(each) for each in levels]).reshape(len(levels), -1)
    return pd.MultiIndex(levels, codes, names=list(labels))


def tabulate(columns: Mapping[str, np.ndarray], index: pd.Index) -> pd.DataFrame:
    """Return arrays of any one shape as columns, in C order."""
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def warn_of_intervals(estimates: Estimates, level: float) -> None:
    """Warn, before intervals are shown, if they are known to be too narrow."""
    if message := estimates.shortcoming(level):
        warn(message, BorpsWarning)
