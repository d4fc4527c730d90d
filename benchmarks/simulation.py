"""What the studies of coverage and of false findings share."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import pandas as pd

import borps
from study.plan import SHORT

PROCESSES = int(os.environ.get("BORPS_BENCHMARK_PROCESSES", os.cpu_count() or 1))
Trial = Callable[[int], dict[str, float]]


def fit(model: borps.Model, method: str, seed: int, **settings: Any) -> borps.Fit:
    """Fit BORPS, or a form of the joint model, on the spacing scale."""
    settings = {
        "quantiles": [0.25, 0.5, 0.75],
        "scale": "spacing",
        "rng": seed,
        **SHORT,
        **settings,
    }
    return model.fit(**settings) if method == "BORPS" else model.fit_joint(form=method, **settings)


def _quietly(trial: Trial, seed: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore", category=borps.BorpsWarning):
        return trial(seed)


def rates(trial: Trial, data_sets: int, names: Sequence[str]) -> list[str]:
    """Return the mean of each named outcome over the data sets, as a percentage."""
    with ProcessPoolExecutor(PROCESSES, get_context("spawn")) as pool:
        means = pd.DataFrame(
            pool.map(partial(_quietly, trial), range(data_sets), chunksize=10)
        ).mean()
    return [f"{100 * means[name]:.1f}" if name in means else "" for name in names]
