"""Reading and checking the design of a survey, as R's ``svydesign`` describes one.

*Units* are drawn separately within each *stratum*. They are the user's `groups`, or else single
rows. The option `fpc`, for "finite population correction", gives each stratum's *sampling
fraction*, which is the share of its units that was drawn. A fraction of zero stands for an
infinite population.

A subset of a survey is a *domain*. Its variances depend on all the units that were drawn, even
those with no row in it, so the design is read from the whole frame. Strata and units are held as
integer codes, with -1 where the label is missing.
"""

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

# Values of fpc within this relative distance count as equal. It is a round figure, a little above
# the rounding error of numbers that were stored in single precision.
_FPC_TOLERANCE = 1e-6


class SurveyRows(NamedTuple):
    """A survey's design on the rows of the subset.

    Attributes
    ----------
    survey : Survey
        Each row's stratum and unit, and each stratum's number of units and sampling fraction.
    strata, groups : Labels or None
        The user's labels, if those options were given.
    unusable_rows : dict from str to ndarray of bool
        The rows that lack a stratum or a unit, by reason.
    """

    survey: Survey
    strata: Labels | None
    groups: Labels | None
    unusable_rows: dict[str, Mask]


def read_survey(
    source: Source, *, strata: Any, fpc: Any, groups: Any, sample_weights: Any
) -> SurveyRows:
    """Read the design from the user's options, any of which may be None.

    A unit counts as sampled whether its weights are positive, zero or missing.
    """
    options = {"strata": strata, "fpc": fpc, "groups": groups, "sample_weights": sample_weights}
    _refuse_values_for_subset_only(source, options)
    whole_sample = replace(source, positions=None)
    n_rows = len(source.full_frame)

    stratum_codes: Ints = np.zeros(n_rows, dtype=np.intp)
    stratum_labels = None
    if strata is not None:
        stratum_codes, stratum_labels = read_labels(whole_sample, [strata], "strata")

    unit_codes: Ints = np.arange(n_rows)
    group_labels = None
    if groups is not None:
        unit_codes, group_labels = read_labels(whole_sample, [groups], "groups")
        if strata is not None:
            # Public files number the units afresh in each stratum.
            unit_codes, _ = read_labels(whole_sample, [strata, groups], "groups")

    fpc_values = whole_sample.option_numbers(fpc, "fpc")
    row_weights = whole_sample.option_numbers(sample_weights, "sample_weights")

    is_sampled = (stratum_codes >= 0) & (unit_codes >= 0)
    if fpc_values is not None and strata is None and groups is None:
        # Without labels, only an fpc or a weight tells a sampled row from a blank line.
        is_sampled = ~np.isnan(fpc_values)
        if row_weights is not None:
            is_sampled |= ~np.isnan(row_weights)
    unit_counts = _count_units(stratum_codes, unit_codes, is_sampled)

    fractions: Floats = np.zeros(len(unit_counts))
    if fpc_values is not None:
        # A row without a positive weight adds nothing to its stratum, so it may lack an fpc.
        needs_fpc = np.ones(n_rows, dtype=bool) if row_weights is None else row_weights > 0
        fpc_rows = is_sampled & (needs_fpc | ~np.isnan(fpc_values))
        fractions = _sampling_fractions(
            fpc_values[fpc_rows], stratum_codes[fpc_rows], unit_counts, stratum_labels
        )

    survey = Survey(strata=stratum_codes, units=unit_codes, counts=unit_counts, fractions=fractions)
    subset_rows = source.in_subset(np.arange(n_rows))
    return SurveyRows(
        survey=survey.take(subset_rows),
        strata=stratum_labels,
        groups=group_labels,
        unusable_rows={
            "stratum missing": source.in_subset(stratum_codes < 0),
            "group missing": source.in_subset(unit_codes < 0),
        },
    )


def _refuse_values_for_subset_only(source: Source, options: dict[str, Any]) -> None:
    """Refuse an option that is an array with as many values as the subset has rows."""
    n_subset_rows = len(source.index)
    if n_subset_rows == len(source.full_frame):
        return
    for option, value in options.items():
        if is_column(value) and len(value) == n_subset_rows:
            raise MamissError(
                f"{option} has values only for the subset. In a survey that is a domain, whose "
                "errors need the whole sample's design. Give a value for every row of the data."
            )


