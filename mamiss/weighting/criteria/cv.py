"""Weights by K-fold cross-validation.

Every candidate model is fitted again without each fold, and predicts the rows of that fold. The
weights minimise the deviance of the averaged held-out linear predictor. A *partition* is one
assignment of the rows to folds. If there are several, their deviances are averaged.

The `always` terms are those in every candidate. They, or the fixed effects, may have a level that
occurs only in the held-out fold, such as a held-out firm. The other rows cannot estimate its
effect, so `HeldOut` fits that effect on the fold itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...checks import MOST_REPEATS, check_count
from ...exceptions import MamissError
from ...fitting.fits import Fits
from ...fitting.least_squares.fits import fit_linear
from ...fitting.losses import Curvature, Loss
from ...fitting.predictors import predictors, residual_vectors
from ...fitting.validation.downdating import downdated_residuals
from ...fitting.validation.held_out import HeldOut, always_basis
from ...progress import Stage, stage
from ..interface import CandidateSet, Weighting
from ..partitions import USUAL_FOLDS, partitions
from ..solvers.descent import allocate_predictions, minimize_convex_loss
from ..solvers.least_squares import minimize_squared_norm


@dataclass(frozen=True)
class CV:
    """Weights that minimise the deviance of rows that the candidates were not fitted on.

    It serves every family. With ``groups``, each fold holds whole groups. Groups, or else rows,
    are dealt to the folds by their data, so no label, index or `rng` changes the result.

    Parameters
    ----------
    folds : int, array_like or str
        The number of folds, or each row's fold as an array or a column name. With fewer
        groups than folds, each group is a fold.
    repeats : int, optional
        How often a number of folds is dealt; the losses are averaged. By default it is up to
        ten times, as far as that is cheap. With both defaults, each group is left out in turn if
        there are at most 40 (divided by any number of imputations), or if that is cheap too.

    Examples
    --------
    >>> from mamiss import CV, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> ModelAverage.from_formula("y ~ .", data).fit(CV(folds=5)).diagnostics["method"]
    'CV (folds=5)'
    """

    folds: Any = field(default=USUAL_FOLDS, hash=False)
    _: KW_ONLY
    repeats: int | None = None

    def __post_init__(self) -> None:
        if self.folds is None or isinstance(self.folds, Number):
            check_count("CV(folds=...)", self.folds, least=2)
        elif self.repeats is not None:
            raise MamissError(
                "CV(repeats=...) cannot be used with your own folds, which would be the same in "
                "every repeat. Leave repeats out, or give a number of folds, as in CV(folds=10)."
            )
        if self.repeats is not None:
            check_count("CV(repeats=...)", self.repeats, most=MOST_REPEATS)


def cv_weights(options: CV, candidates: CandidateSet) -> Weighting:
    """Return the weights that minimise the cross-validated deviance of the average."""
    # Each partition holds the fold of every row of the design.
    all_partitions = partitions(options.folds, options.repeats, candidates)
    n_repeats = len(all_partitions)
    n_folds = len(np.unique(all_partitions[0][candidates.judged.rows]))
    if n_folds < 2:
        raise MamissError(
            "method='cv' needs complete rows in at least two folds, and they all lie in one. "
            "Use finer groups or folds, or missing='impute'."
        )

    with stage("Folds", n_folds * n_repeats) as progress:
        if candidates.model.capabilities.least_squares:
            weighting = _minimize_squared_errors(candidates, all_partitions, progress)
        else:
            weighting = _minimize_deviance(candidates, all_partitions, progress)
    return replace(weighting, folds=n_folds, repeats=n_repeats)


def _minimize_squared_errors(
    candidates: CandidateSet, all_partitions: list[Ints], progress: Stage
) -> Weighting:
    """Return the weights of linear candidates, whose deviance is the sum of squared errors.

    Only the inner products of the candidates' held-out residuals matter. So the residuals are
    replaced by shorter vectors with the same inner products, and need not be stored.
    """
    penalty = candidates.rule_out_failed(np.zeros(candidates.n_candidates))
    vector_blocks = []
    for partition in all_partitions:
        folds = _held_out_folds(candidates, partition)

        # Where it is safe, each fold is subtracted from the full fits, which avoids refitting.
        downdated = downdated_residuals(candidates.fits, list(folds.values()))
        if downdated is not None:
            vector_blocks.append(downdated)
            progress.advance(len(folds))
            continue

        refitted_folds = _refit_without_each_fold(candidates, partition, folds, penalty)
        for refits, fold in progress.each(refitted_folds):
            vector_blocks.append(residual_vectors(refits, fold.rows, fold.refit_columns))

    vectors = np.hstack(vector_blocks) / np.sqrt(len(all_partitions))
    return minimize_squared_norm(vectors, penalty)


def _minimize_deviance(
    candidates: CandidateSet, all_partitions: list[Ints], progress: Stage
) -> Weighting:
    """Return the weights of candidates of any kind, from their held-out linear predictors."""
    rows = candidates.judged
    n_candidates = candidates.n_candidates
    n_repeats = len(all_partitions)
    n_rows = len(rows.y)
    n_equations = rows.basis.equations  # a multinomial row, for one, has several predictors

    penalty = candidates.rule_out_failed(np.zeros(n_candidates))
    etas = allocate_predictions(n_candidates, n_repeats * n_rows * n_equations)
    etas = etas.reshape(n_candidates, n_repeats, n_rows, n_equations)
    # In a Poisson model, a row is not scored if its level of a fixed effect has only zero counts.
    is_scored = np.zeros(n_rows, dtype=bool)

    for repeat, partition in enumerate(all_partitions):
        folds = _held_out_folds(candidates, partition)
        refitted_folds = _refit_without_each_fold(candidates, partition, folds, penalty)
        for refits, fold in progress.each(refitted_folds):
            usable = np.flatnonzero(refits.ok)
            fold_etas = fold.refit_predictors(predictors(refits, usable, fold.rows))
            fold_etas = fold_etas.reshape(len(usable), -1, n_equations)
            etas[usable[:, None], repeat, fold.positions] = fold_etas
            is_scored[fold.positions] = True

    scored_rows = rows.pooled(np.flatnonzero(is_scored))
    loss = _MeanLoss(candidates.loss(scored_rows, "cv"), n_repeats)
    if not is_scored.all():
        etas = etas[:, :, is_scored]
    etas = etas.reshape(n_candidates, -1)

    weighting = minimize_convex_loss(etas, loss, penalty)
    return replace(weighting, n_uninformative_rows=int((~is_scored).sum()))


def _held_out_folds(candidates: CandidateSet, partition: Ints) -> dict[int, HeldOut]:
    """Return the judged rows of each fold of a partition, under the fold's code."""
    rows = candidates.judged
    fold_codes = partition[rows.rows]

    # `HeldOut` fits a level that only the fold has by a GLM, so a model with no family fits none.
    family = candidates.model.family
    refittable_columns = np.zeros_like(candidates.always) if family is None else candidates.always
    basis = always_basis(rows, refittable_columns)

    return {
        code: HeldOut.of(rows, fold_codes == code, basis, family)
        for code in np.unique(fold_codes).tolist()
    }


