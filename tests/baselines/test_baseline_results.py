"""What all of the comparison methods share: inputs, warnings, seeds and storage."""

import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference

import borps
from borps import baselines

X, y = reference.ordinal_data(80, slopes=(0.6, -0.3))
MODEL = borps.Model(X, y)
BAYESIAN = {
    "or1": partial(baselines.rahman_or1, quantile=0.4, rng=0),
    "or2": partial(baselines.rahman_or2, quantile=0.4, cutpoints=(0, 3), rng=0),
    "am": partial(baselines.alhamzawi, quantile=0.4, rng=0),
    "modified am": partial(baselines.alhamzawi, quantile=0.4, modified=True, rng=0),
}
ROWS = {
    "or1": (True, ["log gap 1"]),
    "or2": (True, ["sigma"]),
    "am": (True, ["0/1", "1/2", "lambda"]),
    "modified am": (False, ["0/1", "1/2", "lambda"]),
    "qr": (True, []),
    "probit": (False, ["0/1", "1/2"]),
}


@pytest.fixture(params=ROWS)
def name(request):
    return request.param


@pytest.fixture
def method(name):
    if name in BAYESIAN:
        return BAYESIAN[name]
    pytest.importorskip("statsmodels")
    return baselines.probit if name == "probit" else partial(baselines.quantreg, quantile=0.4)


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.startswith("numpy") or module in {"borps.baselines", "borps.model"}
        return super().find_class(module, name)


def test_tables_and_pickles(name, method):
    result, (intercept, auxiliary) = method(MODEL), ROWS[name]
    table = result.summary()
    assert list(table.index) == ["intercept"] * intercept + ["x0", "x1"]
    assert list(table.columns) == ["estimate", "sd", "lower", "upper"]
    assert table.eval("lower < estimate < upper").all()
    assert (result.summary(level=0.5)["upper"] < table["upper"]).all()
    assert list(result.auxiliary().index) == auxiliary

    restored = PlainUnpickler(io.BytesIO(pickle.dumps(result))).load()
    assert restored.summary().equals(table)
    assert repr(restored) == repr(result)
    if name in ("or1", "or2"):
        pd.testing.assert_frame_equal(restored.criteria(), result.criteria(), check_exact=True)
    else:
        with pytest.raises(ValueError, match="only rahman_or1 and rahman_or2"):
            result.criteria()
    with pytest.raises(ValueError, match="newer borps"):
        restored.__setstate__(result.__getstate__() | {"format": 10**6})


def test_counts_are_repeated_rows(method):
    counts = 1 + np.arange(len(y)) % 2
    repeated = borps.Model(np.repeat(X, counts, axis=0), np.repeat(y, counts))
    assert method(borps.Model(X, y, counts=counts)).summary().equals(method(repeated).summary())


def test_weights_and_other_objects_are_refused(method):
    with pytest.raises(ValueError, match="cannot use survey weights"):
        method(borps.Model(X, y, weights=np.linspace(1, 2, len(y))))
    with pytest.raises(TypeError, match=r"takes a borps\.Model"):
        method(X)


@pytest.mark.parametrize("name", BAYESIAN)
def test_short_chains_warn_and_depend_on_the_seed_alone(method):
    with pytest.warns(borps.ConvergenceWarning, match="have not converged"):
        one, three, other = [
            method(MODEL, draws=30, threads=threads, rng=rng)
            for threads, rng in [(1, 0), (3, 0), (1, 1)]
        ]
    assert one.summary().equals(three.summary())
    assert not one.summary().equals(other.summary())
    assert "have not converged" in repr(pickle.loads(pickle.dumps(one)))


@pytest.mark.parametrize("name", ["or1", "am"])
def test_two_levels_and_huge_counts(method):
    """With 10^8 observations the slope is that of the cell shares: F(-b) = 0.2, F(0) = 0.4."""
    counts = np.array([4, 6, 2, 8]) * 5_000_000
    slope = method(borps.Model([0, 0, 1, 1], [0, 1, 0, 1], counts=counts)).summary().loc["x0"]
    assert abs(slope["estimate"] + reference.laplace(0.4).ppf(0.2)) < slope["sd"] < 0.001


def test_or2_reruns_chains_that_mix_slowly_and_keeps_the_draws_asked_for():
    data = borps.simulate.dataset("single", 0.25, rng=0)
    model = borps.Model(data.X, data.y)
    result = baselines.rahman_or2(model, 0.25, cutpoints=(5, 8), draws=5000, warmup=1000, rng=0)
    assert result._coefficients.draws.shape[:2] == (4, 5000)
    assert "times as long, and thinned" in repr(result)


def test_an_unstable_modified_ratio_warns_when_read():
    result = baselines.alhamzawi(MODEL, 0.95, modified=True, rng=0)
    assert result.auxiliary().loc["1/2", "estimate"] < 0
    with pytest.warns(borps.UnstableRatioWarning, match="quantile 0.95"):
        result.summary()
    assert "not clearly positive" in repr(result)


@pytest.mark.parametrize(
    ("name", "arguments", "error", "message"),
    [
        ("or1", {"quantile": [0.25, 0.5]}, ValueError, "one quantile at a time"),
        ("qr", {"quantile": 1.0}, ValueError, "between 0 and 1"),
        ("or1", {"beta_prior": 1.0}, TypeError, "numeric pair"),
        ("or1", {"beta_prior": ([0, 0], 1)}, ValueError, "one number or 3"),
        ("or1", {"gap_prior": (0, 0)}, ValueError, "variance must be positive"),
        ("or2", {"cutpoints": (3, 0)}, ValueError, "must increase"),
        ("or2", {"cutpoints": (0, 1, 2)}, ValueError, "must be a pair"),
        ("or2", {"cutpoints": (0, np.inf)}, ValueError, "finite"),
        ("or2", {"sigma_prior": (0, 1)}, ValueError, "must be positive"),
        ("am", {"penalty_prior": ([1, 2], 1)}, ValueError, "two numbers"),
        ("am", {"modified": "no"}, TypeError, "True or False"),
        ("am", {"sampler": "gibbs"}, ValueError, "sampler must be one of"),
    ],
)
def test_bad_arguments(method, arguments, error, message):
    with pytest.raises(error, match=message):
        method(MODEL, **arguments)


def test_models_that_a_method_cannot_take():
    with pytest.raises(ValueError, match="exactly three levels"):
        BAYESIAN["or2"](borps.Model(X, y > 0))
    with pytest.raises(ValueError, match="memory"):
        BAYESIAN["or2"](borps.Model(X, y, counts=np.full(len(y), 10**10)))
    with pytest.raises(ValueError, match="rename the term"):
        BAYESIAN["or1"](borps.Model(pd.DataFrame(X, columns=["intercept", "x"]), y))
