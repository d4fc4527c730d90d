"""Zero-variance control variates (Mira, Solgi and Imparato, 2013), and the noise that is left.

With y the whitened position and g the gradient there, g and y_j g_k + y_k g_j + 2 [j = k] have
posterior mean zero. Adding multiples of them to each draw leaves a mean as it is, whatever the
multiples are. Good ones cancel the linear and the quadratic part of its noise.
"""

from functools import cache

import numpy as np

from borps._utils.types import Floats, Integers

_RIDGE = 20.0  # pseudo-draws; it steadies a regression with hundreds of columns


@cache
def _pairs(size: int) -> tuple[Integers, ...]:
    return np.triu_indices(size)


def count_controls(size: int) -> int:
    """Return the number of linear and quadratic control variates."""
    return size * (size + 3) // 2


def controls(positions: Floats, gradients: Floats) -> Floats:
    """Return the linear and the quadratic control variates: (draw, control)."""
    j, k = _pairs(positions.shape[1])
    quadratic = positions[:, j] * gradients[:, k] + positions[:, k] * gradients[:, j] + 2 * (j == k)
    return np.concatenate([gradients, quadratic], axis=1)


def best_multiples(values: Floats, variates: Floats) -> Floats:
    """Return what to multiply the control variates by, to add them to (draw, value)."""
    centred = variates - variates.mean(axis=0)
    gram = centred.T @ centred + _RIDGE * np.eye(centred.shape[1])
    return -np.linalg.solve(gram, centred.T @ values)


def autoregressive_noise(values: Floats) -> Floats:
    """Return the variance of each column's mean. It is steady, but misses slow excursions."""
    count, centred = len(values), values - values.mean(axis=0)
    square = np.einsum("dk,dk->k", centred, centred) + 1e-300
    lagged = np.maximum(np.einsum("dk,dk->k", centred[1:], centred[:-1]), 0.0)
    return square / (count * (count - 1)) * (square + lagged) / (square - lagged)


def batch_noise(values: Floats, batches: int) -> tuple[Floats, Floats]:
    """Return the means of (chain, draw, column), and their rough but nearly unbiased variances."""
    chains, length, size = values.shape
    means = values.reshape(chains, batches, -1, size).sum(axis=2) * (batches / length)
    mean = means.sum(axis=1) / batches
    means -= mean[:, None]
    return mean, np.einsum("cbk,cbk->ck", means, means) / (batches * (batches - 1))
