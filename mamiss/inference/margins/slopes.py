"""Average marginal effects, for ``get_margeff``.

There is one effect for each *variable*, which is a column of the user's data, however many terms
read it. The effect of a number is the derivative of the mean prediction over the fitted rows. The
effect of a level is the difference in that mean from the reference level. Each is a `Margin`: a
value with its gradient in the coefficients, from which the delta method gives its error.

Variables are known by their position `j` in the table. A *factor* is a part of a term, such as
``np.log(x)`` or ``I(age > 65)``, and an `Atom` is its key.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...formula.grammar.terms import Atom
from ...planning.combinations import check_options
from ...spec.capabilities import Option
from ..errors.pooling import Pooled
from ..identification.null_space import cause_and_remedy
from .averages import Margins
from .caveats import Separation, absorbed_variables, find_held_fixed, find_separation
from .rows import Margin, MarginRows, require_defined

# The figures for numerical derivatives are round ones. The step is this share of a variable's
# scale: small enough that the columns are nearly linear over it, and far above rounding.
_STEP = 1e-6
# The scale is at least this share of the largest value, so that adding a step keeps some digits.
_LEAST_SCALE = 1e-3
# A second attempt shrinks the step at zero by this factor, as log(x + 0.001) needs.
_SHRINKAGE_AT_ZERO = 1e-4
# A step this many times as large must give the same derivatives, to within a share of each
# column's own derivative and a smaller share of the largest column's.
_COARSE_STEP_FACTOR = 10
_COLUMN_TOLERANCE = 1e-3
_OVERALL_TOLERANCE = 1e-6

# Beyond these sizes, a square such as a variance is close to overflowing or underflowing.
_HUGE = 1e150
_TINY = 1e-150


@dataclass(frozen=True)
class Slopes:
    """Marginal effects with their errors.

    Attributes
    ----------
    index : Index of length n_effects
        The names of the effects, under each level of the response if it has levels.
    pooled : Pooled
        Their estimates and errors.
    weights : ndarray of shape (n_effects,)
        The total weight of the candidates that have each effect's variable.
    has_differences : bool
        Whether any effect is a difference between levels.
    warnings : list of str
        What the user must be told of them.
    """

    index: pd.Index
    pooled: Pooled
    weights: Floats
    has_differences: bool
    warnings: list[str]


def marginal_effects(margins: Margins, variables: Any, at: Any) -> Slopes:
    """Return the effects of one variable, of a list of them, or of all if `variables` is None.

    The rows are first set to the values that the user's `at` asks for.
    """
    check_options(margins.setup.plan.model, [Option.GET_MARGEFF])
    positions, warnings = _variables_with_effects(margins, variables)

    function_of_effect = {}
    variable_of_effect = {}
    for j in positions:
        for name, function in effect_functions(margins, j):
            function_of_effect[name] = function
            variable_of_effect[name] = j
    if not function_of_effect:
        raise MamissError(
            "There is no variable that varies, so there are no marginal effects. The formula, and "
            "any variables= that you give, must name a covariate that is not constant."
        )
    names = list(function_of_effect)
    functions = list(function_of_effect.values())
    effect_variables = list(variable_of_effect.values())

    data_sets = margins.data_sets_at(at)
    with np.errstate(all="ignore"):  # What is not finite is explained below.
        pooled, unestimable = margins.pool(lambda rows: [f(rows) for f in functions], data_sets)

    # If the response has levels, the effects recur for each, and `np.resize` repeats them to match.
    index = margins.index(names)
    labels = np.resize(names, len(index))
    weights = np.resize([margins.weight(j) for j in effect_variables], len(index))

    held_fixed = find_held_fixed(margins, positions)
    warnings += [*margins.warnings, *held_fixed.warnings]
    if unestimable.mask.any():
        warnings.append(
            f"The effect of {listing(pd.unique(labels[unestimable.mask]))} is NaN, because the "
            f"data cannot estimate it: {cause_and_remedy(unestimable.causes)} If that concerns "
            "only some rows, subset= or at= can avoid them."
        )

    is_estimable = ~unestimable.mask
    lacks_value = is_estimable & ~np.isfinite(pooled.value)
    should_have_error = is_estimable & (weights > 0) & margins.inference.has_errors
    lacks_error = should_have_error & ~np.isfinite(pooled.se)
    warnings += _non_finite_warnings(labels, lacks_value, lacks_error, data_sets)

    is_tied = np.resize(np.isin(effect_variables, list(held_fixed.tied)), len(index))
    pooled = pooled.without(is_tied)

    separation = find_separation(margins, functions, data_sets[0])
    pooled, separation_warnings = _withhold_separated(pooled, separation, labels, is_estimable)
    warnings += separation_warnings

    has_differences = any(
        f.func in (_difference_of_values, _difference_of_codes) for f in functions
    )
    return Slopes(
        index=index,
        pooled=pooled,
        weights=weights,
        has_differences=has_differences,
        warnings=warnings,
    )


# Effects that cannot be given


def _variables_with_effects(margins: Margins, variables: Any) -> tuple[list[int], list[str]]:
    """Return the positions of the requested variables but for absorbed ones, and any warning."""
    if variables is None:
        variables = margins.variable_positions
    elif isinstance(variables, str):
        variables = [variables]
    positions = [margins.position_of(name, "variables") for name in variables]

    absorbed = absorbed_variables(margins, positions)
    if not absorbed:
        return positions, []

    message = (
        "The absorbed effects take up part of the effect of "
        f"{listing(margins.all_variables[j].name for j in absorbed)}, so no marginal effect is "
        "given for it. For its interactions, read the coefficients or set it in at=."
    )
    remaining = [j for j in positions if j not in absorbed]
    if not remaining:
        raise MamissError(message)
    return remaining, [message]


def _non_finite_warnings(
    labels: NDArray[np.str_], lacks_value: Mask, lacks_error: Mask, data_sets: Sequence[MarginRows]
) -> Iterator[str]:
    """Yield the reasons why some effects have no finite value, or no finite standard error."""
    is_affected = lacks_value | lacks_error
    if not is_affected.any():
        return

    link = data_sets[0].link
    eta = np.concatenate([rows.eta for rows in data_sets])
    extreme_eta = eta.flat[np.argmax(np.abs(eta))]
    location = f"The linear predictor reaches {extreme_eta:.4g}, where"
    remedy = "Check for extreme values, also in at=."

    means = link.mean(eta)
    if not (np.abs(means) < _HUGE).all():
        if np.isnan(means).any():
            cause = f"the {link.name} link gives no mean"
        else:
            cause = "the mean or its variance is beyond the range of a float"
        yield f"{listing(labels[is_affected])} has no finite effect. {location} {cause}. {remedy}"
        return

    if lacks_value.any():
        yield (
            f"{listing(labels[lacks_value])} has no marginal effect: a term of the formula jumps "
            "as it changes, or is infinitely steep, as a square root is at zero. Write a step as a "
            "comparison, such as I(x > 0), or inside C(); or draw the curve with plot_effect."
        )

    lacks_only_error = lacks_error & ~lacks_value
    if lacks_only_error.any() and (np.abs(link.slope(eta)) < _TINY).all():
        yield (
            f"The effect of {listing(labels[lacks_only_error])} has no standard error. {location} "
            f"the mean is flat to rounding. {remedy}"
        )


def _withhold_separated(
    pooled: Pooled, separation: Separation, labels: NDArray[np.str_], is_estimable: Mask
) -> tuple[Pooled, list[str]]:
    """Blank the effects under complete separation and the errors under partial, with warnings."""
    is_complete = np.resize(separation.is_complete, len(labels)) & is_estimable
    is_partial = np.resize(separation.is_partial, len(labels)) & is_estimable & ~is_complete

    def without_errors(effects: Pooled) -> Pooled:
        return replace(effects, se=np.where(is_partial, np.nan, effects.se))

    warnings = []
    if is_complete.any():
        pooled = pooled.without(is_complete)
        warnings.append(
            f"The effect of {listing(pd.unique(labels[is_complete]))} is NaN: every candidate that "
            "has it predicts the response perfectly, and so has no estimate. Remove the term."
        )
    if is_partial.any():
        pooled = pooled.changed(without_errors)
        warnings.append(
            f"The effect of {listing(pd.unique(labels[is_partial]))} has no standard error. "
            "Partial separation fits some rows perfectly, and the delta method would take their "
            "means as known. Merge levels or remove the term."
        )
    return pooled, warnings


# The effects of one variable


def effect_functions(margins: Margins, j: int) -> Iterator[tuple[str, partial[Margin]]]:
    """Yield the name of each effect of a variable, and a function that computes it from rows."""
    name = margins.all_variables[j].name
    levels = margins.levels(j)
    if levels is not None:
        atom = margins.categorical_factor(j)
        prefix = name if atom is None else atom.label
        reference, *other_levels = levels
        for level in other_levels:
            difference = partial(_difference_of_values, j, levels[level], levels[reference])
            yield f"{prefix}[T.{level}]", difference
        return

    # A band or a comparison of a number, such as I(age > 65), is a categorical of its own. It has
    # its own effects, and stays fixed in the derivative.
    coding = margins.coding
    atoms = margins.factors_reading(j)
    step_factors = [atom for atom in atoms if atom in coding.levels]
    if len(step_factors) < len(atoms):
        derivative = margins.derivative
        if derivative is None and _has_staircase(j, step_factors, margins.rows[0]):
            derivative = _no_derivative
        elif derivative is None:
            # The observed spread sizes the step, since `at` may leave the variable with none.
            observed_std = float(margins.rows[0].table.values[:, j].std())
            derivative = partial(_numerical_derivative, observed_std)
        yield name, partial(derivative, j, step_factors)

    for atom in step_factors:
        reference_code = coding.reference(atom)
        for code, level in enumerate(coding.levels[atom]):
            if code != reference_code:
                difference = partial(_difference_of_codes, atom, code, reference_code)
                yield f"{atom.label}[T.{level}]", difference


def _difference_of_values(j: int, value: float, reference: float, rows: MarginRows) -> Margin:
    """Return the change in the mean as variable `j` goes from `reference` to `value`."""
    return _difference_of_means(rows.at({j: value}), rows.at({j: reference}))


def _difference_of_codes(atom: Atom, code: int, reference: int, rows: MarginRows) -> Margin:
    """Return the change in the mean as a factor changes its level, while its variables stay put."""
    n_rows = len(rows.X)
    at_level = rows.at({}, fixed_codes={atom: np.full(n_rows, code)})
    at_reference = rows.at({}, fixed_codes={atom: np.full(n_rows, reference)})
    return _difference_of_means(at_level, at_reference)


def _difference_of_means(at_level: MarginRows, at_reference: MarginRows) -> Margin:
    where = "With every row set to one level"
    mean, gradient = require_defined(at_level, where).mean()
    reference_mean, reference_gradient = require_defined(at_reference, where).mean()
    return mean - reference_mean, gradient - reference_gradient


def _numerical_derivative(
    observed_std: float, j: int, step_factors: Sequence[Atom], rows: MarginRows
) -> Margin:
    """Return the mean prediction's derivative in variable `j`, from differences of the columns.

    Two sizes of step must agree. Otherwise a term jumps or is infinitely steep, and the result is
    NaN. A jump that lies within a step of no row goes unseen, and adds nothing to the derivative.
    The `step_factors` keep their levels.
    """
    fixed_codes = rows.present_codes(step_factors)
    scales = _step_scales(rows, j, observed_std)
    is_zero = rows.table.values[:, j] == 0

    for row_scales in (scales, np.where(is_zero, _SHRINKAGE_AT_ZERO * scales, scales)):
        fine_steps = _STEP * row_scales
        coarse_steps = _COARSE_STEP_FACTOR * _STEP * row_scales
        dX, doffset = _difference_quotients(rows, j, fixed_codes, fine_steps)
        coarse_dX, _ = _difference_quotients(rows, j, fixed_codes, coarse_steps)

        magnitudes = np.abs(dX).sum(axis=0)
        discrepancies = np.abs(dX - coarse_dX).sum(axis=0)
        tolerances = _COLUMN_TOLERANCE * magnitudes + _OVERALL_TOLERANCE * magnitudes.max()
        if (discrepancies <= tolerances).all():
            return rows.derivative(dX, doffset)
    return _no_derivative(j, step_factors, rows)


def _no_derivative(j: int, step_factors: Sequence[Atom], rows: MarginRows) -> Margin:
    """Return NaN in the place of a derivative."""
    # The mean serves only for its shapes.
    mean, gradient = rows.mean()
    return np.nan * mean, np.zeros(gradient.shape)


def _has_staircase(j: int, step_factors: Sequence[Atom], rows: MarginRows) -> bool:
    """Return whether some column changes with variable `j` only by jumps, as ``I(x // 10)`` does.

    A derivative would miss all of that column's effect. The `rows` must have their observed values.
    """
    if not _may_be_transformed(rows, j):
        return False
    x = rows.table.values[:, j]
    fixed_codes = rows.present_codes(step_factors)

    steps = _STEP * _step_scales(rows, j, float(x.std()))
    dX, _doffset = _difference_quotients(rows, j, fixed_codes, steps)
    is_flat = np.all(dX == 0, axis=0)
    if not is_flat.any():
        return False

    changes_somewhere = np.zeros(len(is_flat), dtype=bool)
    for end in (x.min(), x.max()):
        changes = rows.at({j: end}, fixed_codes).X - rows.X
        changes_somewhere |= np.any(np.abs(changes) > _OVERALL_TOLERANCE * np.abs(rows.X), axis=0)
    return bool((is_flat & changes_somewhere).any())


def _step_scales(rows: MarginRows, j: int, observed_std: float) -> Floats:
    """Return the scale of variable `j` in each row, of which the step is a small share."""
    x = rows.table.values[:, j]
    scale = max(x.std(), observed_std, _LEAST_SCALE * np.abs(x).max())
    if scale == 0:
        scale = 1.0
    scales = np.full(len(x), scale)

    # A logarithm bends most near zero, so a small positive value gets a step in proportion.
    if x.min() > 0 and _may_be_transformed(rows, j):
        return np.minimum(scales, x)
    return scales


def _may_be_transformed(rows: MarginRows, j: int) -> bool:
    """Return whether variable `j` is an offset or exposure, or is read by code in the formula."""
    if any(variable.position == j for variable in rows.offset_variables):
        return True
    factors = rows.coding.factors.values()
    return any(factor.expression is not None and j in factor.sources for factor in factors)


def _difference_quotients(
    rows: MarginRows, j: int, fixed_codes: dict[Atom, Ints], steps: Floats
) -> tuple[Floats, Floats]:
    """Return the derivatives of the columns and of the offset in variable `j`, for each row.

    The differences are central, or one-sided where a step would pass the end of a spline.
    """
    x = rows.table.values[:, j]

    def moved_to(values: Floats) -> MarginRows:
        moved_rows = rows.at({j: values}, fixed_codes)
        is_undefined = np.isnan(moved_rows.X).any(axis=1)
        if is_undefined.any():
            return rows.at({j: np.where(is_undefined, x, values)}, fixed_codes)
        return moved_rows

    above = moved_to(x + steps)
    below = moved_to(x - steps)
    with np.errstate(all="ignore"):
        distances = above.table.values[:, j] - below.table.values[:, j]
        dX = (above.X - below.X) / distances[:, None]
        doffset = (above.offset - below.offset) / distances
    return dX, doffset
