"""The formula's columns as the flexible candidates see them: clipped, ranked and filled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask, standardize, unique_rows
from ..exceptions import MamissError
from ..formula.coding import Coding
from ..missing.imputation.classic.em import Gaps, Normal, fit_normal

_QUANTILES, _RIDGE_ROWS, _TOLERANCE = 33, 3.0, 1e-2
_FEWEST_ROWS = 3


class Versions(NamedTuple):
    """The filled values (n, k), their filled ranks (n, k) and the centred indicators (n, g)."""

    values: Floats
    ranks: Floats
    indicators: Floats

    def take(self, rows: slice) -> Versions:
        return Versions(*(version[rows] for version in self))

    def coordinates(self, ranked: bool) -> Floats:
        return np.hstack([self.ranks if ranked else self.values, self.indicators])


@dataclass(frozen=True)
class Columns:
    """Reads a design, with a dummy for every level, so that no reference level matters.

    Attributes
    ----------
    parts : for each term, its columns of the design, and the contrasts of a categorical.
    """

    parts: tuple[tuple[int, Ints, Floats | None], ...]

    @classmethod
    def of(cls, coding: Coding) -> Columns:
        parts = []
        for t, term in enumerate(coding.formula.terms):
            columns = np.flatnonzero(coding.term_of == t)
            if term != coding.formula.constant and len(columns):
                categorical = len(term) == 1 and len(coding.levels.get(term[0], ())) > 2
                parts.append((t, columns, coding.subterms[t][0][0][1] if categorical else None))
        return cls(tuple(parts))

    @cached_property
    def terms(self) -> Ints:
        """(d,) the term of each column."""
        widths = [len(columns if codes is None else codes) for _, columns, codes in self.parts]
        return np.repeat([t for t, _, _ in self.parts], widths).astype(int)

    def read(self, X: Floats) -> Floats:
        """(n, d) from the design's columns. Both have NaN in the gaps."""
        found = [X[:, :0]]
        for _, columns, contrasts in self.parts:
            values = X[:, columns]
            if contrasts is not None:
                distances = (contrasts**2).sum(axis=1) - 2 * values @ contrasts.T
                dummies = np.argmin(distances, axis=1)[:, None] == np.arange(len(contrasts))
                values = dummies + 0 * values[:, :1]
            found.append(values)
        return np.hstack(found)


@dataclass(frozen=True)
class Filling:
    """Scales columns, and fills their gaps with conditional means under a normal model.

    `factors` are the dummies of each categorical, with the shares of its levels. Those of rare
    levels are zero, or the filled rows would learn an effect for one while its row is held out.
    For the same reason, `usual` fills a lone dummy that has a rare value; elsewhere it is NaN.
    """

    centre: Floats
    scale: Floats
    normal: Normal
    unit: Floats
    factors: tuple[tuple[Ints, Floats], ...]
    usual: Floats

    @classmethod
    def learn(cls, X: Floats, numeric: Mask, dummies: Sequence[Ints]) -> Filling:
        Z, centre, scale = standardize(X)
        normal = fit_normal(Z, np.ones(len(Z)), _RIDGE_ROWS, _TOLERANCE)
        # A dummy steps by two, like a number from one deviation below its mean to one above.
        # Standardised, a rare level would escape the penalty.
        low, high = np.fmin.reduce(X, axis=0), np.fmax.reduce(X, axis=0)
        unit = np.where(numeric, 1.0, 2 * scale / (high - low))
        counts = [np.nansum(X[:, columns], axis=0) for columns in dummies]
        counts = [found * (found >= min(_FEWEST_ROWS, found.max())) for found in counts]
        factors = tuple((at, n / n.sum()) for at, n in zip(dummies, counts, strict=True))
        below, above = (np.equal(X, end).sum(axis=0) for end in (low, high))
        rare = ~numeric & (np.minimum(below, above) < _FEWEST_ROWS) & (below != above)
        usual = np.where(rare, np.where(below > above, low, high), np.nan)
        for columns in dummies:
            usual[columns] = np.nan
        return cls(centre, scale, normal, unit, factors, (usual - centre) / scale)

    def __call__(self, X: Floats, held: Floats | None = None) -> Floats:
        Z = (X - self.centre) / self.scale
        if held is not None:
            return np.where(np.isnan(Z), held, Z * self.unit)
        Z = np.where(np.isnan(Z), self.usual, Z)
        if np.isnan(Z).any():
            Z = Gaps(np.isnan(Z)).condition(Z, self.normal)[0] + self.normal.mean
        for columns, shares in self.factors:
            gaps = np.ix_(np.isnan(X[:, columns[0]]), columns)
            chances = (Z[gaps] * self.scale[columns] + self.centre[columns]) * (shares > 0)
            chances += (1 - chances.sum(axis=1, keepdims=True)) * shares
            Z[gaps] = (chances - self.centre[columns]) / self.scale[columns]
        return Z * self.unit


