"""The paper's plot: each term's estimate and interval against the quantile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from borps._analysis import scales, spread
from borps._analysis.reach import unreached_quantiles
from borps._analysis.tables import warn_of_intervals
from borps._inference.estimates import Estimates
from borps._output.plot.canvas import COLOURS, GREY, AxesLike, Canvas
from borps._output.plot.quantiles import plot_quantiles
from borps._output.plot.terms import choose_terms, curved_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

UNITS = {
    "ratio": " / top cutpoint",
    "spacing": " / cutpoint spacing",
    "sigma": " / error scale",
    "normal": ", in SDs of the population",
    "outcome": ", in the outcome's units",
    "odds_ratio": ", in log odds",
}
_MARKS = (("o", "-"), ("s", "--"))  # distinct in greyscale too
_UNSTABLE = "Unstable ratio: its sign and size mislead"
_UNREACHED = "Beyond the data: extrapolated"
_HOLLOW: dict[str, Any] = {"marker": "8", "markersize": 7, "mfc": "white", "linestyle": "none"}


@dataclass(frozen=True, eq=False)
class _Curves:
    """One result's summary table, and the quantiles at which it misleads."""

    estimates: Estimates
    table: pd.DataFrame
    unstable: Sequence[float]
    unreached: Sequence[float]

    @classmethod
    def of(cls, estimates: Estimates, scale: str, level: float) -> "_Curves":
        scales.choose_scale(estimates, scale)
        table = scales.summarise(estimates, scale, level, full=False)
        warn_of_intervals(estimates, level)
        unstable = scales.unstable_quantiles(estimates) if scale == "ratio" else []
        return cls(estimates, table, unstable, unreached_quantiles(estimates, scale))


def plot_coefficients(
    estimates: Estimates,
    *,
    scale: str | None,
    level: float,
    compare: Estimates | None,
    terms: Sequence[str] | None,
    ax: AxesLike,
) -> "Figure":
    """Draw one result, or two over each other."""
    scale = scale or estimates.scale
    results = [_Curves.of(each, scale, level) for each in (estimates, compare) if each is not None]
    _check_comparable(estimates, compare or estimates, scale)
    designs = [each.estimates.design for each in results]
    shown, remarks = (
        choose_terms(terms, designs),
        [spread.doubt(each.estimates) for each in results],
    )
    if not shown:
        raise ValueError('The model has no slopes to draw. Use plot("shares").')
    if terms is None and (curved := [(d, term) for d in designs for term in curved_terms(d)]):
        bases = {design.terms[j] for design, term in curved for j in term.columns}
        shown, along = [term for term in shown if term not in bases], curved[0][1].variables[0]
        if not shown:  # the curve itself is then the only plot of the effect
            return plot_quantiles(
                estimates, scale=scale, variable=along, by=None, quantile=None, level=level, ax=ax
            )
        left_out = ", ".join(dict.fromkeys(term.name for _, term in curved))
        remarks.append(f'Not drawn: {left_out}. See plot("quantiles", variable="{along}").')
    canvas = Canvas.of(shown, "Choose some with terms=[...].", ax)
    axes = canvas.axes
    quantiles = sorted({q for each in results for q in each.estimates.quantiles})
    names = [
        f"{each.estimates.family.name}, {100 * level:g}% {each.estimates.rule.name} interval"
        for each in results
    ]
    if len(set(names)) < len(names):
        names[1] += " (compared)"

    entries: dict[str, Any] = dict.fromkeys(names)
    for panel, term in zip(axes, shown, strict=True):
        panel.axhline(0, color=GREY, linewidth=0.8)
        reach = [0.0]
        for result, name, style in zip(results, names, _styles(results), strict=True):
            if term in result.estimates.design.terms:
                rows = result.table.xs(term, level="term").sort_index()
                unstable = rows.index.isin(result.unstable)
                entries[name] = _draw_curve(panel, rows, unstable, *style)
                beyond = rows[rows.index.isin(result.unreached) & ~unstable]
                if len(beyond):
                    panel.plot(beyond.index, beyond["estimate"], **_HOLLOW, mec=style[0])
                reach += [*rows["estimate"], *rows["lower"][~unstable], *rows["upper"][~unstable]]
        if any(0 < len(each.unstable) < len(each.estimates.quantiles) for each in results):
            # An exploded interval runs off the panel, so that the sound ones stay readable.
            margin = 0.08 * np.ptp(reach)
            panel.set_ylim(min(reach) - margin, max(reach) + margin)
        panel.set_xlim(0, 1)
        if len(quantiles) <= 5 and np.diff(quantiles).min(initial=1) > 0.14:
            panel.set_xticks(quantiles, [f"{q:g}" for q in quantiles])
    if any(each.unstable for each in results):
        (entries[_UNSTABLE],) = axes[0].plot([], [], "x", color=GREY, markeredgewidth=1.8)
    if any(each.unreached for each in results):
        (entries[_UNREACHED],) = axes[0].plot([], [], **_HOLLOW, mec=GREY)

    drawn = {name: handle for name, handle in entries.items() if handle is not None}
    canvas.add_legend(drawn, "\n".join(dict.fromkeys(filter(None, remarks))) or None)
    slope = "Slope per SD" if results[0].estimates.design.standardize else "Slope"
    canvas.label("Quantile", f"{slope}{UNITS[scale]}")
    return canvas.figure


