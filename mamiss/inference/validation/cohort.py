"""The validation of a finished fit on a second *cohort*, whose rows it has never seen.

Nothing is fitted again. The cohort's response is coded as the fit's was, its rows are predicted
with the gaps (missing values) that they have, and the result is an `Evaluation`. Results and
exported files share all of this. Each supplies a `Development` and the `CohortPredictions`.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, compact_codes
from ...checks import counted, listing, suggestion
from ...design.copies import RowValues, copies_among
from ...design.groups import read_labels
from ...exceptions import MamissError, MamissWarning
from ...fitting.rows import Outcome, trials_of
from ...fitting.validation.accuracy import Predicted
from ...intake.rows import Source, refuse_rows
from ...intake.variables import Table, find_levels, read_like
from .development import Development
from .differences import Differences, compare_covariates
from .evaluation import AVERAGE, Evaluation, Units
from .horizon import NO_BASELINE, choose_horizon, doubts_of_time_units, keep_if_predicted

# Rows whose level of the response the fit lacks are left out and counted. Beyond this round share
# of the rows, the labels are more likely to be spelt otherwise, and are refused.
_MAX_SHARE_OF_NEW_RESPONSES = 0.05


class CohortPredictions(NamedTuple):
    """The functions by which a fit or a file predicts a frame.

    Attributes
    ----------
    etas : callable
        Returns the linear predictors, of shape (n_rows, n_equations).
    offsets : callable
        Returns the known part of the offsets that those include, of shape (n_rows,).
    survival : callable
        Takes a time too, and any time `given`, and returns the survival curves as a frame.
    """

    etas: Callable[[pd.DataFrame], Floats]
    offsets: Callable[[pd.DataFrame], Floats]
    survival: Callable[..., pd.DataFrame]


@dataclass(frozen=True)
class Cohort:
    """A cohort that has been predicted.

    Attributes
    ----------
    evaluation : Evaluation
    differences : Differences
        How its covariates differ from the fitted ones.
    unscored : dict of str to int
        The number of rows without a score, for each reason.
    remarks, warnings : list of str
    """

    evaluation: Evaluation
    differences: Differences
    unscored: dict[str, int]
    remarks: list[str]
    warnings: list[str]


def predict_cohort(
    development: Development, predictions: CohortPredictions, frame: pd.DataFrame, horizon: Any
) -> Cohort:
    """Read a cohort's response, predict its rows, and count those that cannot be scored."""
    model = development.model
    n_rows = len(frame)
    if n_rows == 0:
        raise MamissError("The cohort has no rows. Check how it was read or filtered.")
    _check_columns(development, frame)
    source = Source((frame,), positions=None, completed=False)

    with _recorded_warnings() as messages:
        outcome, has_new_response = _read_response(development, frame, messages)
        sample_weights = _read_weights(development, source, "sample_weights")
        var_weights = _read_weights(development, source, "var_weights")
        units = _read_codes(source, development.groups or (), default=np.arange(n_rows))
        strata = _read_codes(source, development.strata, default=np.zeros(n_rows, dtype=np.intp))
        differences = compare_covariates(development.covariates, frame)

        etas = np.full((2, 1, n_rows, model.link.equations), np.nan)
        etas[AVERAGE] = predictions.etas(differences.frame)

        # A row that cannot be scored for several reasons is counted under the first.
        unscorable = {
            "the fit lacked their level of the response": has_new_response,
            "response missing": ~outcome.observed,
            "sample_weights missing or zero": ~(sample_weights > 0),
            "var_weights missing or zero": ~(var_weights > 0),
            "group missing": units < 0,
            "stratum missing": strata < 0,
            "the fit cannot predict them": np.isnan(etas[AVERAGE, 0, :, 0]),
        }
        is_scored = ~np.any(list(unscorable.values()), axis=0)
        _check_scorable(development, outcome.take(is_scored), unscorable, messages)

        messages += doubts_of_time_units(model, outcome.take(is_scored), development.horizon)
        chosen = choose_horizon(
            model,
            outcome.take(is_scored),
            horizon,
            has_many_strata=development.has_many_strata,
            fitted_default=development.horizon,
            fitted_start=development.start,
        )
        risks = np.full((2, 1, n_rows), np.nan)
        if chosen.time is not None:
            survival = predictions.survival(differences.frame, chosen.time, given=chosen.start)
            risks[AVERAGE] = 1 - survival.to_numpy()[:, 0]
            chosen = keep_if_predicted(chosen, risks[AVERAGE, 0, is_scored])
        if chosen.time is not None:
            unscorable[NO_BASELINE] = np.isnan(risks[AVERAGE, 0])
            is_scored &= ~unscorable[NO_BASELINE]

    # The predictions have already given every warning that the offsets would.
    with _recorded_warnings():
        offsets = predictions.offsets(differences.frame)

    covariates = [*differences.columns, offsets, strata.astype(float)]
    copies = copies_among(
        RowValues(
            terms=[column[None, is_scored] for column in covariates],
            outcome=outcome.take(is_scored).arrays,
            locations=np.column_stack(covariates)[is_scored],
            weights=[var_weights[is_scored], sample_weights[is_scored]],
        ),
        is_scored,
        groups=compact_codes(units - units.min()) if development.groups else None,
    )

    trials = trials_of(outcome)
    model_rows = model.read_rows(compact_codes(strata - strata.min()))
    rows = Predicted(
        outcome=outcome,
        model_rows=model_rows,
        eta=etas[AVERAGE, 0],
        offset=offsets,
        var_weights=var_weights if trials is None else var_weights * trials,
        weights=sample_weights,
        # One fit predicts every row, so alike rows tie without any help.
        covariate_codes=np.arange(n_rows),
    )
    evaluation = Evaluation(
        model=model,
        index=frame.index,
        used_rows=np.arange(n_rows),
        rows=rows,
        strata=strata if model_rows is not None and model_rows.conditioned else None,
        etas=etas,
        risks=risks,
        horizon=chosen.time,
        start=chosen.start,
        is_scored=is_scored,
        complete=differences.complete,
        units=Units(units if copies.units is None else copies.units),
        is_refitted=False,
    )
    messages += [*differences.warnings, *chosen.warnings, *_unapplied_options(development)]
    remarks = [*differences.remarks, *chosen.remarks]
    if copies.n_copies > 0 and copies.are_together:
        remarks.append(f"{copies.count_in_words}. They count once in the standard errors.")
    if development.is_survey:
        remarks.append("The standard errors leave out a survey's strata and finite population.")
    return Cohort(
        evaluation=evaluation,
        differences=differences,
        unscored=_count_by_first_reason(unscorable),
        remarks=remarks,
        warnings=list(dict.fromkeys(messages)),
    )


@contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """Collect the package's warnings in a list, so that the summary can show each of them once."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show_other_warning = warnings.showwarning

        def record(message: Any, category: Any, *place: Any, **options: Any) -> None:
            if issubclass(category, MamissWarning):
                messages.append(str(message))
            else:
                show_other_warning(message, category, *place, **options)

        warnings.simplefilter("always", MamissWarning)
        warnings.showwarning = record
        yield messages


def _count_by_first_reason(masks: dict[str, Mask]) -> dict[str, int]:
    reasons = np.select(list(masks.values()), list(masks), default="")
    return dict(Counter(reason for reason in reasons.tolist() if reason))


# The cohort's columns


def require_column(frame: pd.DataFrame, name: str, role: str, remedy: str) -> None:
    """Refuse a cohort that lacks a column. `role` follows "which", as in "holds the weights"."""
    if name not in frame.columns:
        raise MamissError(
            f"The cohort has no column {name!r}, which {role}.{suggestion(name, frame.columns)} "
            f"{remedy}"
        )


def require_response_column(frame: pd.DataFrame, name: str, response: str) -> None:
    remedy = "Add it, or rename the cohort's own. Rows without a response can only be predicted."
    require_column(frame, name, f"the response {response!r} needs", remedy)


def _check_columns(development: Development, frame: pd.DataFrame) -> None:
    """Refuse a cohort without some column other than a covariate, which `predict` checks itself."""
    for variable in development.response_variables:
        require_response_column(frame, variable.name, development.response.factor.label)

    for option, name in development.options.items():
        if isinstance(name, str):
            neutral_value = 0 if option == "offset" else 1
            remedy = f"Add it; for none, set data[{name!r}] = {neutral_value}."
            require_column(frame, name, f"holds the fit's {option}", remedy)
        elif option != "sample_weights":
            raise MamissError(
                f"The fit's {option} was an array, so the cohort's own cannot be found. Store it "
                f"as a column of both, and fit with {option}='that column'."
            )

    for name in development.strata:
        if name not in frame.index.names:
            require_column(frame, name, "holds the strata", "Add it, with the fit's labels.")
    for name in development.groups or ():
        if name not in frame.index.names:
            remedy = f"Add it; for independent rows, set data[{name!r}] = range(len(data))."
            require_column(frame, name, "labels the fit's groups", remedy)


def _unapplied_options(development: Development) -> Iterator[str]:
    """Warn of the weights and groups that the fit had as arrays, which the cohort cannot have."""
    remedy = "Store them as a column of both, and fit with that column's name."
    if development.options.get("sample_weights") is True:
        yield f"The fit's sample_weights were an array, so the cohort is not weighted. {remedy}"
    if development.groups is None:
        yield (
            f"The fit's groups were an array, so the cohort's rows count as independent. {remedy}"
        )


def _read_weights(development: Development, source: Source, option: str) -> Floats:
    """Return the cohort's column of the fit's weights, or ones if the fit named none."""
    name = development.options.get(option)
    row_weights = source.option_numbers(name, option) if isinstance(name, str) else None
    if row_weights is None:
        return np.ones(len(source.index))
    refuse_rows(row_weights < 0, row_weights, source.index, f"{option} cannot be negative")
    return row_weights


def _read_codes(source: Source, columns: tuple[str, ...], default: Ints) -> Ints:
    """Return the cohort's own code for each combination of these columns, with -1 for a gap."""
    if not columns:
        return default
    codes, _ = read_labels(source, columns, "The cohort")
    return codes


