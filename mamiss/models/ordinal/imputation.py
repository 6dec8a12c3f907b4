"""The ordinal model as the imputer sees it."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...arrays import Floats
from ...fitting.categories.links import ENDLESS, Cumulative
from ...missing.imputation.compatible.posterior import Posterior
from ..categorical.imputation import LevelDensity, single
from .kernel import OrderedLikelihood


class OrdinalDensity(LevelDensity):
    """The imputer's predictor has the slopes alone, and the thresholds are kept here."""

    _link: Cumulative

    def __init__(self, link: Cumulative, y: Floats, offset: Floats, bends: Floats) -> None:
        super().__init__(link, y)
        self._width, self._cuts = len(bends) - 1, offset.mean() - self._link(self._shares)
        places = np.arange(len(self._shares), dtype=float)
        null = np.tile(self._link(self._shares), (len(places), 1))
        each = self._shares @ self._link.derivatives(null, places)[0].sum(axis=1) ** 2
        scales = np.r_[(2.5**-2 + each * bends[1:]) ** -0.5, np.full(len(self._cuts), 1e6)]
        self._posterior = Posterior(np.r_[np.zeros(self._width), self._cuts], scales, period=1)
        self.params = self.mode = np.zeros(len(bends))

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        places = self._places(y).astype(int)
        likelihood = OrderedLikelihood(self._link, Z[:, 1:], places, weights, offset)
        drawn = self._posterior.draw(partial(single, likelihood), rng)
        if not (np.diff(self._posterior.mode[self._width :]) > 0).all():
            # The search's last step is not checked, and may close the gap of a rare level.
            self._posterior.mode[self._width :] = self._cuts
        if (np.diff(drawn[self._width :]) > 0).all():
            self.params, self._cuts = np.r_[0.0, drawn[: self._width]], drawn[self._width :].copy()
        self.mode = np.r_[0.0, self._posterior.mode[: self._width]]

    def _predictors(self, eta: Floats) -> Floats:
        return eta[..., None] - self._cuts

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        """Only the two thresholds of each row's level are needed."""
        places, cuts = self._places(y), np.r_[-ENDLESS, self._cuts, ENDLESS]
        codes = np.nan_to_num(places).astype(int)
        return self._link.log_between(eta - cuts[codes], eta - cuts[codes + 1]) + 0 * places
