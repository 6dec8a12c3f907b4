"""Weights by K-fold cross-validation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...checks import MOST_REPEATS, check_count
from ...exceptions import MamissError
from ...fitting.fits import Fits
from ...fitting.least_squares.fits import fit_linear
from ...fitting.losses import Curvature, Loss
from ...fitting.predictors import predictors, residual_vectors
from ...fitting.validation.downdating import downdated_residuals
from ...fitting.validation.held_out import HeldOut, always_basis
from ...progress import Stage, stage
from ..interface import CandidateSet, Weighting, shortest_mix
from ..partitions import USUAL_FOLDS, partitions
from ..solvers.descent import descend, room_for


@dataclass(frozen=True)
class CV:
    """Weights that minimise the deviance of rows that the candidates were not fitted on.

    It serves every family. With ``groups``, each fold holds whole groups. Groups, or else rows,
    are dealt to the folds by their data, so no label, index or `rng` changes the result.

    Parameters
    ----------
    folds : int, array_like or str
        The number of folds, or each row's fold as an array or a column name. With fewer
        groups than folds, each group is a fold.
    repeats : int, optional
        How often a number of folds is dealt; the losses are averaged. By default it is up to
        ten times, as far as that is cheap. With both defaults, each group is left out in turn if
        there are at most 40, or if that costs no more.

    Examples
    --------
    >>> from mamiss import CV, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> ModelAverage.from_formula("y ~ .", data).fit(CV(folds=5)).diagnostics["method"]
    'CV (folds=5)'
    """

    folds: Any = field(default=USUAL_FOLDS, hash=False)
    _: KW_ONLY
    repeats: int | None = None

    def __post_init__(self) -> None:
        if self.folds is None or isinstance(self.folds, Number):
            check_count("CV(folds=...)", self.folds, least=2)
        elif self.repeats is not None:
            raise MamissError("Your own folds cannot be dealt again. Leave repeats out of CV.")
        if self.repeats is not None:
            check_count("CV(repeats=...)", self.repeats, most=MOST_REPEATS)


@dataclass(frozen=True)
class _MeanLoss:
    """Of several predictors of the same rows, laid end to end."""

    loss: Loss
    count: int

    def each(self, etas: Floats) -> Floats:
        return np.mean([self.loss.each(deal) for deal in np.hsplit(etas, self.count)], axis=0)

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        values, slopes, bends = zip(*map(self.loss.at, np.split(eta, self.count)), strict=True)

        def curvature(edges: Floats) -> Floats:
            parts = zip(bends, np.hsplit(edges, self.count), strict=True)
            return np.mean([bend(part) for bend, part in parts], axis=0)

        return float(np.mean(values)), np.concatenate(slopes) / self.count, curvature


def cv(options: CV, candidates: CandidateSet) -> Weighting:
    dealt = partitions(options.folds, options.repeats, candidates)
    count = len(np.unique(dealt[0][candidates.judged.rows]))
    if count < 2:
        raise MamissError(
            "method='cv' needs complete rows in at least two folds, and they all lie in one. "
            "Use finer groups or folds, or missing='impute'."
        )
    with stage("Folds", count * len(dealt)) as work:
        weigh = _by_squares if candidates.model.capabilities.least_squares else _by_deviance
        return replace(weigh(candidates, dealt, work), folds=count, repeats=len(dealt))


def _by_squares(candidates: CandidateSet, dealt: list[Ints], work: Stage) -> Weighting:
    barred, vectors = candidates.barred(np.zeros(len(candidates.fits.mask))), []
    for labels in dealt:
        folds = _folds(candidates, labels)
        if (quick := downdated_residuals(candidates.fits, list(folds.values()))) is not None:
            vectors.append(quick)
            work.advance(len(folds))
            continue
        for refits, held in work.each(_refits(candidates, labels, folds, barred)):
            vectors.append(residual_vectors(refits, held.rows, held.refit_columns))
    return shortest_mix(np.hstack(vectors) / np.sqrt(len(dealt)), barred)


def _by_deviance(candidates: CandidateSet, dealt: list[Ints], work: Stage) -> Weighting:
    rows, count = candidates.judged, len(candidates.fits.mask)
    barred, scored = candidates.barred(np.zeros(count)), np.zeros(len(rows.y), dtype=bool)
    shape = len(dealt), len(rows.y), rows.basis.equations
    etas = room_for(count, int(np.prod(shape))).reshape(count, *shape)
    for deal, labels in enumerate(dealt):
        for refits, held in work.each(
            _refits(candidates, labels, _folds(candidates, labels), barred)
        ):
            usable, scored[held.positions] = np.flatnonzero(refits.ok), True
            found = held.refit_predictors(predictors(refits, usable, held.rows))
            etas[usable[:, None], deal, held.positions] = found.reshape(len(usable), -1, shape[2])
    loss = _MeanLoss(candidates.loss(rows.pooled(np.flatnonzero(scored)), "cv"), len(dealt))
    flat = (etas if scored.all() else etas[:, :, scored]).reshape(count, -1)
    return replace(descend(flat, loss, barred), uninformative=int((~scored).sum()))


def _folds(candidates: CandidateSet, labels: Ints) -> dict[int, HeldOut]:
    rows = candidates.judged
    family = candidates.model.family  # by which a level that the other rows lack is fitted
    labels, basis = labels[rows.rows], always_basis(rows, candidates.always & (family is not None))
    return {
        fold: HeldOut.of(rows, labels == fold, basis, family) for fold in np.unique(labels).tolist()
    }


def _refits(
    candidates: CandidateSet, labels: Ints, folds: dict[int, HeldOut], barred: Floats
) -> Iterator[tuple[Fits, HeldOut]]:
    """For each fold, the fits without it. A candidate that fails gets infinity in `barred`."""
    problem, mask = candidates.fits.problem, candidates.fits.mask
    for fold, held in folds.items():
        training = problem.only(labels[problem.rows] != fold)
        columns: Mask = np.ones(mask.shape[1], dtype=bool)
        if held.directions.size:  # found once, and not again for each candidate
            columns = fit_linear(training, candidates.always[None]).kept[0] | ~candidates.always
        refits = candidates.refit(training, mask & columns)
        barred[~refits.ok] = np.inf
        if np.isinf(barred).all():
            raise MamissError(
                "method='cv' found no candidate that can be fitted without each of the "
                f"{len(folds)} folds. Use more folds, as CV(folds=20), or fewer terms in always=."
            )
        if len(held.positions):
            yield refits, held
