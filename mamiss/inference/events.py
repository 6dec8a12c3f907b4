"""The coefficients of an event study, by period."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks import check_choice, counted, listing
from ..exceptions import MamissError, warn
from ..formula.grammar.terms import Atom
from ..planning.resolve import Setup
from .errors.pooling import Inference
from .identification.identified import Identification


def event_study(
    setup: Setup,
    inference: Inference,
    identification: Identification,
    term: Any,
    reference: Any,
    window: Any,
    alpha: float,
) -> tuple[pd.DataFrame, str]:
    """By period, ``coef``, two limits and whether it is a ``reference``; and the time's name."""
    if setup.dataset.layout.levels is not None:
        raise MamissError(
            "A multinomial model has an event study for each level. Use plot_coefficients(keep=)."
        )
    name, declared = "Period", None
    if isinstance(term, Mapping):
        rows = _of_names(setup, term, reference)
    else:
        rows, time = _of_term(setup, term)
        rows, name = _in_time(rows, setup, time), time.label
        declared = _declared_reference(setup, time)
        _warn_of_gaps(setup, time)
    # A column that repeats the others acts as a reference, unless its cell is empty.
    aliased = inference.estimates[0].aliased() & inference.excluded
    rows = rows * ((setup.plan.space.live & ~aliased) | identification.ambiguous)
    if reference is None and not rows.to_numpy().any(axis=1).all():
        reference = declared
    if reference is not None:
        rows = _rebased(rows, reference)
    if window is not None:
        rows = _within(rows, window)
    base, pooled = ~rows.to_numpy().any(axis=1), inference.contrasts(rows.to_numpy())
    pooled = pooled.without(identification.ambiguous_contrasts(rows.to_numpy()))
    drawn = rows.to_numpy().any(axis=0) & ~(identification.ambiguous & inference.excluded)
    if (inference.inclusion[drawn] < 1 - 1e-6).any():
        warn(
            "Some candidates lack the event study's coefficients, so those are shrunk towards "
            "zero, which hides a trend before the event. Put the term in always=."
        )
    lower, upper = pooled.interval(alpha)
    columns = {"coef": pooled.value, "lower": lower, "upper": upper, "reference": base}
    return pd.DataFrame(columns, rows.index), name


def _of_names(setup: Setup, periods: Mapping[str, Any], reference: Any) -> pd.DataFrame:
    names = setup.dataset.layout.names
    for name in periods:
        check_choice("coefficient", name, names)
    times = list(periods.values())
    if not times or len(set(times)) < len(times) or not all(isinstance(t, Real) for t in times):
        raise MamissError("Give each coefficient its own number, as in {'lead2': -2, 'lag0': 0}.")
    rows = pd.DataFrame([1.0 * (np.array(names) == name) for name in periods], times)
    if isinstance(reference, Real) and reference not in times:  # the period that has no dummy
        rows = rows.reindex([*times, reference], fill_value=0.0)
    return rows.sort_index()


def _of_term(setup: Setup, term: Any) -> tuple[pd.DataFrame, Atom]:
    """For each level of the term's categorical, the contrast that gives its effect."""
    coding, space, layout = setup.dataset.coding, setup.plan.space, setup.dataset.layout
    timed = [
        t
        for t, atoms in enumerate(coding.formula.terms)
        if space.allowed[t] and sum(len(coding.levels.get(atom, ())) > 2 for atom in atoms) == 1
    ]
    named = timed if term is None else [t for t in timed if _is_called(setup, t, term)]
    named = [t for t in named if space.names[t] == term] or named
    if term is not None and not named:
        named = np.intersect1d(timed, np.flatnonzero(space.find(term, "The plot"))).tolist()
    if len(named) != 1:
        choices = (
            f"Name one of {listing(space.names[t] for t in timed)}, or give" if timed else "Give"
        )
        raise MamissError(
            "The plot needs one term that has a categorical of three or more periods, such as "
            f"C(event_time, Treatment(-1)). {choices} a dict from coefficients to their periods."
        )
    atoms = coding.formula.terms[named[0]]
    (time,) = (atom for atom in atoms if len(coding.levels.get(atom, ())) > 2)
    # The last of its subterms has all the factors, and so the last of its columns.
    contrasts = dict(coding.subterms[named[0]][-1])
    contrast: Floats = np.asarray(contrasts[time])
    columns = np.flatnonzero(coding.term_of[layout.columns] == named[0])
    others = [m.shape[1] for atom, m in contrasts.items() if atom != time and m is not None]
    wide = len(coding.subterms[named[0]]) == 1 and len(columns) > contrast.shape[1]
    if len(contrasts) < len(atoms) or max(others, default=1) > 1 or wide:
        raise MamissError(
            f"{space.names[named[0]]!r} has several coefficients for each period. Code the treated "
            "as one and the others as zero, or give a dict from coefficients to their periods."
        )
    rows = np.zeros((len(contrast), len(layout.columns)))
    rows[:, columns[-contrast.shape[1] :]] = contrast
    return pd.DataFrame(rows, pd.Index(coding.levels[time])), time


def _declared_reference(setup: Setup, time: Atom) -> Any:
    """In ``treated:C(t, Treatment(3))`` patsy ignores it, and gives every level a column."""
    coding = setup.dataset.coding
    level = getattr(coding.factors[time].evaluate(setup.dataset.table).contrast, "reference", None)
    return level if level in coding.levels[time] else None


def _warn_of_gaps(setup: Setup, time: Atom) -> None:
    dataset = setup.dataset
    gaps = dataset.table.missing[dataset.used][:, dataset.coding.factors[time].sources]
    if count := int(gaps.any(axis=1).sum()):
        warn(
            f"The period is missing in {counted(count, 'row')}, which the fit imputed or left out. "
            "If those units had no event, give them the reference period, as with fillna(-1)."
        )


def _is_called(setup: Setup, t: int, name: Any) -> bool:
    coding, variables = setup.dataset.coding, setup.dataset.table.variables
    reads = (j for atom in coding.formula.terms[t] for j in coding.factors[atom].sources)
    return name == setup.plan.space.names[t] or name in [variables[j].name for j in reads]


def _in_time(rows: pd.DataFrame, setup: Setup, time: Atom) -> pd.DataFrame:
    numbers = pd.to_numeric(rows.index.astype(str), errors="coerce")
    if np.isfinite(numbers).all():
        return rows.set_axis(numbers).sort_index()
    declared = setup.dataset.coding.factors[time].evaluate(setup.dataset.table).ordered
    if declared or rows.index.inferred_type in ("datetime64", "date", "period", "floating"):
        return rows if declared else rows.sort_index()
    raise MamissError(
        f"The periods of {time.label} are text ({listing(rows.index, 3)}), whose alphabetical "
        "order may not be that of time. Use numbers, dates or an ordered categorical."
    )


def _place(rows: pd.DataFrame, period: Any, option: str) -> int:
    found = [i for i, own in enumerate(rows.index) if own == period or str(own) == str(period)]
    if not found:
        raise MamissError(
            f"{option} names {period!r}, which is no period. Use one of {listing(rows.index, 12)}."
        )
    return found[0]


def _rebased(rows: pd.DataFrame, reference: Any) -> pd.DataFrame:
    return rows - rows.iloc[_place(rows, reference, "reference")]


def _within(rows: pd.DataFrame, window: Any) -> pd.DataFrame:
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise MamissError("window must be the first and the last period to draw, as in (-5, 5).")
    first, last = sorted(_place(rows, end, "window") for end in window)
    return rows.iloc[first : last + 1]
