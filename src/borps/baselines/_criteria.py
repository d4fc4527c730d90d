"""The DIC and the log marginal likelihood of Rahman's two models."""

from dataclasses import dataclass

import numpy as np

from borps._inference.evidence import log_evidence
from borps._runtime.cpu import kernel
from borps._utils.types import Floats
from borps.baselines._inputs import table_with_intercept
from borps.model import Model


@dataclass(frozen=True, eq=False)
class RahmanModel:
    """OR1, or with `cutpoints` OR2.

    A point is the intercept, the slopes, and then the log gaps or log sigma.
    """

    model: Model
    quantile: float
    mean: Floats  # of the normal prior, which covers all of a point but log sigma
    variance: Floats
    seed: list[int]  # of the importance draws, so that a result always gives the same figures
    cutpoints: tuple[float, float] | None = None
    sigma_prior: tuple[float, float] | None = None

    def criteria(self, draws: Floats) -> dict[str, float]:
        """Take draws as (draw, parameter), of what the result reports: sigma, not its log."""
        table = table_with_intercept(self.model._table)
        flat = np.zeros(table.X.shape[1] + table.levels - 1)
        target = kernel.LaplaceTarget(
            table.rows(), kernel.Monitor(), quantile=self.quantile, mean=flat, precision=flat
        )

        def log_likelihood(points: Floats) -> Floats:
            return target.log_likelihood(np.ascontiguousarray(self._at_unit_scale(points)))

        points = np.vstack([draws, draws.mean(axis=0)])
        if self.cutpoints is not None:
            points[:, -1] = np.log(points[:, -1])
        deviance = -2 * log_likelihood(points)
        complexity = float(deviance[:-1].mean() - deviance[-1])
        evidence, error = log_evidence(
            lambda at: log_likelihood(at) + self._log_prior(at), points[:-1], self.seed
        )
        return {
            "dic": float(deviance[-1]) + 2 * complexity,
            "p_dic": complexity,
            "log_marginal_likelihood": evidence,
            "log_marginal_mcse": error,
        }

    def _at_unit_scale(self, points: Floats) -> Floats:
        """Return the coefficients and every cutpoint, over sigma."""
        beta, logs = np.hsplit(points, [len(self.model.terms) + 1])
        if self.cutpoints is None:
            return np.hstack([beta, np.insert(np.exp(logs).cumsum(axis=1), 0, 0.0, axis=1)])
        return np.hstack([beta, np.tile(self.cutpoints, (len(beta), 1))]) * np.exp(-logs)

    def _log_prior(self, points: Floats) -> Floats:
        from scipy.stats import loggamma, norm

        normal = norm.logpdf(points[:, : len(self.mean)], self.mean, np.sqrt(self.variance))
        if self.sigma_prior is None:
            return normal.sum(axis=1)
        shape, scale = self.sigma_prior  # scale / sigma is Gamma(shape)
        return normal.sum(axis=1) + loggamma.logpdf(np.log(scale) - points[:, -1], shape)
