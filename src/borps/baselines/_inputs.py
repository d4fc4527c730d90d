"""Check what the comparison methods are given."""

from dataclasses import replace
from typing import Any

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._utils.arguments import check_quantiles
from borps._utils.types import Floats
from borps.model import Model, checked_data

INTERCEPT = "intercept"
_LARGEST = 1e30


def check_model(model: object, method: str, *, takes_groups: bool = False) -> tuple[Design, Table]:
    """Return the data of an unweighted model, and refuse anything else."""
    if not isinstance(model, Model):
        raise TypeError(
            f"{method} takes a borps.Model, not {type(model).__name__}. Build one with "
            "borps.Model(X, y) or borps.Model.from_formula."
        )
    design, table = checked_data(model)
    design.require_levels(method, "Use Model.fit_plausible")
    if design.weights is not None:
        raise ValueError(
            f"{method} cannot use survey weights: its intervals would ignore the sampling design. "
            "Build the model without them, or use Model.fit and its bootstrap."
        )
    if design.groups is not None and not takes_groups:
        raise ValueError(
            f"{method} has no random effects. Use alhamzawi or Model.fit, or build the model "
            "without groups."
        )
    if not design.terms:
        raise ValueError(f"{method} needs at least one term. Use Model.fit.")
    return design, table


def one_quantile(quantile: object, method: str) -> float:
    """Return the quantile as a float."""
    first, *others = check_quantiles(quantile)
    if others:
        raise ValueError(f"{method} fits one quantile at a time. Call it once for each.")
    return first


def names_with_intercept(model: Model) -> list[str]:
    """Return the names of the intercept and the slopes."""
    if INTERCEPT in model.terms:
        raise ValueError(f"This method adds an {INTERCEPT!r}, so rename the term of that name.")
    return [INTERCEPT, *model.terms]


def table_with_intercept(table: Table) -> Table:
    """Return the table with a column of ones before its unscaled columns."""
    X = np.ascontiguousarray(np.insert(table.X, 0, 1.0, axis=1))
    return replace(table, X=X, centre=np.zeros(X.shape[1]), column_sd=np.ones(X.shape[1]))


def normal_prior(name: str, given: Any, size: int, of: str) -> tuple[Floats, Floats]:
    """Return the means and variances in a pair, each with `size` entries."""
    parts = _pair(name, given, "(mean, variance)")
    if any(part.shape not in {(), (size,)} for part in parts):
        raise ValueError(
            f"{name}'s mean and variance must each be one number or {size}, for {of}: {given!r}."
        )
    if not (parts[1] >= 1 / _LARGEST).all():
        raise ValueError(f"{name}'s variance must be positive, not {given[1]!r}.")
    return np.full(size, parts[0]), np.full(size, parts[1])


def number_pair(name: str, given: object, form: str) -> tuple[float, float]:
    """Return two finite numbers."""
    first, second = _pair(name, given, form)
    if first.ndim or second.ndim:
        raise ValueError(f"{name} must be two numbers, {form}, not {given!r}.")
    return float(first), float(second)


def positive_pair(name: str, given: object, form: str) -> tuple[float, float]:
    """Return the two parameters of a gamma or inverse-gamma prior."""
    pair = number_pair(name, given, form)
    if min(pair) < 1 / _LARGEST:
        raise ValueError(f"Both parts of {name}, {form}, must be positive, not {given!r}.")
    return pair


def _pair(name: str, given: Any, form: str) -> list[Floats]:
    try:
        if isinstance(given, str | set | dict):
            raise TypeError
        parts = [np.asarray(part, dtype=np.float64) for part in given]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a numeric pair, {form}, not {given!r}.") from None
    if len(parts) != 2:
        raise ValueError(f"{name} must be a pair, {form}, not {given!r}.")
    if not all((np.abs(part) <= _LARGEST).all() for part in parts):
        raise ValueError(f"{name} must be finite (at most 1e30 in size), not {given!r}.")
    return parts
