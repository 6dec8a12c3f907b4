"""The *horizon* of a validation, which is the time by which a survival model's risks are scored.

With delayed entry, the risks also have a *start*. Nothing shows the hazard before people have
entered, so both the predicted and the observed risks are those of people alive at the start.
"""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...design.disclosure import MIN_ROWS
from ...exceptions import MamissError
from ...fitting.rows import Outcome
from ...fitting.validation.censoring import HorizonWeights
from ...spec.model import ModelSpec
from ...spec.protocols import HasSurvivalCurves

# The reason why a row with a hazard ratio has no risk.
NO_BASELINE = "the fit had no baseline hazard for their stratum"

# With fewer cases or controls than this round figure, the scores at a horizon get a warning if the
# user chose it, and the fit's default horizon gives way to the cohort's own.
_FEW_ROWS = 10

# If one follow-up is this many times as long as another, their units are in doubt. It is a round
# figure, below the seven days of a week.
_DOUBTFUL_RATIO_OF_TIMES = 5
# An average of survival curves that are all one may fall short of one by this much.
_ROUNDING_ERROR = 1e-12

_NO_RISKS = "No risks are scored, so nothing here shows whether they are too high or too low"


class Horizon(NamedTuple):
    """A horizon or the lack of one, with what the summary must say of it.

    Attributes
    ----------
    time : float or None
    is_given : bool
        Whether the user chose it.
    start : float or None
        The time from which the risks run, if that is not the beginning.
    remarks, warnings : tuple of str
    """

    time: float | None = None
    is_given: bool = False
    start: float | None = None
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


def default_start(model: ModelSpec, outcome: Outcome) -> float | None:
    """Return the time by which about ten rows have entered, or None if that is the beginning.

    Before it, one death among the few at risk would move every risk. It is the mean of several
    times of entry, since an exported file holds it.
    """
    entry_times = model.entry_times(outcome) if isinstance(model, HasSurvivalCurves) else None
    if entry_times is None:
        return None
    n_earlier = min(_FEW_ROWS, len(entry_times) // _FEW_ROWS)
    early_times = np.sort(entry_times)[n_earlier : n_earlier + MIN_ROWS]
    # The clip keeps the mean of equal times exactly at them.
    start = float(np.clip(early_times.mean(), early_times[0], early_times[-1]))
    return start if start > 0 else None


def choose_horizon(
    model: ModelSpec,
    outcome: Outcome,
    requested: Any,
    *,
    has_many_strata: bool,
    fitted_default: float | None = None,
    fitted_start: float | None = None,
) -> Horizon:
    """Check the user's horizon, or choose one if `requested` is None.

    `outcome` has the rows that are to be scored. For a second cohort, `fitted_default` is the
    default horizon of the fitted data, which is preferred so that the two validations agree. The
    risks start once both the fitted rows and the cohort's have begun to enter.
    """
    if not isinstance(model, HasSurvivalCurves):
        if requested is not None:
            raise MamissError(
                "horizon= is the time by which a survival model's risks are scored, and this "
                "response is no Surv(time, event). Leave horizon out."
            )
        return Horizon()

    starts = [default_start(model, outcome), fitted_start]
    start = max((time for time in starts if time is not None), default=None)
    evidence = model.repeated_rows_evidence(outcome)
    if requested is not None:
        return _given_horizon(model, outcome, requested, start, evidence)

    if has_many_strata:
        return Horizon(remarks=(f"{_NO_RISKS}: each of the many strata has its own baseline.",))
    if evidence:
        remark = f"{evidence}. {_NO_RISKS}. If no person's covariates change, give horizon=."
        return Horizon(remarks=(remark,))

    own_source = "these rows"
    if fitted_default is not None:
        own_source += f", since the fitted rows' {fitted_default:g} does not suit them"
    choices = [
        (fitted_default, _FEW_ROWS, "the fitted rows"),
        (default_horizon(model, outcome), 1, own_source),
    ]
    for time, fewest_rows, source in choices:
        if time is not None and _n_scarcer_rows(model, outcome, time, start) >= fewest_rows:
            remark = (
                f"{_what_is_scored(time, start)} That time was chosen from the follow-up of "
                f"{source}; give horizon= for the one at which decisions are made."
            )
            return Horizon(time, start=start, remarks=(remark,))
    return Horizon(remarks=(f"{_NO_RISKS}: no default horizon suits these times. Give horizon=.",))


def doubts_of_time_units(
    model: ModelSpec, outcome: Outcome, fitted_default: float | None
) -> Iterator[str]:
    """Warn if a cohort's follow-up is far longer or shorter than that of the fitted rows."""
    own_default = default_horizon(model, outcome)
    if own_default is None or fitted_default is None:
        return
    shorter, longer = sorted([own_default, fitted_default])
    if longer > _DOUBTFUL_RATIO_OF_TIMES * shorter:
        yield (
            f"A typical follow-up is {own_default:g} in the cohort, but was {fitted_default:g} in "
            "the fit. Check that the cohort's times have the fit's units."
        )


def _what_is_scored(time: float, start: float | None) -> str:
    whose = (
        "" if start is None else f", for those without one at {start:g}, when enough had entered"
    )
    return (
        "The AUC, the Brier score, the calibration intercept and observed / expected are of the "
        f"risk of an event by the time {time:g}{whose}."
    )


def _unweighted_censoring(
    model: HasSurvivalCurves, outcome: Outcome, time: float, start: float | None
) -> HorizonWeights:
    return model.horizon_weights(outcome, np.ones(len(outcome.values)), time, start)


def _n_scarcer_rows(
    model: HasSurvivalCurves, outcome: Outcome, time: float, start: float | None
) -> int:
    """Return the number of cases or of controls, whichever is less, or zero if no risk is known."""
    censoring = _unweighted_censoring(model, outcome, time, start)
    if not censoring.is_identified:
        return 0
    return int(min(censoring.is_case.sum(), censoring.is_control.sum()))


def _given_horizon(
    model: HasSurvivalCurves, outcome: Outcome, requested: Any, start: float | None, evidence: str
) -> Horizon:
    """Return the user's horizon, and refuse one at which the rows' risk cannot be estimated."""
    is_number = isinstance(requested, Real) and not isinstance(requested, bool)
    if not (is_number and 0 < float(requested) < np.inf):
        raise MamissError(
            f"horizon must be one positive number, in the units of the time, not {requested!r}."
        )

    time = float(requested)
    if start is not None and time <= start:
        raise MamissError(
            f"Too few rows have entered by the horizon {time:g}. Give one that is later than "
            f"{start:g}, in the units of the time."
        )
    censoring = _unweighted_censoring(model, outcome, time, start)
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
    return Horizon(time, True, start, (_what_is_scored(time, start),), tuple(warnings))


def keep_if_predicted(horizon: Horizon, risks: Floats) -> Horizon:
    """Return the horizon, or none if most of the `risks` are NaN, or if all of them are zero."""
    if horizon.time is None:
        return horizon
    if np.isnan(risks).sum() > risks.size / 2:
        cause = "most rows are in strata for which the fit has no baseline hazard"
        remedy = "Leave horizon out, or fit without strata(...)."
    elif risks.size > 0 and not np.any(risks > _ROUNDING_ERROR):
        cause = f"the fit had no event by the time {horizon.time:g}"
        remedy = "Give a later horizon, and check that the times have the fit's units."
    else:
        return horizon

    if horizon.is_given:
        raise MamissError(f"No risks can be scored at a horizon, since {cause}. {remedy}")
    return Horizon(remarks=(f"{_NO_RISKS}: {cause}.",))
