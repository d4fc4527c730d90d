"""The regressions of plausible values on one core, beside conquer, quantreg and Python's peers.

Each side fits several similar outcomes at five quantiles, from raw columns, and without standard
errors where it can. conquer minimises the same smoothed loss, and the others the check loss.
"""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
from statsmodels.regression.quantile_regression import QuantReg

import borps
from benchmarks.common import one_core, print_table, simulated, timed
from borps._inference.plausible.regression import Regression, Regressors
from borps._inference.plausible.values import Imputer, Observations
from borps._inference.samples import Posterior
from borps._runtime.blas import one_blas_thread
from borps._runtime.cpu import kernel

_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
_COLUMNS, _SETS = 10, {4000: 20, 100_000: 4}
Timed = tuple[float, np.ndarray]  # seconds, and slopes as (set, quantile, term)


def ours(posterior: Posterior, rows: Observations, sets: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the slopes and the bandwidth. Setting up and the pilot are part of the work."""
    regressors, monitor = Regressors(posterior, rows), kernel.Monitor()
    regression = Regression.from_pilot(regressors, _QUANTILES, sets[0], monitor)
    found = np.array([regression.solve(values, monitor)[0] for values in sets])
    return found @ regressors.to_slopes.T, regression.bandwidth


def in_r(X: np.ndarray, sets: np.ndarray, bandwidth: float) -> dict[str, Timed]:
    """Return each of R's methods, or none if they are not installed."""
    probe = ["Rscript", "-e", "library(conquer); library(quantreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("R is skipped: it needs conquer and quantreg.")
        return {}
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{name}.csv")) for name in ("X", "outcomes", "found")]
        pd.DataFrame(X).to_csv(files[0], index=False)
        pd.DataFrame(sets.T).to_csv(files[1], index=False)
        script, numbers = Path(__file__).with_suffix(".R"), map(str, [bandwidth, *_QUANTILES])
        lines = subprocess.check_output(["Rscript", str(script), *files, *numbers], text=True)
        found = pd.read_csv(files[2])
    shape = len(sets), len(_QUANTILES), -1
    return {
        name: (float(seconds), found[name].to_numpy().reshape(shape)[..., 1:])
        for name, seconds in map(str.split, lines.splitlines())
    }


def in_statsmodels(X: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return its slopes."""
    columns = np.column_stack([np.ones(len(X)), X])
    return np.array([[QuantReg(y, columns).fit(q).params[1:] for q in _QUANTILES] for y in sets])


def in_pyfixest(X: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return its slopes, by the Frisch-Newton method with preprocessing."""
    data = pd.DataFrame(X).add_prefix("x")
    fit = partial(pyfixest.quantreg, "y ~ " + " + ".join(data), method="pfn", vcov="iid", seed=0)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # it is experimental
        fits = [[fit(data.assign(y=y), quantile=q) for q in _QUANTILES] for y in sets]
    return np.array([[each.coef().iloc[1:] for each in row] for row in fits])


def main() -> None:
    """Print each method's time for a regression, and its greatest distance from our slopes."""
    table = []
    for size, count in _SETS.items():
        model = borps.Model(*simulated(size, _COLUMNS, 5))
        posterior = model.fit_joint(_QUANTILES, rng=0)._posterior
        rows = Observations.of(posterior.design, model._table.pattern)
        imputer = Imputer(posterior, rows, count, np.random.SeedSequence(0))
        (sets,) = imputer.draw(range(count), ("normal",), kernel.Monitor())
        X = posterior.design.X[rows.rows]
        with one_core(), one_blas_thread():
            seconds, (slopes, bandwidth) = timed(partial(ours, posterior, rows, sets), 2)
            methods = {"borps": (seconds, slopes), **in_r(X, sets, bandwidth)}
            methods["statsmodels"] = timed(partial(in_statsmodels, X, sets))
            methods["pyfixest"] = timed(partial(in_pyfixest, X, sets))
        error = sets.std() / np.sqrt(size)  # about a slope's standard error
        for name, (own, found) in methods.items():
            each, apart = 1e3 * own / slopes[..., 0].size, np.abs(found - slopes).max() / error
            table.append([f"{size:,}", name, f"{each:.2f}", f"{own / seconds:.1f}", f"{apart:.3f}"])
    print_table(["rows", "method", "ms a regression", "times ours", "slopes apart, SE"], table)
