"""How a row's linear predictors become what the user gets.

Every model gives a `ResponseScale`. Predictions, their intervals, validations and exported files
ask it, and so need not know whether they hold a mean, a hazard ratio or the chances of levels.
Predictors run along a last axis of length J, and the K values that they give along one too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ..arrays import Floats
from ..checks import check_choice
from ..fitting.categories.links import LevelLink
from ..fitting.link import Link
from ..fitting.parameters import level_index
from ..fitting.rows import Outcome

IDENTITY = Link(links.Identity())
_LOGIT = Link(links.Logit())


class EffectScale(NamedTuple):
    """What the resampled effects of a flexible fit are differences of.

    The `link` gives that from a row's predictors, `subject` names it, and `title` heads its
    column. The effects are `logarithms` of ratios, or else plain differences.
    """

    link: Link
    subject: str
    title: str
    logarithms: bool


@dataclass(frozen=True)
class ResponseScale:
    """The mean of the response, which a link gives.

    A link with several predictors gives its mean with a last axis of length one, and its slopes
    with the axes (1, J).

    Attributes
    ----------
    is_linear : bool
        The values are the predictors, so their mean over a row's gaps needs no mixture.
    is_ratio : bool
        The values are ratios to those of a reference row, and are drawn on a log axis.
    effect_notes : tuple of str
        What a table of marginal effects must say of them.
    """

    link: Link

    is_linear: ClassVar[bool] = False
    is_ratio: ClassVar[bool] = False
    effect_notes: ClassVar[tuple[str, ...]] = ()

    def for_option(self, which: str) -> ResponseScale:
        """Return the scale that the user's ``which`` asks for."""
        check_choice("which", which, ("mean", "linear"))
        return self if which == "mean" else self._linear()

    def _linear(self) -> LinearScale:
        count = self.link.equations
        return LinearScale(self.link, tuple(range(count)) if count > 1 else ())

    @property
    def columns(self) -> tuple[Any, ...]:
        """The labels of a row's values. A single value has none."""
        return ()

    @property
    def width(self) -> int:
        """K, the number of values that a row has."""
        return max(len(self.columns), 1)

    @property
    def takes_offset(self) -> bool:
        return True

    @property
    def counts_constant(self) -> bool:
        """Whether the parameters of the design's constant are part of the predictors."""
        return True

    # From predictors to values

    def values(self, eta: Floats) -> Floats:
        """Return the values (..., K) of the predictors (..., J)."""
        return self.link.mean(eta)

    def slopes(self, eta: Floats) -> Floats:
        """Return the derivatives (..., K, J) of the values in the predictors."""
        slopes = self.link.slope(eta)
        return slopes if self.link.shape else slopes[..., None]

    def equivalent(self, mean_values: Floats, mean_eta: Floats) -> Floats:
        """Return predictors (n, J) that stand for a mixture of them, given its two means."""
        return mean_eta

    @property
    def interval_link(self) -> Link:
        """The link on whose scale an interval is symmetric, which keeps it to possible values."""
        return IDENTITY if self.link.shape else self.link

    @property
    def of_coefficients(self) -> str:
        """What exponentiated coefficients are ratios on: the name of a link, or "hazard"."""
        return self.link.name

    @property
    def of_effects(self) -> EffectScale:
        return EffectScale(self.link, "predicted mean", "dy/dx", logarithms=False)

    # The response

    def observed(self, y: Floats) -> Floats:
        """Return what the values predict, for each of these responses."""
        return y

    def comparable(self, outcome: Outcome) -> list[np.ndarray]:
        """Return the responses in a form that does not depend on how a model has coded them."""
        return list(outcome.sort_keys)

    # Labels

    def labelled(self, values: Floats, index: pd.Index, name: str | None = None) -> Any:
        """Return values (n, K) as a frame, or as a Series with this `name` if they are single."""
        if not self.columns:
            return pd.Series(values[:, 0], index, name=name)
        return pd.DataFrame(values, index, level_index(self.columns))

    def long_index(self, index: pd.Index) -> pd.Index:
        """Return the labels of the values of these rows, laid end to end."""
        if not self.columns:
            return index
        rows = index.repeat(self.width)
        levels = np.tile(level_index(self.columns), len(index))
        arrays = [*map(rows.get_level_values, range(rows.nlevels)), levels]
        return pd.MultiIndex.from_arrays(arrays, names=[*index.names, "level"])

    def noun(self, response: str) -> str:
        """Return what is predicted and observed, for a response with this name."""
        return response

    def plot_labels(self, response: str, by: str, curves: Sequence[str]) -> tuple[str, str]:
        """Return the titles of the vertical axis and of the legend, for curves of the values."""
        return f"Predicted {response}", by

    def overflow_remedy(self, reference: str) -> str:
        """Return what to do about values that are beyond the range of a float."""
        return "Check those rows for extreme values or other units, or use which='linear'."


