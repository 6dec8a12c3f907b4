"""The proportional hazards model."""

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
from ...formula.code.factors import Factor
from ...formula.grammar.terms import Formula
from ...intake.variables import Table
from ...spec.capabilities import Capabilities, Option
from ...spec.model import ModelSpec
from ...spec.response import WorkingResponse
from ...spec.scale import HazardRatioScale
from ..batches import fit_batches, likelihood_bias
from ..refusals import NOT_BY_ROW
from .accuracy import concordance, partial_deviance, slope_of
from .imputation import CoxDensity
from .kernel import CoxKernel
from .prediction import Curves, expected_events
from .response import Strata, SurvivalResponse, as_survival, check_arguments, starts_of, strata_of
from .risk_sets import RiskSets

_REFUSED = {
    **NOT_BY_ROW,
    Option.IPW_RESPONSE: "a censored time cannot be rescaled. Use IPW(apply_to='rows')",
    Option.EFFECTS: "the baseline hazard takes their place. Write + strata(g)",
    Option.VAR_WEIGHTS: "a time has no variance to scale. Use sample_weights=",
    Option.EXPOSURE: "the time is the exposure. Leave it out",
    Option.OTHER_IMPUTERS: "it takes a censored time for an ordinary number, which biases the "
    "hazard ratios. Use Impute('smc'), a function of your own, or completed frames",
    Option.GET_MARGEFF: "it has no mean to differentiate. Report plot_effect, differences of "
    "predict_survival, or any coefficients with eform=True",
}


