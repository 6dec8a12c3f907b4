"""What the incomplete rows added to the precision of a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...exceptions import MamissError
from ...missing.sample import Sample
from ...missing.unweighted import DROP
from ...pipeline import union_of
from ...planning.resolve import Setup
from .calibrated import Calibrated
from .pooling import Inference


def precision_gains(setup: Setup, calibration: Inference) -> Floats | None:
    """Return (p,) by what share the incomplete rows raised the precision of each coefficient.

    It compares the variances of the model with every term under the fit's strategy, and on the
    complete rows alone. The result is None if the strategy does not use the incomplete rows for
    that model, or if either fit is impossible.
    """
    plan, design = setup.plan, setup.dataset.design
    uses_all_rows = plan.strategy.balances or plan.strategy.imputes
    if not (uses_all_rows and isinstance(calibration, Calibrated)) or design.complete.all():
        return None
    dropping = replace(plan, strategy=DROP)
    complete_rows = replace(Sample.plain(plan.model, design), rows=np.flatnonzero(design.complete))
    try:
        dropped = Calibrated(dropping, [union_of(dropping, complete_rows)], calibration.covariance)
        ratios = dropped.coefficients.tested.se / calibration.coefficients.tested.se
    except (MamissError, np.linalg.LinAlgError):
        return None
    return ratios**2 - 1


def median_gain(setup: Setup, gains: Floats | None) -> float:
    """Return the median of the slopes' gains in precision, or NaN if there are none."""
    if gains is None:
        return np.nan
    space = setup.plan.space
    of_slopes = gains[(space.term_of != space.intercept) & np.isfinite(gains)]
    return float(np.median(of_slopes)) if len(of_slopes) else np.nan
