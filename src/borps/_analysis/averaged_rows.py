"""Whom an average describes: its rows, their weights and their subgroups."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from borps._analysis.variables import MOST_SUBGROUPS, subgroup_codes
from borps._data import Design
from borps._data.table import distinct_rows
from borps._inference.design_variance import sampling_units
from borps._inference.estimates import FitEstimates
from borps._utils.types import Floats, Frame, Integers
from borps._warnings import DataWarning, warn

_FEWEST_PRESENT = 0.75  # share of the subjects; with fewer, an occasion describes other people
_MOST_SHIFT = 0.1  # in SDs of the latent variable, the usual limit for an imbalance


@dataclass(frozen=True, eq=False)
class AveragedRows:
    """The rows of an average, for one fit."""

    design: Design
    frame: pd.DataFrame  # their variables
    weights: Floats
    subgroups: Integers
    groups: Integers | None  # each row's group of random effects, or -1 for a new one
    fitted: Integers | None  # their places among the fitted rows, if they are some of those
    note: str | None = None

    @classmethod
    def of(
        cls,
        fit: FitEstimates,
        data: Frame,
        at: Mapping[str, Sequence[Hashable]],
        subgroups: pd.Index | None,
    ) -> Self:
        """Take the fitted rows or the user's. Where `at` sets occasions, subjects count once."""
        design, frame = fit.design, fit.design.variables
        places: Integers | None = np.arange(len(frame))
        groups = None if design.groups is None else design.groups.codes
        weights, note = design.total_weights, None
        if data is not None:
            frame, groups = design.read_rows(data, {name: each[0] for name, each in at.items()})
            places = _places_among_fitted(design, frame, at)
            weights = np.ones(len(frame)) if places is None else weights[places]
            note = f"Averaged over the {len(frame):,} rows that were given."
        rows = cls(design, frame, weights, subgroup_codes(frame, subgroups), groups, places, note)
        subjects = subjects_with_occasions(fit, list(at))
        if subjects is None or places is None:
            return rows
        if design.weights is not None:
            return replace(rows, note="Rows count by their survey weights, and not by subject.")
        own = distinct_rows([subjects[places], rows.subgroups])[1]
        note = (
            f"Each of {len(np.unique(subjects[places])):,} subjects counts once, at every occasion."
        )
        return replace(rows, weights=1 / np.bincount(own)[own], note=note)


def _places_among_fitted(
    design: Design, frame: pd.DataFrame, unused: Mapping[str, object]
) -> Integers | None:
    """Recognise fitted rows by their labels and values, so that they keep their weights."""
    if not (design.index.is_unique and frame.index.is_unique):
        is_all = design.index.equals(frame.index)
        places = np.arange(len(frame)) if is_all else np.array([-1])
    else:
        places = design.index.get_indexer(frame.index)
    if (places < 0).any():
        return None
    fitted = design.variables.iloc[places]
    for name in frame.columns.difference(list(unused)):
        mine, theirs = frame[name].to_numpy(), fitted[name].to_numpy()
        is_numeric = frame[name].dtype.kind == "f"
        if not (np.allclose(mine, theirs, 1e-9, 0) if is_numeric else (mine == theirs).all()):
            return None
    return np.asarray(places)


def warn_of_lost_weights(each: Sequence[AveragedRows]) -> None:
    """Warn if a weighted model is averaged over rows whose weights it cannot know."""
    design = each[0].design
    if any(rows.fitted is None for rows in each) and np.ptp(design.total_weights) > 0:
        warn(
            "The model has weights or counts, but not every row of data is a fitted one with its "
            "index and values, so they all count equally. To keep the weights, pass only such "
            "rows, and set variables with at=.",
            DataWarning,
        )


def subjects_with_occasions(fit: FitEstimates, names: Sequence[str]) -> Integers | None:
    """Return each row's group or cluster, if these variables label the occasions within it.

    They do if they have few values, and no value comes twice in a group or cluster.
    """
    design, units = fit.design, sampling_units(fit.design, fit.clusters)
    if not names or units is None or design.n_obs > len(design.X):
        return None
    frame = design.variables
    codes = [pd.factorize(frame[name])[0] for name in names]
    few = [each for each in codes if each.max() < MOST_SUBGROUPS]
    candidates = [] if design.groups is None else [design.groups.codes]
    for subjects in candidates or units.factors:
        has_repeats = len(np.unique(subjects)) < len(subjects)
        if has_repeats and few and len(distinct_rows([subjects, *few])[0]) == len(subjects):
            return subjects
    return None


def warn_of_dropout(fit: FitEstimates, occasions: pd.Index) -> None:
    """Warn if `by` labels occasions, and the subjects differ much from one to another."""
    name, design = occasions.name, fit.design
    if (subjects := subjects_with_occasions(fit, [name])) is None:
        return
    codes, weights = subgroup_codes(design.variables, occasions), design.total_weights
    present, everyone = np.bincount(codes), len(np.unique(subjects))
    # What the rows' other variables predict, were the occasion the same in all of them.
    family, draws = fit.posterior.at(0)
    alike = design.variables.assign(**{name: occasions[0]})
    usable = design.can_encode(alike)
    location = fit.posterior.scaled(design.encode(alike[usable])[0]) @ draws[:, family.beta].mean(0)
    totals = np.bincount(codes[usable], weights[usable])
    means = np.bincount(codes[usable], weights[usable] * location)[totals > 0] / totals[totals > 0]
    shift = np.ptp(means) / np.hypot(family.unit, location.std())
    if present.min() < _FEWEST_PRESENT * everyone or shift > _MOST_SHIFT:
        warn(
            f"by={name!r} averages over the subjects who are present at each value, and they "
            f"differ: {present.min():,} of {everyone:,} are at {occasions[present.argmin()]}, "
            f"and their other variables move the outcome by up to {shift:.2f} SD. To describe "
            f"everyone at each, use at={{{name!r}: {occasions.tolist()}}}.",
            DataWarning,
        )
