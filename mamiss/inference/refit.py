"""Parts of a fit, refitted as real statsmodels results."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..checks import listing
from ..design.dataset import Dataset
from ..exceptions import MamissError, warn
from ..fitting.errors.covariance import Covariance
from ..fitting.fits import Status
from ..fitting.rows import trials_of
from ..pipeline import Estimate
from ..planning.combinations import check_options
from ..spec.capabilities import Option
from ..spec.protocols import HasStatsmodelsForm
from .errors.reliance import reliances_of


def refit_candidate(
    dataset: Dataset, estimate: Estimate, position: int, covariance: Covariance, df: float
) -> Any:
    """Return one candidate as statsmodels results, whose tests have any finite `df`."""
    results, linear = _fitted(dataset, estimate, position, covariance)
    if np.isfinite(df):
        results._results.use_t = True
        results._results.df_resid_inference = df
    return _with_own_errors(results, estimate, position, covariance, linear)


def _fitted(
    dataset: Dataset, estimate: Estimate, position: int, covariance: Covariance
) -> tuple[Any, bool]:
    """Return the results of statsmodels, and whether they are those of least squares."""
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
    check_options(sample.model, [Option.CANDIDATE])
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
        with np.errstate(divide="ignore", invalid="ignore"):  # a leverage may be one
            return model.fit(**how), True
    start = estimate.padded(problem.basis.params(fits.params[position]))[columns]
    if (trials := trials_of(design.outcome.take(rows))) is not None:
        endog = pd.DataFrame({"successes": endog * trials, "failures": (1 - endog) * trials})
        weights = weights / trials
    model = GLM(endog, exog, family.copy(), offset=offset, var_weights=weights)
    with warnings.catch_warnings():
        # It says so of any var_weights, even ones. The tests compare its sandwich with ours.
        warnings.filterwarnings("ignore", "cov_type not fully supported")
        return model.fit(start_params=start, scale=scale, **how), False


def _has_statsmodels_errors(estimate: Estimate, how: Covariance, linear: bool) -> bool:
    """Return whether statsmodels computes this covariance as we do."""
    if how.units is not None or how.survey is not None or estimate.sample.balancing is not None:
        return False
    return linear or how.kind not in ("HC1", "HC2", "HC3")  # it takes those for HC0 in a GLM


def _with_own_errors(
    results: Any, estimate: Estimate, position: int, how: Covariance, linear: bool
) -> Any:
    """Hand statsmodels our covariance where it lacks one, or would report an invalid one."""
    fits, model = estimate.fits, estimate.sample.model
    kept = np.flatnonzero(fits.kept[position])
    kept = kept[np.argsort(estimate.columns[kept])]
    contrasts = np.eye(len(estimate.columns))[kept]
    own_rows = fits.problem.pooled_from(fits.problem.row_sets(fits.mask[[position]])[0][0])
    alone = replace(estimate, fits=replace(fits, problem=own_rows))
    lone = np.zeros(len(kept), dtype=bool)
    for reliance in reliances_of(alone, how, fits.kept[position]):
        lone |= reliance.rests_on_one(estimate.padded(contrasts))

    # A row with leverage one makes statsmodels divide by zero, which spoils every entry.
    if lone.any() or not _has_statsmodels_errors(estimate, how, linear):
        working = fits.problem.basis.contrasts(contrasts)[0]
        covariance = working @ model.covariances(fits, np.array([position]), how)[0] @ working.T
        results._results.cov_params_default = covariance
    if lone.any():
        covariance[lone] = covariance[:, lone] = np.nan
        results._results._cache.update(fvalue=np.nan, f_pvalue=np.nan)  # which its summary needs
        warn(
            f"The estimate of {listing(results.params.index[lone])} rests on a single "
            f"{'row' if how.groups is None else 'group'}, which has no residual, so it has no "
            "robust standard error. statsmodels then gives NaN for any t_test too; use the fit's."
        )
    return results
