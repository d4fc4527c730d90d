"""Share a search's work among threads. A target has scratch space, so each thread needs its own."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, cast

import numpy as np

from borps._families import Family
from borps._runtime.cpu import kernel
from borps._runtime.run import run_on_threads
from borps._utils.types import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")


class Targets:
    """One posterior, with a copy for each thread that works on it."""

    def __init__(
        self, family: Family, rows: kernel.Rows, monitor: kernel.Monitor, threads: int
    ) -> None:
        self.monitor, self.threads = monitor, threads
        self._make, self._local = partial(family.target, rows, monitor), threading.local()

    def own(self) -> kernel.Target:
        """Return this thread's copy."""
        if not hasattr(self._local, "target"):
            self._local.target = self._make()
        return cast("kernel.Target", self._local.target)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the log density and its gradient at each point, on the threads."""
        parts = np.array_split(points, min(self.threads, len(points)))
        found = self.map(lambda part: self.own().evaluate(part), parts)
        values, gradients = zip(*found, strict=True)
        return np.concatenate(values), np.concatenate(gradients)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply a function to each item, on the threads. The targets' own monitor stops them."""
        if self.threads == 1 or len(items) <= 1:
            return [function(item) for item in items]
        tasks = [partial(lambda item, _: function(item), item) for item in items]
        return run_on_threads(tasks, self.threads)
