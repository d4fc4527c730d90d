"""Plots of the levels' probabilities: along one variable, and against the observed shares."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from borps._analysis import check
from borps._analysis.averages import Averager, Scenario
from borps._analysis.estimands import Estimand
from borps._analysis.predict import matrices_of, row_estimands
from borps._analysis.tables import one_per_family, quantile_indices, warn_of_intervals
from borps._analysis.variables import choose_variable, subgroup_labels
from borps._inference.uncertainty.estimates import Estimates
from borps._output.plot.canvas import MARKERS, PLAIN, AxesLike, Canvas, colours, offsets
from borps._output.plot.curves import Curve, Grid, Names, draw_curves
from borps._output.plot.labels import (
    capitalised,
    interval_name,
    interval_title,
    joined,
    no_interaction_note,
    off_median_note,
    value_label,
    wrap,
)
from borps._runtime.options import RunOptions
from borps._utils.types import Quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARE_DRAWS = 500  # every row is visited for each, and more would move nothing visibly
_TOO_MANY = "Use predict_proba for the numbers."


def plot_probabilities(
    estimates: Estimates,
    *,
    variable: str | None,
    by: str | None,
    of: str,
    quantile: Quantiles | None,
    level: float,
    ax: AxesLike,
) -> "Figure":
    """Draw a panel for each level, with the other variables held at typical values."""
    design, frame = estimates.design, estimates.design.variables
    grid, models = (
        Grid.of(frame[choose_variable(frame, variable)]),
        models_shown(estimates, quantile),
    )
    estimand = Estimand.checked(design, of)
    panels, options, curves = level_panels(estimand), RunOptions.checked(threads=1), []
    for subgroup, fixed in subgroups(estimates, by, grid).items():
        matrices = matrices_of(estimates, grid.rows(design, fixed), population=True)[0]
        for model, index in models.items():
            values = row_estimands(
                estimates,
                index,
                matrices,
                estimand,
                level=level,
                draws=None,
                options=options,
            )
            series = joined([subgroup, model]) if len(models) > 1 or by is None else subgroup
            curves += [Curve(name, series, *values[:, :, c].T) for c, name in panels.items()]
    warn_of_intervals(estimates, level)

    names = Names(design.outcome, joined([by or "", models_name(models)]))
    canvas, entries, heading = draw_curves(grid, curves, names, ax, _TOO_MANY)
    if of != "mean":
        canvas.share_limits(0, 1.05 * max(curve.upper.max() for curve in curves))
    notes = [
        interval_title(estimates, level),
        off_median_note(estimates, [estimates.quantiles[index] for index in models.values()]),
        no_interaction_note(estimates, [grid.name], by),
    ]
    canvas.add_legend(entries, notes, heading)
    canvas.label(grid.label(design, by), capitalised(estimand.meaning))
    return canvas.finish()


def plot_shares(
    estimates: Estimates, *, quantile: Quantiles | None, level: float, ax: AxesLike, threads: int
) -> "Figure":
    """Draw each level's observed share as a bar, and its fitted share with an interval."""
    design, models = estimates.design, models_shown(estimates, quantile)
    shown = [estimates.quantiles[index] for index in models.values()]
    averager = Averager.checked(
        estimates, shown, RunOptions.checked(threads=threads), population=False, draws=_SHARE_DRAWS
    )
    fitted = averager.evaluate([(Scenario(), None)])[0]
    ends = np.stack([fitted.estimate, *fitted.interval(level)], axis=1)
    warn_of_intervals(estimates, level)
    weights = pd.Series(estimates.family.level_weights, list(design.fitted_levels))
    observed = (weights / weights.sum()).reindex(list(design.levels), fill_value=0.0)

    labels = [wrap(label, 20) for label in design.levels]
    lines = 1 + max(label.count("\n") for label in labels)
    row_inches = max(0.35, 0.2 * lines, 0.11 * len(models))
    canvas = Canvas.of([""], "", ax, panel_inches=(6.5, 0.6 + row_inches * len(labels)))
    panel, y = canvas.axes[0], np.arange(len(labels))
    bars = panel.barh(y, observed, height=0.85, color="0.85")
    entries: dict[str, object] = {}
    styles = zip(models, ends[:, :, 0, 0], colours(len(models)), offsets(len(models)), strict=True)
    for number, (label, (mean, lower, upper), colour, offset) in enumerate(styles):
        panel.hlines(y + offset, lower, upper, color=colour, linewidth=1.2)
        marker = MARKERS[number % len(MARKERS)]
        (entries[label],) = panel.plot(mean, y + offset, marker, color=colour, ms=4)
    entries["Observed"] = bars
    panel.set_yticks(y, labels, **PLAIN)
    panel.set_ylim(-0.6, len(labels) - 0.4)
    title = f"Fitted shares with {interval_name(estimates, level)}s"
    canvas.add_legend(entries, [title, off_median_note(estimates, shown)], models_name(models))
    canvas.label("Share of the observations", design.outcome)
    return canvas.finish()


