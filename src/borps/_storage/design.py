"""The stored state of a model's data."""

from typing import Any

import numpy as np

from borps._data import Design
from borps._data.context import context_from_state, context_to_state
from borps._data.outcome import Outcome
from borps._data.rows import Rows
from borps._data.transforms import Transforms
from borps._data.variables import Variable
from borps._storage.index import index_from_state, index_to_state


def design_to_state(design: Design) -> dict[str, Any]:
    """Return everything as built-in values and NumPy arrays."""
    transforms = design._transforms and {
        "dot_columns": design._transforms.dot_columns,
        "context": context_to_state(design._transforms.context),
    }
    return {
        "X": design.X,
        "terms": design.terms,
        "formula": design.formula,
        "outcome": dict(vars(design._outcome)),
        "rows": vars(design._rows) | {"input_index": index_to_state(design._rows.input_index)},
        "variables": [dict(vars(variable)) for variable in design._variables],
        "input_names": design._input_names,
        "transforms": transforms,
        "scaling": design._scaling,
    }


def design_from_state(state: dict[str, Any]) -> Design:
    """Rebuild a design, without checking or warning again."""
    rows, saved = state["rows"], state["transforms"]
    transforms = saved and Transforms(
        state["formula"], saved["dot_columns"], context_from_state(saved["context"])
    )
    return Design(
        np.ascontiguousarray(state["X"], dtype=np.float64),
        state["terms"],
        state["formula"],
        Outcome(**state["outcome"]),
        Rows(**rows | {"input_index": index_from_state(rows["input_index"])}),
        tuple(Variable(**variable) for variable in state["variables"]),
        state["input_names"],
        transforms,
        state["scaling"],
    )
