"""Which kind of covariance a fit is to have."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ...arrays import Ints
from .survey import Survey

KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC")


@dataclass(frozen=True)
class Covariance:
    """A statsmodels `cov_type` with its keywords.

    Attributes
    ----------
    groups : (rows of the design, 1 or 2) integer labels.
    grouped : they are the model's own ``groups``.
    units : for a survey's sandwich, the number of rows or groups that were sampled.
    jackknife : scores are corrected for leverage, in every family.
    factor : multiplies a classical covariance.
    restricted : the classical covariance of a mixed model is corrected for having few groups.
    survey : the design of a stratified or finite sample, which then sets the whole sandwich.
    default : the user left `cov_type` out, so calibrated errors may use a more robust one.
    """

    kind: str = "nonrobust"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    groups: Ints | None = None
    grouped: bool = False
    units: int | None = None
    jackknife: bool = False
    factor: float = 1.0
    survey: Survey | None = None
    default: bool = False
    restricted: bool = False

    @property
    def is_stored(self) -> bool:
        """Whether its variances are those that the fits hold, but for the `factor`."""
        return self.kind == "nonrobust" and not self.restricted

    @property
    def label(self) -> str:
        if self.survey is not None:
            return "survey, " + ("jackknife" if self.jackknife else "design")
        if self.jackknife and self.groups is not None:
            return "cluster (CR3)"
        return self.kind if self.units is None else "survey" + ", cluster" * self.grouped
