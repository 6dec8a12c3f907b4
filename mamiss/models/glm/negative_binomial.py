"""The negative binomial whose variance is mean + alpha * mean**2, with alpha estimated."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import digamma, gammaln, polygamma
from statsmodels.genmod import families

from ...arrays import Floats, Mask
from ...fitting.algebra import RowProducts, invert
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import glm_covariance
from ...fitting.family import Family
from ...fitting.fits import NO_HINTS, Fits, Hints, Status
from ...fitting.glm.fits import saturated_loglike
from ...fitting.losses import Deviance, Loss
from ...fitting.problem import Problem
from ...formula.grammar.terms import Formula
from ...spec.capabilities import Option
from ..batches import (
    Solution,
    bordered,
    fit_batches,
    likelihood_bias,
    maximize_likelihood,
    plain_optimum,
    with_one_more,
)
from ..refusals import NO_ARM
from .base import FamilyModel

_STIRLING = 300.0
_REFUSED = {
    **NO_ARM,
    Option.EFFECTS: "many small levels bias alpha. Use family='quasipoisson', or 'poisson' with "
    "groups=",
}


class NegativeBinomial(FamilyModel):
    """Counts with a variance of mean + alpha * mean**2.

    As in R's glm.nb, each candidate has its own alpha, which its errors take as known.
    """

    name, nuisances = "negative binomial", ("alpha",)
    score_remarks = ("The deviance is Poisson's, which does not change with each fit's alpha.",)

    def __init__(self) -> None:
        super().__init__(Family.of("poisson"), t_tests=True, refuses=_REFUSED)
        self.row_cost = 300
        self.title = "Negative binomial (log)"

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        return cls() if family == "negativebinomial" else None

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        return fit_batches(problem, mask, partial(_Kernel, self.family), 1)

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, float]:
        assert fits.nuisance is not None
        alpha = float(fits.nuisance[candidate, 0])
        return Family(families.NegativeBinomial(alpha=alpha)) if alpha else self.family, 1.0

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        return Deviance(self.as_glm(union(), 0)[0], rows.y, rows.prior)

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        return glm_covariance(self.as_glm(fits, candidate)[0], fits, candidate, rows, how)

    def small_sample_factor(self, fits: Fits) -> float:
        return likelihood_bias(fits.nobs[0], fits.rank[0])


class _Kernel:
    def __init__(self, poisson: Family, rows: Problem) -> None:
        self.poisson, self.rows, self.products = poisson, rows, RowProducts(rows.Z)
        self.saturated = saturated_loglike(poisson, rows).sum()
        self.counts, which = np.unique(rows.y, return_inverse=True)
        self.repeats = np.bincount(which, rows.prior)

    def __call__(self, kept: Mask) -> Solution:
        rows, poisson = self.rows, plain_optimum(self.poisson, self.rows, self.products, kept)
        params, status, drift = poisson.params, poisson.status, poisson.drift
        loglike, alpha = self.saturated - poisson.deviance / 2, np.zeros(len(kept))
        # Where the score of alpha is not positive at zero, the Poisson fit is the optimum.
        mean = self._mean(params)
        excess, size = ((rows.y - mean) ** 2 - rows.y) @ rows.prior, mean**2 @ rows.prior
        spread = (excess > 1e-3 * np.sqrt(size)) & (status == Status.OK)
        # Back from infinity, so that such a coefficient runs off again and is seen to.
        start = np.column_stack([params - 5 * drift, np.log(np.minimum(excess / size, 10))])
        maximum = maximize_likelihood(
            self._terms, with_one_more(kept[spread]), start[spread], rows.Z
        )
        params[spread], alpha[spread] = maximum.params[:, :-1], np.exp(maximum.params[:, -1])
        loglike[spread] = maximum.loglike
        status[spread] = maximum.status
        drift[spread] = maximum.drift
        mean = self._mean(params)
        expected = self.products.grams(rows.prior * mean / (1 + alpha[:, None] * mean))
        return Solution(params, loglike, invert(expected, kept), alpha[:, None], status, drift)

    def _mean(self, params: Floats) -> Floats:
        return np.exp(params @ self.rows.Z.T + self.rows.offset)

    def _terms(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """The last parameter is the logarithm of alpha."""
        Z, y, w = self.rows.Z, self.rows.y, self.rows.prior
        eta, theta = params[:, :-1] @ Z.T + self.rows.offset, np.exp(-params[:, -1:])
        mean = np.exp(eta)
        ratio = mean / theta
        logs, share = np.log1p(ratio), ratio / (1 + ratio)
        score = (y - mean) * (1 - share)
        rising, slope, bend = (term @ self.repeats for term in _rising(self.counts, theta))
        loglike = (
            rising - gammaln(self.counts + 1) @ self.repeats + (y * eta - (y + theta) * logs) @ w
        )
        first = slope + (theta * logs - (y + theta) * share) @ w
        weights = (y + theta) * share * (1 - share)
        second = bend + (theta * (2 * share - logs) - weights) @ w
        information = bordered(self.products.grams(weights * w), (score * share * w) @ Z, -second)
        return loglike, np.column_stack([(score * w) @ Z, first]), information


def _rising(y: Floats, theta: Floats) -> Floats:
    """log(Gamma(y + theta) / (Gamma(theta) theta^y)), and two derivatives in -log(theta)."""
    both = y + theta
    exact = (
        gammaln(both) - gammaln(theta) - y * np.log(theta),
        digamma(both) - digamma(theta) - y / theta,
        polygamma(1, both) - polygamma(1, theta) + y / theta**2,
    )
    # Near the Poisson those differences cancel, and Stirling's series does not.
    logs, gap = np.log1p(y / theta), y / (theta * both)
    series = (
        (both - 0.5) * logs - y - gap / 12,
        logs - (both - 0.5) * gap + (theta**-2 - both**-2) / 12,
        gap * y / theta - gap * (1 / theta + 1 / both) / 2 - (theta**-3 - both**-3) / 6,
    )
    value, slope, bend = np.where(theta > _STIRLING, series, exact)
    return np.array([value, -theta * slope, theta * slope + theta**2 * bend])
