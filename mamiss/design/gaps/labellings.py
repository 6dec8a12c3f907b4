"""The ways in which a model sorts its rows into kinds: by stratum, level, period or cell."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ...arrays import Floats, Ints
from ...checks import listing
from ...formula.code.factors import Factor
from ...intake.variables import Table
from ..dataset import Dataset
from ..groups import Labels

# Two dummies belong to one factor if they are never one together, although chance would have made
# them so in this many rows. It spares them with a probability of exp(-8).
_EXPECTED_OVERLAP = 8


@dataclass(frozen=True)
class Labelling:
    """One way to sort the rows of a design into levels.

    Attributes
    ----------
    codes : (n,)
        Each row's level, or -1 if that is not known.
    describe : callable
        Turns some of the levels into a clause, such as "'site' is 'C'".
    variables : frozenset of int
        The variables of the table that it reads.
    sampled : bool
        The levels are a sample of units, such as people, and have no parameters of their own.
    of_response : bool
        The levels are outcomes of the response.
    on_a_line : bool
        The levels are three or more values of a number, such as years of schooling. They share one
        slope, so that each level borrows from the others.
    """

    codes: Ints
    describe: Callable[[Ints], str]
    variables: frozenset[int] = frozenset()
    sampled: bool = False
    of_response: bool = False
    on_a_line: bool = False


def labellings_of(dataset: Dataset, table: Table) -> Iterator[Labelling]:
    """Yield every labelling that the call names. `table` holds the rows of the design."""
    yield from _of_structure(dataset)
    yield from _of_terms(dataset, table)
    for dummies in dummy_sets(table, dataset.covariates):
        yield _of_dummies(table, dummies)


def _of_structure(dataset: Dataset) -> Iterator[Labelling]:
    structure = dataset.design.structure
    if structure.effects is not None:
        for number, labels in enumerate(dataset.effects):
            yield _of_labels(structure.effects.codes_of(number), labels, sampled=False)
    if structure.sampling_strata is not None and dataset.survey_strata is not None:
        yield _of_labels(structure.sampling_strata, dataset.survey_strata, sampled=False)
    if structure.strata is not None and dataset.model_labels is not None:
        yield _of_labels(structure.strata, dataset.model_labels, sampled=False)
    for codes, labels in zip(structure.latents, dataset.groupings, strict=False):
        yield _of_labels(codes, labels, sampled=True)
    if structure.groups is not None and dataset.groups is not None:
        # A survey numbers its units afresh, so their codes no longer point to the user's labels.
        describe = partial(_count_levels, dataset.groups.name)
        yield Labelling(structure.groups, describe, sampled=True)


def _of_labels(codes: Ints, labels: Labels, sampled: bool) -> Labelling:
    return Labelling(codes, partial(_name_levels, labels.name, labels.levels), sampled=sampled)


def _name_levels(name: str, levels: Any, chosen: Ints) -> str:
    values = [_whole_if_possible(levels[level]) for level in chosen]
    return f"{name!r} is {listing(values, 4)}"


def _whole_if_possible(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _count_levels(name: str, chosen: Ints) -> str:
    return f"{name!r} has one of {len(chosen):,} of its levels"


def _of_terms(dataset: Dataset, table: Table) -> Iterator[Labelling]:
    """Yield the values of each factor that repeats them, and the cells of each interaction."""
    coding = dataset.coding
    of_factor = {atom: _of_factor(factor, table) for atom, factor in coding.factors.items()}
    yield from filter(None, of_factor.values())
    for term in coding.formula.terms:
        parts = [part for atom in term if (part := of_factor[atom]) is not None]
        if len(parts) > 1:
            yield _crossed(parts)


def _of_factor(factor: Factor, table: Table) -> Labelling | None:
    """Return the values of a factor as levels, or None if most rows have a value of their own."""
    observed = factor.observed(table)
    if not observed.any():
        return None
    values = factor.attempt(table)[0]
    if values.levels is not None:
        codes, levels = values.data, values.levels
    elif values.data.shape[1] == 1:
        codes, levels = pd.factorize(np.where(observed, values.data[:, 0], np.nan), sort=True)
        if len(levels) > observed.sum() / 2:
            return None
    else:
        return None
    return Labelling(
        codes,
        describe=partial(_name_levels, factor.label, levels),
        variables=frozenset(factor.sources),
        on_a_line=values.levels is None and len(levels) > 2,
    )


def _crossed(parts: Sequence[Labelling]) -> Labelling:
    combinations = np.column_stack([part.codes for part in parts])
    cells, codes = np.unique(combinations, axis=0, return_inverse=True)
    codes = np.where((combinations >= 0).all(axis=1), codes.ravel(), -1)

    def describe(chosen: Ints) -> str:
        first = cells[chosen[0]]
        clause = " and ".join(part.describe(first[[k]]) for k, part in enumerate(parts))
        return clause if len(chosen) == 1 else f"{clause}, or in {len(chosen) - 1:,} more cells"

    return Labelling(
        codes,
        describe=describe,
        variables=frozenset().union(*(part.variables for part in parts)),
        on_a_line=any(part.on_a_line for part in parts),
    )


def dummy_sets(table: Table, covariates: int) -> list[Ints]:
    """Return the sets of covariates that are the stored dummies of one factor, such as the year."""
    values = table.values[:, :covariates]
    dummies = np.flatnonzero(((values == 0) | (values == 1)).all(axis=0))
    ones: Floats = values[:, dummies]
    counts = ones.sum(axis=0)
    expected = np.outer(counts, counts) / len(values)
    exclusive = (ones.T @ ones == 0) & (expected >= _EXPECTED_OVERLAP)
    count, owner = connected_components(exclusive, directed=False)
    sets = [dummies[owner == number] for number in range(count)]
    return [members for members in sets if len(members) > 1]


def _of_dummies(table: Table, dummies: Ints) -> Labelling:
    """Return the factor behind some dummies. Its last level is the one without a dummy."""
    ones = table.values[:, dummies] == 1
    codes = np.where(ones.any(axis=1), ones.argmax(axis=1), len(dummies))
    names = [table.variables[j].name for j in dummies]

    def describe(chosen: Ints) -> str:
        named = [names[level] for level in chosen if level < len(names)]
        clauses = [f"{listing(named, 4)} is 1"] if named else []
        if len(named) < len(chosen):
            clauses.append(f"{listing(names, 4)} are all 0")
        return ", or ".join(clauses)

    return Labelling(codes, describe, frozenset(dummies.tolist()))
