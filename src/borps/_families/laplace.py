"""The BORPS posterior at one quantile: with sigma fixed at 1, or free as in the paper."""

from math import lgamma

import numpy as np

from borps._families.family import CUTPOINT_BOUND, Family, IndependentFamily, exponentiated
from borps._runtime.cpu import kernel
from borps._utils.arguments import per_term
from borps._utils.types import Floats, Integers, State
from borps.priors import LassoPrior, NormalPrior

# --- The BORPS posterior at one quantile, with sigma fixed at 1.


def error_sd(q: float) -> float:
    """Return the standard deviation of ALD(0, 1, q)."""
    return float(np.sqrt(1 - 2 * q + 2 * q * q) / (q * (1 - q)))


def error_quantile(probability: Floats, q: float) -> Floats:
    """Return the inverse CDF of ALD(0, 1, q)."""
    below = np.log(probability / q) / (1 - q)
    return np.where(probability < q, below, -np.log((1 - probability) / (1 - q)) / q)


class LaplaceFamily(IndependentFamily):
    """Asymmetric-Laplace errors, under a normal or a lasso prior."""

    tag = "laplace"
    error_distribution = "Laplace"
    has_one_mode = has_costly_gradient = is_one_quantile = True

    def __init__(
        self, terms: int, level_weights: Floats, quantile: float, prior: NormalPrior | LassoPrior
    ) -> None:
        super().__init__(terms, level_weights)
        self.q, self.quantiles, self.prior = quantile, (quantile,), prior
        self.name = "BORPS (lasso)" if isinstance(prior, LassoPrior) else "BORPS"
        self.has_weak_prior = prior == NormalPrior()
        # By value, so that a quantile's draws do not depend on which others are fitted with it.
        self.seed_key = int(np.float64(quantile).view(np.uint64))
        self.unit = error_sd(quantile)
        self.bound = CUTPOINT_BOUND * self.unit
        self.null_cutpoints = error_quantile(self.cumulative_share, quantile)
        self.gap_scales = self.softplus_scales(self.null_cutpoints)
        # A rough guess at the Fisher information on one slope: a quarter of what the latent values
        # themselves would give.
        self.information = quantile * (1 - quantile) * level_weights.sum() / 4
        self.lasso: tuple[float, float] | None = None
        if isinstance(prior, LassoPrior):
            self.lasso = (prior.shape, prior.rate * self.unit**2)
            self.mean, self.precision = np.zeros((2, terms))
            self.add_block("lambda", 1, None, "lasso penalty", exponentiated)
        else:
            self.mean = per_term("mean", prior.mean, terms) * self.unit
            self.precision = (per_term("scale", prior.scale, terms) * self.unit) ** -2

    def settings(self) -> State:
        return {"quantile": self.q, "prior": self.prior}

    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        flat = np.zeros(self.size - self.terms)
        return kernel.LaplaceTarget(
            rows,
            monitor,
            quantile=self.q,
            mean=np.concatenate([self.mean, flat]),
            precision=np.concatenate([self.precision, flat]),
            gap_scales=self.gap_scales,
            anchor=self.anchor,
            bound=self.bound,
            lasso=self.lasso,
            information=self.information,
        )

    def sweep(
        self,
        rows: kernel.Rows,
        monitor: kernel.Monitor,
        parameters: Floats,
        variance_prior: tuple[float, float] | None = None,
    ) -> kernel.Sweep:
        return kernel.Sweep(
            rows,
            monitor,
            quantile=self.q,
            parameters=parameters,
            mean=self.mean,
            precision=np.diag(self.precision),
            interval=(-self.bound, self.bound),
            lasso=self.lasso,
            variance_prior=variance_prior,
        )

    def start(self, rng: np.random.Generator) -> Floats:
        log_penalty = np.full(self.size - self.delta.stop, -np.log(self.unit))
        return np.concatenate([np.zeros(self.terms), self.null_cutpoints, log_penalty])

    def rough_sd(self) -> Floats:
        cutpoints = self.gap_scales.copy()
        cutpoints[self.anchor] = self.information**-0.5
        penalty = [self.terms**-0.5] if self.lasso else []
        return np.concatenate([(self.information + self.precision) ** -0.5, cutpoints, penalty])

    def log_prior_constant(self) -> float:
        if self.lasso is None:
            slopes = 0.5 * np.log(self.precision / (2 * np.pi)).sum()
        else:
            shape, rate = self.lasso
            slopes = shape * np.log(rate) - lgamma(shape) - (self.terms - 1) * np.log(2)
        return float(slopes) + self.log_cutpoint_density()

    def coefficients(self, parameters: Floats) -> Floats:
        return parameters[None, :, : self.delta.stop]

    def latent_cdf(self, X: Floats, parameters: Floats, z: Floats) -> Floats:
        values = self.distances(X, parameters, z)
        kernel.apply_laplace_cdf(values.reshape(-1), self.q)
        return values

    def sum_latent_cdf(
        self, X: Floats, parameters: Floats, z: Floats, weights: Floats | None
    ) -> Floats:
        if np.abs(z).max() * max(self.q, 1 - self.q) > kernel.LARGEST_EXPONENT:
            # Far-off cutpoints, as at an extreme quantile, would overflow the kernel's factors.
            return super().sum_latent_cdf(X, parameters, z, weights)
        beta = parameters[:, self.beta]
        return kernel.sum_laplace_cdf(np.ascontiguousarray(X), beta, z, self.q, weights)

    def log_probability(self, X: Floats, codes: Integers, parameters: Floats) -> Floats:
        # The form that the kernel uses: see _kernel/laplace.pxi.
        q, eta = self.q, X @ parameters[:, self.beta].T
        low, high = self.level_bounds(codes, parameters)
        t = np.clip(eta, low, high)
        inside = -q * np.expm1((1 - q) * (low - t)) - (1 - q) * np.expm1(q * (t - high))
        return np.log(inside) - np.maximum(q * (t - eta), (q - 1) * (t - eta))

    def latent_quantile(self, X: Floats, parameters: Floats, quantile: float) -> Floats:
        return X @ parameters[:, self.beta].T + error_quantile(np.array(quantile), self.q)


# --- The BORPS posterior as the paper states it, with a free error scale sigma.


class PaperFamily(LaplaceFamily):
    """Lays out the paper's draws. They are read at sigma = 1, through the likelihood alone."""

    tag = "paper"
    has_free_scale = True
    marginal_likelihood_refusal = (
        "The marginal likelihood means nothing under the paper's prior: the arbitrary widths of "
        'its priors on the scale and the cutpoints decide it. Fit with sampler="auto", or compare '
        'by "loo".'
    )

    def __init__(self, terms: int, level_weights: Floats, quantile: float) -> None:
        super().__init__(terms, level_weights, quantile, NormalPrior())
        self.name, self.has_weak_prior = "BORPS (paper's sampler)", False
        self.sigma = self.add_block("sigma", 1, None, "sigma")
        self._identified = LaplaceFamily(terms, level_weights, quantile, NormalPrior(0.0, 1e30))
        self._identified.bound = np.inf  # a flat prior, since these columns are not scaled

    def settings(self) -> State:
        return {"quantile": self.q}

    def at_unit_scale(self, parameters: Floats) -> tuple[Family, Floats]:
        return self._identified, parameters[:, : self.delta.stop] / parameters[:, self.sigma]
