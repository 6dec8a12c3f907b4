"""Joining the user's shifts to the data, and applying one to a completed data set.

A *gap* is a missing value, and ``j`` is the position of a variable. A *factor* is one part of a
term of the formula, such as ``np.log(x)``, or the formula's left-hand side.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ....arrays import Floats, Ints, Mask
from ....checks import counted, listing, suggestion
from ....design.dataset import Dataset
from ....exceptions import MamissError
from ....formula.code.factors import Factor
from ....intake.variables import Table
from ...sample import Sample
from ..exact.relations import PassiveCells, deduce
from ..variables import Variables, constant_within, is_untransformed
from .levels import Odds
from .numbers import Number, Term
from .options import Shift
from .rows import Selection, read_where
from .target import Move, Target

_LOGARITHM = re.compile(r"(?:np\.|numpy\.)?log\((?P<name>.+)\)")


@dataclass(frozen=True)
class BoundShift:
    """A shift of the `target` by `amount`, in the rows of a `selection`."""

    target: Target
    amount: float
    selection: Selection

    def take(self, rows: Ints) -> Self:
        """Return the same shift in a resample."""
        return replace(self, selection=self.selection.take(rows))

    def describe(self, table: Table) -> str:
        """Return the shift in words, as in "y by -2 in 31 gaps where arm == 1"."""
        return f"{self.target.scale_name} by {self.amount:g} in {self.describe_gaps(table)}"

    def describe_gaps(self, table: Table) -> str:
        """Return how many gaps are moved and which, and count those that `where` cannot place."""
        selection = self.selection
        has_gap = table.missing[:, self.target.positions].any(axis=1)
        description = counted((has_gap & selection.is_true).sum(), "gap") + selection.phrase

        n_unknown = (has_gap & selection.is_unknown).sum()
        if n_unknown == 0:
            return description
        if selection.condition is None:
            return f"{description} (leaving out {n_unknown:,} where that is unknown)"
        return f"{description} (and up to {n_unknown:,} more, where that is imputed)"

    def moved_cells(self, table: Table, sample: Sample) -> Mask:
        """Return which cells of the target's variables move, of shape (n_rows, n_positions).

        `table` has the gaps, and `sample` fills them. A gap that follows exactly from other cells,
        or from the other rows of its group, is known. It has no error to shift. A trait of a whole
        group moves in all of its rows, if any of them is selected.
        """
        assert sample.completed is not None
        positions = self.target.positions
        is_selected = self.selection.rows_in(sample.completed)
        is_moved = self._passive_cells(table).free[:, positions] & is_selected[:, None]
        is_moved &= ~sample.completed.missing[:, positions]

        groupings = sample.design.structure.imputer_groupings
        for k, j in enumerate(positions):
            groups = constant_within(sample.completed.values[:, j], groupings)
            if groups is not None:
                is_known = np.isin(groups, groups[~table.missing[:, j]])
                is_moved[:, k] = np.isin(groups, groups[is_moved[:, k]]) & ~is_known
        return is_moved

    def prepare(
        self, table: Table, sample: Sample, rng: np.random.Generator
    ) -> Callable[[float], Floats]:
        """Return a function from any amount to the sample's values after a shift of that amount."""
        assert sample.completed is not None
        move = self.target.prepare_move(sample, self.moved_cells(table, sample), rng)
        passive = self._passive_cells(table)
        return partial(self._shifted_values, table.missing, sample.completed.values, move, passive)

    def _passive_cells(self, table: Table) -> PassiveCells:
        variables = self.target.variables
        deduced = deduce(table.values, variables.relations, variables.domains)
        return PassiveCells(variables.relations, deduced, variables.domains, variables.exclusions)

    def _shifted_values(
        self, is_gap: Mask, values: Floats, move: Move, passive: PassiveCells, amount: float
    ) -> Floats:
        """Return a copy of the values with the gaps moved, and their exact functions in step."""
        with np.errstate(all="ignore"):
            columns = {j: column[:, None] for j, column in move(amount).items()}
            is_possible = passive.propagate(columns, values, np.arange(len(values)))[:, 0]

        # A number may be shifted beyond what was observed, but a level must suit the rest of its
        # row. Two dummies of one categorical, for example, cannot both be one.
        may_change = is_possible if isinstance(self.target, Odds) else True
        shifted = values.copy(order="F")
        for j, column in columns.items():
            shifted[:, j] = np.where(is_gap[:, j] & may_change, column[:, 0], values[:, j])
        return shifted


