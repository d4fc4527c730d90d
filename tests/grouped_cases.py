"""Repeated measures for tests, and their likelihood by brute force on a grid of effects."""

import numpy as np
import pandas as pd
import reference
from scipy import special, stats

import borps
from borps._families import JointFamily, LaplaceFamily, ProportionalFamily
from borps._families.random_effects import GroupedFamily
from borps.model import checked_data

Q = 0.3
LIKELIHOODS = ["laplace", "logistic", "joint"]
RANDOM_TERMS = {1: "1", 2: "1 + t", 3: "1 + t + s"}


def panel(sizes=(4,) * 12, sd=1.5, slope_sd=0.0, seed=0):
    """Return rows in random order: y has four levels, and only arm is fixed within a group."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, s = rng.normal(size=(2, len(group)))
    t, arm = rng.integers(0, 4, len(group)), group % 2
    own = rng.normal(size=(2, len(sizes)))[:, group]
    z = 0.8 * x + 0.6 * arm + sd * own[0] + slope_sd * own[1] * t + rng.logistic(size=len(group))
    y = np.digitize(z, [-1.2, 0.3, 1.8])
    return pd.DataFrame({"y": y, "x": x, "t": t, "s": s, "arm": arm, "id": group})


def inner_family(likelihood, weights):
    """Return a family with one term."""
    prior = borps.LassoPrior() if "lasso" in likelihood else borps.NormalPrior()
    if "logistic" in likelihood:
        return ProportionalFamily(1, weights, (0.5,), prior)
    if likelihood == "joint":
        return JointFamily(1, weights, (0.5,))
    return LaplaceFamily(1, weights, Q, prior)


def family_of(likelihood, data, k=1, nodes=None, **keywords):
    """Return the family of y ~ x with k random effects, and plausible parameters as one row."""
    model = borps.Model.from_formula(f"y ~ x + ({RANDOM_TERMS[k]} | id)", data, **keywords)
    design, table = checked_data(model)
    inner = inner_family(likelihood, table.level_weights())
    others = [0.15, 0.2, -0.3] if likelihood == "joint" else [-1.0] * ("lasso" in likelihood)
    between = [1.4, 0.7, 0.5][:k] + [0.4, -0.3, 0.5][: k * (k - 1) // 2]
    parameters = np.array([[0.7, -1.3, 0.2, 1.9, *others, *between]])
    return GroupedFamily.around(inner, design, nodes=nodes), parameters


def cdf(likelihood, parameters, x, distance):
    """Return P(z - x'beta < distance), where x is the scaled column."""
    if "logistic" in likelihood:
        return special.expit(distance)
    if likelihood == "joint":
        scale = reference.joint_scale(1 + parameters[4] * x)
        return reference.joint_cdf(distance / scale, *np.exp(parameters[5:7]))
    return reference.laplace(Q).cdf(distance)


def covariance_factor(between, k):
    """Return L from the SDs and the partial correlations, by way of the correlation matrix."""
    r = np.append(np.tanh(between[k:]), np.zeros(3))
    last = r[0] * r[1] + r[2] * np.sqrt((1 - r[0] ** 2) * (1 - r[1] ** 2))
    correlation = np.array([[1, r[0], r[1]], [r[0], 1, last], [r[1], last, 1]])[:k, :k]
    return between[:k, None] * np.linalg.cholesky(correlation)


class BruteForce:
    """Every row's probabilities at each point of an even grid of effects."""

    def __init__(self, likelihood, data, parameters, k=1, points=None):
        axis = np.linspace(-7, 7, points or {1: 1401, 2: 101, 3: 29}[k])
        u = np.stack(np.meshgrid(*[axis] * k), axis=-1).reshape(-1, k)
        self.prior = special.softmax(-0.5 * (u**2).sum(axis=1))
        self.group, self.y = data["id"].to_numpy(), data["y"].to_numpy()
        x, t, s = stats.zscore(data[["x", "t", "s"]].to_numpy(float)).T
        W = np.column_stack([np.ones(len(x)), t, s])[:, :k]
        self.b = u @ covariance_factor(parameters[-k * (k + 1) // 2 :], k).T
        location = parameters[0] * x[:, None] + W @ self.b.T
        distance = parameters[1:4, None, None] - location
        self.cumulative = cdf(likelihood, parameters, x[:, None], distance)  # (cut, row, point)
        levels = np.diff(self.cumulative, axis=0, prepend=0, append=1)
        self.probability = np.maximum(levels[self.y, np.arange(len(x))], 1e-300)
        groups = range(self.group.max() + 1)
        logs = np.array([np.log(self.probability[self.group == g]).sum(axis=0) for g in groups])
        self.log_likelihood = special.logsumexp(logs, b=self.prior, axis=1)
        self.posterior = np.exp(logs - self.log_likelihood[:, None]) * self.prior
