"""Fit the flexible candidates on one sample, and average them.

This takes the place of the pipeline's usual steps under ``candidates="flexible"``:

1. The formula's columns are filled and scaled (`inputs.py`), and expanded into features such as
   curves and interactions (`basis.py`).
2. Each *kind* of candidate (`kinds.py`) is a ridge fit on some of those features. It is fitted
   along a *path* of falling penalties (`paths.py`), and each penalty gives one candidate.
3. With some thousands of rows, boosted trees give two more candidates (`trees/`).
4. Every candidate has *held-out* linear predictors h: for each row, that of a fit without the row
   and its copies, or without its group.
5. With the deviance D and the dispersion phi, the candidates' weights w minimise

       D(sum_m w_m h_m) / 2  +  sum_m w_m D(h_m) / 2  +  6 phi sum_m w_m log(w_m).

   The first part alone is stacking. The others keep the weights from chasing noise in few rows.

A response with levels has several linear predictors for each row. Predictors and coefficients then
have one more axis, at the end, than the shapes in this file show.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, Mask, chunks
from ..design.copies import Copies, find_copies
from ..design.matrix import Design
from ..exceptions import MamissError
from ..fitting.losses import RowLoss
from ..fitting.problem import Problem
from ..fitting.shrinkage.ridge import stack_groups_by_size
from ..formula.coding import Coding
from ..missing.sample import Sample, make_problem
from ..progress import stage
from ..weighting.interface import Weighting
from ..weighting.solvers.tempered import tempered_weights
from .basis import (
    FEATURE_CHUNK_CELLS,
    FeatureBasis,
    additive_basis,
    input_strengths,
    with_interactions,
)
from .completion import FittedInputs, drawn_inputs, filled_inputs
from .inputs import Inputs, Versions
from .kinds import KINDS
from .options import Flexible
from .paths import Candidate, PathFitter, best_of
from .trees.candidates import (
    MAX_ROUNDS,
    TREES,
    TREES_AFTER_RIDGE,
    BasisWithTrees,
    BoostedFit,
    TreeFitter,
    share_of_trees,
)
from .trees.forest import Forest
from .unknown import UnknownInputs, unknown_inputs

# With one row or group held out, at least two must remain for anything to vary.
_MIN_UNITS = 3

# The other constants are settings that were chosen by trial (see docs/evidence.md).

# In the criterion above, these are the share of the candidates' own deviances, and the multiple of
# the dispersion that the entropy gets.
_OWN_DEVIANCE_SHARE = 0.5
_TEMPERATURE_PER_DISPERSION = 6.0

# Trees with less weight than this round figure get none. They would change no prediction by much,
# and would slow every one.
_MIN_TREE_WEIGHT = 1e-3


@dataclass(frozen=True)
class FlexibleEstimate:
    """The flexible average on one sample.

    Attributes
    ----------
    sample : Sample
        The data, and the rows and row weights that were used.
    rows : Problem
        The response, weights and offset of the fitted rows. It has no columns.
    loss : RowLoss
        The deviance of those rows, as a function of their linear predictors.
    basis : FeatureBasis
        The features, which all the candidates share. If trees have weight, they come last.
    fitted : FittedInputs
        The completed inputs of the fitted rows.
    unknown : UnknownInputs
        What draws those gaps of new rows that are to be averaged over.
    unpenalised : ndarray of int
        The positions of the features that are not penalised: the constant, and the lines of the
        `always` terms.
    penalty_unit : float
        The curvature that a penalty of one adds to the loss.
    candidate_params : ndarray of shape (n_candidates, n_features)
        The coefficients of the candidates. Those of trees without weight lack their trees.
    table : mapping of str to ndarray of shape (n_candidates,)
        Their "kind", "penalty", "df" and held-out "deviance". Trees have NaN as penalty and df.
    weighting : Weighting
        Their weights.
    held_out_eta : ndarray of shape (n_rows,)
        The weighted average of their held-out linear predictors.
    memorised : ndarray of shape (n_rows,)
        What each fitted row's linear predictor has only because the fit has seen that row.
        Whatever is estimated from those predictors, such as a baseline hazard, must take it off.
    null_deviance : float
        The held-out deviance of the model without any term.
    origin : ndarray of shape (n_features,)
        The features from which predictions are measured. They are zero, unless the model predicts
        ratios, as Cox's does. Then they are the means over the fitted rows.
    """

    sample: Sample
    rows: Problem
    loss: RowLoss
    basis: FeatureBasis
    fitted: FittedInputs
    unknown: UnknownInputs
    unpenalised: Ints
    penalty_unit: float
    candidate_params: Floats
    table: Mapping[str, NDArray[Any]]
    weighting: Weighting
    held_out_eta: Floats
    memorised: Floats
    null_deviance: float
    origin: Floats

    @cached_property
    def params(self) -> Floats:
        """The averaged coefficients of the features, of shape (n_features,)."""
        return np.tensordot(self.weighting.weights, self.candidate_params, axes=1)

    @property
    def forests(self) -> tuple[Forest, ...]:
        """The sums of trees that are the last features. There are none unless trees have weight."""
        return self.basis.forests if isinstance(self.basis, BasisWithTrees) else ()

    def fitted_features(self) -> Floats:
        """Return the features of the fitted rows, of shape (n_rows, n_features)."""
        return self.fitted.features(self.basis)

    def versions(self, design: Design) -> Versions:
        """Return the filled values, ranks and indicators of gaps for any rows, fitted or new."""
        inputs = self.basis.inputs
        return inputs.versions(inputs.read(_matrix_with_gaps(design)))

    def features(self, versions: Versions) -> Iterator[tuple[slice, Floats]]:
        """Yield one slice of the rows at a time, with its features as measured from `origin`."""
        n_rows = len(versions.values)
        for rows in chunks(n_rows, self.basis.n_features, FEATURE_CHUNK_CELLS):
            yield rows, self.basis(versions.take(rows)) - self.origin

    def linear_predictors(self, versions: Versions) -> Floats:
        """Return the average's linear predictors, without any offset, of shape (n_rows,)."""
        etas = [features @ self.params for _, features in self.features(versions)]
        no_rows = self.params[:0]  # This gives the result its shape even if there are no rows.
        return np.concatenate([no_rows, *etas])


