"""The rule for wide data, whose candidates are cut from a ranking of the terms.

*Screening* ranks the optional terms by how strongly each is related to the response on its own. The
scores are in `marginal.py`. The first candidate has the best few terms, the second has the next
few, and so on. Every candidate also has the `always` terms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..checks import check_choice, check_count, check_flag
from ..missing.sample import Sample
from .context import Context, check_limits
from .marginal import SCORES, marginal_scores, with_reference_dummies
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
        The number of terms in each group.
    nested : bool
        Whether to add candidates that have the best term, the best two, and so on
        through the groups, while they have at most half as many columns as there are
        usable rows. Without them each slope is in only one candidate, and so is shrunk
        by that candidate's weight.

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
    """Return the screened candidates, as a boolean matrix of shape (n_candidates, n_terms).

    With `trim`, the groups end with the last whose best term stands out from noise, if any term
    does. The criteria cannot see that terms were picked for their fit, so they favour long runs of
    chance correlations, which then draw the real slopes towards zero.
    """
    space = context.space
    sample = context.sample

    # A column of the design is scored once, however many parameters it has in the model.
    optional_params = space.columns(space.is_optional)
    design_columns = np.unique(sample.layout.columns[optional_params])
    term_scores = _term_scores(options.by, sample, design_columns, space.n_terms)
    best_first = np.argsort(-term_scores[space.optional], kind="stable")
    ranking = space.optional[best_first]

    n_groups = options.n_models
    if trim:
        noise_level = _noise_level(len(design_columns), n_rows=sample.design.has_response.sum())
        n_clear_terms = np.count_nonzero(term_scores > noise_level)
        if n_clear_terms > 0:
            n_groups = min(n_groups, math.ceil(n_clear_terms / options.size))
    ranking = ranking[: n_groups * options.size]
    check_limits(options.n_models, space.n_live_columns[ranking].sum())

    group_of_rank = np.arange(len(ranking)) // options.size
    terms = np.zeros((group_of_rank.max(initial=0) + 1, space.n_terms), dtype=bool)
    terms[group_of_rank, ranking] = True

    if options.nested:
        n_columns_so_far = space.n_live_columns[space.always].sum() + np.cumsum(
            space.n_live_columns[ranking]
        )
        nested_terms = ranking[n_columns_so_far <= len(sample.rows) / 2]
        terms = np.vstack([terms, prefixes(nested_terms, space)])
    return space.valid_candidates(terms)


def _term_scores(by: str, sample: Sample, design_columns: Ints, n_terms: int) -> Floats:
    """Return each term's largest absolute marginal score, or zero if it has none of the columns."""
    design = sample.design
    rows = sample.screened_rows
    if by == "indicator":
        # This score needs the rows without a response, whatever the strategy for gaps is.
        rows = np.arange(len(design.y))

    X = design.with_gaps(design_columns)[rows]
    X, positions = with_reference_dummies(X, design.term_of[design_columns])
    design_columns = design_columns[positions]
    names = [design.names[column] for column in design_columns]
    probabilities = None
    if sample.propensity is not None:
        probabilities = sample.propensity.probabilities[rows]

    # The model may express its response as several columns, such as one for each level.
    responses = sample.model.response_scores(design.outcome, design.structure.model_rows)
    term_scores = np.zeros(n_terms)
    for y in responses.T:
        if sample.model.capabilities.additive_errors:
            y = y - design.offset
        column_scores = marginal_scores(by, X, names, y[rows], probabilities)
        np.maximum.at(term_scores, design.term_of[design_columns], np.abs(column_scores))
    return term_scores


def _noise_level(n_columns: int, n_rows: int) -> float:
    """Return about the largest correlation that chance alone gives among so many columns.

    The largest of q null correlations on n rows is near ``sqrt(2 log(q) / n)``. The 4 is a margin,
    with which a single column must lie two standard errors from zero.
    """
    return np.sqrt((2 * np.log(max(n_columns, 1)) + 4) / n_rows)
