"""What a criterion is given, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks
from ..exceptions import MamissError
from ..fitting.algebra import triangle
from ..fitting.fits import Fits, Hints, Status
from ..fitting.losses import Loss
from ..fitting.predictors import residual_vectors
from ..fitting.problem import Problem
from ..spec.model import ModelSpec
from .solvers.active_set import Solution, minimize
from .union import UnionSandwich


@dataclass(frozen=True)
class CandidateSet:
    """Fitted candidates, and the rows on which they are judged.

    Attributes
    ----------
    model, hints : how the candidates are fitted again, as without a fold.
    judged : the rows over which the criterion sums.
    sample_size : the n of an information criterion.
    always : (p,) the columns of the terms that are not in doubt.
    places : (M,) each candidate's place in the list from which it came.
    seed : fixes any random splits.
    groups, folds : labels for each row of the design, if there are any. Where folds are to be
        dealt, theirs are the ranks of the units.
    scored : each candidate's own criterion is wanted, and not only the weights.
    number, samples : which of the strategy's samples this is, and of how many.
    names : those of the columns.
    log_prior : (M,) what an information criterion's weights are multiplied by, as logarithms.
    strata : those of a survey, which every fold has its share of.
    """

    model: ModelSpec
    hints: Hints
    fits: Fits
    judged: Problem
    sample_size: float
    always: Mask
    places: Ints
    seed: tuple[int, ...]
    groups: Ints | None
    folds: Ints | None
    scored: bool = True
    number: int = 0
    samples: int = 1
    names: tuple[str, ...] = ()
    log_prior: Floats | float = 0.0
    strata: Ints | None = None

    def barred(self, values: Floats) -> Floats:
        """The same `values`, with infinity for the candidates that failed."""
        return np.where(self.fits.ok, values, np.inf)

    @property
    def balanced(self) -> bool:
        """The judged rows are weighted to stand in for incomplete ones."""
        return self.judged.balancing is not None

    @cached_property
    def union_sandwich(self) -> UnionSandwich:
        """The robust covariance of the model with every column, in its two parts."""
        union = self.union("auto")
        return UnionSandwich.of(self.model, union, self.model.robust_covariance(union, self.groups))

    @cached_property
    def parameter_counts(self) -> Floats:
        """(M,) What a criterion charges each candidate for.

        On balanced rows that is Takeuchi's count. It measures each coefficient's real noise, which
        lies between that of all the rows and that of the complete ones.
        """
        fits = self.fits
        if not self.balanced or len(fits.mask) == 1:
            return fits.df
        absorbed = fits.df - fits.kept.sum(axis=1)
        counts = self.union_sandwich.parameter_counts(fits.kept) + absorbed
        return np.where(np.isfinite(counts), counts, fits.df)

    def refit(self, rows: Problem, mask: Mask) -> Fits:
        return self.model.fit(rows, mask, self.hints)

    def loss(self, rows: Problem, method: str) -> Loss:
        return self.model.loss(rows, partial(self.union, method))

    def union(self, method: str) -> Fits:
        """The model with every column, on the complete rows, or else the largest that fits."""
        complete = self.fits.problem.complete
        n, p = complete.Z.shape
        union = self.refit(complete, np.ones((1, p), dtype=bool)) if n else None
        if union is None or union.status[0] == Status.SATURATED:
            raise MamissError(
                f"method={method!r} needs the model with all {p:,} columns, which "
                f"leaves no residual degrees of freedom on {n:,} complete rows. Use "
                "fewer terms, or a method that does not need it, such as 'jackknife' "
                "or 'aicc' (with missing='impute' if the data have gaps)."
            )
        # If it is separated or has not converged, the others are still averaged.
        return union if union.ok[0] else self.fits.take(np.array([self.fits.largest]))


@dataclass(frozen=True)
class Sampling:
    """How weights were drawn.

    Attributes
    ----------
    errors : (T,) the Monte Carlo error of each term's importance, which should be under `goal`.
    limit : the most optional columns, if a limit was set and reached; `at_limit` is their weight.
    """

    draws: int
    errors: Floats
    goal: float
    limit: int | None
    at_limit: float


@dataclass(frozen=True)
class Weighting:
    """The weights (M,), and how good they are.

    Attributes
    ----------
    scores : (M,) the criterion of each candidate alone; NaN if there is none.
    value : the criterion at the weights.
    gap : how far `value` can lie above its minimum.
    anchor : (p,) under the box, the coefficients that the candidates depart from.
    skipped : rows left out of the criterion for their leverage.
    uninformative : those left out because their level has no positive count.
    folds, repeats : those of cross-validation.
    dispersion : what the criterion divided the deviance of counts by, if they vary too much.
    smoothed : the weights are proportional to exp(-scores / 2), before any selection.
    moved_to_union : the share of the weight that went to the union model, to protect some slopes.
    """

    weights: Floats
    scores: Floats
    value: float = np.nan
    gap: float = np.nan
    anchor: Floats | None = None
    skipped: int = 0
    uninformative: int = 0
    folds: float = np.nan
    repeats: float = np.nan
    dispersion: float = np.nan
    smoothed: bool = False
    sampling: Sampling | None = None
    moved_to_union: float = 0.0

    @classmethod
    def unscored(cls, weights: Floats) -> Weighting:
        return cls(weights, np.full(len(weights), np.nan))

    def selected(self) -> Weighting:
        """All weight on the best candidate."""
        scored = np.isfinite(self.scores).any()
        best = np.nanargmin(self.scores) if scored else np.argmax(self.weights)
        weights = np.zeros(len(self.weights))
        weights[best] = 1.0
        return replace(self, weights=weights, value=self.scores[best], gap=np.nan, anchor=None)


def least_squares_weights(
    rows: Floats, params: Floats, penalty: Floats, start: Floats | None = None
) -> tuple[Solution, Floats]:
    """Minimise ``|y - Z b(w)|^2 + penalty'w``, where `rows` is [Z, y].

    Returns the solution and each candidate's own value. One QR factorisation
    reduces the n rows to p.
    """
    factor = triangle(rows)
    vectors = params @ -factor[:-1, :-1].T
    vectors += factor[:-1, -1]
    squares = np.einsum("mi,mi->m", vectors, vectors)
    constant = factor[-1, -1] ** 2
    solution = minimize(vectors, squares, penalty, constant=constant, start=start)
    return solution, squares + penalty + constant


def shortest_mix(vectors: Floats, penalty: Floats) -> Weighting:
    """Minimise ``|w @ vectors|^2 + penalty'w``."""
    squares = np.einsum("mi,mi->m", vectors, vectors)
    solution = minimize(vectors, squares, penalty)
    return Weighting(solution.weights, squares + penalty, solution.value, solution.gap)


def penalized_squares(candidates: CandidateSet, penalty: Floats, scale: float = 1.0) -> Weighting:
    """Minimise ``scale * RSS(w) + penalty'w`` on the judged rows."""
    if candidates.judged.effects is not None and not candidates.fits.problem.observed.all():
        vectors = residual_vectors(candidates.fits, candidates.judged) * np.sqrt(scale)
        return shortest_mix(vectors, candidates.barred(penalty))
    judged = candidates.judged.within()
    parts = chunks(len(judged.y), judged.Z.shape[1] + 1, 2**21)
    rows = np.vstack([triangle(judged.weighted(part)) for part in parts]) * np.sqrt(scale)
    solution, scores = least_squares_weights(
        rows, candidates.fits.params, candidates.barred(penalty)
    )
    return Weighting(solution.weights, scores, solution.value, solution.gap)
