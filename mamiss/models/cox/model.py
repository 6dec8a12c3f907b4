"""Cox's proportional hazards model, as a kind of model that the pipeline can average.

`ModelSpec` says what the pipeline expects of each method. These words are used throughout:

- A *candidate* is one of the models that are averaged, and `Fits` holds several of them, fitted.
- A *gap* is a missing value, and rows with the same gaps share a *pattern*.
- A `Problem` holds the rows of a fit, sorted by pattern, with their centred and scaled columns `Z`.
- An `Outcome` holds the times and events, and `ModelRows` the strata.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ...arrays import Floats, Ints, Mask
from ...exceptions import MamissError
from ...fitting.effects.levels import Levels
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import score_covariance
from ...fitting.family import Family
from ...fitting.fits import NO_HINTS, Fits, Hints
from ...fitting.link import Link
from ...fitting.losses import Loss
from ...fitting.problem import Problem
from ...fitting.rows import ModelRows, Outcome
from ...fitting.validation.accuracy import Predicted, Score
from ...fitting.validation.censoring import HorizonWeights
from ...formula.code.factors import Factor
from ...formula.grammar.terms import Formula
from ...intake.variables import Table
from ...spec.capabilities import Capabilities, Option
from ...spec.model import ModelSpec
from ...spec.response import WorkingResponse
from ...spec.scale import HazardRatioScale
from ..batches import fit_batches, small_sample_inflation
from ..refusals import REFUSED_BEYOND_GLMS
from .accuracy import calibration_slope, concordance, partial_deviance, risk_scores
from .imputation import CoxDensity
from .kernel import CoxKernel
from .prediction import BreslowCurves, expected_events
from .response import (
    Strata,
    SurvivalResponse,
    as_survival,
    check_surv_arguments,
    starts_of,
    strata_of,
)
from .risk_sets import RiskSets

# The values of these constants are round figures.

# If centring leaves no more than this of a scaled column, it was constant within strata.
_ROUNDING_AFTER_CENTRING = 1e-10
# A row that is never at risk of an event has no hazard. It is given this share of 1 / n_rows, which
# is the smallest step of the Nelson-Aalen hazard, so that its logarithm is finite.
_SHARE_OF_SMALLEST_HAZARD = 1e-3
# Rows look like periods of the same people if over this share of late starts equal another's stop.
_MIN_SHARE_OF_CONTINUED_ROWS = 0.95

# Each text completes an error of the form "In a Cox model, exposure= is not valid: <text>."
_REFUSED = {
    **REFUSED_BEYOND_GLMS,
    Option.IPW_RESPONSE: "a censored time cannot be rescaled. Use IPW(apply_to='rows')",
    Option.EFFECTS: "the baseline hazard takes their place. Write + strata(g)",
    Option.VAR_WEIGHTS: "a time has no variance to scale. Use sample_weights=",
    Option.EXPOSURE: "the time is the exposure. Leave it out",
    Option.OTHER_IMPUTERS: (
        "it takes a censored time for an ordinary number, which biases the hazard ratios. Use "
        "Impute('smc'), a function of your own, or completed frames"
    ),
    Option.GET_MARGEFF: (
        "the model has no mean to differentiate. Report plot_effect, differences of "
        "predict_survival, or any coefficients with eform=True"
    ),
}


class Cox(ModelSpec):
    """Proportional hazards for right-censored times, whose rows may enter late.

    As in R's coxph, ties are Efron's, and clustered errors have no small-sample factor.
    """

    name = "Cox"
    title = "Cox (Efron's ties)"
    link = Link(links.Log())
    separation_phrase = "have no events, or have all the earliest ones"
    deviance_name = "partial"
    row_cost = 300  # in nanoseconds; see `ModelSpec.row_cost`
    score_remarks = (
        "The deviance is from the partial likelihood, and grows with the number at risk. Compare "
        "it only on the same rows.",
    )
    capabilities = Capabilities(
        relative=True, imputes_response=False, corrects_clusters=False, refuses=_REFUSED
    )

    # Reading the formula and the data

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        """Return a Cox model if the response is ``Surv(...)``, and otherwise None."""
        call = formula.response_call
        if call is None or call.function != "Surv":
            _refuse_strata(formula)
            return None

        _refuse_frailties(formula)
        check_surv_arguments(call.arguments, frame)
        if family != "gaussian":  # This is the option's default.
            raise MamissError("A Surv(...) response makes a Cox model. Leave family out.")
        return cls()

    def read_response(self, factor: Factor, table: Table) -> SurvivalResponse:
        return SurvivalResponse(factor)

    def read_rows(self, labels: Ints, several: Sequence[Ints] = ()) -> Strata:
        """Return the strata. Without ``strata(...)`` in the formula, all `labels` are zero."""
        return Strata(labels)

    # Fitting

    def prepare_problem(self, problem: Problem) -> Problem:
        """Centre the problem's columns within each stratum, in place, and return it.

        That changes no coefficient. It gives the linear predictors of different fits the same
        origin, so that they can enter one partial likelihood, as those of several folds do.
        """
        strata = strata_of(problem.model_rows)
        pattern_sizes = np.diff(problem.bounds)
        for column, is_in_pattern in zip(problem.Z.T, problem.observed.T, strict=True):
            is_observed = np.repeat(is_in_pattern, pattern_sizes)
            n_observed = np.maximum(np.bincount(strata, is_observed), 1)
            stratum_means = np.bincount(strata, column * is_observed) / n_observed
            column -= stratum_means[strata]
            if np.abs(column[is_observed]).max(initial=0) < _ROUNDING_AFTER_CENTRING:
                column[:] = 0.0
        return problem

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        """Fit the candidates. A column that is constant in every risk set has no coefficient."""
        assert problem.model_rows is not None
        sets = problem.model_rows.compared_sets(problem.outcome)
        set_effects = Levels.of([sets], [sets.max(initial=0) + 1])
        return fit_batches(problem, mask, CoxKernel, nuisances=0, absorbed=set_effects)

    # Criteria for the candidates' weights

    def sample_size(self, rows: Problem, size: float) -> float:
        """Return the weighted number of events, which is the n of AICc and BIC."""
        return float(rows.row_weights @ as_survival(rows.outcome).has_event)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        """Return minus twice the partial log-likelihood, as a function of the linear predictor."""
        if not as_survival(rows.outcome).has_event.any():
            raise MamissError("No complete row has an event. Use missing='impute', or fewer terms.")
        return RiskSets.of(rows)

    # Missing values

    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> CoxDensity:
        """Return the density of the times and events that the imputer uses."""
        return CoxDensity(as_survival(outcome), strata_of(rows), bend_ridges=bends)

    def gap_predictors(self, outcome: Outcome, rows: ModelRows | None) -> dict[str, Floats]:
        """Return the columns that stand for the response in a model that predicts gaps.

        They are the event and the Nelson-Aalen hazard, as White and Royston (2009) advise.
        """
        event, hazard = _events_and_hazards(outcome, rows)
        return {": event": event, ": cumulative hazard": hazard}

    def response_score(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """Return the martingale residuals of the model without covariates."""
        event, hazard = _events_and_hazards(outcome, rows)
        return event - hazard

    def working_response(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats
    ) -> WorkingResponse:
        """Return the GLM that the balancing weights fit to each pattern of gaps.

        It is a Poisson model of the events, with the Nelson-Aalen hazard as their exposure. Its
        residuals are martingale residuals.
        """
        event, hazard = _events_and_hazards(outcome, rows)
        log_hazard = np.log(np.maximum(hazard, _SHARE_OF_SMALLEST_HAZARD / len(hazard)))
        poisson_offset = log_hazard + offset - offset.mean()
        return WorkingResponse(Family.of("poisson"), event[:, None], poisson_offset)

    def effective_n_rows(self, outcome: Outcome, var_weights: Floats) -> float:
        """Return how many rows of a linear model tell as much: at most two for each event."""
        return min(len(outcome.values), 2 * _count_events(outcome))

    # Inference

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        """Return one candidate's inverse information, or a sandwich of its score residuals."""
        risk_sets = RiskSets.of(rows)
        eta = rows.Z @ fits.params[candidate] + rows.offset
        risks = risk_sets.evaluate(eta[None])

        Z = rows.Z[:, fits.kept[candidate]]
        inverse_information = np.linalg.inv(risk_sets.information(risks, Z))
        row_scores, weighted_design = risk_sets.scores(risks, Z)
        return score_covariance(inverse_information, row_scores, weighted_design, rows, how)

    def small_sample_factor(self, fits: Fits) -> float:
        """Return n / (n - k) for a fit with k columns, where n counts the events."""
        return small_sample_inflation(_count_events(fits.problem.outcome), fits.rank[0])

    # Validation

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        return {
            "deviance": partial_deviance(rows),
            "concordance": concordance(rows),
            "calibration_slope": self._calibration_slope(rows),
        }

    def goodness_of_fit(self, rows: Problem, eta: Floats) -> dict[str, float]:
        """Return Harrell's concordance, since a partial likelihood has no accepted R²."""
        fitted = Predicted(
            outcome=rows.outcome,
            model_rows=rows.model_rows,
            eta=eta,
            offset=rows.offset,
            var_weights=rows.var_weights,
            weights=rows.row_weights,
            covariate_codes=np.arange(len(eta)),
        )
        return {"Concordance": concordance(fitted).value}

    def _calibration_slope(self, rows: Predicted) -> Score:
        """Return the slope of a Cox model on the linear predictor alone, if it has a finite one."""
        calibration = rows.calibration_problem(constant=False)
        if calibration is None or not as_survival(rows.outcome).has_event.any():
            return rows.undefined_score()

        problem, scale = calibration
        the_one_column = problem.observed
        fits = self.fit(self.prepare_problem(problem), the_one_column)
        if not fits.ok[0] or not fits.kept.all() or fits.unbounded.any():
            return rows.undefined_score()
        return calibration_slope(fits, scale)

    def observed_means(self, rows: Predicted) -> tuple[Floats, Floats]:
        """Return each row's weighted event, and the events that the baseline hazard would give it.

        Over any set of rows, the ratio of their sums is the observed hazard ratio.
        """
        outcome = as_survival(rows.outcome)
        expected = expected_events(outcome, strata_of(rows.model_rows), rows.eta, rows.weights)
        return rows.weights * outcome.event, rows.weights * expected / np.exp(rows.eta)

    # Reporting

    @property
    def response_scale(self) -> HazardRatioScale:
        return HazardRatioScale(self.link)

    def counts(self, outcome: Outcome) -> dict[str, int]:
        return {"events": _count_events(outcome)}

    def repeated_rows_evidence(self, outcome: Outcome) -> str:
        """Return the start of a warning if people seem to have several rows, and otherwise "".

        The sign of that is that nearly every row that enters late starts where another one stops.
        """
        start = starts_of(outcome)
        if start is None:
            return ""

        starts = pd.Series(start[outcome.observed])
        late_starts_by_time = starts[starts > starts.min()].value_counts()
        stops_by_time = pd.Series(outcome.values).value_counts()
        stops_at_those_times = stops_by_time.reindex(late_starts_by_time.index, fill_value=0)
        n_continued = np.minimum(late_starts_by_time, stops_at_those_times).sum()
        if n_continued <= _MIN_SHARE_OF_CONTINUED_ROWS * late_starts_by_time.sum():
            return ""
        return "Some rows start where others stop, as when a person has several"

    # What only a survival model has; see `HasSurvivalCurves`

    def curves(self, fits: Sequence[tuple[Floats, Floats, Problem]], strata: int) -> BreslowCurves:
        """Return the survival curves of an average, in a model with this number of `strata`."""
        return BreslowCurves(fits, n_strata=strata)

    def has_event(self, outcome: Outcome) -> Mask:
        return as_survival(outcome).has_event

    def entry_times(self, outcome: Outcome) -> Floats | None:
        return starts_of(outcome)

    def horizon_weights(
        self, outcome: Outcome, weights: Floats, horizon: float, given: float | None
    ) -> HorizonWeights:
        """Return the weights that allow for censoring and delayed entry at a horizon."""
        return HorizonWeights(
            starts_of(outcome), outcome.values, self.has_event(outcome), weights, horizon, given
        )

    def risk_accuracy(
        self, rows: Predicted, risks: Floats, censoring: HorizonWeights
    ) -> dict[str, Score]:
        return risk_scores(rows, risks, censoring)

    def residuals(self, outcome: Outcome, rows: ModelRows, eta: Floats, weights: Floats) -> Floats:
        """Return the martingale residuals, with Breslow's baseline at `eta`."""
        survival = as_survival(outcome)
        return survival.event - expected_events(survival, rows.labels, eta, row_weights=weights)


