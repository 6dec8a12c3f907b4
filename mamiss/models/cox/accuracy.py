"""Scores of how well a Cox model's predictions order and fit the times, as `validate` reports them.

`Predicted` holds rows with their times and events, their linear predictors `eta` and their sampling
`weights`. Rows with the same `covariate_codes` count as tied in any ranking. A `Score` is a value
with each row's influence on it, from which its standard error follows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from ...arrays import Floats, Ints
from ...fitting.family import Family
from ...fitting.fits import Fits
from ...fitting.rows import Outcome
from ...fitting.validation.accuracy import (
    Predicted,
    Score,
    concordance_score,
    ranks_of,
    ratio,
    weight_ranked_below,
)
from ...fitting.validation.censoring import HorizonWeights
from ..glm.accuracy import calibration_intercept, probability_scores
from .response import as_survival, starts_of, strata_of
from .risk_sets import RiskSets

_LOGISTIC = Family.of("binomial")
# A risk is zero before its stratum's first event. This round figure keeps its log odds finite.
_SMALLEST_RISK = 1e-12


def partial_deviance(rows: Predicted) -> Score:
    """Return minus twice the partial log-likelihood, divided by the number of rows."""
    row_weights = rows.weights / rows.weights.mean()
    risk_sets = RiskSets(as_survival(rows.outcome), strata_of(rows.model_rows), row_weights)
    if not risk_sets.has_event.any():
        return rows.undefined_score()

    n_rows = len(row_weights)
    risks = risk_sets.evaluate(rows.eta[None])
    deviance = -2 * float(risks.loglike[0]) / n_rows

    # A row adds the term of its own event. Its risk also enlarges the denominators of all events at
    # which it is at risk, which to first order takes off its expected events.
    contributions = risk_sets.event_loglikes(risks, rows.eta) - risks.expected_events[:, 0]
    influence = -2 * (contributions - row_weights * contributions.mean()) / n_rows
    return Score(deviance, influence)


def concordance(rows: Predicted) -> Score:
    """Return Harrell's concordance, within strata.

    Each event is paired with every row that is at risk then and outlives it. The concordance is the
    share of pairs in which the event has the higher `eta`. A row that is censored at the time of an
    event counts as having outlived it.
    """
    outcome = as_survival(rows.outcome)
    strata = strata_of(rows.model_rows)

    # These arrays run over *records*, which are the rows and any copies of them.
    times = outcome.values
    has_event = outcome.has_event
    record_weights = rows.weights
    row_of_record: Ints = np.arange(len(strata))
    start = starts_of(outcome)
    if start is not None:
        # A row must not be paired with events up to its start. A copy that is censored at the
        # start, and has the opposite weight, cancels those pairs.
        times = np.r_[times, start]
        has_event = np.r_[has_event, np.zeros_like(has_event)]
        record_weights = np.r_[record_weights, -record_weights]
        row_of_record = np.tile(row_of_record, 2)

    # At one time, the events come before the censored records. Tied events form no pair.
    time_ranks = np.unique(times, return_inverse=True)[1]
    exit_order = 2 * time_ranks + ~has_event
    reversed_order = exit_order.max() - exit_order
    eta_ranks = ranks_of(rows.eta)[row_of_record]
    event_weights = record_weights * has_event

    # The results are floats, but NumPy's stubs give bincount an integer result even with weights.
    def count_pairs(cells: Ints) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return each row's weight of concordant pairs and of all pairs, within these cells."""
        record_cells = cells[row_of_record]
        later_with_lower_eta, all_later = _weights_of_later_records(
            exit_order, record_cells, eta_ranks, record_weights
        )
        earlier_with_lower_eta, all_earlier = _weights_of_later_records(
            reversed_order, record_cells, eta_ranks, event_weights
        )
        earlier_with_higher_eta = all_earlier - earlier_with_lower_eta

        # A record is in pairs both as the event, and as the one that outlives an earlier event.
        concordant_pairs = (
            event_weights * later_with_lower_eta + record_weights * earlier_with_higher_eta
        )
        all_pairs = event_weights * all_later + record_weights * all_earlier
        return np.bincount(row_of_record, concordant_pairs), np.bincount(row_of_record, all_pairs)

    return concordance_score(count_pairs, strata, rows.covariate_codes)


