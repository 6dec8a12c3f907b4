"""Standard errors of what a flexible average predicts."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...arrays import Floats
from ...design.matrix import Design
from ...exceptions import MamissError
from ...fitting.shrinkage.ridge import penalties_of
from ...flexible.average import FlexibleEstimate, arranged, dispersion, units_of
from ...flexible.kinds import KINDS
from ..errors.pooling import Pooled

# A kind of gap needs about ten rows before it changes the spread of new observations.
_VARIANCE_RIDGE = 40.0
_MOST_PARAMETERS = 3000


class FlexibleInference:
    """The covariance of the features' coefficients, which has three parts.

    A sandwich of held-out scores gives each candidate's noise. Its penalty, read as a prior, gives
    the likely size of its bias. The spread between candidates is added to both.
    """

    has_errors, student, se = True, False, "penalised"

    def __init__(self, estimate: FlexibleEstimate) -> None:
        self.estimate, self.estimates = estimate, [estimate]
        self.covered = np.arange(len(estimate.sample.design.names))

    @cached_property
    def covariance(self) -> Floats:
        fit = self.estimate
        design = fit.sample.design.take(fit.rows.rows)
        Z = arranged(fit.sample.model, fit.rows, fit.basis(fit.versions(design)))
        link, units = fit.sample.model.link, units_of(design)
        count, slopes = link.equations, fit.loss.by_row(fit.held_out)[1].reshape(len(Z), -1)
        if Z.shape[1] * count > _MOST_PARAMETERS and count > 1:
            raise MamissError(
                f"Standard errors of {Z.shape[1]:,} features for each of {count + 1} levels would "
                "take too long. Use predict(), merge levels, or fit without candidates='flexible'."
            )
        gram = self._gram(Z)
        scores = (Z[..., None] * slopes[:, None, -count:]).reshape(len(Z), -1)
        if units is not None:
            scores = np.column_stack([np.bincount(units, column) for column in scores.T])
        meat, total = scores.T @ scores, np.zeros(gram.shape)
        prior = 2 * dispersion(fit.loss, fit.held_out)
        # The penalty is on every level's coefficients about their mean.
        coupling = np.eye(count) - bool(link.shape) / (count + 1)
        for m in np.flatnonzero(fit.weighting.weights).tolist():
            scales = KINDS[fit.table["kind"][m]].scales(fit.basis, fit.free)
            free = np.isin(np.flatnonzero(scales), fit.free)
            ridge = fit.unit * penalties_of(free, fit.table["penalty"][m])
            penalty, scales = np.kron(np.diag(ridge), coupling), np.repeat(scales, count)
            kept = np.flatnonzero(scales)
            block, both = np.ix_(kept, kept), np.outer(scales[kept], scales[kept])
            hessian = gram[block] * both + penalty + 1e-13 * np.diag(np.diag(gram[block] * both))
            root = cho_factor(hessian)
            half = cho_solve(root, meat[block] * both + prior * penalty)
            apart, weight = fit.candidates[m] - fit.params, fit.weighting.weights[m]
            total[block] += weight * both * cho_solve(root, half.T)
            total += weight * np.outer(apart, apart)
        return total

    def _gram(self, Z: Floats) -> Floats:
        """The Hessian of the loss. A feature's coefficients for several levels are adjacent."""
        fit = self.estimate
        link = fit.sample.model.link
        if not link.shape:
            return Z.T @ (Z * fit.loss.by_row(Z @ fit.params + fit.rows.offset)[2][:, None])
        weights = 2 * fit.rows.prior[:, None, None] * link.slope(Z @ fit.params)[:, 1:]
        blocks = np.array([[(Z.T * own) @ Z for own in row] for row in weights.T])
        return blocks.transpose(2, 0, 3, 1).reshape(fit.params.size, -1)

    def errors(self, gradients: Floats) -> Floats:
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", gradients @ self.covariance, gradients), 0))

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        """For quantities (1, q) with their gradients (1, q, features)."""
        se = self.errors(gradients[0])
        return Pooled(
            values[0], np.where(se > 0, se, np.nan), np.full(len(se), np.inf), se * np.nan
        )


def observation_variances(inference: FlexibleInference, design: Design) -> tuple[Floats, Floats]:
    """Of new observations about their means in a linear model, and the degrees of freedom.

    Held-out errors hold those of the estimate too, which are taken off. A row's gaps add what the
    like gaps added among the fitted rows.
    """
    fit, rows = inference.estimate, inference.estimate.rows
    fitted = fit.versions(fit.sample.design.take(rows.rows))
    squares = rows.var_weights * (rows.y - fit.held_out) ** 2
    own = np.concatenate([inference.errors(found) for _, found in fit.features(fitted)]) ** 2
    mean, own = (np.average(v, weights=rows.row_weights) for v in (squares, own * rows.var_weights))
    gaps = fitted.indicators * rows.row_weights[:, None]
    ridge = _VARIANCE_RIDGE * np.eye(gaps.shape[1])
    slopes = np.linalg.solve(gaps.T @ fitted.indicators + ridge, (squares - mean) @ gaps)
    variances = np.maximum(mean + fit.versions(design).indicators @ slopes - own, mean / 4)
    precision = np.where(design.var_weights > 0, design.var_weights, np.nan)
    return variances / precision, np.full(len(variances), len(squares) - 1.0)
