"""Decide which rows and terms can be analysed together, where whole kinds of row lack a variable.

A *block* is a kind of row, such as a site or a period, that never has some variable. No observed
row is like those of a block, so whatever filled their gaps would be made up. This is the first step
of planning, before a strategy for the other gaps is chosen:

1. As a rule, the rows of a block are left out.
2. If that would cost the estimate of another term, the variable is left out in their place.
3. If the user needs both that variable and that term, the analysis is refused.

A variable is *required* if every candidate reads it, as with the response and the `always` terms,
and is *optional* otherwise. A block is called required or optional after the variable that it
lacks. Variables are identified by their positions in the data's table, and terms by their positions
in the formula. `block_costs.py` works out what leaving out the rows would cost.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..candidates.space import Space
from ..checks import counted, listing
from ..design.dataset import Dataset
from ..design.gaps.blocks import Block, find_blocks
from ..design.gaps.narrowing import without_variables
from ..design.gaps.regions import Region
from ..formula.grammar.terms import term_name
from .block_costs import BlockCosts, moved_references, rows_in_blocks


@dataclass(frozen=True)
class Scope:
    """The part of the data that is analysed.

    Attributes
    ----------
    dataset : Dataset
        The rows and terms that remain.
    terms_left_out : tuple of str
        The names of the terms that were removed from the formula.
    warnings : tuple of str
        Why those were removed, and which reference levels were lost with their rows.
    """

    dataset: Dataset
    terms_left_out: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def decide_scope(
    dataset: Dataset,
    estimable_space: Callable[[Dataset], Space],
    has_fixed_terms: bool,
    uses_available_cases: bool,
) -> Scope:
    """Leave out the rows of all blocks, after any variables whose blocks the other terms need.

    Parameters
    ----------
    dataset : Dataset
        The data, with all the formula's terms.
    estimable_space : callable
        Returns the terms that some data can estimate, and which of them are in every candidate.
    has_fixed_terms : bool
        Whether the user has listed the candidates or their weights, so no term may be left out.
    uses_available_cases : bool
        Whether each candidate will be fitted on the rows that it can use, so nothing is made up.
        Rows that some candidate can use then stay, unless the candidates would differ in what they
        estimate.
    """
    original_terms = dataset.coding.formula.terms
    warnings: list[str] = []

    # Each round leaves out some variables and looks again, or else leaves out rows and ends.
    while blocks := find_blocks(dataset):
        costs = BlockCosts(dataset, estimable_space, has_fixed_terms)
        required_blocks = [block for block in blocks if costs.is_required(block)]
        optional_blocks = [block for block in blocks if not costs.is_required(block)]
        costs.check_can_leave_out(required_blocks)

        if optional_blocks and costs.further_lost_terms(optional_blocks, required_blocks):
            lost_terms_by_variable = costs.costliest_variables(optional_blocks, required_blocks)
            warnings.extend(_variable_warnings(dataset, lost_terms_by_variable, optional_blocks))
            dataset = without_variables(dataset, set(lost_terms_by_variable))
            continue

        blocks_to_leave_out = blocks
        if uses_available_cases and not costs.changes_columns(blocks):
            blocks_to_leave_out = [] if has_fixed_terms else required_blocks
        if blocks_to_leave_out:
            is_left_out = rows_in_blocks(blocks_to_leave_out)
            warnings.extend(moved_references(dataset, is_left_out).values())
            dataset = _without_blocks(dataset, blocks_to_leave_out)
        break

    remaining_terms = set(dataset.coding.formula.terms)
    terms_left_out = [term_name(term) for term in original_terms if term not in remaining_terms]
    return Scope(dataset, tuple(terms_left_out), tuple(warnings))


def _without_blocks(dataset: Dataset, blocks: Sequence[Block]) -> Dataset:
    """Leave out the blocks' rows, and count each row under the largest block that has it.

    The `blocks` come largest first. The data also record what such rows are like, so that new rows
    of the same kind get no prediction.
    """
    distinct_regions = tuple(dict.fromkeys(_regions_of_blocks(dataset, blocks)))
    dataset = replace(dataset, unfitted_regions=distinct_regions)

    # A block's mask refers to the original rows, of which fewer remain after each step.
    is_remaining = np.ones(len(dataset.used_rows), dtype=bool)
    for block in blocks:
        lacking_variables = dict.fromkeys(
            other.variable for other in blocks if np.array_equal(other.rows, block.rows)
        )
        names = listing((dataset.table.variables[j].name for j in lacking_variables), most=4)
        reason = f"where {block.where} (which {block.how_often} have {names})"
        dataset = dataset.without(block.rows[is_remaining], reason)
        is_remaining &= ~block.rows
    return dataset


def _regions_of_blocks(dataset: Dataset, blocks: Sequence[Block]) -> Iterator[Region]:
    """Yield the values of covariates that mark a new row as one of a block.

    A region is a set of levels that no remaining row has or, for a numeric covariate, whatever
    lies beyond the range of the remaining rows.
    """
    coding = dataset.coding
    table = dataset.used_table
    is_left_out = rows_in_blocks(blocks)
    n_covariates = dataset.n_covariates  # They are the first variables of the table.

    read_as_categorical: set[int] = set()
    for atom in coding.levels:
        read_as_categorical.update(coding.factors[atom].sources)

    for block in blocks:
        defining_covariates = sorted(j for j in block.causes if j in range(n_covariates))
        for j in defining_covariates:
            variable = table.variables[j]
            values = table.values[:, j]
            is_observed = ~np.isnan(values)
            remaining_values = values[~is_left_out & is_observed]
            has_lost_value = block.rows & is_observed & ~np.isin(values, remaining_values)
            lost_values = tuple(table.series(j, has_lost_value).unique().tolist())
            if not lost_values or len(remaining_values) == 0:
                continue

            # If most of the values are distinct, the formula's categorical is a number cut into
            # bands, and a list of those values would not describe new rows.
            is_banded = len(lost_values) > has_lost_value.sum() / 2
            if variable.levels is not None or (j in read_as_categorical and not is_banded):
                yield Region(variable.name, lost_values)
            elif block.variable < n_covariates:  # Rows that lack only the response are forecasts.
                yield Region(
                    variable.name,
                    fitted_range=(float(remaining_values.min()), float(remaining_values.max())),
                    lacks=table.variables[block.variable].name,
                )


def _variable_warnings(
    dataset: Dataset, lost_terms_by_variable: Mapping[int, Sequence[str]], blocks: Sequence[Block]
) -> Iterator[str]:
    """Yield a warning for each variable that is left out, or one for those that share a block.

    `lost_terms_by_variable` gives the terms that could not be estimated if the variable stayed. The
    `blocks` come largest first.
    """
    variables_by_block: dict[tuple[str, int, str], list[int]] = {}
    for variable in lost_terms_by_variable:
        largest_block = next(block for block in blocks if block.variable == variable)
        description = (largest_block.where, int(largest_block.rows.sum()), largest_block.how_often)
        variables_by_block.setdefault(description, []).append(variable)

    for (where, n_rows, how_often), variables in variables_by_block.items():
        names = [dataset.table.variables[j].name for j in variables]
        lost_terms = [term for term in lost_terms_by_variable[variables[0]] if term not in names]
        if not lost_terms:
            lost_terms = names

        verb = "is" if len(names) == 1 else "are"
        pronoun = "it" if len(names) == 1 else "them"
        yield (
            f"{listing(names)} {verb} left out of every candidate, so no estimate is adjusted for "
            f"{pronoun}. The {counted(n_rows, 'row')} where {where} {how_often} have {pronoun}, "
            f"and the others cannot estimate {listing(lost_terms)}. If those gaps mean 'does not "
            "apply', fill them in, as with fillna(0). To fit only the other rows, use subset=."
        )
