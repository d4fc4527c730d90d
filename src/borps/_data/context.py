"""Keep the names that a formula borrows from its caller, and store them as plain data."""

import copy
import importlib
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from borps._data.frozen import freeze, thaw
from borps._utils.types import State


@dataclass(frozen=True)
class _Saved:
    """Stands for a loaded value until it is needed: its "module:name", or else its pickle."""

    address: str | None
    frozen: bytes | None


@dataclass(frozen=True)
class _CopyOnly:
    """Carries a value that cannot be pickled, such as a lambda, into a copy of a model."""

    value: object

    def __deepcopy__(self, memo: object) -> "_CopyOnly":
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return tuple, ()


def capture(context: Mapping[str, Any], names: Collection[str], n_rows: int) -> State:
    """Take the named values, copying the plain ones so that later changes do not reach us."""
    captured = {}
    for name in sorted(names):
        value = context[name]
        if not isinstance(value, type) and getattr(value, "shape", ())[:1] == (n_rows,):
            raise ValueError(
                f"{name!r} in context has a value for each row. Add it to the data as a column, "
                "so that its rows are checked and dropped with the others."
            )
        is_data = _is_plain(value) or isinstance(value, pd.Series | pd.DataFrame)
        captured[name] = copy.deepcopy(value) if is_data else value
    return captured


def context_to_state(context: Mapping[str, Any]) -> State:
    """Store data by value, and functions and modules by where they can be imported from."""
    return {name: _to_entry(value) for name, value in context.items()}


def context_from_state(state: Mapping[str, Any]) -> State:
    """Read a stored context, importing nothing yet."""
    return {name: _from_entry(entry) for name, entry in state.items()}


def resolve(context: Mapping[str, Any]) -> State:
    """Import whatever was stored by its address, and open what was pickled."""
    resolved = dict(context)
    for name, value in context.items():
        if isinstance(value, _Saved):
            resolved[name] = _look_up(value.address) if value.address else thaw(value.frozen)
            if resolved[name] is None:
                raise ValueError(
                    f"The formula uses {name!r} from its context, which could not be restored "
                    "when the model was loaded, so new rows cannot be encoded. Build the model "
                    "again; a function is restored only if it can be imported by name."
                )
    return resolved


def _to_entry(value: object) -> State:
    if _is_plain(value):
        return {"value": copy.deepcopy(value)}
    if isinstance(value, _Saved):
        return {"address": value.address, "frozen": value.frozen}
    if address := _address(value):
        return {"address": address}
    frozen = freeze(value)
    return {"address": None} | ({"frozen": frozen} if frozen else {"live": _CopyOnly(value)})


def _from_entry(entry: Mapping[str, Any]) -> Any:
    if isinstance(entry.get("live"), _CopyOnly):
        return entry["live"].value
    return entry["value"] if "value" in entry else _Saved(entry["address"], entry.get("frozen"))


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, set, frozenset):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return not value.dtype.hasobject
    return value is None or type(value) in (bool, int, float, str, bytes, range)


def _address(value: object) -> str | None:
    if isinstance(value, ModuleType):
        return f"{value.__name__}:"
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    # Compiled ufuncs do not say which module they belong to.
    homes = ["numpy", "scipy.special"] if isinstance(value, np.ufunc) else []
    for module in [getattr(value, "__module__", None), *homes]:
        if name and module in sys.modules and _look_up(f"{module}:{name}") is value:
            return f"{module}:{name}"
    return None


def _look_up(address: str) -> Any:
    module, _, name = address.partition(":")
    try:
        return reduce(getattr, name.split(".") if name else [], importlib.import_module(module))
    except (ImportError, AttributeError):
        return None
