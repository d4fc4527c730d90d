"""Read rows to predict for, matching their columns to the model's variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from borps._data.columns import Column
from borps._data.frames import Frame, read_frame
from borps._data.readers import as_array
from borps._data.rows import find_missing, refuse_infinity, shared_index
from borps._data.variables import Variable
from borps._utils.wording import counted, listing, suggest_column


@dataclass(frozen=True, eq=False)
class NewRows:
    """A checked column for each variable, with the table that they came from."""

    variables: Sequence[Variable]
    columns: list[Column]
    index: pd.Index
    frame: Frame

    def as_pandas(self) -> pd.DataFrame:
        """Return the columns as a formula sees them."""
        pairs = zip(self.variables, self.columns, strict=True)
        columns = {variable.name: variable.as_pandas(column.values) for variable, column in pairs}
        return pd.DataFrame(columns, pd.RangeIndex(len(self.index)))


def read_new_rows(
    new: object, variables: Sequence[Variable], input_names: Sequence[str] | None
) -> NewRows:
    """Read and check the model's variables.

    `input_names` gives the order in which unnamed columns are read; None refuses them.
    """
    names = [variable.name for variable in variables]
    table = _as_table(new, names, input_names)
    frame = read_frame(table, "The new data")
    if not names:  # the cutpoints alone need only to know the rows
        n = len(frame.fetch(0)) if frame.names else 0
        index = table.index if isinstance(table, pd.DataFrame | pd.Series) else pd.RangeIndex(n)
        return NewRows(variables, [], index, frame)
    if not frame.is_named:
        frame = _name_by_position(frame, names, input_names)
    if absent := [name for name in names if name not in frame.names]:
        raise ValueError(
            f"The new data lack the column {listing(absent)}, which the model uses. "
            + suggest_column(absent[0], frame.names)
        )
    columns = [frame.column(name) for name in names]
    index = shared_index(columns)
    every_row = np.ones(len(columns[0]), dtype=bool)
    _, by_column = find_missing(columns, every_row)
    if by_column:
        raise ValueError(
            f"Values are missing in the new data ({by_column}). Fill them in, or leave those "
            "rows out."
        )
    columns = [v.conform(column) for v, column in zip(variables, columns, strict=True)]
    refuse_infinity(columns, every_row)
    index = pd.RangeIndex(len(every_row)) if index is None else index
    return NewRows(variables, columns, index, frame)


def _as_table(new: object, names: Sequence[str], input_names: Sequence[str] | None) -> Any:
    """Turn the usual ways to write a single row into a table."""
    if isinstance(new, pd.Series) and new.index.dtype.kind == "O":
        if set(names) & set(map(str, new.index)):  # as from data.iloc[0]
            index = None if new.name is None else [new.name]
            return pd.DataFrame([list(new)], columns=new.index, index=index)
    elif isinstance(new, Mapping):
        is_single = {name: pd.api.types.is_scalar(value) for name, value in new.items()}
        lengths = [len(value) for name, value in new.items() if not is_single[name]]
        n = lengths[0] if lengths else 1
        return {name: [value] * n if is_single[name] else value for name, value in new.items()}
    elif isinstance(new, list | tuple | np.ndarray) and len(input_names or ()) > 1:
        array = as_array(new, "the new data")
        is_records = array.dtype.names or any(isinstance(row, Mapping) for row in array.flat[:1])
        if array.ndim == 1 and not is_records and len(array) == len(input_names or ()):
            return array[np.newaxis]
    return new


def _name_by_position(
    frame: Frame, names: Sequence[str], input_names: Sequence[str] | None
) -> Frame:
    if input_names is None:
        raise TypeError(
            f"A model from a formula needs named columns: pass a data frame with {listing(names)}."
        )
    if len(frame.names) != len(input_names):
        raise ValueError(
            f"The new data have {counted(len(frame.names), 'column')}, but the model was built "
            f"from {len(input_names)}: {listing(input_names)}."
        )
    return replace(frame, names=tuple(input_names))
