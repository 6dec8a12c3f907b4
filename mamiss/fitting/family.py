"""A statsmodels GLM family, evaluated for the linear predictors of many candidates at once.

Throughout, `eta` is a linear predictor of shape (n_rows,), or one for each candidate, of shape
(n_candidates, n_rows). `prior_weights` are the rows' weights in the likelihood, as in R's glm. They
have shape (n_rows,), or that of `eta` if each candidate has its own.
"""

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

# The families that a user may ask for by name.
NAMED = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "probit": lambda: families.Binomial(links.Probit()),
    "poisson": families.Poisson,
    "gamma": lambda: families.Gamma(links.Log()),
}

# Means are kept this far inside their range, so that variances are positive and logarithms finite.
# The first is about the least that can be subtracted from one; the second is a round figure.
_MIN_PROBABILITY = 1e-15
_MIN_MEAN = 1e-100
_MIN_LOG_MEAN = np.log(_MIN_MEAN)
# Log odds are clipped to this round figure, at which neither the odds nor their square overflow.
_MAX_LOG_ODDS = 300.0


@dataclass(frozen=True)
class Family:
    """A distribution and a link.

    Attributes
    ----------
    source : statsmodels.genmod.families.Family
        The family that supplies the variance function, the deviance and the likelihood.
    """

    source: Any

    @classmethod
    def of(cls, family: Any) -> Family:
        """Return the family for a name in `NAMED`, or for a statsmodels family or its class."""
        if isinstance(family, type) and issubclass(family, families.Family):
            family = family()
        if not isinstance(family, families.Family):
            return cls(NAMED[family]())

        source = copy.deepcopy(family)
        if isinstance(source, families.Binomial):
            source.n = 1  # an earlier GLM of successes and failures leaves its trials here
        return cls(source)

    def copy(self) -> Any:
        """Return a copy of `source` for a statsmodels model, which writes into its family."""
        return copy.deepcopy(self.source)

    @property
    def name(self) -> str:
        return type(self.source).__name__

    @cached_property
    def link(self) -> Link:
        return Link(self.source.link)

    @cached_property
    def _tweedie_power(self) -> float:
        """The power of a Tweedie variance function, or NaN for any other family."""
        if isinstance(self.source, families.Tweedie):
            return self.source.var_power
        return np.nan

    @cached_property
    def has_likelihood(self) -> bool:
        """Whether statsmodels gives a true likelihood.

        For most Tweedie powers it gives a quasi-likelihood or nothing.
        """
        power = self._tweedie_power
        if np.isnan(power) or power == 2:
            return True
        return bool(1 < power < 2 and not self.source.eql)

    @cached_property
    def linear(self) -> bool:
        """Whether the family is Gaussian with the identity link."""
        link_power = getattr(self.source.link, "power", None)
        return isinstance(self.source, families.Gaussian) and link_power == 1

    @cached_property
    def binomial(self) -> bool:
        return isinstance(self.source, families.Binomial)

    @cached_property
    def poisson(self) -> bool:
        return isinstance(self.source, families.Poisson)

    @cached_property
    def known_dispersion(self) -> bool:
        """Whether the dispersion is fixed at one, as it is in the discrete families."""
        discrete = families.Binomial | families.Poisson | families.NegativeBinomial
        return isinstance(self.source, discrete)

    @cached_property
    def positive(self) -> bool:
        """Whether the response must exceed zero."""
        if isinstance(self.source, families.Gamma | families.InverseGaussian):
            return True
        return self._tweedie_power >= 2

    @cached_property
    def _is_logit(self) -> bool:
        return self.binomial and self.link.name == "logit"

    @cached_property
    def _is_log_poisson(self) -> bool:
        return self.poisson and self.link.name == "log"

    @cached_property
    def canonical(self) -> bool:
        """Whether the model is linear, a logit or a log-linear Poisson model.

        These have canonical links, so their observed and expected information coincide. Other
        canonical pairs, such as a gamma with the inverse link, are not recognised.
        """
        family_and_link = (self.name, self.link.name)
        return self.linear or family_and_link in {("Binomial", "logit"), ("Poisson", "log")}

    def outside_support(self, y: Floats) -> tuple[Mask, str]:
        """Return which responses are impossible, and words for what a response must be."""
        if self.binomial:
            return (y < 0) | (y > 1), "between 0 and 1"
        if self.positive:
            return y <= 0, "positive"
        if isinstance(self.source, families.Gaussian):
            return np.zeros(len(y), dtype=bool), "real"
        return y < 0, "zero or more"

    def valid_mean(self, eta: Floats) -> Floats:
        """Return the mean, with NaN wherever the link leaves the family's range."""
        mean = self.link.mean(eta)
        if isinstance(self.source, families.Gaussian):
            return mean
        if self.binomial:
            is_possible = (mean >= 0) & (mean <= 1)
            probabilities = np.clip(mean, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
            return np.where(is_possible, probabilities, np.nan)
        return np.where(mean >= 0, np.maximum(mean, _MIN_MEAN), np.nan)

    def variance(self, mean: Floats | float) -> Floats:
        """Return the variance function at `mean`, without the dispersion."""
        return np.asarray(self.source.variance(np.asarray(mean)))

    def unit_deviance(self, eta: Floats, y: Floats) -> Floats:
        """Return each row's unweighted deviance, with NaN where its mean is impossible."""
        if self.linear:
            return (y - eta) ** 2
        if self._is_logit:
            # This is log(1 + exp(eta)) - y eta, in a form that cannot overflow.
            log_loss = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - y * eta
            # The saturated model's log-likelihood is zero where y is zero or one.
            if ((y > 0) & (y < 1)).any():
                log_loss += _saturated_binomial_loglike(y)
            return 2 * log_loss
        if self._is_log_poisson:
            return _poisson_deviances(eta, y)[0]
        with np.errstate(all="ignore"):
            return self.source.resid_dev(y, self.valid_mean(eta)) ** 2

    def evaluate(
        self, eta: Floats, y: Floats, prior_weights: Floats, observed: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return the weighted deviance, and each row's unweighted score and information.

        Both derivatives are taken in `eta`, at a dispersion of one. With the mean mu, the link g
        and the variance function V, they are::

            score = (y - mu) / (V g')
            expected information = 1 / (V g'^2)
            observed information = expected information * (1 + (y - mu) (V' / V + g'' / g'))

        Returns
        -------
        deviance : ndarray of shape (n_candidates,), or a scalar for a single `eta`
            It is infinite if some mean is impossible.
        score, information : ndarray with the shape of `eta`
            The information is the observed one if `observed`, and otherwise the expected.
        """
        if self._is_logit:
            return _evaluate_logit(eta, y, prior_weights)
        if self._is_log_poisson:
            unit_deviances, mean = _poisson_deviances(eta, y)
            with np.errstate(all="ignore"):
                deviance = weighted_sums(unit_deviances, prior_weights)
            return np.where(np.isfinite(deviance), deviance, np.inf), y - mean, mean

        source = self.source
        with np.errstate(all="ignore"):
            mean = self.valid_mean(eta)
            slope = self.link.slope(eta)
            variance = source.variance(mean)
            deviance = weighted_sums(source.resid_dev(y, mean) ** 2, prior_weights)

            slope_over_variance = slope / variance
            score = (y - mean) * slope_over_variance
            information = slope * slope_over_variance

            if observed and not self.canonical:
                flat_mean = mean.ravel()  # some statsmodels derivatives take vectors only
                correction = source.variance.deriv(flat_mean).reshape(mean.shape) / variance
                correction += source.link.deriv2(flat_mean).reshape(mean.shape) * slope
                information = information * (1 + (y - mean) * correction)
        return np.where(np.isfinite(deviance), deviance, np.inf), score, information

    def newton_terms(
        self, eta: Floats, y: Floats, prior_weights: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the deviance, the score and an information that is safe for a Newton step.

        That is the observed information, or the expected one for a candidate whose observed
        information is negative in some row. The shapes are those of `evaluate`.
        """
        deviance, score, information = self.evaluate(eta, y, prior_weights, observed=True)
        if self.canonical:
            return deviance, score, information

        is_convex = (information >= 0).all(axis=-1, keepdims=True)
        if not is_convex.all():
            expected_information = self.evaluate(eta, y, prior_weights)[2]
            information = np.where(is_convex, information, expected_information)
        return deviance, score, information

    def pearson(self, eta: Floats, y: Floats, prior_weights: Floats) -> Floats:
        """Return Pearson's chi-square, the weighted sum of (y - mean)^2 / V(mean)."""
        with np.errstate(all="ignore"):
            mean = self.valid_mean(eta)
            return weighted_sums((y - mean) ** 2 / self.source.variance(mean), prior_weights)

    def loglike(self, eta: Floats, y: Floats, var_weights: Floats, dispersion: Any = 1.0) -> Floats:
        """Return each row's log-likelihood, as statsmodels defines it.

        If `eta` has a row for each candidate, `dispersion` must have a value for each. The caller
        applies any `Problem.row_weights`.
        """
        with np.errstate(all="ignore"):
            mean = self.valid_mean(eta)
            if mean.ndim == 1:
                return self.source.loglike_obs(y, mean, var_weights, dispersion)
            by_candidate = [
                self.source.loglike_obs(y, candidate_mean, var_weights, candidate_dispersion)
                for candidate_mean, candidate_dispersion in zip(mean, dispersion, strict=True)
            ]
            return np.array(by_candidate)


def log_binomial_coefficient(share: Floats, trials: Floats | float) -> Floats:
    """Return the logarithm of the binomial coefficient, for ``trials * share`` successes."""
    return gammaln(trials + 1) - gammaln(trials * share + 1) - gammaln(trials * (1 - share) + 1)


def _saturated_binomial_loglike(share: Floats) -> Floats:
    """Return the log-likelihood of one trial whose probability equals the observed share."""
    return xlogy(share, share) + xlogy(1 - share, 1 - share)


def _poisson_deviances(eta: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return each row's deviance and mean under the log link, where eta is the log of the mean."""
    with np.errstate(all="ignore"):
        eta = np.maximum(eta, _MIN_LOG_MEAN)
        mean = np.exp(eta)
        half_deviances = y * (np.log(np.maximum(y, _MIN_MEAN)) - eta)
        half_deviances += mean - y
    return 2 * np.maximum(half_deviances, 0.0), mean


def _evaluate_logit(eta: Floats, y: Floats, prior_weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return what `Family.evaluate` does, for a logit.

    This is the most common GLM, so it takes only one exponential and one logarithm for each entry
    of `eta`, and reuses its arrays. Minus a row's log-likelihood is written as
    (1 - y) eta + log(1 + exp(-eta)).
    """
    eta = eta.clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)  # a copy, which is overwritten below
    if prior_weights.ndim == 1:
        half_deviance = eta @ (prior_weights * (1 - y))
    else:
        half_deviance = (eta * prior_weights) @ (1 - y)

    odds_against = np.exp(np.negative(eta, out=eta), out=eta)
    denominator = odds_against + 1.0
    mean = 1.0 / denominator
    half_deviance += weighted_sums(np.log(denominator, out=denominator), prior_weights)

    # The saturated model's log-likelihood is zero where y is zero or one.
    is_share = (y > 0) & (y < 1)
    if is_share.any():
        half_deviance += prior_weights[..., is_share] @ _saturated_binomial_loglike(y[is_share])

    # mean (1 - mean) equals odds_against * mean^2.
    information = odds_against
    information *= mean
    information *= mean
    score = np.subtract(y, mean, out=mean)
    return np.maximum(2 * half_deviance, 0.0), score, information


GAUSSIAN = Family.of("gaussian")
