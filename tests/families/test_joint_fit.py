"""The joint model, against known truths."""

import numpy as np
import pandas as pd
import pytest
import reference
from reference import ordinal_data
from scipy import stats

import borps

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
CUTPOINTS = np.array([-1.3, -0.5, 0.5, 1.3])


def exact_table(spread, total):
    """Return a model of the expected counts when z = 0.6 a - 0.3 b + (1 + spread a) logistic."""
    a, b = (axis.ravel() for axis in np.meshgrid(np.linspace(-1, 3, 7), [0.0, 1.0]))
    e = (CUTPOINTS - (0.6 * a - 0.3 * b)[:, None]) / (1 + spread * a)[:, None]
    counts = np.rint(total / 14 * np.diff(stats.logistic.cdf(e), prepend=0, append=1))
    frame = pd.DataFrame({"a": a.repeat(5), "b": b.repeat(5)})
    return borps.Model(frame, np.tile(np.arange(5), 14), counts=counts.ravel())


@pytest.mark.parametrize("spread", [0.0, 0.15])
def test_recovers_slopes_cutpoints_and_spread_in_the_users_units(spread):
    fit = exact_table(spread, 1e8).fit_joint(QUANTILES, rng=0)
    e = stats.logistic.ppf(QUANTILES)[:, None]
    truth = np.hstack([0.6 + spread * e, np.full_like(e, -0.3), CUTPOINTS - e]) / 2.6
    draws = np.concatenate([fit.beta, fit.delta], axis=-1) / np.ptp(fit.delta, -1)[..., None]
    # The data are exact, so only the priors move a mean, and by far less than sampling would.
    mean, sd = draws.mean(axis=(1, 2)), draws.std(axis=(1, 2))
    assert (np.abs(mean - truth) < 0.5 * sd).all()
    assert sd.max() < 0.02
    assert (fit.test("spread")["p_value"].item() < 0.05) == (spread > 0)


def test_one_set_of_draws_serves_every_quantile_and_thread_count():
    model = exact_table(0.15, 4000)
    many, one = model.fit_joint(QUANTILES, threads=1, rng=0), model.fit_joint(0.9, threads=2, rng=0)
    np.testing.assert_allclose(many.beta[-1], one.beta[0], rtol=1e-12)
    assert isinstance(many, borps.Fit)
    assert "biased" not in str(many)


@pytest.mark.parametrize("name", ["health", "education"])
def test_default_settings_converge_on_real_data(name):
    if name == "health":
        model = borps.Model.from_formula(
            "health ~ bmi + income + age + sex", borps.datasets.health()
        )
    else:
        model = borps.Model(*reference.published(name))
    summary = model.fit_joint(QUANTILES, rng=0).summary("spacing")
    assert summary["ess"].min() > 400
    assert summary["r_hat"].max() < 1.01


def test_two_levels_are_refused():
    with pytest.raises(ValueError, match="at least three levels"):
        borps.Model(*ordinal_data(cutpoints=[0.0])).fit_joint()


@pytest.mark.filterwarnings("ignore::borps.DataWarning")
def test_chains_that_disagree_warn():
    with pytest.warns(borps.ConvergenceWarning, match="R-hat"):
        borps.Model(*ordinal_data(60, [0.3] * 20)).fit_joint(draws=300, warmup=100, rng=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_typed_out_converge_with_eleven_levels(seed):
    X, y = ordinal_data(600, (0.25, -0.1), np.linspace(-1.8, 1.8, 10), seed)
    fit = borps.Model(X, y).fit_joint(draws=1000, warmup=200, rng=0)
    assert fit.beta.shape[2] == 1000
    assert fit.summary("spacing")["r_hat"].max() < 1.01
