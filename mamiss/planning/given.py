"""Matching the user's own weights to candidates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..candidates import UNION, Rule, listed_rule
from ..candidates.regularized.ridges import PENALTIES, ridge_label
from ..candidates.regularized.search import listed_with_ridges
from ..candidates.space import Space
from ..checks import listing
from ..exceptions import MamissError
from ..missing.summary import DataSummary
from ..pipeline import Plan
from ..weighting import criterion_of
from .searches import against_regularizing

_RIDGES = {ridge_label(penalty): penalty for penalty in PENALTIES}


def has_ridges(weights: Any) -> bool:
    """Return whether the weights are labelled, and some label names a ridge fit."""
    return isinstance(weights, pd.Series) and bool(weights.index.isin(_RIDGES).any())


def with_ridges(plan: Plan, data: DataSummary, weights: pd.Series) -> Plan:
    """Return the plan with the subsets and the ridge fits that the weights' labels name."""
    if why := against_regularizing(data, plan.strategy, None):
        raise MamissError(f"Your weights name a ridge fit, which is not valid here: {why}.")
    is_ridge = weights.index.isin(_RIDGES)
    subsets = _named_candidates(plan.space, weights.index[~is_ridge])
    penalties = weights.index[is_ridge].map(_RIDGES).to_numpy(float)
    search = partial(listed_with_ridges, subsets, penalties)
    rule = replace(UNION, name="listed", label="regularized", search=search)
    criterion = criterion_of(np.r_[weights[~is_ridge], weights[is_ridge]])
    return replace(plan, rule=rule, criterion=criterion)


def check_listable(rule: Rule) -> None:
    """Refuse the user's weights for a search that finds its candidates only as it weights them."""
    if rule.search is not None:
        raise MamissError(
            "Regularized candidates are found by their own search, so your weights need their "
            "labels. Pass a Series such as model.fit().weights."
        )


def with_matched_weights(plan: Plan, candidates: Mask, weights: Any) -> Plan:
    """Return the plan with fixed candidates, given those (M, T) that its rule has formed."""
    labelled = isinstance(weights, pd.Series) and not pd.api.types.is_integer_dtype(weights.index)
    if labelled and plan.rule.adaptive:  # another fit's search may have found others
        candidates = _named_candidates(plan.space, weights.index)
    if len(weights) != len(candidates):
        raise MamissError(
            f"You gave {len(weights):,} weights for {len(candidates):,} candidates. Give one for "
            "each, or a Series that is labelled as model.fit().weights is."
        )
    if labelled and not plan.rule.adaptive:
        labels = plan.space.formula.labels or plan.space.labels(candidates)
        weights = _in_order(weights, list(labels))
    rule = listed_rule(candidates, plan.rule.label)
    return replace(plan, rule=rule, criterion=criterion_of(weights))


def _named_candidates(space: Space, labels: pd.Index) -> Mask:
    named = [space.find(label, "A label of your weights") for label in labels]
    return space.with_margins(np.array(named, dtype=bool).reshape(-1, len(space.always)))


def _in_order(weights: pd.Series, labels: list[str]) -> pd.Series:
    if list(weights.index) == labels:
        return weights
    if not weights.index.is_unique or set(weights.index) != set(labels):
        raise MamissError(
            f"The labels of your weights, {listing(weights.index, 3)}, are not the "
            f"candidates' labels, {listing(labels, 3)}. Correct them, or pass an array."
        )
    return weights[labels]
