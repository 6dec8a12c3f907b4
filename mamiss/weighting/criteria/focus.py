"""Weights that minimise the error of one coefficient (after Liu 2015)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, chunks
from ...exceptions import MamissError
from ...fitting.algebra import solve
from ...fitting.errors.covariance import Covariance
from ...fitting.fits import Fits
from ...spec.protocols import HasInstruments
from ..interface import CandidateSet, Weighting, shortest_mix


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


def focused(name: str, candidates: CandidateSet) -> Weighting:
    """The variance of the average, plus its squared distance from the union model's estimate."""
    fits, model = candidates.fits, candidates.model
    union, count = candidates.union("Focus"), len(fits.mask)
    if name not in candidates.names:  # as when a row to predict lacks it
        return Weighting.unscored(1.0 * (np.arange(count) == fits.largest))
    if not union.mask[0].all():
        raise MamissError(
            "Focus measures bias from the model with all terms, which cannot be fitted: it is "
            "separated, or does not converge. Use fewer controls."
        )
    contrast = fits.problem.basis.contrasts(1.0 * (np.array(candidates.names) == name)[None])[0][0]
    if isinstance(model, HasInstruments):
        influences = model.influences(fits, contrast, candidates.groups)
    else:
        influences = _influences(candidates, union, contrast)
    vectors = np.column_stack([influences, (fits.params - union.params[0]) @ contrast])
    usable = np.isfinite(vectors).all(axis=1) & ~(fits.unbounded & (contrast != 0)).any(axis=1)
    usable |= np.arange(count) == fits.largest
    return shortest_mix(np.nan_to_num(vectors), candidates.barred(np.where(usable, 0.0, np.inf)))


def _influences(candidates: CandidateSet, union: Fits, contrast: Floats) -> Floats:
    """(M, d) vectors with the inner products of the candidates' influences on a contrast."""
    fits, model, (count, p) = candidates.fits, candidates.model, candidates.fits.mask.shape
    robust = Covariance("HC0")
    if candidates.groups is not None:
        robust = Covariance("cluster", {"use_correction": False}, candidates.groups[:, None])
    kept = union.kept[0]
    plain, sandwich = (
        model.covariances(union, np.arange(1), how)[0][np.ix_(kept, kept)]
        for how in (Covariance(), robust)
    )
    # Near the union's estimate, each candidate's is a linear function of it.
    information = np.linalg.pinv(plain, hermitian=True)
    root = information @ _root(sandwich)
    vectors = np.zeros((count, kept.sum()))
    for part in chunks(count, p * p):
        mask = fits.kept[part][:, kept]
        grams = np.broadcast_to(information, (len(mask), *information.shape))
        vectors[part] = solve(grams, contrast[kept] + 0 * mask, mask) @ root
    return vectors


def _root(covariance: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(sizes, 0.0))
