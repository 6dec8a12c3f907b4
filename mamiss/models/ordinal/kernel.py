"""The likelihood of the ordinal model, and its maximum for many candidates at once.

The model is P(y <= k) = F(c_k - eta), where eta is the linear predictor, and the *threshold* c_k
lies between the levels k and k + 1. F is the logistic or the normal distribution function. Both are
symmetric, so P(y > k) = F(eta - c_k), which is the form that the code uses.

A *candidate* is one of the models that are averaged, and has a subset of the slopes.
`batches.fit_batches` builds one `OrdinalKernel` for each set of rows, and calls it on batches of
candidates. A `Problem` holds those rows, with a column of `Z` for each parameter. A parameter's
*loadings* say how it enters the predictors eta - c_k: a slope has 1 in all of them, and a threshold
has -1 in its own.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from ...arrays import Floats, Ints, Mask
from ...fitting.algebra import RowProducts
from ...fitting.categories.links import INFINITE_THRESHOLD, Cumulative
from ...fitting.fits import Status
from ...fitting.problem import Problem
from ..batches import Solution
from ..categorical.base import equations_of
from ..categorical.maximizer import level_maximizer

# For a level that the rows lack, a threshold is set this far from its neighbour. The values are
# round figures that leave the level next to no probability, while its logarithm is still finite.
_WIDTH_OF_ABSENT_INNER_LEVEL = 1e-8
_DISTANCE_TO_ABSENT_END_LEVEL = 20.0


class OrdinalLikelihood:
    """The log-likelihood of ordered levels, as a function of the slopes and then the thresholds.

    A row in level k has the probability F(upper) - F(lower), with upper = eta - c_(k-1) and
    lower = eta - c_k. Beyond the first and the last level, the thresholds are in effect infinite.

    Parameters
    ----------
    link : Cumulative
        The link, which gives F.
    X : ndarray of shape (n_rows, n_slopes)
        The columns, without a constant.
    codes : ndarray of int of shape (n_rows,)
        Each row's level, counted from zero. Every level must occur.
    row_weights, offset : ndarray of shape (n_rows,)
        The rows' weights and offsets.
    """

    def __init__(
        self, link: Cumulative, X: Floats, codes: Ints, row_weights: Floats, offset: Floats
    ) -> None:
        self._link = link

        # Sorted by level, the rows of each level are a slice.
        order = np.argsort(codes, kind="stable")
        self._codes = codes[order]
        self._X = np.asfortranarray(X[order])
        self._row_weights = row_weights[order]
        self._offset = offset[order]
        level_bounds = np.r_[0, np.cumsum(np.bincount(codes))]
        self._level_rows = [slice(start, stop) for start, stop in pairwise(level_bounds)]
        self._products = RowProducts(self._X)

    @property
    def null_params(self) -> Floats:
        """Slopes of zero, and the thresholds that give the levels' shares at the mean offset."""
        shares = np.bincount(self._codes, self._row_weights) / self._row_weights.sum()
        # The link turns the levels' probabilities into the predictors eta - c_k.
        thresholds = self._offset.mean() - self._link(shares)
        return np.r_[np.zeros(self._X.shape[1]), thresholds]

    def __call__(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, the gradient and the information for each row of `params`.

        The information is the observed one, which is minus the Hessian.
        """
        X = self._X
        n_slopes = X.shape[1]
        n_candidates, n_params = params.shape

        eta = params[:, :n_slopes] @ X.T + self._offset
        infinity = np.full(n_candidates, INFINITE_THRESHOLD)
        thresholds = np.column_stack([-infinity, params[:, n_slopes:], infinity])
        log_probabilities, *derivatives = self._link.band(
            eta - thresholds[:, self._codes], eta - thresholds[:, self._codes + 1]
        )
        # A score is the first derivative of a row's log probability in `upper` or `lower`. The
        # other three are minus its second derivatives, in the two limits that they are named for.
        upper_scores, lower_scores, upper_upper, upper_lower, lower_lower = (
            derivative * self._row_weights for derivative in derivatives
        )
        # A change in eta moves `upper` and `lower` alike.
        upper_eta = upper_upper + upper_lower
        lower_eta = lower_lower + upper_lower

        gradient = np.zeros((n_candidates, n_params))
        information = np.zeros((n_candidates, n_params, n_params))
        gradient[:, :n_slopes] = (upper_scores + lower_scores) @ X
        information[:, :n_slopes, :n_slopes] = self._products.grams(upper_eta + lower_eta)

        # A threshold enters `upper` for the rows of the level above it, and `lower` for those of
        # the level below it, both times with a minus sign. It is parameter j.
        for j, (below, above) in enumerate(pairwise(self._level_rows), start=n_slopes):
            gradient[:, j] = -upper_scores[:, above].sum(1) - lower_scores[:, below].sum(1)
            information[:, j, j] = upper_upper[:, above].sum(1) + lower_lower[:, below].sum(1)

            with_slopes = -(upper_eta[:, above] @ X[above] + lower_eta[:, below] @ X[below])
            information[:, j, :n_slopes] = with_slopes
            information[:, :n_slopes, j] = with_slopes

            # Two thresholds meet only in the rows of a level that lies between them.
            if j + 1 < n_params:
                with_next_threshold = upper_lower[:, above].sum(1)
                information[:, j, j + 1] = with_next_threshold
                information[:, j + 1, j] = with_next_threshold

        return log_probabilities @ self._row_weights, gradient, information


def map_from_free_params(rows: Problem) -> tuple[Floats, Floats]:
    """Return the `mapping` and `shift` that give all the parameters as ``mapping @ free + shift``.

    Some rows, such as those of a fold, may lack a level. The *free* parameters are those of the
    model without it: the slopes, and then the thresholds between the levels that do occur. Any
    other threshold follows the nearest free one, at a distance that leaves the absent level next to
    no probability. At least two levels must occur.

    For example, if only the levels 1, 3 and 4 of 0 to 4 occur, then c_1 and c_3 are free, c_0 lies
    far below c_1, and c_2 lies just above c_1.

    Returns
    -------
    mapping : ndarray of shape (n_params, n_free)
        Each row has a single one, at the free parameter that it follows.
    shift : ndarray of shape (n_params,)
        The distances, which are zero if every level occurs.
    """
    is_threshold = np.any(equations_of(rows).loadings < 0, axis=1)
    slope_positions = np.flatnonzero(~is_threshold)
    n_params = len(is_threshold)
    n_slopes = len(slope_positions)
    present_levels = np.unique(rows.y)
    n_free_thresholds = len(present_levels) - 1

    # Threshold k lies just above level k. It follows the free threshold that lies just above the
    # highest present level up to k. Beyond the present levels there is none, so it takes the
    # nearest.
    level_below = np.arange(is_threshold.sum())
    # The next two count among the present levels only, and a rank of -1 means that there is none.
    rank_of_present_below = np.searchsorted(present_levels, level_below, side="right") - 1
    nearest_free = np.clip(rank_of_present_below, 0, n_free_thresholds - 1)

    mapping = np.zeros((n_params, n_slopes + n_free_thresholds))
    mapping[slope_positions, np.arange(n_slopes)] = 1.0
    mapping[np.flatnonzero(is_threshold), n_slopes + nearest_free] = 1.0

    # Thresholds that follow the same free one are spaced out, so that they still rise strictly.
    n_levels_from_free = level_below - present_levels[nearest_free]
    # This is -1 below all the present levels, 1 above them, and 0 between them.
    side = rank_of_present_below - nearest_free
    shift = np.zeros(n_params)
    shift[is_threshold] = (
        _WIDTH_OF_ABSENT_INNER_LEVEL * n_levels_from_free + _DISTANCE_TO_ABSENT_END_LEVEL * side
    )
    return mapping, shift


class OrdinalKernel:
    """A function that fits batches of ordinal candidates to one set of rows.

    It fits the model of the levels that occur in the rows, and then fills in the thresholds of any
    other levels by `map_from_free_params`. If only one level occurs, every fit fails as separated.
    """

    def __init__(self, link: Cumulative, rows: Problem) -> None:
        present_levels, codes = np.unique(rows.y, return_inverse=True)
        self._has_one_level = len(present_levels) < 2
        if self._has_one_level:
            return

        self._mapping, self._shift = map_from_free_params(rows)
        is_slope = np.all(equations_of(rows).loadings > 0, axis=1)
        X = rows.Z[:, is_slope]
        n_slopes = X.shape[1]
        likelihood = OrdinalLikelihood(
            link, X, codes, row_weights=rows.prior_weights, offset=rows.offset
        )

        def has_ordered_thresholds(params: Floats) -> Mask:
            return np.all(np.diff(params[:, n_slopes:]) > 0, axis=1)

        self._maximize = level_maximizer(
            likelihood,
            null_params=likelihood.null_params,
            # The maximizer watches Z @ params for signs of separation, which drives the rows'
            # linear predictors or the thresholds to infinity. So this Z gives both.
            Z=block_diag(X, np.eye(len(present_levels) - 1)),
            # A perfect fit is recognised by a log-likelihood that is tiny beside this weight.
            min_row_weight=rows.prior_weights.min(),
            is_possible=has_ordered_thresholds,
        )

    def __call__(self, mask: Mask) -> Solution:
        """Fit the candidates whose parameters are marked in the rows of `mask`."""
        if self._has_one_level:
            return _all_separated(*mask.shape)

        mapping = self._mapping
        # A candidate has a free parameter if it has any parameter that follows it.
        free_mask = (mask @ mapping) > 0
        solution = self._maximize(free_mask)

        # The threshold of an absent level at either end stands for an infinite one. Only those
        # have a large shift. A nonzero `drift`, the direction in which the parameters run off to
        # infinity, is what gets them reported as unbounded.
        is_infinite = np.abs(self._shift) > 1
        return replace(
            solution,
            params=solution.params @ mapping.T + self._shift,
            covariances=mapping @ solution.covariances @ mapping.T,
            drift=np.where(is_infinite, np.sign(self._shift), solution.drift @ mapping.T),
        )


def _all_separated(n_candidates: int, n_params: int) -> Solution:
    """Return the failed fits of rows that all have one level, which is predicted perfectly."""
    return Solution(
        params=np.zeros((n_candidates, n_params)),
        loglike=np.zeros(n_candidates),
        covariances=np.zeros((n_candidates, n_params, n_params)),
        nuisance=np.zeros((n_candidates, 0)),
        status=np.full(n_candidates, Status.SEPARATED),
        drift=np.zeros((n_candidates, n_params)),
    )
