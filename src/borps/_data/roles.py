"""The columns that describe the rows: their counts, weights, sampling design and groups."""

from collections.abc import Sequence
from dataclasses import dataclass

from borps._data.columns import Column
from borps._data.frames import Frame, read_single_column
from borps._data.replicate_weights import ReplicateWeights, named_columns, replicate_columns
from borps._data.rows import RowSelection, select_rows
from borps._data.survey import Survey, clustered_survey, replicated_survey


@dataclass(frozen=True, eq=False)
class Roles:
    """The keywords that were given, each read as a column."""

    columns: dict[str, Column]
    replicate_weights: ReplicateWeights | None
    replicates: list[Column]
    names: set[str]  # of the data's columns that they use

    def select_rows(self, variables: Sequence[Column], missing: str) -> RowSelection:
        """Choose the rows. A missing group is a missing value like any other."""
        needed = [*variables, *(c for role, c in self.columns.items() if role == "groups")]
        counts, weights, subset = map(self.columns.get, ("counts", "weights", "subset"))
        others = [*self.columns.values(), *self.replicates]
        return select_rows(needed, counts, weights, subset, others, missing)

    def survey(self, rows: RowSelection) -> Survey | None:
        """Return the sampling design, if one was declared."""
        if self.replicate_weights is not None:
            weights = self.columns["weights"]
            return replicated_survey(self.replicate_weights, self.replicates, weights, rows)
        clusters, strata = self.columns.get("clusters"), self.columns.get("strata")
        if clusters is None and strata is None:
            return None
        return clustered_survey(clusters, strata, rows)


def read_roles(data: Frame | None, **keywords: object) -> Roles:
    """Read each keyword's values, or the column of `data` that it names."""
    given = {role: values for role, values in keywords.items() if values is not None}
    _check_combination(set(given))
    replicates = given.pop("replicate_weights", None)
    if not isinstance(replicates, ReplicateWeights | None):
        raise TypeError(
            "replicate_weights must say how they were made, as in "
            'borps.ReplicateWeights(columns, "jackknife").'
        )
    columns = {role: _read(values, role, data) for role, values in given.items()}
    names = {values for values in given.values() if isinstance(values, str)}
    if replicates is None:
        return Roles(columns, None, [], names)
    names.update(named_columns(replicates))
    return Roles(columns, replicates, replicate_columns(replicates, data), names)


def _read(values: object, role: str, data: Frame | None) -> Column:
    if not isinstance(values, str):
        return read_single_column(values, role)
    if data is None:
        raise TypeError(
            f'{role} can name a column only with a formula. Pass {role}=data["{values}"], '
            "and leave that column out of X."
        )
    return data.column(values)


def _check_combination(given: set[str]) -> None:
    design = sorted(given & {"weights", "clusters", "strata", "replicate_weights"})
    if "groups" in given and design:
        raise ValueError(
            f"Random effects cannot be combined with {' or '.join(design)}. For effects within a "
            "group keep the groups alone; for population averages pass them as clusters=."
        )
    if "replicate_weights" in given and given & {"clusters", "strata"}:
        raise ValueError(
            "replicate_weights already carry the clusters and strata. Give one or the other."
        )
    if "replicate_weights" in given and "weights" not in given:
        raise ValueError("replicate_weights need the full sample's weights too, as weights=.")
    if {"strata", "counts"} <= given and "clusters" not in given:
        raise ValueError(
            "strata without clusters make each row a sampling unit, which a row with a count is "
            "not. Repeat each row by its count, or give the clusters."
        )
