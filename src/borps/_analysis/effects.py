"""Average changes in the level probabilities when one of the original variables changes."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from borps._analysis.predict import average_probabilities, model_rows
from borps._analysis.selection import at_each, quantile_indices
from borps._analysis.tables import ordered_product, tabulate, warn_of_intervals
from borps._inference.estimates import Estimates
from borps._inference.samples import Samples
from borps._utils.arguments import interval_tails
from borps._utils.types import Floats
from borps._utils.wording import listing, suggest_column


@dataclass(frozen=True)
class _Scenario:
    """The training rows with one variable set to `value`, or moved by it; or else as observed."""

    variable: str | None = None
    value: Any = None
    is_step: bool = False


def effects(
    estimates: Estimates,
    variable: Any,
    change: Any,
    *,
    quantile: Any,
    level: float,
    draws: int | None,
    threads: int,
) -> pd.DataFrame:
    """Return the effects with posterior intervals, by quantile, variable, change and level."""
    design, frame = estimates.design, estimates.design.variables
    indices = quantile_indices(estimates.posterior, quantile)
    interval_tails(level)
    if variable is None and change is not None:
        raise ValueError("A change needs the name of its variable, as in effects('age', 10).")
    contrasts = {
        (name, label): scenarios
        for name in choose_variables(frame, variable)
        for label, scenarios in _contrasts(frame[name], change).items()
    }

    def rows_of(scenario: _Scenario) -> Floats:
        if scenario.variable is None:
            return model_rows(design, population=True)[0]
        name, value = scenario.variable, scenario.value
        changed = frame.copy(deep=False)
        changed[name] = frame[name].to_numpy() + value if scenario.is_step else value
        try:
            return model_rows(design, changed, population=True)[0]
        except ValueError as error:
            raise ValueError(
                f"The model cannot be evaluated with {name!r} "
                f"{'moved by' if scenario.is_step else 'set to'} {value!r}. {error} For an effect "
                f"between two values that it can take, use effects({name!r}, (start, end))."
            ) from None

    @cache
    def average(samples: Samples, scenario: _Scenario) -> Floats:
        X = rows_of(scenario)
        return np.stack(
            at_each(
                samples, indices, lambda i: average_probabilities(samples, i, X, draws, threads)
            )
        )

    def changes(samples: Samples) -> Floats:
        each = [
            average(samples, end) - average(samples, start) for start, end in contrasts.values()
        ]
        return np.stack(each, axis=1)

    columns = estimates.evaluate(changes).columns(level)
    warn_of_intervals(estimates, level)
    quantiles = [estimates.quantiles[i] for i in indices]
    return tabulate(columns, _index(quantiles, list(contrasts), design.levels))


def choose_variables(frame: pd.DataFrame, variable: Any) -> list[str]:
    """Return the names of one or more original variables: all that vary, for None."""
    varying = [name for name, column in frame.items() if (column != column.iloc[0]).any()]
    if variable is None:
        return varying
    is_several = isinstance(variable, Iterable) and not isinstance(variable, str)
    names = [str(name) for name in (variable if is_several else [variable])]
    if not names:
        raise ValueError(f"Name at least one variable out of {listing(varying)}.")
    for name in names:
        if name not in varying:
            raise ValueError(
                f"{name!r} is not a column of the data that the model uses and that varies. "
                + suggest_column(name, varying)
            )
    return names


def _contrasts(column: pd.Series, change: Any) -> dict[str, tuple[_Scenario, _Scenario]]:
    """Return the scenarios before and after each change, by the change's label."""
    name, is_categorical = column.name, isinstance(column.dtype, pd.CategoricalDtype)
    if isinstance(change, tuple | list | np.ndarray) and np.shape(change) == (2,):
        pairs = [tuple(change)]
    elif change is None and is_categorical:
        reference, *others = column.cat.categories
        pairs = [(reference, other) for other in others]
    elif is_categorical:
        raise TypeError(
            f"{name!r} is categorical, so change must be a pair (start, end) out of "
            f"{listing(column.cat.categories)}, not {change!r}."
        )
    elif change is None and column.nunique() == 2:
        pairs = [(column.min(), column.max())]
    else:
        step = _number(1 if change is None else change, name)
        return {f"{step:+.10g}": (_Scenario(), _Scenario(name, step, is_step=True))}

    contrasts = {}
    for pair in pairs:
        start, end = pair if is_categorical else (_number(value, name) for value in pair)
        label = f"{start} to {end}" if is_categorical else f"{start:.10g} to {end:.10g}"
        contrasts[label] = (_Scenario(name, start), _Scenario(name, end))
    return contrasts


def _number(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real | np.bool_) or not np.isfinite(float(value)):
        raise ValueError(
            f"{name!r} is numeric, so change must be a finite step or a pair of numbers "
            f"(start, end). It cannot hold {value!r}."
        )
    return float(value)


def _index(quantiles: list[float], contrasts: list[tuple[str, str]], levels: Any) -> pd.MultiIndex:
    grid = ordered_product(quantile=quantiles, contrast=range(len(contrasts)), level=levels)
    name_codes, names = pd.factorize(pd.Index([name for name, _ in contrasts]))
    label_codes, labels = pd.factorize(pd.Index([label for _, label in contrasts]))
    return pd.MultiIndex(
        [grid.levels[0], names, labels, grid.levels[2]],
        [grid.codes[0], name_codes[grid.codes[1]], label_codes[grid.codes[1]], grid.codes[2]],
        names=["quantile", "variable", "change", "level"],
    )