def plot_check(
    estimates: Estimates,
    *,
    variable: str | None,
    quantile: Quantiles | None,
    level: float,
    ax: AxesLike,
    threads: int,
) -> "Figure":
    """Draw each level's observed shares along a variable, over the band that the model predicts."""
    design, frame = estimates.design, estimates.design.variables
    name = choose_variable(frame, variable)
    bins = check.Bins.along(estimates, name)
    observed, *fitted = check.predictive_band(estimates, bins, quantile, level, threads)
    grid = Grid(name, bins.labels, Grid.of(frame[name]).is_discrete)
    titles = list(map(str, design.fitted_levels))
    band = f"Fitted, with a {100 * level:g}% predictive band"
    curves = [
        Curve(title, band, *(each[:, c] for each in (*fitted, observed)))
        for c, title in enumerate(titles)
    ]
    names = Names(design.outcome)
    canvas, entries, heading = draw_curves(grid, curves, names, ax, "Use check() for the tests.")
    for panel in canvas.axes:
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    shown = [estimates.quantiles[index] for index in models_shown(estimates, quantile).values()]
    notes = [None if band in entries else band, off_median_note(estimates, shown)]
    canvas.add_legend(entries, notes, heading)
    canvas.label(
        name if bins.edges is None else f"{name} (means of bins)",
        f"Share of each level of {design.outcome}",
    )
    return canvas.finish()


def subgroups(estimates: Estimates, by: str | None, grid: Grid) -> dict[str, dict[str, object]]:
    """Return, by its label, the value that each subgroup fixes."""
    if (labels := subgroup_labels(estimates.design, by)) is None:
        return {"": {}}
    if labels.name == grid.name:
        raise ValueError(f"by and variable are both {by!r}; split by another variable.")
    return {value_label(value): {labels.name: value} for value in labels}


def level_panels(estimand: Estimand) -> dict[int, str]:
    """Name, by position, the entries to draw: all that are not 0 or 1 by construction."""
    form = {"level": "{}", "at_least": "{} or higher", "at_most": "{} or lower"}.get(
        estimand.of, ""
    )
    return {int(c): form.format(estimand.labels[c]) for c in np.flatnonzero(~estimand.is_fixed())}


def models_shown(estimates: Estimates, quantile: Quantiles | None) -> dict[str, int]:
    """Return the position of each model to draw, by its name in the legend."""
    indices = one_per_family(estimates, quantile_indices(estimates, quantile))
    if not estimates.family.is_one_quantile:
        return {estimates.family.name: indices[0]}
    if len(indices) == 1:
        return {f"BORPS, q = {estimates.quantiles[indices[0]]:g}": indices[0]}
    indices.sort(key=estimates.quantiles.__getitem__)
    return {f"{estimates.quantiles[index]:g}": index for index in indices}


def models_name(models: Collection[str]) -> str:
    """Return the legend's heading for `models_shown`. A single model names itself."""
    return "BORPS quantile" if len(models) > 1 else ""
