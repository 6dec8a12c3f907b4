"""Binding a formula to its data: reading the variables, choosing the rows and coding the columns.

`build_dataset` runs once, when a model is created and before any choice of how to fit it. Its
result, a `Dataset`, links the user's names and labels to the arrays that the pipeline works on.

These words are used throughout:

- A *gap* is a missing value, and a *strategy* is what is later done about the gaps.
- A `Table` holds the *variables* that the formula reads, with NaN in the gaps. A `Coding` turns
  them into the *columns* of the model's matrix, and a `Design` holds those with the response.
- The *subset* is the rows that the user asked for. The *usable* rows are those of them that some
  strategy could use, so they may have gaps, but not in a weight or a group's label, for example.
- *Completed frames* are copies of the data in which the user has already imputed the gaps.
- *Absorbed effects* are fixed effects that get no coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..exceptions import MamissError
from ..fitting.parameters import ParameterLayout
from ..fitting.rows import Outcome, Successes, trials_of
from ..formula.binding import Reading, read
from ..formula.code.factors import Factor
from ..formula.code.recipes import Recipes
from ..formula.coding import Coding, learn_coding
from ..formula.grammar.terms import Atom, Formula
from ..intake.rows import Source, refuse_rows, total_offset, undecided_subset_error
from ..intake.variables import Table
from ..spec.model import ModelSpec
from ..spec.response import Response
from .completions import in_any_frame, outcome_before_imputing, split_frames, table_before_imputing
from .gaps.regions import Region
from .groups import Labels, as_levels, check_two_groups, read_labels
from .matrix import Design
from .model_rows import check_model_rows, read_model_groupings
from .structure import Structure
from .survey import SurveyRows, check_strata, read_survey


@dataclass(frozen=True)
class RowOptions:
    """The options that have a value for each row, as the user gave them: a name or an array."""

    var_weights: Any = None
    offset: Any = None
    exposure: Any = None
    groups: Any = None
    sample_weights: Any = None
    strata: Any = None
    fpc: Any = None


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """The data of a model, read, checked and coded.

    Attributes
    ----------
    source : Source
        The user's data and subset.
    options : RowOptions
        The user's options for the rows.
    table : Table
        The variables on the rows of the subset. With completed frames, the cells in which those
        differ are gaps.
    n_covariates : int
        The number of variables that the right-hand side reads. They come first in `table`.
    recipes : Recipes
        How to compute, for new rows, the variables that the formula's code derives, such as lags.
    frame : DataFrame
        The user's whole frame, with those variables added.
    completions : tuple of Table
        The user's own imputations of `table`, if any.
    coding : Coding
        How the variables become columns.
    model : ModelSpec
        The kind of model, adapted to this response and these columns.
    response : Response
        How the response is read from the variables.
    subset_design : Design
        The design on every row of the subset.
    used_rows : ndarray of int of shape (n_used,)
        The positions of the rows of `subset_design` that the fit may use.
    left_out : mapping from str to int
        The number of the data's other rows, by the reason for which they are left out.
    warnings : tuple of str
        What the user should be told about the data.
    groups : Labels or None
        The user's labels of the groups, which the design's structure holds as integer codes.
    effects : tuple of Labels
        The labels of each absorbed effect.
    groupings : tuple of Labels
        The labels of each grouping that only this kind of model reads, such as a Cox model's
        strata or the levels of a random effect.
    model_labels : Labels or None
        The outermost of those groupings.
    survey_strata : Labels or None
        The labels of a survey's strata.
    unfitted_regions : tuple of Region
        The kinds of row that were left out because they never have some variable, as far as the
        covariates' values identify them. Such rows have no prediction.
    """

    source: Source
    options: RowOptions
    table: Table
    n_covariates: int
    recipes: Recipes
    frame: pd.DataFrame
    completions: tuple[Table, ...]
    coding: Coding
    model: ModelSpec
    response: Response
    subset_design: Design
    used_rows: Ints
    left_out: Mapping[str, int]
    warnings: tuple[str, ...]
    groups: Labels | None
    effects: tuple[Labels, ...]
    groupings: tuple[Labels, ...]
    model_labels: Labels | None
    survey_strata: Labels | None
    unfitted_regions: tuple[Region, ...] = ()

    @cached_property
    def design(self) -> Design:
        """The design on the rows that the fit may use."""
        if len(self.used_rows) == len(self.subset_design.y):
            return self.subset_design
        return self.subset_design.take(self.used_rows)

    @property
    def used_table(self) -> Table:
        """The variables on the rows that the fit may use. It may be `table` itself."""
        if len(self.used_rows) == len(self.subset_design.y):
            return self.table
        return self.table.take(self.used_rows)

    @cached_property
    def layout(self) -> ParameterLayout:
        """How the model's parameters belong to the columns."""
        return self.model.layout(self.coding.names)

    @property
    def index(self) -> pd.Index:
        """The user's labels of the subset's rows."""
        return self.table.index

    def with_levels_of(self, rows: Mask) -> Dataset:
        """Return the data coded with only the levels that occur on these rows of `design`."""
        if rows.all():
            return self
        return self._recoded(rows)

    def _recoded(self, rows: Mask) -> Dataset:
        """Learn the coding again from these rows of `design`, and rebuild the design if need be."""
        if not self.coding.levels or not rows.any():
            return self

        subset_rows = np.zeros(len(self.index), dtype=bool)
        subset_rows[self.used_rows[rows]] = True
        coding = learn_coding(self.coding.formula, self.coding.factors, self.table, subset_rows)
        if coding.levels == self.coding.levels:
            return self

        everything = rebuild_design(self.subset_design, coding, self.table)
        model = self.model.for_coding(coding)
        return replace(self, coding=coding, model=model, subset_design=everything)

    def without(self, rows: Mask, reason: str) -> Dataset:
        """Return the data without these rows of `design`, which are counted under the `reason`.

        A level of a categorical that occurs only in those rows loses its column.
        """
        if not rows.any():
            return self
        left_out = {**self.left_out, reason: int(rows.sum())}
        return replace(self._recoded(~rows), used_rows=self.used_rows[~rows], left_out=left_out)

    def with_folds(self, folds: Ints) -> Dataset:
        """Return the same data, with a label for cross-validation on each row of `design`."""
        subset_folds = np.zeros(len(self.index), dtype=np.intp)
        subset_folds[self.used_rows] = folds
        structure = replace(self.subset_design.structure, folds=subset_folds)
        return replace(self, subset_design=replace(self.subset_design, structure=structure))


