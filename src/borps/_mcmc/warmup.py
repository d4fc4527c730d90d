"""Tune the collapsed move: find a mode, measure the curvature there, then learn from draws."""

from dataclasses import dataclass, replace

import numpy as np

from borps._families.family import Problem
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

_LONGEST_MOVE = 4.0  # quarter turns
_WINDOW_ENDS = (0.08, 0.2, 0.4, 0.8)  # shares of the warm-up; the rest tunes the steps alone
_SHORTEST_WINDOW = 20
_START_SPREAD = 2.0  # chains start this many times wider apart than the posterior's draws


@dataclass(frozen=True, eq=False)
class Tuning:
    """The Gaussian N(centre, factor factor') that preconditions the move, and its length."""

    centre: Floats
    factor: Floats
    steps: float = 1.0
    length: float = 1.0

    def move(self, target: kernel.Target, start: Floats) -> kernel.SplitHMC:
        """Return a chain at `start` with this tuning."""
        return kernel.SplitHMC(target, start, self.centre, self.factor, self.steps, self.length)


def warm_up(
    problem: Problem,
    target: kernel.Target,
    iterations: int,
    rng: np.random.Generator,
    stream: kernel.Stream,
    mode: Tuning | None = None,
) -> tuple[Tuning, Floats]:
    """Return the tuning for one chain's kept draws, and the point that the chain has reached.

    Without a `mode` that others found, the chain looks for its own.
    """
    tuning = mode or approximate_at_mode(problem, target, rng)
    point = _scattered_start(target, tuning, rng)
    done = 0
    for share in (*_WINDOW_ENDS, 1.0):
        length = round(share * iterations) - done
        move = tuning.move(target, point)
        trace = kernel.run_hmc(move, stream, length, adapt=True, trace=True)
        tuning, point = replace(tuning, steps=move.steps), move.position
        # The first window is spent on leaving the start.
        if done > 0 and share < 1.0 and length >= _SHORTEST_WINDOW:
            _, positions, gradients = np.split(trace, 3, axis=1)
            tuning = _learn(tuning, positions, gradients)
        done += length
    return tuning, point


def approximate_at_mode(
    problem: Problem, target: kernel.Target, rng: np.random.Generator
) -> Tuning:
    """Return the Laplace approximation at the mode that lies uphill from the problem's start."""
    from scipy.optimize import minimize

    origin, rough_sd = target.unconstrain(problem.start(rng)[None])[0], problem.rough_sd()

    def objective(step: Floats) -> tuple[float, Floats]:
        value, gradient = target.evaluate((origin + rough_sd * step)[None])
        return min(-value[0], 1e100), -gradient[0] * rough_sd

    options = {"gtol": 0.02, "ftol": 0.0, "maxfun": 400, "maxcor": 20}
    found = minimize(objective, np.zeros_like(origin), jac=True, method="L-BFGS-B", options=options)
    tuning = Tuning(origin + rough_sd * found.x, np.diag(rough_sd))
    for _ in range(8):
        curvature = _curvature(target, tuning)
        values, vectors = np.linalg.eigh(curvature)
        values = np.maximum(np.abs(values), 1e-3)
        tuning = replace(tuning, factor=_triangular(tuning.factor @ (vectors / np.sqrt(values))))
        move = tuning.move(target, tuning.centre)
        move.find_mode()
        tuning = replace(tuning, centre=move.position)
        if values.min() > 0.3 and values.max() < 3:  # the differences were about one SD wide
            break
    return tuning


def _curvature(target: kernel.Target, tuning: Tuning) -> Floats:
    """Return minus the Hessian in whitened coordinates, by differences of gradients.

    The Laplace likelihood's second derivative jumps, so its average over a posterior SD is a
    better guide than its value at the mode.
    """
    steps = np.ascontiguousarray(tuning.factor.T)
    ahead, behind = (target.evaluate(tuning.centre + sign * steps) for sign in (1, -1))
    curvature = (behind[1] - ahead[1]) @ tuning.factor / 2
    outside = np.flatnonzero(~np.isfinite(ahead[0] + behind[0]))  # steps past the support
    curvature[outside] = curvature[:, outside] = 0.0
    curvature[outside, outside] = 16.0
    return (curvature + curvature.T) / 2


def _scattered_start(target: kernel.Target, tuning: Tuning, rng: np.random.Generator) -> Floats:
    """Return a point away from the mode, but not beyond a cliff that the Gaussian misses."""
    step = _START_SPREAD * rng.standard_normal(target.size)
    lengths = np.append(0.5 ** np.arange(6), 0.0)
    candidates = tuning.centre + np.outer(lengths, tuning.factor @ step)
    values, _ = target.evaluate(candidates)
    return candidates[np.argmax(values >= values[-1] - step @ step)]


def _learn(tuning: Tuning, positions: Floats, gradients: Floats) -> Tuning:
    """Return the Gaussian nearest to the draws in Fisher divergence.

    Its covariance is the geometric mean of Cov(position) and Cov(gradient)^-1. Sampling noise
    is shared by the two and cancels, so a few draws serve even with many parameters.
    """
    count, size = positions.shape
    mean_position, mean_gradient = positions.mean(axis=0), gradients.mean(axis=0)
    positions, gradients = positions - mean_position, gradients - mean_gradient
    # Pseudo-draws that vote for the present tuning, and fade as draws outnumber parameters.
    inertia = (0.3 + size * min(1.0, size / count)) * np.eye(size)
    root = np.linalg.cholesky(positions.T @ positions + inertia)
    scatter = gradients @ root
    values, vectors = np.linalg.eigh(scatter.T @ scatter + root.T @ inertia @ root)
    change = root @ vectors * np.maximum(values, 1e-12 * values.max()) ** -0.25

    # What the Gaussian misses. Where that is large the posterior is wider than the Gaussian,
    # with variance 1 + Var(miss) / 2, and moves must be longer to cross it.
    miss = np.linalg.solve(change, positions.T).T + gradients @ change
    widest = np.sqrt(1 + np.linalg.eigvalsh(miss.T @ miss)[-1] / (2 * count))
    shift = mean_position + change @ (change.T @ mean_gradient) / widest**2
    return Tuning(
        centre=tuning.centre + tuning.factor @ shift,
        factor=_triangular(tuning.factor @ change),
        steps=tuning.steps,
        length=min(widest, _LONGEST_MOVE),
    )


def _triangular(root: Floats) -> Floats:
    """Return the Cholesky factor of root root', without squaring the condition number."""
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    factor = upper.T * np.copysign(1.0, np.diagonal(upper))
    # A stuck chain can leave a pivot at zero; any positive one still gives a valid move.
    np.fill_diagonal(factor, np.maximum(np.diagonal(factor), 1e-15 * np.abs(factor).max(axis=1)))
    return factor
