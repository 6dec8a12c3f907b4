"""Balancing as a strategy for missing values.

Balancing weights the complete rows until they reproduce what the rows with each pattern of gaps
say. Every candidate model is then fitted on the complete rows, with those weights. This module
joins the weights, which `weights.py` finds, to the pipeline, and reports on them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import Ints
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...exceptions import MamissError
from ...spec.model import ModelSpec
from ..sample import FittedSamples, Sample, Strategy, too_few_rows
from .known import collect_known_values
from .options import Balance
from .side import SideColumns
from .weights import Balancing, balance_rows

# If the weights' effective size is under this share of the complete rows, few of those rows
# resemble the others. Simulated intervals then begin to cover too rarely.
LEAST_EFFECTIVE_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Balanced(Strategy):
    """The strategy that weights the complete rows to stand in for the others.

    Attributes
    ----------
    side_columns : SideColumns
        The variables that it reads beside the model's columns, such as auxiliary ones.
    balancing : Balancing or None
        The weights, once they have been found for these rows.
    """

    side_columns: SideColumns
    balancing: Balancing | None = None

    @property
    def balances(self) -> bool:
        return True

    def take(self, rows: Ints) -> Self:
        """Return the strategy for a resample of the rows, whose weights must be found anew."""
        return replace(self, side_columns=self.side_columns.take(rows), balancing=None)

    def prepared(
        self, model: ModelSpec, design: Design, seed: tuple[int, ...], n_jobs: int | None
    ) -> Self:
        """Return the strategy with its weights found, if the rows need any."""
        if self.balancing is not None or design.complete.all():
            return self
        return replace(self, balancing=self._find_balancing(model, design, n_jobs))

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        """Return the complete rows, with their balancing weights."""
        if design.complete.all():  # A resample may have no gaps.
            return Sample.unweighted(model, design)

        balancing = self.balancing
        if balancing is None:
            balancing = self._find_balancing(model, design)
        return Sample(
            model=model,
            design=design,
            rows=np.flatnonzero(design.complete),
            outcome=design.outcome,
            row_weights=balancing.weights,
            screened_rows=np.flatnonzero(design.has_response),
            sample_size=len(design.y),
            balancing=balancing,
        )

    def _find_balancing(
        self, model: ModelSpec, design: Design, n_jobs: int | None = 1
    ) -> Balancing:
        """Return the weights for these rows, or refuse them if too few are complete."""
        check_complete_rows(design)
        lacks_an_auxiliary = np.isnan(self.side_columns.auxiliary[design.complete]).any(axis=1)
        if lacks_an_auxiliary.all():
            raise MamissError(
                "No complete row has all the columns named in Balance(auxiliary=...). Leave out "
                "those with the most gaps."
            )
        known_values = collect_known_values(model, design, self.side_columns)
        return balance_rows(known_values, design, n_jobs)

    def warnings(self, fitted: FittedSamples) -> Iterator[str]:
        """Warn of uneven weights if some terms have gaps, where they can mean a bias."""
        unevenness = self._describe_uneven_weights()
        if unevenness is not None and fitted.dataset.design.term_gaps.any():
            yield (
                f"{unevenness} The estimates may be biased, and their intervals too short. Use "
                "missing='impute'."
            )

    def remarks(self, fitted: FittedSamples) -> Iterator[str]:
        """Remark on uneven weights if only the response has gaps.

        The weights then depend on the covariates alone. They cost precision, but cannot bias a
        model that is right.
        """
        unevenness = self._describe_uneven_weights()
        if unevenness is not None and not fitted.dataset.design.term_gaps.any():
            yield (
                f"{unevenness} If you trust the model with all terms, missing='drop' is more "
                "precise."
            )

    def _describe_uneven_weights(self) -> str | None:
        """Return a sentence that says that the weights rest on few rows, or None if they do not."""
        assert self.balancing is not None
        n_complete = self.balancing.complete.sum()
        effective_size = self.balancing.effective_rows
        if effective_size >= LEAST_EFFECTIVE_SHARE * n_complete:
            return None
        return (
            f"Few complete rows resemble the incomplete ones: under their weights, {n_complete:,} "
            f"rows have an effective size of {effective_size:,.0f}."
        )

    def diagnostics(self) -> dict[str, float]:
        assert self.balancing is not None
        return {
            "balanced_patterns": len(self.balancing.patterns),
            "effective_complete_rows": self.balancing.effective_rows,
            "largest_row_weight": float(self.balancing.weights.max()),
        }


def bind_balance(options: Balance, dataset: Dataset) -> Balanced:
    """Return the strategy for data that have gaps. Its weights are found when it is prepared."""
    return Balanced(
        name="balance",
        label="balance",
        reach="all",
        assumption=(
            "Balancing assumes that a row's missing values are like those of the complete rows "
            "that share its observed values, the response among them."
        ),
        prediction="repeat",
        needs_sandwich=True,
        side_columns=SideColumns.read(options, dataset),
    )


def check_complete_rows(design: Design) -> None:
    """Refuse data whose complete rows are too few to fit the model with every term."""
    n_complete = int(design.complete.sum())
    n_columns = len(design.names)
    if n_complete <= n_columns + 1:
        raise too_few_rows(n_complete, len(design.y), n_columns)
