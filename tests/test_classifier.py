import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from fitted_cases import LABELS, quick_fit, survey
from numpy.testing import assert_allclose, assert_array_equal
from reference import ordinal_data

import borps

pytest.importorskip("sklearn")

import sklearn
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.metrics import log_loss, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

pytestmark = pytest.mark.filterwarnings("ignore::borps.ConvergenceWarning")  # the chains are short

UNORDERED_CLASSES = {
    "check_classifiers_classes": "Text labels have no order of their own, and it gives no levels.",
    "check_classifiers_train": (
        "Its three blobs lie along no one direction, and it wants the most probable class where "
        "predict gives the median."
    ),
}


def classifier(**settings):
    short = {"draws": 250, "warmup": 200, "chains": 2, "random_state": 0}
    return borps.sklearn.OrdinalQuantileClassifier(**short | settings)


@pytest.mark.filterwarnings("ignore::borps.DataWarning")
@parametrize_with_checks(
    [classifier(draws=50, warmup=50, chains=1)], expected_failed_checks=lambda _: UNORDERED_CLASSES
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.filterwarnings("ignore::borps.DataWarning")
def test_it_is_the_same_fit_with_classes_in_sorted_order(joint):
    data = survey()
    X, y = data[["x", "weight"]], data["y"]
    model = classifier(quantile=0.3, joint=joint).fit(X, y)
    direct = quick_fit(borps.Model(X, y), 0.3, joint=joint)
    assert (list(model.levels_), list(model.classes_)) == (LABELS, sorted(LABELS))
    assert_array_equal(model.predict(X), direct.predict()[0.3])
    chances = direct.predict_proba()
    assert_allclose(model.predict_proba(X), chances[sorted(LABELS)])
    own = chances.to_numpy()[np.arange(len(y)), y.cat.codes]
    assert log_loss(y, model.predict_proba(X)) == pytest.approx(-np.log(own).mean())


@pytest.mark.filterwarnings("ignore:A column-vector y")
def test_a_categorical_keeps_its_order_inside_a_frame():
    X, y = ordinal_data(80)
    frame = pd.DataFrame({"y": pd.Categorical.from_codes(y, [3, 1, 2], ordered=True)})
    assert list(classifier().fit(X, frame).levels_) == [3, 1, 2]


def test_pinball_loss_counts_levels_and_not_their_codes():
    X, y = ordinal_data(150)
    labels, weights = np.array([50, 7, 9]), np.linspace(1, 2, len(y))
    model = classifier(quantile=0.2, levels=[50, 7, 9], scoring="pinball").fit(X, labels[y])
    predicted = pd.Index(labels).get_indexer(model.predict(X))
    expected = mean_pinball_loss(y, predicted, alpha=0.2, sample_weight=weights)
    assert model.score(X, labels[y], weights) == pytest.approx(-expected)
    with pytest.raises(ValueError, match=r"holds 8.*levels="):
        model.score(X[:1], [8])


def test_pipeline_in_cross_validation_and_grid_search():
    data, folds = survey(), KFold(2)
    X, y = data[["x", "g"]], data["y"].astype(str)
    columns = make_column_transformer(
        (StandardScaler(), ["x"]), (OneHotEncoder(drop="first"), ["g"])
    )
    pipeline = make_pipeline(columns, classifier(levels=LABELS, scoring="pinball"))
    by_hand = []
    for train, test in folds.split(X):
        predicted = pipeline.fit(X.iloc[train], y.iloc[train]).predict(X.iloc[test])
        miss = pd.Index(LABELS).get_indexer(predicted) - data["y"].cat.codes.iloc[test]
        by_hand.append(-miss.abs().mean() / 2)
    assert_allclose(cross_val_score(pipeline, X, y, cv=folds), by_hand)
    absurd = borps.NormalPrior(mean=-1, scale=0.01)
    grid = {"ordinalquantileclassifier__prior": [absurd, None]}
    search = GridSearchCV(pipeline, grid, cv=folds).fit(X, y)
    assert (search.best_index_, search.best_score_) == (1, pytest.approx(np.mean(by_hand)))


def test_a_full_set_of_dummies_loses_its_last_column():
    data = survey()
    X = pd.get_dummies(data[["x", "g"]])
    with pytest.warns(borps.DataWarning, match="Left out 'g_c'"):
        model = classifier().fit(X, data["y"])
    fewer = X.drop(columns="g_c")
    assert_allclose(model.predict_proba(X), classifier().fit(fewer, data["y"]).predict_proba(fewer))


def test_a_level_that_nobody_chose_has_a_column_of_zeros():
    X, y = ordinal_data(80)
    with pytest.warns(borps.DataWarning, match="No observation"):
        model = classifier(levels=[0, 1, 2, 4]).fit(X, 2 * y)
    assert list(model.predict_proba(X).any(axis=0)) == [True, False, True, True]


def test_survey_weights_may_be_fractions():
    X, y = ordinal_data(80)
    weights = np.linspace(0.5, 3, len(y))
    model = classifier(weighting="survey").fit(X, y, sample_weight=weights)
    assert_array_equal(model.result_.beta, quick_fit(borps.Model(X, y, weights=weights)).beta)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"quantile": [0.2, 0.5]}, "one number"),
        ({"scoring": "mse"}, "scoring must be"),
        ({"weighting": "auto"}, 'Say weighting="counts" or weighting="survey"'),
        ({"joint": True, "prior": borps.LassoPrior()}, "priors of its own"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        classifier(**settings).fit(*ordinal_data(40))


def test_an_ordered_arrow_outcome_keeps_its_order():
    X, y = ordinal_data(80)
    arrow = pa.DictionaryArray.from_arrays(y, [5, 3, 1], ordered=True)
    for outcome in (
        arrow,
        pa.chunked_array([arrow]),
        pd.Series(pd.arrays.ArrowExtensionArray(arrow)),
    ):
        assert list(classifier().fit(X, outcome).levels_) == [5, 3, 1]


@pytest.mark.parametrize("scoring", ["accuracy", "pinball"])
def test_intervals_are_predicted_and_scored_like_their_codes(scoring):
    X, y = ordinal_data(80)
    binned = pd.cut(pd.Series(5 * y), [-1, 2, 9, 10])
    model, coded = (classifier(scoring=scoring).fit(X, each) for each in (binned, y))
    assert list(model.predict(X)) == list(binned.cat.categories[coded.predict(X)])
    assert_array_equal(model.predict_proba(X), coded.predict_proba(X))
    assert model.score(X, binned) == coded.score(X, y)


@pytest.mark.parametrize(
    ("weights", "doubt"),
    [
        (np.linspace(0.5, 3, 80), "holds fractions"),
        (np.append(np.ones(79), 1.5), "holds fractions"),
        (np.full(80, 4), "80 rows stand for 320 observations"),
        (np.resize([0, 1000], 80), "80 rows stand for 40,000 observations"),
    ],
)
def test_weights_that_may_not_be_counts_are_refused_unless_weighting_is_given(weights, doubt):
    with pytest.raises(ValueError, match=f'{doubt}.*weighting="survey" or weighting="counts"'):
        classifier().fit(*ordinal_data(80), weights)


def test_small_whole_weights_and_a_tables_frequencies_are_counts():
    X, y = ordinal_data(80)
    cells = np.repeat([[0.0], [1.0], [2.0]], 3, axis=0), np.tile([0, 1, 2], 3)
    for rows, counts in [
        ((X, y), 1 + np.arange(80) % 5),
        (cells, np.array([120, 70, 40, 80, 90, 60, 40, 70, 110])),
    ]:
        model = classifier().fit(*rows, counts)
        assert (model.weighting_, model.result_.model.n_obs) == ("counts", counts.sum())
        assert_array_equal(model.result_.beta, quick_fit(borps.Model(*rows, counts=counts)).beta)
    assert classifier().fit(X, y).weighting_ is None


@pytest.mark.parametrize(("weighting", "keyword"), [("survey", "weights"), ("counts", "counts")])
def test_weighting_says_what_large_whole_weights_are(weighting, keyword):
    X, y = ordinal_data(80)
    weights = 1000 + 10 * np.arange(80)
    model = classifier(weighting=weighting).fit(X, y, weights)
    assert model.weighting_ == weighting
    assert_array_equal(model.result_.beta, quick_fit(borps.Model(X, y, **{keyword: weights})).beta)


def test_fractions_cannot_be_called_counts():
    with pytest.raises(ValueError, match="whole numbers"):
        classifier(weighting="counts").fit(*ordinal_data(80), np.linspace(0.5, 3, 80))


def test_an_estimator_stored_without_weighting_works():
    fields, loaded = vars(classifier()), classifier()
    del fields["weighting"]
    vars(loaded).clear()
    unversioned = fields | {"_sklearn_version": sklearn.__version__}
    loaded.__setstate__(unversioned)
    assert repr(loaded) == repr(clone(loaded)) == repr(classifier())
    assert loaded.fit(*ordinal_data(40), sample_weight=np.full(40, 2)).weighting_ == "counts"
