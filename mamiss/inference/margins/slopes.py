"""Average marginal effects, by source variable."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...formula.grammar.terms import Atom
from ...planning.combinations import check_options
from ...spec.capabilities import Option
from ..errors.pooling import Pooled
from ..identification.null_space import explanation
from .averages import Margins
from .caveats import absorbed, held_fixed, separated
from .rows import Margin, MarginRows, defined

_STEP = 1e-6


@dataclass(frozen=True)
class Slopes:
    """Marginal effects with their errors.

    `weights` are those of the candidates that have the variable; `levels` marks differences.
    """

    index: pd.Index
    pooled: Pooled
    weights: Floats
    levels: bool
    warnings: list[str]


def marginal_effects(margins: Margins, variables: Any, at: Any) -> Slopes:
    check_options(margins.setup.plan.model, [Option.GET_MARGEFF])
    names = margins.variables if variables is None else variables
    places = [
        margins.place(name, "variables") for name in ([names] if isinstance(names, str) else names)
    ]
    lost = absorbed(margins, places)
    places, warnings = [j for j in places if j not in lost], []
    if lost:
        warnings.append(
            f"The absorbed effects take up part of the effect of "
            f"{listing(margins.known[j].name for j in lost)}, so no marginal effect is given for "
            "it. For its interactions, read the coefficients or set it in at=."
        )
        if not places:
            raise MamissError(warnings[0])
    effects = {name: (j, margin) for j in places for name, margin in effects_of(margins, j)}
    if not effects:
        raise MamissError("There is no variable that varies, so there are no marginal effects.")
    sets, functions = margins.set(at), [margin for _, margin in effects.values()]
    with np.errstate(all="ignore"):  # what is not finite is explained below
        pooled, unestimable = margins.pooled(lambda rows: [f(rows) for f in functions], sets)
    # With a response of levels, the effects are repeated for each.
    index = margins.index(list(effects))
    labels = np.resize(list(effects), len(index))
    sources = np.resize([j for j, _ in effects.values()], len(index))
    weights = np.resize([margins.weight(j) for j, _ in effects.values()], len(index))

    fixed = held_fixed(margins, places)
    warnings += [*margins.warnings, *fixed.warnings]
    if unestimable.margins.any():
        warnings.append(
            f"The effect of {listing(pd.unique(labels[unestimable.margins]))} is NaN, because the "
            f"data cannot estimate it: {explanation(unestimable.causes)} If only some rows need "
            "what is lacking, subset= or at= can avoid them."
        )
    estimable = ~unestimable.margins
    unsure = (weights > 0) & margins.inference.has_errors & ~np.isfinite(pooled.se)
    warnings += _not_finite(labels[estimable], pooled.value[estimable], unsure[estimable], sets)
    pooled = pooled.without(np.isin(sources, list(fixed.tied)))

    perfect, partly = (np.resize(m, len(index)) for m in separated(margins, functions, sets[0]))
    if (perfect := perfect & estimable).any():
        pooled = pooled.without(perfect)
        warnings.append(
            f"The effect of {listing(pd.unique(labels[perfect]))} is NaN: every candidate that has "
            "it predicts the response perfectly, and so has no estimate. Remove the term."
        )
    if (partly := partly & estimable & ~perfect).any():
        pooled = pooled.changed(lambda each: replace(each, se=np.where(partly, np.nan, each.se)))
        warnings.append(
            f"The effect of {listing(pd.unique(labels[partly]))} has no standard error. Partial "
            "separation fits some rows perfectly, and the delta method would take their means as "
            "known. Merge levels or remove the term."
        )
    differences = any(function.func in (_of_values, _of_codes) for function in functions)
    return Slopes(index, pooled, weights, differences, warnings)


def _not_finite(
    names: Any, values: Floats, unsure: Mask, sets: Sequence[MarginRows]
) -> Iterator[str]:
    """Yield why effects are not finite, or are `unsure`, which is to lack an expected error."""
    lacking = ~np.isfinite(values)
    if not (lacking | unsure).any():
        return
    link, eta = (
        sets[0].link,
        np.concatenate([rows.predictors for rows in sets]),
    )
    far = f"The linear predictor reaches {eta.flat[np.argmax(np.abs(eta))]:.4g}, where"
    remedy = "Check for extreme values, also in at=."
    if not (np.abs(link.mean(eta)) < 1e150).all():
        cause = "the mean or its variance is beyond the range of a float"
        cause = f"the {link.name} link gives no mean" if np.isnan(link.mean(eta)).any() else cause
        yield f"{listing(names[lacking | unsure])} has no finite effect. {far} {cause}. {remedy}"
        return
    if lacking.any():
        yield (
            f"{listing(names[lacking])} has no marginal effect: a term jumps with it, or is "
            "infinitely steep, as a root is at zero. Write a step as a boolean or inside C(), or "
            "see plot_effect."
        )
    if (flat := unsure & ~lacking).any() and (np.abs(link.slope(eta)) < 1e-150).all():
        yield (
            f"The effect of {listing(names[flat])} has no standard error. {far} the mean is flat "
            f"to rounding. {remedy}"
        )


def effects_of(margins: Margins, j: int) -> Iterator[tuple[str, partial[Margin]]]:
    """Each effect of a variable: its name, and what computes it from the rows."""
    levels, name, coding = margins.levels(j), margins.known[j].name, margins.coding
    if levels is not None:
        atom, (first, *others) = margins.categorical(j), levels
        for label in others:
            pair = {j: levels[label]}, {j: levels[first]}
            yield f"{name if atom is None else atom.label}[T.{label}]", partial(_of_values, *pair)
        return
    # A band or a comparison of a number is a categorical of its own.
    steps = [atom for atom in margins.readers(j) if atom in coding.levels]
    if len(steps) < len(margins.readers(j)):
        # The observed spread sizes the step, since `at` may leave the variable none.
        spread = float(margins.rows[0].table.values[:, j].std())
        yield name, partial(margins.derivative or partial(_derivative, spread), j, steps)
    for step in steps:
        reference = coding.reference(step)
        for code, level in enumerate(coding.levels[step]):
            if code != reference:
                yield f"{step.label}[T.{level}]", partial(_of_codes, step, code, reference)


def _difference(one: MarginRows, other: MarginRows) -> Margin:
    (value, gradient), (base, less) = (defined(side, "a level").mean() for side in (one, other))
    return value - base, gradient - less


def _of_values(one: dict[int, float], other: dict[int, float], rows: MarginRows) -> Margin:
    return _difference(rows.at(one), rows.at(other))


def _of_codes(atom: Atom, one: int, other: int, rows: MarginRows) -> Margin:
    return _difference(*(rows.at({}, {atom: np.full(len(rows.X), code)}) for code in (one, other)))


def _derivative(spread: float, j: int, steps: Sequence[Atom], rows: MarginRows) -> Margin:
    """By differences of the columns. Two sizes of step must agree, or there is no derivative."""
    coding, x = rows.coding, rows.table.values[:, j]
    held = {a: coding.codes(a, coding.factors[a].evaluate(rows.table)) for a in steps}
    size = np.full(len(x), max(x.std(), spread, 1e-3 * np.abs(x).max()) or 1.0)
    if x.min() > 0:
        size = np.minimum(size, x) if _has_code(rows, j) else size  # a log bends most near zero
    for shrunk in (size, np.where(x == 0, 1e-4 * size, size)):  # as for log(x + 0.001)
        (fine, offset), (coarse, _) = (
            _differences(rows, j, held, k * _STEP * shrunk) for k in (1, 10)
        )
        total, apart = np.abs(fine).sum(axis=0), np.abs(fine - coarse).sum(axis=0)
        if total.any() and (apart <= 1e-3 * total + 1e-6 * total.max()).all():
            return rows.slope(fine, offset)
    return np.nan * rows.mean()[0], np.zeros(rows.mean()[1].shape)


def _has_code(rows: MarginRows, j: int) -> bool:
    given = any(j == place for place, _ in rows.given)
    return given or any(f.expression and j in f.sources for f in rows.coding.factors.values())


def _differences(
    rows: MarginRows, j: int, held: dict[Atom, Ints], step: Floats
) -> tuple[Floats, Floats]:
    """Central, or one-sided at the end of a spline."""
    x, ends = rows.table.values[:, j], []
    for moved in (x + step, x - step):
        end = rows.at({j: moved}, held)
        outside = np.isnan(end.X).any(axis=1)
        ends.append(rows.at({j: np.where(outside, x, moved)}, held) if outside.any() else end)
    above, below = ends
    with np.errstate(all="ignore"):
        width = above.table.values[:, j] - below.table.values[:, j]
        return (above.X - below.X) / width[:, None], (above.offset - below.offset) / width
