"""Generalised additive models, with a penalised cubic regression spline in each smooth column.

They serve the smooth propensity model of inverse probability weighting, and the "gam" imputer.

Each spline's penalty has its own *strength*. The strengths minimise an unbiased estimate of the
risk (UBRE) if the dispersion is known, and otherwise generalised cross-validation (GCV). Both
depend on the fit's *effective degrees of freedom* (edf), which are the trace of its hat matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh, null_space
from scipy.optimize import minimize

from ...arrays import Floats, Ints, Mask, standardize
from ...progress import beat
from ..family import Family
from ..line_search import line_search

# The number of knots in a spline, as in the default of R's mgcv for s(x, bs="cr").
N_KNOTS = 10
# A spline has a parameter for each knot, of which two are its intercept and its slope.
_N_CURVED_COLUMNS = N_KNOTS - 2

# The search for each log strength stays within these round figures, which range from a spline that
# is hardly penalised to one that is all but a straight line. It begins at the best of the starts.
_LOG_STRENGTH_BOUNDS = (-18.0, 10.0)
_LOG_STRENGTH_STARTS = (-7.0, -4.0, -1.0)
_SEARCH_OPTIONS = {"ftol": 1e-11, "gtol": 1e-5, "maxiter": 100}

# These are round figures for Newton's method. It ends when the decrement is near the rounding error
# of the objective; the absolute tolerance serves a perfect fit, whose objective is zero.
_MAX_NEWTON_STEPS = 200
_MAX_HALVINGS = 60
_RELATIVE_TOLERANCE = 1e-14
_ABSOLUTE_TOLERANCE = 1e-20
# A step may raise the objective by this share, since rounding alone can do so.
_ROUNDING_ALLOWANCE = 1e-10

# Every slope gets this much ridge for each row, so that aliased columns leave the Hessian regular.
_MIN_RIDGE_PER_ROW = 1e-12
# An eigenvalue or a pivot that is below this share of its scale is lost to rounding.
_ROUNDING_SHARE = 1e-14
# A number near the smallest positive float, which keeps logarithms and inverses finite.
_TINY = 1e-300
# GCV divides by the residual degrees of freedom, so they are kept positive.
_MIN_RESIDUAL_DF = 1e-6
# The step in eta of a central difference. It is near the cube root of a float's precision.
_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class Spline:
    """The curved part of a natural cubic spline in one column, without its straight line.

    The basis is chosen so that the sum of the squared coefficients is proportional to the
    integrated squared second derivative. The spline's penalty is then a plain ridge.

    Attributes
    ----------
    column : int
        The position of the column that it reads.
    knots : ndarray of shape (N_KNOTS,)
        Evenly spaced quantiles of the column's distinct values.
    values_at_knots : ndarray of shape (N_KNOTS, N_KNOTS - 2)
        The value of each basis function at each knot.
    """

    column: int
    knots: Floats
    values_at_knots: Floats

    @classmethod
    def learn(cls, column: int, x: Floats) -> Spline:
        """Return the spline for a column with the values `x`."""
        knots = np.quantile(np.unique(x), np.linspace(0, 1, N_KNOTS))
        roughness = _roughness_matrix(knots)

        # Leave out the straight lines, and turn the roughness of the rest into the identity.
        curved_axes = null_space(np.vstack([np.ones(N_KNOTS), knots]))
        eigenvalues, eigenvectors = eigh(curved_axes.T @ roughness @ curved_axes)
        eigenvalues = np.maximum(eigenvalues, _ROUNDING_SHARE * eigenvalues.max())
        values_at_knots = curved_axes @ eigenvectors / np.sqrt(eigenvalues)

        # With a norm of one on the data, a strength means about the same for every spline.
        norm = np.linalg.norm(cls(column, knots, values_at_knots).basis(x))
        return cls(column, knots, values_at_knots / norm)

    def basis(self, x: Floats) -> Floats:
        """Return the basis at `x`, of shape (n_rows, N_KNOTS - 2), linear beyond the knots."""
        spline = CubicSpline(self.knots, self.values_at_knots, bc_type="natural")
        clipped_x = np.clip(x, self.knots[0], self.knots[-1])
        return spline(clipped_x) + (x - clipped_x)[:, None] * spline(clipped_x, nu=1)


def _roughness_matrix(knots: Floats) -> Floats:
    """Return S such that v'Sv is the integral of f''(x)^2, for the spline f with knot values v.

    f'' is linear between knots. On an interval of length h, where it has the mean m and changes by
    d, the integral is therefore exactly ``h (m^2 + d^2 / 12)``.
    """
    second_derivatives = CubicSpline(knots, np.eye(N_KNOTS), bc_type="natural")(knots, nu=2)
    lengths = np.diff(knots)[:, None]
    means = (second_derivatives[1:] + second_derivatives[:-1]) / 2
    changes = np.diff(second_derivatives, axis=0)
    return means.T @ (lengths * means) + changes.T @ (lengths * changes) / 12


@dataclass(frozen=True)
class Additive:
    """A fitted additive model, with an intercept, a slope for every column, and some splines.

    Attributes
    ----------
    mean, scale : ndarray of shape (n_columns,)
        What standardises the columns.
    splines : tuple of Spline
        The curved parts of the smooth columns.
    params : ndarray of shape (n_params,)
        The coefficients of the columns of `matrix`.
    inverse : ndarray of shape (n_params, n_params)
        The inverse of the penalised information. Times the dispersion, it is the approximate
        posterior covariance of `params`.
    edf : float
        The effective degrees of freedom.
    pearson : float
        Pearson's chi-square statistic.
    """

    mean: Floats
    scale: Floats
    splines: tuple[Spline, ...]
    params: Floats
    inverse: Floats
    edf: float
    pearson: float

    def matrix(self, X: Floats) -> Floats:
        """Return the model matrix of the rows X, of shape (n_rows, n_params)."""
        return _model_matrix((X - self.mean) / self.scale, self.splines)


def _model_matrix(Z: Floats, splines: tuple[Spline, ...]) -> Floats:
    """Return a constant, the standardised columns Z, and the basis of each spline."""
    bases = [spline.basis(Z[:, spline.column]) for spline in splines]
    return np.column_stack([np.ones(len(Z)), Z, *bases])


def fit_additive(
    family: Family, X: Floats, y: Floats, smooth: Mask, *, ridge: float = 0.0, quasi: bool = False
) -> Additive:
    """Fit an additive model, and choose the smoothness of its splines.

    Parameters
    ----------
    family : Family
        The distribution and the link.
    X : ndarray of shape (n_rows, n_columns)
        The columns, without a constant.
    y : ndarray of shape (n_rows,)
    smooth : ndarray of bool of shape (n_columns,)
        The columns that get a spline, provided that they have at least `N_KNOTS` distinct values.
    ridge : float
        A penalty on the standardised slopes, which keeps separated fits finite.
    quasi : bool
        Whether to treat the dispersion as unknown, whatever the family.
    """
    Z, mean, scale = standardize(X)
    n_rows, n_columns = Z.shape
    splines = tuple(
        Spline.learn(column, Z[:, column])
        for column in np.flatnonzero(smooth).tolist()
        if len(np.unique(Z[:, column])) >= N_KNOTS
    )
    n_splines = len(splines)

    # The parameters are the intercept, the slopes, and then the coefficients of each spline.
    slope_penalties = np.full(n_columns, ridge + _MIN_RIDGE_PER_ROW * n_rows)
    fixed_penalties = np.r_[0.0, slope_penalties, np.zeros(n_splines * _N_CURVED_COLUMNS)]
    spline_codes = np.repeat(np.arange(n_splines), _N_CURVED_COLUMNS)
    glm = _PenalisedGLM(
        family,
        B=_model_matrix(Z, splines),
        y=y,
        fixed_penalties=fixed_penalties,
        spline_of_param=np.r_[np.full(1 + n_columns, -1), spline_codes],
        has_known_dispersion=family.known_dispersion and not quasi,
    )

    penalties = glm.penalties(_best_log_strengths(glm, n_splines))
    eta = glm.solve(penalties)
    _, _, information = family.evaluate(eta, y, glm.unit_weights)
    inverse = glm.inverse_hessian(information, penalties)
    return Additive(
        mean=mean,
        scale=scale,
        splines=splines,
        params=glm.params,
        inverse=inverse,
        edf=_effective_df(inverse, penalties),
        pearson=float(family.pearson(eta, y, glm.unit_weights)),
    )


def _best_log_strengths(glm: _PenalisedGLM, n_splines: int) -> Floats:
    """Return the log strength of each spline that minimises UBRE or GCV."""
    if n_splines == 0:
        return np.zeros(0)

    # The criterion flattens as the splines near straight lines, and a search could stall there.
    starts = [np.full(n_splines, log_strength) for log_strength in _LOG_STRENGTH_STARTS]
    best_start = min(starts, key=lambda start: glm.criterion(start)[0])
    optimum = minimize(
        glm.criterion,
        best_start,
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_STRENGTH_BOUNDS] * n_splines,
        options=_SEARCH_OPTIONS,
    )
    return optimum.x


def _effective_df(inverse: Floats, penalties: Floats) -> float:
    """Return ``n_params - trace(H^-1 P)``, given the `inverse` of the penalised Hessian H."""
    return float(len(penalties) - np.diag(inverse) @ penalties)


class _PenalisedGLM:
    """A GLM that minimises ``deviance(B b) + b'Pb``, where the penalty matrix P is diagonal.

    Half of that objective has the Hessian ``H = B'WB + P``, where W holds the rows' information.

    Parameters
    ----------
    family : Family
    B : ndarray of shape (n_rows, n_params)
        The model matrix, whose first column is a constant.
    y : ndarray of shape (n_rows,)
    fixed_penalties : ndarray of shape (n_params,)
        The part of P's diagonal that is not tuned.
    spline_of_param : ndarray of int of shape (n_params,)
        The spline whose strength is added to each parameter's penalty, or -1 for none.
    has_known_dispersion : bool
        Whether the criterion is UBRE, and not GCV.
    """

    def __init__(
        self,
        family: Family,
        *,
        B: Floats,
        y: Floats,
        fixed_penalties: Floats,
        spline_of_param: Ints,
        has_known_dispersion: bool,
    ) -> None:
        self.family = family
        self.B = B
        self.y = y
        self.fixed_penalties = fixed_penalties
        self.spline_of_param = spline_of_param
        self.has_known_dispersion = has_known_dispersion
        self.unit_weights = np.ones(len(y))

        self.params: Floats = np.zeros(B.shape[1])
        self.params[0] = family.link(np.array([y.mean()]))[0]

    def penalties(self, log_strengths: Floats) -> Floats:
        """Return the diagonal of P at these log strengths of the splines."""
        # The appended zero is what the code -1 picks.
        strengths = np.append(np.exp(log_strengths), 0.0)
        return self.fixed_penalties + strengths[self.spline_of_param]

    def inverse_hessian(self, information: Floats, penalties: Floats) -> Floats:
        """Return the inverse of H, given each row's `information`."""
        gram = (self.B.T * information) @ self.B
        added_diagonal = penalties + _ROUNDING_SHARE * np.diag(gram) + _TINY
        return np.linalg.inv(gram + np.diag(added_diagonal))

    def solve(self, penalties: Floats) -> Floats:
        """Move `params` to the optimum by Newton's method, and return the linear predictor."""

        def objective(params: Floats) -> tuple[float, Floats, Floats]:
            eta = self.B @ params
            deviance, score, information = self.family.newton_terms(eta, self.y, self.unit_weights)
            return float(deviance + penalties @ params**2), score, information

        # The first pass takes no step, and only evaluates the parameters of the last fit.
        value = np.inf
        step: Floats = np.zeros(len(penalties))
        for _ in range(_MAX_NEWTON_STEPS):
            beat()
            accepted = line_search(
                objective,
                current=self.params,
                proposal=self.params + step,
                ceiling=value * (1 + _ROUNDING_ALLOWANCE),
                tries=_MAX_HALVINGS,
            )
            if accepted is None:
                break
            self.params, (value, score, information) = accepted

            gradient = score @ self.B - penalties * self.params
            step = self.inverse_hessian(information, penalties) @ gradient
            decrement = step @ gradient
            if decrement <= _RELATIVE_TOLERANCE * value + _ABSOLUTE_TOLERANCE:
                break
        return self.B @ self.params

    def criterion(self, log_strengths: Floats) -> tuple[float, Floats]:
        """Refit at these log strengths, and return UBRE or GCV with its gradient in them.

        Both criteria are put on the scale of a deviance, which leaves their minimum in place::

            UBRE = deviance + 2 edf
            GCV = n_rows log(deviance / (n_rows - edf)^2)

        The gradient comes from differentiating the optimum implicitly, as in Wood (2011).
        """
        penalties = self.penalties(log_strengths)
        eta = self.solve(penalties)
        deviance, score, information = self.family.evaluate(eta, self.y, self.unit_weights)
        inverse = self.inverse_hessian(information, penalties)
        edf = _effective_df(inverse, penalties)

        # A name that starts with d_ holds derivatives, with a last axis for the log strengths.
        is_in_spline = self.spline_of_param[:, None] == np.arange(len(log_strengths))
        d_penalties = is_in_spline * penalties[:, None]
        d_eta = self._eta_derivatives(eta, penalties, inverse, d_penalties)
        d_deviance = -2 * score @ d_eta
        d_edf = self._edf_derivatives(eta, penalties, inverse, d_penalties, d_eta)

        if self.has_known_dispersion:
            return float(deviance + 2 * edf), d_deviance + 2 * d_edf

        n_rows = len(self.y)
        deviance = deviance + _TINY
        residual_df = max(n_rows - edf, _MIN_RESIDUAL_DF)
        gcv = n_rows * np.log(deviance / residual_df**2)
        d_gcv = n_rows * (d_deviance / deviance + 2 * d_edf / residual_df)
        return float(gcv), d_gcv

    def _eta_derivatives(
        self, eta: Floats, penalties: Floats, inverse: Floats, d_penalties: Floats
    ) -> Floats:
        """Return ``d eta = -B H^-1 dP b`` for each log strength, of shape (n_rows, n_splines)."""
        if not self.family.canonical:
            # `inverse` rests on the expected information, but the optimum moves by the observed.
            _, _, observed_information = self.family.newton_terms(eta, self.y, self.unit_weights)
            inverse = self.inverse_hessian(observed_information, penalties)
        return -self.B @ (inverse @ (d_penalties * self.params[:, None]))

    def _edf_derivatives(
        self, eta: Floats, penalties: Floats, inverse: Floats, d_penalties: Floats, d_eta: Floats
    ) -> Floats:
        """Return the derivative of the effective degrees of freedom in each log strength.

        With ``S = H^-1 P H^-1``, it is ``trace((S - H^-1) dP) + trace(B S B' dW)``. The weights W
        move with `eta`, and their slopes in it come from a central difference.
        """
        S = (inverse * penalties) @ inverse
        d_edf = (np.diag(S) - np.diag(inverse)) @ d_penalties
        if self.family.linear:
            return d_edf  # W is constant

        _, _, above = self.family.evaluate(eta + _DIFFERENCE_STEP, self.y, self.unit_weights)
        _, _, below = self.family.evaluate(eta - _DIFFERENCE_STEP, self.y, self.unit_weights)
        information_slopes = (above - below) / (2 * _DIFFERENCE_STEP)
        quadratic_forms = ((self.B @ S) * self.B).sum(axis=1)
        d_edf += (information_slopes * quadratic_forms) @ d_eta
        return d_edf
