"""The proportional-odds model (McCullagh, 1980): z = x'beta + e, with standard logistic e.

Slopes are log odds ratios, and the same at every quantile. As in the other joint forms, the
cutpoints at q are delta - e_q, so those at the median are the usual thresholds.
"""

import numpy as np

from borps._families.family import CUTPOINT_BOUND, IndependentFamily, log_odds_between
from borps._families.joint import LOGISTIC_SD, SLOPE_PRIOR_SD
from borps._runtime.cpu import kernel
from borps._utils.arguments import per_term
from borps._utils.types import Floats, Integers, State
from borps.priors import NormalPrior


def _logit(probability: Floats) -> Floats:
    return np.log(probability / (1 - probability))


class ProportionalFamily(IndependentFamily):
    """Parameters are beta and the cutpoints."""

    tag = "proportional"
    name = "Proportional-odds model"
    error_distribution = "logistic"
    has_log_odds = has_one_mode = True
    repeats_quantiles = False

    def __init__(
        self,
        terms: int,
        level_weights: Floats,
        quantiles: tuple[float, ...],
        *,
        prior_sd: float = SLOPE_PRIOR_SD,
        prior: NormalPrior | None = None,  # the user's, in place of N(0, prior_sd^2)
    ) -> None:
        super().__init__(terms, level_weights)
        self.quantiles, self.prior_sd = quantiles, prior_sd
        self.unit, self.bound = LOGISTIC_SD, CUTPOINT_BOUND * LOGISTIC_SD
        self.null_cutpoints = _logit(self.cumulative_share)
        self.gap_scales = self.softplus_scales(self.null_cutpoints)
        self.prior, self.has_weak_prior = prior, prior in (None, NormalPrior())
        self.mean, self.precision = np.zeros((2, self.size))
        self.precision[self.beta] = prior_sd**-2
        if prior is not None:
            self.mean[self.beta] = per_term("mean", prior.mean, terms) * self.unit
            self.precision[self.beta] = (per_term("scale", prior.scale, terms) * self.unit) ** -2

    def settings(self) -> State:
        own = {"prior_sd": self.prior_sd} if self.prior is None else {"prior": self.prior}
        return {"quantiles": self.quantiles, **own}

    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        return kernel.LogisticTarget(
            rows,
            monitor,
            mean=self.mean,
            precision=self.precision,
            gap_scales=self.gap_scales,
            anchor=self.anchor,
            bound=self.bound,
        )

    def start(self, rng: np.random.Generator) -> Floats:
        return np.concatenate([np.zeros(self.terms), self.null_cutpoints])

    def rough_sd(self) -> Floats:
        sd = (self.level_weights.sum() / 4 + self.precision) ** -0.5
        gaps = np.arange(self.cuts) != self.anchor
        sd[self.delta][gaps] = self.gap_scales[gaps]
        return sd

    def log_prior_constant(self) -> float:
        slopes = 0.5 * float(np.log(self.precision[self.beta] / (2 * np.pi)).sum())
        return slopes + self.log_cutpoint_density()

    def coefficients(self, parameters: Floats) -> Floats:
        values = np.repeat(parameters[None, :, : self.delta.stop], len(self.quantiles), axis=0)
        values[..., self.delta] -= _logit(np.array(self.quantiles))[:, None, None]
        return values

    def latent_cdf(self, X: Floats, parameters: Floats, z: Floats) -> Floats:
        values = self.distances(X, parameters, z)
        kernel.apply_logistic_cdf(values.reshape(-1))
        return values

    def sum_latent_cdf(
        self, X: Floats, parameters: Floats, z: Floats, weights: Floats | None
    ) -> Floats:
        # The joint model's error is logistic when both of its powers are 1.
        beta, powers = parameters[:, self.beta], np.ones((len(parameters), 2))
        return kernel.sum_joint_cdf(X, beta, z, powers, weights, spreads=[beta[:, :0]])

    def log_probability(self, X: Floats, codes: Integers, parameters: Floats) -> Floats:
        # The form that the kernel uses: see _kernel/joint.pxi.
        eta = X @ parameters[:, self.beta].T
        low, high = self.level_bounds(codes, parameters)
        between = np.log(-np.expm1(low - high))
        return between - np.logaddexp(0, eta - high) - np.logaddexp(0, low - eta)

    def latent_quantile(self, X: Floats, parameters: Floats, quantile: float) -> Floats:
        return X @ parameters[:, self.beta].T + _logit(np.array(quantile))

    def within_levels(
        self, X: Floats, codes: Integers, parameters: Floats, shares: Floats
    ) -> Floats:
        """Return latent values that have these `shares` of their level's probability below them.

        `codes` is each row's level. The shares and the result are (rows, draws).
        """
        eta = X @ parameters[:, self.beta].T
        low, high = self.level_bounds(codes, parameters)
        return np.clip(eta + log_odds_between(low - eta, high - eta, shares), low, high)
