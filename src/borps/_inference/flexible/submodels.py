"""Laplace's approximation to each submodel's posterior, and a sample of the probable submodels.

A submodel is a boolean vector over the family's optional components. All points here are
unconstrained, and hold zeros for the components that are out. One curvature matrix serves all the
submodels around a local optimum, so each costs only the few gradients that find its mode.

The symbols are those of docs/joint.md, under "Weighing the submodels" and "Evidence under a
sampling design".
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._families import Family, FlexibleFamily
from borps._inference.flexible.targets import Targets
from borps._inference.uncertainty.design_variance import degrees_of_freedom, design_deviations
from borps._mcmc import approximation
from borps._mcmc.approximation import row_scores
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

# These limits on the search's effort are rules of thumb.
_MOST_ROUNDS = 12  # of climbing and measuring the curvature again; two or three usually suffice
_SMALL_RISE = 2.0  # if the log weight rose by less than this, the curvature is not measured again
_MOST_OPTIMA, _FAINT = 4, 5.0  # keep this many local optima, within this log weight of the best
# With more components than this, only the most doubtful are toggled to escape a local optimum, and
# fewer submodels are sampled.
_FEW_COMPONENTS = 20
_LEAST_SIZE = 50  # submodels that are sampled around each optimum, however many components it has
_LEAST_CURVATURE = 1e-10  # keeps the curvature invertible; it is in units of the rough SDs
_MOST_CURVATURE = 100.0  # in units of a step, which then spans ten conditional SDs
_STEP_LENGTHS = 12  # at most this many are tried, each a quarter of the last
_FITS_AT_ONCE = 16  # a task fits this many submodels, so that it seldom waits for the GIL


def flexible_part(family: Family) -> FlexibleFamily:
    """Return the flexible family, from within any random effects."""
    inner = family.within_group
    assert isinstance(inner, FlexibleFamily)
    return inner


@dataclass(frozen=True, eq=False)
class Submodel:
    """One submodel at its mode."""

    components: np.ndarray
    kept: Integers  # the indices of its parameters among the family's
    mode: Floats
    peak: float  # L_m, the log density at the mode
    gradient: Floats  # at the mode, by every parameter, including those that are held at zero
    factor: Floats  # R, where R R' = inverse(A_m) is the covariance of the kept parameters
    log_weight: float  # log pi_m, up to a constant that all submodels share

    @property
    def key(self) -> bytes:
        """A hashable name for this choice of components."""
        return self.components.tobytes()

    def covariance(self) -> Floats:
        """Return the covariance of all the parameters, with zeros for those that are not kept."""
        root = np.zeros((len(self.mode), len(self.kept)))
        root[self.kept] = self.factor
        return root @ root.T


@dataclass(frozen=True, eq=False)
class SubmodelSpace:
    """All submodels of one family on one set of rows.

    The likelihood is raised to the power 1 / `design_effect`, as if there were fewer rows.
    """

    family: Family
    targets: Targets
    log_odds: Floats  # log o_j, each component's log prior odds
    information: Floats  # the curvature, without the optional components' priors
    design_effect: float = 1.0

    @property
    def target(self) -> kernel.Target:
        """The posterior of the submodel that has everything, for this thread's use."""
        return self.targets.own()

    @cached_property
    def places(self) -> list[Integers]:
        """The indices of each component's parameters."""
        return flexible_part(self.family).optional

    @cached_property
    def prior(self) -> Floats:
        """The precision matrix of the optional components' priors."""
        own = flexible_part(self.family).optional_precision
        return np.pad(own, (0, self.family.size - len(own)))

    @cached_property
    def curvature(self) -> Floats:
        """Minus the Hessian of the log density."""
        return self.information / self.design_effect + self.prior

    @cached_property
    def owner(self) -> Integers:
        """Each parameter's component, or -1 for those that every submodel has."""
        owner = np.full(self.family.size, -1)
        for component, places in enumerate(self.places):
            owner[places] = component
        return owner

    @cached_property
    def log_constants(self) -> Floats:
        """Each component's log prior odds, with its prior's normalising constant."""
        volumes = [np.linalg.slogdet(self.prior[np.ix_(each, each)])[1] for each in self.places]
        return self.log_odds + np.array(volumes) / 2

    @cached_property
    def origin(self) -> Floats:
        """A point that every submodel has: no effects, and the levels' own shares."""
        return self.target.unconstrain(self.family.start(np.random.default_rng(0))[None])[0]

    def is_kept(self, components: np.ndarray) -> np.ndarray:
        """Mark the parameters that a submodel with these components has, or each of several."""
        return np.ascontiguousarray(components[..., self.owner] | (self.owner < 0))

    @property
    def climber(self) -> kernel.SubmodelFitter:
        """The kernel's mode finder, for this thread's use. It does not deflate the prior."""
        if not hasattr(self._local, "climber"):
            # In this order, each factor R describes the optional components first, and the other
            # parameters given them. A coordinate of inverse(R) (theta - mode) then means nearly
            # the same in every submodel, which the chains' jumps rely on.
            self._local.climber = kernel.SubmodelFitter(
                self.target,
                1 / self.design_effect,
                self.prior,
                curvature=self.curvature,
                order=(self.owner >= 0).argsort(kind="stable"),
                origin=self.origin,
            )
        return cast("kernel.SubmodelFitter", self._local.climber)

    @cached_property
    def _local(self) -> threading.local:
        return threading.local()

    def measured_at(self, point: Floats) -> "SubmodelSpace":
        """Return the space with the curvature at this point, by differences of gradients."""
        sd, is_long = self.family.rough_sd() / 2, np.zeros(len(point), dtype=bool)
        # A very light tail is like a wall. A step that meets it gives a curvature of 1e40, say,
        # which swamps all the others, so that step is shortened.
        for _ in range(_STEP_LENGTHS):
            sd = np.where(is_long, sd / 4, sd)
            scaled = approximation.curvature(self.targets.evaluate, point, np.diag(sd))
            if not (is_long := ~(np.abs(scaled.diagonal()) < _MOST_CURVATURE)).any():
                break
        values, vectors = np.linalg.eigh(scaled - self.prior * np.outer(sd, sd))
        root = vectors * np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)) / sd[:, None]
        return replace(self, information=root @ root.T)

    def fit(
        self, components: np.ndarray, start: Floats, gradient: Floats | None = None
    ) -> Submodel:
        """Find a submodel's mode from a point nearby, at which the gradient may be known."""
        return self._fit_each(components[None], start, gradient)[0]

    def _fit_each(
        self, components: np.ndarray, start: Floats, gradient: Floats | None
    ) -> list[Submodel]:
        """Fit the submodels that `components` gives, as (submodel, component), and find log pi_m.

        Every climb begins at the point `start`. `gradient` is the gradient there, if it is known.
        """
        is_kept = self.is_kept(components)
        modes, peaks, gradients, factors, log_volumes = self.climber.fit(is_kept, start, gradient)
        log_weights = (components * self.log_constants).sum(axis=1) + peaks + log_volumes
        kept = [row.nonzero()[0] for row in is_kept]
        fields = components, kept, modes, peaks.tolist(), gradients, factors, log_weights.tolist()
        return [Submodel(*each) for each in zip(*fields, strict=True)]

    def toggled(self, submodel: Submodel, component: int) -> Submodel:
        """Return the submodel with one component put in or taken out."""
        components = submodel.components.copy()
        components[component] = not components[component]
        return self.fit(components, submodel.mode, submodel.gradient)

    def gains_around(self, root: Submodel) -> Callable[[np.ndarray], Floats]:
        """Return what predicts the rise in log weight if some of the root's components are toggled.

        It takes flags, as (submodel, component), and reads no row. With H the curvature, K the
        root's parameters and O the others, sweeping on K gives the matrix and vector

            M = [-H_KK^-1, H_KK^-1 H_KO; ., H_OO - H_OK H_KK^-1 H_KO],   v = [mode_K, gradient_O].

        For a quadratic log density, toggling the parameters T then adds
        (v_T' M_TT^-1 v_T - log |det M_TT|) / 2, besides the components' constants.
        """
        optional = np.flatnonzero(self.owner >= 0)
        owner, is_in = self.owner[optional], root.components[self.owner[optional]]
        across = self.curvature[:, root.kept] @ root.factor
        across[root.kept] = -root.factor
        across = across[optional]
        swept = self._optional_curvature * np.outer(~is_in, ~is_in) - across @ across.T
        vector = np.where(is_in, root.mode[optional], root.gradient[optional])
        constants = np.where(root.components, -self.log_constants, self.log_constants)

        def gains(toggled: np.ndarray) -> Floats:
            flags = np.ascontiguousarray(toggled[:, owner])
            quadratic = kernel.toggle_gains(swept, vector, flags, self.targets.monitor)
            return np.asarray(quadratic + toggled @ constants)

        return gains

    @cached_property
    def _optional_curvature(self) -> Floats:
        return np.ascontiguousarray(self.curvature[self.owner >= 0][:, self.owner >= 0])

    def single_gains(self, submodel: Submodel) -> Floats:
        """Predict the rise in log weight if each component alone is toggled."""
        return self.gains_around(submodel)(np.eye(len(submodel.components), dtype=bool))

    def greedy_search_remeasured(self, submodel: Submodel) -> tuple["SubmodelSpace", Submodel]:
        """Do `greedy_search`, and repeat it with the curvature at its end until little is gained.

        Return the space with the latest curvature, and the submodel at which the search ended.
        """
        space, submodel = self, self.fit(submodel.components, submodel.mode)
        for _ in range(_MOST_ROUNDS):
            before = submodel.log_weight
            submodel = space.greedy_search(submodel)
            if submodel.log_weight < before + _SMALL_RISE:
                break
            space = space.measured_at(submodel.mode)
            submodel = space.fit(submodel.components, submodel.mode)
        return space, submodel

    def greedy_search(self, submodel: Submodel, allowed: np.ndarray | bool = True) -> Submodel:
        """Toggle one of the `allowed` components at a time, while that raises pi_m."""
        while True:
            gains = self.single_gains(submodel) * allowed
            trials = (self.toggled(submodel, b) for b in np.argsort(-gains) if gains[b] > 0)
            better = next((each for each in trials if each.log_weight > submodel.log_weight), None)
            if better is None:
                return submodel
            submodel = better

    def sample(
        self, starts: list[Submodel], budget: int, rng: np.random.Generator
    ) -> tuple[list[Submodel], Floats]:
        """Return a sample of the probable submodels, with weights that add up to 1.

        `starts` are the local optima that are known. `budget` limits the number of submodels times
        the number of components.

        Submodels are reached one component at a time from a root. A probable submodel that can only
        be reached through improbable ones would turn up in few samples, and then have far too much
        weight. So every local optimum that can be found serves as a root.
        """
        optima = {each.key: each for each in starts}
        searched: set[bytes] = set()
        for _ in range(_MOST_OPTIMA + 2):
            # A submodel whose mode was not found has no weight. One always stays.
            found = [each for each in optima.values() if np.isfinite(each.log_weight)] or starts
            first, *rest = sorted(found, key=lambda each: -each.log_weight)[:_MOST_OPTIMA]
            best = [first, *(each for each in rest if each.log_weight > first.log_weight - _FAINT)]
            waiting = [each for each in best if each.key not in searched]
            if not waiting:
                break
            searched.add(waiting[0].key)
            optima = {each.key: each for each in self._escapes(waiting[0])} | optima
        size = budget // (len(best) * max(len(self.log_odds), _FEW_COMPONENTS))
        return self._sample_around(best, max(size, _LEAST_SIZE), rng)

    def _escapes(self, submodel: Submodel) -> list[Submodel]:
        """Force each component out or in, let the others adapt, and climb freely from there."""
        gains = self.single_gains(submodel)
        tried = np.flatnonzero(submodel.components | (gains > -_FAINT))

        def escape(component: int) -> Submodel:
            others = np.arange(len(gains)) != component
            return self.greedy_search(self.greedy_search(self.toggled(submodel, component), others))

        doubtful = tried[np.argsort(np.abs(gains[tried]))[:_FEW_COMPONENTS]]
        return self.targets.map(escape, doubtful.tolist())

    def _sample_around(
        self, starts: list[Submodel], size: int, rng: np.random.Generator
    ) -> tuple[list[Submodel], Floats]:
        """Reach every submodel from its nearest root, by changing components in a fixed order.

        After each component, a submodel with under 1 / size of the weight survives at random, and
        its weight is divided by its chance (Fearnhead and Clifford, 2003). So improbable submodels
        keep their total share. That holds whatever the chances are, so they come from predicted
        weights, and only the last survivors need their true modes. With random effects this makes
        the search, which is most of a fit, 5 times faster.
        """
        submodels: list[Submodel] = []
        log_raises: list[float] = []
        roots = np.array([start.components for start in starts])
        for index, start in enumerate(starts):
            space = self.measured_at(start.mode)
            root = space.fit(start.components, start.mode)
            components, raised = space._descendants(root, size, rng)
            is_nearest = (components[:, None] != roots).sum(axis=2).argmin(axis=1) == index
            components = components[is_nearest]
            parts = np.split(components, range(_FITS_AT_ONCE, len(components), _FITS_AT_ONCE))
            fit = partial(space._fit_each, start=root.mode, gradient=root.gradient)
            submodels += [each for part in self.targets.map(fit, parts) for each in part]
            log_raises += raised[is_nearest].tolist()
        log_weights = np.array([each.log_weight for each in submodels]) + log_raises
        weights = np.exp(log_weights - log_weights.max())
        return submodels, weights / weights.sum()

    def _descendants(
        self, root: Submodel, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Floats]:
        """Return the survivors, as (submodel, component), and minus the log of their chances."""
        gains_of, each_alone = self.gains_around(root), np.eye(len(root.components), dtype=bool)
        toggled, gains, log_raises = np.zeros_like(each_alone[:1]), np.zeros(1), np.zeros(1)
        # Additions come first, so that one component can take another's place by way of both.
        for component in np.lexsort((-np.abs(gains_of(each_alone)), root.components)):
            children = toggled | each_alone[component]
            their_gains = gains_of(children)
            born, raised = _survivors(their_gains + log_raises, gains + log_raises, size, rng)
            if not len(born):
                continue
            toggled = np.vstack([toggled, children[born]])
            gains = np.append(gains, their_gains[born])
            log_raises = np.append(log_raises, log_raises[born] + raised)

            chosen, raised = _survivors(gains + log_raises, gains + log_raises, size, rng)
            toggled, gains, log_raises = toggled[chosen], gains[chosen], log_raises[chosen] + raised
        return toggled ^ root.components, log_raises


