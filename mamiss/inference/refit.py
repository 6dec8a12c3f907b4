"""One candidate of an average, refitted as real statsmodels results for ``candidate()``.

The candidate is fitted again by OLS, WLS or GLM, on the rows and with the row weights that it had
in the average. Its covariance is that of statsmodels wherever the two packages agree, and ours
otherwise. Throughout, `position` is the candidate's position among those of the average `estimate`.

statsmodels' models are slow to import, so they are imported on use.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import listing
from ..design.dataset import Dataset
from ..exceptions import MamissError, warn
from ..fitting.errors.covariance import Covariance
from ..fitting.fits import Fits, Status
from ..fitting.rows import trials_of
from ..missing.sample import Sample
from ..pipeline import Estimate
from ..planning.combinations import check_options
from ..spec.capabilities import Option
from ..spec.protocols import HasStatsmodelsForm
from .errors.reliance import reliances_of


def refit_candidate(
    dataset: Dataset, estimate: Estimate, position: int, covariance: Covariance, df: float
) -> Any:
    """Return one candidate as statsmodels results, whose tests use t if `df` is finite."""
    from .statsmodels_results import with_errors

    _check_refittable(estimate, position)
    problem = estimate.fits.problem
    rows = np.sort(problem.rows[problem.positions(_usable_patterns(estimate.fits, position))])
    results = _fit_with_statsmodels(dataset, estimate, position, rows)

    cov_kwds = dict(covariance.keywords)
    if covariance.groups is not None:
        cov_kwds["groups"] = covariance.groups[rows].squeeze()
    replacement = _replacement_covariance(
        estimate, position, covariance, names=results.params.index
    )

    # A leverage may be one, and statsmodels then divides by zero.
    with np.errstate(divide="ignore", invalid="ignore"), warnings.catch_warnings():
        # statsmodels gives this warning for any var_weights, even if they are all one. The tests
        # compare its sandwich with ours.
        warnings.filterwarnings("ignore", "cov_type not fully supported")
        return with_errors(
            results, cov_type=covariance.kind, cov_kwds=cov_kwds, covariance=replacement, df=df
        )


def _check_refittable(estimate: Estimate, position: int) -> None:
    """Refuse a candidate that has no fit, or that statsmodels cannot represent."""
    fits = estimate.fits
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
    if fits.problem.effects is not None:
        raise MamissError(
            "statsmodels cannot absorb effects, so it cannot hold this candidate. See "
            "candidate_params, or fit its formula alone: from_formula(['y ~ x | g'], data)."
        )
    check_options(estimate.sample.model, [Option.CANDIDATE])


def _usable_patterns(fits: Fits, position: int) -> Mask:
    """Return a mask of the patterns of gaps whose rows have all of the candidate's columns."""
    pattern_sets, _ = fits.problem.row_sets(fits.mask[[position]])
    return pattern_sets[0]


def _fit_with_statsmodels(dataset: Dataset, estimate: Estimate, position: int, rows: Ints) -> Any:
    """Return the candidate's fit on these rows of the design, with classical errors."""
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import OLS, WLS

    fits = estimate.fits
    sample = estimate.sample
    design = sample.design
    assert isinstance(sample.model, HasStatsmodelsForm)
    family, scale = sample.model.as_glm(fits, position)

    columns = np.sort(estimate.columns[fits.kept[position]])
    column_names = [design.names[j] for j in columns]
    index = dataset.index[dataset.used_rows[rows]]
    exog = pd.DataFrame(design.X[np.ix_(rows, columns)], index=index, columns=column_names)
    endog = pd.Series(sample.outcome.values[rows], index=index, name=dataset.response.factor.label)
    var_weights = _combined_weights(sample, rows)
    offset = design.offset[rows]

    if family.linear:
        endog -= offset
        if (var_weights == 1).all():
            return OLS(endog, exog).fit()
        return WLS(endog, exog, weights=var_weights).fit()

    trials = trials_of(design.outcome.take(rows))
    if trials is not None:
        # We hold a binomial response as a share, with its trials among the weights.
        endog = pd.DataFrame({"successes": endog * trials, "failures": (1 - endog) * trials})
        var_weights = var_weights / trials

    start_params = estimate.expand_to_all_params(fits.problem.basis.params(fits.params[position]))[
        columns
    ]
    model = GLM(endog, exog, family=family.copy(), offset=offset, var_weights=var_weights)
    return model.fit(start_params=start_params, scale=scale)


