"""The checked data of one model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.clusters import code_clusters
from borps._data.columns import Column, Label
from borps._data.groups import Groups
from borps._data.matrix import INTERCEPT, Scaling, Sources, Term, WholeTerm, locate, stack, terms_of
from borps._data.new_rows import read_new_rows
from borps._data.outcome import Outcome
from borps._data.rows import RowSelection, shared_index
from borps._data.survey import Survey
from borps._data.transforms import Transforms
from borps._data.variables import Variable
from borps._utils.types import Floats, Integers


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A model matrix and coded outcome, with the way back to the user's names and labels.

    Immutable, and safe to share between threads.

    Attributes
    ----------
    X : ndarray of shape (n, p)
        Read-only, C-ordered float64 in reporting units; of full rank beside an intercept.
    terms : tuple of str
        The name of each column of `X`.
    formula : str or None
        The formula, if the design came from one.
    survey : Survey or None
        The sampling design, if clusters, strata or replicate weights were given.
    groups : Groups or None
        The random effects, if any.
    """

    X: Floats
    terms: tuple[str, ...]
    formula: str | None
    _outcome: Outcome
    _rows: RowSelection
    _variables: tuple[Variable, ...]
    _input_names: tuple[str, ...] | None  # every column of an X given without a formula
    _transforms: Transforms | None  # None where the terms are just columns and their dummies
    _scaling: Scaling | None  # the centre and scale taken out of each column
    _whole_terms: tuple[WholeTerm, ...] | None = None  # None where they are found on demand
    survey: Survey | None = None
    groups: Groups | None = None

    def __post_init__(self) -> None:
        self.X.flags.writeable = False

    @property
    def standardize(self) -> bool:
        """Whether the columns of `X` are z-scores."""
        return self._scaling is not None

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self._outcome.name

    @property
    def codes(self) -> NDArray[np.int32]:
        """Each row's position in `fitted_levels`."""
        return self._outcome.codes

    @property
    def levels(self) -> tuple[Label, ...]:
        """All declared levels, from lowest to highest."""
        return self._outcome.levels

    @property
    def fitted_levels(self) -> tuple[Label, ...]:
        """The levels that occur."""
        return self._outcome.fitted_levels

    @property
    def counts(self) -> NDArray[np.int64] | None:
        """The number of observations that each row stands for, if given."""
        return self._rows.counts

    @property
    def weights(self) -> Floats | None:
        """Survey weights with mean 1 over the observations, if given."""
        return self._rows.weights

    @property
    def mass(self) -> Floats:
        """Count times weight for each row."""
        return self._rows.mass

    @property
    def level_counts(self) -> NDArray[np.int64]:
        """The number of observations in each fitted level."""
        return np.bincount(self.codes, self.counts).astype(np.int64)

    @property
    def n_obs(self) -> int:
        """The number of observations."""
        return self._rows.n_obs

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._rows.n_dropped

    @property
    def n_weightless(self) -> int:
        """The number of rows left out for a count or weight of zero."""
        return self._rows.n_weightless

    @property
    def n_outside_subset(self) -> int:
        """The number of rows outside the subset."""
        return self._rows.n_outside_subset

    @cached_property
    def whole_terms(self) -> tuple[WholeTerm, ...]:
        """The terms as the formula has them; without one, a term for each column of the data."""
        if self._whole_terms is not None:
            return self._whole_terms
        sources: Sources = []
        if self._transforms is None:
            for v in self._variables:
                terms = terms_of(Column(v.name, v.values, "category", v.levels))
                sources.append((v.name, [term.name for term in terms], (v.name,)))
            return locate(sources, self.terms)
        try:
            sources = self._transforms.learn(self._training_frame(), self.counts)[1]
        except ValueError:  # a function of the formula was lost in storage: all that is left is X
            sources = [(name, [name], ()) for name in self.terms]
        return locate(sources, self.terms)

    @property
    def index(self) -> pd.Index:
        """The labels of the kept rows."""
        return self._rows.index

    @property
    def variables(self) -> pd.DataFrame:
        """A new frame of the original covariates; categories have their reference first."""
        columns = {}
        for variable in self._variables:
            values = self._original(variable)
            if variable.levels is not None and variable.reference:
                levels = list(variable.levels)
                levels.insert(0, levels.pop(variable.reference))
                values = values.reorder_categories(levels, ordered=False)
            columns[variable.name] = values
        return pd.DataFrame(columns, index=self.index, copy=True)

    def encode(self, new: Any) -> tuple[Floats, pd.Index]:
        """Turn new rows into rows of `X`, with the training levels and transforms.

        Parameters
        ----------
        new : data frame, mapping or array
            Matched by name. Without a formula, an array is matched by position.

        Returns
        -------
        matrix : ndarray of shape (m, p)
            In the units of `X`.
        index : pandas.Index
            The labels of the new rows.
        """
        columns, index, _ = read_new_rows(new, self._variables, self._input_names)
        if self._transforms is None:
            matrix = stack([term for column in columns for term in terms_of(column)], len(index))
        else:
            matrix = self._apply(self._transforms, columns, self.terms, self.X, self._scaling)
        return _rescaled(matrix, self._scaling), index

    def encode_groups(self, new: Any) -> tuple[Integers, Floats]:
        """Return the group of each new row, and its row of the groups' `W`.

        Parameters
        ----------
        new : data frame, mapping or array
            As for `encode`.

        Returns
        -------
        codes : ndarray of shape (m,)
            -1 for a new or missing label, and throughout if the grouping column is absent.
        W : ndarray of shape (m, k)
        """
        groups = self.groups
        assert groups is not None
        columns, index, frame = read_new_rows(new, self._variables, self._input_names)
        codes: Integers = np.full(len(index), -1, dtype=np.int64)
        if groups.name in frame.names:
            labels = frame.column(groups.name)
            shared_index([*columns, labels])
            codes = groups.codes_of(labels)
        if groups.transforms is None:
            return codes, np.ones((len(index), 1))
        W = self._apply(groups.transforms, columns, groups.terms, groups.W, groups.scaling)
        return codes, _rescaled(W, groups.scaling)

    def labels(self, codes: Any) -> Any:
        """Return the user's labels for positions in `fitted_levels`.

        Parameters
        ----------
        codes : array of int, one-dimensional

        Returns
        -------
        array-like
            In the outcome's own dtype; an ordered Categorical of all declared levels for a
            categorical or text outcome.
        """
        return self._outcome.labels(np.asarray(codes, dtype=np.intp))

    def cluster_codes(self, clusters: Any) -> NDArray[np.int64]:
        """Return each row's cluster as a code from 0.

        Parameters
        ----------
        clusters : array-like or str
            A label for each input row or each kept row, or the name of a model variable.

        Returns
        -------
        ndarray of shape (n,)
        """
        if isinstance(clusters, str):
            variable = next((v for v in self._variables if v.name == clusters), None)
            if variable is None:
                raise ValueError(
                    f"{clusters!r} is not one of the model's variables, and the model keeps no "
                    f'other columns. Pass the column itself: clusters=data["{clusters}"].'
                )
            clusters = self._original(variable)
        return code_clusters(clusters, self._rows)

    def _apply(
        self,
        transforms: Transforms,
        columns: Sequence[Column],
        names: Sequence[str],
        stored: Floats,
        scaling: Scaling | None,
    ) -> Floats:
        """Make the named columns for new rows, by transforms that must reproduce `stored`."""
        if len(columns[0]) == 0:
            return np.empty((0, len(names)))

        def stored_terms() -> list[Term]:
            pairs = [(j, name) for j, name in enumerate(names) if name != INTERCEPT]
            return [Term(name, _unscaled(stored, j, scaling)) for j, name in pairs]

        transforms.prepare(self._training_frame, self.counts, stored_terms)
        pairs = zip(self._variables, columns, strict=True)
        frame = pd.DataFrame({v.name: v.as_pandas(column.values) for v, column in pairs})
        return transforms.apply(frame, names)

    def _original(self, variable: Variable) -> Any:
        if variable.values is not None:
            return variable.as_pandas(variable.values)
        values = _unscaled(self.X, self.terms.index(variable.name), self._scaling)
        return np.rint(values) + 0.0 if variable.is_whole else values  # + 0.0 turns -0 into 0

    def _training_frame(self) -> pd.DataFrame:
        return pd.DataFrame({v.name: self._original(v) for v in self._variables})


def _rescaled(matrix: Floats, scaling: Scaling | None) -> Floats:
    if scaling is not None:
        matrix -= scaling[0]
        matrix /= scaling[1]
    return matrix


def _unscaled(matrix: Floats, j: int, scaling: Scaling | None) -> Floats:
    return matrix[:, j] if scaling is None else matrix[:, j] * scaling[1][j] + scaling[0][j]
