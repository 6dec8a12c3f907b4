"""The rule whose candidates are all the subsets of the optional terms.

An `always` term is in every candidate, and the other terms are *optional*. An interaction appears
only with its *margins*, which are those of its lower-order terms that the formula has. The user may
add further constraints in `AllSubsets`. A *unit* is a set of optional terms that enter or leave
together: one of the user's blocks, or else a single term.

The candidates are a boolean matrix of shape (n_candidates, n_terms). The sampler of subsets obeys
the same constraints, and reads them from `term_relations` and `term_units`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import permutations
from math import comb
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Ints, Mask
from ..checks import check_count, listing
from ..exceptions import MamissError
from .context import Context, candidate_limit, check_limits, too_many_candidates_error
from .space import Space

# Subsets of more terms than this are not counted, since 2**60 is already far beyond any limit.
_MAX_COUNTED_TERMS = 60


@dataclass(frozen=True)
class AllSubsets:
    """One candidate for each subset of the optional terms.

    An interaction appears only with those of its lower-order terms that the
    formula has.

    Parameters
    ----------
    max_terms : int, optional
        The largest number of optional terms in a candidate. The intercept and the
        `always` terms are not counted, and each term of a block is.
    blocks : list, optional
        Groups of terms that enter or leave together, each a right-hand side or a
        list of terms.
    min_terms : int, optional
        The smallest number of optional terms, counted in the same way.
    exclude : list of tuples, optional
        Terms that are never together: a candidate has at most one of each tuple.
    requires : dict, optional
        For a term, the term or list of terms that must be with it, as in
        ``{"I(x**2)": "x"}``.
    expected_terms : float, optional
        A prior on size, for AIC, AICc and BIC: each of the p optional terms belongs with
        probability ``expected_terms / p``. Without it every subset is equally likely, which favours
        models with about half of the terms.

    Examples
    --------
    >>> from mamiss import AllSubsets, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> rule = AllSubsets(blocks=["x3 + x4"])
    >>> ModelAverage.from_formula("y ~ .", data, candidates=rule).fit().weights.index
    Index(['1', 'x2', 'x3 + x4', 'x2 + x3 + x4'], ...)
    """

    max_terms: int | None = None
    blocks: Sequence[str | Sequence[str]] | None = None
    _: KW_ONLY
    min_terms: int | None = None
    exclude: Sequence[Sequence[str]] | None = None
    requires: Mapping[str, str | Sequence[str]] | None = field(default=None, hash=False)
    expected_terms: float | None = None

    def __post_init__(self) -> None:
        # The user's lists and dicts are copied, so that changing them later has no effect here.
        if self.expected_terms is not None:
            _check_expected_terms(self.expected_terms)
        if self.min_terms is not None:
            check_count("AllSubsets(min_terms=...)", self.min_terms, least=0)
        if self.exclude is not None:
            object.__setattr__(self, "exclude", _checked_exclude(self.exclude))
        if self.requires is not None:
            object.__setattr__(self, "requires", _checked_requires(self.requires))
        if self.max_terms is not None:
            check_count("AllSubsets(max_terms=...)", self.max_terms, least=0)
        if self.blocks is not None:
            object.__setattr__(self, "blocks", _checked_blocks(self.blocks))


def _check_expected_terms(expected_terms: object) -> None:
    if not (isinstance(expected_terms, Real) and 0 < float(expected_terms) < np.inf):
        raise MamissError(f"expected_terms must be a positive number, not {expected_terms!r}.")


def _checked_exclude(exclude: object) -> tuple[tuple[str, ...], ...]:
    def has_several_terms(group: object) -> bool:
        return isinstance(group, list | tuple | set) and len(group) > 1

    if not (isinstance(exclude, list | tuple) and all(map(has_several_terms, exclude))):
        raise MamissError(
            "exclude must be a list of tuples of terms that are never together, such as "
            f"[('a', 'b')], not {exclude!r}."
        )
    return tuple(tuple(group) for group in exclude)


def _checked_requires(requires: object) -> dict[str, Any]:
    if not isinstance(requires, Mapping):
        raise MamissError(f"requires must be a dict such as {{'I(x**2)': 'x'}}, not {requires!r}.")
    return dict(requires)


def _checked_blocks(blocks: object) -> tuple[Any, ...]:
    if not isinstance(blocks, list | tuple):
        raise MamissError(
            f"blocks must be a list of groups, such as ['x1 + x2', 'x3 + x4'], not {blocks!r}."
        )
    return tuple(tuple(block) if isinstance(block, list) else block for block in blocks)


def all_subsets(options: AllSubsets, context: Context) -> Mask:
    """Return every subset that obeys the options, or refuse if there are too many or none."""
    space = context.space
    n_columns = len(space.columns(space.allowed))
    check_limits(n_candidates=1, n_columns=n_columns)

    subsets = subsets_up_to(options, space, limit=candidate_limit(n_columns))
    if isinstance(subsets, int):
        raise too_many_candidates_error(subsets, n_columns)
    if len(subsets) == 0:
        raise no_subset_error(options)
    return subsets


def no_subset_error(options: object) -> MamissError:
    """Return the error for constraints that contradict each other."""
    return MamissError(
        f"No candidate obeys all of {options}, beside the terms in always= and the lower-order "
        "terms that an interaction needs. Relax one of these rules."
    )


# The constraints, with each term given by its position


class Relations(NamedTuple):
    """The constraints between terms. A term that has none maps to an empty set.

    Attributes
    ----------
    required : dict of int to set of int
        For a term, those that must be with it: its margins, and any that the user named.
    rivals : dict of int to set of int
        For a term, those that must not be with it.
    """

    required: defaultdict[int, set[int]]
    rivals: defaultdict[int, set[int]]


def term_relations(options: AllSubsets, space: Space) -> Relations:
    """Return which terms require each other, and which exclude each other."""

    def positions_of(terms: str | Sequence[str], option: str) -> list[int]:
        return np.flatnonzero(space.find_terms(terms, option)).tolist()

    required: defaultdict[int, set[int]] = defaultdict(set)
    for term, margins in space.requires.items():
        required[term] = {margin for margin in margins if space.allowed[margin]}
    if options.requires is not None:
        for dependent_text, required_texts in options.requires.items():
            for term in positions_of(dependent_text, "requires"):
                required[term].update(positions_of(required_texts, "requires"))

    rivals: defaultdict[int, set[int]] = defaultdict(set)
    for exclusive_texts in options.exclude or ():
        # One text, such as "a + b", may stand for several terms. Those are not each other's rivals.
        alternatives = [positions_of(text, "exclude") for text in exclusive_texts]
        for terms, rival_terms in permutations(alternatives, 2):
            for term in terms:
                rivals[term].update(rival_terms)
    return Relations(required, rivals)


def term_units(options: AllSubsets, space: Space) -> list[Ints]:
    """Return the terms of each unit. The units are in the order of their first terms."""
    blocks = [space.find_terms(block, "blocks") for block in options.blocks or ()]
    n_blocks_with_term = np.zeros(space.n_terms, dtype=int)
    for block in blocks:
        n_blocks_with_term += block
    if np.any(n_blocks_with_term > 1):
        names = np.array(space.names)[n_blocks_with_term > 1]
        raise MamissError(f"blocks has {listing(names)} in two groups. Merge the groups.")

    is_optional = space.is_optional
    block_units = [np.flatnonzero(block & is_optional) for block in blocks]
    units = [unit for unit in block_units if len(unit) > 0]
    lone_terms = np.flatnonzero(is_optional & (n_blocks_with_term == 0))
    units.extend(lone_terms[:, None])
    return sorted(units, key=lambda unit: unit[0])


# Listing the subsets


class _Unit(NamedTuple):
    """The terms of a unit, the other optional terms that it requires, and those it excludes."""

    terms: Ints
    required: list[int]
    rivals: list[int]


def subsets_up_to(options: AllSubsets, space: Space, limit: int) -> Mask | int:
    """Return every subset that obeys the options, unless there are more than `limit`.

    Returns
    -------
    ndarray of bool of shape (n_candidates, n_terms), or int
        The candidates or, if there are too many, a lower bound on their number.
    """
    terms_by_unit = term_units(options, space)
    relations = term_relations(options, space)
    is_optional = space.is_optional
    units = [_unit_with_relations(terms, relations, is_optional) for terms in terms_by_unit]
    min_terms = options.min_terms or 0
    max_terms = len(space.optional) if options.max_terms is None else options.max_terms

    # Without these constraints, a quick count can show that listing the subsets is hopeless.
    has_further_constraints = bool(min_terms or options.exclude or options.requires)
    lower_bound = 0
    if not has_further_constraints:
        lower_bound = _lower_bound(units, space, max_terms)
    if lower_bound > limit:
        return lower_bound

    # Decide the units one by one. Each subset so far is kept without the unit, if it can still
    # reach `min_terms`, and is copied with the unit, if it may have it.
    subsets = space.always[None].copy()
    sizes = np.zeros(1, dtype=int)  # the number of optional terms in each subset
    is_decided = ~is_optional
    undecided_units = list(units)
    while undecided_units:
        unit = undecided_units.pop(_next_unit(undecided_units, is_decided))
        may_add = _may_add_unit(subsets, unit, is_decided) & (sizes + len(unit.terms) <= max_terms)
        is_decided[unit.terms] = True
        may_omit = sizes + np.count_nonzero(~is_decided) >= min_terms

        n_subsets = int(may_omit.sum() + may_add.sum())
        if n_subsets > limit:
            return n_subsets

        with_unit = subsets[may_add]
        with_unit[:, unit.terms] = True
        if not may_omit.all():
            subsets = subsets[may_omit]
        subsets = np.vstack([subsets, with_unit])
        sizes = np.r_[sizes[may_omit], sizes[may_add] + len(unit.terms)]

    if options.blocks or has_further_constraints:
        subsets = subsets[(sizes >= min_terms) & obeys_relations(subsets, relations)]

    # Without an intercept or `always` terms the first subset may be empty, and is then no model.
    if subsets[:1].any():
        return subsets
    return subsets[1:]


def _unit_with_relations(terms: Ints, relations: Relations, is_optional: Mask) -> _Unit:
    required: set[int] = set()
    rivals: set[int] = set()
    for term in terms.tolist():
        required.update(relations.required[term])
        rivals.update(relations.rivals[term])
    required_optional = [term for term in required.difference(terms) if is_optional[term]]
    return _Unit(terms, sorted(required_optional), sorted(rivals))


def _next_unit(units: list[_Unit], is_decided: Mask) -> int:
    """Return the position of the first unit whose required terms have all been decided.

    Units can require each other, so that none is ready. The first is then taken, and what it
    requires is checked when all the subsets have been listed.
    """
    for position, unit in enumerate(units):
        if is_decided[unit.required].all():
            return position
    return 0


def _may_add_unit(subsets: Mask, unit: _Unit, is_decided: Mask) -> Mask:
    """Return which subsets have the decided terms that a unit requires, and none of its rivals."""
    decided_required = [term for term in unit.required if is_decided[term]]
    has_required = np.all(subsets[:, decided_required], axis=1)
    has_rival = np.any(subsets[:, unit.rivals], axis=1)
    return has_required & ~has_rival


def obeys_relations(subsets: Mask, relations: Relations) -> Mask:
    """Return the mask of the subsets in which each term has all that it requires, and no rival."""
    n_subsets, n_terms = subsets.shape
    is_valid = np.ones(n_subsets, dtype=bool)
    for term in range(n_terms):
        has_required = np.all(subsets[:, list(relations.required[term])], axis=1)
        has_rival = np.any(subsets[:, list(relations.rivals[term])], axis=1)
        is_valid[subsets[:, term] & (has_rival | ~has_required)] = False
    return is_valid


def _lower_bound(units: list[_Unit], space: Space, max_terms: int) -> int:
    """Return a lower bound on the number of candidates, without listing them.

    It counts subsets of single terms that are sure to give distinct candidates.
    """
    # The terms that require no other optional term can be combined freely.
    single_units = [unit for unit in units if len(unit.terms) == 1]
    n_independent = sum(not unit.required for unit in single_units)
    largest_size = min(max_terms, n_independent, _MAX_COUNTED_TERMS)
    bound = sum(comb(n_independent, size) for size in range(largest_size + 1))

    has_blocks = len(single_units) < len(units)
    if has_blocks or max_terms < len(units):
        return bound

    # Terms that have equally many margins cannot be margins of each other. So each subset of such a
    # layer, such as the two-way interactions, gives a different candidate.
    layer_sizes = Counter(len(space.requires.get(unit.terms[0], ())) for unit in units)
    largest_layer = max(layer_sizes.values(), default=0)
    return max(bound, 2 ** min(largest_layer, _MAX_COUNTED_TERMS))
