"""The results of a validation, which `validate` returns.

`inference.validation` predicts rows that the fit has not seen, in folds or in a second cohort, and
keeps them in an `Evaluation`. This module presents their *scores*, such as the deviance or the
RMSE. In a cross-validation, those of the *average*, which is what the procedure makes of its
candidate models, stand beside those of a benchmark: the *union model*, which has every term.

A `Score` has a value and each row's *influence*, whose sum is the error of the value to first
order. Arrays in an `Evaluation` have the rows of the *design*, which are those of the data less any
that were left out before fitting. A row is *scored* if it has a response and a prediction in every
repeat, and *complete* if it has every covariate.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...checks import check_choice, check_count, check_fraction
from ...exceptions import MamissError, warn
from ...fitting.validation.accuracy import Score
from ...inference.validation.calibration import calibrations, net_benefits
from ...inference.validation.evaluation import AVERAGE, Evaluation
from ...inference.validation.intervals import score_interval
from ...inference.validation.notes import score_remarks, undefined_scores
from ...report import tables
from ...report.formats import Report, TextTable
from ...report.layout import Layout
from ...report.plots import validation as plots
from ...report.plots.canvas import Canvas
from ...report.scores import beside_union, differences_table, with_intervals
from .accounts import Account

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ["average", "std_err", "union", "union_std_err", "difference", "difference_std_err"]

# A round limit on the groups of a calibration plot, far beyond what a figure can show.
_MAX_BINS = 1_000
# By default a decision curve has this many thresholds, up to this quantile of the predicted risks.
# Both are round figures. Beyond that quantile the model treats almost no one.
_N_THRESHOLDS = 99
_LAST_THRESHOLD_QUANTILE = 0.99


def score_difference(score: Score, baseline: Score) -> Score:
    """Return the difference of two scores on the same rows, with each row's influence on it."""
    # Both may be infinite, and their difference is then NaN.
    with np.errstate(invalid="ignore"):
        return Score(score.value - baseline.value, score.influence - baseline.influence)


