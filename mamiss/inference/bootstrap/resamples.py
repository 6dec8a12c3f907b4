"""Drawing resamples: of rows, of groups, or of a survey's units within their strata."""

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


@dataclass(frozen=True)
class Clusters:
    """The groups that the bootstrap resamples.

    `order` lists the rows that have a label, cluster by cluster.
    """

    codes: Ints
    order: Ints
    sizes: Ints

    @classmethod
    def of(cls, codes: Ints) -> Clusters:
        sizes = np.bincount(codes[codes >= 0])
        return cls(codes, np.argsort(codes, kind="stable")[(codes < 0).sum() :], sizes[sizes > 0])

    def rows_of(self, drawn: Ints) -> tuple[Ints, Ints]:
        """The rows of these clusters, and the number of the draw that brought each."""
        sizes = self.sizes[drawn]
        draws = np.repeat(np.arange(len(drawn)), sizes)
        shifts = np.cumsum(self.sizes)[drawn] - np.cumsum(sizes)
        return self.order[np.arange(len(draws)) + shifts[draws]], draws


def clusters_of(setup: Setup, groups: Any) -> Clusters | None:
    """The user's `groups`, or else the model's."""
    dataset, strategy = setup.dataset, setup.plan.strategy
    codes, survey = dataset.design.structure.groups, dataset.design.structure.survey
    if survey is not None:
        if groups is not None:
            raise MamissError(
                "With strata= or fpc=, the bootstrap resamples the survey's own units. Leave "
                "groups out here, and give them to the model."
            )
        return Clusters.of(survey.units)
    if groups is not None:
        needed = strategy.reached(dataset.design) | strategy.sandwich
        codes = group_codes(groups, dataset.source, dataset.used, needed, "groups")
    if dataset.design.structure.crossed:
        names = [labels.name for labels in dataset.groupings]
        if groups is None:
            raise MamissError(
                f"With crossed random effects ({listing(names)}), no set of rows is independent "
                "of the others, so none can be resampled. Use the fit's own intervals; or pass "
                f"groups={names[0]!r} to resample those levels and keep the others as they are."
            )
        warn(
            "This bootstrap resamples only the groups given. It leaves out the chance in the "
            "levels that cross them, so the errors of the intercept, and of terms that vary "
            "between those levels or have a slope for them, are too small."
        )
    return None if codes is None else Clusters.of(codes)


def _rao_wu(survey: Survey, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The units of one resample, with repeats, and what each one's weight is multiplied by.

    Each stratum draws one unit fewer than it has (Rao and Wu 1988). In a finite population
    the weights move less, so a unit that is not drawn stays, with part of its weight.
    """
    strata = survey.strata[np.unique(survey.units, return_index=True)[1]]
    times = np.zeros(len(strata), dtype=np.intp)
    for count, own in zip(survey.counts.tolist(), members(strata), strict=False):
        if len(own):  # a draw may also fall on a unit that has no row here
            times[own] = np.bincount(rng.integers(count, size=count - 1), minlength=count)[
                : len(own)
            ]
    counts, reach = survey.counts[strata], np.sqrt(1 - survey.fractions[strata])
    factors = 1 - reach + reach * times * counts / np.maximum(counts - 1, 1)
    copies = np.maximum(times, 1) * (factors > 0)
    drawn = np.repeat(np.arange(len(strata)), copies)
    return drawn, factors[drawn] / copies[drawn]


def resampled(
    plan: Plan, design: Design, clusters: Clusters | None, ordered: bool, number: int
) -> tuple[Plan, Design]:
    """One resample, and the plan for it.

    Unless the plan draws at random by position, the rows are `ordered`: the copies of a row are
    then adjacent, and are fitted as one row with their count for a weight.
    """
    seed = (*plan.seed, number, 3)
    count, rng = len(design.y if clusters is None else clusters.sizes), np.random.default_rng(seed)
    factors, survey = None, design.structure.survey
    if survey is None:
        rows = rng.integers(count, size=count)
    else:
        rows, factors = _rao_wu(survey, rng)
    if clusters is None:
        rows = np.repeat(np.arange(count), np.bincount(rows, minlength=count)) if ordered else rows
        design = design.take(rows)
    else:
        rows, draws = clusters.rows_of(rows)
        structure = design.structure.resampled(rows, clusters.codes, draws)
        structure = replace(structure, replicate=None if factors is None else factors[draws])
        design = replace(design.take(rows), structure=structure)
    return replace(plan, strategy=plan.strategy.take(rows), seed=seed), design
