"""Wald tests of each whole term's entries of a vector."""

import numpy as np

from borps._data import Design
from borps._inference.quantity import Quantity, Test
from borps._utils.types import Floats


def type_two(values: Quantity, design: Design) -> list[Test]:
    """Test each term as if the interactions that contain it were absent.

    With those free, a main effect is the effect at the other factor's reference level.
    """
    root, identity, tests = values.root(), np.eye(len(design.terms)), []
    for term in design.whole_terms:
        above = [c for t in design.whole_terms if design.contains(t, term) for c in t.columns]
        contrast: Floats = identity[list(term.columns)]
        if above:
            regression = np.linalg.lstsq(root[above].T, root[list(term.columns)].T, rcond=None)[0]
            contrast = contrast - regression.T @ identity[above]
        tests.append(values.combined(contrast).test())
    return tests
