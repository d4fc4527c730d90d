"""Whole fits of the Bayesian comparison methods to a tiny family, against quadrature.

Every prior differs from its default, and between the intercept and the slope, so that one applied
to the wrong parameter is seen. The negative controls change the quantile, and then the prior.
"""

from functools import cache

import numpy as np
import pytest
import reference
from scipy import special, stats

import borps
from borps import baselines

x = np.array([0.2, 1.9, 0.7, 1.1, 3.0, 0.4, 2.2, 1.5, 2.6, 1.0, 3.4, 2.0, 0.9, 2.9])
y = np.array([0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2])
Q, WRONG_Q, WRONG_PRIOR = 0.3, 0.35, 1.3
MEAN, VARIANCE = np.array([0.8, -0.2]), np.array([1.5, 0.6])
GAP, SIGMA, PENALTY, CUTPOINTS = (0.4, 0.2), (6.0, 5.0), (4.0, 2.0), (0.5, 3.0)


def integrate(log_density, *ranges, points=36):
    """Return Gauss-Legendre nodes on a box, their posterior weights, and the log integral."""
    unit, weight = np.polynomial.legendre.leggauss(points)
    axes = [low + (high - low) * (unit + 1) / 2 for low, high in ranges]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(ranges))
    widths = [np.log(weight * (high - low) / 2) for low, high in ranges]
    log_mass = sum(np.meshgrid(*widths, indexing="ij")).ravel() + log_density(grid)
    return grid, special.softmax(log_mass), special.logsumexp(log_mass)


def rahman_log_likelihood(method, q, theta):
    """Take theta as intercept, slope, and the log gap or log sigma."""
    beta, last = theta[:, :2], np.exp(theta[:, 2:])
    scaled = (beta, last * [0, 1]) if method == "or1" else (beta / last, CUTPOINTS / last)
    return reference.laplace_log_likelihood(np.column_stack([np.ones(len(x)), x]), y, q, *scaled)


@cache
def rahman_exact(method, q=Q, stretch=1.0):
    """Return the moments of what a result reports, and the log marginal likelihood."""

    def log_density(theta):
        prior = stats.norm.logpdf(theta[:, :2], MEAN, np.sqrt(VARIANCE)).sum(axis=1)
        if method == "or1":
            prior += stats.norm.logpdf(theta[:, 2], GAP[0], np.sqrt(stretch * GAP[1]))
        else:
            sigma = np.exp(theta[:, 2])
            prior += stats.invgamma.logpdf(sigma, SIGMA[0], scale=stretch * SIGMA[1]) + theta[:, 2]
        return prior + rahman_log_likelihood(method, q, theta)

    theta, weights, log_evidence = integrate(log_density, (-5, 5), (-2.5, 3), (-2, 2.5))
    values = theta if method == "or1" else np.column_stack([theta[:, :2], np.exp(theta[:, 2])])
    return weights @ np.hstack([values, values**2]), log_evidence


def fit_rahman(method, **schedule):
    model, shared = borps.Model(x, y), {"beta_prior": (MEAN, VARIANCE), "rng": 0, **schedule}
    if method == "or1":
        return baselines.rahman_or1(model, Q, gap_prior=GAP, **shared)
    return baselines.rahman_or2(model, Q, cutpoints=CUTPOINTS, sigma_prior=SIGMA, **shared)


def draws_of(result):
    return np.dstack([result._coefficients.draws, result._auxiliary.draws])


def assert_only_the_right_target_fits(estimate, error, exact):
    targets = [exact(), exact(q=WRONG_Q), exact(stretch=WRONG_PRIOR)]
    right, *wrong = (np.max(np.abs(estimate - target) / error) for target in targets)
    assert right < reference.Z_LIMIT < min(wrong)


