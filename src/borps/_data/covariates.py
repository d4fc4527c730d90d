"""Catch covariates that were read as the wrong kind, before they become dummies."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from borps._data.checks import check_width
from borps._data.columns import Column
from borps._data.labels import Label, is_number_like, offenders
from borps._data.missing_codes import stray_values
from borps._utils.wording import counted, listing, wrong_separator
from borps._warnings import DataWarning, warn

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
        raise ValueError(
            f"{name!r} looks like numbers held as text, such as {listing(offenders(levels)[:4])}. "
            "Convert it with pandas.to_numeric; or, if these are categories, with "
            ".astype('category')."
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
