"""Many Metropolis chains over subsets of terms, which advance together in arrays.

The chains draw each subset with a probability proportional to ``exp(-criterion / 2)``, where the
criterion is a `Target` that depends on the subset's residual sum of squares, RSS. A *move* switches
some terms in or out, and a *sweep* of the chains tries every move once. `moves.py` lists the moves,
and `search.py` decides how long the chains run.

No subset is fitted here. Each chain holds the Gram matrix M of the optional columns and the
response y, after the sweep operator of regression has been applied to the columns of its current
subset. Then ``M[y, y]`` is the subset's RSS, and switching the columns B lowers it by::

    M[y, B] @ inv(M[B, B]) @ M[B, y]

which is negative for columns that leave, because ``M[B, B]`` is then minus a block of the inverse
of the subset's Gram matrix. Only an accepted move changes M.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

from ...arrays import Floats, Ints, Mask
from ...fitting.algebra import inverses_of, invert
from ...progress import beat
from .moves import MIN_SQUARED_LENGTH, Move, Moves

# A column is aliased when the others leave only this share of its squared length. It is near the
# rounding of a Gram matrix, because a cubic in calendar years leaves as little as 1e-12.
ALIASING_TOLERANCE = 1e-13
# The matrices are rebuilt after this many sweeps, before rounding errors can grow. A round figure.
_SWEEPS_PER_REBUILD = 25
# An RSS below this share of the total sum of squares is rounding error, and may even be negative.
_MIN_RSS_SHARE = 1e-14


@dataclass(frozen=True)
class Target:
    """The criterion that the chains follow, which is an information criterion or close to one.

    For a subset whose mask is ``terms``, and which has k optional columns, it is::

        deviance_scale * deviance(RSS) + size_penalty[k] + terms @ term_penalty

    Attributes
    ----------
    gram : ndarray of shape (n_optional_columns + 1, n_optional_columns + 1)
        The Gram matrix of the optional columns, scaled to unit length, and of a response, which is
        last. The columns that are in every subset have been regressed out of it.
    n_rows : float or None
        The number of rows if the dispersion is estimated, and otherwise None.
    size_penalty : ndarray of shape (max_columns + 1,)
        The penalty for each number of optional columns, from none up to the most that are allowed.
    term_penalty : ndarray of shape (n_terms,)
        What each term adds, from any prior on size and any correction of the approximation.
    deviance_scale : float
        One, unless the approximation has been corrected.
    """

    gram: Floats
    n_rows: float | None
    size_penalty: Floats
    term_penalty: Floats
    deviance_scale: float = 1.0

    def deviance(self, rss: Floats) -> Floats:
        """Return minus twice the log-likelihood, up to a constant.

        It is ``n_rows * log(rss)`` if the dispersion is estimated, and otherwise `rss` itself.
        """
        if self.n_rows is None:
            return rss
        min_rss = _MIN_RSS_SHARE * self.gram[-1, -1] + MIN_SQUARED_LENGTH
        return self.n_rows * np.log(np.maximum(rss, min_rss))


class Chains:
    """Chains that share their order of moves, and are otherwise independent.

    They all begin at the subset `start`. Call `set_target` before the first sweep.

    Attributes
    ----------
    terms : ndarray of bool of shape (n_chains, n_terms)
        Each chain's current subset.
    deviances : ndarray of shape (n_chains,)
        The target's deviance at those subsets. Both arrays change in place.
    """

    def __init__(self, moves: Moves, start: Mask, n_chains: int, rng: np.random.Generator) -> None:
        self._moves = moves
        self._rng = rng
        self._n_sweeps = 0
        self.terms = np.tile(start, (n_chains, 1))
        self._n_violations = moves.count_violations(self.terms)

    def set_target(self, target: Target) -> None:
        """Follow this target from now on. The matrices are rebuilt, free of rounding errors."""
        self._target = target
        self._max_columns = len(target.size_penalty) - 1
        # The last entry serves every size beyond the limit.
        self._size_penalty = np.append(target.size_penalty, np.inf)

        is_in_subset = self.terms[:, self._moves.term_of_column]
        self._n_columns = is_in_subset.sum(axis=1)
        self._matrices = _swept_matrices(target.gram, is_in_subset)
        # BLAS updates a matrix in place only if it is stored by column, as these transposes are.
        self._fortran_views = [matrix.T for matrix in self._matrices]
        self.deviances = target.deviance(self._matrices[:, -1, -1].copy())

    def sweep(self, temperature: Floats | float = 1.0) -> None:
        """Try every move once. A chain's target is flattened if its temperature is above one."""
        beat()
        self._n_sweeps += 1
        if self._n_sweeps % _SWEEPS_PER_REBUILD == 0:
            self.set_target(self._target)

        limits_columns = self._max_columns < len(self._moves.term_of_column)
        moves = self._moves.for_sweep(self._rng, limits_columns=limits_columns)

        # Metropolis accepts a rise in the criterion with probability exp(-rise / (2 temperature)).
        # That is the probability that the rise is under 2 * temperature times an exponential draw.
        exponentials = self._rng.standard_exponential((len(moves), len(self.terms)))
        max_rises = 2 * temperature * exponentials
        with np.errstate(all="ignore"):  # A move to a singular model is rejected anyway.
            for move, max_rise in zip(moves, max_rises, strict=True):
                self._try_move(move, max_rise)

    def _try_move(self, move: Move, max_rise: Floats) -> None:
        """Make a move in the chains whose criterion it raises by less than their `max_rise`."""
        target = self._target
        is_entering = ~self.terms[:, self._moves.term_of_column[move.columns]]
        signs = 2 * is_entering - 1  # (n_chains, n_moved_columns), and -1 for a column that leaves

        # Most moves have one column, for which plain arithmetic is much quicker.
        if len(move.columns) == 1:
            rss, inverses, has_full_rank = self._switch_column(move.columns[0], is_entering[:, 0])
            n_columns = self._n_columns + signs[:, 0]
            term_penalty_rise = signs[:, 0] * target.term_penalty[move.terms[0]]
        else:
            rss, inverses, has_full_rank = self._switch_columns(move.columns, is_entering)
            n_columns = self._n_columns + signs.sum(axis=1)
            term_signs = 1 - 2 * self.terms[:, move.terms]
            term_penalty_rise = term_signs @ target.term_penalty[move.terms]

        deviances = target.deviance(rss)
        new_size_penalty = self._size_penalty.take(n_columns, mode="clip")
        rise = target.deviance_scale * (deviances - self.deviances) + term_penalty_rise
        rise += new_size_penalty - self._size_penalty[self._n_columns]

        if self._moves.has_constraints:
            # The number of broken constraints decides first, and the criterion only breaks a tie.
            n_violations = self._violations_after(move)
            is_tie = n_violations == self._n_violations
            is_better = np.where(is_tie, rise < max_rise, n_violations < self._n_violations)
            is_accepted = is_better & np.isfinite(rise) & has_full_rank
            self._n_violations = np.where(is_accepted, n_violations, self._n_violations)
        else:
            is_accepted = (rise < max_rise) & has_full_rank

        chains = np.flatnonzero(is_accepted)
        if len(chains) > 0:
            self._update_matrices(chains, move.columns, signs[chains], inverses[chains])
            self.terms[chains[:, None], move.terms] ^= True
            self._n_columns[chains] = n_columns[chains]
            self.deviances[chains] = deviances[chains]

    def _switch_column(self, column: int, is_entering: Mask) -> tuple[Floats, Floats, Mask]:
        """Return what `_switch_columns` does for a single column, with each inverse as a number."""
        M = self._matrices
        pivots = M[:, column, column]
        inverses = 1 / pivots
        rss = M[:, -1, -1] - M[:, column, -1] ** 2 * inverses
        has_full_rank = ~is_entering | (pivots > ALIASING_TOLERANCE)
        return rss, inverses, has_full_rank

    def _switch_columns(self, columns: Ints, is_entering: Mask) -> tuple[Floats, Floats, Mask]:
        """Return what would follow in each chain from switching the columns B. Nothing is changed.

        Returns
        -------
        rss : ndarray of shape (n_chains,)
            The new residual sum of squares.
        inverses : ndarray of shape (n_chains, n_moved_columns, n_moved_columns)
            The inverse of ``M[B, B]``.
        has_full_rank : ndarray of bool of shape (n_chains,)
            Whether no entering column is aliased.
        """
        M = self._matrices
        inverses = _block_inverses(M[:, columns[:, None], columns])
        cross_products = M[:, columns, -1]
        rss = M[:, -1, -1] - np.einsum("ci,cij,cj->c", cross_products, inverses, cross_products)

        # For an entering column, the diagonal holds its variance inflation factor.
        inflation = np.einsum("cii->ci", inverses)
        is_estimable = (inflation > 0) & (inflation < 1 / ALIASING_TOLERANCE)
        has_full_rank = (~is_entering | is_estimable).all(axis=1)
        return rss, inverses, has_full_rank

    def _violations_after(self, move: Move) -> Floats:
        proposed_terms = self.terms.copy()
        proposed_terms[:, move.terms] ^= True
        return self._moves.count_violations(proposed_terms)

    def _update_matrices(self, chains: Ints, columns: Ints, signs: Ints, inverses: Floats) -> None:
        """Apply the sweep operator to the columns B, in place, in the matrices of some chains.

        With ``U = M[B]`` and ``V = inv(M[B, B]) @ U``, M loses ``U.T @ V``. Its rows and columns B
        are then written from V. `signs` and `inverses` are those of the given chains.
        """
        M = self._matrices
        n_moved = len(columns)
        U = M[chains[:, None], columns]  # (n_given_chains, n_moved, n_optional_columns + 1)
        inverses = inverses.reshape(-1, n_moved, n_moved)
        V = U * inverses if n_moved == 1 else inverses @ U

        # There is one update of rank one for each chain and column.
        views = self._fortran_views
        chain_of_update = chains.repeat(n_moved).tolist()
        u_vectors = U.reshape(-1, U.shape[2])
        v_vectors = V.reshape(-1, U.shape[2])
        for chain, u, v in zip(chain_of_update, u_vectors, v_vectors, strict=True):
            # This is ``views[chain] -= np.outer(u, v)``. The ones are strides and flags that allow
            # overwriting. They go by position because this is the innermost loop.
            dger(-1.0, u, v, 1, 1, views[chain], 1, 1, 1)

        # Rows and columns get the same values, so that rounding errors cannot grow between them.
        V[:, :, columns] = -inverses * signs[:, None]
        pivot_rows = V * signs[:, :, None]
        M[chains[:, None], columns] = pivot_rows
        M[chains[:, None], :, columns] = pivot_rows


