"""What the gaps of a new row may hold, given the values that it has.

The columns of the covariates come in *blocks*, which go missing together: the dummies of a
categorical, or a number with its square. The distribution has two parts.

- A multivariate normal says how the blocks are related.
- Each block's *prototypes* say which values it takes, and how often. A prototype is a level, or the
  mean of some neighbouring rows. So a count stays skewed, a dummy stays zero or one, and a square
  agrees with its root.

By Bayes' rule, as in linear discriminant analysis, a missing block is the prototype c with a
probability proportional to ::

    share(c) * N(c | the row's other blocks) / N(c)

where N is the normal density. If the block is itself normal, that is the usual conditional normal.

A *draw* is one completion of a row. A row that lacks one block gets a draw for each prototype. A
row that lacks several gets a fixed number, in which each block depends on those before it. Nothing
is random, and a row's draws never depend on the rows that come with it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...arrays import Floats, Ints, Mask, chunks, members, unique_rows
from ...fitting.effects.levels import Levels

# These two are fixed by the format of exported files, which must always predict the same.

# The number of draws of a row that lacks several blocks. It trades accuracy against time.
N_DRAWS = 64
# Taking a number to its prototype adds about this much to its variance, in standard units.
ROUNDING_VARIANCE = 0.005

# Rows are drawn in chunks of about this many numbers, which take 32 MB.
_CHUNK_CELLS = 2**22


class Draws(NamedTuple):
    """The possible completions of some rows.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        The positions of these rows among those that were given.
    values : ndarray of shape (n_rows, n_draws, n_columns)
        The columns in each draw. They have NaN in any gap that was not drawn.
    shares : ndarray of shape (n_rows, n_draws)
        The probability of each draw.
    leverages : ndarray of shape (n_rows,)
        The sampling variance of a mean over the draws, as a share of the variance over them. It
        arises because the distribution is itself estimated.
    """

    rows: Ints
    values: Floats
    shares: Floats
    leverages: Floats


@dataclass(frozen=True)
class Block:
    """Some columns that go missing together, and the values that they take.

    Attributes
    ----------
    columns : ndarray of int of shape (width,)
        Their positions.
    prototypes : ndarray of shape (n_prototypes, width)
        Their typical values, in their own units.
    log_priors : ndarray of shape (n_prototypes,)
        For each prototype c, ``log(share(c) / N(c))`` up to a constant.
    """

    columns: Ints
    prototypes: Floats
    log_priors: Floats


@dataclass(frozen=True, kw_only=True)
class CovariateDistribution:
    """The joint distribution of some columns.

    Attributes
    ----------
    means, scales : ndarray of shape (n_columns,)
        What turns the columns into standard units.
    covariance : ndarray of shape (n_columns, n_columns)
        Their covariance in those units, within the levels of any absorbed effects.
    is_numeric : ndarray of bool of shape (n_columns,)
        Which columns have over two values. The others are dummies.
    bounds : ndarray of shape (2, n_columns)
        The range, in standard units, within which a number has prototypes on both sides. An end is
        infinite if many rows share the number's extreme, as they may share a count of zero.
    blocks : sequence of Block
        The blocks, in the order in which they are drawn.
    level_effects : ndarray of shape (n_columns, n_levels), or None
        What each level of the absorbed effects adds to the means, in standard units.
    effective_rows : ndarray of shape (n_columns,), or None
        How many independent rows tell of each column. A file, which gives no errors, has none.
    """

    means: Floats
    scales: Floats
    covariance: Floats
    is_numeric: Mask
    bounds: Floats
    blocks: Sequence[Block]
    level_effects: Floats | None = None
    effective_rows: Floats | None = None

    @cached_property
    def _precision(self) -> Floats:
        return np.linalg.inv(self.covariance)

    def draws(
        self,
        X: Floats,
        drawn_shares: Floats,
        levels: Levels | None = None,
        cells_per_draw: int = 0,
        centred: bool = True,
    ) -> Iterator[Draws]:
        """Yield the draws of every row, a chunk of rows at a time.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
            The rows, with NaN in their gaps.
        drawn_shares : ndarray of shape (n_columns,) or (n_rows, n_columns)
            The probability that a gap is drawn, and does not stay a gap. It must be the same in
            rows that have the same gaps.
        levels : Levels, optional
            The rows' levels of any absorbed effects.
        cells_per_draw : int
            How many numbers the caller will make from each draw, which sets the size of a chunk.
        centred : bool
            Whether a number's draws are moved to the mean of its linear regression. That suits
            a linear predictor's average. Otherwise they stay possible values, as a range needs.
        """
        is_gap = np.isnan(X)
        drawn_shares = is_gap * drawn_shares
        has_draws = drawn_shares.any(axis=1)
        width = max(X.shape[1], cells_per_draw)

        yield from undrawn(X, np.flatnonzero(~has_draws), cells_per_draw)

        drawn_rows = np.flatnonzero(has_draws)
        patterns, pattern_codes = unique_rows(is_gap[drawn_rows])
        for is_missing, positions in zip(patterns, members(pattern_codes), strict=False):
            missing_blocks = [block for block in self.blocks if is_missing[block.columns].any()]
            choices = _choices_of_blocks(missing_blocks, drawn_shares[drawn_rows[positions[0]]])

            most_prototypes = max(len(block.prototypes) for block in missing_blocks)
            cells_per_row = len(choices) * N_DRAWS * max(width, most_prototypes)
            for chunk in chunks(len(positions), cells_per_row, _CHUNK_CELLS):
                rows = drawn_rows[positions[chunk]]
                row_levels = None if levels is None else levels.take(rows)
                gaps = self._conditional_normal(X[rows], missing_blocks, row_levels)

                values = []
                shares = []
                for drawn_blocks, probability in choices:
                    completed, draw_shares = self._complete(X[rows], drawn_blocks, gaps, centred)
                    values.append(completed)
                    shares.append(probability * draw_shares)
                all_values = np.concatenate(values, axis=1)
                leverages = self._leverages(gaps, drawn_shares[rows[0]] > 0)
                yield Draws(rows, all_values, np.hstack(shares), leverages)

    def _leverages(self, gaps: _NormalGaps, is_drawn: Mask) -> Floats:
        """Return the rows' leverages in a regression of the drawn columns on the observed ones."""
        n_rows = np.inf if self.effective_rows is None else self.effective_rows[is_drawn].min()
        return (1 + gaps.squared_distances) / n_rows

    def _conditional_normal(
        self, X: Floats, missing_blocks: Sequence[Block], levels: Levels | None
    ) -> _NormalGaps:
        """Return the normal distribution of the missing blocks, given the rows' other columns.

        With the precision P, the missing columns m and the others o, the gaps have the mean
        ``-inv(P_mm) P_mo z_o`` and the covariance ``inv(P_mm)``.
        """
        columns = np.concatenate([block.columns for block in missing_blocks])
        centres: Floats = np.zeros(X.shape)
        if levels is not None and self.level_effects is not None:
            centres = levels.spread(self.level_effects).T

        deviations = (X - self.means) / self.scales - centres
        deviations[:, columns] = 0.0
        covariance = np.linalg.inv(self._precision[np.ix_(columns, columns)])
        deviations[:, columns] = -deviations @ self._precision[:, columns] @ covariance
        # With their means in the gaps, the rows' distances are those of their observed columns.
        squared_distances = np.sum(deviations @ self._precision * deviations, axis=1)
        means = centres[:, columns] + deviations[:, columns]
        return _NormalGaps(columns, means, covariance, squared_distances)

    def _complete(
        self, X: Floats, blocks: Sequence[Block], gaps: _NormalGaps, centred: bool
    ) -> tuple[Floats, Floats]:
        """Return the rows with draws in these blocks, and the shares of the draws."""
        if not blocks:
            return X[:, None], np.ones((len(X), 1))

        gaps = gaps.of_blocks(blocks)
        columns = gaps.columns
        # Far out, all the probability would fall on the last prototype. So the prototypes are drawn
        # for a mean within the bounds, and are then moved.
        inner_means = np.clip(gaps.means, *self.bounds[:, columns])
        drawn, shares = self._draw_prototypes(blocks, gaps._replace(means=inner_means))

        if centred:
            regression_means = self.means[columns] + self.scales[columns] * gaps.means
            shifts = regression_means - np.einsum("gk,gkc->gc", shares, drawn)
            drawn = drawn + np.where(self.is_numeric[columns], shifts, 0.0)[:, None]
        else:
            drawn = self._stretched(drawn, gaps, inner_means)

        completed = np.repeat(X[:, None], shares.shape[1], axis=1)
        # A block is only partly missing if one of its factors has a new level.
        given = completed[..., columns]
        completed[..., columns] = np.where(np.isnan(given), drawn, given)
        return completed, shares

    def _stretched(self, drawn: Floats, gaps: _NormalGaps, inner_means: Floats) -> Floats:
        """Return the draws after those beyond a bound have been stretched towards the rows' means.

        A regression is doubtful so far out, so the draws inside the bound stay where they are. One
        that lies a standard deviation beyond it moves as far as the row's mean lies beyond it.
        """
        columns = gaps.columns
        excess = (gaps.means - inner_means)[:, None]
        z_scores = (drawn - self.means[columns]) / self.scales[columns]
        beyond_bound = np.maximum(np.sign(excess) * (z_scores - inner_means[:, None]), 0.0)
        standard_deviations = np.sqrt(gaps.covariance.diagonal() + ROUNDING_VARIANCE)
        return drawn + self.scales[columns] * excess * beyond_bound / standard_deviations

    def _draw_prototypes(self, blocks: Sequence[Block], gaps: _NormalGaps) -> tuple[Floats, Floats]:
        """Return prototypes of shape (n_rows, n_draws, n_drawn_columns), and the draws' shares."""
        n_rows = len(gaps.means)
        means = gaps.means[:, None]  # All the draws of a row start from the same mean.
        covariance = gaps.covariance + np.diag(ROUNDING_VARIANCE * self.is_numeric[gaps.columns])

        drawn = []
        for position, block in enumerate(blocks):
            # `means` and `covariance` are those of this block and the later ones.
            width = len(block.columns)
            block_means = means[..., :width]
            precision = np.linalg.inv(covariance[:width, :width])
            points = (block.prototypes - self.means[block.columns]) / self.scales[block.columns]

            # The log density is -(c - m)' P (c - m) / 2, of which m' P m is the same for every c.
            weighted_points = points @ precision
            squared_lengths = np.sum(weighted_points * points, axis=1)
            log_odds = block.log_priors + block_means @ weighted_points.T - squared_lengths / 2
            probabilities = softmax(log_odds, axis=2)
            if len(blocks) == 1:
                every_prototype = np.broadcast_to(block.prototypes, (n_rows, *points.shape))
                return every_prototype, probabilities[:, 0]

            cumulative = np.cumsum(probabilities[..., :-1], axis=2)
            codes = np.sum(cumulative < _quantile_levels(position)[:, None], axis=2)
            drawn.append(block.prototypes[codes])

            slopes = precision @ covariance[:width, width:]
            means = means[..., width:] + (points[codes] - block_means) @ slopes
            covariance = covariance[width:, width:] - covariance[width:, :width] @ slopes
        return np.concatenate(drawn, axis=2), np.full((n_rows, N_DRAWS), 1 / N_DRAWS)


