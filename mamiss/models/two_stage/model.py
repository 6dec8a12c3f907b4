"""The model for a formula with instruments, such as ``y ~ x + [d ~ z]``.

Here d is *instrumented*: it may be related to the error, so its effect is estimated from the part
of it that the *instrument* z predicts. The other regressors, such as x, are the *controls*. Every
*candidate*, that is, every model that is averaged, has all the instrumented terms and instruments,
and the candidates differ only in their controls.

This is the `ModelSpec` through which the pipeline fits them by two-stage least squares. The
arithmetic is in the other modules of this folder.
"""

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

_FIT_MISLEADS = (
    "least squares always fits better than the instruments do, so fit favours a biased effect"
)
_USE_FOCUS = (
    f"{_FIT_MISLEADS}. Leave method out, for weights that are focused on the instrumented term"
)
_CRITERIA_OF_FIT = (
    Option.AIC,
    Option.AICC,
    Option.BIC,
    Option.MALLOWS,
    Option.JACKKNIFE,
    Option.HRCP,
    Option.KL,
    Option.CV,
    Option.ARM,
)
_CANDIDATES_BY_FIT = (Option.FLEXIBLE, Option.SAMPLED, Option.REGULARIZED, Option.SCREENED)

# The options that are ruled out. Each reason follows "In a two-stage model, ... is not valid:".
_REFUSED = {
    **dict.fromkeys(_CRITERIA_OF_FIT, _USE_FOCUS),
    **dict.fromkeys(
        _CANDIDATES_BY_FIT,
        f"it judges by fit, and {_FIT_MISLEADS}. Leave candidates out, or use 'stepwise'",
    ),
    Option.VALIDATE: (
        f"it scores predictions, and {_FIT_MISLEADS}. To predict, fit without the instruments"
    ),
    Option.ZERO: (
        "a zero in a gap makes the instruments invalid. Use missing='available' or 'impute'"
    ),
    Option.IPW_RESPONSE: "it serves least squares alone. Use IPW(apply_to='rows')",
    Option.OBS: "a new row's error is related to its instrumented terms. Leave obs out",
    Option.CANDIDATE: (
        "statsmodels cannot refit it. See candidate_params, or fit its formula alone, as the only "
        "one in a list"
    ),
}


class TwoStage(FamilyModel):
    """A linear model with instrumented terms, fitted by two-stage least squares.

    If values are missing, the imputer sees the instruments as further regressors of the response.
    Together with the instrumented terms they give the first stage's residual, so the imputer
    assumes neither that those terms are exogenous, nor that the instruments are valid.
    """

    name = "two-stage"
    # `for_coding` sets these: two masks of the design's columns, and the terms' names for messages.
    _is_instrument: Mask
    _is_instrumented: Mask
    _instrument_names: str
    _instrumented_names: str

    def __init__(self) -> None:
        super().__init__(GAUSSIAN, two_stage=True, t_tests=True, refuses=_REFUSED)
        self.title = "Two-stage least squares"
        self.capabilities = replace(self.capabilities, likelihood=False)

    # Reading the formula and the data

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        """Return the model if the formula has instruments, and refuse any but a linear one."""
        if not formula.instruments:
            return None

        # These are parts of the formula such as Surv(time, event) or (1 | g).
        special_terms = list(formula.specials)
        if formula.response_call is not None:
            special_terms.insert(0, formula.response_call)
        if special_terms:
            raise MamissError(
                f"{special_terms[0].text} cannot be combined with instruments, which serve linear "
                "models alone. For groups, absorb their effects after '|', or pass groups=."
            )

        is_linear = family == "gaussian" if isinstance(family, str) else read_family(family).linear
        if not is_linear:
            raise MamissError(
                "Instruments serve linear models alone, since a fitted value inside a link is "
                "biased. Leave family out; for a binary response, that gives a linear probability "
                "model."
            )
        return cls()

    def check_columns(
        self, formula: Formula, factors: Mapping[Atom, Factor], table: Table, rows: Mask
    ) -> None:
        """Refuse too many instruments, and controls or instruments that cannot be exogenous."""
        checks.check_number_of_instruments(formula, factors, table, rows)
        checks.check_exogenous_terms(formula, factors)
        checks.check_exogenous_variables(formula, factors, table, rows)

    def for_coding(self, coding: Coding) -> Self:
        """Return a copy of the model that knows the role of each of the design's columns."""
        formula = coding.formula
        is_instrumented_term = np.array([term in formula.instrumented for term in formula.terms])

        model = copy.copy(self)
        model._is_instrument = np.array(formula.is_instrument)[coding.term_of]
        model._is_instrumented = is_instrumented_term[coding.term_of]
        model._instrument_names = listing(map(term_name, formula.instruments))
        model._instrumented_names = listing(map(term_name, formula.instrumented))

        n_instruments = model._is_instrument.sum()
        n_instrumented = model._is_instrumented.sum()
        if n_instruments < n_instrumented:
            raise MamissError(
                f"There are too few instruments: {counted(n_instruments, 'column')} "
                f"({model._instrument_names}) for {counted(n_instrumented, 'instrumented column')} "
                f"({model._instrumented_names}). Give at least one for each, or instrument fewer "
                "terms."
            )
        return model

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        """Give a coefficient to every column of the design but the instruments."""
        columns = np.flatnonzero(~self._is_instrument)
        return ParameterLayout(
            tuple(names[j] for j in columns),
            columns,
            instruments=np.flatnonzero(self._is_instrument),
            instrumented=self._is_instrumented[columns],
        )

    # Fitting

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        """Fit the candidates whose columns are the rows of `mask`. Each must be identified."""
        fits = fit_two_stage(problem, mask)
        if (fits.status == Status.NOT_IDENTIFIED).any():
            raise MamissError(
                f"There are too few instruments for {self._instrumented_names}: on the rows that a "
                f"candidate uses, {self._instrument_names} is constant, absorbed by the effects, "
                "or determined by the controls and the other instruments. Add an instrument, or "
                "remove the controls that repeat one."
            )
        return fits

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        """Refuse to give a loss, since no measure of fit can weight these candidates."""
        raise MamissError(f"In a two-stage model, {_USE_FOCUS}.")

    # Inference. All but the first method belong to the protocol `HasInstruments`.

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        """Return the covariance of one candidate's coefficients."""
        return errors.covariance(fits, candidate, how)

    def influences(self, fits: Fits, contrast: Floats, groups: Ints | None) -> Floats:
        """Return vectors whose inner products are the covariances of the candidates' `contrast`."""
        return errors.influences(fits, contrast, groups)

    def first_stage(self, fits: Fits, candidate: int, how: Covariance) -> tuple[Floats, int]:
        """Return a Wald statistic of the instruments for each instrumented column, and their df."""
        return errors.first_stage_tests(fits, candidate, how)

    def overidentification(self, fits: Fits, candidate: int, how: Covariance) -> tuple[float, int]:
        """Return the statistic that tests whether the instruments agree, and its df."""
        return errors.overidentification_test(fits, candidate, how)

    def reduced_form(self, fits: Fits, how: Covariance) -> ReducedForm:
        """Return the reduced form of the one candidate in `fits`."""
        return reduced_form(fits, how)

    def fitted_columns(self, fits: Fits) -> Floats:
        """Return the second stage's columns for the one candidate in `fits`."""
        return fitted_columns(fits)

    # Reporting

    def remarks(self, name: str) -> Iterator[str]:
        """Yield the line of the summary that names the instrumented terms and the instruments."""
        yield (
            f"Instrumented: {self._instrumented_names}. "
            f"Instruments: {self._instrument_names}, and the controls."
        )
