"""The predictor of a model in which each row has several linear predictors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, chunks
from ...design.matrix import Design
from ...intake.variables import Table
from ...planning.resolve import Setup
from ...spec.scale import ResponseScale
from ..errors.calibrated import Calibrated
from ..errors.pooling import Inference, Pooled
from ..identification.null_space import Aliasing
from .averages import AveragePredictor
from .base import Mixture, NewRows, Noise, averaged, on_interval_scale


class SeveralPredictors(AveragePredictor):
    """No one design stands for an imputed row's gaps, so the row is a mixture of designs."""

    def _blocks(
        self, design: Design, table: Table, scale: ResponseScale
    ) -> Iterator[tuple[Ints, Floats, Floats, Mask | None]]:
        """Yield some rows, their designs (g, k, p) and offsets (g, k), and any terms they have."""
        plain = np.ones(len(design.X), dtype=bool)
        cells = scale.width * len(self.inference.params)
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

    def _counted(self, scale: ResponseScale) -> Mask:
        """Return the parameters that the scale's values depend on."""
        space = self.setup.plan.space
        return (space.term_of != space.intercept) | scale.counts_constant

    def _mixture(
        self, scale: ResponseScale, params: Floats, rows: Ints, X: Floats, offsets: Floats
    ) -> Mixture:
        """Return the predictors of the rows' designs. An impossible design has no share."""
        eta = X @ self.setup.dataset.layout.matrix(params * self._counted(scale))
        eta += offsets[..., None]
        possible: Mask = np.isfinite(eta).all(axis=2)
        with np.errstate(invalid="ignore"):
            shares = possible / possible.sum(axis=1, keepdims=True)
        eta[~possible] = 0.0
        return Mixture(rows, eta, shares)

    def _linearised(
        self, scale: ResponseScale, params: Floats, rows: Ints, X: Floats, offsets: Floats
    ) -> tuple[Floats, Floats]:
        """Return the values (g * K,) of g rows, and their gradients in the parameters."""
        mixture = self._mixture(scale, params, rows, X, offsets)
        values = mixture.mean(scale.values(mixture.eta))
        slopes = scale.slopes(mixture.eta) * np.nan_to_num(mixture.shares)[..., None, None]
        of_matrix = np.einsum("gkcj,gkp->gcpj", slopes, np.nan_to_num(X), optimize=True)
        gradients = self.setup.dataset.layout.gradients(of_matrix) * self._counted(scale)
        return values.ravel(), gradients.reshape(values.size, -1)

    def _of_design(
        self, design: Design, table: Table, scale: ResponseScale, quiet: bool = False
    ) -> Iterator[Mixture]:
        """Yield the mixtures of these rows, and last one of NaN for those without an estimate."""
        first_predictors = np.full(len(design.X), np.nan)
        for rows, X, offsets, observed in self._blocks(design, table, scale):
            if (average := self.params_for(observed)) is not None:
                mixture = self._mixture(scale, average[0], rows, X, offsets)
                first_predictors[rows] = mixture.mean(mixture.eta)[:, 0]
                yield mixture
        if not quiet:
            self._report_gaps(first_predictors, design)
        filled = self._with_mean_columns(design, table)
        lost = np.flatnonzero(self._unestimable(filled, ~np.isnan(first_predictors), quiet))
        unknown = np.full((len(lost), 1), np.nan)
        yield Mixture(lost, np.zeros((len(lost), 1, scale.link.equations)), unknown)

    def _with_mean_columns(self, design: Design, table: Table) -> Design:
        """Return the design in which a row with gaps has the mean of the columns it may have."""
        if self._marginal is None or not self.null_space_for(None).relations:
            return design
        columns = design.X.copy()
        for rows, X, _ in self._marginal.draws(table):
            columns[rows] = np.ma.masked_invalid(X).mean(axis=1).filled(0.0)
        return replace(design, X=columns)

    def held_out(self, design: Design, table: Table) -> tuple[Floats, Floats]:
        mixtures = self._of_design(design, table, self._scale, quiet=True)
        eta = self._scale.equivalent(*averaged(mixtures, self._scale, len(design.X)))
        return eta, np.zeros(eta.shape)

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        design, table = self._new_design(rows)
        return table.index, self._of_design(design, table, scale)

    def _estimates(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[Pooled, pd.Index, Noise]:
        """The errors of the values come by the delta method."""
        design, table = self._new_design(rows)
        predicted = Pooled.blank(len(design.X), scale.width)
        for part, X, offsets, observed in self._blocks(design, table, scale):
            if (inference := self.repeated(observed, self.inference.se)) is None:
                continue
            linearised = partial(self._linearised, scale, rows=part, X=X, offsets=offsets)
            values, gradients = linearised(inference.params)
            # The union model can predict these rows, unless it has terms that no candidate has.
            has_same_terms = len(inference.covered) == len(inference.columns)
            if isinstance(inference, Calibrated) and has_same_terms:
                at_union, gradients = linearised(inference.union.params)
                union = replace(inference.union.contrasts(gradients), value=at_union)
                pooled = inference.corrected(values, union, gradients)
            else:
                each = np.repeat(part, scale.width)
                pooled = self._contrasts(inference, design, each, gradients).moved_to(values)
            predicted.assign(part, pooled)
        self._report_gaps(predicted.value[:, 0], design)
        predicted.se[np.isnan(predicted.value)] = np.nan
        filled = self._with_mean_columns(design, table)
        lost = self._unestimable(filled, ~np.isnan(predicted.value[:, 0]))
        pooled = on_interval_scale(predicted.without(lost[:, None]), scale)
        return pooled, table.index, partial(self.noise, design, table, rows.exog is None)


def predictor_of(
    setup: Setup, inference: Inference, aliasing: Aliasing | None = None
) -> AveragePredictor:
    """Return the predictor of an average of coefficients."""
    kind = SeveralPredictors if setup.plan.model.link.shape else AveragePredictor
    return kind(setup, inference, aliasing or Aliasing(setup, inference.estimates[0]))