def undrawn(X: Floats, rows: Ints, cells_per_draw: int) -> Iterator[Draws]:
    """Yield some of the rows as they are, each as its own single draw, a chunk at a time."""
    for chunk in chunks(len(rows), max(X.shape[1], cells_per_draw), _CHUNK_CELLS):
        chunk_rows = rows[chunk]
        yield Draws(
            chunk_rows,
            X[chunk_rows, None],
            shares=np.ones((len(chunk_rows), 1)),
            leverages=np.zeros(len(chunk_rows)),
        )


class _NormalGaps(NamedTuple):
    """The normal distribution of some rows' missing columns, in standard units.

    Attributes
    ----------
    columns : ndarray of int of shape (n_missing,)
    means : ndarray of shape (n_rows, n_missing)
    covariance : ndarray of shape (n_missing, n_missing)
    squared_distances : ndarray of shape (n_rows,)
        The rows' squared Mahalanobis distances from the centre, in the columns that they have.
    """

    columns: Ints
    means: Floats
    covariance: Floats
    squared_distances: Floats

    def of_blocks(self, blocks: Sequence[Block]) -> _NormalGaps:
        """Return the marginal distribution of some of the blocks."""
        is_kept = np.isin(self.columns, np.concatenate([block.columns for block in blocks]))
        covariance = self.covariance[np.ix_(is_kept, is_kept)]
        return _NormalGaps(
            self.columns[is_kept], self.means[:, is_kept], covariance, self.squared_distances
        )


