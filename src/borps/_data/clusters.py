"""Number the clusters that a bootstrap resamples."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.frames import read_single_column
from borps._data.rows import Rows
from borps._utils.wording import counted


def code_clusters(clusters: Any, rows: Rows) -> NDArray[np.int64]:
    """Return codes 0..G-1 for labels given for every input row, or for every kept row."""
    column = read_single_column(clusters, "clusters")
    n_input = len(rows.input_index)
    if len(column) not in (n_input, len(rows)):
        used = "" if rows.kept is None else f", of which the model uses {len(rows):,}"
        raise ValueError(
            f"clusters has {counted(len(column), 'value')}, but the data have "
            f"{counted(n_input, 'row')}{used}. Give one for each row."
        )
    covers_input = len(column) == n_input
    if column.index is not None and rows.is_indexed:
        expected = rows.input_index if covers_input else rows.index
        if not _same_labels(column.index, expected):
            raise ValueError(
                "The pandas index of clusters differs from that of the model's data. Align it "
                "with .loc, or pass .to_numpy() to pair the rows by position."
            )
    if covers_input and rows.kept is not None:
        # Read again where possible: a gap in a dropped row has made long IDs inexact floats.
        is_series = isinstance(clusters, pd.Series)
        kept = clusters.iloc[rows.kept] if is_series else None
        column = read_single_column(kept, "clusters") if is_series else column.take(rows.kept)
    if absent := int(column.is_missing().sum()):
        raise ValueError(
            f"clusters is missing in {counted(absent, 'row')}. Give every row a cluster."
        )
    codes = column.as_categories().values
    if codes.max() == 0:
        raise ValueError("clusters has a single cluster; resampling needs at least two.")
    return np.asarray(codes, dtype=np.int64)


def _same_labels(index: pd.Index, expected: pd.Index) -> bool:
    # Unusual labels come back from a saved model as text.
    return index.equals(expected) or list(map(str, index)) == list(map(str, expected))
