"""The model: the user's data and options, ready to be fitted."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .candidates import rule_of
from .candidates.sampled.options import Sampled
from .candidates.screened import Screened
from .candidates.space import build_space
from .candidates.subsets import AllSubsets
from .checks import check_choice, check_flag, listing
from .design.dataset import Dataset, RowOptions, build_dataset
from .design.from_arrays import from_arrays
from .design.groups import columns_of
from .design.propensity import propensity_design, rows_with_propensity
from .exceptions import MamissError, warn
from .flexible.options import Flexible, flexible_options
from .formula.binding import parse
from .formula.code.names import caller_scope
from .formula.grammar.terms import Formula, formula_texts
from .inference.gaps import missing_patterns
from .intake.rows import Source
from .missing.balancing.options import Balance
from .missing.imputation.options import Impute
from .missing.ipw import IPW
from .models.registry import model_for
from .parallel import check_jobs, one_thread
from .pipeline import estimate_flexible
from .planning.combinations import check_model
from .planning.flexible import check_flexible, check_levels, flexible_setup
from .planning.limits import check_width
from .planning.request import Choices, FitOptions, Missing, is_auto
from .planning.resolve import make_setup
from .planning.strategies import ROW_STRATEGIES
from .progress import stage
from .report.layout import Layout
from .report.plots import grids
from .report.plots.canvas import Canvas
from .results.average import ModelAverageResults
from .results.flexible.results import FlexibleResults
from .running import run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With fewer columns or rows, BLAS threads gain nothing, and on a busy machine lose much.
_THREADED_ROWS, _THREADED_COLUMNS = 2000, 25
_SHORTHAND: dict[str, Missing] = {"balance": Balance(), "ipw": IPW(), "impute": Impute()}


class ModelAverage:
    """Frequentist model averaging for data that may have gaps.

    Most users start from `from_formula`. As in statsmodels, this constructor adds
    no intercept. A constant column is kept in every candidate.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or DataFrame
        The regressors. Each column is one term.
    family, candidates, always, missing
        As in `from_formula`.
    var_weights, offset, exposure, groups, sample_weights, strata, fpc, subset
        As in `from_formula`.

    Attributes
    ----------
    endog_names : str
    exog_names : list of str
    family : statsmodels family
        For the overdispersed families, the one that they extend; None for a Cox, ordinal or
        multinomial model.

    Examples
    --------
    >>> from mamiss import ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).data
    >>> exog = data[["x2", "x3", "x4"]].assign(const=1.0)
    >>> ModelAverage(data["y"], exog).fit().nobs
    100
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        family: Any = "gaussian",
        candidates: str | AllSubsets | Sampled | Screened | Flexible = "auto",
        always: str | Sequence[str] | None = None,
        missing: Missing = "auto",
        var_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        sample_weights: Any = None,
        strata: Any = None,
        fpc: Any = None,
        subset: Any = None,
    ) -> None:
        formula, frame = from_arrays(endog, exog)
        choices = Choices(candidates, always, _read_missing(missing), None)
        options = RowOptions(var_weights, offset, exposure, groups, sample_weights, strata, fpc)
        self._build(
            formula, Source.of(frame, subset, groups is not None), {}, family, choices, options
        )

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        *,
        family: Any = "gaussian",
        candidates: str | AllSubsets | Sampled | Screened | Flexible = "auto",
        always: str | Sequence[str] | None = None,
        missing: Missing = "auto",
        var_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        sample_weights: Any = None,
        strata: Any = None,
        fpc: Any = None,
        subset: Any = None,
        eval_env: Any = 0,
    ) -> Self:
        """Build a model from a patsy formula.

        A formula is Python code and is run as such: use only formulas you trust.

        Parameters
        ----------
        formula : str or list of str
            The largest model, or a list of the candidates themselves. A dot stands
            for every column but the response and those that other options name.
            ``y ~ x | firm + year`` absorbs fixed effects, in linear and Poisson models.
            ``y ~ x + (1 + x | g)`` has random effects as in lme4, and
            ``Surv(time, event) ~ x + strata(g)`` is a Cox model, as is one of
            ``Surv(start, stop, event)``. ``y ~ x + [d ~ z]`` and ``y ~ x | firm | d ~ z`` are
            two-stage least squares, in which z is an instrument for d.
        data : DataFrame, Arrow table, dict of columns, or list of these
            It is never changed. A list holds your own imputations of one data set, and so
            does a frame in which mice, Stata, SPSS or SAS has stacked them.
        family : str or statsmodels family
            ``"gaussian"``, ``"binomial"``, ``"probit"``, ``"poisson"``, ``"gamma"`` (log link),
            ``"negativebinomial"`` (alpha is estimated), ``"quasipoisson"``,
            ``"quasibinomial"``, or a statsmodels family with any of its links. For a response
            with levels, ``"ordinal"`` (cumulative logits), ``"ordinalprobit"`` or
            ``"multinomial"``.
        candidates : str, AllSubsets, Sampled, Screened or Flexible
            ``"auto"``, ``"all"``, ``"nested"`` (terms added in the order written),
            ``"patterns"`` (one for each pattern of gaps), ``"stepwise"``, ``"screened"``,
            ``"sampled"`` (all subsets, however many), ``"regularized"`` (forward steps and
            ridge fits) or ``"flexible"`` (for prediction).
        always : str or list of str, optional
            Terms that are in every candidate. The intercept always is. Unless you choose the
            method, their slopes stay within half a standard error of the model with every term.
        missing : str, Balance, IPW or Impute
            ``"auto"``, ``"balance"`` (the complete rows are weighted to stand in for the others),
            ``"impute"``, ``"available"`` (each candidate uses every row that it can), ``"ipw"``,
            ``"zero"``, ``"drop"`` or ``"raise"``. ``"auto"`` balances where that serves, and
            otherwise imputes.
        var_weights, offset, exposure : array_like or str, optional
            As in statsmodels' GLM; a string names a column. Rows where one is
            missing, or the weight is zero, are left out and counted.
        groups : array_like or str, optional
            Labels of clusters, such as people in a panel. The group becomes the unit of the
            covariance, the default criterion, the bootstrap and the imputer.
        sample_weights : array_like or str, optional
            A survey's weights, on any scale. Rows that lack a group or a weight, or whose
            weight is zero, are left out and counted.
        strata : array_like or str, optional
            The strata in which a survey drew its units: the `groups`, or else the rows. Groups
            may be numbered afresh in each stratum.
        fpc : array_like or str, optional
            The number of units in the population of each row's stratum, or the share of them that
            was sampled. Without `sample_weights`, it gives the weights too.
        subset : array_like or str, optional
            A boolean mask or column, a condition such as ``"age >= 18"``, or labels of the index.
            With `strata` or `fpc` it is a domain, and the other rows still count as sampled. Rows
            in which it is unknown are refused, unless `missing` is ``"drop"``, ``"available"`` or
            ``"zero"``, which leave them out and count them.
        eval_env : int, dict or patsy.EvalEnvironment
            Where the formula finds functions and variables: that many calls above
            yours, or in the names given.

        Returns
        -------
        ModelAverage

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> data = datasets.zhang2013(rng=0).data
        >>> model = ModelAverage.from_formula("y ~ x2 + x3 * x4", data, always="x2")
        >>> model.exog_names
        ['Intercept', 'x2', 'x3', 'x4', 'x3:x4']
        """
        scope = caller_scope(eval_env, depth=1)
        missing = _read_missing(missing)
        options = RowOptions(var_weights, offset, exposure, groups, sample_weights, strata, fpc)
        given = (*vars(options).values(), subset, getattr(missing, "probabilities", None))
        reserved = [*(value for value in given if isinstance(value, str)), *_auxiliary(missing)]
        source = Source.of(data, subset, groups is not None, [*formula_texts(formula), *reserved])
        crossed = (*columns_of(groups, source), *columns_of(strata, source))
        reserved += [name for name in crossed if isinstance(name, str)]
        model = cls.__new__(cls)
        model._build(
            parse(formula, source, scope, reserved),
            source,
            scope,
            family,
            Choices(candidates, always, missing, None),
            options,
        )
        return model

    def _build(
        self,
        formula: Formula,
        source: Source,
        scope: Mapping[str, Any],
        family: Any,
        choices: Choices,
        options: RowOptions,
    ) -> None:
        missing = choices.missing
        _check_choices(formula, source, choices)
        spec = model_for(formula, family, source.whole)
        formula = formula.coded_for(spec.capabilities.relative, spec.capabilities.thresholds)
        given = (name for name, value in vars(options).items() if value is not None)
        check_model(spec, bool(formula.effects), given)
        dataset = build_dataset(
            formula,
            source,
            scope,
            spec,
            options,
            auxiliary=_auxiliary(missing),
            has_propensity=(
                rows_with_propensity(missing.formula, missing.probabilities, source)
                if isinstance(missing, IPW)
                else None
            ),
            imputes=isinstance(missing, Impute),
            loses_undecided=missing in ("drop", "available", "zero"),
            check_levels=check_levels if flexible_options(choices.candidates) else None,
            check=partial(check_width, choices.candidates),
        )
        # A misspelt term is reported now, beside the line that has it.
        build_space(
            dataset.coding.formula, dataset.coding.term_of, dataset.coding.requires, choices.always
        )
        if flexible_options(choices.candidates):
            check_flexible(dataset, missing)
        if missing == "raise" and not source.completed:
            _refuse_gaps(dataset)
        predictors, warnings = None, dataset.warnings
        if isinstance(missing, IPW) and missing.formula is not None:
            predictors, more = propensity_design(missing.formula, dataset, scope)
            warnings += more
        for message in dict.fromkeys(warnings):
            warn(message)
        self.endog_names = dataset.response.factor.label
        self.exog_names = _exog_names(dataset)
        self.family = None if spec.family is None else spec.family.copy()
        self._dataset = dataset
        self._choices = Choices(choices.candidates, choices.always, missing, predictors)

    @property
    def missing_patterns(self) -> pd.DataFrame:
        """One row for each pattern of gaps, the commonest first.

        There is a column for each variable of the model, true where it is
        observed, and a last column ``count``.
        """
        return missing_patterns(self._dataset)

    def plot_missing(
        self,
        ax: Axes | None = None,
        *,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the commonest patterns of gaps.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        keep, drop, labels
            As in the results' `summary`.
        width : float, optional
            Of a new figure, in inches; a journal's column is about 3.5.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> data = datasets.zhang2013(rng=0).data
        >>> figure = ModelAverage.from_formula("y ~ .", data).plot_missing()
        """
        return grids.plot_missing(
            self.missing_patterns, Layout(keep, drop, labels), Canvas(ax, width)
        )

    def fit(
        self,
        method: Any = "auto",
        *,
        select: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        se: str = "auto",
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Fit the candidates and average them.

        Parameters
        ----------
        method : str, Jackknife, KL, CV, ARM, Focus or array_like
            What sets the weights: ``"auto"``, ``"aic"``, ``"aicc"``, ``"bic"``,
            ``"mallows"``, ``"jackknife"``, ``"hrcp"``, ``"kl"``, ``"cv"``, ``"arm"``,
            ``"equal"``, `Focus` for one coefficient, or your own weights, one for each
            candidate, that sum to one.
        select : bool
            Put all weight on the best single candidate by the same criterion.
        cov_type : str, optional
            ``"nonrobust"``, ``"HC0"`` to ``"HC3"``, ``"cluster"`` or ``"HAC"``. By default,
            calibrated errors are robust: HC3, or clustered by any `groups`, or those of a survey's
            design. Buckland's errors are by default ``"nonrobust"``, unless the rows have groups
            or weights. It does not affect the candidates' weights.
        cov_kwds : dict, optional
            ``groups`` (labels or a column name, or two of these) for clusters;
            ``maxlags`` and ``kernel`` for HAC; ``use_correction`` for both.
        se : {"auto", "calibrated", "buckland", "revised"}
            Calibrated intervals and tests are corrected for the shrinkage of averaging, so they are
            those of the model with every term. ``"auto"`` gives them, and gives none if that model
            cannot be fitted; ``"calibrated"`` then raises an error. The last two add the spread
            between candidates to their variances, and their intervals can cover far too rarely.
        rng : int or numpy.random.Generator, optional
            Fixes the imputations, sampled subsets and ARM's splits, whatever `n_jobs` is. Without
            it the seed is new each time, but 0 if ``"auto"`` chose the draws. The summary shows it.
        n_jobs : int, optional
            The joblib workers that share the imputer's chains, and the fits of its data sets.
        progress : bool, optional
            Show a progress bar; by default only after two seconds. False also keeps the results'
            own long calls quiet.

        Returns
        -------
        ModelAverageResults
            Or `FlexibleResults`, with ``candidates="flexible"``.

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> data = datasets.zhang2013(rng=0).complete
        >>> res = ModelAverage.from_formula("y ~ .", data).fit("bic", cov_type="HC1")
        >>> len(res.weights)
        8
        """
        check_flag("select", select)
        check_choice("se", se, ("auto", "calibrated", "buckland", "revised"))
        check_jobs(n_jobs)
        rows, columns = self._dataset.design.X.shape
        small = rows < _THREADED_ROWS or columns < _THREADED_COLUMNS
        with stage("Fitting", progress=progress), one_thread(small):
            request = FitOptions(method, select, cov_type, cov_kwds, se, rng, progress, n_jobs)
            if flexible_options(self._choices.candidates):
                setup = flexible_setup(self._dataset, self._choices, request)
                design, coding = setup.dataset.design, setup.dataset.coding
                return FlexibleResults(self, setup, estimate_flexible(setup.plan, design, coding))
            setup, estimates = run(make_setup(self._dataset, self._choices, request), n_jobs)
            nuisance = np.mean([each.nuisance for each in estimates], axis=0)
            setup.plan.model.check_nuisance(nuisance, estimates[0].fits.problem)
            model = self
            if setup.dataset is not self._dataset:  # levels that no usable row has are gone
                model = copy.copy(self)
                model.exog_names = _exog_names(setup.dataset)
            return ModelAverageResults(model, setup, estimates, se)


def _exog_names(dataset: Dataset) -> list[str]:
    """As in statsmodels, thresholds stand in place of the intercept."""
    return list(dict.fromkeys(dataset.layout.labels))


def _read_missing(missing: Any) -> Missing:
    if isinstance(missing, Balance | IPW | Impute):
        return missing
    names = ["auto", *ROW_STRATEGIES, *_SHORTHAND]
    check_choice("missing", missing, names, ", Balance(), IPW() or Impute()")
    return _SHORTHAND.get(missing, missing)


def _auxiliary(missing: Missing) -> Sequence[str]:
    return getattr(missing, "auxiliary", None) or ()


def _check_choices(formula: Formula, source: Source, choices: Choices) -> None:
    if not is_auto(choices.candidates):
        rule_of(choices.candidates)
    if formula.listed and not (is_auto(choices.candidates) and choices.always is None):
        raise MamissError(
            "A list of formulas already says what the candidates are. Remove candidates= "
            "and always=, or give one formula for the largest model."
        )
    if source.completed and choices.missing not in ("auto", "raise", Impute(), Impute("em")):
        raise MamissError(
            "The data are completed imputations, with no gaps left to treat. Remove missing=, "
            "or pass the one frame that has the gaps."
        )


def _refuse_gaps(dataset: Dataset) -> None:
    counts = dataset.table.missing.sum(axis=0)
    gaps = [f"{dataset.table.variables[j].name} ({counts[j]:,})" for j in np.flatnonzero(counts)]
    gaps += [f"{why} ({n:,})" for why, n in dataset.left_out.items() if why.endswith("missing")]
    if gaps:
        raise MamissError(
            f"missing='raise', and there are gaps: {listing(gaps, 10)}. Use missing='auto' "
            "to keep those rows in the analysis, or missing='drop' to leave them out."
        )
