"""Finding *blocks*: kinds of row that never have some variable, and are too many for chance.

A question may be asked at only some sites, or a series may end in some year. No observed row is
like those that lack it, so whatever filled their missing values, or *gaps*, would be made up.
Planning therefore leaves out either the block's rows or the variable, before it treats other gaps.

A block is one of three things:

- some levels of a `Labelling`, which is any way to sort the rows into kinds, such as by stratum, by
  the cells of an interaction or by the outcome;
- the rows beyond some value of a numeric covariate;
- the rows that have one variable, if no row has both that and another.

A level counts as lacking a variable even if it has a few *stray* values. Variables are identified
by their positions in a `Table`, where the covariates come first.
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

# These thresholds are round figures, chosen by judgement. See docs/thresholds.md.

# A block has at least this many rows, because fewer show no pattern.
_MIN_BLOCK_ROWS = 5
# A level's values are strays if they are fewer than this, and fill at most this share of its rows.
# They measure the level's mean so roughly that imputing around it biases the slopes.
_ENOUGH_VALUES = 10
_MAX_STRAY_SHARE = 0.1
# A level with this many rows is also tested against the other levels' pooled share of gaps, so it
# can be a block even if one of them nearly lacks the variable too.
_LARGE_LEVEL_ROWS = 20
# The expected share of the levels in blocks that lack their variable by mere chance.
_FALSE_DISCOVERY_RATE = 0.01
# The level of the test at the end of a covariate. It is far lower, because each of many covariates
# has two ends to test.
_END_SIGNIFICANCE = 1e-5
# If this many units have a variable, an imputer can learn how it varies between units.
_ENOUGH_UNITS = 30
# Fewer suffice for a trait, which is constant within units and so has only its level to learn.
_ENOUGH_UNITS_FOR_TRAIT = 15


@dataclass(frozen=True)
class Block:
    """Some rows that all lack one variable.

    Attributes
    ----------
    variable : int
        The position of that variable in the table.
    rows : ndarray of bool of shape (n_rows,)
        The mask of the block among the rows of the design.
    where : str
        A clause that describes the rows, such as "'site' is 'C'".
    causes : frozenset of int
        The variables of the table that the clause reads.
    by_response : bool
        Whether the rows are those with some outcome, so that no fit can do without them.
    has_strays : bool
        Whether a few of the rows do have the variable, too few to tell what the others are like.
    """

    variable: int
    rows: Mask
    where: str
    causes: frozenset[int]
    by_response: bool = False
    has_strays: bool = False

    @property
    def how_often(self) -> str:
        """The words with which a message says how often its rows have the variable."""
        return "hardly ever" if self.has_strays else "never"


def find_blocks(dataset: Dataset) -> list[Block]:
    """Return the blocks that lack a covariate or the response, the largest first.

    They may overlap. Data with no more rows than covariates are not searched.
    """
    if dataset.design.complete.all() or dataset.n_covariates >= len(dataset.used_rows):
        return []

    table = dataset.used_table
    model_variables = np.union1d(np.arange(dataset.n_covariates), dataset.response.factor.sources)
    gap_counts = table.missing[:, model_variables].sum(axis=0)
    incomplete_variables = model_variables[gap_counts >= _MIN_BLOCK_ROWS]
    if len(incomplete_variables) == 0:
        return []

    blocks: list[Block] = []
    for labelling in [*labellings_of(dataset, table), *_labellings_by_outcome(dataset)]:
        blocks.extend(_blocks_of_levels(labelling, table, incomplete_variables))
    for covariate in range(dataset.n_covariates):
        blocks.extend(_blocks_at_ends(covariate, table, incomplete_variables))
    if not dataset.design.complete.any():
        blocks.extend(_blocks_of_exclusive_variables(table, incomplete_variables))
    return sorted(blocks, key=lambda block: -block.rows.sum())


# Levels that lack a variable


def _labellings_by_outcome(dataset: Dataset) -> Iterator[Labelling]:
    """Yield the labellings by the response's levels, by its events, or by whether it is zero.

    A slope can be estimated only if its variable is observed under each of those outcomes.
    """
    design = dataset.design
    response = dataset.response
    name = response.factor.label

    # The model may represent its response by several columns, of which one marks the events.
    response_columns = [design.y]
    if not response.categorical:
        named_columns = dataset.model.gap_predictors(design.outcome, design.structure.model_rows)
        response_columns = list(named_columns.values())

    for column in response_columns:
        if response.categorical or _has_two_values(column):
            codes, _outcomes = pd.factorize(column)
            describe = partial(_describe_outcome, name)
        elif len(response_columns) == 1 and np.nanmin(column) == 0:
            # Zero may be an outcome of its own, as for those who work no hours and have no wage.
            codes = np.where(np.isnan(column), -1, column > 0)
            describe = partial(_describe_zero_or_positive, name)
        else:
            continue
        yield Labelling(codes=codes, describe=describe, is_response=True)


def _has_two_values(column: Floats) -> bool:
    """Return whether a column has exactly two values, apart from its gaps."""
    lowest, highest = np.fmin.reduce(column), np.fmax.reduce(column)
    return bool(lowest < highest and not np.any((column > lowest) & (column < highest)))


def _describe_outcome(name: str, chosen_codes: Ints) -> str:
    return f"{name!r} has one of its outcomes"


def _describe_zero_or_positive(name: str, chosen_codes: Ints) -> str:
    return f"{name!r} is 0" if chosen_codes[0] == 0 else f"{name!r} is above 0"


def _blocks_of_levels(
    labelling: Labelling, table: Table, incomplete_variables: Ints
) -> Iterator[Block]:
    """Yield a block for each variable that some levels of the labelling lack, beyond chance."""
    labelled_rows = np.flatnonzero(labelling.codes >= 0)
    if len(labelled_rows) == 0:
        return
    codes = labelling.codes[labelled_rows]
    level_sizes = np.bincount(codes)

    # A level with a mean of its own would take that mean from its strays. Outcomes, and levels that
    # share a slope, have no such mean, so they must lack the variable altogether.
    has_own_means = not (labelling.is_response or labelling.shares_slope)
    max_stray_share = _MAX_STRAY_SHARE if has_own_means else 0.0

    for variable in _suspect_variables(codes, labelled_rows, table, incomplete_variables).tolist():
        values = table.values[labelled_rows, variable]
        is_observed = ~np.isnan(values)
        value_counts = np.bincount(codes, weights=is_observed, minlength=len(level_sizes))

        # A level is scarce if it has no values, or only strays.
        has_few_values = value_counts < _ENOUGH_VALUES
        is_scarce = has_few_values & (value_counts <= max_stray_share * level_sizes)
        if level_sizes[is_scarce].sum() < _MIN_BLOCK_ROWS or is_scarce.all():
            continue

        is_trait = nested(codes[is_observed], values[is_observed])  # constant within each level
        if _can_impute_whole_levels(labelling, is_trait, np.count_nonzero(~is_scarce)):
            continue

        block_levels = _levels_beyond_chance(level_sizes, value_counts, is_scarce, has_own_means)
        if level_sizes[block_levels].sum() >= _MIN_BLOCK_ROWS:
            yield Block(
                variable=variable,
                rows=np.isin(labelling.codes, block_levels),
                where=labelling.describe(block_levels),
                causes=labelling.variables,
                by_response=labelling.is_response,
                has_strays=bool(value_counts[block_levels].any()),
            )


def _suspect_variables(codes: Ints, rows: Ints, table: Table, incomplete_variables: Ints) -> Ints:
    """Return the variables that may be scarce in some level, given the `codes` of these `rows`.

    This is a quick screen, which reads only the first rows of each level. It misses no variable.
    """
    max_screened_rows = 2 * _ENOUGH_VALUES
    position_in_level = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    is_screened = position_in_level < max_screened_rows

    is_observed = ~table.missing[np.ix_(rows[is_screened], incomplete_variables)]
    by_level = pd.DataFrame(is_observed).groupby(codes[is_screened])
    value_counts = by_level.sum().to_numpy()  # (n_levels, n_variables)
    row_counts = by_level.size().to_numpy()[:, None]

    # If a level has further rows, its share of values may be lower than that of the screened ones.
    has_small_share = value_counts <= _MAX_STRAY_SHARE * row_counts
    may_have_further_rows = row_counts == max_screened_rows
    may_be_scarce = has_small_share | (may_have_further_rows & (value_counts < _ENOUGH_VALUES))
    return incomplete_variables[may_be_scarce.any(axis=0)]


def _can_impute_whole_levels(
    labelling: Labelling, is_trait: bool, n_levels_with_values: int | np.integer
) -> bool:
    """Return whether enough levels have the variable to impute it in the others.

    Unless the variable is a trait, the levels must also be sampled units, such as people.
    """
    if is_trait:
        # A trait goes missing for a whole level at once, as other variables do for a row.
        return bool(n_levels_with_values >= _ENOUGH_UNITS_FOR_TRAIT)
    return labelling.is_sampled and bool(n_levels_with_values >= _ENOUGH_UNITS)


def _levels_beyond_chance(
    level_sizes: Ints, value_counts: Floats | Ints, is_scarce: Mask, has_own_means: bool
) -> Ints:
    """Return the scarce levels that have fewer values than the other levels make likely.

    A scarce level's p-value is the binomial probability of at most its number of values. The other
    levels differ in their shares of gaps, so that probability is averaged over their shares,
    weighted by their rows. The rule of Benjamini and Hochberg allows for the number of levels.

    Parameters
    ----------
    level_sizes, value_counts : ndarray of shape (n_levels,)
        Each level's number of rows, and the number of those that have the variable.
    is_scarce : ndarray of bool of shape (n_levels,)
        The levels to test.
    has_own_means : bool
        Whether each level has a mean of its own. A large level is then tested against the others'
        pooled share of gaps too, and takes the smaller p-value.
    """
    other_sizes = level_sizes[~is_scarce]
    other_gap_counts = other_sizes - value_counts[~is_scarce]
    pooled_gap_share = _smoothed_share(other_gap_counts.sum(), other_sizes.sum())
    # Each level's share is shrunk towards the pooled one, by the weight of one row.
    gap_shares = (other_gap_counts + pooled_gap_share) / (other_sizes + 1)

    # Levels with the same counts have the same p-value. bdtr is the binomial distribution function.
    p_values = np.ones(len(level_sizes))
    scarce_counts = np.column_stack([level_sizes, value_counts])[is_scarce]
    for n_rows, n_values in np.unique(scarce_counts, axis=0).astype(int):
        probabilities = special.bdtr(n_values, n_rows, 1 - gap_shares)
        p_value = np.average(probabilities, weights=other_sizes)
        if has_own_means and n_rows >= _LARGE_LEVEL_ROWS:
            p_value = np.minimum(p_value, special.bdtr(n_values, n_rows, 1 - pooled_gap_share))
        p_values[is_scarce & (level_sizes == n_rows) & (value_counts == n_values)] = p_value

    nonempty_levels = np.flatnonzero(level_sizes)
    is_rejected, _ = fdrcorrection(p_values[nonempty_levels], alpha=_FALSE_DISCOVERY_RATE)
    return nonempty_levels[is_rejected]


def _smoothed_share(n_gaps: float, n_rows: float) -> float:
    """Return the share of gaps by Laplace's rule of succession, which never gives zero or one."""
    return (n_gaps + 1) / (n_rows + 2)


