"""A forest plot of average effects."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from borps._analysis.effects import effects
from borps._analysis.scenarios import Averager
from borps._inference.estimates import Estimates
from borps._output.plot.canvas import (
    GREY,
    MARKERS,
    PLAIN,
    AxesLike,
    Canvas,
    colours,
    graded_colours,
    offsets,
    wrap,
)
from borps._output.plot.levels import interval_title, level_title, models_shown
from borps._runtime.options import RunOptions
from borps._utils.types import Change, Quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_effects(
    estimates: Estimates,
    *,
    variable: str | Sequence[str] | None,
    change: Change,
    by: str | None,
    of: str,
    quantile: Quantiles | None,
    level: float,
    ax: AxesLike,
    threads: int,
) -> "Figure":
    """Draw a row for each change and subgroup, and a panel for each level."""
    models = models_shown(estimates, quantile)
    shown = [estimates.quantiles[index] for index in models.values()]
    averager = Averager.checked(
        estimates, shown, RunOptions.checked(threads=threads), by=by, of=of, comparison="difference"
    )
    table = effects(averager, variable, change, level=level, summary=True)
    labels = averager.estimand.labels
    # As (model, row, label, end). Everyone is at least in the lowest level, so that is left out.
    ends = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(models), -1, len(labels), 3)
    ends, titles = (
        ends[:, :, of == "at_least" :],
        [level_title(each, of) for each in labels[of == "at_least" :]],
    )
    rows = [
        wrap(f"{name}: {step}" + "".join(f"\n{by} = {value}" for value in subgroup), 26)
        for _, name, step, *subgroup, _ in table.index[: len(table) // len(models) : len(labels)]
    ]

    is_overlaid = Canvas.is_single(ax) and len(titles) > 1
    marks = len(models) * (len(titles) if is_overlaid else 1)
    row_inches = max(0.12 * marks, 0.1 + 0.17 * max(row.count("\n") + 1 for row in rows))
    size = (2.4, 0.6 + row_inches * len(rows))
    canvas = Canvas.of(
        [""] if is_overlaid else titles, "Use effects() for the numbers.", ax, panel_inches=size
    )
    entries: dict[str, object] = {}
    for (m, model), (c, title) in product(enumerate(models), enumerate(titles)):
        panel, place = (canvas.axes[0], m * len(titles) + c) if is_overlaid else (canvas.axes[c], m)
        colour = graded_colours(len(titles))[c] if is_overlaid else colours(len(models))[m]
        label = ", ".join([title] + [model] * (len(models) > 1)) if is_overlaid else model
        y, (mean, lower, upper) = np.arange(len(rows)) + offsets(marks)[place], ends[m, :, c].T
        panel.hlines(y, lower, upper, color=colour, linewidth=1.2)
        (entries[label],) = panel.plot(mean, y, MARKERS[place % len(MARKERS)], color=colour, ms=4)

    low, high = min(ends.min(), 0.0), max(ends.max(), 0.0)
    for panel in canvas.axes:
        panel.axvline(0, color=GREY, linewidth=0.8)
        panel.set_yticks(range(len(rows)), rows, **PLAIN)
        panel.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        panel.locator_params(axis="x", nbins=4)
    canvas.share_limits(len(rows) - 0.5, -0.5)
    canvas.add_legend(entries, interval_title(estimates, level))
    canvas.label(f"Average change in the {averager.estimand.meaning}", "")
    return canvas.figure
