"""How a row's linear predictors become the prediction that the user gets.

Every model gives a `ResponseScale`. Predictions, their intervals, validations and exported files
ask it, and so need not know whether they hold a mean, a hazard ratio or probabilities of levels.

In most models a row has one linear predictor and one predicted *value*. A response with levels has
several of each. So predictors `eta` have a last axis of length ``n_predictors``, and values have
one of length ``n_values``. A link's `shape` is empty if it has a single predictor.

A row with missing covariates may have any of several linear predictors, which form a *mixture*. Its
prediction is the mean of the values over that mixture.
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
# These evenly spaced predictors lie on both sides of zero, where any pole of a link is.
_PROBE_ETA = np.array([-1.5, -0.5, 0.5, 1.5])


class EffectScale(NamedTuple):
    """The scale on which the resampled effects of a flexible (penalised) fit are differences.

    Attributes
    ----------
    link : Link
        The link that gives the differenced quantity from a row's linear predictors.
    subject : str
        The name of that quantity, such as "predicted mean".
    title : str
        The heading of the column of effects.
    logarithms : bool
        Whether the effects are logarithms of ratios, and not plain differences.
    """

    link: Link
    subject: str
    title: str
    logarithms: bool


@dataclass(frozen=True)
class ResponseScale:
    """The scale of the response's mean, which is also the base class of the other scales.

    Attributes
    ----------
    link : Link
        The model's link. One with several predictors gives its mean with a last axis of length one,
        and its derivatives with the last axes (1, n_predictors).
    is_linear : bool
        The values are the predictors, so their mean over a row's missing values needs no mixture.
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
        """Return the scale that the user's ``which="mean"`` or ``which="linear"`` asks for."""
        check_choice("which", which, ("mean", "linear"))
        return self if which == "mean" else self._linear_scale()

    def _linear_scale(self) -> LinearScale:
        """Return the scale of the model's linear predictors, numbered if there are several."""
        n_predictors = self.link.equations
        if n_predictors > 1:
            return LinearScale(self.link, names=tuple(range(n_predictors)))
        return LinearScale(self.link)

    @property
    def columns(self) -> tuple[Any, ...]:
        """The labels of a row's values. A single value has none."""
        return ()

    @property
    def width(self) -> int:
        """The number of values that a row has, ``n_values``."""
        return max(len(self.columns), 1)

    @property
    def takes_offset(self) -> bool:
        """Whether a row may have an offset, which is added to its predictors."""
        return True

    @property
    def counts_constant(self) -> bool:
        """Whether the parameters of the design's constant column are part of the predictors."""
        return True

    @property
    def is_averaged(self) -> bool:
        """Whether a prediction is the mean of the values, and not the value at the mean predictor.

        The two are the same on a linear scale. The second is also taken under a link with a pole,
        such as the inverse, where one unlikely predictor could make the mean infinite.
        """
        if self.is_linear:
            return False
        if self.link.shape:
            return True
        steps = np.diff(self.link.mean(_PROBE_ETA))
        is_monotone = np.all(steps > 0) or np.all(steps < 0)
        return bool(is_monotone and not np.allclose(steps, steps[0]))

    # From predictors to values

    def values(self, eta: Floats) -> Floats:
        """Return the values, of shape (..., n_values), for `eta` of shape (..., n_predictors)."""
        return self.link.mean(eta)

    def slopes(self, eta: Floats) -> Floats:
        """Return the derivatives of the values in `eta`, of shape (..., n_values, n_predictors)."""
        derivatives = self.link.slope(eta)
        has_several_predictors = bool(self.link.shape)
        return derivatives if has_several_predictors else derivatives[..., None]

    def equivalent_predictors(self, mean_values: Floats, mean_eta: Floats) -> Floats:
        """Return predictors of shape (n_rows, n_predictors) that stand for each row's mixture.

        The arguments are the means over the mixture of the values and of the predictors. By default
        the latter are returned, so under a nonlinear link they need not give the mean values.
        """
        return mean_eta

    @property
    def interval_link(self) -> Link:
        """The link on whose scale an interval is symmetric, which keeps it to possible values."""
        has_several_predictors = bool(self.link.shape)
        return IDENTITY if has_several_predictors else self.link

    @property
    def coefficient_scale_name(self) -> str:
        """The name of the coefficients' scale, which is that of the link or "hazard".

        It decides what exponentiated coefficients are called, such as odds ratios.
        """
        return self.link.name

    @property
    def effect_scale(self) -> EffectScale:
        """The scale on which the resampled effects of a flexible fit are reported."""
        return EffectScale(
            link=self.link, subject="predicted mean", title="dy/dx", logarithms=False
        )

    # The response

    def observed(self, y: Floats) -> Floats:
        """Return the observed counterparts of the values, for these responses."""
        return y

    def comparable(self, outcome: Outcome) -> list[np.ndarray]:
        """Return the responses in a form that does not depend on how a model has coded them."""
        return list(outcome.sort_keys)

    # Labels

    def labelled(self, values: Floats, index: pd.Index, name: str | None = None) -> Any:
        """Return values of shape (n_rows, n_values) as a frame.

        If a row has a single value, the result is a Series with this `name`.
        """
        if not self.columns:
            return pd.Series(values[:, 0], index=index, name=name)
        return pd.DataFrame(values, index=index, columns=level_index(self.columns))

    def long_index(self, index: pd.Index) -> pd.Index:
        """Return the index of a long table, which has a line for each value of each row.

        If a row has several values, this is `index` with one more level for their labels.
        """
        if not self.columns:
            return index
        repeated_index = index.repeat(self.width)
        row_labels = [repeated_index.get_level_values(i) for i in range(index.nlevels)]
        value_labels = np.tile(level_index(self.columns), len(index))
        return pd.MultiIndex.from_arrays([*row_labels, value_labels], names=[*index.names, "level"])

    def noun(self, response: str) -> str:
        """Return the name of what is predicted and observed, for a response with this name."""
        return response

    def plot_labels(self, response: str, by: str, curves: Sequence[str]) -> tuple[str, str]:
        """Return the titles of the vertical axis and of the legend, for a plot of the values.

        `by` names any variable that splits the curves, and `curves` label the values that are
        drawn.
        """
        return f"Predicted {response}", by

    def overflow_remedy(self, reference: str) -> str:
        """Return advice for values beyond the range of a float, given the user's `reference`."""
        return "Check those rows for extreme values or other units, or use which='linear'."


