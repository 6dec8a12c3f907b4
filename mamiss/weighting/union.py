"""The robust covariance of every candidate, from one fit of the union model.

The *union model* has every column of any candidate. Its sandwich covariance is ``inv(H) J inv(H)``.
A smaller candidate m gets ``inv(H_m) J_m inv(H_m)``, where H_m and J_m are the blocks of H and J
for its own columns. Criteria use these blocks to count parameters, and inference uses them for
standard errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Mask, chunks
from ..fitting.algebra import invert
from ..fitting.errors.covariance import Covariance
from ..fitting.fits import Fits
from ..spec.model import ModelSpec


@dataclass(frozen=True)
class UnionSandwich:
    """The two parts of the union model's sandwich, whose blocks serve every smaller candidate.

    Attributes
    ----------
    information : ndarray of shape (n_columns, n_columns)
        H, the inverse of the classical covariance.
    meat : ndarray of shape (n_columns, n_columns)
        J, the covariance of the scores.
    """

    information: Floats
    meat: Floats

    @classmethod
    def of(cls, model: ModelSpec, union: Fits, robust_kind: Covariance) -> UnionSandwich:
        """Return both parts for the single fit in `union`, under a robust kind of covariance."""
        is_estimated = union.kept[0]
        block = np.ix_(is_estimated, is_estimated)
        classical = model.covariances(union, np.arange(1), Covariance())[0][block]
        robust = model.covariances(union, np.arange(1), robust_kind)[0][block]
        block_information = np.linalg.pinv(classical, hermitian=True)
        block_meat = block_information @ robust @ block_information

        # A column that this fit lacks counts as independent of the others. The ratio of its robust
        # to its classical variance is taken to be the mean eigenvalue of their inv(H) J.
        mean_inflation = np.trace(block_information @ robust) / max(is_estimated.sum(), 1)
        n_columns = len(is_estimated)
        information = np.eye(n_columns)
        meat = mean_inflation * np.eye(n_columns)

        information[block] = block_information
        meat[block] = block_meat
        return cls(information, meat)

    def covariances(self, kept: Mask) -> Floats:
        """Return the sandwich ``inv(H_m) J_m inv(H_m)`` of each candidate m.

        Parameters
        ----------
        kept : ndarray of shape (n_candidates, n_columns)
            Marks the columns that each candidate estimates.

        Returns
        -------
        ndarray of shape (n_candidates, n_columns, n_columns)
            The covariances, with zeros for the columns that a candidate lacks.
        """
        inverses = invert(self.information[None], kept)
        return inverses @ self.meat @ inverses

    def parameter_counts(self, kept: Mask) -> Floats:
        """Return Takeuchi's count of parameters, ``tr(inv(H_m) J_m)``, for each candidate m.

        `kept` is as in `covariances`. Where J equals H, the count is the number of columns.
        """
        counts = np.zeros(len(kept))
        for batch in chunks(len(kept), self.meat.size):
            inverses = invert(self.information[None], kept[batch])
            counts[batch] = np.einsum("mij,ij->m", inverses, self.meat)
        return counts