def _count_units(stratum_codes: Ints, unit_codes: Ints, is_sampled: Mask) -> Ints:
    """Return the number of distinct units among the sampled rows of each stratum."""
    _, first_positions = np.unique(unit_codes[is_sampled], return_index=True)
    first_row_of_unit = np.flatnonzero(is_sampled)[first_positions]
    n_strata = max(int(stratum_codes.max()) + 1, 1)
    return np.bincount(stratum_codes[first_row_of_unit], minlength=n_strata)


def _sampling_fractions(
    fpc_values: Floats, stratum_codes: Ints, unit_counts: Ints, strata: Labels | None
) -> Floats:
    """Return each stratum's sampling fraction, from the `fpc_values` and codes of some rows.

    As in R, the values are the sizes of the populations if any exceeds one, and otherwise the
    fractions themselves. A stratum that has none of the rows gets a fraction of zero.
    """
    n_strata = len(unit_counts)
    lowest = np.full(n_strata, np.inf)
    highest = np.zeros(n_strata)
    # A missing value becomes negative, so that one check refuses both.
    np.fmin.at(lowest, stratum_codes, np.nan_to_num(fpc_values, nan=-1.0))
    np.fmax.at(highest, stratum_codes, fpc_values)
    has_fpc = np.isfinite(lowest)

    _refuse_fpc(lowest <= 0, "is missing, zero or negative", strata)
    _refuse_fpc(highest > lowest * (1 + _FPC_TOLERANCE), "varies", strata)

    fractions: Floats = highest
    are_population_sizes = highest.max() > 1
    if are_population_sizes:
        is_too_small = has_fpc & (highest < unit_counts * (1 - _FPC_TOLERANCE))
        _refuse_fpc(is_too_small, "is less than the number of sampled units", strata)
        fractions = unit_counts / np.maximum(highest, 1)
    return np.where(has_fpc, np.minimum(fractions, 1.0), 0.0)


def _refuse_fpc(is_faulty: Mask, fault: str, strata: Labels | None) -> None:
    """Raise if any stratum's fpc has this fault, and name those strata."""
    if is_faulty.any():
        raise MamissError(
            f"fpc {fault} in {_name_strata(strata, is_faulty)}. In every row, give the number of "
            "units in the population of the row's stratum, or else the share of them that was "
            "sampled. The units are the groups if there are any, and otherwise the rows."
        )


def check_strata(survey_rows: SurveyRows, is_usable: Mask) -> None:
    """Refuse a design in which the sampling variance of the usable rows is unknown, or zero.

    A stratum's variance needs two units, unless its one unit is its whole population.
    """
    survey = survey_rows.survey
    n_strata = len(survey.counts)
    has_usable_rows = np.bincount(survey.strata[is_usable], minlength=n_strata) > 0

    has_lone_unit = has_usable_rows & (survey.counts < 2) & (survey.fractions < 1)
    if has_lone_unit.any():
        unit = "row" if survey_rows.groups is None else f"level of {survey_rows.groups.name!r}"
        raise MamissError(
            f"There is only one sampling unit (one {unit}) in "
            f"{_name_strata(survey_rows.strata, has_lone_unit)}, so its variance cannot be "
            "estimated. Merge it with a similar stratum. If you removed rows from the data, keep "
            "them and use subset=. If the unit was certain to be sampled, say so in fpc=."
        )

    if (survey.fractions[has_usable_rows] >= 1).all():
        raise MamissError(
            "fpc says that the whole population was sampled, so nothing has a sampling error. "
            "Check that it gives the size of the population, or leave it out."
        )


def _name_strata(strata: Labels | None, is_named: Mask) -> str:
    """Return a phrase such as "the strata 1, 2 of 'region'", for a message."""
    if strata is None:
        return "the sample"
    noun = "strata" if is_named.sum() > 1 else "stratum"
    return f"the {noun} {listing(strata.levels[is_named])} of {strata.name!r}"
