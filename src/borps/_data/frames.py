"""Read a table from any library, one column at a time, so that unused columns never matter."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from borps._data.checks import check_width
from borps._data.columns import Column
from borps._data.readers import as_array, library_of, native, read_column
from borps._utils.wording import suggest_column

_ARROW_INDEX = re.compile(r"__index_level_\d+__")


@dataclass(frozen=True, eq=False)
class Frame:
    """A table's column names, and a way to fetch each column."""

    names: tuple[str, ...]
    fetch: Callable[[int], Any]
    is_named: bool = True  # False where the names x0, x1, ... are ours
    index_names: tuple[str, ...] = ()  # the columns that were a pandas frame's index

    def own_names(self) -> tuple[str, ...]:
        """Return the names, less those that Arrow makes up for a pandas frame's row labels."""
        return tuple(name for name in self.names if not _ARROW_INDEX.fullmatch(name))

    def column(self, name: str) -> Column:
        """Read the one column of this name."""
        if name not in self.names:
            raise ValueError(
                f"The data have no column {name!r}. {suggest_column(name, self.names)}"
            )
        if self.names.count(name) > 1:
            raise ValueError(
                f"The column name {name!r} is a duplicate; give each column a name of its own."
            )
        return read_column(self.fetch(self.names.index(name)), name)


def read_frame(data: object, what: str) -> Frame:
    """Wrap a frame, a mapping of columns, a matrix or a single column."""
    data = native(data)
    library = library_of(data)
    if isinstance(data, pd.DataFrame):
        return _named(data.columns, lambda j: data.iloc[:, j])
    if library == "polars" and hasattr(data, "collect"):
        raise TypeError(f"{what} is a LazyFrame; call .collect() on it first.")
    if library == "polars" and hasattr(data, "columns"):
        return _named(data.columns, data.to_series)
    if library == "pyarrow" and hasattr(data, "column_names"):
        stored = (data.schema.pandas_metadata or {}).get("index_columns", ())
        index_names = tuple(name for name in stored if isinstance(name, str))
        return replace(_named(data.column_names, data.column), index_names=index_names)
    if isinstance(data, Mapping):
        columns = list(data.values())
        return _named(data, columns.__getitem__)
    if isinstance(data, np.ndarray) and (fields := data.dtype.names):
        return _named(fields, lambda j: data[fields[j]])
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return read_frame(pd.DataFrame([dict(row) for row in data]), what)
    if isinstance(data, pd.Series) or library in ("pandas", "polars", "pyarrow"):
        name = getattr(data, "name", None)
        if name is None or name == "":
            return Frame(("x0",), lambda j: data, is_named=False)
        return _named([name], lambda j: data)
    return _read_matrix(data, what)


def read_single_column(values: object, default_name: str) -> Column:
    """Read a column that may come as a one-column frame, under its own name if it has one."""
    values = native(values)
    if not (hasattr(type(values), "columns") or isinstance(values, pd.DataFrame | pd.Series)):
        own_name = getattr(values, "name", "") if library_of(values) == "polars" else ""
        return read_column(values, own_name or default_name)
    frame = read_frame(values, default_name)
    names = frame.own_names()
    if len(names) != 1:
        raise ValueError(f"{default_name} must be a single column, but it has {len(names)}.")
    return frame.column(names[0]) if frame.is_named else read_column(frame.fetch(0), default_name)


def _named(names: Any, fetch: Callable[[int], Any]) -> Frame:
    return Frame(tuple(map(str, names)), fetch)


def _read_matrix(data: Any, what: str) -> Frame:
    if library_of(data) == "scipy" and len(getattr(data, "shape", ())) == 2:
        check_width(data.shape[1])  # before it is made dense
    matrix = as_array(data, what)
    if matrix.ndim == 0:
        raise TypeError(f"{what} must be a data frame, array or list, not {type(data).__name__}.")
    if matrix.ndim > 2:
        raise ValueError(f"{what} must have rows and columns, but its shape is {matrix.shape}.")
    if matrix.ndim == 1:
        matrix = matrix[:, np.newaxis]
    names = tuple(f"x{j}" for j in range(matrix.shape[1]))
    return Frame(names, lambda j: matrix[:, j], is_named=False)
