"""Linear hypotheses, written as in statsmodels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import patsy

from ...arrays import Floats
from ...checks import listing
from ...exceptions import MamissError


def linear_constraint(hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R (q, p) and r (q,) in ``R @ params = r``."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise MamissError(
            f"Cannot read the hypothesis: {error}\nGive a string such as 'x1 = x2' in the "
            f"names {listing(names)}, or a matrix with {len(names)} columns."
        ) from None
    return constraint.coefs, constraint.constants.ravel()
