"""What is known of each row, in the form in which balancing compares rows.

Balancing weights the complete rows until they reproduce what the rows with each pattern of gaps
say, including a regression of the response on the columns that those rows have, which is the
pattern's *own fit*. This module is its first step. It collects every observed value in one
object, and sorts the rows into *patterns* by which of the values they have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy.stats import rankdata

from ...arrays import Floats, Ints, Mask, unique_rows
from ...design.matrix import Design, varying_row_predictors
from ...design.structure import MAX_STRATA_AS_DUMMIES
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import Levels
from ...fitting.family import GAUSSIAN
from ...spec.model import ModelSpec
from ...spec.response import WorkingResponse
from .side import SideColumns

# If fixed effects leave no more than this share of a column's largest value, what they leave is
# rounding error. Standardising would otherwise enlarge it into a real column.
_ABSORBED_TOLERANCE = 1e-9
# Values are ranked by this many decimals of their range, so that those which are equal but for
# their last digits stay tied.
_RANK_DECIMALS = 12


class Role(IntEnum):
    """The part that a column plays in balancing a pattern."""

    REGRESSOR = 0  # It is a regressor of the pattern's own fit. Instruments are among these.
    INSTRUMENTED = 1  # It is an endogenous column of a two-stage model.
    AUXILIARY = 2  # It is outside the model, and helps to predict what is missing.
    RANK = 3  # It is a variable's rank, which serves only to predict which rows have gaps.


@dataclass(frozen=True)
class KnownValues:
    """The observed values of all the rows, and the patterns of gaps into which they fall.

    Attributes
    ----------
    columns : ndarray of shape (n_rows, n_columns)
        The model's columns, then what else describes the rows, such as an offset, then the
        auxiliary columns, and then the ranks of the numeric variables. A gap holds zero. The
        model's columns are taken less the effects of any absorbed levels or strata.
    roles : ndarray of shape (n_columns,)
        The `Role` of each column.
    pattern_codes : ndarray of shape (n_rows,)
        Each row's pattern.
    has_columns : ndarray of bool, shape (n_patterns, n_columns)
        The columns that each pattern has.
    has_response : ndarray of bool, shape (n_patterns,)
        The patterns that have the response.
    response_columns : ndarray of shape (n_rows, n_response_columns)
        The columns that describe the response to a model of the gaps. Most models have just one.
    response_rank : ndarray of shape (n_rows,)
        The response's standardised rank, or NaN. Gaps may depend on it as well as on the value.
    working_response : WorkingResponse
        The family, response and offset of each pattern's own fit.
    var_weights : ndarray of shape (n_rows,)
        The rows' variance weights.
    survey_weights : ndarray of shape (n_rows,)
        The sampling weights, with a mean of one. Without a survey they are all one.
    """

    columns: Floats
    roles: Ints
    pattern_codes: Ints
    has_columns: Mask
    has_response: Mask
    response_columns: Floats
    response_rank: Floats
    working_response: WorkingResponse
    var_weights: Floats
    survey_weights: Floats

    @property
    def is_model_column(self) -> Mask:
        """A mask of the columns that are neither auxiliary nor ranks."""
        return np.isin(self.roles, (Role.REGRESSOR, Role.INSTRUMENTED))

    def observed_columns(self, pattern: int, rows: Ints) -> dict[Role, Floats]:
        """Return the values, on some rows, of the columns of each role that a pattern has."""
        # The rows are gathered once. Each block then has its columns contiguous, for speed.
        by_column = self.columns.take(rows, axis=0).T
        has_column = self.has_columns[pattern]
        return {role: by_column[has_column & (self.roles == role)].T for role in Role}


def collect_known_values(
    model: ModelSpec, design: Design, side_columns: SideColumns
) -> KnownValues:
    """Collect the observed values of the design's rows, and find their patterns of gaps."""
    structure = design.structure
    n_rows, n_model_columns = design.X.shape

    # An offset, log weights and strata are never missing, and may predict gaps as regressors do.
    descriptors = varying_row_predictors(
        design.offset, design.given_weights, structure.sample_weights
    )
    descriptors.extend(structure.stratum_dummies().values())

    response_score = model.response_score(design.outcome, structure.model_rows)
    response_score = np.where(design.has_response, response_score, np.nan)
    auxiliary = np.hstack([side_columns.auxiliary, _describe_survey_strata(design, response_score)])
    ranks = [_standardized_ranks(variable) for variable in side_columns.numeric_variables.T]
    side_values = np.column_stack([auxiliary, *ranks])
    columns = np.column_stack([_model_columns(design), *descriptors, np.nan_to_num(side_values)])

    n_regressors = n_model_columns + len(descriptors)
    n_auxiliary = auxiliary.shape[1]
    roles = np.repeat(
        [Role.REGRESSOR, Role.AUXILIARY, Role.RANK], [n_regressors, n_auxiliary, len(ranks)]
    )
    layout = model.layout(design.names)
    if layout.instrumented is not None:
        roles[layout.columns[layout.instrumented]] = Role.INSTRUMENTED

    # This has a column for each of `columns`, and a last one for the response.
    is_observed = np.column_stack(
        [
            design.observed[:, design.term_of][design.pattern],
            np.ones((n_rows, len(descriptors)), dtype=bool),
            ~np.isnan(side_values),
            design.has_response,
        ]
    )
    patterns, pattern_codes = unique_rows(is_observed)

    response_columns, working_response = _describe_response(model, design)
    return KnownValues(
        columns=np.ascontiguousarray(columns),
        roles=roles,
        pattern_codes=pattern_codes,
        has_columns=patterns[:, :-1],
        has_response=patterns[:, -1],
        response_columns=response_columns,
        response_rank=_standardized_ranks(response_score),
        working_response=working_response,
        var_weights=design.var_weights,
        survey_weights=_survey_weights(design),
    )


