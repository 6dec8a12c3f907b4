"""The errors of predictions in a model in which each row has several linear predictors.

Ordinal and multinomial models are such. With one linear predictor, a row's mixture can be replaced
by one predictor that has the same mean. With several none will do, so the delta method is applied
to the mean values themselves.

In shapes, ``n_values`` counts what a row's predictors give, such as the probabilities of levels.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...planning.resolve import Setup
from ...spec.scale import ResponseScale
from ..errors.calibrated import Calibrated
from ..errors.pooling import Inference, Pooled
from ..identification.aliasing import Aliasing
from .averages import AveragePredictor
from .base import on_interval_scale
from .batches import Batch, RowGroup
from .mixtures import value_gradients
from .noise import widened
from .random_part import RandomRows


class MultiEquationPredictor(AveragePredictor):
    """The predictor of an average of coefficients, where each row has several linear predictors."""

    def _estimates_of_batch(
        self,
        inference: Inference,
        group: RowGroup,
        batch: Batch,
        scale: ResponseScale,
        reference: str,
        random_rows: RandomRows | None,
    ) -> Pooled:
        values, gradients = self._values_and_gradients(batch, inference.params, scale)

        # Calibrated intervals are those of the union model, which has every term. It can predict
        # these rows itself, unless it has terms that no candidate has, and that they may lack.
        union_has_same_terms = len(inference.covered_columns) == len(inference.columns)
        if isinstance(inference, Calibrated) and union_has_same_terms:
            union = inference.union
            union_values, gradients = self._values_and_gradients(batch, union.params, scale)
            union_estimates = replace(union.contrasts(gradients), value=union_values)
            estimates = inference.corrected(values, union_estimates, gradients)
        else:
            has_term = np.repeat(batch.has_term, scale.width, axis=0)
            estimates = self._contrasts(inference, group, has_term, gradients).moved_to(values)

        draws = self._draws_of_eta(batch, inference.params, scale)
        of_gaps = batch.leverages[:, None] * draws.variance(scale.values(draws.eta))
        return on_interval_scale(widened(estimates, of_gaps.ravel()), scale)

    def _values_and_gradients(
        self, batch: Batch, params: Floats, scale: ResponseScale
    ) -> tuple[Floats, Floats]:
        """Return the mean values over the rows' draws, and their gradients in the parameters.

        Returns
        -------
        values : ndarray of shape (n_rows * n_values,)
        gradients : ndarray of shape (n_rows * n_values, n_params)
        """
        mixture = self._draws_of_eta(batch, params, scale)
        values = mixture.mean(scale.values(mixture.eta))
        layout = self.setup.dataset.layout
        gradients = layout.gradients(value_gradients(mixture, scale, batch.X))
        gradients = gradients * self._params_in_use(scale)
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
