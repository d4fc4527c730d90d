"""Simulation-based calibration (Talts et al., 2018) of whole chains with random effects.

With the truth drawn from the prior, its rank among the posterior's draws is uniform. The priors
are narrowed so that the data are sensible. The control simulates effects twice too large.
"""

from functools import partial

import numpy as np
import pytest
import reference
from grouped_cases import LIKELIHOODS, Q, cdf, covariance_factor, inner_family
from scipy import special, stats

from borps._data.table import ScaledGroups, Table
from borps._families.random_effects import GroupedFamily
from borps._mcmc.chains import sample
from borps._mcmc.schedule import Schedule
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions

GROUP = np.repeat(np.arange(12), [1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 8, 21])
SD_MEAN = 0.6  # of the SDs' prior, in error SDs
SCHEDULE, THINNING = Schedule(draws=400, warmup=150, chains=1), 8


def rank_scores(likelihood, k, stretch, rng):
    """Return the normal score of each true parameter's rank, for one simulated data set."""
    n, unit = len(GROUP), inner_family(likelihood, np.ones(4)).unit
    x, W = rng.normal(size=n), np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    prior_sds = np.array([1.0, 0.3, 1.0, 0.3, *[0.2, 0.4, 0.4] * (likelihood == "joint")])
    slope, below, middle, above, *others = rng.normal(0, prior_sds)  # gaps are logarithms
    shapes = np.array({1: [], 2: [2], 3: [2.5, 2.5, 2]}[k])  # of LKJ(2)'s partial correlations
    between = np.r_[
        rng.exponential(SD_MEAN * unit, k), np.arctanh(2 * rng.beta(shapes, shapes) - 1)
    ]
    truth = np.r_[slope, middle - np.exp(below), middle, middle + np.exp(above), others, between]
    effects = stretch * rng.normal(size=(12, k)) @ covariance_factor(between, k).T
    location = slope * x + (W * effects[GROUP]).sum(axis=1)
    y = (rng.random(n) > cdf(likelihood, truth, x, truth[1:4, None] - location)).sum(axis=0)

    first = np.argsort(y, kind="stable")
    table = Table(
        *(x[:, None], y.astype(np.int32), 4, first, np.ones(n, int), None, np.argsort(first)),
        *(np.zeros(1), np.ones(1), ScaledGroups(GROUP, 12, W, np.zeros(k), np.ones(k))),
    )
    inner = inner_family(likelihood, table.level_weights())
    target = {
        "laplace": partial(kernel.LaplaceTarget, quantile=Q),
        "logistic": kernel.LogisticTarget,
        "joint": partial(kernel.JointTarget, least_linear_scale=0.2),
    }[likelihood]
    inner.target = partial(target, mean=0 * prior_sds, precision=prior_sds**-2, anchor=1)
    inner.null_cutpoints, inner.rough_sd = np.array([-1.0, 0.0, 1.0]), prior_sds.copy
    family = GroupedFamily(inner, table, ("a", "b", "c")[:k], sd_prior_mean=SD_MEAN)
    options = RunOptions.checked(threads=1, rng=int(rng.integers(2**31)), progress=False)
    draws = sample([family], table, SCHEDULE, options).parameters[0, 0, ::THINNING]
    ranks = (draws < truth).sum(axis=0) + rng.random(len(truth))
    return special.ndtri(ranks / (len(draws) + 1))


def least_p_value(likelihood, k, stretch, count):
    """Test the scores' mean, their variance and their shape, for each parameter."""
    rng = np.random.default_rng(0)
    scores = np.array([rank_scores(likelihood, k, stretch, rng) for _ in range(count)])
    tails = [stats.norm.sf(scores.sum(axis=0) / np.sqrt(count))]
    tails.append(stats.chi2.sf((scores**2).sum(axis=0), count))
    shape = stats.kstest(scores, stats.norm.cdf, axis=0).pvalue
    return min(2 * np.min(tails), 2 * (1 - np.max(tails)), shape.min())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "k"), [*((name, 1) for name in LIKELIHOODS), ("laplace", 2), ("logistic", 3)]
)
def test_ranks_are_uniform(likelihood, k):
    control = least_p_value(likelihood, k, 2.0, 60)
    assert least_p_value(likelihood, k, 1.0, 200) > reference.P_LIMIT > control
