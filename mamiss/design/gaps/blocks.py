"""Blocks: kinds of row that never have some variable, and too many for chance to explain.

No observed row is like those of a block, so whatever filled their gaps would be made up.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import fdrcorrection

from ...arrays import Floats, Ints, Mask
from ...fitting.effects.levels import nested
from ...intake.variables import Table
from ..dataset import Dataset
from .labellings import Labelling, labellings_of

# Fewer rows than these show no pattern.
FEWEST_ROWS = 5
# The share of the levels in blocks that may lack their variable by mere chance.
_FALSE_DISCOVERIES = 0.01
# A covariate has two ends, and a model many covariates, so an end must be less likely than that.
_UNLIKELY_END = 1e-5
# With so many units that have a variable, an imputer learns how it varies between units.
ENOUGH_UNITS = 30
# A variable that is constant within units has only its level to learn.
ENOUGH_UNITS_OF_A_TRAIT = 15


@dataclass(frozen=True)
class Block:
    """Some rows that all lack one variable.

    Attributes
    ----------
    variable : int
        Its place in the table.
    rows : (n,)
        Among the rows of the design.
    where : str
        A clause that describes them, such as "'site' is 'C'".
    causes : frozenset of int
        The variables of the table that the clause reads.
    by_response : bool
        The rows are those with some outcome, so no fit can do without them.
    """

    variable: int
    rows: Mask
    where: str
    causes: frozenset[int]
    by_response: bool = False


def find_blocks(dataset: Dataset) -> list[Block]:
    """Return the blocks of the covariates and of the response, the largest first."""
    if dataset.design.complete.all() or dataset.covariates >= len(dataset.used):
        return []
    table = dataset.table.take(dataset.used)
    read = np.union1d(np.arange(dataset.covariates), dataset.response.factor.sources)
    incomplete = read[table.missing[:, read].sum(axis=0) >= FEWEST_ROWS]
    if not len(incomplete):
        return []
    blocks = [
        block
        for labelling in [*labellings_of(dataset, table), *_of_outcomes(dataset)]
        for block in _in_levels(labelling, table, incomplete)
    ]
    for covariate in range(dataset.covariates):
        blocks += _at_ends(covariate, table, incomplete)
    blocks += _never_together(table, incomplete, dataset)
    return sorted(blocks, key=lambda block: -block.rows.sum())


def _of_outcomes(dataset: Dataset) -> Iterator[Labelling]:
    """Yield the response's levels, events or zeros. A slope needs its variable under each."""
    design, response = dataset.design, dataset.response
    columns = [design.y]
    if not response.categorical:
        parts = dataset.model.gap_predictors(design.outcome, design.structure.model_rows)
        columns = list(parts.values())
    name = response.factor.label
    for column in columns:
        codes, outcomes = pd.factorize(column)
        if response.categorical or len(outcomes) == 2:
            yield Labelling(codes, lambda _: f"{name!r} has one of its outcomes", of_response=True)
        elif len(columns) == 1 and np.nanmin(column) == 0:  # as for those who work no hours
            codes = np.where(np.isnan(column), -1, column > 0)
            yield Labelling(codes, partial(_zero_or_more, name), of_response=True)


def _zero_or_more(name: str, chosen: Ints) -> str:
    return f"{name!r} is above 0" if chosen[0] else f"{name!r} is 0"


def _in_levels(labelling: Labelling, table: Table, incomplete: Ints) -> Iterator[Block]:
    known = np.flatnonzero(labelling.codes >= 0)
    if not len(known):
        return
    codes = labelling.codes[known]
    sizes = np.bincount(codes)
    # One row of each level rules out most variables at little cost.
    example = np.zeros(len(sizes), dtype=np.intp)
    example[codes] = known
    suspects = incomplete[table.missing[np.ix_(example[sizes > 0], incomplete)].any(axis=0)]

    for variable in suspects.tolist():
        values = table.values[known, variable]
        observed = ~np.isnan(values)
        have = np.bincount(codes, observed, len(sizes))
        if sizes[have == 0].sum() < FEWEST_ROWS or not have.any():
            continue
        # A trait of units goes missing by unit, as other variables do by row.
        is_trait = nested(codes[observed], values[observed])
        enough = ENOUGH_UNITS_OF_A_TRAIT if is_trait else ENOUGH_UNITS
        if (labelling.sampled or is_trait) and np.count_nonzero(have) >= enough:
            continue
        lacking = _beyond_chance(sizes, have)
        if sizes[lacking].sum() >= FEWEST_ROWS:
            rows = np.isin(labelling.codes, lacking)
            where = labelling.describe(lacking)
            yield Block(variable, rows, where, labelling.variables, labelling.of_response)


def _beyond_chance(sizes: Ints, have: Floats) -> Ints:
    """Return the levels that lack a variable in more rows than the other levels make likely.

    Those others differ in their shares of gaps. A level of m rows lacks it by chance with the mean
    of their shares to the power m. Benjamini and Hochberg's rule allows for the number of levels.
    """
    others = have > 0
    gaps = sizes[others] - have[others]
    overall = (gaps.sum() + 1) / (sizes[others].sum() + 2)
    shares = (gaps + overall) / (sizes[others] + 1)
    chances = np.ones(len(sizes))
    for size in np.unique(sizes[~others]):
        chances[~others & (sizes == size)] = np.average(shares**size, weights=sizes[others])
    present = np.flatnonzero(sizes)
    return present[fdrcorrection(chances[present], _FALSE_DISCOVERIES)[0]]


def _at_ends(covariate: int, table: Table, incomplete: Ints) -> Iterator[Block]:
    """Yield the rows beyond the last value of a covariate, such as a year, that has a variable."""
    values = table.values[:, covariate]
    known = np.flatnonzero(~np.isnan(values))
    if table.variables[covariate].levels is not None or len(known) <= FEWEST_ROWS:
        return
    for sign, side in ((1, "above"), (-1, "below")):
        heights = sign * values[known]
        highest = known[np.argpartition(heights, -FEWEST_ROWS)[-FEWEST_ROWS:]]
        for variable in incomplete[table.missing[np.ix_(highest, incomplete)].all(axis=0)].tolist():
            gaps = table.missing[known, variable]
            if gaps.all():
                continue
            end = heights[~gaps].max()
            if _stops_abruptly(heights, gaps, end):
                where = f"{table.variables[covariate].name!r} is {side} {sign * end:.8g}"
                yield Block(variable, sign * values > end, where, frozenset([covariate]))


def _stops_abruptly(heights: Floats, gaps: Mask, end: float) -> bool:
    """Return whether the rows beyond the end are too many, given the gaps of as many before it.

    Gaps that merely grow likelier towards an end are left to the strategies.
    """
    beyond = np.count_nonzero(heights > end)
    if beyond < FEWEST_ROWS:
        return False
    before = np.sort(heights[heights <= end])[-beyond:]
    neighbours = (heights >= before[0]) & (heights <= end)
    share = (gaps[neighbours].sum() + 1) / (neighbours.sum() + 2)
    return bool(share**beyond < _UNLIKELY_END)


def _never_together(table: Table, incomplete: Ints, dataset: Dataset) -> Iterator[Block]:
    """Yield, for two variables that no row has both of, the rows that have the other one."""
    if dataset.design.complete.any():
        return
    observed = (~table.missing[:, incomplete]).astype(np.float32)
    for variable, other in incomplete[np.argwhere(observed.T @ observed == 0)].tolist():
        rows = ~table.missing[:, other]
        if rows.any():
            where = f"{table.variables[other].name!r} is observed"
            yield Block(variable, rows, where, frozenset([other]))
