"""The three forms in which a kind of model describes its response.

- `Response` reads the formula's left-hand side from the data. It builds an `Outcome`, which holds
  the arrays that the model needs, such as times and events.
- `WorkingResponse` serves *balancing*, which weights the complete rows so that they stand in for
  the incomplete ones.
- `ResponseModel` serves the imputer, whose draws must be compatible with the model.

A *gap* is a missing value, and rows with the same gaps share a *pattern*. A `Table` holds the
user's variables, before they are coded as columns.
"""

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
    """The left-hand side of a formula, which turns the user's variables into an outcome.

    Attributes
    ----------
    factor : Factor
        The variable or the expression that stands on the left-hand side.
    categorical : bool
        Whether its values are levels, even if they are stored as numbers.
    """

    factor: Factor

    categorical: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """The name of the response in a summary."""
        return self.factor.label

    @abstractmethod
    def attempt(self, table: Table) -> tuple[Outcome, Mask]:
        """Return the outcome and the mask of its impossible rows, such as negative counts.

        Unlike `build`, this does not refuse those rows, so the imputer can use it to test values.
        """

    @abstractmethod
    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        """Return the error that explains why the rows marked in `wrong` are impossible."""

    def build(self, table: Table) -> Outcome:
        """Return the outcome, and refuse it if any of its values is impossible."""
        outcome, is_impossible = self.attempt(table)
        if is_impossible.any():
            raise self._impossible(table, outcome, is_impossible)
        return outcome

    def check(self, outcome: Outcome, where: str) -> None:
        """Refuse an outcome that is wholly missing or constant.

        `where` describes its rows for the error, as in "in the complete rows".
        """
        name = self.factor.label
        observed = outcome.take(outcome.observed)
        if len(observed.values) == 0:
            raise MamissError(
                f"The response {name!r} has no observed value {where}. Check the column and any "
                "subset."
            )

        # An outcome may consist of several arrays, and it is enough that one of them varies.
        varies = any(np.ptp(values) for values in observed.sort_keys)
        if not varies:
            raise MamissError(
                f"The response {name!r} is constant ({observed.values[0]:g}) {where}, so there is "
                "nothing to explain. Check the column and any subset."
            )

    def gap_warnings(self, table: Table, covariates: int) -> Iterable[str]:
        """Return warnings of gaps in the response's own variables that no strategy can mend.

        The first `covariates` variables of the table are the regressors.
        """
        return ()


@dataclass(frozen=True)
class WorkingResponse:
    """A plain GLM that resembles a model, which balancing fits to each pattern of gaps.

    Its residuals need only be close to the model's own scores. The closer they are, the more
    precision the incomplete rows add; the estimates do not otherwise depend on it.

    Attributes
    ----------
    family : Family
        The family of the GLM.
    values : ndarray of shape (n_rows, n_responses)
        Its responses. Only a linear `family` may have several.
    offset : ndarray of shape (n_rows,)
        Its offset.
    """

    family: Family
    values: Floats
    offset: Floats


class ResponseModel(Protocol):
    """The imputer's density of a row's response, given its linear predictor.

    The imputer alternates between drawing this model's parameters with `update`, and drawing the
    missing covariates, for which `log_density` says how well a value fits the row's response.

    If a row has several linear predictors, then they, `params` and `mode` have one more axis.

    Attributes
    ----------
    params : ndarray of shape (n_columns,)
        The last draw of the coefficients.
    mode : ndarray of shape (n_columns,)
        Their last estimate.
    binary : bool
        Whether the response is zero or one, so that its weights cannot be numbers of trials.
    starts_complete : bool
        Whether the first update may use the complete rows alone.
    """

    params: Floats
    mode: Floats
    binary: bool
    starts_complete: bool

    @property
    def description(self) -> str:
        """How a test has made the density depart from the model, such as "heavy-tailed errors".

        It is empty if the density does not depart.
        """

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the parameters, given the completed columns.

        `Z` has the shape (n_rows, n_columns), with a constant first. `weights` belong to the rows.
        """

    def working(self, y: Floats) -> Floats:
        """Return the responses as `log_density` takes them, with the rows on the first axis."""

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        """Return the log density of each response, up to terms that do not depend on `eta`.

        It is NaN where the linear predictor `eta` gives an impossible mean.
        """
