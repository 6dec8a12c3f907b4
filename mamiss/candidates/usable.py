"""The space of the terms and columns that the data can estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Ints, Mask
from ..checks import listing
from ..design.dataset import Dataset
from ..design.matrix import Design
from ..design.model_rows import check_fitted_slopes
from ..fitting.rows import Outcome
from ..missing.sample import Sample, Strategy
from ..models.glm.model import LEAST_SQUARES
from .aliasing import absorbed_columns, aliased_columns, rounded_columns, without_imputable
from .slope_means import with_slope_means
from .space import Space, build_space


def usable_space(
    dataset: Dataset, always: Any, strategy: Strategy, *, screens: bool, may_be_wide: bool
) -> tuple[Space, tuple[str, ...]]:
    """Return the space without its aliased columns, and a warning that names any such columns.

    Parameters
    ----------
    screens : bool
        The terms will be screened, which reads every row that has a response.
    may_be_wide : bool
        The candidates need no more rows than columns.
    """
    coding, design, model = dataset.coding, dataset.design, dataset.model
    if dataset.completions:  # a variable may differ in every row, as plausible values do
        design = strategy.sample(model, design, 0, ()).design
    space = build_space(coding.formula, coding.term_of, coding.requires, always)

    rows = design.answered if screens else strategy.reached(design)
    effects = design.structure.effects
    if effects is not None and not strategy.imputes:
        rows = rows & model.informative(effects, np.where(rows, design.y, 0))
    aliased = np.zeros(0, dtype=int)
    if rows.sum() > (0 if screens or may_be_wide else space.widths.sum()):
        aliased = _aliased(design, rows, space)
    if strategy.imputes:
        aliased = without_imputable(aliased, space, dataset.design.term_gaps)
    warnings = _removal_warnings(dataset, space, aliased)
    space = space.without_columns(aliased)

    if len(model.sloped):
        fitted = design.answered if screens or strategy.imputes else design.complete
        check_fitted_slopes(design, fitted, model)
        space = with_slope_means(space, design.take(np.flatnonzero(rows)), model)
    return space.of_parameters(dataset.layout.columns), warnings


def _aliased(design: Design, rows: Mask, space: Space) -> Ints:
    """Return the columns that add nothing to the others on these rows."""
    formula = space.formula
    # In a list of formulas, a column that repeats another candidate's is no fault.
    if formula.listed and not formula.absorbs:
        return np.zeros(0, dtype=int)
    structure = replace(design.structure, effects=design.structure.absorbed)
    linear = replace(design, offset=np.zeros(len(rows)), structure=structure)
    sample = replace(
        Sample.plain(LEAST_SQUARES, linear),
        rows=np.flatnonzero(rows),
        outcome=Outcome(np.arange(len(rows), dtype=float)),  # aliasing ignores the response
        available_cases=True,
    )
    aliased = absorbed_columns(sample, space) if formula.listed else aliased_columns(sample, space)
    if design.structure.effects is not None:
        aliased = np.union1d(aliased, rounded_columns(sample, space))
    return aliased


def _removal_warnings(dataset: Dataset, space: Space, aliased: Ints) -> tuple[str, ...]:
    """Return the warning about the aliased columns and the terms of one level, if there are any."""
    removed = [space.names[t] for t in np.flatnonzero(space.shown & (space.widths == 0))]
    removed += [dataset.design.names[j] for j in aliased]
    if not removed:
        return ()
    cause = "absorbed by the effects" if dataset.effects else "constant"
    if space.formula.baseline and space.formula.specials:
        cause += " within the strata"
    warning = (
        f"Removed {listing(removed, 10)}: {cause}, or a combination of other columns, in "
        "all the rows available. Leave out of the formula whichever term is redundant."
    )
    if set(removed) & {effect.name for effect in dataset.effects}:
        warning += " What follows '|' is absorbed. For instruments, write y ~ x + [d ~ z]."
    if np.isin(dataset.model.sloped, aliased).any():
        warning += " The random slopes stay, and the terms that span their means are always in."
    return (warning,)
