"""Shifts in log odds, of a variable with two values or with levels.

An imputer returns only the level that it drew for each *gap* (missing value), and not the
probabilities behind the draw. So these are estimated from the completed data set, by logits of the
variable on the model's other variables. The shift changes them from p to q. Each gap then keeps its
level unless it must change for the draws to follow q, so a shift of zero changes nothing.

A level is referred to by its *rank*, which is its position in `Odds.support`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ....arrays import Floats, Ints, Mask
from ....design.matrix import varying_row_predictors
from ....fitting.family import Family
from ....fitting.losses import Deviance
from ....fitting.shrinkage.small import fit_small_ridge
from ....intake.variables import Table
from ...balancing.features import whiten
from ...sample import Sample
from ..variables import constant_within
from .target import Move, Target

_LOGIT = Family.of("binomial")
# The logits have a ridge of this many rows, which only has to keep them finite.
_RIDGE = 1.0
# Probabilities are kept this far from zero and one, so that their log odds are finite.
_MIN_PROBABILITY = 1e-9


class _Gaps(NamedTuple):
    """The gaps that a shift moves in one data set.

    Attributes
    ----------
    rows, ranks : ndarray of int of shape (n_gaps,)
        Their rows, and the levels that the imputer drew.
    probabilities : ndarray of shape (n_gaps, n_levels)
        The estimated probabilities with which it drew them.
    uniforms : ndarray of shape (2, n_gaps)
        Random numbers, which decide whether a gap changes its level, and to which.
    """

    rows: Ints
    ranks: Ints
    probabilities: Floats
    uniforms: Floats


@dataclass(frozen=True, kw_only=True)
class Odds(Target):
    """A variable whose gaps are moved in log odds.

    Attributes
    ----------
    support : ndarray of shape (n_levels,)
        The stored values of its levels, from the lowest to the highest.
    rank : int
        The level whose odds against all the others rise. It is the highest if `is_cumulative`.
    level : object
        That level as the user's data have it.
    is_cumulative : bool
        Whether the odds of lying above each level rise instead, as in an ordinal logit.
    """

    support: Floats
    rank: int
    level: Any
    is_cumulative: bool

    @property
    def scale_name(self) -> str:
        if self.is_cumulative:
            return f"the log odds of a higher level of {self.name}"
        return f"the log odds of {self.name} = {self.level}"

    @property
    def mean_name(self) -> str:
        return f"share with {self.name} = {self.level}"

    @property
    def sd(self) -> float:
        """The standard deviation of the logistic distribution, which underlies any log odds."""
        return float(np.pi / np.sqrt(3))

    @property
    def plausible_range(self) -> tuple[float, float]:
        """No limits, since every shift in log odds gives levels that were observed."""
        return -np.inf, np.inf

    def values_in(self, table: Table) -> Floats:
        column = table.values[:, self.positions[0]]
        return np.where(np.isnan(column), np.nan, column == self.support[self.rank])

    def prepare_move(self, sample: Sample, is_moved: Mask, rng: np.random.Generator) -> Move:
        assert sample.completed is not None
        (j,) = self.positions
        column = sample.completed.values[:, j]
        rows = np.flatnonzero(is_moved[:, 0])
        is_level = column[:, None] == self.support

        # A trait of whole groups must stay the same within each, so their rows move as one.
        groups = constant_within(column, sample.design.structure.imputer_groupings)
        units = np.arange(len(column)) if groups is None else groups
        _, first_rows, units = np.unique(units, return_index=True, return_inverse=True)

        predictors = self._predictors(sample, is_level, is_trait=groups is not None)
        predictors = _unit_means(predictors, units)
        probabilities = _draw_probabilities(is_level[first_rows], predictors, rng)

        gaps = _Gaps(
            rows=rows,
            ranks=is_level[rows].argmax(axis=1),
            probabilities=probabilities[units[rows]],
            uniforms=rng.random((2, len(first_rows)))[:, units[rows]],
        )
        return partial(self._move, column, gaps)

    def _move(self, column: Floats, gaps: _Gaps, amount: float) -> dict[int, Floats]:
        if self.is_cumulative:
            new_ranks = _move_along_levels(gaps, amount)
        else:
            new_ranks = _move_to_level(gaps, self.rank, amount)
        moved = column.copy()
        moved[gaps.rows] = self.support[new_ranks]
        return {self.positions[0]: moved}

    def _predictors(self, sample: Sample, is_level: Mask, is_trait: bool) -> Floats:
        """Return the columns given which the odds are defined, of shape (n_rows, n_columns).

        They are the terms, the response and the auxiliary variables, as far as those do not read
        the variable. With groups, the variable's shares in a group's other rows are among them.
        """
        assert sample.completed is not None
        variables = self.variables
        design = sample.design
        own_variables = variables.functions_of(self.positions[0])

        term_is_other = [
            all(own_variables.isdisjoint(variables.coding.factors[atom].sources) for atom in term)
            for term in variables.coding.formula.terms
        ]
        blocks = [design.X[:, np.array(term_is_other)[design.term_of]]]
        blocks += varying_row_predictors(design.given_offset)

        if own_variables.isdisjoint(variables.response.factor.sources):
            answered = np.flatnonzero(design.has_response)
            model_rows = design.structure.take(answered).model_rows
            outcome = design.outcome.take(answered)
            for values in variables.model.gap_predictors(outcome, model_rows).values():
                centred = np.zeros(len(design.y))
                centred[answered] = values - values.mean()
                blocks.append(centred)

        for k in sorted(set(variables.auxiliary) - own_variables):
            values = sample.completed.values[:, k]
            domain = variables.domains[k]
            blocks.append(values[:, None] == domain.support if domain.unordered else values)

        if not is_trait:
            for groups in design.structure.imputer_groupings:
                blocks.append(_shares_in_other_rows(is_level, groups))
        return np.column_stack(blocks).astype(float)


def _unit_means(columns: Floats, units: Ints) -> Floats:
    """Return the mean of each column in each unit, of shape (n_units, n_columns)."""
    sums = [np.bincount(units, weights=column) for column in columns.T]
    return np.column_stack(sums) / np.bincount(units)[:, None]


def _shares_in_other_rows(is_level: Mask, groups: Ints) -> Floats:
    """Return each level's share among the other rows of a row's group, and one average row."""
    totals = np.column_stack([np.bincount(groups, weights=column) for column in is_level.T])
    others = totals[groups] - is_level + is_level.mean(axis=0)
    return others / np.bincount(groups)[groups, None]


def _draw_probabilities(is_level: Mask, predictors: Floats, rng: np.random.Generator) -> Floats:
    """Return each row's probability of each level, from a logit of each against the others.

    The coefficients are drawn from their posterior given the completed data. They then vary with
    the imputations as the imputer's own did, which keeps Rubin's rules valid after the shift.
    """
    n_rows, n_levels = is_level.shape
    X = np.column_stack([np.ones(n_rows), whiten(predictors)])

    def drawn_probabilities(y: Floats) -> Floats:
        intercept = logit((y.sum() + 0.5) / (n_rows + 1))
        loss = Deviance(_LOGIT, y, prior_weights=np.ones(n_rows))
        _, _, null_curvatures = loss.by_row(np.full(n_rows, intercept))
        ridge = _RIDGE * null_curvatures.mean()
        estimate = fit_small_ridge(loss, X, offset=0.0, intercept=intercept, ridge=ridge)

        _, _, curvatures = loss.by_row(X @ estimate)
        hessian = (X.T * curvatures) @ X + ridge * np.eye(X.shape[1])
        # The information is half of the deviance's Hessian. Noise is drawn for the rows, and not
        # for the columns, so that no draw depends on how the columns are coded.
        score_noise = X.T @ (np.sqrt(2 * curvatures) * rng.standard_normal(n_rows))
        params = estimate + np.linalg.solve(hessian, score_noise)
        return np.clip(expit(X @ params), _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)

    if n_levels == 2:
        second = drawn_probabilities(is_level[:, 1].astype(float))
        return np.column_stack([1 - second, second])
    probabilities = np.column_stack([drawn_probabilities(y) for y in is_level.T.astype(float)])
    return probabilities / probabilities.sum(axis=1, keepdims=True)


def _move_to_level(gaps: _Gaps, rank: int, amount: float) -> Ints:
    """Return the gaps' levels after the log odds of one level have risen by `amount`.

    A gap keeps its level with the probability ``min(q / p, 1)``. Otherwise it goes to a level whose
    probability has risen, in proportion to that rise.
    """
    old = gaps.probabilities
    old_target = old[:, rank]
    new_target = expit(logit(old_target) + amount)
    new = old * ((1 - new_target) / (1 - old_target))[:, None]
    new[:, rank] = new_target

    own = np.arange(len(old)), gaps.ranks
    stays = gaps.uniforms[0] < new[own] / old[own]
    cumulative_rises = np.maximum(new - old, 0).cumsum(axis=1)
    thresholds = gaps.uniforms[1] * cumulative_rises[:, -1]
    destinations = (cumulative_rises[:, :-1] <= thresholds[:, None]).sum(axis=1)
    return np.where(stays, gaps.ranks, destinations)


def _move_along_levels(gaps: _Gaps, amount: float) -> Ints:
    """Return the gaps' levels after the log odds of lying above each level have risen by `amount`.

    Each gap gets a latent logistic value that would have given its level. That value is shifted,
    and cut again at the same thresholds.
    """
    cumulative = gaps.probabilities.cumsum(axis=1)
    own = np.arange(len(cumulative)), gaps.ranks
    quantiles = cumulative[own] - gaps.uniforms[0] * gaps.probabilities[own]
    latent = logit(np.clip(quantiles, 0.0, 1.0)) + amount
    thresholds = logit(cumulative[:, :-1])
    return (thresholds < latent[:, None]).sum(axis=1)
