"""Assemble the model matrix from its columns, with no temporary of its size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from borps._data.checks import (
    LARGEST_VALUE,
    check_distinct,
    check_rank,
    check_width,
    is_constant,
    row_blocks,
)
from borps._data.columns import Column
from borps._utils.types import Floats, Integers
from borps._utils.wording import listing
from borps._warnings import DataWarning, warn


@dataclass(frozen=True, eq=False)
class Term:
    """A recipe for one column of the matrix: some rows of an array, or a dummy of them."""

    name: str
    source: Any
    rows: Integers | None = None
    level: int | None = None

    def values(self, block: slice = slice(None)) -> Any:
        """Return a block of the column."""
        values = self.source[block if self.rows is None else self.rows[block]]
        return values if self.level is None else values == self.level


def terms_of(column: Column, rows: Integers | None = None) -> list[Term]:
    """Return a numeric column's one term, or a dummy for each level but the first."""
    if column.levels is None:
        return [Term(column.name, column.values, rows)]
    return [
        Term(f"{column.name}[T.{label}]", column.values, rows, level)
        for level, label in enumerate(column.levels)
        if level > 0
    ]


def stack(terms: Sequence[Term], n: int) -> Floats:
    """Copy the terms into a new C-ordered float64 matrix."""
    matrix = np.empty((n, len(terms)))
    for block in row_blocks(n, len(terms)):
        for j, term in enumerate(terms):
            matrix[block, j] = term.values(block)
    return matrix


def full_rank_matrix(
    terms: Sequence[Term], n: int, single_levelled: Sequence[str]
) -> tuple[Floats, tuple[str, ...]]:
    """Stack the terms that vary, and return the checked matrix with their names."""
    check_width(len(terms))
    check_distinct([term.name for term in terms])
    varying, ranges, constant = [], [], list(single_levelled)
    for term in terms:
        values = np.ascontiguousarray(term.values())
        low, high = float(values.min()), float(values.max())
        if max(-low, high) > LARGEST_VALUE:
            raise ValueError(
                f"{term.name!r} has values beyond ±{LARGEST_VALUE:g}. Rescale it; or, if they "
                "stand for missing values, make them NaN."
            )
        if is_constant(low, high):
            constant.append(term.name)
        else:
            varying.append(term)
            ranges.append((low, high))
    if not varying:
        reason = f" ({listing(constant)} is constant)" if constant else ""
        raise ValueError(f"The model needs at least one covariate that varies{reason}.")
    X, names = stack(varying, n), tuple(term.name for term in varying)
    check_rank(X, names, *np.array(ranges).T)
    if constant:
        warn(
            f"Dropped {listing(constant)}: constant in the rows used. The model needs no "
            "constant column, since the cutpoints are its intercept.",
            DataWarning,
        )
    return X, names


def centre_and_scale(X: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean and standard deviation (ddof 0) of each column."""
    share = mass / mass.sum()
    centre, scale = np.empty((2, X.shape[1]))
    for j in range(X.shape[1]):
        # Measured from one of its values, a column far from zero keeps its digits.
        column = X[:, j] - X[0, j]
        offset = (share * column).sum()
        column -= offset
        reach = np.abs(column).max()  # keeps the squares finite in any unit
        column /= reach
        centre[j], scale[j] = X[0, j] + offset, reach * np.sqrt((share * column * column).sum())
    return centre, scale
