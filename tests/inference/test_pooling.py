"""Rubin's rules, against their formulas."""

import pickle

import numpy as np
import pytest
from fitted_cases import quick_fit, survey
from numpy.testing import assert_allclose
from scipy import stats

import borps


def imputations(count=4):
    data, rng = survey(), np.random.default_rng(0)
    absent = np.arange(len(data)) % 4 == 0
    return [
        data.assign(x=data["x"].mask(absent, rng.uniform(0.5, 9.5, len(data))))
        for _ in range(count)
    ]


def fits_of(formula, sets, *, settings=None, **options):
    models = [borps.Model.from_formula(formula, data, **options) for data in sets]
    return [
        quick_fit(m, [0.3, 0.6], scale="spacing", rng=i, **settings or {})
        for i, m in enumerate(models)
    ]


@pytest.mark.parametrize(
    ("options", "complete"),
    [({}, 160 - 6), ({"weights": "weight", "clusters": np.arange(160) // 8}, 19)],
)
@pytest.mark.parametrize(
    "report",
    [
        lambda r: r.summary(),
        lambda r: r.effects("x", 2, by="g"),
        lambda r: r.cutpoints("sigma", 0.95),
    ],
    ids=["slopes", "effects", "cutpoints"],
)
def test_every_table_follows_rubin_and_barnard(report, options, complete):
    fits = fits_of("y ~ x + g", imputations(), **options)
    found, each = (
        report(pickle.loads(pickle.dumps(borps.pool(fits)))),
        [report(fit) for fit in fits],
    )
    estimates, variances = (
        np.array([t[name] for t in each]) ** k for name, k in [("estimate", 1), ("sd", 2)]
    )
    within, between = variances.mean(axis=0), 1.25 * estimates.var(axis=0, ddof=1)
    share = between / (within + between)
    old, observed = 3 / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    df = old * observed / (old + observed)
    assert found.index.equals(each[0].index)
    assert_allclose(found["estimate"], estimates.mean(axis=0))
    assert_allclose(found["df"], df)
    assert_allclose(
        found["upper"] - found["estimate"], stats.t.ppf(0.975, df) * np.sqrt(within + between)
    )
    assert_allclose(found["fmi"], (between / within + 2 / (df + 3)) / (between / within + 1))


def test_predictions_average_over_the_imputations():
    fits = fits_of("y ~ x + g", imputations())
    pooled = borps.pool(fits)
    for rows in (None, survey().head(3)):
        expected = np.mean([fit.predict_proba(rows, 0.3) for fit in fits], axis=0)
        assert_allclose(pooled.predict_proba(rows, 0.3), expected)
    assert "4 imputations pooled" in " ".join(str(pooled).split())


def test_a_test_of_one_slope_is_its_t_test():
    pooled = borps.pool(fits_of("y ~ x + g", imputations(), weights="weight"))
    row = pooled.summary().loc[0.3, "x"]
    expected = 2 * stats.t.sf(abs(row["estimate"] / row["sd"]), row["df"])
    assert pooled.test().loc[(0.3, "x"), "p_value"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("scale(x)", {}), ("bs(x, df=4)", {}), ("poly(x, 2)", {}), ("x", {"standardize": True})],
)
def test_transforms_that_learnt_different_constants_are_refused_by_name(formula, options):
    with pytest.raises(ValueError, match=r"'\w*\(?x.*' means something else in each imputation"):
        borps.pool(fits_of(f"y ~ {formula} + g", imputations(2), **options))


def test_transforms_that_mean_the_same_are_pooled():
    formula = "y ~ bs(x, knots=[5], lower_bound=0, upper_bound=10) + scale(weight)"
    assert len(borps.pool(fits_of(formula, imputations(2))).summary()) == 10


def test_fits_that_differ_are_refused():
    data = survey()
    model = borps.Model.from_formula("y ~ x", data)
    fit = quick_fit(model)
    three = data.assign(y=data["y"].cat.codes.clip(0, 2))
    for what, other in {
        "terms": quick_fit(borps.Model.from_formula("y ~ x + g", data)),
        "levels": quick_fit(borps.Model.from_formula("y ~ x", three)),
        "quantiles": quick_fit(model, 0.3),
        "models": quick_fit(model, joint=True, form="proportional"),
        "intervals": fit.bootstrap(5, rng=0),
    }.items():
        with pytest.raises(ValueError, match=f"The {what} of fit 1 and fit 0 differ"):
            borps.pool([fit, other])
    with pytest.raises(ValueError, match="at least two"):
        borps.pool([fit])
    for wrong in (fit, [fit, model], {"a": fit}):
        with pytest.raises(TypeError, match="list of fits"):
            borps.pool(wrong)
