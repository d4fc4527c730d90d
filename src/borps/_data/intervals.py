"""An outcome that is given by each row's two ends: `interval(low, high)`, or pandas intervals."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from borps._data.brackets import interval_ends
from borps._data.checks import LARGEST_VALUE
from borps._data.distinct import distinct_rows
from borps._data.missing_codes import stray_values
from borps._data.outcome import MOST_LEVELS, Outcome
from borps._data.reading import Column, read_column
from borps._data.row_brackets import ROUNDING, RowBrackets
from borps._data.rows import RowSelection, check_numbers
from borps._utils.types import Floats, Integers
from borps._utils.wording import counted, listing, name_rows
from borps._warnings import DataWarning, warn

_MOST_EXACT_LEVELS = 2  # such as a floor and a ceiling. With more, the values are measurements
_SMALL_GAP = 0.01  # of a bracket's width, as from 9,999.99 to 10,000


@dataclass(frozen=True, eq=False)
class Intervals:
    """The ends of every row of the input. NaN or an infinity leaves an end open."""

    name: str
    low: Floats
    high: Floats
    index: pd.Index | None = None
    originals: Any = None  # the user's own intervals, if they gave an array of them

    def as_column(self, missing: str) -> Column:
        """Return a column that is missing where a row has no end, if those are to be dropped."""
        is_missing = ~(self.low > -np.inf) & ~(self.high < np.inf) & (missing == "drop")
        return Column(self.name, np.where(is_missing, np.nan, 0.0), "float64", index=self.index)


def interval(low: Any, high: Any) -> tuple[Floats, Floats]:
    """Read the two ends in a formula, either of which may be one number for all the rows."""
    ends = []
    for name, values in {"low": low, "high": high}.items():
        column = read_column(
            values if np.ndim(values) else [values], str(getattr(values, "name", None) or name)
        )
        check_numbers(column, name)
        ends.append(column.values.astype(np.float64))
    first, second = np.broadcast_arrays(*ends)
    return first, second


def array_of_intervals(values: Any, name: str) -> Intervals | None:
    """Return the ends, if these are pandas's own array of numeric intervals."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    dtype = getattr(values, "dtype", None)
    if not (isinstance(dtype, pd.IntervalDtype) and dtype.subtype.kind in "iuf"):
        return None
    array, index = pd.arrays.IntervalArray(values), getattr(values, "index", None)
    low, high = (np.asarray(end, dtype=np.float64) for end in (array.left, array.right))
    own_name = getattr(values, "name", None)
    return Intervals(name if own_name is None else str(own_name), low, high, index, array)


def overlapping_labels(column: Column) -> Intervals | None:
    """Return the ends, if a column's labels are intervals of numbers that overlap."""
    ends = interval_ends(column.levels or ())
    if ends is None or not _overlap(ends[np.lexsort(ends.T[::-1])]):
        return None
    low, high = ends[column.values].T
    return Intervals(column.name, low, high)


def _overlap(ends: Floats) -> bool:
    rounding = ROUNDING * np.nan_to_num(np.abs(ends[1:, 0]), posinf=0.0)
    return bool((ends[:-1, 1] > ends[1:, 0] + rounding).any())


def code_intervals(given: Intervals, rows: RowSelection) -> Outcome:
    """Return ordinary levels if the kept rows share one set of brackets, and else their own."""
    kept, name = slice(None) if rows.kept is None else rows.kept, given.name
    low, high = given.low[kept], given.high[kept]
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    _check_ends(name, low, high, rows.index)
    _warn_of_codes(name, low, high)
    examples, codes = distinct_rows([low, high])
    ends = np.column_stack([low, high])[examples]
    if len(ends) == 1:
        raise ValueError(f"Every row of the outcome {name!r} has the same bracket. It needs two.")
    if (gaps := _unchosen_brackets(ends)) is not None:
        own = (
            map(_as_interval, ends) if given.originals is None else given.originals[kept][examples]
        )
        return _with_levels(name, codes, ends, list(own), gaps)
    if not high.min() <= low.max():
        raise ValueError(
            f"All the brackets of {name!r} overlap one another, so no row is known to be higher "
            "than any other. Check that neither end is missing throughout."
        )
    if (brackets := RowBrackets.of(low, high, rows.total_weights, rows.counts)) is None:
        raise ValueError(
            f"The brackets of {name!r} overlap, but have only one boundary between their outer "
            "ends. Make the outcome whether a row lies above it."
        )
    edges = tuple(np.r_[low.min(), brackets.boundaries, high.max()].tolist())
    levels = tuple(f"{start:.15g} to {stop:.15g}" for start, stop in pairwise(edges))
    return Outcome(name, brackets.codes(), levels, levels, None, edges=edges, brackets=brackets)


