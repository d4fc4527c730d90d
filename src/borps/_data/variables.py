"""The original covariates: what a model remembers of each, and how new rows must match."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from borps._data.checks import check_width
from borps._data.dates import with_date_parts
from borps._data.labels import Label, canonical, is_number_like, offenders
from borps._data.missing_codes import stray_values
from borps._data.reading import Column, Frame, as_array, read_frame
from borps._data.rows import find_missing, refuse_infinity, shared_index
from borps._utils.wording import counted, listing, suggest_column, wrong_separator
from borps._warnings import DataWarning, warn

# --- What a model remembers of each original covariate column.


@dataclass(frozen=True, eq=False)
class Variable:
    """A covariate as the user gave it, before dummies and transforms."""

    name: str
    values: Any  # floats, or codes into `levels`; None where the model matrix holds them
    levels: tuple[Label, ...] | None = None
    is_ordered: bool = False
    reference: int = 0  # the level that the others are compared with
    is_whole: bool = False  # lets whole numbers come back exactly from their z-scores

    def __post_init__(self) -> None:
        if self.values is not None:
            self.values.flags.writeable = False

    def as_pandas(self, values: object) -> Any:
        """Return numbers or codes of this variable as a float array or a Categorical."""
        if self.levels is None:
            return np.asarray(values, dtype=np.float64)
        return pd.Categorical.from_codes(values, list(self.levels), ordered=self.is_ordered)

    def conform(self, column: Column) -> Column:
        """Return a complete new column in this variable's kind and levels."""
        if self.levels is None:
            return self._conform_numbers(column)
        found = column.as_categories()
        position = {label: code for code, label in enumerate(self.levels)}
        spelling = {canonical(label): label for label in self.levels}
        seen = [x if x in position else spelling.get(canonical(x), x) for x in found.levels or ()]
        if unseen := [label for label in seen if label not in position]:
            raise unseen_level_error(self.name, unseen, self.levels)
        recode = np.array([position[label] for label in seen], dtype=np.int32)
        return Column(self.name, recode[found.values], "category", self.levels)

    def _conform_numbers(self, column: Column) -> Column:
        if column.levels is None:
            return column
        found = column.as_categories()
        if texts := [label for label in found.levels or () if isinstance(label, str)]:
            raise TypeError(
                f"{self.name!r} was numeric when the model was built, but now holds text: "
                f"{listing(offenders(texts), 4)}. Convert it with pandas.to_numeric."
            )
        return Column(self.name, np.array(found.levels, dtype=np.float64)[found.values], "float64")


def unseen_level_error(name: str, unseen: Any, levels: Any) -> ValueError:
    """Return the refusal of categories for which the model has no coefficient."""
    return ValueError(
        f"{name!r} has values that are not among the model's levels: {listing(unseen)}. "
        f"Use one of {listing(levels, 12)}, or leave those rows out."
    )


# --- Catch covariates that were read as the wrong kind, before they become dummies.

_MANY_LEVELS = 50
_MOST_SHOWN = 5
_MISSING_AS_TEXT = {"na", "n/a", "#n/a", "<na>", "nan", "null", ".", "?"}
_TOO_FEW_TO_BE_AN_ID = 10
_LONGEST_LIST_OF_CODES = 11  # a scale from 0 to 10; more numbers than that are a measurement
_MOST_BANDS = 12
_BAND = re.compile(r"\d+ ?(\+|(-|\u2013|to) ?\d+|or more)")  # as in "25-29" and "3+"
_COMPARED = re.compile(r"(?:[=!]=|[<>]=?|replace\(|isin\(\[)\s*(-?\d+\.?\d*(?:e\d+)?)")
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|(case|row|p|u)id|seqn|index|unnamed: 0)|.*[a-z]I[dD]"
)


def check_categories(
    column: Column, declared: Sequence[Label], n_obs: int, is_deliberate: bool
) -> None:
    """Check a column that holds only the levels that occur, of those `declared`.

    `is_deliberate` says that a formula spells out what to do with it, as C(name) does.
    """
    name, levels = column.name, column.levels or ()
    if not is_deliberate:
        _refuse_misread(column)
    if len(levels) > max(_TOO_FEW_TO_BE_AN_ID, n_obs / 2):
        raise ValueError(
            f"{name!r} has {len(levels):,} distinct values in {n_obs:,} observations "
            f"({listing(levels, 3)}), so it looks like an ID or a measurement, not categories. "
            "Leave it out, group its values, or make it numeric."
        )
    check_width(len(levels) - 1, [name])
    for label, times in Counter(map(str, levels)).items():
        if times > 1:
            raise ValueError(f"{name!r} holds {label} both as a number and as text; use one.")
    if not is_deliberate:
        _warn_of_odd_levels(column, declared)


