"""The result of ``specifications``: one effect under each set of controls.

The *optional controls* are the terms that a set may have or lack. If the sets were sampled, shares
and means are taken over the random ones alone, since the others were chosen for their fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...checks import counted, in_prose, listing
from ...inference.robustness.specifications import Specified
from ...report import tables
from ...report.formats import Report, TextTable, format_fixed
from ...report.layout import Layout
from ...report.plots.robustness import plot_specifications
from .base import Check, Display, Subject, report_lines, table_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A summary and a plot show at most so many controls, which keeps them to a page.
_MAX_CONTROLS_SHOWN = 20
# Weights whose sum falls short of one by less than this have lost only rounding error.
_WEIGHT_TOLERANCE = 1e-6


class Specifications(Check):
    """One effect under each set of controls, as ``specifications`` returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each set, labelled by its right-hand side. The columns are ``coef``, ``lower``,
        ``upper``, ``pvalue``, ``std_err``, the number of rows ``nobs``, and the set's ``weight`` in
        the fit. A set that could not be fitted has NaN, and no rows.
    controls : DataFrame
        The same rows, with a column for each optional control that is true where a set has it.
    influence : Series
        How far adding each control moves the coefficient on average, with the largest move first.
        These are the slopes in a regression of the sets' estimates on `controls`. Controls that
        always go together share one entry.
    most_influential : str or None
        The control that moves the coefficient most, or None if none is optional.
    is_sampled : bool
        Whether the sets are only a sample of all that there are.

    Examples
    --------
    >>> specifications = res.specifications("x2")
    >>> list(specifications.controls)
    ['x3', 'x4']
    """

    def __init__(
        self, subject: Subject, specified: Specified, related_terms: Sequence[str]
    ) -> None:
        sets = specified.sets
        space = sets.space
        self._subject = subject
        self._effects = [specification.effect for specification in specified.specifications]
        self._is_representative = sets.is_representative
        self._related_terms = related_terms

        index = pd.Index(list(space.labels(sets.terms)), name="specification", dtype=object)
        self.table = table_of(self._effects, index).assign(
            nobs=[specification.nobs for specification in specified.specifications],
            weight=specified.weights,
        )
        control_names = [space.names[term] for term in space.optional]
        self.controls = pd.DataFrame(sets.terms[:, space.optional], index, control_names)
        self.is_sampled = sets.is_sample

        self._is_counted = sets.is_representative & self.table["coef"].notna().to_numpy()
        self._units = _joined_controls(self.controls)
        self.influence = _mean_changes(self._units[self._is_counted], self.table[self._is_counted])
        self.most_influential = self.influence.index[0] if self.influence.notna().any() else None

    def summary(
        self,
        *,
        eform: bool = False,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> Report:
        """Tabulate the range of the effect over the sets, and how far each control moves it.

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
        >>> "Every control" in res.specifications("x2").summary().as_text()
        True
        """
        display = Display(self._subject, Layout(labels=labels, digits=digits), eform)
        all_tables = [self._range_table(display)]
        if self.most_influential is not None:
            all_tables.append(self._control_table(display))
        return Report(all_tables, report_lines(list(self._findings(display)), list(self._notes())))

    def plot(
        self,
        *,
        eform: bool = False,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the specification curve: the sets' effects in rising order, over their controls.

        Parameters
        ----------
        eform, labels, width
            As in `ModelAverageResults.plot_coefficients`.

        Returns
        -------
        matplotlib Figure
            It has two axes, for the curve and for the grid of controls.

        Examples
        --------
        >>> figure = res.specifications("x2").plot()
        """
        display = Display(self._subject, Layout(labels=labels), eform)
        order = self._in_rising_order(self.table["coef"].notna().to_numpy())
        shown = list(self.influence.index[:_MAX_CONTROLS_SHOWN])
        grid = self._units[shown].iloc[order].set_axis(display.layout.readable(shown), axis=1)

        sets_label = counted(len(order), "sampled set" if self.is_sampled else "set")
        sets_label += " of controls, in order of their estimates"
        if len(shown) < len(self.influence):
            sets_label += f" (the {len(shown)} of {len(self.influence)} controls that matter most)"
        average = self._subject.effect.coef
        table = self.table.iloc[order]
        return plot_specifications(table, grid, average, sets_label, display.axis(), width)

    def _in_rising_order(self, is_included: np.ndarray) -> np.ndarray:
        positions = np.flatnonzero(is_included)
        return positions[np.argsort(self.table["coef"].to_numpy()[positions], kind="stable")]

    def _range_table(self, display: Display) -> TextTable:
        """Return the table of the average, the two extreme sets, and the spread of the others."""
        position_by_title = {}
        n_controls = self.controls.sum(axis=1).to_numpy()
        if n_controls.min() == 0:
            position_by_title["No optional control"] = int(n_controls.argmin())
        if n_controls.max() == self.controls.shape[1] > 0:
            position_by_title["Every control"] = int(n_controls.argmax())

        fitted = self._in_rising_order(self.table["coef"].notna().to_numpy())
        counted_sets = self._in_rising_order(self._is_counted)
        if len(counted_sets) > 2:
            position_by_title["Lowest estimate"] = fitted[0]
            position_by_title["Median estimate"] = counted_sets[len(counted_sets) // 2]
            position_by_title["Highest estimate"] = fitted[-1]

        subject = self._subject
        rows = [["The average", *display.cells(subject.effect), f"{subject.nobs:,}", ""]]
        for title, position in position_by_title.items():
            cells = display.cells(self._effects[position])
            n_rows = self.table["nobs"].iloc[position]
            weight = format_fixed(self.table["weight"].iloc[position])
            if n_rows == 0:
                rows.append([title, "no estimate", *cells[1:], "", weight])
            else:
                rows.append([title, *cells, f"{n_rows:,}", weight])

        sets = counted(len(self.table), "sampled set" if self.is_sampled else "set")
        title = f"The effect of {display.name} under {sets} of controls"
        return tables.table_of_numbers(rows, ["", *display.headings(), "rows", "weight"], title)

    def _control_table(self, display: Display) -> TextTable:
        """Return the table of how far each control moves the effect."""
        estimates = self.table["coef"][self._is_counted]
        rows = []
        for name, change in self.influence.dropna().head(_MAX_CONTROLS_SHOWN).items():
            # These are the regression's means, in which the other controls stay as they are.
            mean_without = estimates.mean() - change * self._units[name][self._is_counted].mean()
            means = [mean_without, mean_without + change]
            rows.append([display.layout.name(name), *map(display.number, [*means, change])])

        header = ["", "mean without", "mean with", "factor" if display.eform else "change"]
        return tables.table_of_numbers(rows, header, "How far each control moves the effect")

    def _findings(self, display: Display) -> Iterator[str]:
        """Yield the sentences on the range of the effect, and on the control that moves it most."""
        estimates = self.table["coef"].dropna()
        if estimates.empty:
            yield "No set of controls gives an estimate."
            return
        if len(self.table) == 1:
            yield "No control is optional, so there is only one set. Put fewer terms in always=."
            return

        lowest, highest = display.number(estimates.min()), display.number(estimates.max())
        finding = f"The estimates range from {lowest} to {highest}."
        conclusions = pd.Series(
            [
                display.conclusion(effect)
                for effect, is_counted in zip(self._effects, self._is_counted, strict=True)
                if is_counted and effect.has_interval
            ]
        )
        if not conclusions.empty:
            clauses = [f"{words} in {n:,}" for words, n in conclusions.value_counts().items()]
            sets = counted(len(conclusions), "random set" if self.is_sampled else "set")
            finding += f" Of {sets}, the {self._subject.level} interval {in_prose(clauses)}."
        yield finding

        if self.most_influential is not None:
            change = self.influence.iloc[0]
            if display.eform:
                move = f"multiplies the ratio by {display.number(change)}"
            else:
                direction = "raises" if change > 0 else "lowers"
                move = f"{direction} the estimate by {display.number(abs(change))}"
            name = display.layout.name(self.most_influential)
            yield f"The control that moves the effect most is {name}. On average, it {move}."

    def _notes(self) -> Iterator[str]:
        subject = self._subject
        has_estimate = self.table["coef"].notna()
        if self.table["nobs"][has_estimate].nunique() > 1:
            rows = "Each set has all the rows that it can use, so the rows move the effect too."
        elif subject.strategy == "none":
            rows = "All the sets have the same rows."
        else:
            rows = f"All the sets have the same rows, and use the strategy {subject.strategy!r}."
        errors = subject.errors.removeprefix("calibrated").removeprefix(", ") or "nonrobust"
        yield f"{rows} Each interval is that of one model, with the fit's errors ({errors})."

        if self.is_sampled:
            n_random = self._is_representative.sum()
            yield (
                f"The sets are too many to fit, so {n_random:,} were sampled at random. The other "
                f"{len(self.table) - n_random:,} are the smallest, the largest and the fit's "
                "leading candidates. Raise max_sets= for more."
            )
        if self._related_terms:
            yield (
                f"In a set with {listing(self._related_terms)}, the coefficient is the effect at "
                "one point, where the variables are zero. In the other sets it is an overall one. "
                "Centre the variables, or put the term in always=."
            )

        total_weight = self.table["weight"].sum()
        if total_weight < 1 - _WEIGHT_TOLERANCE:
            yield (
                f"These sets have {total_weight:.1%} of the fit's weight. The rest is on "
                "candidates that lack this term, are penalised, or were not sampled."
            )
        n_unfitted = (~has_estimate).sum()
        if n_unfitted:
            yield (
                f"In {counted(n_unfitted, 'set')} there is no estimate, because the rows are too "
                "few, or the fit is separated or does not converge."
            )
        n_untested = (has_estimate & self.table["lower"].isna()).sum()
        if n_untested:
            yield f"In {counted(n_untested, 'set')} the estimate has no valid interval."


def _joined_controls(controls: pd.DataFrame) -> pd.DataFrame:
    """Return the grid of controls, with one column for any that are in just the same sets."""
    names_by_column: dict[bytes, list[str]] = {}
    for name, column in controls.items():
        names_by_column.setdefault(column.to_numpy().tobytes(), []).append(name)
    columns = {" + ".join(names): controls[names[0]] for names in names_by_column.values()}
    return pd.DataFrame(columns, index=controls.index)


def _mean_changes(controls: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """Regress the estimates on the controls, and return the slopes with the largest first.

    Over all the subsets of independent controls, a slope is the mean difference between two sets
    that differ in that control alone. It is NaN for a control that is in all the sets or in none.
    """
    changes = pd.Series(np.nan, index=controls.columns, name="change")
    varies = controls.nunique() > 1
    if varies.any():
        X = controls.loc[:, varies].to_numpy(dtype=float)
        changes[varies] = np.linalg.lstsq(X - X.mean(axis=0), table["coef"], rcond=None)[0]
    return changes.sort_values(key=np.abs, ascending=False, kind="stable")
