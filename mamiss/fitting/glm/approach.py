"""Starting values for logits and Poisson models, found in single precision.

Those steps cost a third as much. They only choose where Newton's method starts, and it checks
every optimum in double precision.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, Mask, chunks
from ..algebra import RowProducts, solve, upper
from .newton import GLMRows

_MOST_STEPS, _CELLS, _BLOCK_CELLS = 6, 2**17, 2**16
# After a step this short, the Hessian changes so little that it serves for the last one.
_NEAR = 1.5e-3


@dataclass(frozen=True)
class Approach:
    """The columns Z (n, p) and the products of their pairs, in single precision."""

    Z: Any
    pairs: Any

    @classmethod
    def of(cls, model: GLMRows, count: int) -> Approach | None:
        """None for other families, and where so few candidates would not repay the copies."""
        family, products = model.family, model.products
        if not (family.canonical and family.known_dispersion and products.worth_pairing(count)):
            return None
        Z = products.Z.astype(np.float32)
        return cls(Z, RowProducts(Z).pairs)

    def nearer(self, model: GLMRows, mask: Mask, start: Floats) -> Floats:
        """A candidate whose steps do not soon arrive, as under separation, keeps its `start`."""
        found = start.copy()
        for part in chunks(len(mask), len(self.pairs), _BLOCK_CELLS):
            found[part] = self._block(model.take(part), mask[part], start[part])
        return found

    def _block(self, model: GLMRows, mask: Mask, start: Floats) -> Floats:
        params, active = start.copy(), np.arange(len(mask))
        packed = np.zeros((len(mask), len(self.pairs)))
        for _ in range(_MOST_STEPS):
            gradient = np.zeros((len(active), mask.shape[1]))
            for part in chunks(len(active), len(self.Z), _CELLS):
                own = active[part]
                gradient[part], weights = _derivatives(model.take(own), self.Z, params[own])
                packed[own] = weights @ self.pairs.T
            step = _solved(packed[active], gradient, mask[active])
            params[active] += step
            if not len(active := active[np.abs(step).max(axis=1) > _NEAR]):
                break
        # One step with an exact gradient removes the rounding errors.
        gradient, exact = np.zeros(mask.shape), model.products.Z
        for part in chunks(len(mask), len(self.Z), _CELLS):
            gradient[part] = _derivatives(model.take(part), exact, params[part], False)[0]
        step = _solved(packed, gradient, mask)
        return np.where(np.abs(step).max(axis=1, keepdims=True) < _NEAR, params + step, start)


def _solved(packed: Floats, right: Floats, mask: Mask) -> Floats:
    """Many small definite systems are faster eliminated side by side than one at a time."""
    (count, p), place = mask.shape, upper(mask.shape[1])[2]
    if count < p * p:
        return solve(packed.take(place, axis=1), right, mask)
    matrix, found = np.ascontiguousarray(packed.T)[place], right.T.copy()
    for j in range(p):
        # A column outside the candidate has a row of zeros, which eliminates nothing.
        scale = np.where(mask[:, j], 1 / matrix[j, j], 0.0)
        row = matrix[j, j + 1 :].copy()
        matrix[j, j + 1 :] *= scale
        found[j] *= scale
        matrix[j + 1 :, j + 1 :] -= row[:, None] * matrix[j, j + 1 :]
        found[j + 1 :] -= row * found[j]
    for j in range(p - 1, 0, -1):
        found[:j] -= matrix[:j, j] * found[j]
    return found.T


def _derivatives(model: GLMRows, Z: Any, params: Floats, curved: bool = True) -> tuple[Floats, Any]:
    """Gradients (m, p) and, if `curved`, the rows' information (m, n), in the precision of Z."""
    y, prior, offset = (part.astype(Z.dtype) for part in (model.y, model.prior, model.offset))
    # A logit's mean is (1 + tanh(eta / 2)) / 2, which cannot overflow.
    half = 0.5 if model.family.binomial else 1.0
    cells = (half * params).astype(Z.dtype) @ Z.T
    if offset.any():
        cells += half * offset
    weights = None
    if model.family.binomial:
        np.tanh(cells, out=cells)
        if curved:
            weights = cells * cells
            np.subtract(1, weights, out=weights)
            weights *= prior / 4
        np.subtract(2 * y - 1, cells, out=cells)
    else:
        np.exp(np.minimum(cells, 60, out=cells), out=cells)
        weights = cells * prior if curved else None
        np.subtract(y, cells, out=cells)
    if model.weighted:
        cells *= prior
    return half * (cells @ Z).astype(float), weights
