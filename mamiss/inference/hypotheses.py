"""Tests of linear hypotheses, returned as statsmodels returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..checks import listing
from ..exceptions import MamissError
from ..formula.grammar.constraints import linear_constraint
from .pooling import Inference


def _read(inference: Inference, hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    if not inference.has_errors:
        raise MamissError(
            "Box-constrained weights have no Buckland standard errors, and so no tests. "
            "Use fit(se='calibrated'), or the draws of bootstrap()."
        )
    return linear_constraint(hypothesis, names)


def t_test(inference: Inference, hypothesis: Any, names: Sequence[str]) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    rows, null = _read(inference, hypothesis, names)
    pooled = inference.contrasts(rows)
    statistic = (pooled.value - null) / pooled.se
    if inference.student:
        return ContrastResults(effect=pooled.value, sd=pooled.se, t=statistic, df_denom=pooled.df)
    return ContrastResults(
        effect=pooled.value, sd=pooled.se, statistic=statistic, distribution="norm"
    )


def wald_test(inference: Inference, hypothesis: Any, names: Sequence[str]) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    rows, null = _read(inference, hypothesis, names)
    cov, q, clusters = inference.matrix(rows), len(rows), inference.clusters
    if q > inference.design_df:
        raise MamissError(
            f"The survey has {inference.design_df:.0f} degrees of freedom, and cannot test {q} "
            "constraints jointly. Test fewer."
        )
    if q >= clusters:
        raise MamissError(
            f"{clusters} clusters can test at most {clusters - 1} constraints jointly, "
            f"not {q}. Test fewer, or use finer clusters."
        )
    scale = np.sqrt(np.maximum(np.diag(cov), 0))
    if not (scale > 0).all() or np.linalg.eigvalsh(cov / np.outer(scale, scale))[0] < 1e-12:
        idle = np.array(names)[rows.any(axis=0) & inference.unestimated]
        cause = f"no weighted candidate has {listing(idle)}" if len(idle) else "some repeat others"
        raise MamissError(
            f"The constraints have a singular covariance: {cause}. Remove those "
            "constraints, or put the terms that you want to test in always=."
        )
    z = (rows @ inference.params - null) / scale
    statistic = float(z @ np.linalg.solve(cov / np.outer(scale, scale), z))
    if inference.student:
        df = float(inference.contrasts(rows).df.min())
        if inference.covariance.survey is not None:  # Korn and Graubard's (1990) adjustment
            left = inference.design_df - q + 1
            statistic, df = statistic * left / inference.design_df, min(df, left)
        return ContrastResults(F=statistic / q, df_num=q, df_denom=df)
    return ContrastResults(statistic=statistic, distribution="chi2", df_denom=q, dist_args=(q,))
