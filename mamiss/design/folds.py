"""The folds that cross-validation holds out."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask, compact
from ..exceptions import MamissError
from ..fitting.effects.levels import nested
from .dataset import Dataset
from .groups import group_codes
from .matrix import Design


def fold_labels(folds: Any, dataset: Dataset, reached: Mask, option: str = "CV(folds=...)") -> Ints:
    """For each row of the design, the user's own fold, or else the rank of its unit."""
    design = dataset.design
    groups = design.structure.groups
    if isinstance(folds, Integral):
        return ranked_units(np.arange(len(reached)) if groups is None else compact(groups), dataset)
    labels = group_codes(folds, dataset.source, dataset.used, reached, option)
    if groups is not None and not nested(groups[reached], labels[reached]):
        raise MamissError(
            f"{option} splits some groups between folds, so their rows would be predicted "
            "from each other. Give each group one fold, or give a number of folds."
        )
    return labels


def ranked_units(units: Ints, dataset: Dataset) -> Ints:
    """Units in order of their mean response, which no label, index or order of rows changes.

    A survey's strata are put in that order first.
    """
    design, model = dataset.design, dataset.model
    seen, y = design.answered, model.response_score(design.outcome, design.structure.model_rows)

    def means(values: Floats) -> Floats:
        return np.round(np.bincount(units, values) / np.bincount(units), 9)

    keys = [means(np.where(seen, y - y[seen].mean(), 0) / (y[seen].std() or 1.0))]
    if len(np.unique(keys[0])) < len(keys[0]):
        keys += [np.bincount(units), means(_distances(design, y))]
    if (strata := design.structure.sampling_strata) is not None:
        own = compact(np.rint(means(1.0 * strata)).astype(int))
        if len(keys) == 1:
            keys += [np.bincount(units), means(_distances(design, y))]
        firsts = [np.round(np.bincount(own, key) / np.bincount(own), 9)[own] for key in keys]
        keys = [*firsts, own, *keys]
    return np.argsort(np.lexsort(keys[::-1]))[units]


def _distances(design: Design, y: Floats) -> Floats:
    """Each row's distance from the centre, in which no unit, origin or reference level matters."""
    gaps = ~design.observed[:, design.term_gaps][design.pattern]
    values = np.column_stack([design.with_gaps(np.arange(len(design.names))), y])
    columns = np.column_stack([_filled_with_means(values), gaps, design.answered])
    if 2 * columns.shape[1] > len(columns):  # every row would be about as far as any other
        return (_standardized(columns) ** 2).mean(axis=1)
    return (orthonormal(columns) ** 2).sum(axis=1) * len(columns) / columns.shape[1]


def _filled_with_means(columns: Floats) -> Floats:
    """Centre each column, with its gaps at the centre. A zero there would depend on the origin."""
    known = ~np.isnan(columns)
    heights = np.where(known, columns - np.fmin.reduce(columns, axis=0), 0.0)
    means = heights.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, heights - means, 0.0)


def _standardized(columns: Floats) -> Floats:
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def orthonormal(columns: Floats) -> Floats:
    """A basis for the centred columns."""
    Z = _standardized(columns)
    sizes, axes = np.linalg.eigh(Z.T @ Z)
    kept = sizes > 1e-11 * sizes.max(initial=0)
    return Z @ (axes[:, kept] / np.sqrt(sizes[kept]))
