"""Weights by penalised Kullback-Leibler loss (Yuan, Wu and Fang 2022).

The weights w are non-negative, sum to one, and minimise::

    scale * deviance(b(w)) + penalty'w

where b(w) is the average of the candidates' coefficients. A candidate's penalty is a multiple of
its number of parameters. The scale allows for the dispersion and for the rows' weights.

In the code, `rows.Z` holds the centred and scaled columns, and `rows.prior_weights` each row's
total weight. Rows are *balanced* when the complete ones are weighted to stand in for the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, chunks
from ...exceptions import MamissError
from ...fitting.family import Family
from ...fitting.line_search import line_search
from ...fitting.predictors import predictors
from ...spec.capabilities import Capabilities
from ..interface import CandidateSet, Weighting
from ..solvers.active_set import duality_gap
from ..solvers.descent import allocate_predictions, minimize_convex_loss
from ..solvers.least_squares import least_squares_weights, minimize_penalized_rss

# Newton's method stops when the duality gap is this share of the criterion, which is near rounding.
_TOLERANCE = 1e-12
# The last steps still close the gap, but gain less than the deviance's rounding error. So a step
# may raise the criterion by this share, and a fall by less than this share is no progress.
_ROUNDING = 1e-10
# It also stops once more than `_PATIENCE` steps in a row have made no progress, or after
# `_MAX_STEPS`. Both are round figures.
_PATIENCE = 3
_MAX_STEPS = 100
# This many halvings leave about 1e-12 of a step.
_MAX_HALVINGS = 40

# A floor on each row's curvature keeps its working residual within a thousand times the largest
# linear predictor. The other two floors only prevent division by zero.
_RELATIVE_CURVATURE_FLOOR = 1e-3
_MIN_CURVATURE = 1e-200
_MIN_ETA_SIZE = 1e-100

# The candidates' own deviances are found 1 MB at a time, so that the temporary arrays stay small.
_BLOCK_CELLS = 2**17


@dataclass(frozen=True)
class KL:
    """Weights that minimise the deviance plus a charge for each column.

    The criterion is ``deviance(b(w)) / dispersion + penalty * sum(w * k)``, where
    k counts each candidate's columns. It serves every family. Under ``missing="balance"``, k is
    Takeuchi's count, which allows for the rows' weights.

    Parameters
    ----------
    penalty : float or "log"
        The charge for a column. The default is AIC's, and ``"log"`` is BIC's: the logarithm of
        the number of complete rows.

    References
    ----------
    Yuan, Wu and Fang (2022).

    Examples
    --------
    >>> from mamiss import KL, ModelAverage, datasets
    >>> data = datasets.yuan2022(rng=0).data
    >>> model = ModelAverage.from_formula(
    ...     "y ~ .", data, family="binomial", candidates="patterns", missing="zero"
    ... )
    >>> len(model.fit(KL(penalty="log")).weights)
    8
    """

    penalty: float | str = 2.0

    def __post_init__(self) -> None:
        is_valid_number = isinstance(self.penalty, Real) and 0 <= float(self.penalty) < np.inf
        is_log = isinstance(self.penalty, str) and self.penalty == "log"
        if not (is_valid_number or is_log):
            raise MamissError(
                f"KL(penalty=...) must be a non-negative number or 'log', not {self.penalty!r}."
            )


def kl_weights(options: KL, candidates: CandidateSet, dispersed: bool = False) -> Weighting:
    """Return the weights that minimise the penalised deviance of the average.

    If `dispersed` is set, and counts clearly vary more than their family allows, the deviance is
    divided by their estimated dispersion.
    """
    dispersion = 1.0
    # On balanced rows the penalty uses Takeuchi's count, which allows for the dispersion itself.
    if dispersed and not candidates.balanced and candidates.n_candidates > 1:
        overdispersion = candidates.model.overdispersion(candidates.fits)
        if overdispersion is not None:
            dispersion, _ = overdispersion

    penalty = _penalty_per_parameter(options, candidates) * candidates.parameter_counts
    scale = 1 / dispersion
    if not candidates.balanced:
        # The rows' weights v then sum to Kish's effective sample size, sum(v)^2 / sum(v^2).
        row_weights = candidates.judged.row_weights
        scale *= row_weights.sum() / (row_weights @ row_weights)

    weighting = _minimize_criterion(candidates, penalty, scale)
    if dispersion == 1:
        return weighting
    return replace(weighting, dispersion=dispersion)


def needs_predictions(capabilities: Capabilities, has_absorbed_effects: bool) -> bool:
    """Return whether the average's loss needs every candidate's prediction for every row.

    Otherwise the loss is a family's deviance, and follows from the averaged coefficients.
    """
    if not capabilities.row_deviance:
        return True
    return has_absorbed_effects and not capabilities.least_squares


def _penalty_per_parameter(options: KL, candidates: CandidateSet) -> float:
    if options.penalty != "log":
        return float(options.penalty)

    n_complete = len(candidates.fits.problem.complete.y)
    if n_complete == 0:
        raise MamissError(
            "KL(penalty='log') takes the logarithm of the number of complete rows, and there are "
            "none. Give a number instead, as in KL(penalty=2)."
        )
    return np.log(n_complete)


def _minimize_criterion(candidates: CandidateSet, penalty: Floats, scale: float) -> Weighting:
    """Minimise the criterion with the solver that suits the kind of model."""
    family = candidates.model.family
    has_absorbed_effects = candidates.judged.effects is not None
    if family is None or needs_predictions(candidates.model.capabilities, has_absorbed_effects):
        return _minimize_from_predictions(candidates, candidates.rule_out_failed(penalty), scale)

    if not family.known_dispersion:
        # The dispersion is estimated from the model with every column.
        scale /= candidates.fit_union("kl").dispersion[0]
    if family.linear:
        return minimize_penalized_rss(candidates, penalty, scale)
    return _minimize_for_glm(family, candidates, candidates.rule_out_failed(penalty), scale)


def _minimize_from_predictions(
    candidates: CandidateSet, penalty: Floats, scale: float
) -> Weighting:
    """Minimise the criterion of any model, from the candidates' stored linear predictors."""
    # This leaves out the rows that say nothing of the slopes, as when a level of a fixed effect has
    # no positive count.
    every_pattern = np.ones(1, dtype=bool)
    rows = candidates.model.rows_in(candidates.judged, every_pattern)
    n_uninformative = len(candidates.judged.y) - len(rows.y)

    n_candidates = candidates.n_candidates
    n_predictions = len(rows.y) * rows.basis.equations
    etas = allocate_predictions(n_candidates, n_predictions)
    for batch in chunks(n_candidates, n_predictions):
        etas[batch] = predictors(candidates.fits, np.arange(n_candidates)[batch], rows)

    scaled_rows = replace(rows, row_weights=scale * rows.row_weights)
    weighting = minimize_convex_loss(etas, candidates.loss(scaled_rows, "kl"), penalty)
    return replace(weighting, n_uninformative_rows=n_uninformative)


