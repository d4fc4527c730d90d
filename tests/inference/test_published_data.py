"""Default fits of two real data sets, against importance sampling in NumPy."""

import numpy as np
import pytest
import reference
from arviz_stats.base import array_stats

import borps


@pytest.mark.slow
@pytest.mark.parametrize("q", [0.05, 0.25, 0.5, 0.75, 0.95])
@pytest.mark.parametrize("name", ["education", "tax_policy"])
def test_default_fit(name, q):
    X, y = reference.published(name)
    fit = borps.Model(X, y).fit(q, rng=0)
    draws = np.concatenate([fit.beta[0], fit.delta[0]], axis=-1)
    assert array_stats.rhat(draws, chain_axis=0, draw_axis=1).max() < 1.01
    assert array_stats.ess(draws, chain_axis=0, draw_axis=1).min() >= 400

    count = 4000 if name == "education" else 12_000  # the second posterior is less Gaussian
    mean, sd, error = reference.weighted_moments(*reference.default_posterior(X, y, q, count))
    assert (error < 0.04 * sd).all(), "the reference is too rough to judge by"
    assert (np.abs(draws.mean(axis=(0, 1)) - mean) < 0.15 * sd).all()


def test_the_papers_sampler_warns_on_education():
    with pytest.warns(borps.ConvergenceWarning, match="effective sample size"):
        borps.Model(*reference.published("education")).fit(sampler="paper", rng=0)
