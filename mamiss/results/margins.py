"""Average marginal effects, as the user sees them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import warn
from ..inference.margins.slopes import marginal_effects
from ..report import tables
from ..report.formats import Report
from ..report.layout import Layout
from .column import Column, starred


class MarginalEffects:
    """What ``get_margeff`` returns. It can be a column of `compare`.

    Attributes
    ----------
    margeff, margeff_se, pvalues : Series
        By variable or, for a categorical, by level. If the response has levels, they are effects on
        the chance of each, and that level comes first in the index.

    Examples
    --------
    >>> res.get_margeff().margeff.index.tolist()
    ['x2', 'x3', 'x4']
    """

    def __init__(self, fit: Any, variables: Any, at: Any, subset: Any = None) -> None:
        margins = fit._margins(subset)
        self._fit = fit
        self._rows = round(np.mean([np.count_nonzero(rows.shares) for rows in margins.rows]))
        self._subset = subset is not None
        self._slopes = slopes = marginal_effects(margins, variables, at)
        self._where = "as observed" if at is None or at == "overall" else f"at the {at}s"
        if isinstance(at, Mapping):
            self._where = ", ".join(f"{name} = {value}" for name, value in at.items())
        self.margeff, self.margeff_se, self.pvalues = (
            pd.Series(values, slopes.index, copy=True)
            for values in (slopes.pooled.value, slopes.pooled.se, slopes.pooled.pvalue)
        )
        for text in slopes.warnings:
            warn(text)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        Examples
        --------
        >>> res.get_margeff("x2").conf_int(0.1).shape
        (1, 2)
        """
        return pd.DataFrame(
            np.column_stack(self._slopes.pooled.interval(alpha)), self.margeff.index
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A tidy table, with the columns of the fit's own `summary_frame`.

        Examples
        --------
        >>> res.get_margeff().summary_frame().shape
        (3, 7)
        """
        return self._slopes.pooled.frame(alpha, self.margeff.index, self._slopes.weights)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        only_coefficients: bool = False,
    ) -> Report:
        """The table to print or export; the options are those of the fit's `summary`.

        Examples
        --------
        >>> "dy/dx" in res.get_margeff().summary(digits=2).as_text()
        True
        """
        layout, inference = Layout(keep, drop, labels, digits), self._fit._inference
        frame, unlisted = layout.rows(self.summary_frame(alpha), self._slopes.weights == 0)
        table = tables.coefficients(
            frame, alpha, "dy/dx", "t" if inference.student else "z", layout
        )
        if only_coefficients:
            return Report([table], tables.numbered((), unlisted))
        errors = inference.se.title() if inference.has_errors else "none"
        header = tables.pairs(
            [
                ("Response", layout.name(self._fit._setup.dataset.response.label)),
                ("Variables", self._where),
            ],
            [("Rows averaged", f"{self._rows:,}"), ("Std. errors", errors)],
            "Marginal Effects",
        )
        return Report([header, table], tables.numbered((), [*self._notes(), *unlisted]))

    def _notes(self) -> list[str]:
        fit = self._fit
        notes = ["A level's effect is its difference from the reference."] * self._slopes.levels
        notes += ["The effects are averaged over a subset of the rows."] * self._subset
        if not fit._inference.has_errors:
            notes.append(fit._inference.why_no_errors)
        model = fit._setup.plan.model
        notes += model.response_scale.effect_notes
        if model.random_terms and not model.capabilities.additive_errors:
            notes.append("Effects are those in a typical group, whose random effects are zero.")
        return [*notes, *fit._margin_notes, *self._slopes.warnings, *fit._warnings]

    def __mamiss_column__(self, alpha: float, eform: bool) -> Column:
        column = self._fit._column(alpha)
        facts = {"Estimates": "dy/dx" + f", {self._where}" * (self._where != "as observed")}
        if self._rows != self._fit.nobs:
            facts["Rows averaged"] = f"{self._rows:,}"
        # A variable that is a term of its own, such as Q('x'), shares that term's row.
        dataset = self._fit._setup.dataset
        names = {
            dataset.table.variables[factor.sources[0]].name: atom.label
            for atom, factor in dataset.coding.factors.items()
            if (factor.expression is None or factor.expression.bare)
            and atom.label in column.frame.index
        }
        return replace(
            column,
            frame=starred(self.summary_frame(alpha)).rename(index=names),
            facts=column.facts | facts,
            notes=[*column.notes, *self._slopes.warnings],
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return self.summary().as_text()
