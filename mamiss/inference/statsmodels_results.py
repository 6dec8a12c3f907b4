"""Results of statsmodels that hold a covariance and degrees of freedom of our own, for `refit`.

A model's ``fit`` returns its results inside a wrapper, through which nothing can be set. So the
results are built again here from the fit's estimates, and wrapped last. Import this module on use,
since the models of statsmodels are slow to import.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.regression.linear_model import (
    OLS,
    OLSResults,
    RegressionResults,
    RegressionResultsWrapper,
)

from ..arrays import Floats

# GLM.fit sets these on its results, and their summary reads some of them.
_GLM_FIT_ATTRIBUTES = ("method", "mle_settings", "fit_history", "converged")


class OLSResultsWithoutFTest(OLSResults):
    """OLS results whose covariance has NaN, on which the summary's F test would raise an error."""

    fvalue = np.nan
    f_pvalue = np.nan


class WLSResultsWithoutFTest(RegressionResults):
    """WLS results whose covariance has NaN, on which the summary's F test would raise an error."""

    fvalue = np.nan
    f_pvalue = np.nan


def with_errors(
    fitted: Any, cov_type: str, cov_kwds: dict[str, Any], covariance: Floats | None, df: float
) -> Any:
    """Return the results of a fitted OLS, WLS or GLM, with other standard errors.

    Parameters
    ----------
    fitted : statsmodels results
        What the model's ``fit`` returned.
    cov_type, cov_kwds : str and dict
        The kind of covariance, as statsmodels spells it.
    covariance : ndarray of shape (n_params, n_params) or None
        A matrix that replaces the one that statsmodels computes.
    df : float
        If it is finite, tests use the t distribution with these degrees of freedom.
    """
    model = fitted.model
    params = np.asarray(fitted.params)
    normalized_cov = np.asarray(fitted.normalized_cov_params)

    if isinstance(model, GLM):
        results = GLMResults(
            model, params, normalized_cov, fitted.scale, cov_type=cov_type, cov_kwds=cov_kwds
        )
        for name in _GLM_FIT_ATTRIBUTES:
            setattr(results, name, getattr(fitted, name))
        wrapper = GLMResultsWrapper
    else:
        results_class = _linear_results_class(model, covariance)
        results = results_class(model, params, normalized_cov, cov_type=cov_type, cov_kwds=cov_kwds)
        wrapper = RegressionResultsWrapper

    if covariance is not None:
        results.cov_params_default = covariance
    if np.isfinite(df):
        results.use_t = True
        results.df_resid_inference = df
    return wrapper(results)


def _linear_results_class(model: Any, covariance: Floats | None) -> type[RegressionResults]:
    """Return the class for the results of an OLS or WLS `model` with this covariance."""
    has_nan = covariance is not None and np.isnan(covariance).any()
    if isinstance(model, OLS):
        return OLSResultsWithoutFTest if has_nan else OLSResults
    return WLSResultsWithoutFTest if has_nan else RegressionResults
