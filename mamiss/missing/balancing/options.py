"""The user's options for balancing, which `strategy.py` binds to a data set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...checks import column_names


@dataclass(frozen=True)
class Balance:
    """Weight the complete rows so that they reproduce what the incomplete rows say.

    Each pattern of gaps gets a fit of its own, and the complete rows are weighted until they give
    that fit too. Every candidate is then fitted on the weighted complete rows. Nothing is drawn at
    random, and no distribution is assumed for a covariate.

    It assumes that a row's missing values are like those of the complete rows that share its
    observed values, the response among them.

    Parameters
    ----------
    auxiliary : list of str, optional
        Columns outside the model that predict the missing values, or which rows have gaps. They
        may have gaps of their own, if at least half of the complete rows have them all.

    Examples
    --------
    >>> from mamiss import Balance, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).data
    >>> missing = Balance(auxiliary=["x2"])
    >>> ModelAverage.from_formula("y ~ x3 + x4", data, missing=missing).fit().nobs
    100
    """

    auxiliary: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.auxiliary is not None:
            names = column_names("Balance(auxiliary=...)", self.auxiliary)
            object.__setattr__(self, "auxiliary", names)
