"""Many Poisson models with fixed effects at once, where one effect has most of the levels.

Given the other coefficients, that *largest effect* has a closed form: it makes the fitted counts of
each of its levels sum to the observed ones. Putting it in gives the likelihood that is conditional
on those totals, and has the same estimates. The few levels of the other effects can then be
ordinary dummies, and a whole batch of candidate models takes its Newton steps together.

This is only a shortcut. A candidate that it does not settle is fitted alone by `newton.py`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, Mask, chunks
from ...progress import beat
from ..algebra import (
    RowProducts,
    diagonals,
    independent,
    invert,
    solve,
    summing_matrix,
    well_conditioned,
)
from ..problem import Problem

# Fitting the candidates one at a time is as fast beyond these round figures: the fewest candidates,
# the most levels in the other effects, and the most numbers in the columns.
_MIN_CANDIDATES = 4
_MAX_DUMMIES = 30
_MAX_CELLS = 2**22
# The arrays of a batch of candidates hold about this many numbers.
_BATCH_CELLS = 2**20

# A candidate that needs more steps than this round figure is left to be fitted alone.
_MAX_STEPS = 12
# A fit has converged when a step moves no row's linear predictor by as much as this. What is left
# after that step is about the square of it.
_CONVERGED_MOVE = 1e-6
# A linear predictor with a range beyond this round figure suggests separation, and is a poor start.
_MAX_RANGE_OF_START = 20
# A step is shortened to move no linear predictor by more than this, in place of a line search.
_MAX_MOVE = 3
# A dummy of which less than this length is left, after the other effects, is rounding error.
_DUMMY_NOISE = 1e-8


@dataclass(frozen=True)
class ConditionalFits:
    """The results of a batch of Poisson fits. They hold only for the candidates that are settled.

    Attributes
    ----------
    params : ndarray of shape (n_candidates, n_columns)
        The coefficients, padded with zeros.
    effects : ndarray of shape (n_candidates, n_levels)
        The fixed effects.
    deviance : ndarray of shape (n_candidates,)
        The weighted deviance.
    inverses : ndarray of shape (n_candidates, n_columns, n_columns)
        The coefficients' block of the inverse of the information.
    is_settled : ndarray of shape (n_candidates,)
        Whether the fit converged and is well conditioned.
    """

    params: Floats
    effects: Floats
    deviance: Floats
    inverses: Floats
    is_settled: Mask

    @classmethod
    def blank(cls, n_candidates: int, n_columns: int, n_levels: int) -> ConditionalFits:
        """Return results in which no candidate is settled, to be filled in place."""
        return cls(
            params=np.zeros((n_candidates, n_columns)),
            effects=np.zeros((n_candidates, n_levels)),
            deviance=np.zeros(n_candidates),
            inverses=np.zeros((n_candidates, n_columns, n_columns)),
            is_settled=np.zeros(n_candidates, dtype=bool),
        )


def fit_conditional(rows: Problem, mask: Mask) -> ConditionalFits:
    """Fit the log-linear Poisson candidates in `mask` (n_candidates, n_columns) together.

    No candidate is settled where fitting them one at a time is as fast. Every level that has a row
    must have a positive count.
    """
    levels = rows.effects
    assert levels is not None
    n_rows, n_columns = rows.Z.shape
    results = ConditionalFits.blank(len(mask), n_columns, levels.size)

    has_rows = levels.sums() > 0
    largest_effect = int(np.argmax([has_rows[span].sum() for span in levels.ranges]))
    needs_dummy = has_rows.copy()
    needs_dummy[levels.ranges[largest_effect]] = False
    other_levels = np.flatnonzero(needs_dummy)

    n_cells = n_rows * (n_columns + len(other_levels))
    if len(mask) < _MIN_CANDIDATES or len(other_levels) > _MAX_DUMMIES or n_cells > _MAX_CELLS:
        return results

    likelihood = _ConditionalLikelihood(rows, largest_effect, other_levels)
    cells_per_candidate = n_rows + len(likelihood.largest_levels) * likelihood.X.shape[1]
    all_dummies = np.ones((len(mask), len(likelihood.dummy_levels)), dtype=bool)
    full_mask = np.column_stack([mask, all_dummies])
    starts = likelihood.starts(full_mask)
    for batch in chunks(len(mask), cells_per_candidate, _BATCH_CELLS):
        _fit_batch(likelihood, full_mask[batch], starts[batch], results, batch)
    return results


def _fit_batch(
    likelihood: _ConditionalLikelihood,
    full_mask: Mask,
    starts: Floats,
    results: ConditionalFits,
    batch: slice,
) -> None:
    """Fit some candidates, and write them into the rows `batch` of the results.

    `full_mask` marks their columns of the likelihood's X, which end with the dummies.
    """
    n_columns = results.params.shape[1]
    params, has_converged = likelihood.maximize(full_mask, starts)
    fitted_counts, centred_effects = likelihood.fitted_counts_and_effects(params)
    hessians = likelihood.hessians(fitted_counts)
    inverses = invert(hessians, full_mask)
    is_well_conditioned = well_conditioned(diagonals(hessians), diagonals(inverses), full_mask)

    results.is_settled[batch] = has_converged & is_well_conditioned
    results.params[batch] = params[:, :n_columns]
    results.inverses[batch] = inverses[:, :n_columns, :n_columns]
    results.effects[batch, likelihood.dummy_levels] = params[:, n_columns:]
    # The largest effect takes back the means that were subtracted from the columns.
    largest_effects = centred_effects - params @ likelihood.level_means.T
    results.effects[batch, likelihood.largest_levels] = largest_effects

    # The fitted counts sum to the observed ones, so the deviance's linear term is zero.
    counts = likelihood.counts
    has_count = counts > 0
    log_ratios = np.log(counts[has_count] / fitted_counts.compress(has_count, axis=1))
    results.deviance[batch] = 2 * log_ratios @ counts[has_count]


class _ConditionalLikelihood:
    """The Poisson likelihood, given the total count in each level of the largest effect.

    Attributes
    ----------
    X : ndarray of shape (n_rows, n_params)
        The problem's columns, followed by the dummies of the other effects. Each is centred within
        the levels of the largest effect, which leaves this likelihood unchanged.
    level_means : ndarray of shape (len(largest_levels), n_params)
        The means that were subtracted.
    largest_levels : ndarray
        The levels of the largest effect that have rows.
    dummy_levels : ndarray
        The levels of the other effects that have a dummy in X, since they are not aliased.
    counts : ndarray of shape (n_rows,)
        The response, times the weights of the rows.
    """

    def __init__(self, rows: Problem, largest_effect: int, other_levels: Ints) -> None:
        assert rows.effects is not None
        all_codes = rows.effects.codes
        n_rows, n_columns = rows.Z.shape
        self._rows = rows

        self.largest_levels, codes = np.unique(all_codes[largest_effect], return_inverse=True)
        self._codes = codes
        self._sum_by_level = sparse.csr_array((np.ones(n_rows), (codes, np.arange(n_rows))))

        dummies = (all_codes[:, :, None] == other_levels).any(axis=0).astype(float)
        X = np.column_stack([rows.Z, dummies])
        level_means = self._sum_by_level @ X / np.bincount(codes)[:, None]
        X = X - level_means[codes]

        is_useful_dummy = independent(X[:, n_columns:], np.full(len(other_levels), _DUMMY_NOISE))
        is_kept = np.r_[np.ones(n_columns, dtype=bool), is_useful_dummy]
        self.X = np.asfortranarray(X[:, is_kept])
        self.level_means = level_means[:, is_kept]
        self.dummy_levels = other_levels[is_useful_dummy]

        self.counts = rows.prior_weights * rows.y
        self._level_totals = self._sum_by_level @ self.counts
        self._products = RowProducts(self.X)
        self._scaled_sum_by_level = self._scaled_sum_operator()

    def _scaled_sum_operator(self) -> sparse.csc_array:
        """Return the sparse matrix that takes the fitted counts to all the v_g of `hessians`.

        It has a row for each level and parameter, and a column for each row of the data.
        """
        scaled_X = self.X / np.sqrt(self._level_totals)[self._codes, None]
        every_row = np.arange(len(scaled_X))
        return summing_matrix(scaled_X, every_row, self._codes, len(self._level_totals))

    def fitted_counts_and_effects(self, params: Floats) -> tuple[Floats, Floats]:
        """Return each candidate's weighted fitted counts, and the values of its largest effect.

        A level's value is ``log(sum w y / sum w exp(x'b + offset))`` over its rows, with the prior
        weights w and the centred columns X. The shapes are (n_candidates, n_rows) and
        (n_candidates, len(largest_levels)).
        """
        rates = np.exp(params @ self.X.T + self._rows.offset) * self._rows.prior_weights
        level_factors = self._level_totals / (self._sum_by_level @ rates.T).T
        return rates * level_factors.take(self._codes, axis=1), np.log(level_factors)

    def hessians(self, fitted_counts: Floats) -> Floats:
        """Return each candidate's information, X' diag(mu) X less the sum over levels of v_g v_g'.

        Here mu are the fitted counts, and v_g is the sum of mu x over the rows of level g, divided
        by the square root of that level's total count.
        """
        n_levels = len(self._level_totals)
        n_candidates = len(fitted_counts)
        v = (self._scaled_sum_by_level @ fitted_counts.T).reshape(n_levels, -1, n_candidates)
        v = np.ascontiguousarray(v.transpose(2, 1, 0))
        return self._products.grams(fitted_counts) - v @ v.swapaxes(1, 2)

    def starts(self, mask: Mask) -> Floats:
        """Return each candidate's optimum in the quadratic approximation at the largest one's."""
        largest = mask[[np.argmax(mask.sum(axis=1))]]
        pilot, has_converged = self.maximize(largest, np.zeros(largest.shape))
        if not (has_converged[0] and np.ptp(self.X @ pilot[0]) < _MAX_RANGE_OF_START):
            return np.zeros(mask.shape)

        fitted_counts, _ = self.fitted_counts_and_effects(pilot)
        hessian = self.hessians(fitted_counts)
        right_side = hessian[0] @ pilot[0] + (self.counts - fitted_counts[0]) @ self.X
        batches = chunks(len(mask), hessian.size)
        return np.nan_to_num(np.vstack([solve(hessian, right_side, mask[b]) for b in batches]))

    def maximize(self, mask: Mask, starts: Floats) -> tuple[Floats, Mask]:
        """Return each candidate's coefficients by Newton's method, and whether it converged.

        The likelihood is concave, so steps that vanish have reached its optimum.
        """
        params = starts.copy()
        active = np.arange(len(mask))
        for _ in range(_MAX_STEPS):
            beat()
            fitted_counts = self.fitted_counts_and_effects(params[active])[0]
            gradients = (self.counts - fitted_counts) @ self.X
            steps = solve(self.hessians(fitted_counts), gradients, mask[active])

            largest_moves = np.abs(steps @ self.X.T).max(axis=1)
            params[active] += steps / np.maximum(largest_moves / _MAX_MOVE, 1)[:, None]
            active = active[~(largest_moves < _CONVERGED_MOVE)]  # NaN has not converged
            if not len(active):
                break

        has_converged = np.ones(len(mask), dtype=bool)
        has_converged[active] = False
        return params, has_converged
