"""Phrases that the messages about data share."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Show the first few values, and how many more there are."""
    everything = list(values)
    shown = ", ".join(map(repr, everything[:most]))
    return shown if len(everything) <= most else f"{shown} and {len(everything) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def separator_in(header: str, names: Collection[str]) -> str | None:
    """Return what splits a column's name, if it looks like a file's whole header."""
    # In a frame of several columns, only a name with several parts is suspect.
    marks, least = (";\t|, ", 1) if len(names) == 1 else (";\t", 2)
    return next((mark for mark in marks if header.count(mark) >= least), None)


def wrong_separator(header: str, separator: str) -> str:
    """Say that a file was read as one column."""
    return (
        f"The column {header[:60]!r} seems to hold several, so the file's separator looks wrong. "
        f"Read it with sep={separator!r}."
    )


def suggest_column(name: str, names: Iterable[str]) -> str:
    """Offer the column that was probably meant, or else show them all."""
    known = list(names)
    for header in known:
        if (separator := separator_in(header, known)) and name in header:
            return wrong_separator(header, separator)
    by_lower_case = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"The columns are {listing(known)}."


def name_quantiles(quantiles: Collection[float]) -> str:
    """Return "quantile 0.5" or "quantiles 0.1, 0.9"."""
    noun = "quantile" if len(quantiles) == 1 else "quantiles"
    return f"{noun} " + ", ".join(f"{q:g}" for q in quantiles)


def name_rows(labels: Collection[Any]) -> str:
    """Return "1 row, labelled 7" or "12 rows, labelled 7, 9, ... and 4 more"."""
    return f"{counted(len(labels), 'row')}, labelled {listing(labels)}"
