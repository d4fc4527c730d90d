"""Both of Alhamzawi's samplers with a random intercept, against importance sampling."""

from functools import cache, partial

import numpy as np
import pytest
import reference
from scipy import special, stats

import borps
from borps import baselines

rng = np.random.default_rng(0)
group = np.repeat(np.arange(6), [1, 2, 3, 3, 4, 5])
x = rng.normal(size=len(group))
y = np.digitize(x + 2 * rng.normal(size=6)[group] + 2 * rng.normal(size=len(group)), [-1, 1])
Q, PENALTY, VARIANCE = 0.3, (4.0, 2.0), (4.0, 9.0)
MODEL = borps.Model(x, y, groups=group)
SETTINGS = {"modified": True, "penalty_prior": PENALTY, "variance_prior": VARIANCE, "rng": 0}


def log_density(theta):
    """Take the slope, the first cutpoint, and the logarithms of the gap, of λ and of the SD."""
    slope, first, (gap, penalty, sd) = theta[:, :1], theta[:, 1:2], np.exp(theta[:, 2:].T)
    prior = stats.laplace.logpdf(slope[:, 0], scale=1 / penalty) + theta[:, 2:] @ [1, 2, 2]
    prior += stats.gamma.logpdf(penalty**2, PENALTY[0], scale=1 / PENALTY[1])
    prior += stats.invgamma.logpdf(sd**2, VARIANCE[0], scale=VARIANCE[1])
    edges = reference.level_edges(first + gap[:, None] * [0, 1], y)
    u = np.linspace(-5, 5, 31)
    eta = slope * x + u[:, None, None] * sd[:, None]
    rows = reference.laplace_log_mass(edges[0] - eta, edges[1] - eta, Q)
    groups = np.add.reduceat(rows, np.searchsorted(group, np.arange(6)), axis=2)
    return prior + special.logsumexp(groups - u[:, None, None] ** 2 / 2, axis=0).sum(axis=1)


@cache
def exact():
    """Return the posterior means of theta and its square, with their errors, for two priors."""
    centre, covariance = np.array([0.5, 0, 1, 0.3, 0.5]), np.diag([1, 4, 0.3, 0.1, 0.1])
    for count in (5000, 60_000):
        theta, weights = reference.importance_sample(log_density, centre, covariance, count)
        centre, covariance = weights @ theta, np.cov(theta.T, aweights=weights)
    wrong = weights * np.exp(-0.2 * VARIANCE[1] * np.exp(-2 * theta[:, 4]))  # a scale 20% larger
    values = np.hstack([theta, theta**2])
    return [reference.weighted_moments(values, w / w.sum())[::2] for w in (weights, wrong)]


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "paper"])
@pytest.mark.filterwarnings("ignore:.*not clearly positive")
def test_longitudinal_moments(sampler):
    draws = 40_000 if sampler == "paper" else 10_000
    result = baselines.alhamzawi(MODEL, Q, sampler=sampler, draws=draws, chains=4, **SETTINGS)
    assert result.auxiliary().index[-1] == "group SD"
    low, high, penalty, sd = np.moveaxis(result._auxiliary.draws, 2, 0)
    slope = result._coefficients.draws[..., 0] * high
    theta = np.dstack([slope, low, *np.log([high - low, penalty, sd])])
    mean, error = reference.chain_mean(np.dstack([theta, theta**2]))
    right, wrong = (np.abs((mean - m) / np.hypot(error, e)).max() for m, e in exact())
    assert right < reference.Z_LIMIT < wrong


def test_the_other_methods_refuse_groups_and_all_refuse_slopes():
    or2 = partial(baselines.rahman_or2, cutpoints=(0, 3))
    for method in (baselines.rahman_or1, or2, baselines.quantreg):
        with pytest.raises(ValueError, match="has no random effects"):
            method(MODEL, Q)
    with pytest.raises(ValueError, match="has no random effects"):
        baselines.probit(MODEL)
    data = {"y": y, "x": x, "id": group}
    with pytest.raises(ValueError, match="no random slopes"):
        baselines.alhamzawi(borps.Model.from_formula("y ~ x + (1 + x | id)", data), Q)
    with pytest.raises(ValueError, match="at least one term"):
        baselines.alhamzawi(borps.Model.from_formula("y ~ 1", data), Q)
