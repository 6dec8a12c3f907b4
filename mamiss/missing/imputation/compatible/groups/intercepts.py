"""Random intercepts for the imputer's models, and the steps that draw them.

The imputer is a Gibbs sampler, with one regression for the response and one for each incomplete
covariate. They all take their predictors from one matrix, the *sampler's matrix*.

A random intercept is a number for every group, whose prior is standard normal. It enters its model
as one more column of that matrix, beside the groups' means of other columns (Mundlak 1978). Its
coefficient, or *scale*, is then the standard deviation between groups, and the model's own update
draws it like any other coefficient. `multilevel.py` holds the sampler that uses this module.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .....arrays import Floats, Ints
from ..mixture import TAIL_DF, Mixture
from ..posterior import cholesky_solve, cholesky_with_jitter, normal_with_precision

# The figures below are round ones. Intercepts have a prior standard deviation of one.
# The step of the finite differences, which is small beside that.
_DIFFERENCE_STEP = 0.05
# A Newton step is cut to this length, since the posterior need not be quadratic so far away.
_MAX_NEWTON_STEP = 3
# With fewer groups, the shape of the intercepts' distribution cannot be learnt.
_MIN_GROUPS_FOR_MIXTURE = 20
# The mixture changes little between sweeps, so it takes only this many EM steps in each.
_N_EM_STEPS = 2
# A standard deviation is drawn only from at least this many degrees of freedom.
MIN_DF = 3
# This ridge keeps a regression on collinear columns solvable.
_RIDGE = 1e-6


class SlopePrior(NamedTuple):
    """The normal factor that a group's random slopes add to the prior of its intercept.

    Its `precision` is common to all groups, and its `means` have the shape (n_groups,).
    """

    precision: float
    means: Floats


class Grouping:
    """One way in which the rows are grouped, and the columns that it has in the sampler's matrix.

    Attributes
    ----------
    codes : ndarray of int of shape (n_rows,)
        Each row's group.
    sizes : ndarray of int of shape (n_groups,)
        The number of rows in each group.
    first_rows : ndarray of int of shape (n_groups,)
        Each group's first row, in which a value that the group shares can be read.
    mean_columns : dict of int to int
        For a column, the column that holds its groups' means.
    constant_columns : set of int
        The columns that are constant within the groups, other than the intercepts.
    intercept_columns : dict of int or None to list of int
        For an incomplete covariate, or for None as the response, the columns of its intercepts.
        There is one, except that a variable with levels may have several.
    information : ndarray of shape (n_groups,)
        The precision that each group's responses give to its intercept, relative to the prior's.
    mixture : Mixture or None
        The distribution of the response's intercepts, or None while it is standard normal. If it
        were held to a normal one, an outlying group would be explained by extreme values in its
        gaps.
    slope_prior : SlopePrior
        What the groups' random slopes say about the response's first intercept, with which they are
        correlated. Without slopes its precision is zero.
    """

    def __init__(self, codes: Ints) -> None:
        self.codes = codes
        self.sizes = np.bincount(codes)
        self.n_groups = len(self.sizes)
        _, self.first_rows = np.unique(codes, return_index=True)

        self.mean_columns: dict[int, int] = {}
        self.constant_columns: set[int] = set()
        self.intercept_columns: dict[int | None, list[int]] = {}

        self.information: Floats = np.zeros(self.n_groups)
        self.mixture: Mixture | None = None
        self.slope_prior = SlopePrior(precision=0.0, means=np.zeros(self.n_groups))

    @property
    def has_response_intercept(self) -> bool:
        return None in self.intercept_columns

    @property
    def response_intercept_column(self) -> int:
        """The column of the response's first intercept, which is usually its only one."""
        return self.intercept_columns[None][0]

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """The matrix of shape (n_groups, n_rows) that has a one where a row is in a group."""
        n_rows = len(self.codes)
        return sparse.csr_array((np.ones(n_rows), (self.codes, np.arange(n_rows))))

    def sums(self, values: Floats) -> Floats:
        """Return each group's sum of some values, of which there is one for each row."""
        sums: NDArray[Any] = np.bincount(self.codes, weights=values, minlength=self.n_groups)
        return sums

    def means(self, values: Floats) -> Floats:
        """Return each group's mean of some values, of which there is one for each row."""
        return self.sums(values) / self.sizes

    def log_prior(self, intercepts: Floats) -> Floats:
        """Return the log prior density of each of the response's intercepts, up to a constant."""
        if self.mixture is None:
            return normal_log_density(intercepts)
        return self.mixture.log_density(intercepts)

    def log_prior_given_slopes(
        self, intercepts: Floats, groups: Ints | slice = slice(None)
    ) -> Floats:
        """Return the log prior of these groups' first response intercepts, given their slopes."""
        precision, means = self.slope_prior
        slope_term = precision * normal_log_density(intercepts - means[groups])
        return self.log_prior(intercepts) + slope_term

    def update_mixture(self, intercepts: Floats, rng: np.random.Generator) -> None:
        """Refit the distribution of the response's intercepts, a mixture of t distributions.

        It replaces the normal one once there are enough groups, and a typical group's responses say
        more about its intercept than the prior does.
        """
        if self.mixture is not None:
            # A fit under random weights stands in for a draw from the posterior.
            random_weights = rng.exponential(size=intercepts.shape)
            self.mixture = self.mixture.refitted(intercepts, random_weights, _N_EM_STEPS)
        elif len(intercepts) >= _MIN_GROUPS_FOR_MIXTURE and np.median(self.information) > 1:
            self.mixture = Mixture.fitted(intercepts, TAIL_DF)

    def compensation(self, intercept_scale: float) -> Floats:
        """Return how far each response intercept should move per unit rise in the linear predictor.

        A group-level value that moved alone would be held in place by the responses of the group's
        many rows. So the response's intercept moves with it, and cancels the share
        ``information / (1 + information)`` of the rise in the linear predictor. Any share keeps the
        draw exact. For normal errors, this one integrates the intercept out.
        """
        if intercept_scale == 0:
            return np.zeros(self.n_groups)
        return -self.information / (1 + self.information) / intercept_scale


