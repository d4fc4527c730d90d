"""What all the pictures share: panels, colours, and labels that stay plain text."""

import textwrap
import threading
from collections.abc import Sequence
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any

from borps._utils.extras import require
from borps._utils.wording import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv"
GREY = "0.35"
# The user's names are neither mathtext nor TeX, whatever signs they hold.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_MOST_PANELS = 60
_PANEL_INCHES = (3.0, 2.3)
_LEAST_WIDTH = 5.5
_TITLE_LETTERS = 30
_NUMBERING = threading.Lock()  # pyplot can give two threads the same figure


def wrap(label: Any, width: int) -> str:
    """Break a long label into lines."""
    text = str(label)
    return text if len(text) <= width else textwrap.fill(text, width)


def colours(count: int) -> list[Any]:
    """Return a colour for each of several series, from dark to light where they are many."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    viridis = require("matplotlib", "Plotting").colormaps["viridis"]
    return [viridis(0.9 * place / (count - 1)) for place in range(count)]


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure that `matplotlib.pyplot.show` knows of."""
    pyplot = require("matplotlib.pyplot", "Plotting")
    with _NUMBERING:
        return pyplot.figure(figsize=(max(width, _LEAST_WIDTH), height), layout="constrained")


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


def grid_shape(count: int) -> tuple[int, int]:
    """Return the rows and columns that hold this many panels."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    return ceil(count / columns), columns


def panels(titles: Sequence[str], remedy: str) -> tuple["Figure", list["Axes"]]:
    """Return a grid with a titled panel for each title."""
    count = len(titles)
    if count > _MOST_PANELS:
        raise ValueError(f"{count} panels are over a picture's limit of {_MOST_PANELS}. {remedy}")
    rows, columns = grid_shape(count)
    wrapped = [wrap(title, _TITLE_LETTERS) for title in titles]
    height = _PANEL_INCHES[1] + 0.18 * max(title.count("\n") for title in wrapped)
    figure = new_figure(_PANEL_INCHES[0] * columns + 0.5, height * rows + 1.0)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel, title in zip(axes, wrapped, strict=True):
        panel.set_title(title, fontsize="medium", **PLAIN)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize="small")
    return figure, axes


def label_axes(figure: "Figure", x: str, y: str) -> None:
    """Name the axes that all the panels share."""
    width, height = figure.get_size_inches()
    figure.supxlabel(wrap(x, int(11 * width)), fontsize="medium", **PLAIN)
    figure.supylabel(wrap(y, int(11 * height)), fontsize="medium", ma="center", **PLAIN)


def add_legend(figure: "Figure", entries: dict[str, Any], title: str | None = None) -> None:
    """Put a legend above the panels, in as many columns as fit."""
    inches_each = 0.6 + 0.07 * max(map(len, entries))
    columns = max(1, min(len(entries), int(figure.get_figwidth() / inches_each)))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize="small",
        title=title,
        title_fontsize="small",
    )


def choose_terms(wanted: Any, terms: Sequence[str]) -> list[str]:
    """Return the terms that the user asked to see: all of them, for None."""
    if wanted is None:
        return list(terms)
    chosen = [wanted] if isinstance(wanted, str) else list(wanted)
    if not chosen or any(term not in terms for term in chosen):
        raise ValueError(f"terms must be some of {listing(terms, 12)}, not {wanted!r}.")
    return chosen
