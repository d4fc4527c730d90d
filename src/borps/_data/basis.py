"""The columns that a default prior is put on, so that a fit does not depend on any origin.

With years near 2015, the column group:year is nearly 2015 times the column group, and a prior that
is independent across the two would hold the interaction at zero. So each interaction or power is
replaced by its residual from the lower terms in the same variables. That residual is the same
wherever the variables' origins are.
"""

import re
from collections.abc import Sequence

import numpy as np

from borps._data.matrix import Term, centre_and_scale
from borps._utils.types import Floats

# A product or power within one factor, unless it divides by a variable, as kg / m**2 does.
_POWER = re.compile(r"^(?!.*/\s*[^\d\s]).*([*&]|\b(power|square)\(|\braw\s*=\s*True)")


def residual_basis(X: Floats, weights: Floats, terms: Sequence[Term]) -> Floats | None:
    """Return U, where X U has those residuals, or None if there is no interaction or power."""

    def rank(term: Term) -> tuple[int, bool, str]:
        return len(term.variables), bool(_POWER.search(term.name)), term.name

    basis, ordered = np.eye(X.shape[1]), sorted((t for t in terms if t.variables), key=rank)
    for place, term in enumerate(ordered):
        is_power = bool(_POWER.search(term.name))
        if not (is_power or ":" in term.name):
            continue
        lower = [
            j for t in ordered[:place] if {*t.variables} <= {*term.variables} for j in t.columns
        ]
        # The columns of a raw polynomial are powers of one another too.
        sets = [[j] for j in term.columns] if "raw" in term.name else [list(term.columns)]
        for own in sets:
            if lower:
                basis[:, own] -= basis[:, lower] @ _regression(X, weights, basis[:, lower], own)
            lower += own
    return None if np.array_equal(basis, np.eye(len(basis))) else basis


def _regression(X: Floats, weights: Floats, lower: Floats, own: list[int]) -> Floats:
    """Regress some columns on the combinations `lower`, with a constant."""
    both = np.hstack([np.einsum("ij,jk->ik", X, lower), X[:, own]])
    centre, sd = centre_and_scale(both, weights)
    both, count = (both - centre) / sd * np.sqrt(weights)[:, None], lower.shape[1]
    slopes = np.linalg.lstsq(both[:, :count], both[:, count:])[0]
    return np.asarray(slopes / sd[:count, None] * sd[count:])
