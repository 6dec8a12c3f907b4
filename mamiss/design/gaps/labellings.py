"""Listing the ways in which a model sorts its rows into kinds: by stratum, level, period or cell.

Each way is a `Labelling`. `blocks.py` searches them for levels that never have some variable. They
come from three places:

- the structure of the rows: absorbed fixed effects, strata, random effects and groups;
- the formula: each *factor*, or part of a term, whose values repeat, and each interaction of such;
- sets of dummy variables that together code one categorical.

Variables are identified by their positions in a `Table`, where the *covariates*, those of the
right-hand side, come first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ...arrays import Ints
from ...checks import listing
from ...formula.code.factors import Factor
from ...intake.variables import Table
from ..dataset import Dataset
from ..groups import Labels

# Two dummies belong to one categorical if no row has both, although independent dummies would share
# at least this many rows on average. Those share none with a probability of about exp(-8), or
# 0.0003, at most.
_MIN_EXPECTED_OVERLAP = 8

# A description names this many levels and counts the rest, so that messages stay short.
_MAX_LEVELS_NAMED = 4


@dataclass(frozen=True)
class Labelling:
    """One way to sort the rows of a design into levels.

    Attributes
    ----------
    codes : ndarray of int of shape (n_rows,)
        Each row's level, or -1 if that is not known.
    describe : callable
        Turns the codes of some levels into a clause, such as "'site' is 'C'".
    variables : frozenset of int
        The variables of the table that determine the levels.
    is_sampled : bool
        Whether the levels are a sample of units, such as people, without parameters of their own.
    is_response : bool
        Whether the levels are outcomes of the response.
    shares_slope : bool
        Whether the levels are three or more values of a number, such as years of schooling. They
        then share one slope, so that each level borrows from the others.
    """

    codes: Ints
    describe: Callable[[Ints], str]
    variables: frozenset[int] = frozenset()
    is_sampled: bool = False
    is_response: bool = False
    shares_slope: bool = False


def labellings_of(dataset: Dataset, table: Table) -> Iterator[Labelling]:
    """Yield the labellings by a model's options and terms. `table` has the rows of its design."""
    yield from _labellings_by_structure(dataset)
    yield from _labellings_by_terms(dataset, table)
    for dummies in dummy_sets(table, dataset.n_covariates):
        yield _labelling_by_dummies(table, dummies)


# The structure of the rows


def _labellings_by_structure(dataset: Dataset) -> Iterator[Labelling]:
    """Yield the labellings by absorbed effects, any strata, random effects and groups."""
    structure = dataset.design.structure

    def labelling(codes: Ints, labels: Labels, is_sampled: bool) -> Labelling:
        describe = partial(_name_levels, labels.name, labels.levels)
        return Labelling(codes=codes, describe=describe, is_sampled=is_sampled)

    if structure.effects is not None:
        for effect, labels in enumerate(dataset.effects):
            yield labelling(structure.effects.codes_of(effect), labels, is_sampled=False)
    if structure.sampling_strata is not None and dataset.survey_strata is not None:
        yield labelling(structure.sampling_strata, dataset.survey_strata, is_sampled=False)
    if structure.strata is not None and dataset.model_labels is not None:
        yield labelling(structure.strata, dataset.model_labels, is_sampled=False)
    for codes, labels in zip(structure.random_groupings, dataset.groupings, strict=False):
        yield labelling(codes, labels, is_sampled=True)

    if structure.groups is not None and dataset.groups is not None:
        # A survey numbers its units afresh, so their codes do not point to the user's labels. The
        # groups are therefore counted, and not named.
        describe = partial(_count_levels, dataset.groups.name)
        yield Labelling(codes=structure.groups, describe=describe, is_sampled=True)


def _name_levels(name: str, levels: Sequence[Any] | pd.Index, chosen_codes: Ints) -> str:
    """Return a clause such as "'year' is 2005, 2006"."""
    chosen_levels = [_int_if_whole(levels[code]) for code in chosen_codes]
    return f"{name!r} is {listing(chosen_levels, _MAX_LEVELS_NAMED)}"


