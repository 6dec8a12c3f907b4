"""The covariance of a mixed model's coefficients where the groups are few.

Maximum likelihood understates the variance of a few groups' effects, and its standard errors take
that variance as known. The restricted likelihood (REML) mends the first fault, and the adjustment
of Kenward and Roger (1997) the second. The coefficients themselves stay as they were fitted.

Z holds the fixed columns, and U is the design of the random effects. The effects are ``L u`` for
standard normal u, and the vector `theta` holds the parameters of the Cholesky factor L; see
`effects`. With the rows' weights W, the response has the covariance ``V = W^-1 + U L L' U'``, times
a dispersion.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ....arrays import Floats, Ints
from .bfgs import maximize_by_bfgs
from .marginal import MarginalLikelihood, sum_over_cells
from .starts import away_from_zero
from .system import System

# The adjustment needs dense matrices of all the levels' effects. With more effects than this it
# changes little, and REML serves alone.
MAX_ADJUSTED = 1000
# The working response divides by a row's weight, which is kept above this share of the largest.
_MIN_RELATIVE_WEIGHT = 1e-12
# A combination of the variances counts as not estimable below this share of the most information.
_SINGULAR_INFORMATION = 1e-10


def few_group_covariance(
    likelihood: MarginalLikelihood, theta: Floats, Z: Floats, eta: Floats, classical: Floats
) -> Floats:
    """Return the covariance of one fit's coefficients, corrected for having few groups.

    Parameters
    ----------
    likelihood : MarginalLikelihood
        The likelihood of the fit's rows.
    theta : ndarray of shape (n_covariances,)
        The fitted parameters of the random effects' covariance.
    Z : ndarray of shape (n_rows, n_columns)
        The fit's columns.
    eta : ndarray of shape (n_rows,)
        The fitted linear predictor of the fixed terms.
    classical : ndarray of shape (n_columns, n_columns)
        The covariance of maximum likelihood, which the result replaces.
    """
    is_linear = likelihood.family.linear
    working_model = _WorkingModel(likelihood, theta, Z, eta)

    # Responses of zero and one say nothing of a dispersion.
    has_dispersion = is_linear or not np.isin(likelihood.y, (0, 1)).all()
    reml_theta = working_model.maximize(theta, restricted=True, free_dispersion=has_dispersion)
    dispersion = working_model.dispersion(reml_theta) if has_dispersion else 1.0
    # Counts may vary more than their family allows, but are never taken to vary less.
    if dispersion < 1 and not is_linear:
        dispersion = 1.0
        reml_theta = working_model.maximize(theta, restricted=True, free_dispersion=False)

    corrected = dispersion * working_model.covariance(reml_theta)
    if likelihood.effects.sparsity.n_effects <= MAX_ADJUSTED:
        adjustment = working_model.kenward_roger_lambda(reml_theta, free_dispersion=is_linear)
        corrected += 2 * dispersion * adjustment
    if is_linear:
        return corrected

    # The working model only approximates a logit or a count, so it gives just what is added.
    ml_theta = working_model.maximize(theta, restricted=False, free_dispersion=False)
    uncorrected = working_model.covariance(ml_theta)
    return classical + _positive_excess(corrected, uncorrected)


def _positive_excess(corrected: Floats, uncorrected: Floats) -> Floats:
    """Return the difference of two covariances, in only the directions where it is positive.

    The directions are the eigenvectors of `corrected` relative to `uncorrected`, so the result does
    not depend on how the columns are coded.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(uncorrected)
    square_root = eigenvectors * np.sqrt(np.abs(eigenvalues))
    relative = np.linalg.solve(square_root, np.linalg.solve(square_root, corrected).T)

    variance_ratios, relative_directions = np.linalg.eigh(relative)
    directions = square_root @ relative_directions
    return (directions * (variance_ratios - 1).clip(0)) @ directions.T


