"""The checked data of one model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from borps._data.clusters import code_clusters
from borps._data.columns import Label
from borps._data.matrix import Term, stack, terms_of
from borps._data.new_rows import read_new_rows
from borps._data.outcome import Outcome
from borps._data.rows import Rows
from borps._data.transforms import Transforms
from borps._data.variables import Variable
from borps._utils.types import Floats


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
    """

    X: Floats
    terms: tuple[str, ...]
    formula: str | None
    _outcome: Outcome
    _rows: Rows
    _variables: tuple[Variable, ...]
    _input_names: tuple[str, ...] | None  # every column of an X given without a formula
    _transforms: Transforms | None  # None where the terms are just columns and their dummies
    _scaling: tuple[Floats, Floats] | None  # the centre and scale taken out of each column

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
        columns, index = read_new_rows(new, self._variables, self._input_names)
        if self._transforms is None:
            matrix = stack([term for column in columns for term in terms_of(column)], len(index))
        elif len(index) == 0:
            matrix = np.empty((0, len(self.terms)))
        else:
            self._transforms.prepare(self._training_frame, self.counts, self._unscaled_terms)
            pairs = zip(self._variables, columns, strict=True)
            frame = pd.DataFrame({v.name: v.as_pandas(column.values) for v, column in pairs})
            matrix = self._transforms.apply(frame, self.terms)
        if self._scaling is not None:
            matrix -= self._scaling[0]
            matrix /= self._scaling[1]
        return matrix, index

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

    def _unscaled(self, position: int) -> Floats:
        column = self.X[:, position]
        if self._scaling is None:
            return column
        return column * self._scaling[1][position] + self._scaling[0][position]

    def _unscaled_terms(self) -> list[Term]:
        return [Term(name, self._unscaled(j)) for j, name in enumerate(self.terms)]

    def _original(self, variable: Variable) -> Any:
        if variable.values is not None:
            return variable.as_pandas(variable.values)
        values = self._unscaled(self.terms.index(variable.name))
        return np.rint(values) + 0.0 if variable.is_whole else values  # + 0.0 turns -0 into 0

    def _training_frame(self) -> pd.DataFrame:
        return pd.DataFrame({v.name: self._original(v) for v in self._variables})
