import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

import borps

pl = pytest.importorskip("polars")  # it has no wheel for free-threaded Python


def read_only(matrix):
    matrix = matrix.copy()
    matrix.flags.writeable = False
    return matrix


MATRICES = {
    "list": lambda m: m.tolist(),
    "tuples": lambda m: list(map(tuple, m)),
    "c order": np.ascontiguousarray,
    "fortran order": np.asfortranarray,
    "strided": lambda m: np.repeat(np.repeat(m, 2, axis=0), 3, axis=1)[::2, ::3],
    "negative strides": lambda m: m[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda m: m.astype(">f8"),
    "long double": lambda m: m.astype(np.longdouble),
    "read-only": read_only,
    "objects": lambda m: m.astype(object),
    "masked": np.ma.array,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "coo": scipy.sparse.coo_array,
    "np.matrix": lambda m: m.view(np.matrix),
}
FRAMES = {
    "pandas": lambda d: d,
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda d: d.convert_dtypes(),
    "sparse": lambda d: d.astype({"dose": pd.SparseDtype(float, 0)}),
    "big-endian": lambda d: d.assign(dose=d["dose"].to_numpy().astype(">f8")),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "pyarrow": lambda d: pa.table(d.to_dict("list")),
    "record batch": lambda d: pa.record_batch(d.to_dict("list")),
    "dict": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_dict("records"),
    "structured": lambda d: d.to_records(index=False),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_any_matrix_gives_the_same_fit(X, y, assert_same, kind):
    model = borps.Model(MATRICES[kind](X.to_numpy()), y)
    assert model.terms == ["x0", "x1"]
    assert_same(model, borps.Model(X, y))
    matrix = model._design.X
    assert (matrix.dtype, matrix.flags.c_contiguous, matrix.flags.writeable) == ("f8", True, False)


@pytest.mark.parametrize("kind", FRAMES)
def test_any_frame_gives_the_same_fit(X, y, group, assert_same, kind):
    X = X.assign(group=group)
    data, clean = FRAMES[kind](X.assign(y=y)), borps.Model(X, y)
    for model in (
        borps.Model(FRAMES[kind](X), y),
        borps.Model.from_formula("y ~ dose + age + group", data),
    ):
        assert model.terms == clean.terms
        assert_same(model, clean)
    assert_same(borps.Model.from_formula("y ~ I(dose) + I(age) + C(group)", data), clean)


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (list, "x0"),
        (np.array, "x0"),
        (pa.array, "x0"),
        (pd.Series, "x0"),
        (lambda values: pd.Series(values, name="dose"), "dose"),
        (lambda values: pl.Series("dose", values), "dose"),
    ],
)
def test_a_single_column_is_one_covariate(X, y, assert_same, wrap, name):
    model = borps.Model(wrap(X["dose"].to_numpy()), y)
    assert model.terms == [name]
    assert_same(model, borps.Model(X[["dose"]], y))


def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import polars as pl, borps
data = pl.DataFrame({"x": [1, 5, 2, 4, 3, 9], "g": list("ababba"), "y": list("lhhllh")})
data = data.cast({"y": pl.Enum(["l", "h"]), "g": pl.Categorical})
print(borps.Model.from_formula("y ~ scale(x) + g", data).terms)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "['scale(x)', 'g[T.b]']", run.stderr


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (None, "must be a data frame"),
        ("y ~ dose", "from_formula"),
        (np.ones((60, 2, 2)), "shape"),
        ([[1, 2], [3]], "differ in length"),
        (np.ones((60, 0)), "at least one covariate"),
        (pl.LazyFrame({"x": range(60)}), "collect"),
    ],
)
def test_what_is_not_a_table_is_refused(y, bad, message):
    with pytest.raises((TypeError, ValueError), match=message):
        borps.Model(bad, y)


@pytest.mark.parametrize("standardize", [False, True])
def test_the_input_is_neither_changed_nor_kept(build, X, y, assert_same, standardize):
    def arrays():
        numbers = [X["dose"], X["age"], y, np.full(60, 2), np.linspace(1, 2, 60)]
        return [np.array(values) for values in numbers]

    def model_of(dose, age, outcome, counts, weights):
        options = {"counts": counts, "weights": weights, "standardize": standardize}
        return build({"dose": dose, "age": age}, outcome, **options)

    given = arrays()
    model = model_of(*given)
    np.testing.assert_array_equal(given, arrays())
    for values in given:
        values[:30] = 1
    assert_same(model, model_of(*arrays()))