def build_dataset(
    formula: Formula,
    source: Source,
    scope: Mapping[str, Any],
    model: ModelSpec,
    options: RowOptions,
    *,
    auxiliary: Sequence[str] = (),
    has_propensity: Mask | None = None,
    adjusts_for_strata: bool = False,
    imputes: bool = False,
    loses_undecided: bool = False,
    check_levels: Callable[[Mapping[Atom, Factor], Table], None] | None = None,
    check: Callable[[Coding, Table], None] | None = None,
) -> Dataset:
    """Read, check and code the data that a formula and the options name.

    Parameters
    ----------
    formula, source, model, options
        The parsed formula, the data, the kind of model and the options for the rows.
    scope : mapping
        The user's own names, which code in the formula may use.
    auxiliary : sequence of str
        Further variables to read, which are not in the model but help to predict its gaps.
    has_propensity : ndarray of bool of shape (n_rows,), or None
        The rows of the subset that inverse probability weighting can use even if all the model's
        own variables are missing. They do not count as empty.
    adjusts_for_strata : bool
        Whether the strategy for gaps allows for a survey's strata. A row with nothing but its
        stratum is then a nonrespondent, and does not count as empty.
    imputes : bool
        Whether gaps will be imputed, so that a row may lack a variable of its ``offset(...)``.
    loses_undecided : bool
        Whether to leave out, and not refuse, the rows for which the subset's condition is unknown.
    check_levels, check : callable or None
        Functions that may refuse the factors before they are coded, and the coding before its
        columns are built.
    """
    # Read the variables and the options. With completed frames, `table` and `outcome` hold all the
    # frames one below the other, while the options cover the rows once.
    reading = read(formula, source, scope, role="The model", auxiliary=auxiliary)
    assert reading.response is not None
    formula = reading.formula
    table = reading.table
    response = model.read_response(reading.response, table)
    model = model.for_response(response)

    n_frames = len(source.frames)
    completions = split_frames(table, n_frames, reading.recipes) if source.completed else ()

    var_weights, lacks_weight = _read_weights(source, options.var_weights, "var_weights")
    if var_weights is None:
        var_weights = np.ones(len(source.index))
    sampling = _read_structure(source, options, formula)
    groupings = read_model_groupings(sampling.structure, source, formula, model)
    offset = offset_of_options(source, options.offset, options.exposure, model)
    outcome = response.build(table)

    has_other_data = has_propensity
    strata = sampling.structure.sampling_strata
    if adjusts_for_strata and strata is not None:
        has_other_data = strata >= 0

    # Choose the rows. One that is unusable for several reasons is counted under the first.
    unusable_rows = {
        **_rows_without_data(reading, source, outcome, has_other_data),
        **lacks_weight,
        **sampling.unusable_rows,
        **groupings.unusable_rows,
        "offset or exposure missing": _rows_without_offset(
            offset, reading, fills_gaps=imputes or source.completed
        ),
    }
    n_undecided = _count_undecided_rows(reading, source, may_leave_out=loses_undecided)
    is_usable, left_out = _usable_rows(source, n_undecided, unusable_rows)
    is_usable_in_table = np.tile(is_usable, n_frames)

    response.check(outcome.take(is_usable_in_table), "in the usable rows")
    sampling.check(is_usable)

    # Code the columns, with the levels that occur on the usable rows.
    if check_levels is not None:
        check_levels(reading.factors, table)
    model.check_columns(formula, reading.factors, table, is_usable_in_table)
    coding = learn_coding(formula, reading.factors, table, is_usable_in_table)
    if check is not None:
        check(coding, table)

    if completions:
        table = table_before_imputing(completions)
        outcome = outcome_before_imputing(outcome, n_frames)
    design = build_design(coding, table, outcome, offset, var_weights)
    design = replace(design, structure=groupings.structure)
    model = model.for_coding(coding)

    used = np.flatnonzero(is_usable)
    _refuse_doubled_offset(design)
    if groupings.labels:
        check_model_rows(design, used, groupings.labels, model)

    all_labels = [sampling.groups, sampling.strata, *groupings.labels, *sampling.effects]
    return Dataset(
        source=source,
        options=options,
        table=table,
        n_covariates=reading.n_covariates,
        recipes=reading.recipes,
        frame=reading.frame,
        completions=completions,
        coding=coding,
        model=model.for_outcome(design.outcome.take(is_usable), design.var_weights[is_usable]),
        response=response,
        subset_design=design,
        used_rows=used,
        left_out=left_out,
        warnings=(*source.warnings, *reading.warnings, *_distinct_warnings(all_labels)),
        groups=sampling.groups,
        effects=sampling.effects,
        groupings=groupings.labels,
        model_labels=groupings.outermost,
        survey_strata=sampling.strata,
    )


