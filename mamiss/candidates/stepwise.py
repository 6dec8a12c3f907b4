"""The rule whose candidates are the models on the forward and backward stepwise paths.

The forward path starts from the `always` terms, which are in every candidate, and adds one term at
each step. The backward path starts from the *union model*, which has every term, and removes one.
A *move* adds or removes one term. Each step takes the move with the lowest AIC, on the rows that
the criterion uses. Both paths run to their ends, and every model on them is a candidate.

A *scorer* gives the AIC after each possible move. There are three, which trade generality for
speed: `_Refitted` fits every move, `_Raced` fits a GLM's moves only until the best is clear, and
`SweptScorer` needs no fits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..fitting.errors.covariance import Covariance
from ..fitting.family import Family
from ..fitting.fits import Fits
from ..fitting.glm.newton import GLMRows, race
from ..fitting.least_squares.sweep import sweep_in_place
from ..fitting.problem import Problem
from ..progress import stage
from ..spec.model import ModelSpec
from .context import Context, check_limits
from .space import Space

# A scorer takes the mask of the current model's terms, and the positions of the terms that may
# move. It returns the AIC, up to a constant, after each of those alone has entered or left. Only
# which is lowest matters. An infinite score marks a move that cannot be taken.
Scorer = Callable[[Mask, Ints], Floats]

# Wald statistics judge the moves only if the union model's covariance has a lower condition number
# than this round figure. Near separation a coefficient has a huge variance although its term
# matters, so that the term would be passed over.
_MAX_CONDITION_NUMBER = 1e6
# In `SweptScorer.from_wald`, the made-up residual is this many times the largest Wald statistic.
# The scores then differ from those statistics by less than a part in so many.
_RESIDUAL_MULTIPLE = 1e4


def stepwise(context: Context, rough: bool = False) -> Mask:
    """Return the models on both paths, as a boolean matrix of shape (n_candidates, n_terms).

    If `rough`, the moves are judged by Wald statistics from the union model where those can be
    trusted, and are not fitted.
    """
    space = context.space
    columns = space.columns(space.allowed)
    n_moves = 2 * len(space.optional)
    check_limits(n_moves, len(columns))

    rows = context.build_judged_rows(columns)
    if len(rows.y) == 0:
        return space.allowed[None]
    make_scorer = _scorer_factory(context.sample.model, rows, space.term_of[columns], rough=rough)

    def both_paths() -> Iterator[Mask]:
        # A scorer remembers the model that it last saw, so each path gets a new one.
        yield from stepwise_path(space, make_scorer(), forward=True)
        yield from stepwise_path(space, make_scorer(), forward=False)

    n_models = n_moves + 2  # Each path also has the model from which it starts.
    with stage("Stepwise search", n_models) as progress:
        models = list(progress.each(both_paths()))
    return space.valid_candidates(np.array(models))


def stepwise_path(space: Space, score: Scorer, forward: bool) -> Iterator[Mask]:
    """Yield the terms of each model on the forward or the backward path, starting with the first.

    An interaction enters only after its lower-order terms, and leaves before them.
    """
    terms = space.always.copy() if forward else space.allowed.copy()
    while True:
        yield terms.copy()

        is_movable = space.addable_terms(terms) if forward else space.removable_terms(terms)
        movable_terms = np.flatnonzero(is_movable)
        if len(movable_terms) == 0:
            return

        scores = score(terms, movable_terms)
        if np.isfinite(scores).any():
            best_term = movable_terms[np.argmin(scores)]
            terms[best_term] = not terms[best_term]
        elif forward:
            return
        else:
            # No model this large can be fitted, so terms are removed from the end until one can.
            terms[movable_terms[-1]] = False


# Choosing the scorer


def _scorer_factory(
    model: ModelSpec, rows: Problem, term_of_column: Ints, *, rough: bool
) -> Callable[[], Scorer]:
    """Return a function that makes the quickest scorer which is valid for these rows."""
    every_column = np.ones((1, len(term_of_column)), dtype=bool)
    union = model.fit(rows, every_column)

    if model.capabilities.least_squares and not union.ill_conditioned[0]:
        return partial(SweptScorer.from_rows, rows, term_of_column)

    if rough:
        information = _trusted_information(model, union)
        if information is not None:
            return partial(SweptScorer.from_wald, information, union.params[0], term_of_column)

    family = _smooth_family(model, rows, union)
    if family is not None:
        return partial(_Raced, model, family, rows, term_of_column)
    return partial(_Refitted, model, rows, term_of_column)


def _has_finite_optimum(union: Fits) -> bool:
    """Return whether the union model converged, well conditioned and with finite coefficients."""
    return bool(union.ok[0]) and not union.ill_conditioned[0] and not union.unbounded.any()


def _trusted_information(model: ModelSpec, union: Fits) -> Floats | None:
    """Return the inverse of the union model's covariance, or None if it has no clear optimum."""
    if not (_has_finite_optimum(union) and union.kept.all()):
        return None
    covariance = model.covariances(union, np.array([0]), Covariance("nonrobust"))[0]
    if not np.isfinite(covariance).all():
        return None

    eigenvalues, eigenvectors = np.linalg.eigh(covariance)  # in rising order
    if not 0 < eigenvalues[-1] < _MAX_CONDITION_NUMBER * eigenvalues[0]:
        return None
    return (eigenvectors / eigenvalues) @ eigenvectors.T


