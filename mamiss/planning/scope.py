"""Which rows and terms can be analysed together, where whole kinds of row lack a variable.

The rows of a block are left out. If that would cost the estimate of another term, the variable is
left out in their place; and if the user needs both, the analysis is refused.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Mask
from ..candidates.space import Space
from ..checks import counted, listing
from ..design.dataset import Dataset
from ..design.gaps.blocks import Block, find_blocks
from ..design.gaps.labellings import dummy_sets
from ..design.gaps.narrowing import variables_of, without_variables
from ..design.gaps.regions import Region
from ..exceptions import MamissError
from ..formula.grammar.terms import term_name

# An optional term that varies only in a smaller share of the rows than this gives way to a
# variable that all the others have.
SMALL_BLOCK = 0.05


@dataclass(frozen=True)
class Scope:
    """The data that remain, the names of the terms that were left out, and the reasons for that."""

    dataset: Dataset
    terms_left_out: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def decide_scope(
    dataset: Dataset,
    space_of: Callable[[Dataset], Space],
    fixed_terms: bool,
    by_available_rows: bool,
) -> Scope:
    """Leave out the rows of all blocks, after any variables whose blocks the other terms need.

    Parameters
    ----------
    space_of : callable
        Gives the terms that some data can estimate, and which of them are in every candidate.
    fixed_terms : bool
        The user has listed the candidates, so no term may be left out.
    by_available_rows : bool
        Each candidate will be fitted on the rows that it can use, and nothing is made up. Rows that
        some candidate can use then stay, unless the candidates would differ in what they estimate.
    """
    written = dataset.coding.formula.terms
    warnings: list[str] = []
    while blocks := find_blocks(dataset):
        costs = _Costs(dataset, space_of, fixed_terms)
        needed = [block for block in blocks if block.variable in costs.needed]
        optional = [block for block in blocks if block.variable not in costs.needed]
        costs.refuse_if_too_dear(needed)
        if not (optional and costs.added_by(optional, needed)):
            if by_available_rows and not costs.changes_columns(blocks):
                blocks = [] if fixed_terms else needed
            if blocks:
                warnings += _moved_references(dataset, _rows_of(blocks)).values()
                dataset = _without_rows(dataset, blocks)
            break
        dearest = costs.dearest(optional, needed)
        warnings += _left_out_warnings(dataset, dearest, optional)
        dataset = without_variables(dataset, set(dearest))
    kept = dataset.coding.formula.terms
    left_out = [term_name(term) for term in written if term not in kept]
    return Scope(dataset, tuple(left_out), tuple(warnings))


class _Costs:
    """What leaving out the rows of some blocks would do to the terms."""

    def __init__(
        self, dataset: Dataset, space_of: Callable[[Dataset], Space], fixed_terms: bool
    ) -> None:
        self._dataset = dataset
        self._space_of = space_of
        self._space = space_of(dataset)
        coding, formula = dataset.coding, dataset.coding.formula
        self._reads = [variables_of(coding, term) for term in formula.terms]
        self._kin = _kin_of_terms(dataset, self._reads)
        # Instruments and random slopes have no coefficient, and yet every candidate reads them.
        required = self._space.always | ~np.array(formula.has_coefficients) | fixed_terms
        self.needed = {*dataset.response.factor.sources, *variables_of(coding, formula.offsets)}
        self.needed.update(*(self._reads[t] for t in np.flatnonzero(required)))

    def _columns_by_kin(self, space: Space) -> Counter[frozenset[int]]:
        widths = dict(zip(space.formula.terms, space.widths.tolist(), strict=True))
        columns = Counter[frozenset[int]]()
        for kin, term in zip(self._kin, self._space.formula.terms, strict=True):
            columns[kin] += widths.get(term, 0)
        return columns

    def _columns_left(self, blocks: Sequence[Block]) -> Counter[frozenset[int]] | None:
        """Return the columns that the other rows can estimate; None if they allow no fit."""
        design, rows = self._dataset.design, _rows_of(blocks)
        responses = design.outcome.take(design.answered & ~rows)
        if any(block.by_response for block in blocks) or not len(responses.values):
            return None
        if not any(np.ptp(key) for key in responses.sort_keys):
            return None
        has_levels = self._dataset.response.categorical
        if has_levels and not np.isin(design.y[design.answered], responses.values).all():
            return None
        dataset = self._dataset
        unobserved = dataset.table.missing[dataset.used[~rows], : dataset.covariates].all(axis=0)
        try:
            if unobserved.any():
                dataset = without_variables(dataset, set(np.flatnonzero(unobserved).tolist()))
            return self._columns_by_kin(self._space_of(dataset.without(rows, "in a block")))
        except MamissError:  # they lack a term in `always`, or a reference that the formula names
            return None

    def changes_columns(self, blocks: Sequence[Block]) -> bool:
        """Return whether the other rows can estimate fewer columns than all the rows can."""
        return self._columns_left(blocks) != self._columns_by_kin(self._space)

    def _lost_terms(self, blocks: Sequence[Block]) -> list[str]:
        """Return the names of the terms that cannot do without the rows of these blocks.

        An optional term needs one column. One in `always` needs them all or, if its own levels
        are what lack the variable, most of them.
        """
        space, after = self._space, self._columns_left(blocks)
        if after is None:
            return [space.names[t] for t in np.flatnonzero(space.shown)]
        before = self._columns_by_kin(space)
        causes = frozenset().union(*(block.causes for block in _largest(blocks)))
        lacking = {block.variable for block in blocks}
        small = _rows_of(blocks).mean() < SMALL_BLOCK
        needs_reference = self._needs_reference(blocks)
        lost = []
        for t in np.flatnonzero(space.shown):
            had, has = before[self._kin[t]], after[self._kin[t]]
            if space.always[t]:
                is_lost = has < had and (2 * has <= had or not causes & self._reads[t])
                is_lost |= needs_reference
            elif self._reads[t] <= lacking - self.needed:  # the rows would go for nothing
                is_lost = not has
            else:
                is_lost = had > 0 and not has and not small
            if is_lost:
                lost.append(space.names[t])
        return lost

    def _needs_reference(self, blocks: Sequence[Block]) -> bool:
        """Return whether the blocks hold the reference level of an effect of interest.

        A factor in `always` is taken for one if nothing else is there, or if it is in an
        interaction there. Otherwise it is likely to be a control, as the year is.
        """
        rebased = frozenset().union(*_moved_references(self._dataset, _rows_of(blocks)))
        always = [self._reads[t] for t in np.flatnonzero(self._space.shown & self._space.always)]
        is_alone = all(variables <= rebased for variables in always)
        return is_alone or any(variables & rebased and variables - rebased for variables in always)

    def added_by(self, optional: Sequence[Block], needed: Sequence[Block]) -> list[str]:
        """Return the terms that the `optional` blocks cost, beyond those that must go anyway."""
        lost_anyway = self._lost_terms(needed) if needed else []
        return [term for term in self._lost_terms([*needed, *optional]) if term not in lost_anyway]

    def refuse_if_too_dear(self, needed: Sequence[Block]) -> None:
        """Refuse blocks that must go, if no fit is left, or no column of an `always` term."""
        if not needed:
            return
        space, after = self._space, self._columns_left(needed)
        wanted = np.flatnonzero(space.shown & space.always & (space.widths > 0))
        lost = [space.names[t] for t in wanted if after is None or not after[self._kin[t]]]
        if after is not None and not lost:
            return
        block = needed[0]
        name = self._dataset.table.variables[block.variable].name
        remedy = (
            f"Leave {name!r} out of the model. If its gaps mean 'does not apply', fill them in, or "
            "fit only the other rows with subset=."
        )
        if block.variable in self._dataset.response.factor.sources:
            remedy = "Check how the response was read, or leave that term out."
        raise MamissError(
            f"{name!r} is {block.how_often} observed where {block.where}, and the other rows "
            f"cannot estimate {listing(lost) if lost else 'anything'}. So no model can have both. "
            f"{remedy}"
        )

    def dearest(self, optional: Sequence[Block], needed: Sequence[Block]) -> dict[int, list[str]]:
        """Return the optional variables to leave out first, each with the terms that it would cost.

        They are those with most gaps, among any that cost a term by themselves. Equals go
        together, so that the order of the terms does not matter.
        """
        costs = {}
        for variable in {block.variable for block in optional}:
            blocks = [block for block in optional if block.variable == variable]
            costs[variable] = self.added_by(blocks, needed)
        suspects = [variable for variable, lost in costs.items() if lost] or list(costs)
        gaps = self._dataset.table.missing[self._dataset.used].sum(axis=0)
        worst = sorted(variable for variable in suspects if gaps[variable] == gaps[suspects].max())
        return {variable: costs[variable] or self.added_by(optional, needed) for variable in worst}


def _kin_of_terms(dataset: Dataset, reads: Sequence[set[int]]) -> list[frozenset[int]]:
    """Return a key for each term, shared by those that differ only in a factor's stored dummies."""
    first_of_set = np.arange(len(dataset.table.variables))
    for dummies in dummy_sets(dataset.table.take(dataset.used), dataset.covariates):
        first_of_set[dummies] = dummies[0]
    return [frozenset(first_of_set[list(variables)].tolist()) for variables in reads]


