"""What every method after the fit owes to the process that calls it."""

import _thread
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fitted_cases import build, quick_fit
from pandas.testing import assert_frame_equal
from reference import ordinal_data

import borps

CALLS = {
    "predict_proba": lambda fit, **more: fit.predict_proba(None, fit.quantiles[0], **more),
    "effects": lambda fit, **more: fit.effects(**more),
    "criteria": lambda fit, **more: fit.criteria(**more),
}


@pytest.mark.filterwarnings("ignore:LOO.*unreliable")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_results_depend_on_the_fit_alone(fit, call):
    state = repr(np.random.get_state())  # noqa: NPY002
    expected = call(fit, threads=1)
    with ThreadPoolExecutor(2) as pool:
        for table in pool.map(
            lambda each: call(each, threads=3), [fit, fit, build("unpickled").fit]
        ):
            assert_frame_equal(table, expected, check_exact=True)
    assert repr(np.random.get_state()) == state  # noqa: NPY002


@pytest.fixture(scope="module")
def slow_fit():
    """Return a fit of many rows with many draws, by repeating those of a short one."""
    fit = quick_fit(borps.Model(*ordinal_data(20_000)), draws=10, warmup=20, sampler="collapsed")
    state = fit.__getstate__()
    state["posterior"]["parameters"] = np.tile(state["posterior"]["parameters"], (1, 1, 5000, 1))
    longer = borps.Fit.__new__(borps.Fit)
    longer.__setstate__(state)
    return longer


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_ctrl_c_stops_a_long_call(slow_fit, call):
    before, timer = threading.active_count(), threading.Timer(0.3, _thread.interrupt_main)
    start = time.perf_counter()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        call(slow_fit)
    assert time.perf_counter() - start < 0.3 + 0.5
    timer.join()
    assert threading.active_count() == before


def test_intervals_under_survey_weights_come_with_a_warning():
    fit = build("weights").fit
    assert fit.predict_proba(quantile=0.3).shape == (160, 4)
    for call in [
        lambda: fit.predict_proba(quantile=0.3, level=0.95),
        lambda: fit.effects("x"),
        lambda: fit.criteria("dic"),
    ]:
        with pytest.warns(borps.BorpsWarning, match="ignore the sampling design") as caught:
            call()
        assert caught[0].filename == __file__


def test_importing_borps_loads_nothing_heavy():
    heavy = {"matplotlib", "scipy", "arviz", "arviz_stats", "sklearn", "statsmodels"}
    code = f"import sys, borps; print({heavy} & set(sys.modules), borps.simulate.__name__)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["set()", "borps.simulate"]
    assert not hasattr(borps, "no_such_module")


@pytest.mark.parametrize(
    ("module", "call", "line"),
    [
        ("matplotlib", lambda fit: fit.plot("trace"), "pip install matplotlib"),
        ("arviz", lambda fit: fit.to_arviz(), "pip install arviz"),
        ("sklearn", lambda fit: borps.sklearn, "pip install scikit-learn"),
    ],
)
def test_a_missing_extra_gives_its_install_line(fit, monkeypatch, module, call, line):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "borps.sklearn", raising=False)
    monkeypatch.delitem(vars(borps), "sklearn", raising=False)
    with pytest.raises(ImportError, match=line):
        call(fit)