class _Evaluation(NamedTuple):
    """The criterion of a GLM at some weights, with what a Newton step from there needs.

    Attributes
    ----------
    value : float
        The scaled deviance plus the penalty.
    eta : ndarray of shape (n_rows,)
        The averaged linear predictor, without the offset.
    row_scores, row_information : ndarray of shape (n_rows,)
        The first derivative of each row's log-likelihood in `eta`, and minus the second. Neither
        includes the row's weight.
    """

    value: float
    eta: Floats
    row_scores: Floats
    row_information: Floats


def _minimize_for_glm(
    family: Family, candidates: CandidateSet, penalty: Floats, scale: float
) -> Weighting:
    """Minimise the criterion of a generalised linear model by Newton's method.

    As in iteratively reweighted least squares, each step replaces the deviance by a weighted sum
    of squares, and solves that problem for the weights.
    """
    rows = candidates.judged
    params = candidates.fits.params
    prior = scale * rows.prior_weights

    def evaluate(weights: Floats) -> _Evaluation:
        active = np.flatnonzero(weights)
        eta = rows.Z @ (weights[active] @ params[active])
        deviance, row_scores, row_information = family.newton_terms(
            eta + rows.offset, rows.y, prior
        )
        value = float(deviance + weights[active] @ penalty[active])
        return _Evaluation(value, eta, row_scores, row_information)

    # Start from the best single candidate.
    scores = candidates.rule_out_failed(penalty + scale * _judged_deviances(family, candidates))
    if np.isinf(scores).all():
        raise MamissError(
            f"With the {family.link.name} link, every candidate predicts an impossible "
            "mean on some row. Use the family's default link."
        )
    weights: Floats = np.zeros(len(scores))
    weights[np.argmin(scores)] = 1.0
    current = evaluate(weights)

    lowest_value = smallest_gap = np.inf
    n_stalled = 0
    for n_steps in range(_MAX_STEPS + 1):
        coefficient_scores = (prior * current.row_scores) @ rows.Z
        gradient = penalty - 2 * params @ coefficient_scores

        # Stop at the optimum, or when rounding prevents any more progress.
        gap = duality_gap(gradient, weights)
        has_improved = gap < smallest_gap / 2 or current.value < lowest_value * (1 - _ROUNDING)
        n_stalled = 0 if has_improved else n_stalled + 1
        smallest_gap = min(smallest_gap, gap)
        lowest_value = min(lowest_value, current.value)
        if gap <= _TOLERANCE * current.value or n_stalled > _PATIENCE or n_steps == _MAX_STEPS:
            break

        # Solve the least-squares approximation, and shorten the step if it overshoots.
        steepest_params = params[np.argmin(gradient)]
        working_Zy = _working_regression(rows.Z, prior, current, steepest_params)
        proposal = least_squares_weights(working_Zy, params, penalty, start=weights).weights
        if np.array_equal(proposal, weights):
            break
        ceiling = current.value * (1 + _ROUNDING)
        accepted = line_search(evaluate, weights, proposal, ceiling, tries=_MAX_HALVINGS)
        if accepted is None:
            break
        weights, current = accepted
    return Weighting(weights=weights, scores=scores, value=current.value, optimality_gap=gap)


