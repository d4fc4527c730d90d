"""A formula's transforms and interactions, as learnt from the training rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.aliases import without_aliases
from borps._data.cells import discrete, name_cells
from borps._data.columns import Column
from borps._data.context import resolve
from borps._data.evaluate import evaluate_outcome, evaluate_terms, learns_from_data, references
from borps._data.factors import accepted_rows, agree, depending_on_other_rows
from borps._data.formula import parse_right_side, variables_of
from borps._data.matrix import INTERCEPT, Sources, Term, stack
from borps._utils.types import Floats, Integers
from borps._utils.wording import counted, listing
from borps._warnings import DataWarning, warn

_MOST_EXPANDED_ROWS = 1_000_000


class Transforms:
    """Turns the original columns into terms.

    formulaic's spec is never stored. It is learnt again from the training rows when new rows
    first need it, and trusted only if it gives the model matrix back.
    """

    def __init__(self, formula: str, dot_columns: Sequence[str], context: dict[str, Any]) -> None:
        self.formula, self.dot_columns, self.context = formula, tuple(dot_columns), context
        # The spec, the context, and the value of each column that was dropped as constant.
        self._ready: tuple[Any, dict[str, Any], dict[str, float]] | None = None

    def learn(
        self, frame: pd.DataFrame, counts: Integers | None
    ) -> tuple[list[Term], Sources, dict[str, Any]]:
        """Return the terms of the training rows, their sources, and C()'s reference levels."""
        terms, spec = self._learn(frame, counts, resolve(self.context))
        return terms, _sources(spec, frame), references(spec)

    def factors(self, columns: Sequence[str]) -> dict[str, frozenset[str]]:
        """Return each whole term's factors, by its name. Nothing is evaluated."""
        terms = parse_right_side(self.formula, columns, self.dot_columns)
        each = [[without_aliases(factor.expr) for factor in term.factors] for term in terms]
        return {":".join(names): frozenset(names) for names in each}

    def has_categorical_term(self, frame: pd.DataFrame, counts: Integers | None) -> bool:
        """Say whether some term is made of categories alone, however they were computed."""
        spec = self._learn(frame, counts, resolve(self.context))[1]
        categorical = set(spec.factor_contrasts)
        return any(categorical.issuperset(term.factors) for term in spec.formula)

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
        stored = stored_terms()
        if changed := _differing(stored, terms):
            raise ValueError(
                f"The formula no longer gives the values of {listing(changed)} that the model "
                "was built on, so new rows cannot be encoded. A function or library that it uses "
                "has changed; build the model again."
            )
        if entangled := depending_on_other_rows(spec, frame, context):
            raise ValueError(
                f"The value of {listing(entangled)} in one row depends on the other rows, so new "
                "rows would not be treated like the training rows. Use center() or scale(), which "
                "remember the training data, or compute the column beforehand."
            )
        kept = {term.name for term in stored}
        self._ready = spec, context, {t.name: t.values()[0] for t in terms if t.name not in kept}

    def apply(self, frame: pd.DataFrame, names: Sequence[str]) -> Floats:
        """Return the named terms of new rows, after `prepare`."""
        assert self._ready is not None
        spec, context, constants = self._ready
        by_name = {term.name: term for term in evaluate_terms(spec, frame, context)[0]}
        for _, columns, variables in _sources(spec, frame) if constants else ():
            dropped = [by_name[name] for name in columns if name in constants]
            _warn_of_unseen_cells(dropped, constants, frame[list(variables)])
        by_name[INTERCEPT] = Term(INTERCEPT, np.ones(len(frame)))
        return stack([by_name[name] for name in names], len(frame))

    def accepts(self, frame: pd.DataFrame, training: pd.DataFrame) -> NDArray[np.bool_]:
        """Mark the new rows for which every term has a value, after `prepare`."""
        assert self._ready is not None
        return accepted_rows(self._ready[0], frame, training, self._ready[1])

    def _learn(
        self, frame: pd.DataFrame, counts: Integers | None, context: dict[str, Any]
    ) -> tuple[list[Term], Any]:
        right_side = parse_right_side(self.formula, frame.columns, self.dot_columns)
        terms, spec = evaluate_terms(right_side, frame, context)
        if counts is None or counts.max() == 1:
            return terms, spec
        if not learns_from_data(spec) and not depending_on_other_rows(spec, frame, context):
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


def _sources(spec: Any, frame: pd.DataFrame) -> Sources:
    names = [without_aliases(name) for name in spec.column_names]
    return [
        (
            ":".join(without_aliases(factor.expr) for factor in term.factors),
            [names[j] for j in positions],
            variables_of(term.factors, frame.columns),
        )
        for term, positions in spec.term_indices.items()
    ]


def _warn_of_unseen_cells(
    dropped: Sequence[Term], constants: dict[str, float], frame: pd.DataFrame
) -> None:
    """Warn of rows that need a slope which the training rows could not give."""
    differs = {t.name: ~np.isclose(t.values(), constants[t.name], 1e-9, 0) for t in dropped}
    needed = [name for name, rows in differs.items() if rows.any()]
    if not needed:
        return
    rows, names = np.any(list(differs.values()), axis=0), discrete(frame, frame.columns)
    cells = name_cells(names, frame.loc[rows, names].drop_duplicates().itertuples(index=False))
    warn(
        f"The result for {counted(rows.sum(), 'row')}{f' with {cells}' if cells else ''} is not "
        f"an estimate: no row of the data was like that, so the slope of {listing(needed, 3)} is "
        "unknown, and was taken as 0. Do not report what depends on those rows.",
        DataWarning,
    )


def _expand(frame: pd.DataFrame, counts: Integers) -> tuple[pd.DataFrame, Integers]:
    """Repeat each row by its count, and return where its first copy is.

    A table too large for that is expanded in proportion, which shows whether the counts matter.
    """
    repeats = np.ceil(counts * min(1.0, _MOST_EXPANDED_ROWS / counts.sum())).astype(np.int64)
    expanded = frame.iloc[np.repeat(np.arange(len(frame)), repeats)].reset_index(drop=True)
    return expanded, np.cumsum(repeats) - repeats


def _differing(reference: Sequence[Term], other: Sequence[Term]) -> list[str]:
    """Name the reference terms that the others lack, or hold with other values."""
    by_name = {term.name: term for term in other}
    return [
        term.name
        for term in reference
        if term.name not in by_name or not agree(term.values(), by_name[term.name].values())
    ]
