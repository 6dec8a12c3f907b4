"""The methods that every kind of results has: prediction, marginal effects, validation and export.

They are written once, in terms of two objects. The *predictor* turns rows, which may have gaps
(missing values), into linear predictors. The model's *response scale* turns those into what the
user gets: a mean, a hazard ratio, or the probability of each level. The work itself is done in
`inference` and `export`, so this module is mostly the documented interface to them.

A *flexible* fit averages penalised candidates with curves and interactions, and has no
coefficients. The `Setup` of a fit holds its data and its plan, with every automatic choice made.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..checks import check_flag
from ..exceptions import MamissError
from ..export.file import write
from ..export.writing import content_of
from ..fitting.rows import Successes
from ..inference.margins.averages import Margins
from ..inference.margins.curves import effect_curves
from ..inference.prediction.base import FittedPredictor, NewRows
from ..inference.prediction.in_sample import residuals
from ..inference.validation.fitted_cohort import cohort_of_fit
from ..inference.validation.held_out import run_validation
from ..intake.containers import as_frame
from ..progress import shows_progress, stage
from ..report.formats import Report
from ..report.layout import Layout
from ..report.plots import estimates
from ..report.plots.canvas import Canvas
from .margins import MarginalEffects
from .prediction import Prediction
from .validation.accounts import cohort_account, facts_of, folds_account
from .validation.results import Validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Ten folds are the convention. Each fit then lacks only a tenth of the rows.
_DEFAULT_FOLDS = 10


class Results(ABC):
    """The base of `ModelAverageResults` and `FlexibleResults`.

    It predicts, validates, exports and finds marginal effects, all through its predictor and the
    model's response scale.
    """

    # The notes that a table of marginal effects must have for this kind of fit.
    _margin_notes: Sequence[str] = ()

    def __init__(self, model: Any, predictor: FittedPredictor) -> None:
        self.model = model
        self._predictor = predictor
        self._setup = predictor.setup
        # `shows_progress` reads this, and shows no progress bar if the fit was asked to show none.
        self._progress = predictor.setup.progress

    @abstractmethod
    def _margins(self, subset: Any = None) -> Margins:
        """Return the object that averages effects over the fitted rows, or a subset of them."""

    @abstractmethod
    def summary(self) -> Report:
        """Summarise what was fitted, and with what result."""

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """Return the prediction for each row of the data or subset, with any random effects."""
        return self._predictor.fitted_values()

    @cached_property
    def resid(self) -> pd.Series | pd.DataFrame:
        """Return the response less `fittedvalues`, which is NaN where either is missing.

        A Cox model gives martingale residuals, with Breslow's baseline. A response with levels has
        a column for each level.
        """

        # Each kind of model needs only one of these, so they are computed on demand.
        def fitted_values() -> pd.Series | pd.DataFrame:
            return self.fittedvalues

        def linear_predictor() -> pd.Series:
            return self.predict(which="linear")

        return residuals(self._setup.dataset, fitted_values, linear_predictor)

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        reference: str | None = None,
        random_effects: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predict rows that may have gaps.

        What is unknown of a row is averaged over. For its gaps, how depends on the fit's strategy:

        - After imputation, the prediction is averaged over the distribution of the gaps, given the
          row's other covariates.
        - After ``"balance"`` or ``"available"``, or ``"auto"`` on complete covariates, each pattern
          of gaps that the fit saw has its own average, which repeats the procedure without those
          terms. Any further gaps are averaged over.
        - After ``"zero"``, gaps count as zero.
        - Otherwise such rows get NaN, and a warning counts them.

        A row also gets NaN and is counted if it has a level of an absorbed effect that the fit has
        not estimated, or if a term is undefined in it, as beyond the end of a spline. A row in an
        empty cell of an interaction, or one that breaks an exact relation among the fit's columns,
        has no estimate and gets NaN too.

        A flexible fit predicts rows with any gaps. A number beyond its fitted range counts as the
        nearest end of that range, and a level that it has not seen as a gap, with a warning.

        A mixed model predicts for a new group, by averaging over the random effects. The "mean" of
        a Cox model is a hazard ratio. That of an ordinal or multinomial model is the probability of
        each level.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows; by default the model's own.
        offset, exposure : array_like or str, optional
            Needed for new rows if the fit had them, unless it named a column that
            `exog` has too.
        which : {"mean", "linear"}
            Give the mean of the response, or the linear predictor.
        reference : {"zero", "mean"}, optional
            What a Cox model's hazard ratios compare with: a row whose columns are all zero, or
            the mean of the fit's complete rows. The default is the first, but a flexible fit
            has only the second.
        random_effects : bool
            In a mixed model, use the estimated effects of each group that the fit knows. Those of
            any other group are still averaged over.

        Returns
        -------
        Series or DataFrame
            The probabilities of levels have a column for each level, as do a multinomial model's
            linear predictors.

        Examples
        --------
        >>> res.predict({"x2": [0.0, 0.0], "x3": [1.0, None], "x4": [0.0, 0.0]}).shape
        (2,)
        """
        rows = NewRows(exog, offset, exposure, random_effects)
        return self._predictor.predict_rows(rows, which, reference)

    def predict_survival(
        self,
        exog: Any,
        times: Any,
        *,
        offset: Any = None,
        alpha: float | None = None,
        given: float | None = None,
    ) -> pd.DataFrame:
        """Predict a Cox model's probability of surviving beyond each time, by Breslow's baseline.

        Rows with gaps are treated as in `predict`. Over imputations, the curves are averaged.

        Parameters
        ----------
        exog : DataFrame, dict or None
            New rows, with any strata; None stands for the model's own.
        times : float or array_like
            The times at which to evaluate the survival curves.
        offset : array_like or str, optional
            As in `predict`.
        alpha : float, optional
            Add pointwise confidence limits, at the level ``1 - alpha``. They follow the fit's `se`.
        given : float, optional
            Predict for those who are still alive at this time. The `times` are still counted from
            the start of follow-up, and the curve is one up to `given`.

        Returns
        -------
        DataFrame
            It has a row for each row of `exog`, and a column for each time. With `alpha` there are
            three such blocks, under ``"survival"``, ``"ci_lower"`` and ``"ci_upper"``.

        Examples
        --------
        >>> from mamiss import ModelAverage
        >>> data = {"t": [2, 3, 5, 7, 8, 9], "died": [1, 1, 0, 1, 1, 0], "x": [1, 0, 1, 1, 0, 0]}
        >>> cox = ModelAverage.from_formula("Surv(t, died) ~ x", data).fit()
        >>> cox.predict_survival({"x": [0, 1]}, [1, 4, 8]).shape
        (2, 3)
        """
        rows = NewRows(exog, offset)
        return self._predictor.survival(rows, times, alpha, given)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        reference: str | None = None,
    ) -> Prediction:
        """Return predictions with standard errors and intervals for the mean.

        A flexible fit's errors allow for the penalties' bias on average over the rows, and not at
        each one.

        Parameters
        ----------
        exog, offset, exposure, which, reference
            As in `predict`.

        Returns
        -------
        Prediction
            It has ``predicted_mean``, ``se_mean``, ``conf_int(alpha, obs=False)``,
            ``gap_range(alpha)`` and ``summary_frame(alpha, obs=False)``.

        Examples
        --------
        >>> list(res.get_prediction().summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'gap_lower', 'gap_upper']
        """
        rows = NewRows(exog, offset, exposure)
        return Prediction(self._predictor.with_errors(rows, which, reference))

    @shows_progress("Marginal effects")
    def get_margeff(
        self, variables: Any = None, at: Any = None, *, subset: Any = None
    ) -> MarginalEffects:
        """Return the average marginal effect of each source variable on the predicted mean.

        A number's effect is the derivative through every term that reads it, and a level's is
        its difference from the reference. They are averaged over the complete rows, with any
        inverse probabilities, sampling weights and trials, or over each completed data set.
        Standard errors follow the fit's `se`, by the delta method.

        An ordinal or multinomial model gives the effects on the probability of each level. An
        effect that needs an empty cell of an interaction, or that moves one of several collinear
        columns, is NaN.

        A flexible fit averages over the incomplete rows too, with their other gaps held as filled.

        Parameters
        ----------
        variables : str or list of str, optional
            The variables whose effects to give; by default, all.
        at : dict, "mean" or "median", optional
            A dict gives some variables these values in every row. The other two take the effects
            at one row, with each number at its mean or median, and each categorical at its shares.
        subset : array_like or str, optional
            Average over these rows alone, such as the treated: a condition like
            ``"treated == 1"``, a boolean mask or column, or labels of the index. Each completed
            data set evaluates a condition on its own values. A mask that was built from an
            imputed variable is refused. The fit stays as it is.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        >>> res.get_margeff(["x2"], at={"x3": 1.0}).margeff_se.shape
        (1,)
        """
        return MarginalEffects(self, variables, at, subset)

    @shows_progress("Marginal effects")
    def plot_effect(
        self,
        variable: str,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the predicted mean against a variable, with its confidence band.

        Each point is the mean over the rows of `get_margeff`, with `variable` set to that value
        and the others as observed. A Cox model shows hazard ratios instead, to the variable's
        median or reference level.

        Parameters
        ----------
        variable : str
            The variable on the horizontal axis.
        by : str, optional
            Draw a curve for each level of this variable or, for a number, for its three quartiles.
        at : dict, optional
            Values at which to hold other variables.
        level : level or list of levels, optional
            An ordinal or multinomial model draws the probability of each level, or of only these.
        alpha : float
            The band has the level ``1 - alpha``.
        ax : matplotlib Axes, optional
            The axes to draw on; by default, those of a new figure.
        labels : dict, optional
            Names for the variables and the response.
        width : float, optional
            The width of a new figure, in inches.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_effect("x2", by="x3")
        """
        margins = self._margins()
        layout = Layout(labels=labels)
        curves, is_discrete = effect_curves(margins, variable, by, at, level, alpha)

        names = [variable, self.model.endog_names, "" if by is None else by]
        x_label, response_label, by_label = layout.readable(names)
        # For successes out of several trials, the predicted mean is the share of successes.
        if isinstance(self._setup.dataset.design.outcome, Successes):
            response_label = "share"
        scale = self._setup.plan.model.response_scale
        y_label, legend_title = scale.plot_labels(response_label, by_label, list(curves))
        model = self._setup.plan.model
        if model.random_terms and not model.capabilities.additive_errors:
            y_label += " in a typical group"

        titles = (x_label, y_label, legend_title)
        return estimates.plot_effect(curves, titles, is_discrete, scale.is_ratio, Canvas(ax, width))

    def validate(
        self,
        folds: Any = _DEFAULT_FOLDS,
        repeats: int = 1,
        rng: Any = None,
        n_jobs: int | None = None,
        *,
        data: Any = None,
        horizon: float | None = None,
        time: Any = None,
        progress: bool | None = None,
    ) -> Validation:
        """Measure how well the procedure predicts rows that it has not seen.

        Each fold is left out in turn, and everything is repeated on the other rows: the automatic
        choices, imputation, the search and the weights. The fold's rows are then predicted with
        their own gaps. Groups are kept whole, and scores use any sampling weights.

        With `data`, nothing is fitted again: this fit predicts that second cohort.

        Parameters
        ----------
        folds : int, array_like or str
            The number of folds, which get similar shares of the response; or each row's fold, as
            an array or a column name. ``"rolling"`` predicts the later half of a series in ten
            steps, each from the periods before it.
        repeats : int
            How often the rows are dealt into that number of folds. The scores are averaged.
        rng : int or numpy.random.Generator, optional
            The seed that deals the folds. Without it they are the same in every call.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.
        data : DataFrame or dict, optional
            A second cohort, with the response and any weights, groups and strata under the names
            that they had in the fit. A frame in the place of `folds` is taken for it.
        horizon : float, optional
            For a Cox model, the time by which the risks are scored. By default it is about the
            median follow-up.
        time : array_like or str, optional
            Each row's period, for rolling folds. By default it is an index of dates, or else the
            order of the rows. The groups of a panel may run through several periods.
        progress : bool, optional
            Show a progress bar; by default only if the work takes long.

        Returns
        -------
        Validation

        Examples
        --------
        >>> bool(res.validate(5).scores["r2"] > 0)
        True
        """
        # A single column may be the rows' folds, but several can only be a cohort.
        is_table = isinstance(folds, Mapping) or len(getattr(folds, "columns", ())) > 1
        if is_table and data is None:
            data = folds
            folds = _DEFAULT_FOLDS
        has_default_folds = isinstance(folds, int) and folds == _DEFAULT_FOLDS
        deals_folds = not has_default_folds or repeats != 1 or rng is not None or time is not None
        if data is not None and deals_folds:
            raise MamissError(
                "A second cohort is predicted by the fit as it is, so it has no folds. Leave "
                "folds, repeats, rng and time out; or leave data out, to cross-validate."
            )

        # A fit that was asked to show no progress bar passes that choice on.
        if progress is None and self._setup.progress is False:
            progress = False

        with stage("Validating", progress=progress):
            if data is not None:
                cohort = cohort_of_fit(self._predictor, as_frame(data), horizon)
                return Validation(cohort.evaluation, cohort_account(facts_of(self._setup), cohort))
            held_out = run_validation(self._setup, folds, repeats, rng, n_jobs, time, horizon)
            return Validation(held_out.evaluation, folds_account(self._setup, held_out))

    @shows_progress("Exporting")
    def export(self, path: Any, *, identifiers: bool = False) -> None:
        """Write a JSON file that predicts, holds no row of the data, and opens in later versions.

        Read it with `load_predictor`. A term that calls a function of your own is refused.

        Parameters
        ----------
        path : str or Path
            The file to write. An existing one is replaced only when the new one is complete.
        identifiers : bool
            Include the levels of absorbed and random effects, and a Cox model's strata if there are
            over 15. They may name people or firms, so by default rows are predicted at the mean
            effect.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.export(f"{folder}/model.json")
        """
        check_flag("identifiers", identifiers)
        write(path, content_of(self._predictor, identifiers))
