"""Effective draws a second on one core, beside NumPyro's NUTS and MCMCpack's MCMCoprobit."""

import importlib.util
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import borps
from benchmarks import common
from benchmarks.common import Data, least_ess, print_table, slopes_and_cutpoints, timed, whole_fit
from borps import simulate

_OPROBIT_DRAWS = 20_000
_SMALL_DATA_SETS, _TURNS = 9, 5
_sample = partial(whole_fit, intervals="posterior")  # the peers compute no sandwich


def beside_numpyro(label: str, data: Data, q: float, draws: int | None) -> list[str]:
    """Return one row of the table."""
    from benchmarks import nuts

    calls: list[Callable[[], Any]] = [
        partial(_sample, data, q, draws=draws),
        nuts.prepare(data, q, 1000 if data[0].shape[1] > 50 else 4000),
    ]
    fit, theirs = (call() for call in calls)
    # In turns, so that a busy spell cannot favour one.
    turns = [[timed(call)[0] for call in calls] for _ in range(_TURNS)]
    seconds, their_seconds = np.median(turns, axis=0)
    ours = slopes_and_cutpoints(fit)
    rate, their_rate = least_ess(ours) / seconds, least_ess(theirs) / their_seconds
    gap = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / ours.std(axis=(0, 1))
    return [
        label,
        f"{array_stats.rhat(ours, 0, 1).max():.3f}",
        *(f"{each:,.0f}" for each in (least_ess(ours, "tail") / seconds, rate, their_rate)),
        f"{rate / their_rate:.1f}",
        f"{gap.max():.2f}",
    ]


def beside_oprobit(label: str, data: Data) -> None:
    """Compare effective draws, and the cost of one sweep of the paper's sampler."""
    probe = ["Rscript", "-e", "library(MCMCpack)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("MCMCoprobit is skipped: it needs R with MCMCpack (Debian's r-cran-mcmcpack).")
        return
    with tempfile.TemporaryDirectory() as folder:
        rows, draws = Path(folder, "rows.csv"), Path(folder, "draws.csv")
        pd.DataFrame(data[0]).assign(y=data[1] + 1).to_csv(rows, index=False)
        script = Path(__file__).with_name("oprobit.R")
        command = ["Rscript", str(script), str(rows), str(draws), str(_OPROBIT_DRAWS)]
        their_seconds = float(subprocess.check_output(command).split()[-1])
        their_rate = least_ess(pd.read_csv(draws).to_numpy()[None, 1000:]) / their_seconds

    seconds, fit = timed(partial(_sample, data, 0.5, draws=5000), repeats=2)
    rate = least_ess(slopes_and_cutpoints(fit)) / seconds
    with warnings.catch_warnings(action="ignore", category=borps.ConvergenceWarning):
        paper_seconds, _ = timed(partial(_sample, data, 0.5, sampler="paper"), repeats=2)
    per_row = 1e9 / len(data[1])
    ours, theirs = per_row * paper_seconds / 20_000, per_row * their_seconds / _OPROBIT_DRAWS
    print_table(
        [label, "borps", "MCMCoprobit", "times faster"],
        [
            [
                "effective draws a second",
                f"{rate:,.0f}",
                f"{their_rate:.0f}",
                f"{rate / their_rate:.0f}",
            ],
            ['ns a row and sweep, "paper"', f"{ours:.0f}", f"{theirs:.0f}", f"{theirs / ours:.1f}"],
        ],
    )


def main() -> None:
    """Print both comparisons."""
    (name, education), tax = common.published("education"), common.published("tax_policy")
    # With 300 rows the posterior's shape, and so the mixing, depends on the data set.
    small = [simulate.dataset("multiple", rng=k) for k in range(_SMALL_DATA_SETS)]
    cases = [
        (f"{name}, 20,000 draws", education, 0.5, 5000),
        (*tax, 0.5, None),
        *((f"300 × 2, set {k}", (each.X, each.y - 1), 0.5, None) for k, each in enumerate(small)),
        ("5,000 rows × 100 columns", common.simulated(5000, 100, 4), 0.5, None),
        ("5,000 rows, 11 levels", common.simulated(5000, 10, 11), 0.5, None),
        (f"{name}, q = 0.95", education, 0.95, None),
    ]
    header = ["data", "R-hat", "borps, tail", "borps", "NumPyro", "times faster", "means apart, SD"]
    with common.one_core():
        if importlib.util.find_spec("numpyro") is None:
            print("NumPyro is skipped: it is not installed.")
        else:
            print_table(header, [beside_numpyro(*case) for case in cases])
        beside_oprobit(name, education)
