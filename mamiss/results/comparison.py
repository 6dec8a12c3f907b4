"""The table that sets several fits side by side.

`compare` turns each fit into a `Column`. Results of mamiss describe themselves, and those of
statsmodels are read here. Each coefficient then takes two lines of the table: its estimates, and
below them their standard errors or intervals. A coefficient is *excluded* from an average if no
candidate with weight has it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_fraction, counted
from ..exceptions import MamissError
from ..fitting.family import Family
from ..report.formats import Report, TextTable
from ..report.layout import Layout
from ..report.tables import as_ratios_if_eform
from .column import STAR_LEVELS, Column, basic_facts
from .validation.comparison import compare_validations

# What an object must have to be read as the results of statsmodels.
_STATSMODELS_MEMBERS = ("params", "bse", "pvalues", "conf_int", "model")

# The links of the statsmodels classes that have no family to ask. They decide whether
# exponentiated coefficients are ratios.
_LINK_OF_MODEL_CLASS = {
    "Logit": "logit",
    "Poisson": "log",
    "NegativeBinomial": "log",
    "NegativeBinomialP": "log",
    "GeneralizedPoisson": "log",
    "Probit": "probit",
    "PHReg": "hazard",
}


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
) -> Report:
    """Put fits side by side, with their estimates, standard errors, rows used and methods.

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
        return compare_validations(results, layout, ci=ci, alpha=alpha)

    columns = {
        heading: _column_of(fit, str(heading), alpha=alpha, eform=eform)
        for heading, fit in results.items()
    }
    frames = [column.frame for column in columns.values()]
    listed_names, unlisted_notes = _choose_coefficients(frames, layout)

    estimate_rows = []
    for label, name in listed_names.items():
        estimates = [_estimate_cell(frame, name, layout, stars=stars) for frame in frames]
        errors = [_error_cell(frame, name, layout, ci=ci) for frame in frames]
        estimate_rows.append([label, *estimates])
        estimate_rows.append(["", *errors])
    fact_rows = _fact_rows(list(columns.values()), layout)

    alignment = "l" + "r" * len(columns)
    header = ["", *map(str, results)]
    table = TextTable(estimate_rows + fact_rows, alignment, header, footer=len(fact_rows))
    legend = _legend(stars=stars, eform=eform, ci=ci, alpha=alpha)
    return Report([table], [*legend, *_caveats(columns), *unlisted_notes])


def _choose_coefficients(
    frames: Sequence[pd.DataFrame], layout: Layout
) -> tuple[pd.Series, list[str]]:
    """Return the names of the coefficients to list, and notes on those that are left out.

    The names are indexed by the labels under which they are printed.
    """
    names = list(dict.fromkeys(name for frame in frames for name in frame.index))
    estimated_names: set[Any] = set()
    for frame in frames:
        estimated_names.update(frame.index[frame["coef"].notna()])
        if "weight" in frame:
            # A coefficient that has weight but no estimate, as under separation, is not excluded.
            estimated_names.update(frame.index[frame["weight"] > 0])

    is_excluded = np.array([name not in estimated_names for name in names], dtype=bool)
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


def _fact_rows(columns: Sequence[Column], layout: Layout) -> list[list[str]]:
    """Return the rows below the estimates: one for each fact that any of the fits gives."""
    facts_by_fit = [
        {**column.facts, "Response": layout.name(column.facts["Response"])} for column in columns
    ]
    titles = dict.fromkeys(title for facts in facts_by_fit for title in facts)

    rows = []
    for title in titles:
        cells = [facts.get(title, "") for facts in facts_by_fit]
        rows.append([title, *cells])
    return rows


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
        yield "Calibrated stars and intervals are corrected for the shrinkage of averaging."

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
    """Return the column that shows a fit of mamiss or statsmodels, and refuse anything else."""
    if hasattr(fit, "__mamiss_column__"):
        return fit.__mamiss_column__(alpha, eform)

    if not all(hasattr(fit, member) for member in _STATSMODELS_MEMBERS):
        raise MamissError(
            f"{heading!r} is a {type(fit).__name__}, not the results of a mamiss or statsmodels "
            "fit. If it is a model, call .fit() first. For statsmodels' marginal effects, fit that "
            "one formula in mamiss, and use its get_margeff()."
        )
    if np.ndim(fit.params) != 1:
        raise MamissError(
            f"{heading!r} has several equations, and a column can show only one. Leave it out of "
            "compare(), and print its own summary()."
        )
    frame = _statsmodels_estimates(fit, alpha=alpha, eform=eform)
    return Column(frame, _statsmodels_facts(fit))


def _statsmodels_estimates(fit: Any, *, alpha: float, eform: bool) -> pd.DataFrame:
    """Return the estimates of a statsmodels fit, in the form of `Column.frame`."""
    model = fit.model
    lower, upper = np.asarray(fit.conf_int(alpha)).T
    pvalues = np.asarray(fit.pvalues)
    frame = pd.DataFrame(
        {
            "coef": np.asarray(fit.params),
            "std_err": np.asarray(fit.bse),
            "ci_lower": lower,
            "ci_upper": upper,
            "stars": sum(pvalues < level for level in STAR_LEVELS),
        },
        index=getattr(fit.params, "index", model.exog_names),
    )

    model_class = type(model).__name__
    if model_class == "MixedLM":
        # Only the fixed effects are shown, since the other `params` are the random effects'
        # covariances divided by the residual variance.
        frame = frame[: model.k_fe]

    if hasattr(model, "family"):
        link = Family(model.family).link.name
    else:
        link = _LINK_OF_MODEL_CLASS.get(model_class, "identity")

    # A dispersion parameter follows the coefficients, and must not be exponentiated.
    n_coefficients = np.shape(model.exog)[1] if eform else len(frame)
    coefficients = as_ratios_if_eform(frame[:n_coefficients].copy(), link, eform)
    return pd.concat([coefficients, frame[n_coefficients:]])


def _statsmodels_facts(fit: Any) -> dict[str, str]:
    """Return the lines that stand below the estimates of a statsmodels fit."""
    model = fit.model
    n_rows_used = len(model.endog)
    # Only a model that was built from a formula keeps the frame that it was given.
    n_rows_given = len(getattr(model.data, "frame", ()))
    return basic_facts(
        response=str(model.endog_names),
        n_rows=n_rows_used,
        method=type(model).__name__,
        missing="drop" if n_rows_given > n_rows_used else "",
        errors=getattr(fit, "cov_type", ""),
    )
