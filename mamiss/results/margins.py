"""Average marginal effects, as the user sees them.

`inference.margins` computes the effects and their errors, for an average of coefficients or for a
flexible fit. This module labels them, and presents them as a summary or as a column of `compare`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.dataset import Dataset
from ..exceptions import warn
from ..inference.margins.slopes import marginal_effects
from ..report import tables
from ..report.formats import Report
from ..report.layout import Layout
from .column import Column, with_stars

_AS_OBSERVED = "as observed"


class MarginalEffects:
    """Average marginal effects, as ``get_margeff`` returns them.

    They can be a column of `compare`.

    Attributes
    ----------
    margeff, margeff_se, pvalues : Series
        The effects, their standard errors and their p-values, by variable or, for a categorical,
        by level. If the response has levels, they are effects on the probability of each, and that
        level comes first in the index.

    Examples
    --------
    >>> res.get_margeff().margeff.index.tolist()
    ['x2', 'x3', 'x4']
    """

    def __init__(self, fit: Any, variables: Any, at: Any, subset: Any = None) -> None:
        # `fit` is a `Results`, which cannot be imported here because its module imports this one.
        self._fit = fit
        self._is_subset = subset is not None

        margins = fit._margins(subset)
        # A condition on an imputed variable picks other rows in each completed data set.
        row_counts = [np.count_nonzero(rows.shares) for rows in margins.rows]
        self._n_rows_averaged = round(np.mean(row_counts))

        effects = marginal_effects(margins, variables, at)
        self._effects = effects
        self._evaluated_at = _describe_at(at)
        self.margeff = pd.Series(effects.pooled.value, index=effects.index, copy=True)
        self.margeff_se = pd.Series(effects.pooled.se, index=effects.index, copy=True)
        self.pvalues = pd.Series(effects.pooled.pvalue, index=effects.index, copy=True)

        for message in effects.warnings:
            warn(message)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence limits at the level ``1 - alpha``, in columns 0 and 1.

        Examples
        --------
        >>> res.get_margeff("x2").conf_int(0.1).shape
        (1, 2)
        """
        limits = np.column_stack(self._effects.pooled.interval(alpha))
        return pd.DataFrame(limits, index=self.margeff.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects as a table, with the columns of the fit's own `summary_frame`.

        Examples
        --------
        >>> res.get_margeff().summary_frame().shape
        (3, 7)
        """
        return self._effects.pooled.frame(alpha, self.margeff.index, self._effects.weights)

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
        """Return the table to print or export. The options are those of the fit's `summary`.

        Examples
        --------
        >>> "dy/dx" in res.get_margeff().summary(digits=2).as_text()
        True
        """
        layout = Layout(keep, drop, labels, digits)
        inference = self._fit._inference

        has_no_weight = self._effects.weights == 0
        frame, unlisted_notes = layout.rows(self.summary_frame(alpha), has_no_weight)
        statistic_name = "t" if inference.uses_t else "z"
        table = tables.coefficients(frame, alpha, "dy/dx", statistic_name, layout)
        if only_coefficients:
            return Report([table], tables.footnote_lines((), unlisted_notes))

        left = [
            ("Response", layout.name(self._fit._setup.dataset.response.label)),
            ("Variables", self._evaluated_at),
        ]
        right = [
            ("Rows averaged", f"{self._n_rows_averaged:,}"),
            ("Std. errors", inference.se.title() if inference.has_errors else "none"),
        ]
        header = tables.pairs(left, right, "Marginal Effects")
        notes = [*self._notes(), *unlisted_notes]
        return Report([header, table], tables.footnote_lines((), notes))

    def _notes(self) -> Iterator[str]:
        """Yield what the effects mean, and then the warnings of the effects and of the fit."""
        fit = self._fit
        model = fit._setup.plan.model

        if self._effects.has_differences:
            yield "A level's effect is its difference from the reference."
        if self._is_subset:
            yield "The effects are averaged over a subset of the rows."
        if not fit._inference.has_errors:
            yield fit._inference.why_no_errors
        yield from model.response_scale.effect_notes
        # In a linear model, the effects in a typical group are also the mean over the groups.
        if model.random_terms and not model.capabilities.additive_errors:
            yield "Effects are those in a typical group, whose random effects are zero."

        yield from fit._margin_notes
        yield from self._effects.warnings
        yield from fit._warnings

    def __mamiss_column__(self, alpha: float, eform: bool) -> Column:
        """Return the fit's column for `compare`, with the effects in place of the coefficients.

        Effects are differences and not ratios, so `eform` is ignored.
        """
        fit_column = self._fit._comparison_column(alpha)

        facts = {"Estimates": "dy/dx"}
        if self._evaluated_at != _AS_OBSERVED:
            facts["Estimates"] += f", {self._evaluated_at}"
        if self._n_rows_averaged != self._fit.nobs:
            facts["Rows averaged"] = f"{self._n_rows_averaged:,}"

        row_names = _coefficient_names_by_variable(self._fit._setup.dataset, fit_column.frame.index)
        return replace(
            fit_column,
            frame=with_stars(self.summary_frame(alpha)).rename(index=row_names),
            facts=fit_column.facts | facts,
            notes=[*fit_column.notes, *self._effects.warnings],
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return self.summary().as_text()


def _describe_at(at: Any) -> str:
    """Return, in a few words, the values at which the option ``at`` holds the variables."""
    if at is None or at == "overall":
        return _AS_OBSERVED
    if isinstance(at, Mapping):
        return ", ".join(f"{variable} = {value}" for variable, value in at.items())
    return f"at the {at}s"


def _coefficient_names_by_variable(dataset: Dataset, coefficient_names: pd.Index) -> dict[str, str]:
    """Return the name of the coefficient of each variable that is a term by itself.

    The two names may differ, as ``x`` and ``Q('x')`` do. Under the coefficient's name, a variable's
    effect shares that coefficient's row in a comparison.
    """
    names = {}
    for atom, factor in dataset.coding.factors.items():
        is_untransformed = factor.expression is None or factor.expression.is_bare_variable
        if is_untransformed and atom.label in coefficient_names:
            variable = dataset.table.variables[factor.sources[0]]
            names[variable.name] = atom.label
    return names
