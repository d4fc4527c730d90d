"""A BORPS fit answers questions about the levels from a joint form, which it samples once."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import borps
from borps._inference import fitting

QUANTILES = [0.2, 0.6]
SHORT = {"draws": 100, "chains": 2}
pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not converged")  # they are short
REPORTS = {
    "predict": lambda r: r.predict(),
    "predict_proba": lambda r: r.predict_proba(frame().head(3), level=0.9),
    "effects": lambda r: r.effects("x"),
    "quantiles": lambda r: r.effects("g", of="quantile"),
    "averages": lambda r: r.averages("g", of="mean"),
    "check": lambda r: r.check(),
    "criteria": lambda r: r.criteria("dic"),
}


def frame(rows=240, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "g": rng.integers(2, size=rows)})
    z = 0.7 * data["x"] + 0.5 * data["g"] + rng.normal(size=rows)
    return data.assign(y=np.digitize(z, [-0.6, 0.3, 1.2]), id=np.arange(rows) % 40)


def model(formula="y ~ x + g", data=None, **options):
    return borps.Model.from_formula(formula, frame() if data is None else data, **options)


@pytest.fixture
def samplings(monkeypatch):
    """Record each joint form that is sampled."""
    calls, fit_joint = [], fitting.fit_joint
    monkeypatch.setattr(fitting, "fit_joint", lambda *given: calls.append(1) or fit_joint(*given))
    return calls


def test_its_reports_are_those_of_the_flexible_form_with_the_same_seed():
    fit, joint = (each(QUANTILES, rng=3, **SHORT) for each in (model().fit, model().fit_joint))
    for report in REPORTS.values():
        assert_frame_equal(report(fit), report(joint))
    assert joint.flexible is joint


def test_reports_on_slopes_do_not_sample_it(samplings, pyplot):
    fit = model().fit(QUANTILES, rng=0, **SHORT)
    for result in (fit, fit.bootstrap(40, rng=0), pickle.loads(pickle.dumps(fit))):
        str(result), result.cov(), result.test("equal"), result.plot(), borps.table(result)
    assert not samplings
    fit.predict()
    assert samplings == [1]


def test_threads_that_ask_at_once_share_one_sampling(samplings):
    fit, barrier = model().fit(QUANTILES, **SHORT), threading.Barrier(6)

    def ask(_):
        barrier.wait()
        return fit.flexible

    with ThreadPoolExecutor(6) as pool:
        first, *others = pool.map(ask, range(6))
    assert all(each is first for each in others)
    assert samplings == [1]


def test_a_pickle_has_the_seed_and_any_draws(samplings):
    fit = model().fit(QUANTILES, **SHORT)  # with a seed that nobody knows
    before = pickle.dumps(fit)
    draws = fit.flexible.beta
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).flexible.beta, draws)
    assert samplings == [1]
    np.testing.assert_array_equal(pickle.loads(before).flexible.beta, draws)


def test_a_bootstrap_refits_it_on_its_own_clusters():
    copies = frame(120).rename_axis("row").pipe(lambda d: d.loc[d.index.repeat(6)]).reset_index()
    fit = model(data=copies).fit(QUANTILES, rng=0, **SHORT)
    rows, clustered = (fit.bootstrap(200, clusters=each, rng=0) for each in (None, copies["row"]))
    assert clustered.flexible.fit is fit.flexible
    own, narrow = (each.effects("x", of="mean").iloc[0] for each in (clustered, rows))
    assert own["estimate"] == narrow["estimate"]
    # Six copies multiply an SD by sqrt(6). Each SD from 200 replicates errs by 5%.
    assert np.log(own["sd"] / narrow["sd"]) == pytest.approx(np.log(6) / 2, abs=4 * 0.05 * 2**0.5)


def test_a_pool_pools_each_imputations():
    imputed = [frame().assign(x=lambda d, k=k: d["x"].mask(d.index < 40, k)) for k in (-0.5, 0.5)]
    fits = [model(data=each).fit(QUANTILES, rng=0, **SHORT) for each in imputed]
    pooled, theirs = borps.pool(fits), borps.pool([fit.flexible for fit in fits])
    for report in REPORTS.values():
        assert_frame_equal(report(pooled), report(theirs))
    assert pooled.criteria("dic")["dic"].iloc[0] == pytest.approx(
        np.mean([fit.criteria("dic")["dic"].iloc[0] for fit in fits])
    )


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("I(y > 1) ~ x", {}, "flexible joint model"),
        ("y ~ 1", {}, "proportional-odds model"),
        ("y ~ x", {"prior": borps.LassoPrior()}, "proportional-odds model (lasso)"),
        ("y ~ x", {"prior": borps.NormalPrior()}, "flexible joint model"),
        ("y ~ x", {"sampler": "paper"}, "flexible joint model"),
        ("y ~ x + (1 | id)", {}, "flexible joint model"),
        ("y ~ x + C(id)", {}, "flexible joint model"),
    ],
)
@pytest.mark.filterwarnings("ignore::borps.DataWarning")  # six rows inform each level of C(id)
def test_it_exists_wherever_borps_fits(formula, options, name):
    fit = model(formula).fit(rng=0, **SHORT, **options)
    assert f"({name})" in " ".join(str(fit.flexible).split())
    observed = np.bincount(fit.model._design.codes) / 240
    # A fitted share is well within the observed one's standard error of it, which is about 0.03.
    np.testing.assert_allclose(fit.predict_proba().mean(), observed, atol=0.03)


def test_it_has_the_users_prior():
    weak, strong = (
        model().fit(prior=prior, rng=0, **SHORT).effects("x", of="mean").iloc[0]
        for prior in (None, borps.NormalPrior(scale=1e-3))
    )
    assert weak["lower"] > 0.3
    assert abs(strong["estimate"]) < 0.01


def test_it_warns_of_its_own_chains_and_repeats_nothing_else():
    data = frame().assign(top=lambda d: (d["y"] == d["y"].max()) & (d.index < 100))
    with pytest.warns(borps.DataWarning):
        fit = model("y ~ g + top", data).fit(draws=30, chains=2, rng=0)
    with pytest.warns(borps.ConvergenceWarning, match=r"In \.flexible") as caught:
        fit.predict()
    assert [each.filename for each in caught] == [__file__]
    assert any("prior decides" in message for message in fit.flexible.warnings)


def test_no_quantile_chooses_among_models(pyplot):
    fit = model().fit(QUANTILES, rng=0, **SHORT)
    assert list(fit.effects("g").index.unique("quantile")) == [0.6]
    assert list(fit.effects("g", of="quantile", quantile=0.2).index.unique("quantile")) == [0.2]
    for call in (lambda: fit.averages(quantile=0.2), lambda: fit.plot("effects", quantile=0.2)):
        with pytest.raises(ValueError, match="leave quantile out"):
            call()
    with pytest.raises(ValueError, match="does not use quantile"):
        fit.plot("shares", quantile=0.2)