class _WorkingModel:
    """The weighted linear mixed model that has the same scores and information as a fit.

    For a linear fit it is the model itself. Its weights W are the rows' information. Its response y
    is the working response of iteratively reweighted least squares, less the fitted fixed part.
    Its errors have a variance of one over their weight, times a dispersion, which is one unless it
    is said to be free.
    """

    def __init__(
        self, likelihood: MarginalLikelihood, theta: Floats, Z: Floats, eta: Floats
    ) -> None:
        self.effects = likelihood.effects
        n_rows, self.n_columns = Z.shape
        self.df_resid = max(n_rows - self.n_columns, 1)

        modes = likelihood.modes(eta[None], self.effects.cholesky(theta[None]))
        min_weight = _MIN_RELATIVE_WEIGHT * modes.information.max()
        self.row_weights = np.maximum(modes.information[0], min_weight)
        random_part = likelihood.random_predictor(modes.cholesky, modes.u)[0]
        y = random_part + modes.scores[0] / self.row_weights

        # With C = [Z, y], these are C'WC, U'WC, and U'WU for each set of rows with the same levels.
        columns = np.vstack([Z.T, y])
        self.gram = (columns * self.row_weights) @ columns.T
        self.level_sums = self.effects.level_sums(columns * self.row_weights).T[None]
        self.cell_grams = self.effects.cell_grams(self.row_weights[None])

    def _eliminate_effects(self, theta: Floats) -> tuple[System, Floats, Floats]:
        """Fit the random effects to each column of [Z, y].

        Returns
        -------
        system : System
            The effects' equations, ``A = I + L' U' W U L``.
        u_by_column : ndarray of shape (n_effects, n_columns + 1)
            The u that fits each column.
        gram : ndarray of shape (n_columns + 1, n_columns + 1)
            The generalised cross-products ``[Z, y]' V^-1 [Z, y]``.
        """
        cholesky = self.effects.cholesky(theta[None])
        system = System(self.effects.sparsity, self.cell_grams, cholesky)
        scaled_sums = self.effects.multiply(cholesky.swapaxes(1, 2), self.level_sums)
        u_by_column = system.solve(scaled_sums)[0]
        return system, u_by_column, self.gram - scaled_sums[0].T @ u_by_column

    def covariance(self, theta: Floats) -> Floats:
        """Return ``(Z' V^-1 Z)^-1``, the covariance of the coefficients at a dispersion of one."""
        _, _, gram = self._eliminate_effects(theta)
        return np.linalg.inv(gram[:-1, :-1])

    def dispersion(self, theta: Floats) -> float:
        """Return the generalised residual sum of squares over its degrees of freedom."""
        _, _, gram = self._eliminate_effects(theta)
        explained = gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return float(gram[-1, -1] - explained) / self.df_resid

    def maximize(self, start: Floats, *, restricted: bool, free_dispersion: bool) -> Floats:
        """Return the `theta` that maximises the likelihood, or the restricted likelihood."""

        def objective(points: Floats, _: Ints) -> tuple[Floats, Floats]:
            loglikes = np.empty(len(points))
            gradients = np.empty(points.shape)
            for i, theta in enumerate(points):
                loglikes[i], gradients[i] = self._loglike(theta, restricted, free_dispersion)
            return loglikes, gradients

        start = away_from_zero(start, self.effects)
        runs = maximize_by_bfgs(objective, start[None], self.effects.is_free[None])
        return runs.params[0]

    def _loglike(
        self, theta: Floats, restricted: bool, free_dispersion: bool
    ) -> tuple[float, Floats]:
        """Return the log-likelihood up to a constant, and its gradient in `theta`.

        With the coefficients profiled out, minus twice the log-likelihood is ``log det A + RSS``.
        A free dispersion replaces the RSS by ``df_resid * log(RSS)``, and the restricted likelihood
        adds ``log det(Z' V^-1 Z)``.
        """
        system, u_by_column, gram = self._eliminate_effects(theta)
        try:
            gram_cholesky = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            return np.nan, np.full(len(theta), np.nan)

        # Each row of this matrix combines [Z, y] into a column of length one under V^-1. The last
        # such column is the residual, and the others are an orthonormal basis of Z.
        combinations = np.linalg.inv(gram_cholesky)
        residual_length = gram_cholesky[-1, -1]

        # The residual is rescaled to units of the errors' standard deviation.
        if free_dispersion:
            loglike = -self.df_resid * np.log(residual_length)
            combinations[-1] *= np.sqrt(self.df_resid)
        else:
            loglike = -(residual_length**2) / 2
            combinations[-1] *= residual_length

        # Under REML each column of the basis adds to the gradient as a further residual would.
        if restricted:
            loglike -= np.log(gram_cholesky.diagonal()[:-1]).sum()
        else:
            combinations = combinations[-1:]

        gradient = self._gradient(theta, system, u_by_column, combinations)
        return loglike - system.logdet[0] / 2, gradient

    def _gradient(
        self, theta: Floats, system: System, u_by_column: Floats, combinations: Floats
    ) -> Floats:
        """Return the gradient in `theta` of ``-(log det A + sum of r' V^-1 r) / 2``.

        The sum is over the columns r that the rows of `combinations` make of [Z, y]. If u fits r,
        the gradient in L is ``sum of U'W r u' - U'WU L (A^-1 + sum of u u')``.
        """
        effects = self.effects
        u = combinations @ u_by_column.T
        u_by_cell = u[:, effects.sparsity.cell_effects]
        n_cells = u_by_cell.shape[1]
        outer_products = np.einsum("rca,rcb->cab", u_by_cell, u_by_cell).reshape(n_cells, -1)
        second_moments = system.cell_inverses() + outer_products

        from_residuals = effects.outer_sums(combinations @ self.level_sums[0].T, u).sum(axis=0)
        cholesky = effects.cholesky(theta[None])
        from_moments = sum_over_cells(self.cell_grams, cholesky, second_moments)
        return effects.theta_gradient(from_residuals - from_moments, theta[None])[0]

    def kenward_roger_lambda(self, theta: Floats, free_dispersion: bool) -> Floats:
        """Return the matrix Lambda of Kenward and Roger, at a dispersion of one.

        It is what estimating the variances adds to the coefficients' covariance Phi. The estimate
        of Phi is also biased downwards by about as much, so the adjustment is twice Lambda.

        V is linear in the variances and covariances, with the derivative V_i in the i-th. Then

            Lambda = sum over i and j of w_ij Phi Z' V^-1 V_i P V_j V^-1 Z Phi,

        where ``P = V^-1 - V^-1 Z Phi Z' V^-1``, and w is the inverse of the information that the
        restricted likelihood has on the variances and covariances.
        """
        projected_gram, loadings = self._projections(theta)
        effect_pairs = self.effects.covarying_effects()

        information = _restricted_information(projected_gram, effect_pairs)
        if free_dispersion:
            # Estimating the dispersion too leaves a Schur complement. Its own information is
            # df_resid / 2, and that which it shares with the i-th parameter is trace(P V_i) / 2.
            traces = np.array([2 * projected_gram[pair].sum() for pair in effect_pairs])
            information -= np.outer(traces, traces) / (2 * self.df_resid)
        inverse_information = _scaled_pseudoinverse(information)

        # V_i is U E_i U', where E_i has ones between the paired effects, and these are E_i times
        # the loadings. For a variance E_i has twos, a scale that cancels against the information.
        paired_loadings = np.zeros((len(effect_pairs), *loadings.shape))
        for matrix, (first, second) in zip(paired_loadings, effect_pairs, strict=True):
            matrix[first] += loadings[second]
            matrix[second] += loadings[first]

        sums_over_j = np.tensordot(inverse_information, projected_gram @ paired_loadings, axes=1)
        return np.tensordot(paired_loadings, sums_over_j, axes=([0, 1], [0, 1]))

    def _projections(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the two products with U that `kenward_roger_lambda` needs, in its notation.

        Both come from solving the mixed model's equations, for u and the coefficients together,
        with each column of U as the response.

        Returns
        -------
        projected_gram : ndarray of shape (n_effects, n_effects)
            ``U' P U``.
        loadings : ndarray of shape (n_effects, n_columns)
            ``U' V^-1 Z Phi``.
        """
        effects = self.effects
        n_effects = effects.sparsity.n_effects

        # The weighted cross-products of [U, Z].
        cross_products = self.level_sums[0, :, :-1]
        upper_rows = np.hstack([effects.dense_gram(self.row_weights), cross_products])
        lower_rows = np.hstack([cross_products.T, self.gram[:-1, :-1]])
        gram = np.vstack([upper_rows, lower_rows])

        # The equations have the columns [U L, Z], and penalise only u.
        dense_cholesky = effects.multiply(effects.cholesky(theta[None]), np.eye(n_effects)[None])[0]
        scaling = block_diag(dense_cholesky, np.eye(self.n_columns))
        penalties = np.r_[np.ones(n_effects), np.zeros(self.n_columns)]
        equations = scaling.T @ gram @ scaling + np.diag(penalties)

        right = (upper_rows @ scaling).T
        solution = np.linalg.solve(equations, right)
        projected_gram = gram[:n_effects, :n_effects] - right.T @ solution
        return projected_gram, solution[n_effects:].T


def _restricted_information(
    projected_gram: Floats, effect_pairs: list[tuple[Ints, Ints]]
) -> Floats:
    """Return the information ``trace(P V_i P V_j) / 2`` on the variances and covariances.

    `projected_gram` is ``U' P U``. Each of the `effect_pairs` has the positions of two terms'
    effects, which its V_i joins in both directions.
    """
    information = np.empty((len(effect_pairs), len(effect_pairs)))
    for i, (first_i, second_i) in enumerate(effect_pairs):
        product = projected_gram[:, first_i] @ projected_gram[second_i]
        for j, (first_j, second_j) in enumerate(effect_pairs):
            information[i, j] = product[first_j, second_j].sum() + product[second_j, first_j].sum()
    return information


def _scaled_pseudoinverse(information: Floats) -> Floats:
    """Return a pseudoinverse, found at a unit diagonal so that its cut-off ignores the units."""
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    scale_products = np.outer(scales, scales)
    scaled = information / scale_products
    return np.linalg.pinv(scaled, _SINGULAR_INFORMATION, hermitian=True) / scale_products
