"""The boosted trees of a flexible average, as an exported file holds them.

The trees come in *forests*. The value of a forest is the sum of its trees, and enters the linear
predictor with a coefficient. ``flexible/trees/forest.py`` defines the other terms, and evaluates
the forests of a fit and of a file alike. ``docs/format.md`` describes each entry.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..flexible.average import FlexibleEstimate
from ..flexible.inputs import Versions
from ..flexible.trees.forest import Cuts, Forest
from .file import as_lists, read_array, read_number, read_positions


def describe_trees(fit: FlexibleEstimate) -> dict[str, Any]:
    """Return what the trees add to the entry "flexible", if they have any weight."""
    if not fit.forests:
        return {}

    # The forests share their cuts. The file lists only those that some split uses.
    cuts = fit.forests[0].cuts
    split_cuts = np.concatenate([forest.split_cuts for forest in fit.forests])
    used_cuts = np.unique(split_cuts[split_cuts >= 0])

    forests = []
    for forest, coefficient in zip(fit.forests, fit.params[fit.basis.groups["trees"]], strict=True):
        positions = np.searchsorted(used_cuts, forest.split_cuts)
        renumbered = replace(forest, split_cuts=np.where(forest.split_cuts >= 0, positions, -1))
        forests.append(
            {
                "coefficient": as_lists(coefficient),
                "step": forest.step,
                "trees": [renumbered.nested(t) for t in range(forest.n_trees)],
            }
        )
    entry = {
        "places": cuts.coordinates[used_cuts].tolist(),
        "thresholds": as_lists(cuts.thresholds[used_cuts]),
        "forests": forests,
    }
    return {"trees": entry}


class StoredTrees:
    """The trees' part of the linear predictor, from a file's entry "flexible"."""

    def __init__(
        self, flexible: Mapping[str, Any], n_coordinates: int, eta_shape: tuple[int, ...]
    ) -> None:
        self._eta_shape = eta_shape
        self._forests: list[tuple[Forest, Floats]] = []
        if "trees" not in flexible:
            return

        entry = flexible["trees"]
        places = read_positions(entry["places"], n_coordinates)
        cuts = Cuts(places, read_array(entry, "thresholds", shape=places.shape))
        for stored in entry["forests"]:
            forest = Forest.from_nested(stored["trees"], cuts, read_number(stored, "step"))
            self._forests.append((forest, read_array(stored, "coefficient", shape=eta_shape)))

    def __call__(self, versions: Versions) -> Floats:
        """Return that part for some rows, of shape (n_rows, *eta_shape)."""
        coordinates = versions.coordinates(ranked=True)
        eta = np.zeros((len(coordinates), *self._eta_shape))
        for forest, coefficient in self._forests:
            eta += np.multiply.outer(forest(coordinates), coefficient)
        return eta
