"""Phrases that the messages about data share."""

import difflib
from collections.abc import Iterable
from typing import Any


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Show the first few values, and how many more there are."""
    everything = list(values)
    shown = ", ".join(map(repr, everything[:most]))
    return shown if len(everything) <= most else f"{shown} and {len(everything) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggest_column(name: str, names: Iterable[str]) -> str:
    """Offer the column that was probably meant, or else show them all."""
    known = list(names)
    by_lower_case = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"The columns are {listing(known)}."
