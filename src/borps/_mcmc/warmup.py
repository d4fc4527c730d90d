"""Adapt the mass matrix and the step size: from the curvature at a mode, and then from draws.

The mass matrix is that of the Gaussian nearest to the posterior in Fisher divergence, as in nutpie.
"""

from dataclasses import replace

import numpy as np

from borps._mcmc.approximation import Preconditioner, triangular
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

_LONGEST_TRAJECTORY = 4.0  # quarter periods: a whole one brings the Gaussian part back to its start
# Windows double, as in Stan. These are shares of the warm-up; the rest adapts the step size alone.
_WINDOW_ENDS = (0.08, 0.2, 0.4, 0.8)
_SHORTEST_WINDOW = 20  # fewer draws say less than the curvature at the mode
_START_SPREAD = 2.0  # chains start this many times wider apart than the draws, so R-hat can tell
_LEAST_SHRINKAGE = 0.3  # pseudo-draws; they keep the scatter matrices positive definite


def warm_up(
    target: kernel.Target,
    preconditioner: Preconditioner,
    iterations: int,
    rng: np.random.Generator,
    stream: kernel.Stream,
) -> tuple[Preconditioner, Floats]:
    """Adapt the mode's preconditioner for one chain, and return where that chain is."""
    position = scattered_start(target, preconditioner, rng)
    done = 0
    for share in (*_WINDOW_ENDS, 1.0):
        window = round(share * iterations) - done
        chain = preconditioner.chain(target, position)
        trace = kernel.run_hmc(chain, stream, window, adapt=True, trace=True)
        preconditioner, position = replace(preconditioner, steps=chain.steps), chain.position
        # The first window is spent on leaving the start.
        if done > 0 and share < 1.0 and window >= _SHORTEST_WINDOW:
            positions, gradients = trace[:, target.size : -target.size], trace[:, -target.size :]
            preconditioner = _adapt_mass_matrix(preconditioner, positions, gradients)
        done += window
    return preconditioner, position


def scattered_start(
    target: kernel.Target, preconditioner: Preconditioner, rng: np.random.Generator
) -> Floats:
    """Return a position away from the mode, but not beyond a cliff that the Gaussian misses."""
    step = _START_SPREAD * rng.standard_normal(target.size)
    lengths = np.append(0.5 ** np.arange(6), 0.0)
    candidates = preconditioner.centre + np.outer(lengths, preconditioner.factor @ step)
    values, _ = target.evaluate(candidates)
    return candidates[np.argmax(values >= values[-1] - step @ step)]


def _adapt_mass_matrix(
    preconditioner: Preconditioner, positions: Floats, gradients: Floats
) -> Preconditioner:
    """Return the Gaussian nearest to the draws in Fisher divergence.

    Its covariance is the geometric mean of Cov(position) and Cov(gradient)^-1. Sampling noise
    is shared by the two and cancels, so a few draws serve even with many parameters.
    """
    count, size = positions.shape
    mean_position, mean_gradient = positions.sum(axis=0) / count, gradients.sum(axis=0) / count
    positions, gradients = positions - mean_position, gradients - mean_gradient
    # Pseudo-draws that vote for the present matrix, and fade as draws outnumber parameters.
    shrinkage = (_LEAST_SHRINKAGE + size * min(1.0, size / count)) * np.eye(size)
    root = np.linalg.cholesky(positions.T @ positions + shrinkage)
    scatter = gradients @ root
    values, vectors = np.linalg.eigh(scatter.T @ scatter + root.T @ shrinkage @ root)
    change = root @ vectors * np.maximum(values, 1e-12 * values.max()) ** -0.25

    # What the Gaussian misses. Where that is large the posterior is wider than the Gaussian,
    # with variance 1 + Var(miss) / 2, and trajectories must be longer to cross it.
    miss = np.linalg.solve(change, positions.T).T + gradients @ change
    widest = np.sqrt(1 + np.linalg.eigvalsh(miss.T @ miss)[-1] / (2 * count))
    shift = mean_position + change @ (change.T @ mean_gradient) / widest**2
    return Preconditioner(
        centre=preconditioner.centre + preconditioner.factor @ shift,
        factor=triangular(preconditioner.factor @ change),
        steps=preconditioner.steps,
        length=min(widest, _LONGEST_TRAJECTORY),
    )
