"""The functions that formulas know from R, beside those of patsy."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.splines import BS

from ...arrays import Floats
from ...checks import check_count, listing
from ...exceptions import MamissError
from .patsy_state import knots_of

# No set of candidates may use more columns than these.
_MOST_COLUMNS = 2000


class Polynomial:
    """R's ``poly``: columns that are orthonormal on the data they were learnt from."""

    centres: list[float]
    norms: list[float]

    def memorize_chunk(self, x: Any, degree: int = 1, *, raw: bool = False) -> None:
        if not isinstance(degree, Integral) or degree < 1:
            raise ValueError("poly takes one variable and a whole degree, as in poly(x, 2)")
        check_count("poly's degree", degree, most=_MOST_COLUMNS)
        x = np.asarray(x, dtype=float)
        self.centres, self.norms = [], [np.sqrt(len(x))]
        if raw:
            return
        if len(np.unique(x)) <= degree:
            raise ValueError("the degree must be below the number of distinct values")
        before, current = np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])
        for _ in range(degree):  # the three-term recurrence, which also serves new values
            self.centres.append(x @ current**2)
            column = (x - self.centres[-1]) * current - self.norms[-1] * before
            self.norms.append(float(np.linalg.norm(column)))
            before, current = current, column / self.norms[-1]

    def memorize_finish(self) -> None:
        pass

    def as_one_of(self, copies: int) -> None:
        """The data were several imputations, and the columns are normal on one."""
        self.norms[0] /= np.sqrt(copies)

    def transform(self, x: Any, degree: int = 1, *, raw: bool = False) -> Floats:
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for centre, last, norm in zip(self.centres, self.norms, self.norms[1:], strict=False):
            columns.append(((x - centre) * columns[-1] - last * columns[-2]) / norm)
        return np.column_stack(columns[2:])


class Spline(BS):
    """A B-spline that is undefined in the rows beyond its knots, where patsy's refuses all rows."""

    def memorize_chunk(self, x: Any, df: Any = None, *args: Any, **options: Any) -> None:
        if isinstance(df, Integral):
            check_count("A spline's df", df, least=0, most=_MOST_COLUMNS)
        super().memorize_chunk(x, df, *args, **options)

    def transform(self, x: Any, *args: Any, **options: Any) -> Floats:
        x = np.asarray(x, dtype=float).ravel()
        knots = knots_of(self)
        inside = (x >= knots.min()) & (x <= knots.max())
        basis = super().transform(np.where(inside, x, knots.min()), *args, **options)
        return np.where(inside[:, None], basis, np.nan)


def cbind(*columns: Any) -> Floats:
    return np.column_stack(columns).astype(float)


def Surv(time: Any, time2: Any = None, event: Any = None, *, type: str = "right") -> Floats:
    """The columns of a survival response: any start, the time and the event.

    As in R, the second of two arguments is the event.
    """
    if event is None:
        time2, event = None, np.ones(len(time)) if time2 is None else time2
    times = [time] if time2 is None else [time, time2]
    for given, what in (*((column, "time") for column in times), (event, "event")):
        if np.asarray(given).dtype.kind not in "biuf":
            found = pd.Series(np.asarray(given)).infer_objects()
            if found.dtype.kind not in "biuf":
                remedy = "status == 'dead'" if what == "event" else "(end - start).dt.days"
                form = "time" if time2 is None else "start, stop"
                raise MamissError(
                    f"The {what} in Surv({form}, event) must be a number, but holds "
                    f"{listing(found.unique(), 3)}. Write it as in {remedy}."
                )
    return np.column_stack(np.broadcast_arrays(*times, event)).astype(float)


BUILT_IN: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "poly": patsy.stateful_transform(Polynomial),
    "bs": patsy.stateful_transform(Spline),
    "cbind": cbind,
    "Surv": Surv,
    "TRUE": True,
    "FALSE": False,
}
