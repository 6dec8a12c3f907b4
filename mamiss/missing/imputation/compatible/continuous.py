"""The default imputer's model of a continuous covariate, given the other covariates.

The model is a linear regression after a power transform ``h`` of the covariate ``x``,

    h(x; power) = Z @ params + sd * error,

where the errors are standard normal or, if they clearly are not, a mixture of three normals. `Z`
has the shape (n_rows, n_columns), with a constant first and standardised predictors after it.

In each sweep, the Gibbs sampler calls `update` to draw the parameters. It then calls `propose` for
a grid of *trial values* of each gap, multiplies their densities by the likelihood of the row's
response, and draws one. If that product is too narrow for the grid, `refine` gives a finer one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints, Mask
from ..domains import Domain
from ..priors import effective_df, faded_ridge
from ..scales import Scale
from .mixture import Mixture, skewness_and_kurtosis_z
from .posterior import cholesky_solve, cholesky_with_jitter, normal_with_precision
from .transforms import PowerFamily, families_for

# The grid reaches this many standard deviations each way. The tails matter, because a row's
# response may call for a value that is rare beforehand.
_GRID_REACH = 5.5
# With a mixture, it also reaches this many of each component's standard deviations from its mean.
_COMPONENT_REACH = 4
# The points of the first grid, about three to a standard deviation, and of the finer one. A draw is
# exact with any number, so these only trade the time of a sweep against how far it moves.
_N_GRID_POINTS = 32
_N_FINE_POINTS = 8
# The grid is too coarse for a row if minus the second difference of its log posterior exceeds this.
# The posterior's standard deviation is then under 0.7 of the grid's spacing.
_MAX_CURVATURE = 2

# The powers that are compared when a form is chosen lie this far apart. A round figure.
_POWER_SPACING = 0.25
# Derivatives in the power are taken over this distance, and one draw moves it by at most so much.
_POWER_DIFFERENCE = 0.05
_MAX_POWER_MOVE = 0.5
# Many rows leave little doubt about the power, and make it costly to draw. So after the first few
# updates, it is drawn once in ``1 + n_rows // 10_000`` of them, but at least once in five.
_UPDATES_THAT_ALWAYS_DRAW_POWER = 3
_ROWS_PER_SKIPPED_UPDATE = 10_000
_MAX_POWER_PERIOD = 5

# A less natural family of transforms, or another power for a mixture, must gain this much in
# log-likelihood. Both are round figures, which keep chance from deciding.
_MIN_GAIN_FOR_FAMILY = 3
_MIN_GAIN_FOR_POWER = 2

# The errors are tested in these updates: after the power has had time to move, and within the
# burn-in, so that all the chains share one form of model.
_UPDATES_THAT_TEST_NORMALITY = range(3, 8)
# They become a mixture if the root of the Jarque-Bera statistic exceeds this, which is far beyond
# chance, and there are enough observed values for its eight parameters. Both are round figures.
_MAX_ROOT_JARQUE_BERA = 5.0
_MIN_OBSERVED_FOR_MIXTURE = 100
# For a mixture, powers are tried up to 2. This is the open end of their range.
_MIXTURE_POWERS_END = 2.1

# Keeps the draw of the residual variance from having wild tails when the columns are many.
_MIN_RESIDUAL_DF = 3
# The slope of the transform is measured over this share of the covariate's widest range.
_SLOPE_STEP = 1e-8


class _Errors(NamedTuple):
    """The fit of the regression at one power.

    Attributes
    ----------
    residuals : ndarray of shape (n_rows,)
        The residuals, standardised.
    log_jacobian : float
        The logarithm of the transform's Jacobian, summed over the rows.
    sum_of_squares : float
        The residual sum of squares before standardising.
    """

    residuals: Floats
    log_jacobian: float
    sum_of_squares: float


class Continuous:
    """The model of a numeric covariate with few ties, given the others.

    The errors are normal until a test shows that they are not, and a mixture from then on.

    Parameters
    ----------
    column : ndarray of shape (n_rows,)
        The covariate, with starting values in its gaps.
    is_observed : ndarray of bool of shape (n_rows,)
        The rows in which it is observed.
    Z : ndarray of shape (n_rows, n_columns)
        The predictors.
    domain : Domain
        The values that the covariate can take.
    scale : Scale
        The function through which the formula reads it. The power transform is applied after that.
    ridge : float
        The ridge penalty on every slope, in rows.
    bend_ridges : ndarray of shape (n_columns,)
        A further penalty for each column, which is zero but for the imputer's own nonlinear ones.
    """

    def __init__(
        self,
        column: Floats,
        is_observed: Mask,
        Z: Floats,
        domain: Domain,
        scale: Scale,
        ridge: float,
        bend_ridges: Floats,
    ) -> None:
        self._domain = domain
        self._is_observed = is_observed
        self._n_updates = 0
        self._mixture: Mixture | None = None

        self._common_ridge = ridge
        # The constant has no penalty. Each update weakens the full ridges for the large slopes.
        self._full_ridges = np.r_[0.0, ridge + bend_ridges[1:]]
        self._ridges = self._full_ridges

        self._choose_transform(column[is_observed], Z[is_observed], scale)

    @property
    def description(self) -> str:
        """How the covariate is drawn, in words for the summary."""
        if self._mixture is None:
            return "by regression"
        return "by regression with a mixture of errors"

    def _choose_transform(self, x: Floats, Z: Floats, scale: Scale) -> None:
        """Choose the family of transforms, and a starting power, from the observed rows."""
        cholesky = cholesky_with_jitter(Z.T @ Z + np.diag(self._ridges))
        best_loglike = -np.inf
        for family in families_for(x, self._domain, scale):
            lowest, highest = family.power_limits
            powers = np.arange(lowest, highest, _POWER_SPACING)
            loglikes = self._profile_loglikes(family, powers, x, Z, cholesky)
            if loglikes.max() > best_loglike + _MIN_GAIN_FOR_FAMILY or best_loglike == -np.inf:
                best_loglike = loglikes.max()
                self._family = family
                self._power = powers[np.argmax(loglikes)]

    def _transform(self, x: Floats) -> Floats:
        """Return ``h(x)`` at the current power."""
        transformed, _log_jacobians = self._family.forward(x, np.array([self._power]))
        return transformed[0]

    def _regress(self, targets: Floats, Z: Floats, cholesky: Floats) -> tuple[Floats, Floats]:
        """Fit the ridge regression of each of several targets on `Z`.

        `targets` has the shape (n_targets, n_rows), and `cholesky` is the factor of ``Z.T @ Z``
        plus the ridges.

        Returns
        -------
        params : ndarray of shape (n_columns, n_targets)
            The coefficients.
        sums_of_squares : ndarray of shape (n_targets,)
            The penalised residual sums of squares.
        """
        means = targets.mean(axis=1, keepdims=True)
        centred = targets - means
        cross_products = Z.T @ centred.T
        total_squares = np.einsum("ln,ln->l", centred, centred)

        params = cholesky_solve(cholesky, cross_products)
        explained_squares = np.einsum("ql,ql->l", params, cross_products)
        params[0] += means[:, 0]

        # Rounding could make the difference negative. And the ridge stands for rows that have no
        # slope, each of which adds the target's whole variance.
        residual_squares = np.maximum(total_squares - explained_squares, 1e-12 * total_squares)
        return params, residual_squares + self._common_ridge * total_squares / len(Z)

    def _profile_loglikes(
        self, family: PowerFamily, powers: Floats, x: Floats, Z: Floats, cholesky: Floats
    ) -> Floats:
        """Return the profile log-likelihood of each power, plus a N(1, 1) log prior for it."""
        transformed, log_jacobians = family.forward(x, powers)
        _params, sums_of_squares = self._regress(transformed, Z, cholesky)
        loglikes = log_jacobians - len(Z) / 2 * np.log(sums_of_squares) - (powers - 1) ** 2 / 2
        return np.nan_to_num(loglikes, nan=-np.inf, neginf=-np.inf)

    def update(self, column: Floats, Z: Floats, gram: Floats, rng: np.random.Generator) -> None:
        """Draw all the parameters, given the completed covariate. `gram` is ``Z.T @ Z``."""
        n_rows, n_columns = Z.shape
        cholesky = cholesky_with_jitter(gram + np.diag(self._ridges))
        self._n_updates += 1

        if self._tests_normality():
            self._adopt_mixture_if_needed(column[self._is_observed], Z[self._is_observed])
        if self._draws_power(n_rows):
            self._draw_power(column, Z, cholesky, rng)

        transformed = self._transform(column)
        params, sums_of_squares = self._regress(transformed[None], Z, cholesky)
        estimate = params[:, 0]
        sum_of_squares = sums_of_squares[0]

        df = max(n_rows - effective_df(self._ridges, n_rows), _MIN_RESIDUAL_DF)
        self._sd = np.sqrt(sum_of_squares / rng.chisquare(df))
        self._params = estimate + self._sd * normal_with_precision(
            cholesky, rng.standard_normal((n_columns,))
        )
        self._ridges = faded_ridge(self._full_ridges, estimate / self._sd)

        if self._mixture is not None:
            residuals = (transformed - Z @ estimate) / np.sqrt(sum_of_squares / n_rows)
            # A fit with random weights stands in for a draw from the posterior.
            row_weights = rng.exponential(size=(n_rows,))
            self._mixture = self._mixture.refitted(residuals, row_weights, steps=2)

    def _tests_normality(self) -> bool:
        """Return whether this update tests the errors for normality."""
        if self._mixture is not None or self._n_updates not in _UPDATES_THAT_TEST_NORMALITY:
            return False
        return bool(self._is_observed.sum() >= _MIN_OBSERVED_FOR_MIXTURE)

    def _draws_power(self, n_rows: int) -> bool:
        """Return whether this update draws the power. With a mixture, the power is fixed."""
        if self._mixture is not None:
            return False
        if self._n_updates <= _UPDATES_THAT_ALWAYS_DRAW_POWER:
            return True
        period = min(1 + n_rows // _ROWS_PER_SKIPPED_UPDATE, _MAX_POWER_PERIOD)
        return self._n_updates % period == 0

    def _draw_power(
        self, column: Floats, Z: Floats, cholesky: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the power from the normal approximation that one Newton step gives."""
        powers = self._power + np.array([-_POWER_DIFFERENCE, 0, _POWER_DIFFERENCE])
        below, current, above = self._profile_loglikes(self._family, powers, column, Z, cholesky)
        gradient = (above - below) / (2 * _POWER_DIFFERENCE)
        # The prior alone has a precision of one.
        precision = max((2 * current - below - above) / _POWER_DIFFERENCE**2, 1.0)

        move = gradient / precision + rng.normal() / np.sqrt(precision)
        if np.isfinite(move):
            move = np.clip(move, -_MAX_POWER_MOVE, _MAX_POWER_MOVE)
            self._power = np.clip(self._power + move, *self._family.power_limits)

    def _adopt_mixture_if_needed(self, x: Floats, Z: Floats) -> None:
        """Switch to a mixture if the observed rows' errors are clearly not normal.

        The power is then chosen anew to suit the mixture, because the one that comes closest to
        normal would bend a distribution with two modes out of shape.
        """
        cholesky = cholesky_with_jitter(Z.T @ Z + np.diag(self._ridges))
        errors = self._errors_at(self._power, x, Z, cholesky)
        root_jarque_bera = np.hypot(*skewness_and_kurtosis_z(errors.residuals))
        if not root_jarque_bera > _MAX_ROOT_JARQUE_BERA:
            return

        self._mixture, best_loglike = _fit_mixture(errors)
        lowest_power = self._family.power_limits[0]
        for power in np.arange(lowest_power, _MIXTURE_POWERS_END, _POWER_SPACING):
            mixture, loglike = _fit_mixture(self._errors_at(power, x, Z, cholesky))
            if loglike > best_loglike + _MIN_GAIN_FOR_POWER:
                best_loglike = loglike
                self._mixture = mixture
                self._power = power

    def _errors_at(self, power: float, x: Floats, Z: Floats, cholesky: Floats) -> _Errors:
        transformed, log_jacobians = self._family.forward(x, np.array([power]))
        params, sums_of_squares = self._regress(transformed, Z, cholesky)
        sd = np.sqrt(sums_of_squares[0] / len(x))
        residuals = (transformed[0] - Z @ params[:, 0]) / sd
        return _Errors(residuals, log_jacobians[0], sums_of_squares[0])

    def _log_density(self, errors: Floats) -> Floats:
        """Return the log density of standardised errors, up to a constant."""
        if self._mixture is None:
            return -0.5 * errors**2
        return self._mixture.log_density(errors)

    def log_density(self, trial: Floats, Z: Floats) -> Floats:
        """Return the log density of trial values, up to a constant in each row.

        It is that of the error, plus ``log h'(x)`` for the change of variable. `trial` and the
        result have the shape (n_rows, n_trials).
        """

        def transform(values: Floats) -> Floats:
            return self._transform(values.ravel()).reshape(values.shape)

        errors = (transform(trial) - (Z @ self._params)[:, None]) / self._sd
        step = _SLOPE_STEP * (self._domain.reach[1] - self._domain.reach[0])
        slopes = np.abs(transform(trial + step) - transform(trial)) / step
        return self._log_density(errors) + np.log(slopes)

    def along(self, column: Floats, Z: Floats, j: int) -> Callable[[Floats], Floats]:
        """Return the rows' log densities as a function of a shift in column `j` of `Z`.

        The shift and the result both have the shape (n_rows,). The samplers for groups use this to
        move a random intercept.
        """
        errors = (self._transform(column) - Z @ self._params) / self._sd
        slope = self._params[j] / self._sd
        return lambda shift: self._log_density(errors - slope * shift)

    def propose(
        self, current: Floats, Z: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return a grid of trial values for each of some gaps, and their log densities.

        The grid is evenly spaced in the standardised error. It passes through the gap's `current`
        value, which makes a draw from it an exact Gibbs step, however narrow the posterior is. Its
        spacing is random, so that no value is out of reach. It is remembered for `refine`.

        `current` has the shape (n_gaps,), and `Z` has the predictors of those rows. Both results
        have the shape (n_gaps, n_trials).
        """
        n_gaps = len(current)
        low, high, n_points = self._grid_extent()
        self._means = (Z @ self._params)[:, None]

        if self._domain.whole:
            # An integer stands for all the values that round to it.
            current = np.clip(current + rng.uniform(-0.5, 0.5, n_gaps), *self._domain.reach)
        current_errors = np.nan_to_num((self._transform(current)[:, None] - self._means) / self._sd)

        self._spacing = (high - low) / n_points * rng.uniform(0.95, 1.15, (n_gaps, 1))
        left_edge = (low + high - n_points * self._spacing) / 2
        first_point = left_edge + (current_errors - left_edge) % self._spacing
        self._grid = first_point + self._spacing * np.arange(n_points)
        return self._trials_at(self._grid)

    def _grid_extent(self) -> tuple[float, float, int]:
        """Return the lowest and highest standardised error that the grid covers, and its points."""
        if self._mixture is None:
            return -_GRID_REACH, _GRID_REACH, _N_GRID_POINTS

        margins = _COMPONENT_REACH * self._mixture.sds
        low = min((self._mixture.means - margins).min(), -_GRID_REACH)
        high = max((self._mixture.means + margins).max(), _GRID_REACH)
        # A wider grid keeps its spacing, until it has twice the usual points.
        n_points = int(min(_N_GRID_POINTS * (high - low) / (2 * _GRID_REACH), 2 * _N_GRID_POINTS))
        return low, high, n_points

    def refine(
        self, log_weights: Floats, chosen: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats] | None:
        """Return a finer grid through each chosen value, or None if the last was fine enough.

        `log_weights` has the log posterior on the grid of `propose`, and `chosen` has the position
        that each row drew from it. The result is like that of `propose`.

        A normal posterior's logarithm has the second difference ``-(spacing / sd)**2``. So the new
        spacing is about one standard deviation of a posterior that was too narrow for the old one.
        Each row takes it from a random such row. If it followed from the row's own value, the draw
        would not be exact, and slopes would be a few percent off.
        """
        n_gaps, n_points = log_weights.shape
        five_nearest = np.clip(chosen, 2, n_points - 3)[:, None] + np.arange(-2, 3)
        nearby_log_weights = np.take_along_axis(log_weights, five_nearest, axis=1)
        # A jump in the density curves its logarithm both ways, so the least of three ignores it.
        curvatures = -np.diff(nearby_log_weights, n=2, axis=1).max(axis=1)
        high_curvatures = curvatures[np.isfinite(curvatures) & (curvatures > _MAX_CURVATURE)]
        if not len(high_curvatures):
            return None

        # The chosen value takes a random position in the new grid.
        steps = np.arange(_N_FINE_POINTS) - rng.integers(_N_FINE_POINTS, size=(n_gaps, 1))
        spacing = self._spacing / np.sqrt(rng.choice(high_curvatures, (n_gaps, 1)))
        chosen_errors = self._grid[np.arange(n_gaps), chosen, None]
        return self._trials_at(chosen_errors + steps * spacing)

    def _trials_at(self, errors: Floats) -> tuple[Floats, Floats]:
        """Return the covariate's values at these standardised errors, and their log densities.

        A value that the covariate cannot take is NaN, with a log density of minus infinity.
        """
        trial = self._family.inverse(self._means + self._sd * errors, self._power)
        if self._domain.whole:
            trial = np.rint(trial)
        log_density = self._log_density(errors)

        is_impossible = ~self._domain.holds(trial)
        trial[is_impossible] = np.nan
        log_density[is_impossible] = -np.inf
        return trial, log_density


def _fit_mixture(errors: _Errors) -> tuple[Mixture, float]:
    """Return a mixture for these errors, and its log-likelihood on the covariate's own scale."""
    mixture = Mixture.fitted(errors.residuals)
    n_rows = len(errors.residuals)
    loglike = (
        mixture.log_density(errors.residuals).sum()
        + errors.log_jacobian
        - n_rows / 2 * np.log(errors.sum_of_squares)
    )
    return mixture, loglike
