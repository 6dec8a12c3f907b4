"""The covariance matrix of a candidate that is a ridge fit.

The penalty is read as a prior, and the covariance is that of the posterior, which allows for the
bias of shrinkage. With the information H, the penalty's matrix P and A = (H + P)^-1, it is the
dispersion times::

    A = A H A + A P A

The first term is the sampling noise, and the second the expected square of the bias. A robust
covariance replaces the first by a sandwich, and keeps the second.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ..family import Family
from ..fits import Fits
from ..problem import Problem
from .covariance import Covariance
from .sandwich import score_covariance

# Unpenalised coefficients get this negligible share of the penalty, to keep the matrix invertible.
_FREE_PENALTY_SHARE = 1e-12


def shrunk_inverse(
    family: Family, fits: Fits, candidate: int, rows: Problem
) -> tuple[Floats, float]:
    """Return the inverse A of a ridge fit's penalised information, and its degrees of freedom.

    A has shape (n_columns, n_columns), and is not yet multiplied by the dispersion. The effective
    degrees of freedom are the trace of A H. `rows` are those that the candidate was fitted on.
    """
    assert fits.penalty is not None and fits.strengths is not None
    eta = rows.Z @ fits.params[candidate] + rows.offset
    _, _, row_information = family.evaluate(eta, rows.y, rows.prior_weights)
    working_weights = rows.prior_weights * row_information

    # Along the penalty's own axes, its matrix is diagonal. The unpenalised axes come first.
    axes = fits.penalty.axes
    weighted_columns = rows.Z @ axes * np.sqrt(working_weights)[:, None]
    information = weighted_columns.T @ weighted_columns
    is_free = np.arange(len(information)) < fits.penalty.free
    penalties = np.where(is_free, _FREE_PENALTY_SHARE, 1.0) * fits.strengths[candidate]

    inverse = np.linalg.inv(information + np.diag(penalties))
    df = float(np.sum(inverse * information))  # the trace of A H, since H is symmetric
    return axes @ inverse @ axes.T, df


def shrunk_covariance(
    family: Family, fits: Fits, candidate: int, rows: Problem, covariance: Covariance
) -> Floats:
    """Return the covariance matrix of a ridge fit, which includes its expected squared bias.

    It is for the working coefficients, those of the centred and scaled columns. `rows` are those
    that the candidate was fitted on.

    Every robust kind gets the same small-sample factor, n / (n - df), with the effective degrees of
    freedom. HC0 to HC3 therefore agree, and a request for the jackknife is ignored.
    """
    inverse, df = shrunk_inverse(family, fits, candidate, rows)
    dispersion = fits.dispersion[candidate]
    if covariance.kind == "nonrobust":
        return inverse * dispersion

    eta = rows.Z @ fits.params[candidate] + rows.offset
    _, row_score, row_information = family.evaluate(eta, rows.y, rows.prior_weights)

    # The cross-products of this matrix are the noise, A H A. Taking that from A leaves A P A.
    information_roots = rows.Z * np.sqrt(rows.prior_weights * row_information)[:, None]
    noise_factor = information_roots @ inverse
    squared_bias = (inverse - noise_factor.T @ noise_factor) * dispersion

    # The residuals have lost the fit's degrees of freedom, so the scores are scaled up as in HC1.
    # The sandwich of balanced rows always corrects for leverage, which serves the same end.
    scores = rows.Z * (rows.prior_weights * row_score)[:, None]
    if rows.balancing is None:
        n_rows = len(rows.y)
        scores = scores * np.sqrt(n_rows / max(n_rows - df, 1.0))

    # The sandwich must then not correct them again.
    keywords = {**covariance.keywords, "use_correction": False}
    kind = "HC0" if covariance.kind.startswith("HC") else covariance.kind
    uncorrected = replace(covariance, kind=kind, keywords=keywords, jackknife=False)

    noise = score_covariance(inverse, scores, information_roots, rows, uncorrected)
    return noise + squared_bias
