"""The rows of one data set over which a margin is averaged, and the formulas for that average.

A *margin* is a mean of predictions over the fitted rows, with some variables set to chosen values,
or a difference or a derivative of such a mean. `MarginRows` computes one for a single data set,
together with its gradient for the delta method. `averages.py` pools them over imputations.

A *variable* is a column of the user's data, and is known by its position in the table. A *factor*
is a part of a term, such as ``np.log(x)`` or ``C(g)``, and an `Atom` is its key. Setting a
variable rebuilds the columns of every term with a factor that reads it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...fitting.link import Link
from ...formula.coding import Coding
from ...formula.grammar.terms import Atom
from ...intake.variables import Table
from ...progress import beat
from .absorbed import AbsorbedNoise

# A margin is a number and its gradient in the coefficients, of shape (n_columns,). If the response
# has levels, their shapes are (n_levels,) and (n_levels, n_columns, n_predictors).
Margin = tuple[Any, Floats]

# This is the step in the linear predictor for the second derivative of the mean. It is near the
# cube root of the machine's precision, which balances the two errors of a central difference.
_ETA_STEP = 1e-5
# The step shrinks with the predictor, since some links are undefined at zero, down to this share.
_LEAST_STEP_SHARE = 1e-3
# A cumulative share this close to a quantile's counts as equal to it, to allow for rounding.
_SHARE_ROUNDING = 1e-10


class OffsetVariable(NamedTuple):
    """The variable of ``offset=`` or ``exposure=``, whose `transform` is added to the offset."""

    position: int
    transform: Callable[[Floats], Floats]


@dataclass(frozen=True)
class MarginRows:
    """One data set's rows, at any values that were set.

    Attributes
    ----------
    coding : Coding
        What turns the variables into columns.
    link : Link
        What turns the linear predictors into means.
    params : ndarray of shape (n_columns,) or (n_columns, n_predictors)
        The coefficients of the columns.
    terms : ndarray of int
        The terms whose columns follow the variables, which include all that have a coefficient.
    table : Table
        The variables.
    X : ndarray of shape (n_rows, n_columns)
        The columns.
    shares : ndarray of shape (n_rows,)
        The rows' weights in the average, which sum to one.
    offset : ndarray of shape (n_rows,)
        The offset, including any absorbed effects.
    offset_variables : sequence of OffsetVariable
        The variables that ``offset=`` and ``exposure=`` name.
    absorbed_X : ndarray of shape (n_rows, n_columns), or zero
        The part of the columns that the absorbed effects explain. A row's effects would fall by
        so much if a coefficient rose by one, so the gradients use ``X - absorbed_X``.
    absorbed_noise : AbsorbedNoise or None
        The effects' own sampling error, if they multiply the mean.
    typical : bool
        Whether the link is applied to the mean row, and not to each row.
    """

    coding: Coding
    link: Link
    params: Floats
    terms: Ints
    table: Table
    X: Floats
    shares: Floats
    offset: Floats
    offset_variables: Sequence[OffsetVariable]
    absorbed_X: Floats
    absorbed_noise: AbsorbedNoise | None = None
    typical: bool = False

    def at(self, values: Mapping[int, Any], fixed_codes: Mapping[Atom, Ints] | None = None) -> Self:
        """Return the rows with some variables changed, and their columns and offset rebuilt.

        Parameters
        ----------
        values : mapping
            For the position of each variable to change, one value or a value for each row.
        fixed_codes : mapping, optional
            For some categorical factors, the level that each row has whatever its variables say.
        """
        beat()
        coding = self.coding
        if fixed_codes is None:
            fixed_codes = {}

        new_values = self.table.values.copy(order="F")
        for j, value in values.items():
            new_values[:, j] = value
        table = replace(self.table, values=new_values)

        changed_factors = {
            atom
            for atom, factor in coding.factors.items()
            if atom in fixed_codes or values.keys() & set(factor.sources)
        }
        changed_terms = [
            t for t in self.terms.tolist() if changed_factors & set(coding.formula.terms[t])
        ]
        is_changed = np.isin(coding.term_of, changed_terms)
        X = self.X.copy()
        X[:, is_changed] = coding.partial_columns(table, changed_terms, fixed_codes)[:, is_changed]

        offset = self.offset
        if changed_factors & set(coding.formula.offsets):
            offset = offset + coding.offset(table) - coding.offset(self.table)
        with np.errstate(all="ignore"):
            for j, transform in self.offset_variables:
                change = transform(new_values[:, j]) - transform(self.table.values[:, j])
                offset = offset + change
        return replace(self, table=table, X=X, offset=offset)

    @property
    def features(self) -> Floats:
        """The matrix that `params` multiply. It differs from `X` only in a flexible fit."""
        return self.X

    @property
    def undefined(self) -> Mask:
        """The mask of the columns that have no value in some row."""
        return np.any(np.isnan(self.X), axis=0)

    @property
    def eta(self) -> Floats:
        """The linear predictors, of shape (n_rows,) or (n_rows, n_predictors)."""
        return _add_to_rows(self.features @ self.params, self.offset)

    def present_codes(self, atoms: Sequence[Atom]) -> dict[Atom, Ints]:
        """Return each row's level of these categorical factors, so that `at` can hold it fixed."""
        factors = self.coding.factors
        return {atom: self.coding.codes(atom, factors[atom].evaluate(self.table)) for atom in atoms}

    def observed(self, j: int) -> tuple[Floats, Floats]:
        """Return a variable's observed values, and their rows' shares rescaled to sum to one."""
        values = self.table.values[:, j]
        is_observed = ~np.isnan(values)
        shares = self.shares[is_observed]
        if not is_observed.all():
            shares = shares / shares.sum()
        return values[is_observed], shares

    def variable_mean(self, j: int) -> float:
        """Return the weighted mean of a variable's observed values."""
        values, shares = self.observed(j)
        return float(np.dot(values, shares))

    def variable_quantile(self, j: int, probability: float) -> float:
        """Return a weighted quantile of a variable, which is midway if it lies between values."""
        values, shares = self.observed(j)
        order = np.argsort(values)
        bounds = [probability - _SHARE_ROUNDING, probability + _SHARE_ROUNDING]
        ranks = np.searchsorted(np.cumsum(shares[order]), bounds)
        neighbours = values[order[np.minimum(ranks, len(order) - 1)]]
        return float(neighbours.mean())

    def mean(self) -> Margin:
        """Return the mean prediction, and its gradient in the coefficients.

        With the shares ``s``, the inverse link ``h`` and ``x = d eta / d params``, these are
        ``sum(s * h(eta))`` and ``sum(s * h'(eta) * x)``.
        """
        shares, eta, eta_gradients = self._points()
        value = shares @ self.link.mean(eta)
        return value, _mean_gradient(shares, self.link.slope(eta), eta_gradients)

    def derivative(self, dX: Floats, doffset: Floats) -> Margin:
        """Return the mean prediction's derivative in a variable, and the gradient of that.

        With the symbols of `mean` and ``deta = dX @ params + doffset``, the derivative is
        ``sum(s * h'(eta) * deta)``. Its gradient in the coefficients is
        ``sum(s * h'(eta) * dX) + sum(s * h''(eta) * deta * x)``, where ``h''`` is found by a
        central difference.

        Parameters
        ----------
        dX : ndarray of shape (n_rows, n_columns)
            The derivatives of the columns in the variable.
        doffset : ndarray of shape (n_rows,)
            The derivative of the offset in it.
        """
        shares, eta, eta_gradients = self._points()
        deta = self._at_points(_add_to_rows(dX @ self.params, doffset))
        dX = self._at_points(dX)
        link = self.link
        slopes = link.slope(eta)

        if link.shape:
            # A row has several predictors, so the slopes are differenced in the direction deta.
            # Below, i is a row, k a level of the response, and j a predictor.
            largest = np.abs(deta).max()
            step = _ETA_STEP / largest if largest != 0 else _ETA_STEP
            dslopes = (link.slope(eta + step * deta) - link.slope(eta - step * deta)) / (2 * step)
            value = np.einsum("i,ikj,ij->k", shares, slopes, deta)
            through_columns = _mean_gradient(shares, slopes, dX)
            through_slopes = _mean_gradient(shares, dslopes, eta_gradients)
            return value, through_columns + through_slopes

        steps = _ETA_STEP * np.clip(np.abs(eta), _LEAST_STEP_SHARE, 1)
        curvatures = (link.slope(eta + steps) - link.slope(eta - steps)) / (2 * steps)
        value = shares @ (slopes * deta)
        through_columns = (shares * slopes) @ dX
        through_slopes = (shares * curvatures * deta) @ eta_gradients
        return value, through_columns + through_slopes

    def relative_variance_from_effects(self) -> float:
        """Return the variance that absorbed effects add to a margin, over the margin's square.

        Each row's part of the margin is taken to be in proportion to its mean, which is exact if
        the variable has no interaction.
        """
        if self.absorbed_noise is None:
            return 0.0
        parts = self.shares if self.typical else self.shares * self.link.mean(self.eta)
        return self.absorbed_noise.variance_of_mean(parts / parts.sum())

    def _points(self) -> tuple[Floats, Floats, Floats]:
        """Return the shares, linear predictors and gradients of those, where the link is applied.

        That is at every row or, if `typical`, at the mean row alone.
        """
        shares = np.ones(1) if self.typical else self.shares
        eta = self._at_points(self.eta)
        eta_gradients = self._at_points(self.features - self.absorbed_X)
        return shares, eta, eta_gradients

    def _at_points(self, by_row: Floats) -> Floats:
        """Return an array of rows unchanged or, if `typical`, as its one mean row."""
        if self.typical:
            return (self.shares @ by_row)[None]
        return by_row


