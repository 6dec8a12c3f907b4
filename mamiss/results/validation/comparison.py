"""The table that sets several validations side by side, for `compare`.

A validation holds out each fold of the rows in turn, and *scores* its predictions of them, as by
their deviance or RMSE. Fits may differ in which rows they can predict, so here every score is
computed again on the rows that all the validations scored. A *loss* is a score for which lower is
better.

A `Score` has a value and each row's *influence*, whose sum is the error of the value to first
order. The difference of two scores on the same rows therefore has a paired standard error.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Ints
from ...exceptions import MamissError
from ...fitting.validation.accuracy import Score
from ...inference.validation.evaluation import Evaluation
from ...inference.validation.intervals import score_interval
from ...report.formats import Report, TextTable
from ...report.layout import Layout
from ...report.scores import score_title
from .results import score_difference

# Responses and weights count as the same within this relative difference. It is a round figure,
# which is wider than the rounding of single precision.
_SAME_VALUE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class _ComparedValidation:
    """One validation, scored on the rows that all of them share.

    Attributes
    ----------
    evaluation : Evaluation
        Its held-out predictions.
    facts : dict of str to str
        The lines that describe it below the scores, by their titles.
    rows : ndarray of shape (n_shared_rows,)
        The positions of the shared rows in its own design.
    scores : dict of str to Score
        Its scores on those rows.
    """

    evaluation: Evaluation
    facts: Mapping[str, str]
    rows: Ints
    scores: Mapping[str, Score]


def compare_validations(
    results: Mapping[str, Any], layout: Layout, *, ci: bool, alpha: float
) -> Report:
    """Return a table of the validations' scores, their distances from the best, and their ranks.

    With `ci`, intervals at the level ``1 - alpha`` stand in place of the standard errors.
    """
    validations, are_paired = _score_side_by_side(results)
    if ci:
        notes = [f"{100 * (1 - alpha):g}% intervals in brackets."]
    else:
        notes = ["Standard errors in parentheses."]

    # Each entry has a score for each validation, which is None where a validation lacks it.
    score_names = dict.fromkeys(name for validation in validations for name in validation.scores)
    scores_by_name: dict[str, Sequence[Score | None]] = {
        name: [validation.scores.get(name) for validation in validations] for name in score_names
    }

    footer = _fact_rows(validations, layout, are_paired)
    loss_name = _loss_to_rank_by(validations) if are_paired else None
    if loss_name is not None:
        ranks, excess_losses = _rank([validation.scores[loss_name] for validation in validations])
        scores_by_name[f"{score_title(loss_name)}, less the best"] = excess_losses
        footer.insert(0, ["Rank", *map(str, ranks)])
        notes.append("A difference from the best of under two standard errors may be chance.")
    notes.extend(_caveats(validations, are_paired))

    body = []
    for name, scores in scores_by_name.items():
        values = ["" if score is None else layout.number(score.value) for score in scores]
        errors = [
            _error_cell(name, score, validation, layout, ci=ci, alpha=alpha)
            for score, validation in zip(scores, validations, strict=True)
        ]
        body.append([score_title(name), *values])
        body.append(["", *errors])

    alignment = "l" + "r" * len(validations)
    header = ["", *map(str, results)]
    return Report([TextTable(body + footer, alignment, header, footer=len(footer))], notes)


def _score_side_by_side(results: Mapping[str, Any]) -> tuple[list[_ComparedValidation], bool]:
    """Score the validations, and say whether that was on the rows that all of them scored.

    Validations of different data, such as folds and a second cohort, each keep their own rows.
    """
    evaluations = {}
    facts = {}
    for heading, result in results.items():
        if not hasattr(result, "__mamiss_validation__"):
            raise MamissError(
                f"{heading!r} is not a validation, and scores cannot share a table with estimates. "
                "Call validate() on each fit, or on none."
            )
        evaluations[heading], facts[heading] = result.__mamiss_validation__()

    are_paired = True
    try:
        rows = _shared_rows(evaluations)
        _check_same_responses(evaluations, rows)
    except MamissError:
        # The labels of another cohort's rows may well be the same, so only the values can tell.
        has_cohort = not all(own.is_refitted for own in evaluations.values())
        if not has_cohort or len({own["Response"] for own in facts.values()}) > 1:
            raise
        are_paired = False
        rows = {heading: np.flatnonzero(own.is_scored) for heading, own in evaluations.items()}

    if are_paired:
        _check_same_strata(evaluations, rows)

    validations = [
        _ComparedValidation(
            evaluation=evaluation,
            facts=facts[heading],
            rows=rows[heading],
            scores=evaluation.scores(rows[heading]),
        )
        for heading, evaluation in evaluations.items()
    ]
    return validations, are_paired


def _shared_rows(evaluations: Mapping[str, Evaluation]) -> dict[str, Ints]:
    """Return the positions, in each validation's design, of the rows that all of them scored.

    The rows are in the same order for every validation. They are matched by position if all the
    data have the same index, whose labels may then repeat, and otherwise by label.
    """
    indexes = [evaluation.index for evaluation in evaluations.values()]
    match_by_position = all(indexes[0].equals(index) for index in indexes)
    if not match_by_position and not all(index.is_unique for index in indexes):
        raise MamissError(
            "The validations have different rows, whose labels repeat, so they cannot be matched. "
            "Fit every model to one frame, or give its rows distinct labels."
        )

    design_labels = {}
    scored_labels = []
    for heading, evaluation in evaluations.items():
        labels = pd.RangeIndex(len(evaluation.index)) if match_by_position else evaluation.index
        design_labels[heading] = labels[evaluation.used_rows]
        scored_labels.append(design_labels[heading][evaluation.is_scored])

    shared_labels = scored_labels[0]
    for labels in scored_labels[1:]:
        shared_labels = shared_labels.intersection(labels, sort=False)
    # A standard error needs two rows.
    if len(shared_labels) < 2:
        raise MamissError("The validations share no scored rows. Fit every model to one frame.")

    return {heading: labels.get_indexer(shared_labels) for heading, labels in design_labels.items()}


def _check_same_responses(evaluations: Mapping[str, Evaluation], rows: Mapping[str, Ints]) -> None:
    """Refuse validations whose responses or row weights differ in the shared rows."""
    first_heading, *other_headings = evaluations
    first_arrays = _responses_and_weights(evaluations[first_heading], rows[first_heading])

    for heading in other_headings:
        arrays = _responses_and_weights(evaluations[heading], rows[heading])
        if len(arrays) != len(first_arrays) or not all(map(_are_same, first_arrays, arrays)):
            raise MamissError(
                f"{heading!r} has another response or other weights than {first_heading!r} in the "
                "same rows, so their scores cannot be compared. Give every model the same ones."
            )


def _responses_and_weights(evaluation: Evaluation, rows: Ints) -> list[NDArray[Any]]:
    """Return the responses and the weights of these rows, as arrays that can be compared."""
    # Every repeat of the folds has the same responses and weights, so the first serves.
    predicted = evaluation.predictions_by_repeat(rows)[0]
    responses = evaluation.model.response_scale.comparable(predicted.outcome)
    return [*responses, predicted.weights, predicted.var_weights]


def _are_same(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Return whether two arrays hold the same labels, or the same numbers up to rounding."""
    if object in (first.dtype, second.dtype):
        return bool(np.array_equal(first, second))
    return bool(np.allclose(first, second, rtol=_SAME_VALUE_TOLERANCE, atol=0))


