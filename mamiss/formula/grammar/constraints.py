"""Reading linear hypotheses about the coefficients, which are written as in statsmodels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import patsy

from ...arrays import Floats
from ...checks import listing
from ...exceptions import MamissError


def linear_constraint(hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return the matrix R and the vector r of the hypothesis ``R @ params = r``.

    Parameters
    ----------
    hypothesis : object
        Anything that patsy accepts, such as the string ``"x1 = x2"`` or the matrix R.
    names : sequence of str
        The names of the coefficients.

    Returns
    -------
    R : ndarray of shape (n_constraints, n_params)
    r : ndarray of shape (n_constraints,)
    """
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise MamissError(
            f"Cannot read the hypothesis: {error}\nGive a string such as 'x1 = x2' in the "
            f"names {listing(names)}, or a matrix with {len(names)} columns."
        ) from None
    return constraint.coefs, constraint.constants.ravel()
