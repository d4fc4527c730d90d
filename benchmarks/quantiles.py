"""Inference across 99 quantiles, each call against its fit."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import borps
from benchmarks.calls import health, warm_up
from benchmarks.common import print_table, timed

_QUANTILES = (np.arange(1, 100) / 100).tolist()
_CALLS: dict[str, Callable[[borps.Result], object]] = {
    "summary": lambda fit: fit.summary("normal"),
    "bands": lambda fit: fit.summary("normal", simultaneous=True),
    "contrast": lambda fit: fit.contrast(between=(0.1, 0.9), scale="normal"),
    "equal": lambda fit: fit.test("equal", scale="normal"),
    "cov": lambda fit: fit.cov("normal"),
    "difference": lambda fit: borps.difference(fit, fit, scale="normal"),
    "sensitivity": lambda fit: fit.scale_sensitivity(between=(0.1, 0.9)),
    "table": lambda fit: borps.table(fit).to_frame(),
}


def main() -> None:
    """Print seconds on one thread. The first call reads the draws, and the others reuse that."""
    model, rows = health(), []
    fits: dict[str, Callable[..., borps.Result]] = {
        "BORPS": partial(model.fit, intervals="robust"),
        "flexible form": partial(model.fit_joint, form="flexible"),
        "plausible values": model.fit_plausible,
    }
    with warnings.catch_warnings(action="ignore", category=borps.BorpsWarning):
        warm_up()
        for name, run in fits.items():
            seconds, fit = timed(partial(run, _QUANTILES, scale="normal", threads=1, rng=0))
            each = [timed(partial(call, fit))[0] for call in _CALLS.values()]
            rows.append([name, *(f"{value:.2f}" for value in (seconds, *each))])
    print_table(["result", "fit", *_CALLS], rows)
