"""Predictions beside the responses that they did not see, and their scores.

The predictions come from the folds of a cross-validation, or are those of a second cohort. A score,
such as the deviance or the AUC, comes with each row's *influence*, which is that row's part of the
score's error to first order. The standard error follows from those. The *union model* has every
term, and serves as a benchmark. A *unit* is a set of rows that depend on each other.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, compact_codes
from ...fitting.errors.survey import Survey
from ...fitting.validation.accuracy import Predicted, Score
from ...fitting.validation.censoring import HorizonWeights
from ...spec.model import ModelSpec
from ...spec.protocols import HasSurvivalCurves

# The positions of the two models on the first axis of the predictions.
AVERAGE = 0
UNION_MODEL = 1

# The square of a larger influence would come near the largest float, which is about 1e308.
_LARGEST_INFLUENCE = 1e150


@dataclass(frozen=True)
class Units:
    """How the rows depend on each other.

    Attributes
    ----------
    codes : ndarray of shape (n_rows,)
        Each row's unit.
    survey : Survey or None
        The design of a survey, whose variance the scores then have.
    is_serial : bool
        Whether the units are periods in order, so that neighbours depend on each other too.
    survey_factors : ndarray of shape (n_rows,) or None
        What each row's influence is multiplied by in a survey, so that copies count as one row.
    """

    codes: Ints
    survey: Survey | None = None
    is_serial: bool = False
    survey_factors: Floats | None = None

    def sums(self, influence: Floats, rows: Ints) -> Floats:
        """Return the sum within each unit of the `influence` of these rows."""
        return np.bincount(compact_codes(self.codes[rows]), weights=influence).astype(float)

    def standard_error(self, influence: Floats, rows: Ints) -> float:
        """Return the standard error of a score, from the `influence` of each of these rows on it.

        The predictions are taken as fixed. With the sums s of the influences within G units, the
        variance is ``G / (G - 1) * sum(s ** 2)``. If the units are periods, Newey and West's terms
        for neighbouring periods are added. A survey has the variance of its design instead.
        """
        from statsmodels.stats.sandwich_covariance import S_hac_simple

        unit_sums = self.sums(influence, rows)
        n_units = len(unit_sums)
        # The negated comparison catches NaN too.
        if n_units < 2 or not np.abs(unit_sums).max() < _LARGEST_INFLUENCE:
            return np.nan

        if self.survey is not None:
            if self.survey_factors is not None:
                influence = influence * self.survey_factors[rows]
            variance = self.survey.take(rows).meat(influence[:, None])[0, 0]
            return float(np.sqrt(variance))

        n_lags = 0
        if self.is_serial:
            newey_west_lags = int(4 * (n_units / 100) ** (2 / 9))  # their rule of thumb
            n_lags = min(newey_west_lags, n_units - 2)
        sum_of_squares = S_hac_simple(unit_sums, nlags=n_lags).item()
        return float(np.sqrt(max(sum_of_squares, 0) * n_units / (n_units - 1)))


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The rows of a validation, with their responses and predictions.

    Attributes
    ----------
    model : ModelSpec
        The kind of model, which defines the scores.
    index : Index
        The labels of the user's rows.
    used_rows : ndarray of shape (n_rows,)
        The positions in `index` of the rows to which all the other arrays refer.
    rows : Predicted
        Their responses, offsets and weights. `predictions_by_repeat` replaces its `eta`.
    strata : ndarray of shape (n_rows,) or None
        The strata of a Cox model.
    etas : ndarray of shape (2, n_repeats, n_rows, n_equations)
        The linear predictors of the average and of the union model, with NaN for none.
    risks : ndarray of shape (2, n_repeats, n_rows)
        Their risks of an event by the `horizon`. Without one they are NaN.
    horizon : float or None
    start : float or None
        With delayed entry, the risks are those of the people who are alive at this time.
    is_scored, complete : ndarray of bool of shape (n_rows,)
        Which rows have a response and a prediction, and which have every covariate.
    units : Units
    is_refitted : bool
        Whether the predictions come from fits to the other scored rows, and not from one fixed fit.
    """

    model: ModelSpec
    index: pd.Index
    used_rows: Ints
    rows: Predicted
    strata: Ints | None
    etas: Floats
    risks: Floats
    horizon: float | None
    start: float | None
    is_scored: Mask
    complete: Mask
    units: Units
    is_refitted: bool

    @cached_property
    def has_union(self) -> bool:
        """Whether the union model predicts every scored row, so that its scores are comparable."""
        if self.horizon is not None and np.isnan(self.risks[UNION_MODEL][:, self.is_scored]).any():
            return False
        return not np.isnan(self.etas[UNION_MODEL][:, self.is_scored]).any()

    @property
    def predicted_values(self) -> Floats:
        """What the average predicts, of shape (n_repeats, n_rows, n_values): risks, if any."""
        if self.horizon is not None:
            return self.risks[AVERAGE][..., None]
        return self.model.response_scale.values(self.etas[AVERAGE])

    def predictions_by_repeat(self, rows: Ints, union: bool = False) -> list[Predicted]:
        """Return these rows with their predictions, once for each repeat.

        The predictions are those of the average, or with `union` those of the union model.
        """
        every_row = self.rows
        outcome = every_row.outcome.take(rows)
        model_rows = None if every_row.model_rows is None else every_row.model_rows.take(rows)
        sample_weights = every_row.weights[rows]
        eta_shape = (len(rows), *self.model.link.shape)
        return [
            Predicted(
                outcome=outcome,
                model_rows=model_rows,
                eta=eta[rows].reshape(eta_shape),
                offset=every_row.offset[rows],
                var_weights=every_row.var_weights[rows],
                weights=sample_weights / sample_weights.max(),
                covariate_codes=every_row.covariate_codes[rows],
            )
            for eta in self.etas[UNION_MODEL if union else AVERAGE]
        ]

    def censoring(self, rows: Ints) -> HorizonWeights | None:
        """Return the weights of these rows at the horizon, or None if there is no horizon."""
        if self.horizon is None:
            return None
        assert isinstance(self.model, HasSurvivalCurves)
        outcome = self.rows.outcome.take(rows)
        return self.model.horizon_weights(
            outcome, self.rows.weights[rows], self.horizon, self.start
        )

    def scores(self, rows: Ints, union: bool = False) -> dict[str, Score]:
        """Return the model's scores on these rows by name, each averaged over the repeats."""
        model = self.model
        censoring = self.censoring(rows)
        risks_by_repeat = self.risks[UNION_MODEL if union else AVERAGE]

        by_repeat = []
        mean_scores = {}
        # The validation's warnings explain any score that is not finite.
        with np.errstate(all="ignore"):
            for repeat, predicted in enumerate(self.predictions_by_repeat(rows, union)):
                scores = model.accuracy(predicted)
                if censoring is not None:
                    assert isinstance(model, HasSurvivalCurves)
                    scores |= model.risk_accuracy(
                        predicted, risks_by_repeat[repeat, rows], censoring
                    )
                by_repeat.append(scores)

            for name in by_repeat[0]:
                value = np.mean([scores[name].value for scores in by_repeat])
                influence = np.mean([scores[name].influence for scores in by_repeat], axis=0)
                mean_scores[name] = Score(float(value), influence)
        return mean_scores
