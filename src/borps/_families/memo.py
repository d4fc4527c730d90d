"""Remember what was computed from a set of parameters.

Predictions ask for a block of rows at a time, from threads, and always with the same parameters.
"""

import threading
from collections.abc import Callable, Hashable

import numpy as np

from borps._utils.types import Floats

_REMEMBERED = 2  # sets of parameters: a posterior's draws, and a bootstrap's replicates


class Memo:
    """Arrays computed from the latest sets of parameters. It is empty when unpickled."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pages: list[
            tuple[Hashable, Floats, dict[int, Floats], dict[int, threading.Lock]]
        ] = []

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()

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
