"""A random intercept in a linear, binomial or Poisson model, by maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import score_covariance
from ...fitting.family import Family
from ...fitting.fits import NO_HINTS, Fits, Hints
from ...fitting.losses import Loss
from ...fitting.problem import Problem
from ...formula.grammar.terms import INTERCEPT, Formula
from ...spec.model import RandomTerm, candidate_rows
from ..batches import fit_batches
from ..glm.base import Pearson
from .base import MixedModel, mixed_family
from .general.terms import RandomPart
from .kernels import LaplaceKernel, LinearKernel
from .laplace import Derivatives, Integrated, MarginalLoss, Modes


class RandomIntercept(MixedModel):
    """One intercept for each group, which is the commonest case and has much faster kernels.

    Its estimates and errors are those of lme4: lmer with REML=FALSE, and glmer.
    """

    name = "random intercept"
    score_remarks = ("Rows are predicted as predict() does, with a random intercept of zero.",)

    def __init__(self, family: Family, group: str) -> None:
        super().__init__(family)
        self.nuisances = ("group_variance", "residual_variance")[: 1 + family.linear]
        self.row_cost = 120 if family.linear else 900
        self.random_terms = (RandomTerm(0, group, None, "Intercept"),)
        self.part = RandomPart(self.random_terms, ((0,),))

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        bars = formula.bars
        if {bar.terms for bar in bars} != {(INTERCEPT,)} or any(
            set(bar.columns) != set(bars[0].columns) for bar in bars
        ):
            return None
        return cls(mixed_family(family), ":".join(bars[0].columns))

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        kernel = LinearKernel if self.family.linear else LaplaceKernel
        return fit_batches(problem, mask, partial(kernel, self.family), len(self.nuisances))

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        nuisance = union().nuisance
        assert nuisance is not None
        return MarginalLoss(
            Integrated(self.family, rows, *nuisance[0, 1:]), np.sqrt(nuisance[0, 0])
        )

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        kept, (model, at, size) = fits.kept[candidate], self._fitted(fits, candidate, rows)
        self.check_clusters(rows, how)
        Z = rows.Z[:, kept]
        design = model.whitened(at, Z)
        information, scores, k = design.T @ design, Z * model.gradient(at, size).T, Z.shape[1]
        if size.any() and not model.family.linear:  # as in glmer, the size is not taken as known
            params = np.append(fits.params[candidate, kept], size)[None]
            information = Derivatives(model, Z, rows.offset)(params)[2][0]
            scores = np.column_stack([scores, model.size_scores(at, size)])
            design = np.column_stack([design, np.zeros(len(Z))])
        return score_covariance(np.linalg.inv(information), scores, design, rows, how)[:k, :k]

    def contrast_df(self, fits: Fits, contrasts: Floats) -> Floats:
        """Satterthwaite's, from the share of each variance that lies between the groups."""
        rows, kept = candidate_rows(self, fits, 0), fits.kept[0]
        (model, at, _), Z = self._fitted(fits, 0, rows), rows.Z[:, kept]
        design = model.whitened(at, Z)
        solved = np.linalg.solve(design.T @ design, contrasts[:, kept].T)
        # What each group's mean adds to the information, with its own rows' noise.
        means = model.sums(Z.T * at.v[0]) / np.sqrt(np.maximum(model.sums(at.v) * at.D, 1e-300))
        between, total = means @ means.T, np.einsum("kq,qk->q", solved, contrasts[:, kept])
        share = np.einsum("kq,kq->q", solved, between @ solved) / np.maximum(total, 1e-300)
        spent, count = np.trace(np.linalg.solve(design.T @ design, between)), at.u.size
        within = max(len(Z) - count - Z.shape[1] + spent, 1) if model.family.linear else np.inf
        return 1 / (share**2 / max(count - spent, 1) + (1 - share) ** 2 / within + 1e-12)

    def pearson(self, fits: Fits, candidate: int) -> Pearson:
        """Given the intercepts, each of which costs as much freedom as it is fitted closely."""
        rows = candidate_rows(self, fits, candidate)
        at = self._fitted(fits, candidate, rows)[1]
        room = max(len(rows.y) - fits.rank[candidate] - (1 - 1 / at.D).sum(), 1.0)
        return Pearson(at.r[0] ** 2, at.v[0], rows.row_weights, room)

    def random_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> list[tuple[Ints, Floats]]:
        assert rows.model_rows is not None
        size = np.sqrt(nuisance[None, :1])
        modes = Integrated(self.family, rows, *nuisance[1:]).modes(eta[None], size)
        return [(np.unique(rows.model_rows.labels), (size * modes.u)[0])]

    def _fitted(
        self, fits: Fits, candidate: int, rows: Problem
    ) -> tuple[Integrated, Modes, Floats]:
        assert fits.nuisance is not None
        variance, *dispersion = fits.nuisance[candidate]
        model, size = Integrated(self.family, rows, *dispersion), np.sqrt([[variance]])
        return model, model.modes((rows.Z @ fits.params[candidate] + rows.offset)[None], size), size
