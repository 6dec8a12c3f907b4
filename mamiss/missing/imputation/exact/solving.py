"""Finding the value of a variable that gives a term a wanted value."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....arrays import Floats, Ints, chunks
from ..domains import Domain

_POINTS, _ROUNDS = 17, 10


def solve(
    function: Callable[[Ints, Floats], Floats],
    target: Floats,
    column: Floats,
    domain: Domain,
    rng: np.random.Generator,
) -> Floats:
    """(g,) possible values at which `function` is nearest to `target`; any one, if several are.

    `function` takes some of the g places and trial values (places or 1, K). It gives NaN
    where it is undefined. `column` holds the variable's observed values.
    """
    start = domain.support
    if start is None:
        quantiles = np.nanquantile(column, np.linspace(0, 1, 64), method="nearest")
        start = np.unique([*quantiles, *domain.reach])
    found = np.empty(len(target))
    for part in chunks(len(target), len(start)):
        places = np.arange(len(target))[part]
        trial = start[None]
        for _ in range(_ROUNDS):
            distance = np.abs(function(places, trial) - target[places, None])
            distance = np.nan_to_num(distance, nan=np.inf, posinf=np.inf)
            least = distance.min(axis=1, keepdims=True)
            tickets = rng.random(distance.shape) * np.where(np.isin(trial, domain.reach), 1e-9, 1)
            best = np.where(distance == least, tickets, -1).argmax(axis=1)
            trial, each = np.broadcast_to(trial, distance.shape), np.arange(len(places))
            found[places] = trial[each, best]
            low = trial[each, np.maximum(best - 1, 0)]
            high = trial[each, np.minimum(best + 1, trial.shape[1] - 1)]
            going = (least[:, 0] > 0) & (trial.shape[1] > 1)
            if domain.whole:
                going &= np.diff(trial, axis=1).max(axis=1, initial=0) > 1
            if domain.support is not None or not going.any():
                break
            places, trial = places[going], np.linspace(low[going], high[going], _POINTS, axis=1)
            trial = np.rint(trial) if domain.whole else trial
    return found
