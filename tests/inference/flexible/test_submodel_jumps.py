"""The flexible form: its density against an independent one, and its chains against enumeration."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import reference
from scipy import special, stats

import borps
from borps._families import FlexibleFamily
from borps._inference.flexible.search import search
from borps._runtime.cpu import kernel
from borps.model import checked_data

x, LEVELS = np.array([-1.0, 0.0, 1.0]), 4
COUNTS = np.array([[16, 22, 9, 3], [12, 8, 11, 19], [7, 9, 12, 22]])
SD = np.array([10 * stats.logistic.std(), 0.7, 0.7, 0.25, 0.25, 0.4])  # beta, tails, components
ODDS = np.array([1.2, 0.1, 0.3])  # spread, bend, curve
FORMS = np.array(list(product([False, True], repeat=3)))


def inverse(function, values):
    """Invert a rising function by bisection."""
    low, high = np.full((2, *values.shape), [[[-12.0]], [[12.0]]])
    for _ in range(45):
        middle = (low + high) / 2
        is_below = function(np.sinh(middle)) < values
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return np.sinh(low)


def cumulative(cutpoints, location, spread, bend, powers):
    """Return P(z < cutpoint). Every array is (draws, any)."""
    left, right = reference.joint_scale(1 + spread - bend), reference.joint_scale(1 + spread + bend)

    def latent(e):
        return location + (right + left) / 2 * e + (right - left) / 2 * (np.hypot(e, 1) - 1)

    return reference.joint_cdf(inverse(latent, cutpoints), powers[:, :1], powers[:, 1:])


@pytest.mark.parametrize("weighted", [False, True])
def test_density_and_gradient(weighted):
    X, y = reference.ordinal_data(300, (0.5, -0.5, 0.2), (-1.0, 0.0, 1.0))
    rng = np.random.default_rng(0)
    design, table = checked_data(borps.Model(X, y, weights=rng.random(300) if weighted else None))
    family = search(design, table, (0.5,), kernel.Monitor()).space.family
    assert isinstance(family, FlexibleFamily)
    own = family.prepare(table)
    target = family.target(own.rows(), kernel.Monitor())
    points = target.unconstrain(family.start(rng)[None]) + 0.2 * rng.normal(size=(4, family.size))
    theta = target.constrain(points)
    np.testing.assert_allclose(target.unconstrain(theta), points, atol=1e-9)

    columns = (own.X - own.centre) / own.column_sd
    Z, added = columns[:, :3], columns[:, 3:]
    moments = np.column_stack([np.ones(300), Z]).T * design.total_weights @ added
    np.testing.assert_allclose(moments, 0, atol=1e-8)
    np.testing.assert_allclose(np.average(added**2, axis=0, weights=design.total_weights), 1)
    location = theta[:, family.beta] @ Z.T + theta[:, family.alpha] @ added.T
    rest = (
        theta[:, family.gamma] @ Z.T,
        theta[:, family.kappa] @ Z.T,
        np.exp(theta[:, family.tails]),
    )
    low, high = (
        np.where(np.isinf(edge), edge > 0, cumulative(edge, location, *rest))
        for edge in reference.level_edges(theta[:, family.delta], y)
    )
    assert (rest[0] - np.abs(rest[1]) < -0.8).any(), "some scale must be below the knee"
    found = family.log_probability(Z, y, theta)
    np.testing.assert_allclose(np.exp(found.T), high - low, atol=1e-10)
    np.testing.assert_allclose(
        target.log_likelihood(theta), design.total_weights @ found, rtol=1e-10
    )
    levels = np.diff(
        family.latent_cdf(Z, theta, theta[:, family.delta]), axis=1, prepend=0, append=1
    )
    np.testing.assert_allclose(levels[np.arange(300), y], np.exp(found), atol=1e-13)

    steps = 1e-6 * np.eye(target.size)
    for point, value, gradient in zip(points, *target.evaluate(points), strict=True):
        differences = (target.evaluate(point + steps)[0] - target.evaluate(point - steps)[0]) / 2e-6
        np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-8 * abs(value))


def log_likelihood(theta):
    """Return the log-likelihood for rows of (beta, tails, components, the cutpoints' log-odds)."""
    z, curve = stats.zscore(x), stats.zscore(x**2)  # the rows are balanced, so these are orthogonal
    powers = np.exp(theta[:, 1:3])
    cutpoints = inverse(
        lambda e: reference.joint_cdf(e, powers[:, :1], powers[:, 1:]), special.expit(theta[:, 6:])
    )
    z, curve = z.repeat(LEVELS - 1), curve.repeat(LEVELS - 1)
    location = theta[:, :1] * z + theta[:, 5:6] * curve
    below = cumulative(
        np.tile(cutpoints, 3), location, theta[:, 3:4] * z, theta[:, 4:5] * z, powers
    )
    shares = np.diff(below.reshape(-1, 3, LEVELS - 1), prepend=0, append=1)
    return (COUNTS * np.log(np.maximum(shares, 1e-300))).sum(axis=(1, 2))


def statistics(theta):
    """Return an indicator of each submodel, the parameters whose sign is fixed, and all squares."""
    is_form = ((theta[..., None, 3:6] != 0) == FORMS).all(axis=-1)
    return np.concatenate([is_form, theta[..., :5], theta[..., :6] ** 2], axis=-1)


@cache
def enumerated():
    """Return importance draws of every submodel, and log weights without the prior odds."""
    samples, log_weights = [], []
    for index, submodel in enumerate(FORMS):
        kept = np.r_[True, True, True, submodel, True, True, True]
        centre = np.array([0.6, 0, 0, 0, 0, 0, -1.2, 0, 1.1])[kept]
        covariance = np.diag(np.array([0.2, 0.7, 0.7, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2])[kept] ** 2)
        for count in (2000, 2000, 12_000):
            proposal = stats.multivariate_t(centre, covariance, df=8, seed=index + count)
            theta = np.zeros((count, 9))
            theta[:, kept] = draws = proposal.rvs(count)
            prior = stats.norm.logpdf(theta[:, :6], scale=SD) @ kept[:6]
            log_weight = log_likelihood(theta) + prior - proposal.logpdf(draws)
            weights = special.softmax(log_weight)
            centre, covariance = weights @ draws, np.cov(draws.T, aweights=weights)
        samples.append(theta)
        log_weights.append(log_weight)
    return np.concatenate(samples), np.concatenate(log_weights)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted scale")
def test_chains_match_the_enumeration_of_forms():
    model = borps.Model(x.repeat(LEVELS), np.tile(np.arange(LEVELS), 3), counts=COUNTS.ravel())
    posterior = model.fit_joint(draws=20_000, threads=1, rng=0)._posterior
    family, (draws,) = posterior.family, posterior.parameters
    components = (family.beta, family.tails, family.gamma, family.kappa, family.alpha)
    mean, error = reference.chain_mean(statistics(np.dstack([draws[..., b] for b in components])))
    assert mean[: len(FORMS)].min() > 1 / 300, "a rarer submodel is kept at random"

    theta, log_weights = enumerated()

    def worst_z(odds):
        weights = special.softmax(log_weights + (theta[:, 3:6] != 0) @ np.log(odds))
        exact, _, its_error = reference.weighted_moments(statistics(theta), weights)
        return (np.abs(mean - exact) / np.hypot(error, its_error)).max()

    assert worst_z(ODDS) < reference.Z_LIMIT < worst_z(ODDS * [1.2, 1, 1])
