"""The location-scale model that the flexible form extends, and on which BORPS's bias is judged.

On centred columns z = x'beta + s(1 + x'gamma) e, where s(u) = u above 0.2 and bends smoothly
towards zero below that. The error has median 0, and its CDF has log-odds

    h(e) = (exp(a w) - 1) / a - (exp(-b w) - 1) / b,   w = asinh(e / 2).

So the log-odds grow like e^a to the right and like -|e|^b to the left, and a = b = 1 is the
logistic distribution. With e_q the error's q-quantile, the slopes at q are beta + gamma e_q and the
cutpoints are delta - e_q.
"""

from collections.abc import Iterator

import numpy as np

from borps._families.family import (
    CUTPOINT_BOUND,
    IndependentFamily,
    exponentiated,
    log_odds_between,
    per_unit,
)
from borps._runtime.cpu import kernel
from borps._utils.columns import Columns
from borps._utils.types import Floats, Integers, State

# The least scale and the priors' SDs are rules of thumb, for the reasons given.
LEAST_LINEAR_SCALE = 0.2  # low enough that a linear scale holds for nearly every row
LOGISTIC_SD = float(np.pi / np.sqrt(3))
SLOPE_PRIOR_SD = 10 * LOGISTIC_SD  # as weak as BORPS's default
_SPREAD_PRIOR_SD = 0.5  # beyond this, the scale would reach zero within two SDs of a column
LOG_POWER_PRIOR_SD = 0.7  # two SDs reach from a quarter to four times the logistic's power


def _log_odds(e: Floats, left: Floats, right: Floats) -> Floats:
    """Return h(e) for tails with these powers."""
    w = np.arcsinh(e / 2)
    with np.errstate(over="ignore"):
        return np.expm1(right * w) / right - np.expm1(-left * w) / left


def error_quantiles(quantiles: tuple[float, ...], left: Floats, right: Floats) -> Floats:
    """Solve h(e) = logit(q) for each quantile and pair of powers: (quantile, pair)."""
    q = np.array(quantiles)[:, None]
    return _errors_of(np.log(q / (1 - q)), left, right)


def _errors_of(log_odds: Floats, left: Floats, right: Floats) -> Floats:
    """Return the errors e at which h(e) has these values, for tails with these powers."""
    wanted = np.abs(log_odds)
    near, far = np.where(log_odds > 0, right, left), np.where(log_odds > 0, left, right)
    # h is concave and then convex in w, so Newton's method converges from this upper bound.
    w = np.log1p(near * wanted) / near
    for _ in range(100):
        rise, fall = np.expm1(near * w), np.expm1(-far * w)
        step = (rise / near - fall / far - wanted) / (2 + rise + fall)
        w = np.maximum(w - step, 0.0)
        if np.abs(step).max() < 1e-8:  # the error left is about the step squared
            break
    return 2 * np.sinh(w) * np.sign(log_odds)


