"""A model's response, as it is read and as the imputer sees it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from ..arrays import Floats, Mask
from ..exceptions import MamissError
from ..fitting.family import Family
from ..fitting.rows import Outcome
from ..formula.code.factors import Factor
from ..intake.variables import Table


@dataclass(frozen=True)
class Response(ABC):
    """The left-hand side of a formula, which turns source variables into an outcome."""

    factor: Factor

    # Its values are levels, even if they are stored as numbers.
    categorical: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """What a summary calls it."""
        return self.factor.label

    @abstractmethod
    def attempt(self, table: Table) -> tuple[Outcome, Mask]:
        """The outcome, and (n,) the rows whose values are impossible."""

    @abstractmethod
    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        """The error that explains those rows."""

    def build(self, table: Table) -> Outcome:
        outcome, wrong = self.attempt(table)
        if wrong.any():
            raise self._impossible(table, outcome, wrong)
        return outcome

    def check(self, outcome: Outcome, where: str) -> None:
        """Refuse an outcome that leaves nothing to explain."""
        name, seen = self.factor.label, outcome.take(outcome.observed)
        if not len(seen.values):
            raise MamissError(f"The response {name!r} has no observed value {where}.")
        if not any(np.ptp(key) for key in seen.sort_keys):
            raise MamissError(
                f"The response {name!r} is constant ({seen.values[0]:g}) {where}, so there is "
                "nothing to explain. Check the column and any subset."
            )

    def gap_warnings(self, table: Table, covariates: int) -> Iterable[str]:
        """Gaps in its own variables that no strategy can mend."""
        return ()


@dataclass(frozen=True)
class WorkingResponse:
    """A plain GLM that resembles a model, which balancing fits to each pattern of gaps.

    Its residuals need only be close to the model's own scores. The closer they are, the more
    precision the incomplete rows add; the estimates do not otherwise depend on it.

    Attributes
    ----------
    values : (n, k)
        Only a linear `family` may have several columns.
    offset : (n,)
    """

    family: Family
    values: Floats
    offset: Floats


class ResponseModel(Protocol):
    """The imputer's density of a row's response, given its linear predictor.

    Attributes
    ----------
    params, mode : (p,) the last draw of the coefficients, and their last estimate. If a row has
        several predictors, these and the predictors have one more axis for them.
    binary : the response is zero or one.
    starts_complete : its first update may use the complete rows alone.
    """

    params: Floats
    mode: Floats
    binary: bool
    starts_complete: bool

    @property
    def description(self) -> str:
        """How it departs from the model, if it does so by a test."""

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the parameters, given Z (n, p) with a constant first."""

    def working(self, y: Floats) -> Floats:
        """The responses as `log_density` takes them, with the rows on the first axis."""

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        """Up to what does not depend on `eta`; NaN where the mean is impossible."""
