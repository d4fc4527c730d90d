"""How well the linear form and BORPS recover slopes across quantiles."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import borps
from benchmarks.common import print_table
from study.designs import CUTPOINTS, EFFECT, LAWS, OUTSIDE, QUANTILES, SIXTEEN, Truth

DATA_SETS = 100


def one_data_set(design: Truth, seed: tuple[int, int]) -> list[dict[str, Any]]:
    """Return a record for each quantile, with errors as shares of the effect."""
    rng = np.random.default_rng(seed)
    X, y, slopes = design.simulate(rng)
    model, spacing = borps.Model(X, y), np.ptp(CUTPOINTS[design.levels])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", borps.BorpsWarning)
        joint = model.fit_joint(QUANTILES, threads=1, rng=rng)
        laplace = model.fit(QUANTILES, draws=400, warmup=100, chains=1, threads=1, rng=rng)
        changes = joint.spread()["significant"]
    truth, law = slopes[:, 0], design.name if design in OUTSIDE else design.law
    records = {
        "law": law,
        "g": 0.15 * len(design.changing),
        "levels": design.levels,
        "q": QUANTILES,
    }
    records |= {"x1 changes": changes.iloc[0], "x2 changes": changes.iloc[1]}
    for name, fit in [("joint", joint), ("BORPS", laplace)]:
        table = fit.summary("spacing").xs("x0", level="term")
        records[name] = (table["estimate"].to_numpy() - truth) * spacing / EFFECT
        records[f"{name} covers"] = ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()
    return pd.DataFrame(records).to_dict("records")


def accuracy(records: pd.DataFrame) -> list[str]:
    """Return the RMSE and coverage of each method."""
    rmse = [np.sqrt((records[name] ** 2).mean()) for name in ("joint", "BORPS")]
    return [f"{x:.1%}" for x in [*rmse, *records[["joint covers", "BORPS covers"]].mean()]]


def main() -> None:
    """Run every design, and print the tables."""
    designs = SIXTEEN + OUTSIDE
    jobs = [(design, (d, i)) for d, design in enumerate(designs) for i in range(DATA_SETS)]
    with ProcessPoolExecutor() as pool:
        results = pool.map(one_data_set, *zip(*jobs, strict=True), chunksize=10)
        records = pd.DataFrame([record for result in results for record in result])
    inside = records[records["law"].isin(LAWS)]
    by_law = [("all 16 designs", inside), *records.groupby("law", sort=False)]

    header = ["errors", "RMSE, joint", "RMSE, BORPS", "coverage, joint", "coverage, BORPS"]
    print_table(header, [[name, *accuracy(each)] for name, each in by_law])

    rows = []
    for name, each in by_law:
        constant, changing = each[each["g"] == 0], each[each["g"] > 0]
        parts = [constant["x1 changes"], each["x2 changes"], changing["x1 changes"]]
        parts += [changing.loc[changing["levels"] == levels, "x1 changes"] for levels in CUTPOINTS]
        rows.append([name, *(f"{part.mean():.1%}" if len(part) else "" for part in parts)])
    print_table(["spread found", "x1, g = 0", "x2", "x1, g = 0.15", "5 levels", "3 levels"], rows)

    bias = records[records["levels"] == 5].groupby(["law", "g", "q"], sort=False)
    rows = [
        [law, g, method, *(f"{100 * x:.0f}" for x in each[method])]
        for (law, g), each in bias[["BORPS", "joint"]].mean().groupby(["law", "g"], sort=False)
        for method in ("BORPS", "joint")
    ]
    print_table(["bias in %, five levels", "g", "model", *map(str, QUANTILES)], rows)
