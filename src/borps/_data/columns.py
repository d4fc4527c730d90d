"""Read one column from any library as either numbers or categories."""

import datetime
import decimal
import numbers
from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._utils.types import Integers

Label = bool | int | float | str

LONGEST_EXACT_INTEGER = 2**53  # float64 counts exactly up to here
_NUMBERS_IN_OBJECTS = {
    "boolean": "bool",
    "integer": "int64",
    "floating": "float64",
    "mixed-integer-float": "float64",
    "decimal": "float64",
    "empty": "float64",
}
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of the user's data. Its values may be a view of theirs: never write to them."""

    name: str
    values: Any  # numbers, with NaN where missing; or codes into `levels`, with -1 where missing
    dtype: str  # of numbers, the user's dtype; else "text", "time", "category" or "ordered"
    levels: tuple[Label, ...] | None = None
    index: pd.Index | None = None  # only where the user gave one
    integers: NDArray[Any] | None = None  # long integers in full, where `values` rounded them

    def __len__(self) -> int:
        return len(self.values)

    def is_missing(self) -> NDArray[np.bool_]:
        """Mark the missing rows."""
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def take(self, rows: Integers | None) -> "Column":
        """Return these rows (None for all), with the levels unchanged."""
        if rows is None:
            return self
        integers = None if self.integers is None else self.integers[rows]
        return replace(self, values=self.values[rows], index=None, integers=integers)

    def described_as(self, role: str) -> str:
        """Name the column by the keyword that it was given as, and by its own name if any."""
        return role if self.name == role else f"{role} ({self.name!r})"

    def as_categories(self) -> "Column":
        """Return a complete column as codes into the distinct values that occur, in order."""
        if self.integers is not None:
            return replace(self, values=self.integers, dtype="int", integers=None).as_categories()
        codes, distinct = pd.factorize(_native(self.values), sort=True)
        if self.levels is not None:
            levels = tuple(self.levels[code] for code in distinct)
            return replace(self, values=codes, levels=levels)
        if self.dtype.lower().startswith(("int", "uint", "bool")):
            # Missing rows, since dropped, may have turned these into floats.
            convert = bool if self.dtype.startswith("bool") else int
            return replace(self, values=codes, levels=tuple(map(convert, distinct)))
        return replace(self, values=codes, levels=tuple(map(plain_label, distinct)))


def plain_label(value: Any) -> Label:
    """Return a label as a built-in scalar; intervals, dates and the like become text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.timedelta64):
        return str(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))  # so that float32's 0.1 is 0.1
    if isinstance(value, numbers.Real | decimal.Decimal):
        return float(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def whole_labels(labels: Any) -> list[Any]:
    """Name the levels 1.0 and 2.0 as 1 and 2, so that a column's dtype does not rename terms."""
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        return [int(label) for label in labels]
    return list(labels)


def library_of(value: Any) -> str:
    """Name the package that a value's type comes from, without importing it."""
    return type(value).__module__.partition(".")[0]


