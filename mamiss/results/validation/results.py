"""The results of a validation, which `validate` returns.

`inference.validation` repeats the whole procedure without each fold of the rows, and keeps the
predictions of the rows that were held out in a `HeldOut`. This module *scores* them, as by their
deviance or RMSE. It presents the scores of the *average*, which is what the procedure makes of its
candidate models, beside those of a benchmark: the *union model*, which has every term.

A `Score` has a value and each row's *influence*, whose sum is the error of the value to first
order. Arrays in a `HeldOut` have the rows of the *design*, which are those of the data less any
that were left out before fitting. A row is *scored* if it has a response and a prediction in every
repeat, and *complete* if it has every covariate.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...checks import check_count
from ...exceptions import warn
from ...fitting.validation.accuracy import Score
from ...inference.validation.calibration import calibration_points
from ...inference.validation.held_out import HeldOut
from ...inference.validation.notes import validation_remarks, validation_warnings
from ...inference.validation.runs import AVERAGE
from ...planning.resolve import Setup
from ...report import tables
from ...report.formats import Report, TextTable
from ...report.layout import Layout
from ...report.plots import estimates
from ...report.plots.canvas import Canvas
from ...report.scores import beside_union
from ..column import method_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ["average", "std_err", "union", "union_std_err", "difference", "difference_std_err"]

# A round limit on the groups of a calibration plot, far beyond what a figure can show.
_MAX_BINS = 1_000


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
        ``deviance`` and ``calibration_slope``. A binomial or multinomial response adds ``auc`` and
        ``brier``, an ordinal one ``concordance`` and ``brier``, a survival time ``concordance``,
        and any other ``rmse`` and ``r2``.
    nobs : int
        The number of rows that were scored.

    Examples
    --------
    The examples of the methods use this `validation`.

    >>> validation = res.validate(5)
    >>> list(validation.scores.index)
    ['deviance', 'rmse', 'r2', 'calibration_slope']
    """

    def __init__(self, setup: Setup, held_out: HeldOut) -> None:
        self._held_out = held_out
        self.nobs = int(held_out.is_scored.sum())
        self._facts = {
            "Response": held_out.dataset.response.label,
            "Family": held_out.dataset.model.title,
            "Missing": setup.plan.strategy.label,
            "Candidates": setup.plan.rule.label,
            "Method": method_label(setup.plan),
            "Folds": held_out.folds.description,
        }

        on_all_rows = self._score_table.loc["all"].rename_axis(None)
        self.scores = on_all_rows["average"].rename("score")
        self.scores_se = on_all_rows["std_err"].copy()

        self._warnings = list(validation_warnings(setup, held_out, self.scores))
        self._remarks = list(validation_remarks(setup, held_out))
        for message in self._warnings:
            warn(message)

    @cached_property
    def _row_subsets(self) -> dict[str, Ints]:
        """Return the positions of the scored rows in each subset that is not empty."""
        is_scored = self._held_out.is_scored
        is_complete = self._held_out.complete
        masks = {
            "all": is_scored,
            "complete": is_scored & is_complete,
            "incomplete": is_scored & ~is_complete,
        }
        return {subset: np.flatnonzero(mask) for subset, mask in masks.items() if mask.any()}

    @cached_property
    def _score_table(self) -> pd.DataFrame:
        """Return the table of `summary_frame`, with a row for each subset of rows and score."""
        held_out = self._held_out
        table_rows = {}
        for subset, rows in self._row_subsets.items():
            # Unless the union model predicts every scored row, its scores are not comparable with
            # the average's, and are left as NaN.
            union_scores = held_out.scores(rows, union=True) if held_out.has_union else {}

            for name, average in held_out.scores(rows).items():
                undefined = Score(np.nan, np.full_like(average.influence, np.nan))
                union = union_scores.get(name, undefined)

                figures = []  # in the order of _COLUMNS
                for score in (average, union, score_difference(average, union)):
                    figures += [score.value, held_out.standard_error(score.influence, rows)]
                table_rows[subset, name] = figures

        index = pd.MultiIndex.from_tuples(table_rows, names=["rows", "score"])
        return pd.DataFrame(list(table_rows.values()), index=index, columns=_COLUMNS)

    def _on_data_rows(self, values: Floats | Ints, fill_value: float) -> Floats:
        """Return values of the design's rows on all the rows of the data, along the last axis.

        The rows that were left out before fitting get `fill_value`, which also sets the dtype.
        """
        dataset = self._held_out.dataset
        expanded = np.full((*values.shape[:-1], len(dataset.index)), fill_value)
        expanded[..., dataset.used_rows] = values
        return expanded

    @cached_property
    def predictions(self) -> pd.Series | pd.DataFrame:
        """Return each row's prediction by the fit without its fold, averaged over any repeats.

        It is NaN for a row that was not held out, or could not be predicted. A Cox model gives
        hazard ratios to the average row, and a response with levels the probability of each.
        """
        dataset = self._held_out.dataset
        scale = dataset.model.response_scale

        eta_by_repeat = self._held_out.etas[AVERAGE]  # (n_repeats, n_rows, n_equations)
        means = scale.values(eta_by_repeat).mean(axis=0)
        # The rows are the first axis here, but `_on_data_rows` takes them as the last.
        means = self._on_data_rows(means.T, fill_value=np.nan).T
        return scale.labelled(means, dataset.index, "prediction")

    @cached_property
    def folds(self) -> pd.DataFrame:
        """Return each row's fold, with a column for each repeat.

        A row that was never held out has -1.
        """
        fold_codes = self._on_data_rows(self._held_out.folds.labels, fill_value=-1)
        frame = pd.DataFrame(fold_codes.T, index=self._held_out.dataset.index)
        return frame.rename_axis(columns="repeat")

    @cached_property
    def diagnostics(self) -> pd.Series:
        """Return the counts of fits and rows.

        ``rows_not_scored`` counts such rows by reason. ``new_levels`` and ``new_patterns`` count
        the held-out rows with a level, or a pattern of gaps, that their fit had not seen, as means
        over any repeats.
        """
        held_out = self._held_out
        figures = {
            "folds": held_out.folds.n_folds,
            "repeats": len(held_out.folds.labels),
            "failed_fits": sum(1 for run in held_out.runs if run.failure),
            "rows_scored": self.nobs,
            "rows_not_scored": self._count_unscored_rows(),
            "new_levels": held_out.new_levels,
            "new_patterns": held_out.new_patterns,
        }
        return pd.Series(figures, dtype=object, name="diagnostics")

    def _count_unscored_rows(self) -> dict[str, int]:
        """Return the number of rows without a score, for each reason that applies."""
        held_out = self._held_out
        # A row at the end of a series, such as one without its lags, is never `answered`, even if
        # it has a response.
        is_answered = held_out.answered
        is_at_series_end = held_out.edges
        # Rolling folds never hold out the earlier half of a series, whose rows have the fold -1.
        # Such folds have only one repeat.
        is_held_out = held_out.folds.labels[0] >= 0

        # Adding to a Counter drops the reasons whose count is zero.
        counts = Counter(held_out.dataset.left_out) + held_out.unpredicted
        counts += {
            "at the end of a series": int(is_at_series_end.sum()),
            "response missing": int(np.sum(~is_answered & ~is_at_series_end)),
            "only fitted, as the earlier half": int(np.sum(is_answered & ~is_held_out)),
        }
        return dict(counts)

    def summary_frame(self) -> pd.DataFrame:
        """Return a table of every score on each subset of the scored rows.

        The subsets are ``"all"``, ``"complete"`` (the rows with every covariate) and
        ``"incomplete"``. An empty subset is left out.

        Returns
        -------
        DataFrame
            The scores of the ``average`` and of the ``union`` model, which has every term, and
            their ``difference``, each with its standard error. Only the average has scores if the
            union model could not predict every scored row.

        Examples
        --------
        >>> validation.summary_frame().loc["incomplete"].shape
        (4, 6)
        """
        return self._score_table.copy()

    def summary(
        self, *, labels: Mapping[str, str] | None = None, digits: int | None = None
    ) -> Report:
        """Summarise the scores beside those of the model with every term, with any caveats.

        Parameters
        ----------
        labels : dict, optional
            A new name for the response.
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
                all_tables.append(beside_union(self._score_table.loc[subset], title, layout))

        notes = []
        unscored = self.diagnostics["rows_not_scored"]
        if unscored:
            counts = "; ".join(f"{n_rows:,}, {reason}" for reason, n_rows in unscored.items())
            notes.append(f"Rows not scored: {counts}.")
        notes += [*self._remarks, *self._warnings]
        return Report(all_tables, tables.footnote_lines((), notes))

    def _header_table(self, layout: Layout) -> TextTable:
        """Return the table that says what was validated, and on which folds and rows."""
        facts = dict(self._facts)
        facts["Response"] = layout.name(facts["Response"])
        folds_description = facts.pop("Folds")
        left = list(facts.items())

        n_unscored = sum(self.diagnostics["rows_not_scored"].values())
        right = [
            ("Folds", folds_description),
            ("Repeats", f"{self.diagnostics['repeats']:,}"),
            ("Rows scored", f"{self.nobs:,}"),
            ("Rows not scored", f"{n_unscored:,}"),
        ]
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

        Points on the diagonal are well calibrated. A Cox model shows hazard ratios.

        Parameters
        ----------
        bins : int
            The number of groups, of about equal size.
        alpha : float
            The bars are intervals at the level ``1 - alpha``.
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
        points = calibration_points(self._held_out, bins, alpha)

        (response,) = Layout(labels=labels).readable([self._facts["Response"]])
        quantity_name = self._held_out.dataset.model.response_scale.noun(response)
        return estimates.plot_calibration(points, quantity_name, Canvas(ax, width))

    def __mamiss_validation__(self) -> tuple[HeldOut, Mapping[str, str]]:
        """Return what `compare` needs: the held-out predictions, and the facts of the header."""
        return self._held_out, self._facts

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
