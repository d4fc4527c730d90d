"""Try a formula's Python factors on other rows than those that they were learnt from."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.aliases import without_aliases
from borps._data.evaluate import evaluate_factor
from borps._data.formula import variables_of
from borps._utils.types import Integers

_PARTS = 3  # sorted thirds of the data all differ from the whole in mean, median or range
_SINGLE_ROWS = 8  # of each kind: spread through a variable's values, and with its rarest ones


def agree(
    reference: NDArray[Any], other: NDArray[Any], rows: Integers | slice = slice(None)
) -> bool:
    """Say whether `other` is these rows of `reference`, to within rounding."""
    if other.shape != reference[rows].shape:
        return False
    if reference.dtype.kind not in "biuf" or other.dtype.kind not in "biuf":
        return bool((reference[rows] == other).all())
    spread = float(reference.max()) - float(reference.min())
    pair = other.astype(np.float64), reference[rows].astype(np.float64)
    return bool(np.allclose(*pair, rtol=1e-14, atol=1e-9 * spread))


def depending_on_other_rows(
    spec: Any, frame: pd.DataFrame, context: Mapping[str, Any]
) -> list[str]:
    """Name factors such as I(x - x.mean()), whose value in a row changes with its company."""
    names = []
    for factor, columns in _python_factors(spec, frame):
        whole = evaluate_factor(factor.expr, spec, columns, context)
        for rows in _trials(columns):
            part = evaluate_factor(factor.expr, spec, columns.iloc[rows], context)
            if whole is None or part is None or not agree(whole, part, rows):
                names.append(without_aliases(factor.expr))
                break
    return names


def accepted_rows(
    spec: Any, frame: pd.DataFrame, training: pd.DataFrame, context: Mapping[str, Any]
) -> NDArray[np.bool_]:
    """Mark the rows for which every factor has a value, as a spline has within its range."""
    accepted = np.ones(len(frame), dtype=bool)
    for factor, columns in _python_factors(spec, frame):
        distinct = columns.groupby(list(columns), observed=True).ngroup().to_numpy()
        first = np.unique(distinct, return_index=True)[1]  # in sorted order
        accepted &= _accepted(factor, spec, columns.iloc[first], training, context)[distinct]
    return accepted


def _accepted(
    factor: Any, spec: Any, rows: pd.DataFrame, training: pd.DataFrame, context: Mapping[str, Any]
) -> NDArray[np.bool_]:
    """Find by bisection which of some sorted rows a factor raises an error for."""
    values = evaluate_factor(factor.expr, spec, rows, context)
    if values is not None and factor in spec.factor_contrasts:
        return np.asarray(pd.Index(values[:, 0]).isin(spec.factor_contrasts[factor].levels))
    if values is not None:
        return np.asarray(np.isfinite(values.astype(np.float64)).all(axis=1))
    column = rows.iloc[:, 0]
    if len(rows) == 1:
        return np.zeros(1, dtype=bool)
    if rows.shape[1] == 1 and column.dtype.kind == "f":
        seen = training[column.name]
        is_beyond = column.iloc[0] > seen.max() or column.iloc[-1] < seen.min()
        ends = (evaluate_factor(factor.expr, spec, rows.iloc[[i]], context) for i in (0, -1))
        if is_beyond and all(end is None for end in ends):  # spares a trial for each row between
            return np.zeros(len(rows), dtype=bool)
    halves = rows.iloc[: len(rows) // 2], rows.iloc[len(rows) // 2 :]
    return np.concatenate([_accepted(factor, spec, half, training, context) for half in halves])


def _python_factors(spec: Any, frame: pd.DataFrame) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Yield each factor that is code, with the columns that it uses."""
    for factor in dict.fromkeys(factor for term in spec.formula for factor in term.factors):
        if factor.eval_method.value == "python":
            yield factor, frame[list(variables_of([factor], frame.columns) or frame.columns)]


def _trials(columns: pd.DataFrame) -> Iterator[Integers]:
    """Yield sets of rows: every row among others like it, and some rows alone."""
    for _, column in columns.items():
        codes = pd.factorize(column, sort=True)[0]
        order, times = np.argsort(codes, kind="stable"), np.bincount(codes)
        yield from np.array_split(order, min(_PARTS, len(order)))
        spread = np.linspace(0, len(times) - 1, _SINGLE_ROWS).astype(np.intp)
        chosen = np.union1d(spread, np.argsort(times, kind="stable")[:_SINGLE_ROWS])
        yield from order[np.cumsum(times)[chosen] - 1, np.newaxis]
