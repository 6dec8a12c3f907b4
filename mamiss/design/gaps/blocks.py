"""Blocks: kinds of row that never have some variable, and too many for chance to explain.

No observed row is like those of a block, so whatever filled their gaps would be made up.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.multitest import fdrcorrection

from ...arrays import Floats, Ints, Mask
from ...fitting.effects.levels import nested
from ...intake.variables import Table
from ..dataset import Dataset
from .labellings import Labelling, labellings_of

# Fewer rows than these show no pattern.
FEWEST_ROWS = 5
# Fewer values than these, in at most this share of a level's rows, are strays. They measure the
# level's mean so roughly that imputing around it biases the slopes.
_FEWEST_VALUES = 10
_STRAY_SHARE = 0.1
# A level with so many rows is not excused by another that nearly lacks the variable too.
_LARGE_LEVEL = 20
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
    has_strays : bool
        A few of the rows do have the variable, but too few to tell what the others are like.
    """

    variable: int
    rows: Mask
    where: str
    causes: frozenset[int]
    by_response: bool = False
    has_strays: bool = False

    @property
    def how_often(self) -> str:
        """How often its rows have the variable."""
        return "hardly ever" if self.has_strays else "never"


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
    # A level with a mean of its own would take that mean from its strays. Levels on a line do not.
    has_own_means = not (labelling.of_response or labelling.on_a_line)
    stray_share = _STRAY_SHARE if has_own_means else 0.0
    for variable in _suspects(codes, known, table, incomplete).tolist():
        values = table.values[known, variable]
        observed = ~np.isnan(values)
        have = np.bincount(codes, observed, len(sizes))
        is_scarce = (have < _FEWEST_VALUES) & (have <= stray_share * sizes)
        if sizes[is_scarce].sum() < FEWEST_ROWS or is_scarce.all():
            continue
        # A trait of units goes missing by unit, as other variables do by row.
        is_trait = nested(codes[observed], values[observed])
        enough = ENOUGH_UNITS_OF_A_TRAIT if is_trait else ENOUGH_UNITS
        if (labelling.sampled or is_trait) and np.count_nonzero(~is_scarce) >= enough:
            continue
        lacking = _beyond_chance(sizes, have, is_scarce, has_own_means)
        if sizes[lacking].sum() >= FEWEST_ROWS:
            rows = np.isin(labelling.codes, lacking)
            where = labelling.describe(lacking)
            has_strays = bool(have[lacking].any())
            yield Block(
                variable, rows, where, labelling.variables, labelling.of_response, has_strays
            )


def _suspects(codes: Ints, rows: Ints, table: Table, incomplete: Ints) -> Ints:
    """Return the variables that some level may lack, judged at little cost by its first rows."""
    is_early = pd.Series(codes).groupby(codes).cumcount().to_numpy() < 2 * _FEWEST_VALUES
    early = pd.DataFrame(~table.missing[np.ix_(rows[is_early], incomplete)]).groupby(
        codes[is_early]
    )
    have, sizes = early.sum().to_numpy(), early.size().to_numpy()[:, None]
    may_lack = (have <= _STRAY_SHARE * sizes) | (
        (have < _FEWEST_VALUES) & (sizes == 2 * _FEWEST_VALUES)
    )
    return incomplete[may_lack.any(axis=0)]


def _beyond_chance(sizes: Ints, have: Floats, is_scarce: Mask, has_own_means: bool) -> Ints:
    """Return the scarce levels that lack a variable more often than the other levels make likely.

    Those others differ in their shares of gaps, so the chance of so few values is a mean of
    binomial ones. Benjamini and Hochberg's rule allows for the number of levels.
    """
    others = ~is_scarce
    gaps = sizes[others] - have[others]
    overall = (gaps.sum() + 1) / (sizes[others].sum() + 2)
    shares = (gaps + overall) / (sizes[others] + 1)
    chances = np.ones(len(sizes))
    for size, count in np.unique(np.column_stack([sizes, have])[is_scarce], axis=0).astype(int):
        alike = is_scarce & (sizes == size) & (have == count)
        chances[alike] = np.average(special.bdtr(count, size, 1 - shares), weights=sizes[others])
        if has_own_means and size >= _LARGE_LEVEL:
            chances[alike] = np.minimum(chances[alike], special.bdtr(count, size, 1 - overall))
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
