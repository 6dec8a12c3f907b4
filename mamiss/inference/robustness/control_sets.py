"""The sets of controls over which a specification curve runs, and their weights in the fit.

A *term* is one summand of the formula. Every set has the effect's own term and the `always` terms,
and the other terms are the *optional controls*. The sets are a boolean matrix of shape
(n_sets, n_terms). An interaction comes only with its lower-order terms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Floats, Mask, without_repeats
from ...candidates.sampled.options import Sampled
from ...candidates.space import Space
from ...candidates.subsets import (
    AllSubsets,
    obeys_relations,
    subsets_up_to,
    term_relations,
    term_units,
)
from ...exceptions import MamissError
from ..candidates import CandidatePool

# Of the sets in a sample, at most this share are the fit's own leading candidates.
_LEADERS_SHARE = 0.2
# A sampled set is expected to have at most this share as many columns as there are rows.
_MAX_COLUMNS_PER_ROW = 0.25
# So many sets are drawn for each that is wanted, since some repeat or break a rule.
_DRAWS_PER_SET = 10


@dataclass(frozen=True)
class ControlSets:
    """Some sets of controls.

    Attributes
    ----------
    space : Space
        The terms, with the effect's own among those that are always in.
    terms : ndarray of bool of shape (n_sets, n_terms)
        The terms of each set.
    is_representative : ndarray of bool of shape (n_sets,)
        The sets that stand for all there are: every one, or else those drawn at random.
    is_sample : bool
        Whether there are more sets than these.
    """

    space: Space
    terms: Mask
    is_representative: Mask
    is_sample: bool

    def weights_in(self, pool: CandidatePool) -> Floats:
        """Return each set's weight in the fit, which is zero if it was no candidate."""
        weight_of_set: dict[bytes, float] = {}
        for m in np.flatnonzero((pool.weights > 0) & (pool.ridges == 0)):
            key = (pool.terms[m] & self.space.allowed).tobytes()
            weight_of_set[key] = weight_of_set.get(key, 0.0) + pool.weights[m]
        return np.array([weight_of_set.get(terms.tobytes(), 0.0) for terms in self.terms])


def space_with_effect(space: Space, term: int) -> Space:
    """Return the space in which every candidate has the effect's term."""
    return replace(space, always=space.with_margins(np.arange(space.n_terms) == term))


def rules_of(candidates: Any) -> AllSubsets:
    """Return the user's rules on which terms go together, without any limits of the search."""
    if not isinstance(candidates, AllSubsets | Sampled):
        return AllSubsets()
    return AllSubsets(
        blocks=candidates.blocks, exclude=candidates.exclude, requires=candidates.requires
    )


def all_sets(space: Space, rules: AllSubsets, limit: int) -> ControlSets | None:
    """Return every set that obeys the rules, or None if there are more than `limit`."""
    terms = subsets_up_to(rules, space, limit)
    if isinstance(terms, int):
        return None
    _check_some(terms)
    return ControlSets(space, terms, np.ones(len(terms), dtype=bool), is_sample=False)


def sampled_sets(
    space: Space,
    rules: AllSubsets,
    n_sets: int,
    n_rows: int,
    pool: CandidatePool,
    rng: np.random.Generator,
) -> ControlSets:
    """Return the smallest and the largest set, the fit's leading candidates, and random sets.

    A random set has each control with the probability of a half, or less if the rows are few.
    """
    relations = term_relations(rules, space)
    leaders = pool.leading(int(_LEADERS_SHARE * n_sets))
    leaders = leaders[pool.ridges[leaders] == 0]
    chosen = space.with_margins(np.vstack([space.always, space.allowed, pool.terms[leaders]]))
    chosen, _ = without_repeats(chosen[obeys_relations(chosen, relations)])

    n_optional_columns = space.n_live_columns[space.optional].sum()
    probability = min(0.5, _MAX_COLUMNS_PER_ROW * n_rows / n_optional_columns)
    n_draws = _DRAWS_PER_SET * n_sets
    drawn = np.zeros((n_draws, space.n_terms), dtype=bool)
    for unit in term_units(rules, space):
        drawn[:, unit] = rng.random((n_draws, 1)) < probability
    for term, required_terms in relations.required.items():
        drawn[:, sorted(required_terms)] |= drawn[:, [term]]
    drawn = space.with_margins(drawn)
    drawn = drawn[obeys_relations(drawn, relations)]

    terms, _ = without_repeats(np.vstack([chosen, drawn]))
    terms = terms[:n_sets]
    _check_some(terms)
    return ControlSets(space, terms, np.arange(len(terms)) >= len(chosen), is_sample=True)


def _check_some(terms: Mask) -> None:
    if len(terms) == 0:
        raise MamissError(
            "No set of controls with this term obeys the rules that you gave in candidates=. Put "
            "the term in always=, and relax those rules."
        )
