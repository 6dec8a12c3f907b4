"""Which terms each candidate has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Mask, commonest, unique_rows
from ..checks import check_choice
from ..flexible.options import Flexible, flexible_options
from .context import Context, Found, Search
from .regularized.search import regularize
from .sampled.options import Sampled
from .sampled.search import sample_subsets
from .screened import Screened, screened
from .sequences import nested, patterns
from .stepwise import stepwise
from .subsets import AllSubsets, all_subsets


@dataclass(frozen=True)
class Rule:
    """A way to form candidates. `adaptive` rules look at the response.

    An `open` rule could give any model that respects marginality. Under `flexible` options every
    candidate has all the terms, and they differ in their features and penalties. A `search`
    also fits and weights its candidates. `expected_terms` is a prior on their size, and `log_odds`
    what that gives each optional term of the whole formula. A `budgeted` rule was chosen by "auto".
    """

    name: str
    label: str
    generate: Callable[[Context], Mask]
    adaptive: bool = False
    open: bool = False
    flexible: Flexible | None = None
    search: Callable[[Search], Found] | None = None
    expected_terms: float | None = None
    log_odds: float = 0.0
    budgeted: bool = False

    def fixed(self, terms: Mask) -> Rule:
        return replace(self, generate=partial(_listed, terms))

    def with_patterns(self, most: int) -> Rule:
        """The commonest patterns join the candidates, until those number `most`."""
        return replace(self, generate=partial(_with_patterns, self.generate, most))


def _with_patterns(generate: Callable[[Context], Mask], most: int, context: Context) -> Mask:
    terms = generate(context)
    # After screening, the patterns are those of the terms that survived.
    distinct, which = unique_rows(context.patterns & terms.any(axis=0))
    sizes = np.bincount(which, context.sizes).astype(int)
    kept = commonest(sizes, np.ones(len(sizes)), most - len(terms))
    seen = replace(context, patterns=distinct[kept], sizes=sizes[kept])
    return context.space.tidy(np.vstack([terms, patterns(seen)]))


def _listed(terms: Mask, context: Context) -> Mask:
    return terms


def _every_term(context: Context) -> Mask:
    return context.space.allowed[None]


def listed_rule(terms: Mask, label: str) -> Rule:
    """The same matrix whatever terms are allowed; the pipeline drops those that are not."""
    return Rule("listed", label, partial(_listed, terms))


UNION = Rule("union", "union", _every_term)
_PLAIN = {
    "nested": Rule("nested", "nested", nested),
    "patterns": Rule("patterns", "patterns", patterns, open=True),
    "stepwise": Rule("stepwise", "stepwise", stepwise, adaptive=True, open=True),
    "regularized": Rule("regularized", "regularized", _every_term, True, search=regularize),
}
_WITH_OPTIONS: dict[str, tuple[str, type, Callable[..., Mask], bool]] = {
    "all": ("all subsets", AllSubsets, all_subsets, False),
    "screened": ("screened", Screened, screened, True),
}


def rule_of(candidates: Any) -> Rule:
    """The rule that a name or an options object stands for."""
    if flexible := flexible_options(candidates):
        return Rule("flexible", "flexible", _every_term, flexible=flexible)
    if isinstance(candidates, str) and candidates == "sampled":
        candidates = Sampled()
    if isinstance(candidates, Sampled):
        search, expected = partial(sample_subsets, candidates), candidates.expected_terms
        return Rule("sampled", "sampled", _every_term, True, search=search, expected_terms=expected)
    for name, (label, options, generate, adaptive) in _WITH_OPTIONS.items():
        if isinstance(candidates, str) and candidates == name:
            candidates = options()
        if isinstance(candidates, options):
            rule = Rule(
                name, label, partial(generate, candidates), adaptive, candidates == AllSubsets()
            )
            return replace(rule, expected_terms=getattr(candidates, "expected_terms", None))
    check_choice(
        "candidates",
        candidates,
        ["auto", *_WITH_OPTIONS, *_PLAIN, "sampled", "flexible"],
        ", AllSubsets(), Sampled(), Screened() or Flexible(); a list of formulas goes in the "
        "formula argument",
    )
    return _PLAIN[candidates]
