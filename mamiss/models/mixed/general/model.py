"""The linear, binomial or Poisson model with random slopes or several groupings.

This is the `ModelSpec` through which the pipeline fits the *candidates*, the models that are
averaged, and gets their covariances. The likelihood is in `marginal`, and `kernels` maximises it.

A *bar* is a part of the formula such as ``(1 + x | g)``. Its *grouping* divides the rows into
levels, and each of its *random terms* is an intercept or a slope that differs between them. A
level's effects are ``L u``, with a Cholesky factor L and standard normal u, and the *modes* are the
likeliest u given the data. A candidate's `nuisance` holds the variances and covariances of the
random terms, followed in a linear model by the variance of the errors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from ....arrays import Floats, Ints, Mask
from ....checks import listing
from ....exceptions import MamissError
from ....fitting.effects.levels import nested
from ....fitting.errors.covariance import Covariance
from ....fitting.errors.sandwich import score_covariance
from ....fitting.family import Family
from ....fitting.fits import NO_HINTS, Fits, Hints
from ....fitting.losses import Loss
from ....fitting.parameters import ParameterLayout
from ....fitting.problem import Problem
from ....fitting.rows import ModelRows, Outcome
from ....formula.coding import Coding
from ....formula.grammar.terms import Formula, SpecialTerm
from ....spec.model import candidate_rows
from ...batches import Kernel, fit_batches
from ...glm.base import Pearson
from ..base import MIN_INVERSE_DF, MixedModel, mixed_family
from .effects import TINY_VARIANCE
from .kernels import LaplaceKernel, LinearKernel
from .limits import check_size
from .marginal import LaplaceLoss, LinearLoss, MarginalLikelihood, Modes
from .sparsity import Span
from .terms import RandomPart, groupings_of, read_random_part

# Effects count as perfectly correlated if their correlation matrix has an eigenvalue below this.
# It is a round figure, which for two effects means a correlation beyond 0.999.
_SINGULAR_EIGENVALUE = 1e-3
# Satterthwaite's shares are 0 / 0 at a variance of zero, but have a limit there. So each variance
# is raised by this small share of a level's noise.
_ADDED_VARIANCE_FOR_DF = 1e-4
# This keeps a level's reliabilities invertible where its rows say nothing of some effect.
_RELIABILITY_RIDGE = 1e-12


class RandomEffects(MixedModel):
    """A model with any of lme4's random terms.

    Its estimates and classical errors are those of lme4: lmer with REML=FALSE, and glmer.
    `MixedModel.covariances` can then correct the errors for having few groups.

    The random terms depend on the design's columns. So the model that `claim` returns has only the
    `bars`, and `for_coding` later returns one that has its `random_part` too.
    """

    name = "mixed"
    score_remarks = ("Rows are predicted as predict() does, for new groups.",)

    def __init__(
        self, family: Family, bars: Sequence[SpecialTerm], random_part: RandomPart | None = None
    ) -> None:
        super().__init__(family)
        self._bars = bars
        self._n_slope_only_columns = 0
        # This is about the nanoseconds that a row adds to the fit of one candidate.
        self.row_cost = 900 if family.linear else 6000

        if random_part is not None:
            self.random_part = random_part
            self.random_terms = random_part.terms
            self.nuisances = random_part.covariance_names
            if family.linear:
                self.nuisances += ("residual_variance",)

    # Reading the formula and the data

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        """Return the model if the formula has any bar."""
        if not formula.random_specials:
            return None
        return cls(mixed_family(family), formula.random_specials)

    def label_columns(self, formula: Formula) -> list[tuple[str, ...]]:
        """Return for each grouping the columns of the data that are crossed to form it."""
        return groupings_of(self._bars)

    def for_coding(self, coding: Coding) -> RandomEffects:
        """Return the model with its random terms, now that the design's columns are known."""
        formula = coding.formula
        model = RandomEffects(
            self.family, formula.random_specials, read_random_part(formula.random_specials, coding)
        )
        is_slope_only = coding.term_of >= len(formula.fixed_terms)
        model._n_slope_only_columns = int(np.count_nonzero(is_slope_only))
        return model

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        """Give no parameter to the last columns, which serve a random slope alone."""
        n_fixed = len(names) - self._n_slope_only_columns
        return ParameterLayout(
            names[:n_fixed], np.arange(n_fixed), n_unused_columns=self._n_slope_only_columns
        )

    def check_rows(self, rows: ModelRows, outcome: Outcome) -> None:
        """Refuse a random part that is too large, or that these rows cannot identify."""
        check_size(self.random_part, rows.groupings)
        super().check_rows(rows, outcome)
        self._check_groupings_differ(rows)
        self._check_slopes_vary(rows)
        # This comes last, so that the bar that it advises has passed the other checks.
        if self.random_part.refusal is not None:
            raise MamissError(self.random_part.refusal)

    def _check_groupings_differ(self, rows: ModelRows) -> None:
        """Refuse the same intercept or slope in two groupings that divide the rows alike."""
        for first, second in combinations(self.random_terms, 2):
            if first.column != second.column:
                continue
            first_codes = rows.groupings[first.grouping]
            second_codes = rows.groupings[second.grouping]
            if nested(first_codes, second_codes) and nested(second_codes, first_codes):
                raise MamissError(
                    f"{first.group!r} and {second.group!r} group the rows alike, so their effects "
                    "cannot be told apart. Keep one of them."
                )

    def _check_slopes_vary(self, rows: ModelRows) -> None:
        """Refuse a random slope of a column that is constant within every level."""
        assert rows.slopes is not None
        slope_terms = [term for term in self.random_terms if term.column is not None]
        for term, values in zip(slope_terms, rows.slopes.T, strict=True):
            is_observed = ~np.isnan(values)
            codes = rows.groupings[term.grouping]
            if nested(codes[is_observed], values[is_observed]):
                raise MamissError(
                    f"{term.name!r} does not vary within any level of {term.group!r}, so it can "
                    f"have no slope there. Write that bar without it, as in (1 | {term.group})."
                )

    # Fitting

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        """Fit the candidates whose columns are the rows of `mask`, by maximum likelihood."""
        kernel: Kernel
        if self.family.linear:
            kernel = partial(LinearKernel, self.family, self.random_part)
        else:
            kernel = partial(
                LaplaceKernel,
                self.family,
                self.random_part,
                exact_covariances=not hints.estimates_only,
            )
        return fit_batches(problem, mask, kernel, len(self.nuisances))

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        """Return the loss of a linear predictor, at the variances of the model with all terms."""
        nuisance = union().nuisance
        assert nuisance is not None
        likelihood, cholesky = self._likelihood(rows, nuisance[0])
        if self.family.linear:
            return LinearLoss(likelihood, cholesky)
        return LaplaceLoss(likelihood, cholesky)

    def _likelihood(
        self, rows: Problem, nuisance: Floats, added_variance: float = TINY_VARIANCE
    ) -> tuple[MarginalLikelihood, Floats]:
        """Return the likelihood of these rows, and the factor L of `nuisance` as a batch of one."""
        dispersion = self.dispersion_of(nuisance)
        likelihood = MarginalLikelihood(self.family, self.random_part, rows, dispersion)
        theta = likelihood.effects.theta_of(nuisance, added_variance)
        return likelihood, likelihood.effects.cholesky(theta[None])

    def _at_estimates(
        self, fits: Fits, candidate: int, rows: Problem, added_variance: float = TINY_VARIANCE
    ) -> tuple[MarginalLikelihood, Modes]:
        """Return a fitted candidate's likelihood, and its modes."""
        assert fits.nuisance is not None
        likelihood, cholesky = self._likelihood(rows, fits.nuisance[candidate], added_variance)
        with np.errstate(all="ignore"):
            eta = rows.Z @ fits.params[candidate] + rows.offset
            return likelihood, likelihood.modes(eta[None], cholesky)

    # Inference

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        """Return the classical or clustered covariance of one candidate's coefficients.

        A sandwich takes the covariance of the random effects as known.
        """
        self.check_clusters(rows, how)
        if how.kind == "nonrobust" and not self.family.linear:
            return self._laplace_covariance(fits, candidate, rows)

        likelihood, modes = self._at_estimates(fits, candidate, rows)
        Z = rows.Z[:, fits.kept[candidate]]
        whitened = likelihood.whitened(modes, Z)
        inverse_information = np.linalg.inv(whitened.T @ whitened)
        if how.kind == "nonrobust":
            return inverse_information

        eta_gradient, _ = likelihood.gradients(modes)
        scores = Z * eta_gradient.T
        if how.jackknife:
            # The jackknife needs each cluster's share of the information. Below the data's rows,
            # `whitened` has a row for each effect, which goes with the first row that has it.
            n_rows = len(rows.y)
            row_effects = likelihood.effects.sparsity.row_effects
            first_rows = np.unique(row_effects, return_index=True)[1] // row_effects.shape[1]
            rows = rows.pooled(np.r_[np.arange(n_rows), first_rows])
            scores = np.vstack([scores, 0 * whitened[n_rows:]])
        return score_covariance(inverse_information, scores, whitened, rows, how)

    def _laplace_covariance(self, fits: Fits, candidate: int, rows: Problem) -> Floats:
        """Return the classical covariance with a link, which allows for the estimated variances."""
        assert fits.nuisance is not None
        kept = fits.kept[candidate]
        kernel = LaplaceKernel(self.family, self.random_part, rows)
        with np.errstate(all="ignore"):
            covariances = kernel.covariances(
                fits.params[[candidate]], fits.nuisance[[candidate]], kept[None]
            )
        return covariances[0][np.ix_(kept, kept)]

    def contrast_df(self, fits: Fits, contrasts: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for each contrast of the one fit in `fits`.

        A grouping's `share` is the part of the contrast's variance that lies between its levels.
        Each part is treated as a mean square, so the reciprocal of the degrees of freedom is

            sum over groupings of share^2 / df_between + (1 - largest share)^2 / df_within.

        With a link, the variance within the levels is known, and `df_within` is infinite.
        `contrasts` has the shape (n_contrasts, n_columns).
        """
        rows = candidate_rows(self, fits, 0)
        likelihood, modes = self._at_estimates(fits, 0, rows, _ADDED_VARIANCE_FOR_DF)
        kept = fits.kept[0]
        n_rows = len(rows.y)

        whitened = likelihood.whitened(modes, rows.Z[:, kept])
        covariance = np.linalg.inv(whitened.T @ whitened)
        solved = covariance @ contrasts[:, kept].T
        variances = np.maximum(np.einsum("kq,qk->q", solved, contrasts[:, kept]), 1e-300)

        inverse_df = np.zeros(len(contrasts))
        largest_share = np.zeros(len(contrasts))
        df_resid = float(n_rows - kept.sum())
        for span, reliabilities in _reliabilities(likelihood, modes):
            between_information = _between_information(whitened[n_rows:], span, reliabilities)
            between_variances = np.einsum("kq,kq->q", solved, between_information @ solved)
            share = between_variances.clip(0, variances) / variances
            largest_share = np.maximum(largest_share, share)

            # This many of the coefficients are in effect estimated between the levels. The means
            # of all the grouping's terms together cost only one degree of freedom.
            n_between_params = np.trace(covariance @ between_information)
            df_spent = max(n_between_params - span.n_terms + 1, 1)
            df_between = max(span.n_levels - df_spent, 1)
            inverse_df += share**2 / df_between
            df_resid = df_resid - span.n_levels * span.n_terms + n_between_params

        df_within = max(df_resid, 1) if self.family.linear else np.inf
        return 1 / (inverse_df + (1 - largest_share) ** 2 / df_within + MIN_INVERSE_DF)

    # Reporting

    def pearson(self, fits: Fits, candidate: int) -> Pearson:
        """Return Pearson's statistic of one candidate, given its predicted random effects.

        An effect costs between zero and one degree of freedom, the more the less it is shrunk.
        """
        rows = candidate_rows(self, fits, candidate)
        likelihood, modes = self._at_estimates(fits, candidate, rows)
        df_effects = 0.0
        for _, reliabilities in _reliabilities(likelihood, modes):
            df_effects += np.einsum("gkk->", reliabilities)  # the sum of the levels' traces
        df_resid = max(len(rows.y) - fits.rank[candidate] - df_effects, 1.0)

        # A score is w (y - mean) and the information is w times the variance, for prior weights w.
        squared_residuals = modes.scores[0] ** 2
        variances = modes.information[0]
        return Pearson(squared_residuals, variances, rows.row_weights, df_resid)

    def nuisance_remarks(self, nuisance: Floats) -> Iterable[str]:
        """Yield remarks on variances of zero, and on effects that are perfectly correlated."""
        terms = self.random_terms
        covariance = self.random_part.covariance_matrix(nuisance)
        sds = np.sqrt(covariance.diagonal())

        for term, sd in zip(terms, sds, strict=True):
            if sd == 0:
                yield (
                    f"The variance of {term.name!r} between levels of {term.group!r} is estimated "
                    "as zero: they differ no more than chance would make them. The fit stands."
                )

        for block in self.random_part.blocks:
            varying = [i for i in block if sds[i] != 0]
            if not varying:
                continue
            sd_products = np.outer(sds[varying], sds[varying])
            correlations = covariance[np.ix_(varying, varying)] / sd_products
            if np.linalg.eigvalsh(correlations)[0] < _SINGULAR_EIGENVALUE:
                yield (
                    f"The effects {listing(terms[i].name for i in varying)} of "
                    f"{terms[varying[0]].group!r} are estimated as perfectly correlated, which "
                    "lme4 calls a singular fit. It stands, though the data cannot tell them apart."
                )

    def random_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> list[tuple[Ints, Floats]]:
        """Return each random term's levels and likeliest effects, given the fixed terms' `eta`."""
        assert rows.model_rows is not None
        likelihood, cholesky = self._likelihood(rows, nuisance)
        with np.errstate(all="ignore"):
            modes = likelihood.modes(eta[None], cholesky)
            working_effects = likelihood.effects.multiply(cholesky, modes.u)[0]
        effects_by_term = likelihood.effects.in_user_units(working_effects)

        labels = [np.unique(codes) for codes in rows.model_rows.groupings]
        # The likelihood raised each variance a little, but a variance of zero has effects of zero.
        has_variance = self.random_part.covariance_matrix(nuisance).diagonal() > 0
        return [
            (labels[term.grouping], effects_by_term[i] * has_variance[i])
            for i, term in enumerate(self.random_terms)
        ]


def _reliabilities(likelihood: MarginalLikelihood, modes: Modes) -> Iterator[tuple[Span, Floats]]:
    """Yield each grouping's span, and how closely the effects of its levels are fitted.

    A level's reliability is the identity less the covariance of its u given the data. It is zero if
    the effects are shrunk to nothing, and the identity if they are not shrunk at all. The array of
    a grouping has the shape (span.n_levels, span.n_terms, span.n_terms).
    """
    sparsity = likelihood.effects.sparsity
    n_terms = likelihood.effects.n_terms
    for span in sparsity.spans:
        # The covariances are stored for each combination of levels, and any with the level will do.
        first_effects = sparsity.cell_effects[:, span.terms.start]
        cell_of_level = np.unique(first_effects, return_index=True)[1]
        covariances = modes.cell_inverses[0, cell_of_level].reshape(-1, n_terms, n_terms)
        yield span, np.eye(span.n_terms) - covariances[:, span.terms, span.terms]


def _between_information(u_by_column: Floats, span: Span, reliabilities: Floats) -> Floats:
    """Return the information on the coefficients that comes from comparing a grouping's levels.

    `u_by_column`, of shape (n_effects, n_columns), has the u that fits each fixed column. The
    result is the sum of ``u' R^-1 u`` over the levels, where R is a level's reliability.
    """
    u_by_level = u_by_column[span.effects].reshape(span.n_levels, span.n_terms, -1)
    ridge = _RELIABILITY_RIDGE * np.eye(span.n_terms)
    unshrunk = np.linalg.solve(reliabilities + ridge, u_by_level)
    return np.einsum("gki,gkj->ij", u_by_level, unshrunk)
