import numpy as np
import pandas as pd
import pytest

import borps


@pytest.fixture
def counts():
    return np.random.default_rng(3).integers(0, 6, 60)


def expand(frame, counts):
    return frame.loc[frame.index.repeat(counts)]


def test_a_table_gives_the_draws_of_its_expanded_rows(build, X, y, counts, quick_fit):
    table, rows = build(X, y, counts=counts), build(expand(X, counts), np.repeat(y, counts))
    assert table.n_obs == rows.n_obs == counts.sum()
    assert len(table._design.X) == np.count_nonzero(counts)
    np.testing.assert_array_equal(table._design.level_counts, rows._design.level_counts)
    np.testing.assert_array_equal(quick_fit(table).beta, quick_fit(rows).beta)


def test_a_table_of_billions_is_not_expanded(build, X, y, quick_fit):
    model = build(X, y, counts=np.full(60, 10**8))
    assert model.n_obs == 6 * 10**9
    assert np.isfinite(quick_fit(model).beta).all()


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    "terms",
    [
        "dose + age",
        "scale(dose) + center(age)",
        "bs(age, df=5)",
        "cr(age, df=3, constraints='center')",
        "poly(age, 2)",
        "I(age - age.mean())",
        "I(age > np.quantile(age, 0.3)) + dose",
    ],
)
def test_transforms_take_account_of_counts(X, y, counts, terms, standardize):
    data, options = X.assign(y=y, n=counts), {"standardize": standardize}
    table = borps.Model.from_formula(f"y ~ {terms}", data, counts="n", **options)._design
    rows = borps.Model.from_formula(f"y ~ {terms}", expand(data, counts), **options)._design
    np.testing.assert_allclose(np.repeat(table.X, table.counts, axis=0), rows.X, atol=1e-12)


def test_transforms_that_cannot_take_account_of_counts_are_refused(X, y, counts):
    data = X.assign(y=y, n=counts * 10**7)
    with pytest.raises(ValueError, match=r"'scale\(dose\)' is learnt from the rows"):
        borps.Model.from_formula("y ~ scale(dose)", data, counts="n")
    with pytest.raises(ValueError, match="cannot take account of counts"):
        borps.Model.from_formula(
            "I(y > y.median()) ~ dose", data.assign(n=1 + 50 * (y == 0)), counts="n"
        )
    fixed = borps.Model.from_formula("y ~ bs(age, knots=[50]) + np.exp(dose)", data, counts="n")
    assert fixed.n_obs == data["n"].sum()


def test_weights_have_mean_one_over_the_observations(build, X, y, counts):
    weights = np.linspace(1, 9, 60)
    design = build(X, y, counts=counts, weights=1e306 * weights, standardize=True)._design
    expected = weights / np.repeat(weights, counts).mean()
    np.testing.assert_allclose(design.weights, expected[counts > 0])
    np.testing.assert_allclose(design.total_weights, (counts * expected)[counts > 0])
    moments = [
        np.average(design.X**power, axis=0, weights=design.total_weights) for power in (1, 2)
    ]
    np.testing.assert_allclose(moments, [[0, 0], [1, 1]], atol=1e-12)


@pytest.mark.parametrize("role", ["counts", "weights"])
def test_rows_without_mass_are_as_if_absent(build, X, y, group, assert_same, role):
    amounts = np.r_[0, 0, 0, np.full(57, 2)]
    X.loc[0, "dose"], group[1], y[2] = np.nan, "abroad", 99
    X = X.assign(group=group)
    model = build(X, y, **{role: amounts})
    assert model._design.n_dropped == 0
    assert_same(model, build(X[3:], y[3:], **{role: amounts[3:]}))


@pytest.mark.parametrize("role", ["counts", "weights"])
def test_a_column_can_be_named_and_is_then_no_covariate(X, y, counts, assert_same, role):
    data = X.assign(y=y, freq=counts)
    model = borps.Model.from_formula("y ~ .", data, **{role: "freq"})
    assert_same(model, borps.Model(X, y, **{role: counts}))
    with pytest.raises(ValueError, match=r"no column 'frq'.*Did you mean 'freq'"):
        borps.Model.from_formula("y ~ dose", data, **{role: "frq"})
    with pytest.raises(TypeError, match=rf'{role}=data\["freq"\]'):
        borps.Model(X.assign(freq=counts), y, **{role: "freq"})


@pytest.mark.parametrize("role", ["counts", "weights"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([-1] + [1] * 59, "negative"),
        ([0] * 60, "zero"),
        ([np.nan] + [1] * 59, "missing"),
        (["1"] * 60, "must be numbers"),
        (2, "a value for each row"),
        (np.ones((60, 2)), "single column"),
    ],
)
def test_bad_amounts_are_refused(build, X, y, role, values, message):
    with pytest.raises((TypeError, ValueError), match=message) as refusal:
        build(X, y, **{role: values})
    assert role in str(refusal.value)


def test_counts_must_be_whole_and_countable(build, X, y):
    assert build(X, y, counts=np.full(60, 0.07 * 100)).n_obs == 420  # 7.000000000000001
    with pytest.raises(ValueError, match=r"whole numbers, but one is 1\.5.*weights="):
        build(X, y, counts=np.full(60, 1.5))
    with pytest.raises(ValueError, match="limit"):
        build(X, y, counts=pd.Series(np.full(60, 2**62)))
