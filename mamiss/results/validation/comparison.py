"""Several validations side by side, on the rows that they all scored."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Ints
from ...exceptions import MamissError
from ...inference.validation.held_out import HeldOut
from ...report.formats import Report, TextTable
from ...report.layout import Layout
from ...report.scores import TITLES


def compare_validations(results: Mapping[str, Any], alpha: float | None, layout: Layout) -> Report:
    """With `alpha`, intervals stand in place of the standard errors."""
    if others := [k for k, own in results.items() if not hasattr(own, "__mamiss_validation__")]:
        raise MamissError(
            f"{others[0]!r} is no validation, and scores cannot share a table with estimates. "
            "Call validate() on each fit, or on none."
        )
    held, facts = zip(*(own.__mamiss_validation__() for own in results.values()), strict=True)
    rows = _shared_rows(dict(zip(results, held, strict=True)))
    scores = [own.scores(places) for own, places in zip(held, rows, strict=True)]

    def cells(title: str, figures: list[Any]) -> list[list[str]]:
        top, under = [title], [""]
        for score, own, places in zip(figures, held, rows, strict=True):
            error = np.nan if score is None else own.error(score[1], places)
            top.append("" if score is None else layout.number(score[0]))
            under.append(_spread(score[0], error, alpha, layout) if error > 0 else "")
        return [top, under]

    table, notes = [], list[str]()
    for name in dict.fromkeys(name for own in scores for name in own):
        table += cells(TITLES.get(name, name), [own.get(name) for own in scores])
    alike = len({own.dataset.model.deviance_name for own in held}) == 1
    shared = [n for n in ("deviance" * alike, "rmse", "brier") if all(n in own for own in scores)]
    footer = [[name, *(own[name] for own in facts)] for name in facts[0]]
    footer[0][1:] = map(layout.name, footer[0][1:])
    footer.append(["Rows compared", *[f"{len(rows[0]):,}"] * len(held)])
    if shared:
        losses = [own[shared[0]] for own in scores]
        values = np.nan_to_num([loss.value for loss in losses], nan=np.inf, posinf=np.inf)
        best = losses[int(np.argmin(values))]
        with np.errstate(invalid="ignore"):
            behind = [(own.value - best.value, own.influence - best.influence) for own in losses]
        table += cells(f"{TITLES[shared[0]]}, less the best", behind)
        footer.insert(0, ["Rank", *(str(1 + (values < value).sum()) for value in values)])
        notes.append("A difference from the best of under two standard errors may be chance.")
    if not alike:
        notes.append("The families differ, so their deviances cannot be compared.")
    if any(own.scored.sum() > len(rows[0]) for own in held):
        counts = ", ".join(f"{own.scored.sum():,}" for own in held)
        notes.append(f"All scores are of the rows that every fit predicts. They scored {counts}.")
    lead = "Standard errors in parentheses."
    lead = lead if alpha is None else f"{100 * (1 - alpha):g}% intervals in brackets."
    header, align = ["", *map(str, results)], "l" + "r" * len(held)
    return Report([TextTable(table + footer, align, header, footer=len(footer))], [lead, *notes])


def _spread(value: float, error: float, alpha: float | None, layout: Layout) -> str:
    if alpha is None:
        return f"({layout.number(error)})"
    margin = error * special.ndtri(1 - alpha / 2)
    return f"[{layout.number(value - margin)}, {layout.number(value + margin)}]"


def _shared_rows(held: Mapping[str, HeldOut]) -> list[Ints]:
    """For each validation, its design's rows that all of them scored, in one order."""
    datasets = [own.dataset for own in held.values()]
    labels = [dataset.index for dataset in datasets]
    if all(labels[0].equals(other) for other in labels):
        labels = [pd.RangeIndex(len(labels[0]))] * len(labels)
    elif not all(own.is_unique for own in labels):
        raise MamissError(
            "The validations have different rows, whose labels repeat, so they cannot be matched. "
            "Fit every model to one frame, or give its rows distinct labels."
        )
    labels = [own[dataset.used] for own, dataset in zip(labels, datasets, strict=True)]
    scored = (own[each.scored] for own, each in zip(labels, held.values(), strict=True))
    common = reduce(lambda a, b: a.intersection(b, sort=False), scored)
    if len(common) < 2:
        raise MamissError("The validations share no scored rows. Fit every model to one frame.")
    rows = [own.get_indexer(common) for own in labels]
    first, *others = (_responses(*pair) for pair in zip(held.values(), rows, strict=True))
    for name, other in zip(list(held)[1:], others, strict=True):
        if len(first) != len(other) or not all(map(_agree, first, other)):
            raise MamissError(
                f"{name!r} has another response or other weights than {next(iter(held))!r} in the "
                "same rows, so their scores cannot be compared. Give every model the same ones."
            )
    strata = [dataset.design.structure.strata for dataset in datasets]
    codes = [pd.factorize(s[own])[0] for s, own in zip(strata, rows, strict=True) if s is not None]
    if codes and np.ptp(codes, axis=0).any():
        raise MamissError(
            "The models have different strata, within which their scores are taken, so those "
            "cannot be compared. Give every model the same strata(...)."
        )
    return rows


def _responses(held_out: HeldOut, rows: Ints) -> list[np.ndarray]:
    """Return the responses and the weights of these rows, as arrays that can be compared."""
    predicted = held_out.predicted(rows)[0]
    responses = held_out.dataset.model.response_scale.comparable(predicted.outcome)
    return [*responses, predicted.weights, predicted.var_weights]


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    if object in (one.dtype, other.dtype):
        return bool(np.array_equal(one, other))
    return bool(np.allclose(one, other, rtol=1e-6, atol=0))
