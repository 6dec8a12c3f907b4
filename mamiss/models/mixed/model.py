"""The linear, binomial or Poisson model with one random intercept, written ``(1 | g)``.

This is the `ModelSpec` through which the pipeline fits the candidates, which are the models that
are averaged, and gets their covariances. The likelihood is in `laplace`, and is maximised in
`kernels`. `Fits` holds fitted candidates, and its `nuisance` has each one's variance of the
intercepts, followed in a linear model by the variance of the errors.

`Z` holds the columns of the fixed terms, and is not the random effects' matrix of lme4. A group's
*mode* is its likeliest intercept given its rows, in units of the intercepts' standard deviation
`sd`. Its *curvature* is ``1 + sd^2 V``, where V is the sum of its rows' information. The functions
of `laplace` serve a batch of fits, so the arrays of a single fit have a first axis of length one.
"""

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
from .base import MIN_INVERSE_DF, MixedModel, mixed_family
from .general.terms import RandomPart
from .kernels import LaplaceKernel, LinearKernel
from .laplace import InterceptLikelihood, InterceptLoss, LaplaceObjective, Modes
from .new_groups import exact_mean_and_variance


class RandomIntercept(MixedModel):
    """A model with one random intercept for each group.

    `RandomEffects` could fit it too, but this is the commonest case and has faster kernels of its
    own. Its estimates and errors are those of lme4: lmer with REML=FALSE, and glmer.
    """

    name = "random intercept"
    score_remarks = ("Rows are predicted as predict() does, for a new group.",)

    def __init__(self, family: Family, group: str) -> None:
        super().__init__(family)
        self.random_terms = (RandomTerm(grouping=0, group=group, column=None, name="Intercept"),)
        self.random_part = RandomPart(self.random_terms, blocks=((0,),))

        # `row_cost` is about the nanoseconds that a row adds to the fit of one candidate.
        if family.linear:
            self.nuisances = ("group_variance", "residual_variance")
            self.row_cost = 120
        else:
            self.nuisances = ("group_variance",)
            self.row_cost = 900

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        """Return the model if the formula's only random effect is the intercept of one grouping."""
        bars = formula.random_specials
        if not bars:
            return None

        # A bar is a term such as (1 | g). Sets are compared because a:b and b:a are one grouping.
        grouping = bars[0].columns
        for bar in bars:
            if bar.terms != (INTERCEPT,) or set(bar.columns) != set(grouping):
                return None
        return cls(mixed_family(family), group=":".join(grouping))

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        """Fit the candidates whose columns are the rows of `mask`, by maximum likelihood."""
        kernel = LinearKernel if self.family.linear else LaplaceKernel
        return fit_batches(problem, mask, partial(kernel, self.family), len(self.nuisances))

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        """Return minus twice the log-likelihood of `rows`, as a function of the linear predictor.

        A criterion minimises this over the candidates' weights. The variances are held at those of
        the model with all terms, which `union` fits when it is called.
        """
        nuisance = union().nuisance
        assert nuisance is not None
        return InterceptLoss(self._likelihood(rows, nuisance[0]), sd=np.sqrt(nuisance[0, 0]))

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        """Return the classical or clustered covariance of one candidate's coefficients."""
        likelihood, modes, sd = self._at_estimates(fits, candidate, rows)
        self.check_clusters(rows, how)

        kept = fits.kept[candidate]
        Z = rows.Z[:, kept]
        n_rows, n_columns = Z.shape
        # This is the information of generalised least squares, which takes the variances as known.
        whitened = likelihood.whitened(modes, Z)
        information = whitened.T @ whitened
        scores = Z * likelihood.eta_gradient(modes, sd).T

        if sd.any() and not self.family.linear:
            # As in glmer, the standard deviation is not taken as known, but as one more parameter.
            # At zero it is left out, since `sd_scores` divides by it.
            params = np.append(fits.params[candidate, kept], sd)
            _, _, informations = LaplaceObjective(likelihood, Z, rows.offset)(params[None])
            information = informations[0]
            scores = np.column_stack([scores, likelihood.sd_scores(modes, sd)])
            # `whitened` now serves only for the clusters' leverages, but must match `scores`.
            whitened = np.column_stack([whitened, np.zeros(n_rows)])

        covariance = score_covariance(np.linalg.inv(information), scores, whitened, rows, how)
        return covariance[:n_columns, :n_columns]

    def contrast_df(self, fits: Fits, contrasts: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each contrast of the one fit in `fits`.

        They are ``1 / (share^2 / df_between + (1 - share)^2 / df_within)``, where `share` is the
        part of the contrast's variance that comes from the groups' means. In a binomial or Poisson
        model the variance within the groups is known, and so has infinite degrees of freedom.

        `contrasts` has the shape (n_contrasts, n_columns).
        """
        rows = candidate_rows(self, fits, 0)
        likelihood, modes, _ = self._at_estimates(fits, 0, rows)
        kept = fits.kept[0]
        Z = rows.Z[:, kept]
        n_rows, n_columns = Z.shape

        whitened = likelihood.whitened(modes, Z)
        information = whitened.T @ whitened
        # A group's weighted mean has the variance sd^2 + 1 / V, from its intercept and its rows.
        # Its weighted sum is V times that mean, and so has the variance V times the curvature.
        variances_of_sums = likelihood.group_sums(modes.information) * modes.curvature
        weighted_sums = likelihood.group_sums(Z.T * modes.information[0])
        whitened_means = weighted_sums / np.sqrt(np.maximum(variances_of_sums, 1e-300))
        between_information = whitened_means @ whitened_means.T

        solved = np.linalg.solve(information, contrasts[:, kept].T)
        variances = np.einsum("kq,qk->q", solved, contrasts[:, kept])
        between_variances = np.einsum("kq,kq->q", solved, between_information @ solved)
        share = between_variances / np.maximum(variances, 1e-300)

        # This many of the coefficients are in effect estimated from the groups' means.
        n_between_params = np.trace(np.linalg.solve(information, between_information))
        df_between = max(likelihood.n_groups - n_between_params, 1)
        df_within = np.inf
        if self.family.linear:
            df_within = max(n_rows - likelihood.n_groups - n_columns + n_between_params, 1)
        return 1 / (share**2 / df_between + (1 - share) ** 2 / df_within + MIN_INVERSE_DF)

    def pearson(self, fits: Fits, candidate: int) -> Pearson:
        """Return Pearson's statistic of one candidate, given its predicted intercepts.

        An intercept costs ``1 - 1 / curvature`` degrees of freedom: none if it is shrunk to zero,
        and one if it is not shrunk at all.
        """
        rows = candidate_rows(self, fits, candidate)
        _, modes, _ = self._at_estimates(fits, candidate, rows)
        df_intercepts = (1 - 1 / modes.curvature).sum()
        df_resid = max(len(rows.y) - fits.rank[candidate] - df_intercepts, 1.0)

        # Under a canonical link, the score is w (y - mean) and its variance is the information,
        # where w is the row's prior weight.
        squared_residuals = modes.scores[0] ** 2
        variances = modes.information[0]
        return Pearson(squared_residuals, variances, rows.row_weights, df_resid)

    def random_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> list[tuple[Ints, Floats]]:
        """Return the groups' labels and likeliest intercepts, given the fixed terms' `eta`.

        The list has one such pair for each random term, and so only one here.
        """
        assert rows.model_rows is not None
        sd = np.sqrt(nuisance[None, :1])
        modes = self._likelihood(rows, nuisance).modes(eta[None], sd)
        intercepts = (sd * modes.u)[0]
        return [(np.unique(rows.model_rows.labels), intercepts)]

    def new_group_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the variance of a new intercept; in a logit, by exact likelihood."""
        if not self.family.binomial:
            return super().new_group_effects(rows, eta, nuisance)
        likelihood = self._likelihood(rows, nuisance)
        mean, variance = exact_mean_and_variance(likelihood, eta, float(nuisance[0]))
        return np.array([mean]), np.array([[variance]])

    def _likelihood(self, rows: Problem, nuisance: Floats) -> InterceptLikelihood:
        return InterceptLikelihood(self.family, rows, self.dispersion_of(nuisance))

    def _at_estimates(
        self, fits: Fits, candidate: int, rows: Problem
    ) -> tuple[InterceptLikelihood, Modes, Floats]:
        """Return a candidate's likelihood, its modes, and its intercepts' sd of shape (1, 1)."""
        assert fits.nuisance is not None
        nuisance = fits.nuisance[candidate]
        likelihood = self._likelihood(rows, nuisance)
        sd = np.sqrt(nuisance[None, :1])
        eta = rows.Z @ fits.params[candidate] + rows.offset
        return likelihood, likelihood.modes(eta[None], sd), sd
