"""The Cox model as the imputer sees it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...missing.imputation.compatible.posterior import Posterior
from .response import Survival
from .risk_sets import Baseline, RiskSets


class CoxDensity:
    """A row's density is exp(event * eta - H * exp(eta)), with H the hazard while it is at risk."""

    binary, starts_complete, description = False, False, ""

    def __init__(self, outcome: Survival, strata: Ints, bends: Floats) -> None:
        width, scales = len(bends), (2.5**-2 + outcome.died.mean() * bends[1:]) ** -0.5
        self._sets = RiskSets(outcome, strata, np.ones(len(strata)))
        self._posterior = Posterior(np.zeros(width - 1), scales, period=1)
        self.params = self.mode = np.zeros(width)

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        """The first column of Z is a constant, which here sets the baseline's level."""
        slopes = self._posterior.draw(partial(self._terms, Z[:, 1:], offset), rng)
        baseline = Baseline.of(self._sets, Z[:, 1:] @ slopes + offset, rng.gamma(self._sets.deaths))
        self.params, self.mode = np.r_[-baseline.level, slopes], np.r_[0.0, self._posterior.mode]
        self._hazards = baseline.while_at_risk()

    def _terms(
        self, Z: Floats, offset: Floats, params: Floats, order: int
    ) -> tuple[float, Any, Any]:
        state = self._sets.state((Z @ params + offset)[None])
        value = float(state.loglike[0]) if np.isfinite(state.loglike[0]) else -np.inf
        information = self._sets.information(state, Z) if order == 2 else None
        return value, self._sets.residuals(state)[0] @ Z, information

    def working(self, y: Floats) -> Floats:
        """(n, 2) each row's event, and the cumulative hazard while it is at risk."""
        pairs = np.full((len(y), 2), np.nan)
        pairs[~np.isnan(y)] = np.column_stack([self._sets.died, np.maximum(self._hazards, 1e-300)])
        return pairs

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        return y[..., 0] * eta - y[..., 1] * np.exp(eta)