def _int_if_whole(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _count_levels(name: str, chosen_codes: Ints) -> str:
    return f"{name!r} has one of {len(chosen_codes):,} of its levels"


# The terms of the formula


def _labellings_by_terms(dataset: Dataset, table: Table) -> Iterator[Labelling]:
    """Yield the values of each factor that repeats them, and the cells of each interaction."""
    coding = dataset.coding
    labelling_of_atom = {}
    for atom, factor in coding.factors.items():
        labelling = _labelling_by_factor(factor, table)
        if labelling is not None:
            labelling_of_atom[atom] = labelling
    yield from labelling_of_atom.values()

    for term in coding.formula.terms:
        margins = [labelling_of_atom[atom] for atom in term if atom in labelling_of_atom]
        if len(margins) > 1:
            yield _labelling_by_cells(margins)


def _labelling_by_factor(factor: Factor, table: Table) -> Labelling | None:
    """Return the labelling by a factor's values, or None if they cannot serve as levels.

    A numeric factor can if it has one column, whose values occur in two rows or more on average.
    """
    is_observed = factor.observed(table)
    if not is_observed.any():
        return None

    values, _ = factor.attempt(table)
    data: NDArray[Any] = values.data  # codes for a categorical, and otherwise columns of floats
    if values.levels is not None:
        codes = data
        levels = values.levels
        shares_slope = False
    else:
        if data.shape[1] != 1:
            return None
        numbers = np.where(is_observed, data[:, 0], np.nan)
        # Counting a million distinct values by sorting is ten times as fast as coding them.
        sorted_numbers = np.sort(numbers[~np.isnan(numbers)])
        n_distinct = 1 + np.count_nonzero(sorted_numbers[1:] != sorted_numbers[:-1])
        if n_distinct > is_observed.sum() / 2:
            return None
        codes, levels = pd.factorize(numbers, sort=True)
        shares_slope = len(levels) > 2

    return Labelling(
        codes=codes,
        describe=partial(_name_levels, factor.label, levels),
        variables=frozenset(factor.sources),
        shares_slope=shares_slope,
    )


def _labelling_by_cells(margins: Sequence[Labelling]) -> Labelling:
    """Return the labelling by the combinations of the levels of several others."""
    margin_codes = np.column_stack([margin.codes for margin in margins])  # (n_rows, n_margins)
    cells, cell_of_row = np.unique(margin_codes, axis=0, return_inverse=True)
    has_every_margin = (margin_codes >= 0).all(axis=1)

    def describe(chosen_codes: Ints) -> str:
        first_cell = cells[chosen_codes[0]]
        clauses = [margin.describe(first_cell[[k]]) for k, margin in enumerate(margins)]
        description = " and ".join(clauses)
        if len(chosen_codes) > 1:
            description += f", or in {len(chosen_codes) - 1:,} more cells"
        return description

    return Labelling(
        codes=np.where(has_every_margin, cell_of_row.ravel(), -1),
        describe=describe,
        variables=frozenset().union(*(margin.variables for margin in margins)),
        shares_slope=any(margin.shares_slope for margin in margins),
    )


# Dummies that are stored in the data


def dummy_sets(table: Table, n_covariates: int) -> list[Ints]:
    """Return each set of covariates that are the dummies of one categorical, such as the year.

    Two dummies are linked if they exclude each other beyond chance, and a set consists of all that
    are linked directly or through others. A covariate with a missing value is never a dummy.
    """
    covariates = table.values[:, :n_covariates]
    is_dummy = ((covariates == 0) | (covariates == 1)).all(axis=0)
    dummies = np.flatnonzero(is_dummy)
    dummy_values = covariates[:, dummies]

    # For each pair, count the rows in which both are one, and those expected under independence.
    overlaps = dummy_values.T @ dummy_values
    counts_of_ones = dummy_values.sum(axis=0)
    expected_overlaps = np.outer(counts_of_ones, counts_of_ones) / len(covariates)
    are_exclusive = (overlaps == 0) & (expected_overlaps >= _MIN_EXPECTED_OVERLAP)

    n_sets, set_of_dummy = connected_components(are_exclusive, directed=False)
    sets = [dummies[set_of_dummy == number] for number in range(n_sets)]
    return [members for members in sets if len(members) > 1]


def _labelling_by_dummies(table: Table, dummies: Ints) -> Labelling:
    """Return the categorical behind some dummies. Its last level is the one without a dummy."""
    is_one = table.values[:, dummies] == 1
    reference_code = len(dummies)
    codes = np.where(is_one.any(axis=1), is_one.argmax(axis=1), reference_code)
    names = [table.variables[j].name for j in dummies]

    def describe(chosen_codes: Ints) -> str:
        clauses = []
        chosen_names = [names[code] for code in chosen_codes if code != reference_code]
        if chosen_names:
            clauses.append(f"{listing(chosen_names, _MAX_LEVELS_NAMED)} is 1")
        if reference_code in chosen_codes:
            clauses.append(f"{listing(names, _MAX_LEVELS_NAMED)} are all 0")
        return ", or ".join(clauses)

    return Labelling(codes=codes, describe=describe, variables=frozenset(dummies.tolist()))