def _rows_of(blocks: Sequence[Block]) -> Mask:
    return np.any([block.rows for block in blocks], axis=0)


def _largest(blocks: Sequence[Block]) -> list[Block]:
    """Return each variable's largest blocks, which are the best account of its gaps."""
    most = Counter[int]()
    for block in blocks:
        most[block.variable] = max(most[block.variable], block.rows.sum())
    return [block for block in blocks if block.rows.sum() == most[block.variable]]


def _moved_references(dataset: Dataset, rows: Mask) -> dict[frozenset[int], str]:
    """Return a warning for each factor whose reference level has only these rows.

    The key holds the factor's variables, which are several if it is stored as dummies.
    """
    coding, table = dataset.coding, dataset.table.take(dataset.used)
    moved = {}
    remedy = "To keep that reference, leave out the variable that its rows never have."
    references = coding.references()
    for atom in (atom for atom in coding.levels if atom.label in references):
        codes = coding.codes(atom, coding.factors[atom].evaluate(table))
        remaining = np.unique(codes[~rows & (codes >= 0)])
        if len(remaining) > 1 and coding.reference(atom) not in remaining:
            moved[frozenset(coding.factors[atom].sources)] = (
                f"The reference level of {atom.label!r}, {listing([references[atom.label]])}, is "
                "left out with its rows, so the coefficients are now differences from "
                f"{listing([coding.levels[atom][remaining[0]]])}. {remedy}"
            )
    for dummies in dummy_sets(table, dataset.covariates):
        is_reference: Mask = ~table.values[:, dummies].any(axis=1)
        if is_reference.any() and not is_reference[~rows].any():
            moved[frozenset(dummies.tolist())] = (
                f"The rows in which {listing(table.variables[j].name for j in dummies)} are all 0 "
                "are left out, so those coefficients are now differences from the dummy that is "
                f"removed. {remedy}"
            )
    return moved


