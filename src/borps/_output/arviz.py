"""Hand a fit's draws to ArviZ."""

from typing import Any

import numpy as np

from borps._analysis.predict import warn_of_weights
from borps._analysis.scales import cutpoint_names
from borps._inference.posterior import Posterior
from borps._inference.selection import quantile_indices, single_index, thinned
from borps._runtime.blocks import stack_blocks
from borps._utils.arguments import check_memory
from borps._utils.extras import require
from borps._utils.types import Floats, Integers

_MOST_EXPANDED_VALUES = 2**27  # 1 GiB


def to_arviz(posterior: Posterior, quantile: Any, log_likelihood: bool) -> Any:
    """Return an InferenceData before ArviZ 1.0, and a DataTree from then on."""
    arviz = require("arviz", "to_arviz")
    design, indices = posterior.design, quantile_indices(posterior, quantile)
    by_quantile = {"beta": posterior.beta, "delta": posterior.delta}
    if posterior.free_sigma is not None:
        by_quantile["sigma"] = posterior.sigma
    draws = {name: np.moveaxis(values[indices], 0, 2) for name, values in by_quantile.items()}
    # Not "quantile", a name that xarray takes for itself when it computes intervals.
    dims = {"beta": ["q", "term"], "delta": ["q", "cutpoint"], "sigma": ["q"]}
    coords: dict[str, Any] = {
        "q": [posterior.quantiles[index] for index in indices],
        "term": list(design.terms),
        "cutpoint": cutpoint_names(design),
    }
    if posterior.sampler == "joint":
        draws |= {
            "gamma": posterior.spread(),
            "tail_power": np.exp(posterior.parameters[0, ..., -2:]),
        }
        dims |= {"gamma": ["term"], "tail_power": ["side"]}
        coords["side"] = ["left", "right"]
    groups: dict[str, dict[str, Any]] = {"posterior": draws}

    if log_likelihood:
        # ArviZ would add up a quantile axis as if it held further observations.
        index = single_index(posterior, quantile, "log-likelihood")
        rows = _row_of_each_observation(posterior)
        groups["log_likelihood"] = {"y": _pointwise(posterior, index, rows)}
        groups["observed_data"] = {"y": design.codes[rows]}
        labels = design.index
        is_labelled = len(rows) == len(labels) and labels.is_unique and labels.nlevels == 1
        dims["y"] = ["observation"]
        coords["observation"] = labels.to_numpy(copy=True) if is_labelled else np.arange(len(rows))
        warn_of_weights(design, "ArviZ's criteria")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def _row_of_each_observation(posterior: Posterior) -> Integers:
    design = posterior.design
    size = design.n_obs * posterior.sigma[0].size
    remedy = "Use fit.criteria(), which computes LOO without holding it."
    if design.n_obs > len(design.X) and size > _MOST_EXPANDED_VALUES:
        raise ValueError(
            f"ArviZ needs the log-likelihood of each of the {design.n_obs:,} observations that the "
            f"counts stand for, which is over the limit of 1 GiB. {remedy}"
        )
    check_memory("The pointwise log-likelihood", 3 * size, remedy)
    return np.repeat(np.arange(len(design.X)), 1 if design.counts is None else design.counts)


def _pointwise(posterior: Posterior, index: int, rows: Integers) -> Floats:
    """Return what each observation adds to the log posterior: (chain, draw, observation)."""
    design = posterior.design
    problem, draws = thinned(posterior, index)

    def compute(block: slice) -> Floats:
        own = rows[block]
        log_p = problem.log_probability(posterior.scaled(design.X[own]), design.codes[own], draws)
        return log_p if design.weights is None else design.weights[own, None] * log_p

    values = stack_blocks(compute, len(rows), len(draws), threads=1)
    return values.T.reshape(*posterior.sigma.shape[1:], len(rows))
