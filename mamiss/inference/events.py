"""The effects of an event study by period, for ``plot_event_study``.

An event study has a coefficient for each period before and after an event. The user names either a
term with a categorical of the periods, or dummies of their own. Either way, each period's effect is
a *contrast*, a linear combination of the coefficients. The functions here pass those around as a
data frame of shape (n_periods, n_params) that is indexed by period. A row of zeros is a *reference*
period, from which the others are measured.

An `Atom` is one factor of a term in the formula, such as ``C(t)`` in ``treated:C(t)``. The *time
factor* is the one whose levels are the periods.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..checks import check_choice, counted, listing
from ..exceptions import MamissError, warn
from ..formula.grammar.terms import Atom
from ..planning.resolve import Setup
from .errors.pooling import Inference
from .identification.identified import Identification

# A categorical with two levels is taken for the treatment, and not for the time.
_MIN_PERIODS = 3
# A coefficient whose candidates have this much weight is in all of them, but for rounding.
_FULL_INCLUSION = 1 - 1e-6
# An error lists at most this many periods for the user to choose from.
_MAX_PERIODS_LISTED = 12


def event_study(
    setup: Setup,
    inference: Inference,
    identification: Identification,
    term: Any,
    reference: Any,
    window: Any,
    alpha: float,
) -> tuple[pd.DataFrame, str]:
    """Return each period's effect with its interval, and a name for the axis of time.

    `term`, `reference`, `window` and `alpha` are the arguments of ``plot_event_study``. The table
    is indexed by period. It has the columns ``coef``, ``lower`` and ``upper``, and ``reference``,
    which marks the periods that the others are measured from.
    """
    if setup.dataset.layout.levels is not None:
        raise MamissError(
            "A multinomial model has an event study for each level of its response, and this plot "
            "can draw only one. Use plot_coefficients(keep=...) instead."
        )

    if isinstance(term, Mapping):
        contrasts = _contrasts_of_dummies(setup, term, reference)
        time_name = "Period"
        declared_reference = None
    else:
        contrasts, time_factor = _contrasts_of_term(setup, _find_event_term(setup, term))
        contrasts = _sort_by_time(contrasts, setup, time_factor)
        time_name = time_factor.label
        declared_reference = _declared_reference(setup, time_factor)
        _warn_of_missing_periods(setup, time_factor)

    # A column that repeats the others has no coefficient, so its period acts as a reference. The
    # exception is an ambiguous column, as of an empty cell, which stays so that its effect is NaN.
    is_aliased = inference.estimates[0].aliased() & inference.excluded
    has_coefficient = setup.plan.space.live & ~is_aliased
    contrasts = contrasts * (has_coefficient | identification.ambiguous)

    # A period without a coefficient may be an arbitrary reference, so the one that the formula
    # names is preferred.
    if reference is None and _is_reference(contrasts).any():
        reference = declared_reference
    if reference is not None:
        contrasts = contrasts - contrasts.iloc[_find_period(contrasts, reference, "reference")]
    if window is not None:
        contrasts = _select_window(contrasts, window)

    return _estimate_effects(inference, identification, contrasts, alpha), time_name


def _is_reference(contrasts: pd.DataFrame) -> Mask:
    return ~np.any(contrasts.to_numpy(), axis=1)


def _estimate_effects(
    inference: Inference, identification: Identification, contrasts: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """Return the table of `event_study`, and warn if averaging has shrunk the effects."""
    matrix = contrasts.to_numpy()
    is_ambiguous = identification.ambiguous_contrasts(matrix)
    is_infinite = identification.infinite_hypotheses(matrix)
    effects = inference.contrasts(matrix).without(is_ambiguous | is_infinite)

    has_no_estimate = identification.ambiguous & inference.excluded
    is_drawn = np.any(matrix, axis=0) & ~has_no_estimate
    if (inference.inclusion[is_drawn] < _FULL_INCLUSION).any():
        warn(
            "Some candidates lack the event study's coefficients, so those are shrunk towards "
            "zero, which hides a trend before the event. Put the term in always=."
        )

    lower, upper = effects.interval(alpha)
    columns = {
        "coef": effects.value,
        "lower": lower,
        "upper": upper,
        "reference": _is_reference(contrasts),
    }
    return pd.DataFrame(columns, index=contrasts.index)


# The user's own dummies.


def _contrasts_of_dummies(
    setup: Setup, period_of_name: Mapping[str, Any], reference: Any
) -> pd.DataFrame:
    """Return the contrasts for a dict from the names of coefficients to their periods."""
    names = setup.dataset.layout.names
    for name in period_of_name:
        check_choice("coefficient", name, names)

    periods = list(period_of_name.values())
    has_repeats = len(set(periods)) < len(periods)
    if not periods or has_repeats or not all(isinstance(period, Real) for period in periods):
        raise MamissError(
            "The dict in term= must give each coefficient its own number for its period, as in "
            "{'lead2': -2, 'lag0': 0}."
        )

    unit_contrasts = [(np.array(names) == name).astype(float) for name in period_of_name]
    contrasts = pd.DataFrame(unit_contrasts, index=periods)
    if isinstance(reference, Real) and reference not in periods:
        # The reference is the period that has no dummy.
        contrasts = contrasts.reindex([*periods, reference], fill_value=0.0)
    return contrasts.sort_index()


# A term with a categorical of the periods.


def _time_factors(setup: Setup, position: int) -> list[Atom]:
    """Return the factors of the term at `position` that have enough levels to be its periods."""
    coding = setup.dataset.coding
    factors = coding.formula.terms[position]
    return [factor for factor in factors if len(coding.levels.get(factor, ())) >= _MIN_PERIODS]


def _find_event_term(setup: Setup, term: Any) -> int:
    """Return the position of the term that the user means, which must have one time factor."""
    space = setup.plan.space
    eligible = [
        position
        for position in range(len(setup.dataset.coding.formula.terms))
        if space.allowed[position] and len(_time_factors(setup, position)) == 1
    ]
    matches = eligible if term is None else _matching_terms(setup, eligible, term)
    if len(matches) == 1:
        return matches[0]

    if eligible:
        remedy = f"Name one of {listing(space.names[position] for position in eligible)}, or give"
    else:
        remedy = "Give"
    raise MamissError(
        "The plot needs one term that has a categorical of three or more periods, such as "
        f"C(event_time, Treatment(-1)). {remedy} a dict from coefficients to their periods."
    )


def _matching_terms(setup: Setup, eligible: list[int], term: Any) -> list[int]:
    """Return the eligible terms that have the name `term`, or else read a variable of that name.

    Failing both, `term` is parsed as a right-hand side, which finds a term that is spelled another
    way.
    """
    space = setup.plan.space
    by_name = [position for position in eligible if space.names[position] == term]
    if by_name:
        return by_name

    by_variable = [position for position in eligible if term in _variable_names(setup, position)]
    if by_variable:
        return by_variable

    parsed = np.flatnonzero(space.find_terms(term, "The plot"))
    return np.intersect1d(eligible, parsed).tolist()


def _variable_names(setup: Setup, position: int) -> list[str]:
    """Return the names of the variables that the term at `position` reads."""
    coding = setup.dataset.coding
    variables = setup.dataset.table.variables
    names: list[str] = []
    for factor in coding.formula.terms[position]:
        names.extend(variables[j].name for j in coding.factors[factor].sources)
    return names


def _contrasts_of_term(setup: Setup, position: int) -> tuple[pd.DataFrame, Atom]:
    """Return the contrast for each period of the term at `position`, and its time factor."""
    coding = setup.dataset.coding
    layout = setup.dataset.layout
    (time_factor,) = _time_factors(setup, position)
    term_params = np.flatnonzero(coding.term_of[layout.columns] == position)

    # patsy codes a term as one or more subterms. The last has all the factors, each with its
    # contrast matrix if it is categorical, and gives the last of the term's columns.
    subterms = coding.subterms[position]
    matrix_of_factor = dict(subterms[-1])
    time_matrix = np.asarray(matrix_of_factor[time_factor])
    n_periods, n_time_columns = time_matrix.shape

    lacks_a_factor = len(matrix_of_factor) < len(coding.formula.terms[position])
    has_wide_categorical = any(
        factor != time_factor and matrix is not None and matrix.shape[1] > 1
        for factor, matrix in matrix_of_factor.items()
    )
    has_extra_columns = len(subterms) == 1 and len(term_params) > n_time_columns
    if lacks_a_factor or has_wide_categorical or has_extra_columns:
        raise MamissError(
            f"{setup.plan.space.names[position]!r} has several coefficients for each period. Code "
            "the treated as one and the others as zero, or give a dict from coefficients to their "
            "periods."
        )

    contrasts = np.zeros((n_periods, len(layout.columns)))
    contrasts[:, term_params[-n_time_columns:]] = time_matrix
    return pd.DataFrame(contrasts, index=pd.Index(coding.levels[time_factor])), time_factor


def _sort_by_time(contrasts: pd.DataFrame, setup: Setup, time_factor: Atom) -> pd.DataFrame:
    """Return the contrasts in the order of time, and refuse periods that have no such order."""
    periods = contrasts.index
    numbers = pd.to_numeric(periods.astype(str), errors="coerce")
    if np.isfinite(numbers).all():
        return contrasts.set_axis(numbers).sort_index()

    dataset = setup.dataset
    if dataset.coding.factors[time_factor].evaluate(dataset.table).ordered:
        return contrasts
    if periods.inferred_type in ("datetime64", "date", "period", "floating"):
        return contrasts.sort_index()
    raise MamissError(
        f"The periods of {time_factor.label} are text ({listing(periods, 3)}), whose alphabetical "
        "order may not be that of time. Use numbers, dates or an ordered categorical."
    )


def _declared_reference(setup: Setup, time_factor: Atom) -> Any:
    """Return the reference period that the formula names, or None.

    In ``treated:C(t, Treatment(3))`` patsy ignores that period, and gives every level a column.
    """
    coding = setup.dataset.coding
    contrast = coding.factors[time_factor].evaluate(setup.dataset.table).contrast
    level = getattr(contrast, "reference", None)
    return level if level in coding.levels[time_factor] else None


def _warn_of_missing_periods(setup: Setup, time_factor: Atom) -> None:
    dataset = setup.dataset
    time_variables = dataset.coding.factors[time_factor].sources
    is_missing = dataset.table.missing[dataset.used_rows][:, time_variables]
    n_missing = int(is_missing.any(axis=1).sum())
    if n_missing > 0:
        warn(
            f"The period is missing in {counted(n_missing, 'row')}, which the fit imputed or left "
            "out. If those units had no event, give them the reference period, as with fillna(-1)."
        )


# The periods that the user names.


def _find_period(contrasts: pd.DataFrame, wanted: Any, option: str) -> int:
    """Return the row of the period that an `option` names, by its value or as text."""
    for row, period in enumerate(contrasts.index):
        if period == wanted or str(period) == str(wanted):
            return row
    raise MamissError(
        f"{option} names {wanted!r}, which is no period. Use one of "
        f"{listing(contrasts.index, _MAX_PERIODS_LISTED)}."
    )


def _select_window(contrasts: pd.DataFrame, window: Any) -> pd.DataFrame:
    """Return the contrasts of the periods from one end of the `window` to the other."""
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise MamissError("window must be the first and the last period to draw, as in (-5, 5).")
    first, last = sorted(_find_period(contrasts, period, "window") for period in window)
    return contrasts.iloc[first : last + 1]
