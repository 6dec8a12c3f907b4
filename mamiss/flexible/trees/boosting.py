"""Grow boosted trees with LightGBM, on every fold's training rows at once.

A *fold* holds out some rows, and has a booster of its own on the others, its *training* rows. In
each *round* every booster adds a tree. All stop at the same round, which is the one with the lowest
deviance of the held-out rows. LightGBM gets only the gradient and the curvature of our own loss, so
any family, link, offset and weights are served alike.

A tree predicts a *score*. Most models have one score, which is added to the linear predictor. A
multinomial model has one for each level, and adds their differences from the first level's.

This is the only module that uses LightGBM.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...exceptions import MamissError
from ...fitting.losses import RowLoss
from ...progress import beat
from .bins import Bins
from .forest import MAX_LEAVES, NestedTree

# These settings were chosen by trial (see docs/evidence.md). The ridge on a leaf counts rows of
# average curvature. Before the learning rate, a leaf moves by at most `max_delta_step` working
# residuals, which keeps Newton steps from overshooting where counts are skewed or events rare.
_SETTINGS = {
    "num_leaves": MAX_LEAVES,
    "min_data_in_leaf": 8,
    "feature_fraction_bynode": 0.5,
    "lambda_l2": 5.0,
    "max_delta_step": 3.0,
}
# The learning rate rises between these rounds, from the first of these rates to the second. Noisy
# data stop early, and gain from small steps. Other data would need too many trees at that pace.
_RISING_ROUNDS = (0, 200)
_LEARNING_RATES = (0.05, 0.15)
# These make LightGBM silent and repeatable on one thread, and make it keep our bins as they are.
_FIXED_SETTINGS = {
    "objective": "none",
    "verbosity": -1,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "seed": 0,
    "use_missing": False,
    "min_data_in_bin": 1,
    "feature_pre_filter": False,
}

# The held-out deviance is measured after every so many rounds. Boosting ends when that many more
# have not lowered it by this share. The limit on the trees bounds the time with many levels.
_ROUNDS_PER_CHECK = 10
_PATIENCE_ROUNDS = 30
_MIN_RELATIVE_GAIN = 1e-3
_MAX_TREES_PER_FOLD = 1200

# Standardised gradients and curvatures are rounded to multiples of this. Their sums are then exact,
# and the rounding errors of other units of measurement cannot choose between splits.
_GRADIENT_STEP = 2.0**-10
# Leaves are rounded to this share of a working residual, which is far below their noise.
LEAF_STEP = 2.0**-12


@dataclass(frozen=True)
class Scores:
    """The meaning of the trees' scores, and the units in which LightGBM sees the loss.

    Attributes
    ----------
    loadings : ndarray of shape (n_scores,) or (n_scores, n_equations)
        What a score of one adds to the linear predictors.
    order : ndarray of int of shape (n_scores,)
        For each score, the column of the loss's gradient that belongs to it.
    unit : float
        The typical size of a *working residual*, which is a row's gradient over the mean curvature.
    curvature : float
        The mean curvature of a row.
    """

    loadings: Floats
    order: Ints
    unit: float
    curvature: float

    def eta(self, scores: Floats) -> Floats:
        """Return what standardised `scores`, (n_rows, n_scores), add to the linear predictors."""
        return self.unit * scores.reshape(-1, len(self.order)) @ self.loadings

    def standardised(self, derivatives: Floats, divisor: float) -> Floats:
        """Return the rows' gradients or curvatures, by score, as LightGBM is given them."""
        by_score = derivatives.reshape(len(derivatives), -1)[:, self.order]
        rounded = np.rint(by_score / (divisor * _GRADIENT_STEP)) * _GRADIENT_STEP
        return rounded.reshape(derivatives.shape)


@dataclass(frozen=True)
class Fold:
    """One division of the rows.

    Attributes
    ----------
    training, held_out : ndarray of int
        The positions of the rows on which the trees are grown, and of the others.
    loss : RowLoss
        The deviance of the training rows.
    """

    training: Ints
    held_out: Ints
    loss: RowLoss


