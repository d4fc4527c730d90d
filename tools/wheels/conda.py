"""Pythons that a Linux machine seldom has, from conda-forge."""

from pathlib import Path

from tools.environment import run
from tools.wheels.bench import Bench, need


def fetch_python(bench: Bench, name: str, *specification: str) -> Path:
    """Install a Python in the bench's folder, leaving the user's environments as they are."""
    need("micromamba")
    folder = bench.folder / name
    options = ["--yes", "--override-channels", "--channel", "conda-forge", "--prefix", str(folder)]
    # micromamba would otherwise keep its downloads, and a list of environments, in the user's home.
    home = {"HOME": str(bench.folder), "MAMBA_ROOT_PREFIX": str(bench.folder / "mamba")}
    run("micromamba", "create", *options, *specification, env=home, calm=True)
    return folder
