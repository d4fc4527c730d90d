"""From each format version to the next. These are frozen: they use no constant of today's code."""

from collections.abc import Callable
from math import pi, sqrt

import numpy as np

from borps._storage.design import upgrade_design_1, upgrade_design_2, upgrade_design_3
from borps._utils.types import State


def _model_1(state: State) -> State:
    return {"design": upgrade_design_1(state["design"])}


def _fit_1(state: State) -> State:
    old = state["posterior"]
    quantiles, parameters = old["quantiles"], old["parameters"]
    families: list[State]
    if old["sampler"] == "joint":
        constants = {"least_linear_scale": 0.2, "prior_sds": (10 * (pi / sqrt(3)), 0.5, 0.7)}
        families = [{"tag": "joint", "settings": {"quantiles": quantiles, **constants}}]
    elif old["sampler"] == "paper":
        families = [{"tag": "paper", "settings": {"quantile": q}} for q in quantiles]
        parameters = np.concatenate([parameters, old["free_sigma"][..., None]], axis=-1)
    else:
        settings = [{"quantile": q, "prior": old["prior"]} for q in quantiles]
        families = [{"tag": "laplace", "settings": each} for each in settings]
    posterior = {
        "families": families,
        "level_weights": old["level_mass"],
        "centre": old["centre"],
        "column_sd": old["scale"],
        "parameters": parameters,
        "sampler": old["sampler"],
        "prior": old["prior"],
        "warmup": old["warmup"],
        "sample_stats": None,
        "findings": {},
        "warnings": old["cautions"],
    }
    return {"model": state["model"], "posterior": posterior, "scale": "ratio", "robust": None}


def _bootstrap_1(state: State) -> State:
    old = state["replicates"]
    unit = "rows" if old["clusters"] is None else f"{old['clusters']:,} clusters"
    replicates = {
        "parameters": None,
        "beta": old["beta"],
        "delta": old["delta"],
        "beta_over_sigma": old["beta_over_sigma"],
        "delta_over_sigma": None,
        "description": f"resamples of {unit}",
        "clusters": None,
        "warnings": old["cautions"],
    }
    return {"fit": state["fit"], "replicates": replicates, "variance_formula": None}


def _baseline_1(state: State) -> State:
    return {name: value for name, value in state.items() if name != "cautions"} | {
        "warnings": state["cautions"]
    }


def _model_2(state: State) -> State:
    return {"design": upgrade_design_2(state["design"])}


def _model_3(state: State) -> State:
    return {"design": upgrade_design_3(state["design"])}


def _fit_3(state: State) -> State:
    return state | {"posterior": state["posterior"] | {"basis": None}}


# By the version that they read, and then by kind. A kind that is absent did not change.
MIGRATIONS: dict[int, dict[str, Callable[[State], State]]] = {
    1: {"model": _model_1, "fit": _fit_1, "bootstrap": _bootstrap_1, "baseline": _baseline_1},
    2: {"model": _model_2},
    3: {"model": _model_3, "fit": _fit_3},
}
