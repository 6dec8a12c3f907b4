"""Parts of a fit, refitted as real statsmodels results."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..design.dataset import Dataset
from ..exceptions import MamissError
from ..fitting.errors.covariance import Covariance
from ..fitting.fits import Status
from ..fitting.rows import trials_of
from ..pipeline import Estimate
from ..planning.combinations import check_options
from ..spec.protocols import HasStatsmodelsForm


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
    if fits.shrunk[position]:
        raise MamissError(
            "That candidate is a ridge fit, which statsmodels cannot hold. See candidate_params, "
            "or fit with candidates='stepwise'."
        )
    problem, design = fits.problem, sample.design
    if problem.effects is not None:
        raise MamissError(
            "statsmodels cannot absorb effects, so it cannot hold this candidate. See "
            "candidate_params, or fit its formula alone: from_formula(['y ~ x | g'], data)."
        )
    check_options(sample.model, ["candidate"])
    assert isinstance(sample.model, HasStatsmodelsForm)
    family, scale = sample.model.as_glm(fits, position)
    rows = np.sort(problem.rows[problem.positions(problem.row_sets(fits.mask[[position]])[0][0])])
    columns = np.sort(estimate.columns[fits.kept[position]])
    index = dataset.index[dataset.used[rows]]
    exog = pd.DataFrame(design.X[np.ix_(rows, columns)], index, [design.names[j] for j in columns])
    endog = pd.Series(sample.outcome.values[rows], index, name=dataset.response.factor.label)
    weights, offset = (design.var_weights * sample.row_weights)[rows], design.offset[rows]

    if design.structure.sample_weights is not None:
        weights = weights * design.structure.sample_weights[rows]
        weights /= np.average(weights / design.var_weights[rows])
    keywords = dict(covariance.keywords)
    if covariance.groups is not None:
        keywords["groups"] = covariance.groups[rows].squeeze()
    how = {"cov_type": covariance.kind, "cov_kwds": keywords or None}
    if family.linear:
        endog -= offset
        model = WLS(endog, exog, weights) if (weights != 1).any() else OLS(endog, exog)
        return _with_own_errors(model.fit(**how), estimate, position, covariance)
    start = estimate.padded(problem.basis.params(fits.params[position]))[columns]
    if (trials := trials_of(design.outcome.take(rows))) is not None:
        endog = pd.DataFrame({"successes": endog * trials, "failures": (1 - endog) * trials})
        weights = weights / trials
    model = GLM(endog, exog, family.copy(), offset=offset, var_weights=weights)
    with warnings.catch_warnings():
        # It says so of any var_weights, even ones. The tests compare its sandwich with ours.
        warnings.filterwarnings("ignore", "cov_type not fully supported")
        results = model.fit(start_params=start, scale=scale, **how)
    return _with_own_errors(results, estimate, position, covariance)


def _with_own_errors(results: Any, estimate: Estimate, position: int, how: Covariance) -> Any:
    """statsmodels has no sandwich for a survey or for balanced rows, so it is handed ours."""
    if how.units is not None or how.survey is not None or estimate.sample.balancing is not None:
        fits, kept = estimate.fits, np.flatnonzero(estimate.fits.kept[position])
        rows = np.eye(len(estimate.columns))[kept[np.argsort(estimate.columns[kept])]]
        rows = fits.problem.basis.contrasts(rows)[0]
        results._results.cov_params_default = (
            rows @ estimate.sample.model.covariances(fits, np.array([position]), how)[0] @ rows.T
        )
    return results
