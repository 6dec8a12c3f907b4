"""What every kind of results can do with its predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..checks import check_flag
from ..export.file import write
from ..export.writing import content_of
from ..fitting.rows import Successes
from ..inference.margins.averages import Margins
from ..inference.margins.curves import effect_curves
from ..inference.prediction.base import FittedPredictor, NewRows
from ..inference.prediction.in_sample import residuals
from ..inference.validation.held_out import hold_out
from ..progress import stage, watched
from ..report.formats import Report
from ..report.layout import Layout
from ..report.plots import estimates
from ..report.plots.canvas import Canvas
from .margins import MarginalEffects
from .prediction import Prediction
from .validation.results import Validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(ABC):
    """The base of `ModelAverageResults` and `FlexibleResults`.

    It predicts, validates, exports and finds marginal effects, all through its predictor and the
    model's response scale.
    """

    # What a table of marginal effects must say of this kind of fit.
    _margin_notes: Sequence[str] = ()

    def __init__(self, model: Any, predictor: FittedPredictor) -> None:
        self.model = model
        self._predictor = predictor
        self._setup = predictor.setup
        self._progress = predictor.setup.progress

    @abstractmethod
    def _margins(self, subset: Any = None) -> Margins:
        """Return what averages effects over the fitted rows, or over a subset of them."""

    @abstractmethod
    def summary(self) -> Report:
        """Return what was fitted, and with what result."""

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The predictions for each row of the data or subset, with any random effects."""
        return self._predictor.fitted_values()

    @cached_property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response less `fittedvalues`; NaN where either is missing.

        Those of a Cox model are martingale residuals, with Breslow's baseline. A response with
        levels has a column for each.
        """
        linear = partial(self.predict, which="linear")
        return residuals(self._setup.dataset, lambda: self.fittedvalues, linear)

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        reference: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict rows that may have gaps.

        After ``"balance"`` or ``"available"``, or ``"auto"`` on complete covariates, the procedure
        is repeated without the terms that a row lacks; a large fit tries only a shortlist of
        candidates for a rare pattern. After ``"zero"`` gaps count as zero,
        and after imputation the prediction is averaged over the gaps'
        distribution, given the row's other covariates. Otherwise such rows get NaN, and
        a warning counts them. So does a row with a level of an absorbed effect that the fit
        has not estimated, and one in which a term is undefined, as beyond the end of a spline.
        A row in an empty cell of an interaction, or one that breaks an exact relation among the
        fit's columns, has no estimate and gets NaN too.

        A flexible fit predicts rows with any gaps. A number beyond its fitted range counts as the
        nearest end of that range, and a level that it has not seen as a gap, with a warning.

        Random effects are set to zero, as in statsmodels. The "mean" of a Cox model is a
        hazard ratio. That of an ordinal or multinomial model is the chance of each level.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows; by default the model's own.
        offset, exposure : array_like or str, optional
            Needed for new rows if the fit had them, unless it named a column that
            `exog` has too.
        which : {"mean", "linear"}
        reference : {"zero", "mean"}, optional
            What a Cox model's hazard ratios compare with: a row whose columns are all zero, or
            the mean of the fit's complete rows. The default is the first, but a flexible fit
            has only the second.

        Returns
        -------
        Series or DataFrame
            Chances have a column for each level, as do a multinomial model's linear predictors.

        Examples
        --------
        >>> res.predict({"x2": [0.0, 0.0], "x3": [1.0, None], "x4": [0.0, 0.0]}).shape
        (2,)
        """
        return self._predictor.predicted(NewRows(exog, offset, exposure), which, reference)

    def predict_survival(
        self, exog: Any, times: Any, *, offset: Any = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """A Cox model's chance of surviving beyond each time, by Breslow's baseline.

        Rows with gaps are treated as in `predict`. Over imputations, the curves are averaged.

        Parameters
        ----------
        exog : DataFrame, dict or None
            New rows, with any strata; None stands for the model's own.
        times : float or array_like
        offset : array_like or str, optional
            As in `predict`.
        alpha : float, optional
            Add pointwise confidence limits, at the level ``1 - alpha``. They follow the fit's `se`.

        Returns
        -------
        DataFrame
            A row for each of `exog`, and a column for each time. With `alpha` there are three such
            blocks, under ``"survival"``, ``"ci_lower"`` and ``"ci_upper"``.

        Examples
        --------
        >>> from mamiss import ModelAverage
        >>> data = {"t": [2, 3, 5, 7, 8, 9], "died": [1, 1, 0, 1, 1, 0], "x": [1, 0, 1, 1, 0, 0]}
        >>> cox = ModelAverage.from_formula("Surv(t, died) ~ x", data).fit()
        >>> cox.predict_survival({"x": [0, 1]}, [1, 4, 8]).shape
        (2, 3)
        """
        return self._predictor.survival(NewRows(exog, offset), times, alpha)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        reference: str | None = None,
    ) -> Prediction:
        """Predictions with standard errors and intervals for the mean.

        The distribution of a row's gaps is treated as known. A flexible fit's errors allow for
        the penalties' bias on average over the rows, and not at each one.

        Parameters
        ----------
        exog, offset, exposure, which, reference
            As in `predict`.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int(alpha, obs=False)`` and
            ``summary_frame(alpha)``.

        Examples
        --------
        >>> list(res.get_prediction().summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        rows = NewRows(exog, offset, exposure)
        return Prediction(self._predictor.with_errors(rows, which, reference))

    @watched("Marginal effects")
    def get_margeff(
        self, variables: Any = None, at: Any = None, *, subset: Any = None
    ) -> MarginalEffects:
        """Average marginal effects on the predicted mean, by source variable.

        A number's effect is the derivative through every term that reads it, and a level's is
        its difference from the reference. They are averaged over the complete rows, with any
        inverse probabilities, sampling weights and trials, or over each completed data set.
        Standard errors follow the fit's `se`, by the delta method. An ordinal or multinomial model
        gives the effects on the chance of each level. An effect that needs an empty cell of an
        interaction, or that moves one of several collinear columns, is NaN.

        A flexible fit averages over the incomplete rows too, with their other gaps held as filled.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, all.
        at : dict, "mean" or "median", optional
            Values to give some variables in every row. Or one row, with each number at its
            mean or median, and each categorical at its shares.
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

    @watched("Marginal effects")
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
        by : str, optional
            Draw a curve for each of its levels or, for a number, its three quartiles.
        at : dict, optional
            Values at which to hold other variables.
        level : level or list of levels, optional
            An ordinal or multinomial model draws the chance of each level, or of only these.
        alpha : float
        ax : matplotlib Axes, optional
        labels : dict, optional
            Names for the variables and the response.
        width : float, optional
            Of a new figure, in inches.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_effect("x2", by="x3")
        """
        margins, layout = self._margins(), Layout(labels=labels)
        curves, discrete = effect_curves(margins, variable, by, at, level, alpha)
        x, response, key = layout.readable([variable, self.model.endog_names, by or ""])
        if isinstance(self._setup.dataset.design.outcome, Successes):
            response = "share"
        scale = self._setup.plan.model.response_scale
        names = x, *scale.plot_labels(response, key, list(curves))
        return estimates.plot_effect(curves, names, discrete, scale.is_ratio, Canvas(ax, width))

    def validate(
        self,
        folds: Any = 10,
        repeats: int = 1,
        rng: Any = None,
        n_jobs: int | None = None,
        *,
        time: Any = None,
        progress: bool | None = None,
    ) -> Validation:
        """Measure how well the procedure predicts rows that it has not seen.

        Without each fold in turn, everything is repeated: the automatic choices, imputation, the
        search and the weights. The fold's rows are then predicted with their own gaps. Groups are
        kept whole, and scores use any sampling weights.

        Parameters
        ----------
        folds : int, array_like or str
            The number of folds, which get like shares of the response; or each row's fold, as an
            array or a column name. ``"rolling"`` predicts the later half of a series in ten
            steps, each from the periods before it.
        repeats : int
            How often a number of folds is dealt. The scores are averaged.
        rng : int or numpy.random.Generator, optional
            Deals the folds. Without it they are the same in every call.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.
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
        quiet = progress is None and self._setup.progress is False
        with stage("Validating", progress=False if quiet else progress):
            found = hold_out(self._setup, folds, repeats, rng, n_jobs, time)
            return Validation(self._setup, found)

    @watched("Exporting")
    def export(self, path: Any, *, identifiers: bool = False) -> None:
        """Write a JSON file that predicts, holds no row of the data, and opens in later versions.

        Read it with `load_predictor`. A term that calls a function of your own is refused.

        Parameters
        ----------
        path : str or Path
            A file of that name is replaced, once the new one is whole.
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
