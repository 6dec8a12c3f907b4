"""The flexible candidates of one sample, their fits and their weights."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks
from ..design.matrix import Design
from ..exceptions import MamissError
from ..fitting.basis import Basis
from ..fitting.categories.loss import SoftmaxDeviance
from ..fitting.categories.ridge import SoftmaxRidge
from ..fitting.fits import Fits
from ..fitting.losses import Deviance, RowLoss
from ..fitting.problem import Problem
from ..fitting.shrinkage.ridge import Ridge, stacks_of
from ..formula.coding import Coding
from ..missing.sample import Sample, make_problem
from ..progress import stage
from ..spec.model import ModelSpec
from ..weighting.interface import Weighting
from ..weighting.solvers.tempered import tempered
from .basis import FeatureBasis, first_basis, strengths_of, with_interactions
from .inputs import Inputs, Versions
from .kinds import KINDS
from .options import Flexible

_FEWEST_UNITS = 3
# The criterion's share of the candidates' own losses, and its temperature in dispersions.
_OWN_SHARE, _HEAT = 0.5, 6.0
# A path goes on to lighter penalties, so many times, while its last step gained this share of
# the deviance, and so many of the rows came nearer.
_FURTHER, _GAIN, _MOST = 3, 0.01, 0.6


@dataclass(frozen=True)
class Candidate:
    """One penalised fit. Its `params` are those of the features at the time that it was made."""

    kind: str
    penalty: float
    params: Floats
    held_out: Floats
    deviance: float
    df: float


@dataclass(frozen=True)
class FlexibleEstimate:
    """The flexible average on one sample, whose M candidates share the features of `basis`.

    Where a row has several predictors, they and the coefficients have one more axis for them.

    Attributes
    ----------
    rows : the fitted rows, without columns.
    free : the features that are not penalised: the constant, and those of `always` terms.
    unit : the curvature of the loss that a penalty of one adds.
    candidates : (M, features) their coefficients.
    table : their ``kind``, ``penalty``, ``df`` and held-out ``deviance``.
    held_out : (n,) the averaged leave-one-out predictors.
    constant : the held-out deviance of the model without any term.
    origin : (features,) those that a prediction is measured from: the mean row's, for a ratio.
    """

    sample: Sample
    rows: Problem
    loss: RowLoss
    basis: FeatureBasis
    free: Ints
    unit: float
    candidates: Floats
    table: Mapping[str, Any]
    weighting: Weighting
    held_out: Floats
    constant: float
    origin: Floats

    @cached_property
    def params(self) -> Floats:
        return np.tensordot(self.weighting.weights, self.candidates, 1)

    def versions(self, design: Design) -> Versions:
        inputs = self.basis.inputs
        return inputs.versions(inputs.read(design.with_gaps(np.arange(len(design.names)))))

    def features(self, versions: Versions) -> Iterator[tuple[slice, Floats]]:
        """Those of some rows at a time."""
        for part in chunks(len(versions.values), self.basis.width, 2**21):
            yield part, self.basis(versions.take(part)) - self.origin

    def predictors(self, versions: Versions) -> Floats:
        parts = (found @ self.params for _, found in self.features(versions))
        return np.concatenate([self.params[:0], *parts])


def flexible_average(
    options: Flexible, coding: Coding, always: Mask, sample: Sample, select: bool
) -> FlexibleEstimate:
    """Fit and weight the candidates. `always` (T,) marks the terms that are not penalised."""
    model, none = sample.model, np.zeros(0, dtype=int)
    rows = make_problem(sample, none, none > 0)
    design = sample.design.take(rows.rows)
    X = design.with_gaps(np.arange(len(design.names)))
    stacks, inputs = stacks_of(units_of(design)), Inputs.learn(coding, X)
    if sum(map(len, stacks or [rows.y])) < _FEWEST_UNITS:
        raise MamissError(
            f"candidates='flexible' needs at least {_FEWEST_UNITS} rows with a response, or "
            "groups if there are any, to hold out in turn. Add rows, or use finer groups."
        )
    versions = inputs.versions(inputs.read(X))
    basis = first_basis(inputs, versions.ranks, model.response_score(rows.outcome, rows.model_rows))
    paths = _Paths(model, rows, stacks, np.flatnonzero(np.r_[True, always[inputs.terms]]))
    paths.start(basis, versions)
    with stage("Flexible candidates", len(KINDS)) as work:
        for name, kind in work.each(KINDS.items()):
            if kind.adaptive and basis.strengths is None:
                pilot = min(paths.last, key=lambda candidate: candidate.deviance)
                strengths = strengths_of(basis, paths.features, pilot.params)
                basis = replace(basis, strengths=strengths)
                if options.interactions and len(np.unique(basis.sources)) > 1:
                    basis = with_interactions(basis, versions, strengths)
                    paths.use(basis, versions)
            if kind.applies(basis):
                paths.add(name, kind.penalties, kind.scales(basis, paths.free))
    return paths.averaged(sample, basis, select)


def units_of(design: Design) -> Ints | None:
    """What is held out as a whole: a resample's copies, or groups, or small strata."""
    structure = design.structure
    return next(iter(structure.labels), None) if structure.folds is None else structure.folds


def arranged(model: ModelSpec, rows: Problem, features: Floats) -> Floats:
    """The features as the model fits them, which may change them in place."""
    observed = np.ones((1, features.shape[1]), dtype=bool)
    return model.arranged(replace(rows, Z=features, observed=observed)).Z


