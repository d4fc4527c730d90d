"""The posteriors of OR1 and AM, both on the columns as they are."""

import numpy as np

from borps._data.matrix import INTERCEPT
from borps._data.table import Table
from borps._families.family import exponentiated
from borps._families.laplace import LaplaceFamily
from borps._families.random_effects import GroupedFamily
from borps._runtime.cpu import kernel
from borps._utils.types import Floats
from borps.priors import NormalPrior, PaperPrior


class _UnscaledFamily(LaplaceFamily):
    def __init__(self, table: Table, quantile: float, intercept: bool) -> None:
        sizes = np.hypot(table.centre, table.column_sd)
        self.column_sizes = np.insert(sizes, 0, 1.0) if intercept else sizes
        super().__init__(len(self.column_sizes), table.level_weights(), quantile, NormalPrior())

    def rough_sd(self) -> Floats:
        sd = super().rough_sd()
        sd[self.beta] /= self.column_sizes
        return sd


class OR1Family(_UnscaledFamily):
    """A normal prior on the slopes, minus the intercept, and the log gaps."""

    def __init__(self, table: Table, quantile: float, mean: Floats, variance: Floats) -> None:
        super().__init__(table, quantile, intercept=False)
        self.prior_mean, self.prior_variance = mean, variance

    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        return kernel.LaplaceTarget(
            rows, monitor, quantile=self.q, mean=self.prior_mean, precision=1 / self.prior_variance
        )

    def rough_sd(self) -> Floats:
        sd = super().rough_sd()
        sd[self.terms] = sd[self.terms + self.anchor]
        sd[self.terms + 1 :] = (self.level_weights[1:-1] + 1) ** -0.5
        return np.minimum(sd, np.sqrt(self.prior_variance))


class AlhamzawiFamily(_UnscaledFamily):
    """The Bayesian lasso on every coefficient, with the paper's ordered uniform cutpoints."""

    def __init__(
        self, table: Table, quantile: float, intercept: bool, lasso: tuple[float, float]
    ) -> None:
        super().__init__(table, quantile, intercept)
        self.bound = PaperPrior().interval[1]
        self.lasso = lasso
        self.penalty = self.add_block("lambda", 1, None, "lambda", exponentiated)
        self.mean, self.precision = np.zeros((2, self.terms))
        self.typical_penalty = float(np.sqrt(lasso[0] / lasso[1]))

    def start(self, rng: np.random.Generator) -> Floats:
        start = super().start(rng)
        start[self.penalty] = np.log(self.typical_penalty)
        return start

    def rough_sd(self) -> Floats:
        sd = super().rough_sd()
        sd[self.beta] = np.minimum(sd[self.beta], 1 / self.typical_penalty)
        return sd


class LongitudinalFamily(GroupedFamily):
    """Alhamzawi's random intercepts, whose variance is inverse-gamma with (shape, scale)."""

    def __init__(
        self, inner: LaplaceFamily, table: Table, variance_prior: tuple[float, float]
    ) -> None:
        super().__init__(inner, table, (INTERCEPT,))
        self._sweep = inner.sweep
        self.variance_prior = shape, scale = variance_prior
        self.sd_prior = (2 * shape + 1, 0.0, scale)

    def sweep(self, rows: kernel.Rows, monitor: kernel.Monitor, parameters: Floats) -> kernel.Sweep:
        return self._sweep(rows, monitor, parameters, self.variance_prior)
