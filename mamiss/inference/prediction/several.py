"""The predictor of a model in which each row has several linear predictors.

Ordinal and multinomial models are such. With one linear predictor, a row with gaps (missing values)
can be replaced by one complete row that has the same mean prediction. With several, no single row
will do, so after imputation a row stays a mixture of *draws* of its gaps.

In shapes, ``n_equations`` counts a row's linear predictors, and ``n_values`` what they predict,
such as the probabilities of the levels.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, chunks
from ...design.matrix import Design
from ...intake.variables import Table
from ...planning.resolve import Setup
from ...spec.scale import ResponseScale
from ..errors.calibrated import Calibrated
from ..errors.pooling import Inference, Pooled
from ..identification.aliasing import Aliasing
from .averages import AveragePredictor
from .base import Mixture, NewRows, Noise, mixture_means, on_interval_scale


class _Batch(NamedTuple):
    """Some rows that one average predicts. A row whose gaps are not imputed has a single draw.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        Their positions in the design.
    X : ndarray of shape (n_rows, n_draws, n_columns)
        The columns of each draw.
    offsets : ndarray of shape (n_rows, n_draws)
        The offset of each draw.
    observed : ndarray of shape (n_terms,) or None
        The terms that the rows have, or None if the fit's own average predicts them.
    """

    rows: Ints
    X: Floats
    offsets: Floats
    observed: Mask | None


class MultiEquationPredictor(AveragePredictor):
    """The predictor of an average of coefficients, where each row has several linear predictors."""

    def _batches(self, design: Design, table: Table, scale: ResponseScale) -> Iterator[_Batch]:
        """Yield the rows in batches whose gradients fit in memory, the imputed rows first."""
        gradient_size = scale.width * len(self.inference.params)

        is_drawn = np.zeros(len(design.X), dtype=bool)
        for rows, drawn_X, drawn_offsets in self._gap_draws(table):
            is_drawn[rows] = True
            n_draws = drawn_X.shape[1]
            for chunk in chunks(len(rows), n_draws * gradient_size):
                yield _Batch(
                    rows=rows[chunk],
                    X=drawn_X[chunk],
                    offsets=drawn_offsets[chunk] + design.given_offset[rows[chunk], None],
                    observed=None,
                )

        with self._row_groups(design) as groups:
            for group in groups:
                undrawn_rows = group.rows[~is_drawn[group.rows]]
                for chunk in chunks(len(undrawn_rows), gradient_size):
                    rows = undrawn_rows[chunk]
                    yield _Batch(
                        rows=rows,
                        X=design.X[rows, None],
                        offsets=design.offset[rows, None],
                        observed=group.observed,
                    )

    def _params_in_use(self, scale: ResponseScale) -> Mask:
        """Return which parameters the scale's values depend on.

        That is all of them, except that an ordinal model's linear scale leaves out the thresholds.
        """
        space = self.setup.plan.space
        is_slope = space.term_of != space.intercept
        return is_slope | scale.counts_constant

    # Predictions

    def _mixture_of_batch(self, batch: _Batch, params: Floats, scale: ResponseScale) -> Mixture:
        """Return the linear predictors of the rows' draws, which have equal shares.

        A draw in which some term is undefined has no share. A row with only such draws gets NaN.
        """
        coefficients = self.setup.dataset.layout.matrix(params * self._params_in_use(scale))
        eta = batch.X @ coefficients
        eta += batch.offsets[..., None]

        is_possible = np.all(np.isfinite(eta), axis=2)
        with np.errstate(invalid="ignore"):
            shares = is_possible / is_possible.sum(axis=1, keepdims=True)
        eta[~is_possible] = 0.0
        return Mixture(batch.rows, eta, shares)

    def _mixtures_of_design(
        self, design: Design, table: Table, scale: ResponseScale, quiet: bool = False
    ) -> Iterator[Mixture]:
        """Yield the rows' mixtures, and warn of rows without a prediction unless `quiet`."""
        # Each row's first linear predictor is kept, only to show which rows have a prediction.
        first_eta = np.full(len(design.X), np.nan)
        for batch in self._batches(design, table, scale):
            average = self.params_for(batch.observed)
            if average is None:
                continue
            params, _ = average
            mixture = self._mixture_of_batch(batch, params, scale)
            first_eta[batch.rows] = mixture.mean(mixture.eta)[:, 0]
            yield mixture
        if not quiet:
            self._warn_of_gaps(first_eta, design)

        # A last mixture, with shares of NaN, overrides the rows that the data cannot estimate.
        filled_design = self._with_mean_columns(design, table)
        is_unestimable = self._find_unestimable(filled_design, ~np.isnan(first_eta), quiet=quiet)
        rows = np.flatnonzero(is_unestimable)
        yield Mixture(
            rows,
            eta=np.zeros((len(rows), 1, scale.link.equations)),
            shares=np.full((len(rows), 1), np.nan),
        )

    def _with_mean_columns(self, design: Design, table: Table) -> Design:
        """Return the design in which an imputed row has the mean of the columns of its draws.

        It serves only to find the rows that cannot be estimated, so the work is skipped if the
        fitted columns obey no linear relation.
        """
        if self._gap_filler is None or not self.null_space_for(None).relations:
            return design
        X = design.X.copy()
        for rows, drawn_X, _ in self._gap_draws(table):
            X[rows] = np.ma.masked_invalid(drawn_X).mean(axis=1).filled(0.0)
        return replace(design, X=X)

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        design, table = self._new_design(rows)
        return table.index, self._mixtures_of_design(design, table, scale)

    def predict_held_out(self, design: Design, table: Table) -> tuple[Floats, Floats]:
        """Return linear predictors that stand for each row's mixture, and absorbed effects of zero.

        Both have shape (n_rows, n_equations). No warning is given.
        """
        mixtures = self._mixtures_of_design(design, table, self._scale, quiet=True)
        mean_values, mean_eta = mixture_means(mixtures, self._scale, len(design.X))
        eta = self._scale.equivalent_predictors(mean_values, mean_eta)
        return eta, np.zeros(eta.shape)

    # Standard errors

    def _estimates_on_link_scale(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[Pooled, pd.Index, Noise]:
        design, table = self._new_design(rows)
        estimates = Pooled.blank(len(design.X), scale.width)
        for batch in self._batches(design, table, scale):
            inference = self.average_for(batch.observed, self.inference.se)
            if inference is not None:
                batch_estimates = self._estimates_of_batch(inference, design, batch, scale)
                estimates.assign(batch.rows, batch_estimates)

        first_values = estimates.value[:, 0]
        self._warn_of_gaps(first_values, design)
        estimates.se[np.isnan(estimates.value)] = np.nan
        filled_design = self._with_mean_columns(design, table)
        is_unestimable = self._find_unestimable(filled_design, is_predicted=~np.isnan(first_values))
        estimates = estimates.without(is_unestimable[:, None])

        noise = partial(self._observation_variances, design, table, are_own_rows=rows.exog is None)
        return on_interval_scale(estimates, scale), table.index, noise

    def _estimates_of_batch(
        self, inference: Inference, design: Design, batch: _Batch, scale: ResponseScale
    ) -> Pooled:
        """Return the values of a batch, row after row, with errors by the delta method."""
        values, gradients = self._values_and_gradients(batch, inference.params, scale)

        # Calibrated intervals are those of the union model, which has every term. It can predict
        # these rows itself, unless it has terms that no candidate has, and that they may lack.
        union_has_same_terms = len(inference.covered_columns) == len(inference.columns)
        if isinstance(inference, Calibrated) and union_has_same_terms:
            union = inference.union
            union_values, gradients = self._values_and_gradients(batch, union.params, scale)
            union_estimates = replace(union.contrasts(gradients), value=union_values)
            return inference.corrected(values, union_estimates, gradients)

        row_of_value = np.repeat(batch.rows, scale.width)
        return self._pooled_contrasts(inference, design, row_of_value, gradients).moved_to(values)

    def _values_and_gradients(
        self, batch: _Batch, params: Floats, scale: ResponseScale
    ) -> tuple[Floats, Floats]:
        """Return the mean values over the rows' draws, and their gradients in the parameters.

        Returns
        -------
        values : ndarray of shape (n_rows * n_values,)
        gradients : ndarray of shape (n_rows * n_values, n_params)
        """
        mixture = self._mixture_of_batch(batch, params, scale)
        values = mixture.mean(scale.values(mixture.eta))

        # By the chain rule, summed over the draws. The axes are rows g, draws k, values c,
        # equations j and columns p.
        weighted_slopes = scale.slopes(mixture.eta) * np.nan_to_num(mixture.shares)[..., None, None]
        by_column_and_equation = np.einsum(
            "gkcj,gkp->gcpj", weighted_slopes, np.nan_to_num(batch.X), optimize=True
        )
        layout = self.setup.dataset.layout
        gradients = layout.gradients(by_column_and_equation) * self._params_in_use(scale)
        return values.ravel(), gradients.reshape(values.size, -1)


def predictor_of(
    setup: Setup, inference: Inference, aliasing: Aliasing | None = None
) -> AveragePredictor:
    """Return the predictor of an average of coefficients, of the kind that its model needs."""
    if aliasing is None:
        aliasing = Aliasing(setup, inference.estimates[0])
    has_several_predictors = bool(setup.plan.model.link.shape)
    if has_several_predictors:
        return MultiEquationPredictor(setup, inference, aliasing)
    return AveragePredictor(setup, inference, aliasing)
