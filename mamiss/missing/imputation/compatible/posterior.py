"""Drawing a regression's parameters from a normal approximation to their posterior.

In each sweep, the default imputer draws the parameters of each of its models, given the data as
they are then completed. The likelihood changes only a little from one sweep to the next, so
`Posterior` starts each search for the mode from the last one. The small functions of Cholesky
factors also serve the linear models, whose posterior needs no search.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtrs

from ....arrays import Floats
from ....fitting.line_search import line_search

# The log-likelihood, its gradient and its information. A derivative that was not asked for may be
# None.
Evaluation = tuple[float, Any, Any]
# Takes the parameters and an order: 0 for the log-likelihood alone, 1 for the gradient too, and 2
# for the information as well. Any information that is returned is used, even if not asked for.
Loglike = Callable[[Floats, int], Evaluation]

# The shares of its diagonal that are added in turn to a matrix, until it is positive definite.
_JITTERS = (0.0, 1e-12, 1e-9, 1e-6)

# The mode moves most in the first draws, so each of them computes the information anew.
_DRAWS_THAT_ALWAYS_RENEW = 3
# These are generous limits, which only ensure that the search ends.
_MAX_NEWTON_STEPS = 100
_MAX_HALVINGS = 40
# The search stops when a step would gain less log posterior than the first amount, plus the second
# for each parameter. That is far less than the half for each parameter that a draw will lose.
_NEGLIGIBLE_GAIN = 0.1
_NEGLIGIBLE_GAIN_PER_PARAMETER = 0.01

# Under a normal posterior, a draw from standard normals z lies 0.5 * z @ z below the mode in log
# posterior. If it lies over 0.55 * z @ z + 3 below, its distance from the mode is shrunk, and after
# the last try the mode is used. These round figures are lenient enough to leave regular fits alone.
_ALLOWED_DROP_PER_SQUARE = 0.55
_ALLOWED_EXTRA_DROP = 3
_SHRINKAGE = 0.75
_MAX_SHRINKAGES = 30


def cholesky_with_jitter(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a matrix that rounding may have left singular.

    The diagonal is raised as little as is needed. As a last resort, all else is ignored.
    """
    for jitter in _JITTERS:
        try:
            return np.linalg.cholesky(matrix + np.diag(jitter * np.diag(matrix)))
        except np.linalg.LinAlgError:
            continue
    return np.diag(np.sqrt(np.abs(np.diag(matrix)) + 1e-12))


def cholesky_solve(cholesky: Floats, right_side: Floats) -> Floats:
    """Return the solution ``x`` of ``cholesky @ cholesky.T @ x = right_side``."""
    # SciPy's own wrappers of LAPACK take longer than so small a solution does.
    solution, _status = dpotrs(cholesky, right_side, lower=True)
    return solution


def normal_with_precision(cholesky: Floats, normals: Floats) -> Floats:
    """Turn standard normals into a normal draw whose precision is ``cholesky @ cholesky.T``."""
    draw, _status = dtrtrs(cholesky, normals, lower=True, trans=True)
    return draw


def fading_prior_precision(scales: Floats, mode: Floats) -> Floats:
    """Return the precision of each parameter's prior, ``1 / (scale**2 + mode**2)``.

    It fades as the estimate grows, as the pull of a Cauchy prior does. So it keeps a separated or
    collinear fit finite, and leaves a strong effect alone.
    """
    return 1 / (scales**2 + mode**2)


class Posterior:
    """A normal approximation to the posterior of a regression, around its mode.

    Parameters
    ----------
    start : ndarray of shape (n_params,)
        Where the first search for the mode starts.
    scales : ndarray of shape (n_params,)
        The scale of each parameter's prior around zero. See `fading_prior_precision`.
    period : int
        The information is computed anew at least once in this many draws.

    Attributes
    ----------
    mode : ndarray of shape (n_params,)
        The mode at the last draw.
    scales : ndarray of shape (n_params,)
        The priors' scales, which may be replaced between draws.
    """

    def __init__(self, start: Floats, scales: Floats, period: int) -> None:
        self.mode = start
        self.scales = scales
        self._period = period
        self._n_draws = 0
        self._information: Any = None

    def draw(self, loglike: Loglike, rng: np.random.Generator) -> Floats:
        """Move to the mode under this log-likelihood, and return a draw of the parameters."""
        ridge = fading_prior_precision(self.scales, self.mode)
        peak_log_posterior, cholesky = self._move_to_mode(loglike, ridge)
        self._n_draws += 1

        normals = rng.standard_normal(len(ridge))
        deviation = normal_with_precision(cholesky, normals)

        # Near separation the posterior is lopsided, and its normal approximation reaches too far.
        allowed_drop = _ALLOWED_DROP_PER_SQUARE * normals @ normals + _ALLOWED_EXTRA_DROP
        for _ in range(_MAX_SHRINKAGES):
            params = self.mode + deviation
            penalty = ridge @ params**2 / 2
            drop = peak_log_posterior - loglike(params, 0)[0] + penalty
            if drop <= allowed_drop:
                return params
            deviation *= _SHRINKAGE
        return self.mode

    def _move_to_mode(self, loglike: Loglike, ridge: Floats) -> tuple[float, Floats]:
        """Move `mode` to the maximum of the log posterior, by Newton's method.

        Return the log posterior there, and the Cholesky factor of the posterior's precision.
        """

        def objective(params: Floats, order: int) -> Evaluation:
            """Return minus the log posterior, but the derivatives of the log-likelihood."""
            value, gradient, information = loglike(params, order)
            penalty = float(ridge @ params**2) / 2
            return penalty - value, gradient, information

        is_due = self._n_draws % self._period == 0
        renews_information = is_due or self._n_draws < _DRAWS_THAT_ALWAYS_RENEW
        loss, gradient, information = objective(self.mode, order=2 if renews_information else 1)
        negligible_gain = _NEGLIGIBLE_GAIN + _NEGLIGIBLE_GAIN_PER_PARAMETER * len(ridge)

        for iteration in range(_MAX_NEWTON_STEPS):
            if information is not None:
                self._information = information
            cholesky = cholesky_with_jitter(self._information + np.diag(ridge))
            posterior_gradient = gradient - ridge * self.mode
            step = cholesky_solve(cholesky, posterior_gradient)
            expected_gain = step @ posterior_gradient / 2

            if not expected_gain > negligible_gain:
                # So small a step is taken on trust, unless it is NaN.
                if np.isfinite(expected_gain):
                    self.mode = self.mode + step
                    loss -= expected_gain
                break

            # One step usually suffices, so the information is computed only after later ones.
            evaluate = partial(objective, order=1 if iteration == 0 else 2)
            accepted = line_search(evaluate, self.mode, self.mode + step, loss, tries=_MAX_HALVINGS)
            if accepted is None:
                break
            self.mode, (loss, gradient, information) = accepted
        return -loss, cholesky
