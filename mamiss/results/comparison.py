"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_fraction
from ..exceptions import MamissError
from ..fitting.family import Family
from ..report.formats import Report, TextTable
from ..report.layout import Layout
from ..report.tables import on_scale
from .column import STAR_LEVELS, Column, usual_facts
from .validation.comparison import compare_validations

_DISCRETE_LINKS = {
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
    """Put fits side by side: estimates, standard errors, rows used and method.

    Parameters
    ----------
    results : dict or list
        Results of mamiss, of its bootstrap or ``get_margeff``, or of statsmodels. The keys head
        the columns. Validations are ranked by their scores, on the rows that they all predict;
        only `ci`, `alpha`, `labels` and `digits` apply to them.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01. For a bootstrap, a star means that
        the percentile interval at that level excludes zero; three need 199 draws.
    eform : bool
        Show odds ratios (logit link), rate ratios (log link) or hazard ratios. Marginal effects
        stay as they are.
    ci : bool
        Show intervals, at the level ``1 - alpha``, in place of standard errors.
    alpha : float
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
        results = {f"({i})": fit for i, fit in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise MamissError("compare needs a dict or list of results, such as {'OLS': fit}.")
    check_fraction("alpha", alpha)
    layout = Layout(keep, drop, labels, digits)
    if any(hasattr(fit, "__mamiss_validation__") for fit in results.values()):
        return compare_validations(results, alpha if ci else None, layout)
    columns = {name: _column(str(name), fit, eform, alpha) for name, fit in results.items()}
    frames = [column.frame for column in columns.values()]
    names = list(dict.fromkeys(name for frame in frames for name in frame.index))
    # Wide fits exclude thousands of coefficients; those that no fit has say nothing.
    estimated = {name for frame in frames for name in frame.index[frame["coef"].notna()]}
    everything = pd.DataFrame({"name": names}, names)
    shown, unlisted = layout.rows(everything, [name not in estimated for name in names])
    idle = [name for name in shown["name"] if name not in estimated and keep is None]
    rows = []
    for label, name in shown["name"][~shown["name"].isin(idle)].items():
        cells = [_cells(frame, name, stars, ci, layout) for frame in frames]
        rows += [[label, *(top for top, _ in cells)], ["", *(under for _, under in cells)]]
    each = [{**c.facts, "Response": layout.name(c.facts["Response"])} for c in columns.values()]
    known = dict.fromkeys(fact for facts in each for fact in facts)
    rows += [[fact, *(facts.get(fact, "") for facts in each)] for fact in known]
    table = TextTable(rows, "l" + "r" * len(columns), ["", *map(str, results)], footer=len(known))
    notes = [
        f"{100 * (1 - alpha):g}% intervals in brackets."
        if ci
        else "Standard errors in parentheses."
    ]
    notes += ["Coefficients are exponentiated: odds, rate or hazard ratios."] * eform
    notes += ["Stars mark p < 0.1 (*), p < 0.05 (**) and p < 0.01 (***)."] * stars
    notes += [*_caveats(columns), *unlisted]
    if idle:
        notes.append(f"Not listed: {len(idle):,} excluded from every fit.")
    return Report([table], notes)


def _caveats(columns: Mapping[str, Column]) -> Iterator[str]:
    if any(column.uncalibrated for column in columns.values()):
        yield "Errors of optional terms can be far off, unless they are calibrated."
    if any(column.corrected for column in columns.values()):
        yield "Calibrated stars and intervals are corrected for the shrinkage of averaging."
    # Levels that share a row are not comparable if each fit measures them from another.
    references: dict[str, dict[str, Any]] = {}
    for name, column in columns.items():
        for label, level in column.references.items():
            references.setdefault(label, {})[name] = level
    for label, levels in references.items():
        if len(set(map(str, levels.values()))) > 1:
            each = ", ".join(f"{level} in {name}" for name, level in levels.items())
            yield f"The reference level of {label} differs: {each}."
    for name, column in columns.items():
        yield from (f"{name}: {note}" for note in column.notes)


def _cells(
    frame: pd.DataFrame, name: Any, stars: bool, ci: bool, layout: Layout
) -> tuple[str, str]:
    if name not in frame.index:
        return "", ""
    row, number = frame.loc[name], layout.number
    excluded = row["weight"] == 0 if "weight" in frame else np.isnan(row["coef"])
    top = "excluded" if excluded else number(row["coef"]) + "*" * int(row["stars"] * stars)
    if np.isnan(row["std_err"]):
        return top, ""
    return (
        top,
        f"[{number(row['ci_lower'])}, {number(row['ci_upper'])}]"
        if ci
        else f"({number(row['std_err'])})",
    )


def _column(name: str, fit: Any, eform: bool, alpha: float) -> Column:
    if hasattr(fit, "__mamiss_column__"):
        return fit.__mamiss_column__(alpha, eform)
    if not all(
        hasattr(fit, member) for member in ("params", "bse", "pvalues", "conf_int", "model")
    ):
        raise MamissError(
            f"{name!r} is a {type(fit).__name__}, not the results of a mamiss or statsmodels fit. "
            "If it is a model, call .fit() first. For statsmodels' marginal effects, fit that one "
            "formula in mamiss, and use its get_margeff()."
        )
    model = fit.model
    if np.ndim(fit.params) != 1:
        raise MamissError(f"{name!r} has several equations, and a column can show only one.")
    columns = {
        "coef": np.asarray(fit.params),
        "std_err": np.asarray(fit.bse),
        **dict(zip(("ci_lower", "ci_upper"), np.asarray(fit.conf_int(alpha)).T, strict=True)),
        "stars": sum(np.asarray(fit.pvalues) < level for level in STAR_LEVELS),
    }
    frame = pd.DataFrame(columns, getattr(fit.params, "index", model.exog_names))
    kind = type(model).__name__
    if kind == "MixedLM":  # its variances are held as ratios to the residual one
        frame = frame[: model.k_fe]
    link = _DISCRETE_LINKS.get(kind, "identity")
    if hasattr(model, "family"):
        link = Family(model.family).link.name
    dropped = len(getattr(model.data, "frame", ())) > len(model.endog)
    errors = getattr(fit, "cov_type", "")
    facts = usual_facts(str(model.endog_names), len(model.endog), kind, "drop" * dropped, errors)
    slopes = np.shape(model.exog)[1] if eform else len(frame)  # a dispersion comes after them
    return Column(pd.concat([on_scale(frame[:slopes].copy(), link, eform), frame[slopes:]]), facts)
