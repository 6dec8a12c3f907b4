"""The distribution of a new group's intercept in a logit, without Laplace's approximation.

That approximation is poor for small groups with a rare outcome. It then puts the typical group too
low, and the mean over groups comes out up to a tenth under the observed rate. So for predictions,
the intercepts' mean and variance are estimated again, by the exact likelihood.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ...arrays import Floats
from .laplace import InterceptLikelihood

# The number of points of the adaptive Gauss-Hermite quadrature. They reach ten standard deviations
# from a group's mode, as the long tail of a group without events needs.
_N_POINTS = 31
# The points suit estimates near Laplace's, so the search stays within this distance of those: in
# standard deviations for the mean, and on the log scale for the standard deviation.
_REACH = 1.0


def exact_mean_and_variance(
    likelihood: InterceptLikelihood, eta: Floats, variance: float
) -> tuple[float, float]:
    """Return the likeliest mean and variance of the intercepts, given the fixed terms' `eta`.

    `variance` is Laplace's estimate. Each group's likelihood is evaluated once, at points about its
    mode. The search then changes only the normal density by which those points are weighted.
    """
    sd = np.sqrt(variance)
    modes = likelihood.modes(eta[None], np.array([[sd]]))
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(_N_POINTS)
    # The points are in units of `sd`, and have the shape (n_points, n_groups).
    points = modes.u + nodes[:, None] / np.sqrt(modes.curvature)

    family = likelihood.family
    deviances = family.unit_deviance(eta + sd * points[:, likelihood.codes], likelihood.y)
    log_weights = -likelihood.group_sums(likelihood.prior_weights * deviances) / 2
    log_weights += (np.log(node_weights) + nodes**2 / 2)[:, None]

    def loss_and_gradient(params: Floats) -> tuple[float, Floats]:
        mean, log_scale = params
        z = (points - mean) / np.exp(log_scale)
        log_terms = log_weights - z**2 / 2 - log_scale
        loglikes = logsumexp(log_terms, axis=0)
        posterior = np.exp(log_terms - loglikes)
        scores = [np.sum(posterior * z) / np.exp(log_scale), np.sum(posterior * (z**2 - 1))]
        return -loglikes.mean(), -np.array(scores) / len(loglikes)

    result = minimize(
        loss_and_gradient,
        np.zeros(2),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_REACH, _REACH)] * 2,
        options={"ftol": 1e-14, "gtol": 1e-9},
    )
    mean, log_scale = result.x
    return float(sd * mean), float(variance * np.exp(2 * log_scale))
