"""`ModelAverage`, the class from which every analysis starts.

A model is used in two steps:

1. Building it reads the formula and the data, checks them, and codes them as a `Dataset`, which
   holds the design matrix and its gaps (missing values). Nothing is fitted yet.
2. `ModelAverage.fit` has `planning` settle every option that was left to "auto", has `running`
   carry out that plan, and wraps the estimates in a results object.

The statistical procedure itself is in `pipeline.py`.

A *term* is one summand of the formula, such as ``x`` or ``C(g)``, and may have several columns. A
*candidate* is one of the models that are averaged, and is a set of terms. A *pattern* is the set of
variables that a row has, so rows with the same gaps share a pattern.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from .planning.limits import check_columns_per_term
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
from .spec.model import ModelSpec

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A design with fewer rows or fewer columns is fitted on one BLAS thread, because more threads gain
# nothing there, and on a busy machine lose much. Both are round figures.
_MIN_ROWS_FOR_THREADS = 2000
_MIN_COLUMNS_FOR_THREADS = 25

# The values of ``missing=`` that are shorthand for an options object with its defaults.
_MISSING_SHORTHANDS: dict[str, Missing] = {"balance": Balance(), "ipw": IPW(), "impute": Impute()}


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
        The name of the response.
    exog_names : list of str
        The names of the coefficients.
    family : statsmodels family or None
        The family of the response. For an overdispersed family, this is the one that it extends.
        It is None for a Cox, ordinal or multinomial model.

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
        choices = Choices(
            candidates=candidates,
            always=always,
            missing=_read_missing(missing),
            propensity_columns=None,
        )
        row_options = RowOptions(
            var_weights=var_weights,
            offset=offset,
            exposure=exposure,
            groups=groups,
            sample_weights=sample_weights,
            strata=strata,
            fpc=fpc,
        )
        has_groups = groups is not None
        source = Source.from_data(frame, subset, has_groups)
        self._build(
            formula, source, scope={}, family=family, choices=choices, row_options=row_options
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
            The data, which are never changed. A list holds your own imputations of one data set,
            and so does a frame in which mice, Stata, SPSS or SAS has stacked them.
        family : str or statsmodels family
            ``"gaussian"``, ``"binomial"``, ``"probit"``, ``"poisson"``, ``"gamma"`` (log link),
            ``"negativebinomial"`` (alpha is estimated), ``"quasipoisson"``,
            ``"quasibinomial"``, or a statsmodels family with any of its links. For a response
            with levels, ``"ordinal"`` (cumulative logits), ``"ordinalprobit"`` or
            ``"multinomial"``.
        candidates : str, AllSubsets, Sampled, Screened or Flexible
            Which models are averaged:
            ``"auto"``, ``"all"``, ``"nested"`` (terms added in the order written),
            ``"patterns"`` (one for each pattern of gaps), ``"stepwise"``, ``"screened"``,
            ``"sampled"`` (all subsets, however many), ``"regularized"`` (forward steps and
            ridge fits) or ``"flexible"`` (for prediction).
        always : str or list of str, optional
            Terms that are in every candidate. The intercept always is. Unless you choose the
            method, their slopes stay within half a standard error of the model with every term.
        missing : str, Balance, IPW or Impute
            What is done about the gaps:
            ``"auto"``, ``"balance"`` (the complete rows are weighted to stand in for the others),
            ``"impute"``, ``"available"`` (each candidate uses every row that it can), ``"ipw"``,
            ``"zero"``, ``"drop"`` or ``"raise"``. ``"auto"`` balances where the data allow it,
            and otherwise imputes.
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
            The model, ready for `fit`.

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
        choices = Choices(
            candidates=candidates, always=always, missing=missing, propensity_columns=None
        )
        row_options = RowOptions(
            var_weights=var_weights,
            offset=offset,
            exposure=exposure,
            groups=groups,
            sample_weights=sample_weights,
            strata=strata,
            fpc=fpc,
        )

        # Only the columns that the call mentions decide how stacked imputations are split.
        option_texts = _texts_of_options(row_options, subset, missing)
        mentions = [*formula_texts(formula), *option_texts]
        has_groups = groups is not None
        source = Source.from_data(data, subset, has_groups, mentions)

        # A dot in the formula does not stand for the columns that other options use.
        reserved_columns = [*option_texts, *_grouping_columns(row_options, source)]
        parsed_formula = parse(formula, source, scope, reserved_columns)

        model = cls.__new__(cls)  # __init__ takes arrays, so it is skipped.
        model._build(parsed_formula, source, scope, family, choices, row_options)
        return model

    def _build(
        self,
        formula: Formula,
        source: Source,
        scope: Mapping[str, Any],
        family: Any,
        choices: Choices,
        row_options: RowOptions,
    ) -> None:
        """Read and check the data, and set the attributes. Both constructors end here.

        `source` holds the user's frame and subset, and `scope` the functions and variables that
        code in the formula may use.
        """
        _check_choices(formula, source, choices)

        # The formula and the family together decide the kind of model, such as a GLM or Cox's.
        spec = model_for(formula, family, source.full_frame)
        # A Cox baseline or ordinal thresholds hold a constant, so categoricals need a reference.
        formula = formula.coded_for(spec.capabilities.relative, spec.capabilities.thresholds)
        has_absorbed_effects = bool(formula.effects)
        given_options = [name for name, value in vars(row_options).items() if value is not None]
        check_model(spec, has_absorbed_effects, given_options)

        dataset = _read_dataset(formula, source, scope, spec, choices, row_options)
        _check_dataset(dataset, choices)

        messages = dataset.warnings
        missing = choices.missing
        if isinstance(missing, IPW) and missing.formula is not None:
            predictors, propensity_messages = propensity_design(missing.formula, dataset, scope)
            choices = replace(choices, propensity_columns=predictors)
            messages += propensity_messages
        for message in dict.fromkeys(messages):  # each once, in order
            warn(message)

        self.endog_names = dataset.response.factor.label
        self.exog_names = _exog_names(dataset)
        self.family = None if spec.family is None else spec.family.copy()
        self._dataset = dataset
        self._choices = choices

    @property
    def missing_patterns(self) -> pd.DataFrame:
        """A table with one row for each pattern of gaps, the commonest first.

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
            The axes to draw on. By default a new figure is made.
        keep, drop, labels
            As in the results' `summary`.
        width : float, optional
            The width of a new figure, in inches. A journal's column is about 3.5.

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
            The options of the covariance:
            ``groups`` (labels or a column name, or two of these) for clusters;
            ``maxlags`` and ``kernel`` for HAC; ``use_correction`` for both.
        se : {"auto", "calibrated", "buckland", "revised"}
            Calibrated intervals and tests are corrected for the shrinkage of averaging, so they are
            those of the model with every term. ``"auto"`` gives them, and gives none if that model
            cannot be fitted; ``"calibrated"`` then raises an error. The last two add the spread
            between candidates to their variances, and their intervals can cover far too rarely.
        rng : int or numpy.random.Generator, optional
            Fixes the imputations, sampled subsets and ARM's splits, whatever `n_jobs` is. Without
            it the seed is new each time, or 0 if it was ``"auto"`` that chose a random step. The
            summary shows the seed.
        n_jobs : int, optional
            The joblib workers that share the patterns of gaps that are balanced, or the imputer's
            chains and the fits of its data sets.
        progress : bool, optional
            Show a progress bar; by default only after two seconds. False also keeps the results'
            own long calls quiet.

        Returns
        -------
        ModelAverageResults
            The fitted average. With ``candidates="flexible"`` it is a `FlexibleResults`.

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
        fit_options = FitOptions(
            method=method,
            select=select,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            se=se,
            rng=rng,
            progress=progress,
            n_jobs=n_jobs,
        )

        n_rows, n_columns = self._dataset.design.X.shape
        is_small = n_rows < _MIN_ROWS_FOR_THREADS or n_columns < _MIN_COLUMNS_FOR_THREADS
        with stage("Fitting", progress=progress), one_thread(is_small):
            if flexible_options(self._choices.candidates):
                return self._fit_flexible(fit_options)
            return self._fit_average(fit_options)

    def _fit_average(self, fit_options: FitOptions) -> ModelAverageResults:
        """Plan and compute an average of the candidates' coefficients."""
        setup = make_setup(self._dataset, self._choices, fit_options)
        # There is one estimate for each imputed data set, or a single one without imputation.
        setup, estimates = run(setup, fit_options.n_jobs)

        # A nuisance parameter, such as a huge random-effect variance, can show that a fit failed.
        nuisance = np.mean([estimate.nuisance for estimate in estimates], axis=0)
        setup.plan.model.check_nuisance(nuisance, estimates[0].fits.problem)

        fitted_model = self
        if setup.dataset is not self._dataset:
            # Planning drops the levels that no usable row has, and their coefficients with them.
            fitted_model = copy.copy(self)
            fitted_model.exog_names = _exog_names(setup.dataset)
        return ModelAverageResults(fitted_model, setup, estimates, fit_options.se)

    def _fit_flexible(self, fit_options: FitOptions) -> FlexibleResults:
        """Plan and compute an average of penalised candidates, which serves for prediction."""
        setup = flexible_setup(self._dataset, self._choices, fit_options)
        estimate = estimate_flexible(setup.plan, setup.dataset.design, setup.dataset.coding)
        return FlexibleResults(self, setup, estimate)


