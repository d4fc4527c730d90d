"""Calls that are easy to get wrong give the right number, or say what is wrong."""

import io
import os
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import borps
from borps._output.plot.forest import within_reach

SHORT = {"chains": 1, "draws": 200, "rng": 0}
pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not")


def people(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(20, 80, rows) * 1.0, "x": rng.normal(size=rows)})
    data = data.assign(g=rng.choice(list("abc"), rows), t=rng.integers(2, size=rows))
    data = data.assign(firm=np.arange(rows) // 10, year=np.arange(rows) % 10)
    z = 0.5 * data["x"] + 0.6 * data["t"] + rng.normal(size=rows)
    return data.assign(y=np.digitize(z, [-0.8, 0.3, 1.3]))


def fit_of(formula, data=None, **options):
    model = borps.Model.from_formula(formula, people() if data is None else data, **options)
    return model.fit_joint(form="proportional", **SHORT)


# --- Effects for rows that could exist


@pytest.mark.parametrize(
    ("made", "advice"),
    [
        (lambda d: d["age"] ** 2 / 100, r"write I\(age\*\*2\)"),
        (lambda d: (d["age"] - 50) ** 2, r"write I\(age\*\*2\)"),
        (lambda d: np.log(d["age"]), "follows from"),
        (lambda d: d["age"] >= 65, "follows from 'age'"),
        (lambda d: pd.cut(d["age"], 4).astype(str).astype("category"), "follows from 'age'"),
        (lambda d: d["age"] * d["x"], r"write age \* x"),
        (lambda d: (d["age"] - 50) * (d["g"] == "b"), r"write age \* g"),
    ],
)
def test_a_column_that_follows_from_another_is_named(made, advice):
    fit = fit_of("y ~ age + x + g + t + made", people().assign(made=made))
    for call in (lambda: fit.effects("age"), lambda: fit.averages("t", at={"age": 40})):
        with pytest.warns(borps.DataWarning, match=f"cannot exist. 'made' .*{advice}"):
            call()
    assert len(fit.effects("t")) == 4


def test_sibling_dummies_are_named_unless_all_are_set():
    fit = fit_of("y ~ g_b + g_c + t", pd.get_dummies(people(), columns=["g"]))
    with pytest.warns(borps.DataWarning, match="'g_b', 'g_c' are never 1 together"):
        fit.effects("g_b")
    assert len(fit.effects("g_b", at={"g_c": 0})) == 4


def test_values_outside_the_data_are_named():
    fit = fit_of("y ~ age + t")
    for call in (
        lambda: fit.effects("t", at={"age": [400]}),
        lambda: fit.averages("age", [50, 400]),
        lambda: fit.effects("age", (50, 400)),
    ):
        with pytest.warns(borps.DataWarning, match="'age' is set to 400.*from 20 to 79"):
            call()
    assert len(fit.effects("age", (18, 80))) == 4


def test_data_takes_weights_and_may_lack_the_column_that_is_set():
    data = people().assign(w=lambda d: np.exp(d["x"]))
    fit = fit_of("y ~ x + t + age", data, weights="w")
    wanted = fit.averages("t", of="mean")["estimate"]
    shuffled = data.sample(frac=1, random_state=0).drop(columns="t")
    renumbered = shuffled.reset_index(drop=True)
    for rows, weights in [(shuffled, None), (renumbered, "w"), (renumbered, renumbered["w"])]:
        found = fit.averages("t", of="mean", data=rows, weights=weights)
        np.testing.assert_allclose(found["estimate"], wanted)
    with pytest.warns(borps.DataWarning, match="weights="):
        fit.averages("t", data=renumbered)
    with pytest.raises(ValueError, match="lacks the column 'age'"):
        fit.effects("age", 10, data=data.drop(columns="age"))
    for weights in (-data["w"], data["w"][:5], shuffled["w"]):
        with pytest.raises(ValueError, match="weights must"):
            fit.effects("t", data=data, weights=weights)


def test_clusters_are_people_seen_again_only_if_occasions_says_so():
    data = people()
    data["household"] = np.where(
        data["x"] > 0, data.groupby(["t", data["x"] > 0]).cumcount(), 1000 + data.index
    )

    def estimate(**options):
        fit = pickle.loads(pickle.dumps(fit_of("y ~ x + g + t", data, **options)))
        return fit.averages("g", ["a"], at={"t": 1}, of="mean")["estimate"].item()

    assert not data.duplicated(["household", "t"]).any()  # just as a panel's visits would be
    assert estimate(clusters="household") == estimate()
    assert estimate(clusters="household", occasions=False) == estimate()
    assert estimate(clusters="household", occasions="t") < estimate() - 0.05
    with pytest.raises(ValueError, match="occasions needs clusters or groups"):
        estimate(occasions="t")
    with pytest.raises(ValueError, match="must name one of the model's variables"):
        estimate(clusters="household", occasions="year")


@pytest.mark.parametrize("occasions", [None, False])
def test_a_random_effects_groups_are_people_seen_again_unless_that_is_denied(occasions):
    data = people(200).query("year < 2 or x > 0")
    fit = fit_of("y ~ x + t + year + (1 | firm)", data, occasions=occasions)
    table = fit.averages("t", [1], at={"year": 0}, of="mean")
    weights = 1 / data.groupby("firm")["y"].transform("size") if occasions is None else None
    means = fit.predict_proba(data.assign(t=1, year=0, firm=-1), of="mean")["mean"]
    # The population's probabilities come from a grid, which is good to 0.001 at each cutpoint.
    assert table["estimate"].item() == pytest.approx(np.average(means, weights=weights), abs=0.003)
    assert ("Each of 20 subjects counts once" in str(table)) == (occasions is None)


# --- Draws that users subtract


@pytest.mark.parametrize("intervals", ["posterior", "robust"])
def test_draws_of_other_data_are_independent_and_those_of_one_result_line_up(intervals):
    models = [borps.Model.from_formula("y ~ x", half) for half in (people()[:300], people()[300:])]
    fits = [
        m.fit_joint(form="proportional", intervals=intervals, **SHORT | {"draws": 1000})
        for m in models
    ]
    a, b = (fit.effects("x", of="mean", summary=False).iloc[0] for fit in fits)
    assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(500)  # t draws come in mirrored pairs
    assert np.corrcoef(a, fits[0].contrast(summary=False, scale="sigma").iloc[0])[0, 1] > 0.9


@pytest.mark.parametrize("intervals", ["posterior", "robust"])
def test_draws_at_two_quantiles_have_their_true_correlation(intervals):
    model = borps.Model.from_formula("y ~ x + t", people(2000))

    def correlation(result):
        return np.corrcoef(result.contrast(summary=False).xs("t", level="contrast"))[0, 1]

    fit = model.fit([0.4, 0.6], intervals=intervals, **SHORT | {"draws": 1000})
    found, wanted = correlation(fit), correlation(fit.bootstrap(200, rng=0))
    assert abs(np.arctanh(found) - np.arctanh(wanted)) < 4 * np.sqrt(1 / 200 + 1 / 500)


# --- Clusters


def test_every_way_to_give_two_columns_is_two_way():
    data = people()
    wanted = fit_of("y ~ x", clusters=["firm", "year"]).summary()
    index = pd.MultiIndex.from_frame(data[["firm", "year"]])
    for clusters in (
        index,
        [data["firm"], data["year"]],
        "firm + year",
        tuple(data[["firm", "year"]].to_numpy().T),
    ):
        assert fit_of("y ~ x", clusters=clusters).summary().equals(wanted)
    with pytest.raises(ValueError, match="clusters must be a single column"):
        fit_of("y ~ x").bootstrap(10, clusters=index)


def test_a_term_with_a_slope_for_every_cluster_has_no_test():
    with warnings.catch_warnings(action="ignore", category=borps.DataWarning):
        fit = fit_of("y ~ x + C(year)", clusters=["firm", "year"])
    with pytest.warns(borps.DataWarning) as caught:
        assert fit.test()["p_value"].isna().tolist() == [False, True]
    assert any("'C(year)' has a slope for every cluster" in str(each.message) for each in caught)


def copied_rows(copies, seed):
    """Return data on which the flexible form overfits, with a tail as abrupt as a wall."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["x", "pre", "post"])
    data = data.assign(y=np.digitize(data["x"] + rng.normal(size=200), [-1, 0, 1]))
    return data.loc[data.index.repeat(copies)].reset_index()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::borps.BorpsWarning")
@pytest.mark.parametrize("seed", range(6))
def test_the_flexible_form_bootstraps_copied_rows(seed):
    data = copied_rows(12, seed)
    fit = borps.Model.from_formula("y ~ x + pre + post", data).fit_joint(**SHORT)
    table = fit.bootstrap(100, clusters=data["index"], rng=0).summary()
    assert np.isfinite(table.select_dtypes("number")).all(axis=None)


# --- Formulas


@pytest.mark.parametrize(
    "formula", ["y ~ C(t) + age + t:age", "y ~ t + center(age) + C(t):center(age)"]
)
def test_one_variable_spelt_two_ways_is_one_factor(formula):
    found, wanted = (fit_of(each).test()["statistic"].iloc[0] for each in (formula, "y ~ t * age"))
    assert found == pytest.approx(
        wanted, rel=4 * np.sqrt(2 * 2 / 200)
    )  # two variances of 200 draws


def test_a_part_of_a_date_is_a_covariate():
    data = people().assign(date=pd.date_range("2001", periods=600, freq="W"))
    fit = pickle.loads(pickle.dumps(fit_of("y ~ I(date.dt.year) + x", data)))
    plain = fit_of("y ~ year + x", data.assign(year=data["date"].dt.year))
    np.testing.assert_allclose(fit.coef(), plain.coef())
    np.testing.assert_allclose(fit.predict_proba(data[:3]), plain.predict_proba()[:3])
    assert len(fit.effects("date.dt.year")) == 4
    with pytest.raises(TypeError, match="'x' has no year"):
        fit_of("y ~ I(x.dt.year)")


def test_refusals_give_advice_that_works():
    for term, nearest in [("offset(x)", "Add it as a term"), ("mo(t)", r"Write C\(name\)")]:
        with pytest.raises(ValueError, match=f"is not supported.*{nearest}"):
            fit_of(f"y ~ age + {term}")
    column = people()["age"].map("{:.0f}%".format)
    with pytest.raises(ValueError, match="numbers held as text") as caught:
        fit_of("y ~ share", people().assign(share=column))
    code = str(caught.value).partition("Convert it with ")[2].partition(", if commas")[0]
    assert (eval(code, {"pandas": pd, "column": column}) == people()["age"]).all()


# --- Small things


def test_standardized_values_keep_their_digits():
    data = people().assign(dose=lambda d: d["year"] / 10)
    values = fit_of("y ~ dose", data, standardize=True).averages().index.unique("value")
    assert list(values) == [each / 10 for each in range(10)]


@pytest.mark.parametrize("unit", [2.0**660, 2.0**-660])
@pytest.mark.parametrize(
    "fit",
    [
        lambda model: model.fit(scale="spacing", **SHORT),
        lambda model: model.fit(**SHORT),
        lambda model: model.fit_plausible(0.5, **SHORT),
    ],
)
def test_an_extreme_unit_gives_the_same_fit(fit, unit):
    plain, scaled = (
        fit(borps.Model.from_formula("y ~ x", people().assign(x=people()["x"] * u)))
        for u in (1, unit)
    )
    np.testing.assert_allclose(scaled.summary()["sd"] * unit, plain.summary()["sd"], rtol=1e-6)
    np.testing.assert_allclose(scaled.test()["statistic"], plain.test()["statistic"], rtol=1e-6)


def test_dropped_rows_are_warned_of_once():
    data = people().assign(x=lambda d: d["x"].where(d.index > 3))
    with pytest.warns(borps.DataWarning) as caught:
        fit_of("y ~ x * t + I(x**2) + (1 + x | firm)", data, missing="drop").effects("t", draws=10)
    assert ["Dropped" in str(each.message) for each in caught].count(True) == 1


def test_a_closed_standard_error_does_no_harm(monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", closed)
    assert len(fit_of("y ~ x").summary()) == 1


@pytest.mark.slow
def test_python_without_docstrings_is_named_as_the_cause(tmp_path):
    code = "import borps; borps.Model([0, 1, 2, 1], [0, 1, 0, 1]).fit()"
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-OO", "-c", code],
        capture_output=True,
        text=True,
        env=environment,
        check=False,
    )
    assert "cannot run under python -OO" in done.stderr


# --- Plots


def arrows(panel):
    return [line.get_marker() for line in panel.lines if line.get_marker() in tuple("<>^v")]


@pytest.mark.filterwarnings("ignore::borps.BorpsWarning")
@pytest.mark.parametrize("quantiles", [0.5, [0.3, 0.6]])
def test_a_separated_odds_ratio_is_an_arrow_off_the_axis(pyplot, quantiles):
    data = people().assign(top=lambda d: (d["y"] == 3) & (d.index < 12))
    model = borps.Model.from_formula("y ~ top + x", data)
    # A posterior interval of a separated term is open on one side only.
    settings = {"form": "proportional", "scale": "odds_ratio", "intervals": "posterior"}
    figure = model.fit_joint(quantiles, **settings, **SHORT).plot()
    figure.canvas.draw()
    panel = figure.axes[0]
    assert max(*panel.get_xlim(), *panel.get_ylim()) < 1e5
    assert arrows(panel) == [">" if quantiles == 0.5 else "^"]


def test_a_marked_slope_does_not_set_the_axis():
    values, is_marked = np.array([0.2, 0.1, 0.3, 0.5, -22.0]), np.arange(5) > 2
    assert within_reach(values, is_marked, 0.0, is_log=False).tolist() == [0.2, 0.1, 0.3, 0.5, 0.0]
    assert -22 in within_reach(values, np.zeros(5, dtype=bool), 0.0, is_log=False)


def test_a_legend_entry_may_start_with_an_underscore(pyplot):
    fit = fit_of("y ~ x + g", people().assign(g=lambda d: "_" + d["g"]))
    legend = fit.plot("averages", variable="x", by="g", of="mean").legends[0]
    assert {"_a", "_b", "_c"} <= {text.get_text() for text in legend.get_texts()}
