"""Cut the coordinates into the bins on which trees are grown.

LightGBM's own bins depend on where zero lies and on rounding, and it cuts midway between two values
of the data, which an exported file would then reveal. So it gets only the numbers of our bins.

The coordinates are standardised ranks, dummies and indicators. All their cuts are points of one
*lattice*, which is the same for all data, and every bin holds at least five distinct rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...design.disclosure import MIN_ROWS
from .forest import Cuts

# Ranks without ties span 2 sqrt(3), so this spacing gives them about 250 bins, as is customary.
_SPACING = 1 / 72
# The lattice is shifted by an irrational share of its spacing. No dummy or other round number then
# lies on a cut, where rounding would choose its side.
_SHIFT = np.sqrt(2) - 1
# A centred coordinate that is smaller than this has no sign, apart from rounding.
_ZERO_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Bins:
    """The binned columns of the fitted rows, and the cuts for which their boundaries stand.

    A *column* is a coordinate that has a cut, or its negative. The signs and the order of the
    columns follow from the sorted rows, so neither a reference level nor the formula's order
    matters.

    Attributes
    ----------
    codes : ndarray of int of shape (n_rows, n_columns)
        Each row's bin in each column, counted from zero.
    is_reversed : ndarray of bool of shape (n_columns,)
        Whether a column's bins rise as its coordinate falls.
    first_cuts : ndarray of int of shape (n_columns,)
        The boundary above bin b of column c is the cut at the position ``first_cuts[c] + b``.
    cuts : Cuts
        The boundaries of all the columns, on the scale of the coordinates.
    """

    codes: Ints
    is_reversed: Mask
    first_cuts: Ints
    cuts: Cuts

    @classmethod
    def learn(cls, coordinates: Floats, is_distinct: Mask) -> Bins | None:
        """Return the bins of some sorted rows, or None if no coordinate can be cut.

        `coordinates` has shape (n_rows, n_coordinates), and `is_distinct` leaves out the rows that
        are copies of others.
        """
        # Each coordinate is turned so that its first value, apart from zeros, is positive.
        first_nonzero = np.argmax(np.abs(coordinates) > _ZERO_TOLERANCE, axis=0)
        first_values = coordinates[first_nonzero, np.arange(coordinates.shape[1])]
        signs = np.where(first_values < 0, -1.0, 1.0)

        boundaries = {}
        codes = {}
        for j, sign in enumerate(signs):
            column = sign * coordinates[:, j]
            boundaries[j] = _boundaries(column[is_distinct])
            if len(boundaries[j]):
                codes[j] = np.searchsorted(boundaries[j], column).astype(np.int16)
        if not codes:
            return None

        # Any order would do that depends only on the bins of the sorted rows.
        order = sorted(codes, key=lambda j: codes[j].astype(">i2").tobytes())
        n_cuts = np.array([len(boundaries[j]) for j in order])
        thresholds = np.concatenate([signs[j] * boundaries[j] for j in order])
        return cls(
            codes=np.column_stack([codes[j] for j in order]),
            is_reversed=signs[order] < 0,
            first_cuts=np.cumsum(n_cuts) - n_cuts,
            cuts=Cuts(np.repeat(order, n_cuts), thresholds),
        )


def _boundaries(values: Floats) -> Floats:
    """Return the rising points of the lattice that cut these values into bins of enough rows."""
    # Cell k of the lattice lies between its points k and k + 1.
    cells, counts = np.unique(np.floor(values / _SPACING - _SHIFT), return_counts=True)
    n_up_to_cell = np.cumsum(counts)

    points = []
    n_in_closed_bins = 0
    for k, n_below in enumerate(n_up_to_cell[:-1].tolist()):
        n_in_this_bin = n_below - n_in_closed_bins
        n_above = len(values) - n_below
        if min(n_in_this_bin, n_above) >= MIN_ROWS:
            # Where the next cells are empty, the middle one of their points is taken.
            points.append((cells[k] + 1 + cells[k + 1]) // 2)
            n_in_closed_bins = n_below
    return (np.array(points) + _SHIFT) * _SPACING
