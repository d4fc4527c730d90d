"""The log marginal likelihood, by importance sampling around posterior draws."""

from collections.abc import Callable

import numpy as np

from borps._runtime.blas import one_blas_thread
from borps._runtime.seeds import root_seed
from borps._utils.types import Floats, Seed
from borps._warnings import ConvergenceWarning, warn

HIGHEST_PARETO_K = 0.7  # Vehtari et al. (2024): beyond it, importance sampling cannot be trusted
_DEGREES_OF_FREEDOM = 6  # polynomial tails keep the weights bounded for a log-concave posterior
_BATCH = 4000  # one batch usually reaches the wanted error
_MOST_BATCHES = 10
_WANTED_ERROR = 0.01  # in log units: a Bayes factor to about 1%
_FEWEST_EFFECTIVE = 200  # with fewer, the error estimate is itself unreliable


def log_evidence(
    log_density: Callable[[Floats], Floats], draws: Floats, rng: Seed, *, where: str = ""
) -> tuple[float, float]:
    """Estimate the log of the integral of a density, from a Student t fitted to its draws.

    Parameters
    ----------
    log_density : callable
        Maps points (k, d) to the normalised log prior plus the log-likelihood (k,), with -inf
        outside the support. It is called on this thread, with a few thousand points at a time.
    draws : ndarray of shape (m, d)
        Posterior draws in the same unconstrained coordinates. They only place the proposal.
    rng : int or numpy.random.Generator or None
        Seeds the proposals.
    where : str, optional
        Follows "The log marginal likelihood" in a warning, as in " at quantile 0.5".

    Returns
    -------
    estimate, monte_carlo_error : float
        NaN, with a warning, if the draws do not span their space.

    Warns
    -----
    ConvergenceWarning
        If a few weights dominate, so that neither number can be trusted.
    """
    from arviz_stats.base import array_stats
    from scipy import special, stats

    def distrust(reason: str) -> None:
        message = f"The log marginal likelihood{where} is unreliable: {reason}."
        warn(f"{message} Raise draws, or compare models by LOO.", ConvergenceWarning)

    generator, size = np.random.default_rng(root_seed(rng)), draws.shape[1]
    # Whitened, since SciPy takes a covariance with entries of very different sizes for singular.
    proposal = stats.multivariate_t(np.zeros(size), df=_DEGREES_OF_FREEDOM)
    log_weights = np.empty(0)
    with one_blas_thread():
        factor = _covariance_factor(draws)
        if factor is None:
            distrust("there are too few distinct draws to estimate it")
            return np.nan, np.nan
        for _ in range(_MOST_BATCHES):
            white = proposal.rvs(_BATCH, random_state=generator).reshape(_BATCH, size)
            points = draws.mean(axis=0) + white @ factor.T
            log_weights = np.append(log_weights, log_density(points) - proposal.logpdf(white))
            effective = 1 / np.square(special.softmax(log_weights)).sum()
            error = float(np.sqrt(max(1 / effective - 1 / len(log_weights), 0.0)))
            if error < _WANTED_ERROR:
                break

    if not effective >= _FEWEST_EFFECTIVE:
        distrust(f"{len(log_weights):,} importance draws are worth only {effective:.0f}")
    else:
        with np.errstate(all="ignore"):
            pareto_k = array_stats.psislw(-log_weights)[1]  # it negates its argument
        if pareto_k > HIGHEST_PARETO_K:
            distrust(f"its importance weights have Pareto k {pareto_k:.2f}, over 0.7")
    log_volume = np.log(np.diag(factor)).sum()
    return float(special.logsumexp(log_weights) - np.log(len(log_weights)) + log_volume), error


def _covariance_factor(draws: Floats) -> Floats | None:
    if len(np.unique(draws[:, 0])) <= draws.shape[1] or not np.isfinite(draws).all():
        return None
    try:
        return np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
    except np.linalg.LinAlgError:
        return None
