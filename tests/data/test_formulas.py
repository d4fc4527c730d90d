import numpy as np
import pandas as pd
import pytest

import borps


@pytest.fixture
def data(X, y, group):
    return X.assign(y=y, group=group, **{"body mass": X["age"] ** 0.5})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ dsoe", "'dsoe'.*Did you mean 'dose'"),
        ("Y ~ dose", "'Y'.*Did you mean 'y'"),
        ("y ~ np.log(agee)", "'agee'.*Did you mean 'age'"),
        ("y ~ C(grop)", "'grop'.*Did you mean 'group'"),
        ("y ~ Q('body mas')", "Did you mean 'body mass'"),
        ("y ~ np.log(`body mas`)", "Did you mean 'body mass'"),
        ("y ~ . - agee", "'agee'.*Did you mean 'age'"),
        ("y ~ zzz", "'zzz'.*The columns are 'dose', 'age'"),
        ("y ~ scale", "'scale', which is not a column"),
        ("y ~ sqrt(age)", "calls 'sqrt'.*np"),
        ("y ~ body mass", "malformed.*backticks"),
        ("y ~ dose +", "malformed"),
        ("y ~ (dose", "malformed"),
        ("y ~ np.log(dose", "malformed"),
        ("y ~ I(dose +)", "malformed"),
        ("y ~ dose ~ age", "malformed"),
        ("y ~ dose + (1 | group", "malformed"),
        ("y ~ dose | age", r"split by \|"),
        ("dose + age", "one outcome"),
        ("~ dose", "one outcome"),
        ("", "one outcome"),
        ("y + age ~ dose", "one outcome"),
        ("y ~ 1", "at least one covariate"),
        ("y ~ y + dose", "both sides"),
        ("y ~ dose + age^2", r"I\(age\*\*2\)"),
        ("y ~ dose + age**2", r"I\(age\*\*2\)"),
        ("y ~ np.lgo(age)", "cannot be evaluated.*lgo"),
        ("y ~ np.log(group)", r"cannot be evaluated.*np\.log\(group\)"),
        ("y ~ bs(age, df=1)", "cannot be evaluated.*df"),
        ("y ~ I(age.mean())", r"I\(age.mean\(\)\)"),
        ("y ~ C(group, Treatment('west'))", "west"),
        ("y ~ C(group, levels=['east', 'north'])", "'south'"),
        ("y ~ np.where(age > 50, 'old', 'young')", r"np.where.*C\(\)"),
        ("np.log(y) ~ dose", "missing or infinite"),
        ("C(y, levels=[2, 1, 0]) ~ dose", "keyword levels="),
        (None, "must be text"),
    ],
)
def test_a_bad_formula_gets_one_short_message(data, formula, message):
    with pytest.raises((TypeError, ValueError), match=message) as refusal:
        borps.Model.from_formula(formula, data)
    error = refusal.value
    assert type(error) in (TypeError, ValueError)
    assert (error.__cause__, error.__context__) == (None, None)
    assert len(str(error)) < 300
    assert str(error).isprintable()


def test_a_formula_needs_named_columns(X):
    with pytest.raises(TypeError, match="named columns"):
        borps.Model.from_formula("x0 ~ x1", X.to_numpy())


@pytest.mark.parametrize("terms", ["group + dose", "group * scale(dose)"])
@pytest.mark.parametrize("template", ["y ~ {} - 1", "y ~ 0 + {}", "y ~ 1 + {}", "y ~\n {}\n"])
def test_the_intercept_makes_no_difference(data, assert_same, template, terms):
    model = borps.Model.from_formula(template.format(terms), data)
    assert_same(model, borps.Model.from_formula(f"y ~ {terms}", data))


def test_interactions_are_products(data):
    model = borps.Model.from_formula("y ~ (dose + group)**2", data)
    assert model.terms[3:] == ["dose:group[T.north]", "dose:group[T.south]"]
    np.testing.assert_array_equal(model._design.X[:, 3], data["dose"] * (data["group"] == "north"))


def test_too_wide_an_interaction_is_refused():
    rows = np.arange(4000)
    data = {"a": rows % 40, "b": rows // 100, "y": rows % 3}
    with pytest.raises(ValueError, match=r"1,599 columns.*'a', 'b'"):
        borps.Model.from_formula("y ~ C(a) * C(b)", data)


@pytest.mark.parametrize("dtype", ["int8", "float64", "Int64"])
def test_numbers_in_c_are_categories(data, dtype):
    data["wave"] = pd.Series([1, 2, 10] * 20, dtype=dtype)
    model = borps.Model.from_formula("y ~ C(wave)", data)
    assert model.terms == ["C(wave)[T.2]", "C(wave)[T.10]"]
    assert list(model._design.variables["wave"].cat.categories) == [1, 2, 10]


@pytest.mark.parametrize(
    "term",
    [
        "C(group, Treatment('south'))",
        "C(Q('group'), Treatment('south'))",
        "C(group, contr.SAS)",
        "C(group, contr.treatment(base='south'))",
        "C(group, levels=['south', 'unused', 'east', 'north'])",
    ],
)
def test_the_reference_can_be_chosen(data, term):
    design = borps.Model.from_formula(f"y ~ {term}", data)._design
    np.testing.assert_array_equal(design.X.T, [data["group"] == "east", data["group"] == "north"])
    assert list(design.variables["group"].cat.categories) == ["south", "east", "north"]
    np.testing.assert_array_equal(design.encode(design.variables)[0], design.X)


def test_the_outcome_can_be_an_expression(data, X, y, assert_same):
    for outcome, values in [("C(y)", y), ("I(y > 0)", y > 0), ("I(-Q('y'))", -y)]:
        model = borps.Model.from_formula(f"{outcome} ~ dose + age", data)
        assert_same(model, borps.Model(X, values))


def test_other_names_come_only_from_the_context(data):
    limit = 50
    with pytest.raises(ValueError, match=r"'limit'.*context="):
        borps.Model.from_formula("y ~ I(age > limit)", data)
    context = {"limit": limit, "half": lambda x: x / 2, "age": "the column wins"}
    model = borps.Model.from_formula("y ~ I(age > limit) + half(dose)", data, context=context)
    np.testing.assert_array_equal(model._design.X.T, [data["age"] > limit, data["dose"] / 2])


@pytest.mark.parametrize("term", ["extra", "np.exp(extra)"])
def test_rows_cannot_come_from_the_context(data, term):
    with pytest.raises(ValueError, match=r"'extra'.*[Aa]dd it to the data"):
        borps.Model.from_formula(f"y ~ {term}", data, context={"extra": data["dose"]})


def test_a_column_may_share_its_name_with_a_transform(data):
    renamed = data.rename(columns={"dose": "scale", "body mass": "C"})
    model = borps.Model.from_formula("y ~ np.exp(scale) + C(group)", renamed)
    np.testing.assert_array_equal(model._design.X[:, 0], np.exp(data["dose"]))
