"""The wheel check: build from the last commit, and try the result outside the checkout."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tools.environment import group_requirements, say
from tools.wheels import archive, free_threaded, installs, processors, systems, windows
from tools.wheels.bench import TOOLS, Bench, UnavailableError

STEPS = {
    "config": archive.check_configuration,
    "cross": systems.cross_compile,
    "windows": windows.check,
    "free-threaded": free_threaded.check,
    "build": archive.build,
    "pythons": installs.every_python,
    "oldest": installs.oldest_dependencies,
    "git": installs.from_git_with_clang,
    "cpus": processors.older_x86,
    "aarch64": processors.aarch64,
    "scalar": processors.scalar,
    "msvc": processors.msvc_headers,
}


def main(arguments: list[str]) -> None:
    """Run the steps that the command line names, and say how each ended."""
    parser = argparse.ArgumentParser(prog="python dev.py wheel", description=__doc__)
    parser.add_argument(
        "steps", nargs="*", help=f"all by default; those after build reuse dist/: {' '.join(STEPS)}"
    )
    parser.add_argument("--full", action="store_true", help="run every test on every Python")
    options = parser.parse_args(arguments)
    if unknown := set(options.steps) - set(STEPS):
        parser.error(f"no such step: {', '.join(sorted(unknown))}")
    if sys.platform != "linux":
        parser.error("this check needs Linux; elsewhere, run cibuildwheel")

    TOOLS.require(group_requirements("wheel"))
    results = {}
    with tempfile.TemporaryDirectory(prefix="borps-wheel-") as folder:
        bench = Bench(Path(folder), options.full)
        for name in options.steps or STEPS:
            say(f"{name}: {STEPS[name].__doc__}")
            started = time.monotonic()
            try:
                STEPS[name](bench)
                results[name] = f"passed in {time.monotonic() - started:.0f} s"
            except UnavailableError as error:
                results[name] = f"NOT RUN: it needs {error}"
            except (AssertionError, subprocess.CalledProcessError) as error:
                say(f"  {error}")
                results[name] = "FAILED"
                if name == "build":
                    break
    print("", *(f"{name:13} {result}" for name, result in results.items()), sep="\n")
    sys.exit("FAILED" in results.values())
