"""The results of a validation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...checks import check_count
from ...exceptions import warn
from ...inference.validation.calibration import calibration_points
from ...inference.validation.held_out import HeldOut
from ...inference.validation.notes import validation_remarks, validation_warnings
from ...planning.resolve import Setup
from ...report import scores, tables
from ...report.formats import Report
from ...report.layout import Layout
from ...report.plots import estimates
from ...report.plots.canvas import Canvas
from ..column import method_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ["average", "std_err", "union", "union_std_err", "difference", "difference_std_err"]


class Validation:
    """What ``validate`` returns: how well the procedure predicts rows that it has not seen.

    Several can be passed to `compare`.

    Attributes
    ----------
    scores, scores_se : Series
        Over all the scored rows: ``deviance`` and ``calibration_slope``; and ``auc`` and ``brier``
        for a binomial or multinomial response, ``concordance`` and ``brier`` for an ordinal one,
        ``concordance`` for survival, or else ``rmse`` and ``r2``.
    nobs : int
        The rows that were scored.

    Examples
    --------
    The examples of the methods use this `validation`.

    >>> validation = res.validate(5)
    >>> list(validation.scores.index)
    ['deviance', 'rmse', 'r2', 'calibration_slope']
    """

    def __init__(self, setup: Setup, held_out: HeldOut) -> None:
        self._held_out, self.nobs = held_out, int(held_out.scored.sum())
        plan, dataset = setup.plan, held_out.dataset
        self._facts = {
            "Response": dataset.response.label,
            "Family": dataset.model.title,
            "Missing": plan.strategy.label,
            "Candidates": plan.rule.label,
            "Method": method_of(plan),
            "Folds": held_out.folds.description,
        }
        overall = self._table.loc["all"].rename_axis(None)
        self.scores = overall["average"].rename("score")
        self.scores_se = overall["std_err"].copy()
        self._warnings = list(validation_warnings(setup, held_out, self.scores))
        self._remarks = list(validation_remarks(setup, held_out))
        for text in self._warnings:
            warn(text)

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        scored, complete = self._held_out.scored, self._held_out.complete
        kinds = {"all": scored, "complete": scored & complete, "incomplete": scored & ~complete}
        return {kind: np.flatnonzero(rows) for kind, rows in kinds.items() if rows.any()}

    @cached_property
    def _table(self) -> pd.DataFrame:
        held, found = self._held_out, {}
        for kind, rows in self._rows.items():
            union = held.scores(rows, union=True) if held.has_union else {}
            for name, score in held.scores(rows).items():
                other = union.get(name, (np.nan, score.influence * np.nan))
                with np.errstate(invalid="ignore"):
                    apart = score.value - other[0], score.influence - other[1]
                found[kind, name] = [
                    figure
                    for value, influence in (score, other, apart)
                    for figure in (value, held.error(influence, rows))
                ]
        index = pd.MultiIndex.from_tuples(found, names=["rows", "score"])
        return pd.DataFrame(list(found.values()), index, _COLUMNS)

    def _spread(self, values: Floats, blank: float) -> Floats:
        """From the design's rows to those of the data, on the last axis."""
        dataset = self._held_out.dataset
        found = np.full((*values.shape[:-1], len(dataset.index)), blank)
        found[..., dataset.used] = values
        return found

    @cached_property
    def predictions(self) -> pd.Series | pd.DataFrame:
        """Each row's prediction by the fit without its fold, averaged over any repeats.

        It is NaN for a row that was not held out, or could not be predicted. A Cox model gives
        hazard ratios to the average row, and a response with levels the chance of each.
        """
        dataset = self._held_out.dataset
        scale = dataset.model.response_scale
        means = scale.values(self._held_out.etas[0]).mean(axis=0)
        return scale.labelled(self._spread(means.T, np.nan).T, dataset.index, "prediction")

    @cached_property
    def folds(self) -> pd.DataFrame:
        """Each row's fold, with a column for each repeat; -1 if the row was never held out."""
        labels = self._spread(self._held_out.folds.labels, -1)
        return pd.DataFrame(labels.T, self._held_out.dataset.index).rename_axis(columns="repeat")

    @cached_property
    def diagnostics(self) -> pd.Series:
        """The counts of fits and rows.

        ``rows_not_scored`` gives them by reason. ``new_levels`` and ``new_patterns`` count the
        held-out rows with a level, or a pattern of gaps, that their fit had not seen, as means
        over any repeats.
        """
        held, folds = self._held_out, self._held_out.folds
        answered, out = held.answered, folds.labels[0] >= 0
        left_out = Counter(held.dataset.left_out) + held.unpredicted
        left_out += {"at the end of a series": int(held.edges.sum())}
        left_out += {"response missing": int((~answered & ~held.edges).sum())}
        left_out += {"only fitted, as the earlier half": int((answered & ~out).sum())}
        figures = {
            "folds": folds.count,
            "repeats": len(folds.labels),
            "failed_fits": sum(bool(run.failure) for run in held.runs),
            "rows_scored": self.nobs,
            "rows_not_scored": dict(left_out),
            "new_levels": held.new_levels,
            "new_patterns": held.new_patterns,
        }
        return pd.Series(figures, dtype=object, name="diagnostics")

    def summary_frame(self) -> pd.DataFrame:
        """Every score, on ``"all"``, ``"complete"`` and ``"incomplete"`` rows, if there are any.

        Returns
        -------
        DataFrame
            The scores of the ``average`` and of the ``union`` model, which has every term, and
            their ``difference``, each with its standard error.

        Examples
        --------
        >>> validation.summary_frame().loc["incomplete"].shape
        (4, 6)
        """
        return self._table.copy()

    def summary(
        self, *, labels: Mapping[str, str] | None = None, digits: int | None = None
    ) -> Report:
        """The scores beside those of the model with every term, and any caveats.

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
        layout, diagnostics = Layout(labels=labels, digits=digits), self.diagnostics
        *left, folds = (self._facts | {"Response": layout.name(self._facts["Response"])}).items()
        unscored = diagnostics["rows_not_scored"]
        right = [
            folds,
            ("Repeats", f"{diagnostics['repeats']:,}"),
            ("Rows scored", f"{self.nobs:,}"),
            ("Rows not scored", f"{sum(unscored.values()):,}"),
        ]
        parts = [tables.pairs(left, right, "Validation")]
        for kind, rows in self._rows.items():
            if kind == "all" or len(rows) < self.nobs:
                title = f"{kind.capitalize()} rows ({len(rows):,})"
                parts.append(scores.beside_union(self._table.loc[kind], title, layout))
        counts = "; ".join(f"{count:,}, {reason}" for reason, count in unscored.items())
        notes = [*[f"Rows not scored: {counts}."] * bool(counts), *self._remarks, *self._warnings]
        return Report(parts, tables.numbered((), notes))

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
        labels : dict, optional
            A new name for the response.
        width : float, optional
            Of a new figure, in inches.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = validation.plot_calibration(5)
        """
        check_count("bins", bins, most=1_000)
        points = calibration_points(self._held_out, bins, alpha)
        (response,) = Layout(labels=labels).readable([self._facts["Response"]])
        name = self._held_out.dataset.model.response_scale.noun(response)
        return estimates.plot_calibration(points, name, Canvas(ax, width))

    def __mamiss_validation__(self) -> tuple[HeldOut, Mapping[str, str]]:
        return self._held_out, self._facts

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
