"""The figures that a paper reports show the numbers of the tables."""

import numpy as np
import pandas as pd
import pytest
from fitted_cases import LABELS, build, quick_fit, survey, with_levels
from numpy.testing import assert_allclose
from scipy import stats

import borps

pytestmark = pytest.mark.usefixtures("pyplot")


def ticks(panel):
    return [label.get_text().replace("\n", " ") for label in panel.get_yticklabels()]


def legend(panel):
    found = panel.get_legend() or panel.figure.legends[0]
    return [text.get_text() for text in found.get_texts()], found.get_title().get_text()


@pytest.mark.parametrize(
    ("name", "scale"), [("default", None), ("joint", "spacing"), ("binary", None)]
)
def test_each_quantile_lies_in_the_band_of_its_predicted_level(name, scale):
    fit = build(name).fit
    figure = fit.plot("quantiles", variable="x", by="g", scale=scale)
    assert [panel.get_title() for panel in figure.axes] == ["g = a", "g = b", "g = c"]
    # Normal scores take the left axis, and the levels are then named on the right.
    named = [panel.child_axes[0] if name == "default" else panel for panel in figure.axes]
    assert ticks(named[0]) == fit.model.levels
    for panel, axis, group in zip(figure.axes, named, "abc", strict=True):
        edges = [panel.patches[0].get_y()]  # of the lowest level's band
        for middle in axis.get_yticks():
            edges.append(2 * middle - edges[-1])
        for line, q in zip(panel.lines, [0.3, 0.7], strict=True):
            x, y = line.get_data()
            below = 1 - fit.predict_proba({"x": x, "g": group}, of="at_least").to_numpy()[:, 1:]
            is_clear = np.abs(below - q).min(axis=1) > 0.02  # a mean and a plug-in differ by less
            assert is_clear.mean() > 0.5
            assert np.array_equal(
                np.searchsorted(edges[1:-1], y)[is_clear], (below <= q).sum(1)[is_clear]
            )


def test_the_forest_plot_is_the_table_of_effects(joint):
    table = joint.effects("x", (2, 8), by="g", of="at_least", level=0.9)
    figure = joint.plot("effects", variable="x", change=(2, 8), by="g", of="at_least", level=0.9)
    assert [panel.get_title() for panel in figure.axes] == [f"{c} or higher" for c in LABELS[1:]]
    assert ticks(figure.axes[0]) == ["x: 2 to 8, by g", "a", "b", "c"]
    for panel, label in zip(figure.axes, LABELS[1:], strict=True):
        rows = table.xs(label, level="level")
        assert_allclose(panel.lines[0].get_xdata(), rows["estimate"])
        assert_allclose(
            np.array(panel.collections[0].get_segments())[..., 0], rows[["lower", "upper"]]
        )


def test_the_check_shows_observed_shares_within_binomial_bands(joint):
    data = survey()
    observed = pd.crosstab(data["g"], data["y"], normalize="index")
    fitted, sizes = joint.predict_proba().groupby(data["g"]).mean(), data.groupby("g").size()
    draws = joint.predict_proba(summary=False).groupby(data["g"]).mean()
    for panel, label in zip(joint.plot("check", variable="g").axes, LABELS, strict=True):
        assert_allclose(panel.lines[1].get_ydata(), observed[label])
        assert_allclose(panel.lines[0].get_ydata(), fitted[label], atol=0.005)
        ends = np.array(panel.collections[0].get_segments())[..., 1]
        n, chances = sizes.to_numpy()[:, None, None], draws[label].to_numpy()[:, None]
        below = stats.binom.cdf(np.arange(n.max() + 1)[:, None], n, chances).mean(axis=-1)
        exact = np.column_stack([(below < tail).sum(axis=1) for tail in (0.025, 0.975)])
        # Within two observations: shares are discrete, and the plot's draws place a tail roughly.
        assert np.abs(ends * sizes.to_numpy()[:, None] - exact).max() < 2.5


def test_probabilities_by_subgroup_on_the_users_axes(joint, pyplot):
    figure, axes = pyplot.subplots(2, 2)
    assert joint.plot("probabilities", variable="x", by="g", ax=axes) is figure
    assert len(pyplot.get_fignums()) == 1
    x, y = axes[1, 0].lines[1].get_data()
    assert_allclose(y, joint.predict_proba({"x": x, "g": "b"})["high"])
    entries, title = legend(axes[0, 0])
    assert (entries, title.splitlines()[-1]) == (["a", "b", "c"], "g")

    panel = pyplot.subplots()[1]
    joint.plot("probabilities", variable="x", ax=panel)
    assert legend(panel)[0] == LABELS
    assert_allclose(np.sum([line.get_ydata() for line in panel.lines], axis=0), 1)
    with pytest.raises(ValueError, match="has 5 panels, but ax holds 4"):
        joint.plot(scale="spacing", ax=axes)
    with pytest.raises(TypeError, match="must be a matplotlib Axes"):
        joint.plot("shares", ax=figure)


def test_a_splines_basis_is_drawn_only_on_request():
    model = borps.Model.from_formula("y ~ bs(x, df=4) + g", survey())
    fit = quick_fit(model, [0.3, 0.7], scale="spacing")
    figure = fit.plot()
    assert [panel.get_title() for panel in figure.axes] == ["g[T.b]", "g[T.c]"]
    assert "Not drawn: bs(x, df=4)" in legend(figure.axes[0])[1]
    assert [len(fit.plot(terms=term).axes) for term in ("bs(x, df=4)", "g", "g[T.c]")] == [4, 2, 1]
    alone = quick_fit(borps.Model.from_formula("y ~ poly(x, 2)", survey()), scale="spacing")
    assert "Quantiles of y" in with_levels(alone).plot().get_supylabel()


