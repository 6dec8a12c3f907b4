"""Ridge fits of all the terms, under a penalty that no unit or reference level changes.

These are the shrunken candidates of the regularized search in `search.py`. The `always` terms,
which are in every candidate, are not penalised. For the other, *optional* terms, a ridge adds::

    penalty * n_rows * v * (sum of the variances of each term's part of the linear predictor)

to the deviance, where v is the mean information of a row, which is one in least squares. An
interaction's part is what its lower-order terms leave of it.

To fit this, each optional term's columns are replaced by uncorrelated combinations of unit
variance. The penalty is then the usual sum of squared coefficients.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, Mask, members
from ...fitting.errors.shrunk import shrunk_inverse
from ...fitting.family import Family
from ...fitting.fits import Fits, Penalty, Status, pearson_dispersion
from ...fitting.glm.fits import constant_mean, record_variances
from ...fitting.losses import Deviance
from ...fitting.problem import Problem
from ...fitting.shrinkage.ridge import Ridge
from ..space import Space

# Each penalty gives one candidate. It is the prior's information, as a share of the rows'.
# They fall in half-decades. An uncorrelated term keeps 1 / (1 + penalty) of its slope, 3% to 99.7%.
RIDGE_PENALTIES = 10.0 ** np.linspace(1.5, -2.5, 9)

# A standardised column is aliased, or redundant, if earlier ones leave it a smaller SD than this.
_ALIASING_TOLERANCE = 1e-7
# Among a term's lower-order columns, a smaller relative singular value than this counts as zero.
_RANK_TOLERANCE = 1e-10
# The `always` columns get this trace of a penalty, in rows, which keeps their coefficients finite
# if they are collinear or separate the responses.
_TRACE_PENALTY = 1e-10


def ridge_label(penalty: float) -> str:
    """Return the name under which a ridge candidate is shown."""
    return f"ridge, penalty {penalty:.2g}"


class Ridges:
    """The ridge fits of a linear model or a GLM at each of `RIDGE_PENALTIES`.

    Parameters
    ----------
    family : Family
        The distribution and link of the response.
    rows : Problem
        The complete rows, with the columns of all the terms.
    space : Space
        It says which terms are optional, and which lower-order terms each interaction has.
    term_of_column : ndarray of int of shape (n_columns,)
        The term to which each column of `rows` belongs.
    """

    def __init__(self, family: Family, rows: Problem, space: Space, term_of_column: Ints) -> None:
        self._family = family
        self._rows = rows
        self._always_columns = np.flatnonzero(space.always[term_of_column])
        self._penalised_axes, self._is_independent = _penalised_axes(rows, space, term_of_column)

        # With more axes than rows, the fits lie in the span of the rows, so that span suffices.
        n_rows, n_columns = rows.Z.shape
        n_axes = self._penalised_axes.shape[1]
        if n_axes > n_rows:
            rotation = np.linalg.svd(rows.Z @ self._penalised_axes, full_matrices=False)[2].T
        else:
            rotation = np.eye(n_axes)

        # The solver takes its first feature for the constant. If there is none, it gets zeros.
        n_placeholders = 1 if rows.basis.constant is None else 0
        unpenalised_axes = np.hstack([np.zeros((n_columns, n_placeholders)), self._always_axes()])

        # Each column of this matrix gives one of the solver's features, from the columns of `rows`.
        self._feature_axes = np.hstack([unpenalised_axes, self._penalised_axes @ rotation])
        self._features = rows.Z @ self._feature_axes
        self._is_unpenalised = np.arange(self._features.shape[1]) < unpenalised_axes.shape[1]

    def _always_axes(self) -> Floats:
        """Return the unit vectors that pick out the columns of the `always` terms."""
        return np.eye(self._rows.Z.shape[1])[:, self._always_columns]

    def path(self, is_fitted_row: Mask) -> tuple[Floats, Floats]:
        """Fit every penalty on some of the rows, each fit starting from the one before.

        Returns
        -------
        params : ndarray of shape (n_penalties, n_columns)
            The coefficients, which are NaN where the fit failed.
        strengths : ndarray of shape (n_penalties,)
            What each penalty adds to the information along a penalised axis.
        """
        rows = self._rows
        features = self._features[is_fitted_row]
        loss = Deviance(self._family, rows.y[is_fitted_row], rows.prior_weights[is_fitted_row])
        start_intercept = 0.0
        if not self._family.linear:
            # Of the constant model's coefficients, only the intercept is not zero.
            start_intercept = constant_mean(self._family, rows)[0].sum()
        offset = rows.offset[is_fitted_row]
        ridge = Ridge(
            loss, features, offset, self._is_unpenalised, start_intercept, trace=_TRACE_PENALTY
        )

        params = []
        strengths = []
        for penalty_in_rows in RIDGE_PENALTIES * len(features):
            with np.errstate(all="ignore"):  # A step may overflow, and is then halved.
                has_converged = ridge.minimise(penalty_in_rows)
            if has_converged:
                params.append(self._feature_axes @ ridge.params)
            else:
                params.append(np.full(rows.Z.shape[1], np.nan))
            # The solver's unit is a curvature of the deviance, which is twice the information.
            strengths.append(penalty_in_rows * ridge.unit / 2)
        return np.array(params), np.array(strengths)

    def fits(self, problem: Problem) -> Fits:
        """Return the ridge fits on all the complete rows, as candidates of `problem`."""
        n_rows = len(self._rows.y)
        params, strengths = self.path(np.ones(n_rows, dtype=bool))

        axes = np.hstack([self._always_axes(), self._penalised_axes])
        penalty = Penalty(axes, len(self._always_columns))
        every_column = np.ones(params.shape, dtype=bool)
        fits = Fits.blank(problem, every_column).with_penalty(RIDGE_PENALTIES, strengths, penalty)

        fits.params[:] = params
        fits.nobs[:] = n_rows
        fits.kept[:] = self._is_independent
        fits.ill_conditioned[:] = not self._is_independent.all()
        fits.status[np.any(np.isnan(params), axis=1)] = Status.NOT_CONVERGED
        for candidate in np.flatnonzero(fits.ok).tolist():
            self._record_statistics(fits, candidate)
        return fits.clear_failures()

    def _record_statistics(self, fits: Fits, candidate: int) -> None:
        """Write one fit's deviance, effective degrees of freedom, dispersion and variances."""
        rows = self._rows
        family = self._family
        eta = rows.Z @ fits.params[candidate] + rows.offset
        fits.deviance[candidate] = family.evaluate(eta, rows.y, rows.prior_weights)[0]

        inverse_information, df = shrunk_inverse(family, fits, candidate, rows)
        fits.rank[candidate] = round(df)
        if not family.known_dispersion:
            pearson_statistic = family.pearson(eta, rows.y, rows.prior_weights)
            total_weight = rows.row_weights.sum()
            fits.dispersion[candidate] = pearson_dispersion(
                pearson_statistic, fits.nobs[candidate], total_weight, df
            )
        record_variances(fits, np.array([candidate]), inverse_information[None])