def _working_regression(
    Z: Floats, prior: Floats, current: _Evaluation, steepest_params: Floats
) -> Floats:
    """Return the matrix [Z, z] whose sum of squares approximates the deviance near `current`.

    The working response is ``z = eta + score / curvature``, and each row is multiplied by
    ``sqrt(prior * curvature)``. `steepest_params` are the coefficients of the candidate towards
    which the criterion falls fastest.
    """
    # Any positive curvature gives a descent direction. The floor keeps the working response finite
    # on rows that are fitted very badly. Its unit comes from the steepest candidate too, since a
    # logit with as many ones as zeros can start at a predictor of zero.
    eta_size = np.abs([current.eta, Z @ steepest_params]).max(initial=_MIN_ETA_SIZE)
    floor = _RELATIVE_CURVATURE_FLOOR * np.abs(current.row_scores) / eta_size + _MIN_CURVATURE
    curvature = np.maximum(current.row_information, floor)

    working_response = current.eta + current.row_scores / curvature
    working_Zy = np.column_stack([Z, working_response])
    working_Zy *= np.sqrt(prior * curvature)[:, None]
    return working_Zy


def _judged_deviances(family: Family, candidates: CandidateSet) -> Floats:
    """Return each candidate's deviance on the rows over which the criterion sums."""
    fits = candidates.fits
    if fits.problem.observed.all():  # without gaps, every candidate was fitted on just those rows
        return fits.deviance

    rows = candidates.judged
    deviances = []
    for batch in chunks(candidates.n_candidates, len(rows.y), _BLOCK_CELLS):
        etas = fits.params[batch] @ rows.Z.T + rows.offset
        deviances.append(family.evaluate(etas, rows.y, rows.prior_weights)[0])
    return np.concatenate(deviances)
