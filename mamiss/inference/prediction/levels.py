"""The chance of each level of a response, for rows that may have gaps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, chunks
from ...checks import check_choice
from ...design.matrix import Design
from ...design.new_rows import new_design
from ...fitting.categories.links import LevelLink
from ...fitting.parameters import level_index
from ...intake.variables import Table
from ...planning.combinations import check_options
from ...planning.resolve import Setup
from ...progress import watched
from ..errors.calibrated import Calibrated
from ..errors.pooling import Inference, Pooled
from ..identification.null_space import Aliasing
from .predictor import NewRows, Predictor


@dataclass(frozen=True)
class LevelTarget:
    """What is predicted for each row: the chances, or else the `linear` predictors.

    An ordinal model has one of those, which leaves out the thresholds.
    """

    link: LevelLink
    linear: bool
    thresholds: bool

    @property
    def count(self) -> int:
        return 1 if self.linear and self.thresholds else len(self.link.levels) - self.linear

    def values(self, eta: Floats) -> Floats:
        return eta[..., : self.count] if self.linear else self.link.mean(eta)

    def slopes(self, eta: Floats) -> Floats:
        """(..., count, J)."""
        if not self.linear:
            return self.link.slope(eta)
        unit = np.eye(self.count, self.link.equations)
        return np.broadcast_to(unit, (*eta.shape[:-1], *unit.shape))

    def labelled(self, values: Floats, index: pd.Index) -> Any:
        if self.linear and self.thresholds:
            return pd.Series(values[:, 0], index)
        return pd.DataFrame(values, index, level_index(self.link.levels[self.linear :]))


def target_of(setup: Setup, which: str) -> LevelTarget:
    check_choice("which", which, ("mean", "linear"))
    model = setup.plan.model
    assert isinstance(model.link, LevelLink)
    return LevelTarget(model.link, which == "linear", model.capabilities.thresholds)


class LevelPredictor(Predictor):
    """After imputation, a row's chances are averaged over the values that its gaps may have."""

    def _blocks(
        self, design: Design, table: Table, target: LevelTarget
    ) -> Iterator[tuple[Ints, Floats, Floats, Mask | None]]:
        """Some rows, their designs (g, k, p) and offsets (g, k), and any terms left to them."""
        plain, cells = (
            np.ones(len(design.X), dtype=bool),
            target.count * len(self._inference.params),
        )
        for rows, X, offsets in () if self._marginal is None else self._marginal.draws(table):
            plain[rows] = False
            for part in chunks(len(rows), X.shape[1] * cells):
                yield (
                    rows[part],
                    X[part],
                    offsets[part] + design.given_offset[rows[part], None],
                    None,
                )
        with self._groups(design) as groups:
            for rows, _, observed in groups:
                rows = rows[plain[rows]]
                for part in chunks(len(rows), cells):
                    own = rows[part]
                    yield own, design.X[own, None], design.offset[own, None], observed

    def _counted(self, target: LevelTarget) -> Mask:
        """The parameters that the target depends on."""
        space = self._setup.plan.space
        return (space.term_of != space.intercept) | (not (target.linear and target.thresholds))

    def _averaged(
        self, target: LevelTarget, params: Floats, X: Floats, offsets: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The values (g, count), and the predictors and shares of the designs behind them."""
        eta = X @ self._setup.dataset.layout.matrix(params * self._counted(target))
        eta += offsets[..., None]
        possible: Mask = np.isfinite(eta).all(axis=2)
        with np.errstate(invalid="ignore"):
            shares = possible / possible.sum(axis=1, keepdims=True)
        eta[~possible] = 0.0
        return np.einsum("gk,gkc->gc", shares, target.values(eta)), eta, shares

    def _linearised(
        self, target: LevelTarget, params: Floats, X: Floats, offsets: Floats
    ) -> tuple[Floats, Floats]:
        """Return the values (g * count,) of g rows, and their gradients in the parameters."""
        values, eta, shares = self._averaged(target, params, X, offsets)
        slopes = target.slopes(eta) * np.nan_to_num(shares)[..., None, None]
        of_matrix = np.einsum("gkcj,gkp->gcpj", slopes, np.nan_to_num(X), optimize=True)
        gradients = self._setup.dataset.layout.gradients(of_matrix) * self._counted(target)
        return values.ravel(), gradients.reshape(values.size, -1)

    def _values(self, design: Design, table: Table, target: LevelTarget) -> Floats:
        found = np.full((len(design.X), target.count), np.nan)
        for rows, X, offsets, observed in self._blocks(design, table, target):
            if (known := self.params_for(observed)) is not None:
                found[rows] = self._averaged(target, known[0], X, offsets)[0]
        return found

    def _with_mean_columns(self, design: Design, table: Table) -> Design:
        """Return the design in which a row with gaps has the mean of the columns it may have."""
        if self._marginal is None or not self.null_space_for(None).relations:
            return design
        columns = design.X.copy()
        for rows, X, _ in self._marginal.draws(table):
            columns[rows] = np.ma.masked_invalid(X).mean(axis=1).filled(0.0)
        return replace(design, X=columns)

    def _unestimable_levels(
        self, design: Design, table: Table, values: Floats, quiet: bool = False
    ) -> Mask:
        filled = self._with_mean_columns(design, table)
        return self._unestimable(filled, ~np.isnan(values[:, 0]), quiet)

    def _rows(
        self, given: NewRows, which: str, reference: str
    ) -> tuple[Design, Table, LevelTarget]:
        self._check_reference(reference)
        check_options(self._setup.plan.model, ["offset"] * (given[1] is not None))
        return *new_design(self._setup.dataset, *given), target_of(self._setup, which)

    def held_out(self, design: Design, table: Table) -> tuple[Floats, Floats]:
        target = target_of(self._setup, "mean")
        eta = target.link(self._values(design, table, target))
        eta[self._unestimable_levels(design, table, eta, quiet=True)] = np.nan
        return eta, np.zeros(eta.shape)

    @watched("Predicting")
    def predict(self, given: NewRows, which: str, reference: str) -> Any:
        design, table, target = self._rows(given, which, reference)
        found = self._values(design, table, target)
        self._report_gaps(found[:, 0], design)
        found[self._unestimable_levels(design, table, found)] = np.nan
        return target.labelled(found, table.index)

    @watched("Predicting")
    def by_level(self, given: NewRows, which: str, reference: str) -> tuple[Pooled, pd.Index]:
        """The values (n, count) with their errors, by the delta method."""
        design, table, target = self._rows(given, which, reference)
        predicted = Pooled.blank(len(design.X), target.count)
        for rows, X, offsets, observed in self._blocks(design, table, target):
            if (inference := self.repeated(observed, self._inference.se)) is None:
                continue
            values, gradients = self._linearised(target, inference.params, X, offsets)
            # The union model can predict these rows, unless it has terms that no candidate has.
            if isinstance(inference, Calibrated) and len(inference.covered) == len(
                inference.columns
            ):
                at_union, gradients = self._linearised(target, inference.union.params, X, offsets)
                union = replace(inference.union.contrasts(gradients), value=at_union)
                pooled = inference.corrected(values, union, gradients)
            else:
                each = np.repeat(rows, target.count)
                pooled = self._contrasts(inference, design, each, gradients).moved_to(values)
            predicted.assign(rows, pooled)
        self._report_gaps(predicted.value[:, 0], design)
        predicted.se[np.isnan(predicted.value)] = np.nan
        lost = self._unestimable_levels(design, table, predicted.value)
        return predicted.without(lost[:, None]), table.index


def predictor_of(setup: Setup, inference: Inference, aliasing: Aliasing | None = None) -> Predictor:
    kind = LevelPredictor if setup.plan.model.link.shape else Predictor
    return kind(setup, inference, aliasing or Aliasing(setup, inference.estimates[0]))
