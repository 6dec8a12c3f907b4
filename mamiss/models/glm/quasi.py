"""Quasi-Poisson and quasi-binomial models, whose variance is the family's times a dispersion.

A *candidate* is one of the models that are averaged, and the *union model* has all their terms. The
coefficients are those of the ordinary GLM. Every candidate's log-likelihood is divided by the same
dispersion, which turns AIC into QAIC. `ModelSpec` says what the pipeline expects of each method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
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

# This floor only prevents a division by zero after a perfect fit.
_MIN_DISPERSION = 1e-100


class Quasi(FamilyModel):
    """A Poisson or binomial model with Pearson's dispersion, from the union model's complete rows.

    Attributes
    ----------
    is_automatic : bool
        Whether the user asked for the plain family, and got this model because the response holds
        rates or shares without counts.
    holds_counts : bool
        Whether the response holds counts, whichever family was asked for.
    """

    name = "quasi"
    criterion_prefix = "Q"
    nuisances = ("dispersion",)

    def __init__(self, family: Family, is_automatic: bool = False) -> None:
        super().__init__(family, t_tests=True, refuses=NO_ARM)
        self.title = f"Quasi-{self.title}"
        self.is_automatic = is_automatic
        self.holds_counts = not is_automatic

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        if family not in ("quasipoisson", "quasibinomial"):
            return None
        return cls(read_family(family))

    def for_outcome(self, outcome: Outcome, var_weights: Floats) -> Quasi:
        """Return a copy of the model that knows whether the response holds counts."""
        model = copy(self)
        model.holds_counts = not lacks_counts(self.family, outcome.values, var_weights)
        return model

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        """Fit the candidates as ordinary GLMs, and rescale them by the common dispersion."""
        complete_rows = problem.complete
        n_complete = len(complete_rows.y)
        n_candidates, n_columns = mask.shape
        if n_complete == 0:
            raise _no_dispersion_error(Status.SATURATED, n_columns, n_complete)

        every_column = np.ones((1, n_columns), dtype=bool)
        union = fit_family(self.family, complete_rows, every_column, hints)
        fits = fit_family(self.family, problem, mask, hints)
        if union.status[0] == Status.SEPARATED:
            if not fits.ok.any():
                return fits  # The pipeline then reports the separation.
            # The largest candidate that could be fitted stands in for the union model.
            union = fits.take(np.array([fits.largest]))
        if not union.ok[0]:
            raise _no_dispersion_error(Status(union.status[0]), n_columns, n_complete)

        dispersion = max(self.pearson(union, candidate=0).ratio, _MIN_DISPERSION)
        dispersions = np.full(n_candidates, dispersion)
        return replace(
            fits,
            variances=fits.variances * dispersion,
            loglike=fits.loglike / dispersion,
            dispersion=dispersions,
            nuisance=dispersions[:, None],
        )

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        """Return the family's deviance, divided by the dispersion."""
        return Deviance(self.family, rows.y, rows.prior_weights / union().dispersion[0])

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        return glm_covariance(self.family, fits, candidate, rows, how)

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, float]:
        """Return the family with which statsmodels refits a candidate, and the scale to fix."""
        return self.family, float(fits.dispersion[candidate])

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        counts_successes = self.family.binomial and self.holds_counts
        return family_scores(self.family, rows, counts_successes)

    def warnings(self, name: str, outcome: Outcome, weights: Floats, robust: bool) -> Iterable[str]:
        """Yield a warning if shares came without trials, and the errors are not robust to that."""
        if self.is_automatic and self.family.binomial and not robust:
            yield (
                f"The response {name!r} holds shares, and each is taken to be as precise as any "
                "other of its size. Write cbind(successes, failures), or give the trials as "
                "var_weights. For a fraction that has no trials, use cov_type='HC0'."
            )

    def remarks(self, name: str) -> Iterable[str]:
        """Yield a note for the summary if this model took the place of the plain family."""
        if not self.is_automatic:
            return

        if self.family.binomial:
            remedy = "use cbind(successes, failures)"
        else:
            remedy = "make them the response, and give their base as exposure="
        yield (
            f"The response {name!r} holds no counts, so its dispersion is estimated, as with "
            f"family='quasi{self.family.name.lower()}'. If you have the counts behind it, {remedy}."
        )


def _no_dispersion_error(status: Status, n_columns: int, n_complete: int) -> MamissError:
    """Return the error for a union model whose fit failed with this `status`."""
    return MamissError(
        f"A quasi-likelihood takes its dispersion from the model with all {n_columns:,} columns, "
        f"which is {status.label} on {n_complete:,} complete rows. Use fewer terms, or "
        "missing='impute' if the data have gaps."
    )
