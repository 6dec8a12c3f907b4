"""How well predicted hazard ratios order and fit the times."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...fitting.fits import Fits
from ...fitting.validation.accuracy import Predicted, Score, concordant, lower_ranks, ranks_of
from .response import as_survival, starts_of, strata_of
from .risk_sets import RiskSets


def partial_deviance(rows: Predicted) -> Score:
    """Minus twice the partial log-likelihood, for each row."""
    weights = rows.weights / rows.weights.mean()
    sets = RiskSets(as_survival(rows.outcome), strata_of(rows.model_rows), weights)
    if not sets.died.any():
        return rows.undefined()
    state, n = sets.state(rows.eta[None]), len(weights)
    # A row adds its own term, and its risk to the totals of others.
    parts = sets.terms(state, rows.eta) - state.expected[:, 0]
    return Score(-2 * float(state.loglike[0]) / n, -2 * (parts - weights * parts.mean()) / n)


def concordance(rows: Predicted) -> Score:
    """Harrell's, within strata. A row censored at the time of an event has outlived it."""
    outcome, strata = as_survival(rows.outcome), strata_of(rows.model_rows)
    times, died, weights, owner = outcome.values, outcome.died, rows.weights, np.arange(len(strata))
    if (start := starts_of(outcome)) is not None:
        # A copy that is censored at the start, with the opposite weight, takes off earlier events.
        times, died, weights = (
            np.r_[times, start],
            np.r_[died, died & False],
            np.r_[weights, -weights],
        )
        owner = np.tile(owner, 2)
    order = 2 * np.unique(times, return_inverse=True)[1] + ~died
    ranks, events = ranks_of(rows.eta)[owner], weights * died

    def pairs(cells: Ints) -> tuple[Floats, Floats]:
        lower, later = _among_later(order, cells[owner], ranks, weights)
        beneath, earlier = _among_later(order.max() - order, cells[owner], ranks, events)
        won = events * lower + weights * (earlier - beneath)
        return np.bincount(owner, won), np.bincount(owner, events * later + weights * earlier)

    return concordant(pairs, strata, rows.kinds)


def _among_later(order: Ints, strata: Ints, ranks: Ints, weights: Floats) -> Floats:
    """`lower_ranks` among the rows of a later order. Each pair meets at its highest unlike bit."""
    found = np.zeros((2, len(order)))
    for bit in range(int(order.max()).bit_length()):
        late = (order >> bit) & 1
        cells = np.unique(strata * (order.max() + 1) + (order >> bit + 1), return_inverse=True)[1]
        found += np.array(lower_ranks(cells, ranks, weights * late)) * (1 - late)
    return found


def slope_of(fits: Fits, scale: float) -> Score:
    """From a Cox fit on the predictor alone, whose column has this `scale`."""
    sets, Z = RiskSets.of(fits.problem), fits.problem.Z
    state = sets.state((Z @ fits.params[0] + fits.problem.offset)[None])
    influence = sets.scores(state, Z)[0][:, 0] / sets.information(state, Z)[0, 0]
    return Score(fits.params[0, 0] / scale, influence / scale)
