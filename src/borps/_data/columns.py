"""One column of the user's data, as either numbers or categories."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.labels import Label, plain_label
from borps._utils.types import Integers

LONGEST_EXACT_INTEGER = 2**53  # float64 counts exactly up to here


@dataclass(frozen=True, eq=False)
class Column:
    """One column of the user's data. Its values may be a view of theirs: never write to them."""

    name: str
    values: Any  # numbers, with NaN where missing; or codes into `levels`, with -1 where missing
    dtype: str  # of numbers, the user's dtype; else "text", "time", "category" or "ordered"
    levels: tuple[Label, ...] | None = None
    index: pd.Index | None = None  # only where the user gave one
    integers: NDArray[Any] | None = None  # long integers in full, where `values` rounded them
    originals: Mapping[Label, object] | None = None  # of levels that became text, as intervals do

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
        codes, distinct = pd.factorize(hashable(self.values), sort=True)
        if self.levels is not None:
            levels = tuple(self.levels[code] for code in distinct)
            return replace(self, values=codes, levels=levels)
        if self.dtype.lower().startswith(("int", "uint", "bool")):
            # Missing rows, since dropped, may have turned these into floats.
            convert = bool if self.dtype.startswith("bool") else int
            return replace(self, values=codes, levels=tuple(map(convert, distinct)))
        return replace(self, values=codes, levels=tuple(map(plain_label, distinct)))


def hashable(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array in a form that pandas can hash."""
    if array.dtype.kind == "f" and array.itemsize not in (4, 8):
        return array.astype(np.float64)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
