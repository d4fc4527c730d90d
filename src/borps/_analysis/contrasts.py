"""Sums of slopes, and their change from one quantile to another."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from borps._analysis import pinned, scales
from borps._analysis.hypotheses import form_caveat
from borps._analysis.scales import unreached_note, unreached_quantiles
from borps._analysis.tables import (
    draws_table,
    noted,
    ordered_product,
    quantile_indices,
    tabulate,
    warn_of_intervals,
)
from borps._inference.flexible.saturated import saturated_fit
from borps._inference.uncertainty.estimates import Estimates
from borps._inference.uncertainty.quantity import Quantity, Wald
from borps._inference.uncertainty.robust import across_quantiles
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._utils.arguments import interval_tails
from borps._utils.types import Floats, Quantiles
from borps._utils.wording import listing

_EXAMPLE = "such as {'b at visit 2': {'b': 1, 'b:C(visit)[T.2]': 1}}"
_OTHER_UNITS = (
    "On this scale the model, not the data, sets the unit at each quantile, and a change can have "
    'the wrong size or sign. Use scale="normal".'
)
_NO_CHANGE = (
    "Proportional odds assume a pure shift, so any change here follows from that assumption and is "
    'no evidence. Use Model.fit, or form="flexible".'
)
_JOINT_SANDWICH = "These intervals are robust ones, from the quantiles' joint sandwich."


def contrast(
    estimates: Estimates,
    terms: object,
    between: Quantiles | None,
    scale: str,
    level: float,
    summary: bool,
) -> pd.DataFrame:
    """Return each sum at each quantile, or its change between two."""
    interval_tails(level)
    names, weights = _read_terms(terms, estimates.design.terms)
    identity, unreached = (
        np.eye(len(estimates.quantiles)),
        unreached_quantiles(estimates, scale),
    )
    used, notes = estimates, []
    if between is None:
        index = ordered_product(quantile=estimates.quantiles, contrast=names)
        if not summary and estimates.interval_method.samples_rows:
            used = across_quantiles(estimates, RunOptions.checked(threads=1))
        matrix = np.kron(identity, weights).astype(np.float64)
        quantity = scales.evaluate(used, "beta", scale).combined(matrix)
    else:
        if np.shape(between) != (2,):
            raise ValueError(f"between must be two quantiles, such as (0.1, 0.9), not {between!r}.")
        start, end = quantile_indices(estimates, between)
        index = pd.Index(names, name="contrast", tupleize_cols=False)
        used = across_quantiles(estimates, RunOptions.checked(threads=1))
        quantity = _change(used, np.kron(identity[end] - identity[start], weights), scale)
        unreached = [q for q in unreached if estimates.quantiles.index(q) in (start, end)]
        notes = _remarks(estimates, used, scale)
    warn_of_intervals(used, level)
    if summary:
        table = tabulate(quantity.columns(level), index)
    else:
        table = draws_table(quantity.draws(estimates.draw_count), index)
    return noted(table, [*notes, unreached_note(unreached, scale)])


def _change(estimates: Estimates, matrix: Floats, scale: str) -> Quantity:
    if not estimates.family.has_submodels:
        return scales.evaluate(estimates, "beta", scale).combined(matrix)
    each = []
    for part in estimates.parts:
        (free,) = run_on_threads([partial(saturated_fit, part)], 1)
        theirs = scales.evaluate(free, "beta", scale).combined(matrix)
        estimate = matrix @ scales.OnScale(part, "beta", scale).estimate().ravel()
        # The estimate's distance from the free form's may be its bias, so it counts as error.
        root = np.column_stack([theirs.root(), theirs.estimate - estimate])
        each.append(Wald(estimate, root, free.interval_method.df))
    return estimates.pooled(each)


def _remarks(estimates: Estimates, used: Estimates, scale: str) -> list[str | None]:
    """Say what a reader must know of a change."""
    if not (estimates.family.is_one_quantile or estimates.family.has_spread):
        return [_NO_CHANGE]
    return [
        _JOINT_SANDWICH if used.interval_method.name != estimates.interval_method.name else None,
        _OTHER_UNITS if scale not in pinned.SCALES and estimates.family.cuts > 1 else None,
        form_caveat(estimates),
    ]


def _read_terms(terms: object, known: Sequence[str]) -> tuple[list[Hashable], Floats]:
    """Return each sum's name, and the weights as (sum, term)."""
    if not known:
        raise ValueError("The model has no slopes to contrast.")
    if terms is None:
        return list(known), np.eye(len(known))
    is_nested = isinstance(terms, Mapping) and all(isinstance(t, Mapping) for t in terms.values())
    if not (isinstance(terms, Mapping) and terms and is_nested):
        raise TypeError(f"terms must name each sum and its weights, {_EXAMPLE}, not {terms!r}.")
    weights = np.zeros((len(terms), len(known)))
    for row, (name, summed) in zip(weights, terms.items(), strict=True):
        for term, weight in summed.items():
            if term not in known:
                raise ValueError(
                    f"{term!r}, in the contrast {name!r}, is not one of the model's terms: "
                    f"{listing(known, 20)}."
                )
            if not isinstance(weight, numbers.Real) or not np.isfinite(float(weight)):
                raise ValueError(f"The weight of {term!r} must be a finite number, not {weight!r}.")
            row[known.index(term)] = weight
        if not row.any():
            raise ValueError(f"The contrast {name!r} needs a term whose weight is not zero.")
    return list(terms), weights
