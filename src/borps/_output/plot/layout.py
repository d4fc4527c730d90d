"""Keep text readable at whatever size a figure is given. Import this only once a plot is begun."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import Locator, MaxNLocator, NullLocator, StrMethodFormatter

from borps._output.plot.labels import letters_in, wrap

_TICK_INCHES = {"x": 0.36, "y": 0.2}  # the least distance between a ratio's ticks


@dataclass
class Wrapped:
    """A label that is broken into lines to fit along a side of a panel or a figure."""

    text: Text
    words: str
    along: Axes | Figure
    _shown: str = field(init=False)

    def __post_init__(self) -> None:
        self._shown = self.text.get_text()

    def fit(self) -> None:
        """Wrap it anew, unless the user has put other words in its place."""
        if self.text.get_text() != self._shown:
            return
        width, height = np.divide(self.along.bbox.size, self.along.figure.dpi)
        inches = height if self.text.get_rotation() == 90 else width
        inches += 0.15 if isinstance(self.along, Axes) else -0.1  # a panel has margins to use
        self._shown = wrap(self.words, letters_in(inches, float(self.text.get_fontsize())))
        self.text.set_text(self._shown)


def fit_text(labels: Sequence[Wrapped], panels: Sequence[Axes]) -> None:
    """Wrap the labels, and part any horizontal ticks that collide, at the present size."""
    for label in labels:
        label.fit()
    for panel in panels:
        locator = panel.xaxis.get_major_locator()
        for bins in (4, 3, 2):
            if isinstance(locator, MaxNLocator) and _ticks_collide(panel):
                locator.set_params(nbins=bins)
        if _ticks_collide(panel):
            panel.tick_params(axis="x", labelrotation=90)


def _ticks_collide(panel: Axes) -> bool:
    low, high = sorted(panel.get_xlim())
    shown = [
        label
        for label in panel.get_xticklabels()
        if low <= label.get_position()[0] <= high and label.get_rotation() == 0
    ]
    return any(a.overlaps(b) for a, b in pairwise(t.get_window_extent().padded(1) for t in shown))


class TextFittingLayout(ConstrainedLayoutEngine):
    """A constrained layout that fits the text again whenever the figure is resized."""

    def __init__(self, labels: Sequence[Wrapped], panels: Sequence[Axes]) -> None:
        super().__init__()
        self._labels, self._panels = labels, panels
        self._size: tuple[float, ...] = ()

    def execute(self, fig: Figure) -> Any:
        """Lay the figure out, as matplotlib asks before each drawing."""
        if (size := tuple(fig.get_size_inches())) != self._size:
            self._size = size
            super().execute(fig)  # for the panels' sizes
            fit_text(self._labels, self._panels)
        return super().execute(fig)


class _RatioLocator(Locator):
    """Ticks for a log axis: 1, and then the roundest numbers for which there is room."""

    axis: Axis

    def __call__(self) -> list[float]:
        low, high = sorted(self.axis.get_view_interval())
        panel, name = self.axis.axes, self.axis.axis_name  # type: ignore[attr-defined]
        inches = panel.bbox.size["xy".index(name)] / panel.figure.dpi
        gap = _TICK_INCHES[name] / inches * (np.log(high) - np.log(low))
        powers = sorted(range(int(np.log10(low)) - 1, int(np.log10(high)) + 1), key=abs)
        candidates = [first * 10.0**power for first in (1, 2, 5, 3) for power in powers]
        if high < 4 * low:
            candidates = [1.0, *MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)]
        ticks: list[float] = []
        for value in candidates:
            if low <= value <= high and all(abs(np.log(value / tick)) >= gap for tick in ticks):
                ticks.append(value)
        return sorted(ticks)


def use_log_scale(panel: Axes, name: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers as its ticks."""
    panel.set(**{f"{name}scale": "log"})
    axis = panel.xaxis if name == "x" else panel.yaxis
    axis.set_major_locator(_RatioLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())
