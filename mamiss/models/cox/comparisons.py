"""Finding the sets of rows that a Cox model compares with each other.

The partial likelihood compares only rows that are at risk at the same time of events, in the same
stratum. Rows that no chain of such comparisons links might as well be in different strata. That
happens where every follow-up is split at one time, and for a row that is never at risk of an event.
A column that is constant within each linked set, such as a dummy for the later period, has no
estimate.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, Mask, compact_codes


def linked_sets(strata: Ints, start: Floats | None, stop: Floats, has_event: Mask) -> Ints:
    """Return the code of each row's linked set. A row that is never at risk has one to itself.

    All the arguments have the shape (n_rows,). A row is at risk after any `start`, up to and at its
    `stop`. If that is NaN, it is never at risk.
    """
    n_rows = len(stop)
    if start is None:
        start = np.full(n_rows, -np.inf)
    is_observed = ~np.isnan(stop)

    # One integer key sorts by stratum, and then by time.
    times, time_ranks = np.unique(np.r_[start, stop], return_inverse=True)
    stratum_keys = strata.astype(np.int64) * len(times)
    start_keys = stratum_keys + time_ranks[:n_rows]
    stop_keys = stratum_keys + time_ranks[n_rows:]
    event_keys = np.unique(stop_keys[has_event & is_observed])

    # A row is at risk at the times of events from its `first` to its `last`, and links those.
    first = np.searchsorted(event_keys, start_keys, side="right")
    last = np.searchsorted(event_keys, stop_keys, side="right") - 1
    is_at_risk = is_observed & (first <= last)
    n_times = len(event_keys)
    n_entries = np.bincount(first[is_at_risk], minlength=n_times)
    n_exits = np.bincount(last[is_at_risk], minlength=n_times)
    is_linked_to_next = np.cumsum(n_entries - n_exits) > 0
    set_of_time = np.r_[0, np.cumsum(~is_linked_to_next)]

    own_sets = n_times + np.arange(n_rows)
    return compact_codes(np.where(is_at_risk, set_of_time[first], own_sets))