@pytest.mark.parametrize("kind", ["quantiles", "probabilities", "effects", "averages"])
def test_users_text_stays_text_in_legends_and_labels(kind, pyplot):
    data = survey().assign(g=lambda d: d["g"].map({"a": "$a^$", "b": r"$\b$", "c": "_c"}))
    fit = with_levels(quick_fit(borps.Model.from_formula("y ~ x + g", data)))
    for ax in (None, pyplot.subplots()[1]):
        figure = fit.plot(kind, variable="x", by="g", ax=ax)
        figure.canvas.draw()  # mathtext would raise
        assert any("$a^$" in text.get_text() for text in figure.findobj(pyplot.Text))


def test_one_quantile_gives_a_forest_plot_with_odds_ratios_on_a_log_axis():
    model = borps.Model.from_formula("y ~ x + g", survey())
    fit = quick_fit(model, joint=True, form="proportional")
    for scale, axis, null in [("sigma", "linear", 0), ("odds_ratio", "log", 1)]:
        (panel,), table = fit.plot(scale=scale).axes, fit.summary(scale)
        assert (panel.get_xscale(), ticks(panel)) == (axis, ["x", "g", "b", "c"])
        assert_allclose(panel.lines[0].get_xdata(), table["estimate"])
        assert_allclose(segments(panel)[..., 0], table[["lower", "upper"]])
        assert list(panel.lines[1].get_xdata()) == [null, null]


def segments(panel, number=0):
    return np.array(panel.collections[number].get_segments())


def test_ratios_of_averages_get_a_log_axis_and_no_panel_that_is_fixed(joint):
    options = {"of": "at_most", "comparison": "ratio"}
    figure, table = joint.plot("effects", variable="g", **options), joint.effects("g", **options)
    assert [panel.get_title() for panel in figure.axes] == [f"{c} or lower" for c in LABELS[:-1]]
    for panel, label in zip(figure.axes, LABELS, strict=False):
        assert panel.get_xscale() == "log"
        assert_allclose(panel.lines[0].get_xdata(), table.xs(label, level="level")["estimate"])


def test_stacked_bars_are_the_table_of_averages_over_the_observed_shares(joint):
    data, (panel,) = survey(), joint.plot("averages", variable="g").axes
    table = joint.averages("g")["estimate"].to_numpy().reshape(3, -1)
    fitted, observed = np.reshape([bar.get_width() for bar in panel.patches], (2, -1, 3))
    assert_allclose(fitted.T, table)
    assert_allclose(observed.T, pd.crosstab(data["g"], data["y"], normalize="index")[LABELS])
    assert_allclose(
        np.reshape([bar.get_x() for bar in panel.patches], (2, -1, 3))[0, 1:], fitted.cumsum(0)[:-1]
    )
    assert (ticks(panel), legend(panel)[0]) == (["a", "b", "c"], LABELS)


def test_averages_over_visits_are_the_tables_beside_those_who_stayed():
    trial, visits = borps.datasets.trial(), [0, 2, 4]
    model = borps.Model.from_formula(
        "pain ~ arm * C(visit)", trial, clusters="patient", occasions="visit"
    )
    fit = quick_fit(model, joint=True, form="proportional")
    (panel,) = fit.plot("averages", variable="arm", at={"visit": visits}, of="mean").axes
    table = fit.averages("arm", at={"visit": visits}, of="mean")
    raw = (trial["pain"].cat.codes + 1).groupby([trial["arm"], trial["visit"]]).mean().unstack()
    for number, arm in enumerate(raw.index):
        rows = table.xs(arm, level="value")
        assert_allclose(panel.lines[2 * number].get_ydata(), rows["estimate"])
        assert_allclose(segments(panel, number)[..., 1], rows[["lower", "upper"]])
        assert_allclose(panel.lines[2 * number + 1].get_ydata(), raw.loc[arm, visits])
    assert legend(panel)[0] == [*raw.index, "Observed"]


def test_the_quantiles_plot_shows_where_the_rows_lie(joint):
    (panel,) = joint.plot("quantiles", variable="g").axes
    heights, counts = segments(panel, -1)[:, 1, 1], survey()["g"].value_counts().sort_index()
    assert_allclose(heights / heights.sum(), counts / counts.sum())


@pytest.mark.parametrize("kind", ["coefficients", "quantiles", "effects", "averages", "shares"])
def test_a_figure_stays_whole_at_a_journals_column_width(kind, joint):
    figure = joint.plot(kind, variable=None if kind in ("coefficients", "shares") else "g")
    figure.set_figwidth(3.4)
    figure.draw_without_rendering()
    boxes = [each.get_tightbbox() for each in (*figure.axes, *figure.legends, *figure.texts)]
    assert all(figure.bbox.padded(1).contains(*point) for box in boxes for point in box.corners())


def test_quantile_effects_are_rows_of_one_panel(joint):
    (panel,) = joint.plot("effects", variable="g", of="quantile").axes
    table = joint.effects("g", of="quantile").sort_index(level=["change", "quantile"])
    assert_allclose(panel.lines[0].get_xdata(), table["estimate"])
    assert ticks(panel)[:3] == ["g: a to b, by quantile", "0.3", "0.7"]
