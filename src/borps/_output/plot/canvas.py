"""What all the plots share: panels, colours, and labels that stay plain text."""

import textwrap
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from borps._utils.extras import require
from borps._utils.types import Floats
from borps._utils.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv"
DASHES = ("-", "--", "-.", ":")
GREY = "0.35"
# The user's names are neither mathtext nor TeX, whatever signs they hold.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_MOST_PANELS = 60
_PANEL_INCHES = (3.0, 2.3)
_SMALL_PANEL_INCHES = (1.9, 1.6)  # for over six panels, which must still fit across a page
_LEAST_WIDTH = 5.5
_LETTERS_PER_INCH = 11
_NUMBERING = threading.Lock()  # pyplot can give two threads the same figure


def wrap(label: object, width: int) -> str:
    """Break a long label into lines."""
    lines = str(label).split("\n")
    return "\n".join(line if len(line) <= width else textwrap.fill(line, width) for line in lines)


def colours(count: int) -> list[Any]:
    """Return a colour for each of several series."""
    return list(COLOURS[:count]) if count <= len(COLOURS) else graded_colours(count)


def graded_colours(count: int) -> list[Any]:
    """Return colours from dark to light, for series that are ordered or many."""
    if count <= 2:
        return colours(count)
    viridis = require("matplotlib", "Plotting").colormaps["viridis"]
    return [viridis(0.9 * place / (count - 1)) for place in range(count)]


def offsets(count: int) -> Floats:
    """Set marks that share a position a little apart."""
    return (np.arange(count) - (count - 1) / 2) * min(0.15, 0.75 / count)


def grid_shape(count: int) -> tuple[int, int]:
    """Return the rows and columns that hold this many panels."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    return ceil(count / columns), columns


@dataclass(frozen=True)
class Canvas:
    """Titled panels, in a new figure or on the user's axes. Only a new figure is laid out."""

    figure: "Figure"
    axes: list["Axes"]
    is_new: bool

    @staticmethod
    def is_single(ax: AxesLike) -> bool:
        """Say whether the user gave exactly one axis."""
        return ax is not None and np.size(np.array(ax, dtype=object)) == 1

    @classmethod
    def of(
        cls,
        titles: Sequence[str],
        remedy: str,
        ax: AxesLike = None,
        *,
        panel_inches: tuple[float, float] | None = None,
    ) -> "Canvas":
        """Return a panel for each title. `remedy` says how to get fewer."""
        count = len(titles)
        if count > _MOST_PANELS:
            raise ValueError(f"{count} panels are over a plot's limit of {_MOST_PANELS}. {remedy}")
        width, height = panel_inches or (_PANEL_INCHES if count <= 6 else _SMALL_PANEL_INCHES)
        wrapped = [wrap(title, int(10 * width)) for title in titles]
        if ax is None:
            rows, columns = grid_shape(count)
            height += 0.18 * max(title.count("\n") for title in wrapped) + 0.7 * (
                count == 1 and not panel_inches
            )
            size = (max(width * columns + 0.5, _LEAST_WIDTH), height * rows + 1.0)
            with _NUMBERING:
                figure = require("matplotlib.pyplot", "Plotting").figure(
                    figsize=size, layout="constrained"
                )
            axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        else:
            axes = _given_axes(ax, count, remedy)
            figure = axes[0].figure
            while figure.figure is not figure:  # from a subfigure up to its root
                figure = figure.figure
        for panel, title in zip(axes, wrapped, strict=True):
            if title:
                panel.set_title(title, fontsize="medium", **PLAIN)
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize="small")
        return cls(figure, axes, ax is None)

    def share_limits(self, bottom: float, top: float) -> None:
        """Give the panels one vertical axis, labelled once in each row."""
        for panel in self.axes:
            panel.set_ylim(bottom, top)
            panel.tick_params(labelleft=self._starts_row(panel))

    def make_room(self, *, panel_width: float, extra_height: float) -> None:
        """Widen and heighten the panels of a new figure."""
        if self.is_new:
            (rows, columns), (width, height) = (
                grid_shape(len(self.axes)),
                self.figure.get_size_inches(),
            )
            self.figure.set_size_inches(
                max(width, columns * panel_width), height + rows * extra_height
            )

    def label(self, x: str, y: str) -> None:
        """Name the axes that all the panels share."""
        if self.is_new:
            width, height = _LETTERS_PER_INCH * self.figure.get_size_inches()
            self.figure.supxlabel(wrap(x, int(width)), fontsize="medium", **PLAIN)
            if y:
                self.figure.supylabel(wrap(y, int(height)), fontsize="medium", ma="center", **PLAIN)
            return
        for panel in self.axes:
            width, height = _LETTERS_PER_INCH * self._inches(panel)
            panel.set_xlabel(wrap(x, max(int(width), 16)), fontsize="small", **PLAIN)
            if self._starts_row(panel):
                panel.set_ylabel(wrap(y, max(int(height), 16)), fontsize="small", **PLAIN)

    def add_legend(self, entries: Mapping[str, Any], title: str | None = None) -> None:
        """Put a legend above the panels, in as many columns as fit."""
        width = self.figure.get_figwidth() if self.is_new else self._inches(self.axes[0])[0]
        letters = max(int(14 * width), 24)
        labels = [wrap(label, letters - 6) for label in entries]
        longest = max(len(line) for label in labels for line in label.split("\n"))
        inches_each = 0.075 if self.is_new else 0.05  # for a letter
        style: dict[str, Any] = {
            "ncols": max(1, min(len(labels), int(width / (inches_each * (6 + longest))))),
            "columnspacing": 1.0,
            "handletextpad": 0.4,
            "frameon": False,
            "fontsize": "small" if self.is_new else "x-small",
            "title": title and wrap(title, letters),
            "title_fontsize": "small" if self.is_new else "x-small",
        }
        handles, first = list(entries.values()), self.axes[0]
        if self.is_new:
            legend = self.figure.legend(handles, labels, loc="outside upper center", **style)
        else:
            above = 1 + 0.25 * bool(first.get_title()) / self._inches(first)[1]
            legend = first.legend(
                handles, labels, loc="lower center", bbox_to_anchor=(0.5, above), **style
            )
        for text in (*legend.get_texts(), legend.get_title()):
            text.set(multialignment="center", **PLAIN)

    def _inches(self, panel: "Axes") -> Floats:
        return np.asarray(panel.bbox.size) / self.figure.dpi

    def _starts_row(self, panel: "Axes") -> bool:
        left = min(each.get_position().x0 for each in self.axes)
        return bool(panel.get_position().x0 < left + 0.01)


def _given_axes(ax: AxesLike, count: int, remedy: str) -> list["Axes"]:
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(each, require("matplotlib.axes", "Plotting").Axes) for each in axes):
        raise TypeError(f"ax must be a matplotlib Axes, or a list or array of them, not {ax!r}.")
    if len(axes) < count:
        raise ValueError(
            f"This plot has {counted(count, 'panel')}, but ax holds {len(axes)}. Give an axis for "
            f"each panel. {remedy}"
        )
    return axes[:count]


def hand_over(figure: "Figure") -> "Figure":
    """Return a finished figure, so that a notebook shows it once.

    The inline backend shows every open figure when a cell ends, and IPython shows the cell's last
    value as well. So the figure closes itself when IPython asks how to show it as a value.
    """
    if "inline" in require("matplotlib.pyplot", "Plotting").get_backend():
        figure._repr_mimebundle_ = partial(_close, figure)  # type: ignore[attr-defined]
    return figure


def _close(figure: "Figure", **_: object) -> None:
    require("matplotlib.pyplot", "Plotting").close(figure)
