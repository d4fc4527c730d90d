"""Choose among the data's variables, their values, and the subgroups that they make."""

import numbers
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from borps._data import Design
from borps._utils.types import Floats, Integers
from borps._utils.wording import listing, suggest_column

MOST_SUBGROUPS = 24  # a numeric variable with more values is a measurement, and makes no subgroups
# By default, `averages` sets a numeric variable to each of its values if it has up to this many,
# and otherwise to these percentiles.
_FEW_VALUES = 12
_DEFAULT_PERCENTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def choose_variables(frame: pd.DataFrame, variable: object) -> list[str]:
    """Return the names of one or more original variables: all that vary, for None."""
    varying = [name for name, column in frame.items() if (column != column.iloc[0]).any()]
    if not varying:
        raise ValueError("The model has no covariates, so there is no variable to report on.")
    if variable is None:
        return varying
    is_several = isinstance(variable, Iterable) and not isinstance(variable, str)
    names = [str(name) for name in (variable if is_several else [variable])]  # type: ignore[attr-defined]
    if not names:
        raise ValueError(f"Name at least one variable out of {listing(varying)}.")
    for name in names:
        if name not in varying:
            raise ValueError(
                f"{name!r} is not a column of the data that the model uses and that varies. "
                + suggest_column(name, varying)
            )
    return names


def choose_variable(frame: pd.DataFrame, variable: object, keyword: str = "variable") -> str:
    """Return the name of a single variable."""
    name, *others = choose_variables(frame, variable)
    if others:
        raise ValueError(f"Name one variable, with {keyword}=: {listing([name, *others])}.")
    return name


def is_categorical(column: pd.Series) -> bool:
    """Say whether a variable holds categories, and not numbers."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def distinct_values(column: pd.Series) -> list[Hashable]:
    """Return the categories, or else the sorted numbers, with whole ones as integers."""
    if is_categorical(column):
        return list(column.cat.categories)
    return plain_numbers(np.unique(column))


def plain_numbers(values: Floats) -> list[Hashable]:
    """Return numbers as labels: 1 and 2, not 1.0 and 2.0."""
    is_whole = np.array_equal(values, np.rint(values)) and np.abs(values).max(initial=0) < 2**53
    return list((values.astype(np.int64) if is_whole else values).tolist())


def weighted_quantiles(column: pd.Series, weights: Floats, probabilities: Floats) -> Floats:
    """Return values that occur, and that any transform therefore accepts."""
    below = probabilities - 1e-12  # so that rounding in the weights does not settle an exact tie
    return np.quantile(column.to_numpy(), below, weights=weights, method="inverted_cdf")


def choose_values(column: pd.Series, values: object, weights: Floats) -> list[Hashable]:
    """Return the values to set a variable to: for None, all of a few, or else five percentiles."""
    if values is None:
        found = distinct_values(column)
        if is_categorical(column) or len(found) <= _FEW_VALUES:
            return found
        return plain_numbers(np.unique(weighted_quantiles(column, weights, _DEFAULT_PERCENTILES)))
    is_several = isinstance(values, Iterable) and not isinstance(values, str)
    given = list(values) if is_several else [values]  # type: ignore[call-overload]
    if not given:
        raise ValueError(f"Give at least one value of {column.name!r}, or leave values out.")
    if is_categorical(column):
        return list(given)
    checked = [check_number(value, column.name, "values must be finite") for value in given]
    return plain_numbers(np.array(checked))


def check_number(value: object, name: str, rule: str) -> float:
    """Return a value of a numeric variable, or refuse it with the rule that it breaks."""
    if not isinstance(value, numbers.Real | np.bool_) or not np.isfinite(float(value)):
        raise ValueError(f"{name!r} is numeric, so {rule}. It cannot hold {value!r}.")
    return float(value)


def set_values(design: Design, at: object) -> dict[str, list[Hashable]]:
    """Return the distinct values that `at` gives each of its variables."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise TypeError(f"at must map variables to values, as in {{'visit': [1, 2]}}, not {at!r}.")
    frame, found = design.variables, {}
    for variable, values in at.items():
        name = choose_variable(frame, variable, "at")
        found[name] = list(dict.fromkeys(choose_values(frame[name], values, design.total_weights)))
    return found


def subgroup_labels(
    design: Design, by: object, rows: pd.DataFrame | None = None
) -> pd.Index | None:
    """Return the values that the variable `by` has, in the fitted rows or these, with its name."""
    if by is None:
        return None
    frame = design.variables
    column = frame[choose_variable(frame, by, "by")]
    own = column if rows is None else rows[column.name]
    values = distinct_values(own)
    if is_categorical(column):
        values = [label for label in column.cat.categories if label in set(own.unique())]
    if not is_categorical(column) and len(values) > MOST_SUBGROUPS:
        raise ValueError(
            f"by={column.name!r} has {len(values):,} distinct values, too many for subgroups. Use "
            "a categorical variable, or one with few values."
        )
    return pd.Index(values, name=column.name)


def subgroup_codes(frame: pd.DataFrame, labels: pd.Index | None) -> Integers:
    """Return each row's position among the labels: 0 if there are none."""
    if labels is None:
        return np.zeros(len(frame), dtype=np.intp)
    codes = labels.get_indexer(frame[labels.name].to_numpy())
    if (codes < 0).any() or len(np.unique(codes)) < len(labels):
        raise ValueError(f"by={labels.name!r} takes different values in different imputations.")
    return np.asarray(codes)
