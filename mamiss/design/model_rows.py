"""Reading and checking the groupings of the rows that only one kind of model uses.

They come from special syntax in the formula: ``strata(g)`` in a Cox model, and ``(1 + x | g)`` in a
mixed model. The model says which columns to read, and wraps their integer codes in a `ModelRows`,
which becomes part of the design's `Structure`. There, `random_groupings` are those that have random
effects, and `groups` are the independent units.

``nested(inner, outer)`` says whether each level of `inner` lies within one level of `outer`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Mask
from ..exceptions import MamissError
from ..fitting.effects.levels import nested
from ..formula.grammar.terms import Formula
from ..intake.rows import Source
from ..spec.model import ModelSpec
from .groups import Labels, check_two_groups, read_labels
from .matrix import Design
from .structure import Structure


class ModelGroupings(NamedTuple):
    """A model's own groupings of the subset's rows.

    Attributes
    ----------
    structure : Structure
        The structure of the rows, with the codes of these groupings added.
    labels : tuple of Labels
        The user's labels of each grouping.
    outermost : Labels or None
        The first of those that does not lie within a coarser one.
    unusable_rows : dict from str to ndarray of bool
        The rows that lack a label, by reason.
    """

    structure: Structure
    labels: tuple[Labels, ...]
    outermost: Labels | None
    unusable_rows: dict[str, Mask]


def read_model_groupings(
    structure: Structure, source: Source, formula: Formula, model: ModelSpec
) -> ModelGroupings:
    """Read the groupings that the model asks for, and add them to the `structure`."""
    grouping_codes = []
    grouping_labels = []
    unusable_rows = {}
    for columns in model.label_columns(formula):
        codes, labels = read_labels(source, columns, "The formula")
        grouping_codes.append(codes)
        grouping_labels.append(labels)
        unusable_rows[f"level of {labels.name} missing"] = codes < 0

    if grouping_codes:
        position = _outermost_position(grouping_codes)
        outermost = grouping_labels[position]
        several = grouping_codes if len(grouping_codes) > 1 else []
        model_rows = model.read_rows(grouping_codes[position], several)
    else:
        # All rows share one level, as in a Cox model without strata.
        outermost = None
        model_rows = model.read_rows(np.zeros(len(source.index), dtype=np.intp))

    structure = replace(structure, model_rows=model_rows)
    if structure.groups is None:
        # By default, the levels of the outermost random effect are the independent units.
        structure = replace(structure, groups=structure.outermost_random_grouping)

    return ModelGroupings(
        structure=structure,
        labels=tuple(grouping_labels),
        outermost=outermost,
        unusable_rows=unusable_rows,
    )


def _outermost_position(grouping_codes: Sequence[Ints]) -> int:
    """Return the position of the first grouping that does not lie within a coarser one."""
    codes = np.array(grouping_codes)  # (n_groupings, n_rows)
    has_every_label = (codes >= 0).all(axis=0)
    codes = codes[:, has_every_label]

    is_within = np.array([[nested(inner, outer) for outer in codes] for inner in codes])
    is_strictly_within = is_within & ~is_within.T
    has_coarser_grouping = is_strictly_within.any(axis=1)
    return int(np.argmin(has_coarser_grouping))


def check_model_rows(
    design: Design, used: Ints, groupings: Sequence[Labels], model: ModelSpec
) -> None:
    """Refuse groupings that the model cannot use on the `used` rows of the design."""
    # The default groups are the very array of the outermost random effect.
    user_gave_groups = design.structure.groups is not design.structure.outermost_random_grouping
    structure = design.structure.take(used)

    for labels, codes in zip(groupings, structure.random_groupings, strict=False):
        check_two_groups(codes, f"(1 | {labels.name})")
        if not user_gave_groups or structure.groups is None:
            continue
        if not nested(codes, structure.groups):
            raise MamissError(
                f"groups= splits some levels of {labels.name!r}, whose rows share an intercept. "
                "Give groups that hold whole levels, or leave groups out."
            )

    _run_checks_of_model(design, used, model)


def check_fitted_slopes(design: Design, is_fitted: Mask, model: ModelSpec) -> None:
    """Refuse random slopes that all the rows could estimate, but not those that are fitted."""
    n_fitted = is_fitted.sum()
    # All the rows have been checked before, and too few rows get an error of their own.
    if is_fitted.all() or n_fitted <= len(design.names):
        return

    try:
        _run_checks_of_model(design, np.flatnonzero(is_fitted), model)
    except MamissError as error:
        message = f"Gaps leave {n_fitted:,} of {len(is_fitted):,} rows to fit. In those: {error}"
        loses_rows_with_response = (design.has_response & ~is_fitted).any()
        if loses_rows_with_response:
            message += " Or leave out the terms with the most gaps (see model.missing_patterns)."
        raise MamissError(message) from None


def _run_checks_of_model(design: Design, rows: Ints, model: ModelSpec) -> None:
    """Let the model check its labels on these rows, with the columns that have random slopes."""
    if design.structure.model_rows is None:
        return
    model_rows = replace(
        design.structure.model_rows, slopes=design.with_gaps(model.random_slope_columns)
    )
    model.check_rows(model_rows.take(rows), design.outcome.take(rows))
