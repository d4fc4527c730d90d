import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import borps
from borps._storage.design import design_from_state, design_to_state

ROWS = 60


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    # Quarters are exact in every float type, so no test's cast changes them.
    dose = np.round(4 * rng.normal(size=ROWS)) / 4
    return pd.DataFrame({"dose": dose, "age": rng.integers(20, 80, ROWS).astype(float)})


@pytest.fixture
def y(X):
    """Levels 0, 1 and 2."""
    return np.digitize(X["dose"] + np.random.default_rng(1).normal(size=ROWS), [-0.6, 0.6])


@pytest.fixture
def group():
    return np.array(["north", "east", "south"], dtype=object)[np.arange(ROWS) % 3]


@pytest.fixture(params=["arrays", "formula"])
def build(request):
    """Make a model from named columns and an outcome, through each front door in turn."""

    def from_formula(X, y, **options):
        return borps.Model.from_formula("y ~ .", {**dict(X.items()), "y": y}, **options)

    return borps.Model if request.param == "arrays" else from_formula


@pytest.fixture(scope="session")
def quick_fit():
    """Fit with chains too short to converge, for tests that do not need them to."""

    def fit(model, quantiles=0.5, **options):
        settings = {"draws": 300, "warmup": 50, "chains": 1, "threads": 1, "rng": 0} | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", borps.ConvergenceWarning)
            return model.fit(quantiles, **settings)

    return fit


@pytest.fixture(scope="session")
def assert_same(quick_fit):
    """Check that two models give the same draws from the same seed."""
    clean_fits = {}  # most tests compare with the same few

    def check(model, clean):
        design = clean._design
        np.testing.assert_array_equal(model._design.X, design.X)
        np.testing.assert_array_equal(model._design.codes, design.codes)
        key = tuple(array.tobytes() for array in (design.X, design.codes, design.total_weights))
        key += (design.weights is None,)
        if key not in clean_fits:
            clean_fits[key] = quick_fit(clean)
        fit, expected = quick_fit(model), clean_fits[key]
        np.testing.assert_array_equal(fit.beta, expected.beta)
        np.testing.assert_array_equal(fit.delta, expected.delta)

    return check


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] in ("builtins", "numpy"), f"{module}.{name} is not plain"
        return super().find_class(module, name)


@pytest.fixture(scope="session")
def reload():
    """Store a design and load it, insisting on plain data."""
    return lambda design: design_from_state(
        PlainUnpickler(io.BytesIO(pickle.dumps(design_to_state(design)))).load()
    )
