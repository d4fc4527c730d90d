"""The flexible form's mode, and the slopes there, on the data that are likeliest to defeat them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import borps
from borps._inference.mode import mode_of
from borps._runtime.cpu import kernel

pytestmark = pytest.mark.filterwarnings("ignore::borps.DataWarning")


def frame(rng, rows, error=None, levels=5, slope=0.7):
    x, b = rng.normal(size=rows), np.arange(rows) % 2
    z = slope * x + 0.4 * b + (rng.normal(size=rows) if error is None else error)
    return pd.DataFrame({"x": x, "b": b, "y": pd.qcut(z, levels, labels=False)})


def with_outlier(data, x, y):
    data.loc[0, ["x", "y"]] = x, y
    return data


CASES = {
    "8 rows": lambda rng: frame(rng, 8, levels=3),
    "separation by a measurement": lambda rng: frame(rng, 40, 0.0, 3).assign(b=np.arange(40) % 2),
    "a category in the top level": lambda rng: frame(rng, 300).assign(
        b=lambda d: (d["y"] == 4) & (d.index < 60)
    ),
    "a far outlier against the trend": lambda rng: with_outlier(frame(rng, 500), 1000.0, 0),
    "a far outlier with the trend": lambda rng: with_outlier(frame(rng, 500), 1e6, 4),
    "light tails": lambda rng: frame(rng, 20_000, rng.uniform(-0.5, 0.5, 20_000)),
    "light tails, and a row beyond them": lambda rng: with_outlier(
        frame(rng, 20_000, rng.uniform(-0.3, 0.3, 20_000)), 3.0, 0
    ),
    "rows copied 12 times": lambda rng: pd.concat([frame(rng, 200)] * 12, ignore_index=True),
    "heavy tails": lambda rng: frame(rng, 5000, rng.standard_cauchy(5000)),
    "almost no error": lambda rng: frame(rng, 3000, slope=30.0),
    "200 levels": lambda rng: frame(rng, 1000, levels=200),
    "a factor of 200 levels": lambda rng: frame(rng, 800).assign(
        b=pd.Categorical(np.arange(800) % 200)
    ),
    "a level of one row": lambda rng: with_outlier(frame(rng, 2000, levels=2), 0.0, 2),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", CASES)
def test_the_mode_and_the_slopes_are_found(case, seed):
    data = CASES[case](np.random.default_rng(seed))
    fit = borps.Model.from_formula("y ~ x + b", data).fit_plausible([0.01, 0.25, 0.5, 0.9])
    for scale in ("normal", "outcome"):
        table = fit.summary(scale)
        assert np.isfinite(table).all(axis=None)
        assert (table["sd"] > 0).all()
    mode = mode_of(fit._posterior, monitor := kernel.Monitor())
    target = mode.family.target(mode.rows, monitor)
    centre, root = mode.axes(target)

    def depth(step):
        (value,), (gradient,) = target.evaluate((centre + root @ step)[None])
        return min(-value, 1e100), -gradient @ root

    best = optimize.minimize(depth, np.zeros(len(centre)), jac=True, method="L-BFGS-B")
    assert depth(0 * centre)[0] - best.fun < 0.01


def test_one_far_row_leaves_the_other_terms_as_they_were():
    data = frame(np.random.default_rng(0), 1000)
    plain, far = (
        borps.Model.from_formula("y ~ x + b", each).fit_plausible().summary()
        for each in (data, with_outlier(data.copy(), 12.0, 4))
    )
    assert (abs(far["estimate"] - plain["estimate"]) < 1.5 * plain["sd"]).all()
    assert (far["sd"] < 2 * plain["sd"]).all()


def test_separation_is_warned_of_without_a_chain_of_the_flexible_form():
    data = CASES["a category in the top level"](np.random.default_rng(0))
    with pytest.warns(borps.DataWarning, match="prior decides the size of the effect of 'b'"):
        fit = borps.Model.from_formula("y ~ x + b", data).fit_plausible(0.5)
    assert fit.summary().loc[(0.5, "b"), "lower"] > 0
    assert fit._flexible.value is None
