"""Blank cells that probably mean something else than a missing value.

Treated as gaps, each kind biases a fit. Only the user knows what they mean, so each message gives
the code that fills them in.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from ...arrays import Ints, Mask, compact
from ...checks import counted
from ..dataset import Dataset

# A pattern is pointed out only if chance would give it less often than this.
_UNLIKELY = 1e-3


def false_gaps(dataset: Dataset) -> Iterator[str]:
    """Yield a message for each variable whose gaps would mislead any strategy."""
    if not dataset.completions:
        yield from _recorded_once(dataset)
        yield from _never_treated(dataset)


def times_of_events_only(dataset: Dataset) -> Iterator[str]:
    """Yield a message if a part of the response is blank under one outcome of another part.

    That is how a file looks that has the date of each death, and none for those still alive.
    """
    if dataset.completions or not dataset.model.capabilities.relative:
        return
    table = dataset.table
    for part, other in permutations(dataset.response.factor.sources, 2):
        rows = dataset.used[~table.missing[dataset.used, other]]
        gaps, outcomes = table.missing[rows, part], table.values[rows, other]
        if not gaps.any() or np.ptp(outcomes[gaps]) or len(np.unique(outcomes)) != 2:
            continue
        if np.mean(outcomes == outcomes[gaps][0]) ** gaps.sum() < _UNLIKELY:
            time, event = table.variables[part].name, table.variables[other].name
            yield (
                f"The {counted(gaps.sum(), 'row')} that lack {time!r} all have the same value of "
                f"{event!r}. Leaving them out would bias the hazard ratios. A censored row needs "
                "the time at which it was last seen: fill that in, as with the end of the study."
            )


def _incomplete(dataset: Dataset) -> Iterator[tuple[int, Mask]]:
    """Yield each covariate that is partly missing, with its gaps."""
    missing = dataset.table.missing[:, : dataset.covariates]
    for j in np.flatnonzero(missing.any(axis=0)).tolist():
        if (gaps := missing[dataset.used, j]).any() and not gaps.all():
            yield j, gaps


def _groupings(dataset: Dataset) -> Iterator[tuple[tuple[str, ...], Ints]]:
    """Yield the columns and the codes of each way in which the call groups the rows."""
    structure = dataset.design.structure
    effects = () if structure.effects is None else structure.effects.codes
    named = [
        (dataset.groups, structure.groups),
        *zip(dataset.groupings, structure.latents, strict=False),
    ]
    for labels, codes in (*named, *zip(dataset.effects, effects, strict=True)):
        if labels is not None and codes is not None:
            yield labels.columns, compact(codes)


def _recorded_once(dataset: Dataset) -> Iterator[str]:
    """Find variables with one value a group. They cannot be seen to be constant within it."""
    for j, gaps in _incomplete(dataset):
        for columns, codes in _groupings(dataset):
            if np.bincount(codes, ~gaps).max() > 1 or not dataset.design.answered[gaps].any():
                continue
            sizes, share = np.bincount(codes), 1 - gaps.mean()
            chance = (1 - share) ** (sizes - 1) * (1 + (sizes - 1) * share)
            if np.log(chance + 1e-300).sum() < np.log(_UNLIKELY):
                name, by = dataset.table.variables[j].name, list(columns)
                yield (
                    f"{name!r} is recorded in at most one row of each {'^'.join(by)!r}, so its "
                    "other rows count as gaps, in which it may differ. If it is a trait that stays "
                    f"the same, that shrinks its slope. Fill it down first: data[{name!r}] = "
                    f"data.groupby({by if by[1:] else by[0]!r})[{name!r}].transform('first')."
                )
                break


def _never_treated(dataset: Dataset) -> Iterator[str]:
    """Find whole numbers that pass through zero within some groups, and that the others lack."""
    for j, gaps in _incomplete(dataset):
        values, variable = dataset.table.values[dataset.used, j], dataset.table.variables[j]
        if variable.levels is not None or np.any(values[~gaps] % 1):
            continue
        for columns, codes in _groupings(dataset):
            sizes, lacking = np.bincount(codes), np.bincount(codes, gaps)
            passing = (np.bincount(codes, values < 0) > 0) & (np.bincount(codes, values == 0) > 0)
            whole = lacking == sizes
            if not lacking[~whole].any() and passing[~whole].mean() > 0.5:
                yield (
                    f"{variable.name!r} looks like the time since an event, and "
                    f"{counted(whole.sum(), 'level')} of {'^'.join(columns)!r} lack it in every "
                    "row. If those had no event, that is no gap, and the fit loses or distorts "
                    f"its comparison group. Give them the reference period: data[{variable.name!r}]"
                    ".fillna(-1)."
                )
                break


def blank_visits(dataset: Dataset) -> Iterator[str]:
    """Yield a message if a missed visit lacks its number, which the imputer would make up."""
    answered = dataset.design.answered
    for j, gaps in _incomplete(dataset):
        values = dataset.table.values[dataset.used, j]
        visits = np.unique(values[~gaps], return_inverse=True)[1]
        shares = np.bincount(visits) / len(visits)
        for columns, codes in _groupings(dataset) if (gaps & ~answered).any() else ():
            sizes = np.bincount(codes[~gaps])
            repeats = sizes @ (sizes - 1) / 2 * (shares @ shares)  # to be expected by chance
            distinct = len(np.unique(codes[~gaps] * len(shares) + visits)) == len(visits)
            if distinct and len(shares) <= 2 * sizes.max() and repeats > -np.log(_UNLIKELY):
                yield (
                    f"{dataset.table.variables[j].name!r} never repeats within "
                    f"{'^'.join(columns)!r}, like the number of a visit, and is blank where the "
                    "response is. The imputer does not know that it cannot repeat, which biases "
                    "its slope. Fill in the planned values."
                )
                break
