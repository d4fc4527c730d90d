"""Run a task of the project. Each sets up .venv and builds the current source as it needs."""

import argparse
import subprocess
import sys
from collections.abc import Callable

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("borps needs Python 3.11 or later.")

from tools import sanitize as sanitizers
from tools import wheels
from tools.environment import ROOT, Environment

TASKS: dict[str, Callable[[list[str]], None]] = {}
VENV = Environment(ROOT / ".venv")


def task(function: Callable[[list[str]], None]) -> Callable[[list[str]], None]:
    """Offer a function on the command line; it gets the arguments after its name."""
    TASKS[function.__name__] = function
    return function


@task
def example(arguments: list[str]) -> None:
    """Fit the health data, and write a table and a picture to output/."""
    VENV.prepare(extras=["plot"])
    VENV.run("python", "examples/health.py", *arguments)


@task
def test(arguments: list[str]) -> None:
    """Run all but the slow tests, on every core; arguments go to pytest."""
    VENV.prepare(extras=["all"], groups=["test"])
    options = ["-n", "auto", "--dist", "worksteal", "-m", "not slow"]  # the last -m wins
    VENV.run("pytest", *options, *arguments)


@task
def proofs(arguments: list[str]) -> None:
    """Run the slow tests, on every core; arguments go to pytest."""
    test(["-m", "slow", *arguments])


@task
def lint(arguments: list[str]) -> None:
    """Run ruff, cython-lint, mypy and import-linter."""
    VENV.prepare(extras=["all"], groups=["lint"])
    cython = sorted(p for kind in ("pyx", "pxd", "pxi") for p in ROOT.glob(f"src/**/*.{kind}"))
    VENV.run("ruff", "check", *arguments)
    VENV.run("ruff", "format", "--check")
    VENV.run("cython-lint", *cython)
    VENV.run("mypy")
    VENV.run("lint-imports")


@task
def docs(arguments: list[str]) -> None:
    """Build the manual in site/; with --refresh, first rerun its code for output and figures."""
    VENV.prepare(extras=["all"], groups=["docs"])
    if "--refresh" in arguments:
        arguments.remove("--refresh")
        VENV.run("python", "-m", "tools.manual")
    options = ["--quiet", "--fresh-env", "--fail-on-warning", "--doctree-dir", "build/doctrees"]
    VENV.run("sphinx-build", *options, *arguments, "docs", "site")
    print(f"Wrote {ROOT / 'site' / 'index.html'}")


@task
def sanitize(arguments: list[str]) -> None:
    """Run the kernel's tests under AddressSanitizer and UBSan; arguments go to pytest."""
    sanitizers.check(arguments)


@task
def wheel(arguments: list[str]) -> None:
    """Build a wheel from the last commit, and check it in every way this machine allows."""
    wheels.main(arguments)


@task
def study(arguments: list[str]) -> None:
    """Measure bias and coverage, and rerun the paper's study; try --help."""
    VENV.prepare(extras=["plot", "baselines"], groups=["study"])
    VENV.run("python", "-m", "study", *arguments)


@task
def benchmark(arguments: list[str]) -> None:
    """Measure speed; try --help."""
    VENV.prepare(extras=["plot", "baselines"], groups=["benchmark"])
    VENV.run("python", "-m", "benchmarks", *arguments)


def main() -> None:
    """Run the task that the command line names."""
    parser = argparse.ArgumentParser(prog="python dev.py", description=__doc__)
    choices = parser.add_subparsers(dest="task", required=True, metavar="TASK")
    for name, function in TASKS.items():
        choices.add_parser(name, help=function.__doc__)
    name = parser.parse_args(sys.argv[1:2] or ["--help"]).task
    try:
        TASKS[name](sys.argv[2:])
    except subprocess.CalledProcessError as error:  # the command has said what went wrong
        sys.exit(error.returncode)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
