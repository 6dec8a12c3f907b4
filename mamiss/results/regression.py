"""The coefficients of a model average, with their standard errors, tests and intervals.

These are the members that the results share with those of statsmodels. They label what two objects
compute. An `Inference` holds the averages of all the imputations, or the only average, and pools
them. An `Identification` knows which coefficients the data cannot estimate, and those become NaN.

The *union model* has every term of any candidate. Under *calibrated* errors, which are the default,
tests and intervals are those of the union model, so that the shrinkage of the average does not bias
them. If that model cannot be fitted, the errors are *withheld*.
"""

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
from ..progress import shows_progress
from ..report.tables import as_ratios_if_eform, ratio_name
from .base import Results
from .column import with_flat_index
from .random_effects import effects_by_level, variance_table


class RegressionResults(Results):
    """The part of `ModelAverageResults` that gives the coefficients, their errors and tests."""

    _predictor: AveragePredictor

    def __init__(self, model: Any, setup: Setup, inference: Inference) -> None:
        self._inference = inference
        self._identification = Identification(setup, inference)
        predictor = predictor_of(setup, inference, self._identification.aliasing)
        super().__init__(model, predictor)
        self._param_index = setup.dataset.layout.index

    def _labelled(self, values: Floats) -> pd.Series:
        """Return a copy of one value for each coefficient, labelled by the coefficients' names."""
        return pd.Series(values, index=self._param_index, copy=True)

    def _labelled_where_identified(self, values: Floats) -> pd.Series:
        """Return labelled values, with NaN for the coefficients that the data cannot estimate."""
        return self._labelled(values).mask(self._identification.lacks_estimate)

    @cached_property
    def _coefficients(self) -> Pooled:
        """Return the coefficients with their errors, and warn on first use if there are none."""
        if isinstance(self._inference, Withheld):
            warn(self._inference.why_no_errors)
        return self._identification.reported(self._inference.coefficients)

    @cached_property
    def params(self) -> pd.Series:
        """Return the averaged coefficients.

        A coefficient that no weighted candidate has is zero. One that an empty cell, collinearity
        or separation leaves without an estimate is NaN. An ordinal model's thresholds follow its
        slopes. A multinomial model's coefficients are indexed by the level and the column.
        """
        return self._labelled_where_identified(self._inference.params)

    @cached_property
    @shows_progress("Standard errors")
    def bse(self) -> pd.Series:
        """Return the standard errors of `params`.

        Calibrated ones are ``sqrt(se_u ** 2 + (u - params) ** 2)``, where the model with every
        term has the estimates u and the standard errors se_u.
        """
        return self._labelled(self._coefficients.se)

    @cached_property
    @shows_progress("Standard errors")
    def tvalues(self) -> pd.Series:
        """Return the statistics of the tests that each coefficient is zero.

        Calibrated statistics are those of the model with every term, and others are
        ``params / bse``. With instruments, a calibrated statistic is the t that has the same
        p-value as the test.
        """
        return self._labelled(self._coefficients.statistic)

    @cached_property
    @shows_progress("Standard errors")
    def pvalues(self) -> pd.Series:
        """Return the two-sided p-values of `tvalues`, which agree with `conf_int`."""
        return self._labelled(self._coefficients.pvalue)

    @cached_property
    def nobs(self) -> int:
        """Return the number of rows that entered a candidate's fit, the criterion or balancing."""
        return int(self._inference.estimates[0].rows_used.sum())

    @cached_property
    def random_effects(self) -> pd.Series | dict[str, pd.DataFrame] | None:
        """Return each level's conditional modes: its likeliest effects, given the average.

        A single ``(1 | g)`` gives a Series. Anything more gives a dict with a frame for each
        grouping, which has a row for each level and a column for each effect. A model without
        random effects gives None.
        """
        effects = self._predictor.random_effects
        if effects is None:
            return None
        return effects_by_level(self._setup.dataset, effects)

    @cached_property
    def variance_components(self) -> pd.DataFrame | None:
        """Return the averaged variances of the random effects, and their correlations.

        Each row is one effect of one grouping, and a linear model's last row is the residual. The
        columns are ``variance``, ``std``, and ``corr`` with each earlier effect of the grouping.
        A model without random effects gives None.
        """
        return variance_table(self._setup.plan.model, self._inference.estimates)

    @shows_progress("Standard errors")
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence limits for the coefficients.

        Calibrated limits are corrected for shrinkage, so they are centred on the estimates of the
        model with every term, and not on `params`. With instruments they hold however weak those
        are, and may be asymmetric or infinite.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.

        Examples
        --------
        >>> res.conf_int(0.1).shape
        (4, 2)
        """
        limits = self._coefficients.interval(alpha)
        return pd.DataFrame(np.column_stack(limits), index=self._param_index)

    @shows_progress("Standard errors")
    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        It is the calibrated one, or else that of ``se="revised"``. Buckland's formula has no matrix
        form, so under it the diagonal is not ``bse ** 2``. Rows of coefficients that no weighted
        candidate has are then zero.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> res.cov_params().shape
        (4, 4)
        """
        index = self._param_index
        n_params = len(index)
        if n_params * n_params > MAX_CELLS:
            raise MamissError(
                f"A covariance matrix of {n_params:,} coefficients is too large. Use t_test or "
                "wald_test for those that you need."
            )

        # The inference has variances for some coefficients only. Each contrast picks one of them.
        covered = self._inference.covered_columns
        contrasts = (covered[:, None] == np.arange(n_params)).astype(float)
        covariance = np.zeros((n_params, n_params))
        covariance[np.ix_(covered, covered)] = self._inference.covariance_matrix(contrasts)

        lacks_estimate = self._identification.lacks_estimate
        covariance[lacks_estimate, :] = np.nan
        covariance[:, lacks_estimate] = np.nan
        return pd.DataFrame(covariance, index=index, columns=index)

    @shows_progress("Standard errors")
    def t_test(self, r_matrix: Any) -> Any:
        """Test each linear constraint, in the same way as a coefficient.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, as in statsmodels.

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

    @shows_progress("Standard errors")
    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear constraints jointly.

        A calibrated test is that of the model with every term, and others use `cov_params`. The
        statistic is chi-squared or, where `pvalues` use t, F with the fewest degrees of freedom
        that any one constraint has. With instruments, a calibrated test holds however weak those
        are, and its statistic is the F that has its p-value.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, as in statsmodels.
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

    @shows_progress("Standard errors")
    def f_test(self, r_matrix: Any) -> Any:
        """Test linear constraints jointly, by an F statistic.

        It is `wald_test`, wherever that is an F test. Elsewhere the chi-squared statistic is
        divided by the number of constraints, and the denominator has the residual degrees of
        freedom, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, as in statsmodels.

        Returns
        -------
        statsmodels ContrastResults
            It has ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.

        Examples
        --------
        >>> int(res.f_test("x2 = 0, x3 = 0").df_num)
        2
        """
        names = self._setup.dataset.layout.names
        return hypotheses.f_test(self._inference, r_matrix, names, self._identification)

    @shows_progress("Standard errors")
    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """Return a table of the coefficients, with their errors, tests and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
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
        return self._coefficient_frame(self._coefficients, alpha, eform)

    def _coefficient_frame(self, coefficients: Pooled, alpha: float, eform: bool) -> pd.DataFrame:
        """Return the table of `summary_frame` for these coefficients.

        A caller whose own notes say why errors are withheld passes those of the inference, and so
        avoids the warning of `_coefficients`.
        """
        coefficients = self._identification.reported(coefficients)
        frame = coefficients.frame(alpha, self._param_index, self._inference.inclusion)
        link = self._setup.plan.model.response_scale.coefficient_scale_name
        return as_ratios_if_eform(frame, link, eform)

    def _ratio_name(self) -> str:
        """Return what exponentiated coefficients are called, and refuse a link without ratios."""
        return ratio_name(self._setup.plan.model.response_scale.coefficient_scale_name)

    # The package maketables finds the members below by name, so neither package imports the other.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """Return the estimated coefficients, with their 95% and 90% limits."""
        with_95_limits = self.summary_frame().drop(columns="weight")
        frame = pd.concat([with_95_limits, self.conf_int(alpha=0.1)], axis=1)

        maketables_names = ["b", "se", "t", "p", "ci95l", "ci95u", "ci90l", "ci90u"]
        frame = with_flat_index(frame).set_axis(maketables_names, axis=1)
        return frame[~self._inference.unestimated]

    @property
    def __maketables_depvar__(self) -> str:
        return self.model.endog_names

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """Return the absorbed effects as in "firm+year", or None if there are none."""
        names = "+".join(effect.name for effect in self._setup.dataset.effects)
        if not names:
            return None
        return names

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self._inference.label}

    def __maketables_stat__(self, key: str) -> Any:
        statistics = {"N": self.nobs, "se_type": self._inference.label}
        return statistics.get(key)
