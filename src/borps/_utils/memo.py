"""Remember work that was done for one report, for any thread that asks again."""

import os
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from borps._utils.types import Floats

_REMEMBERED = 2  # sets of parameters: a posterior's draws, and a bootstrap's replicates

Value = TypeVar("Value")


class Kept:
    """Work that follows from an object which never changes. It is empty when unpickled.

    There is no lock, which a fork could copy while it is held. Threads that ask at once may each do
    the work, and then all get the first one's result. Callers must not change what they get.
    """

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type["Kept"], tuple[()]]:
        return type(self), ()

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return what is kept under a key, computing it the first time."""
        if key not in self._values:
            self._values.setdefault(key, compute())
        return self._values[key]


class Once(Generic[Value]):
    """A value that is too costly to compute twice, so threads that ask at once wait for the first.

    Each process has a lock of its own, since a fork could copy one while it is held.
    """

    def __init__(self, value: Value | None = None) -> None:
        self.value = value
        self._locks: dict[int, threading.Lock] = {}

    def get(self, compute: Callable[[], Value]) -> Value:
        """Return the value. If computing it fails or is interrupted, the next call starts again."""
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if self.value is None:
                self.value = compute()
        return self.value


class Memo:
    """Arrays computed from the latest sets of parameters. It is empty when unpickled."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pages: list[
            tuple[Hashable, Floats, dict[int, Floats], dict[int, threading.Lock]]
        ] = []

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return type(self), ()

    def lookup(
        self, owner: Hashable, parameters: Floats, compute: Callable[[int], Floats]
    ) -> Callable[[int], Floats]:
        """Return `compute`, made to run once for each argument with these parameters."""
        with self._lock:
            same = (p for p in self._pages if p[0] == owner and np.array_equal(p[1], parameters))
            if (page := next(same, None)) is None:
                page = (owner, parameters.copy(order="K"), {}, {})
            self._pages = [page, *(p for p in self._pages if p is not page)][:_REMEMBERED]
        _, _, results, locks = page

        def remembered(key: int) -> Floats:
            with locks.setdefault(key, threading.Lock()):
                if key not in results:
                    results[key] = compute(key)
            return results[key]

        return remembered


class LargeMemo(Memo):
    """A memo of rows times draws, which is too much for every family to keep.

    Only those used last keep their arrays. The list of them is weak, so that arrays still go
    when their owner does.
    """

    _latest: ClassVar[list["weakref.ref[LargeMemo]"]] = []

    def lookup(
        self, owner: Hashable, parameters: Floats, compute: Callable[[int], Floats]
    ) -> Callable[[int], Floats]:
        # No lock, which a fork could copy while held. A race only keeps or drops one memo more.
        others = [memo for ref in LargeMemo._latest if (memo := ref()) and memo is not self]
        LargeMemo._latest = [weakref.ref(memo) for memo in [self, *others][:_REMEMBERED]]
        for memo in others[_REMEMBERED - 1 :]:
            memo._pages = []
        return super().lookup(owner, parameters, compute)
