"""What the forest plots share: rows under headings, and an axis around the value of no effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Self

import numpy as np

from borps._output.plot.canvas import GREY, PLAIN, Canvas
from borps._output.plot.labels import wrap
from borps._utils.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL_LETTERS = 18  # leaves room for a panel and its numbers in a journal's column
_LINE_INCHES = 0.15
_ROW_GAP = 0.45  # in lines of text


@dataclass(frozen=True)
class Rows:
    """The rows of a plot from the top down, placed in lines of text.

    Attributes
    ----------
    positions : ndarray
        Of each row.
    ticks : list of (float, str, bool)
        The position and text of each row and heading, and whether it is set in bold.
    height : float
        Of them all.
    """

    positions: Floats
    ticks: list[tuple[float, str, bool]]
    height: float

    @classmethod
    def of(cls, names: Sequence[tuple[str, str]], least_lines: float = 1.0) -> Self:
        """Place (heading, label) pairs. A heading is written once; with one row, on that row."""
        entries = []  # text, whether it is a row, and whether it is under a heading
        for heading, pairs in groupby(names, key=lambda pair: pair[0]):
            labels = [label for _, label in pairs]
            if heading and len(labels) > 1:
                entries += [(heading, False, False), *((label, True, True) for label in labels)]
            else:
                entries += [(": ".join(filter(None, [heading, x])), True, False) for x in labels]
        has_headings = any(is_under for *_, is_under in entries)
        positions, ticks, top = [], [], 0.0
        for words, is_row, is_under in entries:
            text = wrap(words, _LABEL_LETTERS)
            lines = max(text.count("\n") + 1, least_lines if is_row else 1) + _ROW_GAP
            ticks.append((top + lines / 2, text, has_headings and not is_under))
            if is_row:
                positions.append(top + lines / 2)
            top += lines
        return cls(np.array(positions), ticks, top)

    @property
    def inches(self) -> float:
        """The height of a panel that holds them."""
        return 0.3 + _LINE_INCHES * self.height

    def name(self, canvas: Canvas) -> None:
        """Write the rows' names to the left of the panels."""
        places, texts, are_bold = zip(*self.ticks, strict=True)
        for panel in canvas.axes:
            ticks = panel.set_yticks(places, texts, **PLAIN)
            for tick, is_bold in zip(ticks, are_bold, strict=True):
                tick.label1.set_fontweight("bold" if is_bold else "normal")
            panel.tick_params(axis="y", length=0)
        canvas.share_limits(self.height, 0)


def limits(values: Floats, *, is_log: bool, margin: float = 0.06) -> tuple[float, float]:
    """Return the ends of an axis that holds all the values that can be drawn."""
    values = np.log(values[values > 0]) if is_log else values
    values = values[np.isfinite(values)]
    room = margin * (np.ptp(values) or 1.0)
    ends = np.array([values.min() - room, values.max() + room])
    low, high = np.exp(ends) if is_log else ends
    return low, high


def draw_effect_axis(canvas: Canvas, values: Floats, null: float, *, is_log: bool) -> None:
    """Give the panels one horizontal axis, with a line at the value of no effect."""
    if is_log:
        canvas.use_log_scale("x")
    for panel in canvas.axes:
        panel.axvline(null, color=GREY, linewidth=0.8, zorder=1)
        panel.set_xlim(*limits(np.append(values, null), is_log=is_log))


def print_numbers(panel: "Axes", y: Floats, ends: Floats, colour: str) -> None:
    """Write each row's estimate and interval to the right, since a small one looks like a dot."""
    for place, row in zip(y, ends, strict=True):
        panel.annotate(
            _with_interval(*row),
            (1, place),
            (4, 0),
            xycoords=panel.get_yaxis_transform(),
            textcoords="offset points",
            annotation_clip=False,
            va="center",
            fontsize="x-small",
            color=colour,
            **PLAIN,
        )


def _with_interval(estimate: float, lower: float, upper: float) -> str:
    """Round to two digits of the interval's width, or of a lower end that is far below it."""
    size = min(upper - lower, lower if lower > 0 and upper > 10 * lower else np.inf)
    decimals = max(1 - int(np.floor(np.log10(size))), 0) if 0 < size < np.inf else 2
    form = f".{decimals}f" if decimals <= 5 and max(-lower, upper) < 1e6 else ".2e"
    return f"{estimate:{form}} ({lower:{form}}, {upper:{form}})".replace("-", "−")
