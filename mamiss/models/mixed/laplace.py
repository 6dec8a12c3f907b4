"""The likelihood of a model with one random intercept, by Laplace's approximation.

The intercept of a group is ``s * u``, where s is the intercepts' standard deviation and u is
standard normal. Laplace's approximation integrates u out by expanding around its *mode*, which is
its likeliest value given the group's rows. Each group then adds to the log-likelihood

    loglike(eta + s u) - u^2 / 2 - log(D) / 2,    where D = 1 + s^2 V.

Here eta is the linear predictor of the fixed terms, and V is the sum of the rows' information at
the mode. The result is exact for normal errors. The link must be canonical.

`kernels` maximises this likelihood, and `model` takes covariances and predicted intercepts from it.
Most functions serve a batch of fits at once, which runs along the first axis of their arrays.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit

from ...arrays import Floats, compact_codes
from ...fitting.algebra import RowProducts
from ...fitting.family import Family
from ...fitting.losses import Curvature
from ...fitting.problem import Problem
from ..batches import with_border

# The next three govern Newton's method for the modes, here and in `general`. All are round figures.
# The number of steps is only a backstop against an endless loop.
MAX_MODE_STEPS = 100
# One step moves a logit or a log by at most this much. Where the mean is near a bound the
# curvature is tiny, and a full step would overshoot by far.
MAX_ETA_STEP = 3.0
# A mode has been found when its step is smaller than this.
MODE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Modes:
    """The likelihood and its parts at each group's likeliest intercept, for a batch of fits.

    Attributes
    ----------
    loglike : ndarray of shape (n_fits,)
        The approximate log-likelihood, less that of the saturated model.
    u : ndarray of shape (n_fits, n_groups)
        The modes, in units of the intercepts' standard deviation.
    curvature : ndarray of shape (n_fits, n_groups)
        D, which is minus the second derivative in u of a group's log-density.
    scores : ndarray of shape (n_fits, n_rows)
        The derivative of each row's log-likelihood in its linear predictor.
    information : ndarray of shape (n_fits, n_rows)
        Minus the second derivative of each row's log-likelihood.
    d_information, d2_information : ndarray of shape (n_fits, n_rows)
        The first and second derivatives of `information` in the linear predictor.
    """

    loglike: Floats
    u: Floats
    curvature: Floats
    scores: Floats
    information: Floats
    d_information: Floats
    d2_information: Floats


def mean_and_variance(family: Family, eta: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance function at `eta`, under the family's canonical link."""
    if family.linear:
        return eta, np.ones(eta.shape)
    if family.binomial:
        mean = expit(eta)
        return mean, mean * (1 - mean)
    mean = np.exp(eta)
    return mean, mean


