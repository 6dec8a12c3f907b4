"""Telling the copies of a row from rows that agree by chance.

A *cell* is the set of rows that share all their covariates, and a *kind* is the set of those that
share the response too. The rows of a kind may be copies, as after oversampling or a merge. They may
also be different cases, as in a table of counts. No single kind shows which, but the data as a
whole do, by four signs:

1. The size of every kind, or of every kind that has some response, is a multiple of one number.
2. Rows that share their covariates share their response far more often than chance explains.
3. Rows that share their response share their covariates far more often than chance explains.
4. One response occurs in fewer cells than another, and yet has more rows in the cells of both.

The second sign needs covariates with many values, and the third a response with many values. Where
both are coarse, the first finds even copies, and the fourth finds oversampled cases. Other uneven
copies then go unseen, since they look like cells that differ in their true means.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask, chunks
from .folds import orthonormal_basis

# By chance, so many kinds would all have an even size once in a million times. Small tables often
# have round counts, and must not pass.
_MANY_KINDS = 20

# Agreement shows copies if it is this many times what chance explains, so that most of it is due to
# copies. It must be higher still by a margin, which a handful of cells cannot reach. The margin is
# a round figure. With a coin for a response it takes 13 pairs that all agree, as one in 8,192 do.
_TIMES_CHANCE = 2.0
_MARGIN = 6.0
# Chance is taken to explain the repeats of one response only on at least this much evidence, which
# is about four cells whose responses differ. It is a round figure.
_MIN_CHANCE_FOR_ONE_RESPONSE = 1.0

# A response with more frequent values than this round figure has no classes to oversample.
_MOST_CLASSES = 10
# A response is locally the rarer of two if it has under this share of their kinds. It is a round
# figure below the half that both have where every cell holds both.
_RARER_SHARE = 0.4
# Cells are small if the commonest response typically has at most so many rows in one. In larger
# cells, many rows of a kind would be different cases even after oversampling.
_SMALL_KIND = 2

# A cell is crowded if chance would more likely than not put another row in it.
_CROWDED = 0.5
# One value that no other cell has may be a heap, such as a dose of zero. Two hardly are.
_OWN_VALUES_OF_UNMISTAKABLE_CELL = 2

# What is usual near a set of rows is read from so many neighbours. Few keep that reading local, and
# its noise averages out over the sets.
_N_NEIGHBOURS = 3
# These round figures bound the search for neighbours to a fraction of a second.
_MOST_JUDGED_SETS = 1000
_MOST_SEARCHED_KINDS = 10_000
# Squared distances within this share of each other tie. It is well above their rounding error.
_TIE_TOLERANCE = 1e-6
# The coordinates have lengths of at most one, so a smaller squared distance is rounding error.
_ZERO_DISTANCE = 1e-15
# So many distances are held at once, which take 4 MB.
_DISTANCE_CHUNK_CELLS = 500_000


@dataclass(frozen=True)
class Kinds:
    """The distinct rows of some data. All codes are 0, 1, ...

    Attributes
    ----------
    sizes : ndarray of int of shape (n_kinds,)
        The number of rows of each kind.
    cells, responses : ndarray of int of shape (n_kinds,)
        The codes of each kind's covariates, and of its response.
    terms : sequence of ndarray of int of shape (n_kinds,)
        For each term of the covariates, the code of each kind's value.
    covariate_values, response_values : ndarray of shape (n_kinds, n_columns)
        The numbers by which kinds are near each other. They have no gaps.
    """

    sizes: Ints
    cells: Ints
    responses: Ints
    terms: Sequence[Ints]
    covariate_values: Floats
    response_values: Floats


def common_multiples(sizes: Ints, responses: Ints) -> Ints:
    """Return for each kind the number of times that all rows like it were repeated (sign 1).

    That is the greatest common divisor of the sizes of the kinds with its response, or else of all
    the kinds, if those are many. Both arguments and the result have the shape (n_kinds,).
    """
    if len(sizes) < _MANY_KINDS:
        return np.ones_like(sizes)
    divisors = np.zeros(responses.max() + 1, dtype=sizes.dtype)
    np.gcd.at(divisors, responses, sizes)
    has_many_kinds = np.bincount(responses) >= _MANY_KINDS
    return np.where(has_many_kinds, divisors, np.gcd.reduce(sizes))[responses]


def copied_kinds(kinds: Kinds) -> Mask:
    """Return the mask of the kinds whose rows are all copies of one row (signs 2 to 4)."""
    return _copied_by_covariates(kinds) | _copied_by_response(kinds) | _oversampled(kinds)


def _copied_by_covariates(kinds: Kinds) -> Mask:
    """Return the kinds that are copies because rows in one cell too often share their response."""
    is_crowded, is_unmistakable = _crowded_and_unmistakable(kinds)
    agreement = _Agreement.measure(
        kinds.cells, kinds.responses, kinds.sizes, kinds.covariate_values, is_eligible=~is_crowded
    )
    if agreement is None:
        return np.zeros(len(kinds.sizes), dtype=bool)

    # A few rows that were each repeated many times fall short of the margin. Where rows otherwise
    # never agree, each repeat of an unmistakable row counts towards it.
    judged = agreement.judged
    n_repeats = (kinds.sizes[judged] - 1) * is_unmistakable[judged]
    rarely_agree = not agreement.is_mixed.any() and np.mean(kinds.sizes == 1) > 1 / 2
    has_few_often_repeated = rarely_agree and agreement.observed @ n_repeats > _MARGIN
    if not (agreement.exceeds_chance or has_few_often_repeated):
        return np.zeros(len(kinds.sizes), dtype=bool)

    # Oversampling copies only the cases, and the other rows may still agree by chance.
    n_responses = kinds.responses.max() + 1
    observed = np.bincount(kinds.responses[judged], agreement.observed, n_responses)
    by_chance = np.bincount(kinds.responses[judged], agreement.by_chance, n_responses)
    is_chance = (by_chance >= _MIN_CHANCE_FOR_ONE_RESPONSE) & (
        observed <= _TIMES_CHANCE * by_chance
    )

    # A mixed cell holds different cases. Its kinds pass for copies only if copies come so large.
    is_small_enough = kinds.sizes <= kinds.sizes[agreement.is_pure].max()
    is_repeated = (agreement.is_pure | agreement.is_mixed) & (kinds.sizes > 1)
    return is_repeated & is_small_enough & ~is_chance[kinds.responses]


def _copied_by_response(kinds: Kinds) -> Mask:
    """Return the kinds that are copies because rows with one response too often share a cell."""
    every_kind = np.ones(len(kinds.sizes), dtype=bool)
    agreement = _Agreement.measure(
        kinds.responses, kinds.cells, kinds.sizes, kinds.response_values, is_eligible=every_kind
    )
    if agreement is None or not agreement.exceeds_chance:
        return ~every_kind
    return agreement.is_pure


def _oversampled(kinds: Kinds) -> Mask:
    """Return the kinds that are copies because their response is rare, yet comes in large kinds.

    Each response is compared with the *commonest*, which is the one that occurs in the most cells.
    """
    is_oversampled = np.zeros(len(kinds.sizes), dtype=bool)
    n_cells = np.bincount(kinds.responses)
    commonest = np.argmax(n_cells)
    is_commonest = kinds.responses == commonest
    is_class = (n_cells >= _MANY_KINDS) & (n_cells < n_cells[commonest])
    if is_class.sum() >= _MOST_CLASSES or np.median(kinds.sizes[is_commonest]) > _SMALL_KIND:
        return is_oversampled

    # For each kind, the number of rows in its cell that have the commonest response.
    rival_sizes = np.bincount(kinds.cells, weights=kinds.sizes * is_commonest)[kinds.cells]
    for response in np.flatnonzero(is_class):
        has_response = kinds.responses == response
        leads = (kinds.sizes - rival_sizes)[has_response & (rival_sizes > 0)]
        has_more_rows = np.sum(leads > 0) > _TIMES_CHANCE * np.sum(leads < 0) + _MARGIN
        if has_more_rows and _local_share(kinds, has_response, is_commonest) < _RARER_SHARE:
            is_oversampled |= has_response & (kinds.sizes > 1)
    return is_oversampled


def _local_share(kinds: Kinds, is_own: Mask, is_rival: Mask) -> float:
    """Return the mean share that some kinds have among their neighbours, beside their rivals."""
    coordinates, order = _coordinates_and_order(kinds.covariate_values)
    judged = _evenly_thinned(order[is_own[order]], _MOST_JUDGED_SETS)
    searched = _evenly_thinned(order[(is_own | is_rival)[order]], _MOST_SEARCHED_KINDS)
    shares = _shares_among_neighbours(kinds.cells, kinds.responses, coordinates, judged, searched)
    return float(shares.mean())


def _crowded_and_unmistakable(kinds: Kinds) -> tuple[Mask, Mask]:
    """Return which kinds lie in a crowded cell, and which in one with several values of its own.

    Let the share f_j of the other C - 1 cells have a cell's value of term j. With independent
    terms, ``(C - 1) prod_j f_j`` of them would fall on that cell. This is near one where the cells
    fill a grid, as those of a table do, and near zero if any covariate is continuous.
    """
    _, kind_of_cell = np.unique(kinds.cells, return_index=True)
    n_other_cells = max(len(kind_of_cell) - 1, 1)

    expected_cells = np.full(len(kinds.cells), float(n_other_cells))
    n_own_values = np.zeros(len(kinds.cells), dtype=int)
    for values in kinds.terms:
        n_others_with_value = np.bincount(values[kind_of_cell])[values] - 1
        expected_cells *= n_others_with_value / n_other_cells
        n_own_values += n_others_with_value == 0
    return expected_cells > _CROWDED, n_own_values >= _OWN_VALUES_OF_UNMISTAKABLE_CELL


@dataclass(frozen=True)
class _Agreement:
    """How often rows that share one part of their values share the rest too.

    The rows that share the first part are a *set*, and the rest is their *value*. A set of several
    rows is *pure* if they have one value, and otherwise *mixed*. Let q be the share of a value
    among the neighbouring sets. Two independent rows both have it with the chance ``q^2``, and
    just one has it with the chance ``2 q (1 - q)``. So these two sums have the same expectation:

        observed  = sum over the pure sets of (1 - q),
        by_chance = sum over the mixed sets of the mean q of their values.

    Larger sets of independent rows are less often pure, while copies make only pure sets. A value
    that the neighbours have too counts for little, so a strong signal is not taken for copying.

    Attributes
    ----------
    is_pure, is_mixed : ndarray of bool of shape (n_kinds,)
        Whether each kind lies in such a set.
    judged : ndarray of int of shape (n_judged,)
        The kinds over which the sums run.
    observed, by_chance : ndarray of shape (n_judged,)
        What each of them adds to the two sums.
    """

    is_pure: Mask
    is_mixed: Mask
    judged: Ints
    observed: Floats
    by_chance: Floats

    @property
    def exceeds_chance(self) -> bool:
        """Whether the pure sets are too many to be due to chance."""
        return bool(self.observed.sum() > _TIMES_CHANCE * self.by_chance.sum() + _MARGIN)

    @classmethod
    def measure(
        cls, sets: Ints, values: Ints, sizes: Ints, places: Floats, *, is_eligible: Mask
    ) -> _Agreement | None:
        """Return the agreement among the eligible kinds, or None unless most sets are pure.

        Each argument has a row for each kind. Sets are neighbours if their `places` are near.
        """
        kinds_in_set = np.bincount(sets)[sets]
        is_pure = is_eligible & (kinds_in_set == 1) & (sizes > 1)
        is_mixed = is_eligible & (kinds_in_set > 1)
        n_mixed_sets = len(np.unique(sets[is_mixed]))
        if is_pure.sum() <= n_mixed_sets:
            return None

        coordinates, from_centre_outwards = _coordinates_and_order(places)
        is_shared = (is_pure | is_mixed)[from_centre_outwards]
        shared_sets = pd.unique(sets[from_centre_outwards[is_shared]])
        judged = np.flatnonzero(np.isin(sets, _evenly_thinned(shared_sets, _MOST_JUDGED_SETS)))
        searched = _evenly_thinned(from_centre_outwards, _MOST_SEARCHED_KINDS)

        shares = _shares_among_neighbours(sets, values, coordinates, judged, searched)
        return cls(
            is_pure=is_pure,
            is_mixed=is_mixed,
            judged=judged,
            observed=is_pure[judged] * (1 - shares),
            by_chance=is_mixed[judged] * shares / kinds_in_set[judged],
        )


def _coordinates_and_order(places: Floats) -> tuple[Floats, Ints]:
    """Return whitened coordinates of the kinds, and their order from the centre outwards.

    No units, reference level or order of the rows changes the distances in these coordinates.
    """
    coordinates = orthonormal_basis(places)
    return coordinates, np.argsort((coordinates**2).sum(axis=1), kind="stable")


def _evenly_thinned(items: Ints, most: int) -> Ints:
    """Return every k-th item, for the smallest k that leaves at most `most` of them."""
    return items[:: int(np.ceil(len(items) / most))]


def _shares_among_neighbours(
    sets: Ints, values: Ints, coordinates: Floats, judged: Ints, searched: Ints
) -> Floats:
    """Return for each `judged` kind the share of its value among the nearest kinds of other sets.

    The neighbours are taken from the `searched` kinds, and include all that tie with the farthest.
    A kind without any has the share one, so that its agreement shows nothing.
    """
    searched_sets = sets[searched]
    searched_values = values[searched]
    searched_coordinates = coordinates[searched]
    squared_lengths = (searched_coordinates**2).sum(axis=1)
    last_neighbour = min(_N_NEIGHBOURS, len(searched)) - 1

    shares = np.ones(len(judged))
    for rows in chunks(len(judged), len(searched), _DISTANCE_CHUNK_CELLS):
        chunk = judged[rows]
        own_coordinates = coordinates[chunk]
        distances = squared_lengths - 2 * own_coordinates @ searched_coordinates.T
        distances = np.abs(distances + (own_coordinates**2).sum(axis=1, keepdims=True))
        is_other_set = sets[chunk, None] != searched_sets
        distances[~is_other_set] = np.inf

        reach = np.partition(distances, last_neighbour, axis=1)[:, [last_neighbour]]
        is_neighbour = is_other_set & (distances <= reach * (1 + _TIE_TOLERANCE) + _ZERO_DISTANCE)
        n_differing = np.sum(is_neighbour & (values[chunk, None] != searched_values), axis=1)
        shares[rows] -= n_differing / np.maximum(is_neighbour.sum(axis=1), 1)
    return shares
