"""Objects of every kind that users store, and what can be read from them.

After raising the format version, run this file to add that version's sample. Never rewrite one.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import borps
from borps._storage import format as _storage

QUANTILES = [0.25, 0.5]
NEW_ROWS = pd.DataFrame({"bmi": [22.0, 35.0], "age": [30, 70], "sex": ["Male", "Female"]})


def sample_path(version):
    return Path(__file__).with_name(f"format_{version}.pickle.gz")


def make():
    data = borps.datasets.health().iloc[:120].assign(n=np.arange(120) % 3 + 1)
    data.index = data.index.map("id{}".format)
    formula = borps.Model.from_formula(
        "health ~ scale(bmi) + bs(age, knots=knots) + C(sex)", data, context={"knots": [50]}
    )
    columns = data[["bmi", "age", "sex"]]
    counted = borps.Model(columns, data["health"].cat.codes, counts=data["n"], standardize=True)
    weighted = borps.Model(columns, data["health"] > "Fair", weights=data["n"])
    short = {"draws": 60, "chains": 2, "rng": 0}
    with warnings.catch_warnings(action="ignore", category=borps.BorpsWarning):
        fit = formula.fit(QUANTILES, prior=borps.NormalPrior(0.0, 5.0), **short)
        paper = counted.fit(
            sampler="paper", prior=borps.PaperPrior(B0=np.eye(3)), warmup=50, **short
        )
        return {
            "model": formula,
            "fit": fit,
            "lasso": weighted.fit(prior=borps.LassoPrior(), **short),
            "paper": paper,
            "joint": counted.fit_joint(QUANTILES, **short),
            "bootstrap": fit.bootstrap(40, clusters=np.arange(120) // 2, rng=1),
            "or1": borps.baselines.rahman_or1(counted, 0.5, **short),
            "am": borps.baselines.alhamzawi(counted, 0.5, modified=True, warmup=50, **short),
            "simulation": borps.simulate.dataset("single", n=10, rng=0),
            "prior": borps.PaperPrior(c0=2.0),
        }


def read(thing):
    """Return an object's tables as plain lists."""
    with warnings.catch_warnings(action="ignore", category=borps.BorpsWarning):
        if isinstance(thing, borps.Model):
            return {"names": [*thing.terms, *thing.levels], "n_obs": [thing.n_obs]}
        if isinstance(thing, borps.PaperPrior):
            return {"c0": [thing.c0]}
        if isinstance(thing, borps.simulate.Simulation):
            return {"y": thing.y.tolist(), "ratio": thing.ratio.tolist()}
        tables = {"summary": thing.summary()}
        if isinstance(thing, borps.Fit):
            tables["cutpoints"] = thing.cutpoints("sigma")
            tables["predict"] = thing.predict().astype(str)
            tables["proba"] = thing.predict_proba(NEW_ROWS, 0.5)
            tables["dic"] = thing.criteria("dic")
        if isinstance(thing, borps.JointFit):
            tables["spread"] = thing.spread()
    return {
        f"{name} {column}": [*map(str, table.index), *table[column].tolist()]
        for name, table in tables.items()
        for column in table
        if column not in ("ess", "r_hat")  # these are ArviZ's to change
    }


if __name__ == "__main__":
    objects = make()
    sample = {"objects": objects, "readings": {name: read(each) for name, each in objects.items()}}
    with sample_path(_storage.FORMAT).open("xb") as file:
        file.write(gzip.compress(pickle.dumps(sample, protocol=4), mtime=0))