@dataclass(frozen=True)
class LinearScale(ResponseScale):
    """The linear predictors themselves: one for each of the `names`, or else only the first."""

    names: tuple[Any, ...] = ()
    without_thresholds: bool = False

    is_linear: ClassVar[bool] = True

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.names

    @property
    def counts_constant(self) -> bool:
        return not self.without_thresholds

    def values(self, eta: Floats) -> Floats:
        return eta[..., : self.width]

    def slopes(self, eta: Floats) -> Floats:
        unit = np.eye(self.width, self.link.equations)
        return np.broadcast_to(unit, (*eta.shape[:-1], *unit.shape))

    @property
    def interval_link(self) -> Link:
        return IDENTITY


@dataclass(frozen=True)
class HazardRatioScale(ResponseScale):
    """A row's hazard, as a ratio to that of a reference row."""

    is_ratio: ClassVar[bool] = True

    @property
    def of_coefficients(self) -> str:
        return "hazard"

    @property
    def of_effects(self) -> EffectScale:
        return EffectScale(IDENTITY, "log hazard", "log HR", logarithms=True)

    def noun(self, response: str) -> str:
        return "hazard ratio"

    def plot_labels(self, response: str, by: str, curves: Sequence[str]) -> tuple[str, str]:
        return "Hazard ratio", by

    def overflow_remedy(self, reference: str) -> str:
        if reference != "zero":
            return super().overflow_remedy(reference)
        return (
            "These are hazard ratios to a row whose columns are all zero, such as the year 0. "
            "For ratios to the average row, use predict(reference='mean')."
        )


@dataclass(frozen=True)
class LevelScale(ResponseScale):
    """The chance of each level. If those are `ordered`, their predictors differ by thresholds."""

    link: LevelLink
    ordered: bool = False

    effect_notes: ClassVar[tuple[str, ...]] = (
        "Each is an effect on the chance of the level in brackets.",
    )

    def _linear(self) -> LinearScale:
        if self.ordered:
            return LinearScale(self.link, without_thresholds=True)
        return LinearScale(self.link, self.link.levels[1:])

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.link.levels

    @property
    def takes_offset(self) -> bool:
        return self.ordered

    def equivalent(self, mean_values: Floats, mean_eta: Floats) -> Floats:
        return self.link(mean_values)

    @property
    def interval_link(self) -> Link:
        return _LOGIT

    def observed(self, y: Floats) -> Floats:
        return self.link.indicators(y)

    def comparable(self, outcome: Outcome) -> list[np.ndarray]:
        names = np.array([*map(str, self.link.levels)], dtype=object)
        return [names[outcome.values.astype(int)]]

    def plot_labels(self, response: str, by: str, curves: Sequence[str]) -> tuple[str, str]:
        axis = "Probability" if len(curves) > 1 else f"Probability of {response} = {curves[0]}"
        return axis, f"{response}; {by}" if by else response