def _survivors(
    log_weights: Floats, among: Floats, size: int, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Sample systematically, and return the chosen indices with minus the log of their chances.

    An item's chance is `size` times its weight, over the total of the log weights `among`, or 1 if
    that is less.
    """
    log_chances = np.minimum(log_weights - np.logaddexp.reduce(among) + np.log(size), 0.0)
    marks = np.floor(np.cumsum(np.exp(log_chances)) + rng.random())
    chosen = np.flatnonzero(np.diff(marks, prepend=0))
    return chosen, -log_chances[chosen]


# --- Tests of single components, and what a sampling design does to them.

# These three are rules of thumb. study/survey.py and study/spread.py measure their consequences.
_LEAST_INFORMATION = 0.05  # the data do not measure an axis whose I_a is under this
_DECISIVE_TAIL = 0.02  # about the p-value at which a component becomes probable
_DECISIVE_ODDS = 5.0  # a component with these log posterior odds is not penalised for its D_j


@dataclass(frozen=True, eq=False)
class Score:
    """The evidence on some parameters, with the rest of a submodel free.

    It is given along axes on which their prior is standard normal, and the data's information is
    diagonal.
    """

    gradient: Floats  # g_a, of the undivided log-likelihood at zero
    information: Floats  # I_a
    design_effect: float  # D_j

    @classmethod
    def of(
        cls, space: SubmodelSpace, submodel: Submodel, places: Integers, deviations: Floats | None
    ) -> "Score":
        """Measure the evidence by the quadratic approximation at the submodel's mode.

        `places` are the indices of the parameters in question. `deviations` comes from
        `score_deviations`, and is None if the rows are independent and equally weighted.
        """
        rest = np.setdiff1d(submodel.kept, places)
        curvature = space.curvature
        axes = np.zeros((len(curvature), len(places)))
        axes[places] = np.linalg.inv(np.linalg.cholesky(space.prior[np.ix_(places, places)])).T
        axes[rest] = -np.linalg.solve(curvature[np.ix_(rest, rest)], curvature[rest] @ axes)
        values, vectors = np.linalg.eigh(axes.T @ curvature @ axes)
        axes = axes @ vectors
        at_zero = submodel.gradient + curvature[:, places] @ submodel.mode[places]
        tempered = np.maximum(values - 1, 1e-12)
        information, effect = space.design_effect * tempered, 1.0
        if deviations is not None:
            variances = np.square(deviations @ axes).sum(axis=0)
            effect = float((variances / values).sum() / (information / values).sum())
        return cls(space.design_effect * (at_zero @ axes), information, effect)

    def chi_squared(self, rise: float, design_effect: float) -> tuple[float, int]:
        """Return the statistic 2 R r / E and its degrees of freedom r.

        `rise` is R, and `design_effect` is the common divisor D. The prior, the design and that
        divisor all scale the likelihood ratio. It is scaled back so that its mean under the null is
        r.
        """
        df = max(int((self.information > _LEAST_INFORMATION).sum()), 1)
        shares = self.information / (design_effect + self.information)
        mean = max(shares.sum(), _LEAST_INFORMATION) * self.design_effect / design_effect
        return float(df * 2 * max(rise, 0.0) / mean), df

    def log_bayes_factor(self, design_effect: float) -> float:
        """Return B_j(D), the log Bayes factor if the log-likelihood is divided by this D."""
        gradient, curvature = self.gradient / design_effect, 1 + self.information / design_effect
        return float((gradient**2 / curvature - np.log(curvature)).sum() / 2)


def score_deviations(
    space: SubmodelSpace, submodel: Submodel, design: Design, table: Table
) -> Floats:
    """Return a matrix U, where U'U is the design's covariance of the log-likelihood's gradient.

    U has a column for each parameter, and is evaluated at the submodel's mode.
    """
    sd = space.family.rough_sd()
    scores = row_scores(
        space.family, table, space.target, submodel.mode, np.diag(sd), kernel.Monitor()
    )
    return design_deviations(design, scores / sd)


def deflated(
    space: SubmodelSpace,
    submodel: Submodel,
    prior_log_odds: Floats,
    deviations: Floats,
    design: Design,
) -> SubmodelSpace:
    """Return the space with the common divisor D, and with the odds lowered where D*_j is larger.

    The design effects are measured at `submodel`, from its `score_deviations`. `prior_log_odds`
    holds each component's log o_j before any lowering.
    """
    from scipy.special import chdtri, fdtri

    scores = [Score.of(space, submodel, places, deviations) for places in space.places]
    measured = [(score.information / (1 + score.information)).mean() for score in scores]
    mean = max(1.0, float(np.average([s.design_effect for s in scores], weights=measured)))
    log_odds = prior_log_odds.copy()
    for component, score in enumerate(scores):
        k = len(score.gradient)
        f = fdtri(k, degrees_of_freedom(design), 1 - _DECISIVE_TAIL)
        own = score.log_bayes_factor(
            max(mean, score.design_effect * k * f / chdtri(k, _DECISIVE_TAIL))
        )
        if log_odds[component] + own < _DECISIVE_ODDS:
            log_odds[component] += min(own - score.log_bayes_factor(mean), 0.0)
    return replace(space, design_effect=mean, log_odds=log_odds)


def spread_tests(
    space: SubmodelSpace, submodel: Submodel, design: Design, deviations: Floats | None
) -> list[tuple[str, float, int]]:
    """Test each whole term's spread and bend together, given the rest of this submodel.

    Return each term's name, its chi-squared statistic and its degrees of freedom.
    """
    count, tests = len(flexible_part(space.family).whole_terms), []
    for index, term in enumerate(design.whole_terms):
        own, ends = [index, count + index], []
        for is_in in (False, True):
            components = submodel.components.copy()
            components[own] = is_in
            ends.append(space.fit(components, submodel.mode, submodel.gradient))
        score = Score.of(
            space, submodel, np.concatenate([space.places[b] for b in own]), deviations
        )
        rise = ends[1].peak - ends[0].peak
        tests.append((term.name, *score.chi_squared(rise, space.design_effect)))
    return tests
