"""How well predicted chances fit a response that has levels."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...arrays import Floats, Ints
from ...fitting.categories.links import LevelLink
from ...fitting.fits import Status
from ...fitting.validation.accuracy import Predicted, Score, case_pairs, concordant, ranks_of, ratio
from ..batches import maximize_likelihood


def level_scores(link: LevelLink, rows: Predicted, ranking: dict[str, Score]) -> dict[str, Score]:
    """The Brier score sums the squared errors of all levels."""
    y, weights = rows.outcome.values, rows.weights
    return {
        "deviance": ratio(-2 * weights * link.log_chance(rows.eta, y), weights),
        **ranking,
        "brier": ratio(weights * (link.residuals(rows.eta, y) ** 2).sum(axis=1), weights),
        "calibration_slope": _slope(link, rows),
    }


def mean_auc(link: LevelLink, rows: Predicted) -> Score:
    """The mean, over the levels that occur, of each one's AUC against all others."""
    y, chances, found = rows.outcome.values, link.mean(rows.eta), []
    for k in np.unique(y).astype(int):
        cases = rows.weights * (y == k), rows.weights * (y != k)
        pairs = partial(case_pairs, ranks_of(chances[:, k]), *cases)
        found.append(concordant(pairs, 0 * rows.kinds, rows.kinds))
    values, influences = zip(*found, strict=True)
    return Score(float(np.mean(values)), np.mean(influences, axis=0))


def ordered_concordance(link: LevelLink, rows: Predicted) -> Score:
    """Of the pairs of rows in different levels, the share that the expected level ranks rightly."""
    y, weights = rows.outcome.values, rows.weights
    ranks = ranks_of(link.mean(rows.eta) @ np.arange(len(link.levels)))

    def pairs(cells: Ints) -> tuple[Floats, Floats]:
        each = [case_pairs(ranks, weights * (y == k), weights * (y < k), cells) for k in set(y)]
        won, met = np.sum(each, axis=0)
        return won, met

    return concordant(pairs, 0 * rows.kinds, rows.kinds)


def _slope(link: LevelLink, rows: Predicted) -> Score:
    """The one factor on all the predictors that fits best, beside a new constant for each."""
    present, y = np.unique(rows.outcome.values, return_inverse=True)
    if len(present) < 2 or len(y) < 3 or not np.ptp(rows.kinds) or np.isnan(rows.eta).any():
        return rows.undefined()
    link, eta = link.among(present.astype(int), rows.eta)
    (n, count), weights = eta.shape, rows.weights / rows.weights.mean()
    x = eta - rows.offset[:, None]
    x -= x.mean(axis=0)
    scale = float(x.std())
    if not scale > 1e-12 * np.abs(eta).max():
        return rows.undefined()
    edges = np.dstack([np.broadcast_to(np.eye(count), (n, count, count)), x / scale])

    def terms(params: Floats) -> tuple[Floats, Floats, Floats]:
        own = edges @ params + rows.offset[:, None]
        scores, roots = link.derivatives(own, 1.0 * y)
        design = (roots @ edges * np.sqrt(weights)[:, None, None]).reshape(-1, count + 1)
        scores = np.einsum("i,ij,ijq->iq", weights, scores, edges)
        return weights @ link.log_chance(own, y), scores, design.T @ design

    def objective(params: Floats) -> tuple[Floats, Floats, Floats]:
        value, scores, information = terms(params[0])
        return value[None], scores.sum(axis=0)[None], information[None]

    start = np.r_[link(np.bincount(y, weights) / n) - rows.offset.mean(), 0.0][None]
    top = maximize_likelihood(objective, np.isfinite(start), start, edges.reshape(-1, count + 1))
    if top.status[0] != Status.OK or top.drift.any():
        return rows.undefined()
    _, scores, information = terms(top.params[0])
    return Score(top.params[0, -1] / scale, scores @ np.linalg.pinv(information)[-1] / scale)
