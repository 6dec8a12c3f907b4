"""The folds of cross-validation, fixed once for every imputation and resample."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask
from ..design.groups import group_codes
from ..design.model_data import Dataset
from ..exceptions import MamissError
from ..fitting.effects.levels import nested


def fold_labels(folds: Any, dataset: Dataset, reached: Mask) -> Ints:
    """For each row of the design; the `reached` ones are shared out evenly."""
    groups = dataset.design.structure.groups
    if not isinstance(folds, Integral):
        labels = group_codes(folds, dataset.source, dataset.used, reached, "CV(folds=...)")
        if groups is not None and not nested(groups[reached], labels[reached]):
            raise MamissError(
                "CV(folds=...) splits some groups between folds, so their rows would be predicted "
                "from each other. Give each group one fold, or give a number of folds."
            )
        return labels
    units = _ranks(dataset.index[dataset.used]) if groups is None else groups
    present = np.flatnonzero(np.bincount(units[reached]))
    # NumPy promises that this generator's stream never changes.
    order = np.random.RandomState(0).permutation(len(present))
    labels = np.zeros(units.max() + 1, dtype=np.intp)
    labels[present] = order % int(folds)
    return labels[units]


def _ranks(index: pd.Index) -> Ints:
    try:
        return np.argsort(index.to_flat_index().argsort(kind="stable"))
    except TypeError:
        return np.arange(len(index))
