"""The table that sets several fits side by side.

`compare` turns each fit into a `Column`. Each coefficient then takes two lines of the table: its
estimates, and below them their standard errors or intervals. `footer.py` has the rows beneath
those. A coefficient is *excluded* from an average if no candidate with weight has it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_fraction, counted
from ..exceptions import MamissError
from ..report.formats import Report, TextTable
from ..report.layout import Layout
from .column import Column
from .footer import control_rows, fact_rows, own_rows
from .statsmodels_column import statsmodels_column
from .validation.comparison import compare_validations


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    stars: bool = False,
    eform: bool = False,
    ci: bool = False,
    alpha: float = 0.05,
    keep: Any = None,
    drop: Any = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    controls: Mapping[str, Any] | None = None,
    rows: Mapping[str, Any] | None = None,
) -> Report:
    """Put fits side by side, with their estimates, standard errors, rows used, R² and methods.

    Parameters
    ----------
    results : dict or list
        Results of mamiss, of its bootstrap or ``get_margeff``, or of statsmodels. The keys head
        the columns. Validations are ranked by their scores, on the rows that they all predict;
        only `ci`, `alpha`, `labels` and `digits` apply to them.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01. For a bootstrap, a star means that the percentile
        interval at that level excludes zero, and three stars need at least 199 draws.
    eform : bool
        Show odds ratios (logit link), rate ratios (log link) or hazard ratios. Marginal effects
        stay as they are.
    ci : bool
        Show intervals in place of standard errors.
    alpha : float
        The intervals have the level ``1 - alpha``.
    keep, drop, labels, digits
        As in `ModelAverageResults.summary`.
    controls : dict, optional
        Sets of controls, each of which gets one row of "yes" and "no" in place of its
        coefficients, as in ``{"Family background": ["meduc", "feduc"]}``. Name them as in `keep`.
    rows : dict, optional
        Rows of your own, as in ``{"Sample": ["All", "Men"]}``. Each has a value for every fit,
        either as a list or as a dict by the columns' headings.

    Returns
    -------
    statsmodels Summary
        Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.

    Examples
    --------
    >>> from mamiss import ModelAverage, compare, datasets
    >>> data = datasets.zhang2013(a=-1, rng=0).data
    >>> fits = {
    ...     how: ModelAverage.from_formula("y ~ .", data, missing=how).fit()
    ...     for how in ("drop", "available")
    ... }
    >>> "Rows used" in compare(fits).as_text()
    True
    """
    if isinstance(results, list | tuple):
        results = {f"({number})": fit for number, fit in enumerate(results, start=1)}
    if not isinstance(results, Mapping) or not results:
        raise MamissError("compare needs a dict or list of results, such as {'OLS': fit}.")
    check_fraction("alpha", alpha)
    layout = Layout(keep, drop, labels, digits)

    if any(hasattr(fit, "__mamiss_validation__") for fit in results.values()):
        if controls is not None or rows is not None:
            raise MamissError("controls and rows belong to a table of estimates. Leave them out.")
        return compare_validations(results, layout, ci=ci, alpha=alpha)

    columns = {
        heading: _column_of(fit, str(heading), alpha=alpha, eform=eform)
        for heading, fit in results.items()
    }
    frames = [column.frame for column in columns.values()]
    yes_no_rows, control_names = control_rows(controls, list(columns.values()))
    listed_names, unlisted_notes = _choose_coefficients(frames, control_names, layout)

    estimate_rows = []
    for label, name in listed_names.items():
        estimates = [_estimate_cell(frame, name, layout, stars=stars) for frame in frames]
        errors = [_error_cell(frame, name, layout, ci=ci) for frame in frames]
        estimate_rows.append([label, *estimates])
        estimate_rows.append(["", *errors])
    footer = [
        *yes_no_rows,
        *own_rows(rows, list(results), layout),
        *fact_rows(list(columns.values()), layout),
    ]

    alignment = "l" + "r" * len(columns)
    header = ["", *map(str, results)]
    table = TextTable(estimate_rows + footer, alignment, header, footer=len(footer), wraps=True)
    legend = _legend(stars=stars, eform=eform, ci=ci, alpha=alpha)
    return Report([table], [*legend, *_caveats(columns), *unlisted_notes])


def _choose_coefficients(
    frames: Sequence[pd.DataFrame], control_names: set[str], layout: Layout
) -> tuple[pd.Series, list[str]]:
    """Return the names of the coefficients to list, and notes on those that are left out.

    The names are indexed by the labels under which they are printed. Those in `control_names` have
    a row of "yes" and "no" instead, and are listed only if `keep` asks for them.
    """
    names = list(dict.fromkeys(name for frame in frames for name in frame.index))
    estimated_names: set[Any] = set()
    for frame in frames:
        estimated_names.update(frame.index[frame["coef"].notna()])
        if "weight" in frame:
            # A coefficient that has weight but no estimate, as under separation, is not excluded.
            estimated_names.update(frame.index[frame["weight"] > 0])

    is_excluded = np.array([name not in estimated_names for name in names], dtype=bool)
    if layout.keep is None and control_names:
        layout = layout.also_dropping(control_names)
    shown, notes = layout.rows(pd.DataFrame({"name": names}, index=names), is_excluded)
    listed_names = shown["name"]
    if layout.keep is not None:
        return listed_names, notes

    # Wide fits exclude thousands of coefficients, and one that no fit has tells the reader nothing.
    excluded_names = [name for name in listed_names if name not in estimated_names]
    if excluded_names:
        n_unlisted = counted(len(excluded_names), "coefficient")
        notes.append(f"Not listed: {n_unlisted} excluded from every fit, or without an estimate.")
    return listed_names[~listed_names.isin(excluded_names)], notes


def _estimate_cell(frame: pd.DataFrame, name: Any, layout: Layout, *, stars: bool) -> str:
    """Return one fit's estimate of a coefficient as text, which is blank if the fit lacks it."""
    if name not in frame.index:
        return ""
    row = frame.loc[name]

    # A bootstrap's frame has no weights. Its NaN marks an excluded or inestimable coefficient.
    is_excluded = row["weight"] == 0 if "weight" in frame else np.isnan(row["coef"])
    if is_excluded:
        return "excluded"
    if np.isnan(row["coef"]):
        return "no estimate"

    n_stars = int(row["stars"]) if stars else 0
    return layout.number(row["coef"]) + "*" * n_stars