def _describe_survey_strata(design: Design, response_score: Floats) -> Floats:
    """Return auxiliary columns for a survey's strata, of shape (n_rows, n_columns).

    Gaps often differ by stratum, and so does the response. Without these columns, a stratum's
    effect on the response would be credited to the values that its rows lack. A few strata each get
    a dummy. Many would add more noise than they remove, so each is described by its mean response.
    """
    strata = design.structure.sampling_strata
    if strata is None:
        return np.zeros((len(response_score), 0))

    codes = np.unique(strata)
    if len(codes) <= MAX_STRATA_AS_DUMMIES:
        return 1.0 * (strata[:, None] == codes[1:])

    # A stratum without any response gets the overall mean, which is zero after centring.
    deviations = np.nan_to_num(response_score - np.nanmean(response_score))
    n_responses = np.bincount(strata, weights=design.has_response)
    means = np.bincount(strata, weights=deviations) / np.maximum(n_responses, 1)
    return means[strata, None]


def _survey_weights(design: Design) -> Floats:
    """Return the rows' sampling weights, times any of a bootstrap, scaled to a mean of one."""
    structure = design.structure
    if structure.sample_weights is None:
        return np.ones(len(design.y))
    survey_weights = structure.sample_weights / structure.sample_weights.max()
    if structure.replicate_factors is not None:
        survey_weights = survey_weights * structure.replicate_factors
    return survey_weights / survey_weights.mean()


def _model_columns(design: Design) -> Floats:
    """Return the design's columns, less the effects of any levels that the model absorbs."""
    levels = design.structure.absorbed
    if levels is None:
        return design.X

    # Columns that are observed in the same patterns have the same rows, and are handled together.
    pattern_has_column = design.observed[:, design.term_of]
    pattern_sets, pattern_set_of_column = unique_rows(pattern_has_column.T)
    columns = np.zeros(design.X.shape)
    for code, pattern_set in enumerate(pattern_sets):
        is_in_set = pattern_set_of_column == code
        is_observed = pattern_set[design.pattern]
        columns[:, is_in_set] = _remove_effects(levels, design.X[:, is_in_set], is_observed)
    return columns


def _remove_effects(levels: Levels, columns: Floats, is_observed: Mask) -> Floats:
    """Return some columns less their levels' effects, with zero in the rows that lack them.

    The effects are estimated on all the rows that have the columns. Effects from the complete
    rows alone would fit those rows more closely than the others, and so make the two kinds of row
    look different.
    """
    # The absorber takes the transpose, of shape (n_columns, n_rows), and changes it in place.
    values = np.where(is_observed, columns.T, 0.0)
    residuals = values.copy()
    row_weights = is_observed.astype(float)
    Absorber(levels, row_weights).remove(residuals)
    residuals *= is_observed

    largest_residuals = np.abs(residuals).max(axis=1)
    largest_values = np.abs(values).max(axis=1)
    is_absorbed = largest_residuals <= _ABSORBED_TOLERANCE * largest_values
    residuals[is_absorbed] = 0.0
    return residuals.T


def _describe_response(model: ModelSpec, design: Design) -> tuple[Floats, WorkingResponse]:
    """Return the columns that describe the response, and the response of a pattern's own fit.

    With absorbed effects, that fit is a linear one of the response less its effects, and this
    remainder is one more column that describes the response.
    """
    structure = design.structure
    columns_by_suffix = model.gap_predictors(design.outcome, structure.model_rows)
    response_columns = np.column_stack(list(columns_by_suffix.values()))
    working = model.working_response(design.outcome, structure.model_rows, design.offset)
    if structure.effects is None:
        return response_columns, working

    if working.family.linear:
        net_of_offset = working.values - working.offset[:, None]
    else:
        # Only Poisson models absorb effects too, and their offset is the log of an exposure.
        relative_exposure = np.exp(working.offset - working.offset.mean())
        net_of_offset = working.values / relative_exposure[:, None]
    within_levels = _remove_effects(structure.effects, net_of_offset, design.has_response)
    no_offset = np.zeros(len(within_levels))
    working = replace(working, family=GAUSSIAN, values=within_levels, offset=no_offset)
    return np.column_stack([response_columns, within_levels]), working


def _standardized_ranks(values: Floats) -> Floats:
    """Return the ranks of the observed values with mean zero and variance one, and NaN in gaps."""
    is_observed = ~np.isnan(values)
    observed_values = values[is_observed]
    standardized = np.where(is_observed, 0.0, np.nan)
    if not len(observed_values) or not np.ptp(observed_values):
        return standardized

    shares_of_range = (observed_values - observed_values.min()) / np.ptp(observed_values)
    ranks = rankdata(np.round(shares_of_range, _RANK_DECIMALS))
    standardized[is_observed] = (ranks - ranks.mean()) / ranks.std()
    return standardized
