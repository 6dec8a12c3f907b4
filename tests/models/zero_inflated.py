"""A zero-inflated Poisson model, which the package knows nothing of.

A row has two linear predictors, the log of its rate and the log odds of a certain zero, and one
mean. Everything that the pipeline asks of a new kind of model is here.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln, log_expit
from statsmodels.genmod.families import links

from mamiss import MamissError
from mamiss.fitting.errors.sandwich import score_covariance
from mamiss.fitting.family import Family
from mamiss.fitting.fits import NO_HINTS, Status
from mamiss.fitting.link import Link
from mamiss.fitting.parameters import ParameterLayout
from mamiss.fitting.validation.accuracy import ratio
from mamiss.models.batches import Solution, fit_batches
from mamiss.models.glm.response import read_family_response
from mamiss.spec.capabilities import Capabilities
from mamiss.spec.model import ModelSpec


@dataclass(frozen=True)
class ZeroInflatedLink(Link):
    name, equations, shape = "zero-inflated", 2, (2,)

    def mean(self, eta):
        return np.exp(eta[..., :1]) * expit(-eta[..., 1:])

    def slope(self, eta):
        factors = np.stack([np.ones(eta.shape[:-1]), -expit(eta[..., 1])], axis=-1)
        return (self.mean(eta) * factors)[..., None, :]


def log_likelihoods(eta, y):
    count = log_expit(-eta[..., 1]) + y * eta[..., 0] - np.exp(eta[..., 0]) - gammaln(y + 1)
    return np.where(y == 0, np.logaddexp(count, log_expit(eta[..., 1])), count)


def scores(eta, y):
    """Return (n, 2) the derivatives of the rows' log-likelihoods in their predictors."""
    rate = np.exp(eta[:, 0])
    certain = np.where(y == 0, expit(eta[:, 1] + rate), 0.0)
    return np.column_stack([(1 - certain) * (y - rate), certain - expit(eta[:, 1])])


def information_roots(eta):
    """Return (n, 2, 2) matrices R whose R'R are the rows' expected information."""
    rate, share = np.exp(eta[:, 0]), expit(eta[:, 1])
    at_zero = scores(eta, np.zeros(len(eta)))
    zero = share + (1 - share) * np.exp(-rate)
    information = zero[:, None, None] * at_zero[:, :, None] * at_zero[:, None]
    information[:, 0, 0] += (1 - share) * (rate - rate**2 * np.exp(-rate))
    information[:, 1, 1] += (1 - zero) * share**2
    information[:, 0, 1] -= (1 - share) * share * rate * np.exp(-rate)
    information[:, 1, 0] = information[:, 0, 1]
    return np.linalg.cholesky(information + 1e-12 * np.eye(2)).swapaxes(1, 2)


def derivatives(rows, kept, params):
    """Return the rows' scores (n, k) in the kept parameters, and roots (n, 2, k) as above."""
    eta = rows.predictors(params[None]).reshape(-1, 2)
    Z, loadings = rows.Z[:, kept], rows.basis.loadings[kept]
    roots = (
        information_roots(eta) @ loadings.T * (Z * np.sqrt(rows.prior_weights)[:, None])[:, None]
    )
    return scores(eta, rows.y) @ loadings.T * Z * rows.prior_weights[:, None], roots


def inverse_information(roots):
    stacked = roots.reshape(-1, roots.shape[-1])
    return np.linalg.inv(stacked.T @ stacked)


def fit_candidate(rows, kept):
    params, covariance = np.zeros(len(kept)), np.zeros((len(kept), len(kept)))

    def objective(free):
        params[kept] = free
        eta = rows.predictors(params[None]).reshape(-1, 2)
        gradient = (scores(eta, rows.y) @ rows.basis.loadings.T * rows.Z).T @ rows.prior_weights
        return -rows.prior_weights @ log_likelihoods(eta, rows.y), -gradient[kept]

    top = minimize(objective, params[kept], jac=True, options={"gtol": 1e-7})
    params[kept] = top.x
    covariance[np.ix_(kept, kept)] = inverse_information(derivatives(rows, kept, params)[1])
    return params, -top.fun, covariance


def kernel(rows):
    def solve(masks):
        fits = [fit_candidate(rows, kept) for kept in masks]
        params, loglike, covariances = map(np.array, zip(*fits, strict=True))
        status = np.full(len(masks), Status.OK)
        return Solution(params, loglike, covariances, params[:, :0], status, 0 * params)

    return solve


@dataclass(frozen=True)
class Deviance:
    y: np.ndarray
    prior_weights: np.ndarray

    def each(self, etas):
        return -2 * log_likelihoods(etas.reshape(len(etas), -1, 2), self.y) @ self.prior_weights

    def at(self, eta):
        by_row = eta.reshape(-1, 2)
        roots = information_roots(by_row) * np.sqrt(2 * self.prior_weights)[:, None, None]

        def curvature(edges):
            mixed = np.einsum("nij,enj->eni", roots, edges.reshape(len(edges), -1, 2))
            return np.einsum("eni,fni->ef", mixed, mixed)

        gradient = -2 * self.prior_weights[:, None] * scores(by_row, self.y)
        return float(self.each(eta[None])[0]), gradient.ravel(), curvature


class ZeroInflatedPoisson(ModelSpec):
    name = deviance_name = "zero-inflated"
    title, families = "Zero-inflated Poisson", ("zip",)
    link, capabilities = ZeroInflatedLink(links.Log()), Capabilities()

    @classmethod
    def claim(cls, formula, family, frame):
        return cls() if family == "zip" else None

    def read_response(self, factor, table):
        return read_family_response(factor, Family.of("poisson"), table)

    def layout(self, names):
        columns = np.tile(np.arange(len(names)), 2)
        parts = ("count",) * len(names) + ("zero",) * len(names)
        return ParameterLayout(names * 2, columns, np.repeat(np.eye(2), len(names), axis=0), parts)

    def fit(self, problem, mask, hints=NO_HINTS):
        return fit_batches(problem, mask, kernel, 0)

    def loss(self, rows, union):
        return Deviance(rows.y, rows.prior_weights)

    def covariance(self, fits, candidate, rows, how):
        each, roots = derivatives(rows, fits.kept[candidate], fits.params[candidate])
        return score_covariance(inverse_information(roots), each, roots, rows, how)

    def response_model(self, outcome, rows, offset, ridge, bends):
        raise MamissError("This model has no imputer.")

    def accuracy(self, rows):
        deviances = -2 * log_likelihoods(rows.eta, rows.outcome.values)
        return {"deviance": ratio(rows.weights * deviances, rows.weights)}

    def observed_means(self, rows):
        return rows.weights * rows.outcome.values, rows.weights
