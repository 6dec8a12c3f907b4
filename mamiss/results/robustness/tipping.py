"""The result of ``tipping_point``: one effect as a function of a shift in the imputed values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...checks import in_prose
from ...inference.robustness.effect import Effect
from ...inference.robustness.tipping import Curve
from ...missing.imputation.shifts.levels import Odds
from ...report import tables
from ...report.formats import Report, format_number
from ...report.layout import Layout
from ...report.plots.canvas import Canvas
from ...report.plots.robustness import plot_tipping_point
from .base import Check, Display, Subject, report_lines, table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A limit within this many standard errors of zero is zero, to the precision of the search.
_NEGLIGIBLE_ERRORS = 1e-4
# The summary says so if this round share of the shifted values pass the observed range.
_NOTABLE_SHARE = 0.05


class TippingPoint(Check):
    """One effect over a range of shifts of the imputed values, as ``tipping_point`` returns it.

    Attributes
    ----------
    shift : float
        The smallest shift at which the conclusion changes, in the variable's units, on the term's
        scale or in log odds. It is NaN if no shift in the range changes the conclusion.
    shift_in_sds : float
        The same, in standard deviations of the observed values. For log odds, it is in those of
        the logistic distribution, which are 1.81.
    monte_carlo_error : float
        About the standard deviation by which another seed would move `shift`. Four times as many
        imputations halve it.
    table : DataFrame
        A row for each shift, among which are zero and any tipping point. The columns are ``shift``,
        ``shift_in_sds``, the ``imputed_mean`` of the values that were moved, and the effect's
        ``coef``, ``lower``, ``upper``, ``pvalue`` and ``std_err``. With calibrated errors, ``coef``
        is that of the model with every term, on which the interval is centred.
    rng : int
        The seed with which a fit under ``Impute(shift=...)`` has these imputations.

    Examples
    --------
    >>> tipping = res.tipping_point("x2", "x3", shifts=[-1, 1])
    >>> tipping.table["shift"].tolist()
    [-1.0, 0.0, 1.0]
    """

    def __init__(self, subject: Subject, curve: Curve) -> None:
        target = curve.shift.target
        strategy = curve.setup.plan.strategy
        self._subject = subject
        self._points = curve.points
        self._refusals = curve.refusals
        self._warnings = curve.warnings
        self._gaps = curve.gaps
        self._earlier_shifts = curve.earlier_shifts
        self._variable = target.name
        self._scale_name = target.scale_name
        self._mean_name = target.mean_name
        self._is_odds = isinstance(target, Odds)
        self._sd = target.sd
        self._strategy = strategy.label

        self.rng = curve.setup.rng
        self.shift = float(curve.tipping_shift)
        self.shift_in_sds = self.shift / self._sd
        self.monte_carlo_error = float(curve.tipping_error)

        shifts = pd.Index(list(curve.points), dtype=float)
        self.table = table_of([point.effect for point in curve.points.values()], shifts)
        self.table.insert(0, "shift", shifts)
        self.table.insert(1, "shift_in_sds", shifts / self._sd)
        self.table.insert(
            2, "imputed_mean", [point.imputed_mean for point in curve.points.values()]
        )

    def summary(
        self,
        *,
        eform: bool = False,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> Report:
        """Tabulate the effect at each shift, and say where the conclusion changes.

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
        >>> "no shift" in res.tipping_point("x2", "x3").summary().as_text()
        True
        """
        display = Display(self._subject, Layout(labels=labels, digits=digits), eform)
        number = display.layout.number

        titles = {
            0.0: "as fitted" if self._earlier_shifts else "no shift",
            self.shift: "tipping point",
        }
        rows = []
        for shift, point in self._points.items():
            title = titles.get(shift, "")
            effect = _without_rounding_error(point.effect)
            shift_cells = [number(shift), f"{shift / self._sd:.2f}", number(point.imputed_mean)]
            rows.append([title, *shift_cells, *display.cells(effect)])

        imputed_heading = "share" if self._is_odds else "mean"
        header = ["", "shift", "SDs", imputed_heading, *display.headings()]
        variable = display.layout.name(self._variable)
        title = f"The effect of {display.name} as the imputed {variable} is shifted"
        lines = report_lines(list(self._findings(display)), list(self._notes(display)))
        return Report([tables.table_of_numbers(rows, header, title)], lines)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        eform: bool = False,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the effect and its interval against the shift, with any tipping point marked.

        Parameters
        ----------
        ax, eform, labels, width
            As in `ModelAverageResults.plot_coefficients`.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.tipping_point("x2", "x3").plot()
        """
        display = Display(self._subject, Layout(labels=labels), eform)
        shift_label = f"Shift in {self._with_label(self._scale_name, display)}, for {self._gaps}"
        return plot_tipping_point(
            self.table, self.shift, self._sd, shift_label, display.axis(), Canvas(ax, width)
        )

    def _with_label(self, phrase: str, display: Display) -> str:
        """Return a phrase about the shifted variable, with the user's label for that."""
        before, _, after = phrase.rpartition(f" {self._variable}")
        label = display.layout.name(self._variable)
        return f"{before} {label}{after}" if before else display.layout.name(phrase)

    def _findings(self, display: Display) -> Iterator[str]:
        """Yield the sentences that say whether and where the conclusion changes."""
        level = self._subject.level
        unshifted = self._points[0.0]
        scale_name = self._with_label(self._scale_name, display)
        start = "Without a shift"
        if self._earlier_shifts:
            earlier_shifts = in_prose(self._earlier_shifts)
            yield f"Your fit already shifts {earlier_shifts}. These shifts add to that."
            start = "Without a further shift"
        finding = f"{start}, the {level} interval {display.conclusion(unshifted.effect)}. "

        if np.isnan(self.shift):
            lowest, highest = min(self._points), max(self._points)
            yield finding + (
                f"No shift in {scale_name} from {lowest:.4g} to {highest:.4g} "
                f"({lowest / self._sd:.3g} to {highest / self._sd:.3g} standard deviations) "
                f"changes that, for the {self._gaps}."
            )
        else:
            change = "includes" if unshifted.effect.sign else "excludes"
            direction = "raises" if self.shift > 0 else "lowers"
            tipped_mean = self._points[self.shift].imputed_mean
            yield finding + (
                f"It {change} {display.null} once a shift {direction} {scale_name} by "
                f"{abs(self.shift):.4g} ({abs(self.shift_in_sds):.2f} standard deviations) in the "
                f"{self._gaps}. The {self._with_label(self._mean_name, display)} there is then "
                f"{tipped_mean:.4g}, and not {unshifted.imputed_mean:.4g}."
            )
            share_outside = self._points[self.shift].share_outside
            if share_outside >= _NOTABLE_SHARE:
                yield (
                    f"Then {share_outside:.0%} of the moved values lie outside the observed range. "
                    "If such values are impossible, fit with Impute(bounds=...), which stops them."
                )

        own_effect = self._subject.effect
        if own_effect.has_interval and own_effect.sign != unshifted.effect.sign:
            yield (
                f"But the interval of your own fit, under {self._subject.strategy!r}, "
                f"{display.conclusion(own_effect)}. So imputing changes the conclusion before any "
                "shift does."
            )

    def _notes(self, display: Display) -> Iterator[str]:
        note = f"Every row moves the same imputations: {self._strategy}, with rng={self.rng}."
        if not np.isnan(self.monte_carlo_error):
            note += (
                f" Another seed would move the tipping point by about {self.monte_carlo_error:.2g}."
                " A fit with more, as in missing=Impute(m=200), fixes it more closely."
            )
        yield note
        if self._subject.is_calibrated:
            yield "The estimates are those of the model with every term, as the intervals are."

        mean_name = self._with_label(self._mean_name, display)
        if self._is_odds:
            yield (
                f"The table gives the {mean_name} among the moved values. The shifts are in log "
                "odds, given the model's other variables. Their standard deviation is taken as "
                f"{self._sd:.2f}, that of the logistic distribution."
            )
        else:
            yield (
                f"The table gives the {mean_name} among the moved values. The observed ones have "
                f"the standard deviation {format_number(self._sd)}."
            )

        for shift, reason in self._refusals.items():
            yield f"The curve ends before the shift {shift:.4g}. {reason}"
        yield from self._warnings


def _without_rounding_error(effect: Effect) -> Effect:
    """Return the effect with zero for a limit that was solved for zero, and not its remainder."""
    lower, upper = (
        0.0 if abs(limit) < _NEGLIGIBLE_ERRORS * effect.std_err else limit
        for limit in (effect.lower, effect.upper)
    )
    return effect._replace(lower=lower, upper=upper)