def _check_ends(name: str, low: Floats, high: Floats, index: pd.Index) -> None:
    finite = np.nan_to_num([low, high], posinf=0.0, neginf=0.0)
    faults = {
        "has its low end above its high end in {}. Correct or swap them.": low > high,
        "starts at plus infinity, or stops at minus infinity, in {}. Correct those ends.": (
            (low == np.inf) | (high == -np.inf)
        ),
        "has no bound at all in {}. Give each a low or a high end, or pass missing='drop' to "
        "leave them out.": np.isinf(low) & np.isinf(high),
        f"has an end beyond ±{LARGEST_VALUE:g} in {{}}. Make an open end infinite.": (
            np.abs(finite).max(axis=0) > LARGEST_VALUE
        ),
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise ValueError(f"The outcome {name!r} {fault.format(name_rows(index[is_faulty]))}")


def _as_interval(ends: Floats) -> pd.Interval:
    low, high = (int(end) if end.is_integer() and abs(end) < 1e15 else end for end in ends.tolist())
    return pd.Interval(low, high, "both" if low == high else "left")


def _unchosen_brackets(ends: Floats) -> Integers | None:
    """Say after which of some sorted, distinct brackets one is missing, if they can be levels."""
    widths, stops = np.diff(ends)[:, 0], ends[:-1, 1]
    if len(ends) > MOST_LEVELS or _overlap(ends) or (widths == 0).sum() > _MOST_EXACT_LEVELS:
        return None
    gaps, widest = ends[1:, 0] - stops, np.nan_to_num(widths, posinf=0.0).max()
    is_step = ((gaps == 1) & (stops % 1 == 0)) | (gaps <= _SMALL_GAP * widest)
    return np.flatnonzero(~is_step) if (~is_step).sum() <= len(ends) / 2 else None


def _with_levels(
    name: str, codes: Integers, ends: Floats, intervals: list[pd.Interval], gaps: Integers
) -> Outcome:
    """Make levels of some brackets, with an empty one after each of the `gaps`."""
    fitted, empty = tuple(map(str, intervals)), np.column_stack([ends[gaps, 1], ends[gaps + 1, 0]])
    for gap, own in zip(gaps[::-1], empty[::-1], strict=True):
        intervals.insert(gap + 1, _as_interval(own))
    ends = np.insert(ends, gaps + 1, empty, axis=0)
    widths, stops, starts = np.diff(ends)[:, 0], ends[:-1, 1], ends[1:, 0]
    # Beside a far wider bracket, a single value is exact. Otherwise it is a count like the others.
    is_wide = np.array([widths[1:], widths[:-1]]) > 10 * (starts - stops)
    is_exact = is_wide & (np.array([widths[:-1], widths[1:]]) == 0)
    inner = np.select(list(is_exact), [stops, starts], stops + (starts - stops) / 2)
    edges, levels = (
        tuple(np.r_[ends[0, 0], inner, ends[-1, 1]].tolist()),
        tuple(map(str, intervals)),
    )
    return Outcome(
        name, codes.astype(np.int32), levels, fitted, None, tuple(intervals), edges=edges
    )


def _warn_of_codes(name: str, low: Floats, high: Floats) -> None:
    """Warn of exact values that look like codes for a missing answer, such as -9."""
    if not len(values := low[low == high]):
        return
    ends = np.append(low, high[low < high])
    if len(strays := np.intersect1d(stray_values(ends[np.isfinite(ends)]), values)):
        warn(
            f"The outcome {name!r} is exactly {listing(strays.tolist())} in "
            f"{counted(np.isin(values, strays).sum(), 'row')}. That looks like a missing-value "
            "code, but is fitted as a value. If it is one, make both ends NaN and pass "
            "missing='drop'.",
            DataWarning,
        )
