"""The results of a flexible fit's bootstrap."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from ...exceptions import MamissError
from ...flexible.kinds import KINDS
from ...inference.bootstrap.replications import Resamples
from ...report import tables
from ...report.formats import TextTable
from ...report.layout import Layout
from ..bootstrap import BootstrapResults


class FlexibleBootstrap(BootstrapResults):
    """Its `params` and `draws` are marginal effects, and its `weights` those of each kind."""

    def __init__(self, fit: Any, effects: pd.Series, outcome: Resamples) -> None:
        self._effects, self._kinds = effects, fit.kind_weights
        self._scale = fit._setup.plan.model.response_scale.of_effects
        self._title = self._scale.title
        self._remarks = (
            f"These are average effects on the {self._scale.subject}.",
            "Intervals are percentiles of the draws. They show how stable an effect is, but not "
            "how far the penalties shrink it.",
        )
        super().__init__(fit, fit._setup.plan, None, outcome, fit._sampling)

    def _original(self, fit: Any) -> pd.Series:
        return self._effects

    def _stability(self, layout: Layout) -> TextTable:
        kinds = self._kinds
        return tables.stability(kinds.to_numpy(), self.weights[kinds.index].to_numpy(), kinds.index)

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The weight of each kind of candidate (columns) in each replication (rows)."""
        found = [replicate.weights for replicate in self._outcome.replicates.values()]
        return pd.DataFrame(found, self.draws.index, list(KINDS))[self._kinds.index]

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        if eform and not self._scale.logarithms:
            raise MamissError(
                "These are effects on the mean, which are no ratios. Leave eform out."
            )
        return super().summary_frame(alpha, eform=eform)