def _penalised_axes(rows: Problem, space: Space, term_of_column: Ints) -> tuple[Floats, Mask]:
    """Return the combinations of the columns whose squared coefficients are penalised.

    Those of one term have unit variance, and are uncorrelated with each other and with the term's
    lower-order terms.

    Returns
    -------
    axes : ndarray of shape (n_columns, n_axes)
        The combinations are ``rows.Z @ axes``.
    is_independent : ndarray of bool of shape (n_columns,)
        False for a column that adds nothing to its term's earlier and lower-order columns.
    """
    n_columns = len(term_of_column)
    columns_by_term = members(term_of_column)
    # After this scaling, a sum of squares over the rows is a weighted mean square.
    Z = rows.Z * np.sqrt(rows.row_weights / rows.row_weights.sum())[:, None]

    is_independent = np.ones(n_columns, dtype=bool)
    axes = [np.zeros((n_columns, 0))]
    for term in space.optional.tolist():
        columns = columns_by_term[term]
        is_margin = np.isin(term_of_column, space.requires.get(term, ()))
        is_lower_order = (is_margin | (term_of_column == space.intercept)) & is_independent

        # Regress the term's columns on the lower-order ones, so that `residuals` is Z @ loadings.
        slopes = np.linalg.lstsq(Z[:, is_lower_order], Z[:, columns], rcond=_RANK_TOLERANCE)[0]
        loadings = np.zeros((n_columns, len(columns)))
        loadings[columns] = np.eye(len(columns))
        loadings[is_lower_order] = -slopes
        residuals = Z[:, columns] + Z[:, is_lower_order] @ loadings[is_lower_order]

        # Make the residuals orthonormal, after dropping those that add nothing.
        is_kept = _independent_columns(residuals)
        is_independent[columns] = is_kept
        _, singular_values, Vt = np.linalg.svd(residuals[:, is_kept], full_matrices=False)
        axes.append(loadings[:, is_kept] @ Vt.T / singular_values)
    return np.hstack(axes), is_independent


def _independent_columns(X: Floats) -> Mask:
    """Return the mask of the columns that add a direction to those before them, by Gram-Schmidt.

    The dummy of a level that these rows lack, for example, adds none.
    """
    residuals = X.copy()
    is_independent = np.zeros(X.shape[1], dtype=bool)
    for j in range(X.shape[1]):
        length = np.linalg.norm(residuals[:, j])
        if length > _ALIASING_TOLERANCE:
            is_independent[j] = True
            direction = residuals[:, j] / length
            residuals -= np.outer(direction, direction @ residuals)
    return is_independent
