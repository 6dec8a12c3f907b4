"""Tests of linear hypotheses, for the results' ``t_test``, ``wald_test`` and ``f_test``.

A hypothesis is a set of constraints ``contrasts @ params = nulls``, and the tests are returned as
statsmodels returns them. Under *calibrated* errors, the default, what is tested is the estimate of
the *union model*, which has every term, since the average itself is shrunk towards zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from ..arrays import Floats
from ..checks import listing
from ..exceptions import MamissError
from ..formula.grammar.constraints import linear_constraint
from .errors.calibrated import Calibrated, source_of_errors
from .errors.pooling import SMALLEST_PVALUE, Inference, Pooled
from .identification.identified import Identification
from .weak import likelihood_ratio

# A correlation matrix with an eigenvalue below this is singular, but for rounding.
_SINGULAR_EIGENVALUE = 1e-12


class ContrastTests(ContrastResults):
    """Tests of single contrasts, whose intervals need not be centred on their estimates."""

    def __init__(self, pooled: Pooled, nulls: Floats, uses_t: bool) -> None:
        statistics, _ = pooled.test(nulls)
        if uses_t:
            super().__init__(effect=pooled.value, sd=pooled.se, t=statistics, df_denom=pooled.df)
        else:
            super().__init__(
                effect=pooled.value, sd=pooled.se, statistic=statistics, distribution="norm"
            )
        self._pooled = pooled

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return the lower and the upper limit of each contrast, as two columns."""
        return np.column_stack(self._pooled.interval(alpha))


def t_test(
    inference: Inference, hypothesis: Any, names: Sequence[str], identification: Identification
) -> ContrastTests:
    """Test each constraint of a hypothesis on its own. `names` are those of the coefficients."""
    contrasts, nulls = _parse_hypothesis(inference, hypothesis, names)
    pooled = inference.contrasts(contrasts)
    lacks_estimate = identification.warn_of_hypotheses(contrasts)
    pooled = pooled.without(lacks_estimate)
    return ContrastTests(pooled, nulls, uses_t=bool(np.isfinite(pooled.df).any()))


def wald_test(
    inference: Inference, hypothesis: Any, names: Sequence[str], identification: Identification
) -> ContrastResults:
    """Test the constraints of a hypothesis jointly. `names` are those of the coefficients.

    The test is chi-square if every constraint has infinite degrees of freedom. Otherwise it is an
    F test, with the fewest degrees of freedom that any constraint has. In a survey with d degrees
    of freedom, the statistic of q constraints is multiplied by ``(d - q + 1) / d``.
    """
    contrasts, nulls = _parse_hypothesis(inference, hypothesis, names)
    n_constraints = len(contrasts)
    _check_degrees_of_freedom(inference, n_constraints)
    identification.require_hypotheses(contrasts)
    _check_standard_errors(inference, contrasts, names)

    statistic = _wald_statistic(inference, contrasts, nulls, names)
    df = float(inference.contrasts(contrasts).df.min())
    if np.isinf(df):
        # statsmodels reads the degrees of freedom of a chi-square from `df_denom`.
        return ContrastResults(
            statistic=statistic,
            distribution="chi2",
            df_denom=n_constraints,
            dist_args=(n_constraints,),
        )

    if isinstance(inference, Calibrated) and inference.reduced_form is not None:
        statistic = _weak_instrument_statistic(
            inference, contrasts, nulls, wald_statistic=statistic, df=df
        )

    if inference.covariance.survey is not None:
        # This is the adjusted Wald test of Korn and Graubard (1990).
        adjusted_df = inference.design_df - n_constraints + 1
        statistic *= adjusted_df / inference.design_df
        df = min(df, adjusted_df)
    return ContrastResults(F=statistic / n_constraints, df_num=n_constraints, df_denom=df)


def f_test(
    inference: Inference, hypothesis: Any, names: Sequence[str], identification: Identification
) -> ContrastResults:
    """Return `wald_test` as an F test.

    Where that test is chi-square, the denominator gets the residual degrees of freedom, or one less
    than the number of any clusters, as in statsmodels.
    """
    test = wald_test(inference, hypothesis, names, identification)
    if test.distribution == "F":
        return test

    tested = source_of_errors(inference)
    n_constraints = test.df_denom
    df = min(tested.complete_df, tested.n_clusters - 1)
    return ContrastResults(F=test.statistic / n_constraints, df_num=n_constraints, df_denom=df)


