"""The figures that a paper reports show the numbers of the tables."""

import numpy as np
import pandas as pd
import pytest
from fitted_cases import LABELS, build, quick_fit, survey
from numpy.testing import assert_allclose
from scipy import stats

import borps

pytestmark = pytest.mark.usefixtures("pyplot")


def legend(panel):
    found = panel.get_legend() or panel.figure.legends[0]
    return [text.get_text() for text in found.get_texts()], found.get_title().get_text()


@pytest.mark.parametrize("name", ["default", "joint", "binary"])
def test_each_quantile_lies_in_the_band_of_its_predicted_level(name):
    fit = build(name).fit
    figure = fit.plot("quantiles", variable="x", by="g")
    assert [panel.get_title() for panel in figure.axes] == ["g = a", "g = b", "g = c"]
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == fit.model.levels
    for panel, group in zip(figure.axes, "abc", strict=True):
        edges = [panel.get_ylim()[0]]
        for middle in panel.get_yticks():
            edges.append(2 * middle - edges[-1])
        for line, q in zip(panel.lines, [0.3, 0.7], strict=True):
            x, y = line.get_data()
            below = 1 - fit.predict_proba({"x": x, "g": group}, q, of="at_least").to_numpy()[:, 1:]
            is_clear = np.abs(below - q).min(axis=1) > 0.02  # a mean and a plug-in differ by less
            assert is_clear.mean() > 0.5
            assert np.array_equal(
                np.searchsorted(edges[1:-1], y)[is_clear], (below <= q).sum(1)[is_clear]
            )


def test_the_forest_plot_is_the_table_of_effects(joint):
    table = joint.effects("x", (2, 8), by="g", of="at_least", quantile=0.3, level=0.9)
    figure = joint.plot("effects", variable="x", change=(2, 8), by="g", of="at_least", level=0.9)
    assert [panel.get_title() for panel in figure.axes] == [f"{c} or higher" for c in LABELS[1:]]
    assert figure.axes[0].get_yticklabels()[1].get_text() == "x: 2 to 8\ng = b"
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
        counts = stats.binom.rvs(sizes.to_numpy()[:, None], draws[label], random_state=0)
        simulated = np.quantile(counts, [0.025, 0.975], axis=1).T
        # Within two observations: shares are discrete, and 500 draws place a tail roughly.
        assert np.abs(ends * sizes.to_numpy()[:, None] - simulated).max() < 2.5


def test_probabilities_by_subgroup_on_the_users_axes(joint, pyplot):
    figure, axes = pyplot.subplots(2, 2)
    assert joint.plot("probabilities", variable="x", by="g", ax=axes) is figure
    assert len(pyplot.get_fignums()) == 1
    x, y = axes[1, 0].lines[1].get_data()
    assert_allclose(y, joint.predict_proba({"x": x, "g": "b"})["high"])
    assert legend(axes[0, 0])[0] == ["g = a", "g = b", "g = c"]

    panel = pyplot.subplots()[1]
    joint.plot("probabilities", variable="x", ax=panel)
    assert legend(panel)[0] == LABELS
    assert_allclose(np.sum([line.get_ydata() for line in panel.lines], axis=0), 1)
    with pytest.raises(ValueError, match="has 5 panels, but ax holds 4"):
        joint.plot(scale="spacing", ax=axes)
    with pytest.raises(TypeError, match="must be a matplotlib Axes"):
        joint.plot("shares", ax=figure)


def test_a_splines_basis_is_drawn_only_on_request():
    fit = quick_fit(borps.Model.from_formula("y ~ bs(x, df=4) + g", survey()), scale="spacing")
    figure = fit.plot()
    assert [panel.get_title() for panel in figure.axes] == ["g[T.b]", "g[T.c]"]
    assert "Not drawn: bs(x, df=4)" in legend(figure.axes[0])[1]
    assert [len(fit.plot(terms=term).axes) for term in ("bs(x, df=4)", "g", "g[T.c]")] == [4, 2, 1]
    alone = quick_fit(borps.Model.from_formula("y ~ poly(x, 2)", survey()), scale="spacing")
    assert "Quantiles of y" in alone.plot().get_supylabel()


@pytest.mark.parametrize("kind", ["quantiles", "probabilities", "effects"])
def test_users_text_stays_text_in_legends_and_labels(kind, pyplot):
    data = survey().assign(g=lambda d: d["g"].map({"a": "$a^$", "b": r"$\b$", "c": "_c"}))
    fit = quick_fit(borps.Model.from_formula("y ~ x + g", data))
    for ax in (None, pyplot.subplots()[1]):
        figure = fit.plot(kind, variable="x", by="g", ax=ax)
        figure.canvas.draw()  # mathtext would raise
        assert any("$a^$" in text.get_text() for text in figure.findobj(pyplot.Text))