def flexible_average(
    options: Flexible, coding: Coding, always: Mask, sample: Sample, select: bool
) -> FlexibleEstimate:
    """Fit and weight the flexible candidates.

    Parameters
    ----------
    options : Flexible
        The user's options.
    coding : Coding
        How the formula's terms became the columns of the design.
    always : ndarray of bool of shape (n_terms,)
        The terms whose linear effects are not penalised.
    sample : Sample
        The data, and the rows and row weights to be used.
    select : bool
        Whether all weight goes to the best candidate.
    """
    model = sample.model
    rows = _problem_without_columns(sample)
    design = sample.design.take(rows.rows)
    design_matrix = _matrix_with_gaps(design)
    units = held_out_units(design)
    group_stacks = stack_groups_by_size(units)
    response = model.response_score(rows.outcome, rows.model_rows)
    inputs = Inputs.learn(coding, design_matrix, response)
    n_units = len(rows.y) if units is None else len(np.unique(units))
    _check_enough_units(n_units)

    X = inputs.read(design_matrix)
    unknown = unknown_inputs(
        coding, inputs, X, response=response, row_weights=rows.row_weights, groups=units
    )
    if options.indicators:
        fitted = filled_inputs(inputs, X)
    else:
        inputs = inputs.without_indicators()
        unknown = unknown.with_every_gap_new()
        fitted = drawn_inputs(inputs, X, unknown, response)
    versions = fitted.versions
    basis = additive_basis(inputs, versions.ranks, response)

    # The first features are the constant and then the lines, one for each column.
    is_unpenalised = np.r_[True, always[inputs.term_of_column]]
    fitter = PathFitter(model, rows, group_stacks, unpenalised=np.flatnonzero(is_unpenalised))
    fitter.set_features(fitted.features(basis))
    fitter.set_loss()

    candidates: list[Candidate] = []
    last_path: list[Candidate] = []
    with stage("Flexible candidates", len(KINDS)) as progress:
        for name, kind in progress.each(KINDS.items()):
            # The strengths of the inputs come from the best fit of the richest additive kind, which
            # is the last before they are needed. The interactions are built from them.
            if kind.uses_strengths and basis.strengths is None:
                strengths = input_strengths(basis, fitter.features, best_of(last_path).params)
                basis = replace(basis, strengths=strengths)
                n_sources = len(np.unique(basis.source_of_input))
                if options.interactions and n_sources > 1:
                    basis = with_interactions(basis, versions, strengths)
                    fitter.set_features(fitted.features(basis))

            if kind.applies_to(basis):
                scales = kind.scales(basis, fitter.unpenalised)
                last_path = fitter.fit_path(name, kind.penalties, scales)
                candidates.extend(last_path)

    best = best_of(candidates)
    if np.isinf(best.deviance):
        raise MamissError(
            "Every candidate predicts an impossible mean on some row. Use the family's default "
            "link."
        )

    # Trees have interactions, so an additive fit has none.
    has_trees = options.trees and options.interactions
    tree_share = share_of_trees(len(rows.y), n_units) if has_trees else 0.0
    boosted = _boosted_fits(fitter, basis, versions, units, best) if tree_share > 0 else {}
    return _average(
        candidates,
        boosted,
        fitter,
        sample,
        basis,
        fitted=fitted,
        unknown=unknown,
        tree_share=tree_share,
        select=select,
    )


