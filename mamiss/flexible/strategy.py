"""The treatment of gaps under flexible candidates, which fill the covariates themselves."""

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
    """A row needs only a response. `responses` says what becomes of the rows without one."""

    responses: Strategy

    def take(self, rows: Ints) -> Self:
        return replace(self, responses=self.responses.take(rows))

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        sample = self.responses.sample(model, as_filled(design), number, seed)
        return replace(sample, design=design, rows=sample.rows[self.reached(design)[sample.rows]])


def as_filled(design: Design) -> Design:
    return replace(design, observed=np.ones_like(design.observed))
