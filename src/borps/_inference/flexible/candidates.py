"""The curves and interactions that a formula might lack, screened by score statistics."""

from itertools import chain, combinations

import numpy as np
from numpy.typing import ArrayLike

from borps._data import Design
from borps._data.matrix import Term
from borps._data.table import Table
from borps._families.flexible import Addition, Features
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

# The shares of the rows below each knot. The first four are Harrell's usual choice. The finer knots
# make a component of their own, which fits whatever curve the first four miss. A large sample would
# otherwise take that remainder for a spread.
_KNOTS = (0.05, 0.35, 0.65, 0.95)
_FINER_KNOTS = (0.01, 0.2, 0.5, 0.8, 0.99)
# The prior SD of an addition's whole contribution to the location, in error units. A narrower prior
# shrinks a strong curve, and a spread then takes up the rest. They are not derived, and
# study/spread.py measures the false findings that they give.
_PRIOR_SDS = {"curve": 0.4, "finer curve": 0.15, "product": 0.4, "index curve": 0.4}
# The Fisher information about a logistic variable's location, which is near enough for a screen.
_ROW_INFORMATION = 1 / 3
# The rest are rules of thumb.
_WIDEST_PRODUCT = 36  # an interaction with more columns than this is not tried
_MOST_CURVES, _MOST_PRODUCTS = 12, 40  # a rough screen passes this many on to the exact one
# If the linear predictor is this correlated with one column, that column's curve serves for it.
_ONE_COLUMN = 0.95
# Sort some rows by one column. Another column's mean squared step, over its variance, is then about
# 2 if the two are unrelated (von Neumann's ratio). Under this limit it is a function of the first.
_SMOOTH, _ROWS_COMPARED = 0.05, 2000
_COLLINEAR = 1e-9  # a direction with under this share of the sum of squares is already in the model