def _regions(dataset: Dataset, blocks: Sequence[Block]) -> Iterator[Region]:
    """Yield what marks a new row as one of a block, as far as the covariates tell."""
    coding, table, left_out = dataset.coding, dataset.table.take(dataset.used), _rows_of(blocks)
    levelled = {j for atom in coding.levels for j in coding.factors[atom].sources}
    for block in blocks:
        for j in sorted(block.causes.intersection(range(dataset.covariates))):
            name, values = table.variables[j].name, table.values[:, j]
            remaining = values[~left_out & ~np.isnan(values)]
            gone = block.rows & ~np.isnan(values) & ~np.isin(values, remaining)
            levels = tuple(table.series(j, gone).unique().tolist())
            if not levels or not len(remaining):
                continue
            is_banded = len(levels) > gone.sum() / 2
            if table.variables[j].levels is not None or (j in levelled and not is_banded):
                yield Region(name, levels)
            elif block.variable < dataset.covariates:  # rows without a response are forecasts
                fitted_range = float(remaining.min()), float(remaining.max())
                lacks = table.variables[block.variable].name
                yield Region(name, fitted_range=fitted_range, lacks=lacks)


def _without_rows(dataset: Dataset, blocks: Sequence[Block]) -> Dataset:
    """Leave out the blocks' rows, and count each under the largest block that has it."""
    remaining = np.ones(len(dataset.used), dtype=bool)
    dataset = replace(dataset, unfitted=tuple(dict.fromkeys(_regions(dataset, blocks))))
    for block in blocks:
        alike = {other.variable: None for other in blocks if np.array_equal(other.rows, block.rows)}
        names = listing((dataset.table.variables[j].name for j in alike), 4)
        reason = f"where {block.where} (which {block.how_often} have {names})"
        dataset = dataset.without(block.rows[remaining], reason)
        remaining &= ~block.rows
    return dataset


def _left_out_warnings(
    dataset: Dataset, costs: Mapping[int, Sequence[str]], blocks: Sequence[Block]
) -> Iterator[str]:
    """Yield a warning for each of the variables in `costs`, or one for those that share a block."""
    variables_of_block: dict[tuple[str, int, str], list[int]] = {}
    for variable in costs:
        largest = next(block for block in blocks if block.variable == variable)
        key = largest.where, largest.rows.sum(), largest.how_often
        variables_of_block.setdefault(key, []).append(variable)
    for (where, rows, how_often), variables in variables_of_block.items():
        names = [dataset.table.variables[j].name for j in variables]
        others = [term for term in costs[variables[0]] if term not in names]
        verb, it = ("is", "it") if len(names) == 1 else ("are", "them")
        yield (
            f"{listing(names)} {verb} left out of every candidate, so no estimate is adjusted for "
            f"{it}. The {counted(rows, 'row')} where {where} {how_often} have {it}, and the others "
            f"cannot estimate {listing(others or names)}. If those gaps mean 'does not apply', "
            "fill them in, as with fillna(0). To fit only the other rows, use subset=."
        )
