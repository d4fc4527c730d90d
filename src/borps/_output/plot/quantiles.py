"""The outcome's conditional quantiles along a variable, over the levels as labelled bands."""

from typing import TYPE_CHECKING

import numpy as np

from borps._analysis import spread
from borps._analysis.predict import Matrices, matrices_of
from borps._analysis.reach import unreached_quantiles
from borps._analysis.selection import quantile_indices, thinned
from borps._analysis.tables import warn_of_intervals
from borps._analysis.variables import choose_variable
from borps._inference.estimates import Estimates
from borps._inference.quantity import Quantity
from borps._inference.samples import Samples
from borps._output.plot.canvas import PLAIN, AxesLike, wrap
from borps._output.plot.curves import Curve, Grid, draw_curves
from borps._output.plot.levels import interval_title, subgroups
from borps._utils.types import Floats, Quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS = 1000  # more would move nothing visibly
_LEAST_END_BAND = 0.12  # of the axis, so that the end levels have room for their names
_MOST_END_BAND = 0.7  # cutpoint spacings; a curve beyond it runs off, so the levels stay readable


def plot_quantiles(
    estimates: Estimates,
    *,
    variable: str | None,
    by: str | None,
    quantile: Quantiles | None,
    level: float,
    ax: AxesLike,
) -> "Figure":
    """Draw a curve for each quantile, and a panel for each subgroup."""
    design, frame = estimates.design, estimates.design.variables
    grid = Grid.of(frame[choose_variable(frame, variable)])
    indices = sorted(
        quantile_indices(estimates.posterior, quantile), key=estimates.quantiles.__getitem__
    )
    cutpoints = estimates.mean(lambda s: np.mean([_in_spacings(s, i)[0] for i in indices], axis=0))
    unreached, curves = unreached_quantiles(estimates), []
    for subgroup, fixed in subgroups(estimates, by, grid).items():
        matrices = matrices_of(estimates, grid.rows(design, fixed), population=True)[0]
        for index in indices:
            q, found = estimates.quantiles[index], _positions(estimates, index, matrices, cutpoints)
            series = f"q = {q:g}" + " (extrapolated)" * (q in unreached)
            curves.append(Curve(subgroup, series, found.estimate, *found.interval(level)))
    warn_of_intervals(estimates, level)

    canvas, entries = draw_curves(grid, curves, ax, "Split by a variable with fewer values.")
    low = min(cutpoints[0], *(curve.lower.min() for curve in curves))
    high = max(cutpoints[-1], *(curve.upper.max() for curve in curves))
    if len(cutpoints) > 1:
        low, high = max(low, -_MOST_END_BAND), min(high, 1 + _MOST_END_BAND)
    room = _LEAST_END_BAND * (high - low)
    low, high = min(low - room / 4, cutpoints[0] - room), max(high + room / 4, cutpoints[-1] + room)
    for panel in canvas.axes:
        _draw_bands(panel, np.array([low, *cutpoints, high]), design.fitted_levels)
    canvas.share_limits(low, high)
    title = "\n".join(filter(None, [interval_title(estimates, level), spread.doubt(estimates)]))
    canvas.add_legend(entries, title)
    canvas.label(grid.label(design, by), f"Quantiles of {design.outcome} (latent scale)")
    return canvas.figure


def _in_spacings(samples: Samples, index: int) -> tuple[Floats, Floats, Floats]:
    """Return cutpoints from 0 to 1 as (cutpoint, sample), and the origin and unit for that."""
    family, parameters = thinned(samples, index, _DRAWS)
    delta = parameters[:, family.delta].T
    unit = delta[-1] - delta[0] if family.cuts > 1 else np.full(len(parameters), family.unit)
    return (delta - delta[0]) / unit, delta[0], unit


def _positions(estimates: Estimates, index: int, matrices: Matrices, drawn: Floats) -> Quantity:
    """Place a latent quantile among the cutpoints as they are drawn.

    Every sample, and every BORPS quantile, has cutpoints of its own. A quantile a third of the way
    through a level is drawn a third of the way through its band, so the interval has their error.
    """

    def statistic(samples: Samples) -> Floats:
        family, parameters = thinned(samples, index, _DRAWS)
        own, origin, unit = _in_spacings(samples, index)
        X = samples.scaled(matrices[samples.design])
        latent = (family.latent_quantile(X, parameters, samples.quantiles[index]) - origin) / unit
        pairs = zip(latent.T, own.T, strict=True)
        return latent + np.array([np.interp(z, cuts, drawn - cuts) for z, cuts in pairs]).T

    return estimates.evaluate(statistic)


def _draw_bands(panel: "Axes", edges: Floats, levels: tuple[object, ...]) -> None:
    for number in range(0, len(levels), 2):
        panel.axhspan(edges[number], edges[number + 1], color="0.93", lw=0, zorder=0)
    panel.set_yticks((edges[:-1] + edges[1:]) / 2, [wrap(label, 16) for label in levels], **PLAIN)
    panel.tick_params(axis="y", length=0)
