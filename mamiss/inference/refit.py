"""Parts of a fit, refitted as real statsmodels results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..design.model_data import Dataset
from ..exceptions import MamissError
from ..fitting.covariance import Covariance
from ..fitting.fits import Status
from ..pipeline import Estimate


def refit_candidate(
    dataset: Dataset, estimate: Estimate, position: int, covariance: Covariance
) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import OLS, WLS

    fits, sample = estimate.fits, estimate.sample
    if not fits.ok[position]:
        raise MamissError(
            f"That candidate has no fit: it is {Status(fits.status[position]).label}. "
            "See candidate_table for those that do."
        )
    problem, design = fits.problem, sample.design
    rows = np.sort(problem.rows[problem.positions(problem.row_sets(fits.mask[[position]])[0][0])])
    columns = np.sort(estimate.columns[fits.kept[position]])
    index = dataset.index[dataset.used[rows]]
    exog = pd.DataFrame(design.X[np.ix_(rows, columns)], index, [design.names[j] for j in columns])
    endog = pd.Series(sample.y[rows], index, name=dataset.response.factor.label)
    weights, offset = (design.var_weights * sample.row_weights)[rows], design.offset[rows]

    keywords = dict(covariance.keywords)
    if covariance.groups is not None:
        keywords["groups"] = covariance.groups[rows].squeeze()
    how = {"cov_type": covariance.kind, "cov_kwds": keywords or None}
    if sample.family.linear:
        endog -= offset
        return (WLS(endog, exog, weights) if (weights != 1).any() else OLS(endog, exog)).fit(**how)
    start = estimate.padded(problem.basis.params(fits.params[position]))[columns]
    if design.trials is not None:
        trials = design.trials[rows]
        endog = pd.DataFrame({"successes": endog * trials, "failures": (1 - endog) * trials})
        weights = weights / trials
    model = GLM(endog, exog, sample.family.copy(), offset=offset, var_weights=weights)
    return model.fit(start_params=start, **how)
