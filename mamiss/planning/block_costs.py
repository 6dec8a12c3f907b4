"""Work out which terms could no longer be estimated if the rows of some blocks were left out.

A *block* is a kind of row, such as a site or a period, that never has some variable. Its `causes`
are the variables that define it, such as the site. `scope.py` uses the costs that are found here to
choose between leaving out the block's rows and leaving out its variable.

A variable is *required* if every candidate reads it, as with the response and the `always` terms,
and is *optional* otherwise. A block is called required or optional after the variable that it
lacks. Variables are identified by their positions in the data's table, and terms by their positions
in the formula. A column is *live* if the rows can estimate it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Mask
from ..candidates.space import Space
from ..checks import listing
from ..design.dataset import Dataset
from ..design.gaps.blocks import Block
from ..design.gaps.labellings import dummy_sets
from ..design.gaps.narrowing import variables_of, without_variables
from ..exceptions import MamissError

# An optional term that varies only in a smaller share of the rows than this gives way to a
# variable that all the other rows have. The value is a round figure.
_SMALL_BLOCK_SHARE = 0.05

# Columns are counted together for all the terms that read the same variables, where the dummies in
# which a factor is stored count as one variable. A factor is then judged alike whether it is one
# categorical term or a term for each dummy. The key of such terms is that set of variables.
TermKey = frozenset[int]


class BlockCosts:
    """What leaving out the rows of some blocks would do to the terms.

    Parameters
    ----------
    dataset : Dataset
        The data, with the rows of all the blocks.
    estimable_space : callable
        Returns the terms that some data can estimate, and which of them are in every candidate.
    has_fixed_terms : bool
        Whether no term may be left out, so that every variable is required.
    """

    def __init__(
        self, dataset: Dataset, estimable_space: Callable[[Dataset], Space], has_fixed_terms: bool
    ) -> None:
        self._dataset = dataset
        self._estimable_space = estimable_space
        self._space = estimable_space(dataset)

        coding = dataset.coding
        formula = coding.formula
        self._variables_of_term = [variables_of(coding, term) for term in formula.terms]
        self._key_of_term = _term_keys(dataset, self._variables_of_term, self._space.always)

        self._required_variables = set(dataset.response.factor.sources)
        self._required_variables.update(variables_of(coding, formula.offsets))
        has_coefficients = formula.has_coefficients
        for term, variables in enumerate(self._variables_of_term):
            # Instruments and random slopes have no coefficient, and yet every candidate reads them.
            if has_fixed_terms or self._space.always[term] or not has_coefficients[term]:
                self._required_variables.update(variables)

    def is_required(self, block: Block) -> bool:
        """Return whether every candidate reads the variable that this block lacks."""
        return block.variable in self._required_variables

    def changes_columns(self, blocks: Sequence[Block]) -> bool:
        """Return whether the rows outside these blocks estimate fewer columns than all rows do."""
        return self._count_columns_without(blocks) != self._count_columns(self._space)

    def check_can_leave_out(self, required_blocks: Sequence[Block]) -> None:
        """Refuse the analysis if it cannot do without the rows of blocks that have to go.

        That is so if the other rows allow no fit, or estimate no column of some `always` term.
        """
        if not required_blocks:
            return

        space = self._space
        columns_left = self._count_columns_without(required_blocks)
        if columns_left is None:
            raise self._refusal(required_blocks[0], [space.names[t] for t in self._always_terms()])

        lost_terms = [
            space.names[t] for t in self._always_terms() if columns_left[self._key_of_term[t]] == 0
        ]
        if lost_terms:
            raise self._refusal(required_blocks[0], lost_terms)

    def further_lost_terms(
        self, optional_blocks: Sequence[Block], required_blocks: Sequence[Block]
    ) -> list[str]:
        """Return the terms that the optional blocks cost, beyond those that are lost anyway."""
        lost_anyway = self._lost_terms(required_blocks) if required_blocks else []
        lost_in_all = self._lost_terms([*required_blocks, *optional_blocks])
        return [name for name in lost_in_all if name not in lost_anyway]

    def costliest_variables(
        self, optional_blocks: Sequence[Block], required_blocks: Sequence[Block]
    ) -> dict[int, list[str]]:
        """Return the optional variables to leave out first, each with the terms that it would cost.

        They are those with the most gaps, among any that cost a term by themselves. Variables that
        tie go together, so that the order of the terms does not matter.
        """
        lost_terms_by_variable = {}
        for variable in {block.variable for block in optional_blocks}:
            blocks = [block for block in optional_blocks if block.variable == variable]
            lost_terms_by_variable[variable] = self.further_lost_terms(blocks, required_blocks)

        suspects = [variable for variable, terms in lost_terms_by_variable.items() if terms]
        if not suspects:  # The variables cost a term only together.
            suspects = list(lost_terms_by_variable)

        n_gaps = self._dataset.table.missing[self._dataset.used_rows].sum(axis=0)
        most_gaps = n_gaps[suspects].max()
        costliest = {}
        for variable in sorted(suspects):
            if n_gaps[variable] < most_gaps:
                continue
            lost_terms = lost_terms_by_variable[variable]
            if not lost_terms:
                lost_terms = self.further_lost_terms(optional_blocks, required_blocks)
            costliest[variable] = lost_terms
        return costliest

    # Counting the estimable columns

    def _count_columns(self, space: Space) -> Counter[TermKey]:
        """Return the number of estimable columns for each key. `space` may lack some terms."""
        n_columns_of_term = dict(
            zip(space.formula.terms, space.n_live_columns.tolist(), strict=True)
        )
        n_columns = Counter[TermKey]()
        for key, term in zip(self._key_of_term, self._space.formula.terms, strict=True):
            n_columns[key] += n_columns_of_term.get(term, 0)
        return n_columns

    def _count_columns_without(self, blocks: Sequence[Block]) -> Counter[TermKey] | None:
        """Return the columns that the other rows can estimate, or None if they allow no fit."""
        is_left_out = rows_in_blocks(blocks)
        # A block that is defined by the response holds the rows with some outcome.
        if any(block.by_response for block in blocks) or not self._response_survives(is_left_out):
            return None

        dataset = self._dataset
        remaining_rows = dataset.used_rows[~is_left_out]
        is_missing = dataset.table.missing[remaining_rows, : dataset.n_covariates]
        unobserved_variables = set(np.flatnonzero(np.all(is_missing, axis=0)).tolist())
        try:
            if unobserved_variables:
                dataset = without_variables(dataset, unobserved_variables)
            remaining_data = dataset.without(is_left_out, "in a block")
            return self._count_columns(self._estimable_space(remaining_data))
        except MamissError:
            # The other rows lack a term in `always`, or a reference level that the formula names.
            return None

    def _response_survives(self, is_left_out: Mask) -> bool:
        """Return whether the response still varies in the other rows, and has all its levels."""
        design = self._dataset.design
        responses = design.outcome.take(design.has_response & ~is_left_out)
        if len(responses.values) == 0:
            return False
        # A response may consist of several arrays, such as times and events.
        if not any(np.ptp(component) for component in responses.sort_keys):
            return False
        if self._dataset.response.categorical:
            return bool(np.isin(design.y[design.has_response], responses.values).all())
        return True

    # Judging which terms are lost

    def _always_terms(self) -> list[int]:
        """Return the `always` terms, other than the intercept, that all the rows can estimate."""
        space = self._space
        return np.flatnonzero(
            space.is_reported & space.always & (space.n_live_columns > 0)
        ).tolist()

    def _lost_terms(self, blocks: Sequence[Block]) -> list[str]:
        """Return the names of the terms that cannot do without the rows of these blocks.

        An optional term needs one column. A term in `always` needs all its columns or, if its own
        levels are what lack the variable, over half of them. Every term in `always` is lost if an
        effect of interest loses its reference level.
        """
        space = self._space
        terms = np.flatnonzero(space.is_reported)  # those with coefficients, except the intercept
        columns_after = self._count_columns_without(blocks)
        if columns_after is None:
            return [space.names[term] for term in terms]
        columns_before = self._count_columns(space)

        defining_variables: set[int] = set()
        for block in _largest_blocks(blocks):
            defining_variables.update(block.causes)
        optional_variables = {block.variable for block in blocks} - self._required_variables
        blocks_are_small = rows_in_blocks(blocks).mean() < _SMALL_BLOCK_SHARE
        loses_reference = self._loses_reference_of_interest(blocks)

        lost_terms = []
        for term in terms:
            variables = self._variables_of_term[term]
            n_before = columns_before[self._key_of_term[term]]
            n_after = columns_after[self._key_of_term[term]]

            if space.always[term]:
                defines_block = not defining_variables.isdisjoint(variables)
                may_lose_some = defines_block and 2 * n_after > n_before
                is_lost = loses_reference or (n_after < n_before and not may_lose_some)
            elif variables <= optional_variables:
                # The rows would be left out for this term's sake. If even that gives it no column,
                # they would go for nothing.
                is_lost = n_after == 0
            else:
                is_lost = n_before > 0 and n_after == 0 and not blocks_are_small

            if is_lost:
                lost_terms.append(space.names[term])
        return lost_terms

    def _loses_reference_of_interest(self, blocks: Sequence[Block]) -> bool:
        """Return whether the blocks hold the reference level of an effect of interest.

        A factor in `always` is taken for such an effect if nothing else is in `always`, or if it is
        in an interaction there. Otherwise it is likely to be a control, as the year is.
        """
        rebased_variables: set[int] = set()
        for factor_variables in moved_references(self._dataset, rows_in_blocks(blocks)):
            rebased_variables.update(factor_variables)

        always_terms = np.flatnonzero(self._space.is_reported & self._space.always)
        variable_sets = [self._variables_of_term[term] for term in always_terms]
        if all(variables <= rebased_variables for variables in variable_sets):
            return True

        for variables in variable_sets:
            reads_rebased_factor = not variables.isdisjoint(rebased_variables)
            reads_something_else = not variables <= rebased_variables
            if reads_rebased_factor and reads_something_else:
                return True
        return False

    def _refusal(self, block: Block, lost_terms: Sequence[str]) -> MamissError:
        """Return the error for a required variable whose block the `lost_terms` need."""
        name = self._dataset.table.variables[block.variable].name
        if block.variable in self._dataset.response.factor.sources:
            remedy = "Check how the response was read, or leave that term out."
        else:
            remedy = (
                f"Leave {name!r} out of the model. If its gaps mean 'does not apply', fill them "
                "in, or fit only the other rows with subset=."
            )
        inestimable = listing(lost_terms) if lost_terms else "anything"
        return MamissError(
            f"{name!r} is {block.how_often} observed where {block.where}, and the other rows "
            f"cannot estimate {inestimable}. So no model can have both. {remedy}"
        )


def rows_in_blocks(blocks: Sequence[Block]) -> Mask:
    """Return the mask of the rows that are in any of the blocks."""
    return np.any([block.rows for block in blocks], axis=0)


def moved_references(dataset: Dataset, is_left_out: Mask) -> dict[frozenset[int], str]:
    """Find the factors whose reference level occurs only in the rows that are left out.

    Their coefficients would change their meaning. The result maps each such factor's variables,
    which are several if it is stored as dummies, to a warning that says so.
    """
    coding = dataset.coding
    table = dataset.used_table
    remedy = "To keep that reference, leave out the variable that its rows never have."
    warning_of_factor = {}

    # The categoricals of the formula
    references = coding.references()
    for atom in coding.levels:
        if atom.label not in references:
            continue
        factor = coding.factors[atom]
        codes = coding.codes(atom, factor.evaluate(table))
        remaining_codes = np.unique(codes[~is_left_out & (codes >= 0)])
        if len(remaining_codes) > 1 and coding.reference(atom) not in remaining_codes:
            old_reference = listing([references[atom.label]])
            new_reference = listing([coding.levels[atom][remaining_codes[0]]])
            warning_of_factor[frozenset(factor.sources)] = (
                f"The reference level of {atom.label!r}, {old_reference}, is left out with its "
                f"rows, so the coefficients are now differences from {new_reference}. {remedy}"
            )

    # The factors that are stored as dummies, whose reference rows have zero in all of them
    for dummies in dummy_sets(table, dataset.n_covariates):
        is_reference = ~np.any(table.values[:, dummies], axis=1)
        if is_reference.any() and not is_reference[~is_left_out].any():
            names = listing(table.variables[j].name for j in dummies)
            warning_of_factor[frozenset(dummies.tolist())] = (
                f"The rows in which {names} are all 0 are left out, so those coefficients are now "
                f"differences from the dummy that is removed. {remedy}"
            )
    return warning_of_factor


def _term_keys(
    dataset: Dataset, variables_of_term: Sequence[set[int]], is_always: Mask
) -> list[TermKey]:
    """Return each term's variables, with every dummy of a factor replaced by the factor's first.

    If only some of a factor's dummies are in `always`, those are effects of interest in their own
    right, and keep their own keys.
    """
    always_variables: set[int] = set()
    for term in np.flatnonzero(is_always).tolist():
        always_variables.update(variables_of_term[term])

    representative = np.arange(len(dataset.table.variables))
    for dummies in dummy_sets(dataset.used_table, dataset.n_covariates):
        optional_dummies = [j for j in dummies.tolist() if j not in always_variables]
        alike_dummies = optional_dummies if optional_dummies else dummies.tolist()
        representative[alike_dummies] = alike_dummies[0]
    return [frozenset(representative[list(variables)].tolist()) for variables in variables_of_term]


def _largest_blocks(blocks: Sequence[Block]) -> list[Block]:
    """Return each variable's largest blocks, which are the best account of its gaps."""
    max_rows_of_variable = Counter[int]()
    for block in blocks:
        n_rows = int(block.rows.sum())
        max_rows_of_variable[block.variable] = max(max_rows_of_variable[block.variable], n_rows)
    return [block for block in blocks if block.rows.sum() == max_rows_of_variable[block.variable]]
