"""Jackknife weights from the leave-one-out errors of only a few candidates.

This is a shortcut for linear fits that need only the weights, such as bootstrap replications.
Candidate m has the leave-one-out errors ``a = e / (1 - h)``, for its residuals e and leverages h.
The weights minimise ``|r|^2``, where ``r = sum_m w_m a_m`` holds the errors of the average. Moving
weight to a candidate lowers that criterion only if the slope ``r'a - r'r`` is negative, and::

    r'a = r'e + r'(e h) + r'(e h^2 / (1 - h))

with products taken row by row. The first two parts follow from moments of the rows, for all the
candidates at once. The third can be bounded. So a candidate's errors are left uncomputed only if
it provably cannot lower the criterion, and the weights are those that all the errors would give.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.optimize import nnls

from ..arrays import CHUNK_CELLS, Floats, Ints
from ..fitting.algebra import RowProducts, invert, upper_triangle_indices
from ..fitting.fits import Fits
from ..fitting.least_squares.fits import packed_inverses
from ..fitting.problem import Problem
from .solvers.active_set import Solution, minimize

# These four are round figures that decide only the speed, since the caller computes all the errors
# whenever the shortcut gives up. With fewer candidates than this there is little to save.
_MIN_CANDIDATES = 200
# The bound grows as h^2 / (1 - h), so that with high leverages it rules out too few candidates.
_MAX_LEVERAGE = 0.5
# Each round computes the errors of this many more candidates at most.
_MAX_ENTERING = 24
_MAX_ROUNDS = 25

# The rest are relative allowances for rounding. This one keeps a Gram matrix positive definite.
_RIDGE = 1e-14
# A slope must be more negative than this share of the criterion to count as downhill.
_SLOPE_TOLERANCE = 1e-11
# This share of the criterion is added to each squared distance, which may have cancelled to zero.
_DISTANCE_MARGIN = 1e-12


def bounded_jackknife(fits: Fits, rows: Problem) -> Solution | None:
    """Return the jackknife weights of the candidates in `fits`, judged on `rows`.

    Return None if there is little to save, the bound is too loose, or the search fails. The caller
    must then compute every candidate's errors.
    """
    if not _can_use_bounds(fits, rows):
        return None

    errors = _BoundedErrors(fits, rows)
    bounds = errors.leverage_bounds
    if not (bounds.min() >= 0 and bounds.max() < _MAX_LEVERAGE):  # NaN must fail too
        return None

    # The mean leverage is k / n, so a candidate's own criterion is about RSS / (1 - k / n)^2,
    # which is expanded here to first order.
    approximate_scores = errors.residual_squares * (1 + 2 * fits.rank / len(rows.y))
    try:
        return _search(errors, first_candidate=int(np.argmin(approximate_scores)))
    except (RuntimeError, np.linalg.LinAlgError):  # some candidates' errors coincide
        return None


def _can_use_bounds(fits: Fits, rows: Problem) -> bool:
    """Return whether the candidates are many and regular, and their moments fit in memory."""
    n_candidates, n_columns = fits.mask.shape
    if n_candidates < _MIN_CANDIDATES:
        return False
    if rows.effects is not None or not fits.ok.all() or fits.ill_conditioned.any():
        return False
    inverses_fit_in_memory = n_candidates * n_columns**2 <= CHUNK_CELLS
    return inverses_fit_in_memory and RowProducts(rows.Z).worth_pairing(n_candidates)


class _BoundedErrors:
    """The weighted leave-one-out errors: exact for chosen candidates, and bounded for all.

    Adjacent copies of a row, as in a resample, are merged into one row with their total weight.

    Attributes
    ----------
    Zy : ndarray of shape (n_rows, n_columns + 1)
        The columns Z and the response y, times the square roots of the rows' weights.
    products : RowProducts
        Its `pairs`, of shape (n_pairs, n_rows), are the products of all pairs of columns of Z.
    copy_share : ndarray of shape (n_rows,) or float
        One copy's share of a merged row. It scales the leverage, since only one copy is left out.
    leverage_bounds : ndarray of shape (n_rows,)
        An upper bound on each row's leverage in any candidate.
    inverses : ndarray of shape (n_candidates, n_pairs)
        The upper triangles of the candidates' inverse Gram matrices, with the entries off the
        diagonal doubled. So ``inverses @ products.pairs`` holds the merged rows' leverages.
    residual_coefs : ndarray of shape (n_candidates, n_columns + 1)
        Each candidate's [-b, 1], whose product with a row of `Zy` is that row's residual.
    residual_squares : ndarray of shape (n_candidates,)
        Each candidate's sum of squared residuals.
    """

    def __init__(self, fits: Fits, rows: Problem) -> None:
        self.n_candidates, n_columns = fits.mask.shape
        self.Zy = rows.merged.weighted()
        self.products = RowProducts(self.Zy[:, :-1])
        self.copy_share = 1.0 if rows.copies is None else 1 / rows.copies
        gram = self.Zy.T @ self.Zy

        # No candidate has fewer rows or more columns than the model with every column on these
        # rows, so none has a higher leverage.
        union_columns = np.any(fits.kept, axis=0, keepdims=True)
        union_inverse = invert(gram[None, :-1, :-1], union_columns)
        self.leverage_bounds = self.products.quadratic_forms(union_inverse)[0] * self.copy_share

        first_columns, second_columns, _ = upper_triangle_indices(n_columns)
        self.inverses = packed_inverses(fits)
        self.inverses *= np.where(first_columns == second_columns, 1.0, 2.0)

        self.residual_coefs = np.column_stack([-fits.params, np.ones(self.n_candidates)])
        self.residual_squares = np.einsum(
            "mi,mi->m", self.residual_coefs @ gram, self.residual_coefs
        )

    def exact(self, candidates: Ints) -> Floats:
        """Return ``e / (1 - h)`` for these candidates, with the shape (n_chosen, n_rows)."""
        denominators = self.inverses[candidates] @ self.products.pairs
        denominators *= -self.copy_share
        denominators += 1.0

        residuals = self.residual_coefs[candidates] @ self.Zy.T
        return np.divide(residuals, denominators, out=denominators)

    def slope_bounds(self, average_errors: Floats) -> tuple[Floats, Floats]:
        """Return a lower bound on the slope towards each candidate, and how far away it lies.

        Parameters
        ----------
        average_errors : ndarray of shape (n_rows,)
            r, the leave-one-out errors of the current average.

        Returns
        -------
        slopes : ndarray of shape (n_candidates,)
            Lower bounds on ``r'a - r'r``, as in the module's docstring.
        distances : ndarray of shape (n_candidates,)
            The distances ``|e - r|``, which are roughly those from r to the errors a.
        """
        r = average_errors
        r_dot_r = r @ r
        r_dot_e = self.residual_coefs @ (r @ self.Zy)

        # A leverage is quadratic in its row, and a residual is linear. So r'(e h) follows from the
        # rows' third moments, weighted by r.
        third_moments = self.products.pairs @ (self.Zy.T * (r * self.copy_share)).T
        r_dot_eh = np.einsum("mi,mi->m", self.inverses @ third_moments, self.residual_coefs)

        # In the remainder r'(e h^2 / (1 - h)), write e = r + (e - r). The part in r is never
        # negative, so a lower bound may drop it. Cauchy-Schwarz bounds the part in e - r.
        squared_distances = np.maximum(self.residual_squares - 2 * r_dot_e + r_dot_r, 0.0)
        distances = np.sqrt(squared_distances + _DISTANCE_MARGIN * r_dot_r)
        h_max = self.leverage_bounds
        remainder_bounds = distances * np.linalg.norm(r * h_max**2 / (1 - h_max))

        return r_dot_e + r_dot_eh - remainder_bounds - r_dot_r, distances


def _search(errors: _BoundedErrors, first_candidate: int) -> Solution | None:
    """Return the optimal weights, or None if the rounds run out.

    Each round computes the exact errors of the candidates that the bounds cannot rule out, and
    minimises the criterion over those that do lie downhill and those that already have weight.
    """
    # Row k of `exact_errors` belongs to the candidate `computed[k]`.
    computed = np.array([first_candidate])
    exact_errors = np.empty((1 + _MAX_ROUNDS * _MAX_ENTERING, len(errors.Zy)))
    exact_errors[0] = errors.exact(computed)[0]

    # `active` lists the rows of `exact_errors` that have weight, and `weights` has their weights.
    active: Ints = np.zeros(1, dtype=int)
    weights: Floats = np.ones(1)
    average_errors = exact_errors[0]

    for _ in range(_MAX_ROUNDS):
        entering = _entering_candidates(errors, average_errors, computed)
        first_new_row = len(computed)
        computed = np.append(computed, entering)
        exact_errors[first_new_row : len(computed)] = errors.exact(entering)

        value = average_errors @ average_errors
        products = exact_errors[: len(computed)] @ average_errors
        is_downhill = products < value * (1 - _SLOPE_TOLERANCE)
        is_downhill[active] = False

        if is_downhill.any():
            working_set = np.append(active, np.flatnonzero(is_downhill))
            vectors = exact_errors[working_set]
            weights = _minimum_norm_weights(vectors @ vectors.T)
            average_errors = weights @ vectors
            active = working_set[weights > 0]
            weights = weights[weights > 0]
        elif len(entering) < _MAX_ENTERING:
            # No candidate is left in doubt. The usual solver supplies the last digits.
            vectors = exact_errors[active]
            squares = np.einsum("mi,mi->m", vectors, vectors)
            solution = minimize(vectors, squares, penalty=np.zeros(len(active)), start=weights)
            all_weights = np.zeros(errors.n_candidates)
            all_weights[computed[active]] = solution.weights
            return replace(solution, weights=all_weights)
    return None


def _entering_candidates(errors: _BoundedErrors, average_errors: Floats, computed: Ints) -> Ints:
    """Return the steepest candidates that may lie downhill, apart from those already `computed`."""
    slopes, distances = errors.slope_bounds(average_errors)
    slopes[computed] = 0.0
    in_doubt = np.flatnonzero(slopes < 0)
    steepest_first = np.argsort(slopes[in_doubt] / distances[in_doubt])
    return in_doubt[steepest_first[:_MAX_ENTERING]]


def _minimum_norm_weights(gram: Floats) -> Floats:
    """Return the weights that minimise ``w' G w`` on the simplex, for a Gram matrix G.

    They are proportional to the non-negative u that minimises ``u' G u + (1 - sum(u))^2``. With
    ``L L' = G + 1 1'``, that is the non-negative least-squares fit of ``inv(L) 1`` on L'.
    """
    augmented_gram = gram / gram[0, 0] + 1.0
    augmented_gram[np.diag_indices(len(gram))] += _RIDGE
    cholesky = np.linalg.cholesky(augmented_gram)

    target = dtrsv(cholesky.T, np.ones(len(gram)), trans=1)
    weights, _ = nnls(cholesky.T, target)
    return weights / weights.sum()
