"""Laplace's approximation to each form's posterior, and a sample of the probable forms.

A form is a boolean vector over the family's optional blocks. All points here are unconstrained,
and hold zeros for the blocks that are out. One curvature matrix serves every form, so a form costs
only the few gradients that find its mode.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from borps._families import Family, FlexibleFamily
from borps._mcmc import approximation
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

_MOST_ROUNDS = 12  # of climbing and measuring the curvature again; two or three usually do
_SMALL_RISE = 2.0  # in log weight: after less, the curvature has hardly changed
_MOST_OPTIMA, _FAINT = 4, 5.0  # local optima that are kept, within this log weight of the best
_FEW_BLOCKS = 20  # with more, only the most doubtful are forced, and samples are smaller
_LEAST_SIZE = 50  # of the sample around each optimum
_LEAST_CURVATURE = 1e-10  # in units of the rough SDs


def flexible_part(family: Family) -> FlexibleFamily:
    """Return the flexible family, from within any random effects."""
    inner = family.within_group
    assert isinstance(inner, FlexibleFamily)
    return inner


@dataclass(frozen=True, eq=False)
class Form:
    """One form at its mode."""

    blocks: np.ndarray
    kept: Integers  # the places of its parameters
    mode: Floats
    peak: float  # the log density there
    gradient: Floats  # there, by every parameter
    factor: Floats  # A, where A A' is the covariance of those that are kept
    log_constant: float  # the form's prior odds, and its priors' normalising constants

    @cached_property
    def log_weight(self) -> float:
        """The log posterior probability, up to a constant that all forms share."""
        return self.log_constant + self.peak + float(np.linalg.slogdet(self.factor)[1])


@dataclass(frozen=True, eq=False)
class FormSpace:
    """All forms of one family on one set of rows.

    The likelihood is raised to the power 1 / `design_effect`, as if there were fewer rows.
    """

    family: Family
    target: kernel.Target
    log_odds: Floats  # the prior's, that each block is in
    information: Floats  # the curvature, without the optional blocks' priors
    design_effect: float = 1.0

    @cached_property
    def places(self) -> list[Integers]:
        """Those of each block's parameters."""
        return flexible_part(self.family).optional

    @cached_property
    def prior(self) -> Floats:
        """The precision matrix of the optional blocks' priors."""
        own = flexible_part(self.family).optional_precision
        return np.pad(own, (0, self.family.size - len(own)))

    @cached_property
    def curvature(self) -> Floats:
        """Minus the Hessian of the log density."""
        return self.information / self.design_effect + self.prior

    @cached_property
    def owner(self) -> Integers:
        """Each parameter's block, or -1 for those that every form has."""
        owner = np.full(self.family.size, -1)
        for block, places in enumerate(self.places):
            owner[places] = block
        return owner

    @cached_property
    def log_constants(self) -> Floats:
        """What each block adds to a form's `log_constant`."""
        volumes = [np.linalg.slogdet(self.prior[np.ix_(each, each)])[1] for each in self.places]
        return self.log_odds + np.array(volumes) / 2

    @cached_property
    def _by_size(self) -> list[tuple[Integers, Integers, Floats]]:
        """Stacks of the blocks that have one size, with their places and their curvatures."""
        sizes = np.array([len(each) for each in self.places])
        alike = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        stacks = [(blocks, np.array([self.places[b] for b in blocks])) for blocks in alike]
        return [(blocks, at, self.curvature[at[..., None], at[:, None]]) for blocks, at in stacks]

    @cached_property
    def origin(self) -> Floats:
        """A point that every form has: no effects, and the levels' own shares."""
        return self.target.unconstrain(self.family.start(np.random.default_rng(0))[None])[0]

    def evaluate(self, point: Floats) -> tuple[float, Floats]:
        """Return the log density and its gradient."""
        (value,), (gradient,) = self.target.evaluate(point[None])
        if self.design_effect == 1:
            return value, gradient
        share = 1 / self.design_effect
        restored = (1 - share) * (self.prior @ point)  # the prior is not deflated
        return share * value - restored @ point / 2, share * gradient - restored

    def measured_at(self, point: Floats) -> "FormSpace":
        """Return the space with the curvature at this point, by differences of gradients."""
        sd = self.family.rough_sd() / 2
        scaled = approximation.curvature(self.target, point, np.diag(sd))
        values, vectors = np.linalg.eigh(scaled - self.prior * np.outer(sd, sd))
        root = vectors * np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)) / sd[:, None]
        return replace(self, information=root @ root.T)

    def form(self, blocks: np.ndarray, start: Floats, gradient: Floats | None = None) -> Form:
        """Find a form's mode from a point nearby, at which the gradient may be known."""
        is_kept = np.append(blocks, True)[self.owner]
        kept, point = np.flatnonzero(is_kept), start * is_kept
        factor = self.covariance_factor(self.curvature[kept][:, kept], kept)
        guess = point.copy()
        if gradient is not None:
            guess[kept] += factor @ ((gradient - self.curvature @ (point - start))[kept] @ factor)
        constant = float(self.log_constants[blocks].sum())
        return self.at_mode(Form(blocks, kept, guess, np.nan, point, factor, constant), point)

    def covariance_factor(self, curvature: Floats, kept: Integers) -> Floats:
        """Return the root that draws the optional blocks, and then the rest given them.

        A whitened parameter then means nearly the same in every form.
        """
        from scipy.linalg.lapack import dtrtri

        order = (self.owner[kept] >= 0).argsort(kind="stable")
        back = order.argsort()
        root = np.linalg.cholesky(curvature[order][:, order]).T
        return np.asarray(dtrtri(root)[0][back][:, back])

    def at_mode(self, form: Form, fallback: Floats) -> Form:
        """Find a form's mode from its guess at it, or from `fallback` if that has no density."""
        point, value, gradient, step = approximation.nearby_mode(
            self.evaluate,
            [form.mode, fallback, self.origin],
            form.kept,
            form.factor @ form.factor.T,
        )
        peak = value + float(step @ gradient) / 2
        return replace(
            form, mode=point + step, peak=peak, gradient=gradient - self.curvature @ step
        )

    def toggled(self, form: Form, block: int) -> Form:
        """Return the form with one block put in or taken out."""
        blocks = form.blocks.copy()
        blocks[block] = not blocks[block]
        return self.form(blocks, form.mode, form.gradient)

    def log_odds_given(self, form: Form) -> Floats:
        """Predict each block's posterior log odds of being in, given the rest of this form."""
        # A block that is out is judged by its gradient and curvature, with the other parameters
        # free; one that is in by its mode and covariance. The two formulas differ in one sign.
        across = self.curvature[:, form.kept] @ form.factor
        across[form.kept] = form.factor
        vector = form.gradient.copy()
        vector[form.kept] = form.mode[form.kept]
        odds = self.log_constants.copy()
        for blocks, places, curvature in self._by_size:
            is_in, root, own = form.blocks[blocks], across[places], vector[places][..., None]
            matrix = root @ root.swapaxes(1, 2)
            matrix[~is_in] = (curvature - matrix)[~is_in]
            if places.shape[1] == 1:  # most blocks, and far quicker
                square, volume = (own**2 / matrix).ravel(), np.log(np.abs(matrix)).ravel()
            else:
                square = (own * np.linalg.solve(matrix, own)).sum(axis=(1, 2))
                volume = np.linalg.slogdet(matrix)[1]
            odds[blocks] += (square + np.where(is_in, volume, -volume)) / 2
        return odds

    def climb(self, form: Form, allowed: np.ndarray | bool = True) -> tuple["FormSpace", Form]:
        """Change one block at a time while that helps. The space returned is measured there."""
        space, form = self, self.form(form.blocks, form.mode)
        for _ in range(_MOST_ROUNDS):
            before = form.log_weight
            form = space.uphill(form, allowed)
            if form.log_weight < before + _SMALL_RISE:
                break
            space = space.measured_at(form.mode)
            form = space.form(form.blocks, form.mode)
        return space, form

    def uphill(self, form: Form, allowed: np.ndarray | bool = True) -> Form:
        """Climb with the present curvature."""
        while True:
            gains = np.where(form.blocks, -1, 1) * self.log_odds_given(form) * allowed
            trials = (self.toggled(form, b) for b in np.argsort(-gains) if gains[b] > 0)
            if not (better := next((f for f in trials if f.log_weight > form.log_weight), None)):
                return form
            form = better

    def sample(
        self, roots: list[Form], budget: int, rng: np.random.Generator
    ) -> tuple[list[Form], Floats]:
        """Return probable forms and their weights, which add up to 1. The work is about `budget`.

        A probable form that lies behind improbable ones would be met in few samples, and then have
        far too much weight. So each local optimum that can be found is a root.
        """
        optima = {form.blocks.tobytes(): form for form in roots}
        searched: set[bytes] = set()
        for _ in range(_MOST_OPTIMA + 2):
            best = sorted(optima.values(), key=lambda form: -form.log_weight)[:_MOST_OPTIMA]
            best = [form for form in best if form.log_weight > best[0].log_weight - _FAINT]
            if not (waiting := [form for form in best if form.blocks.tobytes() not in searched]):
                break
            searched.add(waiting[0].blocks.tobytes())
            optima = {form.blocks.tobytes(): form for form in self._escapes(waiting[0])} | optima
        size = budget // (len(best) * max(len(self.log_odds), _FEW_BLOCKS))
        return self._sample_around(best, max(size, _LEAST_SIZE), rng)

    def _escapes(self, form: Form) -> list[Form]:
        """Force each block out or in, let the others adapt, and climb freely from there."""
        odds, ends = self.log_odds_given(form), []
        tried = np.flatnonzero(form.blocks | (odds > -_FAINT))
        for block in tried[np.argsort(np.abs(odds[tried]))[:_FEW_BLOCKS]].tolist():
            others = np.arange(len(form.blocks)) != block
            ends.append(self.uphill(self.uphill(self.toggled(form, block), others)))
        return ends

    def _sample_around(
        self, roots: list[Form], size: int, rng: np.random.Generator
    ) -> tuple[list[Form], Floats]:
        """Reach every form from its nearest root, by changing blocks in a fixed order.

        After each block, a form with under 1 / size of the weight survives at random, with its
        weight raised to match (Fearnhead and Clifford, 2003). So improbable forms keep their share.
        """
        forms, log_weights = [], []
        for index, root in enumerate(roots):
            for form, log_weight in zip(*self._descendants(root, size, rng), strict=True):
                if np.argmin([(form.blocks != each.blocks).sum() for each in roots]) == index:
                    forms.append(form)
                    log_weights.append(log_weight)
        weights = np.exp(np.array(log_weights) - max(log_weights))
        return forms, weights / weights.sum()

    def _descendants(
        self, root: Form, size: int, rng: np.random.Generator
    ) -> tuple[list[Form], Floats]:
        # Additions come first, so that one block can take another's place by way of both.
        forms, log_weights = [root], np.array([root.log_weight])
        odds = self.log_odds_given(root)[None]
        for block in np.lexsort((-np.abs(odds[0]), root.blocks)):
            gain = -odds[:, block] if root.blocks[block] else odds[:, block]
            parents, raised = _survivors(log_weights + gain, log_weights, size, rng)
            if not len(parents):
                continue
            new = [self.toggled(forms[parent], block) for parent in parents]
            changes = [
                f.log_weight - forms[p].log_weight for f, p in zip(new, parents, strict=True)
            ]
            log_weights = np.append(log_weights, log_weights[parents] + changes + raised)
            chosen, raised = _survivors(log_weights, log_weights, size, rng)
            born = [self.log_odds_given(new[i - len(forms)]) for i in chosen if i >= len(forms)]
            odds, forms = np.vstack([odds[chosen[chosen < len(forms)]], *born]), forms + new
            forms, log_weights = [forms[i] for i in chosen], log_weights[chosen] + raised
        return forms, log_weights


def _survivors(
    log_weights: Floats, among: Floats, size: int, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Sample systematically, and return the chosen with minus the log of each one's chance."""
    log_chances = np.minimum(log_weights - np.logaddexp.reduce(among) + np.log(size), 0.0)
    marks = np.floor(np.cumsum(np.exp(log_chances)) + rng.random())
    chosen = np.flatnonzero(np.diff(marks, prepend=0))
    return chosen, -log_chances[chosen]
