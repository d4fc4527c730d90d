"""Conditional quantiles and level probabilities, for rows in the units of the model matrix."""

from typing import Any

import numpy as np
import pandas as pd

from borps._data import Design
from borps._inference.posterior import Posterior
from borps._inference.selection import single_index, thinned
from borps._runtime.blocks import distinct_rows, stack_blocks, sum_blocks
from borps._utils.arguments import check_threads, interval_tails
from borps._utils.types import Floats
from borps._warnings import BorpsWarning, warn


def predict(posterior: Posterior, new: Any) -> pd.DataFrame:
    """Return each row's label at each quantile, under the posterior mean of the parameters."""
    X, index = _rows(posterior.design, new)
    quantiles = posterior.quantiles
    means = [
        (problem, draws.mean(axis=0, keepdims=True))
        for problem, draws in map(posterior.at, range(len(quantiles)))
    ]
    rank = np.argsort(np.argsort(quantiles))

    def codes_of(block: slice) -> Floats:
        rows = posterior.scaled(X[block])
        codes = [
            (problem.cumulative(rows, mean) <= q).sum(axis=(1, 2))
            for q, (problem, mean) in zip(quantiles, means, strict=True)
        ]
        # Separate fits can cross. Sorting them never adds error (Chernozhukov et al., 2010).
        return np.sort(np.column_stack(codes), axis=1)[:, rank]

    codes = stack_blocks(codes_of, len(X), posterior.parameters.shape[-1], threads=1)
    labels = dict(zip(quantiles, map(posterior.design.labels, codes.T), strict=True))
    return pd.DataFrame(labels, index).rename_axis(columns="quantile")


def predict_proba(
    posterior: Posterior, new: Any, quantile: Any, level: float | None, draws: Any, threads: Any
) -> pd.DataFrame:
    """Return the posterior mean probability of each level, with intervals if given a `level`."""
    design = posterior.design
    which, threads = single_index(posterior, quantile, "probabilities"), check_threads(threads)
    X, index = _rows(design, new)
    values = probabilities(posterior, which, X, level, draws, threads)
    if level is None:
        return pd.DataFrame(values[:, 0], index, pd.Index(design.levels, name="level"))
    warn_of_weights(design)
    columns = ordered_product(statistic=["estimate", "lower", "upper"], level=design.levels)
    return pd.DataFrame(values.reshape(len(X), len(columns)), index, columns)


def probabilities(
    posterior: Posterior, which: int, X: Floats, level: float | None, draws: Any, threads: int
) -> Floats:
    """Return (row, statistic, declared level): the mean, then any interval's two ends."""
    tails = None if level is None else interval_tails(level)
    problem, parameters = thinned(posterior, which, draws)
    examples, group = distinct_rows(X)

    def summarise(block: slice) -> Floats:
        cumulative = problem.cumulative(posterior.scaled(X[examples[block]]), parameters)
        mean = _per_level(cumulative.mean(axis=2), axis=1)
        if tails is None:
            return mean[:, None]
        # NumPy sorts faster than it selects, and then selects from sorted values at once.
        ends = np.quantile(np.sort(_per_level(cumulative, axis=1)), tails, axis=2)
        return np.stack([mean, *ends], axis=1)

    values = stack_blocks(summarise, len(examples), problem.cuts * len(parameters), threads)
    return _with_unchosen_levels(values, posterior.design)[group]


def average_probabilities(
    posterior: Posterior, which: int, X: Floats, draws: Any, threads: int
) -> Floats:
    """Average over versions X of the training rows, by their mass: (draw, declared level)."""
    problem, parameters = thinned(posterior, which, draws)
    examples, group = distinct_rows(X)
    mass = posterior.design.mass
    share = np.bincount(group, mass / mass.sum())

    def total(block: slice) -> Floats:
        cumulative = problem.cumulative(posterior.scaled(X[examples[block]]), parameters)
        return np.tensordot(share[block], cumulative, axes=1)

    cumulative = sum_blocks(total, len(examples), problem.cuts * len(parameters), threads)
    return _with_unchosen_levels(_per_level(cumulative, axis=0).T, posterior.design)


def warn_of_weights(design: Design, what: str = "Posterior intervals") -> None:
    """Warn where a result takes unequal survey weights for numbers of observations."""
    if design.weights is not None and np.ptp(design.weights) > 0:
        warn(
            f"{what} treat survey weights as numbers of observations and ignore the sampling "
            "design, so they usually understate the uncertainty. Report them as approximate.",
            BorpsWarning,
        )


def ordered_product(**labels: Any) -> pd.MultiIndex:
    """Return every combination, in an index that keeps the labels' order when it is unstacked."""
    codes = np.indices([len(each) for each in labels.values()]).reshape(len(labels), -1)
    return pd.MultiIndex([list(each) for each in labels.values()], codes, names=list(labels))


def _rows(design: Design, new: Any) -> tuple[Floats, pd.Index]:
    return (design.X, design.index) if new is None else design.encode(new)


def _per_level(cumulative: Floats, axis: int) -> Floats:
    # Rounding can leave a difference a hair below zero.
    return np.maximum(np.diff(cumulative, axis=axis, prepend=0.0, append=1.0), 0.0)


def _with_unchosen_levels(values: Floats, design: Design) -> Floats:
    """Widen the last axis from the fitted levels to the declared ones, with zeros."""
    wide = np.zeros((*values.shape[:-1], len(design.levels)))
    wide[..., [design.levels.index(label) for label in design.fitted_levels]] = values
    return wide
