"""Quasi-Poisson and quasi-binomial: the family's likelihood over one dispersion (QAIC)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask
from ...exceptions import MamissError
from ...fitting.dispatch import fit_family
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import glm_covariance
from ...fitting.family import Family
from ...fitting.fits import NO_HINTS, Fits, Hints, Status
from ...fitting.losses import Deviance, Loss
from ...fitting.problem import Problem
from ...fitting.rows import Outcome
from ...fitting.validation.accuracy import Predicted, Score
from ...formula.grammar.terms import Formula
from ..refusals import NO_ARM
from .accuracy import family_scores
from .base import FamilyModel, lacks_counts, read_family


class Quasi(FamilyModel):
    """The dispersion is Pearson's, from the model with every column on the complete rows.

    It is `uncounted` if the user asked for the family itself, but the response holds no counts.
    `counted` says that it holds some, whichever was asked for.
    """

    name, criterion_prefix, nuisances = "quasi", "Q", ("dispersion",)

    def __init__(self, family: Family, uncounted: bool = False) -> None:
        super().__init__(family, t_tests=True, refuses=NO_ARM)
        self.title, self.uncounted = f"Quasi-{self.title}", uncounted
        self.counted = not uncounted

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        return cls(read_family(family)) if family in ("quasipoisson", "quasibinomial") else None

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        rows, p = problem.complete, mask.shape[1]
        plain = partial(fit_family, self.family, hints=hints)
        union = plain(rows, np.ones((1, p), dtype=bool)) if len(rows.y) else None
        fits = plain(problem, mask)
        if union is not None and union.status[0] == Status.SEPARATED:
            if not fits.ok.any():
                return fits
            union = fits.take(np.array([fits.largest]))
        if union is None or not union.ok[0]:
            status = Status.SATURATED if union is None else Status(union.status[0])
            raise MamissError(
                f"A quasi-likelihood takes its dispersion from the model with all {p:,} columns, "
                f"which is {status.label} on {len(rows.y):,} complete rows. Use fewer terms, or "
                "missing='impute' if the data have gaps."
            )
        dispersion = max(self.pearson(union, 0).ratio, 1e-100)
        each = np.full(len(mask), dispersion)
        return replace(
            fits,
            variances=fits.variances * dispersion,
            loglike=fits.loglike / dispersion,
            dispersion=each,
            nuisance=each[:, None],
        )

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        return Deviance(self.family, rows.y, rows.prior / union().dispersion[0])

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        return glm_covariance(self.family, fits, candidate, rows, how)

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, float]:
        return self.family, float(fits.dispersion[candidate])

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        return family_scores(self.family, rows, self.family.binomial and self.counted)

    def for_outcome(self, outcome: Outcome, var_weights: Floats) -> Quasi:
        found = copy(self)
        found.counted = not lacks_counts(self.family, outcome.values, var_weights)
        return found

    def warnings(self, name: str, outcome: Outcome, weights: Floats, robust: bool) -> Iterable[str]:
        if self.uncounted and self.family.binomial and not robust:
            yield (
                f"The response {name!r} holds shares, and each is taken to be as precise as any "
                "other of its size. Write cbind(successes, failures), or give the trials as "
                "var_weights. For a fraction that has no trials, use cov_type='HC0'."
            )

    def remarks(self, name: str) -> Iterable[str]:
        if self.uncounted:
            remedy = (
                "cbind(successes, failures)" if self.family.binomial else "them, with exposure="
            )
            yield (
                f"The response {name!r} holds no counts, so its dispersion is estimated, as with "
                f"family='quasi{self.family.name.lower()}'. If you have the counts behind it, use "
                f"{remedy}."
            )
