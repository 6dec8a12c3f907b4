"""Draws from the large-sample posterior of a likelihood that changes a little each sweep."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from ....arrays import Floats
from ....fitting.line_search import line_search

# At some parameters: the log-likelihood and, up to the order asked for, its gradient and
# its information.
Terms = Callable[[Floats, int], tuple[float, Any, Any]]


def root_of(matrix: Floats) -> Floats:
    """The lower Cholesky factor, with what little ridge rounding may call for."""
    for ridge in (0.0, 1e-12, 1e-9, 1e-6):
        try:
            return np.linalg.cholesky(matrix + np.diag(ridge * np.diag(matrix)))
        except np.linalg.LinAlgError:
            continue
    return np.diag(np.sqrt(np.abs(np.diag(matrix)) + 1e-12))


def solved(root: Floats, right: Floats) -> Floats:
    return cho_solve((root, True), right, check_finite=False)


def noise(root: Floats, normals: Floats) -> Floats:
    """Normals with the covariance that is the inverse of ``root @ root.T``."""
    return solve_triangular(root, normals, lower=True, trans="T", check_finite=False)


def ridge_for(scales: Floats, mode: Floats) -> Floats:
    """A prior's precision that fades for a large estimate, as that of a Cauchy does.

    It keeps a separated or collinear fit finite, and leaves a strong effect alone.
    """
    return 1 / (scales**2 + mode**2)


class Posterior:
    """A normal approximation to the posterior of a regression.

    Each draw starts from the last mode. The information is renewed every `period` draws.
    """

    def __init__(self, start: Floats, scales: Floats, period: int) -> None:
        self.mode, self.scales, self._period = start, scales, period
        self._draws = 0
        self._information: Any = None

    def draw(self, terms: Terms, rng: np.random.Generator) -> Floats:
        ridge = ridge_for(self.scales, self.mode)
        maximum, root = self._maximize(terms, ridge)
        self._draws += 1
        normals = rng.standard_normal(len(ridge))
        step = noise(root, normals)
        # Near separation the posterior is lopsided, and its normal form reaches too far.
        for _ in range(30):
            params = self.mode + step
            fall = maximum - terms(params, 0)[0] + ridge @ params**2 / 2
            if fall <= 0.55 * normals @ normals + 3:
                return params
            step *= 0.75
        return self.mode

    def _maximize(self, terms: Terms, ridge: Floats) -> tuple[float, Floats]:
        """Move to the mode. Return the log posterior there, and a root of its information."""

        def objective(params: Floats, order: int) -> tuple[float, Any, Any]:
            loglike, gradient, information = terms(params, order)
            return ridge @ params**2 / 2 - loglike, gradient, information

        renew = self._draws % self._period == 0 or self._draws < 3
        loss, gradient, information = objective(self.mode, order=2 if renew else 1)
        for count in range(100):
            self._information = self._information if information is None else information
            root = root_of(self._information + np.diag(ridge))
            slope = gradient - ridge * self.mode
            step = solved(root, slope)
            gain = step @ slope / 2
            if not gain > 0.1 + 0.01 * len(ridge):  # far less than a draw will lose
                if np.isfinite(gain):
                    self.mode = self.mode + step
                    loss -= gain
                break
            evaluate = partial(objective, order=2 if count else 1)
            accepted = line_search(evaluate, self.mode, self.mode + step, loss, tries=40)
            if accepted is None:
                break
            self.mode, (loss, gradient, information) = accepted
        return -loss, root
