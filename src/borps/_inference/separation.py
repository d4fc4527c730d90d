"""Find resamples in which a term separates the levels, so that the prior decides its slope."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from borps._data import Design
from borps._data.table import Table, distinct_rows
from borps._utils.types import Floats, Integers

_MOST_UNITS = 25  # a resample misses this many with probability e^-25


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of factors and dummies that only a few patterns keep from lying in one end level.

    For each, `terms` has its whole term's position, `members` its patterns, and `holders` those
    of them that are off that end.
    """

    terms: list[int]
    members: list[Integers]
    holders: list[Integers]

    @classmethod
    def of(cls, design: Design, table: Table, clusters: Integers | None) -> Self:
        """Find them, given each row's cluster if whole ones are resampled."""
        found = cls([], [], [])
        for position, term in enumerate(design.whole_terms):
            within = [t for t in design.whole_terms if t is term or design.contains(term, t)]
            columns = [design.X[:, j] for each in within for j in each.columns]
            if (cell := _cell_of_each_row(columns)) is None:
                continue
            for end in (0, table.levels - 1):
                is_off = design.codes != end
                units = table.pattern if clusters is None else clusters
                examples = distinct_rows([cell[is_off], units[is_off]])[0]
                sizes = np.bincount(cell[is_off][examples], minlength=cell.max() + 1)
                for code in np.flatnonzero((sizes > 0) & (sizes <= _MOST_UNITS)):
                    found.terms.append(position)
                    found.members.append(np.unique(table.pattern[cell == code]))
                    found.holders.append(np.unique(table.pattern[(cell == code) & is_off]))
        return found

    def separated(self, counts: Floats, first: int) -> list[tuple[int, int]]:
        """Return each (resample, whole term) for a batch of counts that starts at `first`."""
        return [
            (first + k, term)
            for term, members, holders in zip(self.terms, self.members, self.holders, strict=True)
            for k in np.flatnonzero(counts[:, members].any(1) & ~counts[:, holders].any(1)).tolist()
        ]


def _cell_of_each_row(columns: list[Floats]) -> Integers | None:
    """Return codes of the distinct rows, if each can move on its own: there are few enough."""
    if any(len(np.unique(column[:200])) > len(columns) + 1 for column in columns):
        return None  # spares sorting a measurement
    examples, cell = distinct_rows(columns)
    return cell if len(examples) <= len(columns) + 1 else None
