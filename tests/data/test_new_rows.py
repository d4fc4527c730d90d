from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import borps

pl = pytest.importorskip("polars")  # it has no wheel for free-threaded Python

FORMULAS = [
    "y ~ dose + age + group",
    "y ~ scale(dose) * group + bs(age, df=4)",
    "y ~ poly(dose, 2) + cr(age, df=3, constraints='center') + C(group, contr.sum)",
    "y ~ np.exp(center(dose)) + C(age // 20) + I(group == 'east')",
]


@pytest.fixture
def data(X, group):
    return X.assign(group=group).set_axis([f"r{row}" for row in range(60)])


@pytest.fixture(params=[None, *FORMULAS])
def make_design(request, data, y):
    def make(**options):
        if request.param is None:
            return borps.Model(data, y, **options)._design
        return borps.Model.from_formula(request.param, data.assign(y=y), **options)._design

    return make


@pytest.mark.parametrize("standardize", [False, True])
def test_new_rows_get_the_training_transforms(make_design, data, standardize):
    design = make_design(standardize=standardize)
    for rows in ([7], [40, 2, 2, 11], []):
        new = data.iloc[rows, ::-1].assign(extra=np.nan)
        matrix, index = design.encode(new)
        np.testing.assert_allclose(matrix, design.X[rows], atol=1e-12)
        pd.testing.assert_index_equal(index, new.index)


def test_any_table_or_single_row_is_matched_by_name(make_design, data):
    design, row = make_design(), data.iloc[5]
    columns = data.iloc[[5], ::-1].to_dict("list")
    reordered = pd.Categorical(columns["group"], ["unused", "south", "north", "east"])
    tables = [columns, pl.DataFrame(columns), pa.table(columns), columns | {"group": reordered}]
    for new in [*tables, row, dict(row), [dict(row)]]:
        np.testing.assert_allclose(design.encode(new)[0], design.X[[5]], atol=1e-12)
    assert list(design.encode(row)[1]) == ["r5"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda new: new.drop(columns="age"), "lack the column 'age'"),
        (lambda new: new.assign(dose=[0, np.nan]), "missing.*1 in 'dose'"),
        (lambda new: new.assign(group=["east", None]), "missing.*1 in 'group'"),
        (lambda new: new.assign(dose=[0, np.inf]), "'dose' is infinite"),
        (lambda new: new.assign(group=["east", "west"]), "'group'.*levels: 'west'"),
        (lambda new: new.assign(group=[0, 1]), "'group'.*levels: 0, 1"),
        (lambda new: new.assign(age=["40", "old"]), "'age' was numeric"),
        (lambda new: pd.concat([new, new["age"]], axis=1), "'age' is a duplicate"),
    ],
)
def test_bad_rows_are_refused_by_name(make_design, data, spoil, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_design().encode(spoil(data[:2]))


def test_a_declared_but_unused_category_is_unseen(build, y, group):
    design = build({"group": pd.Categorical(group, ["east", "north", "south", "west"])}, y)._design
    with pytest.raises(ValueError, match="levels: 'west'"):
        design.encode({"group": ["west"]})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(age // 20)", "levels: -1"),
        ("band(age)", "levels: 'band -1.0'"),
        ("np.log(age)", r"'np.log\(age\)' is NaN"),
        ("bs(age, df=4)", r"bs\(age, df=4\).*bounds"),
    ],
)
# formulaic and pandas remark on the unseen band before it is refused.
@pytest.mark.filterwarnings("ignore:Data has categories", "ignore:Constructing a Categorical")
def test_values_that_a_transform_cannot_take_are_refused(X, y, term, message):
    context = {"band": lambda age: (age // 20).map("band {}".format)}
    design = borps.Model.from_formula(f"y ~ {term}", X.assign(y=y), context=context)._design
    with pytest.raises(ValueError, match=message):
        design.encode({"age": [-5]})


@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.mean())",
        "I(age / age.std())",
        "I(age > np.median(age))",
        "np.minimum(age, age.quantile(0.9))",
        "age.rank()",
        "dose:I(age / age.max())",
        "C(age > age.median())",
    ],
)
def test_terms_that_look_at_other_rows_cannot_predict(X, y, term):
    design = borps.Model.from_formula(f"y ~ dose + {term}", X.assign(y=y))._design
    with pytest.raises(ValueError, match=r"age.*depends on the other rows"):
        design.encode(X[:5])


def test_arrays_are_matched_by_position(X, y):
    matrix = np.column_stack([np.ones(60), X])
    with pytest.warns(borps.DataWarning, match="'x0'"):
        design = borps.Model(matrix, y)._design
    np.testing.assert_array_equal(design.encode(matrix[:4])[0], X[:4])
    np.testing.assert_array_equal(design.encode(list(matrix[0]))[0], X[:1])
    with pytest.raises(ValueError, match="2 columns, but the model was built from 3"):
        design.encode(matrix[:, 1:])
    with pytest.raises(TypeError, match="named columns"):
        borps.Model.from_formula("y ~ age + dose", X.assign(y=y))._design.encode(X.to_numpy())


@pytest.mark.parametrize("standardize", [False, True])
def test_variables_are_the_original_columns(make_design, data, standardize):
    design = make_design(standardize=standardize, counts=np.arange(60) % 4)
    expected = data[np.arange(60) % 4 > 0].astype({"group": "category"})
    variables = design.variables
    pd.testing.assert_frame_equal(variables, expected, check_like=True, check_categorical=False)
    np.testing.assert_array_equal(variables["age"], expected["age"])
    np.testing.assert_allclose(design.encode(variables)[0], design.X, atol=1e-12)
    variables.loc[:, "age"] = 0.0
    assert design.variables["age"].min() >= 20


def test_many_threads_can_encode_at_once(make_design, data):
    design = make_design()
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda row: design.encode(data.iloc[[row]])[0][0], range(4)))
    np.testing.assert_allclose(rows, design.X[:4], atol=1e-12)
