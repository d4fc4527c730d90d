"""Run formulaic on clean columns, turning its failures and silent zeros into refusals."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.aliases import alias_values, with_aliases, without_aliases
from borps._data.checks import check_width
from borps._data.columns import Column
from borps._data.labels import whole_labels
from borps._data.logic import formula_columns
from borps._data.matrix import Term
from borps._data.readers import read_column
from borps._data.variables import unseen_level_error
from borps._runtime.blas import one_blas_thread
from borps._utils.types import Frame
from borps._utils.wording import counted


class _Refusal(Exception):
    """Carries one of our own errors out through formulaic."""


def evaluate_terms(
    terms_or_spec: Any, frame: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[list[Term], Any]:
    """Return the columns of a formula's right side, and formulaic's spec for making more."""
    from formulaic import ModelSpec

    spec = ModelSpec.from_spec(terms_or_spec, na_action="ignore", output="pandas")
    code = " ".join(factor.expr for term in spec.formula for factor in term.factors)
    variables = formula_columns(code, frame)
    materializer = spec.get_materializer(frame, context=_scope(code, variables, context))
    materializer.layered_context = materializer.layered_context.with_layers(variables)
    matrix = _guarded(_materialize, materializer, spec)
    spec = matrix.model_spec
    for factor, contrasts in spec.factor_contrasts.items():
        # Categories that come from an expression outside C() have not been checked yet.
        values = pd.Series(materializer.factor_cache[factor.expr].values.__wrapped__)
        name = without_aliases(factor.expr)
        if unseen := [value for value in values.unique() if value not in contrasts.levels]:
            raise unseen_level_error(name, unseen, contrasts.levels)
        if any(str(level).startswith("__") for level in contrasts.levels):
            raise ValueError(f"A level of {name!r} starts with __; rename it.")
    names = spec.column_names[1:]  # the first is the intercept
    if "Intercept" in names:
        raise ValueError("A formula with transforms cannot use a column 'Intercept'; rename it.")
    columns = [(without_aliases(name), matrix[name]) for name in names]
    return [Term(name, _finite_numbers(values, name)) for name, values in columns], spec


def evaluate_outcome(expression: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> Column:
    """Return the values of an expression on a formula's left side."""
    values = _evaluate(with_aliases(expression, frame.columns), None, frame, context)
    column = read_column(values, expression)
    if len(column) != len(frame) or column.is_missing().any() or np.isinf(column.values).any():
        raise ValueError(
            f"The outcome {expression!r} is missing or infinite in some rows. Compute it as a "
            "column of the data first."
        )
    return column


def evaluate_factor(
    code: str, spec: Any, frame: pd.DataFrame, context: Mapping[str, Any]
) -> NDArray[Any] | None:
    """Return a factor's values with a row for each row, or None if it fails for these rows."""
    try:
        values = _evaluate(code, spec, frame.reset_index(drop=True), context)
        if isinstance(values, dict):  # a spline's columns
            values = np.column_stack(
                [v for key, v in values.items() if not str(key).startswith("__")]
            )
        return np.asarray(values).reshape(len(frame), -1)
    except ValueError:
        return None


def learns_from_data(spec: Any) -> bool:
    """Say whether a transform other than C() kept something of the rows it first saw."""
    return any(state and "seen" not in state for state in spec.transform_state.values())


def references(spec: Any) -> dict[str, Any]:
    """Return the reference level of each column that C() gave treatment coding."""
    states = spec.transform_state.values()
    return dict(state["reference"] for state in states if "seen" in state and "reference" in state)


def _scope(
    code: str, columns: Mapping[str, pd.Series], context: Mapping[str, Any]
) -> dict[str, Any]:
    """Return what code may use besides the columns under their own names."""
    from formulaic.transforms import TRANSFORMS

    # formulaic's own Q() fails inside a transform that keeps state, as in scale(Q("a b")).
    names = {**TRANSFORMS, "C": _strict_categories(), "Q": columns.__getitem__, **context}
    return names | alias_values(code, columns, names)


