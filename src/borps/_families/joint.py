"""The joint model: one location-scale fit with a flexible error law, read at every quantile.

On centred columns z = x'beta + s(1 + x'gamma) e, where s(u) = u above 0.2 and bends smoothly
towards zero below that. The error has median 0, and its CDF has log-odds

    h(e) = (exp(a w) - 1) / a - (exp(-b w) - 1) / b,   w = asinh(e / 2).

So the log-odds grow like e^a to the right and like -|e|^b to the left, and a = b = 1 is the
logistic law. With e_q the error's q-quantile, the slopes at q are beta + gamma e_q and the
cutpoints are delta - e_q.
"""

import numpy as np

from borps._families.family import CUTPOINT_BOUND, Problem
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

LEAST_LINEAR_SCALE = 0.2
_LOGISTIC_SD = float(np.pi / np.sqrt(3))
_SLOPE_PRIOR_SD = 10 * _LOGISTIC_SD
_SPREAD_PRIOR_SD = 0.5
_LOG_POWER_PRIOR_SD = 0.7


def _log_odds(e: Floats, left: Floats, right: Floats) -> Floats:
    """Return h(e) for tails with these powers."""
    w = np.arcsinh(e / 2)
    with np.errstate(over="ignore"):
        return np.expm1(right * w) / right - np.expm1(-left * w) / left


def error_quantiles(quantiles: tuple[float, ...], left: Floats, right: Floats) -> Floats:
    """Solve h(e) = logit(q) for each quantile and pair of powers: (quantile, pair)."""
    q = np.array(quantiles)[:, None]
    wanted = np.abs(np.log(q / (1 - q)))
    near, far = np.where(q > 0.5, right, left), np.where(q > 0.5, left, right)
    # h is concave and then convex in w, so Newton's method converges from this upper bound.
    w = np.log1p(near * wanted) / near
    for _ in range(100):
        rise, fall = np.expm1(near * w), np.expm1(-far * w)
        step = (rise / near - fall / far - wanted) / (2 + rise + fall)
        w = np.maximum(w - step, 0.0)
        if np.abs(step).max() < 1e-8:  # the error left is about the step squared
            break
    return 2 * np.sinh(w) * np.sign(q - 0.5)


class JointProblem(Problem):
    """Parameters are beta, the cutpoints, gamma, and the left and right tails' log powers."""

    def __init__(self, terms: int, level_mass: Floats, quantiles: tuple[float, ...]) -> None:
        super().__init__(terms, level_mass)
        self.quantiles, self.seed_key = quantiles, 0
        self.unit, self.bound = _LOGISTIC_SD, CUTPOINT_BOUND * _LOGISTIC_SD
        self.null_cutpoints = np.log(self.cumulative_share / (1 - self.cumulative_share))
        self.gap_scales = self.gap_knees(self.null_cutpoints)
        self.precision = np.repeat(
            [_SLOPE_PRIOR_SD**-2, 0.0, _SPREAD_PRIOR_SD**-2, _LOG_POWER_PRIOR_SD**-2],
            [terms, self.cuts, terms, 2],
        )
        self.gamma = slice(terms + self.cuts, -2)

    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        return kernel.JointTarget(
            rows,
            monitor,
            least_linear_scale=LEAST_LINEAR_SCALE,
            mean=np.zeros_like(self.precision),
            precision=self.precision,
            gap_scales=self.gap_scales,
            anchor=self.anchor,
            bound=self.bound,
        )

    def start(self, rng: np.random.Generator) -> Floats:
        # The posterior can have several modes, so each chain climbs from a place of its own.
        slopes, spread = rng.normal(size=(2, self.terms)) / np.sqrt(self.terms)
        tails = rng.uniform(-1, 1, size=2) * _LOG_POWER_PRIOR_SD
        return np.concatenate([0.5 * slopes, self.null_cutpoints, 0.2 * spread, tails])

    def rough_sd(self) -> Floats:
        information = self.level_mass.sum() / 4
        sd = (information + self.precision) ** -0.5
        gaps = self.terms + np.delete(np.arange(self.cuts), self.anchor)
        sd[gaps] = np.delete(self.gap_scales, self.anchor)
        sd[-2:] = (information / 25 + self.precision[-2:]) ** -0.5
        return sd

    def log_prior_constant(self) -> float:
        normal = self.precision[self.precision > 0]
        return float(0.5 * np.log(normal / (2 * np.pi)).sum()) + self.log_cutpoint_density()

    def coefficients(self, parameters: Floats) -> Floats:
        e = error_quantiles(self.quantiles, *np.exp(parameters[:, -2:].T))[..., None]
        slopes = parameters[:, : self.terms] + parameters[:, self.gamma] * e
        return np.concatenate([slopes, parameters[:, self.terms : self.gamma.start] - e], axis=-1)

    def cumulative(self, X: Floats, parameters: Floats) -> Floats:
        values = self.cutpoint_distances(X, parameters)
        values /= self._scale(X, parameters)[:, None]
        kernel.apply_joint_cdf(values.reshape(-1), *np.exp(parameters[:, -2:].T))
        return values

    def log_probability(self, X: Floats, codes: Integers, parameters: Floats) -> Floats:
        # The form that the kernel uses: see _kernel/joint.pxi.
        eta, scale = X @ parameters[:, : self.terms].T, self._scale(X, parameters)
        low, high = (
            _log_odds((cutpoint - eta) / scale, *np.exp(parameters[:, -2:].T))
            for cutpoint in self.level_bounds(codes, parameters)
        )
        between = np.maximum(-np.expm1(low - high), 1e-30)
        return np.log(between) - np.logaddexp(0, -high) - np.logaddexp(0, low)

    def _scale(self, X: Floats, parameters: Floats) -> Floats:
        u = 1 + X @ parameters[:, self.gamma].T
        linear = np.maximum(u, LEAST_LINEAR_SCALE)
        return linear * LEAST_LINEAR_SCALE / (LEAST_LINEAR_SCALE + linear - u)
