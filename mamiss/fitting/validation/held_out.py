"""The rows of one fold of cross-validation, and the effects that only those rows can estimate.

The training rows may lack some level, as when a whole firm is held out. Its effect is then fitted
afresh on the fold. If it were taken as zero, the error would swamp the differences between the
candidate models, and would depend on the reference level.

Such a level arises in two ways. It may belong to an *absorbed effect*, which is a fixed effect
without coefficients. Or it may be a dummy among the `always` terms, which are those that every
candidate has.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ..algebra import RowProducts, independent, inverse_qr_triangle
from ..effects.absorber import Absorber
from ..effects.newton import maximize_absorbed
from ..family import Family
from ..glm.newton import GLMRows, maximize_glm
from ..least_squares.fits import rounding_noise
from ..problem import Problem

# A leverage or a singular value above this is one, but for rounding.
_NEARLY_ONE = 1 - 1e-8


def always_basis(rows: Problem, always: Mask) -> Floats:
    """Return an orthonormal basis of the `always` columns, of shape (n_rows, rank).

    It is empty unless there are at least two such columns, so that they may hold dummies. It is
    also empty if the rows have absorbed effects, or labels of the model's own such as strata.
    """
    if always.sum() < 2 or rows.effects is not None or rows.model_rows is not None:
        return rows.Z[:, :0]
    Z = rows.Z[:, always]
    is_independent = independent(Z, rounding_noise(rows, len(Z))[always])
    Z = Z[:, is_independent]
    return Z @ inverse_qr_triangle(Z)


@dataclass(frozen=True)
class HeldOut:
    """The rows of one fold.

    Attributes
    ----------
    positions : ndarray of int of shape (n_fold_rows,)
        The positions of the fold's rows that can be scored.
    rows : Problem
        Those rows.
    directions : ndarray of shape (n_fold_rows, n_directions)
        An orthonormal basis of the combinations of `always` columns that are zero on all other
        rows, as the dummy of a held-out firm is.
    is_new_level : ndarray of bool of shape (n_levels,), or None
        The absorbed levels that the other rows cannot estimate. It is None without such effects.
    family : Family or None
        The family under which the new levels and the directions are fitted. A model without one
        has neither.
    """

    positions: Ints
    rows: Problem
    directions: Floats
    is_new_level: Mask | None
    family: Family | None

    @classmethod
    def of(cls, rows: Problem, is_held_out: Mask, basis: Floats, family: Family | None) -> HeldOut:
        """Return the fold of the rows in `is_held_out`. The `basis` comes from `always_basis`."""
        levels = rows.effects
        is_new_level = None
        if levels is not None:
            assert family is not None
            if family.linear:
                is_informative = np.ones(len(is_held_out), dtype=bool)
                is_scored = is_held_out
            else:
                # The model is then a Poisson, where a level needs a positive count to have a finite
                # effect. The rows of a level that has none at all are not scored.
                is_informative = rows.y > 0
                is_scored = is_held_out & levels.with_outcome(is_informative)
            is_informative_elsewhere = is_informative & ~is_held_out
            is_new_level = levels.sums(is_informative_elsewhere.astype(float)) == 0
        else:
            is_scored = is_held_out

        positions = np.flatnonzero(is_scored)
        return cls(
            positions=positions,
            rows=rows.pooled(positions),
            directions=_directions_within_fold(basis[positions]),
            is_new_level=is_new_level,
            family=family,
        )

    def refit_columns(self, columns: Floats) -> None:
        """Replace some columns by their least-squares residuals from the fold's own effects.

        `columns` has shape (n_columns, n_fold_rows), and is changed in place.
        """
        rows = self.rows
        if rows.effects is not None:
            Absorber(rows.effects, rows.prior_weights, self.is_new_level).remove(columns)
        elif self.directions.size:
            # These axes span the directions, and are orthonormal under the rows' weights.
            weighted_directions = self.directions * np.sqrt(rows.prior_weights)[:, None]
            axes = self.directions @ inverse_qr_triangle(weighted_directions)
            columns -= (columns * rows.prior_weights) @ axes @ axes.T

    def refit_predictors(self, etas: Floats) -> Floats:
        """Add to each candidate's linear predictor the fold's own effects that fit it best.

        `etas` has shape (n_candidates, n_fold_rows). It is changed in place, and returned.
        """
        with np.errstate(all="ignore"):
            if self.rows.effects is not None:
                for eta in etas:
                    eta += self._fit_new_levels(eta)
            elif self.directions.size:
                for eta in etas:
                    eta += self._fit_directions(eta)
        return etas

    def _fit_directions(self, eta: Floats) -> Floats:
        """Return what a GLM on the `directions` adds to the offset `eta`."""
        assert self.family is not None
        Z = self.directions * np.sqrt(len(eta))  # so that each column has a mean square of one
        n_directions = Z.shape[1]
        model = GLMRows(
            family=self.family,
            products=RowProducts(Z),
            y=self.rows.y,
            prior_weights=self.rows.prior_weights,
            offset=eta,
        )

        zeros = np.zeros(n_directions)
        every_direction = np.ones((1, n_directions), dtype=bool)
        optimum = maximize_glm(model, mask=every_direction, start=zeros[None], safe=zeros)
        return Z @ optimum.params[0]

    def _fit_new_levels(self, eta: Floats) -> Floats:
        """Return what the Poisson effects of the new levels add to the offset `eta`."""
        rows = self.rows
        levels = rows.effects
        assert levels is not None and self.is_new_level is not None and self.family is not None

        observed_counts = levels.sums(rows.prior_weights * rows.y)
        is_fitted = self.is_new_level & (observed_counts > 0)
        # Each of the ranges holds the levels of one absorbed effect, such as the firms.
        fitted_ranges = [span for span in levels.ranges if is_fitted[span].any()]

        # Given the other effects, a level's best effect is log(observed / expected).
        effects: Floats = np.zeros(levels.size)
        for span in fitted_ranges:
            expected_counts = levels.sums(rows.prior_weights * np.exp(eta + levels.spread(effects)))
            log_ratios = np.log(observed_counts / expected_counts)
            effects[span] = np.where(is_fitted, log_ratios, 0.0)[span]

        # That is the optimum for one absorbed effect, but only a start for several.
        if len(fitted_ranges) > 1:
            no_columns = rows.Z[:, :0]
            no_params = eta[:0]
            optimum = maximize_absorbed(
                self.family,
                rows=(no_columns, rows.y, rows.prior_weights, eta),
                levels=levels,
                start=(no_params, effects),
                live=is_fitted,
            )
            effects = optimum.effects
        return levels.spread(effects)


def _directions_within_fold(fold_basis: Floats) -> Floats:
    """Return the combinations of some orthonormal columns that are zero outside a fold.

    `fold_basis` holds the fold's rows of those columns. Such a combination has all its length in
    the fold, so it is a singular vector of `fold_basis` with a singular value of one.
    """
    # The squared singular values sum to the fold's total leverage, which is cheaper to check.
    total_leverage = (fold_basis**2).sum()
    if total_leverage > _NEARLY_ONE:
        singular_vectors, singular_values, _ = np.linalg.svd(fold_basis, full_matrices=False)
        return singular_vectors[:, singular_values > _NEARLY_ONE]
    return fold_basis[:, :0]