# The ends of a covariate


def _blocks_at_ends(covariate: int, table: Table, incomplete_variables: Ints) -> Iterator[Block]:
    """Yield the blocks at either end of a numeric covariate, as after a variable's last year."""
    values = table.values[:, covariate]
    observed_rows = np.flatnonzero(~np.isnan(values))
    is_categorical = table.variables[covariate].levels is not None
    if is_categorical or len(observed_rows) <= _MIN_BLOCK_ROWS:
        return

    # With the sign reversed, the lower end is an upper one.
    for sign, side in ((1, "above"), (-1, "below")):
        signed_values = sign * values[observed_rows]

        # Only a variable that the few most extreme rows all lack can have a block at this end.
        extreme_positions = np.argpartition(signed_values, -_MIN_BLOCK_ROWS)[-_MIN_BLOCK_ROWS:]
        extreme_rows = observed_rows[extreme_positions]
        is_suspect = table.missing[np.ix_(extreme_rows, incomplete_variables)].all(axis=0)

        for variable in incomplete_variables[is_suspect].tolist():
            is_gap = table.missing[observed_rows, variable]
            if is_gap.all():
                continue
            end = signed_values[~is_gap].max()
            if _stops_abruptly(signed_values, is_gap, end):
                yield Block(
                    variable=variable,
                    rows=sign * values > end,
                    where=f"{table.variables[covariate].name!r} is {side} {sign * end:.8g}",
                    causes=frozenset([covariate]),
                )


