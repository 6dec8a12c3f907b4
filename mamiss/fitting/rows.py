"""What a model reads of each row besides its columns: the response, instruments and labels.

A `Problem` holds these objects. Their method `take` lets them follow the rows when those are
selected, sorted or resampled. `EstimatedWeights` has none, and is told the rows' positions instead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ..arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Outcome:
    """The response of each row. A subclass adds further arrays, such as a number of trials.

    Attributes
    ----------
    values : ndarray of shape (n_rows,)
        The response, with NaN where it is missing.
    """

    values: Floats

    @property
    def observed(self) -> Mask:
        """Whether each row has a response."""
        return ~np.isnan(self.values)

    @property
    def arrays(self) -> list[Floats]:
        """All the arrays of the response, with `values` first."""
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def sort_keys(self) -> list[Floats]:
        """The keys for `np.lexsort` that make neighbours of rows with similar responses."""
        return [self.values]

    def map(self, change: Callable[[Floats], Floats]) -> Self:
        """Return the outcome with `change` applied to each of its arrays."""
        changed_arrays = [change(array) for array in self.arrays]
        return type(self)(*changed_arrays)

    def take(self, rows: Any) -> Self:
        """Return the outcome of some rows."""
        return self.map(lambda array: array[rows])


@dataclass(frozen=True)
class Successes(Outcome):
    """A binomial response with several trials in a row.

    Attributes
    ----------
    values : ndarray of shape (n_rows,)
        The share of the trials that were successes.
    trials : ndarray of shape (n_rows,)
        The number of trials.
    """

    trials: Floats


def trials_of(outcome: Outcome) -> Floats | None:
    """Return each row's number of binomial trials, or None if the outcome has none."""
    return outcome.trials if isinstance(outcome, Successes) else None


@dataclass(frozen=True)
class Instruments:
    """The excluded instruments of a two-stage model.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_instruments)
        The instruments.
    instrumented : ndarray of shape (n_columns,)
        Whether each column of the problem is one that the instruments stand in for.
    """

    values: Floats
    instrumented: Mask

    def take(self, rows: Ints | Mask | slice) -> Instruments:
        """Return the instruments of some rows."""
        return replace(self, values=self.values[rows])


class EstimatedWeights(Protocol):
    """Row weights that were estimated with the help of rows that are not themselves fitted.

    Those other rows then have an influence on the fit, which its covariance must include.
    """

    def influences(self, rows: Ints, scores: Floats) -> Floats:
        """Return the influence of every row of the design on the sum of these rows' scores.

        `scores` has the shape (len(rows), n_params), and the result (n_design_rows, n_params).
        """


@dataclass(frozen=True)
class ModelRows:
    """Labels of the rows that only one kind of model reads, such as a Cox model's strata.

    Each such model has a subclass, which sets the last three attributes.

    Attributes
    ----------
    labels : ndarray of shape (n_rows,)
        The integer code of each row's level. Of several groupings, this is one that is not nested
        in a coarser one.
    several : tuple of ndarray of shape (n_rows,)
        The codes of all the groupings if there are several, and otherwise empty.
    slopes : ndarray of shape (n_rows, n_slopes) or None
        The columns that have a random slope. They are set once the rows are those of a fit.
    conditioned : bool
        Whether each level is conditioned out, so that only the variation within it counts.
    latent : bool
        Whether each level has a random effect, which is estimated with the model.
    counted_as : tuple of str
        The key for the number of levels in the diagnostics, and its title in a summary.
    """

    labels: Ints
    several: tuple[Ints, ...] = ()
    slopes: Floats | None = None

    conditioned: ClassVar[bool] = False
    latent: ClassVar[bool] = False
    counted_as: ClassVar[tuple[str, str]]

    @property
    def groupings(self) -> tuple[Ints, ...]:
        """The codes of every grouping, whether there is one or there are several."""
        if self.several:
            return self.several
        return (self.labels,)

    def compared_sets(self, outcome: Outcome) -> Ints:
        """Return the code of each row's set, where the model compares only rows of the same set.

        This is asked only if the levels are `conditioned` out, and by default they are those sets.
        """
        return self.labels

    def relabelled(self, change: Callable[[Ints], Ints]) -> Self:
        """Return a copy with `change` applied to the codes of every grouping."""
        return replace(self, labels=change(self.labels), several=tuple(map(change, self.several)))

    def take(self, rows: Any) -> Self:
        """Return the labels and slopes of some rows."""
        selected = self.relabelled(lambda codes: codes[rows])
        if self.slopes is None:
            return selected
        return replace(selected, slopes=self.slopes[rows])
