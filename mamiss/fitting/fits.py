"""What fitting a batch of candidates produces."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask
from .problem import Problem


class Status(IntEnum):
    OK = 0
    SATURATED = 1
    SEPARATED = 2
    NOT_CONVERGED = 3
    NO_CRITERION = 4
    NOT_IDENTIFIED = 5

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Hints:
    """What lets a kernel save work. It may ignore them.

    Attributes
    ----------
    estimates_only : nobody will read the variances.
    start : (p,) coefficients near those of every candidate.
    secondary : it is one of many repeats of a fit, so a search may be less thorough.
    brief : it is one of hundreds, so folds are dealt only once.
    """

    estimates_only: bool = False
    start: Floats | None = None
    secondary: bool = False
    brief: bool = False


NO_HINTS = Hints()


@dataclass(frozen=True)
class Penalty:
    """A ridge's coefficients are ``axes @ b``. It shrinks all of b but the `free` first ones."""

    axes: Floats
    free: int


@dataclass(frozen=True)
class Fits:
    """M candidates on the p columns of `problem`.

    Attributes
    ----------
    mask : (M, p) the columns asked for.
    kept : (M, p) those that are not aliased on the candidate's rows.
    params : (M, p) working coefficients, padded with zeros; all zero if it failed.
    variances : (M, p) classical variances, in the user's units.
    nobs, rank, deviance, dispersion, loglike, status : (M,)
    ill_conditioned : (M,) too ill-conditioned for the normal equations.
    unbounded : (M, p) coefficients that partial separation drives to infinity.
    effects : (M, L) absorbed effects, unless they follow from the coefficients.
    nuisance : (M, k) the likelihood's further parameters, if it names any.
    ridges, strengths : (M,) if some are ridge fits, the `penalty` as people read it and as it adds
        to the information; zero for the others. Their `rank` is their degrees of freedom.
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
        """Arrays for a kernel to fill."""
        count = len(mask)
        return cls(
            problem,
            mask,
            kept=mask.copy(),
            params=np.zeros(mask.shape),
            variances=np.zeros(mask.shape),
            nobs=np.zeros(count, dtype=int),
            rank=np.zeros(count, dtype=int),
            deviance=np.full(count, np.nan),
            dispersion=np.ones(count),
            loglike=np.full(count, np.nan),
            status=np.zeros(count, dtype=np.int8),
            ill_conditioned=np.zeros(count, dtype=bool),
            unbounded=np.zeros(mask.shape, dtype=bool),
        )

    @property
    def row_set_count(self) -> int:
        """How many different sets of rows the candidates use."""
        return len(self.problem.row_sets(self.mask)[0])

    @property
    def ok(self) -> Mask:
        return self.status == Status.OK

    @property
    def shrunk(self) -> Mask:
        return np.zeros(len(self.mask), dtype=bool) if self.ridges is None else self.ridges > 0

    @property
    def df(self) -> Floats:
        """(M,) the degrees of freedom that a criterion charges for."""
        return self.rank.astype(float)

    @property
    def largest(self) -> int:
        """The fitted candidate with most columns."""
        return int(np.argmax(np.where(self.ok, self.rank, -1)))

    def assign(self, index: Ints, other: Fits) -> None:
        """Take these candidates' results from `other`, which has only them."""
        for field in fields(self):
            values = getattr(other, field.name)
            if isinstance(values, np.ndarray) and field.name != "mask":
                getattr(self, field.name)[index] = values

    def take(self, index: Ints) -> Fits:
        found: dict[str, Any] = {
            k: v[index] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **found)

    def with_penalty(self, ridges: Floats, strengths: Floats, penalty: Penalty | None) -> Fits:
        return replace(self, ridges=ridges, strengths=strengths, penalty=penalty)

    def joined(self, other: Fits) -> Fits:
        """These candidates and then the others, of which only the latter may be ridge fits."""
        first, none = self, np.zeros(len(self.mask))
        if other.penalty is not None:
            first = self.with_penalty(none, none, other.penalty)
        found: dict[str, Any] = {
            name: np.concatenate([values, getattr(other, name)])
            for name, values in vars(first).items()
            if isinstance(values, np.ndarray)
        }
        return replace(first, **found)

    def clear_failures(self) -> Fits:
        failed = ~self.ok
        self.params[failed] = self.variances[failed] = 0.0
        self.deviance[failed] = self.loglike[failed] = np.nan
        self.unbounded[failed] = False
        return self


def pearson_dispersion(pearson: Floats, nobs: Floats, total_weight: Floats, rank: Any) -> Floats:
    """Pearson's estimate, whatever the inverse probabilities happen to sum to."""
    return pearson * nobs / (np.maximum(total_weight, 1e-300) * np.maximum(nobs - rank, 1))
