"""The random effects on some rows: their design, and the parameters of their covariance.

A *grouping* divides the rows into levels, and a *random term* is an intercept or a slope that
differs between the levels of one grouping. Each level has one *effect* for each of its grouping's
terms. U is the sparse design of all those effects, of shape (n_rows, n_effects), and a *cell* is a
set of rows with the same level in every grouping.

A level's effects are ``L u``, where u is standard normal and L is a lower triangular Cholesky
factor of the terms' covariance. The search for the maximum likelihood works on transformed columns
and parameters, so that the same starts and tolerances suit any data:

- The columns of correlated terms are made orthonormal, which leaves the model as it is. They are
  then scaled so that an effect of one is about the noise in a typical level's estimate of it.
  These are the *working units*.
- Every estimated entry of L is the sinh of a parameter, and the vector of those is called `theta`.
  A parameter is like its entry near zero, and like the entry's logarithm far from zero. No sign is
  restricted, so a variance of zero or a correlation of one is an ordinary optimum.

Most methods serve a batch of fits at once, which runs along the first axis of their arrays.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ....arrays import Floats, Ints, Mask, chunks
from ....fitting.problem import Problem
from .sparsity import Sparsity
from .terms import RandomPart

# A batch of fits is evaluated in chunks that hold about this many numbers. A round figure, of 4 MB.
_BATCH_NUMBERS = 2**19
# The search only approaches an optimum at zero. A parameter below this, which is a tiny share of
# the noise in one level's effect, is reported as zero.
_ZERO_THETA = 1e-4
# By default the effects start uncorrelated, at about twice a level's noise, which is sinh(1.5).
_START_THETA = 1.5
# These are added to the variances in working units before they are turned into parameters. The
# first only makes a singular covariance definite. The second keeps a start well away from zero.
TINY_VARIANCE = 1e-14
_START_VARIANCE = 0.1
# A column repeats the earlier ones if they explain all but this share of its length.
_ALIASED = 1e-10


class Effects:
    """The design of the random effects, and the map between `theta` and their covariance.

    Parameters
    ----------
    random_part : RandomPart
        The random terms, and which of them are correlated.
    rows : Problem
        The rows, with their labels and the columns of any random slopes.
    row_information : float
        The information that a typical row has on its linear predictor. It sets the working units.

    Attributes
    ----------
    sparsity : Sparsity
        The order of the effects, and the cells.
    columns : ndarray of shape (n_rows, n_terms)
        What each term's effect multiplies, in working units.
    is_free : ndarray of bool of shape (n_covariances,)
        The mask of the entries of `theta` that are estimated. The others belong to a term whose
        column adds nothing on these rows, and stay at zero.
    """

    def __init__(self, random_part: RandomPart, rows: Problem, row_information: float) -> None:
        assert rows.model_rows is not None
        self.random_part = random_part
        self.n_terms = len(random_part.terms)
        self.sparsity = Sparsity(rows.model_rows.groupings, random_part.grouping_of_term)

        user_columns = random_part.columns(rows)
        self._to_user, self._from_user = self._change_of_units(user_columns, row_information)
        self.columns = user_columns @ self._to_user

        has_column = self._to_user.diagonal() != 0
        entry_rows, entry_columns = random_part.lower_triangle
        self.is_free = has_column[entry_rows] & has_column[entry_columns]

        self._design = self._sparse_design()
        self._row_products = self._sparse_row_products()

    def _change_of_units(self, columns: Floats, row_information: float) -> tuple[Floats, Floats]:
        """Return the matrix that takes effects from working units to the user's, and its inverse.

        The user's `columns` times that matrix are the working columns.
        """
        to_user = np.zeros((self.n_terms, self.n_terms))
        from_user = np.zeros((self.n_terms, self.n_terms))
        for block in self.random_part.blocks:
            n_levels = self.sparsity.n_levels[self.random_part.grouping_of_term[block[0]]]
            # This is one over the standard error of a typical level's effect.
            scale = np.sqrt(row_information * len(columns) / n_levels)
            whitening, inverse_whitening = _whitening(columns[:, block])
            to_user[np.ix_(block, block)] = whitening / scale
            from_user[np.ix_(block, block)] = inverse_whitening * scale
        return to_user, from_user

    def _sparse_design(self) -> sparse.csr_array:
        """Return U, which has each row's `columns` at the positions of its effects."""
        n_rows = len(self.columns)
        row_starts = self.n_terms * np.arange(n_rows + 1)
        return sparse.csr_array(
            (self.columns.ravel(), self.sparsity.row_effects.ravel(), row_starts),
            shape=(n_rows, self.sparsity.n_effects),
        )

    def _sparse_row_products(self) -> sparse.csr_array:
        """Return the flattened outer product of each row's `columns`, at the position of its cell.

        The result has the shape (n_rows, n_cells * n_terms**2).
        """
        n_rows = len(self.columns)
        n_products = self.n_terms**2
        positions = (self.sparsity.cell_codes[:, None] * n_products + np.arange(n_products)).ravel()
        products = (self.columns[:, :, None] * self.columns[:, None]).ravel()
        row_starts = n_products * np.arange(n_rows + 1)
        return sparse.csr_array(
            (products, positions, row_starts), shape=(n_rows, self.sparsity.cell_entries.size)
        )

    # The size and the balance of the design

    def numbers_per_fit(self, n_further: int) -> int:
        """Return about how many numbers one fit holds, with `n_further` of the caller's own."""
        sparsity = self.sparsity
        return sparsity.n_stored + sparsity.cell_entries.size + self.n_terms**4 + n_further

    def batches(self, n_fits: int, n_further: int) -> list[slice]:
        """Cut a number of fits into batches that are small enough to be evaluated at once."""
        return list(chunks(n_fits, self.numbers_per_fit(n_further), _BATCH_NUMBERS))

    @cached_property
    def imbalance(self) -> float:
        """The most by which one level's leverage on its grouping's columns exceeds the mean.

        It is zero in a balanced design, and large if one level holds most of a slope's spread.
        `starts` tries more starts the larger it is.
        """
        excesses = []
        for span in self.sparsity.spans:
            columns = self.columns[:, span.terms]
            inverse_gram = np.linalg.pinv(columns.T @ columns)
            row_leverages = np.einsum("ij,ij->i", columns @ inverse_gram, columns)

            first_effects = self.sparsity.row_effects[:, span.terms.start]
            level_codes = (first_effects - span.effects.start) // span.n_terms
            level_leverages = np.bincount(level_codes, row_leverages)
            excesses.append(level_leverages.max() - level_leverages.mean())
        return float(max(excesses))

    # Products with the design

    def level_sums(self, values: Floats) -> Floats:
        """Return U'v, of shape (n_fits, n_effects), for `values` v of shape (n_fits, n_rows)."""
        return (self._design.T @ values.T).T

    def to_rows(self, effects: Floats) -> Floats:
        """Return Ub, of shape (n_fits, n_rows), for `effects` b of shape (n_fits, n_effects).

        This is what the effects add to each row's linear predictor.
        """
        return (self._design @ effects.T).T

    def cell_grams(self, row_weights: Floats) -> Floats:
        """Return each cell's weighted cross-products of the `columns`, flattened.

        `row_weights` has the shape (n_fits, n_rows), and the result (n_fits, n_cells, n_terms**2).
        """
        grams = (self._row_products.T @ row_weights.T).T
        return grams.reshape(len(row_weights), *self.sparsity.cell_entries.shape)

    def dense_gram(self, row_weights: Floats) -> Floats:
        """Return U'WU, of shape (n_effects, n_effects), for `row_weights` of shape (n_rows,)."""
        return (self._design.T @ self._design.multiply(row_weights[:, None])).toarray()

    def quadratic_forms(self, cell_matrices: Floats) -> Floats:
        """Return z'Mz for each row, where z holds its `columns` and M is the matrix of its cell.

        `cell_matrices` has the shape (n_fits, n_cells, n_terms**2), and the result has the shape
        (n_fits, n_rows).
        """
        return (self._row_products @ cell_matrices.reshape(len(cell_matrices), -1).T).T

    # Operations on each level's effects

    def multiply(self, matrices: Floats, vectors: Floats) -> Floats:
        """Multiply each level's part of some vectors by its grouping's block of a matrix.

        With the Cholesky factors as `matrices`, this turns u into the effects ``L u``.

        Parameters
        ----------
        matrices : ndarray of shape (n_fits, n_terms, n_terms)
        vectors : ndarray of shape (n_fits or 1, n_effects) or (n_fits or 1, n_effects, n_vectors)

        Returns
        -------
        ndarray of shape (n_fits, n_effects) or (n_fits, n_effects, n_vectors)
        """
        n_fits = len(matrices)
        result = np.empty((n_fits, *vectors.shape[1:]))
        for span in self.sparsity.spans:
            # With the terms as rows, one matrix product serves all the levels and vectors.
            by_level = vectors[:, span.effects].reshape(
                len(vectors), span.n_levels, span.n_terms, -1
            )
            by_term = by_level.swapaxes(1, 2).reshape(len(vectors), span.n_terms, -1)
            products = matrices[:, span.terms, span.terms] @ by_term

            products = products.reshape(n_fits, span.n_terms, span.n_levels, -1)
            destination = result[:, span.effects]
            destination[...] = products.swapaxes(1, 2).reshape(destination.shape)
        return result

    def outer_sums(self, left: Floats, right: Floats) -> Floats:
        """Return the sum over the levels of the outer products of their parts of two vectors.

        Both have the shape (n_fits, n_effects). The result has the shape
        (n_fits, n_terms, n_terms), and is zero between the terms of different groupings.
        """
        sums = np.zeros((len(left), self.n_terms, self.n_terms))
        for span in self.sparsity.spans:
            left_by_level = left[:, span.effects].reshape(len(left), span.n_levels, -1)
            right_by_level = right[:, span.effects].reshape(len(right), span.n_levels, -1)
            sums[:, span.terms, span.terms] = left_by_level.swapaxes(1, 2) @ right_by_level
        return sums

    def in_user_units(self, effects: Floats) -> list[Floats]:
        """Return each term's effects by level, from all the working `effects` (n_effects,)."""
        user_effects = self.multiply(self._to_user[None], effects[None])[0]
        effects_by_term: list[Floats] = []
        for span in self.sparsity.spans:
            effects_by_term.extend(user_effects[span.effects].reshape(span.n_levels, -1).T)
        return effects_by_term

    def covarying_effects(self) -> list[tuple[Ints, Ints]]:
        """Return, for each free variance and covariance, the positions of its two terms' effects.

        Both arrays have an entry for each level, and for a variance they are the same.
        """
        effects_of_term = [np.unique(positions) for positions in self.sparsity.row_effects.T]
        entry_rows, entry_columns = self.random_part.lower_triangle
        term_pairs = zip(entry_rows[self.is_free], entry_columns[self.is_free], strict=True)
        return [(effects_of_term[i], effects_of_term[j]) for i, j in term_pairs]

    # The parameters of the covariance

    @property
    def is_free_diagonal(self) -> Mask:
        """The mask of the free entries of `theta` that lie on the diagonal of L."""
        entry_rows, entry_columns = self.random_part.lower_triangle
        return (entry_rows == entry_columns) & self.is_free

    @property
    def default_theta(self) -> Floats:
        """The start of a search that has no better one, of shape (n_covariances,)."""
        return np.where(self.is_free_diagonal, _START_THETA, 0.0)

    def cholesky(self, theta: Floats) -> Floats:
        """Return L, of shape (n_fits, n_terms, n_terms), for `theta` (n_fits, n_covariances)."""
        cholesky = np.zeros((len(theta), self.n_terms, self.n_terms))
        cholesky[:, *self.random_part.lower_triangle] = np.sinh(theta)
        return cholesky

    def theta_gradient(self, cholesky_gradient: Floats, theta: Floats) -> Floats:
        """Turn a gradient in the entries of L into the gradient in `theta`, by the chain rule."""
        return cholesky_gradient[:, *self.random_part.lower_triangle] * np.cosh(theta)

    def covariances(self, theta: Floats) -> Floats:
        """Return the variances and covariances in the user's units, in the shape of `theta`."""
        theta = np.where(np.abs(theta) < _ZERO_THETA, 0.0, theta)
        user_factors = self._to_user @ self.cholesky(theta)
        matrices = user_factors @ user_factors.swapaxes(1, 2)
        return matrices[:, *self.random_part.lower_triangle]

    def theta_of(self, covariances: Floats, added_variance: float = TINY_VARIANCE) -> Floats:
        """Return the `theta` of one fit's variances and covariances in the user's units.

        Each variance is first raised by `added_variance`, which is in working units. Any entries of
        `covariances` beyond those of the random terms, such as the errors' variance, are ignored.
        """
        user_matrix = self.random_part.covariance_matrix(covariances)
        working_matrix = self._from_user @ user_matrix @ self._from_user.T
        return self._theta_of_matrix(working_matrix, added_variance)

    def empirical_theta(self, effects: Floats) -> Floats:
        """Return a start at about the covariance that these `effects` (n_effects,) have."""
        n_levels = self.sparsity.n_levels[self.random_part.grouping_of_term]
        moments = self.outer_sums(effects[None], effects[None])[0] / n_levels
        # Only the moments of terms that the model allows to be correlated are kept.
        matrix = self.random_part.covariance_matrix(moments[self.random_part.lower_triangle])
        return self._theta_of_matrix(matrix, _START_VARIANCE) * self.is_free

    def _theta_of_matrix(self, covariance: Floats, added_variance: float) -> Floats:
        """Return the `theta` of ``covariance + added_variance * I``, in working units.

        The covariance may be singular, or indefinite by rounding. So L is not found by Cholesky's
        method, but by QR from a matrix whose cross-products are that sum.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        square_root = (eigenvectors * np.sqrt(eigenvalues.clip(0))).T
        stacked = np.vstack([square_root, np.sqrt(added_variance) * np.eye(len(eigenvalues))])
        cholesky = np.linalg.qr(stacked)[1].T
        return np.arcsinh(cholesky[self.random_part.lower_triangle])


def _whitening(columns: Floats) -> tuple[Floats, Floats]:
    """Return the matrix that makes `columns` orthogonal with mean square one, and its inverse.

    `columns` has the shape (n_rows, n_columns), and is multiplied by the matrix on the right. A
    column that adds nothing to those before it becomes zero.
    """
    n_rows, n_columns = columns.shape
    independent_columns: list[int] = []
    for j in range(n_columns):
        # The last diagonal entry of R is the length of what the earlier columns leave of this one.
        new_length = np.linalg.qr(columns[:, [*independent_columns, j]])[1][-1, -1]
        if abs(new_length) > _ALIASED * np.linalg.norm(columns[:, j]):
            independent_columns.append(j)

    whitening = np.zeros((n_columns, n_columns))
    inverse_whitening = np.zeros((n_columns, n_columns))
    if independent_columns:
        triangle = np.linalg.qr(columns[:, independent_columns])[1] / np.sqrt(n_rows)
        triangle *= np.sign(triangle.diagonal())[:, None]
        block = np.ix_(independent_columns, independent_columns)
        whitening[block] = np.linalg.inv(triangle)
        inverse_whitening[block] = triangle
    return whitening, inverse_whitening
