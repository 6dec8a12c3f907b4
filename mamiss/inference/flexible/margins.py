"""Margins of a flexible average, over rows that may have gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...exceptions import MamissError
from ...fitting.categories.links import centred
from ...flexible.average import FlexibleEstimate
from ...flexible.basis import FeatureBasis
from ...flexible.inputs import Versions
from ...formula.grammar.terms import Atom
from ..margins.averages import Margins
from ..margins.rows import Margin, MarginRows

MOST_ROWS = 5000
# A slope is taken across at most this share of the rows on each side.
# At one set value nothing averages out its noise, so the window is wider.
_WINDOW, _WIDE_WINDOW = 0.05, 0.2


@dataclass(frozen=True, kw_only=True)
class FlexibleRows(MarginRows):
    """`X` has NaN in the gaps, which keep the fillings that they have in `held`.

    Were they filled again, a variable would be credited with the effects of those that it predicts.
    `known` are the variables' values before any was set.
    """

    basis: FeatureBasis
    origin: Floats
    held: Versions
    known: Floats

    @cached_property
    def _gaps(self) -> Mask:
        coding = self.coding
        lacking = [
            self.table.missing[:, [j for a in term for j in coding.factors[a].sources]].any(axis=1)
            for term in coding.formula.terms
        ]
        return np.column_stack(lacking)[:, coding.term_of]

    @cached_property
    def features(self) -> Floats:
        inputs = self.basis.inputs
        X = inputs.read(np.where(self._gaps, np.nan, self.X))
        return self.basis(inputs.versions(X, self.held)) - self.origin

    @property
    def undefined(self) -> Mask:
        return (np.isnan(self.X) & ~self._gaps).any(axis=0)

    def of(self, estimate: FlexibleEstimate) -> FlexibleRows:
        """The same rows, under another average."""
        basis = estimate.basis
        held = basis.inputs.versions(basis.inputs.read(self.X))
        return replace(self, params=estimate.params, basis=basis, origin=estimate.origin, held=held)


def _window(known: Floats, x: Floats, share: float) -> tuple[Floats, Floats]:
    """The ends of a window about each x, which reaches at least the next of the `known` values."""
    first, after = np.searchsorted(known, x), np.searchsorted(known, x, side="right")
    middle, reach = (first + after - 1) / 2, int(share * len(known))
    low, high, previous, following = (
        known.take(np.asarray(places, dtype=int), mode="clip")
        for places in (np.floor(middle) - reach, np.ceil(middle) + reach, first - 1, after)
    )
    # It is symmetric, and narrow near an end of the range, where a skewed variable's curve bends.
    half = np.min([x - low, high - x, (x - known[0]) / 3, (known[-1] - x) / 3], axis=0)
    return np.minimum(x - half, previous), np.maximum(x + half, following)


def _windowed(j: int, steps: Sequence[Atom], rows: FlexibleRows) -> Margin:
    """The mean slope across a window about each value, which is the step of a 0/1 variable."""
    coding, x = rows.coding, rows.table.values[:, j]
    seen, known = ~np.isnan(x), np.sort(rows.known[:, j][~np.isnan(rows.known[:, j])])
    low, high = _window(known, x, _WINDOW if np.ptp(x[seen]) else _WIDE_WINDOW)
    held = {a: coding.codes(a, coding.factors[a].evaluate(rows.table)) for a in steps}
    shares = rows.shares * seen / (rows.shares @ seen)
    rates = np.where(high > low, 1 / np.where(high > low, high - low, 1.0), 0.0)
    ends = []
    for end in (high, low):
        moved = rows.at({j: end}, held)
        if rows.typical:
            ends.append(
                tuple(shares @ rates * part for part in replace(moved, shares=shares).mean())
            )
        else:
            ends.append(replace(moved, shares=shares * rates).mean())
    return ends[0][0] - ends[1][0], ends[0][1] - ends[1][1]


class FlexibleMargins(Margins):
    """Long data are thinned to rows that are evenly spaced in the order of their predictions."""

    derivative = staticmethod(_windowed)

    def _rows(self, estimate: Any, chosen: Mask) -> FlexibleRows:
        rows = thinned(estimate, MOST_ROWS, chosen)
        plain, design = self._of(estimate, rows, chosen), estimate.sample.design.take(rows)
        found = vars(plain) | {"X": design.with_gaps(np.arange(len(design.names)))}
        return FlexibleRows(
            **found,
            basis=estimate.basis,
            origin=estimate.origin,
            held=estimate.versions(design),
            known=plain.table.values,
        )

    def _value(self, j: int, value: Any) -> float:
        found, fitted = super()._value(j, value), self.setup.dataset.table.values[:, j]
        low, high = np.nanmin(fitted), np.nanmax(fitted)
        if j in self.variables.values() and not low <= found <= high:
            raise MamissError(
                f"A flexible fit knows nothing of {self.known[j].name!r} at {found:g}. In at=, "
                f"give a value from {low:g} to {high:g}."
            )
        return found

    def _coefficients(self, estimate: Any) -> Floats:
        return estimate.params

    def _in_parameters(self, gradients: Floats) -> Floats:
        return gradients.reshape(*gradients.shape[:-2], -1) if self.responses else gradients

    def _terms(self) -> Ints:
        return np.unique(self.coding.term_of)

    def weight(self, j: int) -> float:
        return 1.0


def thinned(estimate: FlexibleEstimate, most: int, chosen: Mask | None = None) -> Ints:
    """Some of the fitted rows, whatever their order is: `most` of the `chosen`, and of the rest."""
    rows = estimate.rows.rows
    if len(rows) <= most:
        return rows
    eta = estimate.held_out
    eta = eta if eta.ndim == 1 else centred(eta).max(axis=1)
    ordered, kept = rows[np.argsort(eta, kind="stable")], []
    for part in [ordered] if chosen is None else [ordered[c[ordered]] for c in (chosen, ~chosen)]:
        count = min(most, len(part))
        kept.append(part[((np.arange(count) + 0.5) * len(part) / max(count, 1)).astype(int)])
    return np.sort(np.concatenate(kept))
