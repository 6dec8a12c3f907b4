"""The user's options for sampled candidates, which `search.py` carries out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields

from ...checks import check_count
from ..subsets import AllSubsets


@dataclass(frozen=True)
class Sampled:
    """The average of AIC, AICc or BIC over all subsets, where they are too many to list.

    Markov chains draw subsets in proportion to their weights. The summary gives the Monte Carlo
    error of `importance`. By default the chains aim for less than 0.005.

    Parameters
    ----------
    draws : int
        About how many subsets to keep. Four times as many halve the error. The chains run on, and
        space their draws further apart, until those are nearly independent.
    expected_terms : float, optional
        A prior on the number of optional terms, as in `AllSubsets`.
    max_terms, min_terms, blocks, exclude, requires
        As in `AllSubsets`.

    Examples
    --------
    >>> from mamiss import ModelAverage, Sampled, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> rule = Sampled(draws=2000, expected_terms=1)
    >>> res = ModelAverage.from_formula("y ~ .", data, candidates=rule).fit("bic", rng=0)
    >>> bool(res.diagnostics["importance_error"] < 0.02)
    True
    """

    draws: int = 20_000
    _: KW_ONLY
    expected_terms: float | None = None
    max_terms: int | None = None
    min_terms: int | None = None
    blocks: Sequence[str | Sequence[str]] | None = None
    exclude: Sequence[Sequence[str]] | None = None
    requires: Mapping[str, str | Sequence[str]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        check_count("Sampled(draws=...)", self.draws, least=100, most=2_000_000)
        # AllSubsets checks the other options, and copies any that the user could change later.
        for name, value in vars(self.subsets).items():
            object.__setattr__(self, name, value)

    @property
    def subsets(self) -> AllSubsets:
        """The options that define the set of subsets from which the chains draw."""
        shared_options = {option.name: getattr(self, option.name) for option in fields(AllSubsets)}
        return AllSubsets(**shared_options)
