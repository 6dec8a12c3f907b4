"""The results of fitting a batch of candidate models, which every kernel returns.

A *kernel* is a function that fits them. A *candidate* is one of the models that are averaged, and
uses a subset of the columns of a `Problem`. Its coefficients are *working* ones: they belong to the
centred and scaled columns, and ``problem.basis`` converts them to the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask
from .problem import Problem

# A floor near the smallest float, so that a candidate without rows does not divide by zero.
_MIN_TOTAL_WEIGHT = 1e-300


class Status(IntEnum):
    """How a candidate's fit ended. Only a candidate that is `OK` can get weight."""

    OK = 0
    SATURATED = 1  # it has no residual degrees of freedom
    SEPARATED = 2  # it predicts every response perfectly, with infinite coefficients
    NOT_CONVERGED = 3
    NO_CRITERION = 4  # it was fitted, but the criterion for the weights has no value for it
    NOT_IDENTIFIED = 5  # it has too few instruments, or cannot estimate a term that it must have

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Hints:
    """What the caller knows that lets a kernel save work. A kernel may ignore any of it.

    Attributes
    ----------
    estimates_only : bool
        Whether the variances will go unread.
    start : ndarray of shape (n_columns,) or None
        Working coefficients that are near those of every candidate.
    secondary : bool
        Whether the fit is one of many repeats, so that a search may be less thorough.
    brief : bool
        Whether the fit is one of hundreds, so that cross-validation splits the rows only once.
    """

    estimates_only: bool = False
    start: Floats | None = None
    secondary: bool = False
    brief: bool = False


NO_HINTS = Hints()


@dataclass(frozen=True)
class Penalty:
    """The form of a ridge penalty, which is a sum of squares of rotated coefficients b.

    Attributes
    ----------
    axes : ndarray of shape (n_columns, n_axes)
        The working coefficients are ``axes @ b``.
    free : int
        The number of leading entries of b that are not penalised.
    """

    axes: Floats
    free: int


