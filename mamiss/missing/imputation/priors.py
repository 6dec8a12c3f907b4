"""The ridge penalties that serve as priors in the imputers' regressions.

They grow smoothly as the data thin out, so that one row more or less changes little. Each is
measured in rows: on a standardised column, a ridge of ``k`` has the weight of ``k`` further rows in
which the column has no slope.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats

# How sharply `shortage` switches. It is a round figure, by which half the rows that are needed give
# 0.98, and twice as many as are needed give 0.015.
_SHORTAGE_EXPONENT = 6
# A weak bend is shrunk by half when there are this many observed rows for each column. A round
# figure, which trades the bias of a missed curve against the noise of a fitted one.
_ROWS_PER_COLUMN_TO_HALVE = 5


def shortage(n_available: float, n_needed: float) -> float:
    """Return a smooth indicator of having too few rows.

    It is near one with far fewer rows than are needed, a half with just enough, and near zero with
    many more.
    """
    ratio = n_available / max(n_needed, 1.0)
    return float(1 / (1 + ratio**_SHORTAGE_EXPONENT))


def bend_ridge(n_rows: int, n_observed: float, n_columns: int) -> float:
    """Return the ridge for a *bend*, a nonlinear column that the imputer adds to a regression.

    It is ``n_rows * (5 * n_columns / n_observed)**2``. The regression has `n_columns` in all, and
    is fitted on `n_rows`, but its target is observed in only `n_observed` of them.
    """
    n_needed = _ROWS_PER_COLUMN_TO_HALVE * n_columns
    return n_rows * (n_needed / max(n_observed, 1.0)) ** 2


def faded_ridge(ridge: Floats, estimate: Floats) -> Floats:
    """Return the ridge, weakened for each coefficient whose estimate is large.

    `estimate` is in units of the residuals' standard deviation. Its square is added to the prior
    variance ``1 / ridge``, so a strong effect is hardly shrunk.
    """
    return ridge / (1 + ridge * estimate**2)


def effective_df(ridge: Floats, n_rows: int) -> float:
    """Return the effective number of parameters of standardised columns with these ridges.

    It is an approximation, which takes the columns to be uncorrelated.
    """
    return float(np.sum(n_rows / (n_rows + ridge)))
