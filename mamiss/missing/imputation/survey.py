"""Deciding whether the sampling weights should be a predictor in the default imputer's models.

The weights stand for whatever the sampling depended on, so the imputer usually conditions on them.
The exception is sampling that depends on the response alone, as in a case-control study. That
leaves the distribution of the covariates given the response as it was. The weights would then
predict the response perfectly, and hide its relation to the covariates.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ...design.matrix import Design

# Weights whose range is at most this share of the largest are equal, up to rounding.
_CONSTANT_TOLERANCE = 1e-12

# With the rows sorted by response, standardised log weights that are unrelated to it have squared
# steps of 2 a row on average. A function of the response may have a hundredth of that.
_MAX_SQUARED_STEP_PER_ROW = 0.02
# It may also have a few jumps, as between cases and controls, whose squares sum to this much. That
# is allowed only in larger samples, where unrelated weights give ten times as much. All three are
# round figures.
_ALLOWANCE_FOR_JUMPS = 20
_ROWS_NEEDED_FOR_JUMPS = 100


def sampling_weight_predictor(design: Design) -> Floats | None:
    """Return the standardised logarithms of the sampling weights, of shape (n_rows,).

    Return None if there are no weights, or if they are all equal or a function of the response.
    """
    sample_weights = design.structure.sample_weights
    if sample_weights is None:
        return None
    if np.ptp(sample_weights) <= _CONSTANT_TOLERANCE * sample_weights.max():
        return None

    log_weights = np.log(sample_weights)
    standardised = (log_weights - log_weights.mean()) / log_weights.std()
    if _is_function_of_response(standardised, design):
        return None
    return standardised


def _is_function_of_response(standardised: Floats, design: Design) -> bool:
    """Return whether a column barely changes between rows with neighbouring responses.

    One jump between a share p of cases and the controls has a square of ``1 / (p * (1 - p))``, so
    case-control weights fail this test if the sample is small or the cases are very rare in it.
    """
    rows = np.flatnonzero(design.has_response)
    # Ties are shuffled, so that an order of the rows by weight cannot pass for smoothness.
    tie_breakers = np.random.default_rng(0).random(len(rows))
    order = np.lexsort((tie_breakers, *design.outcome.take(rows).sort_keys))
    steps = np.diff(standardised[rows[order]])

    limit = _MAX_SQUARED_STEP_PER_ROW * len(rows)
    if len(rows) > _ROWS_NEEDED_FOR_JUMPS:
        limit += _ALLOWANCE_FOR_JUMPS
    return bool(steps @ steps < limit)
