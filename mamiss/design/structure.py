"""How the rows were sampled, and what they share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, compact
from ..fitting.effects.levels import Levels, nested

_MOST_DUMMIES = 15


@dataclass(frozen=True)
class Structure:
    """Each member has a value for every row, or is None.

    Attributes
    ----------
    groups : the independent units.
    effects : the levels of the absorbed effects.
    folds : those of cross-validation.
    strata : those of a baseline hazard, all zero if it has only one.
    intercepts : the groups of a random intercept. They lie within `groups`, or are those.
    """

    groups: Ints | None = None
    sample_weights: Floats | None = None
    effects: Levels | None = None
    folds: Ints | None = None
    strata: Ints | None = None
    intercepts: Ints | None = None

    @property
    def blocks(self) -> Ints | None:
        return self.intercepts if self.strata is None else self.strata

    @property
    def absorbed(self) -> Levels | None:
        """The levels within which a column must vary, to have a coefficient."""
        if self.strata is None:
            return self.effects
        return Levels.of([self.strata], [self.strata.max() + 1])

    @property
    def many_strata(self) -> bool:
        """Then a model of the gaps takes them as groups, and otherwise as dummies."""
        return self.strata is not None and len(np.unique(self.strata)) > _MOST_DUMMIES

    def stratum_dummies(self) -> dict[int, Floats]:
        if self.strata is None or self.many_strata:
            return {}
        return {k: 1.0 * (self.strata == k) for k in np.unique(self.strata)[1:].tolist()}

    @property
    def labels(self) -> list[Ints]:
        """The distinct ways in which the rows are grouped, each coded from zero."""
        strata = self.strata if self.many_strata else None
        given = [own for own in (self.groups, self.intercepts, strata) if own is not None]
        found: list[Ints] = []
        for own in map(compact, [*given, *(() if self.effects is None else self.effects.codes)]):
            if not any(nested(own, other) and nested(other, own) for other in found):
                found.append(own)
        return found

    def take(self, rows: Ints) -> Structure:
        return Structure(
            None if self.groups is None else self.groups[rows],
            None if self.sample_weights is None else self.sample_weights[rows],
            None if self.effects is None else self.effects.take(rows),
            None if self.folds is None else self.folds[rows],
            None if self.strata is None else self.strata[rows],
            None if self.intercepts is None else self.intercepts[rows],
        )

    def resampled(self, rows: Ints, clusters: Ints, draws: Ints) -> Structure:
        """For rows drawn in `clusters` (n,); `draws` numbers the draw that brought each.

        What lies within a cluster counts again each time that the cluster is drawn. The
        copies stay in one fold, so that no row is predicted from itself.
        """

        def apart(labels: Ints) -> Ints:
            if not nested(labels, clusters):
                return labels[rows]
            return np.unique(draws * (labels.max() + 1) + labels[rows], return_inverse=True)[1]

        taken, levels = self.take(rows), self.effects
        if levels is not None:
            codes = [apart(levels.own(e)) for e in range(len(levels.codes))]
            taken = replace(taken, effects=Levels.of(codes, [own.max() + 1 for own in codes]))
        groups, strata, intercepts = (
            None if own is None else apart(own)
            for own in (self.groups, self.strata, self.intercepts)
        )
        return replace(taken, groups=groups, strata=strata, intercepts=intercepts)
