"""The Cox model as the imputer uses it: the density of a time and event, given the covariates.

The imputer is a Gibbs sampler. In each sweep it draws this model's parameters with `update`, and
then draws each missing covariate in proportion to `log_density` times the covariate's own density.
`spec.response.ResponseModel` describes that interface.

The imputer's columns Z are a constant and standardised columns. Beside the model's own, they
include *bends*, which are curves in the covariates.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...arrays import Floats, Ints
from ...missing.imputation.compatible.posterior import Posterior
from .response import Survival
from .risk_sets import Baseline, RiskSets

# The prior scale of a log hazard ratio. It is a round figure that is weak, but keeps a separated
# fit finite.
_SLOPE_PRIOR_SCALE = 2.5
# This floor keeps zero times an infinite hazard ratio from giving NaN.
_MIN_HAZARD = 1e-300


class CoxDensity:
    """The density exp(event * eta - H * exp(eta)), where H sums the baseline hazard while at risk.

    The slopes are drawn from a normal approximation to their posterior under the partial
    likelihood. A step of Breslow's baseline with d events is a Gamma(d, 1) draw over the total
    hazard ratio of the rows at risk.

    Parameters
    ----------
    outcome : Survival
        The times and events of the rows whose response is observed.
    strata : ndarray of int of shape (n_rows,)
        Their strata.
    bend_ridges : ndarray of shape (n_columns,)
        A ridge for each column, which is zero for the model's own. A ridge of k weighs as much as k
        rows that show no slope.

    Attributes
    ----------
    params, mode : ndarray of shape (n_columns,)
        The last draw of the coefficients, and their last posterior mode.
    """

    binary = False
    starts_complete = False
    description = ""

    def __init__(self, outcome: Survival, strata: Ints, bend_ridges: Floats) -> None:
        n_columns = len(bend_ridges)
        self._risk_sets = RiskSets(outcome, strata, row_weights=np.ones(len(strata)))

        # An event carries about one unit of information on the slope of a standardised column.
        information_per_row = outcome.has_event.mean()
        prior_precisions = _SLOPE_PRIOR_SCALE**-2 + information_per_row * bend_ridges[1:]
        self._posterior = Posterior(np.zeros(n_columns - 1), prior_precisions**-0.5, period=1)
        self.mode: Floats = np.zeros(n_columns)
        self.params: Floats = self.mode

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the slopes and the baseline hazard, given the completed columns `Z`.

        The first column of `Z` is a constant. Its coefficient makes `eta` zero for the row with the
        highest hazard, to which the baseline belongs.
        """
        X = Z[:, 1:]
        slopes = self._posterior.draw(partial(self._loglike_and_derivatives, X, offset), rng)
        drawn_events = rng.gamma(self._risk_sets.events_in_bin)
        baseline = Baseline.breslow(self._risk_sets, X @ slopes + offset, drawn_events)

        self.params = np.r_[-baseline.reference_eta, slopes]
        self.mode = np.r_[0.0, self._posterior.mode]
        self._hazards = baseline.hazard_while_at_risk()

    def _loglike_and_derivatives(
        self, X: Floats, offset: Floats, slopes: Floats, order: int
    ) -> tuple[float, Floats, Floats | None]:
        """Return the partial log-likelihood, its gradient, and the information if `order` is 2."""
        risks = self._risk_sets.evaluate((X @ slopes + offset)[None])
        loglike = float(risks.loglike[0])
        if not np.isfinite(loglike):
            loglike = -np.inf
        gradient = self._risk_sets.residuals(risks)[0] @ X
        information = self._risk_sets.information(risks, X) if order == 2 else None
        return loglike, gradient, information

    def working(self, y: Floats) -> Floats:
        """Return each row's event and its H, in the shape (n_rows, 2); NaN where `y` is missing."""
        events_and_hazards = np.full((len(y), 2), np.nan)
        hazards = np.maximum(self._hazards, _MIN_HAZARD)
        events_and_hazards[~np.isnan(y)] = np.column_stack([self._risk_sets.has_event, hazards])
        return events_and_hazards

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        """Return the log density of responses `y` in the form that `working` gives them."""
        event = y[..., 0]
        hazard = y[..., 1]
        return event * eta - hazard * np.exp(eta)