def _combined_weights(sample: Sample, rows: Ints) -> Floats:
    """Return the product of the rows' variance weights, weights for gaps and sampling weights."""
    design = sample.design
    combined = (design.var_weights * sample.row_weights)[rows]
    if design.structure.sample_weights is not None:
        combined = combined * design.structure.sample_weights[rows]
        # The scale of sampling weights is arbitrary, so all but the variance weights get mean one.
        combined /= np.average(combined / design.var_weights[rows])
    return combined


def _replacement_covariance(
    estimate: Estimate, position: int, covariance: Covariance, names: pd.Index
) -> Floats | None:
    """Return our covariance matrix of the candidate, or None if that of statsmodels will do.

    Ours is needed where statsmodels lacks that kind, or would report an invalid one. `names` are
    those of the candidate's coefficients, in the order of the design.
    """
    fits = estimate.fits
    # These contrasts pick the candidate's coefficients from the average's, in the design's order.
    kept_columns = np.flatnonzero(fits.kept[position])
    kept_columns = kept_columns[np.argsort(estimate.columns[kept_columns])]
    contrasts = np.eye(len(estimate.columns))[kept_columns]

    # A row with leverage one makes statsmodels divide by zero, which spoils every entry.
    is_lone = _rests_on_one(estimate, position, covariance, contrasts)
    if not is_lone.any() and _statsmodels_agrees(estimate, position, covariance):
        return None

    # The model's covariances are those of the coefficients of centred and scaled columns.
    to_user_units = fits.problem.basis.contrasts(contrasts)[0]
    working = estimate.sample.model.covariances(fits, np.array([position]), covariance)[0]
    matrix = to_user_units @ working @ to_user_units.T

    if is_lone.any():
        matrix[is_lone, :] = np.nan
        matrix[:, is_lone] = np.nan
        unit = "row" if covariance.groups is None else "group"
        warn(
            f"The estimate of {listing(names[is_lone])} rests on a single {unit}, which has no "
            "residual, so it has no robust standard error. statsmodels then gives NaN for any "
            "t_test of this candidate too; use the t_test of the averaged fit."
        )
    return matrix


def _rests_on_one(
    estimate: Estimate, position: int, covariance: Covariance, contrasts: Floats
) -> Mask:
    """Return a mask of the contrasts that one row or group determines, on the candidate's rows."""
    fits = estimate.fits
    candidate_rows = fits.problem.pooled_from(_usable_patterns(fits, position))
    on_candidate_rows = replace(estimate, fits=replace(fits, problem=candidate_rows))

    is_lone = np.zeros(len(contrasts), dtype=bool)
    for reliance in reliances_of(on_candidate_rows, covariance, is_counted=fits.kept[position]):
        is_lone |= reliance.rests_on_one(estimate.expand_to_all_params(contrasts))
    return is_lone


def _statsmodels_agrees(estimate: Estimate, position: int, covariance: Covariance) -> bool:
    """Return whether statsmodels computes this kind of covariance as we do."""
    is_survey = covariance.units is not None or covariance.survey is not None
    if is_survey or estimate.sample.balancing is not None:
        return False

    model = estimate.sample.model
    assert isinstance(model, HasStatsmodelsForm)
    family, _ = model.as_glm(estimate.fits, position)
    # In a GLM, statsmodels takes these three for HC0.
    return family.linear or covariance.kind not in ("HC1", "HC2", "HC3")
