"""Weighting procedures, such as "the third step of the forward path", by their held-out loss."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral

import numpy as np

from ...arrays import Floats, Ints, Mask, without_repeats
from ...exceptions import MamissError
from ...fitting.family import Family
from ...fitting.fits import Fits
from ...fitting.losses import Deviance
from ...missing.sample import too_few_rows
from ...progress import beat, stage
from ...weighting.criteria.cv import CV
from ...weighting.interface import Weighting
from ...weighting.partitions import dealt_partitions
from ...weighting.solvers.descent import check_room, descend
from ..context import Found, Search
from .paths import forward_path
from .ridges import PENALTIES, Ridges

_REPEATS, _FEWEST_ROWS = 3, 4
# The paths end this far beyond twice their best step.
_PATIENCE = 10


def _family(search: Search) -> Family:
    assert search.model.family is not None
    return search.model.family


def regularize(search: Search) -> Found:
    rows, family, owner = search.judged, _family(search), search.space.term_of[search.columns]
    if len(rows.y) < max(_FEWEST_ROWS, search.space.always[owner].sum() + 2):
        raise too_few_rows(len(rows.y), len(search.sample.design.y), len(owner))
    options = search.criterion.options if isinstance(search.criterion.options, CV) else CV()
    assert search.sample.design.structure.folds is not None
    dealt = [search.sample.design.structure.folds]
    if isinstance(options.folds, Integral):
        repeats = options.repeats or (_REPEATS if search.in_full and search.samples == 1 else 1)
        dealt = dealt_partitions(
            dealt[0],
            rows.rows,
            int(options.folds),
            repeats,
            search.number,
            search.sample.design.structure.sampling_strata,
        )
    folds = _Folds(search, dealt)
    with stage("Regularized search"):
        terms, etas = folds.steps()
        fits = search.fit(terms)
        if len(search.space.optional):
            ridges = Ridges(family, rows, search.space, owner)
            fits, etas = (
                fits.joined(ridges.fits(search.problem)),
                np.vstack([etas, folds.ridges(ridges)]),
            )
            terms = np.vstack([terms, np.tile(search.space.allowed, (len(PENALTIES), 1))])
    usable = fits.ok & np.isfinite(etas).all(axis=1)
    weighting = descend(np.nan_to_num(etas), folds.loss, np.where(usable, 0.0, np.inf))
    return Found(terms, fits, replace(weighting, folds=folds.count, repeats=len(dealt)))


class _Folds:
    """The held-out predictors of each procedure, with the repeats laid end to end."""

    def __init__(self, search: Search, dealt: list[Ints]) -> None:
        self._search, rows, repeats = search, search.judged, len(dealt)
        self.count, n = len(np.unique(dealt[0][rows.rows])), len(rows.y)
        if self.count < 2:
            raise MamissError(
                "candidates='regularized' needs complete rows in at least two folds, and they all "
                "lie in one. Use finer groups or folds, or missing='impute'."
            )
        self._labels = [(labels, k) for labels in dealt for k in np.unique(labels[rows.rows])]
        self._held = [labels[rows.rows] == k for labels, k in self._labels]
        self._places = [
            np.flatnonzero(held) + n * (f // self.count) for f, held in enumerate(self._held)
        ]
        self._size, self._family = n * repeats, _family(search)
        self.loss = Deviance(
            self._family, np.tile(rows.y, repeats), np.tile(rows.prior, repeats) / repeats
        )

    def _predicted(self, params: Iterator[Floats] | list[Floats]) -> Floats:
        """From each fold's coefficients (m, p)."""
        rows, parts = self._search.judged, []
        for own, held in zip(params, self._held, strict=True):
            used = np.flatnonzero(own.any(axis=0))
            parts.append(own[:, used] @ rows.Z[np.ix_(held, used)].T + rows.offset[held])
        return np.hstack(parts)[:, np.argsort(np.concatenate(self._places))]

    def steps(self) -> tuple[Mask, Floats]:
        """The path on all the rows, and each step's predictors. A path that has ended stays put."""
        search, rows = self._search, self._search.judged
        space, owner = search.space, search.space.term_of[search.columns]
        most = max((len(rows.y) - int(space.always[owner].sum())) // 3, 1)
        most = min(most, len(owner))
        paths = [
            forward_path(self._family, own, space, owner, most)
            for own in (rows, *(rows.pooled(np.flatnonzero(~held)) for held in self._held))
        ]
        last = [(space.always, np.full(len(owner), np.nan))] * len(paths)
        terms, etas, losses = list[Mask](), list[Floats](), list[float]()
        for last[0] in paths[0]:
            beat()
            last[1:] = [next(path, old) for path, old in zip(paths[1:], last[1:], strict=True)]
            terms.append(np.array([own for own, _ in last]))
            etas.append(self._predicted([params[None] for _, params in last[1:]])[0])
            losses.append(self.loss.each(etas[-1][None])[0])
            check_room(len(etas), self._size)
            if len(losses) > 2 * np.argmin(losses) + _PATIENCE:
                break
        if not terms:
            raise MamissError(
                "Not even the terms of every candidate can be fitted. Use fewer in always=."
            )
        found, predicted = np.array(terms), np.array(etas)
        if rows is not search.problem:
            predicted = self._predicted(self._on_available_rows(found[:, 1:]))
        some = found[:, 0].any(axis=1)  # without an intercept, the first step has no column
        return found[some, 0], predicted[some]

    def _on_available_rows(self, terms: Mask) -> Iterator[Floats]:
        """The search reads the complete rows, and each step is then fitted on all that it can."""
        search = self._search
        for f, (labels, fold) in enumerate(self._labels):
            mask = terms[:, f][:, search.space.term_of[search.columns]]
            used, params = np.flatnonzero(mask.any(axis=0)), np.zeros(mask.shape)
            rows = search.problem.narrowed(used).only(labels[search.problem.rows] != fold)
            fits = search.model.fit(
                rows, mask[:, used], replace(search.hints, estimates_only=True, start=None)
            )
            params[:, used] = np.where(fits.ok[:, None], fits.params, np.nan)
            yield params

    def ridges(self, ridges: Ridges) -> Floats:
        return self._predicted(
            np.array([own for own, _ in ridges.path(~held)]) for held in self._held
        )


def blended(share: float, search: Search) -> Found:
    """That share of the regularized weights, and the rest from the rule's usual candidates."""
    ours, theirs = regularize(search), search.usual()
    ridged = np.zeros((len(theirs.terms) + len(ours.terms), len(PENALTIES)), dtype=bool)
    fits = theirs.fits.joined(ours.fits)
    if fits.ridges is not None:
        ridged = fits.ridges[:, None] == PENALTIES
    terms = np.vstack([theirs.terms, ours.terms])
    which = without_repeats(np.hstack([terms, ridged]))[1]
    first = np.unique(which, return_index=True)[1]
    weights = np.r_[(1 - share) * theirs.weighting.weights, share * ours.weighting.weights]
    weighting = Weighting.unscored(np.bincount(which, weights))
    return Found(
        terms[first], fits.take(first), replace(weighting, skipped=theirs.weighting.skipped)
    )


def listed_with_ridges(terms: Mask, penalties: Floats, search: Search) -> Found:
    """These subsets and then these ridge fits, under weights that the user gave."""
    space = search.space
    places = np.flatnonzero(~(terms & ~space.allowed & (space.widths > 0)).any(axis=1))
    ridges = Ridges(_family(search), search.judged, space, space.term_of[search.columns])
    chosen = np.argmax(penalties[:, None] == PENALTIES, axis=1)
    fits: Fits = search.fit(terms[places]).joined(ridges.fits(search.problem).take(chosen))
    found = np.vstack([terms[places], np.tile(space.allowed, (len(chosen), 1))])
    places = np.r_[places, len(terms) + np.arange(len(chosen))]
    candidates = replace(search.judge(found, fits), places=places)
    return Found(found, fits, search.criterion.weigh(candidates))