class Validation:
    """A measure of how well the procedure predicts rows that it has not seen.

    ``validate`` returns it, and several can be passed to `compare`.

    Attributes
    ----------
    scores, scores_se : Series
        The scores over all the scored rows, and their standard errors. Every model has
        ``deviance`` and ``calibration_slope``. A number or a count adds ``rmse`` and ``r2``, a
        binomial or multinomial response ``auc`` and ``brier``, and an ordinal one ``concordance``
        and ``brier``. A survival time has ``concordance``, and at its horizon ``auc`` and
        ``brier``. All but a response with levels have ``calibration_intercept``. All that cannot
        be negative have ``observed_over_expected``, with levels one for each. For intervals, use
        `conf_int`.
    nobs : int
        The number of rows that were scored.
    horizon : float or None
        For a survival time, the time by which the risks were scored.
    start : float or None
        With delayed entry, the risks are those of people who had no event by this time.

    Examples
    --------
    The examples of the methods use this `validation`.

    >>> validation = res.validate(5)
    >>> list(validation.scores.index)
    ['deviance', 'rmse', 'r2', 'calibration_slope', 'calibration_intercept']
    """

    def __init__(self, evaluation: Evaluation, account: Account) -> None:
        self._evaluation = evaluation
        self._account = account
        self.nobs = int(evaluation.is_scored.sum())
        self.horizon = evaluation.horizon
        self.start = evaluation.start

        on_all_rows = self._score_table.loc["all"].rename_axis(None)
        self.scores = on_all_rows["average"].rename("score")
        self.scores_se = on_all_rows["std_err"].copy()

        self._warnings = [*account.warnings, *undefined_scores(self.scores)]
        self._remarks = [*account.remarks, *score_remarks(evaluation)]
        for message in self._warnings:
            warn(message)

    @cached_property
    def _row_subsets(self) -> dict[str, Ints]:
        """Return the positions of the scored rows in each subset that is not empty."""
        is_scored = self._evaluation.is_scored
        is_complete = self._evaluation.complete
        masks = {
            "all": is_scored,
            "complete": is_scored & is_complete,
            "incomplete": is_scored & ~is_complete,
        }
        return {subset: np.flatnonzero(mask) for subset, mask in masks.items() if mask.any()}

    @cached_property
    def _scores_by_subset(self) -> dict[str, dict[str, Score]]:
        """Return the average's scores on each subset. A subset has none that all the rows lack."""
        on_all_rows = self._evaluation.scores(self._row_subsets["all"])
        by_subset = {}
        for subset, rows in self._row_subsets.items():
            scores = on_all_rows if len(rows) == self.nobs else self._evaluation.scores(rows)
            by_subset[subset] = {name: scores[name] for name in on_all_rows if name in scores}
        return by_subset

    @cached_property
    def _score_table(self) -> pd.DataFrame:
        """Return the table of `summary_frame`, with a row for each subset of rows and score."""
        evaluation = self._evaluation
        table_rows = {}
        for subset, rows in self._row_subsets.items():
            # Unless the union model predicts every scored row, its scores are not comparable with
            # the average's, and are left as NaN.
            union_scores = evaluation.scores(rows, union=True) if evaluation.has_union else {}

            for name, average in self._scores_by_subset[subset].items():
                undefined = Score(np.nan, np.full_like(average.influence, np.nan))
                union = union_scores.get(name, undefined)

                figures = []  # in the order of _COLUMNS
                for score in (average, union, score_difference(average, union)):
                    figures += [score.value, evaluation.units.standard_error(score.influence, rows)]
                table_rows[subset, name] = figures

        index = pd.MultiIndex.from_tuples(table_rows, names=["rows", "score"])
        return pd.DataFrame(list(table_rows.values()), index=index, columns=_COLUMNS)

    def _on_data_rows(self, values: Floats | Ints, fill_value: float) -> Floats:
        """Return values of the design's rows on all the rows of the data, along the last axis.

        The rows that were left out before fitting get `fill_value`, which also sets the dtype.
        """
        evaluation = self._evaluation
        expanded = np.full((*values.shape[:-1], len(evaluation.index)), fill_value)
        expanded[..., evaluation.used_rows] = values
        return expanded

    def _labelled(self, values_by_repeat: Floats) -> pd.Series | pd.DataFrame:
        """Return the mean over the repeats of values of shape (n_repeats, n_rows, n_values)."""
        # The rows are the first axis of the mean, but `_on_data_rows` takes them as the last.
        means = self._on_data_rows(values_by_repeat.mean(axis=0).T, fill_value=np.nan).T
        scale = self._evaluation.model.response_scale
        return scale.labelled(means, self._evaluation.index, "prediction")

    @cached_property
    def predictions(self) -> pd.Series | pd.DataFrame:
        """Return each row's prediction by a fit that has not seen it, averaged over any repeats.

        It is NaN for a row that was not held out, or could not be predicted. A response with levels
        gives the probability of each. A Cox model gives the risk of an event by the `horizon`, or
        the `hazard_ratios` if it has none.
        """
        return self._labelled(self._evaluation.predicted_values)

    @property
    def hazard_ratios(self) -> pd.Series | None:
        """Return a Cox model's held-out hazard ratios to the average row; otherwise None."""
        scale = self._evaluation.model.response_scale
        if not scale.is_ratio:
            return None
        return self._labelled(scale.values(self._evaluation.etas[AVERAGE]))

    @cached_property
    def folds(self) -> pd.DataFrame:
        """Return each row's fold, with a column for each repeat.

        A row that was never held out has -1. A second cohort is one fold.
        """
        labels = self._account.fold_labels
        if labels is None:
            labels = np.zeros((1, len(self._evaluation.used_rows)), dtype=np.intp)
        fold_codes = self._on_data_rows(labels, fill_value=-1)
        frame = pd.DataFrame(fold_codes.T, index=self._evaluation.index)
        return frame.rename_axis(columns="repeat")

    @cached_property
    def diagnostics(self) -> pd.Series:
        """Return the counts of fits and rows.

        ``rows_not_scored`` counts such rows by reason. ``new_levels`` and ``new_patterns`` count
        the held-out rows with a level, or a pattern of gaps, that their fit had not seen, as means
        over any repeats. A second cohort has only the counts of rows and ``new_levels``.
        """
        return pd.Series(self._account.diagnostics, dtype=object, name="diagnostics")

    @property
    def differences(self) -> pd.DataFrame | None:
        """Return how a second cohort differs from the fitted data; for folds, None.

        It has a row for each covariate. ``missing`` is the share of gaps, and a number has its
        ``mean`` and its range from ``low`` to ``high``. The same names after ``fitted_`` describe
        the fitted rows, whose limits lie a little beyond any rare extreme. ``rows_outside`` counts
        the rows beyond those limits, and ``rows_with_new_level`` those with a level that the fit
        lacked.
        """
        table = self._account.differences
        return None if table is None else table.copy()

    def conf_int(self, alpha: float = 0.05, *, rows: str = "all") -> pd.DataFrame:
        """Return confidence intervals for the scores.

        They allow for skewed losses, for few rows or groups, and for the refitting in each fold.
        So they are asymmetric, and wider than 1.96 standard errors on either side.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
        rows : {"all", "complete", "incomplete"}
            The scored rows to describe, as in `summary_frame`.

        Returns
        -------
        DataFrame
            It has a row for each score, and the columns ``lower`` and ``upper``. A score at its
            bound, such as an AUC of one, has NaN.

        Examples
        --------
        >>> lower, upper = validation.conf_int().loc["rmse"]
        >>> bool(lower < validation.scores["rmse"] < upper)
        True
        """
        check_fraction("alpha", alpha)
        check_choice("rows", rows, self._row_subsets)
        scores = self._scores_by_subset[rows]
        limits = [
            score_interval(self._evaluation, name, score, self._row_subsets[rows], alpha)
            for name, score in scores.items()
        ]
        return pd.DataFrame(limits, index=list(scores), columns=["lower", "upper"])

    def summary_frame(self) -> pd.DataFrame:
        """Return a table of every score on each subset of the scored rows.

        The subsets are ``"all"``, ``"complete"`` (the rows with every covariate) and
        ``"incomplete"``. An empty subset is left out.

        Returns
        -------
        DataFrame
            The scores of the ``average`` and of the ``union`` model, which has every term, and
            their ``difference``, each with its standard error. Only the average has scores if the
            union model could not predict every scored row, and on a second cohort.

        Examples
        --------
        >>> validation.summary_frame().loc["incomplete"].shape
        (5, 6)
        """
        return self._score_table.copy()

    def summary(
        self, *, labels: Mapping[str, str] | None = None, digits: int | None = None
    ) -> Report:
        """Summarise the scores and their intervals, with any caveats.

        Folds add the scores of the model with every term, and a cohort its `differences`.

        Parameters
        ----------
        labels : dict, optional
            New names for the response and the covariates.
        digits : int, optional
            The decimals of the scores.

        Returns
        -------
        statsmodels Summary

        Examples
        --------
        >>> "Incomplete rows" in validation.summary().as_text()
        True
        """
        layout = Layout(labels=labels, digits=digits)

        all_tables = [self._header_table(layout)]
        for subset, rows in self._row_subsets.items():
            # A subset that has every scored row would only repeat the first table.
            if subset == "all" or len(rows) < self.nobs:
                title = f"{subset.capitalize()} rows ({len(rows):,})"
                scores = self._score_table.loc[subset, ["average", "std_err"]]
                frame = scores.join(self.conf_int(rows=subset))
                all_tables.append(with_intervals(frame, title, layout))
        if self._evaluation.has_union:
            title = "All rows, beside the model with all terms"
            all_tables.append(beside_union(self._score_table.loc["all"], title, layout))
        if self._account.differences is not None and len(self._account.differences):
            all_tables.append(differences_table(self._account.differences, layout))

        notes = []
        unscored = self.diagnostics["rows_not_scored"]
        if unscored:
            counts = "; ".join(f"{n_rows:,}, {reason}" for reason, n_rows in unscored.items())
            notes.append(f"Rows not scored: {counts}.")
        notes += [*self._remarks, *self._warnings]
        return Report(all_tables, tables.footnote_lines((), notes))

    def _header_table(self, layout: Layout) -> TextTable:
        """Return the table that says what was validated, and on which folds and rows."""
        facts = dict(self._account.facts)
        facts["Response"] = layout.name(facts["Response"])
        folds_description = facts.pop("Folds")
        left = list(facts.items())

        n_unscored = sum(self.diagnostics["rows_not_scored"].values())
        right = [("Folds", folds_description)]
        if self._evaluation.is_refitted:
            right.append(("Repeats", f"{self.diagnostics['repeats']:,}"))
        right += [("Rows scored", f"{self.nobs:,}"), ("Rows not scored", f"{n_unscored:,}")]
        if self.horizon is not None:
            right.append(("Horizon", f"{self.horizon:g}"))
        return tables.pairs(left, right, "Validation")

    def plot_calibration(
        self,
        bins: int = 10,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw what was observed against what was predicted, in groups of similar predictions.

        A smooth curve with a pointwise band runs through the same rows, and a histogram shows where
        the predictions lie. Calibrated predictions follow the diagonal. A Cox model shows the risks
        by its `horizon`, or hazard ratios if it has none.

        Parameters
        ----------
        bins : int
            The number of groups, of about equal size.
        alpha : float
            The bars and the band have the level ``1 - alpha``.
        ax : matplotlib Axes, optional
            The axes to draw on; by default, those of a new figure.
        labels : dict, optional
            A new name for the response.
        width : float, optional
            The width of a new figure, in inches.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = validation.plot_calibration(5)
        """
        check_count("bins", bins, most=_MAX_BINS)
        by_level = calibrations(self._evaluation, bins, alpha)
        return plots.plot_calibration(by_level, self._quantity_name(labels), Canvas(ax, width))

    def _quantity_name(self, labels: Mapping[str, str] | None) -> str:
        """Return the name of what is predicted, for an axis."""
        (response,) = Layout(labels=labels).readable([self._account.facts["Response"]])
        if self.horizon is None:
            return self._evaluation.model.response_scale.noun(response)
        is_renamed = self._account.facts["Response"] in (labels or {})
        event = f" of {response}" if is_renamed else ""
        since = "" if self.start is None else f" from {self.start:g}"
        return f"risk{event}{since} by time {self.horizon:g}"

    def net_benefit(self, thresholds: Any = None) -> pd.DataFrame:
        """Return the net benefit of treating the rows whose predicted risk reaches a threshold.

        A threshold p says that treating one case is worth treating ``(1 - p) / p`` others in vain.
        The net benefit is the share of the rows that are treated cases, less ``p / (1 - p)`` times
        the share that are treated in vain. Treating no one has none. The response must be binary,
        or a survival time, whose cases are the events by the `horizon`.

        Parameters
        ----------
        thresholds : float or array_like, optional
            Risks of at least zero and below one. By default they span the predicted risks.

        Returns
        -------
        DataFrame
            It has a row for each threshold. The column ``model`` treats by the predictions, and
            ``all`` treats every row.

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> cases = datasets.zhang2013(a=-1, rng=0).data.eval("case = y > y.median()")
        >>> logit = ModelAverage.from_formula("case ~ x2", cases, family="binomial").fit()
        >>> list(logit.validate(3).net_benefit([0.2, 0.5]))
        ['model', 'all']
        """
        self._check_has_risks()
        evaluation = self._evaluation
        if thresholds is None:
            risks = evaluation.predicted_values[:, evaluation.is_scored]
            last = np.clip(
                np.quantile(risks, _LAST_THRESHOLD_QUANTILE), 0, _LAST_THRESHOLD_QUANTILE
            )
            thresholds = np.linspace(0, last, _N_THRESHOLDS + 1)[1:]
        return net_benefits(evaluation, _read_thresholds(thresholds))

    def _check_has_risks(self) -> None:
        """Refuse a validation whose predictions are not the risks of one event."""
        scale = self._evaluation.model.response_scale
        if scale.is_ratio and self.horizon is None:
            raise MamissError(
                "Net benefit needs risks, and this validation has no horizon; its summary says "
                "why. Call validate(horizon=...)."
            )
        if scale.columns or "brier" not in self.scores:
            raise MamissError(
                "Net benefit weighs the cases that are treated against the rows that are treated "
                "in vain, so it needs a binary response or a survival time. Fit the event that "
                "would be treated, as in 'I(y > 10) ~ ...' with family='binomial'."
            )

    def plot_decision_curve(
        self,
        thresholds: Any = None,
        *,
        ax: Axes | None = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the `net_benefit` against the threshold, beside treating all and treating none.

        The model is of use at the thresholds where its curve lies above both.

        Parameters
        ----------
        thresholds : array_like, optional
            As in `net_benefit`.
        ax, labels, width
            As in `plot_calibration`.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> cases = datasets.zhang2013(a=-1, rng=0).data.eval("case = y > y.median()")
        >>> logit = ModelAverage.from_formula("case ~ x2", cases, family="binomial").fit()
        >>> figure = logit.validate(3).plot_decision_curve()
        """
        benefits = self.net_benefit(thresholds).sort_index()
        name = self._quantity_name(labels)
        if self.horizon is None:
            name = f"risk of {name}"
        return plots.plot_decision_curve(benefits, name, Canvas(ax, width))

    def __mamiss_validation__(self) -> tuple[Evaluation, Mapping[str, str]]:
        """Return what `compare` needs: the predictions, and the facts of the header."""
        return self._evaluation, self._account.facts

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _read_thresholds(thresholds: Any) -> Floats:
    """Return the user's thresholds as a vector, and refuse any that is no risk below one."""
    try:
        risks = np.atleast_1d(np.asarray(thresholds, dtype=float))
    except (TypeError, ValueError):
        risks = np.zeros(0)
    if risks.ndim != 1 or len(risks) == 0 or not np.all((risks >= 0) & (risks < 1)):
        raise MamissError(
            "thresholds must be one or more risks of at least 0 and below 1, such as [0.1, 0.2] "
            f"for 10% and 20%, not {thresholds!r}."
        )
    return risks