def _swept_matrices(gram: Floats, is_in_subset: Mask) -> Floats:
    """Return for each chain the Gram matrix G, swept on the columns S of its subset.

    With ``U = G[S] - I[S]``, the matrix ``G - U.T @ inv(G[S, S]) @ U`` is the swept one, except
    that its diagonal is too high by two in the columns S.

    Parameters
    ----------
    gram : ndarray of shape (n_columns + 1, n_columns + 1)
    is_in_subset : ndarray of bool of shape (n_chains, n_columns)

    Returns
    -------
    ndarray of shape (n_chains, n_columns + 1, n_columns + 1)
    """
    n_chains, n_columns = is_in_subset.shape
    column_grams = np.broadcast_to(gram[:-1, :-1], (n_chains, n_columns, n_columns))
    inverses = invert(column_grams, is_in_subset)  # zero outside each chain's subset

    identity_rows = np.eye(n_columns + 1)[:-1] * is_in_subset[:, :, None]
    U = (gram[:-1] - identity_rows) * is_in_subset[:, :, None]
    matrices = np.ascontiguousarray(gram - U.transpose(0, 2, 1) @ inverses @ U)

    diagonals = np.einsum("cii->ci", matrices)  # a view
    diagonals[:, :-1] -= 2 * is_in_subset
    return matrices


def _block_inverses(blocks: Floats) -> Floats:
    """Return the inverses of a stack of symmetric matrices, by formula if they are 2 by 2."""
    if blocks.shape[1] != 2:
        return inverses_of(blocks)
    determinants = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] * blocks[:, 1, 0]
    cofactor_signs = [[1, -1], [-1, 1]]
    return blocks[:, ::-1, ::-1] * (cofactor_signs / determinants[:, None, None])
