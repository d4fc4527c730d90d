"""What the wheel check's steps share: the built files, and clean places to try them."""

import shutil
import sys
import tempfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from tools.environment import ROOT, Environment, group_requirements, run, say

DIST = ROOT / "dist"
TOOLS = Environment(ROOT / ".venv-wheel")
# Where the programs come from whose names do not say so.
SOURCES = {
    "micromamba": "from conda-forge",
    "wine": "Debian's wine and wine64",
    "wineserver": "Debian's wine",
    "x86_64-w64-mingw32-gcc": "Debian's gcc-mingw-w64-x86-64-win32",
}
# The slow tests that meet the operating system. The others are statistical proofs, or the manual.
SYSTEM_TESTS = ["tests/runtime", "tests/storage"]


class UnavailableError(Exception):
    """The machine lacks what a step needs."""


def need(*programs: str) -> None:
    """Give up on the step unless these programs are installed."""
    if missing := [name for name in programs if not shutil.which(name)]:
        named = [f"{name} ({SOURCES[name]})" if name in SOURCES else name for name in missing]
        raise UnavailableError(", ".join(named))


def expect(found: object, wanted: object, what: str) -> None:
    """Fail the step on a difference."""
    if found != wanted:
        raise AssertionError(f"{what}: expected {wanted}, found {found}")


def built(pattern: str) -> Path:
    """Return the one file in dist/ that matches."""
    paths = list(DIST.glob(pattern))
    expect(len(paths), 1, f"files dist/{pattern}, which the build step makes")
    return paths[0]


def run_tests(source: Path, label: str, python: Sequence[str | Path], *arguments: str) -> None:
    """Run some of a source tree's tests, and report the reasons for skips and the counts."""
    output = run(*python, "-m", "pytest", "-q", *arguments, cwd=source, calm=True).splitlines()
    for line in output:
        if line.startswith("SKIPPED"):
            say(f"    {line}")
    say(f"  {label}: {output[-1]}")


class Bench:
    """A temporary folder outside the checkout."""

    def __init__(self, folder: Path, full: bool) -> None:
        self.folder, self.full = folder, full

    @property
    def wheel(self) -> Path:
        """The repaired wheel."""
        return built("*manylinux*.whl")

    @cached_property
    def source(self) -> Path:
        """The unpacked sdist, whose tests and example match the wheel."""
        run("tar", "-xzf", built("*.tar.gz"), "-C", self.folder)
        return next(self.folder.glob("borps-*"))

    @cached_property
    def commit(self) -> Path:
        """The last commit's files, for the steps that build a wheel of their own."""
        archive, folder = self.folder / "commit.tar", self.folder / "commit"
        run("git", "archive", "--prefix=commit/", f"--output={archive}", "HEAD")
        run("tar", "-xf", archive, "-C", self.folder)
        say(f"  commit {run('git', 'rev-parse', '--short', 'HEAD', calm=True).strip()}")
        return folder

    @cached_property
    def minimal(self) -> Environment:
        """The wheel with none of its extras."""
        return self.install("minimal", [self.wheel, *group_requirements("quick")])

    def build_commit(self, builder: Environment, *options: str) -> Path:
        """Build a wheel of the last commit. It stays out of dist/, since it is not for release."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        options = ("--wheel", "--outdir", str(folder), *options)
        builder.run("python", "-m", "build", *options, self.commit, calm=True)
        return next(folder.glob("*.whl"))

    def install(
        self, name: str, requirements: Sequence[str | Path], python: str = sys.executable
    ) -> Environment:
        """Return a new environment that holds these."""
        target = Environment(self.folder / name)
        TOOLS.run("uv", "venv", "--python", python, target.folder, calm=True)
        TOOLS.run("uv", "pip", "install", "--python", target.folder, *requirements, calm=True)
        return target

    def test(self, label: str, python: Sequence[str | Path], *arguments: str) -> None:
        """Run some of the sdist's tests."""
        run_tests(self.source, label, python, *arguments)

    def test_platform(self, label: str, python: Sequence[str | Path]) -> None:
        """Run the last commit's tests. Unless `full`, leave out the slow ones of pure numerics."""
        slow = [] if self.full else SYSTEM_TESTS
        run_tests(self.commit, label, python, "-n", "auto", "-m", "not slow")
        run_tests(self.commit, f"{label}, slow", python, "-n", "auto", "-m", "slow", *slow)
