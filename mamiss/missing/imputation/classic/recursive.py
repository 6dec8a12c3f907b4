"""Recursive regression imputation: GLMRI and GAMRI of Schomaker et al. (2010).

These are the imputers ``Impute("glm")`` and ``Impute("gam")``. Each *gap*, or missing cell, is
filled from a regression on the variables that its row has. The regression is fitted on the
complete rows, which are the *donors*. Rows with the fewest gaps come first, and a row becomes a
donor once it is filled. Cells that share a target and predictors share one fit, where the paper
refits after each cell.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Ints, Mask, members, standardize, without_repeats
from ....exceptions import MamissError
from ....fitting.algebra import independent
from ....fitting.family import Family
from ....fitting.shrinkage.smooth import N_KNOTS, fit_additive
from ....progress import beat
from ..draws import draw_classes, draw_within
from .layout import Slot, expand, expand_variable, variable_of_columns

_GAUSSIAN = Family.of("gaussian")
_POISSON = Family.of("poisson")
_BINOMIAL = Family.of("binomial")
# This ridge is a normal prior with standard deviation 5 on standardised slopes. It is too weak to
# matter unless the donors are separated.
_RIDGE = 1 / 25
# A log link would extrapolate without bound. So a predicted count is at most this round multiple
# of the donors' largest.
_MAX_COUNT_MULTIPLE = 2


def stages(missing: Mask) -> Iterator[tuple[Ints, Ints]]:
    """Yield the rows and variables of the gaps in the paper's order, a stage at a time.

    A stage takes the rows that have exactly some number of gaps, and fills one cell in each. That
    number runs upwards from one, and starts again until no gap is left.
    """
    missing = missing.copy()
    n_variables = missing.shape[1]
    while missing.any():
        for n_gaps in range(1, n_variables + 1):
            rows = np.flatnonzero(missing.sum(axis=1) == n_gaps)
            if len(rows):
                order, targets = _order_stage(missing[rows])
                yield rows[order], targets
                missing[rows[order], targets] = False


def _order_stage(missing: Mask) -> tuple[Ints, Ints]:
    """Return the order in which a stage visits its rows, and the variable that it fills in each.

    The next cell always belongs to the variable with the fewest gaps among the rows still waiting.
    """
    n_waiting_gaps = missing.sum(axis=0)
    rows_by_variable = [iter(np.flatnonzero(column).tolist()) for column in missing.T]
    target_of_row: dict[int, int] = {}
    while len(target_of_row) < len(missing):
        target = int(np.argmin(np.where(n_waiting_gaps > 0, n_waiting_gaps, np.inf)))
        row = next(i for i in rows_by_variable[target] if i not in target_of_row)
        target_of_row[row] = target
        n_waiting_gaps -= missing[row]
    return np.array(list(target_of_row)), np.array(list(target_of_row.values()))


def impute_recursive(
    values: Floats, slots: Sequence[Slot], rng: np.random.Generator | None, smooth: bool
) -> Floats:
    """Return a copy of the values in which regressions have filled every gap.

    Parameters
    ----------
    values : ndarray of shape (n_rows, n_variables)
        The variables, with codes for a categorical and NaN in the gaps.
    slots : sequence of Slot
        The kind of each variable.
    rng : Generator or None
        With a generator, the regressions' parameters and noise are drawn. Without one, the gaps
        get plain predictions.
    smooth : bool
        Whether numeric predictors get splines (GAMRI), or only slopes (GLMRI).
    """
    values = values.copy()
    is_missing = np.isnan(values)
    matrix = expand(values, slots)
    variable_of_column = variable_of_columns(slots)
    gets_spline = [smooth and slot.kind != "class" and not slot.is_linear for slot in slots]
    is_smooth_column = np.array(gets_spline, dtype=bool)[variable_of_column]

    for rows, target in _batches(is_missing):
        beat()
        slot = slots[target]
        is_predictor = ~is_missing[rows[0]][variable_of_column]
        is_donor = ~np.any(is_missing, axis=1)
        is_smooth = is_smooth_column[is_predictor]
        _check_donors(slot, is_donor, is_smooth)
        if slot.is_linear:
            is_smooth = np.zeros_like(is_smooth)

        donor_X = matrix[is_donor][:, is_predictor]
        new_X = matrix[rows][:, is_predictor]
        no_rounding_noise = np.zeros(donor_X.shape[1])
        is_independent = independent(standardize(donor_X)[0], no_rounding_noise)
        regression = _Regression(
            donor_X=donor_X[:, is_independent],
            new_X=new_X[:, is_independent],
            is_smooth=is_smooth[is_independent],
            rng=rng,
        )

        values[rows, target] = regression.impute(values[is_donor, target], slot)
        matrix[np.ix_(rows, variable_of_column == target)] = expand_variable(
            values[rows, target], slot
        )
        is_missing[rows, target] = False
    return values


def _batches(is_missing: Mask) -> Iterator[tuple[Ints, int]]:
    """Yield the rows of a stage that share a target and predictors, with that target variable.

    The caller must mark each batch's cells as filled in `is_missing` before it takes the next.
    """
    variables = np.arange(is_missing.shape[1])
    for rows, targets in stages(is_missing):
        is_target = targets[:, None] == variables
        _, batch_codes = without_repeats(np.hstack([is_missing[rows], is_target]))
        for batch in members(batch_codes):
            yield rows[batch], targets[batch[0]]


def _check_donors(target: Slot, is_donor: Mask, is_smooth: Mask) -> None:
    """Refuse a regression that would have no residual degree of freedom.

    `is_smooth` has an entry for each predictor, and marks those that get a spline.
    """
    n_spline_params = (N_KNOTS - 2) * is_smooth.sum()
    n_params = 1 + len(is_smooth) + n_spline_params
    n_donors = is_donor.sum()
    if n_donors <= n_params:
        raise MamissError(
            f"Too few donors to impute {target.name!r}: {n_donors:,} rows are "
            f"complete, and its model needs {n_params + 1:,}. Use Impute('smc'), which "
            "needs no complete row, or fewer variables."
        )


@dataclass(frozen=True)
class _Regression:
    """A regression that is fitted on the donors, and imputes one variable in some new rows.

    Attributes
    ----------
    donor_X : ndarray of shape (n_donors, n_predictors)
    new_X : ndarray of shape (n_new, n_predictors)
    is_smooth : ndarray of bool, shape (n_predictors,)
        The predictors that get a spline.
    rng : Generator or None
        Without one, the imputations are predictions.
    """

    donor_X: Floats
    new_X: Floats
    is_smooth: Mask
    rng: np.random.Generator | None

    def impute(self, y: Floats, slot: Slot) -> Floats:
        """Return a value for each new row, given the donors' values y of the target.

        A count gets a quasi-Poisson fit unless its slot is linear, and other numbers a normal one.
        """
        if y.min() == y.max():
            return np.full(len(self.new_X), y[0])
        if slot.kind == "class":
            return self._impute_class(y)

        is_count = slot.kind == "count"
        family = _POISSON if is_count and not slot.is_linear else _GAUSSIAN
        all_donors = np.ones(len(y), dtype=bool)
        mean, dispersion = self._predict(family, y, all_donors)

        if self.rng is None:
            return np.rint(mean) if is_count else mean
        if slot.is_limited and slot.domain is not None:
            variance = dispersion * family.variance(mean)
            return draw_within(mean, variance, slot.domain, self.rng)
        return self.rng.normal(mean, np.sqrt(dispersion))

    def _impute_class(self, y: Floats) -> Floats:
        """Return a level for each new row, from continuation-ratio logits.

        Each logit gives the probability of one level, given that it is none of those before it.
        """
        levels = np.unique(y)
        columns = []
        remaining = np.ones(len(self.new_X))
        for level in levels[:-1]:
            is_level = (y == level).astype(float)
            conditional, _ = self._predict(_BINOMIAL, is_level, is_fitted=y >= level)
            columns.append(remaining * conditional)
            remaining = remaining * (1 - conditional)
        probabilities = np.column_stack([*columns, remaining])

        if self.rng is None:
            return levels[probabilities.argmax(axis=1)]
        return levels[draw_classes(probabilities, self.rng).astype(int)]

    def _predict(self, family: Family, y: Floats, is_fitted: Mask) -> tuple[Floats, float]:
        """Fit y on some of the donors, and return the new rows' means and the dispersion.

        With a generator, the parameters are first drawn from their approximate posterior. That is
        a scaled inverse chi-square for the dispersion, and a normal for the coefficients.
        """
        X = self.donor_X[is_fitted]
        y = y[is_fitted]
        estimates_dispersion = not family.binomial
        ridge = 0.0 if family.linear else _RIDGE
        fit = fit_additive(family, X, y, self.is_smooth, ridge=ridge, quasi=estimates_dispersion)

        dispersion = 1.0
        if estimates_dispersion:
            residual_df = max(len(y) - fit.edf, 1.0)
            dispersion = fit.pearson / residual_df
            if self.rng is not None:
                dispersion *= residual_df / self.rng.chisquare(residual_df)

        params = fit.params
        if self.rng is not None:
            covariance = fit.inverse * dispersion
            variances, axes = np.linalg.eigh(covariance)
            params = params + axes @ self.rng.normal(0, np.sqrt(np.maximum(variances, 0)))

        eta = fit.matrix(self.new_X) @ params
        if family is _POISSON:
            eta = np.minimum(eta, np.log(_MAX_COUNT_MULTIPLE * y.max()))
        return family.link.mean(eta), dispersion
