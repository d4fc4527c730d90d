"""Hold BLAS to one thread, so that `threads=` decides how many cores are used.

This reaches OpenBLAS, MKL, BLIS and FlexiBLAS. threadpoolctl cannot limit Apple's Accelerate,
which NumPy's and SciPy's wheels for macOS 14 and later use, so there BLAS may take more cores.
"""

import os
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

# SciPy's wheels carry a BLAS of their own, which is in the process once one of these is.
_SCIPY_BLAS_MODULES = ("scipy.linalg._fblas", "scipy.linalg.cython_blas")


class _SharedLimit:
    """The limit on each BLAS: set by its first holder and lifted by its last.

    Some builds (MKL, and OpenBLAS on OpenMP) keep a limit for each thread instead. That shows
    when a second holder finds no limit in force; each holder then sets and lifts its own.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._holders: Counter[int] = Counter()  # depth of nesting, by thread
        self._earlier: dict[str, dict[int, int]] = {}  # by library, what each holder replaced
        self._per_thread: set[str] = set()
        self._controller: Any = None
        self._modules_seen: list[bool] = []

    def acquire(self, thread: int) -> None:
        with self.lock:
            modules = [name in sys.modules for name in _SCIPY_BLAS_MODULES]
            if modules != self._modules_seen:  # searching the loaded libraries takes milliseconds
                self._controller = ThreadpoolController().select(user_api="blas")
                self._modules_seen = modules
            for library in self._controller.lib_controllers:
                if (current := library.num_threads) not in (1, None):
                    earlier = self._earlier.setdefault(library.filepath, {})
                    earlier.setdefault(thread, current)
                    if len(earlier) > 1:
                        self._per_thread.add(library.filepath)
                    self._set(library, 1)
            self._holders[thread] += 1

    def release(self, thread: int) -> None:
        with self.lock:
            self._holders -= Counter([thread])
            self._lift(thread)

    def resume_in_child(self) -> None:
        """Forget the holders that a fork left behind in the parent."""
        self.lock = threading.RLock()
        thread = threading.get_ident()
        self._holders = +Counter({thread: self._holders[thread]})
        self._lift(thread)

    def _lift(self, thread: int) -> None:
        if thread in self._holders or not self._earlier:
            return
        for library in self._controller.lib_controllers:
            earlier = self._earlier.get(library.filepath, {})
            if library.filepath in self._per_thread:
                if thread in earlier:
                    self._set(library, earlier.pop(thread))
            elif earlier and not self._holders:
                self._set(library, earlier.popitem()[1])
        if not self._holders:
            self._earlier.clear()
            self._per_thread.clear()

    def _set(self, library: Any, threads: int) -> None:
        # Recent threadpoolctl ignores every thread but the one that set OpenBLAS's limit, until
        # that thread leaves a `limit` block. This empty block lets any thread make the next change.
        with self._controller.select(user_api=[]).limit():
            library.set_num_threads(threads)


_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _limit.lock.acquire(),
        after_in_parent=lambda: _limit.lock.release(),
        after_in_child=_limit.resume_in_child,
    )


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run a block with every loaded BLAS that can be limited on one thread.

    Blocks may nest, and may overlap across threads: the earlier limits return when the last
    one ends. Import `scipy.linalg` before entering a block that uses it.
    """
    thread = threading.get_ident()
    _limit.acquire(thread)
    try:
        yield
    finally:
        _limit.release(thread)