def _parse_hypothesis(
    inference: Inference, hypothesis: Any, names: Sequence[str]
) -> tuple[Floats, Floats]:
    """Return the contrasts, of shape (n_constraints, n_params), and their null values."""
    if not inference.has_errors:
        raise MamissError(f"This fit has no tests. {inference.why_no_errors}")
    return linear_constraint(hypothesis, names)


def _wald_statistic(
    inference: Inference, contrasts: Floats, nulls: Floats, names: Sequence[str]
) -> float:
    """Return ``d' inv(V) d``, where d is ``contrasts @ params - nulls`` and V its covariance."""
    tested = source_of_errors(inference)
    covariance = tested.covariance_matrix(contrasts)
    se = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not (se > 0).all():
        raise _singular_covariance_error(inference, contrasts, names)

    # Working with correlations keeps the units of the variables out of the check.
    correlation = covariance / np.outer(se, se)
    if np.linalg.eigvalsh(correlation)[0] < _SINGULAR_EIGENVALUE:
        raise _singular_covariance_error(inference, contrasts, names)

    z = (contrasts @ tested.params - nulls) / se
    return float(z @ np.linalg.solve(correlation, z))


def _weak_instrument_statistic(
    inference: Calibrated, contrasts: Floats, nulls: Floats, wald_statistic: float, df: float
) -> float:
    """Return a statistic that replaces the Wald statistic, and allows for weak instruments.

    It is the value for which the F test, with `df` in its denominator, has the p-value of the
    conditional likelihood-ratio test.
    """
    reduced_form = inference.reduced_form
    assert reduced_form is not None
    n_constraints = len(contrasts)
    if n_constraints == 1:
        t_statistics, _ = inference.contrasts(contrasts).test(nulls)
        return float(t_statistics[0] ** 2)

    # The test takes many hypotheses at once, so the arrays gain an axis of length one.
    moments = reduced_form.moments(
        contrasts[None], nulls[None], extra_variances=np.zeros((1, n_constraints))
    )
    max_df = inference.df_without_imputation(contrasts).min(keepdims=True)
    (pvalue,) = likelihood_ratio.pvalues(
        reduced_form, moments, complete_df=inference.union.complete_df, max_df=max_df
    )

    # For a statistic W, df / (df + W) has a beta distribution whose lower tail is the upper tail of
    # F. Inverting that keeps the precision of small p-values.
    beta_quantile = special.betaincinv(df / 2, n_constraints / 2, max(pvalue, SMALLEST_PVALUE))
    statistic = float(df * (1 / beta_quantile - 1))

    if inference.wald_share > 0:
        # The instruments disagree, so the Wald region, with its radius scaled by that share, is
        # accepted too.
        return min(statistic, wald_statistic / inference.wald_share**2)
    return statistic


def _check_degrees_of_freedom(inference: Inference, n_constraints: int) -> None:
    """Refuse more constraints than the survey's units or the clusters can test jointly."""
    if n_constraints > inference.design_df:
        raise MamissError(
            f"The survey has {inference.design_df:.0f} degrees of freedom, and cannot test "
            f"{n_constraints} constraints jointly. Test fewer."
        )
    if n_constraints >= inference.n_clusters:
        raise MamissError(
            f"{inference.n_clusters} clusters can test at most {inference.n_clusters - 1} "
            f"constraints jointly, not {n_constraints}. Test fewer, or use finer clusters."
        )


def _check_standard_errors(inference: Inference, contrasts: Floats, names: Sequence[str]) -> None:
    """Refuse a joint test in which some constraint has no valid standard error."""
    is_unsupported = inference.unsupported(contrasts)
    if is_unsupported.any():
        is_involved = np.any(contrasts[is_unsupported], axis=0)
        raise MamissError(
            f"A constraint on {listing(np.array(names)[is_involved])} has no valid standard "
            "error, because it rests on one row or group or on unsettled imputations, or has no "
            "estimate in the model with all terms. Leave it out of the test."
        )


def _singular_covariance_error(
    inference: Inference, contrasts: Floats, names: Sequence[str]
) -> MamissError:
    is_involved = np.any(contrasts, axis=0)
    unestimated_names = np.array(names)[is_involved & inference.unestimated]
    if len(unestimated_names) > 0:
        cause = f"no weighted candidate has {listing(unestimated_names)}"
    else:
        cause = "some of them follow from the others"
    return MamissError(
        f"The constraints have a singular covariance: {cause}. Remove those constraints, or put "
        "the terms that you want to test in always=."
    )
