"""Starting values for a batch of logits or Poisson models, found in single precision.

Newton steps in single precision cost a third as much. They only choose where `maximize_glm` starts,
and it checks every optimum in double precision, usually with a single evaluation.

Each candidate model is one row of a boolean `mask` of shape (n_candidates, n_columns). A *packed*
Hessian is the upper triangle of the matrix, in the order of `upper_triangle_indices`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Mask, chunks
from ..algebra import RowProducts, solve, upper_triangle_indices
from .newton import GLMRows

# A candidate that needs more steps than this round figure is left to double precision.
_MAX_STEPS = 6
# After a step this short, the Hessian changes so little that it serves for the last step too.
_SHORT_STEP = 1.5e-3
# A Poisson model's linear predictor is capped here, since a single-precision exp overflows at 88.
_MAX_LOG_MEAN = 60

# The candidates are taken in chunks small enough to stay in cache. These are about the numbers in a
# chunk's linear predictors, and in its packed Hessians.
_ETA_CELLS = 2**17
_HESSIAN_CELLS = 2**16


@dataclass(frozen=True)
class SinglePrecisionNewton:
    """Newton's method in single precision, which brings starting values close to the optimum.

    Attributes
    ----------
    Z : ndarray of shape (n_rows, n_columns)
        The columns, in single precision.
    pairs : ndarray of shape (n_pairs, n_rows)
        The products of all pairs of columns, in single precision.
    """

    Z: Floats
    pairs: Floats

    @classmethod
    def of(cls, model: GLMRows, n_candidates: int) -> SinglePrecisionNewton | None:
        """Return the method for these rows, or None if it does not apply.

        It applies to logits and log-linear Poisson models, if there are enough candidates to repay
        the copies of the columns.
        """
        is_logit_or_poisson = model.family.canonical and model.family.known_dispersion
        if not is_logit_or_poisson or not model.products.worth_pairing(n_candidates):
            return None
        Z = model.products.Z.astype(np.float32)
        return cls(Z, RowProducts(Z).pairs)

    def improve_starts(self, model: GLMRows, mask: Mask, starts: Floats) -> Floats:
        """Return coefficients that are very close to each candidate's optimum.

        A candidate whose steps do not soon become short, as under separation, keeps its start.
        """
        improved = starts.copy()
        for chunk in chunks(len(mask), len(self.pairs), _HESSIAN_CELLS):
            chunk_model = model.for_candidates(chunk)
            improved[chunk] = self._improve_chunk(chunk_model, mask[chunk], starts[chunk])
        return improved

    def _improve_chunk(self, model: GLMRows, mask: Mask, starts: Floats) -> Floats:
        params, packed_hessians = self._iterate(model, mask, starts)

        # One more step, with a gradient in double precision, removes the rounding errors.
        exact_Z = model.products.Z
        gradients = np.zeros(mask.shape)
        for chunk in chunks(len(mask), len(self.Z), _ETA_CELLS):
            gradients[chunk], _ = _derivatives(
                model.for_candidates(chunk), exact_Z, params[chunk], with_information=False
            )
        steps = _solve_packed(packed_hessians, gradients, mask)

        has_arrived = np.abs(steps).max(axis=1, keepdims=True) < _SHORT_STEP
        return np.where(has_arrived, params + steps, starts)

    def _iterate(self, model: GLMRows, mask: Mask, starts: Floats) -> tuple[Floats, Floats]:
        """Take full steps until they are short, and return the coefficients and packed Hessians."""
        n_candidates, n_columns = mask.shape
        params = starts.copy()
        packed_hessians = np.zeros((n_candidates, len(self.pairs)))

        active = np.arange(n_candidates)
        for _ in range(_MAX_STEPS):
            gradients = np.zeros((len(active), n_columns))
            for chunk in chunks(len(active), len(self.Z), _ETA_CELLS):
                candidates = active[chunk]
                gradients[chunk], information = _derivatives(
                    model.for_candidates(candidates), self.Z, params[candidates]
                )
                assert information is not None
                packed_hessians[candidates] = information @ self.pairs.T

            steps = _solve_packed(packed_hessians[active], gradients, mask[active])
            params[active] += steps
            active = active[np.abs(steps).max(axis=1) > _SHORT_STEP]
            if not len(active):
                break
        return params, packed_hessians


def _solve_packed(packed_hessians: Floats, gradients: Floats, mask: Mask) -> Floats:
    """Return each candidate's Newton step, padded with zeros.

    Many small systems are solved faster side by side than by LAPACK, which takes them one at a
    time. They are positive definite, so Gaussian elimination needs no pivoting.
    """
    n_candidates, n_columns = mask.shape
    _, _, packed_index = upper_triangle_indices(n_columns)
    if n_candidates < n_columns**2:
        return solve(packed_hessians.take(packed_index, axis=1), gradients, mask)

    # In these arrays the candidates lie along the last axis.
    matrices = np.ascontiguousarray(packed_hessians.T)[packed_index]
    solutions = gradients.T.copy()

    # Eliminate forwards. A column that a candidate lacks gets a row of zeros, which does nothing.
    for j in range(n_columns):
        later = slice(j + 1, None)
        inverse_pivot = np.where(mask[:, j], 1 / matrices[j, j], 0.0)
        below_pivot = matrices[j, later].copy()  # by symmetry, the row equals the column
        matrices[j, later] *= inverse_pivot
        solutions[j] *= inverse_pivot
        matrices[later, later] -= below_pivot[:, None] * matrices[j, later]
        solutions[later] -= below_pivot * solutions[j]

    # Substitute backwards.
    for j in range(n_columns - 1, 0, -1):
        solutions[:j] -= matrices[:j, j] * solutions[j]
    return solutions.T


def _derivatives(
    model: GLMRows, Z: Floats, params: Floats, with_information: bool = True
) -> tuple[Floats, Floats | None]:
    """Return the gradients of the log-likelihood and the rows' information, in Z's precision.

    Returns
    -------
    gradients : ndarray of shape (n_candidates, n_columns)
        They are converted to double precision at the end.
    information : ndarray of shape (n_candidates, n_rows) or None
        The weighted information of each row, if it is asked for.
    """
    y = model.y.astype(Z.dtype)
    prior_weights = model.prior_weights.astype(Z.dtype)
    offset = model.offset.astype(Z.dtype)

    # A logit's formulas take half of eta, and give twice the residuals. The factor is applied to
    # the coefficients and the gradients, which are far smaller arrays.
    factor = 0.5 if model.family.binomial else 1.0
    scaled_eta = (factor * params).astype(Z.dtype) @ Z.T
    if offset.any():
        scaled_eta += factor * offset

    if model.family.binomial:
        residuals, information = _logit_terms(scaled_eta, y, prior_weights, with_information)
    else:
        residuals, information = _poisson_terms(scaled_eta, y, prior_weights, with_information)

    if model.is_weighted:
        residuals *= prior_weights
    return factor * (residuals @ Z).astype(float), information


def _logit_terms(
    half_eta: Floats, y: Floats, prior_weights: Floats, with_information: bool
) -> tuple[Floats, Floats | None]:
    """Return twice the residuals of a logit, in the memory of `half_eta`, and the information.

    With t = tanh(eta / 2), which cannot overflow, the mean is (1 + t) / 2 and the information of a
    row is (1 - t^2) / 4.
    """
    t = np.tanh(half_eta, out=half_eta)

    information = None
    if with_information:
        information = t * t
        np.subtract(1, information, out=information)
        information *= prior_weights / 4
    return np.subtract(2 * y - 1, t, out=t), information


def _poisson_terms(
    eta: Floats, y: Floats, prior_weights: Floats, with_information: bool
) -> tuple[Floats, Floats | None]:
    """Return the residuals of a Poisson model, in the memory of `eta`, and the information."""
    np.minimum(eta, _MAX_LOG_MEAN, out=eta)
    mean = np.exp(eta, out=eta)
    information = mean * prior_weights if with_information else None
    return np.subtract(y, mean, out=mean), information
