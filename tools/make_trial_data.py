"""Simulate src/borps/datasets/trial.csv. `borps.datasets.trial` states the model.

Usage::

    python tools/make_trial_data.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

TARGET = Path(__file__).parents[1] / "src" / "borps" / "datasets" / "trial.csv"
PATIENTS, VISITS = 200, 5
# "None" would be read back as a missing value.
LEVELS = np.array(["No pain", "Mild", "Moderate", "Severe", "Very severe"])
CUTPOINTS = (-4.0, -1.8, 0.4, 2.6)
DROPOUT = 0.04  # before each later visit, whatever the pain


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    """Return a row for each visit that took place."""
    treated = rng.permutation(np.arange(PATIENTS) % 2)[:, None]
    age = rng.normal(55, 11, (PATIENTS, 1)).round().clip(18, 90)
    visit = np.arange(VISITS)
    own_level, own_trend = rng.normal(0, (1.5, 0.4), (PATIENTS, 2)).T[..., None]
    trend = -0.2 - 0.4 * treated + own_trend
    latent = 0.03 * (age - 55) + own_level + trend * visit + rng.logistic(size=(PATIENTS, VISITS))
    attended = visit < rng.geometric(DROPOUT, (PATIENTS, 1))
    patient, when = np.nonzero(attended)
    return pd.DataFrame(
        {
            "patient": patient + 1,
            "arm": np.array(["Placebo", "Treatment"])[treated[patient, 0]],
            "age": age[patient, 0].astype(int),
            "visit": when,
            "pain": LEVELS[np.searchsorted(CUTPOINTS, latent[attended])],
        }
    )


if __name__ == "__main__":
    simulate(np.random.default_rng(0)).to_csv(TARGET, index=False, lineterminator="\n")
