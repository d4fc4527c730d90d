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


def log_lasso_density(beta, shape, rate, unit):
    """Return the lasso's log density of one slope, with its penalty integrated out."""
    penalty = np.sqrt(stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, shape, scale=1 / rate))
    slopes, which = np.unique(beta, return_inverse=True)
    return np.log(stats.laplace.pdf(slopes[:, None], scale=unit / penalty).mean(axis=1))[which]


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
        log_weight += log_lasso_density(beta[:, 0], 3.0, 0.5, unit)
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


def logistic_moments(prior, stretch):
    """Return the proportional form's moments, under a prior that is `stretch` times as wide."""
    unit = stretch * stats.logistic.std()
    halves = [nodes(side, (-6, 4), (0, 9), points=40) for side in [(-4, 0), (0, 6)]]
    grid, log_weight = (np.concatenate(parts) for parts in zip(*halves, strict=True))
    beta, delta = grid[:, :1], np.cumsum(grid[:, 1:], axis=1)
    if isinstance(prior, borps.LassoPrior):
        log_weight += log_lasso_density(beta[:, 0], prior.shape, prior.rate, unit)
    else:
        log_weight += stats.norm.logpdf(beta[:, 0], prior.mean * unit / stretch, prior.scale * unit)
    low, high = (
        special.expit(edge - beta * stats.zscore(x)) for edge in reference.level_edges(delta, y)
    )
    log_weight += np.log(high - low).sum(axis=1)
    values = np.column_stack([beta / x.std(), delta + beta * x.mean() / x.std()])
    return special.softmax(log_weight) @ with_squares(values)


@pytest.mark.parametrize(
    "prior", [borps.NormalPrior(0.2, 0.5), borps.LassoPrior(3.0, 0.5)], ids=["normal", "lasso"]
)
def test_the_proportional_forms_posterior_moments(prior):
    fit = borps.Model(x, y).fit_joint(
        form="proportional", prior=prior, intervals="posterior", draws=40_000, rng=0
    )
    mean, error = reference.chain_mean(with_squares(np.dstack([fit.beta[0], fit.delta[0]])))
    right, wrong = ((np.abs(mean - logistic_moments(prior, s)) / error).max() for s in (1, 1.1))
    assert right < reference.Z_LIMIT < wrong
