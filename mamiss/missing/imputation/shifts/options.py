"""`Shift`, by which the user says how the missing values differ from their imputations."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from math import isfinite
from numbers import Real
from typing import Any

from ....exceptions import MamissError


@dataclass(frozen=True)
class Shift:
    """Move the imputed values of a variable, in all the rows or in some.

    It is a value of ``Impute(shift={...})``, whose key says what is moved. A number moves in its
    own units, and a term such as ``"np.log(wage)"`` on that term's scale. A variable with two
    values moves in log odds, towards the higher or later one. An ordered categorical moves in
    cumulative log odds, towards its higher levels.

    Parameters
    ----------
    amount : float
        How far the missing values lie above what missingness at random would imply.
    where : str or array_like of bool, optional
        The rows whose gaps are moved: a condition such as ``"arm == 1"``, the name of a boolean
        column, or a mask. By default they are all the rows.
    level : optional
        A level of a categorical, whose log odds against all the others are moved. An unordered
        variable with more than two levels needs one.

    Examples
    --------
    >>> from mamiss import Impute, ModelAverage, Shift, datasets
    >>> data = datasets.zhang2013(rng=0).data
    >>> missing = Impute(m=5, shift={"x3": Shift(-0.5, where="x2 > 0")})
    >>> res = ModelAverage.from_formula("y ~ .", data, missing=missing).fit(rng=1)
    """

    amount: float
    where: Any = None
    _: KW_ONLY
    level: Any = None

    def __post_init__(self) -> None:
        if not _is_finite_number(self.amount):
            raise MamissError(
                f"The amount of a Shift must be a finite number, not {self.amount!r}. For a "
                "categorical, write Shift(amount, level=...), or a list of those."
            )
        object.__setattr__(self, "amount", float(self.amount))


def read_shifts(name: str, setting: Any) -> tuple[Shift, ...]:
    """Return one value of ``Impute(shift=...)``, which is a number, a `Shift` or a list of them."""
    items = setting if isinstance(setting, list | tuple) else [setting]
    shifts = [Shift(item) if _is_finite_number(item) else item for item in items]
    if not shifts or not all(isinstance(shift, Shift) for shift in shifts):
        raise MamissError(
            f"The shift of {name!r} must be a finite number, a Shift or a list of Shifts, not "
            f"{setting!r}."
        )
    return tuple(shifts)


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and isfinite(value)
