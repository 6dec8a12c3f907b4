"""Weights from the information criteria AIC, AICc and BIC (Buckland et al. 1997).

A candidate's criterion IC is minus twice its log-likelihood, plus a penalty for its parameters.
The *smoothed* weights are proportional to ``exp(-IC / 2)``.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from ...arrays import Floats
from ...exceptions import MamissError
from ..interface import CandidateSet, Weighting

CRITERIA = ("aic", "aicc", "bic")

# Any small positive number serves. It prevents a division by zero whose result is not used.
_MIN_DENOMINATOR = 1e-9


def information_penalty(name: str, k: Floats, n: float) -> Floats:
    """Return the penalty that the criterion `name` adds for k parameters and a sample size of n.

    It is ``2 k`` for AIC, ``k log(n)`` for BIC, and ``2 k n / (n - k - 1)`` for AICc. The last is
    infinite unless its denominator is positive.
    """
    if name == "aic":
        return 2.0 * k
    if name == "aicc":
        denominator = n - k - 1
        penalty = 2 * k * n / np.maximum(denominator, _MIN_DENOMINATOR)
        return np.where(denominator > 0, penalty, np.inf)
    return np.log(n) * k


def smoothed_weights(name: str, candidates: CandidateSet) -> Weighting:
    """Return weights proportional to ``exp(-IC / 2)``, times any prior weights.

    The scores are the candidates' criteria, less twice their log priors, and the value is the
    weighted mean of the scores.
    """
    # The extra parameters are those beyond the columns, such as an estimated dispersion.
    n_parameters = candidates.parameter_counts + candidates.model.extra_parameters
    penalty = (
        information_penalty(name, n_parameters, candidates.sample_size) - 2 * candidates.log_prior
    )
    scores = candidates.rule_out_failed(penalty - 2 * candidates.fits.loglike)

    is_usable = np.isfinite(scores)
    if not is_usable.any():
        raise MamissError(
            f"No candidate has a finite criterion under method={name!r}, with a sample size of "
            f"{candidates.sample_size:,.0f}. Use smaller candidates, or another method."
        )
    scores[~is_usable] = np.inf

    weights = np.zeros(len(scores))
    weights[is_usable] = softmax(-scores[is_usable] / 2)
    mean_score = float(weights[is_usable] @ scores[is_usable])
    return Weighting(weights=weights, scores=scores, value=mean_score, smoothed=True)
