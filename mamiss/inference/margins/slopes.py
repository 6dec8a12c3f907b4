"""Average marginal effects, by source variable."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...fitting.link import Link
from ...formula.grammar.terms import Atom
from ...planning.combinations import check_options
from ..calibrated import Calibrated
from ..null_space import explanation
from ..pooling import Pooled
from .averages import Margins
from .caveats import absorbed, held_fixed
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
    check_options(margins.setup.plan.model, ["get_margeff"])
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
    sets = margins.set(at)
    with np.errstate(all="ignore"):  # what is not finite is explained below
        pooled, unestimable = margins.pooled(
            lambda rows: [margin(rows) for _, margin in effects.values()], sets
        )
    index = margins.index(list(effects))
    weights = np.resize([margins.weight(j) for j, _ in effects.values()], len(index))
    has_error = (weights > 0) & margins.inference.has_errors
    labels = np.resize(list(effects), len(index))
    warnings += [*margins.warnings, *held_fixed(margins, places)]
    if unestimable.margins.any():
        warnings.append(
            f"The effect of {listing(pd.unique(labels[unestimable.margins]))} is NaN, because the "
            f"data cannot estimate it: {explanation(unestimable.causes)} If only some rows need "
            "what is lacking, subset= or at= can avoid them."
        )
    estimable = ~unestimable.margins
    warnings += _not_finite(
        labels[estimable],
        pooled.value[estimable],
        (has_error & ~np.isfinite(pooled.se))[estimable],
        sets,
    )
    separated = _moves_separated_rows(margins, [margin for _, margin in effects.values()], sets[0])
    if separated.any():
        gaps = np.resize(np.where(separated, np.nan, 0.0), len(index))
        pooled = pooled.changed(lambda each: replace(each, se=each.se + gaps))
        warnings.append(
            f"The effect of {listing(np.array(list(effects))[separated])} has no standard error. "
            "Partial separation fits some rows perfectly, and the delta method would take their "
            "means as known. Merge levels or remove the term."
        )
    differences = any(margin.func in (_of_values, _of_codes) for _, margin in effects.values())
    return Slopes(index, pooled, weights, differences, warnings)


def _moves_separated_rows(
    margins: Margins, effects: Sequence[partial[Margin]], rows: MarginRows
) -> Mask:
    """Return which effects change a column whose coefficient is infinite."""
    identification, inference = margins.identification, margins.inference
    if identification is None:
        return np.zeros(len(effects), dtype=bool)
    infinite = identification.infinite
    if isinstance(inference, Calibrated):
        infinite = infinite | identification.infinite_in(inference.union.estimates)
    if not infinite.any():
        return np.zeros(len(effects), dtype=bool)
    # Under the identity link, an effect's gradient is the mean change in each column.
    linear = replace(rows, link=Link(links.Identity()), params=np.zeros(rows.X.shape[1]))
    columns = margins.setup.dataset.layout.columns[infinite]
    with np.errstate(all="ignore"):
        changes = np.abs([effect(linear)[1] for effect in effects])
    return (changes[:, columns] > 1e-8 * changes.max(axis=1, keepdims=True)).any(axis=1)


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
