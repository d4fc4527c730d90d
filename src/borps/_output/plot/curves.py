"""Curves with bands along one variable, in panels or together on one axis."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from borps._analysis.variables import distinct_values, is_categorical, weighted_quantiles
from borps._data import Design
from borps._output.plot.canvas import (
    DASHES,
    MARKERS,
    PLAIN,
    AxesLike,
    Canvas,
    colours,
    graded_colours,
    offsets,
    wrap,
)
from borps._utils.types import Floats

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_GRID_POINTS = 101
_MOST_RATINGS = 20  # up to this many whole numbers are drawn only where they occur
_MOST_UPRIGHT_LETTERS = 28  # of category names side by side under one panel


@dataclass(frozen=True)
class Grid:
    """The values of the variable along the horizontal axis."""

    name: str
    values: list[Hashable]
    is_discrete: bool  # if so they get marks with whiskers, and otherwise lines with bands

    @classmethod
    def of(cls, column: pd.Series) -> "Grid":
        """Take the categories, the few values that occur, or else points across the range."""
        values = distinct_values(column)
        is_discrete = is_categorical(column) or len(values) == 2
        if not (is_discrete or (len(values) <= _MOST_RATINGS and isinstance(values[0], int))):
            values = np.linspace(column.min(), column.max(), _GRID_POINTS).tolist()
        return cls(column.name, values, is_discrete)

    def rows(self, design: Design, fixed: dict[str, Hashable]) -> dict[str, object]:
        """Return new rows along the grid, with every variable that is not `fixed` typical."""
        typical = {
            name: _typical(column, design.total_weights)
            for name, column in design.variables.items()
        }
        return typical | fixed | {self.name: self.values}

    def label(self, design: Design, by: str | None) -> str:
        """Name the axis, and say where the other variables are held."""
        others = set(design.variables) - {self.name, by}
        return self.name + " (other variables at their median or mode)" * bool(others)


def _typical(column: pd.Series, weights: Floats) -> Hashable:
    if is_categorical(column):
        return column.cat.categories[np.bincount(column.cat.codes, weights).argmax()]
    return float(weighted_quantiles(column, weights, np.array(0.5)))


@dataclass(frozen=True)
class Curve:
    """One series in one panel."""

    panel: str
    series: str
    estimate: Floats
    lower: Floats
    upper: Floats


def draw_curves(
    grid: Grid, curves: Sequence[Curve], ax: AxesLike, remedy: str
) -> tuple[Canvas, dict[str, "Artist | tuple[Artist, ...]"]]:
    """Return the canvas and the legend's entries. On a single axis, the panels become colours."""
    titles = list(dict.fromkeys(curve.panel for curve in curves))
    series = list(dict.fromkeys(curve.series for curve in curves))
    is_overlaid = Canvas.is_single(ax) and len(titles) > 1
    canvas = Canvas.of([""] if is_overlaid else titles, remedy, ax)
    entries: dict[str, Artist | tuple[Artist, ...]] = {}
    for number, curve in enumerate(curves):
        panel, kind = titles.index(curve.panel), series.index(curve.series)
        if is_overlaid:
            axes, colour = canvas.axes[0], graded_colours(len(titles))[panel]
            label = ", ".join([curve.panel] + [curve.series] * (len(series) > 1))
            offset = offsets(len(curves))[number]
        else:
            axes, colour = canvas.axes[panel], colours(len(series))[kind]
            label, offset = curve.series, offsets(len(series))[kind]
        entries[label] = _draw(axes, grid, curve, colour, kind, offset)
    if grid.is_discrete:
        name_categories(canvas, grid.values)
    return canvas, entries


def _draw(
    axes: "Axes", grid: Grid, curve: Curve, colour: object, kind: int, offset: float
) -> "Artist | tuple[Artist, ...]":
    if grid.is_discrete:
        x, marker = np.arange(len(grid.values)) + offset, MARKERS[kind % len(MARKERS)]
        axes.vlines(x, curve.lower, curve.upper, color=colour, linewidth=1.2)
        return axes.plot(x, curve.estimate, marker, color=colour, markersize=4)[0]
    x = np.array(grid.values)
    band = axes.fill_between(x, curve.lower, curve.upper, color=colour, alpha=0.18, lw=0)
    (line,) = axes.plot(x, curve.estimate, color=colour, ls=DASHES[kind % len(DASHES)])
    if len(x) <= 6:
        axes.set_xticks(x)
    return band, line


def name_categories(canvas: Canvas, categories: Sequence[Hashable]) -> None:
    """Label positions 0, 1, ... with the categories, on end where they would collide."""
    names = [wrap(f"{each:.10g}" if isinstance(each, float) else each, 20) for each in categories]
    longest = max(len(line) for name in names for line in name.splitlines())
    is_crowded = len(names) * longest > _MOST_UPRIGHT_LETTERS
    for panel in canvas.axes:
        panel.set_xticks(range(len(names)), names, rotation=90 * is_crowded, **PLAIN)
        panel.set_xlim(-0.5, len(names) - 0.5)
    if is_crowded:
        lines = 1 + max(name.count("\n") for name in names)
        canvas.make_room(panel_width=0.16 * len(names) * lines, extra_height=0.065 * longest)