def _evaluate(code: str, spec: Any, frame: pd.DataFrame, context: Mapping[str, Any]) -> Any:
    from formulaic.utils.stateful_transforms import stateful_eval

    columns = formula_columns(code, frame)
    names = _scope(code, columns, context) | columns
    values = _guarded(stateful_eval, code, names, None, spec and spec.transform_state, spec)
    return getattr(values, "__wrapped__", values)


def _materialize(materializer: Any, spec: Any) -> Any:
    """Build the matrix, naming any factor that gave text which formulaic took for numbers."""
    try:
        return materializer.get_model_matrix(spec)
    except (TypeError, ValueError):
        for name, factor in materializer.factor_cache.items():
            if getattr(getattr(factor.values, "dtype", None), "kind", "f") in "US":
                raise _Refusal(_not_numeric(name)) from None
        raise


def _not_numeric(name: str) -> str:
    return f"The term {name!r} is not numeric. To use it as categories, wrap it in C()."


def _guarded(function: Any, *arguments: Any) -> Any:
    try:
        # NaN from a transform is refused by name afterwards.
        with one_blas_thread(), np.errstate(all="ignore"):
            return function(*arguments)
    except MemoryError:
        raise
    except Exception as error:  # a formula is Python, and can raise anything
        cause = error.__cause__ or error
        reason = str(error).partition("\n")[0].rstrip(".")
        message = f"The formula cannot be evaluated. {reason}."
        if isinstance(cause, _Refusal):
            message = str(cause)
        elif isinstance(cause, TypeError) and re.search(r"xor'|for \^", reason):
            message = "In Python, ^ is not a power. Write ** in its place, as in I(age**2)."
    # Out here, so that no traceback of formulaic is attached.
    raise ValueError(without_aliases(message))


def _finite_numbers(series: pd.Series, name: str) -> Any:
    column = read_column(series, name)
    if column.levels is not None:
        raise TypeError(_not_numeric(name))
    if bad := int((~np.isfinite(column.values)).sum()):
        raise ValueError(
            f"The term {name!r} is NaN or infinite in {counted(bad, 'row')}. Remove those rows, "
            "or use a transform that is defined for all of them."
        )
    return column.values


@cache
def _strict_categories() -> Any:
    """Return a C() that drops unused levels, and refuses what formulaic would code as zeros."""
    from formulaic.transforms import C, stateful_transform

    def categories(
        data: Frame,
        contrasts: Any = None,
        *,
        levels: Any = None,
        _state: Any = None,
        **options: Any,
    ) -> Any:
        name = getattr(data, "name", None) or "C(...)"
        column = read_column(getattr(data, "__wrapped__", data), name)
        if column.is_missing().any():
            raise _Refusal(f"C() of {name!r} is missing in some rows; give every row a category.")
        found = column.as_categories()
        labels = list(found.levels or ())
        if column.levels is None:
            labels = whole_labels(labels)
        is_training = "seen" not in _state
        allowed = _state.get("seen", labels if levels is None else list(levels))
        if unseen := set(labels).difference(allowed):
            raise _Refusal(unseen_level_error(name, sorted(unseen, key=str), allowed))
        if is_training:
            occurring = set(labels)
            _state["seen"] = [label for label in allowed if label in occurring]
            try:
                check_width(len(labels) - 1, [name])
            except ValueError as error:
                raise _Refusal(error) from None
            if column.levels is not None:
                _state["reference"] = (name, _reference_level(contrasts, _state["seen"]))
        values = pd.Categorical.from_codes(found.values, labels).set_categories(_state["seen"])
        return C(pd.Series(values), contrasts, **options)

    return stateful_transform(categories)


def _reference_level(contrasts: object, levels: list[Any]) -> Any:
    from formulaic.transforms.contrasts import TreatmentContrasts

    coding = contrasts() if isinstance(contrasts, type) else contrasts
    if isinstance(coding, TreatmentContrasts):
        return coding.get_drop_field(levels, reduced_rank=False)
    return levels[0]
