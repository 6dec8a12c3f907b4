"""The rows beneath the estimates in the table that `compare` prints.

Each function returns rows of text, which have a title and then a cell for each fit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..checks import counted, listing
from ..exceptions import MamissError
from ..inference.goodness import MEAN_TITLE
from ..report.formats import format_fixed
from ..report.layout import Layout
from ..report.names import matching_positions, variables_of
from .column import Column

# The figures of fit stand after this many facts, which are the response and the rows used.
_FACTS_BEFORE_FIGURES = 2
# A fit states these facts only if they are unusual. Beside such a fit, the others need them too.
_UNSTATED_FACTS = {"Estimates": "coefficients"}


def control_rows(
    controls: Mapping[str, Any] | None, columns: Sequence[Column]
) -> tuple[list[list[str]], set[str]]:
    """Return a row for each set of controls, and the coefficients for which those rows stand.

    A cell says "yes" if the fit has every term of the set, "no" if it has none, and else "some".
    An absorbed effect counts as the categorical of the same name.
    """
    _check_is_dict("controls", controls, example="{'Region': 'C(region)'}")
    names_by_fit = [
        [*column.frame.index, *(f"C({name})" for name in column.absorbed)] for column in columns
    ]
    all_names = list(dict.fromkeys(name for names in names_by_fit for name in names))
    coefficient_names = {name for column in columns for name in column.frame.index}
    terms_by_fit = [set(map(variables_of, names)) for names in names_by_fit]

    rows = []
    control_names: set[str] = set()
    for title, requested in (controls or {}).items():
        positions = matching_positions(all_names, requested, "controls")
        terms = {variables_of(all_names[j]) for j in positions}
        control_names.update(name for name in coefficient_names if variables_of(name) in terms)
        rows.append([str(title), *(_yes_or_no(terms, own_terms) for own_terms in terms_by_fit)])
    return rows, control_names


def _yes_or_no(terms: set[str], terms_of_fit: set[str]) -> str:
    if terms.isdisjoint(terms_of_fit):
        return "no"
    return "yes" if terms <= terms_of_fit else "some"


def own_rows(
    rows: Mapping[str, Any] | None, headings: Sequence[Any], layout: Layout
) -> list[list[str]]:
    """Return the user's own rows. `headings` are the keys of the fits."""
    _check_is_dict("rows", rows, example="{'Sample': ['All', 'Men']}")
    return [
        [str(title), *(_cell(value, layout) for value in _values_by_fit(title, values, headings))]
        for title, values in (rows or {}).items()
    ]


def _values_by_fit(title: str, values: Any, headings: Sequence[Any]) -> list[Any]:
    if isinstance(values, pd.Series) and values.index.isin(headings).any():
        values = values.to_dict()
    if isinstance(values, Mapping):
        unknown_headings = [heading for heading in values if heading not in headings]
        if unknown_headings:
            raise MamissError(
                f"The row {title!r} names {listing(unknown_headings)}, which heads no column. "
                f"Choose among {listing(headings, most=10)}."
            )
        return [values.get(heading) for heading in headings]

    if not pd.api.types.is_list_like(values):
        return [values] * len(headings)
    values = list(values)
    if len(values) != len(headings):
        raise MamissError(
            f"The row {title!r} has {counted(len(values), 'value')} for "
            f"{counted(len(headings), 'fit')}. Give one for each, with None for a blank."
        )
    return values


def _cell(value: Any, layout: Layout) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Real):
        # A whole number may be a year, so it gets no separator.
        number = float(value)
        return f"{number:.0f}" if number.is_integer() else layout.number(number)
    return " ".join(str(value).split())


def _check_is_dict(option: str, value: Any, example: str) -> None:
    if value is not None and not isinstance(value, Mapping):
        raise MamissError(f"{option} must be a dict by the rows' titles, such as {example}.")


def fact_rows(columns: Sequence[Column], layout: Layout) -> list[list[str]]:
    """Return a row for each fact, and for each figure of fit, that any of the fits gives."""
    facts = [
        {**column.facts, "Response": layout.name(column.facts["Response"])} for column in columns
    ]
    figures = [
        {
            title: layout.number(value) if title == MEAN_TITLE else format_fixed(value)
            for title, value in column.figures.items()
        }
        for column in columns
    ]
    rows = _rows_by_title(facts)
    rows[_FACTS_BEFORE_FIGURES:_FACTS_BEFORE_FIGURES] = _rows_by_title(figures)
    return rows


def _rows_by_title(cells_by_fit: Sequence[Mapping[str, str]]) -> list[list[str]]:
    titles = dict.fromkeys(title for cells in cells_by_fit for title in cells)
    return [
        [title, *(cells.get(title, _UNSTATED_FACTS.get(title, "")) for cells in cells_by_fit)]
        for title in titles
    ]