class Cox(ModelSpec):
    """Proportional hazards for right-censored times, which may start late.

    As in R's coxph, ties are Efron's, and clustered errors have no small-sample factor.
    """

    name, title, link = "Cox", "Cox (Efron's ties)", Link(links.Log())
    separation = "have no events, or all the first"
    deviance_name, row_cost = "partial", 300
    score_remarks = (
        "The deviance is from the partial likelihood, and grows with the number at risk. Compare "
        "it only on the same rows.",
    )
    capabilities = Capabilities(
        relative=True, imputes_response=False, corrects_clusters=False, refuses=_REFUSED
    )

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        call = formula.response_call
        survival = call is not None and call.function == "Surv"
        for term in formula.specials:
            if survival and term.is_random:
                raise MamissError(
                    f"{term.text} asks for a frailty, which Cox models do not support. Use groups= "
                    "for clustered errors, or strata(...) for a baseline hazard in each group."
                )
            if not survival and term.function == "strata":
                raise MamissError(
                    f"{term.text} belongs to a Cox model, whose response is Surv(time, event). For "
                    "an effect of each level, write C(g)."
                )
        if call is None or not survival:
            return None
        check_arguments(call.arguments, frame)
        if family != "gaussian":  # the default of the keyword
            raise MamissError("A Surv(...) response makes a Cox model. Leave family out.")
        return cls()

    def read_response(self, factor: Factor, table: Table) -> SurvivalResponse:
        return SurvivalResponse(factor)

    def read_rows(self, labels: Ints, several: Sequence[Ints] = ()) -> Strata:
        return Strata(labels)

    def arranged(self, problem: Problem) -> Problem:
        """Columns are centred in each stratum, so that the predictors of different fits mix."""
        strata = strata_of(problem.model_rows)
        for column, seen in zip(problem.Z.T, problem.observed.T, strict=True):
            seen = np.repeat(seen, np.diff(problem.bounds))
            sizes = np.maximum(np.bincount(strata, seen), 1)
            column -= (np.bincount(strata, column * seen) / sizes)[strata]
            if np.abs(column[seen]).max(initial=0) < 1e-10:
                column[:] = 0.0
        return problem

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        strata = strata_of(problem.model_rows)
        levels = Levels.of([strata], [strata.max(initial=0) + 1])
        return fit_batches(problem, mask, CoxKernel, 0, levels)

    def sample_size(self, rows: Problem, size: float) -> float:
        return float(rows.row_weights @ as_survival(rows.outcome).died)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        if not as_survival(rows.outcome).died.any():
            raise MamissError("No complete row has an event. Use missing='impute', or fewer terms.")
        return RiskSets.of(rows)

    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> CoxDensity:
        return CoxDensity(as_survival(outcome), strata_of(rows), bends)

    def gap_predictors(self, outcome: Outcome, rows: ModelRows | None) -> dict[str, Floats]:
        """The event and the Nelson-Aalen hazard, as White and Royston (2009) advise."""
        seen, hazard = outcome.observed, np.full(len(outcome.values), np.nan)
        ones, survival = np.ones(seen.sum()), as_survival(outcome)
        hazard[seen] = expected_events(survival.take(seen), strata_of(rows)[seen], 0 * ones, ones)
        return {": event": np.where(seen, survival.event, np.nan), ": cumulative hazard": hazard}

    def response_score(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        return np.subtract(*self.gap_predictors(outcome, rows).values())

    def working_response(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats
    ) -> WorkingResponse:
        """Return a Poisson model of the events, whose residuals are martingale residuals."""
        event, hazard = self.gap_predictors(outcome, rows).values()
        # A row that is never at risk of an event has no hazard.
        log_hazard = np.log(np.maximum(hazard, 1e-3 / len(hazard)))
        offset = log_hazard + offset - offset.mean()
        return WorkingResponse(Family.of("poisson"), event[:, None], offset)

    def cases(self, outcome: Outcome, var_weights: Floats) -> float:
        return min(len(outcome.values), 2 * self.counts(outcome)["events"])

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        sets, Z = RiskSets.of(rows), rows.Z[:, fits.kept[candidate]]
        state = sets.state((rows.Z @ fits.params[candidate] + rows.offset)[None])
        inverse = np.linalg.inv(sets.information(state, Z))
        return score_covariance(inverse, *sets.scores(state, Z), rows, how)

    def small_sample_factor(self, fits: Fits) -> float:
        return likelihood_bias(self.counts(fits.problem.outcome)["events"], fits.rank[0])

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        slope, found = rows.undefined(), rows.calibration_problem(constant=False)
        if found is not None and as_survival(rows.outcome).died.any():
            fits = self.fit(self.arranged(found[0]), found[0].observed)
            if fits.ok[0] and fits.kept.all() and not fits.unbounded.any():
                slope = slope_of(fits, found[1])
        scores = {"deviance": partial_deviance(rows), "concordance": concordance(rows)}
        return scores | {"calibration_slope": slope}

    def observed_means(self, rows: Predicted) -> tuple[Floats, Floats]:
        """The events, and those that the baseline hazard would give."""
        outcome, weights = as_survival(rows.outcome), rows.weights
        expected = expected_events(outcome, strata_of(rows.model_rows), rows.eta, weights)
        return weights * outcome.event, weights * expected / np.exp(rows.eta)

    @property
    def response_scale(self) -> HazardRatioScale:
        return HazardRatioScale(self.link)

    def counts(self, outcome: Outcome) -> dict[str, int]:
        return {"events": int(as_survival(outcome).died.sum())}

    def rows_of_units(self, outcome: Outcome) -> str:
        """Rows that each go on where another one stopped look like one person's."""
        if (start := starts_of(outcome)) is None:
            return ""
        start = pd.Series(start[outcome.observed])
        later, stops = start[start > start.min()].value_counts(), pd.Series(outcome.values)
        matched = np.minimum(later, stops.value_counts().reindex(later.index, fill_value=0)).sum()
        if matched <= 0.95 * later.sum():
            return ""
        return "Some rows start where others stop, as when a person has several"

    def curves(self, fits: Sequence[tuple[Floats, Floats, Problem]], strata: int) -> Curves:
        return Curves(fits, strata)

    def residuals(self, outcome: Outcome, rows: ModelRows, eta: Floats, weights: Floats) -> Floats:
        """Martingale residuals, with Breslow's baseline at `eta`."""
        survival = as_survival(outcome)
        return survival.event - expected_events(survival, rows.labels, eta, weights)