def _add_to_rows(eta: Floats, offset: Floats) -> Floats:
    """Add each row's offset to its one predictor, or to all of its predictors."""
    return (eta.T + offset).T


def _mean_gradient(shares: Floats, slopes: Floats, X: Floats) -> Floats:
    """Return the gradient of a weighted mean in the coefficients of `X`, by the chain rule.

    Parameters
    ----------
    shares : ndarray of shape (n_rows,)
        The rows' weights.
    slopes : ndarray of shape (n_rows,) or (n_rows, n_levels, n_predictors)
        The derivatives of each row's values in its predictors.
    X : ndarray of shape (n_rows, n_columns)
        The derivatives of the predictors in the coefficients.

    Returns
    -------
    ndarray of shape (n_columns,) or (n_levels, n_columns, n_predictors)
    """
    if slopes.ndim == 1:
        return (shares * slopes) @ X
    return np.tensordot(slopes, X * shares[:, None], axes=(0, 0)).swapaxes(1, 2)


def require_defined(rows: MarginRows, where: str) -> MarginRows:
    """Return the rows, unless a column or the offset is undefined at the values that were set.

    `where` begins the error's sentence, and says which values those are.
    """
    is_undefined = rows.undefined
    if is_undefined.any():
        subject = listing(np.array(rows.coding.names)[is_undefined], 3)
    elif not np.isfinite(rows.offset).all():
        subject = "the offset"
    else:
        return rows
    raise MamissError(
        f"{where}, {subject} is undefined. In at=, choose values within the data's range."
    )
