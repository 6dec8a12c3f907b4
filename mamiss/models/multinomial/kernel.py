"""The likelihood of the multinomial logit, and its maximum for many candidates at once.

Each level after the first has an *equation*, whose linear predictor is its log odds against the
first level.

A *candidate* is one of the models that are averaged, and has a subset of the columns.
`batches.fit_batches` builds one `MultinomialKernel` for each set of rows, and calls it on batches
of candidates. A `Problem` holds those rows, with their `prior_weights`. Its matrix `Z` repeats a
column for each equation, so that every parameter has its own. A parameter's *loadings* are one for
the equation to which it belongs, and zero for the others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...fitting.algebra import RowProducts
from ...fitting.problem import Problem
from ..batches import Solution
from ..categorical.base import equations_of
from ..categorical.maximizer import level_maximizer

# A level that the rows lack has an estimated share of zero. It starts from this tiny share instead,
# so that its log odds are finite.
_SHARE_OF_ABSENT_LEVEL = 1e-12


class MultinomialLikelihood:
    """The log-likelihood of unordered levels, in the coefficients of each equation in turn.

    With eta_k = x'b_k, and eta_0 = 0 for the first level, a row in level y contributes its weight w
    times ``eta_y - log(sum of exp(eta_k))``. With probabilities p, the information on the equations
    k and l is the sum over the rows of ``w p_k (1[k = l] - p_l) x x'``.

    Parameters
    ----------
    X : ndarray of shape (n_rows, n_columns)
        The columns, which every equation has.
    codes : ndarray of int of shape (n_rows,)
        Each row's level, counted from zero.
    row_weights : ndarray of shape (n_rows,)
        The rows' weights.
    n_levels : int
        The number of levels.
    """

    def __init__(self, X: Floats, codes: Ints, row_weights: Floats, n_levels: int) -> None:
        self._X = X
        self._row_weights = row_weights
        self._products = RowProducts(X)
        # The response enters only through the totals of the columns in each level after the first.
        indicators = codes == np.arange(1, n_levels)[:, None]
        self._level_totals = (indicators * row_weights) @ X

    def __call__(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, the gradient and the information for each row of `params`.

        `params` has the shape (n_candidates, n_equations * n_columns).
        """
        probabilities, log_normalisers = self._probabilities(params)
        loglike = params @ self._level_totals.ravel() - log_normalisers @ self._row_weights

        weighted_probabilities = probabilities * self._row_weights
        expected_totals = (weighted_probabilities @ self._X).transpose(1, 0, 2)
        gradient = (self._level_totals - expected_totals).reshape(len(params), -1)
        return loglike, gradient, self._information(probabilities, weighted_probabilities)

    def _probabilities(self, params: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities of the levels after the first, and log(sum of exp(eta_k)).

        Their shapes are (n_equations, n_candidates, n_rows) and (n_candidates, n_rows).
        """
        n_candidates = len(params)
        n_equations, n_columns = self._level_totals.shape
        by_equation = params.reshape(n_candidates, n_equations, n_columns).transpose(1, 0, 2)
        eta = by_equation.reshape(-1, n_columns) @ self._X.T
        eta = eta.reshape(n_equations, n_candidates, -1)

        # Taking off each row's largest predictor prevents overflow. The first level's eta_0 = 0 is
        # not stored, so it enters as `initial` and as the last term of the normalisers. The array
        # is large, so it is turned into the probabilities in place.
        largest_eta = eta.max(axis=0, initial=0.0)
        eta -= largest_eta
        probabilities = np.exp(eta, out=eta)
        normalisers = probabilities.sum(axis=0) + np.exp(-largest_eta)
        probabilities /= normalisers
        return probabilities, np.log(normalisers) + largest_eta

    def _information(self, probabilities: Floats, weighted_probabilities: Floats) -> Floats:
        """Return the information, of shape (n_candidates, n_params, n_params)."""
        n_equations, n_candidates, n_rows = probabilities.shape
        n_columns = self._X.shape[1]
        information = np.empty((n_candidates, n_equations, n_columns, n_equations, n_columns))

        # The blocks of equation k with itself and all later ones are found together, and mirrored.
        for k in range(n_equations):
            block_weights = -weighted_probabilities[k] * probabilities[k:]
            block_weights[0] += weighted_probabilities[k]
            blocks = self._products.grams(block_weights.reshape(-1, n_rows))
            blocks = blocks.reshape(-1, n_candidates, n_columns, n_columns)
            information[:, k:, :, k] = blocks.transpose(1, 0, 2, 3)
            information[:, k, :, k:] = blocks.transpose(1, 2, 0, 3)
        return information.reshape(n_candidates, n_equations * n_columns, -1)


class MultinomialKernel:
    """A function that fits batches of multinomial candidates to one set of rows.

    The likelihood orders its parameters by equation and then by column. Masks and solutions are in
    the problem's order, so each call converts to the likelihood's order and back.
    """

    def __init__(self, rows: Problem) -> None:
        basis = equations_of(rows)
        codes = rows.y.astype(int)
        without_repeats, column_of_param = rows.distinct()
        X = without_repeats.Z
        n_columns = X.shape[1]
        n_equations = basis.equations
        n_levels = n_equations + 1

        # This says where each of the problem's parameters stands among the likelihood's.
        equation_of_param = basis.loadings.argmax(axis=1)
        self._positions = equation_of_param * n_columns + column_of_param

        # Fits start from the null model unless there is a better start. It has no slopes, and its
        # intercepts, if there are any, reproduce the levels' weighted shares.
        null_params = np.zeros((n_equations, n_columns))
        constant_column = basis.distinct.constant
        if constant_column is not None:
            shares = (
                np.bincount(codes, rows.prior_weights, minlength=n_levels)
                / rows.prior_weights.sum()
            )
            log_shares = np.log(shares + _SHARE_OF_ABSENT_LEVEL)
            null_params[:, constant_column] = log_shares[1:] - log_shares[0]

        # The maximizer judges separation and extreme starts by the linear predictors. Its
        # block-diagonal `Z` gives those of all the equations in one product.
        self._maximize = level_maximizer(
            MultinomialLikelihood(X, codes, row_weights=rows.prior_weights, n_levels=n_levels),
            null_params=null_params.ravel(),
            Z=np.kron(np.eye(n_equations), X),
            min_row_weight=rows.prior_weights.min(),
        )

    def __call__(self, mask: Mask) -> Solution:
        """Fit the candidates whose parameters are marked in the rows of `mask`."""
        positions = self._positions
        mask_by_equation = mask[:, np.argsort(positions)]
        solution = self._maximize(mask_by_equation)
        return replace(
            solution,
            params=solution.params[:, positions],
            covariances=solution.covariances[:, positions[:, None], positions],
            drift=solution.drift[:, positions],
        )
