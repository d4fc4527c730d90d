"""Our quicker ranking gives ArviZ's own ESS and R-hat."""

from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from reference import ordinal_data
from scipy import signal

import borps
from borps._mcmc import chains
from borps._mcmc.diagnostics import _clearly_mixed, ess_and_r_hat, poor_mixing


@pytest.mark.parametrize(("chains", "length"), [(4, 1000), (3, 51), (2, 8)])
def test_matches_arviz(chains, length):
    noise = np.random.default_rng(0).standard_t(3, size=(chains, length, 3))
    draws = np.concatenate([noise, noise.cumsum(axis=1), noise.round()], axis=2)
    ess, r_hat = ess_and_r_hat(draws)
    np.testing.assert_allclose(ess, array_stats.ess(draws, 0, 1, method="bulk"), rtol=1e-10)
    np.testing.assert_allclose(r_hat, array_stats.rhat(draws, 0, 1, method="rank"), rtol=1e-10)


def test_faults_name_the_parameter():
    draws = np.random.default_rng(0).normal(size=(1, 1000, 2))
    assert poor_mixing(draws, ["a", "b"]) is None
    draws[0, 500:, 1] *= 3  # the halves differ in spread alone
    assert poor_mixing(draws, ["a", "b"]).startswith("b has R-hat")
    draws[..., 0] = 1.0
    assert "a has R-hat inf" in poor_mixing(draws, ["a", "b"])


def test_divergences_and_a_low_acceptance_rate_warn(monkeypatch):
    def far_too_wide(*arguments):
        preconditioner, position = warm_up(*arguments)
        return replace(preconditioner, factor=300 * preconditioner.factor), position

    warm_up = chains.warm_up
    monkeypatch.setattr(chains, "warm_up", far_too_wide)
    expected = r"\d+\.\d% of the transitions diverged, with an acceptance rate of 0.0\d at step"
    with pytest.warns(borps.ConvergenceWarning, match=expected):
        borps.Model(*ordinal_data()).fit(sampler="collapsed", rng=0)


def test_the_quick_screen_passes_nothing_that_fails_the_full_check():
    rng, size = np.random.default_rng(0), 300
    noise = rng.normal(size=(4, 1000, size))
    draws = np.stack(
        [
            signal.lfilter([1], [1, -rho], noise[..., j])
            for j, rho in enumerate(rng.uniform(0, 0.9, size))
        ],
        -1,
    )
    draws /= draws.std(axis=(0, 1))
    draws[0, :, :100] += rng.uniform(0, 0.5, 100)
    draws[1, :, 100:200] *= rng.uniform(1, 1.7, 100)
    draws[..., ::2] = np.sinh(3 * draws[..., ::2])  # tails so heavy that moments say nothing
    ess, r_hat = ess_and_r_hat(draws)
    fails, is_clear = (ess < 400) | (r_hat > 1.01), _clearly_mixed(draws)
    assert min(fails.sum(), is_clear.sum()) > 50
    assert not (fails & is_clear).any()