def _check_same_strata(evaluations: Mapping[str, Evaluation], rows: Mapping[str, Ints]) -> None:
    """Refuse Cox models that divide the shared rows into different strata."""
    all_codes = []
    for heading, evaluation in evaluations.items():
        strata = evaluation.strata
        if strata is not None:
            # In order of first appearance, the same strata get the same codes in every model.
            codes, _ = pd.factorize(strata[rows[heading]])
            all_codes.append(codes)

    if any(not np.array_equal(codes, all_codes[0]) for codes in all_codes):
        raise MamissError(
            "The models have different strata, within which their scores are taken, so those "
            "cannot be compared. Give every model the same strata(...)."
        )


def _have_same_deviance(validations: Sequence[_ComparedValidation]) -> bool:
    """Return whether all the models define the deviance alike, as those of one family do."""
    names = {validation.evaluation.model.deviance_name for validation in validations}
    return len(names) == 1


def _loss_to_rank_by(validations: Sequence[_ComparedValidation]) -> str | None:
    """Return the name of the first loss on which all the validations can be compared, if any."""
    loss_names = ["rmse", "brier"]
    if _have_same_deviance(validations):
        loss_names.insert(0, "deviance")

    for name in loss_names:
        if all(name in validation.scores for validation in validations):
            return name
    return None