# Reading the options


def _read_missing(missing: Any) -> Missing:
    """Check the user's ``missing=``, and expand a shorthand such as "impute" to `Impute()`."""
    if isinstance(missing, Balance | IPW | Impute):
        return missing
    valid_names = ["auto", *ROW_STRATEGIES, *_MISSING_SHORTHANDS]
    check_choice("missing", missing, valid_names, also=", Balance(), IPW() or Impute()")
    return _MISSING_SHORTHANDS.get(missing, missing)


def _auxiliary_columns(missing: Missing) -> Sequence[str]:
    """Return the columns outside the model that the strategy uses to predict the gaps."""
    auxiliary = getattr(missing, "auxiliary", None)
    return () if auxiliary is None else auxiliary


def _texts_of_options(row_options: RowOptions, subset: Any, missing: Missing) -> list[str]:
    """Return the options that were given as text, such as a column's name, and not as arrays."""
    probabilities = getattr(missing, "probabilities", None)
    values = [*vars(row_options).values(), subset, probabilities]
    texts = [value for value in values if isinstance(value, str)]
    return [*texts, *_auxiliary_columns(missing)]


def _grouping_columns(row_options: RowOptions, source: Source) -> list[str]:
    """Return the columns behind the groups and strata, such as both of ``"stratum^psu"``."""
    columns = [*columns_of(row_options.groups, source), *columns_of(row_options.strata, source)]
    return [column for column in columns if isinstance(column, str)]


