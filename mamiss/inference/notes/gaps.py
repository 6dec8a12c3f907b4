"""Warnings of gaps that the fit's strategy cannot mend, each with its cause."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import Ints, Mask, compact
from ...checks import counted
from ...design.dataset import Dataset
from ...design.dropout import has_unusual_leavers
from ...planning.resolve import Setup

# A pattern is pointed out only if chance would give it less often than this.
_UNLIKELY = 1e-3


def gap_warnings(setup: Setup) -> Iterator[str]:
    dataset = setup.dataset
    yield from dataset.response.gap_warnings(dataset.table, dataset.covariates)
    if not dataset.completions:
        yield from _recorded_once(dataset)
        yield from _never_treated(dataset)
    if setup.plan.strategy.imputes:
        yield from _blank_visits(dataset)
    else:
        yield from _dropout(dataset)


def _incomplete(dataset: Dataset) -> Iterator[tuple[int, Mask]]:
    missing = dataset.table.missing[:, : dataset.covariates]
    for j in np.flatnonzero(missing.any(axis=0)).tolist():
        if (gaps := missing[dataset.used, j]).any() and not gaps.all():
            yield j, gaps


def _groupings(dataset: Dataset) -> Iterator[tuple[tuple[str, ...], Ints]]:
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
    """Such a variable cannot be seen to be constant, so it is taken to vary."""
    for j, gaps in _incomplete(dataset):
        for columns, codes in _groupings(dataset):
            if np.bincount(codes, ~gaps).max() > 1:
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
    """Whole numbers that pass through zero within some groups, and that the other groups lack."""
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


def _blank_visits(dataset: Dataset) -> Iterator[str]:
    """The number of a visit that did not happen is known, and the imputer would repeat others."""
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


def _dropout(dataset: Dataset) -> Iterator[str]:
    if has_unusual_leavers(dataset.design, dataset.model):
        yield (
            "The groups that lack some responses are unusual in those that they have, as when "
            "people drop out after a bad result. This fit does not correct for that, and can be "
            "far off. Compare one with missing='impute'."
        )
