"""Names for the types that recur."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger[Any]]
Quantiles: TypeAlias = float | Sequence[float] | NDArray[np.floating[Any]]
Seed: TypeAlias = (
    int
    | Sequence[int]
    | np.random.Generator
    | np.random.RandomState
    | np.random.SeedSequence
    | None
)
Change: TypeAlias = float | tuple[Hashable, Hashable] | None
# pandas, polars, pyarrow, narwhals, NumPy and plain containers share no base class.
Frame: TypeAlias = Any
Vector: TypeAlias = Any
State: TypeAlias = dict[str, Any]  # built-in values and NumPy arrays, as they are stored
