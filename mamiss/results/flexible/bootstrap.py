"""The results of a flexible fit's bootstrap.

A flexible fit averages penalised candidates with curves and interactions, and has no coefficients
to resample. Its replications give average marginal effects instead. Candidates that differ only in
their penalty are of one *kind*, and the bootstrap records the total weight of each kind.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from ...exceptions import MamissError
from ...flexible.kinds import KINDS
from ...flexible.trees.candidates import TREE_KINDS
from ...inference.bootstrap.replications import Resamples
from ...report import tables
from ...report.formats import TextTable
from ...report.layout import Layout
from ..bootstrap import BootstrapResults


class FlexibleBootstrap(BootstrapResults):
    """The bootstrap of a flexible fit.

    Its `params` and `draws` are marginal effects, and its `weights` are those of each kind of
    candidate.
    """

    def __init__(self, fit: Any, effects: pd.Series, resamples: Resamples) -> None:
        # `fit` is the original `FlexibleResults`, whose module imports this one.
        self._kind_weights = fit.kind_weights
        self._effect_scale = fit._setup.plan.model.response_scale.effect_scale
        self._estimate_name = self._effect_scale.title
        self._remarks = (
            f"These are average effects on the {self._effect_scale.subject}.",
            "Intervals are percentiles of the draws. They show how stable an effect is, but not "
            "how far the penalties shrink it.",
        )
        super().__init__(fit, params=effects, pool=None, resamples=resamples)

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Return the weight of each kind of candidate (columns) in each replication (rows)."""
        rows = [replicate.weights for replicate in self._resamples.replicates.values()]
        weights = pd.DataFrame(rows, index=self.draws.index, columns=[*KINDS, *TREE_KINDS])
        # A replication has a weight for every possible kind, but the fit may have only some.
        return weights[self._kind_weights.index]

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """Return a table of the effects. Only effects on a log hazard can be exponentiated."""
        if eform and not self._effect_scale.logarithms:
            raise MamissError(
                "The bootstrap of a flexible fit gives effects on the mean, which are differences "
                "and not ratios. Leave eform out."
            )
        return super().summary_frame(alpha, eform=eform)

    def _stability_table(self, layout: Layout) -> TextTable:
        """Return the table of how the weight of each kind varies between replications."""
        kinds = self._kind_weights.index
        weight_draws = self.weights[kinds].to_numpy()
        return tables.stability(self._kind_weights.to_numpy(), weight_draws, kinds)
