"""A formula's transforms and interactions, as learnt from the training rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from borps._data.columns import Column
from borps._data.context import resolve
from borps._data.evaluate import evaluate_outcome, evaluate_terms, learns_from_data, references
from borps._data.formula import parse_right_side, variables_of
from borps._data.matrix import INTERCEPT, Sources, Term, stack
from borps._utils.types import Floats, Integers
from borps._utils.wording import listing

_MOST_EXPANDED_ROWS = 1_000_000


class Transforms:
    """Turns the original columns into terms.

    formulaic's spec is never stored. It is learnt again from the training rows when new rows
    first need it, and trusted only if it gives the model matrix back.
    """

    def __init__(self, formula: str, dot_columns: Sequence[str], context: dict[str, Any]) -> None:
        self.formula, self.dot_columns, self.context = formula, tuple(dot_columns), context
        self._ready: tuple[Any, dict[str, Any]] | None = None

    def learn(
        self, frame: pd.DataFrame, counts: Integers | None
    ) -> tuple[list[Term], Sources, dict[str, Any]]:
        """Return the terms of the training rows, their sources, and C()'s reference levels."""
        terms, spec = self._learn(frame, counts, resolve(self.context))
        sources: Sources = [
            (
                str(term),
                [spec.column_names[j] for j in positions],
                variables_of(term, frame.columns),
            )
            for term, positions in spec.term_indices.items()
        ]
        return terms, sources, references(spec)

    def prepare(
        self,
        training_frame: Callable[[], pd.DataFrame],
        counts: Integers | None,
        stored_terms: Callable[[], list[Term]],
    ) -> None:
        """Get ready for new rows, or refuse if they would not be treated like the old."""
        if self._ready is not None:  # threads that race past this just repeat the work
            return
        context, frame = resolve(self.context), training_frame()
        terms, spec = self._learn(frame, counts, context)
        if changed := _differing(stored_terms(), terms):
            raise ValueError(
                f"The formula no longer gives the values of {listing(changed)} that the model "
                "was built on, so new rows cannot be encoded. A function or library that it uses "
                "has changed; build the model again."
            )
        if entangled := _depending_on_other_rows(terms, spec, frame, context):
            raise ValueError(
                f"The value of {listing(entangled)} in one row depends on the other rows, so new "
                "rows would not be treated like the training rows. Use center() or scale(), which "
                "remember the training data, or compute the column beforehand."
            )
        self._ready = spec, context

    def apply(self, frame: pd.DataFrame, names: Sequence[str]) -> Floats:
        """Return the named terms of new rows, after `prepare`."""
        assert self._ready is not None
        spec, context = self._ready
        by_name = {term.name: term for term in evaluate_terms(spec, frame, context)[0]}
        by_name[INTERCEPT] = Term(INTERCEPT, np.ones(len(frame)))
        return stack([by_name[name] for name in names], len(frame))

    def _learn(
        self, frame: pd.DataFrame, counts: Integers | None, context: dict[str, Any]
    ) -> tuple[list[Term], Any]:
        right_side = parse_right_side(self.formula, self.dot_columns)
        terms, spec = evaluate_terms(right_side, frame, context)
        if counts is None or counts.max() == 1:
            return terms, spec
        if not learns_from_data(spec) and not _depending_on_other_rows(terms, spec, frame, context):
            return terms, spec

        # A mean or a knot must see each row as often as its count says.
        expanded, first_copies = _expand(frame, counts)
        long_terms, long_spec = evaluate_terms(right_side, expanded, context)
        counted_terms = [Term(term.name, term.source[first_copies]) for term in long_terms]
        if len(expanded) < counts.sum() and (changed := _differing(terms, counted_terms)):
            raise ValueError(
                f"{listing(changed)} is learnt from the rows, and cannot take account of counts "
                f"that add up to over {_MOST_EXPANDED_ROWS:,}. Use standardize=True in place of "
                "scale(), give a spline its knots=, or compute the column beforehand."
            )
        return counted_terms, long_spec


def transformed_outcome(
    expression: str, frame: pd.DataFrame, counts: Integers | None, context: dict[str, Any]
) -> Column:
    """Evaluate a formula's left side, refusing one that would overlook the counts."""
    column = evaluate_outcome(expression, frame, context)
    if counts is not None:
        expanded, first_copies = _expand(frame, counts)
        counted = evaluate_outcome(expression, expanded, context).take(first_copies)
        if column.levels != counted.levels or not np.array_equal(column.values, counted.values):
            raise ValueError(
                f"The outcome {expression!r} depends on other rows, and cannot take account of "
                "counts. Compute it as a column of the data first."
            )
    return column


def _expand(frame: pd.DataFrame, counts: Integers) -> tuple[pd.DataFrame, Integers]:
    """Repeat each row by its count, and return where its first copy is.

    A table too large for that is expanded in proportion, which shows whether the counts matter.
    """
    repeats = np.ceil(counts * min(1.0, _MOST_EXPANDED_ROWS / counts.sum())).astype(np.int64)
    expanded = frame.iloc[np.repeat(np.arange(len(frame)), repeats)].reset_index(drop=True)
    return expanded, np.cumsum(repeats) - repeats


def _agree(reference: Any, other: Any, spread: float) -> bool:
    reference, other = np.asarray(reference, np.float64), np.asarray(other, np.float64)
    return bool(np.allclose(other, reference, rtol=1e-14, atol=1e-9 * spread))


def _spread(values: Any) -> float:
    return float(values.max()) - float(values.min())


def _differing(reference: Sequence[Term], other: Sequence[Term]) -> list[str]:
    """Name the reference terms that the others lack, or hold with other values."""
    by_name = {term.name: term for term in other}
    return [
        term.name
        for term in reference
        if term.name not in by_name
        or not _agree(term.values(), by_name[term.name].values(), _spread(term.values()))
    ]


def _depending_on_other_rows(
    terms: Sequence[Term], spec: Any, frame: pd.DataFrame, context: dict[str, Any]
) -> list[str]:
    """Name terms such as I(x - x.mean()), by evaluating their extreme rows one at a time."""
    by_name = {term.name: term.values() for term in terms}
    for formula_term, positions in spec.term_indices.items():
        if not positions or all(f.eval_method.value != "python" for f in formula_term.factors):
            continue
        name = spec.column_names[positions[0]]
        values = by_name[name]
        for row in {int(values.argmin()), int(values.argmax())}:
            try:
                alone, _ = evaluate_terms(spec, frame.iloc[[row]].reset_index(drop=True), context)
            except ValueError:  # such as the NaN of one row's standard deviation
                return _fail_alone(spec, frame, context, row)
            if changed := [
                term.name
                for term in alone
                if not _agree(by_name[term.name][row], term.values(), _spread(by_name[term.name]))
            ]:
                return changed
    return []


def _fail_alone(spec: Any, frame: pd.DataFrame, context: dict[str, Any], row: int) -> list[str]:
    """Name the formula's terms that cannot be evaluated on a single row."""
    terms = [term for term in spec.formula if str(term) != "1"]
    failing = []
    for term in terms:
        try:
            subset = spec.subset([spec.formula[0], term])
            evaluate_terms(subset, frame.iloc[[row]].reset_index(drop=True), context)
        except ValueError:
            failing.append(term)
    return [str(term) for term in failing or terms]
