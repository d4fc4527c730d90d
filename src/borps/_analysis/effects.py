"""Average effects of a variable, and the averages that they are differences of."""

import numbers
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from borps._analysis import estimands
from borps._analysis.predict import group_note, model_rows
from borps._analysis.scenarios import Averager, Comparison, Scenario
from borps._analysis.tables import (
    beside,
    draws_table,
    noted,
    product_of,
    tabulate,
    warn_of_intervals,
)
from borps._analysis.variables import (
    choose_variables,
    distinct_values,
    is_categorical,
    plain_numbers,
    weighted_quantiles,
)
from borps._data import Design
from borps._inference.estimates import Estimates
from borps._utils.arguments import interval_tails
from borps._utils.types import Change, Floats
from borps._utils.wording import counted, listing
from borps._warnings import DataWarning, warn

_FEW_VALUES = 12  # a numeric variable with up to this many is averaged at each of them
_DEFAULT_PERCENTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])  # and any other at these


def effects(
    estimates: Estimates,
    variable: object,
    change: Change,
    averager: Averager,
    *,
    level: float,
    summary: bool,
) -> pd.DataFrame:
    """Return the effects by quantile, variable, change, any subgroup, and level."""
    design, frame = estimates.design, estimates.design.variables
    if variable is None and change is not None:
        raise ValueError("A change needs the name of its variable, as in effects('age', 10).")
    comparisons = {
        (name, label): comparison
        for name in choose_variables(frame, variable)
        for label, comparison in _contrasts(frame[name], change).items()
    }
    table = _table(estimates, comparisons, "change", averager, level, summary)
    notes = [_check_step(design, after) for after, _ in comparisons.values() if after.is_step]
    return noted(table, [*notes, _group_note(design, averager)])


def averages(
    estimates: Estimates,
    variable: object,
    values: object,
    averager: Averager,
    *,
    level: float,
    summary: bool,
) -> pd.DataFrame:
    """Return the averages by quantile, variable, value, any subgroup, and level."""
    design, frame = estimates.design, estimates.design.variables
    if variable is None and values is not None:
        raise ValueError("Values need the name of their variable, as in averages('age', [30, 60]).")
    comparisons: dict[tuple[str, Hashable], Comparison] = {
        (name, value): (Scenario(name, value), None)
        for name in choose_variables(frame, variable)
        for value in _values(frame[name], values, design.total_weights)
    }
    table = _table(estimates, comparisons, "value", averager, level, summary)
    return noted(table, [_group_note(design, averager)])


def _table(
    estimates: Estimates,
    comparisons: dict[tuple[str, Hashable], Comparison],
    kind: str,
    averager: Averager,
    level: float,
    summary: bool,
) -> pd.DataFrame:
    interval_tails(level)
    names, labels = zip(*comparisons, strict=True)
    own_names = ("quantile", "variable", kind, "level")
    by_name = None if averager.subgroups is None else beside(averager.subgroups.name, own_names)
    index = product_of(
        pd.Index([estimates.quantiles[i] for i in averager.indices], name="quantile"),
        pd.MultiIndex.from_arrays([names, pd.Index(list(labels))], names=["variable", kind]),
        *([] if averager.subgroups is None else [averager.subgroups.rename(by_name)]),
        pd.Index(estimands.labels(estimates.design, averager.of), name="level"),
    )
    wanted = list(comparisons.values())
    if summary:
        table = tabulate(averager.evaluate(estimates, wanted).columns(level), index)
    else:
        table = draws_table(averager.draws_of(estimates, wanted), index)
    warn_of_intervals(estimates, level)
    return table


def _group_note(design: Design, averager: Averager) -> str | None:
    return group_note(design, model_rows(design, population=averager.population)[0])


def _contrasts(column: pd.Series, change: object) -> dict[Hashable, Comparison]:
    """Return the scenarios after and before each change, by the change's label."""
    name, has_categories = column.name, is_categorical(column)
    if isinstance(change, tuple | list | np.ndarray) and np.shape(change) == (2,):
        pairs = [tuple(change)]
    elif change is None and has_categories:
        reference, *others = column.cat.categories
        pairs = [(reference, other) for other in others]
    elif has_categories:
        raise TypeError(
            f"{name!r} is categorical, so change must be a pair (start, end) out of "
            f"{listing(column.cat.categories)}, not {change!r}."
        )
    elif change is None and column.nunique() == 2:
        pairs = [(column.min(), column.max())]
    else:
        step = _number(1 if change is None else change, name, _CHANGE)
        return {f"{step:+.10g}": (Scenario(name, step, is_step=True), Scenario())}

    contrasts: dict[Hashable, Comparison] = {}
    for pair in pairs:
        start, end = pair if has_categories else (_number(value, name, _CHANGE) for value in pair)
        label = f"{start} to {end}" if has_categories else f"{start:.10g} to {end:.10g}"
        contrasts[label] = (Scenario(name, end), Scenario(name, start))
    return contrasts


_CHANGE = "change must be a finite step or a pair of numbers (start, end)"


def _values(column: pd.Series, values: object, weights: Floats) -> list[Hashable]:
    if values is None:
        found = distinct_values(column)
        if is_categorical(column) or len(found) <= _FEW_VALUES:
            return found
        return plain_numbers(np.unique(weighted_quantiles(column, weights, _DEFAULT_PERCENTILES)))
    given = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    if not given:
        raise ValueError(f"Give at least one value of {column.name!r}, or leave values out.")
    if is_categorical(column):
        return given
    return plain_numbers(
        np.array([_number(v, column.name, "values must be finite") for v in given])
    )


def _number(value: object, name: str, rule: str) -> float:
    if not isinstance(value, numbers.Real | np.bool_) or not np.isfinite(float(value)):
        raise ValueError(f"{name!r} is numeric, so {rule}. It cannot hold {value!r}.")
    return float(value)


def _check_step(design: Design, scenario: Scenario) -> str | None:
    """Warn of a step that leaves the data. Say what became of rows that could not take it."""
    column, step = design.variables[scenario.variable], float(scenario.value)  # type: ignore[arg-type]
    if abs(step) > np.ptp(column.to_numpy()) * (1 + 1e-9):
        warn(
            f"A step of {step:g} takes every row outside the data: {column.name!r} runs only from "
            f"{column.min():.3g} to {column.max():.3g}. Use one of about a standard deviation, as "
            f"in effects({column.name!r}, {column.std():.1g}).",
            DataWarning,
        )
    if not (lost := int((~scenario.usable_rows(design)).sum())):
        return None
    message = (
        f"A step of {step:g} in {column.name!r} takes {counted(lost, 'row')} at the edge beyond "
        "the values that the formula accepts, such as a spline's range. Its effect is the average "
        f"over the other {len(column) - lost:,}."
    )
    warn(message, DataWarning)
    return message
