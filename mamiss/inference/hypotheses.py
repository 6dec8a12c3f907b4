"""Tests of linear hypotheses, returned as statsmodels returns them."""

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
from .errors.calibrated import Calibrated
from .errors.pooling import Inference, Pooled
from .identification.identified import Identification
from .weak import likelihood_ratio


class ContrastTests(ContrastResults):
    """Tests of single contrasts, whose intervals need not be centred on their estimates."""

    def __init__(self, pooled: Pooled, null: Floats, student: bool) -> None:
        statistic = pooled.test(null)[0]
        if student:
            super().__init__(effect=pooled.value, sd=pooled.se, t=statistic, df_denom=pooled.df)
        else:
            super().__init__(
                effect=pooled.value, sd=pooled.se, statistic=statistic, distribution="norm"
            )
        self._pooled = pooled

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return the lower and the upper limit of each contrast, as two columns."""
        return np.column_stack(self._pooled.interval(alpha))


def _read(inference: Inference, hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    if not inference.has_errors:
        raise MamissError(f"This fit has no tests. {inference.why_no_errors}")
    return linear_constraint(hypothesis, names)


def t_test(
    inference: Inference, hypothesis: Any, names: Sequence[str], known: Identification
) -> ContrastTests:
    """Test each constraint on its own."""
    rows, null = _read(inference, hypothesis, names)
    pooled = inference.contrasts(rows).without(known.warn_of_hypotheses(rows))
    return ContrastTests(pooled, null, student=bool(np.isfinite(pooled.df).any()))


def wald_test(
    inference: Inference, hypothesis: Any, names: Sequence[str], known: Identification
) -> ContrastResults:
    """Test the constraints jointly. A calibrated test is that of the union model."""
    rows, null = _read(inference, hypothesis, names)
    count = len(rows)
    _check_degrees_of_freedom(inference, count)
    known.require_hypotheses(rows)
    tested = inference.union if isinstance(inference, Calibrated) else inference
    if (unsupported := inference.unsupported(rows)).any():
        raise MamissError(
            f"A constraint on {listing(np.array(names)[rows[unsupported].any(axis=0)])} has no "
            "valid standard error, because it rests on one row or group or on unsettled "
            "imputations, or has no estimate in the model with all terms. Leave it out of the test."
        )

    covariance = tested.matrix(rows)
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not (scale > 0).all() or np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < 1e-12:
        idle = np.array(names)[rows.any(axis=0) & inference.unestimated]
        cause = f"no weighted candidate has {listing(idle)}" if len(idle) else "some repeat others"
        raise MamissError(
            f"The constraints have a singular covariance: {cause}. Remove those "
            "constraints, or put the terms that you want to test in always=."
        )
    z = (rows @ tested.params - null) / scale
    statistic = float(z @ np.linalg.solve(covariance / np.outer(scale, scale), z))

    df = float(inference.contrasts(rows).df.min())
    if np.isinf(df):
        return ContrastResults(
            statistic=statistic, distribution="chi2", df_denom=count, dist_args=(count,)
        )
    if isinstance(inference, Calibrated) and inference.reduced_form is not None:
        statistic = _with_instruments(inference, rows, null, statistic, df)
    if inference.covariance.survey is not None:  # Korn and Graubard's (1990) adjustment
        left = inference.design_df - count + 1
        statistic *= left / inference.design_df
        df = min(df, left)
    return ContrastResults(F=statistic / count, df_num=count, df_denom=df)


def _with_instruments(
    inference: Calibrated, rows: Floats, null: Floats, wald: float, df: float
) -> float:
    """Return, in place of the `wald` statistic, one that allows for weak instruments."""
    form, pooled, count = inference.reduced_form, inference.contrasts(rows), len(rows)
    assert form is not None
    if count == 1:
        return float(pooled.test(null)[0][0] ** 2)
    moments = form.moments(rows[None], null[None], np.zeros((1, count)))
    most_df = inference.most_df(rows, pooled).min(keepdims=True)
    pvalue = likelihood_ratio.pvalues(form, moments, inference.union.complete_df, most_df)[0]
    # The upper tail of F is the lower tail of a beta, whose inverse keeps small p-values.
    unexplained = special.betaincinv(df / 2, count / 2, max(pvalue, 1e-300))
    statistic = float(df * (1 / unexplained - 1))
    return min(statistic, wald / inference.wald_share**2) if inference.wald_share else statistic


def _check_degrees_of_freedom(inference: Inference, constraints: int) -> None:
    if constraints > inference.design_df:
        raise MamissError(
            f"The survey has {inference.design_df:.0f} degrees of freedom, and cannot test "
            f"{constraints} constraints jointly. Test fewer."
        )
    if constraints >= inference.clusters:
        raise MamissError(
            f"{inference.clusters} clusters can test at most {inference.clusters - 1} constraints "
            f"jointly, not {constraints}. Test fewer, or use finer clusters."
        )
