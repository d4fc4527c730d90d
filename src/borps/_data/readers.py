"""Read one column from any library as either numbers or categories."""

import datetime
import numbers
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.columns import LONGEST_EXACT_INTEGER, Column, hashable
from borps._data.labels import Label, canonical, originals_of, plain_label
from borps._utils.types import Frame

_NUMBERS_IN_OBJECTS = {
    "boolean": "bool",
    "integer": "int64",
    "floating": "float64",
    "mixed-integer-float": "float64",
    "decimal": "float64",
    "empty": "float64",
}
_LIBRARIES = ("numpy", "scipy", "pandas", "polars", "pyarrow", "narwhals")
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)


def library_of(value: object) -> str:
    """Name the data library that a value's type or a base of it is from, importing none."""
    homes = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((home for home in homes if home in _LIBRARIES), "")


def native(data: Frame) -> Any:
    """Unwrap a narwhals frame or series, and turn another library's into pandas."""
    if library_of(data) == "narwhals" and hasattr(data, "to_native"):
        data = data.to_native()
    if library_of(data) or isinstance(data, list | tuple | Mapping):
        return data
    import narwhals

    wrapped = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        raise TypeError(f"The data are a lazy {type(data).__name__}; make them a pandas frame.")
    return data if wrapped is data else wrapped.to_pandas()


def as_array(values: object, what: str) -> NDArray[Any]:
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


def read_column(values: object, name: str) -> Column:
    """Read a list, an array, or a pandas, polars or pyarrow column."""
    values = native(values)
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
        return _read_labels(pd.array(hashable(array)), name)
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


def _read_labels(values: object, name: str) -> Column:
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
    originals = originals_of(labels, categories)
    # Of several encodings of one text, the composed one stands for them all.
    spelling = {canonical(x): x for x in sorted(labels, key=lambda x: -len(str(x)))}
    labels = [spelling[canonical(label)] for label in labels]
    # Blank text is how SPSS, Stata and spreadsheets leave a text cell missing.
    levels = [label for label in dict.fromkeys(labels) if str(label).strip()]
    return _relevel(Column(name, codes, dtype, originals=originals), labels, levels)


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
    if "Int128" in str(series.dtype):  # which NumPy lacks
        return read_column(np.fromiter(series.to_list(), dtype=object), name)
    if series.dtype.is_integer() and series.null_count():
        filled, absent = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return _with_gaps(name, filled, absent, kind.lower())
    return read_column(series.to_numpy(), name)


def _read_arrow(array: Any, name: str) -> Column:
    kind = str(array.type)
    if kind.startswith(("int", "uint")) and array.null_count:
        return _with_gaps(name, np.asarray(array.fill_null(0)), np.asarray(array.is_null()), kind)
    if kind.startswith("dictionary"):
        chunks = getattr(array, "chunks", [array])
        labels = [label for chunk in chunks for label in chunk.dictionary.to_pylist()]
        if any(map(pd.isna, labels)):  # which pandas does not allow among categories
            starts = np.cumsum([0, *(len(chunk.dictionary) for chunk in chunks)])
            own = [np.asarray(chunk.indices.cast("int64").fill_null(-1)) for chunk in chunks]
            codes = np.concatenate([np.where(c < 0, c, c + starts[k]) for k, c in enumerate(own)])
            blanked = ["" if pd.isna(label) else label for label in labels]
            dtype = "ordered" if array.type.ordered else "category"
            return _from_codes(name, codes, blanked, dtype)
    return _read_pandas(array.to_pandas().array, name)