def _choices_of_blocks(
    blocks: Sequence[Block], drawn_shares: Floats
) -> list[tuple[list[Block], float]]:
    """Return the sets of blocks that may be drawn together, each with its probability.

    The sets are nested, so that few are needed: one uniform number is set against every share.
    """
    block_shares = [drawn_shares[block.columns].max() for block in blocks]
    bounds = np.unique([0.0, *block_shares, 1.0])

    choices = []
    for bound, probability in zip(bounds[1:], np.diff(bounds), strict=True):
        pairs = zip(blocks, block_shares, strict=True)
        choices.append(([block for block, share in pairs if share >= bound], float(probability)))
    return choices


@cache
def _quantile_levels(position: int) -> Floats:
    """Return the uniform numbers, one for each draw, of the block that is drawn in this position.

    They form a Latin hypercube, so each block meets all its quantiles once. Their orders are the
    ranks of orthogonal vectors, which keeps the blocks' draws uncorrelated. The second half mirrors
    the first, so it does not matter in which direction the prototypes are listed.
    """
    n_half = N_DRAWS // 2
    seed, column = divmod(position, n_half)
    # NumPy promises that this generator's stream never changes.
    normals = np.random.RandomState(seed).standard_normal((n_half, n_half))
    Q, R = np.linalg.qr(normals)
    vector = Q[:, column] * np.sign(R[column, column])

    ranks = np.argsort(np.argsort(np.r_[vector, -vector]))
    return (ranks + 0.5) / N_DRAWS
