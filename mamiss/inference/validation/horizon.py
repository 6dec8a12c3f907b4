"""The *horizon* of a validation, which is the time by which a survival model's risks are scored."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...exceptions import MamissError
from ...fitting.rows import Outcome
from ...spec.model import ModelSpec
from ...spec.protocols import HasSurvivalCurves

# The reason why a row with a hazard ratio has no risk.
NO_BASELINE = "the fit had no baseline hazard for their stratum"

# With fewer cases or controls than this round figure, the scores at a horizon get a warning if the
# user chose it, and the fit's default horizon gives way to the cohort's own.
_FEW_ROWS = 10

_NO_RISKS = "No risks are scored, so nothing here shows whether they are too high or too low"


class Horizon(NamedTuple):
    """A horizon or the lack of one, with what the summary must say of it.

    Attributes
    ----------
    time : float or None
    is_given : bool
        Whether the user chose it.
    remarks, warnings : tuple of str
    """

    time: float | None = None
    is_given: bool = False
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def default_horizon(model: ModelSpec, outcome: Outcome) -> float | None:
    """Return the median follow-up, rounded down to two digits, or None if the model has no times.

    If events come late, the horizon is instead the time by which a quarter of them have occurred.
    """
    if not isinstance(model, HasSurvivalCurves) or not model.has_event(outcome).any():
        return None
    event_times = outcome.values[model.has_event(outcome)]
    time = max(np.median(outcome.values), np.quantile(event_times, 0.25))
    if time <= 0:
        return None

    last_digit = 10.0 ** (np.floor(np.log10(time)) - 1)
    # Both roundings remove only the error of binary fractions, as in 0.29 / 0.01.
    rounded = np.floor(np.round(time / last_digit, 9)) * last_digit
    return float(f"{rounded:.2g}")


def choose_horizon(
    model: ModelSpec,
    outcome: Outcome,
    requested: Any,
    *,
    has_many_strata: bool,
    fitted_default: float | None = None,
) -> Horizon:
    """Check the user's horizon, or choose one if `requested` is None.

    `outcome` has the rows that are to be scored. For a second cohort, `fitted_default` is the
    default horizon of the fitted data, which is preferred so that the two validations agree.
    """
    if not isinstance(model, HasSurvivalCurves):
        if requested is not None:
            raise MamissError(
                "horizon= is the time by which a survival model's risks are scored, and this "
                "response is no Surv(time, event). Leave horizon out."
            )
        return Horizon()

    evidence = model.repeated_rows_evidence(outcome)
    if requested is not None:
        return _given_horizon(model, outcome, requested, evidence)

    if has_many_strata:
        return Horizon(remarks=(f"{_NO_RISKS}: each of the many strata has its own baseline.",))
    if evidence:
        remark = f"{evidence}. {_NO_RISKS}. If no person's covariates change, give horizon=."
        return Horizon(remarks=(remark,))

    choices = [
        (fitted_default, _FEW_ROWS, "the fitted rows"),
        (default_horizon(model, outcome), 1, "these rows"),
    ]
    for time, fewest_rows, source in choices:
        if time is not None and _n_scarcer_rows(model, outcome, time) >= fewest_rows:
            remark = (
                f"{_what_is_scored(time)} That time was chosen from the follow-up of {source}; "
                "give horizon= for the one at which decisions are made."
            )
            return Horizon(time, remarks=(remark,))
    return Horizon(remarks=(f"{_NO_RISKS}: no default horizon suits these times. Give horizon=.",))


def _what_is_scored(time: float) -> str:
    return (
        "The AUC, the Brier score, the calibration intercept and observed / expected are of the "
        f"risk of an event by the time {time:g}."
    )


def _n_scarcer_rows(model: HasSurvivalCurves, outcome: Outcome, time: float) -> int:
    """Return the number of cases or of controls, whichever is less, or zero if no risk is known."""
    censoring = model.horizon_weights(outcome, np.ones(len(outcome.values)), time)
    if not censoring.is_identified:
        return 0
    return int(min(censoring.is_case.sum(), censoring.is_control.sum()))


def _given_horizon(
    model: HasSurvivalCurves, outcome: Outcome, requested: Any, evidence: str
) -> Horizon:
    """Return the user's horizon, and refuse one at which the rows' risk cannot be estimated."""
    is_number = isinstance(requested, Real) and not isinstance(requested, bool)
    if not (is_number and 0 < float(requested) < np.inf):
        raise MamissError(
            f"horizon must be one positive number, in the units of the time, not {requested!r}."
        )

    time = float(requested)
    censoring = model.horizon_weights(outcome, np.ones(len(outcome.values)), time)
    n_cases = censoring.is_case.sum()
    n_controls = censoring.is_control.sum()
    if n_cases == 0:
        raise MamissError(
            f"No row has an event by the horizon {time:g}. Give a later one, in the units of the "
            f"time, whose median is {np.median(outcome.values):g}."
        )
    if n_controls == 0:
        raise MamissError(
            f"No row is followed to the horizon {time:g} without an event; the longest follow-up "
            f"is {outcome.values.max():g}. Give an earlier one, in the units of the time."
        )
    if not censoring.is_identified:
        raise MamissError(
            f"At some time before the horizon {time:g}, every row that had entered failed, so the "
            "observed risk is one. Begin the follow-up later, when more rows are at risk."
        )

    warnings = []
    if min(n_cases, n_controls) < _FEW_ROWS:
        warnings.append(
            f"By the horizon {time:g} there are {n_cases:,} events, and {n_controls:,} rows are "
            "still followed. The scores at it are unreliable; choose a time with more of both."
        )
    if evidence:
        warnings.append(
            f"{evidence}. Each row's risk holds its covariates fixed from the start to the "
            "horizon, so the scores of the risks are valid only if no person's covariates change."
        )
    return Horizon(time, True, remarks=(_what_is_scored(time),), warnings=tuple(warnings))


def keep_if_predicted(horizon: Horizon, risks: Floats) -> Horizon:
    """Return the horizon, or none if most of the `risks` are NaN, as they are in new strata."""
    if horizon.time is None or np.isnan(risks).sum() <= risks.size / 2:
        return horizon
    cause = "most rows are in strata for which the fit has no baseline hazard"
    if horizon.is_given:
        raise MamissError(
            f"No risks can be scored at a horizon, since {cause}. Leave horizon out, or fit "
            "without strata(...)."
        )
    return Horizon(remarks=(f"{_NO_RISKS}: {cause}.",))
