"""Reading a survey's strata, sampling units and finite populations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.errors.survey import Survey
from ..intake.containers import is_column
from ..intake.rows import Source
from .groups import Labels, read_labels

_OPTIONS = ("strata", "fpc", "groups", "sample_weights")


class SurveyRows(NamedTuple):
    """The design on the subset's rows, and those of them that lack a part of it, by reason."""

    survey: Survey
    strata: Labels | None
    groups: Labels | None
    lacking: dict[str, Mask]


def read_survey(source: Source, strata: Any, fpc: Any, groups: Any, weights: Any) -> SurveyRows:
    """Read the design. The units are counted in the whole frame, so that a subset is a domain.

    A unit was sampled whether its weights are positive, zero or blank.
    """
    whole, size = replace(source, positions=None), len(source.whole)
    for option, given in zip(_OPTIONS, (strata, fpc, groups, weights), strict=True):
        if is_column(given) and len(given) == len(source.index) != size:
            raise MamissError(
                f"{option} has values only for the subset. In a survey that is a domain, whose "
                "errors need the whole sample's design. Give a value for every row of the data."
            )
    codes, named, units, clusters = np.zeros(size, dtype=np.intp), None, np.arange(size), None
    if strata is not None:
        codes, named = read_labels(whole, [strata], "strata")
    if groups is not None:
        units, clusters = read_labels(whole, [groups], "groups")
        # Public files number the units afresh in each stratum.
        units = units if strata is None else read_labels(whole, [strata, groups], "groups")[0]
    populations = whole.numbers(fpc, "fpc")
    lacking = {"stratum missing": codes < 0, "group missing": units < 0}
    sampled = (codes >= 0) & (units >= 0)
    row_weights = whole.numbers(weights, "sample_weights")
    if populations is not None and strata is None and groups is None:
        # Without labels, only a population or a weight tells a sampled row from a blank line.
        sampled &= ~np.isnan(
            populations if row_weights is None else np.fmax(populations, row_weights)
        )
    first = np.flatnonzero(sampled)[np.unique(units[sampled], return_index=True)[1]]
    counts = np.bincount(codes[first], minlength=max(codes.max() + 1, 1))
    fractions = np.zeros(len(counts))
    if populations is not None:
        # A row without a weight adds nothing to its stratum, so it needs no population.
        needed = np.ones(size, dtype=bool) if row_weights is None else row_weights > 0
        read = sampled & (needed | ~np.isnan(populations))
        fractions = _fractions(populations[read], codes[read], counts, named)
    survey = Survey(codes, units, counts, fractions).take(source.restrict(np.arange(size)))
    return SurveyRows(survey, named, clusters, {k: source.restrict(v) for k, v in lacking.items()})


def _where(strata: Labels | None, wrong: Mask) -> str:
    if strata is None:
        return "the sample"
    noun = "strata" if wrong.sum() > 1 else "stratum"
    return f"the {noun} {listing(strata.levels[wrong])} of {strata.name!r}"


def _fractions(given: Floats, codes: Ints, counts: Ints, strata: Labels | None) -> Floats:
    """As in R, the values are sizes of populations if any exceeds one, and otherwise shares."""
    low, high = np.full(len(counts), np.inf), np.zeros(len(counts))
    np.fmin.at(low, codes, np.nan_to_num(given, nan=-1.0))
    np.fmax.at(high, codes, given)
    sizes = high.max() > 1
    is_given = np.isfinite(low)
    too_few = high < counts * (1 - 1e-6)
    for wrong, fault in (
        (low <= 0, "is missing, zero or negative"),
        (high > low * (1 + 1e-6), "varies"),
        (sizes & is_given & too_few, "is less than the number of sampled units"),
    ):
        if wrong.any():
            raise MamissError(
                f"fpc {fault} in {_where(strata, wrong)}. In every row, give the number of units "
                "in the population of the row's stratum, or else the share of them that was "
                "sampled. The units are the groups if there are any, and otherwise the rows."
            )
    fractions = counts / np.maximum(high, 1) if sizes else high
    return np.where(is_given, np.minimum(fractions, 1.0), 0.0)


def check_strata(found: SurveyRows, usable: Mask) -> None:
    """A stratum's variance needs two units, unless its one unit is its whole population."""
    survey = found.survey
    used = np.bincount(survey.strata[usable], minlength=len(survey.counts)) > 0
    lonely = used & (survey.counts < 2) & (survey.fractions < 1)
    if lonely.any():
        unit = "row" if found.groups is None else f"level of {found.groups.name!r}"
        raise MamissError(
            f"There is only one sampling unit (one {unit}) in {_where(found.strata, lonely)}, so "
            "its variance cannot be estimated. Merge it with a similar stratum. If you removed "
            "rows from the data, keep them and use subset=. If the unit was certain to be "
            "sampled, say so in fpc=."
        )
    if (survey.fractions[used] >= 1).all():
        raise MamissError(
            "fpc says that the whole population was sampled, so nothing has a sampling error. "
            "Check that it gives the size of the population, or leave it out."
        )
