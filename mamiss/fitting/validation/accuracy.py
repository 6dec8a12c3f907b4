"""Scores of predictions, each with the influence of every row on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..basis import Basis
from ..problem import Problem
from ..rows import ModelRows, Outcome


class Score(NamedTuple):
    """To first order, its error is the sum of the rows' `influence` (n,)."""

    value: float
    influence: Floats


@dataclass(frozen=True)
class Predicted:
    """Rows with a response, and their linear predictors `eta` (n,) or (n, J), with the `offset`.

    Rows of one `kind` have the same covariates. Any one fit predicts them alike, so they tie, and
    are not ranked by the luck of their folds, which goes against their own responses.
    """

    outcome: Outcome
    model_rows: ModelRows | None
    eta: Floats
    offset: Floats
    var_weights: Floats
    weights: Floats
    kinds: Ints

    def undefined(self) -> Score:
        return Score(np.nan, np.full(len(self.eta), np.nan))

    def calibration_problem(self, constant: bool) -> tuple[Problem, float] | None:
        """A regression on the predictor, which is the last column, and that column's scale."""
        x, n = self.eta - self.offset, len(self.eta)
        if n < 3 or not np.ptp(self.kinds) or x.std() <= 1e-12 * np.abs(x).max():
            return None
        Z = np.column_stack([*[np.ones(n)] * constant, (x - x.mean()) / x.std()])
        p, weights = Z.shape[1], self.weights / self.weights.mean()
        problem = Problem(
            Basis(np.zeros(p), np.ones(p), 0 if constant else None),
            np.asfortranarray(Z),
            self.outcome,
            self.offset,
            self.var_weights,
            weights,
            np.arange(n),
            np.array([0, n]),
            np.ones((1, p), dtype=bool),
        )
        return replace(problem, model_rows=self.model_rows), float(x.std())


def ratio(above: Floats, below: Floats) -> Score:
    """Of two sums over the rows; a mean, if those `below` are weights."""
    total = below.sum() or np.nan
    value = above.sum() / total
    return Score(float(value), (above - value * below) / total)


def concordant(pairs: Callable[[Ints], tuple[Floats, Floats]], cells: Ints, kinds: Ints) -> Score:
    """The share of pairs that are ranked rightly.

    `pairs` gives each row's weight of such pairs within some cells, and of all that it is in.
    """
    won, met = pairs(cells)
    if len(np.unique(kinds)) < len(kinds):
        lucky, tied = pairs(np.unique([cells, kinds], axis=1, return_inverse=True)[1].ravel())
        won = won - lucky + tied / 2
    value, influence = ratio(won, met)
    return Score(value, 2 * influence)


def case_pairs(
    ranks: Ints, successes: Floats, failures: Floats, cells: Ints
) -> tuple[Floats, Floats]:
    """What `concordant` asks for, where a success should outrank a failure."""
    below, negatives = lower_ranks(cells, ranks, failures)
    beneath, positives = lower_ranks(cells, ranks, successes)
    won = successes * below + failures * (positives - beneath)
    return won, successes * negatives + failures * positives


def lower_ranks(cells: Ints, ranks: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """For each row, the weight in its cell that has a lower rank, with ties halved; and all."""
    width = int(ranks.max()) + 1
    keys = cells.astype(np.int64) * width + ranks
    order = np.argsort(keys)
    running, start = np.r_[0.0, np.cumsum(weights[order])], keys - ranks
    first, below, through, last = (
        running[np.searchsorted(keys[order], limit)]
        for limit in (start, keys, keys + 1, start + width)
    )
    return (below + through) / 2 - first, last - first


def ranks_of(values: Floats) -> Ints:
    """Values that differ only by rounding share a rank."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.r_[0, np.cumsum(np.diff(distinct) > 1e-11 * np.ptp(distinct))][which]
