"""The linear and generalised linear model, which is the default kind of model.

The numerical work is in `fitting`, and `ModelSpec` says what the pipeline expects of each method.
A *candidate* is one of the models that are averaged, and the *union model* has all their terms. A
`Problem` holds the rows of a fit, and `Fits` the candidates that were fitted to them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...fitting.dispatch import fit_family
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import glm_covariance
from ...fitting.family import GAUSSIAN, Family
from ...fitting.fits import NO_HINTS, Fits, Hints
from ...fitting.losses import Deviance, Loss
from ...fitting.problem import Problem
from ...fitting.rows import Outcome
from ...formula.grammar.terms import Formula
from ...spec.model import ModelSpec
from .base import FamilyModel, lacks_counts, read_family
from .quasi import Quasi

# A sandwich with fewer residual degrees of freedom than this round figure is too noisy to improve
# on a known dispersion.
_MIN_DF_FOR_SANDWICH = 15
# Rows are the cells of a table if they count this many cases on average, and not single ones.
_MIN_CASES_PER_CELL = 2


class GLM(FamilyModel):
    """A generalised linear model with any statsmodels family, under that family's likelihood."""

    name = "generalised linear"

    def __init__(self, family: Family) -> None:
        super().__init__(
            family,
            least_squares=family.linear,
            row_deviance=True,
            # Otherwise the default criterion would give overdispersed counts too many terms.
            rescales_deviance=family.poisson,
            t_tests=not family.known_dispersion,
        )

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self:
        """Return a GLM for any formula, since the registry asks this kind of model last."""
        return cls(read_family(family))

    def for_outcome(self, outcome: Outcome, var_weights: Floats) -> ModelSpec:
        """Return this model, or its quasi form if a family of counts was given rates or shares."""
        if lacks_counts(self.family, outcome.values, var_weights):
            return Quasi(self.family, is_automatic=True)
        return self

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        rows_are_cells = self.counts_cells(problem.y, problem.var_weights)
        return fit_family(self.family, problem, mask, hints, rows_are_cells)

    def counts_cells(self, y: Floats, var_weights: Floats) -> bool:
        """Return whether the rows are the cells of a table, which each count several cases."""
        if not self.family.known_dispersion or len(y) == 0:
            return False
        # A binomial row's cases are its trials, and any other's are its events.
        n_cases = var_weights if self.family.binomial else var_weights * y
        return bool(np.mean(n_cases) >= _MIN_CASES_PER_CELL)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        return Deviance(self.family, rows.y, rows.prior_weights)

    @property
    def extra_parameters(self) -> int:
        """One if the dispersion is estimated, which R's information criteria count too."""
        return 0 if self.family.known_dispersion else 1

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        return glm_covariance(self.family, fits, candidate, rows, how)

    def robust_covariance(self, union: Fits, groups: Ints | None) -> Covariance:
        """Return the kind of covariance for the default intervals.

        It is a sandwich, except for a small table of counts that the union model fits well. That
        gets the model's own covariance.
        """
        rows = union.problem
        residual_df = union.nobs[0] - union.rank[0]
        is_simple_sample = groups is None and (rows.row_weights == 1).all()
        is_small_table = (
            residual_df < _MIN_DF_FOR_SANDWICH
            and is_simple_sample
            and self.counts_cells(rows.y, rows.var_weights)
        )
        if is_small_table and self.overdispersion(union) is None:
            return Covariance()
        return super().robust_covariance(union, groups)

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, None]:
        """Return the family with which statsmodels refits a candidate, and no fixed scale."""
        return self.family, None

    def overdispersion(self, fits: Fits) -> tuple[float, str] | None:
        """Return the dispersion and a remedy if counts are overdispersed, and otherwise None."""
        alternatives = f"'quasi{self.family.name.lower()}'"
        # The negative binomial model refuses absorbed effects.
        if self.family.poisson and fits.problem.effects is None:
            alternatives += " or 'negativebinomial'"
        return self._overdispersion_of_counts(fits, f"Use family={alternatives}.")


LEAST_SQUARES = GLM(GAUSSIAN)
