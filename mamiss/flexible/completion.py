"""The inputs of the fitted rows, completed in the way that the user's options ask for.

By default a *gap* (a missing value) is filled with its expectation, and marked by an indicator.
Without indicators, that filling would still give the gap away: a curve could put a bump just where
the expectations lie. So the gaps are then drawn several times, and a row's features are their means
over its draws. Such a row looks like any mixture of measured ones, and no slope is diluted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..design.folds import leverages
from .basis import FeatureBasis
from .inputs import Inputs, Versions
from .trees.ordering import ranks_by
from .unknown import UnknownInputs

# Each fitted row with gaps gets so many draws. They are evenly spread, so few suffice.
_N_DRAWS = 8
# The multiples of the golden ratio fill the unit interval evenly, along any run of rows.
_GOLDEN_RATIO = (1 + np.sqrt(5)) / 2


@dataclass(frozen=True)
class FittedInputs:
    """The completed inputs of the fitted rows.

    Attributes
    ----------
    versions : Versions
        One completion of every row, from which the basis is learnt and the trees are grown.
    drawn_rows : ndarray of int
        The positions of the rows that have further completions.
    further_draws : tuple of Versions
        Those completions.
    """

    versions: Versions
    drawn_rows: Ints
    further_draws: tuple[Versions, ...] = ()

    def features(self, basis: FeatureBasis) -> Floats:
        """Return the rows' mean features, of shape (n_rows, n_features)."""
        features = basis(self.versions)
        for versions in self.further_draws:
            features[self.drawn_rows] += basis(versions)
        features[self.drawn_rows] /= 1 + len(self.further_draws)
        return features


def filled_inputs(inputs: Inputs, X: Floats) -> FittedInputs:
    """Return the rows with expectations in their gaps."""
    return FittedInputs(inputs.versions(X), drawn_rows=np.zeros(0, dtype=int))


def drawn_inputs(
    inputs: Inputs, X: Floats, unknown: UnknownInputs, response: Floats
) -> FittedInputs:
    """Return the rows with draws in their gaps.

    A row takes its draws at evenly spaced quantiles, from a start that follows from its rank. That
    rank depends on the data alone, and neighbouring ranks get very different starts.
    """
    drawn_rows = np.flatnonzero(np.isnan(X).any(axis=1))
    if not len(drawn_rows):
        return filled_inputs(inputs, X)

    row_leverages = leverages(np.hstack([inputs.versions(X).ranks, np.isnan(X)]))
    keys = [row_leverages[drawn_rows], np.abs(response - response.mean())[drawn_rows]]
    ranks = np.argsort(np.argsort(ranks_by(keys), kind="stable"))
    starts = (ranks + 1) * _GOLDEN_RATIO
    quantile_levels = (starts[:, None] + np.arange(_N_DRAWS) / _N_DRAWS) % 1

    completions = np.empty((len(drawn_rows), _N_DRAWS, X.shape[1]))
    for rows, values, shares, _ in unknown.draws(X[drawn_rows], X.shape[1]):
        cumulative = np.cumsum(shares[:, None, :-1], axis=2)
        chosen = np.sum(cumulative < quantile_levels[rows, :, None], axis=2)
        completions[rows] = np.take_along_axis(values, chosen[..., None], axis=1)

    first_completion = X.copy()
    first_completion[drawn_rows] = completions[:, 0]
    further_draws = tuple(inputs.versions(completions[:, k]) for k in range(1, _N_DRAWS))
    return FittedInputs(inputs.versions(first_completion), drawn_rows, further_draws)
