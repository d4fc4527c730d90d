"""Import the heavy libraries when they are first needed, from any thread.

Python locks a submodule before it imports that submodule's package. So two threads that enter a
library by different doors can each wait for the other, and one of them then gets a DeadlockError.
Late imports therefore take turns: write them inside ``with one_at_a_time():``. The exceptions are
the parts of SciPy in `SCIPY_MODULES`, which are loaded as soon as a model exists.
"""

import importlib
import os
import threading
from contextlib import AbstractContextManager
from functools import cache

SCIPY_MODULES = ("special", "linalg", "sparse", "optimize", "interpolate")

_lock = threading.RLock()


def one_at_a_time() -> AbstractContextManager[bool]:
    """Return the lock that a thread holds while it imports a library."""
    return _lock


@cache
def load_scipy() -> None:
    """Import the parts of SciPy that are used throughout the package."""
    with one_at_a_time():
        for name in SCIPY_MODULES:
            importlib.import_module(f"scipy.{name}")


def _renew_lock() -> None:
    """Give a forked child a free lock, since the thread that held it is not in the child."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
