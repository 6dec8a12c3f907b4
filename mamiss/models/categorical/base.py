"""`CategoricalModel`, the base of the ordinal and the multinomial model.

`ModelSpec` says what the pipeline expects of each method. These words are used throughout:

- A *candidate* is one of the models that are averaged, and `Fits` holds several of them, fitted.
- A row has one linear predictor, or *equation*, for each level of the response but one. The link
  turns them into a probability for each level. The response `y` is a position among the levels.
- A `Problem` holds the rows of a fit, with their `prior_weights`. Its matrix `Z` has a column for
  each parameter, so a column that enters several equations is repeated. A parameter's *loadings*
  say how it enters each equation.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...fitting.algebra import inverse_qr_triangle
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
from ..refusals import REFUSED_BEYOND_GLMS
from .response import LevelResponse

# Each text completes an error of the form "In an ordinal model, exposure= is not valid: <text>."
REFUSED = {
    **REFUSED_BEYOND_GLMS,
    Option.HAC: (
        "this model has no errors that allow for autocorrelation. Use groups= with blocks of time"
    ),
    Option.IPW_RESPONSE: "a level cannot be rescaled. Use IPW(apply_to='rows')",
    Option.EFFECTS: (
        "an effect for each small level biases the slopes. For a few large levels, put C(g) in the "
        "formula and in always=; for clustered errors, use groups="
    ),
    Option.VAR_WEIGHTS: (
        "a level has no variance to scale. If a row counts several cases, repeat it, as in "
        "data.loc[data.index.repeat(data['n'])]; for a survey, use sample_weights="
    ),
    Option.EXPOSURE: (
        "a level's probability does not grow in proportion to an exposure. Put the exposure's "
        "logarithm in the formula"
    ),
}

# In a fit with infinite coefficients, a level is predicted perfectly if none of its residuals
# reaches the first of these round figures, and ruled out if some row's probability is below the
# second.
_MAX_RESIDUAL_IF_PERFECT = 1e-4
_MAX_PROBABILITY_IF_RULED_OUT = 1e-8


def refuse_random_effects(formula: Formula, family: str) -> None:
    """Refuse a formula with a term such as ``(1 | g)``, naming the user's `family` in the error."""
    if formula.specials:
        raise MamissError(
            f"{formula.specials[0].text} asks for random effects, which family={family!r} does not "
            "support. Use groups= for clustered errors, or C(g) for a few large groups."
        )


def equations_of(rows: Problem) -> Equations:
    """Return the problem's basis, which has each parameter's column and loadings."""
    assert isinstance(rows.basis, Equations)
    return rows.basis


