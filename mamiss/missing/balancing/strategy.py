"""Balancing as a strategy for missing values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import Floats, Ints
from ...checks import listing
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...exceptions import MamissError
from ...spec.model import ModelSpec
from ..sample import Fitted, Sample, Strategy, too_few_rows
from .options import Balance
from .weights import Balancing, balance_rows

# Below this share of the complete rows, the weights' effective size says that few of those rows
# resemble the others. Simulated intervals then begin to cover too rarely.
LEAST_EFFECTIVE_SHARE = 0.5
_MOST_AUXILIARY_LEVELS = 50


@dataclass(frozen=True, kw_only=True)
class Balanced(Strategy):
    """The complete rows, weighted to stand in for the others.

    Attributes
    ----------
    auxiliary : (n, a)
        The auxiliary columns, with NaN in their gaps.
    balancing : Balancing or None
        The weights, once they have been found for these rows.
    """

    auxiliary: Floats
    balancing: Balancing | None = None

    @property
    def balances(self) -> bool:
        return True

    def take(self, rows: Ints) -> Self:
        return replace(self, auxiliary=self.auxiliary[rows], balancing=None)

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        if design.complete.all():  # as a resample may be
            return Sample.plain(model, design)
        balancing = self.balancing or _balancing(model, design, self.auxiliary)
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
        assert self.balancing is not None
        complete = self.balancing.complete.sum()
        effective = self.balancing.effective_rows
        if effective < LEAST_EFFECTIVE_SHARE * complete:
            yield (
                f"Few complete rows resemble the incomplete ones: under their weights, "
                f"{complete:,} rows have an effective size of {effective:,.0f}. The estimates may "
                "be biased, and their intervals too short. Use missing='impute'."
            )

    def diagnostics(self) -> dict[str, float]:
        assert self.balancing is not None
        return {
            "balanced_patterns": len(self.balancing.patterns),
            "effective_complete_rows": self.balancing.effective_rows,
            "largest_row_weight": float(self.balancing.weights.max()),
        }


def bind_balance(options: Balance, dataset: Dataset) -> Balanced:
    """Return the strategy, with its weights, for data that have gaps."""
    auxiliary = _auxiliary_columns(options, dataset)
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
        auxiliary=auxiliary,
        balancing=_balancing(dataset.model, dataset.design, auxiliary),
    )


def check_complete_rows(design: Design) -> None:
    """Refuse data whose complete rows are too few to fit the model with every term."""
    complete = int(design.complete.sum())
    if complete <= len(design.names) + 1:
        raise too_few_rows(complete, len(design.y), len(design.names))


def _balancing(model: ModelSpec, design: Design, auxiliary: Floats) -> Balancing:
    check_complete_rows(design)
    if np.isnan(auxiliary[design.complete]).any(axis=1).all():
        raise MamissError("No complete row has all the auxiliary columns. Use fewer of them.")
    return balance_rows(model, design, auxiliary)


def _auxiliary_columns(options: Balance, dataset: Dataset) -> Floats:
    """Return the auxiliary columns (n, a), with a dummy for each level and NaN in the gaps."""
    table = dataset.table.take(dataset.used)
    # The model's own variables are balanced already.
    in_model = {*range(dataset.covariates), *dataset.response.factor.sources}
    places = [
        j
        for j, variable in enumerate(table.variables)
        if variable.name in (options.auxiliary or ()) and j not in in_model
    ]
    gaps = table.missing[dataset.design.complete][:, places]
    if gaps.any(axis=1).mean() > 0.5:
        names = [table.variables[j].name for j in np.array(places)[gaps.any(axis=0)]]
        raise MamissError(
            f"Most complete rows lack the auxiliary column {listing(names)}, so they cannot stand "
            "in for rows that have it. Leave it out, or use Impute(auxiliary=...)."
        )

    blocks = [np.zeros((len(table.values), 0))]
    for j in places:
        values = table.values[:, [j]]
        if table.variables[j].levels is not None:
            levels = np.unique(values[~np.isnan(values)])
            if len(levels) > _MOST_AUXILIARY_LEVELS:
                raise MamissError(
                    f"The auxiliary column {table.variables[j].name!r} has {len(levels):,} levels, "
                    f"and the limit is {_MOST_AUXILIARY_LEVELS}. Merge levels, or leave it out."
                )
            values = np.where(np.isnan(values), np.nan, values == levels)
        blocks.append(values)
    return np.hstack(blocks)
