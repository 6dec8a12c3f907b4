"""How the rows were sampled, and what they share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, compact
from ..fitting.effects.levels import Levels, nested
from ..fitting.errors.survey import Survey
from ..fitting.rows import ModelRows

_MOST_DUMMIES = 15


@dataclass(frozen=True)
class Structure:
    """The rows' groups, weights and labels. Each member has a value for every row, or is None.

    Attributes
    ----------
    groups : the independent units.
    effects : the levels of the absorbed effects.
    folds : those of cross-validation.
    model_rows : the labels that only this kind of model reads.
    survey : any strata in which the units were sampled.
    replicate : what a survey's bootstrap multiplies the weights by.
    """

    groups: Ints | None = None
    sample_weights: Floats | None = None
    effects: Levels | None = None
    folds: Ints | None = None
    model_rows: ModelRows | None = None
    survey: Survey | None = None
    replicate: Floats | None = None

    @property
    def strata(self) -> Ints | None:
        """The levels that the model conditions out."""
        rows = self.model_rows
        return rows.labels if rows is not None and rows.conditioned else None

    @property
    def latent(self) -> Ints | None:
        """The outermost levels that have an effect in the model. They lie within `groups`."""
        rows = self.model_rows
        return rows.labels if rows is not None and rows.latent else None

    @property
    def latents(self) -> tuple[Ints, ...]:
        """Every grouping whose levels have effects in the model."""
        rows = self.model_rows
        return rows.groupings if rows is not None and rows.latent else ()

    @property
    def crossed(self) -> bool:
        """Some of those join the rows of different `groups`, which are then not independent."""
        return self.groups is not None and not all(nested(c, self.groups) for c in self.latents)

    @property
    def fits_levels(self) -> bool:
        """The model estimates an effect for each level of some grouping."""
        return self.effects is not None or self.latent is not None

    @property
    def periods(self) -> list[Ints]:
        """The absorbed effects that cross the `groups`, as the periods of a panel do."""
        if self.effects is None or self.groups is None:
            return []
        effects = map(self.effects.codes_of, range(len(self.effects.codes)))
        groups = self.groups
        return [codes for codes in effects if not (nested(codes, groups) or nested(groups, codes))]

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
    def sampling_strata(self) -> Ints | None:
        """Those of a survey, if these rows lie in several."""
        survey = self.survey
        return survey.strata if survey is not None and np.ptp(survey.strata) else None

    @property
    def imputed_levels(self) -> list[Ints]:
        """The groupings that have intercepts in the imputer.

        A survey's strata are one. As dummies, their noise would shrink the slopes.
        """
        strata = self.sampling_strata
        return [*self.labels, *([] if strata is None else [compact(strata)])]

    @property
    def labels(self) -> list[Ints]:
        """The distinct ways in which the rows are grouped, each coded from zero."""
        strata = self.strata if self.many_strata else None
        given = [codes for codes in (self.groups, *self.latents, strata) if codes is not None]
        found: list[Ints] = []
        for codes in map(compact, [*given, *(() if self.effects is None else self.effects.codes)]):
            if not any(nested(codes, other) and nested(other, codes) for other in found):
                found.append(codes)
        return found

    def take(self, rows: Ints) -> Structure:
        return Structure(
            None if self.groups is None else self.groups[rows],
            None if self.sample_weights is None else self.sample_weights[rows],
            None if self.effects is None else self.effects.take(rows),
            None if self.folds is None else self.folds[rows],
            None if self.model_rows is None else self.model_rows.take(rows),
            None if self.survey is None else self.survey.take(rows),
            None if self.replicate is None else self.replicate[rows],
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
            codes = [apart(levels.codes_of(e)) for e in range(len(levels.codes))]
            taken = replace(taken, effects=Levels.of(codes, [column.max() + 1 for column in codes]))
        groups = None if self.groups is None else apart(self.groups)
        model_rows = None if self.model_rows is None else self.model_rows.relabelled(apart)
        return replace(taken, groups=groups, model_rows=model_rows)
