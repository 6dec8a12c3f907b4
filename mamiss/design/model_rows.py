"""Reading the groupings that a formula's special terms name, such as strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Ints, Mask
from ..exceptions import MamissError
from ..fitting.effects.levels import nested
from ..formula.grammar.terms import Formula
from ..intake.rows import Source
from ..spec.model import ModelSpec
from .groups import Labels, check_several, read_labels
from .matrix import Design
from .structure import Structure


def with_model_rows(
    structure: Structure, source: Source, formula: Formula, model: ModelSpec
) -> tuple[Structure, tuple[Labels, ...], Labels | None, dict[str, Mask]]:
    """Also the groupings, the outermost of them, and the rows that lack a label, by reason."""
    found = [read_labels(source, own, "The formula") for own in model.label_columns(formula)]
    codes = [own for own, _ in found] or [np.zeros(len(source.index), dtype=np.intp)]
    groupings, outer = tuple(labels for _, labels in found), _outermost(codes)
    structure = replace(
        structure, model_rows=model.read_rows(codes[outer], codes * (len(codes) > 1))
    )
    if structure.groups is None:
        structure = replace(structure, groups=structure.latent)
    reasons = {f"level of {labels.name} missing": own < 0 for own, labels in found}
    return structure, groupings, groupings[outer] if found else None, reasons


def _outermost(codes: Sequence[Ints]) -> int:
    """The first grouping that does not lie within a coarser one."""
    known = np.array(codes)[:, (np.array(codes) >= 0).all(axis=0)]
    within = np.array([[nested(inner, outer) for outer in known] for inner in known])
    return int(np.argmin((within & ~within.T).any(axis=1)))


def check_model_rows(
    design: Design, used: Ints, groupings: Sequence[Labels], model: ModelSpec
) -> None:
    structure = design.structure.take(used)
    for labels, codes in zip(groupings, structure.latents, strict=False):
        check_several(codes, f"(1 | {labels.name})")
        given = design.structure.groups is not design.structure.latent
        if given and structure.groups is not None and not nested(codes, structure.groups):
            raise MamissError(
                f"groups= splits some levels of {labels.name!r}, whose rows share an intercept. "
                "Give groups that hold whole levels, or leave groups out."
            )
    _check_rows(design, used, model)


def check_fitted_slopes(design: Design, fitted: Mask, model: ModelSpec) -> None:
    """Refuse random slopes that all the rows could estimate, but not the `fitted` ones."""
    if fitted.all() or fitted.sum() <= len(design.names):  # too few rows are refused as such
        return
    try:
        _check_rows(design, np.flatnonzero(fitted), model)
    except MamissError as error:
        message = f"Gaps leave {fitted.sum():,} of {len(fitted):,} rows to fit. In those: {error}"
        if (design.answered & ~fitted).any():
            message += " Or leave out the terms with the most gaps (see model.missing_patterns)."
        raise MamissError(message) from None


def _check_rows(design: Design, rows: Ints, model: ModelSpec) -> None:
    if design.structure.model_rows is not None:
        model_rows = replace(design.structure.model_rows, slopes=design.with_gaps(model.sloped))
        model.check_rows(model_rows.take(rows), design.outcome.take(rows))
