"""The columns that describe the rows: their counts, weights, sampling design and groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from borps._data.clusters import MOST_NAMES, SEVERAL_FACTORS, how_to_combine
from borps._data.columns import Column
from borps._data.frames import Frame, read_frame, read_single_column
from borps._data.readers import native
from borps._data.replicate_weights import ReplicateWeights, named_columns, replicate_columns
from borps._data.rows import RowSelection, select_rows
from borps._data.survey import Survey, clustered_survey, replicated_survey


@dataclass(frozen=True, eq=False)
class Roles:
    """The keywords that were given, each read as a column."""

    columns: dict[str, Column]
    clusters: list[Column]  # nested or crossed
    strata: list[Column]  # whose combinations are the strata
    replicate_weights: ReplicateWeights | None
    replicates: list[Column]
    names: set[str]  # of the data's columns that they use

    def select_rows(self, variables: Sequence[Column], missing: str) -> RowSelection:
        """Choose the rows. A missing group is a missing value like any other."""
        needed = [*variables, *(c for role, c in self.columns.items() if role == "groups")]
        counts, weights, subset = map(self.columns.get, ("counts", "weights", "subset"))
        others = [*self.columns.values(), *self.clusters, *self.strata, *self.replicates]
        return select_rows(needed, counts, weights, subset, others, missing)

    def survey(self, rows: RowSelection) -> Survey | None:
        """Return the sampling design, if one was declared."""
        if self.replicate_weights is not None:
            weights = self.columns["weights"]
            return replicated_survey(self.replicate_weights, self.replicates, weights, rows)
        if not self.clusters and not self.strata:
            return None
        return clustered_survey(self.clusters, self.strata, rows)


def read_roles(table: Frame, has_formula: bool, **keywords: object) -> Roles:
    """Read each keyword's values. With a formula, they may be names of columns of `table`."""
    data = table if has_formula else None
    given = {role: values for role, values in keywords.items() if values is not None}
    _check_combination(set(given))
    replicates = given.pop("replicate_weights", None)
    if not isinstance(replicates, ReplicateWeights | None):
        raise TypeError(
            "replicate_weights must say how they were made, as in "
            'borps.ReplicateWeights(columns, "jackknife").'
        )
    names: set[str] = set()
    found = {}
    for role, values in given.items():
        if named := _column_names(values, table):
            found[role] = _named_columns(named, role, data)
            names.update(named)
        else:
            found[role] = _given_columns(values, role)
    clusters, strata = found.pop("clusters", []), found.pop("strata", [])
    columns = {role: column for role, (column,) in found.items()}
    if replicates is None:
        return Roles(columns, clusters, strata, None, [], names)
    names.update(named_columns(replicates))
    weights = replicate_columns(replicates, data)
    return Roles(columns, clusters, strata, replicates, weights, names)


def _column_names(values: object, table: Frame) -> list[str]:
    """Return the names that a keyword gives, or none if it gives a value for each row."""
    if isinstance(values, str):
        return [values]
    if not isinstance(values, list | tuple | pd.Index) or len(values) > MOST_NAMES:
        return []
    if not all(isinstance(value, str) for value in values) or len(set(values)) < len(values):
        return []
    is_one_for_each_row = table.names and np.shape(table.fetch(0))[:1] == (len(values),)
    return [] if is_one_for_each_row else list(values)


def _named_columns(names: list[str], role: str, data: Frame | None) -> list[Column]:
    _refuse_several(names, role)
    if data is None:
        selection = f'"{names[0]}"' if len(names) == 1 else names
        raise TypeError(
            f"{role} can name a column only with a formula. Pass {role}=data[{selection}], "
            "and leave that column out of X."
        )
    return [data.column(name) for name in names]


def _given_columns(values: Any, role: str) -> list[Column]:
    values = native(values)
    is_table = isinstance(values, Mapping) or len(getattr(values, "shape", ())) == 2
    if is_table and role in ("strata", "clusters", "groups"):
        frame = read_frame(values, role)
        if len(names := frame.own_names()) > 1:
            _refuse_several(names, role)
            return [frame.column(name) for name in names]
    return [read_single_column(values, role)]


def _refuse_several(names: Sequence[str], role: str) -> None:
    if len(names) == 1 or role in ("clusters", "strata"):
        return
    message = f"{role} takes one column, but was given {len(names)}."
    if role == "groups":
        message += f" {SEVERAL_FACTORS} {how_to_combine(names, role)}"
    raise ValueError(message)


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
