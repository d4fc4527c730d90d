"""The cost of a row in each CPU build, and how near it is to the machine's arithmetic limit."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import borps
from benchmarks.common import in_new_process, one_core, print_table, published, timed
from borps._families.laplace import LaplaceFamily
from borps._mcmc.warmup import approximate_at_mode
from borps._runtime.cpu import kernel

_ROUNDS = 5
# Floating-point operations in the kernel's source; a fused multiply-add counts two.
_EXP, _LOG, _TAIL, _TAIL_POINT = 33, 25, 78, 73


def operations(p: int, ends: float) -> dict[str, float]:
    """Count a row's operations, given its mean number of finite cutpoints."""
    gradient = 4 * p + ends * (_EXP + 4) + 12
    inverse_gaussian, truncated_normal = _TAIL_POINT + 20, ends * _TAIL + _TAIL_POINT + 30
    return {
        "likelihood with gradient": gradient + 9 + _LOG / 8,
        "gradient alone": gradient,
        "sweep": 5 + inverse_gaussian + p * (p + 6) + 5 + truncated_normal,
    }


def measure() -> None:
    """Print the loaded build's timings as JSON: ns a row for each step, and seconds for a fit."""
    model = borps.Model(*published("education")[1])
    table, monitor = model._table, kernel.Monitor()
    stream = kernel.Stream(np.random.SeedSequence(0))
    rows, p = table.rows(), len(model.terms)
    family = LaplaceFamily(p, table.level_weights(), 0.5, borps.NormalPrior())
    target = family.target(rows, monitor)
    mode = approximate_at_mode(family, target, np.random.default_rng(0))
    move = kernel.SplitHMC(target, mode.centre, mode.centre, mode.factor, steps=64)
    start = target.constrain(mode.centre[None])[0]
    sweep = kernel.Sweep(
        rows,
        monitor,
        quantile=0.5,
        parameters=start,
        scale_prior=(1, 1),
        interval=(-99, 99),
        mean=np.zeros(p),
        precision=np.eye(p),
    )
    steps: dict[str, Callable[[], object]] = {
        "likelihood with gradient": partial(target.evaluate, np.tile(mode.centre, (64, 1))),
        "gradient alone": partial(kernel.run_hmc, move, stream, 1),
        "sweep": partial(kernel.run_sweeps, sweep, stream, 0, 64),
    }
    found = {name: timed(step, 30)[0] * 1e9 / (64 * rows.size) for name, step in steps.items()}
    found["fit"] = timed(partial(model.fit, draws=5000, threads=1, rng=0), 2)[0]
    print(json.dumps(found))


def main() -> None:
    """Time the builds in turn, several times over, so that a busy spell cannot favour one."""
    name, (X, y) = published("education")
    builds = borps.build_info()["supported"]
    code = "from benchmarks.builds import measure; measure()"
    square = np.random.default_rng(0).normal(size=(1000, 1000))
    runs: dict[str, list[dict[str, float]]] = {build: [] for build in builds}
    peak = 0.0
    with one_core(), threadpool_limits(1):
        for _ in range(_ROUNDS):
            peak = max(peak, 2 / timed(lambda: square @ square, 5)[0])  # GFLOP/s
            for build in builds:
                runs[build].append(json.loads(in_new_process(code, BORPS_CPU=build)))

    def row(step: str, label: str, count: float | None) -> list[str]:
        best = [min(run[step] for run in runs[build]) for build in builds]
        cells = [f"{t:.1f} ns ({count / t / peak:.0%})" if count else f"{t:.2f} s" for t in best]
        return [label, *cells, ", ".join(f"{best[0] / t:.2f}" for t in best[1:])]

    counts = operations(X.shape[1], np.mean(y > 0) + np.mean(y < y.max()))
    rows = [row(step, f"{step}, {count:.0f} operations", count) for step, count in counts.items()]
    rows.append(row("fit", "a whole fit of 20,000 draws", None))
    print_table([f"a row of {name}", *builds, "times the baseline"], rows)
    print(f"Shares are of {peak:.0f} GFLOP/s, which BLAS reaches in a matrix product on this core.")
