"""One small fit of every kind, and their probabilities by formulas that borps does not share."""

import pickle
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from reference import joint_cdf, joint_scale, laplace

import borps

LABELS = ["low", "mid", "high", "top"]
QUANTILES = [0.7, 0.3]  # out of order on purpose
NAMES = [
    "default",
    "joint",
    "paper",
    "lasso",
    "binary",
    "unchosen",
    "counts",
    "weights",
    "standardize",
    "unpickled",
]


def survey(n=160, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.uniform(1, 9, n).round(1), "g": rng.choice(["a", "b", "c"], n)},
        index=[f"row{i}" for i in range(n)],
    )
    z = 1.2 * np.log(data["x"]) + 0.6 * (data["g"] == "b") + rng.normal(size=n)
    data["y"] = pd.cut(z, [-np.inf, 1.1, 2, 2.9, np.inf], labels=LABELS)
    return data.assign(count=rng.integers(1, 4, n), weight=rng.uniform(0.3, 3, n))


def quick_fit(model, quantiles=0.5, *, joint=False, **settings):
    """Fit briefly, for checks that hold exactly for whatever draws there are."""
    settings = {"draws": 250, "warmup": 200, "chains": 2, "rng": 0} | settings
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", borps.ConvergenceWarning)
        warnings.simplefilter("ignore", borps.DataWarning)
        return (model.fit_joint if joint else model.fit)(quantiles, **settings)


@dataclass
class Case:
    name: str
    fit: borps.Fit
    data: pd.DataFrame
    counts: np.ndarray
    weights: np.ndarray

    @property
    def mass(self):
        return self.counts * self.weights

    @property
    def codes(self):
        return self.data["y"].cat.codes.to_numpy()

    @property
    def observed_levels(self):
        return list(self.data["y"].cat.categories)

    def columns(self, frame, standardize):
        def plain(rows):
            x, b, c = np.log(rows["x"]), rows["g"] == "b", rows["g"] == "c"
            return np.column_stack([x, b, c, x * b, x * c])

        def raw(rows):
            X, own = plain(rows), plain(self.data)
            if self.name == "joint":  # its parameters are those of the interaction's residuals
                lower = np.column_stack([own[:, :3], np.ones(len(own))])
                X[:, 3:] -= X[:, :3] @ np.linalg.lstsq(lower, own[:, 3:])[0][:3]
            return X

        if not standardize:
            return raw(frame)
        return (raw(frame) - raw(self.data).mean(axis=0)) / raw(self.data).std(axis=0)

    def draws(self, index):
        """Return the parameters at sigma = 1, chain after chain."""
        if self.name == "joint":
            values = self.fit._posterior.parameters[0]
        else:
            values = np.concatenate([self.fit.beta[index], self.fit.delta[index]], axis=-1)
            values = values / self.fit.sigma[index, ..., None]
        return values.reshape(-1, values.shape[-1])

    def probabilities(self, frame, index, draws=None):
        """Return (draw, row, observed level)."""
        draws = self.draws(index) if draws is None else draws
        X = self.columns(frame, self.name in ("joint", "standardize"))
        beta, delta, rest = np.split(draws, [5, 4 + len(self.observed_levels)], axis=1)
        error = delta[:, None, :] - (beta @ X.T)[..., None]
        if self.name == "joint":
            left, right = np.exp(rest[:, 5:].T)[..., None, None]
            cdf = joint_cdf(error / joint_scale(1 + rest[:, :5] @ X.T)[..., None], left, right)
        else:
            cdf = laplace(QUANTILES[index]).cdf(error)
        return np.diff(cdf, prepend=0, append=1)

    def log_likelihood(self, index, draws=None):
        """Return (draw, row), unweighted."""
        chances = self.probabilities(self.data, index, draws)
        return np.log(chances[:, np.arange(len(self.data)), self.codes])


@cache
def build(name):
    data = survey()
    if name == "binary":
        data["y"] = pd.Categorical(np.where(data["y"] > "mid", "yes", "no"), ordered=True)
    options = {
        "unchosen": {"levels": ["none", "low", "mid", "between", "high", "top"]},
        "counts": {"counts": "count"},
        "weights": {"weights": "weight"},
        "standardize": {"standardize": True},
    }.get(name, {})
    settings = {
        "joint": {"joint": True},
        "paper": {"sampler": "paper"},
        "weights": {"intervals": "posterior"},
        "lasso": {"prior": borps.LassoPrior()},
    }.get(name, {})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No observation", borps.DataWarning)
        model = borps.Model.from_formula("y ~ np.log(x) * g", data, **options)
    fit = quick_fit(model, QUANTILES, **settings)
    if name == "unpickled":
        fit = pickle.loads(pickle.dumps(fit))
    ones, weights = np.ones(len(data), dtype=int), (data["weight"] / data["weight"].mean())
    counts = data["count"].to_numpy() if name == "counts" else ones
    return Case(name, fit, data, counts, weights.to_numpy() if name == "weights" else ones)