def _draw_curve(
    panel: "Axes", rows: pd.DataFrame, unstable: Any, colour: str, marker: str, dashes: str
) -> Any:
    """Join the sound estimates in a band, set the unstable ones apart, and return a legend key."""
    q, sound, apart = (
        rows.index.to_numpy(),
        rows[["estimate", "lower", "upper"]].copy(),
        rows[unstable],
    )
    sound[unstable] = np.nan
    band = panel.fill_between(q, sound["lower"], sound["upper"], color=colour, alpha=0.16, lw=0)
    panel.vlines(q, sound["lower"], sound["upper"], color=colour, linewidth=1)
    # Caps show where an interval ends when another lies over it.
    panel.scatter([q, q], sound[["lower", "upper"]].T, 25, colour, marker="_", linewidths=1)
    (line,) = panel.plot(q, sound["estimate"], color=colour, marker=marker, ms=4, ls=dashes)
    if len(apart):
        panel.vlines(q[unstable], apart["lower"], apart["upper"], color=colour, lw=1, ls=":")
        panel.plot(q[unstable], apart["estimate"], "x", color=colour, markeredgewidth=1.8)
    return band, line


def _styles(results: Sequence[_Curves]) -> list[tuple[str, str, str]]:
    """Give each method its own colour, so that swapping the two results changes nothing."""
    keys = [
        (not each.family.is_one_quantile, each.family.name, each.rule.name != "posterior")
        for each in (result.estimates for result in results)
    ]
    places = [int(key[0]) for key in keys]
    if len(set(places)) < len(places):  # two of a kind: the one that sorts later moves on
        places[keys[1] >= keys[0]] += 2
    return [(COLOURS[place], *_MARKS[place > min(places)]) for place in places]


def _check_comparable(a: Estimates, b: Estimates, scale: str) -> None:
    """Refuse to put slopes in different units on one axis."""
    if a.design.standardize != b.design.standardize:
        raise ValueError(
            "Only one of the two models has standardize=True, so their slopes are in different "
            "units. Build both alike."
        )
    if len(a.design.fitted_levels) != len(b.design.fitted_levels) and scale in ("ratio", "spacing"):
        raise ValueError(
            "The two outcomes have different numbers of levels, so their cutpoints are different "
            "units for a slope. Compare fits of one outcome."
        )
    if a.family.error_distribution != b.family.error_distribution and scale == "sigma":
        raise ValueError(
            f"{a.family.name} and {b.family.name} have different error distributions, so their "
            '"sigma" scales are different units. Compare them with scale="normal".'
        )
