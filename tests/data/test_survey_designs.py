import numpy as np
import pandas as pd
import pytest

import borps
from borps._data import ReplicateWeights, design_from_arrays, design_from_formula

ROW = np.arange(60)
NAMES = [f"r{r}" for r in range(20)]


@pytest.fixture
def data(X, y):
    """Ten strata of two clusters, each of three rows, with their jackknife weights."""
    data = X.assign(y=y, stratum=ROW // 6, psu=ROW // 3 % 2, w=100.0 + 10 * ROW)
    return data.assign(**{n: data["w"] * (r != ROW // 3) * 20 / 19 for r, n in enumerate(NAMES)})


def replicated(data, method="jackknife", **options):
    replicates = ReplicateWeights(NAMES, method, **options)
    return design_from_formula("y ~ dose", data, weights="w", replicate_weights=replicates)


def test_clusters_are_nested_and_outlive_their_rows(data, reload):
    data = data.drop(columns=NAMES).assign(adult=ROW >= 3)
    data.loc[0, "dose"] = data.loc[3:5, "dose"] = np.nan
    data.loc[6:8, "w"] = 0
    roles = {"weights": "w", "clusters": "psu", "strata": "stratum", "subset": "adult"}
    with pytest.warns(borps.DataWarning, match="Dropped 3 of 57"):
        design = reload(design_from_formula("y ~ .", data, missing="drop", **roles))
    survey = design.survey
    assert design.terms == ("dose", "age")
    assert (design.n_outside_subset, design.n_dropped, design.n_weightless) == (3, 3, 3)
    assert (survey.n_clusters, survey.n_strata, survey.degrees_of_freedom) == (20, 10, 10)
    np.testing.assert_array_equal(survey.clusters, ROW[9:] // 3)
    np.testing.assert_array_equal(survey.strata, np.arange(20) // 2)


def test_strata_alone_clusters_alone_and_neither(X, y):
    survey = design_from_arrays(X, y, strata=ROW % 2, subset=ROW > 9).survey
    assert (survey.n_clusters, survey.degrees_of_freedom) == (60, 58)
    np.testing.assert_array_equal(survey.strata[survey.clusters], ROW[10:] % 2)
    survey = design_from_arrays(X, y, clusters=ROW // 2).survey
    assert (survey.n_clusters, survey.n_strata, survey.degrees_of_freedom) == (30, 1, 29)
    assert design_from_arrays(X, y, weights=0.5 + ROW, subset=ROW > 9).survey is None


@pytest.mark.parametrize(
    ("method", "options", "multiplier"),
    [
        ("jackknife", {}, 19 / 20),
        ("jackknife", {"rscales": [0.5] * 20}, 0.5),
        ("brr", {}, 1 / 20),
        ("brr", {"fay": 0.5}, 4 / 20),
        ("bootstrap", {}, 1 / 19),
        ("sdr", {}, 4 / 20),
        ("sdr", {"scale": 3, "rscales": 2}, 6),
    ],
)
def test_the_variance_constants(data, reload, method, options, multiplier):
    design = reload(replicated(data, method, **options))
    survey = design.survey
    np.testing.assert_allclose(survey.scale * survey.rscales, np.full(20, multiplier))
    np.testing.assert_allclose(survey.replicates.mean(axis=1), design.weights)
    assert (survey.method, survey.degrees_of_freedom, survey.clusters) == (method, 19, None)


def test_replicates_as_a_table_and_left_out_of_the_dot(data, X, y):
    table = ReplicateWeights(data[NAMES].to_numpy(), "sdr", df=12)
    survey = design_from_arrays(X, y, weights=data["w"], replicate_weights=table).survey
    named = ReplicateWeights(pd.Index(NAMES), "sdr")
    design = design_from_formula(
        "y ~ . - psu - stratum", data, weights="w", replicate_weights=named
    )
    np.testing.assert_array_equal(survey.replicates, design.survey.replicates)
    assert (design.terms, survey.degrees_of_freedom) == (("dose", "age"), 12)


@pytest.mark.parametrize("unit", [1, 395])
def test_multipliers_are_caught_whatever_the_unit_of_the_weights(data, unit):
    data[NAMES] = data[NAMES].div(data["w"], axis=0)
    with pytest.raises(ValueError, match="multipliers"):
        replicated(data.assign(w=data["w"] / unit))


@pytest.mark.parametrize(("value", "message"), [(-1, "negative"), (np.nan, "finite")])
def test_bad_replicates_are_named(data, value, message):
    data.loc[7, "r3"] = value
    with pytest.raises(ValueError, match=f"'r3'.*{message}"):
        replicated(data)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"strata": ROW // 57, "clusters": ROW // 3}, "stratum 1 .*single cluster.*Merge"),
        ({"clusters": np.where(ROW == 4, None, ROW)}, "clusters is missing in 1 row"),
        ({"clusters": ROW // 30, "subset": ROW < 30}, "single cluster"),
        ({"strata": ROW % 2, "counts": ROW}, "Repeat each row"),
        ({"strata": ROW % 2, "replicate_weights": ROW}, "one or the other"),
        ({"replicate_weights": ReplicateWeights(NAMES, "sdr")}, "weights too"),
        ({"replicate_weights": NAMES, "weights": "w"}, "how they were made"),
        ({"clusters": ROW[1:]}, "same length"),
        ({"subset": ROW}, "True or False"),
        ({"subset": ROW < 0}, "False in every row"),
        ({"subset": [None] + [True] * 59}, "missing in 1 row"),
    ],
)
def test_bad_designs_are_refused(data, roles, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design_from_formula("y ~ dose", data, **roles)


@pytest.mark.parametrize(
    "options", [{"method": "JK1"}, {"fay": 0.5}, {"df": 0}, {"scale": -1}, {"rscales": [1, 1]}]
)
def test_bad_settings_are_named(data, options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        replicated(data, **options)


def test_few_degrees_of_freedom_warn(X, y):
    with pytest.warns(borps.DataWarning, match=r"few degrees of freedom.*\(3\)"):
        design_from_arrays(X, y, clusters=ROW % 4)
