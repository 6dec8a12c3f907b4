"""Jackknife weights (Hansen and Racine 2012)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..checks import check_choice, check_flag
from ..exceptions import MamissError
from ..fitting import fit
from ..fitting.algebra import RowProducts
from ..fitting.fits import Fits
from ..fitting.linear import gram_inverses
from ..fitting.problem import Problem
from .contest import Contest, Weighting
from .solver import minimize

# Beyond this many errors (200 MB) they are recomputed in each round of the solver.
STORED_CELLS = 25_000_000
_LEVERAGE_ONE = 1e-8


@dataclass(frozen=True)
class Jackknife:
    """Weights that minimise the leave-one-out error of a linear model.

    Parameters
    ----------
    constraint : {"simplex", "box"}
        ``"simplex"``: non-negative weights that sum to one. ``"box"``: each weight
        lies in [0, 1], and multiplies its candidate's departure from the model with
        only the `always` terms. The box has no analytic standard errors.
    refit : bool
        Under ``missing="available"``, take the errors from refits on the complete
        rows instead of each candidate's own fit.

    References
    ----------
    Hansen and Racine (2012); Xie, Yan and Tang (2021) for the box.

    Examples
    --------
    >>> from mamiss import Jackknife, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> res = ModelAverage.from_formula("y ~ .", data).fit(Jackknife(constraint="box"))
    >>> bool(res.weights.between(0, 1).all())
    True
    """

    constraint: str = "simplex"
    refit: bool = False

    def __post_init__(self) -> None:
        check_choice("Jackknife constraint", self.constraint, ("simplex", "box"))
        check_flag("Jackknife(refit=...)", self.refit)


class LeaveOneOut:
    """The (candidates, rows) matrix of weighted leave-one-out errors, in pieces.

    Rows on which any candidate has leverage one are zero for all of them.
    """

    def __init__(self, fits: Fits, rows: Problem) -> None:
        self.fits, self.rows = fits, rows
        self._root = np.sqrt(rows.prior)
        self._products = RowProducts(rows.Z * self._root[:, None])
        self.skipped = np.zeros(len(rows.y), dtype=bool)

    def _blocks(self, index: Ints) -> Iterator[tuple[slice, Floats]]:
        fits, (n, p) = self.fits, self.rows.Z.shape
        cells = n + p * p + len(fits.problem.observed)
        for part in chunks(len(index), cells, max(2**17, min(16 * cells, 2**21))):
            chosen = index[part]
            room = self._products.forms(gram_inverses(fits, chosen))
            np.subtract(1.0, room, out=room)
            room[~fits.ok[chosen]] = np.inf
            if room.min() < _LEVERAGE_ONE:
                self.skipped |= (room < _LEVERAGE_ONE).any(axis=0)
            room[:, self.skipped] = np.inf
            errors = fits.params[chosen] @ self._products.Z.T
            np.subtract(self.rows.y * self._root, errors, out=errors)
            errors /= room
            yield part, errors

    def __getitem__(self, index: Ints) -> Floats:
        errors = np.empty((len(index), len(self.skipped)))
        for part, block in self._blocks(index):
            errors[part] = block
        errors[:, self.skipped] = 0.0
        return errors

    def __matmul__(self, other: Floats) -> Floats:
        everyone = np.arange(len(self.fits.mask))
        return np.concatenate([block @ other for _, block in self._blocks(everyone)])

    def squares(self) -> Floats:
        everyone, before = np.arange(len(self.fits.mask)), self.skipped.sum()
        parts = [np.einsum("mi,mi->m", e, e) for _, e in self._blocks(everyone)]
        # A row found late must also leave the sums of the candidates before it.
        return np.concatenate(parts) if self.skipped.sum() == before else self.squares()


def jackknife(options: Jackknife, contest: Contest) -> Weighting:
    rows = contest.judged
    fits = fit(rows, contest.fits.mask) if options.refit else contest.fits
    errors = LeaveOneOut(fits, rows)
    vectors: LeaveOneOut | Floats = errors
    if len(fits.mask) * len(rows.y) <= STORED_CELLS:
        vectors = errors[np.arange(len(fits.mask))]
        squares = np.einsum("mi,mi->m", vectors, vectors)
    else:
        squares = errors.squares()
    linear = contest.barred(np.where(fits.ok, 0.0, np.inf))
    if errors.skipped.all() or np.isinf(linear).all():
        raise MamissError(
            "No row has a leave-one-out error in every candidate: the largest "
            "candidates fit each row exactly. Use fewer terms, or merge rare levels."
        )
    anchor = anchor_errors = None
    if options.constraint == "box":
        base = fit(contest.fits.problem, contest.always[None])
        anchor = base.params[0]
        base = fit(rows, base.mask) if options.refit else base
        anchor_errors = LeaveOneOut(base, rows)[np.array([0])][0] * ~errors.skipped
    solution = minimize(vectors, squares, linear, anchor=anchor_errors)
    return Weighting(
        solution.weights,
        squares + linear,
        solution.value,
        solution.gap,
        anchor,
        int(errors.skipped.sum()),
    )
