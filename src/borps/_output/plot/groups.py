"""The caterpillar plot: each group's effect with its interval, from lowest to highest."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from borps._analysis.groups import group_effects, require_groups
from borps._analysis.scales import choose_scale
from borps._analysis.selection import nearest_median, quantile_indices
from borps._analysis.tables import warn_of_intervals
from borps._inference.estimates import Estimates
from borps._output.plot.canvas import COLOURS, GREY, PLAIN, AxesLike, Canvas
from borps._output.plot.labels import UNITS, interval_name
from borps._utils.types import Quantiles
from borps._utils.wording import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 30  # more labels than this overlap
_LABEL_LETTERS = 20
_INCHES_FOR_A_NAME = 0.14


def plot_groups(
    estimates: Estimates,
    *,
    scale: str | None,
    level: float,
    quantile: Quantiles | None,
    terms: Sequence[str] | None,
    ax: AxesLike,
) -> "Figure":
    """Draw a panel for each random effect and quantile: by default, the nearest to the median."""
    groups = require_groups(estimates, 'plot("groups")')
    shown = list(groups.terms if terms is None else [terms] if isinstance(terms, str) else terms)
    if not shown or any(term not in groups.terms for term in shown):
        raise ValueError(f"terms must be some of {listing(groups.terms)}, not {terms!r}.")
    indices = quantile_indices(
        estimates, nearest_median(estimates) if quantile is None else quantile
    )
    scale = choose_scale(estimates, scale)
    table = group_effects(estimates, scale, level)[["estimate", "lower", "upper"]]
    warn_of_intervals(estimates, level)
    count = len(groups.labels)
    values = table.to_numpy().reshape(len(estimates.quantiles), count, len(groups.terms), 3)

    pairs = [(index, term) for index in indices for term in shown]
    varies = len(estimates.quantiles) > 1 and (
        estimates.family.is_one_quantile or scale not in ("spacing", "sigma", "odds_ratio")
    )
    titles = [
        f"{term}, quantile {estimates.quantiles[i]:g}" if varies else term for i, term in pairs
    ]
    is_named = count <= _MOST_NAMED
    inches = (3.0, max(2.6, _INCHES_FOR_A_NAME * count * is_named))
    canvas = Canvas.of(titles, "Choose some with terms= or quantile=.", ax, panel_inches=inches)
    for panel, (index, term) in zip(canvas.axes, pairs, strict=True):
        own = values[index, :, groups.terms.index(term)]
        order, rank = np.argsort(own[:, 0], kind="stable"), np.arange(1, count + 1)
        estimate, lower, upper = own[order].T
        panel.axvline(0, color=GREY, linewidth=0.8, zorder=3)
        width, colour = (1.2, COLOURS[0]) if is_named else (0.6, COLOURS[5])
        bars = panel.hlines(rank, lower, upper, color=colour, linewidth=width)
        (dots,) = panel.plot(
            estimate, rank, "o", color=COLOURS[0], markersize=3.5 if is_named else 1
        )
        if is_named:
            panel.set_yticks(rank, [_shortened(groups.labels[g]) for g in order], **PLAIN)
    canvas.label(
        f"Group's effect{UNITS[scale]}", groups.name if is_named else f"{groups.name}, by rank"
    )
    canvas.add_legend({interval_name(estimates, level): (bars, dots)})
    return canvas.finish()


def _shortened(label: object) -> str:
    text, half = str(label), _LABEL_LETTERS // 2
    return text if len(text) <= _LABEL_LETTERS else f"{text[:half]}…{text[1 - half :]}"