def bind_shifts(variables: Variables, dataset: Dataset) -> tuple[BoundShift, ...]:
    """Return the shifts of the imputer's options in their order, or refuse one."""
    bound_shifts = []
    for name, shifts in variables.options.shifts.items():
        for shift in shifts:
            target = _find_target(name, shift, variables, dataset)
            _check_gaps(target)
            selection = read_where(shift.where, dataset)
            _check_selects_gaps(target, selection)
            bound_shifts.append(BoundShift(target, shift.amount, selection))
    return tuple(bound_shifts)


# What a name stands for


def _find_target(name: str, shift: Shift, variables: Variables, dataset: Dataset) -> Target:
    """Return the variable, the logarithm or the term that the user named."""
    factor = _factor_named(name, variables)
    j = _variable_named(name, factor, variables)
    if j is not None and variables.domains[j].unordered:
        return _odds_of(j, shift.level, variables, dataset)

    target = _numeric_target(name, j, factor, variables)
    if shift.level is not None:
        raise MamissError(
            f"{name!r} is a number, and is shifted in its own units. Leave level= out, or write "
            f"C({name}) in the formula."
        )
    return target


def _factor_named(name: str, variables: Variables) -> Factor | None:
    for factor in variables.factors:
        if factor.label.replace(" ", "") == name.replace(" ", ""):
            return factor
    return None


def _variable_named(name: str, factor: Factor | None, variables: Variables) -> int | None:
    """Return the variable that has this name, or for which a factor such as ``C(g)`` stands."""
    if name in variables.names:
        return variables.names.index(name)
    if factor is None or len(factor.sources) != 1:
        return None
    (j,) = factor.sources
    return j if is_untransformed(factor) or variables.is_categorical[j] else None


def _numeric_target(
    name: str, j: int | None, factor: Factor | None, variables: Variables
) -> Target:
    if j is not None:
        return Number(variables=variables, name=name, positions=(j,))

    # A logarithm need not be in the formula, since counts and costs are best shifted by a factor.
    logarithm = _LOGARITHM.fullmatch(name.strip())
    if logarithm is not None and logarithm["name"].strip() in variables.names:
        j = variables.names.index(logarithm["name"].strip())
        if variables.domains[j].unordered or np.nanmin(variables.table.values[:, j]) < 0:
            raise MamissError(
                f"The shift names {name!r}, but {variables.names[j]!r} has levels or negative "
                "values. Shift that variable itself."
            )
        return Number(variables=variables, name=name, positions=(j,), in_logs=True)

    if factor is None:
        valid_names = list(dict.fromkeys([*variables.names, *(f.label for f in variables.factors)]))
        raise MamissError(
            f"The shift names {name!r}, which is not a variable or a term of the model."
            f"{suggestion(name, valid_names)} Choose among {listing(valid_names, most=10)}."
        )
    return _term_of(name, factor, variables)


def _term_of(name: str, factor: Factor, variables: Variables) -> Term:
    # A response such as I(after - before) is moved without changing the covariate in it.
    sources = variables.response_only if factor.is_response else factor.sources
    positions = tuple(j for j in sources if not variables.domains[j].unordered)
    values, _is_undefined = factor.attempt(variables.table)
    if values.levels is not None or values.data.shape[1] != 1 or not positions:
        source_names = listing(variables.names[j] for j in factor.sources)
        raise MamissError(
            f"The shift names {name!r}, which is not one smooth function of a number. Shift its "
            f"variable instead: {source_names}."
        )
    return Term(variables=variables, name=name, positions=positions, factor=factor)


