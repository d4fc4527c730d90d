"""Cells of categorical variables: those that are empty, or that a direction singles out."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from borps._data.labels import plain_label, whole_labels
from borps._utils.types import Floats, Integers

_MOST_NAMED = 4
_EXPLAINED = 0.9  # of a direction's variance; the rest allows for its Monte Carlo error
_NOTABLE = 0.25  # of the largest departure or loading


def discrete(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Return those of the variables that are categorical, or have two values."""
    return [n for n in names if frame[n].dtype.kind != "f" or frame[n].nunique() == 2]


def name_cells(names: Sequence[str], cells: Iterable[Sequence[object]]) -> str:
    """Return words such as "arm = 'B' and dose = 2", for the first few cells."""
    described = []
    for cell in dict.fromkeys(map(tuple, cells)):
        labels = [whole_labels([plain_label(value)])[0] for value in cell]
        described.append(" and ".join(f"{n} = {v!r}" for n, v in zip(names, labels, strict=True)))
    more = f"; and {len(described) - _MOST_NAMED:,} more" if len(described) > _MOST_NAMED else ""
    return "; ".join(described[:_MOST_NAMED]) + more


def empty_cells(frame: pd.DataFrame, variables: Sequence[str]) -> str:
    """Name the combinations of an interaction's levels that no row has, if there are any."""
    names = discrete(frame, variables)
    if len(names) < 2:
        return ""
    seen = set(frame[names].drop_duplicates().itertuples(index=False, name=None))
    grid = itertools.product(*(frame[name].drop_duplicates().sort_values() for name in names))
    return name_cells(names, (cell for cell in grid if cell not in seen))


def singled_out(
    along: Floats, codes: Integers, frame: pd.DataFrame, variables: Sequence[str]
) -> str:
    """Name the cells that `along` sets apart from the rest, if that is all that it does."""
    names = discrete(frame, variables)
    if not names:
        return ""
    cell = frame.groupby(names, observed=True).ngroup().to_numpy()
    size = np.bincount(cell)
    means = np.bincount(cell, along) / size
    if not means[cell].var() > _EXPLAINED * along.var():
        return ""
    # A cell whose rows all sit in an end level can run off; the others stay together.
    mean_code = np.bincount(cell, codes) / size
    is_held = (mean_code > 0) & (mean_code < codes.max())
    if not is_held.any() or (is_held.all() and len(size) == 2):
        return ""
    departure = np.abs(means - np.median(means[is_held]))
    apart = np.flatnonzero(departure > _NOTABLE * departure.max())
    rows = np.unique(cell, return_index=True)[1][apart]
    return name_cells(names, frame[names].iloc[rows].itertuples(index=False))


def loaded_terms(X: Floats, direction: Floats, terms: Sequence[str]) -> list[str]:
    """Name the columns that carry a direction, whatever their units."""
    loading = np.array([np.std(X[:, j] * direction[j]) for j in range(len(terms))])
    return [t for t, size in zip(terms, loading, strict=True) if size >= _NOTABLE * loading.max()]


def is_frequency_table(columns: Iterable[ArrayLike], n: int) -> bool:
    """Say whether the rows are a cross-table: most combinations occur, and equally often."""
    cell, sizes = np.zeros(n, dtype=np.int64), []
    for column in columns:
        codes, distinct = pd.factorize(np.asarray(column))
        sizes.append(len(distinct))
        if math.prod(sizes) >= 2 * n:
            return False
        cell = cell * len(distinct) + codes
    times = np.unique(cell, return_counts=True)[1]
    return bool(2 * len(times) > math.prod(sizes) and times.min() == times.max())
