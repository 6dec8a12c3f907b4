"""The methods that only some kinds of model have, such as survival curves or a first stage.

Code outside a model's own folder tests for one of the ``Has...`` protocols with `isinstance`, and
never for the model's class. The other classes here are what those methods return.

A *candidate* is one of the models that are averaged, and `Fits` holds several of them, fitted. A
`Problem` holds the rows of a fit. A *sample* is one imputed data set, or the data themselves if
nothing was imputed. `eta` is the linear predictor, and `how` is a kind of covariance.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from ..arrays import Floats, Ints, Mask
from ..fitting.errors.covariance import Covariance
from ..fitting.family import Family
from ..fitting.fits import Fits
from ..fitting.problem import Problem
from ..fitting.rows import ModelRows, Outcome
from ..fitting.validation.accuracy import Predicted, Score
from ..fitting.validation.censoring import HorizonWeights

# Survival models


class BaselineErrors(NamedTuple):
    """The logarithm of the baseline cumulative hazard, and what its standard error needs.

    All are NaN before a stratum's first event.

    Attributes
    ----------
    logs : ndarray of shape (n_strata, n_times)
        The logarithm of the cumulative hazard.
    variances : ndarray of shape (n_strata, n_times)
        Its variance, if the coefficients were known.
    centres : ndarray of shape (n_strata, n_times, n_columns)
        Minus its gradient in the coefficients.
    """

    logs: Floats
    variances: Floats
    centres: Floats


class SurvivalCurves(Protocol):
    """The survival curves of one model average.

    Attributes
    ----------
    longest : ndarray of shape (n_strata + 1,)
        Each stratum's longest follow-up. The last entry is NaN, and stands for a new stratum.
    """

    longest: Floats

    def at(self, X: Floats, offsets: Floats, shares: Floats, strata: Ints, times: Floats) -> Floats:
        """Return each row's probability of surviving to each time, of shape (n_rows, n_times).

        A row with missing values may have several completions, so `X` has the shape
        (n_rows, n_completions, n_columns). The result is their mean under the `shares`.
        """

    def errors(
        self,
        sample: int,
        X: Floats,
        units: Ints | None,
        strata: Ints,
        times: Floats,
        given: float | None,
    ) -> BaselineErrors:
        """Return the errors of one sample's baseline, in these strata and at these times.

        `X`, of shape (n_rows, n_columns), holds the columns of that sample's fitted rows. If
        `units` gives the cluster of each of those rows, the errors are robust to clusters. With a
        `given` time, the baseline is only what accumulates after it.
        """

    def steps(self) -> list[tuple[Floats, float, list[tuple[Floats, Floats]]]]:
        """Return for each sample its coefficients, a linear predictor, and that one's baseline.

        A baseline has, for each stratum, rising times and the cumulative hazard from each on.
        """


@runtime_checkable
class HasSurvivalCurves(Protocol):
    """A model of the time to an event."""

    def curves(self, fits: Sequence[tuple[Floats, Floats, Problem]], strata: int) -> SurvivalCurves:
        """Return the survival curves of an average, in a model with this number of `strata`.

        `fits` has, for each sample, the coefficients, the linear predictors of the complete rows,
        and those rows.
        """

    def has_event(self, outcome: Outcome) -> Mask:
        """Return which rows end in an event, and are not censored."""

    def entry_times(self, outcome: Outcome) -> Floats | None:
        """Return the rows' times of entry, or None if all are at risk from the beginning."""

    def horizon_weights(
        self, outcome: Outcome, weights: Floats, horizon: float, given: float | None
    ) -> HorizonWeights:
        """Return the weights at a horizon, for rows with these sampling `weights`.

        With a `given` time, they are for the risk of those who are alive then.
        """

    def risk_accuracy(
        self, rows: Predicted, risks: Floats, censoring: HorizonWeights
    ) -> dict[str, Score]:
        """Return the scores, by name, of the rows' predicted `risks` of an event by a horizon."""

    def residuals(self, outcome: Outcome, rows: ModelRows, eta: Floats, weights: Floats) -> Floats:
        """Return the residuals that take the place of the response less its fitted value."""


# Mixed models


@runtime_checkable
class HasRandomEffects(Protocol):
    """A model whose groups have effects that can be predicted.

    `nuisance` holds the parameters of their covariance, and any residual variance.
    """

    def random_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> list[tuple[Ints, Floats]]:
        """Return for each of the `random_terms` its levels' codes and their likeliest effects."""

    def random_covariance(self, nuisance: Floats) -> tuple[Floats, Mask]:
        """Return the covariance of the `random_terms`, and the mask of its estimated entries.

        Both have the shape (n_random_terms, n_random_terms).
        """

    def new_group_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and the covariance of a new group's effects, given the rows' `eta`."""


# Models with instruments


class ReducedForm(NamedTuple):
    """The regression of ``y - D beta`` on the controls and the instruments, for any beta.

    D holds the instrumented columns, and beta their effects. Least squares is linear in the
    response, so the slopes for any beta follow from one regression for y and one for each column of
    D. Tests that stay valid with weak instruments are built on them.

    Below, ``n_responses`` is one more than the number of instrumented columns, and ``n_slopes`` is
    the number of the model's coefficients plus `n_instruments`.

    Attributes
    ----------
    values : ndarray of shape (n_slopes, n_responses)
        Multiplied by the vector (1, beta), these give the model's coefficients in the user's units,
        and then the slopes on the instruments.
    covariances : ndarray of shape (n_responses, n_responses, n_slopes, n_slopes)
        The covariance of each pair of columns of `values`.
    n_instruments : int
        The number of instruments, which have been made orthonormal.
    residual_df : float
        The residual degrees of freedom of the regressions.
    leverage : float
        The highest leverage that any row or cluster has on the instruments, up to one.
    unseen_share : float
        The share of the instruments that lies within single rows or clusters. It leaves no
        residual, so a sandwich cannot see its noise.
    """

    values: Floats
    covariances: Floats
    n_instruments: int
    residual_df: float
    leverage: float
    unseen_share: float


@runtime_checkable
class HasInstruments(Protocol):
    """A model that is fitted in two stages, with instruments."""

    def influences(self, fits: Fits, contrast: Floats, groups: Ints | None) -> Floats:
        """Return one vector for each candidate that stands for the rows' influences on a contrast.

        The vectors have the same inner products as the influences, which are summed within any
        `groups`. So those products are the covariances of the candidates' estimates.
        """

    def first_stage(self, fits: Fits, candidate: int, how: Covariance) -> tuple[Floats, int]:
        """Return a Wald statistic of the instruments for each instrumented column, and their df."""

    def overidentification(self, fits: Fits, candidate: int, how: Covariance) -> tuple[float, int]:
        """Return the statistic that tests whether the instruments agree, and its df.

        The degrees of freedom are zero if there are no spare instruments.
        """

    def reduced_form(self, fits: Fits, how: Covariance) -> ReducedForm:
        """Return the reduced form of the one candidate in `fits`."""

    def fitted_columns(self, fits: Fits) -> Floats:
        """Return the second stage's columns for the one candidate in `fits`.

        The result has the shape (n_rows, n_columns), with each instrumented column as the first
        stage predicts it.
        """


# Models that statsmodels has too


@runtime_checkable
class HasStatsmodelsForm(Protocol):
    """A model whose candidates statsmodels can refit."""

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, float | None]:
        """Return the GLM family that reproduces a candidate, and any scale to hold fixed."""
