"""The boosted trees among the flexible candidates.

The rows are dealt to five folds. On each fold's training rows a ridge is fitted, and trees are
boosted from that *start*. A candidate is the mean of the five results, and a row's held-out
predictor comes from the one fold that has not seen it. The two kinds differ in their start:

- "trees" start from a constant.
- "trees after ridge" start from the best of the ridge candidates, and so need to learn only what it
  misses. It is fitted again in each fold. Otherwise the training rows' residuals would tell the
  trees about the held-out responses.

The sum of one fold's trees becomes one more feature, whose coefficient is one over the number of
folds. So a candidate is still a vector of coefficients, and the average is linear in its features.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...design.disclosure import MIN_ROWS, first_copies
from ...design.folds import leverages
from ...fitting.categories.links import centred_log_odds
from ...fitting.losses import RowLoss
from ...fitting.problem import Problem
from ..basis import FeatureBasis
from ..inputs import Versions
from .bins import Bins
from .boosting import LEAF_STEP, Fold, Scores, boost
from .forest import Forest, NestedTree
from .ordering import deal_folds, ranks_by

TREES = "trees"
TREES_AFTER_RIDGE = "trees after ridge"
TREE_KINDS = (TREES, TREES_AFTER_RIDGE)
# These limits bound the time, and the size of an exported file. In trials, where the first kind had
# not finished by its limit, the second took the weight in any case.
MAX_ROUNDS = {TREES: 200, TREES_AFTER_RIDGE: 400}

# This is the customary number. Each fold costs a booster's time, and its trees' space in a file.
N_FOLDS = 5

# The trees' share rises from zero to one between these numbers of rows. With fewer they gained
# nothing in trials. It rises likewise with the groups, from one for each fold to four.
_PHASE_IN_ROWS = (3000, 6000)
_PHASE_IN_UNITS = (N_FOLDS, 4 * N_FOLDS)

# The trees see a start that is rounded to this share of a working residual. The rounding errors of
# a ridge fit then do not reach them.
_START_STEP = 2.0**-6
# A start whose working residuals are under this share of the constant's leaves nothing to learn.
_EXACT_FIT = 1e-6

# A function that fits a start, given the positions of a fold's training rows and their loss. It
# returns the coefficients, and the linear predictors of all the rows with their offset.
StartFitter = Callable[[Ints, RowLoss], tuple[Floats, Floats]]


def share_of_trees(n_rows: int, n_units: int) -> float:
    """Return the share of the average in which trees may compete, which grows with the data."""
    by_rows = np.interp(n_rows, _PHASE_IN_ROWS, (0.0, 1.0))
    by_units = np.interp(n_units, _PHASE_IN_UNITS, (0.0, 1.0))
    return float(by_rows * by_units)


@dataclass(frozen=True)
class BasisWithTrees(FeatureBasis):
    """A basis with one more group of features, "trees", which has the value of each forest."""

    forests: tuple[Forest, ...] = ()

    @classmethod
    def of(cls, basis: FeatureBasis, forests: Sequence[Forest]) -> BasisWithTrees:
        """Return the basis with these forests after its own features."""
        attributes = {field.name: getattr(basis, field.name) for field in fields(basis)}
        return cls(**attributes, forests=tuple(forests))

    @cached_property
    def groups(self) -> dict[str, slice]:
        """The positions of each group of features, by its name."""
        ridge_groups = super().groups
        start = max(positions.stop for positions in ridge_groups.values())
        return ridge_groups | {"trees": slice(start, start + len(self.forests))}

    def _feature_groups(self, versions: Versions) -> Iterator[Floats]:
        yield from super()._feature_groups(versions)
        coordinates = versions.coordinates(ranked=True)
        for forest in self.forests:
            yield forest(coordinates)[:, None]


@dataclass(frozen=True)
class BoostedFit:
    """One candidate of boosted trees.

    Attributes
    ----------
    forests : list of Forest
        The trees of each fold and score, fold by fold.
    forest_means : ndarray of shape (n_forests,)
        Their means over the fitted rows.
    forest_params : ndarray of shape (n_forests,) or (n_forests, n_equations)
        Their coefficients.
    start_params : ndarray of shape (n_features,) or (n_features, n_equations)
        The mean of the folds' coefficients for the ridge's features.
    held_out : ndarray of shape (n_rows,) or (n_rows, n_equations)
        Each row's linear predictor in the fold that holds it out.
    memorised : ndarray of the same shape
        The candidate's own linear predictors of the rows, less the held-out ones.
    """

    forests: list[Forest]
    forest_means: Floats
    forest_params: Floats
    start_params: Floats
    held_out: Floats
    memorised: Floats


class TreeFitter:
    """Boosts trees on the folds of the fitted rows.

    Parameters
    ----------
    rows : Problem
        The response, weights and offset of the fitted rows.
    loss_of : callable
        Returns the deviance of the rows at some positions.
    versions : Versions
        The rows' inputs.
    units : ndarray of int of shape (n_rows,), or None
        The codes of the sets of rows that are held out together.
    null_eta, ridge_eta : ndarray of shape (n_rows,) or (n_rows, n_equations)
        The linear predictors of the fit with only a constant, and of the best ridge.
    """

    def __init__(
        self,
        rows: Problem,
        loss_of: Callable[[Ints], RowLoss],
        versions: Versions,
        units: Ints | None,
        *,
        null_eta: Floats,
        ridge_eta: Floats,
    ) -> None:
        self._loss = loss_of(np.arange(len(rows.y)))
        self._coordinates = versions.coordinates(ranked=True)
        self._null_eta = null_eta

        # The last key tells apart rows that have the same leverage, as those of a grid may.
        row_leverages = leverages(self._coordinates)
        row_ranks = ranks_by(
            [self._gradient_sizes(null_eta), row_leverages, self._gradient_sizes(ridge_eta)]
        )
        order = np.argsort(row_ranks, kind="stable")
        # Rows count as copies if they have the same leverage and response, whatever their weights.
        self._kinds_of_row = ranks_by([rows.y, row_leverages])

        fold_of_row = deal_folds(row_ranks, units, N_FOLDS)
        self._folds = []
        for k in range(N_FOLDS):
            training = order[fold_of_row[order] != k]
            held_out = order[fold_of_row[order] == k]
            self._folds.append(Fold(training, held_out, loss_of(training)))

        self._bins = Bins.learn(self._coordinates[order], self._is_distinct(order))
        if self._bins is not None:
            # Only the learning needed the sorted rows. The folds count them as the data do.
            self._bins = replace(self._bins, codes=self._bins.codes[np.argsort(order)])
        self._null_scores = self._scores_at_null(rows.y[order])

    def fit(self, fit_start: StartFitter, max_rounds: int) -> BoostedFit | None:
        """Return the candidate that has this start.

        There is none if no tree improves on the start, or if some row's mean would be impossible.
        """
        if self._bins is None or not self._null_scores.unit > 0:
            return None
        start_fits = [fit_start(fold.training, fold.loss) for fold in self._folds]
        start_params, starts = zip(*start_fits, strict=True)
        scores = self._scores_at(starts)
        if scores is None:
            return None

        rounded_starts = [self._rounded(start, scores) for start in starts]
        trees_by_fold = boost(
            self._bins, self._folds, rounded_starts, self._loss, scores, max_rounds
        )
        if not any(trees for by_score in trees_by_fold for trees in by_score):
            return None

        forests = []
        forest_means = []
        held_out = np.empty_like(self._null_eta)
        mean_eta = np.zeros_like(self._null_eta)
        for fold, start, by_score in zip(self._folds, starts, trees_by_fold, strict=True):
            fold_forests = [self._pruned_forest(trees, fold, scores) for trees in by_score]
            values = np.column_stack([forest(self._coordinates) for forest in fold_forests])
            eta = start + values @ scores.loadings
            if not np.isfinite(self._loss.by_row(eta)[0]):
                return None
            held_out[fold.held_out] = eta[fold.held_out]
            mean_eta += eta / N_FOLDS
            forests.extend(fold_forests)
            forest_means.extend(values.mean(axis=0))

        return BoostedFit(
            forests=forests,
            forest_means=np.array(forest_means),
            forest_params=np.concatenate([scores.loadings] * N_FOLDS) / N_FOLDS,
            start_params=np.mean(start_params, axis=0),
            held_out=held_out,
            memorised=mean_eta - held_out,
        )

    def _gradient_sizes(self, eta: Floats) -> Floats:
        """Return the length of each row's gradient, which no labelling of the response changes."""
        _, gradient, _ = self._loss.by_row(eta)
        return np.linalg.norm(gradient.reshape(len(gradient), -1), axis=1)

    def _is_distinct(self, positions: Ints) -> Mask:
        """Return which of the rows at these positions are no copy of an earlier one."""
        return first_copies(self._kinds_of_row[positions])

    def _scores_at_null(self, sorted_y: Floats) -> Scores:
        """Return the scores in the units of the fit with only a constant."""
        _, gradient, curvatures = self._loss.by_row(self._null_eta)
        curvature = float(curvatures.mean())
        unit = float(np.sqrt(np.mean(gradient**2))) / curvature
        if gradient.ndim == 1:
            return Scores(np.ones(1), np.zeros(1, dtype=int), unit, curvature)

        # The levels are taken as they first occur in the sorted rows, so their labels don't matter.
        n_levels = gradient.shape[1]
        levels_in_order = np.r_[sorted_y.astype(int), np.arange(n_levels)]
        order = levels_in_order[first_copies(levels_in_order)]
        is_level = np.eye(n_levels)[order]
        return Scores(is_level[:, 1:] - is_level[:, :1], order, unit, curvature)

    def _scores_at(self, starts: Sequence[Floats]) -> Scores | None:
        """Return the scores in units that suit these starts, or None if those cannot be boosted."""
        squared_gradients = []
        for fold, start in zip(self._folds, starts, strict=True):
            deviance, gradient, _ = fold.loss.by_row(start[fold.training])
            if not np.isfinite(deviance):
                return None
            squared_gradients.append(np.mean(gradient**2))

        null = self._null_scores
        residual_share = np.sqrt(np.mean(squared_gradients)) / (null.unit * null.curvature)
        if residual_share < _EXACT_FIT:
            return None
        # A power of two does not pass on the rounding errors of the starts.
        return replace(null, unit=null.unit * 2.0 ** np.round(np.log2(residual_share)))

    def _rounded(self, start: Floats, scores: Scores) -> Floats:
        """Return the start, with its difference from the constant's predictor rounded."""
        step = _START_STEP * scores.unit
        differences = centred_log_odds(start - self._null_eta)[:, scores.order]
        return self._null_eta + (np.rint(differences / step) * step) @ scores.loadings

    def _pruned_forest(self, trees: Sequence[NestedTree], fold: Fold, scores: Scores) -> Forest:
        """Return the sum of the trees, without the leaves that rest on too few distinct rows.

        LightGBM's own limit does not ensure that, since it estimates counts from the curvatures.
        """
        assert self._bins is not None
        step = LEAF_STEP * scores.unit
        forest = Forest.from_nested(trees, self._bins.cuts, step)
        distinct_rows = fold.training[self._is_distinct(fold.training)]
        has_enough_rows = forest.count_rows(self._coordinates[distinct_rows]) >= MIN_ROWS
        return forest.pruned(has_enough_rows)
