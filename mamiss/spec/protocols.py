"""What only some kinds of model can do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from ..arrays import Floats, Ints, Mask
from ..fitting.errors.covariance import Covariance
from ..fitting.family import Family
from ..fitting.fits import Fits
from ..fitting.problem import Problem
from ..fitting.rows import ModelRows, Outcome


class BaselineErrors(NamedTuple):
    """Of the logarithm of a baseline's cumulative hazard, in S strata at T times.

    All are NaN before a stratum's first event. `variances` (S, T) take the coefficients as known,
    and `centres` (S, T, p) are minus its gradient in them.
    """

    logs: Floats
    variances: Floats
    centres: Floats


class SurvivalCurves(Protocol):
    """Curves of one average. `longest` is each stratum's follow-up, and NaN for a new one."""

    longest: Floats

    def at(self, X: Floats, offsets: Floats, strata: Ints, times: Floats) -> Floats:
        """(g, T) the mean over the designs (g, k, p) that each row may have."""

    def errors(
        self, sample: int, X: Floats, units: Ints | None, strata: Ints, times: Floats
    ) -> BaselineErrors:
        """Given that sample's columns X (n, p). With `units` (n,), they are robust to clusters."""

    def steps(self) -> list[tuple[Floats, float, list[tuple[Floats, Floats]]]]:
        """For each sample: its coefficients, a linear predictor, and that one's baseline.

        A baseline has, for each stratum, rising times and the cumulative hazard from each on.
        """


@runtime_checkable
class HasSurvivalCurves(Protocol):
    """A model of the time to an event."""

    def curves(self, fits: Sequence[tuple[Floats, Floats, Problem]], strata: int) -> SurvivalCurves:
        """From each sample's coefficients, and the linear predictors of its complete rows."""

    def residuals(self, outcome: Outcome, rows: ModelRows, eta: Floats, weights: Floats) -> Floats:
        """In place of the response less its fitted value."""


@runtime_checkable
class HasRandomEffects(Protocol):
    """A model whose groups have effects that can be predicted."""

    def random_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> list[tuple[Ints, Floats]]:
        """For each of its `random_terms`, the levels' labels and their likeliest effects."""

    def random_covariance(self, nuisance: Floats) -> tuple[Floats, Mask]:
        """(K, K) that of those terms, and which of its entries are estimated."""


class ReducedForm(NamedTuple):
    """The least squares of a response, less the effects beta of its e instrumented columns.

    Attributes
    ----------
    values : (p + L, e + 1) times the vector (1, beta), they give the p coefficients in the user's
        units, and then the slopes on L orthonormal instruments.
    covariances : (e + 1, e + 1, p + L, p + L) for each pair of their columns.
    leverage : the most that any row or cluster has on the instruments, up to one.
    unseen : the share of the instruments whose noise a sandwich cannot see.
    """

    values: Floats
    covariances: Floats
    n_instruments: int
    residual_df: float
    leverage: float
    unseen: float


@runtime_checkable
class HasInstruments(Protocol):
    """A model that is fitted in two stages."""

    def influences(self, fits: Fits, contrast: Floats, groups: Ints | None) -> Floats:
        """(M, d) vectors with the inner products of the candidates' influences on a contrast."""

    def first_stage(self, fits: Fits, candidate: int, how: Covariance) -> tuple[Floats, int]:
        """For each instrumented column, a Wald test of the instruments, and their shared df."""

    def overidentification(self, fits: Fits, candidate: int, how: Covariance) -> tuple[float, int]:
        """The test that the instruments agree, and its degrees of freedom, which may be zero."""

    def reduced_form(self, fits: Fits, how: Covariance) -> ReducedForm:
        """That of the one candidate in `fits`."""

    def fitted_columns(self, fits: Fits) -> Floats:
        """(n, p) the columns of the second stage of the one candidate in `fits`."""


@runtime_checkable
class HasStatsmodelsForm(Protocol):
    """A model whose candidates statsmodels can refit."""

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, float | None]:
        """The family that gives this candidate's coefficients, and any scale to hold fixed."""
