"""How far a new observation of a linear model lies from its mean."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...exceptions import MamissError
from ...pipeline import Estimate
from ...planning.combinations import check_options
from ...spec.capabilities import Option
from ...spec.protocols import HasRandomEffects


def residual_variance(estimate: Estimate) -> tuple[float, float]:
    """That of a row with weight one, about the average itself, and its degrees of freedom."""
    fits, sample = estimate.fits, estimate.sample
    design, rows = sample.design, fits.problem.complete
    rank = estimate.weighting.weights @ fits.rank
    if fits.nuisance is not None:  # a mixed model's, to which `group_variances` adds
        return float(estimate.nuisance[-1]), len(rows.y) - rank
    # IPW of the response has fitted other numbers than the response.
    seen = rows.rows[design.answered[rows.rows]]
    weights = sample.row_weights[seen]
    if sample.propensity is not None:
        weights = 1 / sample.propensity.probabilities[seen]
    if design.structure.sample_weights is not None:
        weights *= design.structure.sample_weights[seen]
    errors = (design.y - design.offset - design.X @ estimate.params)[seen]
    room = max(len(errors) - rank, 1.0)
    squares = np.average(design.var_weights[seen] * errors**2, weights=weights)
    return float(squares * len(errors) / room), room


def group_variances(estimate: Estimate, design: Design, rows: Ints) -> Floats:
    """What the random effects of new groups add. A gap has its column's mean and variance."""
    model, fitted = estimate.sample.model, estimate.sample.design
    columns, sloped = model.sloped, [term.column is not None for term in model.random_terms]
    if not isinstance(model, HasRandomEffects):
        return np.zeros(len(rows))
    matrix, known = model.random_covariance(estimate.nuisance)[0], fitted.with_gaps(columns)
    z = np.ones((len(rows), len(matrix)))
    gaps = np.isnan(slopes := design.with_gaps(columns)[rows])
    z[:, sloped] = np.where(gaps, np.nanmean(known, axis=0), slopes)
    unknown = gaps @ (np.nanvar(known, axis=0) * matrix.diagonal()[sloped])
    return np.einsum("ia,ab,ib->i", z, matrix, z) + unknown


def check_observations(dataset: Dataset, fitted_rows: bool) -> None:
    """Refuse intervals for new observations where their spread is not known."""
    can, weighted = dataset.model.capabilities, dataset.options.var_weights is not None
    check_options(dataset.model, [Option.OBS])
    if not can.additive_errors:
        raise MamissError(
            "obs=True needs a linear model, whose errors add to the mean. Leave obs out, for "
            "the interval of the mean."
        )
    if weighted and not (fitted_rows and can.least_squares):
        raise MamissError(
            "With var_weights, obs=True needs each row's own precision, so it serves only the "
            "fit's own rows, and no random intercept. Leave exog or obs out."
        )
