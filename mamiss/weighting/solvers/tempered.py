"""Weights that minimise a loss of the averaged predictor, less a multiple of their entropy.

Flexible averaging weights its penalised candidates in this way. With few rows, the minimum of the
loss alone follows the noise among candidates that are nearly alike. The entropy spreads the weight
over those, and matters less as the rows grow. Its multiplier is called the *temperature*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from ...arrays import Floats
from ...fitting.line_search import line_search
from ...fitting.losses import Loss
from ..interface import Weighting

# Newton's method needs a good start when the temperature is low. So the temperature starts high,
# and falls by this factor from stage to stage. Each stage starts from the weights of the last.
_COOLING = 8.0
_MAX_COOLINGS = 12
# A perfect fit would have a temperature of zero, which cannot be divided by. The first floor is a
# share of the best candidate's loss.
_MIN_RELATIVE_TEMPERATURE = 1e-12
_MIN_TEMPERATURE = 1e-300

# A stage ends when a step changes no weight by this much, or when it runs out of steps.
_WEIGHT_TOLERANCE = 1e-10
_MAX_STEPS = 200
# A step may raise the criterion by this share, which is about its rounding error.
_ROUNDING = 1e-13
# This many halvings leave about 1e-15 of a step.
_MAX_HALVINGS = 50


def tempered_weights(
    etas: Floats, loss: Loss, scores: Floats, share: float, heat: float
) -> Weighting:
    """Return the weights that minimise a loss with an entropy penalty.

    The weights are positive and sum to one, and the criterion is::

        (1 - share) * loss(w @ etas) + share * w @ scores + heat * w @ log(w)

    Parameters
    ----------
    etas : ndarray of shape (n_candidates, n_rows)
        The candidates' linear predictors.
    loss : Loss
        A convex function of a linear predictor.
    scores : ndarray of shape (n_candidates,)
        The loss of each candidate alone. An infinite one gives its candidate a weight of zero.
    share : float
        How much the candidates' own losses count, against the loss of their average.
    heat : float
        The temperature, in the units of the loss. It is raised to a small floor if it is near zero.
    """
    is_usable = np.isfinite(scores)
    usable_etas = etas[is_usable]
    usable_scores = scores[is_usable]
    best_score = usable_scores.min()
    final_temperature = max(heat, _MIN_RELATIVE_TEMPERATURE * best_score, _MIN_TEMPERATURE)

    # Unless the count is clipped, the first temperature is about one or two coolings below the best
    # candidate's loss. Adding one keeps the logarithm finite when that loss is zero.
    coolings_from_best_score = np.log(best_score / final_temperature + 1) / np.log(_COOLING)
    n_coolings = int(np.clip(coolings_from_best_score - 1, 0, _MAX_COOLINGS))
    temperatures = [final_temperature * _COOLING**k for k in range(n_coolings, -1, -1)]

    # These starting weights would be optimal without the loss of the average.
    log_weights = log_softmax(-share * usable_scores / temperatures[0])
    for temperature in temperatures:
        criterion = _TemperedCriterion(
            etas=usable_etas, loss=loss, scores=usable_scores, share=share, temperature=temperature
        )
        log_weights, value = criterion.minimize(log_weights)

    weights = np.zeros(len(scores))
    weights[is_usable] = np.exp(log_weights)
    return Weighting(weights=weights, scores=scores, value=value)


@dataclass(frozen=True)
class _TemperedCriterion:
    """The criterion of `tempered_weights` at one temperature.

    Its methods take the logarithms of the weights, so that no step can bring a weight to zero.
    """

    etas: Floats
    loss: Loss
    scores: Floats
    share: float
    temperature: float

    def minimize(self, log_weights: Floats) -> tuple[Floats, float]:
        """Return the optimal log weights and the criterion there, by Newton steps from these.

        If the steps run out, or no halving of a step is accepted, the last point is returned
        without a warning.
        """
        value = self._value(log_weights)
        for _ in range(_MAX_STEPS):
            weights = np.exp(log_weights)
            proposal = log_weights + self._newton_step(log_weights)
            ceiling = value + _ROUNDING * abs(value)
            accepted = line_search(
                self._evaluate_normalised, log_weights, proposal, ceiling, tries=_MAX_HALVINGS
            )
            if accepted is None:
                break

            # The search's own point is not normalised, so take the one from its evaluation.
            _, (value, log_weights) = accepted
            if np.abs(np.exp(log_weights) - weights).max() < _WEIGHT_TOLERANCE:
                break
        return log_weights, value

    def _value(self, log_weights: Floats) -> float:
        weights = np.exp(log_weights)
        eta = weights @ self.etas
        loss_of_average = self.loss.each(eta[None])[0]
        penalties = self.share * self.scores + self.temperature * log_weights
        return float((1 - self.share) * loss_of_average + weights @ penalties)

    def _evaluate_normalised(self, log_weights: Floats) -> tuple[float, Floats]:
        """Rescale the weights to sum to one, and return the criterion and those log weights."""
        normalised = log_softmax(log_weights)
        return self._value(normalised), normalised

    def _newton_step(self, log_weights: Floats) -> Floats:
        """Return the step s in the log weights that solves ``(H diag(w) + temperature I) s = -g``.

        Here g is the criterion's slope from the average towards each candidate, and H is the
        Hessian of its first part, the loss of the average, along those directions.

        At the minimum g is zero. The factor diag(w) is the derivative of the weights in their
        logarithms. No constraint on their sum is needed: ``w @ H`` and ``w @ g`` are zero, so
        ``w @ s`` is too, and the step keeps the sum to first order.
        """
        weights = np.exp(log_weights)
        eta = weights @ self.etas
        _, loss_gradient, hessian_along = self.loss.at(eta)
        directions = self.etas - eta

        loss_slopes = (1 - self.share) * directions @ loss_gradient
        gradient = loss_slopes + self.share * self.scores + self.temperature * log_weights
        # Moving towards one candidate takes weight from all of them, in proportion to their
        # weights. This also cancels the constant in the entropy's derivative, left out above.
        gradient -= weights @ gradient

        hessian = (1 - self.share) * hessian_along(directions)
        jacobian = hessian * weights + self.temperature * np.eye(len(weights))
        return -np.linalg.solve(jacobian, gradient)
