"""The coefficients and contrasts that separation drives to infinity.

Under *complete* separation a candidate predicts every response perfectly, and gets no weight. Under
*partial* separation it does so only in some rows, and keeps its weight. Its fit stops where the
likelihood no longer gains, which leaves some coefficients large and arbitrary. Their classical
variances are then huge, and this module uses those to tell what else is infinite.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...fitting.errors.covariance import Covariance
from ...fitting.fits import Status
from ...pipeline import Estimate

# A contrast of infinite coefficients is finite if they cancel, but for this share of the largest
# variance that it could have. It is a round figure.
_UNCANCELLED_SHARE = 1e-3
# Coefficients that run off together are almost perfectly correlated. In a regression on them,
# singular values below this share of the largest are ignored. It is a round figure too.
_SINGULAR_VALUE_CUTOFF = 1e-3


def infinite_coefficients(estimate: Estimate, is_intercept: Mask) -> Mask:
    """Return which coefficients run off to infinity in some candidate with weight.

    The fits mark them for centred columns, whose intercept runs off with any slope. The user's
    intercept is that of the uncentred columns. It is infinite only if the infinite slopes explain
    most of its variance.

    `is_intercept` and the result have shape (n_params,).
    """
    is_infinite = np.any(estimate.fits.unbounded[_partly_separated(estimate)], axis=0)
    is_intercept = is_intercept[estimate.columns]
    is_infinite_slope = is_infinite & ~is_intercept

    if is_infinite_slope.any() and is_intercept.any():
        covariance = _classical_covariance(estimate)
        r_squared = _share_of_variance_explained(covariance, is_intercept, is_infinite_slope)
        is_infinite[is_intercept] = r_squared > 0.5
    return estimate.expand_to_all_params(is_infinite)


def separating_coefficients(estimate: Estimate) -> Mask:
    """Return the coefficients that a completely separated candidate has, and no usable one.

    Those candidates get no weight, so the average would give zero to a perfect predictor.
    """
    fits = estimate.fits
    is_separated = fits.status == Status.SEPARATED
    if not is_separated.any():
        return estimate.expand_to_all_params(np.zeros(len(estimate.columns), dtype=bool))

    is_in_separated_fit = np.any(fits.mask[is_separated], axis=0)
    is_in_usable_fit = np.any(fits.mask[fits.ok], axis=0)
    return estimate.expand_to_all_params(is_in_separated_fit & ~is_in_usable_fit)


def infinite_contrasts(estimate: Estimate, is_infinite: Mask, contrasts: Floats) -> Mask:
    """Return which contrasts are infinite, given the coefficients that are.

    Infinite coefficients may cancel, as when two of them run off together and only their difference
    is tested. So the variance of a contrast's infinite part is compared with the largest that it
    could have, ``(sum_j |c_j| se_j) ** 2``.

    Parameters
    ----------
    estimate : Estimate
    is_infinite : ndarray of shape (n_params,)
    contrasts : ndarray of shape (n_contrasts, n_params)
    """
    infinite_parts = (contrasts * is_infinite)[:, estimate.columns]
    if not infinite_parts.any() or not len(_partly_separated(estimate)):
        return np.zeros(len(contrasts), dtype=bool)

    covariance = _classical_covariance(estimate)
    variances = np.einsum("qi,qi->q", infinite_parts @ covariance, infinite_parts)
    se = np.sqrt(np.abs(np.diag(covariance)))
    largest_variances = np.square(np.abs(infinite_parts) @ se)
    cancels = variances < _UNCANCELLED_SHARE * largest_variances
    return np.any(infinite_parts, axis=1) & ~cancels


def _partly_separated(estimate: Estimate) -> Ints:
    """Return the candidates with weight that have an infinite coefficient."""
    has_infinite_coefficient = estimate.fits.unbounded.any(axis=1)
    return np.flatnonzero(has_infinite_coefficient & (estimate.weighting.weights > 0))


def _classical_covariance(estimate: Estimate) -> Floats:
    """Return the covariance, in the user's units, of the heaviest partly separated candidate."""
    fits = estimate.fits
    candidates = _partly_separated(estimate)
    heaviest = candidates[np.argmax(estimate.weighting.weights[candidates])]

    # The fits work with centred and scaled columns.
    classical = Covariance()
    working_covariance = estimate.sample.model.covariances(fits, np.array([heaviest]), classical)[0]
    to_user_units, _ = fits.problem.basis.contrasts(np.eye(len(working_covariance)))
    return to_user_units @ working_covariance @ to_user_units.T


def _share_of_variance_explained(covariance: Floats, is_target: Mask, is_predictor: Mask) -> Floats:
    """Return the R-squared of each target estimate, in a regression on the predictor estimates."""
    se = np.sqrt(np.abs(np.diag(covariance)))
    se[se == 0] = 1.0
    correlations = np.nan_to_num(covariance / np.outer(se, se))

    among_predictors = correlations[np.ix_(is_predictor, is_predictor)]
    with_targets = correlations[np.ix_(is_predictor, is_target)]
    slopes = np.linalg.lstsq(among_predictors, with_targets, rcond=_SINGULAR_VALUE_CUTOFF)[0]
    return (with_targets * slopes).sum(axis=0)
