"""Calculations that share no code with borps, and simulated data for tests."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, special, stats

# Over some 2,000 comparisons, a true null fails one at this z about once in 700 runs of new seeds.
Z_LIMIT = 5.0
P_LIMIT = 2 * stats.norm.sf(Z_LIMIT)


def published(name):
    """Return X and y of a data set that is not ours to ship, or skip the test."""
    folder = os.environ.get("BORPS_OUTSIDE_DATA")
    if not folder or not (path := Path(folder, f"{name}.csv")).exists():
        pytest.skip(f"{name}.csv, of the R package bqror (GPL), is not in BORPS_OUTSIDE_DATA")
    frame = pd.read_csv(path)
    if name == "education":
        frame["fam_income"] = np.sqrt(frame["fam_income"])
    return frame.iloc[:, 1:], frame.iloc[:, 0]


def ordinal_data(n=300, slopes=(1.0, -0.5), cutpoints=(-0.5, 1.0), seed=0):
    """Return normal covariates and the levels 0, 1, ... that a probit model gives them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(slopes)))
    return X, np.digitize(X @ slopes + rng.normal(size=n), cutpoints)


def laplace(q):
    """Return ALD(0, 1, q) as a SciPy distribution."""
    return stats.laplace_asymmetric(np.sqrt(q / (1 - q)), scale=1 / np.sqrt(q * (1 - q)))


def laplace_log_mass(low, high, q):
    """Return log P(low < e < high) for e ~ ALD(0, 1, q), from whichever tail keeps its digits."""
    with np.errstate(all="ignore"):
        left = np.log(q) + (1 - q) * high + np.log(-np.expm1((1 - q) * (low - high)))
        right = np.log(1 - q) - q * low + np.log(-np.expm1(q * (low - high)))
        middle = np.log(1 - q * np.exp((1 - q) * low) - (1 - q) * np.exp(-q * high))
    return np.where(
        high <= low, -np.inf, np.where(high <= 0, left, np.where(low >= 0, right, middle))
    )


def level_edges(delta, y):
    """Return the cutpoints below and above each level, as (draws, rows); y may vary by draw."""
    edges = np.pad(delta, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    draw = slice(None) if np.ndim(y) == 1 else np.arange(len(edges))[:, None]
    return edges[draw, y], edges[draw, y + 1]


def laplace_log_likelihood(X, y, q, beta, delta, mass=1.0):
    """Return the log-likelihood for each row of beta and delta."""
    eta, (low, high) = beta @ X.T, level_edges(delta, y)
    return (mass * laplace_log_mass(low - eta, high - eta, q)).sum(axis=1)


def joint_cdf(e, left, right, bumps=None):
    """Return the CDF of the joint model's error, written with powers of e/2 + sqrt(1 + e^2/4)."""
    with np.errstate(all="ignore"):
        root = np.abs(e) / 2 + np.sqrt(1 + e * e / 4)
        base = np.where(e > 0, root, 1 / root)
        h = (base**right - 1) / right - (base**-left - 1) / left
    if bumps is not None:
        extra = interpolate.make_interp_spline(1.4 * np.arange(-4, 5), np.pad(bumps - 1, 1), k=1)
        area = extra.antiderivative()
        h = h + area(np.clip(h, -5.6, 5.6)) - area(0.0)
    return special.expit(h)


def joint_scale(u):
    with np.errstate(divide="ignore"):
        return np.where(u > 0.2, u, 0.04 / (0.4 - u))


def joint_log_likelihood(X, y, parameters, mass=1.0):
    """Return the log-likelihood for each row of (beta, delta, gamma, log left, log right)."""
    p = X.shape[1]
    beta, delta, gamma, tails = np.split(parameters, [p, -p - 2, -2], axis=1)
    left, right = np.exp(tails[:, :1]), np.exp(tails[:, 1:])
    low, high = (
        (edge - beta @ X.T) / joint_scale(1 + gamma @ X.T) for edge in level_edges(delta, y)
    )
    from_left = joint_cdf(high, left, right) - joint_cdf(low, left, right)
    from_right = joint_cdf(-low, right, left) - joint_cdf(-high, right, left)
    with np.errstate(divide="ignore"):
        return (mass * np.log(np.maximum(np.where(low > 0, from_right, from_left), 0))).sum(axis=1)


def importance_sample(log_density, centre, covariance, count, seed=0, df=6):
    """Return draws of a Student t and their normalised weights under `log_density`."""
    proposal = stats.multivariate_t(centre, covariance, df=df, seed=seed)
    draws = proposal.rvs(count)
    blocks = np.array_split(draws, max(1, count // 100))
    log_weights = np.concatenate([log_density(block) for block in blocks]) - proposal.logpdf(draws)
    return draws, special.softmax(log_weights)


def weighted_moments(values, weights):
    """Return the mean, the SD, and the Monte Carlo error of the mean under importance weights."""
    mean = weights @ values
    square = (values - mean) ** 2
    return mean, np.sqrt(weights @ square), np.sqrt(weights**2 @ square)


def default_posterior(X, y, q, count=4000):
    """Return importance draws of (beta, delta) in the user's units under the default prior."""
    X, y = np.asarray(X, dtype=float), np.unique(y, return_inverse=True)[1]
    p, Z, error = X.shape[1], stats.zscore(X), laplace(q)

    def log_density(theta):
        prior = stats.norm(0, 10 * error.std()).logpdf(theta[:, :p]).sum(axis=1)
        return prior + laplace_log_likelihood(Z, y, q, theta[:, :p], theta[:, p:])

    start = np.r_[np.zeros(p), error.ppf(np.cumsum(np.bincount(y))[:-1] / len(y))]
    step = 0.3 * error.std() / np.sqrt(len(y))
    steps = step * np.eye(len(start))

    def gradient(theta):
        return (log_density(theta - steps / 100) - log_density(theta + steps / 100)) / (step / 50)

    def objective(theta):
        return min(-log_density(theta[None])[0], 1e12)

    mode = optimize.minimize(objective, start, jac=gradient, options={"gtol": 0.05}).x
    hessian = np.array([gradient(mode + 3 * s) - gradient(mode - 3 * s) for s in steps]) / (
        6 * step
    )
    centre, covariance = mode, np.linalg.inv((hessian + hessian.T) / 2)
    draws, weights = importance_sample(log_density, centre, covariance, count // 2, df=12)
    centre, covariance = weights @ draws, (covariance + np.cov(draws.T, aweights=weights)) / 2
    draws, weights = importance_sample(log_density, centre, covariance, count, seed=1, df=12)
    beta = draws[:, :p] / X.std(axis=0)
    return np.column_stack([beta, draws[:, p:] + (beta @ X.mean(axis=0))[:, None]]), weights


def chain_mean(draws):
    """Return the mean of (chain, draw, ...) and its Monte Carlo error, from 40 or so batches."""
    chains, length = draws.shape[:2]
    batches = max(1, 40 // chains)
    kept = draws[:, : length - length % batches]
    means = kept.reshape(chains * batches, -1, *draws.shape[2:]).mean(axis=1)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means))
