"""Find the distinct rows of some columns."""

from collections.abc import Sequence

import numpy as np

from borps._utils.types import Floats, Integers


def distinct_rows(columns: Sequence[Floats | Integers]) -> tuple[Integers, Integers]:
    """Return one row number for each distinct row, in sorted order, and each row's place there."""
    rank = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        values, within = np.unique(column, return_inverse=True)
        distinct, rank = np.unique(rank * len(values) + within, return_inverse=True)
        if len(distinct) == len(rank):  # no two rows are tied any more
            break
    examples = np.empty(len(distinct), dtype=np.intp)
    examples[rank] = np.arange(len(rank))
    return examples, rank.astype(np.int32 if len(rank) < 2**31 else np.int64)
