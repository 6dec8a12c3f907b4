"""The description of which kind of covariance a fit is to have.

Planning builds it from the user's options, and the other modules of this folder compute it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ...arrays import Ints
from .survey import Survey

# The values of `cov_type`, which are named as in statsmodels.
KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC")


@dataclass(frozen=True)
class Covariance:
    """A kind of covariance, with all that is needed to compute it.

    Attributes
    ----------
    kind : str
        One of `KINDS`.
    keywords : mapping
        The options of that kind, as in the `cov_kwds` of statsmodels.
    groups : ndarray of shape (n_design_rows, 1 or 2) or None
        The integer codes of every row's cluster, in one or two dimensions of clustering.
    grouped : bool
        Whether those clusters are the model's own ``groups``.
    units : int or None
        With sampling weights, the number n of rows or groups that were sampled. The sandwich is
        then multiplied by n / (n - 1), as in R's svyglm.
    jackknife : bool
        Whether the scores are corrected for leverage, in every family.
    factor : float
        The model's `small_sample_factor`, by which calibrated errors multiply a classical
        ("nonrobust") covariance. It is otherwise one.
    survey : Survey or None
        The design of a stratified or finite sample, which then sets the whole sandwich.
    default : bool
        Whether the user left `cov_type` out, so that calibrated errors may use a more robust kind.
    restricted : bool
        Whether the classical covariance of a mixed model is corrected for having few groups.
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
        """Whether its variances are those that a `Fits` already holds, apart from the `factor`."""
        return self.kind == "nonrobust" and not self.restricted

    @property
    def label(self) -> str:
        """The name of this covariance in a summary."""
        if self.survey is not None:
            return "survey, jackknife" if self.jackknife else "survey, design"
        if self.jackknife and self.groups is not None:
            return "cluster (CR3)"
        if self.units is not None:
            return "survey, cluster" if self.grouped else "survey"
        return self.kind
