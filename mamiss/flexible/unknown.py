"""The gaps of new rows from which a flexible fit has learnt too little, and which it averages over.

A flexible fit fills a *gap* (a missing value) with its expectation, and learns from the fitted rows
with that gap what the filling means. Of a variable that it always saw, it has learnt no such thing.
The prediction at the expectation is then not the expected prediction: for a skewed count of lymph
nodes, say, it is far off. So such a gap is *drawn* from the distribution of the inputs instead.

That distribution is one of the inputs' ranks, which the fit reads most, and which have no outliers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, unique_rows
from ..formula.coding import Coding
from ..missing.covariates.distribution import CovariateDistribution, Draws, undrawn
from ..missing.covariates.learning import FittedCovariates, blocks_by_sources, learn_distribution
from .inputs import Inputs
from .ranks import Knots, with_ranks

# A gap is left to the fit once so many fitted rows had it. It is a round figure, at which the mean
# effect of a gap is known to about a fifth of the noise's standard deviation.
_ROWS_TO_LEARN_A_GAP = 30


def novelty_of_gaps(X: Floats) -> Floats:
    """Return how new it is to lack input j and have input k, given the fitted rows' inputs.

    The result has the shape (n_inputs, n_inputs), and its diagonal is for the gap by itself. An
    entry falls evenly from one to zero as more fitted rows are like that, so no prediction jumps.
    """
    is_gap = np.isnan(X).astype(float)
    n_rows_alike = is_gap.T @ (1 - is_gap)
    np.fill_diagonal(n_rows_alike, is_gap.sum(axis=0))
    return np.maximum(1 - n_rows_alike / _ROWS_TO_LEARN_A_GAP, 0.0)


def unknown_inputs(
    coding: Coding,
    inputs: Inputs,
    X: Floats,
    *,
    response: Floats,
    row_weights: Floats,
    groups: Ints | None,
) -> UnknownInputs:
    """Return what draws the gaps of new rows, given the fitted rows' inputs X."""
    sources = []
    for term in inputs.term_of_column.tolist():
        atoms = coding.formula.terms[term]
        sources.append([j for atom in atoms for j in coding.factors[atom].sources])

    covariates = FittedCovariates(
        X=with_ranks(X, inputs.knots),
        block_of_column=blocks_by_sources(sources, widths=[1] * len(sources)),
        response=response,
        row_weights=row_weights,
        groups=groups,
    )
    return UnknownInputs(inputs.knots, novelty_of_gaps(X), covariates)


@dataclass(frozen=True)
class UnknownInputs:
    """Draws the gaps of new rows, in results and exported files alike.

    Attributes
    ----------
    knots : mapping of int to (quantiles, mid_ranks)
        For each numeric input, the points between which its ranks are interpolated.
    novelty : ndarray of shape (n_inputs, n_inputs)
        The result of `novelty_of_gaps`.
    source : CovariateDistribution or FittedCovariates
        The distribution of the ranks, or the rows from which to learn it when it is first needed.
    """

    knots: Knots
    novelty: Floats
    source: CovariateDistribution | FittedCovariates

    @cached_property
    def distribution(self) -> CovariateDistribution:
        if isinstance(self.source, FittedCovariates):
            return learn_distribution(self.source)
        return self.source

    def with_every_gap_new(self) -> UnknownInputs:
        """Return the object that draws every gap, for a fit that learns nothing from gaps."""
        return replace(self, novelty=np.ones(self.novelty.shape))

    def drawn_shares(self, X: Floats) -> Floats:
        """Return the probability that each gap is drawn, which is its highest novelty in its row.

        The result has the shape of X, and is zero where X has a value.
        """
        patterns, pattern_codes = unique_rows(np.isnan(X))
        shares = np.zeros(patterns.shape)
        for pattern_shares, is_gap in zip(shares, patterns, strict=True):
            beside_values = self.novelty[np.ix_(is_gap, ~is_gap)].max(axis=1, initial=0.0)
            pattern_shares[is_gap] = np.maximum(beside_values, self.novelty.diagonal()[is_gap])
        return shares[pattern_codes]

    def draws(
        self, X: Floats, cells_per_draw: int, shares: Floats | None = None
    ) -> Iterator[Draws]:
        """Yield the draws of some rows' inputs in chunks. `shares` may replace the usual ones."""
        if shares is None:
            shares = self.drawn_shares(X)
        if not shares.any():
            yield from undrawn(X, np.arange(len(X)), cells_per_draw)
            return

        ranks = with_ranks(X, self.knots)
        # Moving the ranks together would cut off one tail of the values, and so is not done.
        for draws in self.distribution.draws(ranks, shares, None, cells_per_draw, centred=False):
            values = draws.values
            for j, (quantiles, mid_ranks) in self.knots.items():
                given = X[draws.rows, j, None]
                drawn = np.interp(values[..., j], mid_ranks, quantiles)
                values[..., j] = np.where(np.isnan(given), drawn, given)
            yield draws
