"""The members that results share with those of statsmodels."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..candidates.context import MAX_CELLS
from ..exceptions import MamissError, warn
from ..inference import hypotheses
from ..inference.errors.calibrated import Withheld
from ..inference.errors.pooling import Inference, Pooled
from ..inference.identification.identified import Identification
from ..inference.prediction.averages import AveragePredictor
from ..inference.prediction.several import predictor_of
from ..planning.resolve import Setup
from ..progress import watched
from ..report.tables import on_scale
from .base import Results
from .column import flattened
from .random_effects import effects_by_level, variance_table


class RegressionResults(Results):
    """The coefficients of `ModelAverageResults`, with their errors and tests."""

    _predictor: AveragePredictor

    def __init__(self, model: Any, setup: Setup, inference: Inference) -> None:
        self._inference = inference
        self._identification = Identification(setup, inference)
        super().__init__(model, predictor_of(setup, inference, self._identification.aliasing))
        self._names = setup.dataset.layout.index

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    @cached_property
    def _coefficients(self) -> Pooled:
        """The coefficients with their errors. The first use says why, if those are withheld."""
        if isinstance(self._inference, Withheld):
            warn(self._inference.why_no_errors)
        return self._identification.reported(self._inference.coefficients)

    @cached_property
    def params(self) -> pd.Series:
        """The averaged coefficients; one that no weighted candidate has is zero.

        One that an empty cell, collinearity or separation leaves without an estimate is NaN.
        An ordinal model's thresholds follow its slopes. A multinomial model's are indexed by the
        level and the column.
        """
        return self._series(self._inference.params).mask(self._identification.lacking)

    @cached_property
    @watched("Standard errors")
    def bse(self) -> pd.Series:
        """The standard errors; calibrated ones include the distance from the union model."""
        return self._series(self._coefficients.se)

    @cached_property
    @watched("Standard errors")
    def tvalues(self) -> pd.Series:
        """The test statistics: those of the union model if calibrated, else ``params / bse``.

        With instruments, a calibrated statistic is the t that has the same p-value as the test.
        """
        return self._series(self._coefficients.statistic)

    @cached_property
    @watched("Standard errors")
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, which agree with `conf_int`."""
        return self._series(self._coefficients.pvalue)

    @cached_property
    def nobs(self) -> int:
        """The rows that entered a candidate's fit, the criterion or the balancing."""
        return int(self._inference.estimates[0].rows_used.sum())

    @cached_property
    def random_effects(self) -> pd.Series | dict[str, pd.DataFrame] | None:
        """Each level's likeliest random effects, given the average; None without any.

        One ``(1 | g)`` gives a Series. Anything more gives a frame for each grouping, by its
        name, with a row for each level and a column for each effect.
        """
        found = self._predictor.random_effects
        return None if found is None else effects_by_level(self._setup.dataset, found)

    @cached_property
    def variance_components(self) -> pd.DataFrame | None:
        """The averaged variances of the random effects, and their correlations; None without any.

        A row is a grouping and an effect, and a linear model's last is the residual. The
        columns are ``variance``, ``std``, and ``corr`` with each earlier effect of the grouping.
        """
        return variance_table(self._setup.plan.model, self._inference.estimates)

    @watched("Standard errors")
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        Calibrated limits are corrected for shrinkage, so they are centred on the estimates of the
        model with every term, and not on `params`. With instruments they hold however weak those
        are, and may be lopsided or infinite.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> res.conf_int(0.1).shape
        (4, 2)
        """
        limits = self._coefficients.interval(alpha)
        return pd.DataFrame(np.column_stack(limits), self._names)

    @watched("Standard errors")
    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix: the calibrated one, or else the revised one.

        Buckland's formula has no matrix form, so under it the diagonal is not
        ``bse ** 2``. Rows of coefficients that no weighted candidate has are then zero.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> res.cov_params().shape
        (4, 4)
        """
        p, columns = len(self._names), self._inference.covered
        if p * p > MAX_CELLS:
            raise MamissError(
                f"A covariance matrix of {p:,} coefficients is too large. Use t_test or "
                "wald_test for those that you need."
            )
        cov = np.zeros((p, p))
        cov[np.ix_(columns, columns)] = self._inference.matrix(
            1.0 * (columns[:, None] == np.arange(p))
        )
        lacking = self._identification.lacking
        cov[lacking] = cov[:, lacking] = np.nan
        return pd.DataFrame(cov, self._names, self._names)

    @watched("Standard errors")
    def t_test(self, r_matrix: Any) -> Any:
        """Test each linear constraint, in the same way as a coefficient.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels.

        Returns
        -------
        statsmodels ContrastResults

        Examples
        --------
        >>> res.t_test("x2 = x3").effect.shape
        (1,)
        """
        names = self._setup.dataset.layout.names
        return hypotheses.t_test(self._inference, r_matrix, names, self._identification)

    @watched("Standard errors")
    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear constraints jointly.

        A calibrated test is that of the model with every term; others use `cov_params`. It is
        chi-squared or, where `pvalues` use t, F with the fewest degrees of freedom that any one
        constraint has. With instruments, a calibrated test holds however weak those are, and its
        statistic is the F that has its p-value.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels ContrastResults

        Examples
        --------
        >>> bool(res.wald_test("x2 = 0, x3 = 0").pvalue < 0.01)
        True
        """
        names = self._setup.dataset.layout.names
        return hypotheses.wald_test(self._inference, r_matrix, names, self._identification)

    @watched("Standard errors")
    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """The coefficients as a tidy table.

        Parameters
        ----------
        alpha : float
        eform : bool
            Give odds ratios (logit link), rate ratios (log link) or hazard ratios.

        Returns
        -------
        DataFrame
            ``weight`` is that of the candidates which estimate the coefficient.
            Where it is zero, only calibrated errors give the other columns a value.

        Examples
        --------
        >>> list(res.summary_frame())
        ['coef', 'std_err', 'statistic', 'p_value', 'ci_lower', 'ci_upper', 'weight']
        """
        return self._frame(self._coefficients, alpha, eform)

    def _frame(self, coefficients: Pooled, alpha: float, eform: bool) -> pd.DataFrame:
        coefficients = self._identification.reported(coefficients)
        frame = coefficients.frame(alpha, self._names, self._inference.inclusion)
        return on_scale(frame, self._setup.plan.model.response_scale.of_coefficients, eform)

    # maketables finds these by name, so neither package imports the other.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame = pd.concat([self.summary_frame().iloc[:, :-1], self.conf_int(0.1)], axis=1)
        columns = ["b", "se", "t", "p", "ci95l", "ci95u", "ci90l", "ci90u"]
        return flattened(frame).set_axis(columns, axis=1)[~self._inference.unestimated]

    @property
    def __maketables_depvar__(self) -> str:
        return self.model.endog_names

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(effect.name for effect in self._setup.dataset.effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self._inference.label}

    def __maketables_stat__(self, key: str) -> Any:
        return {"N": self.nobs, "se_type": self._inference.label}.get(key)
