"""The BORPS posterior as the paper states it, with a free error scale sigma."""

import numpy as np

from borps._families.family import Family
from borps._families.laplace import LaplaceFamily
from borps._utils.types import Floats, State
from borps.priors import NormalPrior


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