def _weights_of_later_records(
    order: Ints, cells: Ints, ranks: Ints, record_weights: Floats
) -> Floats:
    """Return for each record two sums of weights, over those in its cell with a higher `order`.

    The result has the shape (2, n_records). The first sum is over those with a lower rank, where
    ties count half, and the second is over all of them.

    To avoid a loop over pairs, each pair is counted at the highest bit in which its two orders
    differ. The two agree in all higher bits, and the later one has this bit set.
    """
    sums = np.zeros((2, len(order)))
    n_orders = order.max() + 1
    for bit in range(int(order.max()).bit_length()):
        bit_value = (order >> bit) & 1
        higher_bits = order >> (bit + 1)
        block_codes = np.unique(cells * n_orders + higher_bits, return_inverse=True)[1]
        sums_over_later = np.array(
            weight_ranked_below(block_codes, ranks, record_weights * bit_value)
        )
        sums += sums_over_later * (1 - bit_value)
    return sums


def calibration_slope(fits: Fits, scale: float) -> Score:
    """Return the slope on the predictor, given a Cox fit on the predictor divided by `scale`."""
    problem = fits.problem
    risk_sets = RiskSets.of(problem)
    eta = problem.Z @ fits.params[0] + problem.offset
    risks = risk_sets.evaluate(eta[None])

    row_scores, _ = risk_sets.scores(risks, problem.Z)
    influence = row_scores[:, 0] / risk_sets.information(risks, problem.Z)[0, 0]
    return Score(fits.params[0, 0] / scale, influence / scale)


def risk_scores(rows: Predicted, risks: Floats, censoring: HorizonWeights) -> dict[str, Score]:
    """Return the scores of the predicted `risks` of an event by a horizon.

    They are those of a logit for the cases and controls, under the weights that allow for
    censoring. So the calibration intercept is in log odds.
    """
    names = ("auc", "brier", "calibration_intercept", "observed_over_expected")
    if not censoring.is_identified:
        return dict.fromkeys(names, rows.undefined_score())

    is_known = censoring.is_case | censoring.is_control
    known_risks = risks[is_known]
    n_known = len(known_risks)
    known_rows = replace(
        rows,
        outcome=Outcome(1.0 * censoring.is_case[is_known]),
        model_rows=None,
        eta=logit(np.clip(known_risks, _SMALLEST_RISK, 1 - _SMALLEST_RISK)),
        offset=np.zeros(n_known),
        var_weights=np.ones(n_known),
        weights=censoring.weights[is_known],
        covariate_codes=_codes_within_strata(rows)[is_known],
    )
    known_scores = probability_scores(known_rows, known_risks)
    known_scores["calibration_intercept"] = calibration_intercept(_LOGISTIC, known_rows)

    scores = {}
    for name, score in known_scores.items():
        influence = np.zeros(len(risks))
        influence[is_known] = score.influence
        scores[name] = Score(score.value, censoring.total_influence(influence))
    scores["observed_over_expected"] = _observed_over_expected(rows, risks, censoring)
    return scores


def _codes_within_strata(rows: Predicted) -> Ints:
    """Return codes that rows share if they have the same covariates and the same baseline."""
    strata = strata_of(rows.model_rows)
    return rows.covariate_codes.astype(np.int64) * (strata.max() + 1) + strata


def _observed_over_expected(rows: Predicted, risks: Floats, censoring: HorizonWeights) -> Score:
    """Return the Kaplan-Meier risk over the mean predicted risk."""
    case_weights = censoring.weights * censoring.is_case
    if censoring.has_delayed_entry:
        # Those who lived to enter have low risks, so the plain mean would expect too few events.
        value, influence = ratio(case_weights, censoring.weights * risks)
        return Score(value, censoring.total_influence(influence))

    observed = ratio(case_weights, censoring.weights)
    expected = ratio(rows.weights * risks, rows.weights)
    value = np.divide(observed.value, expected.value)
    influence = censoring.total_influence(observed.influence) - value * expected.influence
    return Score(float(value), influence / expected.value)
