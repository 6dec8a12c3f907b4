"""Parts of a fit, refitted as real statsmodels results."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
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
    from .statsmodels_results import with_errors

    fitted, rows = _fitted(dataset, estimate, position)
    keywords = dict(covariance.keywords)
    if covariance.groups is not None:
        keywords["groups"] = covariance.groups[rows].squeeze()
    matrix = _own_covariance(estimate, position, covariance, fitted.params.index)
    # A leverage may be one, and statsmodels then divides by zero.
    with np.errstate(divide="ignore", invalid="ignore"), warnings.catch_warnings():
        # It says so of any var_weights, even ones. The tests compare its sandwich with ours.
        warnings.filterwarnings("ignore", "cov_type not fully supported")
        return with_errors(fitted, covariance.kind, keywords, matrix, df)


def _fitted(dataset: Dataset, estimate: Estimate, position: int) -> tuple[Any, Ints]:
    """Return the fit of statsmodels, with its classical errors, and the rows that it has."""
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
    if family.linear:
        endog -= offset
        model = WLS(endog, exog, weights) if (weights != 1).any() else OLS(endog, exog)
        return model.fit(), rows
    start = estimate.padded(problem.basis.params(fits.params[position]))[columns]
    if (trials := trials_of(design.outcome.take(rows))) is not None:
        endog = pd.DataFrame({"successes": endog * trials, "failures": (1 - endog) * trials})
        weights = weights / trials
    model = GLM(endog, exog, family.copy(), offset=offset, var_weights=weights)
    return model.fit(start_params=start, scale=scale), rows


def _has_statsmodels_errors(estimate: Estimate, position: int, how: Covariance) -> bool:
    """Return whether statsmodels computes this covariance as we do."""
    if how.units is not None or how.survey is not None or estimate.sample.balancing is not None:
        return False
    model = estimate.sample.model
    assert isinstance(model, HasStatsmodelsForm)
    family, _ = model.as_glm(estimate.fits, position)
    return family.linear or how.kind not in ("HC1", "HC2", "HC3")  # it takes those for HC0 in a GLM


def _own_covariance(
    estimate: Estimate, position: int, how: Covariance, names: pd.Index
) -> Floats | None:
    """Return our covariance where statsmodels lacks one, or would report an invalid one."""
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
    if not lone.any() and _has_statsmodels_errors(estimate, position, how):
        return None
    working = fits.problem.basis.contrasts(contrasts)[0]
    covariance = working @ model.covariances(fits, np.array([position]), how)[0] @ working.T
    if lone.any():
        covariance[lone] = covariance[:, lone] = np.nan
        warn(
            f"The estimate of {listing(names[lone])} rests on a single "
            f"{'row' if how.groups is None else 'group'}, which has no residual, so it has no "
            "robust standard error. statsmodels then gives NaN for any t_test too; use the fit's."
        )
    return covariance
