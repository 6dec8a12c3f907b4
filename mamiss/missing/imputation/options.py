"""The user's choice of imputer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...checks import check_choice, check_count
from ...exceptions import MamissError

METHODS = ("em", "glm", "gam", "knn")


@dataclass(frozen=True)
class Impute:
    """Fill the gaps, average within each completed data set, and pool.

    The source variables are imputed, the response among them, each from all the
    others. It assumes that values are missing at random given those variables.

    Parameters
    ----------
    method : {"em", "glm", "gam", "knn"}, callable or imputer
        ``"em"`` draws from a multivariate normal model fitted to a bootstrap
        sample, and needs no complete row. ``"glm"`` and ``"gam"`` fill the cells
        one after another by regression on the complete rows. ``"knn"`` takes the
        mean or mode of the nearest complete rows.

        A callable receives a DataFrame of the model's variables and returns it
        completed; if it has a parameter named ``rng``, that receives a
        `numpy.random.Generator`. An object with ``fit_transform`` is copied, given
        a new ``random_state``, and run on numeric columns.
    m : int, optional
        The number of imputations: 20 by default, and 1 for ``"knn"``. With
        ``m=1``, ``"glm"`` and ``"gam"`` impute predictions instead of draws.
    auxiliary : list of str, optional
        Other columns that help to predict the gaps.
    n_neighbors : int
        The number of donors for ``"knn"``.

    References
    ----------
    Schomaker, Wan and Heumann (2010).

    Examples
    --------
    >>> from mamiss import Impute, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).data
    >>> model = ModelAverage.from_formula("y ~ .", data, missing=Impute("glm", m=5))
    >>> len(model.fit("aic", rng=1).imputations)
    5
    """

    method: Any = "em"
    _: KW_ONLY
    m: int | None = None
    auxiliary: Sequence[str] | None = None
    n_neighbors: int = 5

    def __post_init__(self) -> None:
        if isinstance(self.method, type):
            raise MamissError(f"Pass an instance: Impute({self.method.__name__}()).")
        if not (callable(self.method) or hasattr(self.method, "fit_transform")):
            also = ", a function of a DataFrame or an object with fit_transform"
            check_choice("Impute method", self.method, METHODS, also)
        if self.m is not None:
            check_count("Impute(m=...)", self.m)
        check_count("Impute(n_neighbors=...)", self.n_neighbors)
        if self.method == "knn" and self.m not in (None, 1):
            raise MamissError(
                "Impute('knn') has no randomness, so m must be 1. For multiple "
                "imputation use 'em', 'glm' or 'gam'."
            )
        if self.auxiliary is not None:
            names = [self.auxiliary] if isinstance(self.auxiliary, str) else self.auxiliary
            if not hasattr(names, "__iter__"):
                raise MamissError("Impute(auxiliary=...) must be a list of column names.")
            object.__setattr__(self, "auxiliary", tuple(map(str, names)))