def test_transforms_do_not_follow_later_changes(X, y):
    data, knots = X.assign(y=y), [40.0, 60.0]
    formula = "y ~ scale(dose) + bs(age, knots=knots)"
    design = borps.Model.from_formula(formula, data, context={"knots": knots})._design
    data.iloc[:30, :2] = 50.0
    knots[0] = 30.0
    np.testing.assert_allclose(design.encode(X)[0], design.X)


def test_mixed_dtypes_are_computed_in_float64(build, X, y, assert_same):
    rng = np.random.default_rng(2)
    mixed = X.astype({"dose": "float32", "age": "uint8"}).assign(
        flag=rng.random(60) < 0.5,
        visits=pd.array(rng.integers(0, 9, 60), "Int16"),
        insured=pd.array(rng.random(60) < 0.5, "boolean"),
        score=pd.array(rng.normal(size=60), "Float32"),
    )
    model = build(mixed, y)
    assert model.terms == list(mixed.columns)
    assert_same(model, build(mixed.astype("float64"), y))


def test_small_integers_do_not_overflow_in_a_formula(X, y):
    data = X.astype({"age": "int8"}).assign(y=y, a=X["dose"] > 0, b=X["age"] > 40)
    design = borps.Model.from_formula("y ~ I(age**2) + I(a + b)", data)._design
    np.testing.assert_array_equal(design.X.T, [X["age"] ** 2, 1 * data["a"] + data["b"]])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_gets_formulaics_treatment_coding(build, X, y, group, dtype):
    model = build(X.assign(group=pd.Series(group, dtype=dtype)), y)
    expected = formulaic.model_matrix("dose + age + group", X.assign(group=pd.Categorical(group)))
    assert model.terms == list(expected.columns[1:])
    np.testing.assert_array_equal(model._design.X, expected.to_numpy()[:, 1:])


@pytest.mark.parametrize("ordered", [False, True])
def test_the_first_used_category_is_the_reference(build, X, y, group, ordered):
    categories = ["unused", "south", "north", "spare", "east"]
    model = build({"group": pd.Categorical(group, categories, ordered)}, y)
    assert model.terms == ["group[T.north]", "group[T.east]"]
    np.testing.assert_array_equal(model._design.X.T, [group == "north", group == "east"])


def test_a_list_of_mixed_rows_keeps_its_numbers(X, y, group):
    model = borps.Model(list(zip(X["dose"], group, strict=True)), y)
    assert model.terms == ["x0", "x1[T.north]", "x1[T.south]"]


@pytest.mark.parametrize(
    ("spoil", "shown"),
    [
        (lambda text: text, "'"),
        (lambda text: [f"{value},5" for value in text], ",5'"),
        (lambda text: [f"${value},000" for value in text], ",000'"),
        (lambda text: ["12 ", *text[1:]], "'12 '"),
        (lambda text: ["n/a", *text[1:]], "'n/a'"),
        (lambda text: ["<5", *map(int, text[1:])], "'<5'"),
        (lambda text: ["n/a", "0", "1"] * 20, "'n/a'"),
    ],
)
def test_numbers_read_as_text_are_refused(build, X, y, spoil, shown):
    text = [f"{age:.0f}" for age in X["age"]]
    with pytest.raises(ValueError, match=r"'age' looks like numbers held as text") as refusal:
        build(X.assign(age=spoil(text)), y)
    assert shown in str(refusal.value)


def test_numbers_as_text_can_be_declared_categories(X, y):
    data = X.assign(site=["01", "02", "10"] * 20, y=y)
    declared = borps.Model(data[["site"]].astype("category"), y)
    assert declared.terms == ["site[T.02]", "site[T.10]"]
    assert borps.Model.from_formula("y ~ C(site)", data).terms == ["C(site)[T.02]", "C(site)[T.10]"]


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_text_id_is_refused(build, X, y, dtype):
    with pytest.raises(ValueError, match=r"'patient' has 60 distinct values.*an ID"):
        build(X.assign(patient=pd.Series([f"P{row}" for row in range(60)], dtype=dtype)), y)


@pytest.mark.parametrize("name", ["id", "ID", "patient_id", "respondentId", "Unnamed: 0"])
def test_a_numeric_id_is_pointed_out(build, X, y, name):
    with pytest.warns(borps.DataWarning, match=f"'{name}' looks like an ID"):
        build(X.assign(**{name: np.arange(60)}), y)
    assert "lipid" in build(X.assign(lipid=np.arange(60)), y).terms


