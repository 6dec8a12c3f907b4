"""The model being fitted, as the density of a row's response given its design."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import xlogy

from ...arrays import Floats
from ...fitting.family import Family
from ...missing.imputation.compatible.mixture import TAIL_DF, Mixture, departures
from ...missing.imputation.compatible.posterior import Posterior, noise, ridge_for, root_of, solved
from ...missing.imputation.domains import FEW_VALUES, Domain, heap
from ...missing.imputation.draws import draw_within
from ...missing.imputation.priors import faded, freedom_spent

_HEAVY, _LOPSIDED = 4.0, 3.0  # standard errors of the kurtosis and the skewness


class FamilyDensity:
    """The variance is ``dispersion * (V(mean) / weight + alpha * mean**2)``.

    Counts and shares get the spread that they show, and least squares its outliers. Held
    to the family's own density, the draws would explain those by extreme values in the
    gaps, and so invent slopes.
    """

    starts_complete = True

    def __init__(
        self, family: Family, y: Floats, offset: Floats, ridge: float, bends: Floats
    ) -> None:
        self.family, self._ridge, self._bends, width = family, ridge, bends, len(bends)
        self.binary = family.binomial and bool(np.isin(y, (0, 1)).all())
        # Only whole numbers have the family's own variance; a rate's would hang on its units.
        self._counted = family.known_dispersion and (family.binomial or (y == np.rint(y)).all())
        self.dispersion, self.alpha, self._updates = 1.0, 0.0, 0
        self._errors: Mixture | None = None
        self._tied = heap(y) is not None or len(np.unique(y)) <= FEW_VALUES
        self.mode = np.zeros(width)
        level = np.clip(y.mean(), 1e-3, 1 - 1e-3) if family.binomial else y.mean()
        eta = family.link((y + level) / 2) - offset
        self.mode[0] = np.nan_to_num(family.link(np.array([level]))[0] - offset.mean(), neginf=-10)
        unit = 1.0 if family.binomial or family.link.name == "log" else 2 * np.nanstd(eta) + 1e-100
        self._scales = unit * np.r_[1e6, np.full(width - 1, 2.5)]
        self._posterior = Posterior(self.mode, self._scales, period=1)
        self.params = self.mode
        if not self._counted:
            self.dispersion = max(float(np.mean((y - level) ** 2) / family.variance(level)), 1e-100)
        self._widest = self.dispersion

    @property
    def description(self) -> str:
        return "heavy-tailed errors" * (self._errors is not None)

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        each = weights.mean() / self.dispersion  # what one row tells
        if not self.family.linear:
            each = np.nan_to_num(self._information(Z @ self.mode + offset, y, weights)[1]).mean()
        bends = faded(self._bends, self.mode * np.sqrt(each))
        room = max(len(y) - freedom_spent(bends, len(y)), 3)
        if self.family.linear:
            self._update_linear(Z, y - offset, weights, bends, rng.chisquare(room), rng)
            self._update_errors(Z @ self.params, y - offset, weights, rng)
        else:
            self._posterior.scales = (self._scales**-2 + each * self._bends) ** -0.5
            self.params = self._posterior.draw(partial(self._terms, Z, y, weights, offset), rng)
            self.mode = self._posterior.mode
            if not self.binary:
                mean = self.family.valid_mean(Z @ self.mode + offset)
                self._update_spread(mean, y, weights, len(y) / rng.chisquare(room), len(y) / room)
                # With few complete rows, the gaps could otherwise explain all the spread.
                self.dispersion = (room * self.dispersion + self._ridge * self._widest) / (
                    room + self._ridge
                )
        self._updates += 1

    def _update_linear(
        self,
        Z: Floats,
        y: Floats,
        weights: Floats,
        bends: Floats,
        room: float,
        rng: np.random.Generator,
    ) -> None:
        gram = (Z.T * weights) @ Z if np.ptp(weights) else weights[0] * (Z.T @ Z)
        # At first the ridge is slight, so that large coefficients of close columns can show.
        ridge = (
            ridge_for(self._scales, self.mode) * self.dispersion * (1 if self._updates else 1e-8)
        )
        rows = np.r_[0.0, np.full(len(ridge) - 1, self._ridge * weights.mean())]
        ridge += faded(rows, self.mode / np.sqrt(self.dispersion)) + bends * weights.mean()
        root = root_of(gram + np.diag(ridge))
        self.mode = solved(root, (weights * y) @ Z)
        floor = (self._ridge + 1e-20) * weights.mean() * y.var() + 1e-200
        self.dispersion = (weights @ (y - Z @ self.mode) ** 2 + floor) / room
        self.params = self.mode + np.sqrt(self.dispersion) * noise(
            root, rng.standard_normal(len(ridge))
        )

    def _update_errors(
        self, fitted: Floats, y: Floats, weights: Floats, rng: np.random.Generator
    ) -> None:
        residuals = (y - fitted) * np.sqrt(weights / self.dispersion)
        if self._errors is not None:  # random weights stand in for a posterior draw
            self._errors = self._errors.refitted(residuals, rng.exponential(size=y.shape), 2)
        # In the sweeps between, the starting values would pass for outliers.
        elif self._updates in (0, 7, 8):
            skewness, kurtosis = departures(residuals)
            if kurtosis > _HEAVY or (abs(skewness) > _LOPSIDED and not self._tied):
                # A component on tied responses would claim a close fit that is not there.
                self._errors = Mixture.fitted(residuals, TAIL_DF, single=self._tied)

    def _update_spread(
        self, mean: Floats, y: Floats, weights: Floats, drawn: float, fair: float
    ) -> None:
        squares, variance = (y - mean) ** 2, self.family.variance(mean) / weights
        if not self._counted:
            self.dispersion = max(drawn * float(np.mean(squares / variance)), 1e-100)
            return
        # A ratio of sums, because Pearson's terms are wild where the mean is tiny.
        trust = weights / (1 + weights * self.family.variance(mean))
        ratio = fair * (weights * trust @ squares) / (weights * trust @ variance)
        self.dispersion = max(float(ratio), 1e-6)
        if self.family.poisson:
            for _ in range(3):
                trust = (mean / (variance + self.alpha * mean**2)) ** 2
                self.alpha = max(
                    float(trust @ (fair * squares - variance) / (trust @ mean**2)), 0.0
                )
            self.dispersion = 1.0 if self.alpha else min(self.dispersion, 1.0)

    def _terms(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, params: Floats, order: int
    ) -> tuple[float, Any, Any]:
        eta = Z @ params + offset
        value = float(np.nan_to_num(self.log_density(eta, y, weights).sum(), nan=-np.inf))
        if not order:
            return value, None, None
        score, information = self._information(eta, y, weights)
        return value, score @ Z, (Z.T * information) @ Z

    def _information(self, eta: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's score and information, at the present spread."""
        _, score, information = self.family.evaluate(eta, y, weights)
        weights = weights / self.dispersion
        if self.alpha:
            weights /= 1 + self.alpha * weights * self.family.link.mean(eta)
        return weights * score, weights * information

    def working(self, y: Floats) -> Floats:
        return y

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        if self._errors is not None:
            return self._errors.log_density((y - eta) * np.sqrt(weights / self.dispersion))
        if self.alpha < 1e-8:
            return self.family.unit_deviance(eta, y) * (weights / (-2 * self.dispersion))
        count, mean = weights * y, weights * self.family.valid_mean(eta)
        ratio = np.log1p(self.alpha * count) - np.log1p(self.alpha * mean)
        return (count + 1 / self.alpha) * ratio - xlogy(count, count / mean)

    def mean(self, eta: Floats) -> Floats:
        return self.family.link.mean(eta)

    def draw(
        self, mean: Floats, weights: Floats, domain: Domain, rng: np.random.Generator
    ) -> Floats:
        family = self.family
        if family.binomial:
            mean = np.clip(mean, 0, 1)
            if self.binary or (
                (weights == np.rint(weights)).all() and weights.max() > 1 and self.dispersion < 1.5
            ):
                return rng.binomial(np.rint(weights).astype(int), mean) / np.rint(weights)
            domain = replace(domain, low=0.0, high=1.0, reach=(0.0, 1.0))
        elif family.positive or family.known_dispersion:
            mean = np.clip(np.nan_to_num(mean), 1e-12, domain.reach[1])
            domain = replace(domain, support=None)
        variance = self.dispersion * family.variance(mean) / weights + self.alpha * mean**2
        if family.poisson and domain.whole and self.dispersion > 0.9 and (weights == 1).all():
            rate = rng.gamma(1 / self.alpha, self.alpha * mean) if self.alpha else mean
            return np.clip(rng.poisson(rate), domain.low, domain.reach[1])
        if family.positive and not domain.whole:
            return np.clip(rng.gamma(mean**2 / variance, variance / mean), *domain.reach)
        return draw_within(np.nan_to_num(mean), np.abs(variance), domain, rng)
