"""Ridge fits of all the terms, under a penalty that no unit or reference level changes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Ints, Mask, members
from ...fitting.errors.shrunk import shrunk_inverse
from ...fitting.family import Family
from ...fitting.fits import Fits, Penalty, Status, pearson_dispersion
from ...fitting.glm.fits import constant_mean, record_variances
from ...fitting.losses import Deviance
from ...fitting.problem import Problem
from ...fitting.shrinkage.ridge import Ridge
from ..space import Space

# In rows' worth of information, as a share of all the rows. Each is a candidate.
PENALTIES = 10.0 ** np.linspace(1.5, -2.5, 9)


def ridge_label(penalty: float) -> str:
    return f"ridge, penalty {penalty:.2g}"


def _adding(columns: Floats) -> Mask:
    """Those that add to the ones before them, as a level that these rows lack does not."""
    left, kept = columns.copy(), np.zeros(columns.shape[1], dtype=bool)
    for j in range(len(kept)):
        if (size := np.linalg.norm(left[:, j])) > 1e-7:
            kept[j], unit = True, left[:, j] / size
            left -= np.outer(unit, unit @ left)
    return kept


class Ridges:
    """Each optional term is penalised by the variance that it adds to the linear predictor.

    That of an interaction is what its lower-order terms leave of it.
    """

    def __init__(self, family: Family, rows: Problem, space: Space, owner: Ints) -> None:
        self._family, self._rows, (n, p) = family, rows, rows.Z.shape
        self._fixed, places = np.flatnonzero(space.always[owner]), members(owner)
        weighted = rows.Z * np.sqrt(rows.row_weights / rows.row_weights.sum())[:, None]
        axes = [np.zeros((p, 0))]
        self._kept = np.ones(p, dtype=bool)
        for term in space.optional.tolist():
            lower = np.isin(owner, space.requires.get(term, ())) | (owner == space.intercept)
            lower &= self._kept
            own = np.zeros((p, len(places[term])))
            own[places[term]] = np.eye(len(places[term]))
            block = weighted[:, places[term]]
            own[lower] = -np.linalg.lstsq(weighted[:, lower], block, rcond=1e-10)[0]
            left = block + weighted[:, lower] @ own[lower]
            self._kept[places[term]] = kept = _adding(left)
            _, sizes, turn = np.linalg.svd(left[:, kept], False)
            axes.append(own[:, kept] @ turn.T / sizes)
        self._axes = np.hstack(axes)
        # With more columns than rows, the fits lie in the span of the rows.
        turn = np.eye(self._axes.shape[1])
        if len(turn) > n:
            turn = np.linalg.svd(rows.Z @ self._axes, full_matrices=False)[2].T
        constant = np.zeros((p, int(rows.basis.constant is None)))
        self._map = np.hstack([constant, np.eye(p)[:, self._fixed], self._axes @ turn])
        self._free = np.arange(self._map.shape[1]) < self._map.shape[1] - turn.shape[1]
        self._features = rows.Z @ self._map

    def path(self, kept: Mask) -> Iterator[tuple[Floats, float]]:
        """On some of the rows, each penalty's coefficients and its strength; NaN if it fails."""
        rows, Z = self._rows, self._features[kept]
        loss = Deviance(self._family, rows.y[kept], rows.prior[kept])
        level = 0.0 if self._family.linear else constant_mean(self._family, rows)[0].sum()
        ridge = Ridge(loss, Z, rows.offset[kept], self._free, level, trace=1e-10)
        for penalty in PENALTIES * len(Z):
            with np.errstate(all="ignore"):  # a step may overflow; it is then halved
                params = ridge.params if ridge.minimise(penalty) else ridge.params * np.nan
            yield self._map @ params, penalty * ridge.unit / 2

    def fits(self, problem: Problem) -> Fits:
        """On all the complete rows, as candidates of `problem`."""
        rows, family = self._rows, self._family
        params, strengths = map(np.array, zip(*self.path(rows.y == rows.y), strict=True))
        axes = np.hstack([np.eye(params.shape[1])[:, self._fixed], self._axes])
        fits = Fits.blank(problem, np.ones(params.shape, dtype=bool))
        fits = fits.with_penalty(PENALTIES, strengths, Penalty(axes, len(self._fixed)))
        fits.params[:], fits.nobs[:] = params, len(rows.y)
        fits.kept[:], fits.ill_conditioned[:] = self._kept, not self._kept.all()
        fits.status[np.isnan(params).any(axis=1)] = Status.NOT_CONVERGED
        for m in np.flatnonzero(fits.ok).tolist():
            eta, index = rows.Z @ params[m] + rows.offset, np.array([m])
            fits.deviance[m] = family.evaluate(eta, rows.y, rows.prior)[0]
            inverse, df = shrunk_inverse(family, fits, m, rows)
            fits.rank[m] = round(df)
            if not family.known_dispersion:
                pearson, total = family.pearson(eta, rows.y, rows.prior), rows.row_weights.sum()
                fits.dispersion[m] = pearson_dispersion(pearson, fits.nobs[m], total, df)
            record_variances(fits, index, inverse[None])
        return fits.clear_failures()
