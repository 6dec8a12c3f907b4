"""How much the incomplete rows added to the precision of a fit, for its summary and diagnostics.

The comparison is made in the *union model*, which has every term, so that the weights of the
average do not enter it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...exceptions import MamissError
from ...missing.sample import Sample
from ...missing.unweighted import DROP
from ...pipeline import fit_union_model
from ...planning.resolve import Setup
from .calibrated import Calibrated
from .pooling import Inference


def precision_gains(setup: Setup, calibration: Inference) -> Floats | None:
    """Return the share by which the incomplete rows raised the precision of each coefficient.

    The gain is the union model's variance on the complete rows alone, divided by its variance
    under the fit's strategy for missing values, minus one. The result is None if the strategy does
    not use the incomplete rows for that model, or if either fit is impossible.
    """
    plan = setup.plan
    design = setup.dataset.design
    uses_incomplete_rows = plan.strategy.balances or plan.strategy.imputes
    if not uses_incomplete_rows or not isinstance(calibration, Calibrated):
        return None
    if design.complete.all():
        return None

    complete_case_plan = replace(plan, strategy=DROP)
    complete_cases = replace(
        Sample.unweighted(plan.model, design), rows=np.flatnonzero(design.complete)
    )
    try:
        union = fit_union_model(complete_case_plan, complete_cases)
        on_complete_cases = Calibrated(complete_case_plan, [union], calibration.covariance)
        se_ratios = on_complete_cases.coefficients.tested.se / calibration.coefficients.tested.se
    except (MamissError, np.linalg.LinAlgError):
        return None
    return se_ratios**2 - 1


def median_gain(setup: Setup, gains: Floats | None) -> float:
    """Return the median of the slopes' gains in precision, or NaN if there are none."""
    if gains is None:
        return np.nan

    space = setup.plan.space
    is_slope = space.term_of != space.intercept
    slope_gains = gains[is_slope & np.isfinite(gains)]
    if len(slope_gains) == 0:
        return np.nan
    return float(np.median(slope_gains))
