"""The result of ``sensitivity``: one effect under each *strategy*, or treatment of the gaps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...checks import in_prose
from ...inference.robustness.strategies import UnderStrategy
from ...report import tables
from ...report.formats import Report, TextTable
from ...report.layout import Layout
from ...report.plots.canvas import Canvas
from ...report.plots.robustness import plot_strategies
from .base import Check, Display, Subject, report_lines, table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "balance": "Balancing",
    "impute": "Imputation",
    "available": "Per-pattern fits",
    "ipw": "Inverse weights",
    "drop": "Dropped rows",
    "zero": "Zero filling",
}


class Sensitivity(Check):
    """One effect under each treatment of the gaps, as ``sensitivity`` returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each strategy, under its name in ``missing=``. The columns are ``coef``,
        ``lower``, ``upper``, ``pvalue``, ``std_err``, the number of rows ``nobs``, the
        ``assumption``, and a ``note``. That holds the fit's warnings or, where the numbers are
        missing, the reason why the strategy does not apply.

    Examples
    --------
    >>> sensitivity = res.sensitivity("x2")
    >>> int(sensitivity.table.loc["impute", "nobs"])
    100
    """

    def __init__(
        self, subject: Subject, outcomes: Mapping[str, UnderStrategy], own_name: str | None
    ) -> None:
        self._subject = subject
        self._outcomes = outcomes
        self._own_name = own_name

        rows = outcomes.values()
        index = pd.Index(list(outcomes), name="strategy")
        self.table = table_of([row.effect for row in rows], index).assign(
            nobs=pd.array([row.nobs for row in rows], dtype="Int64"),
            assumption=[row.assumption for row in rows],
            note=[" ".join([row.refusal, *row.warnings]).strip() for row in rows],
        )

    def summary(
        self,
        *,
        eform: bool = False,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> Report:
        """Tabulate the effect and the assumption of each strategy, and say whether they agree.

        Parameters
        ----------
        eform, labels, digits
            As in `ModelAverageResults.summary`.

        Returns
        -------
        statsmodels Summary
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.

        Examples
        --------
        >>> "Dropped rows" in res.sensitivity("x2").summary().as_text()
        True
        """
        display = Display(self._subject, Layout(labels=labels, digits=digits), eform)

        number_rows = []
        assumption_rows = []
        for name, outcome in self._outcomes.items():
            cells = display.cells(outcome.effect)
            if not cells[0]:
                cells[0] = "does not apply" if outcome.refusal else "no estimate"
            n_rows = "" if outcome.nobs is None else f"{outcome.nobs:,}"
            number_rows.append([self._title(name), *cells, n_rows])
            assumption_rows.append([_TITLES[name], outcome.assumption])

        title = f"The effect of {display.name} under each treatment of the gaps"
        numbers = tables.table_of_numbers(number_rows, ["", *display.headings(), "rows"], title)
        assumptions = TextTable(assumption_rows, align="lp", title="What each assumes")
        lines = report_lines(list(self._findings(display)), list(self._notes()))
        return Report([numbers, assumptions], lines)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        eform: bool = False,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the effect and its interval under each strategy.

        Parameters
        ----------
        ax, eform, labels, width
            As in `ModelAverageResults.plot_coefficients`.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.sensitivity("x2").plot()
        """
        display = Display(self._subject, Layout(labels=labels), eform)
        row_labels = []
        for name, outcome in self._outcomes.items():
            n_rows = "" if outcome.nobs is None else f", {outcome.nobs:,} rows"
            row_labels.append(self._title(name) + n_rows)
        is_own = (self.table.index == self._own_name).astype(bool)
        return plot_strategies(self.table, row_labels, is_own, display.axis(), Canvas(ax, width))

    def _title(self, name: str) -> str:
        return f"{_TITLES[name]} (this fit)" if name == self._own_name else _TITLES[name]

    def _findings(self, display: Display) -> Iterator[str]:
        """Yield the sentences that say how far the strategies agree."""
        if self._own_name is None:
            yield "The rows of this fit have no gaps, so there was nothing for a strategy to do."

        estimates = self.table["coef"].dropna()
        if len(estimates) < 2:
            yield "Fewer than two strategies give an estimate, so there is nothing to compare."
            return

        titles_by_conclusion = defaultdict(list)
        for name, outcome in self._outcomes.items():
            if outcome.effect.has_interval:
                conclusion = display.conclusion(outcome.effect)
                titles_by_conclusion[conclusion].append(_TITLES[name].lower())

        lowest, highest = display.number(estimates.min()), display.number(estimates.max())
        if (estimates == 0).all():
            finding = "Under every strategy, the average gives this term no weight."
        elif self._own_name is not None and np.allclose(estimates, estimates.iloc[0], 1e-9, 0):
            finding = (
                "The strategies that apply all fit the same rows in the same way, so their "
                "agreement is no evidence."
            )
        else:
            finding = f"The estimates range from {lowest} to {highest}."
        level = self._subject.level
        if len(titles_by_conclusion) == 1:
            finding += f" Every {level} interval {next(iter(titles_by_conclusion))}."
        elif titles_by_conclusion:
            clauses = [
                f"{conclusion} with {in_prose(titles)}"
                for conclusion, titles in titles_by_conclusion.items()
            ]
            finding += f" The conclusion differs: the {level} interval {'; it '.join(clauses)}."
        yield finding

    def _notes(self) -> Iterator[str]:
        if self._subject.is_optional:
            yield "The term is optional, so each average shrinks it. To stop that, use always=."
        if self._subject.is_calibrated:
            note = "Each interval is that of the model with every term, under the same strategy."
            has_both = self.table.loc[["available", "drop"], "lower"].notna().all()
            if has_both:
                note += " So per-pattern fits share theirs with dropped rows."
            yield note
        yield (
            "No strategy allows for gaps that depend on both the missing values and the response. "
            "tipping_point() shows how much those could matter."
        )

        titles_by_message = defaultdict(list)
        for name, outcome in self._outcomes.items():
            for message in filter(None, [outcome.refusal, *outcome.warnings]):
                titles_by_message[message].append(_TITLES[name].lower())
        for message, titles in titles_by_message.items():
            yield f"{in_prose(titles).capitalize()}: {message}"
