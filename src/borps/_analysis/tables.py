"""What all the tables share: their index, their notes, and the warning on their intervals."""

import textwrap
from collections.abc import Collection, Iterable, Mapping
from html import escape
from typing import SupportsIndex

import numpy as np
import pandas as pd

from borps._inference.estimates import Estimates
from borps._utils.types import Floats
from borps._warnings import BorpsWarning, warn


def ordered_product(**labels: Iterable[object]) -> pd.MultiIndex:
    """Return every combination, in an index that keeps the labels' order when it is unstacked."""
    levels = [list(each) for each in labels.values()]
    codes = np.indices([len(each) for each in levels]).reshape(len(levels), -1)
    return pd.MultiIndex(levels, codes, names=list(labels))


def tabulate(columns: Mapping[str, np.ndarray], index: pd.Index) -> pd.DataFrame:
    """Return arrays of any one shape as columns, in C order."""
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def warn_of_intervals(estimates: Estimates, level: float) -> None:
    """Warn, before intervals are shown, if they are known to be too narrow."""
    if message := estimates.shortcoming(level):
        warn(message, BorpsWarning)


class _NotedTable(pd.DataFrame):
    """A data frame that prints its notes beneath it, also once it is rounded, scaled or cut."""

    @property
    def _constructor(self) -> type["_NotedTable"]:
        return _NotedTable  # pandas hands `attrs` on

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 100) for note in self.attrs.get("notes", ())]
        return "\n".join([super().__repr__(), *notes])

    def _repr_html_(self) -> str | None:
        table, notes = super()._repr_html_(), self.attrs.get("notes", ())
        return table and table + "".join(f"<p>{escape(note)}</p>" for note in notes)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        plain = pd.DataFrame(self)
        plain.attrs = self.attrs
        return (pd.DataFrame.copy, (plain,))  # stored as pandas alone would


def noted(table: pd.DataFrame, notes: Iterable[str | None]) -> pd.DataFrame:
    """Attach what a reader must know of a table, as ``attrs["notes"]`` and in its display."""
    if not (kept := [*table.attrs.get("notes", ()), *filter(None, notes)]):
        return table
    table = _NotedTable(table)
    table.attrs["notes"] = kept
    return table


def draws_table(draws: Floats, index: pd.Index) -> pd.DataFrame:
    """Return a row for each entry and a column for each draw or replicate."""
    draws = draws.reshape(len(index), -1)
    return pd.DataFrame(draws, index, pd.RangeIndex(draws.shape[1], name="draw"))


def beside(name: str, taken: Collection[str]) -> str:
    """Return a variable's name for an index level, with "_" added if the table has such a level."""
    while name in taken:
        name += "_"
    return name


def product_of(*factors: pd.Index) -> pd.MultiIndex:
    """Return every combination of indexes that may have several levels, keeping their order."""
    positions = np.indices([len(factor) for factor in factors]).reshape(len(factors), -1)
    levels, codes, names = [], [], []
    for factor, position in zip(factors, positions, strict=True):
        for number, name in enumerate(factor.names):
            own_codes, labels = pd.factorize(factor.get_level_values(number))
            levels.append(labels)
            codes.append(own_codes[position])
            names.append(name)
    return pd.MultiIndex(levels, codes, names=names)