# The design


def build_design(
    coding: Coding,
    table: Table,
    outcome: Outcome,
    offset: Floats,
    var_weights: Floats,
    strict: bool = False,
) -> Design:
    """Return the design of a table's rows, without any groups or other structure.

    `offset` and `var_weights` are those of the user's options. The formula's own offsets are added
    to the first, and a binomial response's trials multiply the second. A level that the coding
    lacks is an error if `strict`, and otherwise a gap.
    """
    X, pattern, observed = coding.build(table, strict)

    if isinstance(outcome, Successes):
        # A row without trials has no response. Giving it one trial keeps its weight positive.
        trials = np.where(outcome.trials > 0, outcome.trials, 1.0)
        outcome = Successes(outcome.values, trials)
        var_weights = var_weights * trials

    full_offset = offset
    if coding.formula.offsets:
        full_offset = offset + coding.offset(table)

    return Design(
        outcome=outcome,
        X=X,
        pattern=pattern,
        observed=observed,
        offset=full_offset,
        var_weights=var_weights,
        names=coding.names,
        term_of=coding.term_of,
        given_offset=offset,
    )


def rebuild_design(design: Design, coding: Coding, table: Table) -> Design:
    """Return the design of the same rows, with the columns of another coding of their `table`."""
    rebuilt = build_design(coding, table, design.outcome, design.given_offset, design.given_weights)
    return replace(rebuilt, structure=design.structure)