def held_out_units(design: Design) -> Ints | None:
    """Return the codes of the sets of rows that are held out together, or None for single rows.

    Those are the groups, or else many small strata, and the copies of a row always lie in one set.
    A resample has copies by design, and keeps its own sets in `structure.folds`.
    """
    if design.structure.folds is not None:
        return design.structure.folds
    return copies_in(design).units


def copies_in(design: Design) -> Copies:
    """Return the copies among the rows, given the groups that a flexible fit holds out."""
    groupings = design.structure.distinct_groupings
    return find_copies(design, groupings[0] if groupings else None)


def dispersion(loss: RowLoss, eta: Floats) -> float:
    """Return the rows' summed squared scores at `eta`, divided by their summed information.

    This is about one if the response varies as its family says. In a linear model it is the mean
    squared residual.
    """
    # The deviance has -2 times the score as its gradient, and twice the information as curvature.
    _, gradient, curvature = loss.by_row(eta)
    return float(np.vdot(gradient, gradient) / (2 * curvature.sum()))


def _problem_without_columns(sample: Sample) -> Problem:
    """Return the response, weights and offset of the rows to be fitted."""
    no_columns = np.zeros(0, dtype=int)
    no_constant = np.zeros(0, dtype=bool)
    return make_problem(sample, no_columns, no_constant)


def _matrix_with_gaps(design: Design) -> Floats:
    """Return all the columns of a design, with NaN in the gaps."""
    return design.with_gaps(np.arange(len(design.names)))


def _check_enough_units(n_units: int) -> None:
    """Refuse data that have too few rows or groups to hold out."""
    if n_units < _MIN_UNITS:
        raise MamissError(
            f"candidates='flexible' needs at least {_MIN_UNITS} rows with a response, or "
            "groups if there are any, to hold out in turn. Add rows, or use finer groups."
        )


def _boosted_fits(
    fitter: PathFitter, basis: FeatureBasis, versions: Versions, units: Ints | None, best: Candidate
) -> dict[str, BoostedFit]:
    """Return the candidates of boosted trees, by their kind. `best` is the best of the ridges."""
    best_scales = KINDS[best.kind].scales(basis, fitter.unpenalised)
    starts = {
        TREES: partial(fitter.refit, fitter.constant_scales, 1.0),
        TREES_AFTER_RIDGE: partial(fitter.refit, best_scales, best.penalty),
    }
    _, null_eta = starts[TREES](np.arange(len(fitter.rows.y)), fitter.loss)
    try:
        tree_fitter = TreeFitter(
            fitter.rows, fitter.loss_of, versions, units, null_eta=null_eta, ridge_eta=best.held_out
        )
    except MamissError:
        # Some fold has no loss, as in a Cox model whose events are all in one group.
        return {}

    fits = {}
    with stage("Boosted trees", len(starts)) as progress:
        for kind, fit_start in progress.each(starts.items()):
            fit = tree_fitter.fit(fit_start, MAX_ROUNDS[kind])
            if fit is not None:
                fits[kind] = fit
    return fits


# Weighting them


