"""`test("spread")`: its size under shifts of any shape, and its power."""

import numpy as np
import pandas as pd
import pytest
from plausible_cases import frame, model_of
from reference import P_LIMIT
from scipy import stats

import borps

ROWS = 1500
LATENT = {
    "normal": lambda rng, x, b: 0.6 * x + 0.4 * b + rng.normal(size=ROWS),
    "skewed": lambda rng, x, b: 0.6 * x + 0.4 * b + rng.gumbel(size=ROWS),
    "curved": lambda rng, x, b: np.abs(x) + 0.5 * x * b + rng.logistic(size=ROWS),
    "two humps": lambda rng, x, b: 0.6 * x + rng.normal(rng.choice([-0.9, 0.9], ROWS), 0.45),
    "spread": lambda rng, x, b: 0.6 * x + np.exp(0.4 * b) * rng.normal(size=ROWS),
}


def sample(shape, seed, shares=(10, 30, 60, 90)):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=ROWS), "b": rng.integers(2, size=ROWS)})
    z = LATENT[shape](rng, data["x"], data["b"])
    return data.assign(y=np.digitize(z, np.percentile(z, shares)), id=np.arange(ROWS))


def p_value(data, **design):
    return model_of(data, **design).fit_plausible(0.5).test("spread")["p_value"].item()


@pytest.mark.slow
@pytest.mark.parametrize("shares", [(10, 30, 60, 90), (30, 75)], ids=["five", "three"])
@pytest.mark.parametrize("shape", ["normal", "skewed", "curved", "two humps"])
def test_a_pure_shift_is_seldom_rejected(shape, shares):
    """The test allows for every curve and shape that the priors do, so it can be conservative."""
    p_values = np.array([p_value(sample(shape, seed, shares)) for seed in range(150)])
    assert stats.binomtest(int((p_values < 0.05).sum()), 150, 0.05, "greater").pvalue > P_LIMIT


def test_a_spread_is_found_by_every_kind_of_fit():
    model = model_of(sample("spread", 0))
    table = model.fit_plausible().test("spread")
    assert table.index.tolist() == ["all terms"]
    assert table["df"].item() == 4
    assert table["p_value"].item() < 1e-6
    for fit in (model.fit(rng=0), model.fit_joint(form="proportional", rng=0)):
        pd.testing.assert_frame_equal(fit.test("spread"), table)


def test_copies_in_a_cluster_add_no_evidence():
    data = sample("normal", 1)
    copies = data.loc[data.index.repeat(12)]
    once, naive = p_value(data), p_value(copies)
    # The design's variance is estimated, to about a tenth in the tails of 1,500 rows.
    assert p_value(copies, clusters="id") == pytest.approx(once, abs=0.1)
    assert naive < 0.01 < once
    resampled = model_of(copies).fit_plausible(0.5).bootstrap(40, clusters=copies["id"], rng=0)
    assert resampled.test("spread")["p_value"].item() == pytest.approx(once, abs=0.1)


def test_a_pool_of_copies_gives_the_test_of_one():
    fit = model_of(sample("normal", 2)).fit_plausible(0.5)
    with pytest.warns(borps.DataWarning, match="not distinct"):
        pooled = borps.pool([fit, fit])
    assert pooled.test("spread")["p_value"].item() == pytest.approx(
        fit.test("spread")["p_value"].item()
    )


@pytest.mark.filterwarnings("ignore::borps.BorpsWarning")
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(y > 1) ~ x", "three levels"),
        ("y ~ 1", "no terms"),
        ("y ~ x + (x | id)", "random slopes"),
    ],
)
def test_what_cannot_show_a_spread_is_refused(formula, message):
    model = model_of(frame(200).assign(id=np.arange(200) % 20), formula)
    with pytest.raises(ValueError, match=message):
        model.fit_joint(form="proportional", draws=20, warmup=20, rng=0).test("spread")
