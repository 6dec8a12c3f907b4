"""The results of a statsmodels fit, as a column of the table that `compare` prints."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import MamissError
from ..fitting.family import Family
from ..inference.goodness import MEAN_TITLE
from ..report.tables import as_ratios_if_eform
from .column import STAR_LEVELS, Column, basic_facts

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
# These classes have a response with levels or censored times, which has no mean.
_CLASSES_WITHOUT_MEAN = ("OrderedModel", "PHReg")
# The members of a model that hold its rows' weights.
_WEIGHTS_OF_CLASS = {"WLS": ("weights",), "GLM": ("freq_weights", "var_weights", "n_trials")}


def statsmodels_column(fit: Any, heading: str, *, alpha: float, eform: bool) -> Column:
    """Return the column that shows a fit of statsmodels, and refuse anything else."""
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
    return Column(frame, _statsmodels_facts(fit), _statsmodels_figures(fit))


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


def _statsmodels_figures(fit: Any) -> dict[str, float]:
    """Return the mean response and R², defined as for an average so that the two compare."""
    model = fit.model
    model_class = type(model).__name__
    figures = {}
    if model_class not in _CLASSES_WITHOUT_MEAN:
        row_weights = np.ones(len(model.endog))
        for name in _WEIGHTS_OF_CLASS.get(model_class, ()):
            row_weights = row_weights * getattr(model, name)
        figures[MEAN_TITLE] = np.average(model.endog, weights=row_weights)

    if model_class in ("OLS", "WLS"):
        figures["R²"] = 1 - fit.ssr / fit.centered_tss
    elif model_class == "GLM":
        title = "R²" if Family(model.family).linear else "Pseudo R²"
        figures[title] = 1 - fit.deviance / fit.null_deviance
    elif model_class in ("Logit", "Probit", "OrderedModel"):
        # For single cases, McFadden's R² is the share of the deviance. For counts it is not.
        figures["Pseudo R²"] = fit.prsquared
    return figures
