"""Define the functions that every formula knows: those of patsy, and a few from R.

`Polynomial` and `Spline` follow patsy's protocol for *stateful transforms*. patsy first passes the
data of the fit to ``memorize_chunk`` and calls ``memorize_finish``. It then calls ``transform`` for
those rows and for any later ones. Both methods get the arguments that the formula gives.
"""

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

# No set of candidates may use more columns than this (`MAX_COLUMNS` in `candidates/context.py`),
# so a larger basis is refused before it is computed.
_MAX_BASIS_COLUMNS = 2000


class Polynomial:
    """R's ``poly``: polynomials that are orthonormal on the data from which they were learnt.

    With ``p[-1] = 0`` and ``p[0] = 1 / norms[0]``, they follow the three-term recurrence ::

        p[k + 1] = ((x - centres[k]) * p[k] - norms[k] * p[k - 1]) / norms[k + 1]

    which also serves new values of x. The columns are ``p[1]`` to ``p[degree]``. With ``raw=True``
    they are the plain powers of x.

    Attributes
    ----------
    centres : list of float of length degree
        The sums of ``x * p[k]**2`` over the rows of the fit.
    norms : list of float of length degree + 1
        The divisors that give each polynomial a length of one on those rows.
    """

    centres: list[float]
    norms: list[float]

    def memorize_chunk(self, x: Any, degree: int = 1, *, raw: bool = False) -> None:
        """Learn the recurrence. All the rows must come in a single chunk."""
        if not isinstance(degree, Integral) or degree < 1:
            raise ValueError("poly takes one variable and a whole degree, as in poly(x, 2)")
        check_count("poly's degree", degree, most=_MAX_BASIS_COLUMNS)

        x = np.asarray(x, dtype=float)
        self.centres = []
        self.norms = [np.sqrt(len(x))]
        if raw:
            return
        if len(np.unique(x)) <= degree:
            raise ValueError("the degree must be below the number of distinct values")

        previous = np.zeros(len(x))
        current = np.full(len(x), 1 / self.norms[0])
        for _ in range(degree):
            self.centres.append(x @ current**2)
            unscaled = (x - self.centres[-1]) * current - self.norms[-1] * previous
            self.norms.append(float(np.linalg.norm(unscaled)))
            previous = current
            current = unscaled / self.norms[-1]

    def memorize_finish(self) -> None:
        pass

    def rescale_to_one_frame(self, n_frames: int) -> None:
        """Give the columns a length of one on a single frame, after learning from a stack of them.

        The squared length is then one on average over the frames. The recurrence is linear, so
        scaling ``p[0]`` scales every column.
        """
        self.norms[0] /= np.sqrt(n_frames)

    def transform(self, x: Any, degree: int = 1, *, raw: bool = False) -> Floats:
        """Return the columns, of shape (n_rows, degree)."""
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)

        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for centre, norm, next_norm in zip(self.centres, self.norms, self.norms[1:], strict=False):
            columns.append(((x - centre) * columns[-1] - norm * columns[-2]) / next_norm)
        return np.column_stack(columns[2:])


class Spline(BS):
    """patsy's B-spline, but with NaN in the rows beyond its knots, where patsy raises an error."""

    def memorize_chunk(self, x: Any, df: Any = None, *args: Any, **options: Any) -> None:
        if isinstance(df, Integral):
            check_count("A spline's df", df, least=0, most=_MAX_BASIS_COLUMNS)
        super().memorize_chunk(x, df, *args, **options)

    def transform(self, x: Any, *args: Any, **options: Any) -> Floats:
        x = np.asarray(x, dtype=float).ravel()
        knots = knots_of(self)
        is_inside = (x >= knots.min()) & (x <= knots.max())
        basis = super().transform(np.where(is_inside, x, knots.min()), *args, **options)
        return np.where(is_inside[:, None], basis, np.nan)


def cbind(*columns: Any) -> Floats:
    """Return the columns side by side, as for the successes and failures of a binomial response."""
    return np.column_stack(columns).astype(float)


def Surv(time: Any, time2: Any = None, event: Any = None, *, type: str = "right") -> Floats:
    """Return the columns of a survival response: any start, the time and the event.

    As in R, the forms are ``Surv(time, event)`` and ``Surv(start, stop, event)``, and
    ``Surv(time)`` means that every row has an event. `type` is checked in `cox/response.py`.
    """
    if event is None:
        event = np.ones(len(time)) if time2 is None else time2
        time2 = None

    if time2 is None:
        times = [time]
        form = "Surv(time, event)"
    else:
        times = [time, time2]
        form = "Surv(start, stop, event)"

    for column in times:
        _refuse_non_numbers(column, subject=f"The time in {form}", example="(end - start).dt.days")
    _refuse_non_numbers(event, subject=f"The event in {form}", example="status == 'dead'")
    return np.column_stack(np.broadcast_arrays(*times, event)).astype(float)


def _refuse_non_numbers(column: Any, subject: str, example: str) -> None:
    """Refuse a column unless it holds numbers or booleans, which may be stored as objects."""
    array = np.asarray(column)
    if array.dtype.kind in "biuf":
        return
    series = pd.Series(array).infer_objects()
    if series.dtype.kind not in "biuf":
        raise MamissError(
            f"{subject} must be a number, but holds {listing(series.unique(), most=3)}. "
            f"Write it as in {example}."
        )


# The names that a formula may use without defining them.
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
