"""CPython without the GIL, which needs a wheel of its own."""

from tools.environment import PYPROJECT, group_requirements, say
from tools.wheels.bench import Bench
from tools.wheels.conda import fetch_python
from tools.wheels.installs import main_job

VERSION = "3.14"
# These have no free-threaded wheels. The test files that import them are skipped.
UNAVAILABLE = {"polars", "pyreadstat"}


def release_options() -> list[str]:
    """Return the options with which the release workflow builds a free-threaded wheel."""
    overrides = PYPROJECT["tool"]["cibuildwheel"]["overrides"]
    settings = next(each["config-settings"] for each in overrides if each["select"] == "cp3??t-*")
    return [f"--config-setting={name}={value}" for name, value in settings.items()]


def check(bench: Bench) -> None:
    """Build a wheel for free-threaded CPython, and run the example and tests without the GIL."""
    python = str(fetch_python(bench, "nogil", f"python-freethreading={VERSION}") / "bin/python")
    builder = bench.install("nogil-builder", ["build"], python)
    wheel = bench.build_commit(builder, *release_options())
    libraries = [line for line in group_requirements("test") if line not in UNAVAILABLE]
    # maketables' newest dependencies do not compile here. This picks the last that have wheels.
    requirements = ["--only-binary=:all:", f"{wheel}[all]", *libraries]
    target = bench.install("free-threaded", requirements, python)
    say(f"  {wheel.name} on {target.run('python', '-VV', calm=True).strip()}")
    main_job([target.scripts / "python"], bench.commit)
    # Otherwise any library of the tests could switch the GIL back on, and hide every race.
    # The test that borps itself leaves it off starts a Python without this variable.
    bench.test_platform("free-threaded", ["env", "PYTHON_GIL=0", target.scripts / "python"])
