"""The data in the kernel's order: sorted by level, with identical rows merged into counts."""

from dataclasses import dataclass, replace

import numpy as np

from borps._data import Design
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

_WORTH_MERGING = 0.8  # rows of unit mass are cheaper, so merge only if a fifth of them go
_ALWAYS_EXPANDABLE = 100_000


@dataclass(frozen=True, eq=False)
class Table:
    """Groups of identical rows, in an order that does not depend on the order they came in."""

    X: Floats
    codes: Integers
    levels: int
    first: Integers  # a row of X for each group
    counts: Integers  # observations in each group
    weights: Floats | None  # survey weight of each group's observations
    group: Integers  # the group of each row of X
    centre: Floats
    scale: Floats

    @classmethod
    def from_design(cls, design: Design) -> "Table":
        """Group the rows, and find the centre and scale of each column."""
        keys = list(design.X.T) + ([] if design.weights is None else [design.weights])
        group = _rank_rows(design.codes, keys)
        first = np.empty(group.max() + 1, dtype=np.intp)
        first[group] = np.arange(len(group))
        counts = np.zeros(len(first), dtype=np.int64)
        np.add.at(counts, group, 1 if design.counts is None else design.counts)
        weights = None if design.weights is None else design.weights[first]

        share = counts * (1.0 if weights is None else weights)
        share /= share.sum()
        centre, scale = np.empty((2, design.X.shape[1]))
        for j in range(len(centre)):
            column = design.X[first, j]
            centre[j] = (share * column).sum()
            column -= centre[j]
            reach = np.abs(column).max()  # keeps the squares finite in any unit
            scale[j] = reach * np.sqrt((share * (column / reach) ** 2).sum())
        levels = len(design.fitted_levels)
        return cls(design.X, design.codes, levels, first, counts, weights, group, centre, scale)

    def unscaled(self) -> "Table":
        """Return the table with its columns left as they are."""
        return replace(self, centre=np.zeros_like(self.centre), scale=np.ones_like(self.scale))

    @property
    def can_sweep(self) -> bool:
        """Whether a latent variable for every observation is possible, and worth having."""
        most = max(_ALWAYS_EXPANDABLE, 2 * len(self.first))
        return self.weights is None and self.counts.sum() <= most

    def mass(self, counts: Integers) -> Floats:
        """Return count times weight for each group, with the weights' mean kept at 1."""
        if self.weights is None:
            return counts.astype(np.float64)
        mass = counts * self.weights
        return mass * (counts.sum() / mass.sum())

    def level_mass(self) -> Floats:
        """Return the total mass of each level."""
        totals = np.bincount(self.codes[self.first], self.mass(self.counts), self.levels)
        return np.asarray(totals, dtype=np.float64)

    def merged(self, counts: Integers) -> kernel.Rows:
        """Pack a row for each group whose count is not zero."""
        present = np.flatnonzero(counts)
        return self._pack(self.first[present], self.mass(counts)[present])

    def expanded(self, counts: Integers) -> kernel.Rows:
        """Pack a row for each observation."""
        order = np.repeat(self.first, counts)
        return self._pack(order, np.ones(len(order)))

    def rows(self) -> kernel.Rows:
        """Pack all of the data in the form that makes the likelihood cheapest."""
        if self.weights is None and len(self.first) > _WORTH_MERGING * self.counts.sum():
            return self.expanded(self.counts)
        return self.merged(self.counts)

    def _pack(self, order: Integers, mass: Floats) -> kernel.Rows:
        return kernel.Rows(self.X, self.codes, self.levels, order, mass, self.centre, self.scale)


def _rank_rows(codes: Integers, keys: list[Floats]) -> Integers:
    """Rank rows by level and then by each key, stopping once no two are tied."""
    rank = codes.astype(np.int64)
    for key in keys:
        values, within = np.unique(key, return_inverse=True)
        distinct, rank = np.unique(rank * len(values) + within, return_inverse=True)
        if len(distinct) == len(rank):
            break
    return rank.astype(np.int32 if len(rank) < 2**31 else np.int64)
