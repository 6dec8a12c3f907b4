"""What the user asked for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..candidates import Rule, rule_of
from ..design.dataset import Dataset
from ..design.matrix import Design
from ..missing.balancing.options import Balance
from ..missing.imputation.options import Impute
from ..missing.ipw import IPW

# What a user may give as ``missing=``.
Missing = str | IPW | Impute | Balance


def is_auto(option: Any) -> bool:
    """Return whether an option, which may be an array, was left to "auto"."""
    return isinstance(option, str) and option == "auto"


@dataclass(frozen=True)
class Choices:
    """The options of the model; `predictors` are the columns of an IPW formula."""

    candidates: Any
    always: Any
    missing: Missing
    predictors: Design | None

    @property
    def rule(self) -> Rule | None:
        """The rule for the candidates that the user named, or None under "auto"."""
        return None if is_auto(self.candidates) else rule_of(self.candidates)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, as the user gave them.

    `listed` are the candidates that the user's own weights belong to, once a fit has fixed them.
    """

    method: Any
    select: bool
    cov_type: Any
    cov_kwds: Any
    se: str
    rng: Any
    progress: bool | None
    n_jobs: int | None
    listed: Rule | None = None


@dataclass(frozen=True)
class Call:
    """What repeats a fit on other rows: the data before any choice, and the `cuts` of ``top``."""

    dataset: Dataset
    choices: Choices
    request: FitOptions
    cuts: tuple[tuple[float | None, float | None], ...] = ()

    @property
    def lists_formulas(self) -> bool:
        """Whether the user gave the candidates themselves, as a list of formulas."""
        return bool(self.dataset.coding.formula.listed)
