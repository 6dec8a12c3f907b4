"""The user's options for flexible averaging, which is chosen with ``candidates="flexible"``."""

from __future__ import annotations

from dataclasses import dataclass

from ..checks import check_flag


@dataclass(frozen=True)
class Flexible:
    """Penalised candidates that use gaps, curves and interactions, for prediction.

    They are weighted by their held-out deviance on every row. The fit has no table of
    coefficients; see `FlexibleResults`.

    Parameters
    ----------
    interactions : bool
        If false, the effects of the formula's terms add up on the scale of the link. There are
        then no trees.
    trees : bool
        Whether boosted trees, from LightGBM, join the candidates once there are over 3,000 rows.
        They take most of the time of such a fit.
    indicators : bool
        Whether the fit learns from where the gaps are, which is right if new rows will go missing
        as the fitted ones did. If they will be measured more fully, or go missing for other
        reasons, set this to false. Every gap is then averaged over.

    Examples
    --------
    >>> from mamiss import Flexible, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).data
    >>> additive = Flexible(interactions=False)
    >>> ModelAverage.from_formula("y ~ .", data, candidates=additive).fit().predict().shape
    (100,)
    """

    interactions: bool = True
    trees: bool = True
    indicators: bool = True

    def __post_init__(self) -> None:
        check_flag("Flexible(interactions=...)", self.interactions)
        check_flag("Flexible(trees=...)", self.trees)
        check_flag("Flexible(indicators=...)", self.indicators)


def flexible_options(candidates: object) -> Flexible | None:
    """Return the options that the user's `candidates` stand for, or None if not flexible ones."""
    if isinstance(candidates, Flexible):
        return candidates
    if isinstance(candidates, str) and candidates == "flexible":
        return Flexible()
    return None
