"""The linear predictors that a row may have, given what is unknown of it.

Two things can be unknown: the row's *gaps* (missing values), and the random effects of its group.
The gaps give several *draws*, each with a share. The random effects add a normal deviation to each.
Together they make a `Mixture`, over which the prediction is averaged. Results and exported files
both build their mixtures here.

In shapes, ``n_equations`` is the number of linear predictors that a row has in the model, and
``n_values`` the number of values that they give. Both are one, except in models such as the
multinomial.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...arrays import Floats, Ints, Mask
from ...fitting.link import Link
from ...spec.scale import ResponseScale

# The standard normal distribution, on an even grid. For a logit with a variance of 30, the most
# that a fit may have, the mean is then right to four decimals. The format of files fixes this grid.
_NORMAL_POINTS = np.linspace(-8, 8, 41)
_NORMAL_SHARES = softmax(-(_NORMAL_POINTS**2) / 2)
N_NORMAL_POINTS = len(_NORMAL_POINTS)

# A cumulative share this close to a quantile's counts as having reached it, to allow for rounding.
_SHARE_ROUNDING = 1e-10


class NormalDeviations(NamedTuple):
    """What unknown random effects add to some rows' predictors. Both have the shape (n_rows,)."""

    means: Floats
    variances: Floats


class Mixture(NamedTuple):
    """The linear predictors that some rows may have.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        The positions of these rows among all that are being predicted.
    eta : ndarray of shape (n_rows, n_components, n_equations)
        The linear predictors in each component of the mixture.
    shares : ndarray of shape (n_rows, n_components)
        The probability of each component. They are NaN in a row that has no prediction.
    """

    rows: Ints
    eta: Floats
    shares: Floats

    def mean(self, values: Floats) -> Floats:
        """Average `values` of shape (n_rows, n_components, n_values) over the components."""
        # A component without a share must not count even if its value has overflowed.
        values = np.where(self.shares[..., None] == 0, 0.0, values)
        return np.einsum("gk,gkc->gc", self.shares, values)

    def variance(self, values: Floats) -> Floats:
        """Return the variance of such `values` over the components."""
        return self.mean((values - self.mean(values)[:, None]) ** 2)

    def at_mean(self) -> Mixture:
        """Return the mixture whose one component is each row's mean linear predictor."""
        return Mixture(self.rows, self.mean(self.eta)[:, None], np.ones((len(self.rows), 1)))

    def with_normal_deviations(self, normal: NormalDeviations) -> Mixture:
        """Return the mixture after each row has had its normal deviation added.

        The components that come from one draw are adjacent.
        """
        n_rows, _, n_equations = self.eta.shape
        deviations = normal.means[:, None] + np.sqrt(normal.variances)[:, None] * _NORMAL_POINTS
        eta = self.eta[:, :, None] + deviations[:, None, :, None]
        shares = self.shares[:, :, None] * _NORMAL_SHARES
        return Mixture(self.rows, eta.reshape(n_rows, -1, n_equations), shares.reshape(n_rows, -1))


def mixture_of(
    draws: Mixture, scale: ResponseScale, normal: NormalDeviations | None = None
) -> Mixture:
    """Return the mixture over which some rows' values are averaged.

    `draws` has a component for each draw of the gaps, and `normal` is what the rows' unknown
    random effects add.
    """
    if not scale.is_averaged:
        return draws.at_mean()
    if normal is None:
        return draws
    return draws.with_normal_deviations(normal)


def without_impossible_draws(shares: Floats, is_impossible: Mask) -> Floats:
    """Return the shares among the other draws, which are NaN in a row that has none left."""
    possible_shares = np.where(is_impossible, 0.0, shares)
    with np.errstate(invalid="ignore"):
        return possible_shares / possible_shares.sum(axis=1, keepdims=True)


def mixture_means(
    mixtures: Iterable[Mixture], scale: ResponseScale, n_rows: int
) -> tuple[Floats, Floats]:
    """Return each row's mean values and mean linear predictors, or NaN if it is in no mixture.

    Returns
    -------
    values : ndarray of shape (n_rows, n_values)
    eta : ndarray of shape (n_rows, n_equations)
    """
    values = np.full((n_rows, scale.width), np.nan)
    eta = np.full((n_rows, scale.link.equations), np.nan)
    for mixture in mixtures:
        values[mixture.rows] = mixture.mean(scale.values(mixture.eta))
        eta[mixture.rows] = mixture.mean(mixture.eta)
    return values, eta


# One linear predictor that stands for a mixture


