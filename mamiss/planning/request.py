"""The user's options, as planning receives them.

`Choices` holds the options that were given when the model was built, and `FitOptions` those given
to ``fit``. Either may still say "auto". A `Call` joins both to the data.
"""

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


def is_auto(option: object) -> bool:
    """Return whether an option, which may be an array, was left to "auto"."""
    return isinstance(option, str) and option == "auto"


@dataclass(frozen=True)
class Choices:
    """The options that were given when the model was built.

    Attributes
    ----------
    candidates : str or options object
        How the candidates are formed, such as "all" or ``Screened()``.
    always : str, list of str or None
        The terms that are in every candidate.
    missing : str, IPW, Impute or Balance
        The strategy for missing values.
    propensity_columns : Design or None
        The columns of the propensity model, if ``IPW`` was given a formula.
    """

    candidates: Any
    always: Any
    missing: Missing
    propensity_columns: Design | None

    @property
    def rule(self) -> Rule | None:
        """The rule that forms the candidates which the user named, or None under "auto"."""
        if is_auto(self.candidates):
            return None
        return rule_of(self.candidates)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `ModelAverage.fit`, as the user gave them.

    Attributes
    ----------
    method, select, cov_type, cov_kwds, se, rng, progress, n_jobs
        See `ModelAverage.fit`. `method` may be an array or Series of the user's own weights.
    fixed_candidates : Rule or None
        The candidates that the user's own weights belong to, once a fit has fixed them. A repeat
        of the fit on other rows must keep those candidates.
    """

    method: Any
    select: bool
    cov_type: Any
    cov_kwds: Any
    se: str
    rng: Any
    progress: bool | None
    n_jobs: int | None
    fixed_candidates: Rule | None = None


@dataclass(frozen=True)
class Call:
    """All that is needed to plan a fit, or to repeat it on other rows, as validation does.

    Attributes
    ----------
    dataset : Dataset
        The data, before planning has left out any row or term.
    choices : Choices
        The options of the model.
    fit_options : FitOptions
        The options of the fit.
    cuts : tuple of (delta, weight)
        The arguments of each call of ``top``, which kept only the leading candidates.
    """

    dataset: Dataset
    choices: Choices
    fit_options: FitOptions
    cuts: tuple[tuple[float | None, float | None], ...] = ()

    @property
    def lists_formulas(self) -> bool:
        """Whether the user gave the candidates themselves, as a list of formulas."""
        return bool(self.dataset.coding.formula.listed)
