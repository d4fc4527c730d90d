"""Our quicker ranking gives ArviZ's own ESS and R-hat."""

from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from reference import ordinal_data
from scipy import signal
from scipy.signal import lfilter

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


@pytest.mark.parametrize("slow_share", [1.0, 0.3])
def test_rough_ess_is_right_at_the_threshold(slow_share):
    """An AR(1) series plus white noise, with 100 effective draws in each chain by construction."""
    chains, length, series = 16, 10_000, 30
    slow_time = (length / 100 - (1 - slow_share)) / slow_share
    rho = (slow_time - 1) / (slow_time + 1)
    shocks, white = np.random.default_rng(0).normal(size=(2, chains, length, series))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    slow = lfilter([1], [1, -rho], shocks, axis=1)
    draws = np.sqrt(slow_share) * slow + np.sqrt(1 - slow_share) * white
    rough, exact = ess_and_r_hat(draws, rough=True)[0], ess_and_r_hat(draws)[0]
    # Batching may add no error beyond the SD that the full estimate already has.
    assert np.abs(rough - exact).mean() < exact.std(ddof=1)
    assert abs(np.median(rough) - 100 * chains) < exact.std(ddof=1) * 2


def test_faults_name_the_parameter():
    draws = np.random.default_rng(0).normal(size=(1, 1000, 2))
    assert poor_mixing(draws, ["a", "b"]) is None
    draws[0, 500:, 1] *= 3  # the halves differ in spread alone
    assert poor_mixing(draws, ["a", "b"]).startswith("b has R-hat")
    draws[..., 0] = 1.0
    assert "a has R-hat inf" in poor_mixing(draws, ["a", "b"])


def test_divergences_and_a_low_acceptance_rate_warn(monkeypatch):
    def far_too_wide(*arguments):
        tuning, position = warm_up(*arguments)
        return replace(tuning, factor=300 * tuning.factor), position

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
