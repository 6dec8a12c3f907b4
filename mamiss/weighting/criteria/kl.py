"""Weights by penalised Kullback-Leibler loss (Yuan, Wu and Fang 2022)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ...arrays import Floats, chunks
from ...exceptions import MamissError
from ...fitting.family import Family
from ...fitting.line_search import line_search
from ...fitting.predictors import predictors
from ...spec.capabilities import Capabilities
from ..interface import CandidateSet, Weighting, least_squares_weights, penalized_squares
from ..solvers.active_set import duality_gap
from ..solvers.descent import descend, room_for

_TOLERANCE = 1e-12
# The last steps still close the gap, but gain less than the deviance's rounding error.
_ROUNDING = 1e-10
_MAX_STEPS, _PATIENCE = 100, 3


@dataclass(frozen=True)
class KL:
    """Weights that minimise the deviance plus a charge for each column.

    The criterion is ``deviance(b(w)) / dispersion + penalty * sum(w * k)``, where
    k counts each candidate's columns. It serves every family. Under ``missing="balance"``, k is
    Takeuchi's count, which allows for the weights.

    Parameters
    ----------
    penalty : float or "log"
        ``"log"`` is the logarithm of the number of complete rows.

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
        number = isinstance(self.penalty, Real) and 0 <= float(self.penalty) < np.inf
        if not (number or (isinstance(self.penalty, str) and self.penalty == "log")):
            raise MamissError(
                f"KL(penalty=...) must be a non-negative number or 'log', not {self.penalty!r}."
            )


def kl(options: KL, candidates: CandidateSet, dispersed: bool = False) -> Weighting:
    """If `dispersed`, counts that clearly vary too much are judged by the spread that they show."""
    fits, dispersion = candidates.fits, 1.0
    # Takeuchi's count on balanced rows allows for the dispersion itself.
    dispersed = dispersed and not candidates.balanced
    if dispersed and len(fits.mask) > 1 and (found := candidates.model.overdispersion(fits)):
        dispersion = found[0]
    weighting = _minimised(options, candidates, dispersion)
    return weighting if dispersion == 1 else replace(weighting, dispersion=dispersion)


def needs_predictions(can: Capabilities, absorbs: bool) -> bool:
    """Whether the average's loss is found from every candidate's predictions for every row."""
    return not can.row_deviance or (absorbs and not can.least_squares)


def _minimised(options: KL, candidates: CandidateSet, dispersion: float) -> Weighting:
    rows = candidates.judged
    charge = (
        np.log(_complete_rows(candidates)) if options.penalty == "log" else float(options.penalty)
    )
    penalty = charge * candidates.parameter_counts
    scale = 1 / dispersion
    if not candidates.balanced:
        # Scaled so, inverse probabilities sum to the effective sample size.
        scale *= rows.row_weights.sum() / (rows.row_weights @ rows.row_weights)
    family = candidates.model.family
    if family is None or needs_predictions(candidates.model.capabilities, rows.effects is not None):
        return _by_descent(candidates, candidates.barred(penalty), scale)
    if not family.known_dispersion:
        scale /= candidates.union("kl").dispersion[0]
    if family.linear:
        return penalized_squares(candidates, penalty, scale)
    return _newton(family, candidates, candidates.barred(penalty), scale)


def _by_descent(candidates: CandidateSet, penalty: Floats, scale: float) -> Weighting:
    fits, rows = (
        candidates.fits,
        candidates.model.rows_in(candidates.judged, np.ones(1, dtype=bool)),
    )
    etas = room_for(len(penalty), len(rows.y) * rows.basis.equations)
    for part in chunks(*etas.shape):
        etas[part] = predictors(fits, np.arange(len(etas))[part], rows)
    loss = candidates.loss(replace(rows, row_weights=scale * rows.row_weights), "kl")
    weighting = descend(etas, loss, penalty)
    return replace(weighting, uninformative=len(candidates.judged.y) - len(rows.y))


def _complete_rows(candidates: CandidateSet) -> int:
    count = len(candidates.fits.problem.complete.y)
    if count == 0:
        raise MamissError("KL(penalty='log') needs complete rows. Give a number instead.")
    return count


def _newton(family: Family, candidates: CandidateSet, penalty: Floats, scale: float) -> Weighting:
    """Solve the least-squares problem of the quadratic approximation, repeatedly."""
    fits, rows = candidates.fits, candidates.judged
    params, prior = fits.params, scale * rows.prior

    def evaluate(weights: Floats) -> tuple[float, Floats, Floats, Floats]:
        active = np.flatnonzero(weights)
        fitted = rows.Z @ (weights[active] @ params[active])
        deviance, score, information = family.newton_terms(fitted + rows.offset, rows.y, prior)
        value = float(deviance + weights[active] @ penalty[active])
        return value, fitted, score, information

    scores = candidates.barred(penalty + scale * _deviances(family, candidates))
    if np.isinf(scores).all():
        raise MamissError(
            f"With the {family.link.name} link, every candidate predicts an impossible "
            "mean on some row. Use the family's default link."
        )
    weights = np.zeros(len(scores))
    weights[np.argmin(scores)] = 1.0
    value, fitted, score, information = evaluate(weights)
    smallest_gap, lowest, stalled = np.inf, np.inf, 0
    for step in range(_MAX_STEPS + 1):
        gradient = penalty - 2 * params @ ((prior * score) @ rows.Z)
        gap = duality_gap(gradient, weights)
        stalled = 0 if gap < smallest_gap / 2 or value < lowest * (1 - _ROUNDING) else stalled + 1
        smallest_gap, lowest = min(smallest_gap, gap), min(lowest, value)
        if gap <= _TOLERANCE * value or stalled > _PATIENCE or step == _MAX_STEPS:
            break
        # Any positive curvature gives a descent direction; the floor keeps the
        # working response finite on rows that are fitted very badly. Its unit comes from
        # the steepest candidate too, since a balanced logit can start at a predictor of zero.
        reach = np.abs([fitted, rows.Z @ params[np.argmin(gradient)]]).max(initial=1e-100)
        floor = 1e-3 * np.abs(score) / reach + 1e-200
        curvature = np.maximum(information, floor)
        working = np.column_stack([rows.Z, fitted + score / curvature])
        working *= np.sqrt(prior * curvature)[:, None]
        trial = least_squares_weights(working, params, penalty, weights)[0].weights
        if np.array_equal(trial, weights):
            break
        accepted = line_search(evaluate, weights, trial, value * (1 + _ROUNDING), tries=40)
        if accepted is None:
            break
        weights, (value, fitted, score, information) = accepted
    return Weighting(weights, scores, value, gap)


def _deviances(family: Family, candidates: CandidateSet) -> Floats:
    fits, rows = candidates.fits, candidates.judged
    if fits.problem.observed.all():
        return fits.deviance
    etas = (
        fits.params[part] @ rows.Z.T + rows.offset
        for part in chunks(len(fits.mask), len(rows.y), 2**17)
    )
    return np.concatenate([family.evaluate(e, rows.y, rows.prior)[0] for e in etas])
