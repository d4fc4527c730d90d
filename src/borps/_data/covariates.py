"""Catch covariates that were read as the wrong kind, before they become dummies."""

import re
from collections import Counter

import numpy as np

from borps._data.checks import check_width
from borps._data.columns import Column
from borps._utils.wording import listing
from borps._warnings import DataWarning, warn

_MANY_LEVELS = 50
_MISSING_AS_TEXT = {"na", "n/a", "#n/a", "<na>", "nan", "null", ".", "?"}
_TOO_FEW_TO_BE_AN_ID = 10
# Also with a decimal comma, grouped digits, a currency sign, a per cent sign or a detection limit.
_NUMBER_LIKE = re.compile(r"[<>≤≥]?\s*[-+−]?[$€£¥]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£]?")
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|(case|row|p|u)id|seqn|index|unnamed: 0)|.*[a-z]I[dD]"
)


def check_categories(column: Column, n_obs: int, is_deliberate: bool) -> None:
    """Check a column that holds only the levels that occur.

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
        _warn_of_odd_levels(column)


def warn_of_numeric_id(column: Column, rows: np.ndarray | None) -> None:
    """Warn of a column that is named like an ID and never repeats a value."""
    if not _ID_NAME.fullmatch(column.name):
        return
    values = column.take(rows).values
    if len(np.unique(values)) == len(values) > _TOO_FEW_TO_BE_AN_ID and not (values % 1).any():
        warn(
            f"{column.name!r} looks like an ID, but is fitted as a numeric covariate. Leave it "
            "out, or rename it if it is a measurement.",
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
    texts = [str(label) for label in levels]
    numeric = [text for text in texts if _NUMBER_LIKE.fullmatch(text.strip())]
    if 2 * len(numeric) >= len(levels):
        examples = [text for text in texts if not _is_plain_number(text)] or texts
        raise ValueError(
            f"{name!r} looks like numbers held as text, such as {listing(examples[:4])}. "
            "Convert it with pandas.to_numeric; or, if these are categories, with "
            ".astype('category')."
        )


def _is_plain_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d+(\.\d+)?", text))


def _warn_of_odd_levels(column: Column) -> None:
    name, levels = column.name, column.levels or ()
    texts = [label for label in levels if isinstance(label, str)]
    spellings = Counter(text.strip().casefold() for text in texts)
    variants = [text for text in texts if spellings[text.strip().casefold()] > 1]
    blanks = [text for text in texts if text.strip().casefold() in _MISSING_AS_TEXT]
    if 0 < len(texts) < len(levels):
        warn(
            f"{name!r} mixes numbers with the labels {listing(texts)}, so each of its "
            f"{len(levels):,} values is fitted as a category. If it is a measurement, convert it "
            "with pandas.to_numeric(..., errors='coerce'); if not, label every value.",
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
    elif variants and column.dtype == "text":
        warn(
            f"{name!r} has levels that differ only in case or spaces, and each is fitted on its "
            f"own: {listing(variants)}. Spell them alike; or, if they do differ, convert it with "
            ".astype('category').",
            DataWarning,
        )