class _Paths:
    """Gathers the fits of each kind along its penalties."""

    loss: RowLoss

    def __init__(
        self, model: ModelSpec, rows: Problem, stacks: list[Ints] | None, free: Ints
    ) -> None:
        self.model, self.rows, self.stacks, self.free = model, rows, stacks, free
        self.found: list[Candidate] = []
        self.last: list[Candidate] = []
        levelled = model.capabilities.relative or model.link.shape
        self.level = 0.0 if levelled else float(self._constant(rows.offset).params[0, 0])

    def _constant(self, offset: Floats) -> Fits:
        basis, column = Basis(np.zeros(1), np.ones(1), 0), np.ones((len(offset), 1))
        rows = replace(self.rows, basis=basis, Z=column, offset=offset, observed=column[:1] > 0)
        fits = self.model.fit(rows, column[:1] > 0)
        if not fits.ok[0]:
            raise MamissError("Not even a constant can be fitted. Check the response and offset.")
        return fits

    def use(self, basis: FeatureBasis, versions: Versions) -> None:
        features = basis(versions)
        self.origin = features.mean(axis=0) * self.model.capabilities.relative
        self.features = arranged(self.model, self.rows, features)

    def start(self, basis: FeatureBasis, versions: Versions) -> None:
        """Settle the loss. A further parameter of it comes from a first fit's held-out rows."""

        def union() -> Fits:
            assert self.model.family is not None
            self.loss = Deviance(self.model.family, self.rows.y, self.rows.prior)
            pilot = self._path("pilot", (1000.0, 100.0, 10.0), np.ones(basis.width))
            return self._constant(min(pilot, key=lambda fit: fit.deviance).held_out)

        self.use(basis, versions)
        loss = self.model.loss(self.rows, union)
        assert isinstance(loss, RowLoss)
        # Any dispersion cancels, and the deviance is then in the family's usual units.
        self.loss = replace(loss, prior=self.rows.prior) if isinstance(loss, Deviance) else loss

    def _path(self, kind: str, penalties: Sequence[float], scales: Floats) -> list[Candidate]:
        kept, path = np.flatnonzero(scales), list[Candidate]()
        Z = self.features[:, kept]
        Z *= scales[kept]
        free, loss = np.isin(kept, self.free), self.loss
        ridge = (
            SoftmaxRidge(loss, Z, free)
            if isinstance(loss, SoftmaxDeviance)
            else Ridge(loss, Z, self.rows.offset, free, self.level)
        )
        self.unit = ridge.unit
        for penalty in (*penalties, *(penalties[-1] / 10.0 ** np.arange(1, _FURTHER + 1))):
            if len(path) >= len(penalties) and not self._gained(*path[-2:]):
                break
            fit = ridge.fit(penalty, self.stacks)
            params = np.zeros((len(scales), *self.model.link.shape))
            params[kept] = (fit.params.T * scales[kept]).T
            deviance = self.loss.by_row(fit.held_out)[0] if fit.converged else np.inf
            deviance = deviance if np.isfinite(deviance) else np.inf
            path.append(Candidate(kind, float(penalty), params, fit.held_out, deviance, fit.df))
        return path

    def _gained(self, before: Candidate, after: Candidate) -> bool:
        """Most rows must gain too, or the path would go on until it hit one outlier by luck."""
        if not after.deviance < (1 - _GAIN) * before.deviance:
            return False
        old, new = (np.abs(self.loss.by_row(fit.held_out)[1]) for fit in (before, after))
        return bool(np.mean((new - old).reshape(len(new), -1).sum(axis=1) < 0) > _MOST)

    def add(self, kind: str, penalties: Sequence[float], scales: Floats) -> None:
        self.last = self._path(kind, penalties, scales)
        self.found += self.last

    def averaged(self, sample: Sample, basis: FeatureBasis, select: bool) -> FlexibleEstimate:
        found, loss = self.found, self.loss
        scores = np.array([fit.deviance for fit in found])
        if np.isinf(scores).all():
            raise MamissError(
                "Every candidate predicts an impossible mean on some row. Use the family's default "
                "link."
            )
        etas = np.array([fit.held_out for fit in found])
        etas[np.isinf(scores)] = 0.0
        heat = _HEAT * dispersion(loss, etas[np.argmin(scores)])
        weighting = tempered(etas.reshape(len(etas), -1), loss, scores, _OWN_SHARE, heat)
        params = np.zeros((len(found), basis.width, *self.model.link.shape))
        for padded, fit in zip(params, found, strict=True):
            padded[: len(fit.params)] = fit.params
        table = {
            name: np.array([getattr(fit, name) for fit in found])
            for name in ("kind", "penalty", "df", "deviance")
        }
        weighting = weighting.selected() if select else weighting
        return FlexibleEstimate(
            sample,
            self.rows,
            loss,
            basis,
            self.free,
            self.unit,
            params,
            table,
            weighting,
            np.tensordot(weighting.weights, etas, 1),
            self._path("constant", (1.0, 1.0), 1.0 * (np.arange(basis.width) == 0))[0].deviance,
            self.origin,
        )


def dispersion(loss: RowLoss, eta: Floats) -> float:
    """How much more the rows' scores vary than their information says."""
    _, gradient, weights = loss.by_row(eta)
    return float(np.vdot(gradient, gradient) / (2 * weights.sum()))