def _error_cell(frame: pd.DataFrame, name: Any, layout: Layout, *, ci: bool) -> str:
    """Return the standard error or the interval that stands below an estimate, as text."""
    if name not in frame.index:
        return ""
    row = frame.loc[name]
    if np.isnan(row["std_err"]):
        return ""
    if ci:
        return f"[{layout.number(row['ci_lower'])}, {layout.number(row['ci_upper'])}]"
    return f"({layout.number(row['std_err'])})"


def _legend(*, stars: bool, eform: bool, ci: bool, alpha: float) -> Iterator[str]:
    """Yield the notes that say what the cells of the table hold."""
    if ci:
        yield f"{100 * (1 - alpha):g}% intervals in brackets."
    else:
        yield "Standard errors in parentheses."
    if eform:
        yield "Coefficients are exponentiated: odds, rate or hazard ratios."
    if stars:
        yield "Stars mark p < 0.1 (*), p < 0.05 (**) and p < 0.01 (***)."


def _caveats(columns: Mapping[str, Column]) -> Iterator[str]:
    """Yield the caveats on the comparison as a whole, and then those of each fit."""
    if any(column.has_uncalibrated_errors for column in columns.values()):
        yield "Errors of optional terms can be far off, unless they are calibrated."
    if any(column.is_corrected for column in columns.values()):
        yield "Calibrated tests and intervals are corrected for the shrinkage of averaging."

    yield from _reference_caveats(columns)

    for heading, column in columns.items():
        for note in column.notes:
            yield f"{heading}: {note}"


def _reference_caveats(columns: Mapping[str, Column]) -> Iterator[str]:
    """Yield a note for each categorical whose reference level differs between the fits.

    Its coefficients share rows of the table, but cannot be compared.
    """
    references: dict[str, dict[str, Any]] = {}
    for heading, column in columns.items():
        for categorical, level in column.reference_levels.items():
            references.setdefault(categorical, {})[heading] = level

    for categorical, level_by_fit in references.items():
        distinct_levels = {str(level) for level in level_by_fit.values()}
        if len(distinct_levels) > 1:
            details = ", ".join(f"{level} in {heading}" for heading, level in level_by_fit.items())
            yield f"The reference level of {categorical} differs: {details}."


def _column_of(fit: Any, heading: str, *, alpha: float, eform: bool) -> Column:
    if hasattr(fit, "__mamiss_column__"):
        return fit.__mamiss_column__(alpha, eform)
    return statsmodels_column(fit, heading, alpha=alpha, eform=eform)
