"""How well predicted means fit a response that has a family."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...fitting.dispatch import fit_family
from ...fitting.family import Family
from ...fitting.fits import NO_HINTS
from ...fitting.rows import Outcome
from ...fitting.validation.accuracy import Predicted, Score, case_pairs, concordant, ranks_of, ratio


def family_scores(family: Family, rows: Predicted, cases: bool) -> dict[str, Score]:
    """With `cases`, a row stands for successes and failures, as many as its `var_weights`."""
    y, mean = rows.outcome.values, family.link.mean(rows.eta)
    prior = rows.weights * rows.var_weights
    scores = {"deviance": ratio(prior * family.unit_deviance(rows.eta, y), rows.weights)}
    if cases:
        scores["auc"] = concordant(
            partial(case_pairs, ranks_of(mean), prior * y, prior * (1 - y)),
            0 * rows.kinds,
            rows.kinds,
        )
        scores["brier"] = ratio(prior * (y * (1 - mean) ** 2 + (1 - y) * mean**2), prior)
    else:
        errors = prior * (y - mean) ** 2
        square, root = ratio(errors, prior), np.sqrt(errors.sum() / prior.sum())
        left = ratio(errors, prior * (y - prior @ y / prior.sum()) ** 2 * (np.ptp(y) > 0))
        scores["rmse"] = Score(float(root), square.influence / (2 * root or 1.0))
        scores["r2"] = Score(1 - left.value, -left.influence)
    return scores | {"calibration_slope": _slope(family, rows)}


def _slope(family: Family, rows: Predicted) -> Score:
    if (found := rows.calibration_problem(constant=True)) is None:
        return rows.undefined()
    problem, scale = found
    if family.linear:
        problem = replace(problem, outcome=Outcome(problem.y - rows.offset), offset=0 * rows.offset)
    fits = fit_family(family, problem, problem.observed, NO_HINTS)
    if not fits.ok[0] or fits.unbounded.any():
        return rows.undefined()
    Z, prior = problem.Z, problem.prior
    _, score, information = family.newton_terms(
        Z @ fits.params[0] + problem.offset, problem.y, prior
    )
    direction = np.linalg.pinv((Z.T * (prior * information)) @ Z)[1]
    return Score(fits.params[0, 1] / scale, prior * score * (Z @ direction) / scale)
