"""The union model's standard errors, which allow for slopes that the imputer may have invented.

The *union model* has every term of any candidate, and `calibrated` takes its tests from it.

If most rows lack a term, the imputer can use the term's gaps to explain the shape of the errors,
and so give it a slope that it does not have. It can do the same to a level's dummy, if most rows of
that level lack some term. Such a slope is *doubtful*. The rows without those gaps cannot be misled
in that way, so the model is fitted again on them alone. The distance between the two slopes is then
added to the standard errors in quadrature, as calibrated errors add that between an average and its
union model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Mask
from ...exceptions import MamissError
from ...fitting.errors.covariance import Covariance
from ...pipeline import Estimate, Plan, fit_union_model
from .pooling import Pooled, Unchecked

# The rows that have the term differ between data sets only in other gaps, so a few sets suffice.
_MAX_REFITTED_DATA_SETS = 5


class Union(Unchecked):
    """The union model, pooled over its fits `unions`, one for each data set.

    Without doubtful terms, its errors are simply those of Rubin's rules.
    """

    def __init__(self, plan: Plan, unions: Sequence[Estimate], covariance: Covariance) -> None:
        super().__init__(unions, covariance, se="revised")
        self._plan = plan

    @cached_property
    def coefficients(self) -> Pooled:
        return _widen(super().coefficients, self._shifts)

    def contrasts(self, contrasts: Floats) -> Pooled:
        return _widen(super().contrasts(contrasts), self._shifts @ contrasts.T)

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        shifts = self._shifts @ gradients.mean(axis=0).T
        return _widen(super().functions(values, gradients), shifts)

    def covariance_matrix(self, contrasts: Floats) -> Floats:
        shifts = self._shifts @ contrasts.T
        return super().covariance_matrix(contrasts) + shifts.T @ shifts

    @cached_property
    def _shifts(self) -> Floats:
        """How far each doubtful term could move the coefficients, of shape (n_doubtful, n_params).

        The term's slopes s move by d, a share of the way to their estimates on the rows that
        check them. The other coefficients follow by their regression on those slopes, so that with
        the covariance V the whole shift is ``V[:, s] inv(V[s, s]) d``.
        """
        n_params = len(self.params)
        shifts = [np.zeros((0, n_params))]
        for doubtful in self._plan.strategy.doubtful_terms:
            is_slope = (self._plan.space.term_of == doubtful.term) & ~self.excluded
            if not is_slope.any():
                continue
            observed_slopes = self._refit_slopes(doubtful.rows, is_slope)
            if observed_slopes is None:
                continue

            distance = doubtful.share * (observed_slopes - self.params[is_slope])
            with_slopes = np.nan_to_num(super().covariance_matrix(np.eye(n_params)))[:, is_slope]
            among_slopes = with_slopes[is_slope]
            shifts.append(with_slopes @ np.linalg.lstsq(among_slopes, distance, rcond=None)[0])
        return np.vstack(shifts)

    def _refit_slopes(self, has_term: Mask, is_slope: Mask) -> Floats | None:
        """Return a term's slopes on the rows in `has_term`, or None if those cannot be fitted."""
        refits = []
        for union in self.estimates[:_MAX_REFITTED_DATA_SETS]:
            rows = union.sample.rows
            sample = replace(union.sample, rows=rows[has_term[rows]])
            try:
                refits.append(fit_union_model(self._plan, sample))
            except MamissError:
                return None
        return np.mean([refit.params[is_slope] for refit in refits], axis=0)


def _widen(pooled: Pooled, shifts: Floats) -> Pooled:
    """Add the squares of `shifts`, of shape (n_doubtful, n_quantities), to the variances."""
    return replace(pooled, se=np.hypot(pooled.se, np.linalg.norm(shifts, axis=0)))
