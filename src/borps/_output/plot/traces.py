"""Each chain's draws in the order they were made."""

from typing import TYPE_CHECKING, Any

import numpy as np

from borps._analysis.scales import cutpoint_names
from borps._inference.posterior import Posterior
from borps._inference.selection import quantile_indices
from borps._output.plot.canvas import add_legend, choose_terms, colours, label_axes, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_traces(posterior: Posterior, quantile: Any, terms: Any) -> "Figure":
    """Draw the chosen slopes, or else every parameter, at one quantile."""
    design, quantiles = posterior.design, posterior.quantiles
    if quantile is None:
        quantile = min(quantiles, key=lambda q: abs(q - 0.5))
    index, *others = quantile_indices(posterior, quantile)
    if others:
        raise ValueError(f"Traces are drawn for one quantile at a time, not for {quantile!r}.")
    series = [
        (term, posterior.beta[index, ..., design.terms.index(term)])
        for term in choose_terms(terms, design.terms)
    ]
    if terms is None:
        names = [f"cutpoint {name}" for name in cutpoint_names(design)]
        series += zip(names, np.moveaxis(posterior.delta[index], 2, 0), strict=True)
        if posterior.free_sigma is not None:
            series.append(("sigma", posterior.sigma[index]))
        if posterior.sampler == "joint":
            names = [f"spread of {term}" for term in design.terms]
            series += zip(names, np.moveaxis(posterior.spread(), 2, 0), strict=True)
            powers = np.moveaxis(np.exp(posterior.parameters[0, ..., -2:]), 2, 0)
            series += zip(["left tail power", "right tail power"], powers, strict=True)

    figure, axes = panels([name for name, _ in series], "Choose some with terms=[...].")
    for panel, (_, chains) in zip(axes, series, strict=True):
        panel.set_prop_cycle(color=colours(len(chains)))
        lines = panel.plot(chains.T, linewidth=0.5, alpha=0.7)
    keys = [axes[0].plot([], [], color=line.get_color())[0] for line in lines]
    add_legend(figure, {f"Chain {number}": key for number, key in enumerate(keys)})
    label_axes(figure, "Draw, after warm-up", f"Value at quantile {quantiles[index]:g}")
    return figure
