"""Check that a model matrix can be fitted: its width, and its rank beside an intercept."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from borps._runtime.blas import one_blas_thread
from borps._utils.types import Floats
from borps._utils.wording import counted, listing

MOST_TERMS = 1000
LARGEST_VALUE = 1e290  # leaves room for sums over rows
_BLOCK_VALUES = 2**16
# Of the correlation matrix. Exact dependence, even among float32 columns, gives about 1e-14.
_SMALLEST_EIGENVALUE = 1e-11
_LEAST_LOADING = 1e-5  # on such an eigenvector; float32's rounding gives about 1e-7


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Cut rows into blocks that stay in cache, and keep every temporary small."""
    step = max(1024, _BLOCK_VALUES // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def check_width(width: int, sources: Sequence[str] = ()) -> None:
    """Refuse a model with too many columns, naming the variables whose dummies fill it."""
    if width > MOST_TERMS:
        remedy = f"Group the levels of {listing(sources, 3)}." if sources else "Use fewer."
        raise ValueError(
            f"The model would have {width:,} columns, over the limit of {MOST_TERMS:,}. {remedy}"
        )


def check_distinct(terms: Sequence[str]) -> None:
    """Refuse terms that could not be told apart in a table."""
    if repeated := [term for term, times in Counter(terms).items() if times > 1]:
        raise ValueError(f"The term name {listing(repeated)} is a duplicate; rename a column.")


def is_constant(low: float, high: float) -> bool:
    """Say whether values between these ends differ by no more than rounding."""
    return high - low <= 4 * sys.float_info.epsilon * max(abs(low), abs(high))


def check_rank(
    X: Floats, terms: Sequence[str], low: Floats, high: Floats, explain: Callable[[list[str]], str]
) -> None:
    """Refuse columns that depend on each other or on the intercept, given each one's range.

    `explain` names any empty cells that those columns belong to.
    """
    n, p = X.shape
    if p >= n:
        raise ValueError(
            f"The model has {counted(p, 'column')} ({listing(terms)}) but only "
            f"{counted(n, 'row')}. It needs more rows than columns; use fewer covariates."
        )
    null_space = _null_space(X, low, high)
    if not null_space.size:
        return
    loading = np.abs(null_space).max(axis=1)
    involved = [term for term, size in zip(terms, loading, strict=True) if size > _LEAST_LOADING]
    remedy = (
        f"Leave out {null_space.shape[1]} of them (from a full set of dummies, the reference "
        "level), or centre a column before taking its powers."
    )
    if all(term.startswith(("cr(", "cs(", "cc(")) for term in involved):
        remedy = "Give the spline constraints='center'."
    if cells := explain(involved):
        remedy = (
            f"No row has {cells}. Merge levels, leave out the interaction, or make one "
            "categorical column of the combinations that occur."
        )
    raise ValueError(
        f"The columns {listing(involved, 12)} are collinear, with each other or with the "
        f"intercept that the cutpoints provide, so their effects cannot be told apart. {remedy}"
    )


def redundant_columns(X: Floats) -> list[int]:
    """Find each column that a constant and the columns before it explain."""
    low, high = X.min(axis=0), X.max(axis=0)
    varying = [j for j in range(X.shape[1]) if not is_constant(low[j], high[j])]
    null_space = _null_space(X[:, varying], low[varying], high[varying])
    kept = set(varying)
    for row in reversed(range(len(varying))):  # Gaussian elimination, from the last column
        loading = null_space[row]
        if np.abs(loading).max(initial=0) > _LEAST_LOADING:
            pivot = np.abs(loading).argmax()
            null_space = null_space - np.outer(null_space[:, pivot], loading / loading[pivot])
            kept.remove(varying[row])
    return [j for j in range(X.shape[1]) if j not in kept]


def _null_space(X: Floats, low: Floats, high: Floats) -> Floats:
    """Return the combinations of the standardised columns that are constant, one a column."""
    # Centring and scaling first makes the check blind to each column's origin and unit.
    (n, p), reach = X.shape, high / 2 - low / 2
    mean, gram = np.zeros(p), np.zeros((p, p))
    with one_blas_thread():
        for block in row_blocks(n, p):
            mean += np.full(len(X[block]), 1 / n) @ X[block]
        residual = np.zeros(p)
        for block in row_blocks(n, p):
            centred = X[block] - mean
            centred /= reach
            gram += centred.T @ centred
            residual += np.ones(len(centred)) @ centred
        gram -= np.outer(residual, residual) / n  # the mean of a far-off column is inexact
        spread = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(gram / np.outer(spread, spread))
    return vectors[:, values < _SMALLEST_EIGENVALUE]
