"""Whole fits of a tiny family, warm-up included, against numerical integration."""

from functools import cache

import numpy as np
import pytest
import reference
from scipy import special, stats

import borps

x = np.array([0.2, 1.9, 0.7, 1.1, 3.0, 0.4, 2.2, 1.5, 2.6, 1.0, 3.4, 2.0, 0.9, 2.9])
y = np.array([0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2])
Q, WRONG_Q = 0.3, 0.33
PAPER = borps.PaperPrior(b0=0.5, B0=2.0, c0=4.0, d0=3.0, interval=(-2.0, 5.0))
WEIGHTS = np.linspace(0.3, 1.7, len(x))


def nodes(*ranges, points):
    """Return Gauss-Legendre nodes on a box, and the logarithm of their weights."""
    unit, weight = np.polynomial.legendre.leggauss(points)
    axes = [low + (high - low) * (unit + 1) / 2 for low, high in ranges]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(ranges))
    log_weights = [np.log(weight * (high - low) / 2) for low, high in ranges]
    return grid, sum(np.meshgrid(*log_weights, indexing="ij")).ravel()


def with_squares(values):
    return np.concatenate([values, values**2], axis=-1)


@cache
def exact_moments(kind, q):
    """Return E[beta, delta] and their squares, in the user's units."""
    if kind == "paper":
        grid, log_weight = nodes((-3, 4), (-2, 5), (0, 1), (-2.2, 1.8), points=26)
        beta, low, share, log_sigma = grid.T
        delta, sigma = np.column_stack([low, low + share * (5 - low)]), np.exp(log_sigma)[:, None]
        log_weight += np.log(5 - low) + log_sigma + stats.invgamma.logpdf(sigma[:, 0], 4, scale=3)
        log_weight += stats.norm.logpdf(beta, 0.5, np.sqrt(2))
        unit = beta[:, None] / sigma, delta / sigma
        log_weight += reference.laplace_log_likelihood(x[:, None], y, q, *unit)
        return special.softmax(log_weight) @ with_squares(np.column_stack([beta, delta, sigma]))

    unit = reference.laplace(q).std()
    halves = [nodes(side, (-8, 6), (0, 14), points=48) for side in [(-6, 0), (0, 8)]]
    grid, log_weight = (np.concatenate(parts) for parts in zip(*halves, strict=True))
    beta, delta = grid[:, :1], np.cumsum(grid[:, 1:], axis=1)
    if kind == "lasso":
        penalty = np.sqrt(stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, 3.0, scale=1 / 0.5))
        slopes, which = np.unique(beta, return_inverse=True)
        mixture = stats.laplace.pdf(slopes[:, None], scale=unit / penalty).mean(axis=1)
        log_weight += np.log(mixture)[which.ravel()]
    else:
        log_weight += stats.norm.logpdf(beta[:, 0], scale=10 * unit)
    mass = WEIGHTS if kind == "weighted" else np.ones(len(x))
    centre = np.average(x, weights=mass)
    sd = np.sqrt(np.average((x - centre) ** 2, weights=mass))
    log_weight += reference.laplace_log_likelihood(
        ((x - centre) / sd)[:, None], y, q, beta, delta, mass
    )
    values = np.column_stack([beta / sd, delta + beta * centre / sd])
    return special.softmax(log_weight) @ with_squares(values)


@pytest.mark.parametrize(
    ("kind", "sampler", "prior"),
    [
        ("default", "auto", None),
        ("default", "collapsed", None),
        ("weighted", "auto", None),
        ("lasso", "auto", borps.LassoPrior(3.0, 0.5)),
        ("paper", "paper", PAPER),
    ],
)
def test_posterior_moments(kind, sampler, prior):
    model = borps.Model(x, y, weights=WEIGHTS if kind == "weighted" else None)
    fit = model.fit(Q, sampler=sampler, prior=prior, draws=40_000, chains=4, rng=0)
    parts = [fit.beta[0], fit.delta[0]] + [fit.sigma[0, ..., None]] * (sampler == "paper")
    mean, error = reference.chain_mean(with_squares(np.concatenate(parts, axis=-1)))
    assert (np.abs(mean - exact_moments(kind, Q)) / error).max() < reference.Z_LIMIT
    assert (np.abs(mean - exact_moments(kind, WRONG_Q)) / error).max() > reference.Z_LIMIT


@cache
def joint_moments(spread_sd):
    """Integrate the joint model's seven parameters by adaptive importance sampling."""
    X, levels = reference.ordinal_data(80, (0.8,), (-1.0, 0.0, 1.0))
    sd = np.array([10 * stats.logistic.std(), spread_sd, 0.7, 0.7])

    def log_density(theta):
        prior = stats.norm.logpdf(theta[:, [0, 4, 5, 6]], scale=sd).sum(axis=1)
        return prior + reference.joint_log_likelihood(stats.zscore(X), levels, theta)

    centre, covariance = np.array([1.5, -1.5, 0, 1.5, 0, 0, 0]), 0.2 * np.eye(7)
    for seed, count in enumerate([5000, 5000, 60_000]):
        draws, weights = reference.importance_sample(
            log_density, centre, covariance, count, seed, 4
        )
        centre, covariance = weights @ draws, np.cov(draws.T, aweights=weights)
    mean, _, error = reference.weighted_moments(with_squares(draws), weights)
    return mean, error


@pytest.mark.filterwarnings("ignore:The fitted scale")
@pytest.mark.slow
def test_joint_posterior_moments():
    model = borps.Model(*reference.ordinal_data(80, (0.8,), (-1.0, 0.0, 1.0)))
    draws = model.fit_joint(draws=10_000, rng=0)._posterior.parameters[0]
    mean, error = reference.chain_mean(with_squares(draws))
    right, wrong = (
        (np.abs(mean - exact) / np.hypot(error, its_error)).max()
        for exact, its_error in (joint_moments(0.5), joint_moments(0.25))
    )
    assert right < reference.Z_LIMIT < wrong
