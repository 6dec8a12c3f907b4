"""What the three checks of robustness share: the coefficient in question, and how they show it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...inference.robustness.effect import Effect
from ...report import tables
from ...report.formats import Report, format_fixed
from ...report.layout import Layout
from ...report.plots.robustness import EffectAxis


@dataclass(frozen=True)
class Subject:
    """The coefficient whose robustness is checked, as the user's own fit has it.

    Attributes
    ----------
    name : str
        The name of the coefficient.
    link : str
        The name of the link, which says what the coefficient's exponential is.
    alpha : float
        Every interval has the level ``1 - alpha``.
    effect : Effect
        The fit's estimate and interval.
    nobs : int
        The number of rows that the fit used.
    strategy, errors : str
        The labels of its treatment of the gaps, and of its standard errors.
    is_optional : bool
        Whether some candidates may lack its term, so that averaging shrinks it.
    is_calibrated : bool
        Whether its intervals are those of the model with every term.
    """

    name: str
    link: str
    alpha: float
    effect: Effect
    nobs: int
    strategy: str
    errors: str
    is_optional: bool
    is_calibrated: bool

    @property
    def level(self) -> str:
        """The intervals' level, such as "95%"."""
        return f"{100 * (1 - self.alpha):g}%"


@dataclass(frozen=True)
class Display:
    """How a summary or a plot shows the subject: under which names, and whether as a ratio."""

    subject: Subject
    layout: Layout
    eform: bool

    @property
    def name(self) -> str:
        return self.layout.name(self.subject.name)

    @property
    def null(self) -> str:
        """The value that stands for no effect, as text."""
        return "1" if self.eform else "zero"

    def number(self, coefficient: float) -> str:
        """Return a coefficient or a limit as text."""
        with np.errstate(over="ignore"):
            return self.layout.number(np.exp(coefficient) if self.eform else coefficient)

    def headings(self) -> list[str]:
        """Return the headings of the columns that `cells` fills."""
        estimate = tables.ratio_name(self.subject.link) if self.eform else "coef"
        return [estimate, *tables.limit_headings(self.subject.alpha), "p-value"]

    def cells(self, effect: Effect) -> list[str]:
        """Return the estimate, its limits and its p-value as text."""
        # An average is exactly zero only if no candidate with weight has the term.
        estimate = "excluded" if effect.coef == 0 else self.number(effect.coef)
        limits = [self.number(effect.lower), self.number(effect.upper)]
        return [estimate, *limits, format_fixed(effect.pvalue)]

    def conclusion(self, effect: Effect) -> str:
        """Return where an interval lies, as words that follow "the interval"."""
        return {1: "lies above", -1: "lies below", 0: "includes"}[effect.sign] + f" {self.null}"

    def axis(self) -> EffectAxis:
        """Return what a plot needs for the axis of the effect."""
        kind = tables.ratio_name(self.subject.link).capitalize() if self.eform else "Coefficient"
        (name,) = self.layout.readable([self.subject.name])
        label = f"{kind} of {name}, {self.subject.level} interval"
        return EffectAxis(label, is_ratio=self.eform)


class Check(ABC):
    """The base of the checks' results, which print as their summaries."""

    table: pd.DataFrame

    @abstractmethod
    def summary(self) -> Report:
        """Summarise the check."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def table_of(effects: Sequence[Effect], index: pd.Index) -> pd.DataFrame:
    """Return a frame with a row for each effect."""
    frame = pd.DataFrame(effects, index=index, columns=Effect._fields)
    return frame[["coef", "lower", "upper", "pvalue", "std_err"]]


def report_lines(findings: Sequence[str], notes: Sequence[str]) -> list[str]:
    """Return the lines beneath a check's tables: what it found, and then the numbered notes."""
    note_lines = tables.footnote_lines((), notes)
    return [*findings, "", *note_lines] if note_lines else list(findings)