def _refuse_doubled_offset(design: Design) -> None:
    """Refuse an offset that the user gave both in the formula and as an option."""
    formula_has_offset = design.offset is not design.given_offset
    if not formula_has_offset or not np.nan_to_num(design.given_offset).any():
        return

    is_known = ~np.isnan(design.offset)
    if np.allclose(design.offset[is_known], 2 * design.given_offset[is_known]):
        raise MamissError(
            "The formula's offset(...) equals the one given by offset= or exposure=, so it "
            "would be applied twice. Remove one of them."
        )


# The options for the rows


def offset_of_options(source: Source, offset: Any, exposure: Any, model: ModelSpec) -> Floats:
    """Return ``offset + log(exposure)`` on the subset's rows. Either option may be None."""
    offset_values = source.option_numbers(offset, "offset")
    exposure_values = source.option_numbers(exposure, "exposure")
    return total_offset(offset_values, exposure_values, model.link, source.index)


def _read_weights(source: Source, value: Any, option: str) -> tuple[Floats | None, dict[str, Mask]]:
    """Return an option's row weights, or None, and the rows that they make unusable, by reason."""
    row_weights = source.option_numbers(value, option)
    if row_weights is None:
        return None, {}

    refuse_rows(row_weights < 0, row_weights, source.index, f"{option} cannot be negative")
    unusable_rows = {f"{option} missing": np.isnan(row_weights), f"{option} zero": row_weights == 0}
    return row_weights, unusable_rows


@dataclass(frozen=True)
class _Sampling:
    """The structure that any kind of model may have, with the user's labels behind its codes.

    Attributes
    ----------
    structure : Structure
        The groups, sampling weights, absorbed effects and survey design of the subset's rows.
    groups : Labels or None
        The labels of the groups.
    effects : tuple of Labels
        The labels of each absorbed effect.
    survey_rows : SurveyRows or None
        The survey as it was read, if there is one.
    unusable_rows : dict from str to ndarray of bool
        The rows that lack a weight or a label, by reason.
    """

    structure: Structure
    groups: Labels | None
    effects: tuple[Labels, ...]
    survey_rows: SurveyRows | None
    unusable_rows: dict[str, Mask]

    @property
    def strata(self) -> Labels | None:
        """The labels of a survey's strata."""
        return None if self.survey_rows is None else self.survey_rows.strata

    def check(self, is_usable: Mask) -> None:
        """Refuse strata and groups from which no variance could be estimated."""
        if self.survey_rows is not None:
            check_strata(self.survey_rows, is_usable)
        if self.structure.groups is not None:
            check_two_groups(self.structure.groups[is_usable], "groups")


def _read_structure(source: Source, options: RowOptions, formula: Formula) -> _Sampling:
    """Read the sampling weights, the groups, any survey design and the absorbed effects."""
    sample_weights, unusable_rows = _read_weights(source, options.sample_weights, "sample_weights")

    group_codes = groups = survey_rows = survey = None
    if options.strata is not None or options.fpc is not None:
        survey_rows = read_survey(
            source,
            strata=options.strata,
            fpc=options.fpc,
            groups=options.groups,
            sample_weights=options.sample_weights,
        )
        survey = survey_rows.survey
        groups = survey_rows.groups
        unusable_rows.update(survey_rows.unusable_rows)
        if groups is not None:
            group_codes = survey.units
        if sample_weights is None:
            # As in R, they are the inverse sampling fractions, or else are all equal.
            fractions = np.where(survey.fractions > 0, survey.fractions, 1.0)
            sample_weights = 1 / fractions[survey.strata]
    elif options.groups is not None:
        group_codes, groups = read_labels(source, [options.groups], "groups")
        unusable_rows["group missing"] = group_codes < 0

    effect_codes = []
    effects = []
    for columns in formula.effects:
        codes, labels = read_labels(source, columns, "An absorbed effect")
        effect_codes.append(codes)
        effects.append(labels)
        unusable_rows[f"level of {labels.name} missing"] = codes < 0

    structure = Structure(
        groups=group_codes,
        sample_weights=sample_weights,
        effects=as_levels(effect_codes, effects),
        survey=survey,
    )
    return _Sampling(
        structure=structure,
        groups=groups,
        effects=tuple(effects),
        survey_rows=survey_rows,
        unusable_rows=unusable_rows,
    )


