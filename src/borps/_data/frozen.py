"""Store values that are not plain data, so that a model opens even where they do not."""

import io
import pickle

import pandas as pd


def freeze(value: object) -> bytes | None:
    """Return a value's own pickle, or None if it has none."""
    try:
        return pickle.dumps(value, protocol=4)
    except Exception:  # pickling runs the value's own code
        return None


def thaw(frozen: bytes | None) -> object:
    """Return the value, or None if its class is not to be had here."""
    try:
        return None if frozen is None else pd.read_pickle(io.BytesIO(frozen))  # of any pandas
    except Exception:
        return None
