"""Standard errors of what a flexible average predicts.

The candidates of a flexible average are ridge fits on one set of *features*, such as curves and
products of the covariates. Each *kind* of candidate multiplies the features by its own scales, and
leaves some out with a scale of zero. The loss is a deviance. Long data add candidates of boosted
trees, whose sums are further features.

A response with levels has ``n_equations`` linear predictors, one for each level but the reference,
and a coefficient for each feature in each. A feature's coefficients are then adjacent, and
``n_params = n_features * n_equations``.
"""

from __future__ import annotations

from functools import cached_property
from itertools import compress

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...arrays import Floats, Ints
from ...exceptions import MamissError
from ...fitting.shrinkage.ridge import penalties_of
from ...flexible.average import FlexibleEstimate, dispersion, held_out_units
from ...flexible.kinds import KINDS
from ...flexible.paths import arranged_features
from ...flexible.trees.boosting import unlearnt_share
from ...flexible.trees.candidates import N_FOLDS, TREE_KINDS
from ..errors.pooling import Pooled

# A response with levels gets no errors beyond so many parameters. Each weighted candidate needs a
# factorisation, whose time grows with their cube. It is a round figure.
_MOST_PARAMETERS = 3000
# This share is added to the diagonal of a Hessian, so that rounding cannot make it indefinite.
_JITTER = 1e-13


