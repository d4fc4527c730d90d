import warnings

import pytest
from fitted_cases import NAMES, build

import borps


@pytest.fixture(params=NAMES)
def case(request):
    with warnings.catch_warnings():
        if request.param == "weights":  # this warning has a test of its own
            warnings.filterwarnings("ignore", ".*survey weights", borps.BorpsWarning)
        yield build(request.param)


@pytest.fixture
def fit():
    return build("default").fit


@pytest.fixture
def joint():
    return build("joint").fit


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
