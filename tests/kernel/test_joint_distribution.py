"""Geweke's test of every chain.

Parameters drawn from the prior are a draw from the posterior of data simulated with them. A valid
chain keeps that so: after some steps, any function of parameters and data has the mean that it had
before. Replications are independent, so the comparison is a plain paired z-test.
"""

from functools import cache

import numpy as np
import pytest
import reference
from scipy import special, stats

# The weakest wrong target gives a z of about 0.13 sqrt(REPLICATIONS), with an SD of 1. This many
# put it four SDs past the limit.
REPLICATIONS, STEPS = 5000, 12
N, P, LEVELS, Q, BOUND = 10, 2, 4, 0.3, 3.0
X = np.random.default_rng(0).normal(size=(N, P))
MEAN, COVARIANCE = np.array([0.5, -0.3]), np.array([[1.0, 0.5], [0.5, 2.0]])
SD = np.sqrt(np.diag(COVARIANCE))
LASSO, SCALE_PRIOR = (3.0, 2.0), (4.0, 3.0)
JOINT_SD = np.array([0.4, 0.4, 0.5, 0.5])
CUTS = slice(P, P + LEVELS - 1)
ERRORS = reference.laplace(Q).rvs((REPLICATIONS, N), random_state=1)


def simulate(chain, rng, errors):
    """Return parameters and sigma from the chain's prior, and levels given them."""
    delta, sigma, extra = np.sort(rng.uniform(-BOUND, BOUND, LEVELS - 1)), 1.0, []
    beta = rng.normal(MEAN, SD)
    if chain == "paper":
        beta = MEAN + np.linalg.cholesky(COVARIANCE) @ rng.normal(size=P)
        sigma = SCALE_PRIOR[1] / rng.gamma(SCALE_PRIOR[0])
    elif "lasso" in chain:
        extra = [0.5 * np.log(rng.gamma(LASSO[0]) / LASSO[1])]
        beta = rng.laplace(scale=np.exp(-extra[0]), size=P)
    if chain == "joint":
        extra = rng.normal(0, JOINT_SD)
        e = (delta - (X @ beta)[:, None]) / reference.joint_scale(1 + X @ extra[:P])[:, None]
        y = (rng.random((N, 1)) > reference.joint_cdf(e, *np.exp(extra[P:]))).sum(axis=1)
    elif "logistic" in chain:
        y = np.digitize(X @ beta + rng.logistic(size=N), delta)
    else:
        y = np.digitize(X @ beta + sigma * errors, delta)
    return np.r_[beta, delta, extra], sigma, y


def advance(kernel, stream, rows, chain, parameters, sigma, wrong):
    """Run the chain. With `wrong` it aims at another quantile, or else at another prior."""
    monitor, size = kernel.Monitor(), len(parameters)
    q = Q + 0.05 * wrong
    lasso = LASSO if "lasso" in chain else None
    mean, precision = np.zeros((2, size))
    if not lasso:
        mean[:P], precision[:P] = MEAN, SD**-2

    sweep = None
    if chain in ("paper", "auto", "auto lasso", "sweep lasso"):
        sweep = kernel.Sweep(
            rows,
            monitor,
            quantile=q,
            parameters=parameters,
            mean=mean[:P],
            precision=np.linalg.inv(COVARIANCE) if chain == "paper" else np.diag(precision[:P]),
            scale_prior=SCALE_PRIOR if chain == "paper" else None,
            interval=(-BOUND, BOUND),
            lasso=lasso,
            sigma=sigma,
        )
    if chain in ("paper", "sweep lasso"):
        draws, sigmas = kernel.run_sweeps(sweep, stream, STEPS - 1, 1)
        return draws[0], sigmas[0]

    prior = {
        "mean": mean,
        "precision": precision,
        "gap_scales": [0.5] * 3,
        "anchor": 1,
        "bound": BOUND,
    }
    if chain == "joint":
        precision[CUTS.stop :] = ((1 + 0.3 * wrong) * JOINT_SD) ** -2
        target = kernel.JointTarget(rows, monitor, least_linear_scale=0.2, **prior)
    elif "logistic" in chain:
        # Either prior of the slopes is as much wider as the joint model's is.
        precision /= (1 + 0.3 * wrong) ** 2
        lasso = lasso and (lasso[0], lasso[1] * (1 + 0.3 * wrong) ** 2)
        target = kernel.LogisticTarget(rows, monitor, lasso=lasso, **prior)
    else:
        target = kernel.LaplaceTarget(rows, monitor, quantile=q, lasso=lasso, **prior)
    factor = 0.6 * np.eye(size) + 0.1 * np.tri(size, k=-1)
    start = target.unconstrain(parameters[None])[0]
    move = kernel.SplitHMC(target, start, np.full(size, 0.2), factor, steps=3.5, length=0.7)
    return kernel.run_hmc(move, stream, STEPS, sweep=sweep, period=2)[-1], 1.0


@cache
def prior_draws(chain):
    rng = np.random.default_rng(2)
    return [simulate(chain, rng, errors) for errors in ERRORS]


def features(chain, parameters, sigma, y):
    """Return a row of functions for each replication."""
    if chain == "joint":
        fit = reference.joint_log_likelihood(X, y, parameters)
    elif "logistic" in chain:
        eta, (low, high) = parameters[:, :P] @ X.T, reference.level_edges(parameters[:, CUTS], y)
        fit = np.log(special.expit(high - eta) - special.expit(low - eta)).sum(axis=1)
    else:
        unit = parameters / sigma[:, None]
        fit = reference.laplace_log_likelihood(X, y, Q, unit[:, :P], unit[:, CUTS])
    values = np.c_[parameters, np.log(sigma)] if chain == "paper" else parameters
    return np.c_[values, np.abs(values), parameters[:, 0] * parameters[:, 1], fit]


def largest_z(kernel, stream, pack, chain, wrong):
    ends = [
        advance(kernel, stream, pack(X, y, LEVELS), chain, parameters, sigma, wrong)
        for parameters, sigma, y in prior_draws(chain)
    ]
    *before, y = map(np.array, zip(*prior_draws(chain), strict=True))
    after = map(np.array, zip(*ends, strict=True))
    changes = features(chain, *after, y) - features(chain, *before, y)
    assert (changes != 0).mean() > 0.9, "a chain that stays put would pass"
    return np.abs(stats.ttest_1samp(changes, 0).statistic).max()


CHAINS = ["paper", "auto", "collapsed", "auto lasso", "collapsed lasso", "sweep lasso", "joint"]
CHAINS += ["logistic", "logistic lasso"]


@pytest.mark.parametrize("chain", CHAINS)
def test_chain_keeps_the_joint_distribution(kernel, stream, pack, chain):
    assert largest_z(kernel, stream, pack, chain, wrong=False) < reference.Z_LIMIT


@pytest.mark.parametrize("chain", CHAINS)
def test_a_wrong_target_is_rejected(kernel, stream, pack, chain):
    assert largest_z(kernel, stream, pack, chain, wrong=True) > reference.Z_LIMIT
