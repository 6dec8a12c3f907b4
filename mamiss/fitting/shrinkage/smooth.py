"""Additive models: cubic regression splines, with smoothness by GCV or UBRE."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh, null_space
from scipy.optimize import minimize

from ...arrays import Floats, Ints, Mask, standardize
from ...progress import beat
from ..family import Family
from ..line_search import line_search

KNOTS = 10
_LOG_STRENGTH = (-18.0, 10.0)


@dataclass(frozen=True)
class Spline:
    """The curved part of a natural cubic spline in one column.

    `transform` turns values at the knots into coefficients whose sum of squares
    is proportional to the integrated squared second derivative.
    """

    column: int
    knots: Floats
    transform: Floats

    @classmethod
    def learn(cls, column: int, x: Floats) -> Spline:
        knots = np.quantile(np.unique(x), np.linspace(0, 1, KNOTS))
        bend = CubicSpline(knots, np.eye(KNOTS), bc_type="natural")(knots, 2)
        # The second derivative is linear between knots, so the integral is exact.
        width = np.diff(knots)[:, None]
        middle, change = (bend[1:] + bend[:-1]) / 2, np.diff(bend, axis=0)
        roughness = middle.T @ (width * middle) + change.T @ (width * change) / 12
        curved = null_space(np.vstack([np.ones(KNOTS), knots]))
        values, vectors = eigh(curved.T @ roughness @ curved)
        values = np.maximum(values, 1e-14 * values.max())
        raw = cls(column, knots, curved @ vectors / np.sqrt(values))
        return cls(column, knots, raw.transform / np.linalg.norm(raw.basis(x)))

    def basis(self, x: Floats) -> Floats:
        spline = CubicSpline(self.knots, self.transform, bc_type="natural")
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


@dataclass(frozen=True)
class Additive:
    """A fitted model with an intercept, linear columns and splines."""

    mean: Floats
    scale: Floats
    splines: tuple[Spline, ...]
    params: Floats
    inverse: Floats
    edf: float
    pearson: float

    def matrix(self, X: Floats) -> Floats:
        return _matrix((X - self.mean) / self.scale, self.splines)


def _matrix(Z: Floats, splines: tuple[Spline, ...]) -> Floats:
    curves = [spline.basis(Z[:, spline.column]) for spline in splines]
    return np.column_stack([np.ones(len(Z)), Z, *curves])


def fit_additive(
    family: Family, X: Floats, y: Floats, smooth: Mask, *, ridge: float = 0.0, quasi: bool = False
) -> Additive:
    """Regress y on X (n, p), with splines in the `smooth` columns that have the values.

    `ridge` penalises the standardised slopes, which keeps separated fits finite.
    `quasi` treats the dispersion as unknown whatever the family.
    """
    Z, mean, scale = standardize(X)
    n, p = Z.shape
    splines = tuple(
        Spline.learn(j, Z[:, j])
        for j in np.flatnonzero(smooth).tolist()
        if len(np.unique(Z[:, j])) >= KNOTS
    )
    # The trace of ridge keeps aliased columns from making the Hessian singular.
    fixed = np.r_[0.0, np.full(p, ridge + 1e-12 * n), np.zeros(len(splines) * (KNOTS - 2))]
    owner = np.r_[np.full(p + 1, -1), np.repeat(np.arange(len(splines)), KNOTS - 2)]
    fit = _Ridge(
        family, _matrix(Z, splines), y, fixed, owner, family.known_dispersion and not quasi
    )
    log_strength = np.zeros(len(splines))
    if splines:
        # The criterion flattens towards straight lines, so start on the best slope.
        starts = [log_strength + level for level in (-7.0, -4.0, -1.0)]
        log_strength = minimize(
            fit.criterion,
            min(starts, key=lambda start: fit.criterion(start)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[_LOG_STRENGTH] * len(splines),
            options={"ftol": 1e-11, "gtol": 1e-5, "maxiter": 100},
        ).x
    penalty = fit.penalty(log_strength)
    eta = fit.solve(penalty)
    inverse = fit.inverse(family.evaluate(eta, y, fit.ones)[2], penalty)
    edf = len(penalty) - np.diag(inverse) @ penalty
    pearson = float(family.pearson(eta, y, fit.ones))
    return Additive(mean, scale, splines, fit.params, inverse, edf, pearson)


class _Ridge:
    """A GLM with a diagonal penalty. Each solve starts from the last one."""

    def __init__(
        self, family: Family, B: Floats, y: Floats, fixed: Floats, owner: Ints, ubre: bool
    ) -> None:
        self.family, self.B, self.y = family, B, y
        self.fixed, self.owner, self.ubre = fixed, owner, ubre
        self.ones = np.ones(len(y))
        self.params = np.zeros(B.shape[1])
        self.params[0] = family.link(np.array([y.mean()]))[0]

    def penalty(self, log_strength: Floats) -> Floats:
        return self.fixed + np.append(np.exp(log_strength), 0.0)[self.owner]

    def inverse(self, information: Floats, penalty: Floats) -> Floats:
        hessian = (self.B.T * information) @ self.B
        return np.linalg.inv(hessian + np.diag(penalty + 1e-14 * np.diag(hessian) + 1e-300))

    def solve(self, penalty: Floats) -> Floats:
        """Update `params`, and return the linear predictor."""

        def objective(params: Floats) -> tuple[float, Floats, Floats]:
            eta = self.B @ params
            deviance, score, information = self.family.newton_terms(eta, self.y, self.ones)
            return float(deviance + penalty @ params**2), score, information

        value = np.inf
        step = np.zeros(len(penalty))
        for _ in range(200):
            beat()
            ceiling = value * (1 + 1e-10)
            accepted = line_search(objective, self.params, self.params + step, ceiling, tries=60)
            if accepted is None:
                break
            self.params, (value, score, information) = accepted
            gradient = score @ self.B - penalty * self.params
            step = self.inverse(information, penalty) @ gradient
            if step @ gradient <= 1e-14 * value + 1e-20:
                break
        return self.B @ self.params

    def criterion(self, log_strength: Floats) -> tuple[float, Floats]:
        """UBRE, or GCV if the dispersion is unknown, and its gradient (Wood 2011).

        Both are put on the scale of a deviance, which leaves the minimum in place.
        """
        family, B, y, ones = self.family, self.B, self.y, self.ones
        n = len(y)
        penalty = self.penalty(log_strength)
        eta = self.solve(penalty)
        deviance, score, information = family.evaluate(eta, y, ones)
        inverse = self.inverse(information, penalty)
        edf = len(penalty) - np.diag(inverse) @ penalty

        each_penalty = (self.owner[:, None] == np.arange(len(log_strength))) * penalty[:, None]
        exact = inverse
        if not family.canonical:
            exact = self.inverse(family.newton_terms(eta, y, ones)[2], penalty)
        moves = -B @ (exact @ (each_penalty * self.params[:, None]))
        d_deviance = -2 * score @ moves
        sandwich = (inverse * penalty) @ inverse
        d_edf = (np.diag(sandwich) - np.diag(inverse)) @ each_penalty
        if not family.linear:
            above, below = (family.evaluate(eta + h, y, ones)[2] for h in (1e-5, -1e-5))
            d_edf += ((above - below) / 2e-5 * ((B @ sandwich) * B).sum(axis=1)) @ moves
        if self.ubre:
            return float(deviance + 2 * edf), d_deviance + 2 * d_edf
        deviance, room = deviance + 1e-300, max(n - edf, 1e-6)
        value = n * np.log(deviance / room**2)
        return float(value), n * (d_deviance / deviance + 2 * d_edf / room)