def equivalent_predictors(mixture: Mixture, scale: ResponseScale) -> Floats:
    """Return linear predictors, of shape (n_rows, n_equations), that give the mixture's means."""
    mean_eta = mixture.mean(mixture.eta)
    if mixture.shares.shape[1] == 1:
        return mean_eta
    if scale.link.shape:
        return scale.equivalent_predictors(mixture.mean(scale.values(mixture.eta)), mean_eta)

    link = scale.link
    # Under the log link any origin will do, and the mean keeps a hazard ratio from overflowing.
    origin = mean_eta if link.name == "log" else np.zeros(mean_eta.shape)
    return origin + link(mixture.mean(link.mean(mixture.eta - origin[:, None])))


def equivalent_gradients(mixture: Mixture, link: Link, eta: Floats, X: Floats) -> Floats:
    """Return the gradient of each row's equivalent predictor, of shape (n_rows, n_params).

    With the inverse link h, that predictor is ``eta = link(sum_k share_k h(eta_k))``. So its
    gradient is ``sum_k share_k h'(eta_k) x_k / h'(eta)``.

    Parameters
    ----------
    mixture : Mixture
        It has a single equation, and the same number of components for each draw.
    link : Link
    eta : ndarray of shape (n_rows,)
        The equivalent predictors.
    X : ndarray of shape (n_rows, n_draws, n_params)
        The gradient of each draw's linear predictor.
    """
    n_rows, n_draws, _ = X.shape
    if n_draws == mixture.shares.shape[1] == 1:
        return X[:, 0]

    origin = eta if link.name == "log" else np.zeros(n_rows)
    with np.errstate(all="ignore"):
        slopes = link.slope(mixture.eta[..., 0] - origin[:, None])
        slope_ratios = slopes / link.slope(eta - origin)[:, None]
    # Where the inverse link is flat the ratios are undefined, and plain shares serve.
    has_ratios = np.isfinite(slope_ratios).all(axis=1, keepdims=True)
    multipliers = np.nan_to_num(mixture.shares * np.where(has_ratios, slope_ratios, 1.0))
    return np.einsum("gk,gkp->gp", multipliers.reshape(n_rows, n_draws, -1).sum(axis=2), X)


def value_gradients(mixture: Mixture, scale: ResponseScale, X: Floats) -> Floats:
    """Return the gradients of the mean values in the coefficients of each column and equation.

    `X` has the columns of each component, and the shape (n_rows, n_components, n_columns). The
    result has the shape (n_rows, n_values, n_columns, n_equations).
    """
    # By the chain rule. The axes are rows g, components k, values c, equations j and columns p.
    weighted_slopes = scale.slopes(mixture.eta) * np.nan_to_num(mixture.shares)[..., None, None]
    return np.einsum("gkcj,gkp->gcpj", weighted_slopes, X, optimize=True)


# How far the gaps could move a prediction


def range_over_draws(
    draws: Mixture, scale: ResponseScale, alpha: float, normal: NormalDeviations | None = None
) -> Floats:
    """Return the quantiles ``alpha / 2`` and ``1 - alpha / 2`` of the values over the draws.

    The other arguments are those of `mixture_of`. Each draw's value is still averaged over the
    random effects. The result has shape (2, n_rows, n_values).
    """
    if normal is None or not scale.is_averaged:
        values = scale.values(draws.eta)
    else:
        values = scale.values(draws.with_normal_deviations(normal).eta)
        by_draw = values.reshape(*draws.shares.shape, N_NORMAL_POINTS, scale.width)
        values = np.einsum("gkqc,q->gkc", by_draw, _NORMAL_SHARES)

    lower = _lower_quantiles(values, draws.shares, alpha / 2)
    upper = -_lower_quantiles(-values, draws.shares, alpha / 2)
    has_prediction = ~np.isnan(draws.shares[:, :1])
    return np.where(has_prediction, np.array([lower, upper]), np.nan)


def _lower_quantiles(values: Floats, shares: Floats, probability: float) -> Floats:
    """Return the lowest of each row's values at which the cumulative share reaches this."""
    order = np.argsort(values, axis=1)
    cumulative_shares = np.cumsum(np.take_along_axis(shares[..., None], order, axis=1), axis=1)
    positions = np.argmax(cumulative_shares >= probability - _SHARE_ROUNDING, axis=1)
    sorted_values = np.take_along_axis(values, order, axis=1)
    return np.take_along_axis(sorted_values, positions[:, None], axis=1)[:, 0]
