"""Two-stage least squares, in which the candidates differ in their controls."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...fitting.errors.covariance import Covariance
from ...fitting.family import GAUSSIAN
from ...fitting.fits import NO_HINTS, Fits, Hints, Status
from ...fitting.losses import Loss
from ...fitting.parameters import ParameterLayout
from ...fitting.problem import Problem
from ...formula.code.factors import Factor
from ...formula.coding import Coding
from ...formula.grammar.terms import Atom, Formula, term_name
from ...intake.variables import Table
from ...spec.capabilities import Option
from ...spec.protocols import ReducedForm
from ..glm.base import FamilyModel, read_family
from . import checks, errors
from .kernel import fit_two_stage
from .reduced_form import fitted_columns, reduced_form

_NO_FIT = "least squares always fits better than the instruments do, so fit favours a biased effect"
_BY_FOCUS = f"{_NO_FIT}. Leave method out, for weights that are focused on the instrumented term"
_REFUSED = {
    **dict.fromkeys(
        (
            Option.AIC,
            Option.AICC,
            Option.BIC,
            Option.MALLOWS,
            Option.JACKKNIFE,
            Option.HRCP,
            Option.KL,
            Option.CV,
            Option.ARM,
        ),
        _BY_FOCUS,
    ),
    **dict.fromkeys(
        (Option.FLEXIBLE, Option.SAMPLED, Option.REGULARIZED, Option.SCREENED),
        f"it judges by fit, and {_NO_FIT}. Leave candidates out, or use 'stepwise'",
    ),
    Option.VALIDATE: f"it scores predictions, and {_NO_FIT}. To predict, fit without "
    "the instruments",
    Option.ZERO: "a zero in a gap makes the instruments invalid. Use "
    "missing='available' or 'impute'",
    Option.IPW_RESPONSE: "it serves least squares alone. Use IPW(apply_to='rows')",
    Option.OBS: "a new row's error is related to its instrumented terms. Leave obs out",
    Option.CANDIDATE: "statsmodels cannot refit it. See candidate_params, or fit its formula "
    "alone, as the only one in a list",
}


class TwoStage(FamilyModel):
    """The imputer sees the instruments as further regressors of the response.

    Together with the instrumented terms they give the first stage's residual, so the imputer
    assumes neither that those terms are exogenous, nor that the instruments are valid.
    """

    name = "two-stage"
    _instruments: Mask
    _instrumented: Mask
    _names: list[str]

    def __init__(self) -> None:
        super().__init__(GAUSSIAN, two_stage=True, t_tests=True, refuses=_REFUSED)
        self.title = "Two-stage least squares"
        self.capabilities = replace(self.capabilities, likelihood=False)

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        if not formula.instruments:
            return None
        for term in filter(None, (formula.response_call, *formula.specials)):
            raise MamissError(
                f"{term.text} cannot be combined with instruments, which serve linear models "
                "alone. For groups, absorb their effects after '|', or pass groups=."
            )
        if family != "gaussian" and (isinstance(family, str) or not read_family(family).linear):
            raise MamissError(
                "Instruments serve linear models alone, since a fitted value inside a link is "
                "biased. Leave family out; for a binary response, that gives a linear probability."
            )
        return cls()

    def check_columns(
        self, formula: Formula, factors: Mapping[Atom, Factor], table: Table, rows: Mask
    ) -> None:
        checks.check_number_of_instruments(formula, factors, table, rows)
        checks.check_exogenous_terms(formula, factors)
        checks.check_exogenous_variables(formula, factors, table, rows)

    def for_coding(self, coding: Coding) -> Self:
        model, formula = copy.copy(self), coding.formula
        model._instruments = np.array(formula.is_instrument)[coding.term_of]
        model._instrumented = np.array([t in formula.instrumented for t in formula.terms])[
            coding.term_of
        ]
        model._names = [
            listing(map(term_name, terms)) for terms in (formula.instrumented, formula.instruments)
        ]
        if (have := model._instruments.sum()) < (need := model._instrumented.sum()):
            raise MamissError(
                f"There are too few instruments: {counted(have, 'column')} ({model._names[1]}) for "
                f"{counted(need, 'instrumented column')} ({model._names[0]}). Give at least one "
                "for each, or instrument fewer terms."
            )
        return model

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        columns = np.flatnonzero(~self._instruments)
        return ParameterLayout(
            tuple(names[j] for j in columns),
            columns,
            instruments=np.flatnonzero(self._instruments),
            instrumented=self._instrumented[columns],
        )

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        fits = fit_two_stage(problem, mask)
        if (fits.status == Status.NOT_IDENTIFIED).any():
            raise MamissError(
                f"There are too few instruments for {self._names[0]}: on the rows that a "
                f"candidate uses, {self._names[1]} is constant, absorbed by the effects, or "
                "determined by the controls and the other instruments. Add an instrument, or "
                "remove the controls that repeat one."
            )
        return fits

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        raise MamissError(f"In a two-stage model, {_BY_FOCUS}.")

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        return errors.covariance(fits, candidate, how)

    def influences(self, fits: Fits, contrast: Floats, groups: Ints | None) -> Floats:
        return errors.influences(fits, contrast, groups)

    def first_stage(self, fits: Fits, candidate: int, how: Covariance) -> tuple[Floats, int]:
        return errors.first_stage(fits, candidate, how)

    def overidentification(self, fits: Fits, candidate: int, how: Covariance) -> tuple[float, int]:
        return errors.overidentification(fits, candidate, how)

    def reduced_form(self, fits: Fits, how: Covariance) -> ReducedForm:
        return reduced_form(fits, how)

    def fitted_columns(self, fits: Fits) -> Floats:
        return fitted_columns(fits)

    def remarks(self, name: str) -> Iterator[str]:
        yield f"Instrumented: {self._names[0]}. Instruments: {self._names[1]}, and the controls."