def _stops_abruptly(values: Floats, is_gap: Mask, end: float) -> bool:
    """Return whether the rows whose `values` exceed `end` are too many to all be gaps by chance.

    The probability of a gap is taken from as many rows just before the end, with any that tie.
    Gaps that only grow likelier towards an end thus form no block, and are treated like any others.
    """
    n_beyond = np.count_nonzero(values > end)
    if n_beyond < _MIN_BLOCK_ROWS:
        return False

    nearest_values = np.sort(values[values <= end])[-n_beyond:]
    is_neighbour = (values >= nearest_values[0]) & (values <= end)
    gap_share = _smoothed_share(is_gap[is_neighbour].sum(), is_neighbour.sum())
    return bool(gap_share**n_beyond < _END_SIGNIFICANCE)


# Variables that are never observed together


def _blocks_of_exclusive_variables(table: Table, incomplete_variables: Ints) -> Iterator[Block]:
    """Yield, for each variable that no row has together with another, the rows with that other."""
    # Single precision is quick, and suffices to tell a count of zero from any other.
    is_observed = (~table.missing[:, incomplete_variables]).astype(np.float32)
    joint_counts = is_observed.T @ is_observed
    exclusive_pairs = incomplete_variables[np.argwhere(joint_counts == 0)]

    for variable, other in exclusive_pairs.tolist():
        has_other = ~table.missing[:, other]
        if has_other.any():
            yield Block(
                variable=variable,
                rows=has_other,
                where=f"{table.variables[other].name!r} is observed",
                causes=frozenset([other]),
            )
