"""The last stage of the pipeline, which gives each fitted candidate model its weight.

A *criterion* is a rule that sets the weights, such as AIC or the leave-one-out error. Each is a
function from a `CandidateSet` to a `Weighting`, and has its module in `criteria/`. Those that
minimise something call one of the `solvers/`. This module turns the user's `method` argument into
a `Criterion`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..checks import check_choice
from ..exceptions import MamissError
from ..spec.capabilities import Capabilities
from .criteria.arm import ARM, arm_weights
from .criteria.cv import CV, cv_weights
from .criteria.focus import Focus, focused_weights
from .criteria.given import check_weights, equal_weights, given_weights
from .criteria.information import smoothed_weights
from .criteria.jackknife import Jackknife, jackknife_weights
from .criteria.kl import KL, kl_weights, needs_predictions
from .criteria.mallows import hrcp_weights, mallows_weights
from .interface import CandidateSet, Weighting
from .solvers.descent import check_room


@dataclass(frozen=True)
class Criterion:
    """A way to set the candidates' weights.

    Attributes
    ----------
    name : str
        The key in the table of valid combinations, in `planning/combinations.py`.
    label : str
        The name that a summary prints.
    weigh : callable
        The function that finds the weights of some fitted candidates.
    user_weights : ndarray of shape (n_candidates,) or None
        The weights that the user gave in place of a method.
    folds : int, array_like, str or None
        The `folds` of `CV`. Any other criterion has None, unless planning gives it the default
        folds for the regularized part of blended candidates.
    options : object or None
        The method's options object, such as a `KL`, if it has one.
    cuts : tuple of callable
        The cuts of ``results.top``, applied in turn after `weigh`. Each keeps the best candidates.
    """

    name: str
    label: str
    weigh: Callable[[CandidateSet], Weighting]
    user_weights: Floats | None = None
    folds: Any = None
    options: Any = None
    cuts: tuple[Callable[[Weighting], Weighting], ...] = ()

    @property
    def depends_on_fit(self) -> bool:
        """Whether the weights depend on how well the candidates fit."""
        return self.name not in ("given", "equal")

    def check_size(self, candidates: int, rows: int, can: Capabilities, absorbs: bool) -> None:
        """Refuse, before any fit, a criterion whose predictions would not fit in memory.

        `candidates` and `rows` are counts, `can` holds the model's capabilities, and `absorbs`
        says whether the model has absorbed fixed effects.
        """
        if self.name == "cv":
            stores_predictions = not can.least_squares
        elif self.name == "kl":
            stores_predictions = needs_predictions(can, absorbs)
        else:
            stores_predictions = False

        if stores_predictions:
            check_room(candidates, rows)


class _MethodWithOptions(NamedTuple):
    """A method that has a class of options. `weigh` takes an instance, and then the candidates."""

    label: str
    options_class: type
    weigh: Callable[..., Weighting]


# For each name, the label and the function that finds the weights.
_METHODS_WITHOUT_OPTIONS: dict[str, tuple[str, Callable[[CandidateSet], Weighting]]] = {
    "aic": ("AIC", partial(smoothed_weights, "aic")),
    "aicc": ("AICc", partial(smoothed_weights, "aicc")),
    "bic": ("BIC", partial(smoothed_weights, "bic")),
    "mallows": ("Mallows", mallows_weights),
    "hrcp": ("HRCp", hrcp_weights),
    "equal": ("equal", equal_weights),
}
_METHODS_WITH_OPTIONS = {
    "jackknife": _MethodWithOptions("jackknife", Jackknife, jackknife_weights),
    "kl": _MethodWithOptions("KL", KL, kl_weights),
    "cv": _MethodWithOptions("CV", CV, cv_weights),
    "arm": _MethodWithOptions("ARM", ARM, arm_weights),
}


def criterion_of(method: Any) -> Criterion:
    """Return the criterion that a name, an options object or an array of weights stands for."""
    if isinstance(method, str):
        return _criterion_of_name(method)

    if isinstance(method, Focus):
        return Criterion(
            name="focus",
            label=f"focused on {method.name}",
            weigh=partial(focused_weights, method.name),
            options=method,
        )

    for name, entry in _METHODS_WITH_OPTIONS.items():
        if isinstance(method, entry.options_class):
            return Criterion(
                name=name,
                label=_label_with_options(entry.label, method, defaults=entry.options_class()),
                weigh=partial(entry.weigh, method),
                folds=getattr(method, "folds", None),
                options=method,
            )

    weights = check_weights(method)
    return Criterion(
        name="given", label="your own", weigh=partial(given_weights, weights), user_weights=weights
    )


def _criterion_of_name(name: str) -> Criterion:
    """Return the criterion of this name, with its default options."""
    if name == "focus":
        raise MamissError("Name the coefficient, as in fit(Focus('educ')).")
    valid_names = ["auto", *_METHODS_WITHOUT_OPTIONS, *_METHODS_WITH_OPTIONS]
    check_choice("method", name, valid_names, ", Focus(name), or an array of weights")

    if name in _METHODS_WITHOUT_OPTIONS:
        label, weigh = _METHODS_WITHOUT_OPTIONS[name]
        return Criterion(name=name, label=label, weigh=weigh)
    default_options = _METHODS_WITH_OPTIONS[name].options_class()
    return criterion_of(default_options)


def _label_with_options(label: str, options: object, defaults: object) -> str:
    """Return the label with the options that differ from the defaults, as in "CV (folds=5)"."""
    changes = []
    for option, value in vars(options).items():
        if value is not None and not np.isscalar(value):
            value = "yours"  # an array is too long to print
        if value != getattr(defaults, option):
            changes.append(f"{option}={value!s}")

    if not changes:
        return label
    return f"{label} ({', '.join(changes)})"
