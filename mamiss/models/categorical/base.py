"""The base of the ordinal and the multinomial model."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from ...arrays import Floats, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...fitting.algebra import inverse_root
from ...fitting.basis import Equations
from ...fitting.categories.links import LevelLink
from ...fitting.categories.loss import LevelDeviance
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import score_covariance
from ...fitting.fits import Fits
from ...fitting.problem import Problem
from ...fitting.validation.accuracy import Predicted
from ...formula.grammar.terms import Formula
from ...spec.capabilities import Option
from ...spec.model import ModelSpec, candidate_rows
from ...spec.response import Response
from ...spec.scale import LevelScale
from ..refusals import NOT_BY_ROW
from .response import LevelResponse

REFUSED = {
    **NOT_BY_ROW,
    Option.HAC: "it has no such errors. Use groups= with blocks of time",
    Option.IPW_RESPONSE: "a level cannot be rescaled. Use IPW(apply_to='rows')",
    Option.EFFECTS: "an effect for each small level biases the slopes. For a few large levels, put "
    "C(g) in the formula and in always=; for clustered errors, use groups=",
    Option.VAR_WEIGHTS: "a level has no variance to scale. If a row counts several cases, repeat "
    "it, as in data.loc[data.index.repeat(data['n'])]; for a survey, use sample_weights=",
    Option.EXPOSURE: "a chance does not grow in step with one. Put its logarithm in the formula",
}
_CERTAIN, _IMPOSSIBLE = 1e-4, 1e-8


def check_formula(formula: Formula, family: str) -> None:
    for term in formula.specials:
        raise MamissError(
            f"{term.text} asks for random effects, which family={family!r} does not support. Use "
            "groups= for clustered errors, or C(g) for a few large groups."
        )


def equations_of(rows: Problem) -> Equations:
    assert isinstance(rows.basis, Equations)
    return rows.basis


class CategoricalModel(ModelSpec):
    """A model whose link gives a chance for each level of the response."""

    link: LevelLink
    deviance_name, mean_range = "categorical", (0.0, 1.0)

    def for_response(self, response: Response) -> Self:
        assert isinstance(response, LevelResponse)
        model = copy.copy(self)
        model.link = replace(self.link, levels=response.levels)
        return model

    @property
    def response_scale(self) -> LevelScale:
        return LevelScale(self.link, ordered=self.capabilities.thresholds)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> LevelDeviance:
        return LevelDeviance(self.link, rows.y, rows.prior)

    def free_directions(self, rows: Problem, kept: Mask) -> Floats:
        """(k, d) those in which a candidate's parameters can move, on these rows."""
        return np.eye(kept.sum())

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        kept = fits.kept[candidate]
        eta = rows.predictors(fits.params[[candidate]]).reshape(len(rows.y), -1)
        scores, roots = self.link.derivatives(eta, rows.y)
        Z, loadings = rows.Z[:, kept], equations_of(rows).loadings[kept]
        free = self.free_directions(rows, kept)
        scores = (scores @ loadings.T * Z * rows.prior[:, None]) @ free
        design = (roots @ loadings.T * (Z * np.sqrt(rows.prior)[:, None])[:, None]) @ free
        root = inverse_root(design.reshape(-1, free.shape[1]))
        # In these units the information is the identity, however nearly the columns repeat.
        found = score_covariance(np.eye(len(root)), scores @ root, design @ root, rows, how)
        return free @ root @ found @ (free @ root).T

    def observed_means(self, rows: Predicted) -> tuple[Floats, Floats]:
        return rows.weights[:, None] * self.link.indicators(rows.outcome.values), rows.weights

    def level_counts(self, y: Floats) -> Floats:
        return np.bincount(y[~np.isnan(y)].astype(int), minlength=len(self.link.levels))

    def fit_warnings(self, name: str, fits: Fits) -> Iterator[str]:
        levels = np.array([*self.link.levels, None], dtype=object)[:-1]
        counts = self.level_counts(fits.problem.complete.y)
        if not counts.all():
            yield (
                f"No complete row has the level {listing(levels[counts == 0])} of {name!r}, so "
                "candidates that are fitted on those rows give it no chance, and its parameters "
                "mean nothing. Merge levels, or use missing='impute'."
            )
        flagged = np.flatnonzero(fits.unbounded.any(axis=1))
        if not len(flagged):
            return
        smallest = flagged[np.argmin(fits.rank[flagged])]
        rows = candidate_rows(self, fits, smallest)
        eta = rows.predictors(fits.params[[smallest]]).reshape(len(rows.y), -1)
        present = self.level_counts(rows.y) > 0
        perfect = present & (np.abs(self.link.residuals(eta, rows.y)).max(axis=0) < _CERTAIN)
        ruled_out = present & (self.link.mean(eta).min(axis=0) < _IMPOSSIBLE)
        if perfect.any() or ruled_out.any():
            how = "predicted perfectly" if perfect.any() else "ruled out for some rows"
            yield (
                f"The level {listing(levels[perfect if perfect.any() else ruled_out])} of {name!r} "
                f"is separated: it is {how} by some terms. Predictions are still usable, but not "
                "those terms' coefficients. Merge levels, or remove the terms."
            )
