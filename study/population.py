"""A finite population with strata and clusters, and samples of it with informative weights."""

from functools import cache

import numpy as np
import pandas as pd

CUTPOINTS = (-1.2, -0.4, 0.6, 1.4)
_STRATA, _CLUSTERS, _PEOPLE = 15, 80, 120  # clusters in a stratum, and people in a cluster


@cache
def population() -> pd.DataFrame:
    """Return people whose covariates and outcomes are alike within a cluster."""
    rng = np.random.default_rng(0)
    cluster = np.arange(_STRATA * _CLUSTERS).repeat(_PEOPLE)
    shared = rng.normal(size=(4, _STRATA * _CLUSTERS))[:, cluster]
    own = rng.normal(size=(4, len(cluster)))
    x, u = 0.5 * shared[0] + 0.87 * own[0], 0.3 * shared[1] + 0.3 * own[0] + 0.9 * own[1]
    b = 0.4 * shared[2] + own[2] > 0.3
    z = 0.5 * x - 0.3 * u + 0.4 * b + 0.3 * shared[3] + own[3]
    frame = pd.DataFrame({"x": x, "u": u, "b": b * 1.0, "z": z, "y": np.digitize(z, CUTPOINTS)})
    return frame.assign(cluster=cluster, stratum=cluster // _CLUSTERS)


def sample(rng: np.random.Generator) -> pd.DataFrame:
    """Draw two clusters of each stratum, and in them oversample low outcomes."""
    chosen = [s * _CLUSTERS + rng.choice(_CLUSTERS, 2, replace=False) for s in range(_STRATA)]
    people = population().iloc[(np.ravel(chosen)[:, None] * _PEOPLE + np.arange(_PEOPLE)).ravel()]
    chance = 0.7 - 0.12 * people["y"] + 0.1 * people["b"]
    return people.assign(weight=1 / chance)[rng.random(len(people)) < chance]
