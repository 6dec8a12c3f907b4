"""The multinomial model as the imputer sees it."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import helmert

from ...arrays import Floats
from ...fitting.categories.links import Softmax
from ...missing.imputation.compatible.posterior import Posterior
from ..categorical.imputation import LevelDensity, single
from .kernel import MultinomialLikelihood


class MultinomialDensity(LevelDensity):
    """The prior is on orthonormal contrasts of the levels, so that the first is not special."""

    def __init__(self, link: Softmax, y: Floats, bends: Floats) -> None:
        super().__init__(link, y)
        contrasts = helmert(len(self._shares)) / np.sqrt(2)
        self._to_first = (contrasts[:, 1:] - contrasts[:, :1]).T
        count, each = len(contrasts), (1 - self._shares @ self._shares) / (2 * len(contrasts))
        scales = np.r_[1e6, (2.5**-2 + each * bends[1:]) ** -0.5]
        start = np.zeros((count, len(bends)))
        start[:, 0] = np.linalg.solve(self._to_first, self._link(self._shares))
        self._posterior = Posterior(start.ravel(), np.tile(scales, count), period=1)
        self._mapping = np.kron(self._to_first, np.eye(len(bends)))
        self.params = self.mode = self._coefficients(start.ravel())

    def _coefficients(self, params: Floats) -> Floats:
        return (self._mapping @ params).reshape(len(self._to_first), -1).T

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        places, mapping = self._places(y).astype(int), self._mapping
        likelihood = MultinomialLikelihood(Z, places, weights, len(self._shares))

        def objective(params: Floats) -> tuple[Floats, Floats, Floats]:
            value, gradient, information = likelihood(params @ mapping.T)
            return value, gradient @ mapping, mapping.T @ information @ mapping

        self.params = self._coefficients(self._posterior.draw(partial(single, objective), rng))
        self.mode = self._coefficients(self._posterior.mode)

    def _predictors(self, eta: Floats) -> Floats:
        return eta