class InterceptLikelihood:
    """The likelihood of some rows, with their groups' random intercepts integrated out.

    A linear model's rows are weighted by one over its `dispersion`, the variance of the errors.

    Attributes
    ----------
    prior_weights : ndarray of shape (n_rows,)
        The rows' prior weights, divided by the dispersion.
    codes : ndarray of int of shape (n_rows,)
        Each row's group.
    """

    def __init__(self, family: Family, rows: Problem, dispersion: float = 1.0) -> None:
        assert rows.model_rows is not None
        self.family = family
        self.y = rows.y
        self.prior_weights = rows.prior_weights / dispersion
        self.codes = compact_codes(rows.model_rows.labels)

        n_rows = len(rows.y)
        self._membership = sparse.csr_array((np.ones(n_rows), (self.codes, np.arange(n_rows))))
        self.n_groups = self._membership.shape[0]

    def group_sums(self, values: Floats) -> Floats:
        """Sum values of shape (n_fits, n_rows) within groups, to the shape (n_fits, n_groups)."""
        return (self._membership @ values.T).T

    def modes(self, etas: Floats, sd: Floats) -> Modes:
        """Find each group's likeliest intercept, and return the likelihood there.

        Each mode solves ``sd * (sum of the group's scores) = u``. It is found by Newton's method,
        and a step that leaves the bracket known to hold the mode is replaced by bisection.

        Parameters
        ----------
        etas : ndarray of shape (n_fits, n_rows)
            The linear predictors of the fixed terms, with any offset.
        sd : ndarray of shape (n_fits, 1) or (1, 1)
            The standard deviation of the intercepts, which may have either sign.
        """
        u = np.zeros((len(etas), self.n_groups))
        lower = u - np.inf
        upper = u + np.inf
        max_step: Floats | float = np.inf
        if not self.family.linear:
            max_step = MAX_ETA_STEP / np.maximum(np.abs(sd), 1e-100)

        for _ in range(MAX_MODE_STEPS):
            eta = etas + (sd * u)[:, self.codes]
            mean, variance = mean_and_variance(self.family, eta)
            scores = self.prior_weights * (self.y - mean)
            information = self.prior_weights * variance

            curvature = 1 + sd**2 * self.group_sums(information)
            step = (sd * self.group_sums(scores) - u) / curvature
            is_moving = np.abs(step) > MODE_TOLERANCE * (1 + np.abs(u))
            if not is_moving.any():
                break

            # The density is log-concave, so the step's sign tells on which side the mode lies.
            lower = np.where(step > 0, u, lower)
            upper = np.where(step < 0, u, upper)
            u = u + np.clip(step, -max_step, max_step)
            is_outside = is_moving & ((u <= lower) | (u >= upper))
            u[is_outside] = (lower[is_outside] + upper[is_outside]) / 2

        if self.family.linear:
            d_information = d2_information = 0 * information
        elif self.family.binomial:
            d_information = information * (1 - 2 * mean)
            d2_information = information * (1 - 6 * variance)
        else:
            d_information = d2_information = information

        deviance = self.family.evaluate(eta, self.y, self.prior_weights)[0]
        penalty = (u**2 + np.log(curvature)).sum(axis=1)
        return Modes(
            loglike=-(deviance + penalty) / 2,
            u=u,
            curvature=curvature,
            scores=scores,
            information=information,
            d_information=d_information,
            d2_information=d2_information,
        )

    def eta_gradient(self, modes: Modes, sd: Floats) -> Floats:
        """Return the log-likelihood's gradient in the linear predictors, of shape (n_fits, n_rows).

        It is a row's score less half the derivative of log(D). A row's predictor changes D through
        that row's own information, and also by moving the mode of its whole group.
        """
        posterior_variance = sd**2 / modes.curvature
        through_mode = posterior_variance**2 * self.group_sums(modes.d_information)
        d_log_curvature = (
            posterior_variance[:, self.codes] * modes.d_information
            - through_mode[:, self.codes] * modes.information
        )
        return modes.scores - d_log_curvature / 2

    def sd_scores(self, modes: Modes, sd: Floats) -> Floats:
        """Return each group's gradient in `sd`, shared equally among its rows, for a single fit.

        The result has the shape (n_rows,), since a sandwich takes scores by row. Its clusters hold
        whole groups, so the sharing does not matter. `sd` must not be zero.
        """
        information = self.group_sums(modes.information)
        d_information = self.group_sums(modes.d_information)
        half_d_curvature = sd * information + sd**2 * d_information * modes.u / modes.curvature
        group_gradients = modes.u**2 / sd - half_d_curvature / modes.curvature

        group_sizes = np.bincount(self.codes)
        return (group_gradients[0] / group_sizes)[self.codes]

    def whitened(self, modes: Modes, Z: Floats) -> Floats:
        """Return columns whose cross-products are about the information in the coefficients of `Z`.

        This is the transformation of generalised least squares, for a single fit. Each column
        loses the share ``1 - 1 / sqrt(D)`` of its weighted mean in the group, and each row is then
        multiplied by the root of its information. The result has the shape of `Z`,
        (n_rows, n_columns).
        """
        information = modes.information[0]
        group_information = np.maximum(self.group_sums(modes.information), 1e-300)
        group_means = self.group_sums(Z.T * information) / group_information
        removed_means = group_means * (1 - modes.curvature**-0.5)
        return (Z - removed_means.T[self.codes]) * np.sqrt(information)[:, None]


class InterceptLoss:
    """Minus twice the log-likelihood of a linear predictor, at a fixed `sd` of the intercepts.

    This is the `Loss` that a criterion minimises over the candidates' weights. The gradient is
    exact, but with a link the Hessian leaves out the curvature of log(D).
    """

    def __init__(self, likelihood: InterceptLikelihood, sd: float) -> None:
        self.likelihood = likelihood
        self.sd = np.array([[sd]])

    def each(self, etas: Floats) -> Floats:
        """Return the loss of each row of `etas`, which is infinite where it overflows."""
        with np.errstate(all="ignore"):
            losses = -2 * self.likelihood.modes(etas, self.sd).loglike
        return np.where(np.isfinite(losses), losses, np.inf)

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        """Return the loss at `eta`, its gradient, and its Hessian along any given directions."""
        modes = self.likelihood.modes(eta[None], self.sd)

        def curvature(directions: Floats) -> Floats:
            whitened = self.likelihood.whitened(modes, directions.T)
            return 2 * whitened.T @ whitened

        loss = -2 * float(modes.loglike[0])
        gradient = -2 * self.likelihood.eta_gradient(modes, self.sd)[0]
        return loss, gradient, curvature


