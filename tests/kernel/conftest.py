import importlib
import sys

import numpy as np
import pytest

from borps._runtime import cpu as _cpu


@pytest.fixture(params=_cpu.SUPPORTED, autouse=True)
def kernel(request, monkeypatch):
    """Run each test here on every build that this CPU can run, with the whole package using it."""
    module = importlib.import_module(f"borps.{_cpu.MODULES[request.param]}")
    for name, loaded in list(sys.modules.items()):
        if name.startswith("borps.") and hasattr(loaded, "kernel"):
            monkeypatch.setattr(loaded, "kernel", module)
    return module


@pytest.fixture
def stream(kernel):
    return kernel.Stream(np.random.SeedSequence(0))


@pytest.fixture
def pack(kernel):
    """Return a function that packs rows, unscaled, for the kernel."""

    def rows(X, y, levels, mass=None, **keywords):
        order = np.argsort(y, kind="stable")
        mass = np.ones(len(y)) if mass is None else mass[order]
        p = X.shape[1]
        return kernel.Rows(
            X, y.astype(np.int32), levels, order, mass, np.zeros(p), np.ones(p), **keywords
        )

    return rows