def _distinct_warnings(all_labels: Sequence[Labels | None]) -> list[str]:
    """Return the warnings about some labels, each once, as one column may have several roles."""
    warnings: list[str] = []
    for labels in all_labels:
        if labels is not None:
            warnings.extend(labels.warnings)
    return list(dict.fromkeys(warnings))


# The rows that are left out


def _constant_variables(reading: Reading) -> list[int]:
    """Return the position of the constant column that acts as the intercept, if there is one.

    It is filled even in a blank row, so it does not count as data.
    """
    return [reading.factors[atom].sources[0] for atom in reading.formula.constant]


def _rows_without_data(
    reading: Reading, source: Source, outcome: Outcome, has_other_data: Mask | None
) -> dict[str, Mask]:
    """Return the rows of the subset whose variables leave nothing to fit, by reason.

    `has_other_data` marks the rows that the strategy for gaps can use without those variables.
    """
    is_missing = reading.table.missing
    n_rows = len(source.index)
    n_frames = len(source.frames)

    constants = _constant_variables(reading)
    is_empty = np.all(np.delete(is_missing[:n_rows], constants, axis=1), axis=1)
    if has_other_data is not None:
        is_empty &= ~has_other_data
    unusable_rows = {"empty": is_empty}

    if source.completed:
        # Only a lag or the like can leave a gap in completed frames.
        unusable_rows["term undefined"] = in_any_frame(np.any(is_missing, axis=1), n_frames)
    trials = trials_of(outcome)
    if trials is not None:
        unusable_rows["no trials"] = in_any_frame(trials == 0, n_frames)
    return unusable_rows


def _rows_without_offset(given_offset: Floats, reading: Reading, fills_gaps: bool) -> Mask:
    """Return the rows whose offset is unknown. Imputing can fill only the formula's part of it."""
    lacks_offset = np.isnan(given_offset)
    if not fills_gaps:
        for atom in reading.formula.offsets:
            lacks_offset |= ~reading.factors[atom].observed(reading.table)
    return lacks_offset


def _count_undecided_rows(reading: Reading, source: Source, may_leave_out: bool) -> int:
    """Count the rows with data for which the subset's condition is unknown, or else refuse them.

    The condition is unknown in a blank row at the end of a file too, but nothing is lost with that.
    """
    if len(source.undecided) == 0:
        return 0

    constants = _constant_variables(reading)
    variables = reading.table.variables
    names = [variable.name for j, variable in enumerate(variables) if j not in constants]
    undecided_rows = reading.frame.take(source.undecided)[names]
    has_data = undecided_rows.notna().any(axis=1).to_numpy()
    labels = undecided_rows.index[has_data]

    if len(labels) == 0 or may_leave_out:
        return len(labels)
    if source.completed:  # Completed frames do not accept missing="drop".
        raise undecided_subset_error(labels)
    raise undecided_subset_error(
        labels, alternative=" To leave them out and count them as unknown, pass missing='drop'."
    )


def _usable_rows(
    source: Source, n_undecided: int, unusable_rows: Mapping[str, Mask]
) -> tuple[Mask, dict[str, int]]:
    """Return the mask of the subset's usable rows, and the number of all other rows by reason."""
    n_rows = len(source.index)
    counts = {
        "outside subset": len(source.full_frame) - n_rows - n_undecided,
        "subset unknown": n_undecided,
    }

    is_usable = np.ones(n_rows, dtype=bool)
    for reason, rows in unusable_rows.items():
        counts[reason] = int((rows & is_usable).sum())
        is_usable &= ~rows
    return is_usable, {reason: count for reason, count in counts.items() if count != 0}