def boost(
    bins: Bins,
    folds: Sequence[Fold],
    starts: Sequence[Floats],
    loss: RowLoss,
    scores: Scores,
    max_rounds: int,
) -> list[list[list[NestedTree]]]:
    """Return the trees of each fold and score. Their leaves count `LEAF_STEP` working residuals.

    Parameters
    ----------
    bins : Bins
        The binned columns of all the rows.
    folds : sequence of Fold
    starts : sequence of ndarray of shape (n_rows,) or (n_rows, n_equations)
        For each fold, the linear predictors from which its trees start, with any offset.
    loss : RowLoss
        The deviance of all the rows.
    scores : Scores
    max_rounds : int
        The most rounds. A response with many levels gets fewer.
    """
    boosters = [
        _FoldBooster(bins, fold, start, scores) for fold, start in zip(folds, starts, strict=True)
    ]

    def held_out_deviance() -> float:
        eta = np.empty_like(starts[0])
        for fold, booster in zip(folds, boosters, strict=True):
            eta[fold.held_out] = booster.held_out_eta
        return loss.by_row(eta)[0]

    max_rounds = min(max_rounds, _MAX_TREES_PER_FOLD // len(scores.order))
    best_deviance = held_out_deviance()
    best_rounds = [0] * len(folds)
    deviance_at_last_gain = best_deviance
    round_of_last_gain = 0
    for n_rounds in range(_ROUNDS_PER_CHECK, max_rounds + 1, _ROUNDS_PER_CHECK):
        beat()
        for booster in boosters:
            booster.grow(_ROUNDS_PER_CHECK, _learning_rate(n_rounds))

        # An impossible mean gives a deviance that is NaN or infinite, and so is never the best.
        deviance = held_out_deviance()
        if deviance < best_deviance:
            best_deviance = deviance
            best_rounds = [booster.n_rounds for booster in boosters]
        if deviance < (1 - _MIN_RELATIVE_GAIN) * deviance_at_last_gain:
            deviance_at_last_gain = deviance
            round_of_last_gain = n_rounds
        if n_rounds - round_of_last_gain >= _PATIENCE_ROUNDS:
            break
    return [booster.trees(n) for booster, n in zip(boosters, best_rounds, strict=True)]


def unlearnt_share(n_rounds: int) -> float:
    """Return the share of a signal that so many rounds leave unlearnt, even if each tree fits it.

    A round learns its learning rate's share of what is left. So stopping early shrinks a fit.
    """
    rates = [_learning_rate(number) for number in range(1, n_rounds + 1)]
    return float(np.prod(1 - np.array(rates)))


def _learning_rate(round_number: int) -> float:
    """Return the rate of a round, counted from one. It changes only after each check."""
    next_check = math.ceil(round_number / _ROUNDS_PER_CHECK) * _ROUNDS_PER_CHECK
    return float(np.interp(next_check, _RISING_ROUNDS, _LEARNING_RATES))


class _FoldBooster:
    """LightGBM's booster on one fold, and the linear predictors of the rows that it holds out."""

    def __init__(self, bins: Bins, fold: Fold, start: Floats, scores: Scores) -> None:
        lightgbm = _import_lightgbm()
        self._bins = bins
        self._loss = fold.loss
        self._scores = scores
        self._training_start = start[fold.training]
        self._held_out_codes = bins.codes[fold.held_out].astype(np.float32)
        self.held_out_eta = start[fold.held_out]

        settings = _SETTINGS | _FIXED_SETTINGS
        settings["num_class"] = len(scores.order)
        # Each of our bins gets one of LightGBM's, which keeps another for zero, and sees all rows.
        settings["max_bin"] = int(bins.codes.max()) + 3
        settings["bin_construct_sample_cnt"] = len(fold.training)
        training_codes = bins.codes[fold.training].astype(np.float32)
        self._can_grow = bool(np.ptp(training_codes, axis=0).any())
        dataset = lightgbm.Dataset(training_codes, params=settings)
        self._booster = lightgbm.Booster(settings, dataset)

    @property
    def n_rounds(self) -> int:
        """The number of rounds that have added trees. A round that finds no split adds none."""
        return self._booster.current_iteration()

    def grow(self, n_rounds: int, learning_rate: float) -> None:
        """Run some more rounds, and update `held_out_eta`."""
        self._booster.reset_parameter({"learning_rate": learning_rate})
        n_before = self.n_rounds
        for _ in range(n_rounds):
            if self._can_grow:
                self._booster.update(fobj=self._derivatives)
        if self.n_rounds > n_before:
            new_scores = self._booster.predict(
                self._held_out_codes, start_iteration=n_before, raw_score=True, num_threads=1
            )
            self.held_out_eta = self.held_out_eta + self._scores.eta(new_scores)

    def _derivatives(self, training_scores: Floats, _: Any) -> tuple[Floats, Floats]:
        """Return the standardised gradient and curvature of the loss in each training row."""
        scores = self._scores
        eta = self._training_start + scores.eta(training_scores)
        deviance, gradient, curvatures = self._loss.by_row(eta)
        if not np.isfinite(deviance):
            # A link such as the identity has let some mean leave its family's range.
            self._can_grow = False
            return np.zeros_like(gradient), np.ones_like(gradient)
        return (
            scores.standardised(gradient, scores.unit * scores.curvature),
            scores.standardised(curvatures, scores.curvature),
        )

    def trees(self, n_rounds: int) -> list[list[NestedTree]]:
        """Return the trees of the first rounds, for each score."""
        n_scores = len(self._scores.order)
        # LightGBM would take zero rounds to mean all of them.
        model_text = self._booster.model_to_string(num_iteration=n_rounds) if n_rounds else ""
        trees = nested_trees(model_text, self._bins)
        return [trees[score::n_scores] for score in range(n_scores)]


def nested_trees(model_text: str, bins: Bins) -> list[NestedTree]:
    """Return the trees of a LightGBM model, which split the bins, as trees that split coordinates.

    The model comes in LightGBM's own format for files, since its JSON takes as long as the fit.
    There a tree is a paragraph that begins with "Tree=", and has lines of "key=values".
    """
    trees = []
    for text in model_text.split("\nTree=")[1:]:
        paragraph, _, _ = text.partition("\n\n")
        entries = dict(line.split("=") for line in paragraph.splitlines()[1:])
        trees.append(_nested_tree(entries, bins))
    return trees


def _nested_tree(entries: Mapping[str, str], bins: Bins) -> NestedTree:
    """Return one tree, given the entries of its paragraph."""

    def numbers(key: str) -> Floats:
        return np.array(entries[key].split(), dtype=float)

    leaves = np.rint(numbers("leaf_value") / LEAF_STEP).astype(int).tolist()
    if len(leaves) == 1:
        return leaves[0]

    # LightGBM sends a row to the left if its bin is at most the threshold.
    columns = numbers("split_feature").astype(int)
    cuts = (bins.first_cuts[columns] + numbers("threshold").astype(int)).tolist()
    children = np.array([numbers("left_child"), numbers("right_child")], dtype=int)
    left, right = np.where(bins.is_reversed[columns], children[::-1], children).tolist()

    # A child is a later split, or else leaf k, which has the number -1 - k. The leaves are put last
    # and in reverse, where those negative numbers find them.
    subtrees: list[NestedTree] = [0] * len(cuts) + leaves[::-1]
    for split in reversed(range(len(cuts))):
        subtrees[split] = [cuts[split], subtrees[left[split]], subtrees[right[split]]]
    return subtrees[0]


def _import_lightgbm() -> Any:
    """Return LightGBM's module. It is imported on use, as that is slow and can fail on macOS."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise MamissError(
            "With this many rows, candidates='flexible' includes boosted trees, but LightGBM could "
            f"not be loaded ({error}). Run 'pip install lightgbm'. It needs OpenMP too: on macOS "
            "run 'brew install libomp', and on Debian install libgomp1. Or fit without trees, with "
            "candidates=Flexible(trees=False)."
        ) from error
    return lightgbm
