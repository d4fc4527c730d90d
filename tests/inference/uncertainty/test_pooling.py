"""Rubin's rules, against their formulas."""

import pickle

import numpy as np
import pytest
from fitted_cases import quick_fit, survey, with_levels
from numpy.testing import assert_allclose
from reference import ordinal_data
from scipy import linalg, stats

import borps
from borps._inference.uncertainty.pooling import Rubin
from borps._inference.uncertainty.quantity import Wald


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
    # Under a user's prior the model of the levels has six parameters too.
    settings = {"prior": borps.NormalPrior(scale=5.0)}
    fits = fits_of("y ~ x + g", imputations(), settings=settings, **options)
    fits = [with_levels(fit) for fit in fits]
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
    fits = [with_levels(fit) for fit in fits_of("y ~ x + g", imputations())]
    pooled = borps.pool(fits)
    for rows in (None, survey().head(3)):
        expected = np.mean([fit.predict_proba(rows) for fit in fits], axis=0)
        assert_allclose(pooled.predict_proba(rows), expected)
    assert "4 imputations pooled" in " ".join(str(pooled).split())


def test_components_that_the_flexible_form_only_tried_cost_no_degrees_of_freedom():
    (X, y), rng, fits = ordinal_data(60, [0.2] * 8, (-1, 0, 1)), np.random.default_rng(1), []
    for seed in range(3):
        X[:5, 0] = rng.normal(size=5)
        fits.append(with_levels(quick_fit(borps.Model(X.copy(), y), chains=1, rng=seed)))
    # Even with a spread and a bend for every term there would be 29 parameters, which leave 31.
    # Little is missing, so pooling takes less than half of those.
    assert borps.pool(fits).effects("x1")["df"].max() > 31 / 2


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


@pytest.mark.parametrize(("complete", "p_value"), [(17, 0.3287453729), (200, 0.2581234257)])
def test_a_test_of_several_slopes_is_d1_with_reiters_degrees_of_freedom(complete, p_value):
    """The answers are those of testConstraints in R's mitml 0.4.4, which mice's D1 calls."""
    j, correlation = np.arange(1, 5), linalg.toeplitz(0.5 ** np.arange(4))
    parts = [
        Wald(
            0.3 * j - 0.5 + 0.25 * np.sin(i * j + j),
            np.linalg.cholesky(0.06 * (1 + 0.1 * np.cos(i)) * correlation),
            complete,
        )
        for i in range(1, 7)
    ]
    assert_allclose(Rubin.of(parts, complete).test(), [1.372098506, 4, p_value], rtol=1e-8)


def test_with_nothing_missing_a_pooled_test_keeps_the_designs_adjustment():
    """D1 alone would reject 22% of true nulls with 8 columns on 17 degrees of freedom."""
    rng = np.random.default_rng(0)
    part = Wald(rng.normal(size=8), rng.normal(size=(8, 17)) / np.sqrt(17), 17)
    assert Rubin.of([part] * 5, 17).test() == pytest.approx(part.test())


def test_data_sets_that_are_not_random_imputations_warn():
    first, second = imputations(2)
    with pytest.warns(borps.DataWarning, match="3 of the 3 data sets are not distinct"):
        pooled = borps.pool(fits_of("y ~ x", [first] * 3))
    assert "not distinct" in " ".join(str(pickle.loads(pickle.dumps(pooled))).split())
    unimputed = first.assign(x=first["x"].mask(np.arange(160) % 4 == 0))
    with pytest.warns(borps.DataWarning, match="Dropped 40"):
        dropped = fits_of("y ~ x", [unimputed, first, second], missing="drop")
    for fits in (dropped, fits_of("y ~ x", [unimputed.dropna(), first, second])):
        with pytest.warns(borps.DataWarning, match="Fit 0 has 120 complete rows"):
            borps.pool(fits)


@pytest.mark.parametrize(
    ("message", "first", "second"),
    [
        ("outcomes", ("y ~ x", {}), ("other ~ x", {})),
        ("designs", ("y ~ x", {"weights": "weight"}), ("y ~ x", {"clusters": "id"})),
        ("designs", ("y ~ x", {}), ("y ~ x", {"counts": "count"})),
        ("weights", ("y ~ x", {"weights": "weight"}), ("y ~ x", {"weights": "inverse"})),
        ("clusters", ("y ~ x", {"clusters": "id"}), ("y ~ x", {"clusters": "block"})),
        ("random effects", ("y ~ x + (1 | id)", {}), ("y ~ x + (1 | block)", {})),
        ("scale.x.' means", *[("y ~ x + (1 + scale(x) | id)", {})] * 2),
    ],
)
def test_fits_of_other_outcomes_designs_or_groups_are_refused(message, first, second):
    fits = []
    for data, (formula, options) in zip(imputations(2), (first, second), strict=True):
        data = data.assign(id=np.arange(160) % 20, block=np.arange(160) // 8)
        data = data.assign(other=data["y"].array[::-1], inverse=1 / data["weight"])
        model = borps.Model.from_formula(formula, data, **options)
        fits.append(quick_fit(model, draws=20, warmup=20, chains=1))
    with pytest.raises(ValueError, match=message):
        borps.pool(fits)


def test_imputed_outcomes_and_rows_in_any_order_are_pooled():
    first, second = imputations(2)
    refilled = second.assign(y=second["y"].mask(np.arange(160) % 5 == 0, "mid"))
    for other in (refilled, second.sort_values("weight", ignore_index=True)):
        assert len(borps.pool(fits_of("y ~ x", [first, other], weights="weight")).summary()) == 2
