"""What the model with every term says of the variance of any candidate."""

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
    information : (p, p)
        H, the inverse of the classical covariance.
    meat : (p, p)
        J, the covariance of the scores, so that the sandwich is ``inv(H) J inv(H)``.
    """

    information: Floats
    meat: Floats

    @classmethod
    def of(cls, model: ModelSpec, union: Fits, how: Covariance) -> UnionSandwich:
        """Take both parts from the one fit in `union`, under a robust covariance."""
        kept = union.kept[0]
        block = np.ix_(kept, kept)
        classical = model.covariances(union, np.arange(1), Covariance())[0][block]
        robust = model.covariances(union, np.arange(1), how)[0][block]
        own_information = np.linalg.pinv(classical, hermitian=True)
        own_meat = own_information @ robust @ own_information

        # A column that this fit lacks counts as independent of the others, and as typical of them.
        inflation = np.trace(own_information @ robust) / max(kept.sum(), 1)
        information = np.eye(len(kept))
        meat = inflation * np.eye(len(kept))
        information[block] = own_information
        meat[block] = own_meat
        return cls(information, meat)

    def covariances(self, kept: Mask) -> Floats:
        """Return the sandwiches (m, p, p) of the candidates that have these columns (m, p)."""
        inverses = invert(self.information[None], kept)
        return inverses @ self.meat @ inverses

    def parameter_counts(self, kept: Mask) -> Floats:
        """Return Takeuchi's count ``tr(inv(H_mm) J_mm)`` for each candidate m of `kept` (M, p)."""
        counts = np.zeros(len(kept))
        for part in chunks(len(kept), self.meat.size):
            inverses = invert(self.information[None], kept[part])
            counts[part] = np.einsum("mij,ij->m", inverses, self.meat)
        return counts
