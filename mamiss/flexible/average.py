"""Fit the flexible candidates on one sample, and average them.

This takes the place of the pipeline's usual steps under ``candidates="flexible"``:

1. The formula's columns are filled and scaled (`inputs.py`), and expanded into features such as
   curves and interactions (`basis.py`).
2. Each *kind* of candidate (`kinds.py`) is a ridge fit on some of those features. It is fitted
   along a *path* of falling penalties, and each penalty gives one candidate.
3. Every candidate has *held-out* linear predictors h: for each row, that of the fit without the row
   or its group. They are exact for least squares, and one Newton step from the full fit otherwise.
4. With the deviance D and the dispersion phi, the candidates' weights w minimise

       D(sum_m w_m h_m) / 2  +  sum_m w_m D(h_m) / 2  +  6 phi sum_m w_m log(w_m).

   The first part alone is stacking. The others keep the weights from chasing noise in few rows.

A response with levels has several linear predictors for each row. Predictors and coefficients then
have one more axis, at the end, than the shapes in this file show.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, Mask, chunks
from ..design.matrix import Design
from ..exceptions import MamissError
from ..fitting.basis import Basis
from ..fitting.categories.loss import SoftmaxDeviance
from ..fitting.categories.ridge import SoftmaxRidge
from ..fitting.fits import Fits
from ..fitting.losses import Deviance, RowLoss
from ..fitting.problem import Problem
from ..fitting.shrinkage.ridge import Ridge, stack_groups_by_size
from ..formula.coding import Coding
from ..missing.sample import Sample, make_problem
from ..progress import stage
from ..spec.model import ModelSpec
from ..weighting.interface import Weighting
from ..weighting.solvers.tempered import tempered_weights
from .basis import (
    FEATURE_CHUNK_CELLS,
    FeatureBasis,
    additive_basis,
    input_strengths,
    with_interactions,
)
from .inputs import Inputs, Versions
from .kinds import KINDS
from .options import Flexible

# With one row or group held out, at least two must remain for anything to vary.
_MIN_UNITS = 3

# The other constants are settings that were chosen by trial (see docs/evidence.md).

# In the criterion above, these are the share of the candidates' own deviances, and the multiple of
# the dispersion that the entropy gets.
_OWN_DEVIANCE_SHARE = 0.5
_TEMPERATURE_PER_DISPERSION = 6.0

# A path goes on to at most this many lighter penalties, each a tenth of the last. It does so while
# its last step lowered the held-out deviance by over this share, and improved this share of rows.
_MAX_EXTRA_PENALTIES = 3
_MIN_DEVIANCE_GAIN = 0.01
_MIN_IMPROVED_SHARE = 0.6

# The penalties of the first fit from which a nuisance parameter is estimated.
_PILOT_PENALTIES = (1000.0, 100.0, 10.0)


@dataclass(frozen=True)
class Candidate:
    """One ridge fit.

    Attributes
    ----------
    kind : str
        The name of its kind.
    penalty : float
        Its penalty, counted in rows of average information.
    params : ndarray of shape (n_features,)
        The coefficients of the features that the basis had at the time of the fit.
    held_out : ndarray of shape (n_rows,)
        Its held-out linear predictors.
    deviance : float
        The deviance of those. It is infinite if the fit failed, or some mean is impossible.
    df : float
        Its effective degrees of freedom.
    """

    kind: str
    penalty: float
    params: Floats
    held_out: Floats
    deviance: float
    df: float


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
        The features, which all the candidates share.
    unpenalised : ndarray of int
        The positions of the features that are not penalised: the constant, and the lines of the
        `always` terms.
    penalty_unit : float
        The curvature that a penalty of one adds to the loss.
    candidate_params : ndarray of shape (n_candidates, n_features)
        The coefficients of the candidates.
    table : mapping of str to ndarray of shape (n_candidates,)
        Their "kind", "penalty", "df" and held-out "deviance".
    weighting : Weighting
        Their weights.
    held_out_eta : ndarray of shape (n_rows,)
        The weighted average of their held-out linear predictors.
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
    unpenalised: Ints
    penalty_unit: float
    candidate_params: Floats
    table: Mapping[str, NDArray[Any]]
    weighting: Weighting
    held_out_eta: Floats
    null_deviance: float
    origin: Floats

    @cached_property
    def params(self) -> Floats:
        """The averaged coefficients of the features, of shape (n_features,)."""
        return np.tensordot(self.weighting.weights, self.candidate_params, axes=1)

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
    group_stacks = stack_groups_by_size(held_out_units(design))
    response = model.response_score(rows.outcome, rows.model_rows)
    inputs = Inputs.learn(coding, design_matrix, response)
    _check_enough_units(group_stacks, n_rows=len(rows.y))

    versions = inputs.versions(inputs.read(design_matrix))
    basis = additive_basis(inputs, versions.ranks, response)

    # The first features are the constant and then the lines, one for each column.
    is_unpenalised = np.r_[True, always[inputs.term_of_column]]
    fitter = _PathFitter(model, rows, group_stacks, unpenalised=np.flatnonzero(is_unpenalised))
    fitter.set_features(basis, versions)
    fitter.set_loss()

    candidates: list[Candidate] = []
    last_path: list[Candidate] = []
    with stage("Flexible candidates", len(KINDS)) as progress:
        for name, kind in progress.each(KINDS.items()):
            # The strengths of the inputs come from the best fit of the richest additive kind, which
            # is the last before they are needed. The interactions are built from them.
            if kind.uses_strengths and basis.strengths is None:
                strengths = input_strengths(basis, fitter.features, _best_of(last_path).params)
                basis = replace(basis, strengths=strengths)
                n_sources = len(np.unique(basis.source_of_input))
                if options.interactions and n_sources > 1:
                    basis = with_interactions(basis, versions, strengths)
                    fitter.set_features(basis, versions)

            if kind.applies_to(basis):
                scales = kind.scales(basis, fitter.unpenalised)
                last_path = fitter.fit_path(name, kind.penalties, scales)
                candidates.extend(last_path)

    return _average(candidates, fitter, sample, basis, select)


def held_out_units(design: Design) -> Ints | None:
    """Return the codes of the sets of rows that are held out together, or None for single rows.

    Those are the groups, or else many small strata. A resample keeps its own sets in
    `structure.folds`, so that no row is predicted from a copy of itself.
    """
    structure = design.structure
    if structure.folds is not None:
        return structure.folds
    groupings = structure.distinct_groupings
    return groupings[0] if groupings else None


def arranged_features(model: ModelSpec, rows: Problem, features: Floats) -> Floats:
    """Return the features as the model fits them, which may change them in place.

    A Cox model, for example, centres them within each stratum.
    """
    all_observed = np.ones((1, features.shape[1]), dtype=bool)
    problem = replace(rows, Z=features, observed=all_observed)
    return model.prepare_problem(problem).Z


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


def _check_enough_units(group_stacks: list[Ints] | None, n_rows: int) -> None:
    """Refuse data that have too few rows or groups to hold out."""
    n_units = sum(len(stack) for stack in group_stacks) if group_stacks else n_rows
    if n_units < _MIN_UNITS:
        raise MamissError(
            f"candidates='flexible' needs at least {_MIN_UNITS} rows with a response, or "
            "groups if there are any, to hold out in turn. Add rows, or use finer groups."
        )


def _best_of(candidates: Sequence[Candidate]) -> Candidate:
    """Return the candidate with the lowest held-out deviance."""
    return min(candidates, key=lambda candidate: candidate.deviance)


# Fitting the candidates


class _PathFitter:
    """Fits ridges on the current features, along paths of falling penalties.

    Call `set_features` and then `set_loss` before the first path. The features may be set again
    when the basis grows.

    Attributes
    ----------
    model : ModelSpec
        The kind of model.
    rows : Problem
        The response, weights and offset of the fitted rows.
    group_stacks : list of ndarray of int of shape (n_groups, group_size), or None
        The rows that are held out together, in one matrix for each size of group.
    unpenalised : ndarray of int
        The positions of the features that have no penalty.
    intercept : float
        The intercept of the model without any term, from which each path starts.
    features : ndarray of shape (n_rows, n_features)
        The features of the fitted rows.
    origin, loss, penalty_unit
        As in `FlexibleEstimate`.
    """

    features: Floats
    origin: Floats
    loss: RowLoss
    penalty_unit: float

    def __init__(
        self, model: ModelSpec, rows: Problem, group_stacks: list[Ints] | None, unpenalised: Ints
    ) -> None:
        self.model = model
        self.rows = rows
        self.group_stacks = group_stacks
        self.unpenalised = unpenalised

        # A model of ratios has no intercept, and a response with levels has no single one.
        if model.capabilities.relative or model.link.shape:
            self.intercept = 0.0
        else:
            self.intercept = float(self._fit_intercept(rows.offset).params[0, 0])

    def set_features(self, basis: FeatureBasis, versions: Versions) -> None:
        """Build the features on which the next paths are fitted."""
        features = basis(versions)
        if self.model.capabilities.relative:
            self.origin = features.mean(axis=0)
        else:
            self.origin = np.zeros(basis.n_features)
        self.features = arranged_features(self.model, self.rows, features)

    def set_loss(self) -> None:
        """Settle the loss, with any nuisance parameter that it has."""
        loss = self.model.loss(self.rows, self._fit_nuisance)
        assert isinstance(loss, RowLoss)
        if isinstance(loss, Deviance):
            # Any dispersion cancels, and without it the deviance is in the family's usual units.
            loss = replace(loss, prior_weights=self.rows.prior_weights)
        self.loss = loss

    def fit_path(self, kind: str, penalties: Sequence[float], scales: Floats) -> list[Candidate]:
        """Return a candidate for each penalty, and for lighter ones while those still improve.

        `scales`, of shape (n_features,), multiplies the features. A scale of zero leaves one out.
        Each fit starts from the one before.
        """
        used_features = np.flatnonzero(scales)
        ridge = self._ridge(used_features, scales[used_features])
        self.penalty_unit = ridge.unit

        extra_penalties = penalties[-1] / 10.0 ** np.arange(1, _MAX_EXTRA_PENALTIES + 1)
        path: list[Candidate] = []
        for penalty in (*penalties, *extra_penalties):
            is_extra = len(path) >= len(penalties)
            if is_extra and not self._has_improved(before=path[-2], after=path[-1]):
                break

            fit = ridge.fit(penalty, self.group_stacks)
            # These are the coefficients of the unscaled features. The transposes let the scales
            # broadcast if there are several predictors.
            params = np.zeros((len(scales), *self.model.link.shape))
            params[used_features] = (fit.params.T * scales[used_features]).T
            candidate = Candidate(
                kind=kind,
                penalty=float(penalty),
                params=params,
                held_out=fit.held_out,
                deviance=self._deviance(fit.held_out) if fit.converged else np.inf,
                df=fit.df,
            )
            path.append(candidate)
        return path

    def null_deviance(self) -> float:
        """Return the held-out deviance of the model that has only the constant."""
        scales = np.zeros(self.features.shape[1])
        scales[0] = 1.0
        # The constant is not penalised, so any penalties will do. `fit_path` compares the last two.
        return self.fit_path("constant", penalties=(1.0, 1.0), scales=scales)[0].deviance

    def _ridge(self, used_features: Ints, scales: Floats) -> Ridge | SoftmaxRidge:
        """Return the solver for some of the features, each multiplied by its scale."""
        Z = self.features[:, used_features]  # This is a copy.
        Z *= scales
        is_unpenalised = np.isin(used_features, self.unpenalised)
        if isinstance(self.loss, SoftmaxDeviance):
            return SoftmaxRidge(self.loss, Z, is_unpenalised)
        return Ridge(self.loss, Z, self.rows.offset, is_unpenalised, self.intercept)

    def _deviance(self, eta: Floats) -> float:
        """Return the deviance of some linear predictors, or infinity if it is not defined."""
        deviance, _, _ = self.loss.by_row(eta)
        return deviance if np.isfinite(deviance) else np.inf

    def _has_improved(self, before: Candidate, after: Candidate) -> bool:
        """Return whether a lighter penalty clearly improved the held-out predictions.

        Most rows must gain too, or the path would go on until it hit one outlier by luck.
        """
        has_lower_deviance = after.deviance < (1 - _MIN_DEVIANCE_GAIN) * before.deviance
        if not has_lower_deviance:
            return False

        # The gradient of the loss in a row is a multiple of that row's residual.
        _, gradient_before, _ = self.loss.by_row(before.held_out)
        _, gradient_after, _ = self.loss.by_row(after.held_out)
        changes = np.abs(gradient_after) - np.abs(gradient_before)
        change_by_row = changes.reshape(len(changes), -1).sum(axis=1)
        return bool(np.mean(change_by_row < 0) > _MIN_IMPROVED_SHARE)

    def _fit_nuisance(self) -> Fits:
        """Return a fit from which the model can take a nuisance parameter of its loss.

        A negative binomial takes its alpha from it, for example. A pilot ridge is fitted under the
        family's plain deviance. Its held-out predictors, which do not overfit, are then the offset
        of a fit that has only an intercept.
        """
        assert self.model.family is not None
        self.loss = Deviance(self.model.family, self.rows.y, self.rows.prior_weights)
        n_features = self.features.shape[1]
        pilot_path = self.fit_path("pilot", _PILOT_PENALTIES, scales=np.ones(n_features))
        return self._fit_intercept(offset=_best_of(pilot_path).held_out)

    def _fit_intercept(self, offset: Floats) -> Fits:
        """Return the model's own, unpenalised fit of an intercept beside this offset."""
        problem = replace(
            self.rows,
            basis=Basis(centre=np.zeros(1), scale=np.ones(1), constant=0),
            Z=np.ones((len(offset), 1)),
            offset=offset,
            observed=np.ones((1, 1), dtype=bool),
        )
        only_candidate = np.ones((1, 1), dtype=bool)
        fits = self.model.fit(problem, only_candidate)
        if not fits.ok[0]:
            raise MamissError(
                "With candidates='flexible', not even a model with only an intercept could be "
                "fitted. Check that the response and any offset suit the family and its link."
            )
        return fits