def _refuse_strata(formula: Formula) -> None:
    """Refuse ``strata(...)`` in the formula of a model that is not Cox's."""
    for term in formula.specials:
        if term.function == "strata":
            raise MamissError(
                f"{term.text} belongs to a Cox model, whose response is Surv(time, event). For "
                "an effect of each level, write C(g)."
            )


def _refuse_frailties(formula: Formula) -> None:
    """Refuse a random effect in the formula of a Cox model."""
    for term in formula.specials:
        if term.is_random:
            raise MamissError(
                f"{term.text} asks for a frailty, which Cox models do not support. Use groups= "
                "for clustered errors, or strata(...) for a baseline hazard in each group."
            )


def _count_events(outcome: Outcome) -> int:
    return int(as_survival(outcome).has_event.sum())


def _events_and_hazards(outcome: Outcome, rows: ModelRows | None) -> tuple[Floats, Floats]:
    """Return each row's event and its Nelson-Aalen hazard, or NaN if its response is missing."""
    survival = as_survival(outcome)
    is_observed = survival.observed
    n_observed = is_observed.sum()

    # Without covariates, Breslow's hazard is the Nelson-Aalen hazard.
    hazard = np.full(len(is_observed), np.nan)
    hazard[is_observed] = expected_events(
        survival.take(is_observed),
        strata_of(rows)[is_observed],
        eta=np.zeros(n_observed),
        row_weights=np.ones(n_observed),
    )
    return np.where(is_observed, survival.event, np.nan), hazard
