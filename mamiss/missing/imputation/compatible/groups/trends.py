"""The imputer's Gibbs sampler for groups whose covariates have trends of their own.

In `slopes.py` the response has a slope for each group, such as a patient's own trend over time. An
incomplete covariate often has such trends too, and they may go with those of the response. Gaps
that were filled without them would shrink the covariate's coefficient. So its model gets two more
columns of the sampler's matrix ``self._Z``:

- The *course* is what the response's random slopes add within each group. It carries the part of
  the covariate's trend that goes with the response's.
- The *own trend* is a random slope of the covariate, which carries the rest. It is a standard
  normal number for each group, times the first of the response's regressors that can serve.

A variable cannot predict itself, so both leave out whatever the regressors read of the covariate.
Throughout, `j` is the covariate's position.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .....arrays import Floats, Ints
from ...features import columns_of
from ..continuous import Continuous
from ..discrete import Discrete
from .intercepts import draw_shifts, normal_log_density
from .slopes import Regressor, Sloped

# A column with a smaller standard deviation is rounding error.
_MIN_SD = 1e-8


@dataclass
class _Trends:
    """The two columns of one covariate.

    Attributes
    ----------
    regressors : list of Regressor
        Those of the response's random slopes, without the parts that read the covariate.
    course_column, own_column : int
        The positions of the course and of the own trend in the sampler's matrix.
    own_regressor : Regressor
        The regressor of the own trend.
    own_slopes : ndarray of shape (n_groups,)
        The present slopes of the own trend, before they are multiplied by their scale.
    """

    regressors: list[Regressor]
    course_column: int
    own_column: int
    own_regressor: Regressor
    own_slopes: Floats


class Trended(Sloped):
    """The Gibbs sampler whose covariates follow their groups' trends, as the response does."""

    def _further_columns(self, Z: Floats) -> list[Floats]:
        """Return the columns of `Sloped`, followed by each covariate's course and own trend."""
        new_columns = super()._further_columns(Z)
        self._trends: dict[int, _Trends] = {}
        for j in self._gaps:
            own_features = self._features.features_reading(self._passive.affected_by(j))
            own_columns = columns_of(list(own_features))
            regressors = [slope.regressor.without(own_columns) for slope in self._random_slopes]
            varying = [regressor for regressor in regressors if regressor.within(Z).std() > _MIN_SD]
            if j in self._group_level or not varying:
                continue

            first_column = Z.shape[1] + len(new_columns)
            own_regressor = varying[0]
            grouping = own_regressor.grouping
            trends = _Trends(
                regressors=regressors,
                course_column=first_column,
                own_column=first_column + 1,
                own_regressor=own_regressor,
                own_slopes=self._starting_own_slopes(Z, j, own_regressor),
            )
            self._trends[j] = trends
            course = self._course(Z, trends, scales=np.ones(len(regressors)))
            own_trend = trends.own_slopes[grouping.codes] * _standardized(own_regressor.within(Z))
            new_columns += [course, own_trend]
        return new_columns

    def _starting_own_slopes(self, Z: Floats, j: int, regressor: Regressor) -> Floats:
        """Return each group's slope in the covariate's observed values, with some noise."""
        is_observed = ~self._missing[:, j]
        score = _standardized(self._covariate_scores(j)[0][is_observed])
        return self._starting_slopes(regressor.grouping, regressor.evaluate(Z), score, is_observed)

    def _group_columns(self, j: int | None, columns: Ints) -> Ints:
        """Return the columns of a model, with those of its trends if it is a covariate's."""
        columns = super()._group_columns(j, columns)
        if j is None or j not in self._trends:
            return columns
        return np.r_[columns, self._trends[j].course_column, self._trends[j].own_column]

    def _redraw(self, j: int, columns: Ints, model: Continuous | Discrete) -> None:
        """Bring a covariate's trends up to date, and then draw its model and its gaps."""
        # In the first sweep, the model has no coefficients to draw the own trend from.
        if j in self._trends and self._sweeps > 1:
            trends = self._trends[j]
            if trends.own_column in columns:
                self._draw_own_trend(j, trends)
            course = self._course(self._Z, trends, self._relative_scales())
            self._replace_column(trends.course_column, course)
        super()._redraw(j, columns, model)

    def _replace_column(self, column: int, values: Floats) -> None:
        self._Z[:, column] = values
        self._gram[column] = self._gram[:, column] = values @ self._Z

    def _course(self, Z: Floats, trends: _Trends, scales: Floats) -> Floats:
        """Return the course, standardised, if the response's slopes have these scales."""
        course = np.zeros(len(Z))
        for slope, regressor, scale in zip(
            self._random_slopes, trends.regressors, scales, strict=True
        ):
            course += scale * slope.values[regressor.grouping.codes] * regressor.within(Z)
        return _standardized(course)

    def _relative_scales(self) -> Floats:
        """Return the scales of the response's slopes, as a vector of length one.

        If a row has several linear predictors, these are the scales on their leading component.
        """
        scales = np.vstack([self._params[slope.column] for slope in self._random_slopes])
        leading = np.linalg.svd(scales, full_matrices=False)[0][:, 0]
        return leading if (leading @ scales).sum() >= 0 else -leading

    def _draw_own_trend(self, j: int, trends: _Trends) -> None:
        """Move every group's slope in a covariate's model, given that model's coefficients."""
        grouping = trends.own_regressor.grouping
        # The regressor may read other variables, whose gaps have changed since the last sweep.
        x = _standardized(trends.own_regressor.within(self._Z))
        self._Z[:, trends.own_column] = trends.own_slopes[grouping.codes] * x

        _rows, row_loglike = self._covariate_loglike_along(j, trends.own_column)

        def log_posterior(shifts: Floats) -> Floats:
            loglikes = grouping.sums(row_loglike(shifts[grouping.codes] * x))
            return loglikes + normal_log_density(trends.own_slopes + shifts)

        shifts, _ = draw_shifts(log_posterior, grouping.n_groups, self._rng)
        trends.own_slopes = trends.own_slopes + shifts
        self._replace_column(trends.own_column, trends.own_slopes[grouping.codes] * x)


def _standardized(column: Floats) -> Floats:
    """Return a column in units of its standard deviation, or zeros if it has none."""
    sd = column.std()
    return column / sd if sd > _MIN_SD else np.zeros(len(column))
