"""Match the user's own weights to the candidates.

The user may pass weights to ``fit`` in place of a method. An array is matched to the candidates by
position. A Series is matched by its labels, which name each candidate's terms as
``model.fit().weights`` does. The weights of a regularized fit also have labels for ridge fits.

In every case the result is a plan with a fixed list of candidates, so that a repeat of the fit on
other rows gives each weight to the same model.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..candidates import UNION, Rule, listed_rule
from ..candidates.regularized.ridges import RIDGE_PENALTIES, ridge_label
from ..candidates.regularized.search import listed_with_ridges
from ..candidates.space import Space
from ..checks import listing
from ..exceptions import MamissError
from ..missing.summary import DataSummary
from ..pipeline import Plan
from ..weighting import criterion_of
from .searches import obstacle_to_regularizing

_PENALTY_OF_RIDGE_LABEL = {ridge_label(penalty): penalty for penalty in RIDGE_PENALTIES}


def names_ridge_fits(weights: object) -> bool:
    """Return whether the weights are a Series in which some label names a ridge fit."""
    if not isinstance(weights, pd.Series):
        return False
    return bool(weights.index.isin(_PENALTY_OF_RIDGE_LABEL).any())


def with_ridge_weights(plan: Plan, data: DataSummary, weights: pd.Series) -> Plan:
    """Return the plan whose candidates are the subsets and ridge fits that the labels name."""
    obstacle = obstacle_to_regularizing(data, plan.strategy, criterion=None)
    if obstacle:
        raise MamissError(f"Your weights name a ridge fit, which is not valid here: {obstacle}.")

    is_ridge = weights.index.isin(_PENALTY_OF_RIDGE_LABEL)
    subsets = _candidates_from_labels(plan.space, weights.index[~is_ridge])
    penalties = weights.index[is_ridge].map(_PENALTY_OF_RIDGE_LABEL).to_numpy(float)
    search = partial(listed_with_ridges, subsets, penalties)
    rule = replace(UNION, name="listed", label="regularized", search=search)

    # The subsets are fitted first, and then the ridges.
    ordered_weights = np.r_[weights[~is_ridge], weights[is_ridge]]
    return replace(plan, rule=rule, criterion=criterion_of(ordered_weights))


def check_takes_own_weights(rule: Rule) -> None:
    """Refuse the user's weights for a search that finds its candidates only as it weights them."""
    if rule.search is not None:
        raise MamissError(
            "Regularized candidates are found by their own search, so your weights need their "
            "labels. Pass a Series such as model.fit().weights."
        )


def with_matched_weights(plan: Plan, candidates: Mask, weights: Any) -> Plan:
    """Return the plan with a fixed list of candidates, and the user's weights in the same order.

    Parameters
    ----------
    plan : Plan
        The plan so far.
    candidates : ndarray of bool of shape (n_candidates, n_terms)
        The candidates that the plan's rule has formed on these data.
    weights : array-like or Series
        The user's weights. A Series with an integer index counts as an array.
    """
    has_labels = isinstance(weights, pd.Series) and not pd.api.types.is_integer_dtype(weights.index)

    # An adaptive rule looks at the response, so the fit that gave these weights may have found
    # other candidates. The labels then say which are meant.
    if has_labels and plan.rule.adaptive:
        candidates = _candidates_from_labels(plan.space, weights.index)

    if len(weights) != len(candidates):
        raise MamissError(
            f"You gave {len(weights):,} weights for {len(candidates):,} candidates. Give one for "
            "each, or a Series that is labelled as model.fit().weights is."
        )

    if has_labels and not plan.rule.adaptive:
        if plan.space.formula.labels:  # The user listed the formulas.
            labels = list(plan.space.formula.labels)
        else:
            labels = list(plan.space.labels(candidates))
        weights = _in_order_of_labels(weights, labels)

    rule = listed_rule(candidates, plan.rule.label)
    return replace(plan, rule=rule, criterion=criterion_of(weights))


def _candidates_from_labels(space: Space, labels: pd.Index) -> Mask:
    """Return the candidates that the labels name, as a mask of shape (n_labels, n_terms)."""
    n_terms = len(space.always)
    named_terms = [space.find_terms(label, "A label of your weights") for label in labels]
    candidates = np.array(named_terms, dtype=bool).reshape(-1, n_terms)
    # A label need not name the `always` terms, or the main effects of an interaction.
    return space.with_margins(candidates)


def _in_order_of_labels(weights: pd.Series, labels: list[str]) -> pd.Series:
    """Return the weights in the order of the candidates' labels, or refuse other labels."""
    if list(weights.index) == labels:
        return weights
    if not weights.index.is_unique or set(weights.index) != set(labels):
        raise MamissError(
            f"The labels of your weights, {listing(weights.index, most=3)}, are not the "
            f"candidates' labels, {listing(labels, most=3)}. Correct them, or pass an array."
        )
    return weights[labels]