class Candidates:
    """A spline in each numeric term, the product of each pair, and a spline in their sum."""

    def __init__(self, design: Design, table: Table, monitor: kernel.Monitor) -> None:
        self._monitor = monitor  # with a million rows, a screen takes about a minute
        self.X = (table.X[table.first] - table.centre) / table.column_sd
        weights = table.total_weights(table.counts)
        self.shares = weights / weights.sum()
        self._information = weights.sum() * _ROW_INFORMATION
        self.correlation = self.X.T * self.shares @ self.X
        self._inverse = np.linalg.pinv(self.correlation, rcond=1e-14, hermitian=True)
        terms = _main_terms(design, self.X)
        self.curves = [
            term
            for term in terms
            if len(term.columns) == 1 and _has_three_values(self.X[:, term.columns[0]])
        ]
        self.pairs = [
            (a, b)
            for a, b in combinations(terms, 2)
            if len(a.columns) * len(b.columns) <= _WIDEST_PRODUCT
        ]
        self._built: dict[tuple[Term, ...], list[Addition]] = {}

    def ranked(self, scores: Floats) -> list[tuple[float, Addition]]:
        """Return candidates with a score statistic, as a standard normal deviate, the best first.

        `scores` is each pattern's derivative of the log-likelihood by its location.
        """
        scores = scores / np.sqrt(self._information)
        for term in self._promising_curves(scores):
            if (term,) not in self._built:
                self._built[term,] = self._curves(term)
        for a, b in self._promising_pairs(scores):
            if (a, b) not in self._built:
                features = Features(a.columns, b.columns)
                product = self._addition(f"{a.name}:{b.name}", "product", features)
                self._built[a, b] = [product] if product else []
        pairs = []
        for each in chain.from_iterable(self._built.values()):
            self._monitor.check()
            square = np.square(scores @ each.columns(self.X)).sum()
            pairs.append((float(_deviate(square, each.size)), each))
        return sorted(pairs, key=lambda pair: -pair[0])

    def _promising_curves(self, scores: Floats) -> list[Term]:
        """Screen by the scores' totals in eight bins, half an SD wide."""
        deviates = []
        for term in self.curves:
            bins = np.clip(2 * self.X[:, term.columns[0]] + 4, 0, 7).astype(np.intp)
            totals, shares = np.bincount(bins, scores), np.bincount(bins, self.shares)
            used = shares > 0
            deviates.append(_deviate((totals[used] ** 2 / shares[used]).sum(), used.sum()))
        return [self.curves[i] for i in np.sort(np.argsort(deviates)[-_MOST_CURVES:])]

    def _promising_pairs(self, scores: Floats) -> list[tuple[Term, Term]]:
        """Screen by the scores of all products of two columns, which one matrix product gives."""
        variances = self.X.T**2 * self.shares @ self.X**2
        squares = ((self.X.T * scores @ self.X) ** 2 / (variances + 1e-300)).tolist()
        totals = [sum(squares[i][j] for i in a.columns for j in b.columns) for a, b in self.pairs]
        deviates = _deviate(totals, [len(a.columns) * len(b.columns) for a, b in self.pairs])
        return [self.pairs[i] for i in np.sort(np.argsort(deviates)[-_MOST_PRODUCTS:])]

    def add_index(self, slopes: Floats) -> None:
        """Offer a spline in the linear predictor, whose `slopes` are those of the scaled columns.

        Without it, a curve in that predictor would pass for a spread in every term.
        """
        weights = slopes / np.sqrt(slopes @ self.correlation @ slopes + 1e-300)
        index = np.round(self.X @ weights, 9)  # so that rounding splits no ties
        if _has_three_values(index) and np.abs(self.correlation @ weights).max() < _ONE_COLUMN:
            knots = self._knots(index, _KNOTS)
            features = Features(tuple(range(len(slopes))), (), knots, tuple(weights.tolist()))
            curve = self._addition("a curve in the linear predictor", "index curve", features)
            self._built[()] = [curve] if curve else []

    def _curves(self, term: Term) -> list[Addition]:
        x = self.X[:, term.columns[0]]
        features = Features(term.columns, knots=self._knots(x, _KNOTS))
        if (coarse := self._addition(f"bs({term.name}, df=4)", "curve", features)) is None:
            return []
        knots = tuple(sorted({*features.knots, *self._knots(x, _FINER_KNOTS)}))
        features = Features(term.columns, knots=knots)
        finer = self._addition(f"bs({term.name}, df=9)", "finer curve", features, coarse)
        return [coarse, finer] if finer else [coarse]

    def _knots(self, x: Floats, shares: tuple[float, ...]) -> tuple[float, ...]:
        values, which = np.unique(x, return_inverse=True)
        below = np.cumsum(np.bincount(which, self.shares))
        # The small step settles a share that falls between two values, whatever the rounding.
        knots = set(values[np.searchsorted(below, np.array(shares) - 1e-9)].tolist())
        if len(knots) < len(shares):  # ties, such as many zeros
            knots |= set(np.quantile(values, shares, method="nearest").tolist())
        return tuple(sorted(knots))

    def _addition(
        self, name: str, kind: str, features: Features, given: Addition | None = None
    ) -> Addition | None:
        """Make the features orthonormal, and orthogonal to the formula's columns and to `given`.

        Return None if those columns already span the features.
        """
        self._monitor.check()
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


def _main_terms(design: Design, X: Floats) -> list[Term]:
    """Return the terms that bring in something new: not interactions or powers of earlier ones.

    A power is known by its values, so a ready-made column is treated as its formula would be.
    """
    X = X[np.random.default_rng(0).permutation(len(X))[:_ROWS_COMPARED]]  # which breaks ties
    seen: set[str] = set()
    terms, is_explained = [], np.zeros(X.shape[1], dtype=bool)
    for term in design.whole_terms:
        is_new = not seen.issuperset(design.factors(term))
        seen.update(design.factors(term))
        if not is_new or is_explained[list(term.columns)].all():
            continue
        terms.append(term)
        if len(term.columns) == 1 and _has_three_values(x := X[:, term.columns[0]]):
            steps = np.diff(X[np.argsort(x, kind="stable")], axis=0)
            is_explained |= np.square(steps).mean(axis=0) < _SMOOTH * X.var(axis=0)
    return terms


def _has_three_values(x: Floats) -> bool:
    return bool(((x > x.min()) & (x < x.max())).any())


def _deviate(square: ArrayLike, df: ArrayLike) -> Floats:
    """Make chi-squared statistics nearly standard normal, as Fisher did."""
    return np.sqrt(np.multiply(2.0, square)) - np.sqrt(np.multiply(2.0, df) - 1)
