"""Finding the copies of rows, so that they can be held out together.

Oversampling or a merge repeats rows. A row that is held out while its copy is fitted is predicted
from itself, so that noise looks like signal. Rows are *equal* if they agree in all that the formula
reads: the response, the columns with their gaps, the offset, and any strata or effects. Weights and
unused columns may differ. `agreement.py` decides which equal rows are copies, and which agree by
chance. A *unit* is a set of rows that is held out whole.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..arrays import Floats, Ints, Mask, compact_codes
from ..checks import counted
from .agreement import Kinds, common_multiples, copied_kinds
from .folds import centred_and_filled
from .matrix import Design

# Numbers are compared without the last of their 52 bits, in which a spline's columns may differ
# between equal rows. Thirteen digits remain.
_IGNORED_BITS = 8

# Copies may chain many groups together. A chain that holds over this share of the rows would leave
# too little to fit on when it is held out, and the groups then stay as they are.
_LARGEST_SHARE_OF_JOINED_GROUPS = 1 / 3

# A summary mentions rows that agree by chance if they are over this share. It is a round figure.
_NOTABLE_SHARE = 0.1


@dataclass(frozen=True)
class Copies:
    """The copies among the rows of a design.

    Attributes
    ----------
    originals : ndarray of int of shape (n_rows,)
        A code 0, 1, ... for each row, which it shares with its copies.
    units : ndarray of int of shape (n_rows,), or None
        The sets of rows to hold out together, or None for single rows. They are the groups, joined
        where copies link them; or without groups, the `originals`.
    n_copies : int
        The number of rows that repeat another. With groups, one for each further group that has it.
    is_grouped : bool
        Whether the rows have groups.
    are_together : bool
        Whether each row's copies lie in its unit. They do unless they link too many groups.
    n_by_chance : int
        The number of rows that equal another, but are taken for different cases.
    """

    originals: Ints
    units: Ints | None
    n_copies: int = 0
    is_grouped: bool = False
    are_together: bool = True
    n_by_chance: int = 0

    @property
    def count_in_words(self) -> str:
        """The start of a sentence that says how many rows are copies."""
        verb = "is a copy" if self.n_copies == 1 else "are copies"
        whose = "rows in other groups" if self.is_grouped else "other rows"
        return f"{counted(self.n_copies, 'row')} {verb} of {whose}, in all that the formula reads"

    @property
    def remark(self) -> str:
        """What a summary says of the copies, if there are any."""
        if not self.are_together:
            return (
                f"{self.count_in_words}. They link too many groups to be held out together, so "
                "rows are predicted from their own copies, and held-out scores look too good. "
                "Remove the copies, or give them the group of their original."
            )
        held_out = "Groups that share a row" if self.is_grouped else "A row and its copies"
        return f"{self.count_in_words}. {held_out} were held out together."

    @property
    def remarks_on_chance(self) -> tuple[str, ...]:
        """What a summary says if many equal rows are not taken for copies, which may be wrong."""
        if self.is_grouped or self.n_by_chance <= _NOTABLE_SHARE * len(self.originals):
            return ()
        remark = (
            f"Rows that equal another but were taken for different cases: {self.n_by_chance:,}. If "
            "a merge or oversampling repeated them, held-out scores look too good. Then give "
            "groups= a column that identifies the original rows."
        )
        return (remark,)


class RowValues(NamedTuple):
    """All that is compared of some rows, which have a response.

    Attributes
    ----------
    terms : sequence of ndarray of shape (n_columns, n_rows)
        The values of each term, with NaN for a gap.
    outcome : sequence of ndarray of shape (n_rows,)
        The arrays of the response.
    locations : ndarray of shape (n_rows, n_columns)
        The numbers by which rows' covariates are near each other. A gap is NaN.
    weights : sequence of ndarray of shape (n_rows,)
        The rows' weights, in which copies may differ.
    """

    terms: Sequence[Floats]
    outcome: Sequence[Floats]
    locations: Floats
    weights: Sequence[Floats]


def find_copies(design: Design, groups: Ints | None) -> Copies:
    """Return the copies among the rows that have a response, given each row's group, if any."""
    rows = np.flatnonzero(design.has_response)
    # Only data that have equal rows pay for the comparison of every term.
    if not _has_equal_rows(design, rows):
        return Copies(np.arange(len(design.y)), groups, is_grouped=groups is not None)

    answered = design.take(rows)
    weights = [answered.var_weights, answered.structure.sample_weights]
    values = RowValues(
        terms=list(_covariate_terms(answered)),
        outcome=answered.outcome.arrays,
        locations=_covariate_values(answered),
        weights=[own for own in weights if own is not None],
    )
    return copies_among(values, design.has_response, groups)


def copies_among(values: RowValues, is_compared: Mask, groups: Ints | None) -> Copies:
    """Return the copies among all rows, given the `values` of those that are compared."""
    n_rows = len(is_compared)
    is_grouped = groups is not None
    originals, n_equal = _originals(values, is_compared, groups)
    if originals is None:
        return Copies(np.arange(n_rows), groups, is_grouped=is_grouped, n_by_chance=n_equal)

    n_originals = int(originals.max()) + 1
    if groups is None:
        n_copies = n_rows - n_originals
        return Copies(originals, originals, n_copies, n_by_chance=n_equal - n_copies)

    n_copies = int(_combined_codes([originals, groups]).max()) + 1 - n_originals
    joined = _joined_groups(groups, originals)
    is_joined = np.bincount(joined)[joined] > np.bincount(groups)[groups]
    largest_chain = np.bincount(joined[is_joined]).max()
    can_join = bool(largest_chain <= _LARGEST_SHARE_OF_JOINED_GROUPS * n_rows)
    units = joined if can_join else groups
    return Copies(originals, units, n_copies, is_grouped=True, are_together=can_join)