class FlexibleInference:
    """The covariance of a flexible average's coefficients, and the errors that follow from it.

    It has the attributes that margins, curves and summaries ask of any fit's inference.
    """

    has_errors = True
    uses_t = False  # intervals use the normal distribution, and not Student's t
    se = "penalised"

    def __init__(self, estimate: FlexibleEstimate) -> None:
        self.estimate = estimate
        self.estimates = [estimate]
        self.covered_columns = np.arange(len(estimate.sample.design.names))

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, of shape (n_params, n_params).

        With the candidates' weights w and coefficients b, and their average b_bar, it is ::

            sum_m w_m [ H_m^-1 (S + 2 phi P_m) H_m^-1  +  (b_m - b_bar) (b_m - b_bar)' ]

        P_m is the Hessian of the candidate's penalty, and H_m that of its penalised loss. The
        three parts are these:

        - S, the sum of squares and products of the held-out scores, gives the candidate's noise.
        - The penalty, read as a prior, gives the likely size of its bias. The loss is -2 phi times
          the log-likelihood, for the dispersion phi, so that prior's covariance is 2 phi P_m^-1.
        - The last term is the spread between the candidates.

        Boosted trees have no sandwich. In its place they get that of the best ridge, for the smooth
        part of the function, plus `_covariance_of_trees`. The jackknife in that has only four
        degrees of freedom, and alone would too often be far too small.
        """
        estimate = self.estimate
        n_equations = estimate.sample.model.link.equations
        design = estimate.sample.design.take(estimate.rows.rows)
        Z = arranged_features(estimate.sample.model, estimate.rows, estimate.fitted_features())
        _check_size(Z.shape[1] - len(estimate.forests), n_equations)

        loss_hessian = self._loss_hessian(Z)
        meat = self._score_products(Z, held_out_units(design))
        prior_scale = 2 * dispersion(estimate.loss, estimate.held_out_eta)

        weights = estimate.weighting.weights
        is_trees = np.isin(estimate.table["kind"], TREE_KINDS)
        sandwich_weights = np.where(is_trees, 0.0, weights)
        best_ridge = np.argmin(np.where(is_trees, np.inf, estimate.table["deviance"]))
        sandwich_weights[best_ridge] += weights[is_trees].sum()

        covariance = np.zeros(loss_hessian.shape)
        for candidate in np.flatnonzero(sandwich_weights).tolist():
            weight = sandwich_weights[candidate]
            kind = KINDS[estimate.table["kind"][candidate]]
            feature_scales = kind.scales(estimate.basis, estimate.unpenalised)
            penalty = self._penalty_hessian(feature_scales, estimate.table["penalty"][candidate])

            # The candidate was fitted on scaled features, so its sandwich is formed on that scale.
            param_scales = np.repeat(feature_scales, n_equations)
            used_params = np.flatnonzero(param_scales)
            block = np.ix_(used_params, used_params)
            scaling = np.outer(param_scales[used_params], param_scales[used_params])
            cholesky = _factor_penalised(loss_hessian[block] * scaling, penalty)
            half_sandwich = cho_solve(cholesky, meat[block] * scaling + prior_scale * penalty)
            covariance[block] += weight * scaling * cho_solve(cholesky, half_sandwich.T)

        for candidate in np.flatnonzero(weights).tolist():
            deviation = estimate.candidate_params[candidate] - estimate.params
            covariance += weights[candidate] * np.outer(deviation, deviation)
            if is_trees[candidate]:
                covariance += weights[candidate] * self._covariance_of_trees(candidate)
        return covariance

    def _covariance_of_trees(self, candidate: int) -> Floats:
        """Return the covariance that a candidate's trees add, for their noise and their bias.

        Each of the K folds has left out a Kth of the data. If t_k are the coefficients that pick
        the trees of fold k alone, and t is their mean, the covariance is ::

            (K - 1) / K  sum_k (t_k - t) (t_k - t)'  +  (u / (1 - u))^2 t t'

        The first part is the jackknife. The second is the square of the bias of stopping early,
        when a share u of the signal is still unlearnt.
        """
        estimate = self.estimate
        params = estimate.candidate_params[candidate]
        forest_features = np.arange(len(params))[estimate.basis.groups["trees"]]
        is_own = params[forest_features].reshape(len(forest_features), -1).any(axis=1)

        by_fold = np.zeros((N_FOLDS, *params.shape))
        for k, fold_features in enumerate(np.split(forest_features[is_own], N_FOLDS)):
            by_fold[k, fold_features] = N_FOLDS * params[fold_features]
        mean_params = by_fold.mean(axis=0).ravel()
        deviations = by_fold.reshape(N_FOLDS, -1) - mean_params
        jackknife = (N_FOLDS - 1) / N_FOLDS * deviations.T @ deviations

        n_rounds = max(forest.n_trees for forest in compress(estimate.forests, is_own))
        unlearnt = unlearnt_share(n_rounds)
        bias = unlearnt / (1 - unlearnt) * mean_params
        return jackknife + np.outer(bias, bias)

    def _loss_hessian(self, Z: Floats) -> Floats:
        """Return the Hessian of the loss at the average, given the fitted rows' features Z."""
        estimate = self.estimate
        link = estimate.sample.model.link
        if not link.shape:  # a row has one linear predictor
            eta = Z @ estimate.params + estimate.rows.offset
            _, _, curvatures = estimate.loss.by_row(eta)
            return Z.T @ (Z * curvatures[:, None])

        # A row's curvatures, for each pair of equations, are twice its weight times the derivatives
        # of its probabilities. The first level is the reference, and has no equation.
        probability_slopes = link.slope(Z @ estimate.params)[:, 1:]
        curvatures = 2 * estimate.rows.prior_weights[:, None, None] * probability_slopes
        blocks = []
        for of_equation in curvatures.T:
            blocks.append([(Z.T * of_pair) @ Z for of_pair in of_equation])
        # The axes (equation, equation, feature, feature) become (parameter, parameter).
        return np.array(blocks).transpose(2, 0, 3, 1).reshape(estimate.params.size, -1)

    def _score_products(self, Z: Floats, units: Ints | None) -> Floats:
        """Return the sum of squares and products of the scores at the held-out predictors.

        If the rows were held out in `units`, the scores are first summed within each.
        """
        estimate = self.estimate
        n_rows = len(Z)
        n_equations = estimate.sample.model.link.equations
        _, eta_gradients, _ = estimate.loss.by_row(estimate.held_out_eta)
        # A response with levels has a first gradient for its reference, which is left out.
        eta_gradients = eta_gradients.reshape(n_rows, -1)[:, -n_equations:]

        scores = (Z[..., None] * eta_gradients[:, None]).reshape(n_rows, -1)
        if units is not None:
            scores = np.column_stack([np.bincount(units, weights=column) for column in scores.T])
        return scores.T @ scores

    def _penalty_hessian(self, feature_scales: Floats, strength: float) -> Floats:
        """Return the Hessian of a candidate's penalty, in the parameters that it has."""
        estimate = self.estimate
        link = estimate.sample.model.link
        is_unpenalised = np.isin(np.flatnonzero(feature_scales), estimate.unpenalised)
        ridges = estimate.penalty_unit * penalties_of(is_unpenalised, strength)

        coupling = np.eye(link.equations)
        if link.shape:
            # The penalty is on the coefficients of all the levels, about their mean.
            n_levels = link.equations + 1
            coupling -= 1 / n_levels
        return np.kron(np.diag(ridges), coupling)

    def standard_errors(self, gradients: Floats) -> Floats:
        """Return the errors of quantities with `gradients` of shape (n_quantities, n_params)."""
        variances = np.einsum("ij,ij->i", gradients @ self.covariance, gradients)
        return np.sqrt(np.maximum(variances, 0))

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        """Return some functions of the coefficients with their errors, by the delta method.

        The first axis of both arguments runs over imputed data sets, of which this fit has one.

        Parameters
        ----------
        values : ndarray of shape (1, n_quantities)
        gradients : ndarray of shape (1, n_quantities, n_params)
        """
        se = self.standard_errors(gradients[0])
        return Pooled(
            value=values[0],
            se=np.where(se > 0, se, np.nan),
            df=np.full(len(se), np.inf),
            missing_information=np.full(len(se), np.nan),
        )


def _check_size(n_features: int, n_equations: int) -> None:
    if n_equations > 1 and n_features * n_equations > _MOST_PARAMETERS:
        raise MamissError(
            f"Standard errors of {n_features:,} features for each of {n_equations + 1} levels "
            "would take too long. Use predict(), merge levels of the response, or fit without "
            "candidates='flexible'."
        )


def _factor_penalised(loss_hessian: Floats, penalty: Floats) -> tuple[Floats, bool]:
    """Return the Cholesky factor of the penalised Hessian, as `cho_solve` takes it."""
    return cho_factor(loss_hessian + penalty + _JITTER * np.diag(np.diag(loss_hessian)))
