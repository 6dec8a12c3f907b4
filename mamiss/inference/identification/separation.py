"""The coefficients and contrasts that separation drives to infinity.

A fit stops where the likelihood no longer gains, so it leaves them large and arbitrary.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...fitting.errors.covariance import Covariance
from ...fitting.fits import Status
from ...pipeline import Estimate

# A contrast of infinite coefficients is finite if they cancel but for this share of the variance.
_UNCANCELLED = 1e-3


def _separated(estimate: Estimate) -> Ints:
    """Return the weighted candidates that have an infinite coefficient."""
    return np.flatnonzero(estimate.fits.unbounded.any(axis=1) & (estimate.weighting.weights > 0))


def _classical_covariance(estimate: Estimate) -> Floats:
    """Return (k, k) that of the heaviest separated candidate, in the user's units."""
    fits, separated = estimate.fits, _separated(estimate)
    heaviest = separated[[np.argmax(estimate.weighting.weights[separated])]]
    working = estimate.sample.model.covariances(fits, heaviest, Covariance())[0]
    to_user = fits.problem.basis.contrasts(np.eye(len(working)))[0]
    return to_user @ working @ to_user.T


def infinite_coefficients(estimate: Estimate, intercepts: Mask) -> Mask:
    """Return (p,) the coefficients that run off to infinity in some weighted candidate.

    The fits mark them for centred columns, whose intercept runs off with any slope. One of the
    user's `intercepts` (p,) does so only if those slopes explain most of its variance.
    """
    infinite: Mask = estimate.fits.unbounded[_separated(estimate)].any(axis=0)
    intercepts = intercepts[estimate.columns]
    slopes = infinite & ~intercepts
    if slopes.any() and intercepts.any():
        covariance = _classical_covariance(estimate)
        errors = np.sqrt(np.abs(np.diag(covariance)))
        errors[errors == 0] = 1.0
        correlations = np.nan_to_num(covariance / np.outer(errors, errors))
        shared = correlations[np.ix_(slopes, intercepts)]
        loadings = np.linalg.lstsq(correlations[np.ix_(slopes, slopes)], shared, rcond=1e-3)[0]
        infinite[intercepts] = (shared * loadings).sum(axis=0) > 0.5
    return estimate.padded(infinite)


def separating_coefficients(estimate: Estimate) -> Mask:
    """Return (p,) the coefficients that only completely separated candidates have.

    Those get no weight, so the average would give zero to a perfect predictor.
    """
    fits = estimate.fits
    separated = fits.status == Status.SEPARATED
    if not separated.any():
        return estimate.padded(np.zeros(len(estimate.columns), dtype=bool))
    lost = fits.mask[separated].any(axis=0) & ~fits.mask[fits.ok].any(axis=0)
    return estimate.padded(lost)


def infinite_contrasts(estimate: Estimate, infinite: Mask, contrasts: Floats) -> Mask:
    """Return (q,) which contrasts of the `infinite` (p,) coefficients are infinite too."""
    contrasts = (contrasts * infinite)[:, estimate.columns]
    if not (contrasts.any() and len(_separated(estimate))):
        return np.zeros(len(contrasts), dtype=bool)
    covariance = _classical_covariance(estimate)
    variances = np.einsum("qi,qi->q", contrasts @ covariance, contrasts)
    largest = np.square(np.abs(contrasts) @ np.sqrt(np.abs(np.diag(covariance))))
    return contrasts.any(axis=1) & ~(variances < _UNCANCELLED * largest)
