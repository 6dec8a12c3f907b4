"""Estimate the distribution of the covariates from the rows of a fit.

`distribution.py` defines the *blocks* of columns and their *prototypes*. The normal part is fitted
by EM, or else on the completed data sets if the fit imputed its *gaps* (missing values). The
prototypes come from the observed values alone.

The result may be exported, so it must not give a row away. A dummy's covariance with a number
tells that number's mean in the dummy's rows, so the rows of rare levels are first pooled.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, compact_codes, members, standardize, unique_rows
from ...design.disclosure import MIN_ROWS, distinct_rows
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import Levels
from ..imputation.classic.em import Normal, fit_normal
from ..imputation.priors import shortage
from .distribution import ROUNDING_VARIANCE, Block, CovariateDistribution
from .prototypes import find_prototypes

# The covariance is shrunk towards the identity by a prior that is worth some share of the rows. The
# least share keeps it invertible although a factor's dummies sum to one. Few rows leave other
# columns nearly collinear too, so the second share is added by degrees, half of it at two rows a
# column. All three are round figures.
_MIN_RIDGE_SHARE = 1e-6
_FEW_ROWS_RIDGE_SHARE = 0.1
_FEW_ROWS_PER_COLUMN = 2
# The EM algorithm stops at this loose round figure, since the normal model is itself only rough.
_EM_TOLERANCE = 1e-2

# A number's bounds leave about this share of the rows outside on each side. There is no bound on a
# side whose last prototype has over the second share, nor with very few prototypes. They are round
# figures, of which the second exceeds the share of one bin of five among thirty rows.
_TAIL_SHARE = 0.0301
_HEAPED_SHARE = 0.201
_MIN_PROTOTYPES_FOR_BOUNDS = 4

# Sort keys are rounded to this many decimals, so that rounding error never breaks a tie.
_KEY_DECIMALS = 9


@dataclass(frozen=True, kw_only=True)
class FittedCovariates:
    """The rows from which the distribution is learnt.

    Attributes
    ----------
    X : ndarray of shape (n_rows, n_columns)
        Their columns, with NaN in the gaps.
    block_of_column : ndarray of int of shape (n_columns,)
        The code of each column's block.
    response : ndarray of shape (n_rows,)
        A number for each row's response, or NaN. It only orders the blocks and their prototypes,
        so that the order of the formula and the names of levels do not.
    row_weights : ndarray of shape (n_rows,), or None
        Any sampling weights.
    levels : Levels or None
        The rows' levels of any absorbed effects.
    groups : ndarray of int of shape (n_rows,), or None
        The codes of any groups of dependent rows.
    """

    X: Floats
    block_of_column: Ints
    response: Floats
    row_weights: Floats | None = None
    levels: Levels | None = None
    groups: Ints | None = None


def learn_distribution(
    covariates: FittedCovariates, completions: Iterable[Floats] = ()
) -> CovariateDistribution:
    """Return the distribution of the covariates. `completions` are any imputed versions of X."""
    return _Learner(covariates).learn(completions)


class _Learner:
    """Holds what the steps of `learn_distribution` share.

    Attributes
    ----------
    X : ndarray of shape (n_rows, n_columns)
        The columns, with NaN throughout any block that a row lacks in part.
    blocks : list of ndarray of int
        The columns of each block.
    row_weights : ndarray of shape (n_rows,)
        The sampling weights, which have a mean of one.
    is_distinct : ndarray of bool of shape (n_rows,)
        One of each set of copies of a row.
    centre, scale : ndarray of shape (n_columns,)
        The means and standard deviations of the observed values.
    is_numeric, is_rare : ndarray of bool of shape (n_columns,)
        The columns with over two values, and the dummies of which one value has few rows.
    """

    def __init__(self, covariates: FittedCovariates) -> None:
        self.covariates = covariates
        self.blocks = members(covariates.block_of_column)
        self.X = covariates.X.copy()
        for columns in self.blocks:
            is_lacking = np.isnan(self.X[:, columns]).any(axis=1)
            # A block that no row has is taken as constant.
            self.X[np.ix_(is_lacking, columns)] = 0.0 if is_lacking.all() else np.nan

        self.row_weights = np.ones(len(self.X))
        if covariates.row_weights is not None:
            self.row_weights = covariates.row_weights / covariates.row_weights.mean()
        self.is_distinct = distinct_rows(self.X, covariates.response)

        _, self.centre, self.scale = standardize(self.X)
        is_lowest = np.nanmin(self.X, axis=0) == self.X
        is_highest = np.nanmax(self.X, axis=0) == self.X
        self.is_numeric = np.any(~is_lowest & ~is_highest & ~np.isnan(self.X), axis=0)
        n_lowest = is_lowest[self.is_distinct].sum(axis=0)
        n_highest = is_highest[self.is_distinct].sum(axis=0)
        self.is_rare = ~self.is_numeric & (np.minimum(n_lowest, n_highest) < MIN_ROWS)

    def learn(self, completions: Iterable[Floats]) -> CovariateDistribution:
        fits = [self._fit_normal(X) for X in completions]
        if not fits:
            fits = [self._fit_normal(self.X)]

        # The data sets are pooled as if their rows were stacked.
        means = np.array([normal.mean for normal, _ in fits])
        deviations = means - means.mean(axis=0)
        covariance = np.mean([normal.cov for normal, _ in fits], axis=0)
        covariance += deviations.T @ deviations / len(fits)

        level_effects = None
        total_covariance = covariance + np.diag(ROUNDING_VARIANCE * self.is_numeric)
        if self.covariates.levels is not None:
            level_effects = np.mean([effects for _, effects in fits], axis=0)
            centres = self.covariates.levels.spread(level_effects)
            total_covariance += centres @ centres.T / len(self.X)

        marginal = Normal(means.mean(axis=0), total_covariance)
        self._bounds = np.repeat([[-np.inf], [np.inf]], len(self.centre), axis=1)
        ranked_blocks = [self._learn_block(columns, marginal) for columns in self.blocks]
        ranked_blocks.sort(key=lambda pair: -pair[0])
        return CovariateDistribution(
            means=self.centre + self.scale * marginal.mean,
            scales=self.scale,
            covariance=covariance,
            is_numeric=self.is_numeric,
            blocks=[block for _, block in ranked_blocks],
            bounds=self._bounds,
            level_effects=level_effects,
            effective_rows=self._effective_rows(marginal),
        )

    # The normal part

    def _fit_normal(self, X: Floats) -> tuple[Normal, Floats]:
        """Return the normal of one data set in standard units, and the effects of its levels."""
        Z = (X - self.centre) / self.scale
        n_rows, n_columns = Z.shape
        lost_covariance = self._pool_rare_levels(Z)
        level_effects = self._remove_level_effects(Z)

        row_shortage = shortage(n_rows, _FEW_ROWS_PER_COLUMN * n_columns)
        ridge_rows = n_rows * (_MIN_RIDGE_SHARE + _FEW_ROWS_RIDGE_SHARE * row_shortage)
        if np.isnan(Z).any():
            ridge_rows = max(ridge_rows, 1.0)  # With gaps, the prior is worth at least one row.

        normal = fit_normal(Z, self.row_weights, ridge=ridge_rows, tolerance=_EM_TOLERANCE)
        return replace(normal, cov=normal.cov + lost_covariance), level_effects

    def _pool_rare_levels(self, Z: Floats) -> Floats:
        """Give the rows of a block's rare levels their common mean, in place.

        If even together they are few, the commonest level joins them. The result is what this
        takes from the covariance within each block, which is to be added back.
        """
        lost_covariance = np.zeros((Z.shape[1], Z.shape[1]))
        for block_columns in self.blocks:
            if not self.is_rare[block_columns].any():
                continue
            rare_dummies = Z[:, block_columns[self.is_rare[block_columns]]]
            columns = block_columns[~self.is_numeric[block_columns]]
            # In standard units, the rarer value of a dummy is the one that lies beyond one.
            is_pooled = np.any(np.abs(rare_dummies) >= 1, axis=1)
            is_observed = ~np.isnan(Z[:, columns[0]])
            if self.is_distinct[is_pooled].sum() < MIN_ROWS:
                _, level_codes = unique_rows(Z[np.ix_(is_observed, columns)] > 0)
                level_sizes = np.bincount(level_codes)[level_codes]
                is_pooled[is_observed] |= level_sizes == level_sizes.max()

            cells = np.ix_(is_pooled, columns)
            pooled_mean = Z[cells].mean(axis=0)
            deviations = Z[cells] - pooled_mean
            lost_covariance[np.ix_(columns, columns)] = (
                deviations.T @ deviations / is_observed.sum()
            )
            Z[cells] = pooled_mean
        return lost_covariance

    def _remove_level_effects(self, Z: Floats) -> Floats:
        """Take the absorbed effects off the columns in place, and return them.

        A row that is alone in its level is left out, since that level's mean would be the row.
        """
        levels = self.covariates.levels
        if levels is None:
            return np.zeros((Z.shape[1], 0))

        effects = np.zeros((Z.shape[1], levels.size))
        for columns in self.blocks:
            is_observed = ~np.isnan(Z[:, columns]).any(axis=1)
            level_sizes = levels.sums(is_observed.astype(float))
            is_used = is_observed & np.all(level_sizes[levels.codes] > 1, axis=0)
            rows = np.flatnonzero(is_used)
            if len(rows):
                absorber = Absorber(levels.take(rows), self.row_weights[rows])
                effects[columns] = absorber.solve(Z[np.ix_(rows, columns)].T.copy())
        Z -= levels.spread(effects).T
        return effects

    def _effective_rows(self, marginal: Normal) -> Floats:
        """Return how many independent rows tell of each column, given the others.

        That is its observed rows, over the design effect that weights and groups have on the mean
        of its residuals.
        """
        Z = (self.X - self.centre) / self.scale - marginal.mean
        is_observed = ~np.isnan(Z)
        weights = self.row_weights[:, None] * is_observed
        effective_rows = weights.sum(axis=0) ** 2 / np.sum(weights**2, axis=0)
        groups = self.covariates.groups
        if groups is None:
            return effective_rows

        # Each column of this product is a multiple of that column's residual on the others.
        scores = weights * (np.nan_to_num(Z) @ np.linalg.inv(marginal.cov))
        scores -= weights * scores.sum(axis=0) / weights.sum(axis=0)
        group_sums = np.array([np.bincount(compact_codes(groups), column) for column in scores.T])
        clustered = np.sum(group_sums**2, axis=1)
        independent = np.sum(scores**2, axis=0)
        is_inflated = clustered > independent
        effective_rows[is_inflated] *= independent[is_inflated] / clustered[is_inflated]
        return effective_rows

    # The prototypes

    def _learn_block(self, columns: Ints, marginal: Normal) -> tuple[float, Block]:
        """Return how well a block predicts the response by itself, and the block.

        Its prototypes are sorted by that prediction, which makes a few draws go furthest.
        """
        rows = np.flatnonzero(~np.isnan(self.X[:, columns[0]]))
        X = self.X[np.ix_(rows, columns)]
        prototypes, shares = find_prototypes(
            X, self.is_numeric[columns], self.row_weights[rows], self.is_distinct[rows]
        )

        def in_standard_units(values: Floats) -> Floats:
            return (values - self.centre[columns]) / self.scale[columns] - marginal.mean[columns]

        points = in_standard_units(prototypes)
        is_numeric = self.is_numeric[columns]
        for j, column_points in zip(columns[is_numeric], points.T[is_numeric], strict=True):
            self._bounds[:, j] = (
                -_upper_bound(-column_points, shares),
                _upper_bound(column_points, shares),
            )

        precision = np.linalg.inv(marginal.cov[np.ix_(columns, columns)])
        squared_distances = np.sum(points @ precision * points, axis=1)
        log_priors = np.log(shares) + squared_distances / 2

        response = _standard_response(self.covariates.response[rows])
        covariances = response @ in_standard_units(X) / len(rows)
        slopes = precision @ covariances
        order = np.lexsort((shares, np.round(points @ slopes, _KEY_DECIMALS)))
        r_squared = round(float(covariances @ slopes), _KEY_DECIMALS)
        return r_squared, Block(columns, prototypes[order], log_priors[order])


def _upper_bound(points: Floats, shares: Floats) -> float:
    """Return the highest of a column's prototypes that still has others above it, or infinity."""
    highest_first = np.argsort(-points, kind="stable")
    shares_from_top = np.cumsum(shares[highest_first])
    if len(points) < _MIN_PROTOTYPES_FOR_BOUNDS or shares_from_top[0] > _HEAPED_SHARE:
        return np.inf
    n_above = max(int(np.searchsorted(shares_from_top, _TAIL_SHARE)), 1)
    return float(points[highest_first[n_above]])


def _standard_response(response: Floats) -> Floats:
    """Return the z-scores of the response, with zero where it is missing.

    They are turned to skew to the right, so that neither its sign nor its labels matter.
    """
    if np.isnan(response).all():
        return np.zeros(len(response))
    z_scores, _, _ = standardize(response[:, None])
    z_scores = np.nan_to_num(z_scores[:, 0])
    return z_scores if np.sum(z_scores**3) >= 0 else -z_scores


def blocks_by_sources(sources: Sequence[Iterable[int]], widths: Sequence[int]) -> Ints:
    """Return the block of each column, given the variables and the width of each factor or term.

    Those that read the same variables go missing together, and so form one block.
    """
    code_of_sources: dict[frozenset[int], int] = {}
    codes = [code_of_sources.setdefault(frozenset(read), len(code_of_sources)) for read in sources]
    return np.repeat(codes, widths)