def as_array(values: Any, what: str) -> NDArray[Any]:
    """Return an array, without turning the numbers of a mixed list into text."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.array(np.asarray(values.data), mask=values.mask)
    if library_of(values) == "scipy" and hasattr(values, "toarray"):
        return np.asarray(values.toarray())
    if isinstance(values, list | tuple):
        kinds = set(map(type, values))
        if np.ma.MaskedArray in kinds:  # np.asarray would uncover the rows' masks
            values = [row.tolist() if np.ma.isMaskedArray(row) else row for row in values]
        if kinds == {int, float} and any(
            type(v) is int and abs(v) > LONGEST_EXACT_INTEGER for v in values
        ):
            return np.array(values, dtype=object)  # long IDs beside a NaN
        if type(np.ma.masked) in kinds:
            values = [None if value is np.ma.masked else value for value in values]
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {what} differ in length; make them all alike.") from None
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)
    return array


def read_column(values: Any, name: str) -> Column:
    """Read a list, an array, or a pandas, polars or pyarrow column."""
    if isinstance(values, pd.Series):
        return replace(_read_pandas(values.array, name), index=values.index)
    if isinstance(values, pd.Index) and not isinstance(values, pd.MultiIndex):
        return _read_pandas(values.array, name)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return _read_pandas(values, name)
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return _read_polars(values, name)
    if library_of(values) == "pyarrow" and hasattr(values, "type"):
        return _read_arrow(values, name)
    array = None if isinstance(values, Mapping | Set) else as_array(values, repr(name))
    if array is None or array.ndim == 0:
        raise TypeError(
            f"{name!r} must be a list, array or Series with a value for each row, "
            f"not {type(values).__name__}."
        )
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name!r} must be a single column, but its shape is {array.shape}.")
    return _read_numpy(array, name)


def _native(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array in a form that pandas can hash."""
    if array.dtype.kind == "f" and array.itemsize not in (4, 8):
        return array.astype(np.float64)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _read_numpy(array: NDArray[Any], name: str) -> Column:
    if isinstance(array, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(array)
        column = _read_numpy(np.asarray(array.data), name)
        if not hidden.any():
            return column
        if array.dtype.kind in "iu":
            return _with_gaps(name, column.values, hidden, column.dtype)
        blank = np.nan if column.levels is None else -1
        return replace(column, values=np.where(hidden, blank, column.values))
    if array.dtype.kind in "biuf":
        return Column(name, array, array.dtype.name)
    if array.dtype.kind in "mM":
        return _read_labels(pd.array(_native(array)), name)
    if array.dtype.kind in "OUST":
        return _read_objects(array.astype(object, copy=False), name)
    raise TypeError(f"{name!r} has dtype {array.dtype}; convert it to real numbers or to text.")


def _read_objects(array: NDArray[Any], name: str) -> Column:
    absent = pd.isna(array)
    kind = pd.api.types.infer_dtype(array[~absent])
    if kind.startswith("mixed"):
        is_numeric = all(isinstance(value, numbers.Real | np.bool_) for value in array[~absent])
        kind = "floating" if is_numeric else kind
    if kind not in _NUMBERS_IN_OBJECTS:
        return _read_labels(np.where(absent, np.array(None), array), name)
    dtype = _NUMBERS_IN_OBJECTS[kind]
    if dtype == "int64" and np.abs(array[~absent]).max() >= 2**63:
        return _with_gaps(name, np.where(absent, 0, array), absent, "float64")
    if dtype == "int64" and absent.any():
        return _with_gaps(name, np.where(absent, 0, array).astype(dtype), absent, dtype)
    values = np.where(absent, np.nan, array).astype(np.float64 if absent.any() else dtype)
    return Column(name, values, dtype)


def _with_gaps(name: str, integers: NDArray[Any], absent: NDArray[np.bool_], dtype: str) -> Column:
    """Hold integers as floats with NaN, and in full as well if floats cannot tell them apart."""
    values = integers.astype(np.float64)
    is_long = np.abs(values).max(initial=0) >= LONGEST_EXACT_INTEGER
    values[absent] = np.nan
    return Column(name, values, dtype, integers=integers if is_long else None)


def _read_labels(values: Any, name: str) -> Column:
    """Read text or times, with the levels sorted."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise TypeError(
            f"{name!r} holds lists or other containers; give one number or label in each row."
        ) from None
    is_time = any(isinstance(value, _TIME_TYPES) for value in distinct[:100])
    column = _from_codes(name, codes, distinct, "time" if is_time else "text")
    levels = column.levels or ()
    in_order = sorted(levels, key=lambda label: (isinstance(label, str), label))
    return _relevel(column, levels, in_order)


def _from_codes(name: str, codes: Any, categories: Any, dtype: str) -> Column:
    labels = [plain_label(value) for value in categories]
    # Blank text is how SPSS, Stata and spreadsheets leave a text cell missing.
    levels = [label for label in dict.fromkeys(labels) if str(label).strip()]
    return _relevel(Column(name, codes, dtype), labels, levels)


def _relevel(column: Column, old: Any, new: list[Label]) -> Column:
    position = {label: code for code, label in enumerate(new)}
    # The last entry keeps the missing code, -1, as it is.
    recode = np.array([position.get(label, -1) for label in old] + [-1], dtype=np.int32)
    return replace(column, values=recode[column.values], levels=tuple(new))


def _read_pandas(array: Any, name: str) -> Column:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        kind = "ordered" if dtype.ordered else "category"
        return _from_codes(name, array.codes, dtype.categories.array, kind)
    if isinstance(dtype, pd.ArrowDtype):
        return _read_arrow(array.__arrow_array__(), name)
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray):
        if dtype.kind in "iu" and array.isna().any():
            return _with_gaps(
                name, array.to_numpy(dtype.numpy_dtype, na_value=0), array.isna(), dtype.name
            )
        if array.isna().any():
            floats = dtype.numpy_dtype if dtype.kind == "f" else np.float64
            return Column(name, array.to_numpy(floats, na_value=np.nan), dtype.name)
        return Column(name, array.to_numpy(dtype.numpy_dtype), dtype.name)
    if isinstance(dtype, pd.StringDtype):
        return _read_labels(array, name)
    return _read_numpy(np.asarray(array), name)


def _read_polars(series: Any, name: str) -> Column:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return _from_codes(name, codes, series.dtype.categories.to_list(), "ordered")
    if kind == "Categorical":
        return replace(_read_labels(series.cast(str).to_numpy(), name), dtype="category")
    if kind in ("Int128", "UInt128"):  # which NumPy lacks
        return read_column(np.array(series.to_list(), dtype=object), name)
    if series.dtype.is_integer() and series.null_count():
        filled, absent = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return _with_gaps(name, filled, absent, kind.lower())
    return read_column(series.to_numpy(), name)


def _read_arrow(array: Any, name: str) -> Column:
    kind = str(array.type)
    if kind.startswith(("int", "uint")) and array.null_count:
        return _with_gaps(name, np.asarray(array.fill_null(0)), np.asarray(array.is_null()), kind)
    return _read_pandas(array.to_pandas().array, name)
