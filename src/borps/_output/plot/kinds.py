"""The kinds of plot. The keywords of each one's function are the options that it takes."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from borps._analysis.estimands import check_of
from borps._inference.uncertainty.estimates import Estimates
from borps._output.plot.averaged import plot_averages, plot_effects
from borps._output.plot.canvas import hand_over
from borps._output.plot.coefficients import only_curve, plot_coefficients, to_draw
from borps._output.plot.forest import plot_groups
from borps._output.plot.levels import plot_check, plot_probabilities, plot_shares
from borps._output.plot.quantiles import plot_quantiles
from borps._output.plot.sensitivity import plot_sensitivity
from borps._output.plot.traces import plot_traces
from borps._runtime.blas import one_blas_thread
from borps._utils.arguments import check_choice, interval_tails

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS: dict[str, Callable[..., "Figure"]] = {
    "coefficients": plot_coefficients,
    "trace": plot_traces,
    "probabilities": plot_probabilities,
    "shares": plot_shares,
    "quantiles": plot_quantiles,
    "effects": plot_effects,
    "averages": plot_averages,
    "check": plot_check,
    "groups": plot_groups,
    "sensitivity": plot_sensitivity,
}
OF_SLOPES = ("coefficients", "groups", "sensitivity")
_OF_LEVELS = {"probabilities", "shares", "quantiles", "effects", "averages", "check"}


def draw(
    estimates: Estimates, of_levels: Callable[[], Estimates], kind: str, **options: Any
) -> "Figure":
    """Draw one kind. Refuse an option that it would ignore, and so mislead about what it shows.

    `of_levels` gives the result's model of the levels, which may take a while to sample.
    """
    function = _KINDS[check_choice("kind", kind, _KINDS)]
    allowed = list(inspect.signature(function).parameters)[1:]
    interval_tails(options["level"])
    defaults = {"scale": estimates.scale, "level": 0.95, "of": "level", "comparison": "difference"}
    defaults["threads"] = options["threads"]  # it changes nothing that is drawn
    for name, value in options.items():
        is_default = value is None or (name in defaults and value == defaults[name])
        if name not in allowed and not is_default:
            raise ValueError(
                f'kind="{kind}" does not use {name}; leave it out. It takes {", ".join(allowed)}.'
            )
    if kind == "coefficients" and options["terms"] is None:
        designs = [each.design for _, each in to_draw(estimates, options["compare"])]
        if along := only_curve(designs):  # the curve itself is then the only plot of the effect
            curve = {"variable": along, "compare": None, "simultaneous": None}
            return draw(estimates, of_levels, "quantiles", **options | curve)
    if kind in ("shares", "check"):
        estimates.design.require_levels(f'kind="{kind}"', 'Use kind="quantiles"')
    if "of" in allowed:
        check_of(estimates.design, options["of"])
    drawn = of_levels() if kind in _OF_LEVELS else estimates
    with one_blas_thread():
        figure = function(drawn, **{name: options[name] for name in allowed})
    return hand_over(figure)
