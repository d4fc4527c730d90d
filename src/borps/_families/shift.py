"""Models whose terms only shift the latent variable, under the priors that a user can choose."""

from math import lgamma

import numpy as np

from borps._families.family import CUTPOINT_BOUND, IndependentFamily, exponentiated
from borps._utils.arguments import per_term
from borps._utils.types import Floats, State
from borps.priors import LassoPrior, NormalPrior


class ShiftFamily(IndependentFamily):
    """z = x'beta + e. Parameters are beta, the cutpoints and, with a lasso, log lambda.

    Parameters
    ----------
    terms, level_weights
        As for `Family`.
    prior
        The prior of the slopes.
    unit
        The SD of e, in which that prior is stated.
    information
        A rough guess at the Fisher information on one slope.
    """

    has_one_mode = True
    null_cutpoints: Floats  # those that give the levels their shares when the slopes are zero
    gap_scales: Floats

    def __init__(
        self,
        terms: int,
        level_weights: Floats,
        prior: NormalPrior | LassoPrior,
        unit: float,
        information: float,
    ) -> None:
        super().__init__(terms, level_weights)
        self.prior, self.has_weak_prior = prior, prior == NormalPrior()
        self.unit, self.bound, self.information = unit, CUTPOINT_BOUND * unit, information
        self.lasso: tuple[float, float] | None = None
        if isinstance(prior, LassoPrior):
            if not terms:
                raise ValueError(
                    "A lasso shrinks slopes, and the model has no terms. Leave it out."
                )
            self.name, self.has_smooth_prior = f"{self.name} (lasso)", False
            self.lasso = (prior.shape, prior.rate * unit**2)
            self.mean, self.precision = np.zeros((2, terms))
            self.add_block("lambda", 1, None, "lasso penalty", exponentiated)
        else:
            self.mean = per_term("mean", prior.mean, terms) * unit
            self.precision = (per_term("scale", prior.scale, terms) * unit) ** -2

    def prior_keywords(self) -> State:
        """Return the prior as the kernel's `ShiftTarget` takes it."""
        flat = np.zeros(self.size - self.terms)
        return {
            "mean": np.concatenate([self.mean, flat]),
            "precision": np.concatenate([self.precision, flat]),
            "gap_scales": self.gap_scales,
            "anchor": self.anchor,
            "bound": self.bound,
            "lasso": self.lasso,
            "information": self.information,
        }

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
