import numpy as np
import pandas as pd
import polars as pl
import pytest

import borps

SITES = np.arange(60) // 10


@pytest.fixture
def design(build, X, y, group):
    """Leaves out the first row."""
    X = X.assign(group=group).set_axis(np.arange(100, 160))
    return build(X, y, counts=np.arange(60) > 0)._design


@pytest.mark.parametrize(
    "labels",
    [
        SITES,
        SITES[1:],
        [f"site {site}" for site in SITES],
        pl.Series(10.5 * SITES),
        pd.Categorical(SITES, range(-3, 9)),
        pd.to_datetime(SITES, unit="D"),
        pd.Series(SITES, np.arange(100, 160)),
        pd.Series(SITES[1:], np.arange(101, 160)),
        pd.Series([None, *(2**60 + SITES[1:])], np.arange(100, 160), dtype="Int64"),
    ],
)
def test_labels_of_input_or_kept_rows_are_coded(design, labels):
    codes = design.cluster_codes(labels)
    assert codes.dtype == np.int64
    np.testing.assert_array_equal(codes, SITES[1:])


def test_a_model_variable_can_be_named(design, group):
    expected = np.unique(group[1:], return_inverse=True)[1]
    np.testing.assert_array_equal(design.cluster_codes("group"), expected)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("school", r'clusters=data\["school"\]'),
        (SITES[5:], "55 values.*60 rows.*59"),
        (pd.Series(SITES), "index of clusters differs"),
        (pd.Series(SITES, np.arange(100, 160))[::-1], "index of clusters differs"),
        ([*SITES[:-1], None], "missing in 1 row"),
        ([1] + [2] * 59, "single cluster"),
    ],
)
def test_bad_clusters_are_refused(design, labels, message):
    with pytest.raises(ValueError, match=message):
        design.cluster_codes(labels)


def test_a_series_is_taken_by_position_when_the_data_had_no_index(X, y):
    design = borps.Model(X.to_numpy(), y)._design
    np.testing.assert_array_equal(design.cluster_codes(pd.Series(SITES, SITES)), SITES)
