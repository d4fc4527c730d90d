"""The flexible form: the joint model with bends, curves and interactions.

    z = x'beta + a(x)'alpha + s e + k g(e),   g(e) = sqrt(e^2 + c^2) - c.

The error e is that of joint.py, and a(x) holds the added columns. The left tail's scale s - k
is 1 + x'gamma - x'kappa and the right tail's s + k is 1 + x'gamma + x'kappa, each kept positive as
it is there. So z rises with e, and quantiles cannot cross. The slopes at q are
beta + gamma e_q + kappa g(e_q).

A *submodel* keeps some of the optional components, and holds the others at exactly zero. This
family has them all, so it reads the draws of every submodel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from borps._data.table import Table
from borps._families.family import per_unit
from borps._families.joint import (
    LEAST_LINEAR_SCALE,
    LOG_POWER_PRIOR_SD,
    SLOPE_PRIOR_SD,
    JointFamily,
)
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers, State

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# --- Curves and interactions that the location may need, as functions of the formula's columns.


@dataclass(frozen=True, eq=False)
class Features:
    """Products of the columns `first` and `second`, or a natural spline in a sum of the `first`."""

    first: tuple[int, ...]
    second: tuple[int, ...] = ()
    knots: tuple[float, ...] = ()
    weights: tuple[float, ...] = (1.0,)  # in that sum

    def __call__(self, X: Floats) -> Floats:
        if self.second:
            products = X[:, self.first, None] * X[:, None, self.second]
            return products.reshape(len(X), len(self.first) * len(self.second))
        x = X[:, self.first] @ self.weights
        values = self._spline(np.clip(x, self.knots[0], self.knots[-1]))
        beyond = np.column_stack(
            [np.minimum(x - self.knots[0], 0), np.maximum(x - self.knots[-1], 0)]
        )
        return values + beyond @ self._spline([self.knots[0], self.knots[-1]], 1)

    @cached_property
    def _spline(self) -> "CubicSpline":
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")


@dataclass(frozen=True, eq=False)
class Addition:
    """Columns features @ mixing - [1, X] @ projection, which enter a submodel together.

    On the fitted rows they are orthonormal, and orthogonal to the constant and to X. So the slopes
    of X stay those of the location's least-squares projection.
    """

    name: str  # in formula syntax, where that can say it
    kind: str  # "curve", "finer curve", "product" or "index curve"
    features: Features
    mixing: Floats
    projection: Floats
    prior_sd: float  # of each coefficient

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.mixing.shape[1]

    def columns(self, X: Floats) -> Floats:
        """Return the columns for scaled rows."""
        return self.features(X) @ self.mixing - self.projection[0] - X @ self.projection[1:]

    def to_state(self) -> State:
        """Return plain data."""
        return {
            "name": self.name,
            "kind": self.kind,
            "first": self.features.first,
            "second": self.features.second,
            "knots": self.features.knots,
            "weights": self.features.weights,
            "mixing": self.mixing,
            "projection": self.projection,
            "prior_sd": self.prior_sd,
        }

    @classmethod
    def from_state(cls, state: State) -> "Addition":
        """Invert `to_state`."""
        features = Features(state["first"], state["second"], state["knots"], state["weights"])
        rest = state["mixing"], state["projection"], state["prior_sd"]
        return cls(state["name"], state["kind"], features, *rest)


# --- The flexible form: the joint model with bends, curves and interactions.

# The prior SD of a whole term's contribution to the scale. At two prior SDs, one SD of the term
# halves the scale. These two and c are rules of thumb.
_SPREAD_PRIOR_SD = 0.25
_BEND_PRIOR_SD = 0.25
_BEND_WIDTH = 1.0  # c: the scale turns from one tail's to the other's between the quartiles
_FAR = 1e100  # stands for an infinite cutpoint, and can be squared without overflow


class FlexibleFamily(JointFamily):
    """Parameters are the location-scale model's, then kappa, then alpha.

    `whole_terms` gives the columns of each term of the formula, and `correlation` is theirs.
    """

    tag = "flexible"
    name = "Flexible joint model"
    has_submodels = True
    marginal_likelihood_refusal = (
        "The flexible form has no marginal likelihood to compare: its curves and interactions "
        'are screened on the data, and its cutpoints have a flat prior. Compare by "loo", or fit '
        'form="proportional".'
    )

    def __init__(
        self,
        terms: int,
        level_weights: Floats,
        quantiles: tuple[float, ...],
        *,
        whole_terms: Sequence[Sequence[int]],
        correlation: Floats,
        additions: Sequence[State] = (),
        least_linear_scale: float = LEAST_LINEAR_SCALE,
        prior_sds: tuple[float, ...] = (SLOPE_PRIOR_SD, _SPREAD_PRIOR_SD, LOG_POWER_PRIOR_SD),
        bend_prior_sd: float = _BEND_PRIOR_SD,
        bend_width: float = _BEND_WIDTH,
    ) -> None:
        super().__init__(
            terms,
            level_weights,
            quantiles,
            least_linear_scale=least_linear_scale,
            prior_sds=prior_sds,
        )
        self.whole_terms, self.correlation = [list(each) for each in whole_terms], correlation
        self.bend_prior_sd, self.bend_width = bend_prior_sd, bend_width
        self.additions = [Addition.from_state(state) for state in additions]
        self.kappa = self.add_block("kappa", terms, "term", "bend of {}", per_unit)
        self.alpha = slice(self.size, self.size)
        sizes = [addition.size for addition in self.additions]
        if sizes:
            names = [addition.name for addition in self.additions for _ in range(addition.size)]
            labels = tuple(f"{name}[{names[:j].count(name)}]" for j, name in enumerate(names))
            self.alpha = self.add_block("alpha", sum(sizes), "added_column", "{}", labels=labels)

        # The indices of each optional component's parameters. The whole terms' spreads come first,
        # then their bends, and then the additions.
        starts = self.alpha.start + np.cumsum([0, *sizes])
        self.optional: list[Integers] = [
            *(block.start + np.array(t) for block in (self.gamma, self.kappa) for t in whole_terms),
            *(start + np.arange(size) for start, size in zip(starts, sizes, strict=False)),
        ]
        self.in_location = np.arange(len(self.optional)) >= 2 * len(whole_terms)
        # Zellner's prior within a term, so that it does not depend on a factor's reference level.
        within = np.zeros((terms, terms))
        for columns in self.whole_terms:
            within[np.ix_(columns, columns)] = len(columns) * correlation[np.ix_(columns, columns)]
        added = np.repeat([addition.prior_sd**-2 for addition in self.additions], sizes)
        self.optional_precision = np.zeros((self.size, self.size))
        self.optional_precision[self.gamma, self.gamma] = within / prior_sds[1] ** 2
        self.optional_precision[self.kappa, self.kappa] = within / bend_prior_sd**2
        self.optional_precision[self.alpha, self.alpha] = np.diag(added)
        self.precision = np.concatenate([self.precision, np.zeros(terms), added])
        self.precision[self.gamma] = 0.0

    def settings(self) -> State:
        return {
            "quantiles": self.quantiles,
            "whole_terms": self.whole_terms,
            "correlation": self.correlation,
            "additions": [addition.to_state() for addition in self.additions],
            "least_linear_scale": self.least_linear_scale,
            "prior_sds": self.prior_sds,
            "bend_prior_sd": self.bend_prior_sd,
            "bend_width": self.bend_width,
        }

    def with_additions(self, additions: Sequence[Addition]) -> "FlexibleFamily":
        """Return this family with other added columns."""
        settings: State = self.settings() | {"additions": [each.to_state() for each in additions]}
        return FlexibleFamily(self.terms, self.level_weights, **settings)

    def prepare(self, table: Table) -> Table:
        added = self._added_columns((table.X - table.centre) / table.column_sd)
        return replace(
            table,
            X=np.hstack([table.X, added]),
            centre=np.append(table.centre, np.zeros(added.shape[1])),
            column_sd=np.append(table.column_sd, np.ones(added.shape[1])),
        )

    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        return kernel.FlexibleTarget(
            rows,
            monitor,
            terms=self.terms,
            least_linear_scale=self.least_linear_scale,
            bend_width=self.bend_width,
            spread_precision=self.optional_precision[self.gamma, self.gamma],
            bend_precision=self.optional_precision[self.kappa, self.kappa],
            mean=np.zeros(self.size),
            precision=self.precision,
            gap_scales=self.gap_scales,
            anchor=self.anchor,
            bound=self.bound,
        )

    def start(self, rng: np.random.Generator) -> Floats:
        parameters = np.zeros(self.size)
        parameters[self.delta] = self.null_cutpoints
        return parameters

    def log_prior_constant(self) -> float:
        raise ValueError(self.marginal_likelihood_refusal)

    def coefficients(self, parameters: Floats) -> Floats:
        values = super().coefficients(parameters)
        e = parameters[:, self.delta.start] - values[..., self.terms]
        values[..., : self.terms] += parameters[:, self.kappa] * self._bent(e)[..., None]
        return values

    def _latent_at(self, e: Floats, predictors: tuple[Floats, ...]) -> Floats:
        location, s, k, _ = predictors
        return s * e + location + k * self._bent(e)

    def sum_latent_cdf(
        self, X: Floats, parameters: Floats, z: Floats, weights: Floats | None
    ) -> Floats:
        gamma, kappa = parameters[:, self.gamma], parameters[:, self.kappa]
        return kernel.sum_joint_cdf(
            np.hstack([X, self._added_columns(X)]),
            np.hstack([parameters[:, self.beta], parameters[:, self.alpha]]),
            z,
            self._powers(parameters).T,
            weights,
            spreads=[gamma - kappa, gamma + kappa],
            least_linear_scale=self.least_linear_scale,
            bend_width=self.bend_width,
        )

    def _errors_at(self, z: Floats, predictors: tuple[Floats, ...]) -> Floats:
        # Solving z = location + s e + k g(e) for e gives a quadratic: see _kernel/joint.pxi.
        location, s, k, product = (each[:, None] for each in predictors)
        d = np.subtract(np.clip(z, -_FAR, _FAR), location - k * self.bend_width, order="C")
        radical = np.square(d)
        radical += product * self.bend_width**2
        np.sqrt(radical, out=radical)
        radical *= k / product
        d *= s / product
        d -= radical
        return d

    def _predictors(self, X: Floats, parameters: Floats) -> tuple[Floats, ...]:
        """Return the location, s, k and s^2 - k^2, each as (rows, draws)."""
        gamma, kappa = parameters[:, self.gamma], parameters[:, self.kappa]
        location = X @ parameters[:, self.beta].T
        for addition, places in zip(
            self.additions, self.optional[2 * len(self.whole_terms) :], strict=True
        ):
            if (alpha := parameters[:, places]).any():  # most are out of any few draws' submodels
                location += addition.columns(X) @ alpha.T
        left, right = self._scale(X, gamma - kappa), self._scale(X, gamma + kappa)
        return location, (right + left) / 2, (right - left) / 2, left * right

    def _added_columns(self, X: Floats) -> Floats:
        return np.hstack([X[:, :0], *(addition.columns(X) for addition in self.additions)])

    def _bent(self, e: Floats) -> Floats:
        return np.hypot(e, self.bend_width) - self.bend_width