def warn_of_odd_numbers(column: Column, formula: str) -> None:
    """Warn of a numeric column that looks like an ID, or holds values that stand apart."""
    name, values = column.name, np.ascontiguousarray(column.values)
    if _ID_NAME.fullmatch(name) and len(values) > _TOO_FEW_TO_BE_AN_ID:
        is_whole = values.dtype.kind != "f" or not (values % 1).any()
        if is_whole and len(np.unique(values)) == len(values):
            warn(
                f"{name!r} looks like an ID, but is fitted as a numeric covariate. Leave it "
                "out, or rename it if it is a measurement.",
                DataWarning,
            )
    # A formula that compares with a value, or replaces it, has dealt with it.
    mentioned = set(map(float, _COMPARED.findall(formula)))
    strays = stray_values(values)
    if any(value not in mentioned for value in strays):
        is_stray = np.isin(values, strays)
        low, high = float(values[~is_stray].min()), float(values[~is_stray].max())
        shown = ", ".join(f"{value:.10g}" for value in strays[:_MOST_SHOWN])
        warn(
            f"{name!r} is {shown} in {counted(is_stray.sum(), 'row')}, and otherwise from "
            f"{low:.6g} to {high:.6g}. That looks like a missing-value code or an error, but is "
            "fitted as a number, and can decide the slope. If it is one, make it NaN and pass "
            "missing='drop'.",
            DataWarning,
        )


def _refuse_misread(column: Column) -> None:
    name, levels = column.name, column.levels or ()
    if column.dtype == "time":
        raise TypeError(
            f"{name!r} holds dates or times. Convert it to a number, such as days since a start."
        )
    if column.dtype != "text":
        return
    for separator in set(name).intersection(";\t|,"):
        if all(str(label).count(separator) >= name.count(separator) for label in levels) and any(
            is_number_like(part) for part in str(levels[0]).split(separator)
        ):
            raise ValueError(wrong_separator(name, separator))
    is_banded = len(levels) <= _MOST_BANDS and (
        any(_BAND.fullmatch(str(label)) for label in levels)
        or all(str(label).startswith(tuple("<>≤≥")) for label in levels)
    )
    if 2 * sum(map(is_number_like, levels)) >= len(levels) and not is_banded:
        remedy = "Convert it with pandas.to_numeric"
        if signs := "".join(sorted(set("".join(map(str, levels))) & set("%$€£¥"))):
            remedy += (
                f"(column.str.replace('[{signs},]', '', regex=True)), if commas mark thousands"
            )
        raise ValueError(
            f"{name!r} looks like numbers held as text, such as {listing(offenders(levels)[:4])}. "
            f"{remedy}; or, if these are categories, with .astype('category')."
        )


def _warn_of_odd_levels(column: Column, declared: Sequence[Label]) -> None:
    name, levels = column.name, column.levels or ()
    texts = [label for label in levels if isinstance(label, str)]
    blanks = [text for text in texts if text.strip().casefold() in _MISSING_AS_TEXT]
    # Stata and SPSS make categories of any column that has one labelled value, used or not.
    was_labelled = len(levels) > 2 and any(isinstance(label, str) for label in declared)
    if 0 < len(texts) < len(levels):
        warn(
            f"{name!r} mixes numbers with the labels {listing(texts)}, so each of its "
            f"{len(levels):,} values is fitted as a category. If it is a measurement, convert it "
            "with pandas.to_numeric(..., errors='coerce'); if not, label every value.",
            DataWarning,
        )
    elif not texts and (was_labelled or len(levels) > _LONGEST_LIST_OF_CODES):
        warn(
            f"{name!r} is a Categorical of numbers, so each of its {len(levels):,} values is "
            "fitted as a category. If it is a measurement, convert it with .astype(float); if "
            f"not, write C({name}) in a formula.",
            DataWarning,
        )
    elif len(levels) > _MANY_LEVELS:
        warn(
            f"{name!r} has {len(levels):,} levels, and each but the first becomes a term. If it "
            "is an ID, leave it out and pass it to the bootstrap as clusters=.",
            DataWarning,
        )
    elif blanks and column.dtype == "text":
        warn(
            f"In {name!r}, {listing(blanks)} looks like a missing value, but is fitted as a "
            "category. Make it NaN and pass missing='drop'; or, if it is a category, convert the "
            "column with .astype('category').",
            DataWarning,
        )


# --- Read rows to predict for, matching their columns to the model's variables.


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
    frame = with_date_parts(frame, names)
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
