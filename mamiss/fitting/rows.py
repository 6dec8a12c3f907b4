"""What a model reads of each row beside its columns: the outcome, and any labels of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ..arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Outcome:
    """The response of each row. `values` is NaN where it is missing; subclasses add arrays."""

    values: Floats

    @property
    def observed(self) -> Mask:
        return ~np.isnan(self.values)

    @property
    def arrays(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def sort_keys(self) -> list[Floats]:
        """For `np.lexsort`, so that rows with like responses become neighbours."""
        return [self.values]

    def map(self, change: Callable[[Floats], Floats]) -> Self:
        return type(self)(*map(change, self.arrays))

    def take(self, rows: Any) -> Self:
        return self.map(lambda array: array[rows])


@dataclass(frozen=True)
class Successes(Outcome):
    """A binomial response with a number of `trials`; `values` are the shares of successes."""

    trials: Floats


def trials_of(outcome: Outcome) -> Floats | None:
    return outcome.trials if isinstance(outcome, Successes) else None


@dataclass(frozen=True)
class Instruments:
    """The excluded instruments (n, L), and (p,) the columns of a problem that they stand in for."""

    values: Floats
    instrumented: Mask

    def take(self, rows: Any) -> Instruments:
        return replace(self, values=self.values[rows])


class EstimatedWeights(Protocol):
    """Row weights that were estimated from other rows, which so have an influence on the fit."""

    def influences(self, rows: Ints, scores: Floats) -> Floats:
        """Return the influence of every row of the design on the sum of these rows' scores."""


@dataclass(frozen=True)
class ModelRows:
    """Labels of the rows that only one kind of model reads, such as a Cox model's strata.

    Attributes
    ----------
    several : if there are several groupings, all of them; `labels` is then an outermost one.
    slopes : (n, S) the columns that have a random slope, once the rows are those of a fit.
    conditioned : each level is conditioned out, so only variation within it counts.
    latent : each level has an effect that is estimated with the model.
    counted_as : the key of their number in the diagnostics, and its title in a summary.
    """

    labels: Ints
    several: tuple[Ints, ...] = ()
    slopes: Floats | None = None

    conditioned: ClassVar[bool] = False
    latent: ClassVar[bool] = False
    counted_as: ClassVar[tuple[str, str]]

    @property
    def groupings(self) -> tuple[Ints, ...]:
        return self.several or (self.labels,)

    def relabelled(self, change: Callable[[Ints], Ints]) -> Self:
        return replace(self, labels=change(self.labels), several=tuple(map(change, self.several)))

    def take(self, rows: Any) -> Self:
        taken = self.relabelled(lambda labels: labels[rows])
        return taken if self.slopes is None else replace(taken, slopes=self.slopes[rows])
