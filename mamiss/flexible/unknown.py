"""The gaps of new rows from which a flexible fit has learnt too little, and which it averages over.

A flexible fit fills a *gap* (a missing value) with its expectation, and learns from the fitted rows
with that gap what the filling means. Of a variable that it always saw, it has learnt no such thing.
The prediction at the expectation is then not the expected prediction: for a skewed count of lymph
nodes, say, it is far off. So such a gap is *drawn* from the distribution of the inputs instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Floats
from ..formula.coding import Coding
from ..missing.covariates.distribution import CovariateDistribution, Draws, undrawn
from ..missing.covariates.learning import FittedCovariates, blocks_by_sources, learn_distribution
from .inputs import Inputs

# A gap is left to the fit once so many fitted rows had it. It is a round figure, at which the mean
# effect of a gap is known to about a fifth of the noise's standard deviation.
_ROWS_TO_LEARN_A_GAP = 30


def drawn_shares(fitted_X: Floats) -> Floats:
    """Return the probability that a gap in each input is drawn, given the fitted rows' inputs.

    It falls evenly from one to zero as more of those rows have the gap, so no prediction jumps.
    """
    n_gaps = np.isnan(fitted_X).sum(axis=0)
    return np.maximum(1 - n_gaps / _ROWS_TO_LEARN_A_GAP, 0.0)


def input_distribution(
    coding: Coding, inputs: Inputs, X: Floats, *, response: Floats, row_weights: Floats
) -> CovariateDistribution:
    """Return the distribution of the inputs, which are `X` in the fitted rows."""
    sources = []
    for term in inputs.term_of_column.tolist():
        atoms = coding.formula.terms[term]
        sources.append([j for atom in atoms for j in coding.factors[atom].sources])

    covariates = FittedCovariates(
        X=X,
        block_of_column=blocks_by_sources(sources, widths=[1] * len(sources)),
        response=response,
        row_weights=row_weights,
    )
    return learn_distribution(covariates)


def input_draws(
    X: Floats,
    shares: Floats,
    distribution: Callable[[], CovariateDistribution],
    cells_per_draw: int,
) -> Iterator[Draws]:
    """Yield the draws of some rows' inputs. The `distribution` is asked for only if needed."""
    if np.any(np.isnan(X) & (shares > 0)):
        return distribution().draws(X, shares, cells_per_draw=cells_per_draw)
    return undrawn(X, np.arange(len(X)), cells_per_draw)
