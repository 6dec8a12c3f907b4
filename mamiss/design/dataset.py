"""A formula bound to its data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.parameters import ParameterLayout
from ..fitting.rows import Outcome, Successes, trials_of
from ..formula.binding import read
from ..formula.code.factors import Factor
from ..formula.code.recipes import Recipes
from ..formula.coding import Coding, learn_coding
from ..formula.grammar.terms import Atom, Formula
from ..intake.rows import Source, refuse_rows, total_offset, undecided_subset
from ..intake.stacks import check_same_rows
from ..intake.variables import Table
from ..spec.model import ModelSpec
from ..spec.response import Response
from .gaps.regions import Region
from .groups import Labels, as_levels, check_several, read_labels
from .matrix import Design
from .model_rows import check_model_rows, with_model_rows
from .structure import Structure
from .survey import SurveyRows, check_strata, read_survey


@dataclass(frozen=True)
class RowOptions:
    """The options with one value a row, as the user gave them."""

    var_weights: Any = None
    offset: Any = None
    exposure: Any = None
    groups: Any = None
    sample_weights: Any = None
    strata: Any = None
    fpc: Any = None


@dataclass(frozen=True)
class Dataset:
    """The data of a model, read, checked and coded.

    Attributes
    ----------
    table : the source variables on the subset; the first `covariates` are regressors.
    recipes : how the variables that formula code derives are computed for new rows.
    frame : the user's whole frame, with those variables added.
    completions : the user's own imputations of `table`, if any.
    everything : the design on every row of the subset.
    used : the rows of it that the fit may use; `left_out` counts the others.
    groups, effects, groupings : the labels behind the codes in the design's structure.
    model_labels : the outermost of those groupings, which only this kind of model reads.
    survey_strata : the labels behind the codes of a survey's strata.
    unfitted : the kinds of row that were left out as blocks, and have no prediction.
    """

    source: Source
    options: RowOptions
    table: Table
    covariates: int
    recipes: Recipes
    frame: pd.DataFrame
    completions: tuple[Table, ...]
    coding: Coding
    model: ModelSpec
    response: Response
    everything: Design
    used: Ints
    left_out: Mapping[str, int]
    warnings: tuple[str, ...]
    groups: Labels | None
    effects: tuple[Labels, ...]
    groupings: tuple[Labels, ...]
    model_labels: Labels | None
    survey_strata: Labels | None
    unfitted: tuple[Region, ...] = ()

    @cached_property
    def design(self) -> Design:
        whole = self.everything
        return whole if len(self.used) == len(whole.y) else whole.take(self.used)

    @cached_property
    def layout(self) -> ParameterLayout:
        return self.model.layout(self.coding.names)

    @property
    def index(self) -> pd.Index:
        return self.table.index

    def with_levels_of(self, rows: Mask) -> Dataset:
        """Recode with the levels that occur on these rows of `design`."""
        return self if rows.all() else self._recoded(rows)

    def _recoded(self, rows: Mask) -> Dataset:
        coding = self.coding
        if not coding.levels or not rows.any():
            return self
        chosen = np.zeros(len(self.index), dtype=bool)
        chosen[self.used[rows]] = True
        coding = learn_coding(coding.formula, coding.factors, self.table, chosen)
        if coding.levels == self.coding.levels:
            return self
        whole = self.everything
        given = whole.given_offset, whole.given_weights
        design = build_design(coding, self.table, whole.outcome, *given)
        design = replace(design, structure=whole.structure)
        return replace(self, coding=coding, model=self.model.for_coding(coding), everything=design)

    def without(self, rows: Mask, reason: str) -> Dataset:
        """Leave out these rows of `design`, and count them."""
        if not rows.any():
            return self
        left_out = {**self.left_out, reason: int(rows.sum())}
        return replace(self._recoded(~rows), used=self.used[~rows], left_out=left_out)

    def with_folds(self, folds: Ints) -> Dataset:
        """The same data, with a fold for each row of `design`."""
        whole, labels = self.everything, np.zeros(len(self.index), dtype=np.intp)
        labels[self.used] = folds
        return replace(
            self, everything=replace(whole, structure=replace(whole.structure, folds=labels))
        )


def build_design(
    coding: Coding,
    table: Table,
    outcome: Outcome,
    offset: Floats,
    var_weights: Floats,
    strict: bool = False,
) -> Design:
    """The design of a table. `offset` and `var_weights` are those of the options."""
    X, pattern, observed = coding.build(table, strict)
    if isinstance(outcome, Successes):
        trials = np.where(outcome.trials > 0, outcome.trials, 1.0)  # such a row has no response
        outcome, var_weights = Successes(outcome.values, trials), var_weights * trials
    total = offset + coding.offset(table) if coding.formula.offsets else offset
    names, term_of = coding.names, coding.term_of
    return Design(outcome, X, pattern, observed, total, var_weights, names, term_of, offset)


def build_dataset(
    formula: Formula,
    source: Source,
    scope: Mapping[str, Any],
    model: ModelSpec,
    options: RowOptions,
    *,
    auxiliary: Sequence[str] = (),
    has_propensity: Mask | None = None,
    imputes: bool = False,
    loses_undecided: bool = False,
    check_levels: Callable[[Mapping[Atom, Factor], Table], None] | None = None,
    check: Callable[[Coding, Table], None] | None = None,
) -> Dataset:
    """Read the data that a formula and the options name.

    `has_propensity` marks the rows of the subset that weighting can use although the model's own
    variables are all missing. They do not count as empty.

    `imputes`: a row stays although a variable of its ``offset(...)`` is missing.

    `loses_undecided`: rows in which the subset is unknown are left out, and not refused.

    `check_levels` may refuse the factors before they are coded, and `check` the columns before they
    are built.
    """
    reading = read(formula, source, scope, "The model", auxiliary)
    assert reading.response is not None
    formula = reading.formula
    table, index, copies = reading.table, source.index, len(source.frames)
    response = model.read_response(reading.response, table)
    model = model.for_response(response)
    completions = _split(table, copies, reading.recipes) if source.completed else ()

    var_weights, unweighted = _read_weights(source, options.var_weights, "var_weights")
    var_weights = np.ones(len(index)) if var_weights is None else var_weights
    structure, groups, effects, unlabelled, sampled = _read_structure(source, options, formula)
    structure, groupings, outer, unassigned = with_model_rows(structure, source, formula, model)
    offset = total_offset(
        source.numbers(options.offset, "offset"),
        source.numbers(options.exposure, "exposure"),
        model.link,
        index,
    )
    shared = _shared_cells(completions) if completions else table
    constants = [reading.factors[atom].sources[0] for atom in formula.constant]
    empty: Mask = np.delete(table.missing[: len(index)], constants, axis=1).all(axis=1)
    if has_propensity is not None:
        empty &= ~has_propensity
    outcome = response.build(table)
    trials = trials_of(outcome)
    unset = np.isnan(offset)
    for atom in () if imputes or completions else formula.offsets:
        unset |= ~reading.factors[atom].observed(table)
    reasons = {
        "empty": empty,
        # Only a lag or the like can leave a gap in completed frames.
        "term undefined": _in_any(table.missing.any(axis=1), copies) & source.completed,
        "no trials": np.zeros(len(index), bool) if trials is None else _in_any(trials == 0, copies),
        **unweighted,
        **unlabelled,
        **unassigned,
        "offset or exposure missing": unset,
    }
    measured = [v.name for j, v in enumerate(table.variables) if j not in constants]
    undecided = _undecided_rows(source, reading.frame, measured)
    if len(undecided) and not loses_undecided:
        alternative = " To leave them out and count them as unknown, pass missing='drop'."
        raise undecided_subset(undecided, "" if source.completed else alternative)
    left_out = {
        "outside subset": len(source.whole) - len(index) - len(undecided),
        "subset unknown": len(undecided),
    }
    usable = np.ones(len(index), dtype=bool)
    for reason, rows in reasons.items():
        left_out[reason] = int((rows & usable).sum())
        usable &= ~rows

    response.check(outcome.take(np.tile(usable, copies)), "in the usable rows")
    if sampled is not None:
        check_strata(sampled, usable)
    if groups is not None and structure.groups is not None:
        check_several(structure.groups[usable], "groups")
    if completions:
        agreed = [~np.isnan(_agreed(key.reshape(copies, -1))) for key in outcome.sort_keys]
        outcome = outcome.take(slice(len(index)))
        outcome = replace(outcome, values=np.where(np.all(agreed, axis=0), outcome.values, np.nan))
    if check_levels is not None:
        check_levels(reading.factors, table)
    model.check_columns(formula, reading.factors, table, np.tile(usable, copies))
    coding = learn_coding(formula, reading.factors, table, np.tile(usable, copies))
    if check is not None:
        check(coding, table)
    design = build_design(coding, shared, outcome, offset, var_weights)
    model, design = model.for_coding(coding), replace(design, structure=structure)
    _refuse_twice_offset(design)
    if groupings:
        check_model_rows(design, np.flatnonzero(usable), groupings, model)
    doubts = [
        text
        for labels in (groups, sampled and sampled.strata, *groupings, *effects)
        if labels is not None
        for text in labels.warnings
    ]
    return Dataset(
        source,
        options,
        shared,
        reading.covariates,
        reading.recipes,
        reading.frame,
        completions,
        coding,
        model.for_outcome(design.outcome.take(usable), design.var_weights[usable]),
        response,
        design,
        np.flatnonzero(usable),
        {reason: count for reason, count in left_out.items() if count},
        (*source.warnings, *reading.warnings, *dict.fromkeys(doubts)),
        groups,
        effects,
        groupings,
        outer,
        None if sampled is None else sampled.strata,
    )


def _undecided_rows(source: Source, frame: pd.DataFrame, variables: list[str]) -> pd.Index:
    """Return the labels of the rows that may belong to the subset, and hold some of the variables.

    A blank row at the end of a file has a gap in the subset too, but nothing is lost with it.
    """
    if not len(source.undecided):
        return frame.index[:0]
    rows = frame.take(source.undecided)[variables]
    return rows.index[rows.notna().any(axis=1).to_numpy()]


def _read_weights(source: Source, given: Any, option: str) -> tuple[Floats | None, dict[str, Mask]]:
    """The weights, and the rows to leave out, by reason."""
    weights = source.numbers(given, option)
    if weights is None:
        return None, {}
    refuse_rows(weights < 0, weights, source.index, f"{option} cannot be negative")
    return weights, {f"{option} missing": np.isnan(weights), f"{option} zero": weights == 0}


def _read_structure(
    source: Source, options: RowOptions, formula: Formula
) -> tuple[Structure, Labels | None, tuple[Labels, ...], dict[str, Mask], SurveyRows | None]:
    weights, reasons = _read_weights(source, options.sample_weights, "sample_weights")
    codes = groups = sampled = survey = None
    if options.strata is not None or options.fpc is not None:
        given = options.strata, options.fpc, options.groups, options.sample_weights
        survey, _, groups, lacking = sampled = read_survey(source, *given)
        codes, reasons = None if groups is None else survey.units, reasons | lacking
        if weights is None:  # as in R, they follow from the populations, or else are equal
            weights = 1 / np.where(survey.fractions > 0, survey.fractions, 1.0)[survey.strata]
    elif options.groups is not None:
        codes, groups = read_labels(source, [options.groups], "groups")
        reasons["group missing"] = codes < 0
    effects = [read_labels(source, columns, "An absorbed effect") for columns in formula.effects]
    reasons |= {f"level of {labels.name} missing": found < 0 for found, labels in effects}
    labels = tuple(labels for _, labels in effects)
    levels = as_levels([found for found, _ in effects], labels)
    return Structure(codes, weights, levels, survey=survey), groups, labels, reasons, sampled


def _in_any(flags: Mask, copies: int) -> Mask:
    return flags.reshape(copies, -1).any(axis=0)


def _refuse_twice_offset(design: Design) -> None:
    given = design.given_offset
    if given is not design.offset and np.nan_to_num(given).any():
        known = ~np.isnan(design.offset)
        if np.allclose(design.offset[known], 2 * given[known]):
            raise MamissError(
                "The formula's offset(...) equals the one given by offset= or exposure=, so it "
                "would be applied twice. Remove one of them."
            )


def _split(table: Table, copies: int, derived: Recipes) -> tuple[Table, ...]:
    parts = tuple(map(table.take, np.split(np.arange(len(table.values)), copies)))
    for number, part in enumerate(parts, 1):
        gaps = [part.variables[j].name for j in np.flatnonzero(part.missing.any(axis=0))]
        gaps = [name for name in gaps if name not in derived]
        if gaps:
            raise MamissError(
                f"Completed frame {number} still has gaps in {listing(gaps)}. Impute "
                "them too, leave the original data out of the list, or pass one frame "
                "with missing='impute'."
            )
    check_same_rows([part.values for part in parts], [v.name for v in table.variables])
    return parts


def _agreed(versions: Floats) -> Floats:
    return np.where((versions == versions[0]).all(axis=0), versions[0], np.nan)


def _shared_cells(completions: Sequence[Table]) -> Table:
    """The original data, as far as it can be told: imputed cells differ by frame."""
    values = _agreed(np.array([table.values for table in completions]))
    return replace(completions[0], values=np.asfortranarray(values))
