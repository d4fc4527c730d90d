"""Store a pandas index as plain data."""

from typing import Any

import numpy as np
import pandas as pd

from borps._data.formula import freeze, thaw
from borps._data.labels import plain_label
from borps._utils.types import State


def index_to_state(index: pd.Index) -> State:
    """Describe an index as plain data, and keep it whole as well where that would change it."""
    state = _describe(index)
    plain = _rebuild(state)
    is_same = plain.equals(index) and plain.dtype == index.dtype and plain.names == index.names
    return state if is_same else state | {"whole": freeze(index)}


def index_from_state(state: State) -> pd.Index:
    """Rebuild an index."""
    whole = thaw(state.get("whole"))
    return whole if isinstance(whole, pd.Index) else _rebuild(state)


def _describe(index: pd.Index) -> State:
    """Describe an index with built-in values and NumPy arrays; unusual labels become text."""
    if isinstance(index, pd.MultiIndex):
        parts = [index.get_level_values(level) for level in range(index.nlevels)]
        return {"kind": "multi", "parts": [_describe(part) for part in parts]}
    state: State = {"name": _plain(index.name)}
    if isinstance(index, pd.RangeIndex):
        return state | {"kind": "range", "values": (index.start, index.stop, index.step)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy(copy=True)
        return state | {"kind": "zoned", "values": utc, "zone": str(index.tz)}
    if isinstance(index, pd.PeriodIndex):
        return state | {"kind": "period", "values": list(map(str, index)), "freq": index.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return state | {"kind": "labels", "values": index.to_numpy(copy=True)}
    return state | {"kind": "labels", "values": [_plain(label) for label in index]}


def _rebuild(state: State) -> pd.Index:
    if state["kind"] == "multi":
        return pd.MultiIndex.from_arrays([_rebuild(part) for part in state["parts"]])
    values, name = state["values"], state["name"]
    if state["kind"] == "range":
        return pd.RangeIndex(*values, name=name)
    if state["kind"] == "period":
        return pd.PeriodIndex(values, freq=state["freq"], name=name)
    if state["kind"] == "zoned":
        utc = pd.DatetimeIndex(values, name=name).tz_localize("UTC")
        try:
            return utc.tz_convert(state["zone"])
        except (KeyError, ValueError):  # a zone unknown here; the instants are still right
            return utc
    return pd.Index(values, name=name, tupleize_cols=False)


def _plain(label: object) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    return None if label is None or label is pd.NA else plain_label(label)
