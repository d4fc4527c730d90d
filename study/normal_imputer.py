"""The baseline for plausible values: draw them from a normal model with a scale sub-model.

With known boundaries this is interval regression, as Canavire-Bacarreza, Rios-Avila and
Sacco-Capurro (World Bank Working Paper 10147) use it. Without them it is a heteroscedastic probit.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from study import measured


def slopes(
    X: pd.DataFrame,
    codes: np.ndarray,
    bounds: np.ndarray | None,
    rng: np.random.Generator,
    sets: int,
) -> np.ndarray:
    """Return the mean quantile regression of some sets: in the bounds' units, or normal scores."""
    columns = np.column_stack([np.ones(len(X)), X])
    size = columns.shape[1]
    shares = np.cumsum(np.bincount(codes))[:-1] / len(codes)
    cutpoints = special.ndtri(shares)
    if bounds is not None:  # in a unit near the outcome's SD, which suits the optimiser
        unit = np.ptp(bounds) / np.ptp(cutpoints)
        cutpoints = cutpoints[0] + (bounds - bounds[0]) / unit

    def model(parameters: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each row's mean and SD, and the ends of its level in SDs."""
        location, log_scale, inner = np.split(parameters, [size, 2 * size])
        edges = np.concatenate([[-np.inf], cutpoints, [np.inf]])
        edges[2 : 2 + len(inner)] += inner  # the outer cutpoints fix the origin and the unit
        mean, sd = columns @ location, np.exp(columns @ log_scale)
        return mean, sd, (edges[codes] - mean) / sd, (edges[codes + 1] - mean) / sd

    def loss(parameters: np.ndarray) -> float:
        low, high = model(parameters)[2:]
        return float(-np.log(np.maximum(special.ndtr(high) - special.ndtr(low), 1e-300)).mean())

    free = len(cutpoints) - 2 if bounds is None else 0
    mean, sd, low, high = model(optimize.minimize(loss, np.zeros(2 * size + free)).x)
    each = []
    for _ in range(sets):
        values = stats.truncnorm.rvs(low, high, mean, sd, random_state=rng)
        values = measured.normal_scores(values) if bounds is None else unit * values
        each.append(measured.quantile_regression(X, values))
    return np.asarray(np.mean(each, axis=0))
