"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import MamissError
from ..fitting.family import Family
from ..inference.notes.footnotes import overdispersion
from ..report.formats import Block, Report, number
from ..report.tables import on_scale
from .average import ModelAverageResults
from .bootstrap import BootstrapResults

_FACTS = ("Response", "Rows used", "Method", "Missing", "Std. errors")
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
    results: Mapping[str, Any] | Sequence[Any], *, stars: bool = False, eform: bool = False
) -> Report:
    """Put fits side by side: estimates, standard errors, rows used and method.

    Parameters
    ----------
    results : dict or list
        Results of mamiss, of its bootstrap or of statsmodels. The keys head the
        columns.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01. For a bootstrap, a star means that
        the percentile interval at that level excludes zero; three need 199 draws.
    eform : bool
        Show odds ratios (logit link), rate ratios (log link) or hazard ratios.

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
    columns = [_column(str(name), fit, eform) for name, fit in results.items()]
    names = dict.fromkeys(name for frame, _ in columns for name in frame.index)
    # Wide fits exclude thousands of coefficients; those that no fit has say nothing.
    estimated = {name for frame, _ in columns for name in frame.index[frame["coef"].notna()]}
    rows = []
    for name in (name for name in names if name in estimated):
        cells = [_cells(frame, name, stars) for frame, _ in columns]
        rows += [[str(name), *(top for top, _ in cells)], ["", *(under for _, under in cells)]]
    known = dict.fromkeys(fact for _, facts in columns for fact in facts)
    rows += [[fact, *(facts.get(fact, "") for _, facts in columns)] for fact in known]
    table = Block(rows, "l" + "r" * len(columns), ["", *map(str, results)], footer=len(known))
    notes = ["Standard errors in parentheses."]
    notes += ["Estimates are exponentiated: odds, rate or hazard ratios."] * eform
    notes += ["Stars mark p < 0.1 (*), p < 0.05 (**) and p < 0.01 (***)."] * stars
    if any(
        isinstance(fit, ModelAverageResults)
        and len(fit._roster.terms) > 1
        and fit._inference.se != "calibrated"
        for fit in results.values()
    ):
        notes.append(
            "Errors of optional terms can be far off, unless they come from fit(se='calibrated')."
        )
    for name, fit in results.items():
        if isinstance(fit, ModelAverageResults):
            notes += [f"{name}: {note}" for note in overdispersion(fit._setup, fit._inference)]
    if len(estimated) < len(names):
        notes.append(f"Not listed: {len(names) - len(estimated):,} excluded from every fit.")
    return Report([table], notes)


def _cells(frame: pd.DataFrame, name: Any, stars: bool) -> tuple[str, str]:
    if name not in frame.index:
        return "", ""
    coef, error, marks = frame.loc[name, ["coef", "std_err", "stars"]]
    excluded = np.isnan(coef) or ("weight" in frame and frame.loc[name, "weight"] == 0)
    top = "excluded" if excluded else number(coef) + "*" * int(marks * stars)
    return top, number(error) and f"({number(error)})"


def _column(name: str, fit: Any, eform: bool) -> tuple[pd.DataFrame, dict[str, str]]:
    levels = (0.1, 0.05, 0.01)
    if isinstance(fit, BootstrapResults):
        frame, plan, errors = fit.summary_frame(eform=eform), fit._plan, "bootstrap"
        frame["stars"] = sum(
            np.sign(fit.conf_int(alpha)).prod(axis=1, skipna=False) > 0
            for alpha in levels
            if (len(fit.draws) + 1) * alpha >= 2
        )
    elif isinstance(fit, ModelAverageResults):
        frame, plan, inference = fit.summary_frame(eform=eform), fit._setup.plan, fit._inference
        errors = inference.covariance.label + ", calibrated" * (inference.se == "calibrated")
        errors = errors if inference.has_errors else "none"
        frame["stars"] = sum(frame["p_value"] < alpha for alpha in levels)
    else:
        return _statsmodels_column(name, fit, eform, levels)
    method = f"{plan.criterion.label} {'selection' if plan.select else 'average'}"
    facts = [fit.model.endog_names, f"{fit.nobs:,}", method, plan.strategy.label, errors]
    return frame, dict(zip(_FACTS, facts, strict=True)) | fit._sampling


def _statsmodels_column(
    name: str, fit: Any, eform: bool, levels: Sequence[float]
) -> tuple[pd.DataFrame, dict[str, str]]:
    if not all(hasattr(fit, member) for member in ("params", "bse", "pvalues", "model")):
        raise MamissError(
            f"{name!r} is a {type(fit).__name__}, not the results of a mamiss or statsmodels fit. "
            "If it is a model, call .fit() first."
        )
    model = fit.model
    if np.ndim(fit.params) != 1:
        raise MamissError(f"{name!r} has several equations, and a column can show only one.")
    columns = {
        "coef": np.asarray(fit.params),
        "std_err": np.asarray(fit.bse),
        "stars": sum(np.asarray(fit.pvalues) < alpha for alpha in levels),
    }
    frame = pd.DataFrame(columns, getattr(fit.params, "index", model.exog_names))
    kind = type(model).__name__
    link = _DISCRETE_LINKS.get(kind, "identity")
    if hasattr(model, "family"):
        link = Family(model.family).link_name
    dropped = len(getattr(model.data, "frame", ())) > len(model.endog)
    errors = getattr(fit, "cov_type", "")
    facts = [
        str(model.endog_names),
        f"{len(model.endog):,}",
        kind,
        "drop" if dropped else "",
        errors,
    ]
    slopes = np.shape(model.exog)[1] if eform else len(frame)  # a dispersion comes after them
    return pd.concat([on_scale(frame[:slopes].copy(), link, eform), frame[slopes:]]), dict(
        zip(_FACTS, facts, strict=True)
    )
