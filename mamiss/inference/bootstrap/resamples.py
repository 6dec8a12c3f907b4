"""Drawing the bootstrap's resamples: of rows, of groups, or of a survey's units within strata.

`clusters_of` decides once what is to be resampled. `draw_resample` then gives each replication its
`Design`, which holds the data as arrays, and its `Plan`, which holds the choices of the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, members
from ...checks import listing
from ...design.groups import group_codes
from ...design.matrix import Design
from ...exceptions import MamissError, warn
from ...fitting.errors.survey import Survey
from ...pipeline import Plan
from ...planning.resolve import Setup

# The last entry of a seed keeps one use of random numbers apart from the others in the same fit.
_RESAMPLING_STREAM = 3


@dataclass(frozen=True)
class Clusters:
    """The groups of rows that the bootstrap draws whole.

    Attributes
    ----------
    codes : ndarray of shape (n_rows,)
        The cluster of each row, or a negative number if it has none.
    sorted_rows : ndarray
        The rows that have a cluster, cluster by cluster.
    sizes : ndarray of shape (n_clusters,)
        The number of rows in each cluster that has any.
    """

    codes: Ints
    sorted_rows: Ints
    sizes: Ints

    @classmethod
    def from_codes(cls, codes: Ints) -> Clusters:
        n_unlabelled = (codes < 0).sum()
        sorted_rows = np.argsort(codes, kind="stable")[n_unlabelled:]
        sizes = np.bincount(codes[codes >= 0])
        return cls(codes, sorted_rows, sizes[sizes > 0])

    def rows_of(self, drawn_clusters: Ints) -> tuple[Ints, Ints]:
        """Return the rows of the drawn clusters, and the number of the draw that brought each.

        `drawn_clusters` holds positions in `sizes`, which differ from the `codes` if some code has
        no row. The numbers of the draws tell apart the copies of a cluster.
        """
        drawn_sizes = self.sizes[drawn_clusters]
        draw_of_row = np.repeat(np.arange(len(drawn_clusters)), drawn_sizes)

        # A cluster's rows are adjacent both in `sorted_rows` and in the resample, so their
        # positions in the two differ by one shift, which is that between the cluster's ends.
        shifts = np.cumsum(self.sizes)[drawn_clusters] - np.cumsum(drawn_sizes)
        positions = np.arange(len(draw_of_row)) + shifts[draw_of_row]
        return self.sorted_rows[positions], draw_of_row


def clusters_of(setup: Setup, groups: Any) -> Clusters | None:
    """Return the clusters to resample, or None to resample single rows.

    They are a survey's units, or else the `groups` that the user gave to the bootstrap, or else
    the model's own groups.
    """
    dataset = setup.dataset
    structure = dataset.design.structure
    if structure.survey is not None:
        if groups is not None:
            raise MamissError(
                "With strata= or fpc=, the bootstrap resamples the survey's own units. Leave "
                "groups out here, and give them to the model."
            )
        return Clusters.from_codes(structure.survey.units)

    codes = structure.groups
    if groups is not None:
        # Each row that can inform the coefficients needs a label. The missing-data strategies that
        # set the flag `needs_sandwich` estimate weights from all rows, so then every row needs one.
        strategy = setup.plan.strategy
        needs_label = strategy.reached_rows(dataset.design) | strategy.needs_sandwich
        codes = group_codes(groups, dataset.source, dataset.used_rows, needs_label, "groups")

    if structure.has_crossed_effects:
        _check_crossed_effects([grouping.name for grouping in dataset.groupings], groups)
    return None if codes is None else Clusters.from_codes(codes)


def _check_crossed_effects(names: list[str], groups: Any) -> None:
    """Refuse to resample crossed random effects, or warn if the user chose `groups` to resample."""
    if groups is None:
        raise MamissError(
            f"With crossed random effects ({listing(names)}), no set of rows is independent "
            "of the others, so none can be resampled. Use the fit's own intervals; or pass "
            f"groups={names[0]!r} to resample those levels and keep the others as they are."
        )
    warn(
        f"The random effects of {listing(names)} are crossed, and this bootstrap resamples only "
        "the groups given. It ignores the sampling variation of the other levels, so its errors "
        "are too small for the intercept, and for terms that vary between those levels or have a "
        "slope for them. Use the fit's own intervals for those."
    )


def draw_resample(
    plan: Plan, design: Design, clusters: Clusters | None, ordered: bool, number: int
) -> tuple[Plan, Design]:
    """Return the plan and the design of the replication with this `number`.

    The new plan has a seed of its own, so that the replications do not share random numbers.

    If `ordered` is true, resampled single rows are sorted. The copies of a row are then adjacent,
    and are fitted as one row with their count for a weight, which is faster. It must be false if
    the plan draws anything at random by the rows' positions.
    """
    seed = (*plan.seed, number, _RESAMPLING_STREAM)
    rng = np.random.default_rng(seed)
    n_units = len(design.y) if clusters is None else len(clusters.sizes)

    drawn_units: Ints
    weight_factors = None
    if design.structure.survey is None:
        drawn_units = rng.integers(n_units, size=n_units)
    else:
        drawn_units, weight_factors = _draw_survey_units(design.structure.survey, rng)

    if clusters is None:
        rows = drawn_units
        if ordered:
            rows = np.repeat(np.arange(n_units), np.bincount(rows, minlength=n_units))
        design = design.take(rows)
    else:
        rows, draw_of_row = clusters.rows_of(drawn_units)
        row_factors = None if weight_factors is None else weight_factors[draw_of_row]
        # Unlike `take`, this relabels the groups, so that a person drawn twice counts as two.
        structure = design.structure.resampled(rows, clusters.codes, draw_of_row)
        structure = replace(structure, replicate_factors=row_factors)
        design = replace(design.take(rows), structure=structure)

    return replace(plan, strategy=plan.strategy.take(rows), seed=seed), design


def _draw_survey_units(survey: Survey, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Return the units of one resample, with repeats, and the factor on each one's weight.

    This is the rescaled bootstrap of Rao and Wu (1988). A stratum with n units, which are the
    fraction f of its population, draws n - 1 of them. The weight of a unit that is drawn t times
    is multiplied by ``1 - s + s t n / (n - 1)``, with ``s = sqrt(1 - f)``, and is divided among
    its copies. So in a finite population a unit that is not drawn stays, with part of its weight.
    """
    _, first_rows = np.unique(survey.units, return_index=True)
    stratum_of_unit = survey.strata[first_rows]
    n_units = len(stratum_of_unit)

    times_drawn = np.zeros(n_units, dtype=np.intp)
    # `members` stops at the last stratum that has a row, so it may be shorter than `counts`.
    for n_sampled, units in zip(survey.counts.tolist(), members(stratum_of_unit), strict=False):
        if len(units) == 0:
            continue
        # A sampled unit may have no row here, as when it lies outside `subset=`. It still counts
        # in the design, so a draw may fall on it, and then brings nothing.
        draws = rng.integers(n_sampled, size=n_sampled - 1)
        times_drawn[units] = np.bincount(draws, minlength=n_sampled)[: len(units)]

    # A stratum may have n = 1 only if f = 1. Then s = 0, and its unit keeps its whole weight.
    n = survey.counts[stratum_of_unit]
    s = np.sqrt(1 - survey.fractions[stratum_of_unit])
    factors = 1 - s + s * times_drawn * n / np.maximum(n - 1, 1)

    n_copies = np.where(factors > 0, np.maximum(times_drawn, 1), 0)
    drawn_units = np.repeat(np.arange(n_units), n_copies)
    return drawn_units, factors[drawn_units] / n_copies[drawn_units]
