"""The random effects of a file that was asked to keep its identifiers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..design.groups import Labels
from .file import numbers, places
from .terms import StoredTerms


class StoredEffect:
    """One effect of one grouping. A level that the fit did not see has none."""

    def __init__(self, entry: Mapping[str, Any], labels: Labels, terms: StoredTerms) -> None:
        self._labels = labels
        self._terms = terms
        self._values = np.append(numbers(entry["values"], len(labels.levels)), 0.0)
        self._slope = None
        if slope := entry.get("slope"):
            self._slope = (
                terms.terms[places([slope["term"]], len(terms.terms))[0]],
                numbers(slope["coefficients"], int(terms.bounds[-1])),
                float(numbers(slope["mean"])),
            )

    def at(self, frame: pd.DataFrame, blocks: Sequence[Floats]) -> Floats:
        """What it adds to these rows, whose factors have the columns `blocks`."""
        values = self._values[self._labels.find(frame)]
        if self._slope is None:
            return values
        factors, coefficients, mean = self._slope
        gaps = np.isnan(sum(blocks[f].sum(axis=1) for f in factors))
        column = np.nan_to_num(self._terms.matrix(blocks, len(frame))) @ coefficients
        return values * np.where(gaps, mean, column)


def stored_effects(
    content: Mapping[str, Any], terms: StoredTerms, labels: Callable[[Any], Labels]
) -> list[StoredEffect]:
    """Return the file's random effects, of which there may be none."""
    return [StoredEffect(entry, labels(entry), terms) for entry in content.get("random_terms", ())]
