"""The linear and generalised linear model."""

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

# A sandwich of fewer residuals than this is too noisy to improve on a known dispersion.
_FEW_RESIDUALS = 15


class GLM(FamilyModel):
    """Any statsmodels family, with its own likelihood."""

    name = "generalised linear"

    def __init__(self, family: Family) -> None:
        super().__init__(
            family,
            least_squares=family.linear,
            row_deviance=True,
            rescales_deviance=family.poisson,  # in other units, counts are as many times as noisy
            t_tests=not family.known_dispersion,
        )

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self:
        return cls(read_family(family))

    def for_outcome(self, outcome: Outcome, var_weights: Floats) -> ModelSpec:
        uncounted = lacks_counts(self.family, outcome.values, var_weights)
        return Quasi(self.family, uncounted=True) if uncounted else self

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        cells = self.counts_cells(problem.y, problem.var_weights)
        return fit_family(self.family, problem, mask, hints, cells)

    def counts_cells(self, y: Floats, var_weights: Floats) -> bool:
        if not self.family.known_dispersion or not len(y):
            return False
        return bool(np.mean(var_weights if self.family.binomial else var_weights * y) >= 2)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        return Deviance(self.family, rows.y, rows.prior)

    @property
    def extra_parameters(self) -> int:
        """As in R, an estimated dispersion is one."""
        return int(not self.family.known_dispersion)

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        return glm_covariance(self.family, fits, candidate, rows, how)

    def robust_covariance(self, union: Fits, groups: Ints | None) -> Covariance:
        """Return the model's own covariance for a small table of counts that it fits well."""
        rows = union.problem
        few = union.nobs[0] - union.rank[0] < _FEW_RESIDUALS
        plain = groups is None and (rows.row_weights == 1).all()
        is_table = few and plain and self.counts_cells(rows.y, rows.var_weights)
        if is_table and self.overdispersion(union) is None:
            return Covariance()
        return super().robust_covariance(union, groups)

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, None]:
        return self.family, None

    def overdispersion(self, fits: Fits) -> tuple[float, str] | None:
        other = " or 'negativebinomial'" * (self.family.poisson and fits.problem.effects is None)
        return self._excess(fits, f"Use family='quasi{self.family.name.lower()}'{other}.")


LEAST_SQUARES = GLM(GAUSSIAN)
