"""A virtual environment that holds the current source, using the standard library alone."""

import hashlib
import os
import subprocess
import sys
import sysconfig
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def run(
    *command: str | Path, cwd: Path = ROOT, env: Mapping[str, str] | None = None, calm: bool = False
) -> str:
    """Run a command with added variables. If `calm`, return its output, shown only on failure."""
    done = subprocess.run(
        command,
        cwd=cwd,
        # Libraries are installed uncompiled, so without a cache every import would be slow.
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "", **(env or {})},
        stdin=subprocess.DEVNULL if calm else None,
        stdout=subprocess.PIPE if calm else None,
        stderr=subprocess.STDOUT if calm else None,
        text=True,
        errors="replace",
    )
    if done.returncode and calm:
        print(done.stdout, file=sys.stderr)
    done.check_returncode()
    return done.stdout or ""


def say(message: str) -> None:
    """Report progress, apart from the task's own output."""
    print(message, file=sys.stderr, flush=True)


def extra_requirements(name: str) -> list[str]:
    """Return what one of the package's extras needs."""
    extras = PYPROJECT["project"]["optional-dependencies"]
    names = extras.keys() - {"all"} if name == "all" else [name]
    return sorted(line for each in names for line in extras[each])


def group_requirements(name: str) -> list[str]:
    """Return the members of a dependency group, which older pips cannot read."""
    return [
        line
        for item in PYPROJECT["dependency-groups"][name]
        for line in ([item] if isinstance(item, str) else group_requirements(item["include-group"]))
    ]


def source_digest() -> str:
    """Return a digest of everything that goes into the installed package."""
    digest = hashlib.sha256()
    recipe = ["pyproject.toml", "meson.build", "meson.options", "tools/backend.py"]
    for path in [*(ROOT / name for name in recipe), *sorted((ROOT / "src").rglob("*"))]:
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(bytes(path) + path.read_bytes())
    return digest.hexdigest()


class Environment:
    """A virtual environment that remembers what it holds, so that a second use costs nothing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.scripts = folder / ("Scripts" if os.name == "nt" else "bin")

    def run(
        self,
        program: str,
        *arguments: str | Path,
        cwd: Path = ROOT,
        env: Mapping[str, str] | None = None,
        calm: bool = False,
    ) -> str:
        """Run one of this environment's programs, as if it were activated."""
        path = os.pathsep.join([str(self.scripts), os.environ.get("PATH", os.defpath)])
        env = {"PATH": path, **(env or {})}
        return run(self.scripts / program, *arguments, cwd=cwd, env=env, calm=calm)

    def prepare(
        self, *, extras: Sequence[str] = (), groups: Sequence[str] = (), setup: Sequence[str] = ()
    ) -> None:
        """Install borps with these extras, dependency groups and Meson options."""
        self.require(
            ["ninja", *PYPROJECT["build-system"]["requires"], *PYPROJECT["project"]["dependencies"]]
            + [line for name in extras for line in extra_requirements(name)]
            + [line for name in groups for line in group_requirements(name)]
        )
        self._build(setup)

    def require(self, requirements: Sequence[str]) -> None:
        """Create the environment if need be, and install what it lacks."""
        record = self.folder / "requirements.txt"
        if not record.exists():
            say(f"Creating {self.folder.relative_to(ROOT)}")
            run(sys.executable, "-m", "venv", self.folder, calm=True)
            record.touch()
        held = record.read_text(encoding="utf-8").splitlines()
        if missing := [line for line in requirements if line not in held]:
            say(f"Installing {', '.join(missing)}")
            # Most of these libraries' modules are never imported; compiling them triples the wait.
            self.run("pip", "install", "--no-compile", *requirements, calm=True)
            record.write_text("\n".join([*held, *missing]), encoding="utf-8")

    def _build(self, setup: Sequence[str]) -> None:
        if sysconfig.get_config_var("Py_GIL_DISABLED"):
            setup = [*setup, "-Dpython.allow_limited_api=false"]
        record, state = self.folder / "source.txt", " ".join([source_digest(), *setup])
        if record.exists() and record.read_text(encoding="utf-8") == state:
            return
        build = self.folder / "build"
        say("Updating borps" if build.exists() else "Compiling borps (a minute or two, once)")
        record.unlink(missing_ok=True)
        # Not editable, or every import, in every worker process, would call the build tool.
        self.run(
            *("pip", "install", "--no-build-isolation", "--no-deps", "--force-reinstall"),
            f"--config-settings=build-dir={build}",
            *(f"--config-settings=setup-args={option}" for option in setup),
            ROOT,
            calm=True,
        )
        record.write_text(state, encoding="utf-8")
