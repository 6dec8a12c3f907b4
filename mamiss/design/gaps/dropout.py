"""Signs that responses are missing because of the other responses of their group."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, compact
from ...fitting.effects.levels import Levels
from ...fitting.problem import plain_problem
from ...spec.model import ModelSpec
from ..matrix import Design

# The level of the test. Where the gaps are by chance, either side of it gives a valid fit.
_SIGNIFICANCE = 0.01


def possible_dropouts(design: Design, model: ModelSpec) -> int:
    """Return the number of missing responses in groups that have others, if that could matter.

    Fewer gaps than a quarter of the root of the rows move little, and count as none. So do those
    of a mixed model, whose likelihood allows for them.
    """
    groups, answered = design.structure.groups, design.answered
    if groups is None or design.structure.latents or not model.capabilities.imputes_response:
        return 0
    has_response = np.bincount(groups, answered) > 0
    count = int(has_response[groups[~answered]].sum())
    return count if count > np.sqrt(answered.sum()) / 4 else 0


def has_unusual_leavers(design: Design, model: ModelSpec) -> bool:
    """Return whether the groups that lack more responses are unusual in those that they have.

    This is the score test that a group's share of missing responses is uncorrelated with its mean
    residual, with the groups as the independent units.
    """
    groups = design.structure.groups
    if groups is None or not possible_dropouts(design, model):
        return False
    rows = np.flatnonzero(design.answered)
    present, units = np.unique(groups[rows], return_inverse=True)
    counts = np.bincount(units)
    shares = 1 - counts / np.bincount(groups)[present]
    residuals = _residuals(design, model, rows)
    critical = special.chdtri(1, _SIGNIFICANCE / residuals.shape[1])
    for column in residuals.T:
        means = np.bincount(units, column) / counts
        products = (shares - shares.mean()) * (means - means.mean())
        if products.sum() ** 2 > critical * (products @ products):
            return True
    return False


def _residuals(design: Design, model: ModelSpec, rows: Ints) -> Floats:
    """Return (rows, J) what the columns without gaps, and any periods, leave of the response."""
    answered = design.take(rows)
    scores = model.response_scores(answered.outcome, answered.structure.model_rows)
    if model.link.name == "log":
        scores = scores / np.exp(np.nan_to_num(answered.offset))[:, None]
    elif model.capabilities.additive_errors:
        scores = scores - np.nan_to_num(answered.offset)[:, None]
    known = answered.X[:, ~answered.term_gaps[answered.term_of]]
    problem = plain_problem(np.column_stack([known, scores]), scores[:, 0])
    if periods := [compact(codes) for codes in answered.structure.periods]:
        levels = Levels.of(periods, [codes.max() + 1 for codes in periods])
        problem = replace(problem, effects=levels).within()
    columns, responses = np.hsplit(problem.Z, [-scores.shape[1]])
    return responses - columns @ np.linalg.lstsq(columns, responses, rcond=1e-9)[0]