def normal_log_density(values: Floats) -> Floats:
    """Return the standard normal log density, up to a constant."""
    return -(values**2) / 2


def draw_shifts(
    log_posterior: Callable[[Floats], Floats], n_groups: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Make one Metropolis-Hastings move of every group's intercept.

    The proposal is the normal distribution that one Newton step gives, with derivatives from finite
    differences. The groups are independent, so each accepts or rejects by itself.

    Parameters
    ----------
    log_posterior : callable
        It takes a shift of each group's intercept, and returns each group's log posterior there.

    Returns
    -------
    shifts : ndarray of shape (n_groups,)
        How far each intercept moves, which is zero if its proposal was rejected.
    precisions : ndarray of shape (n_groups,)
        Minus the second derivative of each log posterior before the move, but at least one.
    """

    def proposal_from(shifts: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log posterior at these shifts, and the next proposal's mean and precision."""
        below = log_posterior(shifts - _DIFFERENCE_STEP)
        centre = log_posterior(shifts)
        above = log_posterior(shifts + _DIFFERENCE_STEP)
        gradient = (above - below) / (2 * _DIFFERENCE_STEP)
        curvature = (2 * centre - below - above) / _DIFFERENCE_STEP**2
        precision = np.fmax(curvature, 1.0)  # at least that of the standard normal prior
        newton_step = np.clip(gradient / precision, -_MAX_NEWTON_STEP, _MAX_NEWTON_STEP)
        return centre, shifts + newton_step, precision

    current_log_posterior, mean, precision = proposal_from(np.zeros(n_groups))
    normals = rng.standard_normal((n_groups,))
    shifts = np.nan_to_num(mean + normals / np.sqrt(precision))
    proposed_log_posterior, reverse_mean, reverse_precision = proposal_from(shifts)

    # This compares the density of proposing the way back, to a shift of zero, with the way there.
    log_proposal_ratio = (
        np.log(reverse_precision / precision) - reverse_precision * reverse_mean**2 + normals**2
    ) / 2
    log_ratio = proposed_log_posterior - current_log_posterior + log_proposal_ratio
    is_accepted = log_ratio > -rng.exponential(size=n_groups)  # the log of a uniform draw
    return np.where(is_accepted, shifts, 0.0), np.nan_to_num(precision, posinf=1.0)


def restandardized(intercepts: Floats, W: Floats, rng: np.random.Generator) -> Floats:
    """Return the intercepts less a draw of their regression on W, in units of a draw of its error.

    Where groups are large, the rows fix the sum of a group's intercept and its other group-level
    effects. The intercepts and those coefficients then hold each other in place, and nothing else
    would move them. After this step, the model's next update adjusts the coefficients to match.

    Parameters
    ----------
    intercepts : ndarray of shape (n_groups,)
    W : ndarray of shape (n_groups, n_columns)
        The model's other columns that are constant within groups.
    """
    n_groups, n_columns = W.shape
    df = n_groups - n_columns - 1  # A flat prior on the standard deviation costs one more.
    if df < MIN_DF:
        return intercepts

    cholesky = cholesky_with_jitter(W.T @ W + _RIDGE * np.eye(n_columns))
    residuals = intercepts - W @ cholesky_solve(cholesky, intercepts @ W)
    sd = np.sqrt(residuals @ residuals / rng.chisquare(df))
    coefficient_errors = normal_with_precision(cholesky, rng.standard_normal((n_columns,)))
    return residuals / sd - W @ coefficient_errors