def _refit_without_each_fold(
    candidates: CandidateSet, partition: Ints, folds: dict[int, HeldOut], penalty: Floats
) -> Iterator[tuple[Fits, HeldOut]]:
    """Yield the candidates' fits without a fold, and that fold, for each that has rows to score.

    A candidate that fails without any fold is ruled out: its `penalty` is set to infinity in place.
    """
    all_rows = candidates.fits.problem
    for code, fold in folds.items():
        training_rows = all_rows.keep_rows(partition[all_rows.rows] != code)

        is_estimable = np.ones(len(candidates.always), dtype=bool)
        if fold.directions.size:
            # Without this fold, some `always` columns are aliased. They are found once here, and
            # not again for each candidate.
            always_fit = fit_linear(training_rows, candidates.always[None])
            is_estimable = always_fit.kept[0] | ~candidates.always
        refits = candidates.refit(training_rows, candidates.fits.mask & is_estimable)

        penalty[~refits.ok] = np.inf
        if np.isinf(penalty).all():
            raise MamissError(
                "method='cv' found no candidate that can be fitted without each of the "
                f"{len(folds)} folds. Use more folds, as CV(folds=20), or fewer terms in always=."
            )
        if len(fold.positions):
            yield refits, fold


@dataclass(frozen=True)
class _MeanLoss:
    """The mean of a loss over the repeats of cross-validation.

    Each repeat gives a linear predictor for the same rows, and those are laid end to end.
    """

    loss: Loss
    n_repeats: int

    def each(self, etas: Floats) -> Floats:
        """Return the mean loss for each row of `etas`."""
        etas_by_repeat = np.hsplit(etas, self.n_repeats)
        return np.mean([self.loss.each(repeat_etas) for repeat_etas in etas_by_repeat], axis=0)

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        """Return the mean loss, its gradient, and a function for its Hessian along directions."""
        evaluations = [self.loss.at(repeat_eta) for repeat_eta in np.split(eta, self.n_repeats)]
        values, gradients, curvatures = zip(*evaluations, strict=True)

        def mean_curvature(directions: Floats) -> Floats:
            directions_by_repeat = np.hsplit(directions, self.n_repeats)
            hessians = [
                curvature(repeat_directions)
                for curvature, repeat_directions in zip(
                    curvatures, directions_by_repeat, strict=True
                )
            ]
            return np.mean(hessians, axis=0)

        gradient = np.concatenate(gradients) / self.n_repeats
        return float(np.mean(values)), gradient, mean_curvature
