"""Run tasks on threads or an executor, with progress and interrupts."""

import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event, Thread
from typing import TypeVar

import numpy as np

from borps._runtime.blas import one_blas_thread
from borps._runtime.cpu import kernel
from borps._utils.imports import load_scipy
from borps._warnings import BorpsWarning, warn

Result = TypeVar("Result")
Task = Callable[[kernel.Monitor], Result]

_POLL_SECONDS = 0.1
_QUIET_SECONDS = 2.0  # work that ends sooner gets no bar unless one is asked for


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    is_open = not getattr(sys.stderr, "closed", False)
    return is_open and ("ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)())


@contextmanager
def showing_time(wanted: bool | None, label: str) -> Iterator[None]:
    """Show a running clock for long work that has no steps to count, and clear it afterwards."""
    if not (_is_watched() if wanted is None else wanted):
        yield
        return
    from tqdm import tqdm

    def tick() -> None:
        if ended.wait(_QUIET_SECONDS):
            return
        with tqdm(desc=label, bar_format="{desc}: {elapsed}", leave=False) as clock:
            while not ended.wait(_POLL_SECONDS):
                clock.refresh()

    ended, ticker = Event(), Thread(target=tick, name="borps-clock")
    ticker.start()
    try:
        yield
    finally:
        ended.set()
        ticker.join()


class Progress:
    """One bar on standard error, or nothing."""

    def __init__(self, wanted: bool | None, total: int, label: str) -> None:
        self._bar = None
        if _is_watched() if wanted is None else wanted:
            from tqdm import tqdm

            self._bar = tqdm(
                total=total, desc=label, unit="", delay=0 if wanted else _QUIET_SECONDS
            )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._bar is not None:
            if error is None:  # work can end sooner than was foreseen, as a warm-up may
                self._bar.total = max(self._bar.total, 1)
                self.advance(self._bar.total)
            self._bar.close()

    def extend(self, more: int) -> None:
        """Add work that was not foreseen."""
        if self._bar is not None:
            self._bar.total += more

    def advance(self, steps: int) -> None:
        """Count finished work."""
        if self._bar is not None:
            self._bar.update(min(steps, self._bar.total - self._bar.n))


def run_on_threads(
    tasks: Sequence[Task[Result]],
    threads: int,
    progress: Progress | None = None,
    sizes: Sequence[int] | None = None,
) -> list[Result]:
    """Run the tasks and return their results in order.

    The calling thread only waits, so Ctrl-C reaches it at once, and it then stops every task.
    Progress counts the chains' iterations, or else the `sizes` of the finished tasks.
    """
    load_scipy()  # here Ctrl-C can cut it short, and the BLAS limit then covers it
    queue = deque(enumerate(tasks))
    results: dict[int, Result] = {}

    def work(monitor: kernel.Monitor) -> None:
        with one_blas_thread():  # some BLAS builds keep a limit for each thread
            while True:
                monitor.check()
                try:
                    index, task = queue.popleft()
                except IndexError:
                    return
                results[index] = task(monitor)

    monitors = [kernel.Monitor() for _ in range(min(threads, len(tasks)))]
    with one_blas_thread(), ThreadPoolExecutor(threads, thread_name_prefix="borps") as pool:
        try:
            running, shown = {pool.submit(work, monitor) for monitor in monitors}, 0
            while running:
                finished, running = wait(running, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if progress is not None:
                    done = sum(monitor.iterations for monitor in monitors)
                    if sizes is not None:
                        done = sum(sizes[index] for index in list(results))
                    progress.advance(done - shown)
                    shown = done
        finally:
            for monitor in monitors:
                monitor.stop()
    return [results[index] for index in range(len(tasks))]


class _Cancellation:
    """Stops a batch that runs in this process; a copy sent to another process starts afresh."""

    def __init__(self) -> None:
        self.monitor = kernel.Monitor()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cancellation, ()


def _run_batch(tasks: Sequence[Task[Result]], cancellation: _Cancellation) -> list[Result]:
    load_scipy()
    with one_blas_thread():
        return [task(cancellation.monitor) for task in tasks]


def run_on_executor(
    tasks: Sequence[Task[Result]],
    executor: Executor,
    threads: int,
    progress: Progress,
    sizes: Sequence[int],
) -> list[Result]:
    """Run the tasks in batches, so that the data they share are sent once for each batch.

    Batches that the executor loses, as a process pool does when a worker dies, are run here.
    """
    # About the root of the number of replicates, both in a batch and in all.
    size = max(1, round(len(tasks) / np.sqrt(sum(sizes))))
    cancellation = _Cancellation()
    results: dict[int, Result] = {}
    pending: dict[Future[list[Result]], int] = {}
    failure: BaseException | None = None
    try:
        for start in range(0, len(tasks), size):
            try:
                batch = tasks[start : start + size]
                pending[executor.submit(_run_batch, batch, cancellation)] = start
            except RuntimeError as error:
                if not pending:
                    raise
                failure = error
                break
        while pending:
            wait(pending, _POLL_SECONDS)
            for future in [future for future in pending if future.done()]:
                start = pending.pop(future)
                try:
                    results.update(enumerate(future.result(), start))
                    progress.advance(sum(sizes[start : start + size]))
                except Exception as error:
                    failure = error
    finally:
        cancellation.monitor.stop()
        for future in pending:
            future.cancel()

    lost = [index for index in range(len(tasks)) if index not in results]
    if lost:
        lost_sizes = [sizes[index] for index in lost]
        redone = run_on_threads([tasks[index] for index in lost], threads, progress, lost_sizes)
        results.update(zip(lost, redone, strict=True))
        warn(
            f"The executor lost {sum(lost_sizes)} of {sum(sizes)} replicates ({failure!r}). "
            "They were run in this process instead, so the result is complete.",
            BorpsWarning,
        )
    return [results[index] for index in range(len(tasks))]
