"""The two ways to a Design: from X and y, and from a formula."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from borps._data.checks import check_width
from borps._data.columns import Column
from borps._data.context import capture
from borps._data.covariates import check_categories, warn_of_numeric_id
from borps._data.design import Design
from borps._data.evaluate import whole_labels
from borps._data.formula import ParsedFormula, Use, parse_formula
from borps._data.frames import Frame, read_frame, read_single_column
from borps._data.matrix import Term, centre_and_scale, full_rank_matrix, terms_of
from borps._data.outcome import Outcome, code_outcome
from borps._data.rows import Rows, select_rows
from borps._data.transforms import Transforms, transformed_outcome
from borps._data.variables import Variable
from borps._utils.types import Floats


def design_from_arrays(
    X: Any,
    y: Any,
    *,
    levels: Any = None,
    missing: str = "raise",
    counts: Any = None,
    weights: Any = None,
    standardize: bool = False,
) -> Design:
    """Check covariates and an outcome, and code them for fitting.

    Parameters
    ----------
    X : data frame, mapping, array, sparse matrix or single column
        The covariates. Text and categorical columns get treatment coding.
    y : array-like
        The outcome.
    levels : sequence, optional
        The outcome's labels from lowest to highest.
    missing : {"raise", "drop"}
        What to do with incomplete rows.
    counts, weights : array-like, optional
        How often each row was observed, and its survey weight.
    standardize : bool
        Whether to z-score the columns of the model matrix.

    Returns
    -------
    Design
    """
    if isinstance(X, str):
        raise TypeError("X is text. For a formula, use Model.from_formula(formula, data).")
    frame = read_frame(X, "X")
    check_width(len(frame.names))
    columns = [frame.column(name) for name in frame.names]
    response = read_single_column(y, "y")
    for column in columns:
        if column.name == response.name and np.array_equal(column.values, response.values, True):
            raise ValueError(f"The outcome {column.name!r} is also a column of X; drop it from X.")
    rows = select_rows([*columns, response], *_read_amounts(counts, weights, None), missing)
    outcome = code_outcome(response.take(rows.kept), levels, rows.n_obs)
    covariates = [_check_covariate(column, rows, {"bare"}) for column in columns]
    return _plain_design(covariates, outcome, rows, standardize, None, frame.names)


def design_from_formula(
    formula: str,
    data: Any,
    *,
    levels: Any = None,
    missing: str = "raise",
    counts: Any = None,
    weights: Any = None,
    standardize: bool = False,
    context: Mapping[str, Any] | None = None,
) -> Design:
    """Evaluate a formula on a table, and code the result for fitting.

    Parameters
    ----------
    formula : str
        Such as ``"health ~ bmi + np.log(age) + sex"``. It is evaluated as Python.
    data : data frame or mapping
        Only the columns that the formula uses are read.
    levels, missing, counts, weights, standardize
        As for `design_from_arrays`; `counts` and `weights` may also name a column.
    context : mapping, optional
        Functions and constants that the formula may use, besides ``np`` and formulaic's own.

    Returns
    -------
    Design
    """
    frame = read_frame(data, "data")
    if not frame.is_named:
        raise TypeError("A formula needs named columns: pass data as a data frame or a dict.")
    if not isinstance(context, Mapping | None):
        raise TypeError(f"context must be a dict of names and values, not {context!r}.")
    amounts = _read_amounts(counts, weights, frame)
    reserved = {name for name in (counts, weights) if isinstance(name, str)}
    dot_columns = [name for name in frame.names if name not in reserved]
    parsed = parse_formula(formula, frame.names, context or {}, dot_columns)
    check_width(len(parsed.uses))

    responses = [frame.column(name) for name in parsed.outcome_columns]
    columns = [frame.column(name) for name in parsed.uses]
    rows = select_rows([*columns, *responses], *amounts, missing)
    borrowed = capture(context or {}, parsed.context_names, len(rows.input_index))
    responses = [column.take(rows.kept) for column in responses]
    if not parsed.is_outcome_a_column:
        sources = _as_pandas(responses, None)
        responses = [transformed_outcome(parsed.outcome, sources, rows.counts, borrowed)]
    outcome = code_outcome(responses[0], levels, rows.n_obs)
    covariates = [_check_covariate(column, rows, parsed.uses[column.name]) for column in columns]
    if parsed.is_plain:
        return _plain_design(covariates, outcome, rows, standardize, formula, None)
    transforms = Transforms(formula, dot_columns, borrowed)
    return _transformed_design(covariates, outcome, rows, standardize, parsed, transforms)


def _read_amounts(
    counts: Any, weights: Any, frame: Frame | None
) -> tuple[Column | None, Column | None]:
    def read(values: Any, role: str) -> Column | None:
        if not isinstance(values, str):
            return None if values is None else read_single_column(values, role)
        if frame is None:
            raise TypeError(
                f'{role} can name a column only with a formula. Pass {role}=data["{values}"], '
                "and leave that column out of X."
            )
        return frame.column(values)

    return read(counts, "counts"), read(weights, "weights")


def _check_covariate(column: Column, rows: Rows, uses: set[Use]) -> Column:
    """Return categories cut to the kept rows, or numbers left whole to save a copy."""
    if column.levels is None and uses != {"categorical"}:
        warn_of_numeric_id(column, rows.kept)
        return column
    found = column.take(rows.kept).as_categories()
    if column.levels is None:
        found = replace(found, levels=tuple(whole_labels(found.levels)))
    is_deliberate = uses == {"categorical"} or ("bare" not in uses and column.dtype != "time")
    check_categories(found, rows.n_obs, is_deliberate)
    return found


def _kept_values(column: Column, rows: Rows | None) -> Any:
    return column.take(rows.kept).values if rows and column.levels is None else column.values


def _as_pandas(columns: Sequence[Column], rows: Rows | None) -> pd.DataFrame:
    """Return float64 and categorical columns, so that no transform overflows a small integer."""
    return pd.DataFrame(
        {
            c.name: Variable(c.name, None, c.levels, c.dtype == "ordered").as_pandas(
                _kept_values(c, rows)
            )
            for c in columns
        }
    )


def _check_dummies(covariates: Sequence[Column], term_columns: Sequence[Sequence[str]]) -> None:
    """Refuse too wide a model before any dummy is made."""
    dummies = {c.name: len(c.levels) - 1 for c in covariates if c.levels is not None}
    width = sum(math.prod(dummies.get(n, 1) for n in names) for names in term_columns if names)
    check_width(width, sorted(dummies, key=dummies.__getitem__, reverse=True))


def _matrix(
    terms: Sequence[Term], covariates: Sequence[Column], rows: Rows, standardize: bool
) -> tuple[Floats, tuple[str, ...], tuple[Floats, Floats] | None]:
    if not isinstance(standardize, bool | np.bool_):
        raise TypeError(f"standardize must be True or False, not {standardize!r}.")
    single_levelled = [c.name for c in covariates if c.levels is not None and len(c.levels) == 1]
    X, names = full_rank_matrix(terms, len(rows), single_levelled)
    if not standardize:
        return X, names, None
    centre, scale = centre_and_scale(X, rows.mass)
    X -= centre
    X /= scale
    return X, names, (centre, scale)


def _categorical_variable(column: Column, reference: Any = None) -> Variable:
    levels = column.levels or ()
    codes = column.values.astype(np.min_scalar_type(-len(levels)))
    position = levels.index(reference) if reference in levels else 0
    return Variable(column.name, codes, levels, column.dtype == "ordered", position)


def _plain_design(
    covariates: Sequence[Column],
    outcome: Outcome,
    rows: Rows,
    standardize: bool,
    formula: str | None,
    input_names: tuple[str, ...] | None,
) -> Design:
    """Build a design whose terms are the columns themselves and their dummies."""
    _check_dummies(covariates, [[column.name] for column in covariates])
    terms = [t for c in covariates for t in terms_of(c, rows.kept if c.levels is None else None)]
    X, names, scaling = _matrix(terms, covariates, rows, standardize)
    variables = []
    for column in covariates:
        if column.levels is None and column.name in names:
            is_whole = bool(standardize) and _is_whole(_kept_values(column, rows))
            variables.append(Variable(column.name, None, is_whole=is_whole))
        elif column.levels is not None and len(column.levels) > 1:
            variables.append(_categorical_variable(column))
    return Design(X, names, formula, outcome, rows, tuple(variables), input_names, None, scaling)


def _is_whole(values: Any) -> bool:
    if values.dtype.kind != "f":
        return True
    return all(np.array_equal(part, np.rint(part)) for part in (values[:100], values))


def _transformed_design(
    covariates: Sequence[Column],
    outcome: Outcome,
    rows: Rows,
    standardize: bool,
    parsed: ParsedFormula,
    transforms: Transforms,
) -> Design:
    """Build a design whose terms formulaic makes."""
    _check_dummies(covariates, parsed.term_columns)
    terms, references = transforms.learn(_as_pandas(covariates, rows), rows.counts)
    X, names, scaling = _matrix(terms, covariates, rows, standardize)
    variables = []
    for column in covariates:
        if column.levels is not None:
            variables.append(_categorical_variable(column, references.get(column.name)))
            continue
        values = np.array(_kept_values(column, rows), dtype=np.float64)
        # Learning the transforms again needs the exact values, which z-scores have lost.
        is_in_matrix = column.name in names and not standardize
        is_in_matrix = is_in_matrix and np.array_equal(X[:, names.index(column.name)], values)
        variables.append(Variable(column.name, None if is_in_matrix else values))
    formula = transforms.formula
    return Design(X, names, formula, outcome, rows, tuple(variables), None, transforms, scaling)