class CategoricalModel(ModelSpec):
    """A model whose link gives a probability for each level of the response."""

    link: LevelLink
    deviance_name = "categorical"
    mean_range = (0.0, 1.0)

    def for_response(self, response: Response) -> Self:
        """Return a copy of the model whose link knows the response's levels."""
        assert isinstance(response, LevelResponse)
        model = copy.copy(self)
        model.link = replace(self.link, levels=response.levels)
        return model

    @property
    def response_scale(self) -> LevelScale:
        return LevelScale(self.link, ordered=self.capabilities.thresholds)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> LevelDeviance:
        return LevelDeviance(self.link, rows.y, rows.prior_weights)

    def goodness_of_fit(self, rows: Problem, eta: Floats) -> dict[str, float]:
        """Return McFadden's R², whose null model gives every row the levels' overall shares."""
        deviance = LevelDeviance(self.link, rows.y, rows.prior_weights).each(eta[None])[0]
        totals = np.bincount(rows.y.astype(int), weights=rows.prior_weights)
        null_deviance = -2 * special.xlogy(totals, totals / totals.sum()).sum()
        return {"Pseudo R²": float(1 - deviance / null_deviance)}

    def free_directions(self, rows: Problem, is_kept: Mask) -> Floats:
        """Return the directions in which a candidate's parameters can move on these rows.

        `is_kept` marks those parameters. The result has the shape (n_kept, n_directions), and by
        default each parameter moves alone. An ordinal model ties the thresholds around a level
        that the rows lack.
        """
        return np.eye(is_kept.sum())

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        """Return one candidate's inverse information, or a sandwich of its rows' scores."""
        is_kept = fits.kept[candidate]
        Z = rows.Z[:, is_kept]
        loadings = equations_of(rows).loadings[is_kept]
        directions = self.free_directions(rows, is_kept)

        # For each row, the link gives the score in its linear predictors, and a root R of the
        # information R'R on them. The chain rule carries both over to the free directions.
        eta_scores, roots = self.link.derivatives(_eta_of(fits, candidate, rows), rows.y)
        row_scores = (eta_scores @ loadings.T * Z * rows.prior_weights[:, None]) @ directions
        design = (
            roots @ loadings.T * (Z * np.sqrt(rows.prior_weights)[:, None])[:, None]
        ) @ directions

        # In whitened units the information is the identity, however collinear the columns are.
        whitening = inverse_qr_triangle(design.reshape(-1, directions.shape[1]))
        identity = np.eye(len(whitening))
        whitened_covariance = score_covariance(
            identity, row_scores @ whitening, design @ whitening, rows, how
        )
        to_params = directions @ whitening
        return to_params @ whitened_covariance @ to_params.T

    def observed_means(self, rows: Predicted) -> tuple[Floats, Floats]:
        """Return each row's numerators and denominator of the weighted shares of the levels."""
        return rows.weights[:, None] * self.link.indicators(rows.outcome.values), rows.weights

    def level_counts(self, y: Floats) -> Ints:
        """Return the number of rows in each level, leaving out missing responses."""
        codes = y[~np.isnan(y)].astype(int)
        return np.bincount(codes, minlength=len(self.link.levels))

    def fit_warnings(self, name: str, fits: Fits) -> Iterator[str]:
        """Yield warnings of levels of the response `name` that are absent or separated."""
        is_absent = self.level_counts(fits.problem.complete.y) == 0
        if is_absent.any():
            yield (
                f"No complete row has the level {listing(self._levels_in(is_absent))} of {name!r}, "
                "so candidates that are fitted on those rows give it no chance, and its parameters "
                "mean nothing. Merge levels, or use missing='impute'."
            )
        yield from self._separation_warning(name, fits)

    def _separation_warning(self, name: str, fits: Fits) -> Iterator[str]:
        """Yield a warning of the levels that some terms predict perfectly, or else rule out.

        They are read off the smallest candidate that has an infinite coefficient.
        """
        unbounded_candidates = np.flatnonzero(fits.unbounded.any(axis=1))
        if len(unbounded_candidates) == 0:
            return
        candidate = unbounded_candidates[np.argmin(fits.rank[unbounded_candidates])]
        rows = candidate_rows(self, fits, candidate)
        eta = _eta_of(fits, candidate, rows)

        is_present = self.level_counts(rows.y) > 0
        largest_residuals = np.abs(self.link.residuals(eta, rows.y)).max(axis=0)
        smallest_probabilities = self.link.mean(eta).min(axis=0)
        is_perfect = is_present & (largest_residuals < _MAX_RESIDUAL_IF_PERFECT)
        is_ruled_out = is_present & (smallest_probabilities < _MAX_PROBABILITY_IF_RULED_OUT)

        if is_perfect.any():
            levels = self._levels_in(is_perfect)
            symptom = "predicted perfectly"
        elif is_ruled_out.any():
            levels = self._levels_in(is_ruled_out)
            symptom = "ruled out for some rows"
        else:
            return
        yield (
            f"The level {listing(levels)} of {name!r} is separated: it is {symptom} by some terms. "
            "Predictions are still usable, but not those terms' coefficients. Merge levels, or "
            "remove the terms."
        )

    def _levels_in(self, is_marked: Mask) -> list[Any]:
        return [self.link.levels[position] for position in np.flatnonzero(is_marked)]


def _eta_of(fits: Fits, candidate: int, rows: Problem) -> Floats:
    """Return one candidate's linear predictors for `rows`, of shape (n_rows, n_equations)."""
    return rows.predictors(fits.params[[candidate]]).reshape(len(rows.y), -1)
