"""A statsmodels family, evaluated for many linear predictors at once."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ..arrays import Floats, Mask, weighted_sums
from .link import Link

NAMED = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "probit": lambda: families.Binomial(links.Probit()),
    "poisson": families.Poisson,
    "gamma": lambda: families.Gamma(links.Log()),
}
_TINY = 1e-15


@dataclass(frozen=True)
class Family:
    """A distribution and a link. Linear predictors have shape (candidates, rows) or (rows,)."""

    source: Any

    @classmethod
    def of(cls, family: Any) -> Family:
        if isinstance(family, type) and issubclass(family, families.Family):
            family = family()
        if isinstance(family, families.Family):
            source = copy.deepcopy(family)
            if isinstance(source, families.Binomial):
                source.n = 1  # a GLM of successes and failures leaves its trials here
            return cls(source)
        return cls(NAMED[family]())

    def copy(self) -> Any:
        """For statsmodels' models, which write into the family that they are given."""
        return copy.deepcopy(self.source)

    @property
    def name(self) -> str:
        return type(self.source).__name__

    @cached_property
    def link(self) -> Link:
        return Link(self.source.link)

    @cached_property
    def _tweedie_power(self) -> float:
        return self.source.var_power if isinstance(self.source, families.Tweedie) else np.nan

    @cached_property
    def has_likelihood(self) -> bool:
        """For most Tweedie powers, statsmodels gives a quasi-likelihood or nothing."""
        power = self._tweedie_power
        return bool(np.isnan(power) or power == 2 or (1 < power < 2 and not self.source.eql))

    @cached_property
    def linear(self) -> bool:
        """Gaussian with the identity link."""
        power = getattr(self.source.link, "power", None)
        return isinstance(self.source, families.Gaussian) and power == 1

    @cached_property
    def binomial(self) -> bool:
        return isinstance(self.source, families.Binomial)

    @cached_property
    def poisson(self) -> bool:
        return isinstance(self.source, families.Poisson)

    @cached_property
    def known_dispersion(self) -> bool:
        discrete = families.Binomial | families.Poisson | families.NegativeBinomial
        return isinstance(self.source, discrete)

    @cached_property
    def positive(self) -> bool:
        """The response must exceed zero."""
        named = isinstance(self.source, families.Gamma | families.InverseGaussian)
        return named or self._tweedie_power >= 2

    @cached_property
    def canonical(self) -> bool:
        """Observed and expected information coincide."""
        pair = (self.name, self.link.name)
        return self.linear or pair in {("Binomial", "logit"), ("Poisson", "log")}

    def outside_support(self, y: Floats) -> tuple[Mask, str]:
        """The impossible responses, and the rule that they break."""
        if self.binomial:
            return (y < 0) | (y > 1), "between 0 and 1"
        if self.positive:
            return y <= 0, "positive"
        if isinstance(self.source, families.Gaussian):
            return np.zeros(len(y), dtype=bool), "real"
        return y < 0, "zero or more"

    def valid_mean(self, eta: Floats) -> Floats:
        """The mean, with NaN wherever the link leaves the family's range."""
        mean = self.link.mean(eta)
        if isinstance(self.source, families.Gaussian):
            return mean
        if self.binomial:
            inside = (mean >= 0) & (mean <= 1)
            return np.where(inside, np.clip(mean, _TINY, 1 - _TINY), np.nan)
        return np.where(mean >= 0, np.maximum(mean, 1e-100), np.nan)

    def variance(self, mean: Any) -> Floats:
        return np.asarray(self.source.variance(np.asarray(mean)))

    def unit_deviance(self, eta: Floats, y: Floats) -> Floats:
        """Each cell's deviance, with NaN where the mean is impossible."""
        if self.linear:
            return (y - eta) ** 2
        if self.binomial and self.link.name == "logit":
            loss = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - y * eta
            return 2 * (loss + (xlogy(y, y) + xlogy(1 - y, 1 - y)))
        with np.errstate(all="ignore"):
            return self.source.resid_dev(y, self.valid_mean(eta)) ** 2

    def evaluate(
        self, eta: Floats, y: Floats, prior: Floats, observed: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """The weighted deviance, and each row's unweighted score and information.

        An impossible mean gives an infinite deviance. Each candidate may have its own `prior`.
        """
        if self.binomial and self.link.name == "logit":
            return _logit(eta, y, prior)
        source = self.source
        with np.errstate(all="ignore"):
            mean, slope = self.valid_mean(eta), self.link.slope(eta)
            variance = source.variance(mean)
            deviance = weighted_sums(source.resid_dev(y, mean) ** 2, prior)
            ratio = slope / variance
            score, information = (y - mean) * ratio, slope * ratio
            if observed and not self.canonical:
                flat = mean.ravel()  # some statsmodels derivatives take vectors only
                bend = source.variance.deriv(flat).reshape(mean.shape) / variance
                bend += source.link.deriv2(flat).reshape(mean.shape) * slope
                information = information * (1 + (y - mean) * bend)
        return np.where(np.isfinite(deviance), deviance, np.inf), score, information

    def newton_terms(self, eta: Floats, y: Floats, prior: Floats) -> tuple[Floats, Floats, Floats]:
        """As `evaluate`, with the observed information unless it is negative somewhere."""
        deviance, score, information = self.evaluate(eta, y, prior, observed=True)
        if not self.canonical:
            convex = (information >= 0).all(axis=-1, keepdims=True)
            if not convex.all():
                expected = self.evaluate(eta, y, prior)[2]
                information = np.where(convex, information, expected)
        return deviance, score, information

    def pearson(self, eta: Floats, y: Floats, prior: Floats) -> Floats:
        with np.errstate(all="ignore"):
            mean = self.valid_mean(eta)
            return weighted_sums((y - mean) ** 2 / self.source.variance(mean), prior)

    def loglike(self, eta: Floats, y: Floats, var_weights: Floats, dispersion: Any = 1.0) -> Floats:
        """Each row's log-likelihood, as statsmodels defines it."""
        with np.errstate(all="ignore"):
            mean = self.valid_mean(eta)
            if mean.ndim == 1:
                return self.source.loglike_obs(y, mean, var_weights, dispersion)
            return np.array(
                [
                    self.source.loglike_obs(y, row, var_weights, scale)
                    for row, scale in zip(mean, dispersion, strict=True)
                ]
            )


def ways_to_succeed(share: Floats, trials: Floats | float) -> Floats:
    """The logarithm of the binomial coefficient."""
    return gammaln(trials + 1) - gammaln(trials * share + 1) - gammaln(trials * (1 - share) + 1)


def _logit(eta: Floats, y: Floats, prior: Floats) -> tuple[Floats, Floats, Floats]:
    """The most common GLM, with one exponential and one logarithm a cell."""
    eta = np.clip(eta, -300.0, 300.0)
    loss = eta @ (prior * (1 - y)) if prior.ndim == 1 else (eta * prior) @ (1 - y)
    odds_against = np.exp(np.negative(eta, out=eta), out=eta)
    total = odds_against + 1.0
    mean = 1.0 / total
    loss += weighted_sums(np.log(total, out=total), prior)
    between = (y > 0) & (y < 1)
    if between.any():
        share = y[between]
        loss += prior[..., between] @ (xlogy(share, share) + xlogy(1 - share, 1 - share))
    odds_against *= mean
    odds_against *= mean
    return np.maximum(2 * loss, 0.0), np.subtract(y, mean, out=mean), odds_against


GAUSSIAN = Family.of("gaussian")
