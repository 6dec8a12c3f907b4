"""What is known of each row, in the form in which balancing compares rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy.stats import rankdata

from ...arrays import Floats, Ints, Mask, unique_rows
from ...design.matrix import Design, varying
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import Levels
from ...fitting.family import GAUSSIAN
from ...spec.model import ModelSpec
from ...spec.response import WorkingResponse
from .side import SideColumns


class Role(IntEnum):
    """The part that a column plays for a pattern. A `RANK` serves only the odds of the gaps."""

    REGRESSOR = 0
    INSTRUMENTED = 1
    AUXILIARY = 2
    RANK = 3


@dataclass(frozen=True)
class KnownValues:
    """The observed values of n rows, which fall into K patterns of gaps.

    Attributes
    ----------
    columns : (n, c)
        The model's columns, then what else describes the rows, such as an offset, and then those
        of `SideColumns`. A gap holds zero.
    roles : (c,)
        The `Role` of each column.
    pattern : (n,)
        Each row's pattern.
    has_columns, has_response : (K, c) and (K,)
        What each pattern has observed.
    response_columns : (n, s)
        What describes the response to a model of the gaps.
    response_rank : (n,)
        The response's rank, on which gaps may depend as well as on its value.
    working : WorkingResponse
        What a pattern's own fit takes for its response.
    var_weights, survey_weights : (n,)
        The survey's weights have a mean of one. Without a survey they are all one.
    """

    columns: Floats
    roles: Ints
    pattern: Ints
    has_columns: Mask
    has_response: Mask
    response_columns: Floats
    response_rank: Floats
    working: WorkingResponse
    var_weights: Floats
    survey_weights: Floats

    @property
    def in_model(self) -> Mask:
        """(c,) Which columns a pattern's own fit reads."""
        return np.isin(self.roles, (Role.REGRESSOR, Role.INSTRUMENTED))

    def of_role(self, role: Role, pattern: int, rows: Ints) -> Floats:
        """Return the columns of this role that a pattern has, on some rows."""
        chosen = self.has_columns[pattern] & (self.roles == role)
        return self.columns[rows][:, chosen]


def known_values(model: ModelSpec, design: Design, side: SideColumns) -> KnownValues:
    """Collect what is known of the design's rows."""
    structure = design.structure
    descriptors = varying(design.offset, design.given_weights, structure.sample_weights)
    descriptors += structure.stratum_dummies().values()
    ranks = [_ranks(column) for column in side.numbers.T]
    side_columns = np.column_stack([side.auxiliary, *ranks])
    columns = np.column_stack([_model_columns(design), *descriptors, np.nan_to_num(side_columns)])

    counts = design.X.shape[1] + len(descriptors), side.auxiliary.shape[1], len(ranks)
    roles = np.repeat([Role.REGRESSOR, Role.AUXILIARY, Role.RANK], counts)
    layout = model.layout(design.names)
    if layout.instrumented is not None:
        roles[layout.columns[layout.instrumented]] = Role.INSTRUMENTED

    observed = np.column_stack(
        [
            design.observed[:, design.term_of][design.pattern],
            np.ones((len(columns), len(descriptors)), dtype=bool),
            ~np.isnan(side_columns),
            design.answered,
        ]
    )
    patterns, pattern = unique_rows(observed)
    response_columns, working = _response(model, design)
    score = model.response_score(design.outcome, structure.model_rows)
    return KnownValues(
        columns=np.ascontiguousarray(columns),
        roles=roles,
        pattern=pattern,
        has_columns=patterns[:, :-1],
        has_response=patterns[:, -1],
        response_columns=response_columns,
        response_rank=_ranks(np.where(design.answered, score, np.nan)),
        working=working,
        var_weights=design.var_weights,
        survey_weights=survey_weights(design),
    )


def survey_weights(design: Design) -> Floats:
    """Return the rows' sampling weights, scaled to a mean of one."""
    structure = design.structure
    if structure.sample_weights is None:
        return np.ones(len(design.y))
    weights = structure.sample_weights / structure.sample_weights.max()
    if structure.replicate is not None:
        weights = weights * structure.replicate
    return weights / weights.mean()


def _model_columns(design: Design) -> Floats:
    """Return the design's columns. Where levels are absorbed, only what varies in them counts."""
    levels = design.structure.absorbed
    if levels is None:
        return design.X
    columns = np.zeros(design.X.shape)
    has_term = design.observed[:, design.term_of]
    gap_sets, which = unique_rows(has_term.T)
    for number, in_pattern in enumerate(gap_sets):
        alike = which == number
        columns[:, alike] = _within(levels, design.X[:, alike], in_pattern[design.pattern])
    return columns


def _within(levels: Levels, columns: Floats, observed: Mask) -> Floats:
    """Return columns (n, k) less their levels' effects, found on all the `observed` rows.

    Effects from the complete rows alone would fit those rows more closely than the others, and
    so make the two kinds look different.
    """
    given = np.where(observed, columns.T, 0.0)
    residuals = given.copy()
    Absorber(levels, 1.0 * observed).remove(residuals)
    residuals *= observed
    absorbed = np.abs(residuals).max(axis=1) <= 1e-9 * np.abs(given).max(axis=1)
    residuals[absorbed] = 0.0
    return residuals.T


def _response(model: ModelSpec, design: Design) -> tuple[Floats, WorkingResponse]:
    """Return the columns that describe the response, and what a pattern's own fit explains."""
    structure = design.structure
    descriptions = model.gap_predictors(design.outcome, structure.model_rows)
    columns = np.column_stack(list(descriptions.values()))
    working = model.working_response(design.outcome, structure.model_rows, design.offset)
    if structure.effects is None:
        return columns, working
    if working.family.linear:
        response = working.values - working.offset[:, None]
    else:
        response = working.values / np.exp(working.offset - working.offset.mean())[:, None]
    within = _within(structure.effects, response, design.answered)
    working = replace(working, family=GAUSSIAN, values=within, offset=np.zeros(len(within)))
    return np.column_stack([columns, within]), working


def _ranks(values: Floats) -> Floats:
    """Return the standardised ranks of the observed values, with NaN in the gaps."""
    observed = ~np.isnan(values)
    seen = values[observed]
    ranks = np.where(observed, 0.0, np.nan)
    if len(seen) and np.ptp(seen):
        # Rounding keeps values that are equal but for their last digits tied.
        own = rankdata(np.round((seen - seen.min()) / np.ptp(seen), 12))
        ranks[observed] = (own - own.mean()) / own.std()
    return ranks
