"""Keeping the imputer's own shapes from being carried beyond the rows that they were fitted on."""

from __future__ import annotations

import numpy as np

from ....arrays import Floats, Mask


def within_support(new: Floats, fitted: Floats, soft: Mask) -> Floats:
    """The rows `new` (g, p), with the `soft` columns faded where the `fitted` rows say nothing.

    What those columns add to the others is kept in full up to the largest leverage of a fitted
    row. Beyond that it falls away, which leaves the straight lines of the model itself.
    """
    if not soft.any():
        return new
    lines = np.linalg.lstsq(fitted[:, ~soft], fitted[:, soft], rcond=None)[0]
    known, bends = (rows[:, soft] - rows[:, ~soft] @ lines for rows in (fitted, new))
    inverse = np.linalg.inv(known.T @ known + 1e-8 * np.eye(soft.sum()))
    most, own = (np.einsum("ij,ij->i", rows @ inverse, rows) for rows in (known, bends))
    kept = np.minimum(most.max() / np.maximum(own, 1e-300), 1.0) ** 2
    new = new.copy()
    new[:, soft] -= (1 - kept[:, None]) * bends
    return new
