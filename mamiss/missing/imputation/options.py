"""`Impute`, by which the user chooses an imputer and its settings.

Whatever can be checked without the data is checked here. Planning does the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from math import isnan
from numbers import Real
from typing import Any

from ...checks import check_choice, check_count, column_names
from ...exceptions import MamissError
from .shifts.options import Shift, read_shifts

METHODS = ("smc", "em", "glm", "gam", "knn")


@dataclass(frozen=True)
class Impute:
    """Fill the gaps, average within each completed data set, and pool.

    The source variables are imputed, the response among them. It assumes that values
    are missing at random given the model's variables and any auxiliary ones.

    Parameters
    ----------
    method : {"smc", "em", "glm", "gam", "knn"}, callable or imputer
        ``"smc"`` draws values that are compatible with the model being fitted: its
        family, weights, offset, transforms and interactions. The others do not use
        the model, and can bias it. ``"em"`` draws from a multivariate normal fitted
        to a bootstrap sample. ``"glm"`` and ``"gam"`` fill the cells one after
        another by regression on the complete rows. ``"knn"`` takes the mean or mode
        of the nearest complete rows.

        A callable receives a DataFrame of the model's variables and returns it
        completed; if it has a parameter named ``rng``, that receives a
        `numpy.random.Generator`. Any groups, sampling weights, strata of a survey and
        absorbed effects are in the columns ``_groups``, ``_sample_weights``,
        ``_strata``, ``_effect1`` and so on.

        An object with ``fit_transform`` is cloned, given a new ``random_state``, and
        run on numeric columns.
    m : int, optional
        The number of imputations: 20 by default, and 1 for ``"knn"``. With
        ``m=1``, ``"glm"`` and ``"gam"`` impute predictions instead of draws.
    auxiliary : list of str, optional
        Other columns that help to predict the gaps.
    n_neighbors : int
        The number of donors for ``"knn"``.
    bounds : dict, optional
        The least and greatest value of some variables, such as ``{"x": (0, 100)}``.
        They replace the limits that are guessed from the observed values; None keeps
        the guess on that side. They cannot be used with your own imputer.
    shift : dict, optional
        How far to move the imputed values of some variables or terms, to see how far a result
        rests on missingness at random. Each value is a number, a `Shift` or a list of those, as in
        ``{"y": Shift(-2, where="arm == 1")}``. Shifted values stay within `bounds`.

    References
    ----------
    Bartlett, Seaman, White and Carpenter (2015); Schomaker, Wan and Heumann (2010).

    Examples
    --------
    >>> from mamiss import Impute, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).data
    >>> model = ModelAverage.from_formula("y ~ .", data, missing=Impute(m=5))
    >>> len(model.fit("aic", rng=1).imputations)
    5
    """

    method: Any = "smc"
    _: KW_ONLY
    m: int | None = None
    auxiliary: Sequence[str] | None = None
    n_neighbors: int = 5
    bounds: Mapping[str, tuple[float | None, float | None]] | None = field(default=None, hash=False)
    shift: Mapping[str, float | Shift | Sequence[Shift]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        self._check_method()
        self._check_counts()

        # The class is frozen, so the checked forms of the options are stored by this detour.
        if self.auxiliary is not None:
            names = column_names("Impute(auxiliary=...)", self.auxiliary)
            object.__setattr__(self, "auxiliary", names)
        if self.bounds is not None:
            bounds = _read_by_variable("bounds", self.bounds, _read_bounds)
            object.__setattr__(self, "bounds", bounds)
        if self.shift is not None:
            _read_by_variable("shift", self.shift, read_shifts)
            object.__setattr__(self, "shift", dict(self.shift))

        if self.bounds and not isinstance(self.method, str):
            raise MamissError(
                "Impute(bounds=...) cannot reach inside your own imputer. Give the bounds to it, "
                "as IterativeImputer's min_value and max_value, or use Impute('smc')."
            )

    @property
    def shifts(self) -> dict[str, tuple[Shift, ...]]:
        """The option `shift`, with a tuple of `Shift` for each name."""
        return _read_by_variable("shift", self.shift or {}, read_shifts)

    def _check_method(self) -> None:
        if isinstance(self.method, type):
            name = self.method.__name__
            raise MamissError(f"{name} is a class. Pass an instance: Impute({name}()).")
        is_users_own = callable(self.method) or hasattr(self.method, "fit_transform")
        if not is_users_own:
            other_choices = ", a function of a DataFrame or an object with fit_transform"
            check_choice("Impute method", self.method, METHODS, other_choices)

    def _check_counts(self) -> None:
        if self.m is not None:
            check_count("Impute(m=...)", self.m)
        check_count("Impute(n_neighbors=...)", self.n_neighbors)
        if self.method == "knn" and self.m not in (None, 1):
            raise MamissError(
                "Impute('knn') has no randomness, so m must be 1. For multiple "
                "imputation use 'smc'."
            )


def imputer_name(options: Impute) -> str:
    """Return the imputer's name, as it would begin a sentence of a message."""
    if isinstance(options.method, str):
        return f"Impute({options.method!r})"
    return "Your imputer"


def _read_by_variable(
    option: str, settings: Any, read_setting: Callable[[str, Any], Any]
) -> dict[str, Any]:
    """Return an option that has one setting for each of some variables, with each one checked."""
    if not isinstance(settings, Mapping):
        raise MamissError(
            f"Impute({option}=...) must be a dict with the names of variables as keys, "
            f"not {settings!r}."
        )
    return {str(name): read_setting(name, setting) for name, setting in settings.items()}


def _read_bounds(name: str, pair: Any) -> tuple[float | None, float | None]:
    if not _are_valid_bounds(pair):
        raise MamissError(
            f"The bounds of {name!r} must be a lower and a higher number, or None, not {pair!r}."
        )
    return pair[0], pair[1]


def _are_valid_bounds(pair: Any) -> bool:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        return False
    limits = [limit for limit in pair if limit is not None]
    if not all(isinstance(limit, Real) and not isnan(limit) for limit in limits):
        return False
    return len(limits) < 2 or float(limits[0]) < float(limits[1])
