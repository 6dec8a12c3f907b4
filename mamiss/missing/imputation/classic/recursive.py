"""Recursive regression imputation: GLMRI and GAMRI of Schomaker et al. (2010)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Ints, Mask, members, standardize, without_repeats
from ....exceptions import MamissError
from ....fitting.algebra import independent
from ....fitting.family import Family
from ....fitting.shrinkage.smooth import KNOTS, fit_additive
from ....progress import beat
from ..draws import draw_classes, draw_within
from .layout import Slot, expand, expand_one, owners

_GAUSSIAN, _POISSON, _BINOMIAL = map(Family.of, ("gaussian", "poisson", "binomial"))
# A normal prior with standard deviation 5 on standardised slopes: too weak to
# matter unless the donors are separated.
_RIDGE = 1 / 25


def stages(missing: Mask) -> Iterator[tuple[Ints, Ints]]:
    """The rows and variables of the cells, in the paper's order, a stage at a time.

    A stage takes the rows with exactly s gaps and fills one cell in each, always
    from the variable with the fewest gaps among the rows still waiting.
    """
    missing = missing.copy()
    while missing.any():
        for size in range(1, missing.shape[1] + 1):
            rows = np.flatnonzero(missing.sum(axis=1) == size)
            if len(rows):
                order, targets = _stage(missing[rows])
                yield rows[order], targets
                missing[rows[order], targets] = False


def _stage(missing: Mask) -> tuple[Ints, Ints]:
    counts = missing.sum(axis=0)
    queues = [iter(np.flatnonzero(column).tolist()) for column in missing.T]
    visited: dict[int, int] = {}
    while len(visited) < len(missing):
        target = int(np.argmin(np.where(counts > 0, counts, np.inf)))
        row = next(i for i in queues[target] if i not in visited)
        visited[row] = target
        counts -= missing[row]
    return np.array(list(visited)), np.array(list(visited.values()))


def impute_recursive(
    values: Floats, slots: Sequence[Slot], rng: np.random.Generator | None, smooth: bool
) -> Floats:
    """Impute predictions or, given `rng`, draws of parameters and noise."""
    values, owner = values.copy(), owners(slots)
    matrix, missing = expand(values, slots), np.isnan(values)
    curved = [smooth and slot.kind != "class" and not slot.straight for slot in slots]
    smoothable = np.array(curved, dtype=bool)[owner]
    for rows, targets in stages(missing):
        # One fit serves all the cells that share a target and predictors.
        kinds = np.hstack([missing[rows], targets[:, None] == np.arange(len(slots))])
        for group in members(without_repeats(kinds)[1]):
            beat()
            cells, j = rows[group], targets[group[0]]
            known, donors = ~missing[cells[0]][owner], ~missing.any(axis=1)
            needed = known.sum() + (KNOTS - 2) * smoothable[known].sum() + 2
            if donors.sum() < needed:
                raise MamissError(
                    f"Too few donors to impute {slots[j].name!r}: {donors.sum():,} rows are "
                    f"complete, and its model needs {needed:,}. Use Impute('smc'), which "
                    "needs no complete row, or fewer variables."
                )
            X, new = matrix[donors][:, known], matrix[cells][:, known]
            keep = independent(standardize(X)[0], np.zeros(X.shape[1]))
            model = _Regression(
                X[:, keep], new[:, keep], smoothable[known][keep] & (not slots[j].straight), rng
            )
            values[cells, j] = model.impute(values[donors, j], slots[j])
            matrix[np.ix_(cells, owner == j)] = expand_one(values[cells, j], slots[j])
            missing[cells, j] = False
    return values


@dataclass(frozen=True)
class _Regression:
    """The predictors on the donors' rows, `X`, and on the rows to fill, `new`."""

    X: Floats
    new: Floats
    smooth: Mask
    rng: np.random.Generator | None

    def impute(self, y: Floats, slot: Slot) -> Floats:
        if y.min() == y.max():
            return np.full(len(self.new), y[0])
        if slot.kind == "class":
            return self._classes(y)
        family = _POISSON if slot.kind == "count" and not slot.straight else _GAUSSIAN
        mean, dispersion = self._predict(family, np.ones(len(y), dtype=bool), y)
        if self.rng is None:
            return np.rint(mean) if slot.kind == "count" else mean
        if slot.limited and slot.domain is not None:
            return draw_within(mean, dispersion * family.variance(mean), slot.domain, self.rng)
        return self.rng.normal(mean, np.sqrt(dispersion))

    def _classes(self, y: Floats) -> Floats:
        """A chain of logits: is it the first class? If not, is it the second? ..."""
        present = np.unique(y)
        shares, rest = [], np.ones(len(self.new))
        for level in present[:-1]:
            chance = self._predict(_BINOMIAL, y >= level, (y == level).astype(float))[0]
            shares.append(rest * chance)
            rest = rest * (1 - chance)
        table = np.column_stack([*shares, rest])
        chosen = table.argmax(axis=1) if self.rng is None else draw_classes(table, self.rng)
        return present[chosen.astype(int)]

    def _predict(self, family: Family, rows: Mask, y: Floats) -> tuple[Floats, float]:
        X, y = self.X[rows], y[rows]
        ridge = 0.0 if family.linear else _RIDGE
        model = fit_additive(family, X, y, self.smooth, ridge=ridge, quasi=not family.binomial)
        params, room = model.params, max(len(y) - model.edf, 1.0)
        dispersion = 1.0 if family.binomial else model.pearson / room
        if self.rng is not None:
            if not family.binomial:
                dispersion *= room / self.rng.chisquare(room)
            variances, axes = np.linalg.eigh(model.inverse * dispersion)
            params = params + axes @ self.rng.normal(0, np.sqrt(np.maximum(variances, 0)))
        eta = model.matrix(self.new) @ params
        if family is _POISSON:  # the log link would extrapolate without bound
            eta = np.minimum(eta, np.log(2 * y.max()))
        return family.link.mean(eta), dispersion
