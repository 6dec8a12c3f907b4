"""The one path from new rows to predictions.

A row with *gaps* (missing values), or from a new group, has no single linear predictor. So a
`Predictor` gives a `Mixture`: the predictors that each row may have, and their shares. The model's
`ResponseScale` turns linear predictors into *values*, such as means, hazard ratios or the
probabilities of levels. The prediction is the mean of those values over the mixture.

Results hold a predictor, `export` writes it, and `load_predictor` returns one.

In shapes, ``n_values`` is the number of a row's values. It is one, unless the response has levels.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from ...arrays import Floats
from ...checks import check_choice, check_flag, counted
from ...exceptions import MamissError, warn
from ...planning.resolve import Setup
from ...progress import shows_progress
from ...spec.scale import ResponseScale
from ..errors.pooling import Pooled
from .mixtures import Mixture, equivalent_predictors, mixture_means

# A function from `alpha` to some lower and upper limits, which lie along the first axis. It is
# called only if the user asks for them.
Limits = Callable[[float], Floats]

# Zero and one have no log odds, so probabilities are clipped to these limits, which are about as
# near to them as a float can be.
_SMALLEST_PROBABILITY = 1e-300
_LARGEST_PROBABILITY = 1 - 1e-16


class NewRows(NamedTuple):
    """The rows to predict, as the user gave them. Without `exog` they are the fit's own."""

    exog: Any = None
    offset: Any = None
    exposure: Any = None
    random_effects: bool = False


class Predictor(ABC):
    """Predicts new rows, averaging over their gaps. A subclass supplies the mixtures.

    Parameters
    ----------
    scale : ResponseScale
        Turns linear predictors into the values that the user gets.
    references : tuple of str
        The rows that a hazard ratio can compare with, the default first. "zero" is a row whose
        columns are all zero, and "mean" is the average row.
    """

    def __init__(self, scale: ResponseScale, references: tuple[str, ...]) -> None:
        self._scale = scale
        self._references = references

    @abstractmethod
    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        """Return the rows' index and their mixtures, and warn of rows that have no prediction."""

    def predict_rows(self, rows: NewRows, which: str, reference: str | None) -> Any:
        """Return the predictions as a Series, or as a frame if each row has several.

        `which` and `reference` are the user's options of those names.
        """
        scale, reference = self._read_options(rows, which, reference)
        index, mixtures = self._mixtures(rows, scale, reference)
        values, eta = mixture_means(mixtures, scale, len(index))
        # This call is for its warnings alone.
        self._checked_means(scale, reference, eta, "The prediction")
        return scale.labelled(values, index)

    def predictors_to_score(self, exog: pd.DataFrame) -> Floats:
        """Return linear predictors, of shape (n_rows, n_equations), that give the predictions.

        Hazard ratios are to the mean row.
        """
        reference = "mean" if self._scale.is_ratio else self._references[0]
        index, mixtures = self._mixtures(NewRows(exog), self._scale, reference)
        eta = np.full((len(index), self._scale.link.equations), np.nan)
        for mixture in mixtures:
            eta[mixture.rows] = equivalent_predictors(mixture, self._scale)
        return eta

    def _read_options(
        self, rows: NewRows, which: str, reference: str | None
    ) -> tuple[ResponseScale, str]:
        """Check the user's options, and return the scale and the reference that they ask for."""
        scale = self._scale.for_option(which)

        if reference is None:
            reference = self._references[0]
        if reference == "mean" and reference not in self._references:
            raise MamissError(
                "reference='mean' serves Cox models, whose predictions are ratios. This model "
                "predicts a mean of its own, so leave reference out."
            )
        check_choice("reference", reference, self._references)

        check_flag("random_effects", rows.random_effects)
        if rows.offset is not None and not self._scale.takes_offset:
            raise MamissError(
                "This model has a linear predictor for each level of the response, so an offset "
                "would belong to no one level. Leave offset out."
            )
        return scale, reference

    def _checked_means(
        self, scale: ResponseScale, reference: str, eta: Floats, subject: str
    ) -> Floats:
        """Return the means of `eta` under the link of the intervals, and warn of any overflow.

        `subject` begins the warning, as in "The prediction".
        """
        link = scale.interval_link
        means = link.mean(eta)

        is_unusable = ~np.isfinite(means)
        if link.name == "log":
            # An exponential is zero only if it has underflowed.
            is_unusable = is_unusable | (means == 0)
        has_overflowed = np.isfinite(eta) & is_unusable
        if not has_overflowed.any():
            return means

        n_overflowed = np.count_nonzero(has_overflowed.reshape(len(eta), -1).any(axis=1))
        extreme_eta = eta[has_overflowed]
        most_extreme_eta = extreme_eta[np.argmax(np.abs(extreme_eta))]
        unusable_means = " or ".join(f"{mean:g}" for mean in np.unique(means[has_overflowed]))
        if link.name == "log":
            cause = "whose exponential is beyond the range of a float"
        else:
            cause = f"where the {link.name} link gives no mean"
        warn(
            f"{subject} is {unusable_means} for {counted(n_overflowed, 'row')} of {len(eta):,}. "
            f"The linear predictor reaches {most_extreme_eta:.4g}, {cause}. "
            f"{scale.overflow_remedy(reference)}"
        )
        return means