def _smooth_family(model: ModelSpec, rows: Problem, union: Fits) -> Family | None:
    """Return the family of a GLM whose moves can be raced, or None for any other model.

    That needs a concave likelihood with a known dispersion, and no absorbed effects. If the union
    model has a finite optimum, every smaller model then has one too.
    """
    family = model.family
    if family is None or not model.capabilities.row_deviance or rows.effects is not None:
        return None
    if family.canonical and family.known_dispersion and _has_finite_optimum(union):
        return family
    return None


# The scorers


def _columns_after_moves(terms: Mask, movable_terms: Ints, term_of_column: Ints) -> Mask:
    """Return the columns of the model after each move, of shape (n_moves, n_columns)."""
    is_switched = term_of_column == movable_terms[:, None]
    return terms[term_of_column] ^ is_switched


class _Refitted:
    """A scorer for any kind of model, which fits every move."""

    def __init__(self, model: ModelSpec, rows: Problem, term_of_column: Ints) -> None:
        self._model = model
        self._rows = rows
        self._term_of_column = term_of_column

    def __call__(self, terms: Mask, movable_terms: Ints) -> Floats:
        column_mask = _columns_after_moves(terms, movable_terms, self._term_of_column)
        has_enough_rows = column_mask.sum(axis=1) < len(self._rows.y)
        fits = self._model.fit(self._rows, column_mask[has_enough_rows])

        loss = -2 * fits.loglike
        if not self._model.capabilities.likelihood and fits.ok.any():
            # A quasi-likelihood has only deviances, which must be scaled by one common dispersion.
            loss = fits.deviance / fits.dispersion[fits.ok].min()

        scores = np.full(len(movable_terms), np.inf)
        scores[has_enough_rows] = np.where(fits.ok, loss + 2 * fits.df, np.inf)
        return scores


class _Raced:
    """A scorer for concave GLMs, which fits each move only until it is sure to lose.

    The moves take Newton steps together, from the current model's coefficients. The winner scores
    zero, and the other moves infinity. If no winner is soon clear, all are fitted in full.
    """

    def __init__(
        self, model: ModelSpec, family: Family, rows: Problem, term_of_column: Ints
    ) -> None:
        self._model = model
        self._rows = rows
        self._term_of_column = term_of_column
        self._glm_rows = GLMRows.of(family, rows.merged)
        self._refitted = _Refitted(model, rows, term_of_column)
        self._current_params: Floats | None = None

    def __call__(self, terms: Mask, movable_terms: Ints) -> Floats:
        if self._current_params is None:
            current_columns = terms[self._term_of_column]
            self._current_params = self._model.fit(self._rows, current_columns[None]).params[0]

        column_mask = _columns_after_moves(terms, movable_terms, self._term_of_column)
        aic_penalties = 2.0 * column_mask.sum(axis=1)
        result = race(self._glm_rows, column_mask, self._current_params, aic_penalties)
        if result is None:
            self._current_params = None
            return self._refitted(terms, movable_terms)

        winner, self._current_params = result
        scores = np.full(len(movable_terms), np.inf)
        scores[winner] = 0.0
        return scores