class JointFamily(IndependentFamily):
    """Parameters are beta, the cutpoints, gamma, and the left and right tails' log powers."""

    tag = "joint"
    name = "Joint model"
    error_distribution = "joint"
    has_spread = True

    def __init__(
        self,
        terms: int,
        level_weights: Floats,
        quantiles: tuple[float, ...],
        *,
        least_linear_scale: float = LEAST_LINEAR_SCALE,
        prior_sds: tuple[float, ...] = (SLOPE_PRIOR_SD, _SPREAD_PRIOR_SD, LOG_POWER_PRIOR_SD),
    ) -> None:
        super().__init__(terms, level_weights)
        self.quantiles, self.prior_sds = quantiles, prior_sds
        self.least_linear_scale = least_linear_scale
        self.gamma = self.add_block("gamma", terms, "term", "spread of {}", per_unit)
        self.tails = self.add_block(
            "tail_power", 2, "side", "{} tail power", exponentiated, ("left", "right")
        )
        self.unit, self.bound = LOGISTIC_SD, CUTPOINT_BOUND * LOGISTIC_SD
        self.null_cutpoints = np.log(self.cumulative_share / (1 - self.cumulative_share))
        self.gap_scales = self.softplus_scales(self.null_cutpoints)
        self.precision = np.zeros(self.size)
        for block, sd in zip((self.beta, self.gamma, self.tails), prior_sds, strict=True):
            self.precision[block] = sd**-2

    def settings(self) -> State:
        return {
            "quantiles": self.quantiles,
            "least_linear_scale": self.least_linear_scale,
            "prior_sds": self.prior_sds,
        }

    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        return kernel.JointTarget(
            rows,
            monitor,
            least_linear_scale=self.least_linear_scale,
            mean=np.zeros_like(self.precision),
            precision=self.precision,
            gap_scales=self.gap_scales,
            anchor=self.anchor,
            bound=self.bound,
        )

    def start(self, rng: np.random.Generator) -> Floats:
        # The posterior can have several modes, so each chain climbs from a place of its own.
        slopes, spread = rng.normal(size=(2, self.terms)) / np.sqrt(self.terms)
        tails = rng.uniform(-1, 1, size=2) * LOG_POWER_PRIOR_SD
        return np.concatenate([0.5 * slopes, self.null_cutpoints, 0.2 * spread, tails])

    def rough_sd(self) -> Floats:
        information = self.level_weights.sum() / 4
        sd = (information + self.precision) ** -0.5
        gaps = self.terms + np.delete(np.arange(self.cuts), self.anchor)
        sd[gaps] = np.delete(self.gap_scales, self.anchor)
        sd[self.tails] = (information / 25 + self.precision[self.tails]) ** -0.5
        return sd

    def log_prior_constant(self) -> float:
        normal = self.precision[self.precision > 0]
        return float(0.5 * np.log(normal / (2 * np.pi)).sum()) + self.log_cutpoint_density()

    def coefficients(self, parameters: Floats) -> Floats:
        e = error_quantiles(self.quantiles, *self._powers(parameters))[..., None]
        slopes = parameters[:, self.beta] + parameters[:, self.gamma] * e
        return np.concatenate([slopes, parameters[:, self.delta] - e], axis=-1)

    def latent_cdf(self, X: Floats, parameters: Floats, z: Floats) -> Floats:
        values = self._errors_at(np.ascontiguousarray(z.T), self._predictors(X, parameters))
        kernel.apply_joint_cdf(values.reshape(-1), *self._powers(parameters))
        return values

    def sum_latent_cdf(
        self, X: Floats, parameters: Floats, z: Floats, weights: Floats | None
    ) -> Floats:
        return kernel.sum_joint_cdf(
            X,
            parameters[:, self.beta],
            z,
            self._powers(parameters).T,
            weights,
            spreads=[parameters[:, self.gamma]],
            least_linear_scale=self.least_linear_scale,
        )

    def log_probability(self, X: Floats, codes: Integers, parameters: Floats) -> Floats:
        # The form that the kernel uses: see _kernel/joint.pxi.
        bounds = np.stack(self.level_bounds(codes, parameters), 1)
        errors = self._errors_at(bounds, self._predictors(X, parameters))
        low, high = _log_odds(errors, *self._powers(parameters)).swapaxes(0, 1)
        between = np.maximum(-np.expm1(low - high), 1e-30)
        return np.log(between) - np.logaddexp(0, -high) - np.logaddexp(0, low)

    def latent_quantile(self, X: Floats, parameters: Floats, quantile: float) -> Floats:
        e = error_quantiles((quantile,), *self._powers(parameters))
        return self._latent_at(e, self._predictors(X, parameters))

    def latent_quantiles(self, columns: Columns, parameters: Floats) -> Iterator[Floats]:
        predictors = self._predictors(columns.X, parameters)
        for e in error_quantiles(self.quantiles, *self._powers(parameters)):
            yield self._latent_at(e, predictors)

    def within_levels(
        self, X: Floats, codes: Integers, parameters: Floats, shares: Floats
    ) -> Floats:
        """Return latent values with these shares of their level's probability below them.

        `X` is (row, term), `codes` gives each row's level, and `parameters` is (draw, parameter).
        The shares and the result are (row, draw).
        """
        bounds, powers = self.level_bounds(codes, parameters), self._powers(parameters)
        predictors = self._predictors(X, parameters)
        errors = self._errors_at(np.stack(bounds, 1), predictors)
        low, high = _log_odds(errors, *powers).swapaxes(0, 1)
        drawn = _errors_of(log_odds_between(low, high, shares), *powers)
        return np.clip(self._latent_at(drawn, predictors), *bounds)

    def _predictors(self, X: Floats, parameters: Floats) -> tuple[Floats, ...]:
        """Return the location and the scale, each as (rows, draws)."""
        return X @ parameters[:, self.beta].T, self._scale(X, parameters[:, self.gamma])

    def _latent_at(self, e: Floats, predictors: tuple[Floats, ...]) -> Floats:
        """Return the latent values that errors give: (rows, draws)."""
        location, scale = predictors
        return scale * e + location

    def _errors_at(self, z: Floats, predictors: tuple[Floats, ...]) -> Floats:
        """Return the errors that give latent values z, as a new C-ordered (rows, any, draws)."""
        location, scale = predictors
        errors = np.subtract(z, location[:, None], order="C")
        errors /= scale[:, None]
        return errors

    def _powers(self, parameters: Floats) -> Floats:
        return np.exp(parameters[:, self.tails].T)

    def _scale(self, X: Floats, spread: Floats) -> Floats:
        u, least = 1 + X @ spread.T, self.least_linear_scale
        linear = np.maximum(u, least)
        return linear * least / (least + linear - u)
