"""The cost of a row in each CPU build."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np

import borps
from benchmarks.common import in_new_process, one_core, print_table, published, timed
from borps._families.laplace import LaplaceFamily
from borps._mcmc.approximation import approximate_at_mode
from borps._runtime.cpu import kernel

_ROUNDS = 5


def measure() -> None:
    """Print the loaded build's timings as JSON: ns a row for each step."""
    model = borps.Model(*published("education")[1])
    table, monitor = model._table, kernel.Monitor()
    stream = kernel.Stream(np.random.SeedSequence(0))
    rows, p = table.expanded(table.counts), len(model.terms)
    family = LaplaceFamily(p, table.level_weights(), 0.5, borps.NormalPrior())
    target = family.target(rows, monitor)
    mode = approximate_at_mode(family, target, np.random.default_rng(0))
    steps_from_mode = np.random.default_rng(1).normal(size=(128, family.size))
    draws = mode.centre + steps_from_mode @ mode.factor.T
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
        "likelihood with gradient": partial(target.evaluate, draws),
        "likelihood, in a batch": partial(target.log_densities, draws),
        "sweep": partial(kernel.run_sweeps, sweep, stream, 0, len(draws)),
    }
    per_row = 1e9 / (len(draws) * rows.size)
    found = {name: timed(step, 15)[0] * per_row for name, step in steps.items()}
    print(json.dumps(found))


def main() -> None:
    """Time the builds in turn, several times over, so that a busy spell cannot favour one."""
    builds = borps.build_info()["supported"]
    code = "from benchmarks.builds import measure; measure()"
    with one_core():
        rounds = [
            {build: json.loads(in_new_process(code, BORPS_CPU=build)) for build in builds}
            for _ in range(_ROUNDS)
        ]
    rows = []
    for step in rounds[0][builds[0]]:
        best = [min(each[build][step] for each in rounds) for build in builds]
        gains = ", ".join(f"{best[0] / time:.2f}" for time in best[1:])
        rows.append([step, *(f"{time:.1f}" for time in best), gains])
    print_table([f"ns a row of {published('education')[0]}", *builds, "times the baseline"], rows)
