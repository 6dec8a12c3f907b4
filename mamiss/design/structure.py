"""How the rows were sampled, and what they share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, compact
from ..fitting.effects.levels import Levels, nested


@dataclass(frozen=True)
class Structure:
    """Each member has a value for every row, or is None.

    Attributes
    ----------
    groups : the independent units.
    effects : the levels of the absorbed effects.
    folds : those of cross-validation.
    """

    groups: Ints | None = None
    sample_weights: Floats | None = None
    effects: Levels | None = None
    folds: Ints | None = None

    @property
    def labels(self) -> list[Ints]:
        """The distinct ways in which the rows are grouped, each coded from zero."""
        given = [] if self.groups is None else [self.groups]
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
        return replace(taken, groups=None if self.groups is None else apart(self.groups))