def _rank(losses: Sequence[Score]) -> tuple[list[int], list[Score]]:
    """Return the rank of each loss, and its excess over the lowest.

    Equal losses share a rank, and an undefined one comes last.
    """
    values = np.nan_to_num([loss.value for loss in losses], nan=np.inf, posinf=np.inf)
    ranks = [1 + int(np.sum(values < value)) for value in values]

    lowest = losses[int(np.argmin(values))]
    return ranks, [score_difference(loss, lowest) for loss in losses]


def _error_cell(
    name: str,
    score: Score | None,
    validation: _ComparedValidation,
    layout: Layout,
    *,
    ci: bool,
    alpha: float,
) -> str:
    """Return the standard error or the interval that stands below a score, as text."""
    if score is None:
        return ""

    # The best loss differs from itself with an error of zero, which is not shown.
    error = validation.evaluation.units.standard_error(score.influence, validation.rows)
    if np.isnan(error) or error == 0:
        return ""

    if not ci:
        return f"({layout.number(error)})"
    lower, upper = score_interval(validation.evaluation, name, score, validation.rows, alpha)
    return f"[{layout.number(lower)}, {layout.number(upper)}]"


def _fact_rows(
    validations: Sequence[_ComparedValidation], layout: Layout, are_paired: bool
) -> list[list[str]]:
    """Return the rows below the scores, which say what each validation is of."""
    rows = []
    for title in validations[0].facts:
        cells = [validation.facts[title] for validation in validations]
        if title == "Response":
            cells = [layout.name(response) for response in cells]
        rows.append([title, *cells])

    horizons = [validation.evaluation.horizon for validation in validations]
    if any(horizons):
        rows.append(["Horizon", *("" if time is None else f"{time:g}" for time in horizons)])
    starts = [validation.evaluation.start for validation in validations]
    if any(starts):
        rows.append(["Risks from", *("" if time is None else f"{time:g}" for time in starts)])

    row_counts = [f"{len(validation.rows):,}" for validation in validations]
    rows.append(["Rows compared" if are_paired else "Rows scored", *row_counts])
    return rows


def _caveats(validations: Sequence[_ComparedValidation], are_paired: bool) -> Iterator[str]:
    """Yield notes on how the validations differ in their families or in the rows they scored."""
    if not _have_same_deviance(validations):
        yield "The families differ, so their deviances cannot be compared."

    if len({validation.evaluation.horizon for validation in validations} - {None}) > 1:
        yield (
            "The horizons differ, so the scores of the risks cannot be compared. Give every "
            "validate() the same horizon=."
        )
    if not are_paired:
        yield "The validations are of different data, so each has its own rows, and none is ranked."
        return

    n_shared_rows = len(validations[0].rows)
    n_scored_rows = [validation.evaluation.is_scored.sum() for validation in validations]
    if max(n_scored_rows) > n_shared_rows:
        counts = ", ".join(f"{n_rows:,}" for n_rows in n_scored_rows)
        yield (
            "All scores are of the rows that every fit predicts. Taken alone, the fits scored "
            f"{counts} rows."
        )
