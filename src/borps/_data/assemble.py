"""Make the model matrix and the remembered variables from checked columns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from borps._data.cells import empty_cells
from borps._data.checks import check_width
from borps._data.columns import Column
from borps._data.covariates import check_categories, warn_of_odd_numbers
from borps._data.design import Design
from borps._data.formula import ParsedFormula, Use
from borps._data.labels import spelling_variants, warn_of_variants, whole_labels
from borps._data.matrix import (
    Scaling,
    Term,
    centre_and_scale,
    full_rank_matrix,
    locate,
    rescaled,
    terms_of,
)
from borps._data.outcome import Outcome
from borps._data.rows import RowSelection
from borps._data.transforms import Transforms
from borps._data.variables import Variable
from borps._utils.types import Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """The checked columns of a model, and the rows of them that it uses."""

    covariates: Sequence[Column]
    outcome: Outcome
    rows: RowSelection
    standardize: bool


def check_covariate(
    column: Column, rows: RowSelection, uses: set[Use], formula: str = ""
) -> Column:
    """Return categories cut to the kept rows, or numbers left whole to save a copy."""
    if column.levels is None and uses != {"categorical"}:
        warn_of_odd_numbers(column.take(rows.kept), formula)
        return column
    found = column.take(rows.kept).as_categories()
    if column.levels is None:
        found = replace(found, levels=tuple(whole_labels(found.levels)))
    is_deliberate = uses == {"categorical"} or ("bare" not in uses and column.dtype != "time")
    check_categories(found, column.levels or (), rows.n_obs, is_deliberate)
    if column.dtype == "text" and uses != {"inside"}:  # an expression may tidy the labels
        variants = spelling_variants(found.levels or ())
        warn_of_variants(column.name, variants, "convert it with .astype('category')")
    return found


def _kept_values(column: Column, rows: RowSelection | None) -> Any:
    return column.take(rows.kept).values if rows and column.levels is None else column.values


def as_pandas(columns: Sequence[Column], rows: RowSelection | None) -> pd.DataFrame:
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
    terms: Sequence[Term],
    covariates: Sequence[Column],
    rows: RowSelection,
    standardize: bool,
    explain: Callable[[list[str]], str] = lambda names: "",
) -> tuple[Floats, tuple[str, ...], Scaling | None]:
    if not isinstance(standardize, bool | np.bool_):
        raise TypeError(f"standardize must be True or False, not {standardize!r}.")
    single_levelled = [c.name for c in covariates if c.levels is not None and len(c.levels) == 1]
    X, names = full_rank_matrix(terms, len(rows), single_levelled, explain)
    if not standardize:
        return X, names, None
    scaling = centre_and_scale(X, rows.total_weights)
    return rescaled(X, scaling), names, scaling


def _categorical_variable(column: Column, reference: object = None) -> Variable:
    levels = column.levels or ()
    codes = column.values.astype(np.min_scalar_type(-len(levels)))
    position = levels.index(reference) if reference in levels else 0
    return Variable(column.name, codes, levels, column.dtype == "ordered", position)


def plain_design(
    sample: Sample,
    formula: str | None,
    input_names: tuple[str, ...] | None,
) -> Design:
    """Build a design whose terms are the columns themselves and their dummies."""
    covariates, outcome, rows, standardize = (
        sample.covariates,
        sample.outcome,
        sample.rows,
        sample.standardize,
    )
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


def transformed_design(
    sample: Sample,
    formula: str,
    parsed: ParsedFormula,
    transforms: Transforms,
) -> Design:
    """Build a design whose terms formulaic makes."""
    covariates, outcome, rows, standardize = (
        sample.covariates,
        sample.outcome,
        sample.rows,
        sample.standardize,
    )
    _check_dummies(covariates, parsed.term_columns)
    frame = as_pandas(covariates, rows)
    terms, sources, references = transforms.learn(frame, rows.counts)

    def explain(names: list[str]) -> str:
        used = dict.fromkeys(uses for _, columns, uses in sources if set(columns) & set(names))
        return "; ".join(filter(None, (empty_cells(frame, uses) for uses in used)))

    X, names, scaling = _matrix(terms, covariates, rows, standardize, explain)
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
    return Design(
        X,
        names,
        formula,
        outcome,
        rows,
        tuple(variables),
        None,
        transforms,
        scaling,
        locate(sources, names),
    )
