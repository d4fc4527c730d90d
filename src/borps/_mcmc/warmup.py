"""Adapt the mass matrix and the step size: from the curvature at a mode, and then from draws.

The mass matrix is that of the Gaussian nearest to the posterior in Fisher divergence, as in nutpie.
"""

from dataclasses import dataclass, replace

import numpy as np

from borps._families.family import Family
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

_LONGEST_TRAJECTORY = 4.0  # quarter periods: a whole one brings the Gaussian part back to its start
# Windows double, as in Stan. These are shares of the warm-up; the rest tunes the step size alone.
_WINDOW_ENDS = (0.08, 0.2, 0.4, 0.8)
_SHORTEST_WINDOW = 20  # fewer draws say less than the curvature at the mode
_START_SPREAD = 2.0  # chains start this many times wider apart than the draws, so R-hat can tell
# The optimiser need only come within a fraction of an SD: Newton's steps finish the climb.
_OPTIMISER = {"gtol": 0.02, "ftol": 0.0, "maxfun": 400, "maxcor": 20}
_CURVATURE_ROUNDS = 8  # each corrects the scale up to thirtyfold
_LEAST_CURVATURE = 1e-3  # which is where that thirtyfold comes from
_SETTLED_CURVATURE = (0.3, 3.0)  # within these, the differences were about one SD wide
_BOUNDARY_CURVATURE = 16.0  # a step that leaves the support is cut to a quarter
_LEAST_SHRINKAGE = 0.3  # pseudo-draws; they keep the scatter matrices positive definite


@dataclass(frozen=True, eq=False)
class Tuning:
    """The Gaussian N(centre, factor factor') that preconditions HMC, and the trajectory.

    `factor` is the Cholesky factor of the inverse mass matrix. A trajectory lasts `length` quarter
    periods, in `steps` integration steps on average.
    """

    centre: Floats
    factor: Floats
    steps: float = 1.0
    length: float = 1.0

    def chain(self, target: kernel.Target, start: Floats) -> kernel.SplitHMC:
        """Return a chain at `start` with this tuning."""
        return kernel.SplitHMC(target, start, self.centre, self.factor, self.steps, self.length)


def warm_up(
    family: Family,
    target: kernel.Target,
    iterations: int,
    rng: np.random.Generator,
    stream: kernel.Stream,
    mode: Tuning | None = None,
) -> tuple[Tuning, Floats]:
    """Return the tuning for one chain's kept draws, and the position that the chain has reached.

    Without a `mode` that others found, the chain looks for its own.
    """
    tuning = mode or approximate_at_mode(family, target, rng)
    position = scattered_start(target, tuning, rng)
    done = 0
    for share in (*_WINDOW_ENDS, 1.0):
        window = round(share * iterations) - done
        chain = tuning.chain(target, position)
        trace = kernel.run_hmc(chain, stream, window, adapt=True, trace=True)
        tuning, position = replace(tuning, steps=chain.steps), chain.position
        # The first window is spent on leaving the start.
        if done > 0 and share < 1.0 and window >= _SHORTEST_WINDOW:
            positions, gradients = trace[:, target.size : -target.size], trace[:, -target.size :]
            tuning = _adapt_mass_matrix(tuning, positions, gradients)
        done += window
    return tuning, position


def approximate_at_mode(family: Family, target: kernel.Target, rng: np.random.Generator) -> Tuning:
    """Return the Laplace approximation at the mode that lies uphill from the family's start."""
    from scipy.optimize import minimize

    origin, rough_sd = target.unconstrain(family.start(rng)[None])[0], family.rough_sd()

    def objective(step: Floats) -> tuple[float, Floats]:
        value, gradient = target.evaluate((origin + rough_sd * step)[None])
        return min(-value[0], 1e100), -gradient[0] * rough_sd

    start = np.zeros_like(origin)
    found = minimize(objective, start, jac=True, method="L-BFGS-B", options=_OPTIMISER)
    tuning = Tuning(origin + rough_sd * found.x, np.diag(rough_sd))
    for _ in range(_CURVATURE_ROUNDS):
        curvature = curvature_at(target, tuning)
        values, vectors = np.linalg.eigh(curvature)
        values = np.maximum(np.abs(values), _LEAST_CURVATURE)
        tuning = replace(tuning, factor=_triangular(tuning.factor @ (vectors / np.sqrt(values))))
        chain = tuning.chain(target, tuning.centre)
        chain.find_mode()
        tuning = replace(tuning, centre=chain.position)
        if values.min() > _SETTLED_CURVATURE[0] and values.max() < _SETTLED_CURVATURE[1]:
            break
    return tuning


def curvature_at(target: kernel.Target, tuning: Tuning) -> Floats:
    """Return minus the Hessian in whitened coordinates, by differences of gradients.

    The Laplace likelihood's second derivative jumps, so its average over a posterior SD is a
    better guide than its value at the mode.
    """
    steps = np.ascontiguousarray(tuning.factor.T)
    ahead, behind = (target.evaluate(tuning.centre + sign * steps) for sign in (1, -1))
    curvature = (behind[1] - ahead[1]) @ tuning.factor / 2
    outside = np.flatnonzero(~np.isfinite(ahead[0] + behind[0]))  # steps past the support
    curvature[outside] = curvature[:, outside] = 0.0
    curvature[outside, outside] = _BOUNDARY_CURVATURE
    return (curvature + curvature.T) / 2


def scattered_start(target: kernel.Target, tuning: Tuning, rng: np.random.Generator) -> Floats:
    """Return a position away from the mode, but not beyond a cliff that the Gaussian misses."""
    step = _START_SPREAD * rng.standard_normal(target.size)
    lengths = np.append(0.5 ** np.arange(6), 0.0)
    candidates = tuning.centre + np.outer(lengths, tuning.factor @ step)
    values, _ = target.evaluate(candidates)
    return candidates[np.argmax(values >= values[-1] - step @ step)]


def _adapt_mass_matrix(tuning: Tuning, positions: Floats, gradients: Floats) -> Tuning:
    """Return the Gaussian nearest to the draws in Fisher divergence.

    Its covariance is the geometric mean of Cov(position) and Cov(gradient)^-1. Sampling noise
    is shared by the two and cancels, so a few draws serve even with many parameters.
    """
    count, size = positions.shape
    mean_position, mean_gradient = positions.sum(axis=0) / count, gradients.sum(axis=0) / count
    positions, gradients = positions - mean_position, gradients - mean_gradient
    # Pseudo-draws that vote for the present tuning, and fade as draws outnumber parameters.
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
    return Tuning(
        centre=tuning.centre + tuning.factor @ shift,
        factor=_triangular(tuning.factor @ change),
        steps=tuning.steps,
        length=min(widest, _LONGEST_TRAJECTORY),
    )


def _triangular(root: Floats) -> Floats:
    """Return the Cholesky factor of root root', without squaring the condition number."""
    from scipy.linalg.lapack import dgeqrf  # NumPy's wrapper costs more than a small QR does

    packed = dgeqrf(root.T)[0].T
    factor = packed * np.tri(len(root)) * np.copysign(1.0, packed.diagonal())
    # A stuck chain can leave a pivot at zero; any positive one still gives a valid transition.
    np.fill_diagonal(factor, np.maximum(factor.diagonal(), 1e-15 * np.abs(factor).max(axis=1)))
    return factor
