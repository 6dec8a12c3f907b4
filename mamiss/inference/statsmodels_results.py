"""Results of statsmodels that hold a covariance and degrees of freedom of our own.

A model's ``fit`` returns its results inside a wrapper, through which nothing can be set. So they
are built here from the fit's estimates, and wrapped last. Import this module on use, since the
models of statsmodels are slow to import.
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


class OLSResultsWithoutFTest(OLSResults):
    """Results whose covariance has NaN, on which the summary's F test would raise an error."""

    fvalue = f_pvalue = np.nan


class WLSResultsWithoutFTest(RegressionResults):
    """The same for weighted least squares."""

    fvalue = f_pvalue = np.nan


def with_errors(
    fitted: Any, cov_type: str, cov_kwds: dict[str, Any], covariance: Floats | None, df: float
) -> Any:
    """Return the `fitted` OLS, WLS or GLM with errors of this `cov_type`.

    A `covariance` replaces the one that statsmodels computes. With a finite `df`, tests use t.
    """
    model = fitted.model
    estimates = model, np.asarray(fitted.params), np.asarray(fitted.normalized_cov_params)
    if isinstance(model, GLM):
        results = GLMResults(*estimates, fitted.scale, cov_type=cov_type, cov_kwds=cov_kwds)
        for name in ("method", "mle_settings", "fit_history", "converged"):
            setattr(results, name, getattr(fitted, name))
        wrapper = GLMResultsWrapper
    else:
        if covariance is not None and np.isnan(covariance).any():
            kind = OLSResultsWithoutFTest if isinstance(model, OLS) else WLSResultsWithoutFTest
        else:
            kind = OLSResults if isinstance(model, OLS) else RegressionResults
        results = kind(*estimates, cov_type=cov_type, cov_kwds=cov_kwds)
        wrapper = RegressionResultsWrapper
    if covariance is not None:
        results.cov_params_default = covariance
    if np.isfinite(df):
        results.use_t = True
        results.df_resid_inference = df
    return wrapper(results)
