"""Weights that minimise the mean squared error of one coefficient, after Liu (2015).

Let t_m be candidate m's estimate of the coefficient, and t_u that of the *union model*, which has
every term. Let F_m hold the influence of each row, or of each group of rows, on t_m. The weights
are non-negative, sum to one, and minimise::

    |sum_m w_m F_m|^2 + (sum_m w_m (t_m - t_u))^2

The first part estimates the variance of the average, and the second its squared bias.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, chunks
from ...exceptions import MamissError
from ...fitting.algebra import solve
from ...fitting.errors.covariance import Covariance
from ...fitting.fits import Fits
from ...spec.protocols import HasInstruments
from ..interface import CandidateSet, Weighting
from ..solvers.least_squares import minimize_squared_norm


@dataclass(frozen=True)
class Focus:
    """Weights that minimise the mean squared error of one coefficient.

    Use it when you will report one effect, and are in doubt about the controls. Other methods
    serve prediction, and may drop a confounder that predicts little. The coefficient's term is in
    every candidate.

    Parameters
    ----------
    name : str
        The coefficient, as in ``params``; or a term that has one column.

    References
    ----------
    Liu (2015).

    Examples
    --------
    >>> from mamiss import Focus, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> res = ModelAverage.from_formula("y ~ .", data).fit(Focus("x2"))
    >>> float(res.importance["x2"])
    1.0
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise MamissError(
                f"Focus takes the name of one coefficient, such as 'educ', not {self.name!r}. "
                "For several, fit once for each."
            )


def focused_weights(name: str, candidates: CandidateSet) -> Weighting:
    """Return the weights that minimise the estimated mean squared error of coefficient `name`."""
    fits = candidates.fits
    union = candidates.fit_union("Focus")

    if name not in candidates.names:  # as when a row to predict lacks that column
        weights = np.zeros(candidates.n_candidates)
        weights[fits.largest] = 1.0
        return Weighting.unscored(weights)
    if not union.mask[0].all():  # a smaller candidate has taken the union model's place
        raise MamissError(
            f"Focus({name!r}) measures bias from the model with all terms, which cannot be "
            "fitted: it is separated, or does not converge. Use fewer controls."
        )

    # The fits hold coefficients of centred and scaled columns. This contrast undoes that.
    unit_vector = (np.array(candidates.names) == name).astype(float)
    contrasts, _ = fits.problem.basis.contrasts(unit_vector[None])
    contrast = contrasts[0]

    if isinstance(candidates.model, HasInstruments):
        influences = candidates.model.influences(fits, contrast, candidates.groups)
    else:
        influences = _influence_vectors(candidates, union, contrast)
    biases = (fits.params - union.params[0]) @ contrast
    vectors = np.column_stack([influences, biases])

    # Separation can make an estimate infinite. The largest candidate stays, so that one is left.
    has_infinite_estimate = np.any(fits.unbounded & (contrast != 0), axis=1)
    is_usable = np.all(np.isfinite(vectors), axis=1) & ~has_infinite_estimate
    is_usable[fits.largest] = True
    penalty = candidates.rule_out_failed(np.where(is_usable, 0.0, np.inf))
    return minimize_squared_norm(np.nan_to_num(vectors), penalty)


def _influence_vectors(candidates: CandidateSet, union: Fits, contrast: Floats) -> Floats:
    """Return short vectors that have the same inner products as the influences F_m.

    Let u be the union model's estimate, H its information and V its sandwich covariance. To first
    order, candidate m estimates the contrast c by ``c' inv(H_m) H u``, where ``inv(H_m)`` is the
    inverse of its own block of H, padded with zeros. That is linear in u. So if ``L L' = V``, the
    inner products of the vectors ``c' inv(H_m) H L`` are the covariances of the estimates.

    Returns
    -------
    ndarray of shape (n_candidates, n_estimated)
        The vectors, with an entry for each column that the union model estimates.
    """
    model = candidates.model
    n_candidates, n_columns = candidates.fits.mask.shape
    if candidates.groups is None:
        robust_kind = Covariance("HC0")
    else:
        robust_kind = Covariance("cluster", {"use_correction": False}, candidates.groups[:, None])

    is_estimated = union.kept[0]
    block = np.ix_(is_estimated, is_estimated)
    classical = model.covariances(union, np.arange(1), Covariance())[0][block]
    sandwich = model.covariances(union, np.arange(1), robust_kind)[0][block]
    information = np.linalg.pinv(classical, hermitian=True)
    score_factor = information @ _covariance_factor(sandwich)

    vectors = np.zeros((n_candidates, is_estimated.sum()))
    for batch in chunks(n_candidates, n_columns**2):
        has_column = candidates.fits.kept[batch][:, is_estimated]
        informations = np.broadcast_to(information, (len(has_column), *information.shape))
        contrasts = np.broadcast_to(contrast[is_estimated], has_column.shape)
        vectors[batch] = solve(informations, contrasts, has_column) @ score_factor
    return vectors


def _covariance_factor(covariance: Floats) -> Floats:
    """Return L such that ``L L'`` is the covariance, which may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))
