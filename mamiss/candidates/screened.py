"""Candidates cut from a ranking of the terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Mask
from ..checks import check_choice, check_count, check_flag
from .context import Context, check_limits
from .marginal import SCORES, marginal_scores
from .sequences import prefixes


@dataclass(frozen=True)
class Screened:
    """Candidates for wide data: consecutive groups of the best-ranked terms.

    Standard errors ignore the screening; ``bootstrap`` repeats it.

    Parameters
    ----------
    by : {"mi-sis", "ipw-sis", "mi-i", "cc", "indicator"}
        The marginal score; see `screen`. A term scores as its best column.
    n_models : int
        The number of groups.
    size : int
        The number of terms in each.
    nested : bool
        Add the best term, the best two, and so on through the groups, while they
        have at most half as many columns as there are usable rows. Simplex weights
        over disjoint groups alone shrink every slope.

    References
    ----------
    Xie, Yan and Tang (2021).

    Examples
    --------
    >>> from mamiss import ModelAverage, Screened, datasets
    >>> data = datasets.xie2021(rng=0).complete
    >>> rule = Screened(n_models=5, size=4)
    >>> len(ModelAverage.from_formula("y ~ .", data, candidates=rule).fit().weights)
    5
    """

    by: str = "mi-sis"
    n_models: int = 10
    size: int = 10
    nested: bool = False

    def __post_init__(self) -> None:
        check_choice("Screened(by=...)", self.by, SCORES)
        check_count("Screened(n_models=...)", self.n_models)
        check_count("Screened(size=...)", self.size)
        check_flag("Screened(nested=...)", self.nested)


def screened(options: Screened, context: Context, trim: bool = False) -> Mask:
    """With `trim`, stop after the groups whose terms stand out from noise, if any do.

    The criteria cannot see that terms were picked for their fit, so they favour long
    runs of chance correlations, which then draw the real slopes towards zero.
    """
    space, sample = context.space, context.sample
    design, rows = sample.design, sample.screened_rows
    if options.by == "indicator":  # which needs the rows without a response, whatever the strategy
        rows = np.arange(len(design.y))
    columns = np.unique(sample.layout.columns[space.columns(space.allowed & ~space.always)])
    X, names = design.with_gaps(columns)[rows], [design.names[j] for j in columns]
    chances = None if sample.propensity is None else sample.propensity.probabilities[rows]
    best = np.zeros(len(space.always))
    for y in sample.model.response_scores(design.outcome, design.structure.model_rows).T:
        y = y - design.offset if sample.model.capabilities.additive_errors else y
        scores = marginal_scores(options.by, X, names, y[rows], chances)
        np.maximum.at(best, design.term_of[columns], np.abs(scores))
    ranking = space.optional[np.argsort(-best[space.optional], kind="stable")]
    groups = options.n_models
    if trim:
        # About the largest correlation that chance gives among this many columns.
        noise = np.sqrt((2 * np.log(max(len(columns), 1)) + 4) / design.answered.sum())
        groups = min(groups, -(-int((best > noise).sum()) // options.size) or groups)
    ranking = ranking[: groups * options.size]
    check_limits(options.n_models, space.widths[ranking].sum())

    group = np.arange(len(ranking)) // options.size
    terms = np.zeros((group.max(initial=0) + 1, len(best)), dtype=bool)
    terms[group, ranking] = True
    if options.nested:
        width = space.widths[space.always].sum() + np.cumsum(space.widths[ranking])
        short = ranking[width <= len(sample.rows) / 2]
        terms = np.vstack([terms, prefixes(short, space)])
    return space.tidy(terms)
