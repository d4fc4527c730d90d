"""Whole calls on one and two threads, beside the commit that BORPS_EARLIER names.

By default that is the last commit, which shows what the edits since then have done.
"""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from benchmarks.calls import CALLS
from benchmarks.common import ROOT, print_table

_TURNS, _LONG = 3, 20.0  # a call that takes over this many seconds gets one turn


def built(revision: str) -> Path:
    """Return a folder that holds borps as it was then."""
    commit = subprocess.check_output(["git", "rev-parse", revision], cwd=ROOT, text=True).strip()
    source, site = (ROOT / "build" / "earlier" / commit / name for name in ("source", "site"))
    if not site.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(source, filter="data")
        options = ["--quiet", "--no-build-isolation", "--no-deps", "--target", str(site)]
        subprocess.check_call([sys.executable, "-m", "pip", "install", *options, str(source)])
    return site


def measured(name: str, threads: int, site: Path | None = None) -> list[float]:
    """Return a call's seconds and peak memory in a new process, or NaN if it does not exist."""
    command = [sys.executable, "-m", "benchmarks.calls", name, str(threads)]
    environment = os.environ | ({"PYTHONPATH": str(site)} if site else {})
    output = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    return [float(each) for each in output.split()]


def main() -> None:
    """Print the least time of each, taken in turns so that a busy spell cannot favour one."""
    site, rows = built(os.environ.get("BORPS_EARLIER", "HEAD")), []
    for name in CALLS:
        turns: list[list[list[float]]] = []
        while len(turns) < _TURNS and not (turns and turns[0][0][0] > _LONG):
            turns.append([measured(name, 1, site), measured(name, 1), measured(name, 2)])
        (before, memory_before), (one, memory), (two, _) = np.min(turns, axis=0)
        figures = before, one, before / one, one / two, memory / memory_before
        rows.append([name, *(f"{each:.2f}" for each in figures)])
    header = ["call", "earlier, s", "now, s", "times faster", "gain, 2 threads", "memory, times"]
    print_table(header, rows)