@dataclass(frozen=True)
class LinearScale(ResponseScale):
    """The scale of the linear predictors themselves.

    Attributes
    ----------
    names : tuple
        A label for each predictor. Without any, only the first predictor is a value.
    without_thresholds : bool
        Whether an ordinal model's thresholds are left out, so that its predictors are all equal.
    """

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
        identity = np.eye(self.width, self.link.equations)
        return np.broadcast_to(identity, (*eta.shape[:-1], *identity.shape))

    @property
    def interval_link(self) -> Link:
        return IDENTITY


@dataclass(frozen=True)
class HazardRatioScale(ResponseScale):
    """The scale of a row's hazard, as a ratio to that of a reference row."""

    is_ratio: ClassVar[bool] = True

    @property
    def coefficient_scale_name(self) -> str:
        return "hazard"

    @property
    def effect_scale(self) -> EffectScale:
        return EffectScale(link=IDENTITY, subject="log hazard", title="log HR", logarithms=True)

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
    """The scale of the probability of each level, in an ordinal or a multinomial model.

    Attributes
    ----------
    link : LevelLink
        The link, which also holds the levels.
    ordered : bool
        Whether the levels are ordered, so that a row's predictors differ only by thresholds.
    """

    link: LevelLink
    ordered: bool = False

    effect_notes: ClassVar[tuple[str, ...]] = (
        "Each is an effect on the probability of the level in brackets.",
    )

    def _linear_scale(self) -> LinearScale:
        if self.ordered:
            return LinearScale(self.link, without_thresholds=True)
        # The first level is the reference, and has no predictor.
        return LinearScale(self.link, names=self.link.levels[1:])

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.link.levels

    @property
    def takes_offset(self) -> bool:
        return self.ordered

    def equivalent_predictors(self, mean_values: Floats, mean_eta: Floats) -> Floats:
        """Return the predictors that give exactly the mixture's mean probabilities."""
        return self.link(mean_values)

    @property
    def interval_link(self) -> Link:
        return _LOGIT

    def observed(self, y: Floats) -> Floats:
        """Return an indicator of each level, for responses that are the levels' codes."""
        return self.link.indicators(y)

    def comparable(self, outcome: Outcome) -> list[np.ndarray]:
        """Return the name of each row's level, since two models may code the levels differently."""
        level_names = np.array([str(level) for level in self.link.levels], dtype=object)
        codes = outcome.values.astype(int)
        return [level_names[codes]]

    def plot_labels(self, response: str, by: str, curves: Sequence[str]) -> tuple[str, str]:
        if len(curves) > 1:
            axis_title = "Probability"
        else:
            axis_title = f"Probability of {response} = {curves[0]}"
        legend_title = f"{response}; {by}" if by else response
        return axis_title, legend_title
