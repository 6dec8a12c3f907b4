"""The covariance of the coefficients where the groups are few.

Maximum likelihood understates the variance of a few groups' effects, and its standard errors take
that variance as known. The restricted likelihood (REML) mends the first fault, and the adjustment
of Kenward and Roger (1997) the second. The coefficients themselves stay as they were fitted.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ....arrays import Floats, Ints
from .bfgs import maximize_by_bfgs
from .marginal import Marginal, sandwiched
from .starts import off_zero
from .system import System

# The adjustment needs dense matrices of all the levels' effects. With more, REML serves alone.
MAX_ADJUSTED = 1000


def few_group_covariance(
    model: Marginal, params: Floats, Z: Floats, eta: Floats, classical: Floats
) -> Floats:
    """Return (p, p) the covariance of the coefficients of Z (n, p), in place of the `classical`.

    `params` are the fitted parameters of the effects' covariance, and `eta` is the fixed part.
    """
    working = _WorkingModel(model, params, Z, eta)
    # Counts may vary more than their family allows, but are never taken to vary less.
    free_dispersion = model.family.linear or not np.isin(model.y, (0, 1)).all()
    variances = working.maximum(params, restricted=True, free_dispersion=free_dispersion)
    dispersion = working.dispersion(variances) if free_dispersion else 1.0
    if dispersion < 1 and not model.family.linear:
        dispersion = 1.0
        variances = working.maximum(params, restricted=True, free_dispersion=False)
    covariance = dispersion * working.covariance(variances)
    if model.effects.sparsity.q <= MAX_ADJUSTED:
        covariance += 2 * dispersion * working.adjustment(variances, model.family.linear)
    if model.family.linear:
        return covariance
    # The working model only approximates a logit or a count, so it gives just what is added.
    unrestricted = working.maximum(params, restricted=False, free_dispersion=False)
    unadjusted = working.covariance(unrestricted)
    # Only additions count. They are taken relative to that covariance, so no coding changes them.
    sizes, axes = np.linalg.eigh(unadjusted)
    root = axes * np.sqrt(np.abs(sizes))
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
    axes = root @ axes
    return classical + (axes * (ratios - 1).clip(0)) @ axes.T


class _WorkingModel:
    """The weighted linear model that has the fit's scores and information; exact if it is linear.

    Its errors have a variance of one over their weight, times a dispersion: one, unless it is free.
    """

    def __init__(self, model: Marginal, params: Floats, Z: Floats, eta: Floats) -> None:
        self.effects = effects = model.effects
        at = model.modes(eta[None], effects.roots(params[None]))
        weights = np.maximum(at.v[0], 1e-12 * at.v.max())
        residuals = effects.spread(effects.times(at.roots, at.u))[0] + at.r[0] / weights
        columns = np.vstack([Z.T, residuals])
        self.weights = weights
        self.df_resid = max(len(Z) - Z.shape[1], 1)
        self.gram = (columns * weights) @ columns.T
        self.sums = effects.sums(columns * weights).T[None]
        self.grams = effects.grams(weights[None])

    def _eliminate(self, params: Floats) -> tuple[System, Floats, Floats]:
        """Return the effects' equations, the effects that fit each column, and [Z, y]'V⁻¹[Z, y]."""
        roots = self.effects.roots(params[None])
        system = System(self.effects.sparsity, self.grams, roots)
        right = self.effects.times(roots.swapaxes(1, 2), self.sums)
        solved = system.solve(right)[0]
        return system, solved, self.gram - right[0].T @ solved

    def covariance(self, params: Floats) -> Floats:
        """Return that of the coefficients, at a dispersion of one."""
        return np.linalg.inv(self._eliminate(params)[2][:-1, :-1])

    def dispersion(self, params: Floats) -> float:
        gram = self._eliminate(params)[2]
        explained = gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return float(gram[-1, -1] - explained) / self.df_resid

    def maximum(self, start: Floats, restricted: bool, free_dispersion: bool) -> Floats:
        loglike = partial(self._loglike, restricted=restricted, free_dispersion=free_dispersion)

        def objective(params: Floats, _: Ints) -> tuple[Floats, Floats]:
            values, gradients = zip(*map(loglike, params), strict=True)
            return np.array(values), np.array(gradients)

        runs = maximize_by_bfgs(
            objective, off_zero(start, self.effects)[None], self.effects.free[None]
        )
        return runs.params[0]

    def _loglike(
        self, params: Floats, restricted: bool, free_dispersion: bool
    ) -> tuple[float, Floats]:
        """Return the log-likelihood, up to a constant, and its gradient."""
        effects, at = self.effects, self.effects.sparsity
        system, solved, gram = self._eliminate(params)
        try:
            root = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            return np.nan, np.full(len(params), np.nan)
        # The last of these combinations of [Z, y] is the residual, and the others are orthonormal.
        mixes = np.linalg.inv(root)
        residual_size = root[-1, -1]
        if free_dispersion:
            loglike = -self.df_resid * np.log(residual_size)
            mixes[-1] *= np.sqrt(self.df_resid)
        else:
            loglike = -(residual_size**2) / 2
            mixes[-1] *= residual_size
        if restricted:
            loglike -= np.log(root.diagonal()[:-1]).sum()
        else:
            mixes = mixes[-1:]
        modes = mixes @ solved.T
        by_cell = modes[:, at.places[at.first]]
        squares = np.einsum("rca,rcb->cab", by_cell, by_cell).reshape(len(at.first), -1)
        in_roots = effects.outer(mixes @ self.sums[0].T, modes).sum(axis=0)
        in_roots = in_roots - sandwiched(
            self.grams, effects.roots(params[None]), system.inverse() + squares
        )
        return loglike - system.logdet[0] / 2, effects.chained(in_roots, params[None])[0]

    def adjustment(self, params: Floats, free_dispersion: bool) -> Floats:
        """Return what estimating the variances adds to the covariance, at a dispersion of one.

        This is the Λ of Kenward and Roger, for a V that is linear in the variances and covariances.
        """
        projected, loadings = self._projections(params)
        pairs = self.effects.pairs_of_places()
        information = _restricted_information(projected, pairs)
        if free_dispersion:
            traces = np.array([2 * projected[one, other].sum() for one, other in pairs])
            information -= np.outer(traces, traces) / (2 * self.df_resid)
        sizes = np.sqrt(np.maximum(information.diagonal(), 1e-300))
        scales = np.outer(sizes, sizes)
        uncertainty = np.linalg.pinv(information / scales, 1e-10, hermitian=True) / scales
        moved = np.zeros((len(pairs), *loadings.shape))
        for matrix, (one, other) in zip(moved, pairs, strict=True):
            matrix[one] += loadings[other]
            matrix[other] += loadings[one]
        combined = np.tensordot(uncertainty, projected @ moved, axes=1)
        return np.tensordot(moved, combined, axes=([0, 1], [0, 1]))

    def _projections(self, params: Floats) -> tuple[Floats, Floats]:
        """Return U'PU (q, q), and U'V⁻¹Z times the covariance (q, p).

        U is the design of the effects, and P is V⁻¹ with the fixed columns projected out.
        """
        q, p = self.effects.sparsity.q, len(self.gram) - 1
        cross = self.sums[0, :, :-1]
        with_effects = np.hstack([self.effects.cross_products(self.weights), cross])
        gram = np.vstack([with_effects, np.hstack([cross.T, self.gram[:-1, :-1]])])
        every_root = self.effects.times(self.effects.roots(params[None]), np.eye(q)[None])[0]
        roots = block_diag(every_root, np.eye(p))
        equations = roots.T @ gram @ roots + np.diag(np.r_[np.ones(q), np.zeros(p)])
        right = (with_effects @ roots).T
        solved = np.linalg.solve(equations, right)
        return gram[:q, :q] - right.T @ solved, solved[q:].T


def _restricted_information(projected: Floats, pairs: list[tuple[Ints, Ints]]) -> Floats:
    """Return tr(P Vᵢ P Vⱼ) / 2, where each Vᵢ joins one of the `pairs` of effects both ways."""
    information = np.empty((len(pairs), len(pairs)))
    for row, (one, other) in zip(information, pairs, strict=True):
        half = projected[:, one] @ projected[other]
        row[:] = [half[left, right].sum() + half[right, left].sum() for left, right in pairs]
    return information
