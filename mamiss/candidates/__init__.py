"""The rules that decide which terms each candidate has, which is step 2 of the pipeline.

A *term* is one summand of the formula, and a *candidate* is a set of terms. So a set of candidates
is a boolean matrix of shape (n_candidates, n_terms). The *union model* has every term of any
candidate. A *pattern* is the set of terms that a row of the data has.

This module turns the user's ``candidates=`` into a `Rule`. The rules themselves are in:

- `subsets`, for every subset of the terms;
- `sequences`, for nested candidates, and for one candidate for each pattern;
- `stepwise`, for the models on the forward and backward paths;
- `screened`, for groups of the terms that are most related to the response;
- `sampled` and `regularized`, the *searches*, which also fit and weight their candidates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Mask, largest_within_budget, unique_rows
from ..checks import check_choice
from ..flexible.options import Flexible, flexible_options
from .context import Context, Search, WeightedCandidates
from .regularized.search import regularize
from .sampled.options import Sampled
from .sampled.search import sample_subsets
from .screened import Screened, screened
from .sequences import nested_candidates, pattern_candidates
from .stepwise import stepwise
from .subsets import AllSubsets, all_subsets


@dataclass(frozen=True)
class Rule:
    """A way to form candidates.

    Attributes
    ----------
    name : str
        The name by which the code recognises the rule.
    label : str
        The name that a summary shows.
    generate : callable
        The function that returns the candidates, of shape (n_candidates, n_terms). For flexible,
        sampled and regularized candidates, it returns only the union model.
    adaptive : bool
        Whether the candidates depend on the response.
    is_unrestricted : bool
        Whether the rule could give any model in which each interaction has its lower-order terms.
    flexible : Flexible or None
        The options of flexible candidates. Those all have every term, and differ in their features
        and penalties.
    search : callable or None
        The function that forms, fits and weights the candidates, if the rule does all three.
    expected_terms : float or None
        The number of optional terms in a candidate that the user's prior expects.
    log_odds : float
        This prior's log odds for each optional term, ``log(k / (n - k))`` for k expected of n.
    budgeted : bool
        Whether "auto" chose the rule, so that its cost may be held to a budget.
    """

    name: str
    label: str
    generate: Callable[[Context], Mask]
    adaptive: bool = False
    is_unrestricted: bool = False
    flexible: Flexible | None = None
    search: Callable[[Search], WeightedCandidates] | None = None
    expected_terms: float | None = None
    log_odds: float = 0.0
    budgeted: bool = False

    def with_fixed_candidates(self, terms: Mask) -> Rule:
        """Return this rule, but generating the candidates `terms` whatever the data are."""
        return replace(self, generate=partial(_listed_candidates, terms))

    def with_patterns(self, max_candidates: int) -> Rule:
        """Return a rule that adds the commonest patterns, up to `max_candidates` in all."""
        generate = partial(_add_pattern_candidates, self.generate, max_candidates)
        return replace(self, generate=generate)


def _add_pattern_candidates(
    generate: Callable[[Context], Mask], max_candidates: int, context: Context
) -> Mask:
    """Return the candidates of `generate`, followed by one for each of the commonest patterns."""
    terms = generate(context)

    # After screening, the patterns are those of the terms that survived, so some may merge.
    is_used_term = np.any(terms, axis=0)
    patterns, pattern_codes = unique_rows(context.patterns & is_used_term)
    pattern_sizes = np.bincount(pattern_codes, weights=context.pattern_sizes).astype(int)

    n_more_candidates = max_candidates - len(terms)
    unit_costs = np.ones(len(pattern_sizes))
    is_common = largest_within_budget(pattern_sizes, unit_costs, n_more_candidates)
    common_context = replace(
        context, patterns=patterns[is_common], pattern_sizes=pattern_sizes[is_common]
    )
    return context.space.valid_candidates(np.vstack([terms, pattern_candidates(common_context)]))


def _listed_candidates(terms: Mask, context: Context) -> Mask:
    return terms


def _union_model(context: Context) -> Mask:
    return context.space.allowed[None]


def listed_rule(terms: Mask, label: str) -> Rule:
    """Return the rule that gives the candidates `terms`, whichever terms are allowed.

    The pipeline then drops any candidate that has a term which is not allowed.
    """
    return Rule(name="listed", label=label, generate=partial(_listed_candidates, terms))


UNION = Rule(name="union", label="union", generate=_union_model)

_RULES_WITHOUT_OPTIONS = {
    "nested": Rule(name="nested", label="nested", generate=nested_candidates),
    "patterns": Rule(
        name="patterns", label="patterns", generate=pattern_candidates, is_unrestricted=True
    ),
    "stepwise": Rule(
        name="stepwise", label="stepwise", generate=stepwise, adaptive=True, is_unrestricted=True
    ),
    "regularized": Rule(
        name="regularized",
        label="regularized",
        generate=_union_model,
        adaptive=True,
        search=regularize,
    ),
}
# Each of these names stands for an options object with its defaults.
_OPTIONS_BY_NAME = {"all": AllSubsets, "screened": Screened, "sampled": Sampled}


def rule_of(candidates: Any) -> Rule:
    """Return the rule for the user's `candidates`, which is a name or an options object."""
    flexible = flexible_options(candidates)
    if flexible is not None:
        return Rule(name="flexible", label="flexible", generate=_union_model, flexible=flexible)

    if isinstance(candidates, str) and candidates in _OPTIONS_BY_NAME:
        candidates = _OPTIONS_BY_NAME[candidates]()

    if isinstance(candidates, Sampled):
        return Rule(
            name="sampled",
            label="sampled",
            generate=_union_model,
            adaptive=True,
            search=partial(sample_subsets, candidates),
            expected_terms=candidates.expected_terms,
        )
    if isinstance(candidates, AllSubsets):
        has_default_options = candidates == AllSubsets()
        return Rule(
            name="all",
            label="all subsets",
            generate=partial(all_subsets, candidates),
            is_unrestricted=has_default_options,
            expected_terms=candidates.expected_terms,
        )
    if isinstance(candidates, Screened):
        generate = partial(screened, candidates)
        return Rule(name="screened", label="screened", generate=generate, adaptive=True)

    valid_names = ["auto", "all", "screened", *_RULES_WITHOUT_OPTIONS, "sampled", "flexible"]
    other_choices = (
        ", AllSubsets(), Sampled(), Screened() or Flexible(); a list of formulas goes in the "
        "formula argument"
    )
    check_choice("candidates", candidates, valid_names, other_choices)
    return _RULES_WITHOUT_OPTIONS[candidates]
