"""Conditional quantiles and level probabilities, for rows in the units of the model matrix."""

from functools import partial

import numpy as np
import pandas as pd

from borps._analysis.selection import single_index, thinned
from borps._analysis.tables import ordered_product, warn_of_intervals
from borps._data import Design
from borps._data.table import distinct_rows
from borps._inference.estimates import Estimates
from borps._inference.samples import Samples
from borps._runtime.blocks import stack_blocks, sum_blocks
from borps._utils.types import Floats, Frame, Quantiles


def model_rows(
    design: Design, new: Frame = None, *, population: bool = False
) -> tuple[Floats, pd.Index]:
    """Return new rows, or else the fitted ones, as `Samples.scaled` takes them."""
    X, index = (design.X, design.index) if new is None else design.encode(new)
    if (groups := design.groups) is None:
        return X, index
    codes, W = (groups.codes, groups.W) if new is None else design.encode_groups(new)
    return np.column_stack([X, W, np.full(len(X), -1) if population else codes]), index


def predict(estimates: Estimates, new: Frame) -> pd.DataFrame:
    """Return each row's label at each quantile, under the posterior mean of the parameters."""
    posterior, quantiles = estimates.posterior, estimates.quantiles
    X, index = model_rows(estimates.design, new)
    means = [
        (family, draws.mean(axis=0, keepdims=True))
        for family, draws in map(posterior.at, range(len(quantiles)))
    ]
    rank = np.argsort(np.argsort(quantiles))

    def codes_of(block: slice) -> Floats:
        rows = posterior.scaled(X[block])
        codes = [
            (family.cumulative(rows, mean) <= q).sum(axis=(1, 2))
            for q, (family, mean) in zip(quantiles, means, strict=True)
        ]
        # Separate fits can cross. Sorting them never adds error (Chernozhukov et al., 2010).
        return np.sort(np.column_stack(codes), axis=1)[:, rank]

    codes = stack_blocks(codes_of, len(X), estimates.family.size, threads=1)
    labels = dict(zip(quantiles, map(estimates.design.labels, codes.T), strict=True))
    return pd.DataFrame(labels, index).rename_axis(columns="quantile")


def predict_proba(
    estimates: Estimates,
    new: Frame,
    quantile: Quantiles | None,
    *,
    level: float | None,
    draws: int | None,
    threads: int,
) -> pd.DataFrame:
    """Return the posterior mean probability of each level, with intervals if given a `level`."""
    design = estimates.design
    which = single_index(estimates.posterior, quantile, "probabilities")
    X, index = model_rows(design, new)
    values = probabilities(estimates, which, X, level, draws, threads)
    if level is None:
        return pd.DataFrame(values[:, 0], index, pd.Index(design.levels, name="level"))
    warn_of_intervals(estimates, level)
    columns = ordered_product(statistic=["estimate", "lower", "upper"], level=design.levels)
    return pd.DataFrame(values.reshape(len(X), len(columns)), index, columns)


def probabilities(
    estimates: Estimates,
    which: int,
    X: Floats,
    level: float | None,
    draws: int | None,
    threads: int,
) -> Floats:
    """Return (row, statistic, declared level): the mean, then any interval's two ends."""
    used = {estimates.posterior} | (set() if level is None else {estimates.samples})
    sampled = {samples: thinned(samples, which, draws) for samples in used}
    examples, pattern = distinct_rows([np.zeros(len(X)), *X.T])

    def statistic(block: slice, samples: Samples) -> Floats:
        family, parameters = sampled[samples]
        cumulative = family.cumulative(samples.scaled(X[examples[block]]), parameters)
        if level is None:
            cumulative = cumulative.mean(axis=2, keepdims=True)
        return per_level(cumulative, samples.design)

    def summarise(block: slice) -> Floats:
        if level is None:
            return estimates.mean(partial(statistic, block))[:, None]
        found = estimates.evaluate(partial(statistic, block))
        return np.stack([found.estimate, *found.interval(level, is_probability=True)], axis=1)

    width = estimates.family.cuts * max(len(parameters) for _, parameters in sampled.values())
    return stack_blocks(summarise, len(examples), width, threads)[pattern]


def average_probabilities(
    samples: Samples, which: int, X: Floats, draws: int | None, threads: int
) -> Floats:
    """Average over versions X of the training rows, by their weight: (declared level, sample)."""
    family, parameters = thinned(samples, which, draws)
    examples, pattern = distinct_rows([np.zeros(len(X)), *X.T])
    weights = samples.design.mass
    share = np.bincount(pattern, weights / weights.sum())

    def total(block: slice) -> Floats:
        cumulative = family.cumulative(samples.scaled(X[examples[block]]), parameters)
        return np.tensordot(share[block], cumulative, axes=1)

    cumulative = sum_blocks(total, len(examples), family.cuts * len(parameters), threads)
    return per_level(cumulative, samples.design)


def per_level(cumulative: Floats, design: Design) -> Floats:
    """Turn (..., cutpoint, sample) into (..., declared level, sample); an unchosen level gets 0."""
    # Rounding can leave a difference a hair below zero.
    fitted = np.maximum(np.diff(cumulative, axis=-2, prepend=0.0, append=1.0), 0.0)
    if len(design.levels) == len(design.fitted_levels):
        return fitted
    wide = np.zeros((*fitted.shape[:-2], len(design.levels), fitted.shape[-1]))
    wide[..., [design.levels.index(label) for label in design.fitted_levels], :] = fitted
    return wide
