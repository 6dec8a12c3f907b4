"""The baseline hazards of a Cox model, as an exported file holds them.

A fit has one baseline, or one for each imputation. A row's survival curve is the mean of the curves
that they give.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..spec.protocols import SurvivalCurves
from .file import as_lists, read_array, read_number

# A round figure below 709, where exp overflows. An infinite hazard ratio would give NaN before the
# first event, where the cumulative hazard is zero.
_MAX_LOG_HAZARD_RATIO = 500


def describe_curves(
    curves: SurvivalCurves, file_coefficients: Callable[[Floats], Floats]
) -> dict[str, Any]:
    """Return a file's entries for the baselines, and for each stratum's longest follow-up.

    `file_coefficients` turns the fit's coefficients into those of the file's columns.
    """
    baselines = []
    for params, reference_eta, steps_by_stratum in curves.steps():
        strata = [
            {"times": as_lists(times), "hazards": as_lists(hazards)}
            for times, hazards in steps_by_stratum
        ]
        coefficients = as_lists(file_coefficients(params))
        baselines.append({"coefficients": coefficients, "level": reference_eta, "strata": strata})

    longest_follow_up = curves.longest[:-1]  # the last entry stands for a new stratum
    return {"baselines": baselines, "longest": as_lists(longest_follow_up)}


@dataclass(frozen=True)
class StoredBaseline:
    """One baseline, which has a step function of time for each stratum.

    Attributes
    ----------
    coefficients : ndarray of shape (n_columns,)
        The coefficients with which it was estimated.
    reference_eta : float
        The linear predictor of a row whose cumulative hazard is that in `steps`.
    steps : sequence of (times, cumulative_hazards)
        For each stratum, the rising times of its steps, and the cumulative hazard from each time
        on. The hazards have one more entry in front, which is the zero before the first step.
    """

    coefficients: Floats
    reference_eta: float
    steps: Sequence[tuple[Floats, Floats]]

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any], n_columns: int, n_strata: int) -> StoredBaseline:
        coefficients = read_array(entry, "coefficients", shape=(n_columns,))
        steps = []
        for stratum in entry["strata"]:
            times = read_array(stratum, "times", shape=(None,))
            cumulative_hazards = read_array(stratum, "hazards", shape=(len(times),))
            steps.append((times, np.r_[0.0, cumulative_hazards]))
        if len(steps) != n_strata:
            raise ValueError("a baseline lacks a stratum")
        return cls(coefficients, read_number(entry, "level"), steps)

    def survival(self, eta: Floats, strata: Ints, times: Floats) -> Floats:
        """Return ``exp(-H(t) exp(eta - reference_eta))``, of shape (n_rows, n_times).

        H is the cumulative hazard of each row's stratum.
        """
        distinct_strata, stratum_codes = np.unique(strata, return_inverse=True)
        hazards_by_stratum = []
        for stratum in distinct_strata:
            step_times, step_hazards = self.steps[stratum]
            n_steps_taken = np.searchsorted(step_times, times, side="right")
            hazards_by_stratum.append(step_hazards[n_steps_taken])
        cumulative_hazards = np.array(hazards_by_stratum)[stratum_codes]

        hazard_ratios = np.exp(np.minimum(eta - self.reference_eta, _MAX_LOG_HAZARD_RATIO))
        return np.exp(-hazard_ratios[:, None] * cumulative_hazards)
