"""Fit the ridge candidates of a flexible average, along paths of falling penalties.

A *path* is a series of ridge fits on the same features. Each starts from the one before, and gives
one candidate. A candidate's *held-out* linear predictors are, for each row, that of the fit without
the row or its group. They are exact for least squares, and one Newton step from the full fit
otherwise.

A response with levels has several linear predictors for each row. Predictors and coefficients then
have one more axis, at the end, than the shapes in this file show.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..exceptions import MamissError
from ..fitting.basis import Basis
from ..fitting.categories.loss import SoftmaxDeviance
from ..fitting.categories.ridge import SoftmaxRidge
from ..fitting.fits import Fits
from ..fitting.losses import Deviance, RowLoss
from ..fitting.problem import Problem
from ..fitting.shrinkage.ridge import Ridge
from ..spec.model import ModelSpec

# These settings were chosen by trial (see docs/evidence.md).

# A path goes on to at most this many lighter penalties, each a tenth of the last. It does so while
# its last step lowered the held-out deviance by over this share, and improved this share of rows.
_MAX_EXTRA_PENALTIES = 3
_MIN_DEVIANCE_GAIN = 0.01
_MIN_IMPROVED_SHARE = 0.6

# The penalties of the first fit from which a nuisance parameter is estimated.
_PILOT_PENALTIES = (1000.0, 100.0, 10.0)


@dataclass(frozen=True)
class Candidate:
    """One ridge fit. Boosted trees are described in the same way, without a penalty or df.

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


def arranged_features(model: ModelSpec, rows: Problem, features: Floats) -> Floats:
    """Return the features as the model fits them, which may change them in place.

    A Cox model, for example, centres them within each stratum.
    """
    all_observed = np.ones((1, features.shape[1]), dtype=bool)
    problem = replace(rows, Z=features, observed=all_observed)
    return model.prepare_problem(problem).Z


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    """Return the candidate with the lowest held-out deviance."""
    return min(candidates, key=lambda candidate: candidate.deviance)


class PathFitter:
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

    def set_features(self, features: Floats) -> None:
        """Set the features on which the next paths are fitted."""
        if self.model.capabilities.relative:
            self.origin = features.mean(axis=0)
        else:
            self.origin = np.zeros(features.shape[1])
        self.features = arranged_features(self.model, self.rows, features)

    def set_loss(self) -> None:
        """Settle the loss, with any nuisance parameter that it has."""
        self.loss = self._loss_of_problem(self.rows)

    def loss_of(self, positions: Ints) -> RowLoss:
        """Return the loss of some of the rows, with the nuisance parameter of them all."""
        return self._loss_of_problem(self.rows.pooled(positions))

    def _loss_of_problem(self, rows: Problem) -> RowLoss:
        loss = self.model.loss(rows, lambda: self._nuisance_fit)
        assert isinstance(loss, RowLoss)
        if isinstance(loss, Deviance):
            # Any dispersion cancels, and without it the deviance is in the family's usual units.
            loss = replace(loss, prior_weights=rows.prior_weights)
        return loss

    def fit_path(self, kind: str, penalties: Sequence[float], scales: Floats) -> list[Candidate]:
        """Return a candidate for each penalty, and for lighter ones while those still improve.

        `scales`, of shape (n_features,), multiplies the features. A scale of zero leaves one out.
        Each fit starts from the one before.
        """
        ridge = self._ridge(scales, slice(None), self.loss)
        self.penalty_unit = ridge.unit

        extra_penalties = penalties[-1] / 10.0 ** np.arange(1, _MAX_EXTRA_PENALTIES + 1)
        path: list[Candidate] = []
        for penalty in (*penalties, *extra_penalties):
            is_extra = len(path) >= len(penalties)
            if is_extra and not self._has_improved(before=path[-2], after=path[-1]):
                break

            fit = ridge.fit(penalty, self.group_stacks)
            candidate = Candidate(
                kind=kind,
                penalty=float(penalty),
                params=self._unscaled(fit.params, scales),
                held_out=fit.held_out,
                deviance=self.deviance(fit.held_out) if fit.converged else np.inf,
                df=fit.df,
            )
            path.append(candidate)
        return path

    def refit(
        self, scales: Floats, penalty: float, positions: Ints, loss: RowLoss
    ) -> tuple[Floats, Floats]:
        """Fit one ridge on the rows at some `positions`, which have this `loss`.

        The results are its coefficients, and its linear predictors for all rows, with the offset.
        """
        ridge = self._ridge(scales, positions, loss)
        if isinstance(ridge, Ridge):
            ridge.minimise(penalty)  # This saves the time of the held-out predictors.
            params = self._unscaled(ridge.params, scales)
        else:
            params = self._unscaled(ridge.fit(penalty, stacks=None).params, scales)
        # The transposes add a row's offset to each of its linear predictors, if it has several.
        return params, ((self.features @ params).T + self.rows.offset).T

    @property
    def constant_scales(self) -> Floats:
        """The scales that leave out every feature but the constant."""
        scales = np.zeros(self.features.shape[1])
        scales[0] = 1.0
        return scales

    def null_deviance(self) -> float:
        """Return the held-out deviance of the model that has only the constant."""
        # The constant is not penalised, so any penalties will do. `fit_path` compares the last two.
        return self.fit_path("constant", penalties=(1.0, 1.0), scales=self.constant_scales)[
            0
        ].deviance

    def _ridge(self, scales: Floats, rows: Ints | slice, loss: RowLoss) -> Ridge | SoftmaxRidge:
        """Return the solver for some rows and their `loss`, with each feature times its scale."""
        used_features = np.flatnonzero(scales)
        Z = self.features[:, used_features][rows]  # This is a copy.
        Z *= scales[used_features]
        is_unpenalised = np.isin(used_features, self.unpenalised)
        if isinstance(loss, SoftmaxDeviance):
            return SoftmaxRidge(loss, Z, is_unpenalised)
        return Ridge(loss, Z, self.rows.offset[rows], is_unpenalised, self.intercept)

    def _unscaled(self, scaled_params: Floats, scales: Floats) -> Floats:
        """Return the coefficients of all the features, given those of the used and scaled ones."""
        used_features = np.flatnonzero(scales)
        params = np.zeros((len(scales), *self.model.link.shape))
        # The transposes let the scales broadcast if there are several predictors.
        params[used_features] = (scaled_params.T * scales[used_features]).T
        return params

    def deviance(self, eta: Floats) -> float:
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

    @cached_property
    def _nuisance_fit(self) -> Fits:
        """A fit from which the model can take a nuisance parameter of its loss.

        A negative binomial takes its alpha from it, for example. A pilot ridge is fitted under the
        family's plain deviance. Its held-out predictors, which do not overfit, are then the offset
        of a fit that has only an intercept.
        """
        assert self.model.family is not None
        self.loss = Deviance(self.model.family, self.rows.y, self.rows.prior_weights)
        n_features = self.features.shape[1]
        pilot_path = self.fit_path("pilot", _PILOT_PENALTIES, scales=np.ones(n_features))
        return self._fit_intercept(offset=best_of(pilot_path).held_out)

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
