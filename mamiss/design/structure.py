"""`Structure`: how the rows of a design were sampled, and which of them belong together.

Rows can be grouped in five ways, each held as integer *codes* with one value for each row:

- *Groups* are the independent units, such as people, which errors, folds and resamples keep whole.
- *Absorbed effects* are fixed effects that get no coefficients.
- *Strata* are levels that the model conditions out, as a Cox model does.
- *Latent* groupings are those whose levels have random effects.
- *Sampling strata* are the parts of a survey's population that were sampled separately.

``nested(inner, outer)`` says whether each level of `inner` lies within one level of `outer`, and
`compact_codes` renumbers codes as 0, 1, ... The *imputer* is the model that fills in missing
values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, compact_codes
from ..fitting.effects.levels import Levels, nested
from ..fitting.errors.survey import Survey
from ..fitting.rows import ModelRows

# A model of the missing values has dummies for at most this many strata, and takes more as groups.
# It is a round figure: a few dummies cost little, while many would each rest on few rows.
MAX_STRATA_AS_DUMMIES = 15


@dataclass(frozen=True)
class Structure:
    """The groups, weights and labels of the rows. Each attribute covers every row, or is None.

    Attributes
    ----------
    groups : ndarray of int of shape (n_rows,)
        The independent units.
    sample_weights : ndarray of shape (n_rows,)
        The sampling weights.
    effects : Levels
        The levels of the absorbed effects.
    folds : ndarray of int of shape (n_rows,)
        For cross-validation, the user's own folds, or else the rank of each row's unit by its mean
        response. The units are dealt into folds by those ranks.
    model_rows : ModelRows
        The labels that only this kind of model reads, which are its strata or latent groupings.
    survey : Survey
        The sampling strata and units of a survey.
    replicate_factors : ndarray of shape (n_rows,)
        The factors by which one replication of a survey's bootstrap multiplies the weights.
    """

    groups: Ints | None = None
    sample_weights: Floats | None = None
    effects: Levels | None = None
    folds: Ints | None = None
    model_rows: ModelRows | None = None
    survey: Survey | None = None
    replicate_factors: Floats | None = None

    # Fixed and random effects

    @property
    def outermost_random_grouping(self) -> Ints | None:
        """The outermost grouping that has random effects. Its levels lie within `groups`."""
        if self.model_rows is None or not self.model_rows.latent:
            return None
        return self.model_rows.labels

    @property
    def random_groupings(self) -> tuple[Ints, ...]:
        """Every grouping that has random effects."""
        if self.model_rows is None or not self.model_rows.latent:
            return ()
        return self.model_rows.groupings

    @property
    def has_crossed_effects(self) -> bool:
        """Whether some random effect is shared by several `groups`, which are then dependent."""
        if self.groups is None:
            return False
        return not all(nested(codes, self.groups) for codes in self.random_groupings)

    @property
    def fits_levels(self) -> bool:
        """Whether the model estimates a fixed or random effect for each level of some grouping."""
        return self.effects is not None or self.outermost_random_grouping is not None

    @property
    def periods(self) -> list[Ints]:
        """The codes of each absorbed effect that crosses the `groups`, as a panel's periods do."""
        if self.effects is None or self.groups is None:
            return []

        periods = []
        for effect in range(len(self.effects.codes)):
            codes = self.effects.codes_of(effect)
            if not nested(codes, self.groups) and not nested(self.groups, codes):
                periods.append(codes)
        return periods

    @property
    def absorbed(self) -> Levels | None:
        """The strata or absorbed effects, which each have a level of their own in the model."""
        if self.strata is None:
            return self.effects
        n_strata = self.strata.max() + 1
        return Levels.of([self.strata], [n_strata])

    # Strata

    @property
    def strata(self) -> Ints | None:
        """The strata that the model conditions out."""
        if self.model_rows is None or not self.model_rows.conditioned:
            return None
        return self.model_rows.labels

    @property
    def many_strata(self) -> bool:
        """Whether a model of the missing values takes the strata as groups, and not as dummies."""
        return self.strata is not None and len(np.unique(self.strata)) > MAX_STRATA_AS_DUMMIES

    def stratum_dummies(self) -> dict[int, Floats]:
        """Return the dummy of each stratum but the first, by its code, unless there are many."""
        if self.strata is None or self.many_strata:
            return {}
        codes = np.unique(self.strata).tolist()
        return {code: 1.0 * (self.strata == code) for code in codes[1:]}

    @property
    def sampling_strata(self) -> Ints | None:
        """The strata of a survey, if these rows lie in more than one."""
        if self.survey is None or np.ptp(self.survey.strata) == 0:
            return None
        return self.survey.strata

    # All the groupings together

    @property
    def distinct_groupings(self) -> list[Ints]:
        """The distinct ways in which the rows are grouped, each coded from zero.

        They are the groups, the random effects, the strata if there are many, and the absorbed
        effects.
        """
        groupings: list[Ints] = []
        if self.groups is not None:
            groupings.append(self.groups)
        groupings.extend(self.random_groupings)
        if self.strata is not None and self.many_strata:
            groupings.append(self.strata)
        if self.effects is not None:
            groupings.extend(self.effects.codes)

        distinct_groupings: list[Ints] = []
        for codes in map(compact_codes, groupings):
            if not any(_is_same_grouping(codes, other) for other in distinct_groupings):
                distinct_groupings.append(codes)
        return distinct_groupings

    @property
    def imputer_groupings(self) -> list[Ints]:
        """The groupings whose levels have random intercepts in the imputer.

        A survey's strata are among them, because the noise of a dummy for each stratum would shrink
        the slopes.
        """
        sampling_strata = self.sampling_strata
        if sampling_strata is None:
            return self.distinct_groupings
        return [*self.distinct_groupings, compact_codes(sampling_strata)]

    # Taking rows

    def take(self, rows: Ints) -> Structure:
        """Return the structure of the rows at these positions, which keep their codes."""
        return Structure(
            groups=None if self.groups is None else self.groups[rows],
            sample_weights=None if self.sample_weights is None else self.sample_weights[rows],
            effects=None if self.effects is None else self.effects.take(rows),
            folds=None if self.folds is None else self.folds[rows],
            model_rows=None if self.model_rows is None else self.model_rows.take(rows),
            survey=None if self.survey is None else self.survey.take(rows),
            replicate_factors=None
            if self.replicate_factors is None
            else self.replicate_factors[rows],
        )

    def resampled(self, rows: Ints, clusters: Ints, draws: Ints) -> Structure:
        """Return the structure of a bootstrap resample in which whole clusters were drawn.

        A level that lies within a cluster becomes a new level each time that the cluster is drawn,
        so a person who is drawn twice counts as two people. The copies stay in one fold, so that no
        row is predicted from itself.

        Parameters
        ----------
        rows : ndarray of int of shape (n_drawn_rows,)
            The positions of the rows that were drawn.
        clusters : ndarray of int of shape (n_rows,)
            The cluster of each original row.
        draws : ndarray of int of shape (n_drawn_rows,)
            The number of the draw that brought each of `rows`.
        """

        def resampled_codes(codes: Ints) -> Ints:
            if not nested(codes, clusters):
                return codes[rows]
            n_levels = codes.max() + 1
            draw_and_level = draws * n_levels + codes[rows]
            return np.unique(draw_and_level, return_inverse=True)[1]

        resample = self.take(rows)
        if self.effects is not None:
            n_effects = len(self.effects.codes)
            effect_codes = [resampled_codes(self.effects.codes_of(e)) for e in range(n_effects)]
            level_counts = [codes.max() + 1 for codes in effect_codes]
            resample = replace(resample, effects=Levels.of(effect_codes, level_counts))
        if self.groups is not None:
            resample = replace(resample, groups=resampled_codes(self.groups))
        if self.model_rows is not None:
            resample = replace(resample, model_rows=self.model_rows.relabelled(resampled_codes))
        return resample


def _is_same_grouping(codes: Ints, other_codes: Ints) -> bool:
    """Return whether two sets of codes differ only in how they number the levels."""
    return nested(codes, other_codes) and nested(other_codes, codes)
