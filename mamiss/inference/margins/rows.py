"""The rows that margins average over, at any values that were set."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...fitting.link import Link
from ...formula.coding import Coding
from ...formula.grammar.terms import Atom
from ...intake.variables import Table
from ...progress import beat

# A quantity, and its gradient (p,) in the coefficients. For a response with K levels, there is one
# for each, with gradients (K, p, J) in the coefficients of the J predictors.
Margin = tuple[Any, Floats]


@dataclass(frozen=True)
class MarginRows:
    """One data set's rows, at any values that were set.

    Attributes
    ----------
    terms : those that have a coefficient.
    shares : (n,) the rows' weights, which sum to one.
    offset : (n,) with any absorbed effects.
    given : for the variables that `offset=` and `exposure=` name, what they add to the offset.
    taken : (n, p) or 0, how far those effects would fall if a coefficient rose.
    typical : the link is applied to the mean row, and not to each.
    """

    coding: Coding
    link: Link
    params: Floats
    terms: Ints
    table: Table
    X: Floats
    shares: Floats
    offset: Floats
    given: Sequence[tuple[int, Callable[[Floats], Floats]]]
    taken: Any
    typical: bool = False

    def at(self, values: Mapping[int, Any], held: Mapping[Atom, Ints] | None = None) -> Self:
        """With these variables changed, and these categorical factors at given codes."""
        coding, held, changed = self.coding, held or {}, self.table.values.copy(order="F")
        beat()
        for j, value in values.items():
            changed[:, j] = value
        table, X, offset = replace(self.table, values=changed), self.X.copy(), self.offset
        moved = {
            a for a, f in coding.factors.items() if a in held or values.keys() & set(f.sources)
        }
        terms = [t for t in self.terms.tolist() if moved & set(coding.formula.terms[t])]
        columns = np.isin(coding.term_of, terms)
        X[:, columns] = coding.attempt(table, terms, held)[:, columns]
        if moved & set(coding.formula.offsets):
            offset = offset + coding.offset(table) - coding.offset(self.table)
        with np.errstate(all="ignore"):
            for j, scale in self.given:
                offset = offset + (scale(changed[:, j]) - scale(self.table.values[:, j]))
        return replace(self, table=table, X=X, offset=offset)

    @property
    def features(self) -> Floats:
        """What `params` multiply."""
        return self.X

    @property
    def undefined(self) -> Mask:
        """(p,) the columns that have no value in some row."""
        return np.isnan(self.X).any(axis=0)

    def observed(self, j: int) -> tuple[Floats, Floats]:
        """A variable's values in the rows that have it, and the shares of those rows."""
        seen = ~np.isnan(values := self.table.values[:, j])
        shares = self.shares[seen]
        return values[seen], shares if seen.all() else shares / shares.sum()

    @property
    def predictors(self) -> Floats:
        return ((self.features @ self.params).T + self.offset).T

    def _points(self, *arrays: Floats) -> tuple[Floats, ...]:
        """The shares, the linear predictors, their gradients, and `arrays`, for each point."""
        arrays = self.predictors, self.features - self.taken, *arrays
        if self.typical:
            return np.ones(1), *((self.shares @ array)[None] for array in arrays)
        return self.shares, *arrays

    def mean(self) -> Margin:
        shares, eta, X = self._points()
        return shares @ self.link.mean(eta), _summed(shares, self.link.slope(eta), X)

    def slope(self, dX: Floats, doffset: Floats) -> Margin:
        """The mean's derivative, given those of the columns and the offset."""
        shares, eta, X, dX, rise = self._points(dX, ((dX @ self.params).T + doffset).T)
        if self.link.shape:
            slope, step = self.link.slope(eta), 1e-5 / (np.abs(rise).max() or 1.0)
            bend = (self.link.slope(eta + step * rise) - self.link.slope(eta - step * rise)) / (
                2 * step
            )
            value = np.einsum("i,ikj,ij->k", shares, slope, rise)
            return value, _summed(shares, slope, dX) + _summed(shares, bend, X)
        slope, step = self.link.slope(eta), 1e-5 * np.clip(np.abs(eta), 1e-3, 1)
        bend = (self.link.slope(eta + step) - self.link.slope(eta - step)) / (2 * step)
        return shares @ (slope * rise), (shares * slope) @ dX + (shares * bend * rise) @ X


def _summed(shares: Floats, slopes: Floats, X: Floats) -> Floats:
    """A gradient in the coefficients, from each row's `slopes` in its predictors."""
    if slopes.ndim == 1:
        return (shares * slopes) @ X
    return np.tensordot(slopes, X * shares[:, None], (0, 0)).swapaxes(1, 2)


def centre(rows: MarginRows, j: int, kind: str) -> float:
    return float(np.dot(*rows.observed(j))) if kind == "mean" else quantile(rows, j, 0.5)


def quantile(rows: MarginRows, j: int, share: float) -> float:
    values, shares = rows.observed(j)
    order = np.argsort(values)
    places = np.searchsorted(np.cumsum(shares[order]), [share - 1e-10, share + 1e-10])
    return float(values[order[np.minimum(places, len(order) - 1)]].mean())


def defined(rows: MarginRows, option: str) -> MarginRows:
    wrong = rows.undefined
    if wrong.any() or not np.isfinite(rows.offset).all():
        names = listing(np.array(rows.coding.names)[wrong], 3) if wrong.any() else "the offset"
        raise MamissError(
            f"At the values of {option}, {names} is undefined. Choose values within the data's "
            "range."
        )
    return rows
