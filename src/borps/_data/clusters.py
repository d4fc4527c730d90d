"""Number the labels of clusters, strata and groups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.columns import LONGEST_EXACT_INTEGER, Column
from borps._data.frames import read_frame, read_single_column
from borps._data.labels import spelling_variants, warn_of_variants, whole_labels
from borps._data.rows import RowSelection
from borps._utils.types import Integers, Vector
from borps._utils.wording import counted
from borps._warnings import DataWarning, warn

MOST_NAMES = 20  # a longer list of text is taken for the rows' labels, not for names of columns
SEVERAL_FACTORS = (
    'For crossed or nested factors, give the Model clusters=["subject", "item"] and no random '
    "effects, and read its robust intervals."
)


def code_labels(column: Column) -> Column:
    """Return a complete column of IDs as codes, and warn of any that are written in two ways."""
    found = distinct_labels(column)
    variants = spelling_variants(found.levels or ())
    warn_of_variants(column.name, variants, "number them with pandas.factorize")
    return found


def distinct_labels(column: Column) -> Column:
    """Return a complete column of labels as codes into its distinct values."""
    found = column.as_categories()
    labels = found.levels or ()
    if any(isinstance(label, float) and abs(label) > LONGEST_EXACT_INTEGER for label in labels):
        warn(
            f"{column.name!r} holds long labels as floats, which keep about 16 digits, so "
            "different labels may have become one. Read the column as text or as 'Int64'.",
            DataWarning,
        )
    return replace(found, levels=tuple(whole_labels(labels)))


def outer_factors(factors: Sequence[Integers]) -> list[int]:
    """Return the positions of the factors that are nested in no other, the coarsest first."""
    outer: list[int] = []
    for position in sorted(range(len(factors)), key=lambda each: factors[each].max()):
        if not any(_is_nested(factors[position], factors[other]) for other in outer):
            outer.append(position)
    return outer


def _is_nested(inner: Integers, outer: Integers) -> bool:
    first_rows = np.unique(inner, return_index=True)[1]
    return np.array_equal(outer, outer[first_rows][inner])


def how_to_combine(names: Sequence[str], role: str) -> str:
    """Say how to make one column of labels out of several."""
    return f"For the columns' combinations, pass {role}=data.groupby({list(names)}).ngroup()."


def code_clusters(clusters: Vector, rows: RowSelection) -> NDArray[np.int64]:
    """Return codes 0..G-1 for labels given for every input row, or for every kept row."""
    is_table = len(getattr(clusters, "shape", ())) == 2
    if is_table and len(names := read_frame(clusters, "clusters").own_names()) > 1:
        raise ValueError(
            f"clusters must be a single column. {SEVERAL_FACTORS} "
            f"{how_to_combine(names, 'clusters')}"
        )
    column = read_single_column(clusters, "clusters")
    n_input = len(rows.input_index)
    if len(column) not in (n_input, len(rows)):
        used = "" if rows.kept is None else f", of which the model uses {len(rows):,}"
        remedy = "Give one for each row."
        if column.dtype == "text" and 1 < len(column) <= MOST_NAMES:
            remedy += f" {SEVERAL_FACTORS} {how_to_combine(list(map(str, clusters)), 'clusters')}"
        raise ValueError(
            f"clusters has {counted(len(column), 'value')}, but the data have "
            f"{counted(n_input, 'row')}{used}. {remedy}"
        )
    covers_input = len(column) == n_input
    if column.index is not None and rows.is_indexed:
        expected = rows.input_index if covers_input else rows.index
        if not _same_labels(column.index, expected):
            raise ValueError(
                "The pandas index of clusters differs from that of the model's data. Align it "
                "with .loc, or pass .to_numpy() to pair the rows by position."
            )
    if covers_input:
        column = column.take(rows.kept)
    if absent := int(column.is_missing().sum()):
        raise ValueError(
            f"clusters is missing in {counted(absent, 'row')}. Give every row a cluster."
        )
    codes = code_labels(column).values
    if codes.max() == 0:
        raise ValueError("clusters has a single cluster; resampling needs at least two.")
    return np.asarray(codes, dtype=np.int64)


def _same_labels(index: pd.Index, expected: pd.Index) -> bool:
    # Unusual labels come back from a saved model as text.
    return index.equals(expected) or list(map(str, index)) == list(map(str, expected))
