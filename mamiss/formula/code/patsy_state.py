"""Read what patsy knows but does not publish. No other module reads its private attributes.

A release of patsy may rename any of these, so each has a test against patsy's public results.

A *stateful transform* is a function such as ``center`` or ``bs``, which learns from the data of the
fit. A factor's `state` is the dict in which patsy keeps its transforms. The *box* is the object in
which ``C`` wraps its data, together with their contrast and levels.
"""

from __future__ import annotations

from typing import Any

import patsy.builtins
from patsy.mgcv_cubic_splines import CC, CR
from patsy.splines import BS
from patsy.state import Center

from ...arrays import Floats

_BOX_TYPE = type(patsy.builtins.C([]))


def is_boxed(value: Any) -> bool:
    """Return whether this is what patsy's ``C`` returns."""
    return isinstance(value, _BOX_TYPE)


def unboxed(value: Any) -> Any:
    """Return the data inside what ``C`` returns, and any other value unchanged."""
    return value.data if is_boxed(value) else value


def transforms_of(state: dict[str, Any]) -> dict[str, Any]:
    """Return the stateful transforms in a factor's `state`, by their names in its code."""
    return state["transforms"]


def code_of(state: dict[str, Any]) -> str:
    """Return a factor's code as patsy runs it, in which each transform has its own name."""
    return state["eval_code"]


def mean_of(center: Center) -> float:
    """Return what ``center`` subtracts from its first column."""
    return center._sum[0] / center._count


def knots_of(spline: BS | CR | CC) -> Floats:
    """Return a spline's knots in order. A B-spline has each end knot ``degree + 1`` times."""
    return spline._all_knots


def degree_of(spline: BS) -> int:
    """Return the degree of a B-spline."""
    return spline._degree