class LinkedRows(NamedTuple):
    """Predictions with their errors, on the scale of the link on which intervals are formed.

    Attributes
    ----------
    pooled : Pooled of n_rows * n_values quantities
        The estimates and their errors: first those of the first row, then those of the second.
    index : Index of length n_rows
        The labels of the rows.
    observation_limits : callable
        Returns the limits for a new observation, of shape (2, n_rows), in the response's units.
    gap_limits : callable
        Returns the range of the values over what the rows' gaps could hold, of shape
        (2, n_rows, n_values). It is NaN for a row without a gap.
    """

    pooled: Pooled
    index: pd.Index
    observation_limits: Limits
    gap_limits: Limits


@dataclass(frozen=True)
class LinkedEstimates:
    """Predictions with their errors, and what puts them on the scale that the user asked for.

    Attributes
    ----------
    rows : LinkedRows
    scale : ResponseScale
    means : callable
        ``means(eta, subject)`` turns numbers on the scale of the link into predictions. `subject`
        says what the numbers are, and begins any warning.
    """

    rows: LinkedRows
    scale: ResponseScale
    means: Callable[[Floats, str], Floats]


def on_interval_scale(values: Pooled, scale: ResponseScale) -> Pooled:
    """Move estimates to the scale on which their intervals are formed, by the delta method.

    With the link g, a mean mu becomes ``eta = g(mu)``, and its standard error is divided by
    ``|d mu / d eta|``. The `values` have shape (n_rows, n_values), and are returned flattened.
    """
    link = scale.interval_link

    def apply_link(pooled: Pooled) -> Pooled:
        means = pooled.value.ravel()
        if link.name == "logit":
            means = np.clip(means, _SMALLEST_PROBABILITY, _LARGEST_PROBABILITY)
            eta = logit(means)
            slopes = means * (1 - means)
        else:
            eta = link(means)
            slopes = np.abs(link.slope(eta))
        return Pooled(
            value=eta,
            se=pooled.se.ravel() / slopes,
            df=pooled.df.ravel(),
            missing_information=pooled.missing_information.ravel(),
        )

    return values.changed(apply_link)


class FittedPredictor(Predictor):
    """A predictor that still has its fit, and so can give errors and predict the fit's own rows."""

    def __init__(self, setup: Setup, references: tuple[str, ...]) -> None:
        super().__init__(setup.plan.model.response_scale, references)
        self.setup = setup
        # The decorator `shows_progress` reads this, to decide whether to show a progress bar.
        self._progress = setup.progress

    @shows_progress("Predicting")
    def predict_rows(self, rows: NewRows, which: str, reference: str | None) -> Any:
        if rows.random_effects and not self.setup.plan.model.random_terms:
            raise MamissError(
                "This model has no random effects. Leave random_effects out, or fit with a term "
                "such as (1 | group)."
            )
        return super().predict_rows(rows, which, reference)

    def fitted_values(self) -> Any:
        """Return the predictions of the fit's own rows, with their groups' random effects."""
        rows = NewRows(random_effects=bool(self.setup.plan.model.random_terms))
        return self.predict_rows(rows, which="mean", reference=None)

    @shows_progress("Predicting")
    def with_errors(self, rows: NewRows, which: str, reference: str | None) -> LinkedEstimates:
        """Return the predictions with their standard errors."""
        scale, reference = self._read_options(rows, which, reference)
        linked_rows = self._linked_rows(rows, scale, reference)
        return LinkedEstimates(linked_rows, scale, partial(self._checked_means, scale, reference))

    @abstractmethod
    def _linked_rows(self, rows: NewRows, scale: ResponseScale, reference: str) -> LinkedRows:
        """Return the rows' estimates and errors, and warn of rows that have no prediction."""

    @abstractmethod
    def survival(
        self, rows: NewRows, times: Any, alpha: float | None, given: Any = None
    ) -> pd.DataFrame:
        """Return the rows' survival curves, with their confidence limits if `alpha` is given.

        With a `given` time, they are the curves of those who have survived to it.
        """
