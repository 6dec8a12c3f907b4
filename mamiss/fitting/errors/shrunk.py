"""The covariance of a ridge fit. Its penalty is read as a prior, which allows for its bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ..family import Family
from ..fits import Fits
from ..problem import Problem
from .covariance import Covariance
from .sandwich import score_covariance


def shrunk_inverse(
    family: Family, fits: Fits, candidate: int, rows: Problem
) -> tuple[Floats, float]:
    """(p, p) the inverse of the penalised information, and the fit's degrees of freedom."""
    assert fits.penalty is not None and fits.strengths is not None
    eta, axes = rows.Z @ fits.params[candidate] + rows.offset, fits.penalty.axes
    weights = rows.prior * family.evaluate(eta, rows.y, rows.prior)[2]
    features = rows.Z @ axes * np.sqrt(weights)[:, None]
    gram = features.T @ features
    ridge = (
        np.where(np.arange(len(gram)) < fits.penalty.free, 1e-12, 1.0) * fits.strengths[candidate]
    )
    inverse = np.linalg.inv(gram + np.diag(ridge))
    return axes @ inverse @ axes.T, float(np.sum(inverse * gram))


def shrunk_covariance(
    family: Family, fits: Fits, candidate: int, rows: Problem, how: Covariance
) -> Floats:
    inverse, df = shrunk_inverse(family, fits, candidate, rows)
    if how.kind == "nonrobust":
        return inverse * fits.dispersion[candidate]
    eta, n = rows.Z @ fits.params[candidate] + rows.offset, len(rows.y)
    _, score, information = family.evaluate(eta, rows.y, rows.prior)
    spread = rows.Z @ inverse * np.sqrt(rows.prior * information)[:, None]
    # The sandwich takes the place of the noise. Its residuals have lost the degrees of freedom.
    bias = (inverse - spread.T @ spread) * fits.dispersion[candidate]
    scores = rows.Z * (rows.prior * score)[:, None] * np.sqrt(n / max(n - df, 1.0))
    plain = replace(how, jackknife=False, keywords={**how.keywords, "use_correction": False})
    if how.kind.startswith("HC"):  # the scores are corrected already
        plain = replace(plain, kind="HC0")
    return score_covariance(inverse, scores, scores, rows, plain) + bias
