"""Recognising blank cells that probably mean something other than a missing value, or *gap*.

There are four kinds, and each biases a fit if it is treated as a gap:

- A trait is recorded in one row of each group, and is blank in the others.
- The time since an event is blank for the groups that never had it.
- A survival time is blank only for those without the event.
- The number of a visit is blank where the visit was missed.

Only the user knows what the blanks mean, so nothing is filled in here. The functions yield messages
that say how to do so, which the callers turn into errors or warnings. Data that the user has
already imputed have `completions`, and no blanks to judge.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask, compact_codes
from ...checks import counted
from ...intake.variables import Variable
from ..dataset import Dataset
from ..groups import Labels

# An arrangement of blanks is pointed out only if chance would give it less often than this. It is a
# round figure, and a small one because the default strategy refuses such data.
_SIGNIFICANCE = 1e-3

# This is added to a probability that may have underflowed to zero, before its logarithm is taken.
_TINY = 1e-300


class _IncompleteCovariate(NamedTuple):
    """A covariate with its values and the mask of its gaps, on the rows that the fit may use."""

    variable: Variable
    values: Floats
    is_gap: Mask


def false_gaps(dataset: Dataset) -> Iterator[str]:
    """Yield a message for each covariate whose blanks would mislead any strategy for gaps."""
    if not dataset.completions:
        yield from _traits_recorded_once(dataset)
        yield from _event_times_of_untreated_groups(dataset)


def _incomplete_covariates(dataset: Dataset) -> Iterator[_IncompleteCovariate]:
    """Yield each covariate that is missing in some of the rows that the fit may use, not in all."""
    has_gaps = dataset.table.missing[:, : dataset.n_covariates].any(axis=0)
    if not has_gaps.any():
        return
    table = dataset.used_table
    for j in np.flatnonzero(has_gaps).tolist():
        is_gap = table.missing[:, j]
        if is_gap.any() and not is_gap.all():
            yield _IncompleteCovariate(table.variables[j], table.values[:, j], is_gap)


def _groupings(dataset: Dataset) -> Iterator[tuple[Labels, Ints]]:
    """Yield the labels and the codes 0, 1, ... of the groups, and of random and fixed effects."""
    structure = dataset.design.structure
    if dataset.groups is not None and structure.groups is not None:
        yield dataset.groups, compact_codes(structure.groups)
    for labels, codes in zip(dataset.groupings, structure.random_groupings, strict=False):
        yield labels, compact_codes(codes)
    if structure.effects is not None:
        for labels, codes in zip(dataset.effects, structure.effects.codes, strict=True):
            yield labels, compact_codes(codes)


# A trait that is recorded once for each group


def _traits_recorded_once(dataset: Dataset) -> Iterator[str]:
    """Yield a message for each covariate that has at most one value in each group.

    The data cannot show that such a variable is constant within groups, so an imputer would let it
    vary.
    """
    for variable, _, is_gap in _incomplete_covariates(dataset):
        if not dataset.design.has_response[is_gap].any():
            continue  # Only rows without a response lack it.

        for labels, codes in _groupings(dataset):
            if not _is_recorded_once(is_gap, codes):
                continue
            name = variable.name
            group_key = list(labels.columns) if len(labels.columns) > 1 else labels.columns[0]
            yield (
                f"{name!r} is recorded in at most one row of each {labels.name!r}, so its "
                "other rows count as gaps, in which it may differ. If it is a trait that stays "
                f"the same, that shrinks its slope. Fill it down first: data[{name!r}] = "
                f"data.groupby({group_key!r})[{name!r}].transform('first')."
            )
            break


def _is_recorded_once(is_gap: Mask, group_codes: Ints) -> bool:
    """Return whether no group has two observed values, and chance cannot explain that.

    If each of a group's n rows is observed with probability p, then at most one is with probability
    ``(1 - p)**(n - 1) * (1 + (n - 1) * p)``. The groups are independent, so these multiply.
    """
    observed_counts = np.bincount(group_codes, weights=~is_gap)
    if observed_counts.max() > 1:
        return False

    n = np.bincount(group_codes)
    p = 1 - is_gap.mean()
    probabilities = (1 - p) ** (n - 1) * (1 + (n - 1) * p)
    log_probability = np.log(probabilities + _TINY).sum()
    return bool(log_probability < np.log(_SIGNIFICANCE))


# The time since an event that some groups never had


def _event_times_of_untreated_groups(dataset: Dataset) -> Iterator[str]:
    """Yield a message for each covariate that looks like the relative time of an event study."""
    for variable, values, is_gap in _incomplete_covariates(dataset):
        if variable.levels is not None:
            continue
        has_fractions = np.any(values > np.floor(values))
        if has_fractions:
            continue

        for labels, codes in _groupings(dataset):
            n_untreated = _count_untreated_groups(values, is_gap, codes)
            if n_untreated == 0:
                continue
            yield (
                f"{variable.name!r} looks like the time since an event, and "
                f"{counted(n_untreated, 'level')} of {labels.name!r} lack it in every "
                "row. If those had no event, that is no gap, and the fit loses or distorts "
                f"its comparison group. Give them the reference period: data[{variable.name!r}]"
                ".fillna(-1)."
            )
            break


def _count_untreated_groups(values: Floats, is_gap: Mask, group_codes: Ints) -> int:
    """Count the groups that lack all the values, or return zero if those are not event times.

    They are taken for event times if every other group has them in all its rows, and most of those
    groups have both a negative value and a zero.
    """
    gap_counts = np.bincount(group_codes, weights=is_gap)
    lacks_all = gap_counts == np.bincount(group_codes)
    if gap_counts[~lacks_all].any():
        return 0

    has_negative = np.bincount(group_codes, weights=values < 0) > 0
    has_zero = np.bincount(group_codes, weights=values == 0) > 0
    reaches_event = has_negative & has_zero
    if reaches_event[~lacks_all].mean() <= 0.5:
        return 0
    return int(lacks_all.sum())


# A survival time that only those with the event have


def blank_survival_time_messages(dataset: Dataset) -> Iterator[str]:
    """Yield a message if a survival time is blank under only one value of the event's indicator.

    That is how a file looks that has the date of each death, and none for those still alive.
    """
    has_hazard_ratios = dataset.model.capabilities.relative
    if dataset.completions or not has_hazard_ratios:
        return

    # It is not known here which of the response's variables is which, so each pair is tried.
    table = dataset.table
    for time, event in permutations(dataset.response.factor.sources, 2):
        rows = dataset.used_rows[~table.missing[dataset.used_rows, event]]
        lacks_time = table.missing[rows, time]
        if _is_blank_under_one_outcome(lacks_time, outcomes=table.values[rows, event]):
            yield (
                f"The {counted(lacks_time.sum(), 'row')} that lack {table.variables[time].name!r} "
                f"all have the same value of {table.variables[event].name!r}. Leaving them out "
                "would bias the hazard ratios. A censored row needs the time at which it was last "
                "seen: fill that in, as with the end of the study."
            )


def _is_blank_under_one_outcome(is_gap: Mask, outcomes: Floats) -> bool:
    """Return whether all gaps have the same one of two outcomes, and chance cannot explain that."""
    gap_outcomes = outcomes[is_gap]
    if len(gap_outcomes) == 0 or np.ptp(gap_outcomes) != 0:
        return False
    if len(np.unique(outcomes)) != 2:
        return False

    share_with_that_outcome = np.mean(outcomes == gap_outcomes[0])
    return bool(share_with_that_outcome ** is_gap.sum() < _SIGNIFICANCE)


# The number of a visit that was missed


def blank_visit_messages(dataset: Dataset) -> Iterator[str]:
    """Yield a message if a missed visit lacks its number, which the imputer would make up."""
    lacks_response = ~dataset.design.has_response
    for variable, values, is_gap in _incomplete_covariates(dataset):
        if not (is_gap & lacks_response).any():
            continue

        _, value_codes = np.unique(values[~is_gap], return_inverse=True)
        for labels, codes in _groupings(dataset):
            if _numbers_the_visits(value_codes, group_codes=codes[~is_gap]):
                yield (
                    f"{variable.name!r} never repeats within {labels.name!r}, like the number of a "
                    "visit, and is blank where the response is. The imputer does not know that it "
                    "cannot repeat, which biases its slope. Fill in the planned values."
                )
                break


def _numbers_the_visits(value_codes: Ints, group_codes: Ints) -> bool:
    """Return whether a variable has few values, and yet never repeats one within a group.

    By chance, the number of equal pairs within groups would be roughly Poisson, and so be zero with
    the probability ``exp(-expected_repeats)``. That must be small. A pair is equal with the
    probability ``sum(value_shares**2)``.
    """
    n_rows = len(value_codes)
    value_shares = np.bincount(value_codes) / n_rows
    n_values = len(value_shares)
    group_sizes = np.bincount(group_codes)

    group_and_value = group_codes * n_values + value_codes
    never_repeats = len(np.unique(group_and_value)) == n_rows
    # The largest group must have at least half of the values, which rules out a measurement.
    has_few_values = n_values <= 2 * group_sizes.max()

    n_pairs = group_sizes @ (group_sizes - 1) / 2
    expected_repeats = n_pairs * (value_shares @ value_shares)
    return bool(never_repeats and has_few_values and expected_repeats > -np.log(_SIGNIFICANCE))
