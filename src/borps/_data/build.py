"""The two ways to a Design: from X and y, and from a formula."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from borps._data.assemble import (
    Sample,
    as_pandas,
    check_covariate,
    plain_design,
    transformed_design,
)
from borps._data.cells import is_frequency_table
from borps._data.checks import check_width
from borps._data.columns import Column
from borps._data.context import capture
from borps._data.design import Design
from borps._data.formula import has_intercept, parse_formula
from borps._data.frames import read_frame, read_single_column
from borps._data.groups import make_groups, split_random_term
from borps._data.matrix import Term
from borps._data.outcome import code_outcome
from borps._data.replicate_weights import ReplicateWeights
from borps._data.roles import Roles, read_roles
from borps._data.transforms import Transforms, transformed_outcome
from borps._utils.types import Frame, Vector
from borps._warnings import DataWarning, warn

_FREQUENCY_NAME = re.compile(r"freq(uency)?|counts?", re.IGNORECASE)
_MOST_TABLE_LEVELS = 20


def design_from_arrays(
    X: Frame,
    y: Vector,
    *,
    levels: object = None,
    missing: str = "raise",
    counts: Vector = None,
    weights: Vector = None,
    standardize: bool = False,
    groups: Vector = None,
    clusters: Vector = None,
    strata: Vector = None,
    replicate_weights: ReplicateWeights | None = None,
    subset: Vector = None,
) -> Design:
    """Check covariates and an outcome, and code them for fitting.

    Parameters
    ----------
    X : data frame, mapping, array, sparse matrix or single column
        The covariates. Text and categorical columns get treatment coding.
    y : array-like
        The outcome.
    levels : sequence, optional
        The outcome's labels from lowest to highest.
    missing : {"raise", "drop"}
        What to do with incomplete rows.
    counts, weights : array-like, optional
        How often each row was observed, and its survey weight.
    standardize : bool
        Whether to z-score the columns of the model matrix.
    groups : array-like, optional
        A label for each row; each label gets a random intercept.
    clusters, strata : array-like, optional
        The sampling design. Cluster labels are nested within strata, which may be the
        combinations of a frame's columns. Several columns of clusters are nested, or two-way.
    replicate_weights : ReplicateWeights, optional
        The sampling design, in place of clusters and strata.
    subset : array-like of bool, optional
        The rows to fit. The others keep their clusters in the sampling design.

    Returns
    -------
    Design
    """
    if isinstance(X, str):
        raise TypeError("X is text. For a formula, use Model.from_formula(formula, data).")
    frame = read_frame(X, "X")
    names = frame.own_names()
    if not names:
        raise ValueError(
            "X needs at least one covariate. For the cutpoints alone, use the formula 'y ~ 1'."
        )
    check_width(len(names))
    columns = [frame.column(name) for name in names]
    response = read_single_column(y, "y")
    for column in columns:
        if column.name == response.name and np.array_equal(column.values, response.values, True):
            raise ValueError(f"The outcome {column.name!r} is also a column of X; drop it from X.")
    roles = read_roles(
        frame,
        has_formula=False,
        counts=counts,
        weights=weights,
        groups=groups,
        clusters=clusters,
        strata=strata,
        replicate_weights=replicate_weights,
        subset=subset,
    )
    rows = roles.select_rows([*columns, response], missing)
    outcome = code_outcome(response, rows.kept, levels, rows.n_obs)
    covariates = [check_covariate(column, rows, {"bare"}) for column in columns]
    design = plain_design(Sample(covariates, outcome, rows, standardize), None, names)
    return _with_roles(design, roles)


def design_from_formula(
    formula: str,
    data: Frame,
    *,
    levels: object = None,
    missing: str = "raise",
    counts: Vector = None,
    weights: Vector = None,
    standardize: bool = False,
    groups: Vector = None,
    clusters: Vector = None,
    strata: Vector = None,
    replicate_weights: ReplicateWeights | None = None,
    subset: Vector = None,
    context: Mapping[str, object] | None = None,
) -> Design:
    """Evaluate a formula on a table, and code the result for fitting.

    Parameters
    ----------
    formula : str
        Such as ``"health ~ bmi + np.log(age) + sex"``. It is evaluated as Python.
    data : data frame or mapping
        Only the columns that the formula uses are read.
    levels, missing, counts, weights, standardize
        As for `design_from_arrays`; `counts` and `weights` may also name a column.
    groups, clusters, strata, replicate_weights, subset
        Likewise; each may name a column, and the clusters, strata and replicates several.
    context : mapping, optional
        Functions and constants that the formula may use, besides ``np`` and formulaic's own.

    Returns
    -------
    Design
    """
    frame = read_frame(data, "data")
    if not frame.is_named:
        raise TypeError("A formula needs named columns: pass data as a data frame or a dict.")
    if not isinstance(context, Mapping | None):
        raise TypeError(f"context must be a dict of names and values, not {context!r}.")
    context = context or {}
    fixed_part, random_term = split_random_term(formula)
    if random_term and groups is not None:
        raise ValueError("The formula has a random term already, so leave out groups=.")
    groups = random_term.column if random_term else groups
    roles = read_roles(
        frame,
        has_formula=True,
        counts=counts,
        weights=weights,
        groups=groups,
        clusters=clusters,
        strata=strata,
        replicate_weights=replicate_weights,
        subset=subset,
    )
    reserved = roles.names.union(frame.index_names)
    dot_columns = [name for name in frame.own_names() if name not in reserved]
    fixed = parse_formula(fixed_part, frame.names, context, dot_columns)
    random = None
    if random_term:
        random_part = f"`{fixed.outcome_columns[0]}` ~ {random_term.effects}"
        random = parse_formula(random_part, frame.names, context, ())
    parts = [fixed] if random is None else [fixed, random]
    uses = {
        name: {use for each in parts for use in each.uses.get(name, ())}
        for part in parts
        for name in part.uses
    }
    check_width(len(uses))

    responses = [frame.column(name) for name in fixed.outcome_columns]
    columns = [frame.column(name) for name in uses]
    rows = roles.select_rows([*columns, *responses], missing)
    names = {name for part in parts for name in part.context_names}
    borrowed = capture(context, names, len(rows.input_index))
    response, kept = responses[0], rows.kept
    if not fixed.is_outcome_a_column:
        sources = as_pandas([column.take(kept) for column in responses], None)
        response, kept = transformed_outcome(fixed.outcome, sources, rows.counts, borrowed), None
    outcome = code_outcome(response, kept, levels, rows.n_obs)
    covariates = [check_covariate(column, rows, uses[column.name], formula) for column in columns]
    sample = Sample(covariates, outcome, rows, standardize)
    if fixed.is_plain and not (random and random.uses):
        design = plain_design(sample, formula, None)
    else:
        transforms = Transforms(fixed_part, dot_columns, borrowed)
        design = transformed_design(sample, formula, fixed, transforms)
    if not (random_term and random):
        return _with_roles(design, roles)

    intercept, slopes = has_intercept(random_term.effects), None
    terms: list[Term] = []
    if random.uses:
        slopes, columns_used = Transforms(random_part, (), borrowed), as_pandas(covariates, rows)
        # A factor is coded against its first level, whose effect only an intercept can carry.
        if not intercept and (
            any(c.levels is not None for c in covariates if c.name in random.uses)
            or slopes.has_categorical_term(columns_used, rows.counts)
        ):
            raise ValueError(
                f"A categorical random slope needs the intercept: write 1, not 0, in {formula!r}."
            )
        terms = slopes.learn(columns_used, rows.counts)[0]
    found = make_groups(roles.columns["groups"], rows, terms, slopes, intercept, standardize)
    return replace(design, groups=found)


def _with_roles(design: Design, roles: Roles) -> Design:
    """Add the sampling design, or a random intercept."""
    if "groups" in roles.columns:
        groups = make_groups(roles.columns["groups"], design._rows, [], None, True, False)
        return replace(design, groups=groups)
    survey, weights = roles.survey(design._rows), roles.columns.get("weights")
    if weights is not None and survey is None and design.counts is None:
        _warn_of_frequencies(design, weights.take(design._rows.kept))
    return replace(design, survey=survey)


def _warn_of_frequencies(design: Design, weights: Column) -> None:
    values = weights.values.astype(np.float64)
    if (values % 1).any() or values.max() == 1:
        return
    columns = chain([design.codes], map(design._original, design._variables))
    if _FREQUENCY_NAME.fullmatch(weights.name):  # then a sparse table will do
        is_table = all(len(pd.unique(column)) <= _MOST_TABLE_LEVELS for column in columns)
    else:
        is_table = np.ptp(values) > 0 and is_frequency_table(columns, len(values))
    if is_table:
        warn(
            f"{weights.described_as('weights')} look like a table's frequencies, but were read as "
            f"survey weights: the sample size is {len(values):,}, not {values.sum():,.0f}. Pass "
            "frequencies as counts=. If they are survey weights, divide them by their mean.",
            DataWarning,
        )
