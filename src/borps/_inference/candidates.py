"""The curves and interactions that a formula might lack, screened by score statistics."""

from itertools import combinations

import numpy as np

from borps._data import Design
from borps._data.matrix import WholeTerm
from borps._data.table import Table
from borps._families.additions import Addition, Features
from borps._utils.types import Floats

# Shares of the rows below each knot. The first four are Harrell's; the others follow what those
# miss, as a block of their own, since a large sample would take that remainder for a spread.
_KNOTS = (0.05, 0.35, 0.65, 0.95)
_FINER_KNOTS = (0.01, 0.2, 0.5, 0.8, 0.99)
# Of an addition's part in the location, in error units. A narrower prior shrinks a strong curve,
# and a spread then takes up the rest.
_PRIOR_SDS = {"curve": 0.4, "finer curve": 0.15, "product": 0.4}
_ROW_INFORMATION = 1 / 3  # on a logistic variable's location; near enough for a screen
_WIDEST_PRODUCT = 36  # columns; wider interactions are not tried
_MOST_PRODUCTS = 40  # that are built after the first, rough screen
_COLLINEAR = 1e-9  # a direction with this share of the features' square is already in the model


class Candidates:
    """A spline in each numeric term, and the product of each pair of terms."""

    def __init__(self, design: Design, table: Table) -> None:
        self.X = (table.X[table.first] - table.centre) / table.column_sd
        weights = table.total_weights(table.counts)
        self.shares = weights / weights.sum()
        self._information = weights.sum() * _ROW_INFORMATION
        self.correlation = self.X.T * self.shares @ self.X
        self._inverse = np.linalg.pinv(self.correlation, rcond=1e-14, hermitian=True)
        terms = _main_terms(design)
        self.curves = [self._curves(term) for term in terms if len(term.columns) == 1]
        self.curves = [found for found in self.curves if found]
        self.pairs = [
            (a, b)
            for a, b in combinations(terms, 2)
            if len(a.columns) * len(b.columns) <= _WIDEST_PRODUCT
        ]
        self._products: dict[int, Addition | None] = {}

    def ranked(self, scores: Floats) -> list[tuple[float, Addition]]:
        """Return candidates with a score statistic, as a standard normal deviate, the best first.

        `scores` is each pattern's derivative of the log-likelihood by its location.
        """
        scores = scores / np.sqrt(self._information)
        variances = self.X.T**2 * self.shares @ self.X**2
        square = (self.X.T * scores @ self.X) ** 2 / (variances + 1e-300)
        rough = [_deviate(square[np.ix_(a.columns, b.columns)]) for a, b in self.pairs]
        for index in set(np.argsort(rough)[-_MOST_PRODUCTS:].tolist()) - set(self._products):
            a, b = self.pairs[index]
            features = Features(a.columns, b.columns)
            self._products[index] = self._addition(f"{a.name}:{b.name}", "product", features)
        additions = [each for found in self.curves for each in found]
        additions += [each for _, each in sorted(self._products.items()) if each]
        pairs = [(_deviate((scores @ each.columns(self.X)) ** 2), each) for each in additions]
        return sorted(pairs, key=lambda pair: -pair[0])

    def _curves(self, term: WholeTerm) -> list[Addition]:
        values, which = np.unique(self.X[:, term.columns[0]], return_inverse=True)
        if len(values) < 3:
            return []
        below = np.cumsum(np.bincount(which, self.shares))

        def knots_at(shares: tuple[float, ...]) -> set[float]:
            # The small step settles a share that falls between two values, whatever the rounding.
            knots = set(values[np.searchsorted(below, np.array(shares) - 1e-9)].tolist())
            if len(knots) < len(shares):  # ties, such as many zeros
                knots |= set(np.quantile(values, shares, method="nearest").tolist())
            return knots

        def spline(df: int, knots: set[float], kind: str, *given: Addition) -> Addition | None:
            features = Features(term.columns, knots=tuple(sorted(knots)))
            return self._addition(f"bs({term.name}, df={df})", kind, features, *given)

        knots = knots_at(_KNOTS)
        if (coarse := spline(4, knots, "curve")) is None:
            return []
        finer = spline(9, knots | knots_at(_FINER_KNOTS), "finer curve", coarse)
        return [coarse, finer] if finer else [coarse]

    def _addition(
        self, name: str, kind: str, features: Features, given: Addition | None = None
    ) -> Addition | None:
        """Make features orthonormal beside the formula's columns and `given`, if any are left."""
        values = features(self.X)
        weighted = values * self.shares[:, None]
        mean, slopes = weighted.sum(axis=0), self._inverse @ (self.X.T @ weighted)
        rest = values - mean - self.X @ slopes
        sizes, axes = np.linalg.eigh(rest.T * self.shares @ rest)
        is_new = sizes > _COLLINEAR * (weighted * values).sum()
        mixing = axes[:, is_new] / np.sqrt(sizes[is_new])
        if given is not None and is_new.any():
            overlap = given.columns(self.X).T * self.shares @ rest @ mixing
            mixing = mixing @ np.linalg.svd(overlap)[2][given.size :].T
        if not mixing.size:
            return None
        # An eigenvector's sign is arbitrary, and rounding must not choose it.
        mixing *= np.sign(np.sqrt(np.arange(1, len(mixing) + 1)) @ mixing + 1e-300)
        projection = np.vstack([mean, slopes]) @ mixing
        prior_sd = _PRIOR_SDS[kind] / mixing.shape[1] ** 0.5
        return Addition(name, kind, features, mixing, projection, prior_sd)


def _main_terms(design: Design) -> list[WholeTerm]:
    """Return the terms that bring in a variable: not the products or powers of earlier ones."""
    seen: set[str] = set()
    terms = []
    for term in design.whole_terms:
        if not term.variables or not seen.issuperset(term.variables):
            terms.append(term)
        seen.update(term.variables)
    return terms


def _deviate(squares: Floats) -> float:
    """Put a sum of squared deviates on one scale for any number of them, as Fisher did."""
    return float(np.sqrt(2 * squares.sum()) - np.sqrt(2 * squares.size - 1))