@dataclass(frozen=True)
class Fits:
    """A batch of fitted candidates. Every array has one row for each candidate.

    Attributes
    ----------
    problem : Problem
        The rows and columns from which the candidates take theirs.
    mask : ndarray of shape (n_candidates, n_columns)
        The columns that each candidate was asked to have.
    kept : ndarray of shape (n_candidates, n_columns)
        Those of its columns that are not aliased on its rows.
    params : ndarray of shape (n_candidates, n_columns)
        The working coefficients, padded with zeros. They are all zero if the fit failed.
    variances : ndarray of shape (n_candidates, n_columns)
        The classical variances of the coefficients, in the user's units. They may be NaN after
        `Hints.estimates_only`.
    nobs : ndarray of shape (n_candidates,)
        The number of rows that each candidate was fitted on.
    rank : ndarray of shape (n_candidates,)
        The number of kept columns, plus the rank of any absorbed effects. For a ridge fit, it is
        the effective degrees of freedom, rounded.
    deviance, dispersion, loglike : ndarray of shape (n_candidates,)
        The deviance, the dispersion and the log-likelihood at the estimates.
    status : ndarray of shape (n_candidates,)
        The `Status` of each fit.
    ill_conditioned : ndarray of shape (n_candidates,)
        Whether the candidate is too ill-conditioned for the normal equations.
    unbounded : ndarray of shape (n_candidates, n_columns)
        The coefficients that partial separation drives to infinity.
    effects : ndarray of shape (n_candidates, n_levels) or None
        The absorbed effects, unless they follow from the coefficients, as in a linear model.
    nuisance : ndarray of shape (n_candidates, n_nuisances) or None
        The likelihood's further parameters, such as a variance, if it names any.
    ridges, strengths : ndarray of shape (n_candidates,) or None
        If some candidates are ridge fits, the size of each one's penalty: as it is reported to the
        user, and as it is added to the information. Both are zero for the other candidates.
    penalty : Penalty or None
        The form of the penalty that the ridge fits share.
    """

    problem: Problem
    mask: Mask
    kept: Mask
    params: Floats
    variances: Floats
    nobs: Ints
    rank: Ints
    deviance: Floats
    dispersion: Floats
    loglike: Floats
    status: Ints
    ill_conditioned: Mask
    unbounded: Mask
    effects: Floats | None = None
    nuisance: Floats | None = None
    ridges: Floats | None = None
    strengths: Floats | None = None
    penalty: Penalty | None = None

    @classmethod
    def blank(cls, problem: Problem, mask: Mask) -> Fits:
        """Return empty results for the candidates in `mask`, for a kernel to fill in place."""
        n_candidates = len(mask)
        return cls(
            problem=problem,
            mask=mask,
            kept=mask.copy(),
            params=np.zeros(mask.shape),
            variances=np.zeros(mask.shape),
            nobs=np.zeros(n_candidates, dtype=int),
            rank=np.zeros(n_candidates, dtype=int),
            deviance=np.full(n_candidates, np.nan),
            dispersion=np.ones(n_candidates),
            loglike=np.full(n_candidates, np.nan),
            status=np.zeros(n_candidates, dtype=np.int8),
            ill_conditioned=np.zeros(n_candidates, dtype=bool),
            unbounded=np.zeros(mask.shape, dtype=bool),
        )

    @property
    def row_set_count(self) -> int:
        """The number of different sets of rows that the candidates use."""
        row_sets, _ = self.problem.row_sets(self.mask)
        return len(row_sets)

    @property
    def ok(self) -> Mask:
        """Whether each candidate was fitted successfully."""
        return self.status == Status.OK

    @property
    def shrunk(self) -> Mask:
        """Whether each candidate is a ridge fit."""
        if self.ridges is None:
            return np.zeros(len(self.mask), dtype=bool)
        return self.ridges > 0

    @property
    def df(self) -> Floats:
        """The degrees of freedom that a criterion charges each candidate for."""
        return self.rank.astype(float)

    @property
    def largest(self) -> int:
        """The position of the successfully fitted candidate with the highest rank."""
        return int(np.argmax(np.where(self.ok, self.rank, -1)))

    def _arrays(self) -> dict[str, Any]:
        """Return the attributes that have a row for each candidate, by name."""
        attributes = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in attributes.items() if isinstance(value, np.ndarray)}

    def assign(self, index: Ints, other: Fits) -> None:
        """Overwrite the results of the candidates at `index` by `other`, which has only them."""
        for name, values in other._arrays().items():
            if name != "mask":
                getattr(self, name)[index] = values

    def take(self, index: Ints) -> Fits:
        """Return the results of the candidates at `index`."""
        selected = {name: values[index] for name, values in self._arrays().items()}
        return replace(self, **selected)

    def with_penalty(self, ridges: Floats, strengths: Floats, penalty: Penalty | None) -> Fits:
        """Return the same results, marked as those of ridge fits."""
        return replace(self, ridges=ridges, strengths=strengths, penalty=penalty)

    def joined(self, other: Fits) -> Fits:
        """Return these candidates followed by the `other` ones, which alone may be ridge fits."""
        leading = self
        if other.penalty is not None:
            unpenalised = np.zeros(len(self.mask))
            leading = self.with_penalty(unpenalised, unpenalised, other.penalty)

        concatenated: dict[str, Any] = {
            name: np.concatenate([values, getattr(other, name)])
            for name, values in leading._arrays().items()
        }
        return replace(leading, **concatenated)

    def clear_failures(self) -> Fits:
        """Erase the estimates of the candidates that failed, in place, and return the results."""
        has_failed = ~self.ok
        self.params[has_failed] = 0.0
        self.variances[has_failed] = 0.0
        self.deviance[has_failed] = np.nan
        self.loglike[has_failed] = np.nan
        self.unbounded[has_failed] = False
        return self


def pearson_dispersion(
    pearson: Floats, nobs: Floats | Ints, total_weight: Floats, rank: Floats | Ints | float
) -> Floats:
    """Return Pearson's estimate of the dispersion, ``pearson / (nobs - rank)``.

    The chi-square `pearson` is first divided by the mean row weight, ``total_weight / nobs``, so
    that the estimate does not depend on what the inverse probabilities happen to sum to.
    """
    residual_df = np.maximum(nobs - rank, 1)
    return pearson * nobs / (np.maximum(total_weight, _MIN_TOTAL_WEIGHT) * residual_df)
