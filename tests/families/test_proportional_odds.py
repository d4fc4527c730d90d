"""The proportional-odds form, against statsmodels and closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from reference import ordinal_data
from scipy import special

import borps
from borps._families import ProportionalFamily
from borps._inference.fitting import check_joint
from borps._mcmc.chains import sample
from borps._mcmc.schedule import DEFAULT_SCHEDULE
from borps._runtime.options import RunOptions
from borps.model import checked_data


@pytest.mark.parametrize("cutpoints", [(0.2,), (-1.0, -0.2, 0.5, 1.5)])
def test_matches_statsmodels(cutpoints):
    ordinal = pytest.importorskip("statsmodels.miscmodels.ordinal_model")
    X, y = ordinal_data(3000, cutpoints=cutpoints)
    X = X * [1, 10] + [2, -30]
    peer = ordinal.OrderedModel(y, X, distr="logit").fit(method="newton", disp=False)
    fit = borps.Model(X, y).fit_joint([0.5, 0.9], form="proportional", intervals="posterior", rng=0)
    # The posterior mean and the maximum differ by O(n^-1/2) SEs, and Monte Carlo adds 0.02.
    for q in fit.quantiles:
        table = fit.summary().loc[q]
        assert (np.abs(table["estimate"] - peer.params[:2]) < 0.15 * peer.bse[:2]).all()
        np.testing.assert_allclose(table["sd"], peer.bse[:2], rtol=0.08)
    thresholds = peer.model.transform_threshold_params(peer.params)[1:-1]
    assert (np.abs(fit.cutpoints().loc[0.5] - thresholds) < 0.15 * peer.bse[2]).all()
    np.testing.assert_allclose(fit.predict_proba(X[:50]), peer.predict(X[:50]), atol=0.003)
    assert pickle.loads(pickle.dumps(fit)).summary().equals(fit.summary())


def test_the_lasso_shrinks_noise_and_converges_with_many_columns():
    model = borps.Model(*ordinal_data(200, [1.0] + [0.0] * 29))
    lasso, normal = (
        model.fit_joint(form="proportional", prior=prior, rng=0)
        for prior in (borps.LassoPrior(), None)
    )
    shrunk, plain = lasso.coef().iloc[0], normal.coef().iloc[0]
    assert np.linalg.norm(shrunk.iloc[1:]) < 0.7 * np.linalg.norm(plain.iloc[1:])
    assert shrunk.abs().idxmax() == "x0"
    assert "(lasso)" in str(lasso)
    assert pickle.loads(pickle.dumps(lasso)).summary().equals(lasso.summary())


def test_only_this_form_takes_no_terms():
    # A formula has no terms only beside random effects, so the table's column is taken out.
    design, table = checked_data(borps.Model(np.arange(3000) % 2, np.repeat([0, 1, 2], 1000)))
    table = replace(table, X=np.empty((3000, 0)), centre=np.empty(0), column_sd=np.empty(0))
    options = RunOptions.checked()
    family = ProportionalFamily(0, table.level_weights(), (0.5,), borps.NormalPrior())
    draws = sample([family], table, DEFAULT_SCHEDULE, options).parameters
    np.testing.assert_allclose(
        draws.mean(axis=(0, 1, 2)), special.logit([1 / 3, 2 / 3]), atol=0.005
    )

    with pytest.raises(ValueError, match=r'needs a term.*form="proportional"'):
        check_joint(replace(design, terms=()), "flexible", None)
