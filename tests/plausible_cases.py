"""Data with known exact values, for the tests of plausible values."""

from functools import cache

import numpy as np
import pandas as pd

import borps

BOUNDS = [-1.5, -0.6, 0.5, 1.5]  # about a tenth of the rows lie beyond each end
QUANTILES = [0.1, 0.5, 0.9]


def frame(rows=600, seed=0, bounds=BOUNDS):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "b": rng.integers(2, size=rows)})
    data["z"] = 0.5 * data["x"] + 0.4 * (data["b"] - 0.5) + rng.normal(size=rows)
    return data.assign(y=np.digitize(data["z"], bounds))


def model_of(data, formula="y ~ x + b", **options):
    return borps.Model.from_formula(formula, data, **options)


def short_fit(model, quantiles=QUANTILES, **settings):
    """Fit so that the model of the levels, if it is asked for, has one short chain."""
    return model.fit_plausible(quantiles, **{"rng": 0, "chains": 1, "draws": 300} | settings)


@cache
def plain_fit():
    return short_fit(model_of(frame(), bounds=BOUNDS))