# Weighting them


def _average(
    candidates: Sequence[Candidate],
    fitter: _PathFitter,
    sample: Sample,
    basis: FeatureBasis,
    select: bool,
) -> FlexibleEstimate:
    """Weight the fitted candidates, and return their average."""
    deviances = np.array([candidate.deviance for candidate in candidates])
    has_failed = np.isinf(deviances)
    if has_failed.all():
        raise MamissError(
            "Every candidate predicts an impossible mean on some row. Use the family's default "
            "link."
        )

    held_out_etas = np.array([candidate.held_out for candidate in candidates])
    held_out_etas[has_failed] = 0.0  # They get no weight, but zero times NaN would be NaN.
    best_eta = held_out_etas[np.argmin(deviances)]
    temperature = _TEMPERATURE_PER_DISPERSION * dispersion(fitter.loss, best_eta)
    flat_etas = held_out_etas.reshape(len(candidates), -1)
    weighting = tempered_weights(
        flat_etas, fitter.loss, deviances, _OWN_DEVIANCE_SHARE, temperature
    )
    if select:
        weighting = weighting.selected()

    # The first candidates were fitted before the basis had interactions, and have zero for those.
    params = np.zeros((len(candidates), basis.n_features, *sample.model.link.shape))
    for m, candidate in enumerate(candidates):
        params[m, : len(candidate.params)] = candidate.params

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
        unpenalised=fitter.unpenalised,
        penalty_unit=fitter.penalty_unit,
        candidate_params=params,
        table=table,
        weighting=weighting,
        held_out_eta=np.tensordot(weighting.weights, held_out_etas, axes=1),
        null_deviance=fitter.null_deviance(),
        origin=fitter.origin,
    )
