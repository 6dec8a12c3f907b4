"""Cluster labels, aligned with the rows of the design."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..arrays import Ints, Mask
from ..checks import counted, listing
from ..exceptions import MamissError
from .model_data import Dataset


def group_codes(labels: Any, dataset: Dataset, needed: Mask, option: str) -> Ints:
    """Integer labels for the rows of the design; those `needed` must have one."""
    values = dataset.source.values(labels, option).iloc[dataset.used]
    codes = pd.factorize(values)[0]
    absent = (codes < 0) & needed
    if absent.any():
        raise MamissError(
            f"{option} is missing in {counted(absent.sum(), 'row')} that the fit uses "
            f"({listing(values.index[absent], 3)}). Fill in the labels, or leave those "
            "rows out with subset=."
        )
    if len(pd.unique(codes[needed])) < 2:
        raise MamissError(f"{option} must give at least two groups. Use finer labels.")
    return codes
