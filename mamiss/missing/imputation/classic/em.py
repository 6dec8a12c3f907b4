"""Bootstrap EM under a multivariate normal model (King et al. 2001).

This is the imputer ``Impute("em")``. It fits a multivariate normal by EM to a bootstrap sample of
the rows, which reflects the uncertainty of its parameters. It then draws the *gaps*, or missing
cells, of the original rows from their conditional distribution. A row's *pattern* is the set of
columns that it lacks.

Predictions and flexible fits also use `fit_normal` and `Gaps`, to fill gaps with expectations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Mask, chunks, standardize, unique_rows
from ....exceptions import MamissError
from ....fitting.algebra import invert
from ...sample import MAX_PATTERN_CELLS
from ..draws import draw_classes, draw_within
from ..priors import shortage
from .layout import Slot, class_shares, expand, expand_variable, variable_of_columns

# EM is slow where most of the information is missing. This round figure bounds its time.
_MAX_STEPS = 2000
_NOT_CONVERGED = (
    f"EM did not converge in {_MAX_STEPS:,} steps, so the imputations may be unreliable. "
    "Leave out the variables with the most gaps, or use Impute('smc')."
)
# The ridge prior is counted in rows. The least one only keeps the covariance invertible. The
# largest is one row, or this share of the rows if that is less. All three are round figures.
_MIN_RIDGE = 1e-3
_MAX_RIDGE = 1.0
_MAX_RIDGE_SHARE = 0.01


@dataclass(frozen=True)
class Normal:
    """A multivariate normal distribution.

    Attributes
    ----------
    mean : ndarray of shape (n_columns,)
    cov : ndarray of shape (n_columns, n_columns)
    converged : bool
        Whether EM converged, if that is how the distribution was estimated.
    """

    mean: Floats
    cov: Floats
    converged: bool = True


class Gaps:
    """The missing cells of a matrix, indexed so that all its rows can be conditioned at once.

    Each pattern's list of missing columns is padded to the length of the longest, `max_gaps`.

    Attributes
    ----------
    missing : ndarray of bool, shape (n_rows, n_columns)
    rows : ndarray of shape (n_incomplete,)
        The positions of the rows that have a gap.
    pattern_codes : ndarray of shape (n_incomplete,)
        The pattern of each of those rows.
    columns : ndarray of shape (n_patterns, max_gaps)
        Each pattern's missing columns, followed by observed ones as padding.
    is_gap : ndarray of bool, shape (n_patterns, max_gaps)
        Which entries of `columns` are missing columns, and not padding.
    """

    def __init__(self, missing: Mask) -> None:
        self.missing = missing
        self.rows = np.flatnonzero(missing.any(axis=1))
        patterns, self.pattern_codes = unique_rows(missing[self.rows])
        max_gaps = patterns.sum(axis=1).max(initial=0)
        if len(patterns) * max_gaps**2 > MAX_PATTERN_CELLS:
            raise MamissError(
                f"The data have {len(patterns):,} patterns with up to {max_gaps:,} gaps each, "
                "which are too many to fit in memory. Use fewer variables, or impute with another "
                "program and pass the list of completed frames as data."
            )

        self.columns = np.argsort(~patterns, axis=1, kind="stable")[:, :max_gaps]
        self.is_gap = np.take_along_axis(patterns, self.columns, axis=1)

        # The same lists for each incomplete row, as positions in the flattened matrix.
        n_columns = missing.shape[1]
        self._padded_cells = self.rows[:, None] * n_columns + self.columns[self.pattern_codes]
        self._cell_is_gap = self.is_gap[self.pattern_codes]
        self._gap_cells = self._padded_cells[self._cell_is_gap]

    def condition(self, Z: Floats, normal: Normal) -> tuple[Floats, Floats]:
        """Return the distribution of each row's gaps, given its observed values.

        Let P be the inverse of the covariance, m a row's missing columns and o its others. Less
        their mean, the gaps have the expectation ``-inv(P_mm) P_mo (z_o - mean_o)`` and the
        covariance ``inv(P_mm)``.

        Returns
        -------
        centred : ndarray of shape (n_rows, n_columns)
            Z less the distribution's mean, with those expectations in the gaps.
        gap_covariances : ndarray of shape (n_patterns, max_gaps, max_gaps)
            The covariance of each pattern's gaps, with zero in the padding.
        """
        precision = np.linalg.inv(normal.cov)
        gap_precisions = precision[self.columns[:, :, None], self.columns[:, None, :]]
        # `invert` leaves the padding out of each inverse, and puts zero in its place.
        gap_covariances = invert(gap_precisions, self.is_gap)

        # With zero in the gaps, the product with the precision holds P_mo (z_o - mean_o).
        centred = np.ascontiguousarray(Z - normal.mean)
        centred.ravel()[self._gap_cells] = 0.0
        observed_products = (centred @ precision).ravel()[self._padded_cells]
        self.add_products(centred, -gap_covariances, observed_products)
        return centred, gap_covariances

    def add_products(self, Z: Floats, matrices: Floats, vectors: Floats) -> None:
        """Add to the gaps of each row of Z its pattern's matrix times its own vector.

        Z is changed in place, and must be C-contiguous. `matrices` has the shape
        (n_patterns, max_gaps, max_gaps), and `vectors` the shape (n_incomplete, max_gaps).
        """
        n_incomplete, max_gaps = vectors.shape
        products = np.empty(vectors.shape)
        for chunk in chunks(n_incomplete, max_gaps**2):
            codes = self.pattern_codes[chunk]
            products[chunk] = np.einsum("nij,nj->ni", matrices[codes], vectors[chunk])
        Z.ravel()[self._gap_cells] += products[self._cell_is_gap]


def fit_normal(Z: Floats, counts: Floats, ridge: float, tolerance: float = 1e-4) -> Normal:
    """Fit a multivariate normal to rows with gaps, with the EM algorithm.

    With no ridge this is maximum likelihood. If the steps run out, the last estimate is returned
    with `converged` false.

    Parameters
    ----------
    Z : ndarray of shape (n_rows, n_columns)
        Standardised columns, with NaN in the gaps. EM starts from the standard normal.
    counts : ndarray of shape (n_rows,)
        How many times each row is taken, as in a bootstrap sample.
    ridge : float
        The prior adds this many rows' worth of an identity covariance.
    tolerance : float
        EM stops when `_squared_relative_step`, divided by the number of columns, is below the
        square of this.
    """
    is_taken = counts > 0
    Z = Z[is_taken]
    counts = counts[is_taken]
    n_rows = counts.sum()
    n_columns = Z.shape[1]

    gaps = Gaps(np.isnan(Z))
    pattern_sizes = np.bincount(gaps.pattern_codes, counts[gaps.rows])[:, None, None]
    # These say where each entry of a pattern's covariance belongs in the flattened whole.
    covariance_cells = (gaps.columns[:, :, None] * n_columns + gaps.columns[:, None, :]).ravel()

    normal = Normal(np.zeros(n_columns), np.eye(n_columns))
    for _ in range(_MAX_STEPS):
        # The E step: the expected scatter is that of the filled rows, plus the gaps' covariances.
        centred, gap_covariances = gaps.condition(Z, normal)
        # The rows are centred on the old mean, and the scatter must be about the new one.
        mean_step = counts @ centred / n_rows
        scatter = (centred.T * counts) @ centred - n_rows * np.outer(mean_step, mean_step)
        gap_scatter = np.bincount(
            covariance_cells, (pattern_sizes * gap_covariances).ravel(), minlength=n_columns**2
        )
        scatter += gap_scatter.reshape(n_columns, n_columns)

        # The M step.
        covariance = (scatter + ridge * np.eye(n_columns)) / (n_rows + ridge)
        squared_step = _squared_relative_step(covariance, covariance - normal.cov, mean_step)
        normal = Normal(normal.mean + mean_step, covariance)
        if squared_step < n_columns * tolerance**2:
            return normal
    return Normal(normal.mean, normal.cov, converged=False)


def _squared_relative_step(covariance: Floats, covariance_step: Floats, mean_step: Floats) -> float:
    """Return ``tr((inv(S) D)**2) + d' inv(S) d`` for steps D in a covariance S and d in its mean.

    Measured against the covariance itself, a change in a small residual variance counts too.
    """
    relative_steps = np.linalg.solve(covariance, np.column_stack([covariance_step, mean_step]))
    of_covariance = relative_steps[:, :-1]
    of_mean = relative_steps[:, -1]
    return float(np.sum(of_covariance * of_covariance.T) + of_mean @ mean_step)


def impute_em(
    values: Floats, slots: Sequence[Slot], rng: np.random.Generator
) -> tuple[Floats, tuple[str, ...]]:
    """Return one imputation of some variables, and any warning.

    `values` has the shape (n_rows, n_variables), with NaN in the gaps. `slots` describe the
    variables, of which a categorical is held as codes and enters the normal model as dummies.
    The result is a filled copy of `values`, still encoded.
    """
    values = values.copy()
    variable_of_column = variable_of_columns(slots)
    Z, centre, scale = standardize(expand(values, slots))
    normal = _fit_to_resample(Z, rng)

    # A normal draw could give a categorical, or a discrete or bounded number, an impossible value.
    # So these are drawn first and one at a time, from their possible values. Each draw is written
    # into Z, which makes every later one conditional on it.
    for j, slot in enumerate(slots):
        rows = np.flatnonzero(np.isnan(values[:, j]))
        needs_own_draw = slot.kind == "class" or slot.is_limited
        if not needs_own_draw or not len(rows):
            continue
        is_own_column = variable_of_column == j
        if not is_own_column.any():  # A categorical with a single level has no dummy.
            values[rows, j] = 0.0
            continue

        gaps = Gaps(np.isnan(Z[rows]))
        centred, gap_covariances = gaps.condition(Z[rows], normal)
        own_centre = centre[is_own_column]
        own_scale = scale[is_own_column]
        mean = (centred + normal.mean)[:, is_own_column] * own_scale + own_centre
        if slot.kind == "class":
            values[rows, j] = draw_classes(class_shares(mean), rng)
        else:
            assert slot.domain is not None
            # A number has one column, which all these rows lack, so each pattern gives one entry.
            pattern_variances = _diagonals(gap_covariances)[is_own_column[gaps.columns]]
            variance = pattern_variances[gaps.pattern_codes] * own_scale**2
            values[rows, j] = draw_within(mean[:, 0], variance, slot.domain, rng)
        drawn_columns = expand_variable(values[rows, j], slot)
        Z[np.ix_(rows, is_own_column)] = (drawn_columns - own_centre) / own_scale

    # The gaps that remain are in logarithms and in numbers without limits, and are drawn jointly.
    rows, columns = np.nonzero(np.isnan(Z))
    completed = _draw_gaps(Z, normal, rng) * scale + centre
    values[rows, variable_of_column[columns]] = completed[rows, columns]

    notes = () if normal.converged else (_NOT_CONVERGED,)
    return values, notes


def _fit_to_resample(Z: Floats, rng: np.random.Generator) -> Normal:
    """Fit a normal distribution to a bootstrap sample of the rows."""
    n_rows, n_columns = Z.shape
    # With few complete rows the likelihood is flat or unbounded, and needs a real prior. So the
    # ridge rises smoothly as they grow fewer, and is half its largest at two for each column.
    n_complete = (~np.isnan(Z).any(axis=1)).sum()
    largest_ridge = min(_MAX_RIDGE_SHARE * n_rows, _MAX_RIDGE)
    ridge = max(_MIN_RIDGE, shortage(n_complete, 2 * n_columns) * largest_ridge)

    resampled_rows = rng.integers(n_rows, size=n_rows)
    counts = np.bincount(resampled_rows, minlength=n_rows).astype(float)
    return fit_normal(Z, counts, ridge=ridge)


def _draw_gaps(Z: Floats, normal: Normal, rng: np.random.Generator) -> Floats:
    """Return Z with each row's gaps drawn from their conditional normal distribution."""
    gaps = Gaps(np.isnan(Z))
    centred, gap_covariances = gaps.condition(Z, normal)

    # With unit variances in the padding, each matrix has a Cholesky factor.
    _diagonals(gap_covariances)[~gaps.is_gap] = 1.0
    noise = rng.standard_normal((len(gaps.rows), gap_covariances.shape[1]))
    gaps.add_products(centred, np.linalg.cholesky(gap_covariances), noise)
    centred += normal.mean
    return centred


def _diagonals(matrices: Floats) -> Floats:
    """Return a writable view of the diagonals of a stack of matrices."""
    return np.einsum("pii->pi", matrices)