@pytest.mark.parametrize("method", ["or1", "or2"])
def test_rahman_moments_and_criteria(method):
    result = fit_rahman(method, draws=20_000)
    draws = draws_of(result)
    assert_only_the_right_target_fits(
        *reference.chain_mean(np.dstack([draws, draws**2])),
        lambda **change: rahman_exact(method, **change)[0],
    )

    criteria = result.criteria().squeeze()
    # The evidence can be flat in the quantile, so here the prior alone is the control.
    right, wrong = (
        abs(criteria["log_marginal_likelihood"] - rahman_exact(method, stretch=stretch)[1])
        for stretch in (1.0, 2.0)
    )
    assert right < reference.Z_LIMIT * criteria["log_marginal_mcse"] < wrong
    theta = np.vstack([*draws, draws.mean(axis=(0, 1))])
    if method == "or2":
        theta[:, 2] = np.log(theta[:, 2])
    deviance = -2 * rahman_log_likelihood(method, Q, theta)
    assert criteria["dic"] == pytest.approx(2 * deviance[:-1].mean() - deviance[-1], rel=1e-9)


@cache
def alhamzawi_exact(modified, q=Q, stretch=1.0):
    """Return E[slope, cutpoints less the intercept, their squares, λ] and E|intercept|.

    Measured from the intercept the cutpoints stay flat, so the intercept integrates to one and
    leaves the rest as they are in the modified method.
    """
    levels = (np.arange(4000) + 0.5) / 4000
    penalty = np.sqrt(stats.gamma.ppf(levels, PENALTY[0], scale=1 / (stretch * PENALTY[1])))

    def mixed_over_penalty(slope, power):
        slopes, which = np.unique(slope, return_inverse=True)
        density = stats.laplace.pdf(slopes[:, None], scale=1 / penalty)
        return (density * penalty**power).mean(axis=1)[which]

    def parameters(nodes):
        """Cube the slope's axis, which smooths the prior's kink, and shear the cutpoints'."""
        slope = nodes[:, :1] ** 3
        return np.hstack([slope, np.cumsum(nodes[:, 1:], axis=1) + slope * x.mean()])

    def log_density(nodes):
        theta = parameters(nodes)
        prior = np.log(mixed_over_penalty(theta[:, 0], 0) * nodes[:, 0] ** 2)
        return prior + reference.laplace_log_likelihood(x[:, None], y, q, *np.hsplit(theta, [1]))

    nodes, weights, _ = integrate(log_density, (-1.7, 1.9), (-6, 6), (0, 13), points=48)
    theta = parameters(nodes)
    of_penalty = [mixed_over_penalty(theta[:, 0], power) for power in (0, 1, -1)]
    means = [mean / of_penalty[0] for mean in of_penalty[1 : 3 - modified]]
    return weights @ np.column_stack([theta, theta**2, *means])


@pytest.mark.parametrize("sampler", ["auto", "paper"])
@pytest.mark.parametrize("modified", [False, True])
@pytest.mark.filterwarnings("ignore:.*not clearly positive")
def test_alhamzawi_moments(modified, sampler):
    result = baselines.alhamzawi(
        borps.Model(x, y),
        Q,
        modified=modified,
        penalty_prior=PENALTY,
        sampler=sampler,
        draws=40_000 if sampler == "paper" else 10_000,
        chains=4,
        rng=0,
    )
    if modified:
        ratio, low, high, penalty = np.moveaxis(draws_of(result), 2, 0)
        theta, rest = np.dstack([ratio * high, low, high]), [penalty]
        estimate = result.summary()["estimate"].item()
        assert estimate == pytest.approx(theta[..., 0].mean() / high.mean())
    else:
        intercept, slope, low, high, penalty = np.moveaxis(draws_of(result), 2, 0)
        theta = np.dstack([slope, low - intercept, high - intercept])
        rest = [penalty, np.abs(intercept)]
    assert_only_the_right_target_fits(
        *reference.chain_mean(np.dstack([theta, theta**2, *rest])),
        lambda **change: alhamzawi_exact(modified, **change),
    )