def test_many_dummies_are_never_silent(build):
    rows = np.arange(6000)
    with pytest.warns(borps.DataWarning, match="'school' has 100 levels"):
        build({"school": [f"s{row % 100}" for row in rows]}, rows % 3)
    with pytest.raises(ValueError, match=r"1,999 columns.*limit of 1,000.*'school'"):
        build({"school": [f"s{row % 2000}" for row in rows]}, rows % 3)


def test_spellings_of_one_category_are_pointed_out(build, X, y):
    with pytest.warns(borps.DataWarning, match="'sex'.*'Male', 'male '"):
        build(X.assign(sex=["Male", "male ", "Female"] * 20), y)


@pytest.mark.parametrize(
    "values",
    [
        pd.date_range("2020", periods=60),
        pd.date_range("2020", periods=60, tz="UTC"),
        pd.date_range("2020", periods=60).date,
        pd.period_range("2020", periods=60, freq="M"),
        pd.to_timedelta(np.arange(60), "D"),
        np.arange(60) * 1j,
        [[row] * 2 for row in range(60)],
    ],
)
def test_dates_and_other_non_numbers_are_refused(build, X, y, values):
    with pytest.raises(TypeError, match="'odd'"):
        build(X.assign(odd=values), y)


NAMES = ["body mass", "a.b", "âge", "$ per $", "<b>bold</b>", "class", "2020", "x[0]"]


@pytest.mark.parametrize("name", NAMES)
def test_unusual_names_are_kept_as_text(build, X, y, quick_fit, name):
    fit = quick_fit(build(X.rename(columns={"dose": name}), y))
    assert list(fit.coef(scale="sigma").columns) == [name, "age"]
    assert name in str(fit)
    assert name.replace("<", "&lt;").replace(">", "&gt;") in fit._repr_html_()


@pytest.mark.parametrize("name", NAMES)
def test_unusual_names_can_be_quoted_in_a_formula(X, y, name):
    data = X.rename(columns={"dose": name}).assign(y=y)
    model = borps.Model.from_formula(f"y ~ `{name}` + np.exp(Q('{name}')) + `{name}`:age", data)
    assert model.terms[0] == name
    expected = [X["dose"], np.exp(X["dose"]), X["dose"] * X["age"]]
    np.testing.assert_allclose(model._design.encode(data)[0].T, expected)


@pytest.mark.parametrize("names", [["dose", "dose"], [2020, "2020"]])
def test_duplicate_names_are_refused(X, y, names):
    X.columns = names
    with pytest.raises(ValueError, match=f"'{names[1]}' is a duplicate"):
        borps.Model(X, y)
    with pytest.raises(ValueError, match=f"'{names[1]}' is a duplicate"):
        borps.Model.from_formula(f"y ~ `{names[1]}`", X.assign(y=y))


def test_a_column_named_like_a_dummy_is_refused(build, X, y, group):
    with pytest.raises(ValueError, match=r"'group\[T.north\]' is a duplicate"):
        build({"group": group, "group[T.north]": X["dose"]}, y)


def test_a_missing_value_spelt_as_text_is_pointed_out(build, X, y):
    with pytest.warns(borps.DataWarning, match="'sex', 'NA' looks like a missing value"):
        build(X.assign(sex=["male", "NA", "female"] * 20), y)


def test_the_outcome_left_in_x_is_refused(X, y):
    data = X.assign(rating=y)
    with pytest.raises(ValueError, match="'rating' is also a column of X"):
        borps.Model(data, data["rating"])


def test_different_lengths_are_refused(build, X, y):
    with pytest.raises(ValueError, match="'dose' has 60 rows but 'y' has 59"):
        build(X, y[1:])
    with pytest.raises(ValueError, match="'dose' has 60 rows but 'weights' has 61"):
        build(X, y, weights=np.ones(61))


@pytest.mark.parametrize("index", [np.arange(60)[::-1], np.arange(1, 61)])
def test_different_indexes_are_refused(build, X, y, index):
    with pytest.raises(ValueError, match="indexes of 'dose' and 'y' differ"):
        build(X, pd.Series(y, index))
    with pytest.raises(ValueError, match="indexes of 'dose' and 'counts' differ"):
        build(X, y, counts=pd.Series(1, index))
