"""The model, and the results of fitting it."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from borps._analysis import criteria as _criteria
from borps._analysis import effects as _effects
from borps._analysis import predict as _predict
from borps._analysis import scales as _scales
from borps._data import design_from_arrays, design_from_formula
from borps._data.table import Table
from borps._inference import bootstrap as _bootstrap
from borps._inference import fitting as _fitting
from borps._inference.posterior import Posterior
from borps._output import arviz as _arviz
from borps._output import plot as _plot
from borps._output import report as _report
from borps._storage import format as _storage
from borps._storage.design import design_from_state, design_to_state
from borps._utils.arguments import check_quantiles
from borps._utils.types import Floats
from borps._warnings import BorpsWarning, warn
from borps.priors import LassoPrior, NormalPrior, PaperPrior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Bootstrap", "Fit", "JointFit", "Model"]


class Model:
    """An ordered outcome and its covariates, checked and ready to fit.

    Row i has level c when ``delta[c-1] <= z_i < delta[c]``, and the q-quantile of the latent
    ``z_i`` is ``x_i'beta``. There is no intercept: the cutpoints play its part. Only ratios of
    slopes, cutpoints and the error scale are identified, so results are read on a `scale`.

    Parameters
    ----------
    X : array_like or data frame
        Covariates, without a constant. Text and categorical columns get treatment coding.
        The data are copied.
    y : array_like
        The outcome: numbers, an ordered categorical, or labels together with `levels`.
    levels : sequence, optional
        The outcome's labels, from lowest to highest.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have a missing value.
    counts : array_like of int, optional
        How many observations each row stands for, as in a contingency table.
    weights : array_like, optional
        Survey weights, rescaled to mean 1. Take intervals from `Fit.bootstrap` with these.
    standardize : bool, default False
        Z-score the columns, so that effects are for one standard deviation.

    Examples
    --------
    >>> import borps
    >>> model = borps.Model.from_formula("health ~ bmi + age", borps.datasets.health())
    >>> model.fit([0.25, 0.5], rng=0).coef(scale="spacing").shape
    (2, 2)
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        levels: Sequence[Any] | None = None,
        missing: str = "raise",
        counts: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        standardize: bool = False,
    ) -> None:
        self._design = design_from_arrays(
            X,
            y,
            levels=levels,
            missing=missing,
            counts=counts,
            weights=weights,
            standardize=standardize,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        levels: Sequence[Any] | None = None,
        missing: str = "raise",
        counts: ArrayLike | str | None = None,
        weights: ArrayLike | str | None = None,
        standardize: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> Self:
        """Build a model from a formula such as ``"health ~ bmi + np.log(age) + sex"``.

        Formulas are evaluated as Python code: never pass one from a source you do not trust.

        Parameters
        ----------
        formula : str
            In formulaic's syntax.
        data : data frame
            pandas, polars or pyarrow. Only the columns that are used matter.
        levels, missing, standardize
            As for `Model`.
        counts, weights : array_like or str, optional
            As for `Model`, or the name of a column.
        context : mapping, optional
            Names that the formula may use besides columns, ``np`` and formulaic's transforms.

        Returns
        -------
        Model
        """
        model = cls.__new__(cls)
        model._design = design_from_formula(
            formula,
            data,
            levels=levels,
            missing=missing,
            counts=counts,
            weights=weights,
            standardize=standardize,
            context=context,
        )
        return model

    @property
    def terms(self) -> list[str]:
        """Names of the columns that get a slope."""
        return list(self._design.terms)

    @property
    def levels(self) -> list[Any]:
        """The outcome's labels from lowest to highest, with any that nobody chose."""
        return list(self._design.levels)

    @property
    def n_obs(self) -> int:
        """Number of observations used: the sum of the counts, where there are counts."""
        return self._design.n_obs

    @cached_property
    def _table(self) -> Table:
        return Table.from_design(self._design)

    def fit(
        self,
        quantiles: ArrayLike = 0.5,
        *,
        sampler: str = "auto",
        prior: NormalPrior | LassoPrior | PaperPrior | None = None,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        threads: int | None = None,
        rng: Any = None,
        progress: bool | None = None,
    ) -> "Fit":
        """Sample the BORPS posterior, which has asymmetric-Laplace errors, at each quantile.

        Parameters
        ----------
        quantiles : float or array_like, default 0.5
            From 0.0001 to 0.9999. Each is fitted on its own.
        sampler : {"auto", "collapsed", "paper"}, default "auto"
            "auto" mixes the paper's Gibbs sweep with a Hamiltonian move on the posterior with
            the latent variables integrated out, under a proper prior. "collapsed" is that move
            alone, which "auto" falls back on for survey weights and huge counts. "paper" is the
            sampler and prior as published; it mixes slowly beyond a few hundred rows.
        prior : NormalPrior, LassoPrior or PaperPrior, optional
            `PaperPrior` goes with "paper", and the others with the other samplers.
        draws, warmup : int, optional
            Kept and discarded iterations of each chain: 1,000 and 300 by default, or 10,000 of
            each for "paper".
        chains : int, optional
            4 by default, or 1 for "paper".
        threads : int, optional
            By default, the cores that the process may use.
        rng : int or numpy.random.Generator, optional
            Draws depend on this seed, the versions installed and the CPU build, and never on
            `threads` or on which other quantiles are fitted.
        progress : bool, optional
            By default a bar appears only for long work, on a terminal or in a notebook.

        Returns
        -------
        Fit

        Warns
        -----
        ConvergenceWarning
            For under 100 effective draws a chain, R-hat over 1.01, or a runaway sigma.
        DataWarning
            If the data do not bound a term, so that the prior decides it.
        """
        posterior = _fitting.fit(
            self._design,
            self._table,
            check_quantiles(quantiles),
            sampler,
            prior,
            (draws, warmup, chains),
            threads=threads,
            rng=rng,
            progress=progress,
        )
        return Fit(self, posterior)

    def fit_joint(
        self,
        quantiles: ArrayLike = 0.5,
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        threads: int | None = None,
        rng: Any = None,
        progress: bool | None = None,
    ) -> "JointFit":
        """Fit one location-scale model with a flexible error law, and read it at each quantile.

        The model is ``z = x'beta + (1 + x'gamma) e`` on centred columns, and the weight of each
        tail of ``e`` is learnt. Prefer it to `fit` for comparing effects across quantiles, which
        the Laplace likelihood distorts. It needs at least three levels.

        Parameters
        ----------
        quantiles : float or array_like, default 0.5
            From 0.0001 to 0.9999. More of them cost no more sampling.
        draws, warmup, chains : int, optional
            By default 4 chains, each with 500 discarded and 1,000 kept iterations.
        threads, rng, progress
            As for `fit`.

        Returns
        -------
        JointFit

        Warns
        -----
        ConvergenceWarning
            If the chains, which start apart, disagree or hold too few effective draws.
        DataWarning
            If the data cannot identify the model, or the fitted scale nears zero for some rows.
        """
        posterior = _fitting.fit_joint(
            self._design,
            self._table,
            check_quantiles(quantiles),
            (draws, warmup, chains),
            threads=threads,
            rng=rng,
            progress=progress,
        )
        return JointFit(self, posterior)

    def __repr__(self) -> str:
        title = f"Model of {self._design.outcome} on {', '.join(self.terms)}"
        return "\n".join([title, *_report.describe_data(self._design)])

    def __getstate__(self) -> dict[str, Any]:
        return _storage.wrap(design=design_to_state(self._design))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._design = design_from_state(_storage.unwrap(state)["design"])


class Fit:
    """Posterior draws at one or more quantiles, as returned by `Model.fit`.

    Methods that take a `scale` offer these:

    - ``"ratio"``: mean slope over the mean top cutpoint, the paper's estimator. It depends on the
      columns' origin, and gives an `UnstableRatioWarning` where that cutpoint is not clearly
      positive, since it can then flip sign or explode.
    - ``"spacing"``: mean slope over the mean distance from the bottom to the top cutpoint. It
      keeps its sign, and needs three levels.
    - ``"sigma"``: the mean of the slope over the error scale. It keeps its sign.
    """

    def __init__(self, model: Model, posterior: Posterior) -> None:
        self._model, self._posterior = model, posterior

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._model

    @property
    def quantiles(self) -> list[float]:
        """The fitted quantiles, in the order given."""
        return list(self._posterior.quantiles)

    @property
    def sampler(self) -> str:
        """The sampler that ran."""
        return self._posterior.sampler

    @property
    def beta(self) -> Floats:
        """Draws of the slopes, as (quantile, chain, draw, term). Read-only."""
        return self._posterior.beta

    @property
    def delta(self) -> Floats:
        """Draws of the cutpoints, as (quantile, chain, draw, cutpoint). Read-only."""
        return self._posterior.delta

    @property
    def sigma(self) -> Floats:
        """Draws of the error scale, as (quantile, chain, draw); ones where it is fixed."""
        return self._posterior.sigma

    def _guard(self, scale: str) -> None:
        unstable = _scales.unstable_quantiles(self._posterior)
        _scales.guard_scale(scale, self._posterior.design, unstable)

    def coef(self, scale: str = "ratio") -> pd.DataFrame:
        """Return the estimated slopes. A positive one means higher levels.

        Parameters
        ----------
        scale : {"ratio", "spacing", "sigma"}, default "ratio"
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each quantile and a column for each term.
        """
        self._guard(scale)
        values = _scales.estimate(self._posterior, self.beta, scale)
        return _scales.by_quantile(values, self.quantiles, self.model.terms, "term")

    def cutpoints(self, scale: str = "ratio") -> pd.DataFrame:
        """Return the estimated cutpoints.

        Parameters
        ----------
        scale : {"ratio", "spacing", "sigma"}, default "ratio"
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each quantile, and a column "low/high" for each pair of adjacent levels.
        """
        self._guard(scale)
        values = _scales.estimate(self._posterior, self.delta, scale)
        names = _scales.cutpoint_names(self._posterior.design)
        return _scales.by_quantile(values, self.quantiles, names, "cutpoint")

    def summary(self, scale: str = "ratio", level: float = 0.95) -> pd.DataFrame:
        """Return the slopes with posterior intervals and diagnostics.

        These intervals take the error law at its word, and ignore any sampling design behind
        survey weights. `bootstrap` gives ones that do neither.

        Parameters
        ----------
        scale : {"ratio", "spacing", "sigma"}, default "ratio"
            See `Fit`. All but the estimate come from the same quotient, draw by draw.
        level : float, default 0.95
            Probability of the central interval.

        Returns
        -------
        pandas.DataFrame
            Indexed by (quantile, term), with columns estimate, sd, lower, upper, ess (the bulk
            effective sample size) and r_hat.
        """
        self._guard(scale)
        return _scales.summarise(self._posterior, scale, level)

    def bootstrap(
        self,
        replicates: int | None = None,
        *,
        clusters: Any = None,
        threads: int | None = None,
        executor: Executor | None = None,
        rng: Any = None,
        progress: bool | None = None,
    ) -> "Bootstrap":
        """Refit on resamples of the rows or clusters, using the same ones at every quantile.

        Parameters
        ----------
        replicates : int, optional
            1,000 by default, or 100 for ``sampler="paper"``.
        clusters : array_like, optional
            A label for each row. Whole clusters are then resampled.
        threads : int, optional
            By default, the cores that the process may use.
        executor : concurrent.futures.Executor, optional
            Runs batches of replicates in place of threads: a process pool, say, or Dask's
            ``client.get_executor()``. Batches that it loses are run in this process.
        rng : int or numpy.random.Generator, optional
            Results depend on this seed, and never on `threads` or `executor`, so long as the
            workers have the same versions and CPU build.
        progress : bool, optional
            As for `Model.fit`.

        Returns
        -------
        Bootstrap

        Warns
        -----
        DataWarning
            If resamples lost a rare level or dummy, or there are under 20 clusters.
        ConvergenceWarning
            If the replicates' Monte Carlo error widens an interval by over 1%.
        """
        settings = (replicates, clusters, threads, executor, rng, progress)
        return Bootstrap(self, _bootstrap.run(self._posterior, self.model._table, *settings))

    def predict(self, X: Any = None) -> pd.DataFrame:
        """Return each row's conditional quantiles, as the outcome's own labels.

        A quantile is the level between whose cutpoints the row's latent quantile falls, at the
        posterior mean of the parameters. Each row's levels are then sorted, so that a higher
        quantile never has a lower level.

        Parameters
        ----------
        X : data frame, mapping or array_like, optional
            New rows of the original variables, matched by name and given the training
            transforms. By default, the rows that were fitted.

        Returns
        -------
        pandas.DataFrame
            With the index of `X`, and a column for each quantile.
        """
        return _predict.predict(self._posterior, X)

    def predict_proba(
        self,
        X: Any = None,
        quantile: float | None = None,
        *,
        level: float | None = None,
        draws: int | None = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """Return each row's posterior mean probability of each level.

        Parameters
        ----------
        X : data frame, mapping or array_like, optional
            As for `predict`.
        quantile : float, optional
            Needed where BORPS fitted several, since each is a model of its own.
        level : float, optional
            Add central posterior intervals of this probability, such as 0.95.
        draws : int, optional
            Use only this many draws, evenly spaced. Time grows with distinct rows times draws,
            and the mean of 100 is off by about a tenth of a posterior SD.
        threads : int, optional
            By default, the cores that the process may use. Results do not depend on it.

        Returns
        -------
        pandas.DataFrame
            With the index of `X`, and a column for each level. With intervals it holds three such
            tables, as ``result["estimate"]``, ``result["lower"]`` and ``result["upper"]``.

        Warns
        -----
        BorpsWarning
            For intervals under survey weights, which ignore the sampling design.
        """
        return _predict.predict_proba(self._posterior, X, quantile, level, draws, threads)

    def effects(
        self,
        variable: str | Sequence[str] | None = None,
        change: float | tuple[Any, Any] | None = None,
        *,
        quantile: ArrayLike | None = None,
        level: float = 0.95,
        draws: int | None = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """Return the average change in each level's probability when one variable changes.

        The variable changes in every fitted row, through all the terms that a formula makes of
        it, and the other variables stay as observed. Rows count by their counts and weights.
        The effects on the levels sum to zero, and need no `scale`. They describe the whole
        distribution, so under BORPS the quantile only chooses the error law that gives them.

        Parameters
        ----------
        variable : str or sequence of str, optional
            Columns of the data, taken one at a time. By default, all that the model uses.
        change : float or (start, end), optional
            A step to add, or two values to compare, in the column's own units even with
            ``standardize=True``. By default each category is compared with the reference, a
            column of two values goes from the lower to the higher, and any other rises by 1.
        quantile : float or array_like, optional
            Which of the fitted quantiles to report. By default, all.
        level : float, default 0.95
            Probability of the central posterior interval.
        draws, threads
            As for `predict_proba`.

        Returns
        -------
        pandas.DataFrame
            Indexed by (quantile, variable, change, level), with columns estimate, sd, lower
            and upper.

        Warns
        -----
        BorpsWarning
            Under survey weights, since the intervals ignore the sampling design.

        Examples
        --------
        >>> import borps
        >>> model = borps.Model.from_formula("health ~ bmi + age", borps.datasets.health())
        >>> table = model.fit(rng=0).effects("bmi", (25, 30))
        >>> print(table.loc[(0.5, "bmi", "25 to 30", "Excellent"), "estimate"].round(2))
        -0.02
        """
        return _effects.effects(self._posterior, variable, change, quantile, level, draws, threads)

    def criteria(
        self,
        which: str | Sequence[str] | None = None,
        *,
        threads: int | None = None,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Return measures for comparing models of the same outcome on the same rows.

        Parameters
        ----------
        which : {"dic", "loo", "marginal_likelihood"} or a list of them, optional
            By default all three. The last means nothing under the prior of ``sampler="paper"``,
            where it is left out by default and refused on request.
        threads : int, optional
            By default, the cores that the process may use. Results do not depend on it.
        rng : int or numpy.random.Generator, optional
            Seeds the marginal likelihood's importance sampling. By default the seed is fixed.

        Returns
        -------
        pandas.DataFrame
            A row for each quantile, and these columns:

            - dic (lower is better) and p_dic, its effective number of parameters. They take the
              posterior to be nearly normal, so prefer LOO in small samples.
            - elpd_loo (higher is better), the log probability of each observation given the
              others, summed, by Pareto-smoothed importance sampling; its standard error
              elpd_loo_se; p_loo; and loo_unreliable, how many observations have too high a
              Pareto k. With counts, one observation is left out and not a whole row.
            - log_marginal_likelihood (higher is better) and log_marginal_mcse, its Monte Carlo
              error. Unlike the others it depends on the prior's width however much data there
              are: under the weak default, each further term costs several units.

        Warns
        -----
        BorpsWarning
            If LOO is unreliable or p_dic is negative; and under survey weights, which only LOO
            allows for.
        ConvergenceWarning
            If the marginal likelihood is unreliable.
        """
        return _criteria.criteria(self._posterior, self.model._table, which, threads, rng)

    def to_arviz(self, quantile: ArrayLike | None = None, *, log_likelihood: bool = False) -> Any:
        """Return the draws for ArviZ, with named coordinates.

        Parameters
        ----------
        quantile : float or array_like, optional
            Which of the fitted quantiles to include. By default, all.
        log_likelihood : bool, default False
            Add each observation's log-likelihood, times any survey weight, for ``arviz.loo``.
            BORPS then needs a single quantile.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses. It holds `beta` (q, term) and `delta`
            (q, cutpoint); `sigma` (q) where that is free; and for the joint model gamma (term)
            and tail_power (side).
        """
        return _arviz.to_arviz(self._posterior, quantile, log_likelihood)

    def plot(
        self,
        kind: str = "coefficients",
        *,
        scale: str = "ratio",
        level: float = 0.95,
        compare: "Fit | Bootstrap | None" = None,
        terms: Sequence[str] | None = None,
        variable: str | None = None,
        quantile: ArrayLike | None = None,
    ) -> "Figure":
        """Draw the fit.

        Parameters
        ----------
        kind : {"coefficients", "trace", "probabilities", "shares"}, default "coefficients"
            - "coefficients": each term's estimate and posterior interval against the quantile.
            - "trace": each chain's draws of every parameter, at one quantile.
            - "probabilities": each level's probability along `variable`, with the other
              variables at their median or most common category.
            - "shares": each level's observed and fitted share of the observations.
        scale, compare
            For "coefficients", as in `Bootstrap.plot`.
        level : float, default 0.95
            Probability of the central posterior intervals.
        terms : sequence of str, optional
            For "coefficients" and "trace": draw only these slopes.
        variable : str, optional
            For "probabilities": a column of the data.
        quantile : float or array_like, optional
            For all but "coefficients": which of the fitted quantiles to draw. By default all,
            or for "trace" the one nearest the median.

        Returns
        -------
        matplotlib.figure.Figure
        """
        _plot.check_kind(
            kind,
            scale=scale,
            level=level,
            compare=compare,
            terms=terms,
            variable=variable,
            quantile=quantile,
        )
        if kind == "trace":
            return _plot.plot_traces(self._posterior, quantile, terms)
        if kind == "probabilities":
            return _plot.plot_probabilities(self._posterior, variable, quantile, level)
        if kind == "shares":
            return _plot.plot_shares(self._posterior, quantile, level)
        return _plot_coefficients(self, compare, scale, level, terms)

    def _curves(self, scale: str, level: float) -> _plot.Curves:
        self._guard(scale)
        table = _scales.summarise(self._posterior, scale, level, diagnose=False)
        unstable = _scales.unstable_quantiles(self._posterior) if scale == "ratio" else []
        return _plot.Curves(self._posterior, table, "posterior", unstable)

    def __repr__(self) -> str:
        return _report.of_fit(self._posterior).text()

    def _repr_html_(self) -> str:
        return _report.of_fit(self._posterior).html()

    def __getstate__(self) -> dict[str, Any]:
        return _storage.wrap(model=self._model, posterior=self._posterior.to_state())

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _storage.unwrap(state)
        self._model = state["model"]
        self._posterior = Posterior.from_state(self._model._design, state["posterior"])


class JointFit(Fit):
    """The joint model read at one or more quantiles, as returned by `Model.fit_joint`.

    It has every method of `Fit`. The slopes at quantile q are ``beta + gamma * e_q``, where
    ``e_q`` is the error's q-quantile. The "sigma" scale is that of the error at the columns' means.
    Being one model, it has the same probabilities, effects and criteria at every quantile.
    """

    def spread(self, level: float = 0.95) -> pd.DataFrame:
        """Return gamma, which says for each term whether its effect changes with the quantile.

        It is the change in the error's scale for one unit of the term, as a share of the average
        scale. Where it is positive the slope rises with the quantile.

        Parameters
        ----------
        level : float, default 0.95
            Probability of the central posterior interval.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, with columns estimate, sd, lower, upper, ess, r_hat and significant
            (whether the interval excludes zero).
        """
        return _scales.summarise_spread(self._posterior, level)


class Bootstrap:
    """Estimates from resamples of the data, as returned by `Fit.bootstrap`."""

    def __init__(self, fit: Fit, replicates: _bootstrap.Replicates) -> None:
        self._fit, self._replicates = fit, replicates

    @property
    def fit(self) -> Fit:
        """The fit to the full data."""
        return self._fit

    def _guard(self, scale: str, level: float | None = None) -> None:
        posterior = self._fit._posterior
        unstable = _bootstrap.unstable_quantiles(posterior, self._replicates)
        _scales.guard_scale(scale, posterior.design, unstable)
        if level is not None and (message := _bootstrap.too_few_message(self._replicates, level)):
            warn(message, BorpsWarning)

    def estimates(self, scale: str = "ratio") -> Floats:
        """Return each replicate's estimated slopes.

        Parameters
        ----------
        scale : {"ratio", "spacing", "sigma"}, default "ratio"
            See `Fit`.

        Returns
        -------
        numpy.ndarray
            As (quantile, replicate, term).
        """
        self._guard(scale)
        return self._replicates.estimates(scale)

    def summary(self, scale: str = "ratio", level: float = 0.95) -> pd.DataFrame:
        """Return the slopes with percentile intervals.

        Parameters
        ----------
        scale : {"ratio", "spacing", "sigma"}, default "ratio"
            See `Fit`.
        level : float, default 0.95
            Confidence level. The ends are the (B + 1) alpha order statistics of B replicates.

        Returns
        -------
        pandas.DataFrame
            Indexed by (quantile, term), with columns estimate (from the full data), sd, lower,
            upper and significant. The last says whether the interval excludes zero on the
            spacing scale (sigma, for two levels), whichever scale is shown.
        """
        self._guard(scale, level)
        return _bootstrap.summarise(self._fit._posterior, self._replicates, scale, level)

    def plot(
        self,
        *,
        scale: str = "ratio",
        level: float = 0.95,
        compare: "Fit | Bootstrap | None" = None,
        terms: Sequence[str] | None = None,
    ) -> "Figure":
        """Draw each term's estimate and percentile interval against the quantile.

        Parameters
        ----------
        scale : {"ratio", "spacing", "sigma"}, default "ratio"
            See `Fit`. Unstable ratios are drawn as crosses, apart from the curve.
        level : float, default 0.95
            Level of the intervals.
        compare : Fit, JointFit or Bootstrap, optional
            A second result to lay over this one, with its own kind of interval.
        terms : sequence of str, optional
            The terms that get a panel, in order. By default, all.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plot_coefficients(self, compare, scale, level, terms)

    def _curves(self, scale: str, level: float) -> _plot.Curves:
        posterior, table = self._fit._posterior, self.summary(scale, level)
        unstable = _bootstrap.unstable_quantiles(posterior, self._replicates)
        return _plot.Curves(posterior, table, "bootstrap", unstable if scale == "ratio" else [])

    def __repr__(self) -> str:
        return _report.of_bootstrap(self._fit._posterior, self._replicates).text()

    def _repr_html_(self) -> str:
        return _report.of_bootstrap(self._fit._posterior, self._replicates).html()

    def __getstate__(self) -> dict[str, Any]:
        return _storage.wrap(fit=self._fit, replicates=self._replicates.to_state())

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _storage.unwrap(state)
        self._fit, self._replicates = state["fit"], _bootstrap.Replicates(**state["replicates"])


def _plot_coefficients(
    result: Fit | Bootstrap, compare: Any, scale: str, level: float, terms: Any
) -> "Figure":
    if not isinstance(compare, Fit | Bootstrap | None):
        raise TypeError(
            f"compare must be a Fit, a JointFit or a Bootstrap, not {type(compare).__name__}."
        )
    curves = [each._curves(scale, level) for each in (result, compare) if each is not None]
    return _plot.plot_coefficients(curves, scale, level, terms)
