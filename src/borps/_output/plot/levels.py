"""Pictures of the level probabilities: along one variable, and against the observed shares."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from borps._analysis.effects import choose_variables
from borps._analysis.predict import average_probabilities, model_rows, probabilities
from borps._analysis.selection import one_per_family, quantile_indices
from borps._analysis.tables import warn_of_intervals
from borps._inference.estimates import Estimates
from borps._inference.samples import Samples
from borps._output.plot.canvas import (
    MARKERS,
    PLAIN,
    add_legend,
    colours,
    grid_shape,
    label_axes,
    new_figure,
    panels,
    wrap,
)
from borps._runtime.options import available_cores
from borps._utils.types import Floats
from borps._utils.wording import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID_POINTS = 101
_SHARE_DRAWS = 500  # every row is visited for each, and more would move nothing visibly
_DASHES = ("-", "--", "-.", ":")
_MOST_UPRIGHT_LETTERS = 28  # of category names side by side under one panel


def plot_probabilities(
    estimates: Estimates, *, variable: Any, quantile: Any, level: float
) -> "Figure":
    """Draw a panel for each level, with the other variables held at typical values."""
    design, frame = estimates.design, estimates.design.variables
    names = choose_variables(frame, variable)
    if len(names) > 1:
        raise ValueError(f"Name one variable to go along, with variable=: {listing(names)}.")
    name, models = names[0], _models(estimates, quantile)
    is_categorical = isinstance(frame[name].dtype, pd.CategoricalDtype)
    grid = _grid(frame[name])
    is_discrete = is_categorical or len(grid) == 2
    typical = {other: _typical(column, design.mass) for other, column in frame.items()}
    X = model_rows(design, typical | {name: grid}, population=True)[0]
    curves = [probabilities(estimates, index, X, level, None, 1) for index in models.values()]
    warn_of_intervals(estimates, level)

    figure, axes = panels(list(map(str, design.levels)), "Use predict_proba for the numbers.")
    entries: dict[str, Any] = {}
    styles = zip(models, curves, colours(len(models)), _offsets(len(models)), strict=True)
    for number, (label, curve, colour, offset) in enumerate(styles):
        for panel, (mean, lower, upper) in zip(axes, curve.transpose(2, 1, 0), strict=True):
            if is_discrete:
                x, marker = np.arange(len(grid)) + offset, MARKERS[number % len(MARKERS)]
                panel.vlines(x, lower, upper, color=colour, linewidth=1.2)
                (entries[label],) = panel.plot(x, mean, marker, color=colour, markersize=4)
            else:
                band = panel.fill_between(grid, lower, upper, color=colour, alpha=0.18, lw=0)
                (line,) = panel.plot(grid, mean, color=colour, ls=_DASHES[number % len(_DASHES)])
                entries[label] = band, line
    if is_discrete:
        _name_categories(figure, grid if is_categorical else [f"{value:.10g}" for value in grid])
    for panel in axes:
        panel.set_ylim(0, 1.05 * max(curve.max() for curve in curves))
    add_legend(figure, entries, f"Estimates and {100 * level:g}% {estimates.rule.name} intervals")
    held = " (other variables at their median or mode)" if frame.shape[1] > 1 else ""
    label_axes(figure, name + held, f"Probability of each level of {design.outcome}")
    return figure


def plot_shares(estimates: Estimates, *, quantile: Any, level: float) -> "Figure":
    """Draw each level's observed share as a bar, and its fitted share with an interval."""
    design, models = estimates.design, _models(estimates, quantile)
    fitted = [estimates.evaluate(partial(_average_shares, index)) for index in models.values()]
    warn_of_intervals(estimates, level)
    mass = pd.Series(estimates.family.level_weights, list(design.fitted_levels))
    observed = (mass / mass.sum()).reindex(list(design.levels), fill_value=0.0)

    labels = [wrap(label, 28) for label in design.levels]
    lines = 1 + max(label.count("\n") for label in labels)
    row_inches = max(0.35, 0.2 * lines, 0.11 * len(models))
    figure = new_figure(7.0, 1.6 + row_inches * len(labels))
    panel, y = figure.add_subplot(), np.arange(len(labels))
    entries: dict[str, Any] = {"Observed": panel.barh(y, observed, height=0.85, color="0.85")}
    styles = zip(models, fitted, colours(len(models)), _offsets(len(models)), strict=True)
    for number, (label, shares, colour, offset) in enumerate(styles):
        lower, upper = shares.interval(level, is_probability=True)
        panel.hlines(y + offset, lower, upper, color=colour, linewidth=1.2)
        marker = MARKERS[number % len(MARKERS)]
        (entries[label],) = panel.plot(shares.estimate, y + offset, marker, color=colour, ms=4)
    panel.set_yticks(y, labels, **PLAIN)
    panel.set_ylim(-0.6, len(labels) - 0.4)
    panel.spines[["top", "right"]].set_visible(False)
    add_legend(
        figure, entries, f"Fitted shares with {100 * level:g}% {estimates.rule.name} intervals"
    )
    label_axes(figure, "Share of the observations", design.outcome)
    return figure


def _average_shares(index: int, samples: Samples) -> Floats:
    return average_probabilities(
        samples, index, model_rows(samples.design)[0], _SHARE_DRAWS, available_cores()
    )


def _models(estimates: Estimates, quantile: Any) -> dict[str, int]:
    """Return the position of each model to draw, by its name in the legend."""
    posterior = estimates.posterior
    indices = one_per_family(posterior, quantile_indices(posterior, quantile))
    if not estimates.family.is_one_quantile:
        return {estimates.family.name: indices[0]}
    indices.sort(key=posterior.quantiles.__getitem__)
    return {f"BORPS, q = {posterior.quantiles[index]:g}": index for index in indices}


def _grid(column: pd.Series) -> list[Any]:
    """Return the categories, the few values that occur, or else points across the range."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories)
    values = np.unique(column)
    is_rating = len(values) <= 20 and np.array_equal(values, np.rint(values))
    if len(values) == 2 or is_rating:
        return values.tolist()
    return np.linspace(values[0], values[-1], _GRID_POINTS).tolist()


def _typical(column: pd.Series, mass: Floats) -> Any:
    """Return the mode or the median: a value that occurs, and that any transform accepts."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories[np.bincount(column.cat.codes, mass).argmax()]
    return float(np.quantile(column.to_numpy(), 0.5, weights=mass, method="inverted_cdf"))


def _offsets(count: int) -> Floats:
    """Set marks that share a position a little apart."""
    return (np.arange(count) - (count - 1) / 2) * min(0.15, 0.75 / count)


def _name_categories(figure: "Figure", categories: list[Any]) -> None:
    names = [wrap(category, 20) for category in categories]
    longest = max(len(line) for name in names for line in name.splitlines())
    is_crowded = len(names) * longest > _MOST_UPRIGHT_LETTERS
    for panel in figure.axes:
        panel.set_xticks(range(len(names)), names, rotation=90 * is_crowded, **PLAIN)
        panel.set_xlim(-0.5, len(names) - 0.5)
    if is_crowded:  # make room for the names on end, and for many of them
        rows, columns = grid_shape(len(figure.axes))
        width, height = figure.get_size_inches()
        needed = 0.16 * columns * len(names) * (1 + max(name.count("\n") for name in names))
        figure.set_size_inches(max(width, needed), height + 0.065 * rows * longest)
