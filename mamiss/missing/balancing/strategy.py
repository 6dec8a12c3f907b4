"""Balancing as a strategy for missing values."""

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
from ..sample import Fitted, Sample, Strategy, too_few_rows
from .known import known_values
from .options import Balance
from .side import SideColumns
from .weights import Balancing, balance_rows

# Below this share of the complete rows, the weights' effective size says that few of those rows
# resemble the others. Simulated intervals then begin to cover too rarely.
LEAST_EFFECTIVE_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Balanced(Strategy):
    """The complete rows, weighted to stand in for the others.

    Attributes
    ----------
    side : SideColumns
        What it reads beside the design.
    balancing : Balancing or None
        The weights, once they have been found for these rows.
    """

    side: SideColumns
    balancing: Balancing | None = None

    @property
    def balances(self) -> bool:
        return True

    def take(self, rows: Ints) -> Self:
        return replace(self, side=self.side.take(rows), balancing=None)

    def prepared(
        self, model: ModelSpec, design: Design, seed: tuple[int, ...], n_jobs: int | None
    ) -> Self:
        if self.balancing is not None or design.complete.all():
            return self
        return replace(self, balancing=_balancing(model, design, self.side))

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        if design.complete.all():  # as a resample may be
            return Sample.plain(model, design)
        balancing = self.balancing or _balancing(model, design, self.side)
        complete = np.flatnonzero(design.complete)
        return Sample(
            model,
            design,
            rows=complete,
            outcome=design.outcome,
            row_weights=balancing.weights,
            screened_rows=np.flatnonzero(design.answered),
            sample_size=len(design.y),
            balancing=balancing,
        )

    def warnings(self, fitted: Fitted) -> Iterator[str]:
        if (uneven := self._uneven_weights()) and fitted.dataset.design.term_gaps.any():
            yield (
                f"{uneven} The estimates may be biased, and their intervals too short. Use "
                "missing='impute'."
            )

    def remarks(self, fitted: Fitted) -> Iterator[str]:
        # Weights on the covariates alone cost precision, but cannot bias a model that is right.
        if (uneven := self._uneven_weights()) and not fitted.dataset.design.term_gaps.any():
            yield f"{uneven} If you trust the model with all terms, missing='drop' is more precise."

    def _uneven_weights(self) -> str | None:
        """Return a sentence that says so, if the weights rest on few of the complete rows."""
        assert self.balancing is not None
        complete = self.balancing.complete.sum()
        effective = self.balancing.effective_rows
        if effective >= LEAST_EFFECTIVE_SHARE * complete:
            return None
        return (
            f"Few complete rows resemble the incomplete ones: under their weights, {complete:,} "
            f"rows have an effective size of {effective:,.0f}."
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
        sandwich=True,
        side=SideColumns.of(options, dataset),
    )


def check_complete_rows(design: Design) -> None:
    """Refuse data whose complete rows are too few to fit the model with every term."""
    complete = int(design.complete.sum())
    if complete <= len(design.names) + 1:
        raise too_few_rows(complete, len(design.y), len(design.names))


def _balancing(model: ModelSpec, design: Design, side: SideColumns) -> Balancing:
    check_complete_rows(design)
    if np.isnan(side.auxiliary[design.complete]).any(axis=1).all():
        raise MamissError("No complete row has all the auxiliary columns. Use fewer of them.")
    return balance_rows(known_values(model, design, side), design)
