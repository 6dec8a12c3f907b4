"""Weights by K-fold cross-validation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..checks import check_count
from ..exceptions import MamissError
from ..fitting import fit
from ..fitting.fits import Fits
from ..fitting.linear import fit_linear
from ..fitting.predictors import predictors, residual_vectors
from ..fitting.validation.downdating import downdated_residuals
from ..fitting.validation.held_out import HeldOut, always_basis
from ..progress import Stage, stage
from .contest import Contest, Weighting, shortest_mix
from .descent import descend, room_for


@dataclass(frozen=True)
class CV:
    """Weights that minimise the deviance of rows that the candidates were not fitted on.

    It serves every family. With ``groups``, each fold holds whole groups. The folds do not
    depend on `rng`: groups are dealt by their labels, and single rows by their index.

    Parameters
    ----------
    folds : int, array_like or str
        The number of folds, or each row's fold as an array or a column name. With fewer
        groups than folds, each group is a fold.

    Examples
    --------
    >>> from mamiss import CV, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> ModelAverage.from_formula("y ~ .", data).fit(CV(folds=5)).diagnostics["method"]
    'CV (folds=5)'
    """

    folds: Any = field(default=10, hash=False)

    def __post_init__(self) -> None:
        if self.folds is None or isinstance(self.folds, Number):
            check_count("CV(folds=...)", self.folds, least=2)


def cv(options: CV, contest: Contest) -> Weighting:
    folds = _folds(contest)
    with stage("Folds", len(folds)) as work:
        return _cross_validated(contest, folds, work)


def _cross_validated(contest: Contest, folds: dict[int, HeldOut], work: Stage) -> Weighting:
    rows, count = contest.judged, len(contest.fits.mask)
    barred = contest.barred(np.zeros(count))
    refits = work.each(_refits(contest, folds, barred))
    if rows.family.linear:
        vectors = downdated_residuals(contest.fits, list(folds.values()))
        if vectors is None:
            vectors = np.hstack(
                [residual_vectors(own, h.rows, h.refit_columns) for own, h in refits]
            )
        return shortest_mix(vectors, barred)
    etas, scored = room_for(count, len(rows.y)), np.zeros(len(rows.y), dtype=bool)
    for own, held in refits:
        usable, scored[held.positions] = np.flatnonzero(own.ok), True
        etas[np.ix_(usable, held.positions)] = held.refit_predictors(
            predictors(own, usable, held.rows)
        )
    loss = contest.loss(rows.pooled(np.flatnonzero(scored)), "cv")
    weighting = descend(etas if scored.all() else etas[:, scored], loss, barred)
    return replace(weighting, uninformative=int((~scored).sum()))


def _folds(contest: Contest) -> dict[int, HeldOut]:
    assert contest.folds is not None
    rows = contest.judged
    labels, basis = contest.folds[rows.rows], always_basis(rows, contest.always)
    if labels.min() == labels.max():
        raise MamissError(
            "method='cv' needs complete rows in at least two folds, and they all lie in one. "
            "Use finer groups or folds, or missing='impute'."
        )
    return {fold: HeldOut.of(rows, labels == fold, basis) for fold in np.unique(labels).tolist()}


def _refits(
    contest: Contest, folds: dict[int, HeldOut], barred: Floats
) -> Iterator[tuple[Fits, HeldOut]]:
    """For each fold, the fits without it. A candidate that fails gets infinity in `barred`."""
    assert contest.folds is not None
    problem, mask = contest.fits.problem, contest.fits.mask
    labels = contest.folds[problem.rows]
    for fold, held in folds.items():
        training = problem.only(labels != fold)
        columns: Mask = np.ones(mask.shape[1], dtype=bool)
        if held.directions.size:  # found once, and not again for each candidate
            columns = fit_linear(training, contest.always[None]).kept[0] | ~contest.always
        own = fit(training, mask & columns)
        barred[~own.ok] = np.inf
        if np.isinf(barred).all():
            raise MamissError(
                "method='cv' found no candidate that can be fitted without each of the "
                f"{len(folds)} folds. Use more folds, as CV(folds=20), or fewer terms in always=."
            )
        if len(held.positions):
            yield own, held