class LaplaceObjective:
    """The approximate log-likelihood with its exact derivatives, as Newton's method needs them.

    The parameters are the coefficients of `Z`, followed by the intercepts' standard deviation s.

    Notes
    -----
    Let z be a row of `Z` with a zero appended, and e the unit vector of the parameter s. A row has
    the score r and the information v, and t and q are the first two derivatives of v. R, V and T
    are the sums of r, v and t over a group, and vz and tz those of ``v z`` and ``t z``.

    A mode solves ``s R = u``. Differentiating that equation gives the gradients, in the parameters,
    of the mode u, the intercept ``b = s u``, the information V and the curvature ``D = 1 + s^2 V``:

        du = (R e - s (vz + V u e)) / D
        db = u e + s du
        dV = tz + T db
        dD = 2 s V e + s^2 dV

    The gradient of the log-likelihood is

        sum over rows of    r z
        + sum over groups of    R u e - dD / (2 D).

    With ``k = s^2 / D``, the information, or minus the Hessian, is

        sum over rows of    v z z' + w (z + db) (z + db)'
        + sum over groups of    a e' + e a' + (V u^2 + V / D) e e' - D du du' - dD dD' / (2 D^2),

    where

        w = (k q - k^2 T t) / 2
        a = u vz + s dV / D + k T (du - s (vz + V db)) / (2 D).
    """

    def __init__(self, likelihood: InterceptLikelihood, Z: Floats, offset: Floats) -> None:
        self.likelihood = likelihood
        self.products = RowProducts(Z)
        self.offset = offset

        # Times a vector of the rows' values, this matrix gives each group's weighted sum of z.
        n_rows, n_columns = Z.shape
        n_params = n_columns + 1
        sum_positions = (likelihood.codes[:, None] * n_params + np.arange(n_columns)).ravel()
        row_positions = np.repeat(np.arange(n_rows), n_columns)
        self._z_by_group = sparse.csr_array(
            (Z.ravel(), (sum_positions, row_positions)),
            shape=(likelihood.n_groups * n_params, n_rows),
        )

    def __call__(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Evaluate a batch of fits at `params`, of shape (n_fits, n_params).

        Returns
        -------
        loglike : ndarray of shape (n_fits,)
        gradient : ndarray of shape (n_fits, n_params)
        information : ndarray of shape (n_fits, n_params, n_params)
        """
        Z = self.products.Z
        codes = self.likelihood.codes
        coefficients = params[:, :-1]
        modes = self.likelihood.modes(coefficients @ Z.T + self.offset, sd=params[:, -1:])

        # The symbols are those of the class's notes. Their axes are fits, groups and parameters.
        e = np.eye(params.shape[1])[-1]
        s = params[:, -1:, None]
        u = modes.u[..., None]
        D = modes.curvature[..., None]
        k = s**2 / D
        R = self.likelihood.group_sums(modes.scores)[..., None]
        V, vz = self._sums_with_z(modes.information)
        T, tz = self._sums_with_z(modes.d_information)

        du = (R * e - s * (vz + V * u * e)) / D
        db = u * e + s * du
        dV = tz + T * db
        dD = 2 * s * V * e + s**2 * dV

        gradient = (R * u * e - dD / (2 * D)).sum(axis=1)
        gradient[:, :-1] += modes.scores @ Z

        w = (
            k[..., 0][:, codes] * modes.d2_information
            - (k**2 * T)[..., 0][:, codes] * modes.d_information
        ) / 2
        W, wz = self._sums_with_z(w)
        a = u * vz + s * dV / D + k * T * (du - s * (vz + V * db)) / (2 * D)

        # The terms in z z' fill the coefficients' block, and those in e e' the last corner.
        corner = (V * u**2 + V / D).sum(axis=(1, 2))
        information = with_border(
            self.products.grams(modes.information + w), 0 * coefficients, corner
        )
        # The other terms in w, and those in a, are this matrix plus its transpose.
        cross_terms = _sum_of_outer_products(wz + W * db / 2, db) + a.sum(axis=1)[..., None] * e
        information += cross_terms + cross_terms.transpose(0, 2, 1)

        mode_terms = _sum_of_outer_products(D * du, du)
        curvature_terms = _sum_of_outer_products(dD / (2 * D**2), dD)
        information -= mode_terms + curvature_terms
        return modes.loglike, gradient, information

    def _sums_with_z(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each group's sum of `values` (n_fits, n_rows), and its sum of `values` times z.

        The shapes are (n_fits, n_groups, 1) and (n_fits, n_groups, n_params).
        """
        sums = self.likelihood.group_sums(values)[..., None]
        n_fits, n_groups, _ = sums.shape
        sums_of_z = (self._z_by_group @ values.T).T.reshape(n_fits, n_groups, -1)
        return sums, sums_of_z


def _sum_of_outer_products(left: Floats, right: Floats) -> Floats:
    """Sum the outer products over the groups of two arrays (n_fits, n_groups, n_params)."""
    return left.transpose(0, 2, 1) @ right
