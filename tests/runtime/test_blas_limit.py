import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from borps._runtime import blas as _blas
from borps._runtime.blas import one_blas_thread


def limits():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    # Set from a thread that then ends, since threadpoolctl may obey no other while it lives.
    with ThreadPoolExecutor(1) as pool:
        limiter = pool.submit(threadpool_limits, 2, "blas").result()
    if limits() != {2}:
        pytest.skip("this BLAS has no process-wide thread limit")
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limiter.restore_original_limits).result()


@contextmanager
def held_by_another_thread():
    entered, finished = threading.Event(), threading.Event()

    def hold():
        with one_blas_thread():
            entered.set()
            finished.wait()

    thread = threading.Thread(target=hold)
    thread.start()
    entered.wait()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def test_the_last_holder_restores_the_limit():
    with held_by_another_thread():
        with one_blas_thread(), one_blas_thread():
            assert limits() == {1}
        assert limits() == {1}
    assert limits() == {2}


def test_the_first_holder_may_leave_first():
    with ExitStack() as other:
        with one_blas_thread():
            other.enter_context(held_by_another_thread())
        assert limits() == {1}
    assert limits() == {2}


def test_a_blas_with_a_limit_for_each_thread_is_limited_in_each(monkeypatch):
    class PerThreadBlas(threading.local):
        filepath, user_api, num_threads = "per-thread", "blas", 8

        def set_num_threads(self, threads):
            self.num_threads = threads

    library, controller = PerThreadBlas(), ThreadpoolController()
    controller.lib_controllers = [library]
    monkeypatch.setattr(_blas, "ThreadpoolController", lambda: controller)
    monkeypatch.setattr(_blas, "_limit", _blas._SharedLimit())
    with held_by_another_thread():
        with one_blas_thread():
            assert library.num_threads == 1
        assert library.num_threads == 8


def test_an_error_restores_the_limit():
    with pytest.raises(KeyboardInterrupt), one_blas_thread():
        raise KeyboardInterrupt
    assert limits() == {2}


@pytest.mark.skipif(sys.platform != "linux", reason="Windows has no fork; on macOS it is unsafe")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_forgets_the_parents_holders():
    with held_by_another_thread():
        child = os.fork()
        if child == 0:
            try:
                before = limits()
                with one_blas_thread():
                    inside = limits()
                os._exit((before, inside, limits()) != ({2}, {1}, {2}))
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0


def test_scipys_blas_is_covered_once_it_is_loaded():
    script = """
from threadpoolctl import ThreadpoolController, threadpool_info
from borps._runtime import blas as _blas
from borps._runtime.blas import one_blas_thread
with one_blas_thread():
    import scipy.linalg
    with one_blas_thread():
        print({pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "{1}", run.stderr