def _check_choices(formula: Formula, source: Source, choices: Choices) -> None:
    """Refuse options that are unknown, or that contradict the formula or the data."""
    chose_candidates = not is_auto(choices.candidates)
    if chose_candidates:
        rule_of(choices.candidates)  # This raises an error for an unknown rule.

    if formula.listed and (chose_candidates or choices.always is not None):
        raise MamissError(
            "A list of formulas already says what the candidates are. Remove candidates= "
            "and always=, or give one formula for the largest model."
        )
    if source.completed and choices.missing not in ("auto", "raise", Impute(), Impute("em")):
        raise MamissError(
            "The data are completed imputations, with no gaps left to treat. Remove missing=, "
            "or pass the one frame that has the gaps."
        )


# Reading the data


def _read_dataset(
    formula: Formula,
    source: Source,
    scope: Mapping[str, Any],
    spec: ModelSpec,
    choices: Choices,
    row_options: RowOptions,
) -> Dataset:
    """Read and code the data, keeping the rows that the strategy for gaps can use."""
    missing = choices.missing

    # Inverse probability weighting can use a row that lacks all of the model's own variables.
    has_propensity = None
    if isinstance(missing, IPW):
        has_propensity = rows_with_propensity(missing.formula, missing.probabilities, source)

    # Balancing and imputing can use such a row too, if it has a survey's stratum.
    is_flexible = flexible_options(choices.candidates) is not None
    balances_or_imputes = is_auto(missing) or isinstance(missing, Balance | Impute)

    # These strategies leave out a row whose place in the subset is unknown. The others refuse it.
    drops_unknown_subset = missing in ("drop", "available", "zero")

    return build_dataset(
        formula,
        source,
        scope,
        spec,
        row_options,
        auxiliary=_auxiliary_columns(missing),
        has_propensity=has_propensity,
        adjusts_for_strata=balances_or_imputes and not (is_flexible or source.completed),
        imputes=isinstance(missing, Impute),
        loses_undecided=drops_unknown_subset,
        check_levels=check_levels if is_flexible else None,
        check=partial(check_columns_per_term, choices.candidates),
    )


def _check_dataset(dataset: Dataset, choices: Choices) -> None:
    """Refuse the options that do not suit the data, now that those have been read."""
    # The result is not needed yet. Building it reports a misspelt term in `always` at the line
    # that has the mistake, and not later at `fit`.
    coding = dataset.coding
    build_space(coding.formula, coding.term_of, coding.requires, choices.always)

    if flexible_options(choices.candidates):
        check_flexible(dataset, choices.missing)
    if choices.missing == "raise" and not dataset.source.completed:
        _refuse_gaps(dataset)


def _refuse_gaps(dataset: Dataset) -> None:
    """Raise an error that counts the gaps of each variable and option, if there are any."""
    descriptions = []
    gap_counts = dataset.table.missing.sum(axis=0)
    for j in np.flatnonzero(gap_counts):
        descriptions.append(f"{dataset.table.variables[j].name} ({gap_counts[j]:,})")

    # A row with a gap in an option, such as its weight or its group, is already left out.
    for reason, n_rows in dataset.left_out.items():
        if reason.endswith("missing"):
            descriptions.append(f"{reason} ({n_rows:,})")

    if descriptions:
        raise MamissError(
            f"missing='raise', and there are gaps: {listing(descriptions, most=10)}. Use "
            "missing='auto' to keep those rows in the analysis, or missing='drop' to leave them "
            "out."
        )


def _exog_names(dataset: Dataset) -> list[str]:
    """Return the names of the coefficients, each once even if it is in several equations.

    As in statsmodels, the thresholds of an ordinal model stand in place of the intercept.
    """
    return list(dict.fromkeys(dataset.layout.labels))