# The response


def _read_response(
    development: Development, frame: pd.DataFrame, messages: list[str]
) -> tuple[Outcome, Mask]:
    """Return the outcome in the fit's coding, and the rows with a level that the fit lacked.

    Those rows have no outcome. Any warning is added to the `messages`.
    """
    response = development.response
    table = read_like(frame, development.response_variables, "The response")
    if not response.factor.observed(table).any():
        names = listing(variable.name for variable in table.variables)
        raise MamissError(
            f"No row of the cohort has the response: it needs a value of {names}. Fill those in. "
            "Rows without a response can only be predicted."
        )
    messages += _new_codes(development, table)

    has_new_level = _rows_with_new_response(development, table, messages)
    values = np.where(has_new_level[:, None], np.nan, table.values)
    return response.build(Table(table.variables, values, table.index)), has_new_level


def _new_codes(development: Development, table: Table) -> Iterator[str]:
    """Warn of values that code such as ``status == 2`` would silently take for no event."""
    for j, variable in enumerate(table.variables):
        fitted_codes = development.response_codes.get(variable.name)
        if fitted_codes is None:
            continue
        values = table.series(j, ~table.missing[:, j]).drop_duplicates().tolist()
        positions = find_levels(fitted_codes, values, variable.name)
        new_codes = [value for value, place in zip(values, positions, strict=True) if place < 0]
        if new_codes:
            new_codes = [int(code) if _is_whole(code) else code for code in new_codes]
            yield (
                f"{variable.name!r} has {listing(new_codes)} in the cohort, but had only "
                f"{listing(fitted_codes)} in the fit, rare values aside. The response is read as "
                f"{development.response.factor.label}. If the cohort has other codes, recode them."
            )


def _is_whole(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer()


def _rows_with_new_response(development: Development, table: Table, messages: list[str]) -> Mask:
    """Return the few rows whose level of the response the fit lacked, and refuse other codings."""
    response = development.response
    is_observed = response.factor.observed(table)
    levels = development.response_levels or development.model.response_scale.columns
    if not levels:
        return np.zeros(len(is_observed), dtype=bool)

    values, is_undefined = response.factor.attempt(table)
    if values.levels is None:
        codes, labels = pd.factorize(values.data[:, 0])
    else:
        codes, labels = values.data, values.levels
    is_new_label = np.array([label not in levels for label in labels])
    is_new = is_observed & ~is_undefined & is_new_label[codes]
    if not is_new.any():
        return is_new

    new_labels = [labels[code] for code in np.unique(codes[is_new])]
    opening = (
        f"The response {response.factor.label!r} is {listing(new_labels)} in "
        f"{counted(is_new.sum(), 'row')} of the cohort, but was one of {listing(levels)} in the fit"
    )
    # In a binary response, even a rare label may be the event under another name.
    if not response.categorical or is_new[is_observed].mean() > _MAX_SHARE_OF_NEW_RESPONSES:
        raise MamissError(f"{opening}. Recode it as in the fit, or set it to NaN.")
    messages.append(f"{opening}. The scores leave out those rows.")
    return is_new


def _check_scorable(
    development: Development, outcome: Outcome, unscorable: dict[str, Mask], messages: list[str]
) -> None:
    """Refuse a cohort whose scored rows, with this `outcome`, are too few or have no events."""
    if len(outcome.values) < 2:
        counts = _count_by_first_reason(unscorable)
        reasons = "".join(f" For {n_rows:,}, {reason}." for reason, n_rows in counts.items())
        raise MamissError(
            "Nothing can be scored, since fewer than two rows of the cohort have both a response "
            f"and a prediction.{reasons} {' '.join(dict.fromkeys(messages))}".rstrip()
        )

    is_binary = development.model.mean_range == (0.0, 1.0) and not development.response.categorical
    if is_binary and not outcome.values.any():
        raise MamissError(
            f"The response {development.response.label!r} has no events in the cohort. Check that "
            "it is coded as in the fit, or use a cohort that has some."
        )
    development.response.check(outcome, "in the cohort")