@dataclass(frozen=True)
class Inputs:
    """What was learnt of the columns. Nothing here depends on the response.

    Attributes
    ----------
    varying : (d,) the columns that are not constant; the rest describe only those, k in all.
    terms, numeric : (k,) each one's term, and whether it has over two values.
    limits : (2, k) their ranges.
    knots : for each numeric one, some quantiles and their mid-ranks.
    mixing : (k, g) averages the gaps of the columns that go missing together.
    shares : (g,) how often they do.
    """

    columns: Columns
    varying: Mask
    terms: Ints
    numeric: Mask
    limits: Floats
    knots: Mapping[int, tuple[Floats, Floats]]
    mixing: Floats
    shares: Floats
    raw: Filling
    ranked: Filling

    @classmethod
    def learn(cls, coding: Coding, design: Floats) -> Inputs:
        columns = Columns.of(coding)
        X = columns.read(design)
        low, high = np.fmin.reduce(X, axis=0), np.fmax.reduce(X, axis=0)
        varying = high - low > 1e-12 * np.abs(high)
        if not varying.any():
            raise MamissError("candidates='flexible' needs a term that varies. Add one.")
        X, limits, terms = X[:, varying], np.array([low, high])[:, varying], columns.terms[varying]
        numeric: Mask = ((limits[0] < X) & (limits[1] > X)).any(axis=0)
        knots = {j: _knots(X[:, j]) for j in np.flatnonzero(numeric).tolist()}
        dummies = [np.flatnonzero(terms == t) for t, _, codes in columns.parts if codes is not None]
        dummies = [places for places in dummies if len(places)]
        fillings = (Filling.learn(version, numeric, dummies) for version in (X, _ranks(X, knots)))
        mixing = _mixing(X, terms)
        shares = np.isnan(X).mean(axis=0) @ mixing
        return cls(columns, varying, terms, numeric, limits, knots, mixing, shares, *fillings)

    def read(self, design: Floats) -> Floats:
        """(n, k) the columns within their fitted ranges, with NaN in the gaps."""
        return np.clip(self.columns.read(design)[:, self.varying], *self.limits)

    def versions(self, X: Floats, held: Versions | None = None) -> Versions:
        """Of the columns from `read`. With `held`, gaps keep the fillings that they have there."""
        values, ranks, _ = held or (None,) * 3
        indicators = 2 * (np.isnan(X) @ self.mixing - self.shares)
        return Versions(self.raw(X, values), self.ranked(_ranks(X, self.knots), ranks), indicators)


def _knots(column: Floats) -> tuple[Floats, Floats]:
    values = np.sort(column[~np.isnan(column)])
    points = np.unique(np.quantile(values, np.linspace(0, 1, _QUANTILES)))
    # The slack keeps the rounding of other units from splitting ties. Far from zero it would itself
    # be lost to rounding, so everything is measured from the lowest value.
    heights, point_heights = values - values[0], points - values[0]
    slack = 1e-10 * heights[-1]
    below, through = np.searchsorted(heights, [point_heights - slack, point_heights + slack])
    return points, (below + through) / 2 / len(values)


def _ranks(X: Floats, knots: Mapping[int, tuple[Floats, Floats]]) -> Floats:
    ranks = X.copy()
    for j, (points, shares) in knots.items():
        ranks[:, j] = np.interp(X[:, j], points, shares)
    return ranks


def _mixing(X: Floats, terms: Ints) -> Floats:
    first = np.unique(terms, return_index=True)[1]
    first = first[np.isnan(X[:, first]).sum(axis=0) >= _FEWEST_ROWS]
    patterns, which = unique_rows(np.isnan(X[:, first]).T)
    mixing = np.zeros((X.shape[1], len(patterns)))
    mixing[first, which] = 1 / np.bincount(which)[which]
    return mixing