class SweptScorer:
    """A scorer for well-conditioned least squares, which reads every move from one matrix.

    The matrix M is the Gram matrix of ``[Z, y]``, after the sweep operator has been applied to the
    current model's columns. Its last diagonal entry is then the residual sum of squares, RSS.
    Switching the columns B lowers RSS by ``M[B, y] @ inv(M[B, B]) @ M[B, y]``, which is negative if
    they leave. The score is ``n_rows * log(RSS)``, plus twice the change in the number of columns.

    Parameters
    ----------
    gram : ndarray of shape (n_columns + 1, n_columns + 1)
        The Gram matrix, with the response last. It is swept in place.
    term_of_column : ndarray of int of shape (n_columns,)
        The term to which each column belongs.
    n_rows : float
        The number of rows, or the total of their weights.
    """

    def __init__(self, gram: Floats, term_of_column: Ints, n_rows: float) -> None:
        self._matrix = gram
        self._term_of_column = term_of_column
        self._n_rows = n_rows
        self._is_swept = np.zeros(len(term_of_column), dtype=bool)

    @classmethod
    def from_rows(cls, rows: Problem, term_of_column: Ints) -> SweptScorer:
        """Return the exact scorer for a linear model."""
        gram = rows.within().grams.sum(axis=0)
        return cls(gram, term_of_column, n_rows=rows.row_weights.sum())

    @classmethod
    def from_wald(cls, information: Floats, params: Floats, term_of_column: Ints) -> SweptScorer:
        """Return a scorer for any likelihood, which is taken as quadratic about its optimum.

        A model's deviance then exceeds the union model's by the Wald statistic W of the
        coefficients that it lacks. W is also the RSS of a regression whose columns Z have the Gram
        matrix `information`, and whose response is ``Z @ params``.
        """
        append_response = np.column_stack([np.eye(len(params)), params])
        gram = append_response.T @ information @ append_response

        # For a large c, ``c * log(c + W)`` is W plus a constant. So c is added to RSS, and also
        # serves as the number of rows.
        large_residual = _RESIDUAL_MULTIPLE * (gram[-1, -1] + 1)
        gram[-1, -1] += large_residual
        return cls(gram, term_of_column, n_rows=large_residual)

    def move_to(self, terms: Mask) -> None:
        """Sweep columns in or out, until the matrix is that of the model with these terms."""
        is_in_model = terms[self._term_of_column]
        for column in np.flatnonzero(is_in_model != self._is_swept).tolist():
            sweep_in_place(self._matrix, column, is_in_model[column])
        self._is_swept = is_in_model

    def __call__(self, terms: Mask, movable_terms: Ints) -> Floats:
        self.move_to(terms)
        matrix = self._matrix
        n_columns_moved = np.bincount(self._term_of_column)[movable_terms]

        # The terms of one column are done at once, and each wider term by itself.
        fall_by_column = matrix[:-1, -1] ** 2 / np.diag(matrix)[:-1]
        fall_in_rss = np.bincount(self._term_of_column, weights=fall_by_column)[movable_terms]
        for move in np.flatnonzero(n_columns_moved > 1):
            block = np.flatnonzero(self._term_of_column == movable_terms[move])
            cross_products = matrix[block, -1]
            block_matrix = matrix[block][:, block]
            fall_in_rss[move] = cross_products @ np.linalg.solve(block_matrix, cross_products)

        change_in_columns = np.where(terms[movable_terms], -n_columns_moved, n_columns_moved)
        return self._n_rows * np.log(matrix[-1, -1] - fall_in_rss) + 2 * change_in_columns