def _weigh(
    held_out_etas: Floats, deviances: Floats, loss: RowLoss, n_ridges: int, tree_share: float
) -> Weighting:
    """Return the weights of the candidates, of which the first `n_ridges` are the ridges.

    The weights are found with the trees and without them, and are mixed by `tree_share`. A prior
    weight within the criterion would not do, because a large gain in deviance overrides any.
    """

    def among_first(n_candidates: int) -> Weighting:
        etas = held_out_etas[:n_candidates]
        best_eta = etas[np.argmin(deviances[:n_candidates])]
        temperature = _TEMPERATURE_PER_DISPERSION * dispersion(loss, best_eta)
        flat_etas = etas.reshape(n_candidates, -1)
        return tempered_weights(
            flat_etas, loss, deviances[:n_candidates], _OWN_DEVIANCE_SHARE, temperature
        )

    of_all = among_first(len(deviances))
    if n_ridges == len(deviances):
        return of_all

    weights = tree_share * of_all.weights
    if tree_share < 1:
        weights[:n_ridges] += (1 - tree_share) * among_first(n_ridges).weights
    tree_weights = weights[n_ridges:]  # This is a view.
    tree_weights[tree_weights < _MIN_TREE_WEIGHT] = 0.0
    return Weighting(weights=weights / weights.sum(), scores=deviances)


def _average(
    ridges: Sequence[Candidate],
    boosted: Mapping[str, BoostedFit],
    fitter: PathFitter,
    sample: Sample,
    basis: FeatureBasis,
    *,
    fitted: FittedInputs,
    unknown: UnknownInputs,
    tree_share: float,
    select: bool,
) -> FlexibleEstimate:
    """Weight the fitted candidates, and return their average."""
    candidates = list(ridges)
    for kind, fit in boosted.items():
        deviance = fitter.deviance(fit.held_out)
        candidates.append(Candidate(kind, np.nan, fit.start_params, fit.held_out, deviance, np.nan))

    deviances = np.array([candidate.deviance for candidate in candidates])
    held_out_etas = np.array([candidate.held_out for candidate in candidates])
    # Failed candidates get no weight, but zero times NaN would be NaN.
    held_out_etas[np.isinf(deviances)] = 0.0
    weighting = _weigh(held_out_etas, deviances, fitter.loss, len(ridges), tree_share)
    if select:
        weighting = weighting.selected()

    # The first candidates were fitted before the basis had interactions, and have zero for those.
    params = np.zeros((len(candidates), basis.n_features, *sample.model.link.shape))
    for m, candidate in enumerate(candidates):
        params[m, : len(candidate.params)] = candidate.params

    ridge_weights = weighting.weights[: len(ridges)]
    ridge_eta = fitter.features @ np.tensordot(ridge_weights, params[: len(ridges)], axes=1)
    memorised = (ridge_eta.T + ridge_weights.sum() * fitter.rows.offset).T
    memorised -= np.tensordot(ridge_weights, held_out_etas[: len(ridges)], axes=1)

    # Trees cost time in every prediction, so only those with weight join the features.
    forests: list[Forest] = []
    origin = fitter.origin
    for m, fit in enumerate(boosted.values(), start=len(ridges)):
        if weighting.weights[m] > 0:
            forest_params = np.zeros((len(candidates), *fit.forest_params.shape))
            forest_params[m] = fit.forest_params
            params = np.concatenate([params, forest_params], axis=1)
            forests.extend(fit.forests)
            memorised += weighting.weights[m] * fit.memorised
            is_ratio = sample.model.capabilities.relative
            origin = np.r_[origin, fit.forest_means if is_ratio else np.zeros(len(fit.forests))]
    if forests:
        basis = BasisWithTrees.of(basis, forests)

    table = {
        "kind": np.array([candidate.kind for candidate in candidates]),
        "penalty": np.array([candidate.penalty for candidate in candidates]),
        "df": np.array([candidate.df for candidate in candidates]),
        "deviance": deviances.copy(),
    }
    return FlexibleEstimate(
        sample=sample,
        rows=fitter.rows,
        loss=fitter.loss,
        basis=basis,
        fitted=fitted,
        unknown=unknown,
        unpenalised=fitter.unpenalised,
        penalty_unit=fitter.penalty_unit,
        candidate_params=params,
        table=table,
        weighting=weighting,
        held_out_eta=np.tensordot(weighting.weights, held_out_etas, axes=1),
        memorised=memorised,
        null_deviance=fitter.null_deviance(),
        origin=origin,
    )
