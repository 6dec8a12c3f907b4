"""The criteria that set the weights, and their solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats
from ..checks import check_choice
from ..exceptions import MamissError
from ..spec.capabilities import Capabilities
from .criteria.arm import ARM, arm
from .criteria.cv import CV, cv
from .criteria.focus import Focus, focused
from .criteria.given import check_weights, equal, given
from .criteria.information import smoothed
from .criteria.jackknife import Jackknife, jackknife
from .criteria.kl import KL, kl, needs_predictions
from .criteria.mallows import hrcp, mallows
from .interface import CandidateSet, Weighting
from .solvers.descent import check_room


@dataclass(frozen=True)
class Criterion:
    """A way to set the weights.

    `name` is the key in the table of valid combinations; `label` is for people. `options` is the
    user's object, if any. The `cuts` then keep only the leading candidates.
    """

    name: str
    label: str
    weigh: Callable[[CandidateSet], Weighting]
    user_weights: Floats | None = None
    folds: Any = None
    options: Any = None
    cuts: tuple[Callable[[Weighting], Weighting], ...] = ()

    @property
    def judges(self) -> bool:
        """The weights depend on how well the candidates fit."""
        return self.name not in ("given", "equal")

    def check_size(self, candidates: int, rows: int, can: Capabilities, absorbs: bool) -> None:
        """Refuse, before any fit, predictions that would not fit in memory."""
        stored = {"cv": not can.least_squares, "kl": needs_predictions(can, absorbs)}
        if stored.get(self.name):
            check_room(candidates, rows)


_PLAIN: dict[str, tuple[str, Callable[[CandidateSet], Weighting]]] = {
    "aic": ("AIC", partial(smoothed, "aic")),
    "aicc": ("AICc", partial(smoothed, "aicc")),
    "bic": ("BIC", partial(smoothed, "bic")),
    "mallows": ("Mallows", mallows),
    "hrcp": ("HRCp", hrcp),
    "equal": ("equal", equal),
}
_WITH_OPTIONS: dict[str, tuple[str, type, Callable[..., Weighting]]] = {
    "jackknife": ("jackknife", Jackknife, jackknife),
    "kl": ("KL", KL, kl),
    "cv": ("CV", CV, cv),
    "arm": ("ARM", ARM, arm),
}


def criterion_of(method: Any) -> Criterion:
    """The criterion that a name, an options object or an array of weights stands for."""
    if isinstance(method, Focus):
        label = f"focused on {method.name}"
        return Criterion("focus", label, partial(focused, method.name), options=method)
    if isinstance(method, str):
        if method == "focus":
            raise MamissError("Name the coefficient, as in fit(Focus('educ')).")
        names = ["auto", *_PLAIN, *_WITH_OPTIONS]
        check_choice("method", method, names, ", Focus(name), or an array of weights")
        if method in _PLAIN:
            return Criterion(method, *_PLAIN[method])
        method = _WITH_OPTIONS[method][1]()
    for name, (label, options, weigh) in _WITH_OPTIONS.items():
        if isinstance(method, options):
            defaults = vars(options())
            shown = {
                k: v if v is None or np.isscalar(v) else "yours" for k, v in vars(method).items()
            }
            changed = [f"{k}={v!s}" for k, v in shown.items() if v != defaults[k]]
            label += f" ({', '.join(changed)})" if changed else ""
            return Criterion(
                name, label, partial(weigh, method), None, getattr(method, "folds", None), method
            )
    weights = check_weights(method)
    return Criterion("given", "your own", partial(given, weights), weights)
