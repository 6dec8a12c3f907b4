"""Building the space of the terms and columns that the data can estimate.

Planning calls `usable_space` before it chooses the candidates. A `Space` holds the terms that
candidates may have, and those that they must have. Here it loses its *aliased* columns, which are
linear combinations of other columns or of absorbed fixed effects. In a mixed model, the terms that
give each random slope its mean are also put in every candidate.
"""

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
from ..spec.model import ModelSpec
from .aliasing import absorbed_columns, aliased_columns, rounded_columns, without_imputable
from .slope_means import with_slope_means
from .space import Space, build_space

# The warning names this many of the removed columns, and counts the rest.
_MAX_NAMES_SHOWN = 10


def usable_space(
    dataset: Dataset, always: Any, strategy: Strategy, *, screens: bool, may_be_wide: bool
) -> tuple[Space, tuple[str, ...]]:
    """Return the space without its aliased columns, and a warning that names any such columns.

    Parameters
    ----------
    dataset : Dataset
        The user's data, coded by the formula.
    always : str, list of str or None
        The user's option, which names the terms that are in every candidate.
    strategy : Strategy
        What is done about the gaps, which decides the rows that will be fitted.
    screens : bool
        Whether the terms will be screened, which reads every row that has a response.
    may_be_wide : bool
        Whether the rule for candidates copes with as many columns as rows, as a search does.

    Returns
    -------
    space : Space
        The space, with a column for each of the model's parameters.
    warnings : tuple of str
        One warning if anything was removed, and otherwise none.
    """
    coding = dataset.coding
    model = dataset.model
    design = dataset.design
    if dataset.completions:
        # In the user's own imputations a variable may differ in every row, as plausible values do,
        # so that it is nowhere observed. The first completed data set is used, and needs no seed.
        sample_number = 0
        design = strategy.sample(model, design, sample_number, ()).design
    space = build_space(coding.formula, coding.term_of, coding.requires, always)
    is_used_row = _used_rows(design, model, strategy, screens=screens)

    # With no more rows than columns, aliasing is sought only if the candidates suit such data.
    too_few_rows = 0 if screens or may_be_wide else space.n_live_columns.sum()
    aliased: Ints = np.zeros(0, dtype=int)
    if is_used_row.sum() > too_few_rows:
        aliased = _redundant_columns(design, is_used_row, space)
    if strategy.imputes:
        aliased = without_imputable(aliased, space, dataset.design.term_gaps)
    warnings = _removal_warnings(dataset, space, aliased)
    space = space.without_columns(aliased)

    if len(model.random_slope_columns) > 0:
        is_fitted_row = design.has_response if screens or strategy.imputes else design.complete
        check_fitted_slopes(design, is_fitted_row, model)
        space = with_slope_means(space, design.take(np.flatnonzero(is_used_row)), model)
    return space.of_parameters(dataset.layout.columns), warnings


def _used_rows(design: Design, model: ModelSpec, strategy: Strategy, *, screens: bool) -> Mask:
    """Return the mask of the rows that can inform the coefficients."""
    is_reached = design.has_response if screens else strategy.reached_rows(design)
    effects = design.structure.effects
    if effects is None or strategy.imputes:
        return is_reached
    # A level says nothing of the slopes if its effect is infinite, as when all its counts are zero.
    return is_reached & model.informative_rows(effects, np.where(is_reached, design.y, 0))


def _redundant_columns(design: Design, is_used_row: Mask, space: Space) -> Ints:
    """Return the columns that add nothing to the others on the rows in use."""
    formula = space.formula
    # In a list of formulas, a column that repeats another candidate's is no fault. Only a column
    # that the effects absorb is removed.
    if formula.listed and not formula.absorbs:
        return np.zeros(0, dtype=int)

    sample = _least_squares_sample(design, is_used_row)
    find_columns = absorbed_columns if formula.listed else aliased_columns
    redundant = find_columns(sample, space)
    if design.structure.effects is not None:
        redundant = np.union1d(redundant, rounded_columns(sample, space))
    return redundant


def _least_squares_sample(design: Design, is_used_row: Mask) -> Sample:
    """Return the rows in use as a sample for a linear model, whatever the user's model is."""
    n_rows = len(is_used_row)
    structure = replace(design.structure, effects=design.compared_sets)
    linear_design = replace(design, offset=np.zeros(n_rows), structure=structure)
    return replace(
        Sample.unweighted(LEAST_SQUARES, linear_design),
        rows=np.flatnonzero(is_used_row),
        outcome=Outcome(np.arange(n_rows, dtype=float)),  # Aliasing ignores the response.
        available_cases=True,
    )


def _removal_warnings(dataset: Dataset, space: Space, aliased: Ints) -> tuple[str, ...]:
    """Return the warning about the aliased columns and the terms of one level, if there are any."""
    terms_without_columns = np.flatnonzero(space.is_reported & (space.n_live_columns == 0))
    removed_names = [space.names[term] for term in terms_without_columns]
    removed_names += [dataset.design.names[column] for column in aliased]
    if not removed_names:
        return ()

    cause = "absorbed by the effects" if dataset.effects else "constant"
    if space.formula.baseline:
        cause += " within the strata's risk sets" if space.formula.specials else " in each risk set"
    warning = (
        f"Removed {listing(removed_names, _MAX_NAMES_SHOWN)}: {cause}, or a combination of other "
        "columns, in all the rows available. Leave out of the formula whichever term is redundant."
    )

    # A variable on both sides of the bar suggests that the user meant it as R's ivreg does.
    effect_names = {effect.name for effect in dataset.effects}
    if not effect_names.isdisjoint(removed_names):
        warning += " What follows '|' is absorbed. For instruments, write y ~ x + [d ~ z]."
    if np.isin(dataset.model.random_slope_columns, aliased).any():
        warning += " The random slopes stay, and the terms that span their means are always in."
    return (warning,)
