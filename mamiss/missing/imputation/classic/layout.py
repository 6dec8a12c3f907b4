"""The scale on which each variable is imputed, and the way back to its own type.

The classic imputers, and any that the user supplies, need a numeric matrix. A variable reaches it
in two steps. *Encoding* turns a categorical into the codes 0, 1, ..., and takes the logarithm of
a number that the model reads so. *Expanding* then turns the codes into dummies. A `Slot` describes
one variable, and also decodes its imputed values into ones that the variable can take.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....arrays import Floats, Ints
from ..domains import Domain
from ..variables import Variables

# An imputed logarithm is held within this round figure, so that its exponential cannot overflow.
_MAX_LOGARITHM = 200


@dataclass(frozen=True)
class Slot:
    """The form in which one variable is imputed.

    Attributes
    ----------
    name : str
    kind : {"real", "log", "count", "class"}
        A ``"class"`` is a categorical, or a number with just two values, and is encoded as
        positions in `values`. A ``"log"`` is encoded as its logarithm, because the model uses it
        so or needs it to be positive. A ``"count"`` is whole and never negative.
    values : ndarray of shape (n_levels,) or None
        The sorted values of a class.
    domain : Domain or None
        The values that any other kind can take, if they are known.
    numeric : bool
        Whether the user's data hold the variable as numbers, and not as labels.
    is_linear : bool
        Whether it enters regressions, and is imputed by them, without a spline or a link.
    """

    name: str
    kind: Literal["real", "log", "count", "class"]
    values: Floats | None = None
    domain: Domain | None = None
    numeric: bool = True
    is_linear: bool = False

    @property
    def width(self) -> int:
        """The number of its expanded columns: one, or a dummy for each level but the first."""
        return 1 if self.values is None else len(self.values) - 1

    @property
    def is_limited(self) -> bool:
        """Whether a normal draw of this number could be a value that it cannot take."""
        domain = self.domain
        if domain is None or self.kind == "log":
            return False
        is_discrete = domain.whole or domain.support is not None
        is_bounded = domain.low > -np.inf or domain.high < np.inf
        return is_discrete or is_bounded

    def encode(self, column: Floats) -> Floats:
        """Return the variable's values on the scale on which they are imputed. NaN stays NaN."""
        if self.values is not None:
            return np.where(np.isnan(column), np.nan, np.searchsorted(self.values, column))
        if self.kind == "log":
            return np.log(column)
        return column

    def decode(self, column: Floats) -> Floats:
        """Return encoded values on the variable's scale, within its limits and whole if it is."""
        if self.values is not None:
            return self.values[column.astype(int)]

        if self.kind == "log":
            column = np.exp(np.clip(column, -_MAX_LOGARITHM, _MAX_LOGARITHM))
        if self.domain is None:
            return column

        column = self.domain.nearest(column)
        if self.kind == "log":
            # The exponential can give wild values. `reach` is a finite range beyond the observed.
            column = np.clip(column, *self.domain.reach)
        return column


def make_slot(name: str, domain: Domain, wants_log: bool = False, numeric: bool = True) -> Slot:
    """Return the slot that suits a variable's possible values."""
    if domain.unordered:
        return Slot(name, "class", values=domain.support, numeric=numeric)
    if wants_log and domain.reach[0] > 0:
        return Slot(name, "log", domain=domain)
    if domain.whole and domain.low >= 0:
        return Slot(name, "count", domain=domain)
    return Slot(name, "real", domain=domain)


def learn_slots(variables: Variables) -> list[Slot]:
    """Return a slot for each of the imputer's variables."""
    logged_names: set[str] = set()
    for factor in variables.factors:
        if factor.expression is not None:
            logged_names.update(factor.expression.logged_variables)

    # A response that must be positive, as a gamma one must, is imputed as its logarithm too.
    family = variables.model.family
    response_factor = variables.response.factor
    if family is not None and family.positive and response_factor.expression is None:
        logged_names.add(variables.names[response_factor.sources[0]])

    return [
        make_slot(
            variable.name,
            domain,
            wants_log=variable.name in logged_names,
            numeric=variable.levels is None,
        )
        for variable, domain in zip(variables.table.variables, variables.domains, strict=True)
    ]


def variable_of_columns(slots: Sequence[Slot]) -> Ints:
    """Return, for each column of the expanded matrix, the position of its variable."""
    return np.repeat(np.arange(len(slots)), [slot.width for slot in slots])


def expand_variable(column: Floats, slot: Slot) -> Floats:
    """Return an encoded variable as a matrix of shape (n_rows, slot.width), with NaN in gaps."""
    if slot.values is None:
        return column[:, None]
    dummies = column[:, None] == np.arange(1, len(slot.values))
    return np.where(np.isnan(column)[:, None], np.nan, dummies)


def expand(values: Floats, slots: Sequence[Slot]) -> Floats:
    """Return all the encoded variables as one matrix, with dummies for the classes."""
    blocks = [expand_variable(column, slot) for column, slot in zip(values.T, slots, strict=True)]
    return np.hstack(blocks)


def class_shares(dummies: Floats) -> Floats:
    """Return the probabilities of all the levels, from linear predictions of their dummies.

    The first level has no dummy, and gets what the others leave. Negative predictions become zero.
    """
    first_level = 1 - dummies.sum(axis=1)
    shares = np.clip(np.column_stack([first_level, dummies]), 0, None)
    return shares / shares.sum(axis=1, keepdims=True)


def append_predictors(
    values: Floats, slots: Sequence[Slot], predictors: Sequence[Floats]
) -> tuple[Floats, list[Slot]]:
    """Return the values and their slots, followed by further predictors that have no gaps.

    Such a predictor is an offset, or the logarithm of the sampling weights.
    """
    predictor_slots = [Slot("offset", "real") for _ in predictors]
    return np.column_stack([values, *predictors]), [*slots, *predictor_slots]
