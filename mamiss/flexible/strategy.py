"""The strategy for missing values under flexible candidates.

A `Strategy` says which rows are fitted, and with what row weights. Flexible candidates fill the
gaps in the covariates themselves (see `inputs.py`), so only missing responses are left to treat.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrays import Ints
from ..design.matrix import Design
from ..missing.sample import Sample, Strategy
from ..spec.model import ModelSpec


@dataclass(frozen=True, kw_only=True)
class Filled(Strategy):
    """The strategy under which a row needs only a response to be fitted.

    Attributes
    ----------
    responses : Strategy
        The treatment of the rows without a response. They are either just left out, or made up for
        by inverse probability weights on the others.
    """

    responses: Strategy

    def take(self, rows: Ints) -> Self:
        """Return the strategy for a resample, or another selection, of the rows."""
        return replace(self, responses=self.responses.take(rows))

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        """Return the rows to be fitted and their weights, with the gaps still in the design."""
        sample = self.responses.sample(model, as_filled(design), number, seed)
        # Under missing="drop" only the complete rows are reached, and otherwise all with responses.
        is_reached = self.reached_rows(design)[sample.rows]
        return replace(sample, design=design, rows=sample.rows[is_reached])


def as_filled(design: Design) -> Design:
    """Return the design with every term marked as observed, so only responses count as missing."""
    return replace(design, observed=np.ones_like(design.observed))
