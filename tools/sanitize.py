"""The kernel's tests, with bounds checks, under AddressSanitizer and UBSan."""

import os
import shlex
import sys

from tools.environment import ROOT, Environment, run

TESTS = ["tests/kernel", "tests/mcmc", "tests/inference/flexible/test_mode.py"]
TESTS += [
    "tests/baselines/test_baseline_proofs.py",
    "tests/baselines/test_longitudinal_baseline.py",
]
SETUP = [
    "-Dboundscheck=true",
    "-Db_sanitize=address,undefined",
    "-Db_lundef=false",
    "-Doptimization=1",
    "-Dc_args=-g1 -fsanitize=float-cast-overflow -fno-sanitize-recover=all",
]


def runtime_libraries() -> list[str]:
    """Return what must load before Python, which is not itself instrumented."""
    compiler = shlex.split(os.environ.get("CC", "cc"))
    # Without the C++ library, ASan's hook on exceptions aborts at SciPy's first one.
    names = ["libasan.so", "libstdc++.so.6"]
    paths = [run(*compiler, f"-print-file-name={name}", calm=True).strip() for name in names]
    if sys.platform != "linux" or not all(map(os.path.isabs, paths)):
        sys.exit("The sanitizer run needs Linux, and GCC with its libasan.")
    return paths


def check(arguments: list[str]) -> None:
    """Build in an environment of its own, and run pytest there."""
    variables = {
        "LD_PRELOAD": ":".join(runtime_libraries()),
        # Python keeps much until exit; and a huge request should be a MemoryError, as in use.
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1:malloc_context_size=2",
        "UBSAN_OPTIONS": "print_stacktrace=1",
        "PYTHONMALLOC": "malloc",  # Python's own pools would hide an overrun
    }
    environment = Environment(ROOT / ".venv-sanitize")
    environment.prepare(groups=["quick"], setup=SETUP)
    # Capturing file descriptors would swallow the report of an abort.
    options = [
        "-n",
        "auto",
        "--capture=sys",
        "--max-worker-restart=0",
        "-o",
        "testpaths=" + " ".join(TESTS),
    ]
    environment.run("pytest", *options, *arguments, env=variables)
