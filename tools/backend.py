"""The build backend: meson-python, told to use MSVC wherever it is installed.

By itself Meson prefers any GCC on the path to a Visual Studio that is not yet activated. Its
`--vsenv` reverses that, but fails where there is no Visual Studio, so it cannot be a fixed option.
"""

import os
import subprocess
import sysconfig
from collections.abc import Mapping
from pathlib import Path

import mesonpy
from mesonpy import (  # noqa: F401
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    get_requires_for_build_wheel,
)

Settings = Mapping[str, str | list[str]] | None


def has_msvc() -> bool:
    """Ask Visual Studio's locator for a C compiler, as Meson will."""
    if not sysconfig.get_platform().startswith("win"):  # MSYS2's Python is "mingw", and needs GCC
        return False
    programs = os.environ.get("PROGRAMFILES(X86)") or os.environ.get("PROGRAMFILES", "")
    locator = Path(programs, "Microsoft Visual Studio/Installer/vswhere.exe")
    query = ["-latest", "-prerelease", "-products", "*", "-property", "installationPath"]
    query += ["-requires", "Microsoft.VisualStudio.Component.VC.Tools.x86.x64"]
    if not locator.exists():
        return False
    found = subprocess.run([locator, *query], capture_output=True)
    return found.returncode == 0 and bool(found.stdout.strip())


def prefer_msvc(settings: Settings) -> Settings:
    """Add `--vsenv` to the settings if it will work, unless they decide the matter."""
    given = (settings or {}).get("setup-args", [])
    options = [given] if isinstance(given, str) else given
    if any("vsenv" in option for option in options) or not has_msvc():
        return settings
    return {**(settings or {}), "setup-args": [*options, "--vsenv"]}


def build_sdist(sdist_directory: str, config_settings: Settings = None) -> str:
    """Build a source archive, as in PEP 517."""
    return mesonpy.build_sdist(sdist_directory, prefer_msvc(config_settings))


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    """Build a wheel, as in PEP 517."""
    return mesonpy.build_wheel(wheel_directory, prefer_msvc(config_settings), metadata_directory)


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    """Build an editable wheel, as in PEP 660."""
    return mesonpy.build_editable(wheel_directory, prefer_msvc(config_settings), metadata_directory)
