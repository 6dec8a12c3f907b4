"""The regularized search, which weights procedures by their loss on held-out rows.

A stepwise search overfits, because its candidates are judged on the rows that chose their terms.
Here each candidate is a *procedure*: the first, second or a later step of the forward path
(`paths.py`), or a ridge fit of all the terms (`ridges.py`). Every procedure is run again without
each fold of the rows, and predicts that fold. The weights minimise the deviance of the weighted
predictions, so they allow for what the search costs. They are then applied to the same procedures
on all the rows.

The rows may be split into folds several times. Each split is a *partition*. The pipeline calls
`regularize`, which forms, fits and weights the candidates together.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints, Mask, without_repeats
from ...checks import listing
from ...exceptions import MamissError
from ...fitting.family import Family
from ...fitting.losses import Deviance
from ...fitting.problem import Problem
from ...missing.sample import too_few_rows
from ...progress import beat, stage
from ...weighting.criteria.cv import CV
from ...weighting.interface import Weighting
from ...weighting.partitions import dealt_partitions
from ...weighting.solvers.descent import check_room, minimize_convex_loss
from ..context import Search, WeightedCandidates
from .paths import Step, forward_path
from .ridges import RIDGE_PENALTIES, Ridges

# These are round figures.
# More partitions make the weights depend less on chance, and each costs a search for every fold.
_DEFAULT_PARTITIONS = 3
# Fewer complete rows than this leave next to nothing to fit once a fold is held out.
_MIN_ROWS = 4
# A path adds at most one column for every so many rows, and so ends well short of an exact fit.
_ROWS_PER_COLUMN = 3
# If step k has the least held-out loss so far, the path also ends this many steps beyond step 2k,
# since later steps are unlikely to help.
_PATIENCE = 10


def regularize(search: Search) -> WeightedCandidates:
    """Return the steps of the forward path and then the ridge fits, with their weights."""
    space = search.space
    n_rows = len(search.judged.y)
    if n_rows < max(_MIN_ROWS, _n_always_columns(search) + 2):
        raise too_few_rows(n_rows, len(search.sample.design.y), len(search.columns))

    partitions = _partitions(search)
    validation = _CrossValidation(search, partitions)
    with stage("Regularized search"):
        terms, etas = validation.forward_steps()
        fits = search.fit(terms)
        if len(space.optional) > 0:
            ridges = _ridges_of(search)
            fits = fits.joined(ridges.fits(search.problem))
            etas = np.vstack([etas, validation.ridge_etas(ridges)])
            terms = np.vstack([terms, np.tile(space.allowed, (len(RIDGE_PENALTIES), 1))])

    # An infinite penalty rules out a procedure that failed on all the rows, or in any fold.
    is_usable = fits.ok & np.all(np.isfinite(etas), axis=1)
    penalties = np.where(is_usable, 0.0, np.inf)
    weighting = minimize_convex_loss(np.nan_to_num(etas), validation.loss, penalties)
    weighting = replace(weighting, folds=validation.n_folds, repeats=len(partitions))
    return WeightedCandidates(terms, fits, weighting)


def _family_of(search: Search) -> Family:
    assert search.model.family is not None  # Planning refuses other models.
    return search.model.family


def _ridges_of(search: Search) -> Ridges:
    return Ridges(_family_of(search), search.judged, search.space, search.term_of_column)


def _n_always_columns(search: Search) -> int:
    return int(search.space.always[search.term_of_column].sum())


def _partitions(search: Search) -> list[Ints]:
    """Return each partition, as the label of the fold of every row of the design."""
    options = search.criterion.options
    if not isinstance(options, CV):
        options = CV()

    structure = search.sample.design.structure
    assert structure.folds is not None
    if not isinstance(options.folds, Integral):
        return [structure.folds]  # The folds are fixed, and not dealt at random.

    if options.repeats:
        n_partitions = options.repeats
    elif search.is_main_fit and search.n_samples == 1:
        n_partitions = _DEFAULT_PARTITIONS
    else:
        # Each imputation, bootstrap replication or other repeat of the fit has one partition.
        n_partitions = 1
    n_folds = int(options.folds)
    strata = structure.sampling_strata
    return dealt_partitions(
        structure.folds, search.judged.rows, n_folds, n_partitions, search.sample_number, strata
    )


class _Fold(NamedTuple):
    """One fold of one partition.

    Attributes
    ----------
    partition : ndarray of int of shape (n_design_rows,)
        The label of each row's fold.
    label : int
        The label of this fold.
    is_held_out : ndarray of bool of shape (n_complete,)
        Which of the complete rows are in it.
    """

    partition: Ints
    label: int
    is_held_out: Mask


class _CrossValidation:
    """The held-out linear predictors, or *etas*, of each procedure.

    Each partition predicts every complete row once. The partitions are laid end to end, so that a
    procedure has ``n_partitions * n_complete`` predictions.

    Attributes
    ----------
    n_folds : int
        The number of folds in a partition.
    loss : Deviance
        The deviance of such predictions, as a mean over the partitions.
    """

    def __init__(self, search: Search, partitions: list[Ints]) -> None:
        self._search = search
        self._family = _family_of(search)
        rows = search.judged
        n_partitions = len(partitions)

        self.n_folds = len(np.unique(partitions[0][rows.rows]))
        if self.n_folds < 2:
            raise MamissError(
                "candidates='regularized' needs complete rows in at least two folds, and they all "
                "lie in one. Use finer groups or folds, or missing='impute'."
            )

        self._folds: list[_Fold] = []
        for partition in partitions:
            labels = partition[rows.rows]
            for label in np.unique(labels).tolist():
                self._folds.append(_Fold(partition, label, is_held_out=labels == label))

        # The predictions are made fold by fold. This order sorts them by partition and then by row.
        positions = []
        for fold_number, fold in enumerate(self._folds):
            partition_start = len(rows.y) * (fold_number // self.n_folds)
            positions.append(partition_start + np.flatnonzero(fold.is_held_out))
        self._prediction_order = np.argsort(np.concatenate(positions))
        self._n_predictions = n_partitions * len(rows.y)

        y = np.tile(rows.y, n_partitions)
        prior_weights = np.tile(rows.prior_weights, n_partitions) / n_partitions
        self.loss = Deviance(self._family, y, prior_weights)

    def _held_out_etas(self, params_by_fold: Iterable[Floats]) -> Floats:
        """Return the etas of some procedures, of shape (n_procedures, n_predictions).

        Each fold has coefficients of shape (n_procedures, n_columns), which were fitted without it.
        """
        rows = self._search.judged
        etas_by_fold = []
        for params, fold in zip(params_by_fold, self._folds, strict=True):
            used_columns = np.flatnonzero(np.any(params, axis=0))
            Z = rows.Z[np.ix_(fold.is_held_out, used_columns)]
            etas_by_fold.append(params[:, used_columns] @ Z.T + rows.offset[fold.is_held_out])
        return np.hstack(etas_by_fold)[:, self._prediction_order]

    def ridge_etas(self, ridges: Ridges) -> Floats:
        """Return the etas of the ridge fits, of shape (n_penalties, n_predictions)."""
        params_by_fold = (ridges.path(~fold.is_held_out)[0] for fold in self._folds)
        return self._held_out_etas(params_by_fold)

    def forward_steps(self) -> tuple[Mask, Floats]:
        """Run the forward path on all the complete rows and without each fold, step by step.

        Returns
        -------
        terms : ndarray of bool of shape (n_steps, n_terms)
            The steps of the path on all the complete rows, which become the candidates.
        etas : ndarray of shape (n_steps, n_predictions)
            The held-out predictions of the same steps of the folds' own paths.
        """
        search = self._search
        full_path = self._forward_path(search.judged)
        fold_paths = [
            self._forward_path(search.judged.pooled(np.flatnonzero(~fold.is_held_out)))
            for fold in self._folds
        ]

        # A fold whose path has ended keeps its last step. One that cannot even start predicts NaN.
        failed_step = Step(search.space.always, np.full(len(search.columns), np.nan))
        fold_steps = [failed_step] * len(fold_paths)

        terms_by_step = []
        fold_terms_by_step = []
        etas_by_step = []
        losses = []
        for step in full_path:
            beat()
            fold_steps = [
                next(path, last_step)
                for path, last_step in zip(fold_paths, fold_steps, strict=True)
            ]
            eta = self._held_out_etas(fold_step.params[None] for fold_step in fold_steps)[0]

            terms_by_step.append(step.terms)
            fold_terms_by_step.append(np.array([fold_step.terms for fold_step in fold_steps]))
            etas_by_step.append(eta)
            losses.append(self.loss.each(eta[None])[0])

            n_steps = len(losses)
            check_room(n_steps, self._n_predictions)
            if n_steps > 2 * np.argmin(losses) + _PATIENCE:
                break
        if not terms_by_step:
            raise _always_terms_error(search)

        has_gaps = search.judged is not search.problem
        if has_gaps:
            params_by_fold = self._refit_on_available_rows(np.array(fold_terms_by_step))
            etas = self._held_out_etas(params_by_fold)
        else:
            etas = np.array(etas_by_step)

        # Without an intercept or `always` terms, the first step has no column and is no model.
        terms = np.array(terms_by_step)
        has_terms = np.any(terms, axis=1)
        return terms[has_terms], etas[has_terms]

    def _forward_path(self, rows: Problem) -> Iterator[Step]:
        """Return the path on some of the complete rows. Every such path has the same limit."""
        search = self._search
        n_spare_rows = len(search.judged.y) - _n_always_columns(search)
        max_columns = min(max(n_spare_rows // _ROWS_PER_COLUMN, 1), len(search.columns))
        return forward_path(self._family, rows, search.space, search.term_of_column, max_columns)

    def _refit_on_available_rows(self, fold_terms: Mask) -> Iterator[Floats]:
        """Yield for each fold the coefficients of its steps, with NaN for a step that failed.

        The search reads only the complete rows. Each step is then fitted on all the rows outside
        the fold that have its terms, as the candidates themselves are.

        `fold_terms` has the shape (n_steps, n_folds_of_all_partitions, n_terms).
        """
        search = self._search
        hints = replace(search.hints, estimates_only=True, start=None)
        for fold_number, fold in enumerate(self._folds):
            column_mask = fold_terms[:, fold_number][:, search.term_of_column]
            used_columns = np.flatnonzero(np.any(column_mask, axis=0))
            is_training_row = fold.partition[search.problem.rows] != fold.label
            training_rows = search.problem.select_columns(used_columns).keep_rows(is_training_row)
            fits = search.model.fit(training_rows, column_mask[:, used_columns], hints)

            params = np.zeros(column_mask.shape)
            params[:, used_columns] = np.where(fits.ok[:, None], fits.params, np.nan)
            yield params


def _always_terms_error(search: Search) -> MamissError:
    names = [search.space.names[term] for term in np.flatnonzero(search.space.always)]
    return MamissError(
        f"Even the smallest model, with only {listing(names)}, cannot be fitted, and every "
        "candidate must have those terms. Use fewer terms in always=."
    )


# Other searches that use the regularized candidates


def blended_search(regularized_share: float, search: Search) -> WeightedCandidates:
    """Return the rule's usual candidates and the regularized ones, under a blend of their weights.

    The regularized candidates get `regularized_share` of the total weight. With this, "auto" passes
    gradually from them to stepwise candidates as the rows grow.
    """
    regularized = regularize(search)
    usual = search.fit_without_search()

    terms = np.vstack([usual.terms, regularized.terms])
    fits = usual.fits.joined(regularized.fits)
    weights = np.r_[
        (1 - regularized_share) * usual.weighting.weights,
        regularized_share * regularized.weighting.weights,
    ]

    # Merge the candidates that are in both sets. The ridge fits all have the same terms, so a
    # candidate is identified by its terms together with its penalty.
    if fits.ridges is None:
        has_penalty = np.zeros((len(terms), len(RIDGE_PENALTIES)), dtype=bool)
    else:
        has_penalty = fits.ridges[:, None] == RIDGE_PENALTIES
    _, candidate_codes = without_repeats(np.hstack([terms, has_penalty]))
    _, first_positions = np.unique(candidate_codes, return_index=True)

    merged_weights: NDArray[Any] = np.bincount(candidate_codes, weights=weights)
    weighting = replace(
        Weighting.unscored(merged_weights), n_skipped_rows=usual.weighting.n_skipped_rows
    )
    return WeightedCandidates(terms[first_positions], fits.take(first_positions), weighting)


def listed_with_ridges(subsets: Mask, penalties: Floats, search: Search) -> WeightedCandidates:
    """Return some subsets of the terms and then some ridge fits, under the user's own weights.

    This serves a user who passes the weights of an earlier regularized fit. Each of `penalties`
    must be one of `RIDGE_PENALTIES`.
    """
    space = search.space

    # A subset is dropped if it has a term that is not allowed, as when new rows lack that term.
    is_barred_term = ~space.allowed & (space.n_live_columns > 0)
    subset_positions = np.flatnonzero(~np.any(subsets & is_barred_term, axis=1))
    kept_subsets = subsets[subset_positions]

    ridges = _ridges_of(search)
    penalty_indices = np.argmax(penalties[:, None] == RIDGE_PENALTIES, axis=1)
    subset_fits = search.fit(kept_subsets)
    ridge_fits = ridges.fits(search.problem).take(penalty_indices)
    fits = subset_fits.joined(ridge_fits)
    terms = np.vstack([kept_subsets, np.tile(space.allowed, (len(penalties), 1))])

    # The criterion looks up each candidate's weight by its position in the user's list.
    ridge_positions = len(subsets) + np.arange(len(penalties))
    positions = np.r_[subset_positions, ridge_positions]
    candidates = replace(search.prepare_candidates(terms, fits), positions=positions)
    return WeightedCandidates(terms, fits, search.criterion.weigh(candidates))