def _originals(
    values: RowValues, is_compared: Mask, groups: Ints | None
) -> tuple[Ints | None, int]:
    """Return a code for each row that it shares with its copies, or None if there are none.

    The second result is the number of rows that equal an earlier one, as copies or by chance.
    """
    rows = np.flatnonzero(is_compared)
    terms = [_combined_codes(map(_value_codes, term)) for term in values.terms]
    cells = _combined_codes([np.zeros(len(rows), dtype=np.intp), *terms])
    responses = _combined_codes(map(_value_codes, values.outcome))
    kind_of_row = _combined_codes([cells, responses])
    _, first_rows, sizes = np.unique(kind_of_row, return_index=True, return_counts=True)
    n_equal = len(rows) - len(sizes)
    if n_equal == 0:
        return None, 0

    if groups is None:
        multiples = common_multiples(sizes, responses[first_rows])
    else:
        # A group's rows may rightly be equal, and stay together anyway. So each group counts once.
        kind_in_group = _combined_codes([kind_of_row, groups[rows]])
        _, first_in_group = np.unique(kind_in_group, return_index=True)
        sizes = np.bincount(kind_of_row[first_in_group])
        multiples = np.ones_like(sizes)

    kinds = Kinds(
        sizes=sizes // multiples,
        cells=cells[first_rows],
        responses=responses[first_rows],
        terms=[codes[first_rows] for codes in terms],
        covariate_values=centred_and_filled(values.locations[first_rows]),
        response_values=centred_and_filled(np.column_stack(values.outcome)[first_rows]),
    )
    is_copied = copied_kinds(kinds)
    if not is_copied.any() and multiples.max() == 1:
        return None, n_equal

    # A kind that is not one row's copies is cut into runs of its multiple, one for each original.
    runs = _places_within_kinds(values.weights, kind_of_row) // multiples[kind_of_row]
    runs[is_copied[kind_of_row]] = 0
    originals = len(rows) + np.arange(len(is_compared))
    originals[rows] = _combined_codes([kind_of_row, runs])
    return compact_codes(originals), n_equal


def _has_equal_rows(design: Design, rows: Ints) -> bool:
    """Return whether any two of these rows agree in the response and in every column.

    A row drops out as soon as it differs from all others, so one continuous column ends the search.
    """
    codes: Ints = np.zeros(len(rows), dtype=np.intp)
    for column in (*design.outcome.arrays, *design.X.T):
        codes = _combined_codes([codes, _value_codes(column[rows])])
        is_shared = np.bincount(codes)[codes] > 1
        if not is_shared.any():
            return False
        rows = rows[is_shared]
        codes = codes[is_shared]
    return True


def _covariate_terms(design: Design) -> Iterator[Floats]:
    """Yield the values of each term, offset and grouping, of shape (n_columns, n_rows)."""
    for term in np.unique(design.term_of):
        yield design.with_gaps(np.flatnonzero(design.term_of == term)).T
    yield design.offset[None]

    structure = design.structure
    labels = [structure.strata, structure.sampling_strata]
    if structure.effects is not None:
        labels.extend(structure.effects.codes)
    for codes in labels:
        if codes is not None:
            yield codes[None].astype(float)


def _covariate_values(design: Design) -> Floats:
    """Return the columns and the offset with their gaps, and indicators of those gaps."""
    every_column = np.arange(len(design.names))
    values = np.column_stack([design.with_gaps(every_column), design.offset])
    lacks_term = ~design.observed[:, design.term_gaps][design.pattern]
    return np.column_stack([values, lacks_term])


def _value_codes(values: Floats) -> Ints:
    """Return a code 0, 1, ... for each number, which equal numbers share. A gap equals a gap."""
    # Adding zero turns a negative zero into a positive one.
    canonical = np.where(np.isnan(values), np.inf, values).astype(np.float64) + 0.0
    half_step = 1 << (_IGNORED_BITS - 1)
    rounded_bits = (canonical.view(np.int64) + half_step) >> _IGNORED_BITS
    return pd.factorize(rounded_bits)[0]


def _combined_codes(codings: Iterable[Ints]) -> Ints:
    """Return a code 0, 1, ... for each row, which it shares with those that agree in all codes."""
    combined, *others = codings
    for codes in others:
        combined, _ = pd.factorize(combined.astype(np.int64) * (codes.max(initial=0) + 1) + codes)
    return combined


def _places_within_kinds(weights: Sequence[Floats], kind_of_row: Ints) -> Ints:
    """Return each row's place 0, 1, ... among the rows of its kind, in order of their weights."""
    order = np.lexsort([*weights, kind_of_row])  # lexsort takes the most important key last.

    sizes = np.bincount(kind_of_row)
    starts = np.cumsum(sizes) - sizes
    return np.argsort(order) - starts[kind_of_row]


def _joined_groups(groups: Ints, originals: Ints) -> Ints:
    """Return each row's group, once all groups that share the copies of a row are joined."""
    n_groups = groups.max() + 1
    n_nodes = n_groups + originals.max() + 1
    # Each row is an edge between its group and its original.
    edges = coo_matrix((np.ones(len(groups)), (groups, n_groups + originals)), (n_nodes, n_nodes))
    _, component_of_node = connected_components(edges, directed=False)
    return compact_codes(component_of_node[groups].astype(np.intp))
