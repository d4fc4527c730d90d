"""The posteriors of OR1 and AM, for the collapsed move. Both are on the columns as they are."""

import numpy as np

from borps._data.table import Table
from borps._families.laplace import LaplaceProblem
from borps._runtime.cpu import kernel
from borps._utils.types import Floats
from borps.priors import NormalPrior, PaperPrior


class _UnscaledProblem(LaplaceProblem):
    def __init__(self, table: Table, quantile: float, intercept: bool) -> None:
        sizes = np.hypot(table.centre, table.scale)
        self.column_sizes = np.insert(sizes, 0, 1.0) if intercept else sizes
        super().__init__(len(self.column_sizes), table.level_mass(), quantile, NormalPrior())

    def rough_sd(self) -> Floats:
        sd = super().rough_sd()
        sd[: self.terms] /= self.column_sizes
        return sd


class OR1Problem(_UnscaledProblem):
    """Its point is the slopes, minus the intercept, and the log gaps, under a normal prior."""

    def __init__(self, table: Table, quantile: float, mean: Floats, variance: Floats) -> None:
        super().__init__(table, quantile, intercept=False)
        self.point_mean, self.point_variance = mean, variance

    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        return kernel.LaplaceTarget(
            rows, monitor, quantile=self.q, mean=self.point_mean, precision=1 / self.point_variance
        )

    def rough_sd(self) -> Floats:
        sd = super().rough_sd()
        sd[self.terms] = sd[self.terms + self.anchor]
        sd[self.terms + 1 :] = (self.level_mass[1:-1] + 1) ** -0.5
        return np.minimum(sd, np.sqrt(self.point_variance))


class AlhamzawiProblem(_UnscaledProblem):
    """The Bayesian lasso on every coefficient, with the paper's ordered uniform cutpoints."""

    def __init__(
        self, table: Table, quantile: float, intercept: bool, lasso: tuple[float, float]
    ) -> None:
        super().__init__(table, quantile, intercept)
        self.bound = PaperPrior().interval[1]
        self.lasso, self.extras = lasso, 1
        self.mean, self.precision = np.zeros((2, self.terms))
        self.typical_penalty = float(np.sqrt(lasso[0] / lasso[1]))

    def start(self, rng: np.random.Generator) -> Floats:
        return np.append(super().start(rng)[:-1], np.log(self.typical_penalty))

    def rough_sd(self) -> Floats:
        sd = super().rough_sd()
        sd[: self.terms] = np.minimum(sd[: self.terms], 1 / self.typical_penalty)
        return sd
