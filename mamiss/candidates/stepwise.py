"""The models on the forward and backward paths, each step chosen by AIC."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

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

# The AIC, up to a constant, after switching each of some terms in a given model. Only
# the lowest matters.
Scorer = Callable[[Mask, Ints], Floats]
_VAGUE = 1e6


def stepwise(context: Context, rough: bool = False) -> Mask:
    """If `rough`, the moves are priced by the largest model's curvature, and are not fitted."""
    space = context.space
    columns = space.columns(space.allowed)
    check_limits(2 * len(space.optional), len(columns))
    rows, owner = context.judged(columns), space.term_of[columns]
    if not len(rows.y):
        return space.allowed[None]
    spec = context.sample.model
    full = spec.fit(rows, np.ones((1, len(columns)), dtype=bool))
    scorer: Callable[[Problem, Ints], Scorer] = partial(_Refitted, spec)
    if not full.ill_conditioned[0] and spec.capabilities.least_squares:
        scorer = Swept.of
    elif rough and (curved := _curvature(spec, full)) is not None:
        scorer = partial(Swept.around, curved, full.params[0])
    elif (family := _smooth_family(spec, rows, full)) is not None:
        scorer = partial(_Raced, spec, family)
    walks = (walk(space, scorer(rows, owner), forward) for forward in (True, False))
    with stage("Stepwise search", 2 * len(space.optional) + 2) as work:
        path = list(work.each(chain.from_iterable(walks)))
    return space.tidy(np.array(path))


def _curvature(spec: ModelSpec, full: Fits) -> Floats | None:
    """The inverse of the largest model's covariance, if that model has a clear optimum."""
    if not full.ok[0] or full.ill_conditioned[0] or full.unbounded.any() or not full.kept.all():
        return None
    covariance = spec.covariances(full, np.array([0]), Covariance("nonrobust"))[0]
    if not np.isfinite(covariance).all():
        return None
    sizes, axes = np.linalg.eigh(covariance)
    # Near separation a coefficient is vague although its term matters, and would be passed over.
    return (axes / sizes) @ axes.T if 0 < sizes[-1] < _VAGUE * sizes[0] else None


def _smooth_family(spec: ModelSpec, rows: Problem, full: Fits) -> Family | None:
    """That of a concave GLM, all of whose submodels have a finite optimum as the largest has."""
    family = spec.family if spec.capabilities.row_deviance else None
    concave = family is not None and family.canonical and family.known_dispersion
    sound = full.ok[0] and not (full.ill_conditioned[0] or full.unbounded.any())
    return family if concave and sound and rows.effects is None else None


def walk(space: Space, score: Scorer, forward: bool) -> Iterator[Mask]:
    model = (space.always if forward else space.allowed).copy()
    while True:
        yield model.copy()
        movable = space.allowed & ~model if forward else model & ~space.always
        for term, needed in space.requires.items():
            if forward:
                movable[term] &= (model | ~space.allowed)[list(needed)].all()
            elif model[term]:
                movable[list(needed)] = False
        options = np.flatnonzero(movable)
        if not len(options):
            return
        scores = score(model, options)
        if np.isfinite(scores).any():
            model[options[np.argmin(scores)]] = forward
        elif forward:
            return
        else:  # nothing this large can be fitted, so shed terms from the end
            model[options[-1]] = False


class _Refitted:
    def __init__(self, spec: ModelSpec, rows: Problem, owner: Ints) -> None:
        self.spec, self.rows, self.owner = spec, rows, owner

    def __call__(self, model: Mask, options: Ints) -> Floats:
        mask = model[self.owner] ^ (self.owner == options[:, None])
        scores = np.full(len(options), np.inf)
        feasible = mask.sum(axis=1) < len(self.rows.y)
        fits = self.spec.fit(self.rows, mask[feasible])
        loss = -2 * fits.loglike
        if not self.spec.capabilities.likelihood and fits.ok.any():
            loss = fits.deviance / fits.dispersion[fits.ok].min()
        scores[feasible] = np.where(fits.ok, loss + 2 * fits.df, np.inf)
        return scores


class _Raced:
    """Warm starts from the current model; a move is fitted only until it is sure to lose."""

    def __init__(self, spec: ModelSpec, family: Family, rows: Problem, owner: Ints) -> None:
        self.model, self.owner = GLMRows.of(family, rows.merged), owner
        self.refitted, self.fit = _Refitted(spec, rows, owner), partial(spec.fit, rows)
        self.params: Floats | None = None

    def __call__(self, model: Mask, options: Ints) -> Floats:
        mask = model[self.owner] ^ (self.owner == options[:, None])
        if self.params is None:
            self.params = self.fit(model[self.owner][None]).params[0]
        found = race(self.model, mask, self.params, 2.0 * mask.sum(axis=1))
        if found is None:
            self.params = None
            return self.refitted(model, options)
        winner, self.params = found
        return np.where(np.arange(len(options)) == winner, 0.0, np.inf)


class Swept:
    """A scorer of stepwise moves.

    For well-conditioned least squares, one swept matrix prices every move.
    """

    def __init__(self, gram: Floats, owner: Ints, total: float) -> None:
        self.matrix, self.owner, self.total = gram, owner, total
        self.inside = np.zeros(len(owner), dtype=bool)

    @classmethod
    def of(cls, rows: Problem, owner: Ints) -> Swept:
        return cls(rows.within().grams.sum(axis=0), owner, rows.row_weights.sum())

    @classmethod
    def around(cls, information: Floats, params: Floats, rows: Problem, owner: Ints) -> Swept:
        """For any likelihood, taken as quadratic about its optimum `params`."""
        mix = np.column_stack([np.eye(len(params)), params])
        gram = mix.T @ information @ mix
        # So large a residual makes the logarithm in the score linear.
        total = 1e4 * (gram[-1, -1] + 1)
        gram[-1, -1] += total
        return cls(gram, owner, total)

    def move_to(self, model: Mask) -> None:
        wanted = model[self.owner]
        for j in np.flatnonzero(wanted != self.inside).tolist():
            sweep_in_place(self.matrix, j, wanted[j])
        self.inside = wanted

    def __call__(self, model: Mask, options: Ints) -> Floats:
        self.move_to(model)
        matrix = self.matrix
        widths = np.bincount(self.owner)[options]
        single = matrix[:-1, -1] ** 2 / np.diag(matrix)[:-1]
        fall = np.bincount(self.owner, single)[options]
        for i in np.flatnonzero(widths > 1):
            block = np.flatnonzero(self.owner == options[i])
            fall[i] = matrix[block, -1] @ np.linalg.solve(
                matrix[block][:, block], matrix[block, -1]
            )
        change = np.where(model[options], -widths, widths)
        return self.total * np.log(matrix[-1, -1] - fall) + 2 * change