def _odds_of(j: int, level: Any, variables: Variables, dataset: Dataset) -> Odds:
    """Return the odds of one level, or by default those of the higher levels."""
    name = variables.names[j]
    support, is_ordered = _ordered_support(j, variables, dataset)
    labels = variables.table.variables[j].levels
    if labels is None:
        levels = [int(value) if value.is_integer() else value for value in support.tolist()]
    else:
        levels = [labels[int(code)] for code in support]

    if len(levels) < 2:
        raise MamissError(f"The shift names {name!r}, which has one value. Shift another variable.")
    if level is None and not is_ordered:
        raise MamissError(
            f"{name!r} has the unordered levels {listing(levels, most=10)}, so its shift needs "
            f"one of them, as in level={levels[-1]!r}. Or make it an ordered categorical."
        )
    if level is not None and level not in levels:
        raise MamissError(
            f"The shift names the level {level!r}, which {name!r} does not have."
            f"{suggestion(level, levels)} Choose among {listing(levels, most=10)}."
        )

    rank = len(levels) - 1 if level is None else levels.index(level)
    return Odds(
        variables=variables,
        name=name,
        positions=(j,),
        support=support,
        rank=rank,
        level=levels[rank],
        is_cumulative=level is None and len(levels) > 2,
    )


def _ordered_support(j: int, variables: Variables, dataset: Dataset) -> tuple[Floats, bool]:
    """Return a categorical's stored values from low to high, and whether that order has meaning."""
    support = variables.domains[j].support
    assert support is not None
    is_ordered = len(support) <= 2 or variables.table.variables[j].ordered

    is_response = variables.response.factor.sources == (j,) and variables.is_categorical[j]
    if not is_response:
        return support, is_ordered
    # The response keeps the order that the model gives it, which the formula may have declared.
    first_rows = (variables.table.values[:, j, None] == support).argmax(axis=0)
    order = np.argsort(dataset.design.y[first_rows], kind="stable")
    return support[order], is_ordered or variables.model.capabilities.thresholds


# Whether there is anything to shift


def _check_gaps(target: Target) -> None:
    """Refuse a target that has no gaps which the imputer draws."""
    variables = target.variables
    parent_names = [
        variables.names[parent]
        for relation in variables.relations
        if relation.child in target.positions
        for parent in relation.parents
    ]
    is_response = not set(target.positions).isdisjoint(variables.response_only)
    imputes_response = variables.model.capabilities.imputes_response

    if not variables.table.missing[:, target.positions].any():
        problem = "has no gaps"
    elif is_response and not imputes_response:
        problem = f"is the response, and is not imputed in a {variables.model.name} model"
    elif parent_names and len(target.positions) == 1:
        problem = f"is an exact function of {listing(parent_names)}"
    else:
        return

    incomplete = np.flatnonzero(variables.table.missing.any(axis=0))
    others = [variables.names[j] for j in incomplete if j not in target.positions]
    remedy = f"Shift another variable with gaps: {listing(others)}" if others else "Leave it out"
    raise MamissError(f"The shift names {target.name!r}, which {problem}. {remedy}.")


def _check_selects_gaps(target: Target, selection: Selection) -> None:
    has_gap = target.variables.table.missing[:, target.positions].any(axis=1)
    if not (has_gap & selection.may_be_true).any():
        raise MamissError(
            f"There is no gap in {target.name!r}{selection.phrase}, so nothing would be shifted. "
            f"That selects {counted(selection.is_true.sum(), 'row')}, and the "
            f"{counted(has_gap.sum(), 'gap')} lie in others. Check where=, and how its values are "
            "spelt in the data."
        )
