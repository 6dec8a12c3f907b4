"""`screen`, which ranks regressors one at a time, without fitting a model average.

The scores are computed in `candidates/marginal.py`, where ``candidates="screened"`` also gets them.
This module reads the user's arrays, and turns the scores of the coded columns into one score for
each regressor. A *gap* is a missing value.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .arrays import Floats, Ints
from .candidates.marginal import SCORES, marginal_scores, with_reference_dummies
from .checks import check_choice
from .design.dataset import Dataset, RowOptions, build_dataset
from .design.from_arrays import from_arrays
from .exceptions import warn
from .intake.rows import Source
from .missing.ipw import IPW, bind_ipw
from .models.glm.model import LEAST_SQUARES
from .progress import stage


def screen(endog: Any, exog: Any, by: str = "mi-sis", *, probabilities: Any = None) -> pd.Series:
    """Rank regressors by their marginal association with a response that has gaps.

    Parameters
    ----------
    endog : array_like
        A numeric or boolean response.
    exog : array_like or DataFrame
        The regressors. A categorical one scores as its best level, and a constant one as zero.
    by : {"mi-sis", "ipw-sis", "mi-i", "cc", "indicator"}
        The score. ``"mi-sis"`` replaces each missing response by its kernel regression on the
        column that is being scored. ``"ipw-sis"`` weights the observed responses by inverse
        probabilities. ``"mi-i"`` sets missing responses to the mean. ``"cc"`` is
        the correlation on the rows where both are observed, and the only score
        that accepts gaps in `exog`. ``"indicator"`` is the column's mean in the rows with a
        response less that in the others, in standard deviations. It is our reading of the
        MI-S of Xie et al., and finds what predicts the gaps, not the response.
    probabilities : array_like, optional
        For ``"ipw-sis"``, the probability that each response is observed. By
        default a SCAD-penalised logit on `exog` estimates it.

    Returns
    -------
    Series
        Signed scores by column name, in order of falling magnitude. All but ``"indicator"``
        are on the scale of a correlation.

    References
    ----------
    Xie, Yan and Tang (2021).

    Examples
    --------
    >>> from mamiss import datasets, screen
    >>> data = datasets.zhang2013(n=5000, rng=0).data
    >>> list(screen(data["y"], data.drop(columns="y"), by="cc").index)
    ['x2', 'x3', 'x4']
    """
    check_choice("screening score", by, SCORES)
    formula, frame = from_arrays(endog, exog)
    source = Source.from_data(frame, subset=None)
    dataset = build_dataset(formula, source, {}, LEAST_SQUARES, RowOptions())
    for message in dataset.warnings:
        warn(message)

    design = dataset.design
    with stage("Screening"):
        response_probabilities = None
        # With gaps in the regressors there is nothing to estimate: `marginal_scores` refuses them.
        if by == "ipw-sis" and not design.term_gaps.any():
            response_probabilities = _response_probabilities(dataset, probabilities)
        X = design.with_gaps(np.arange(len(design.names)))
        X, columns = with_reference_dummies(X, design.term_of)
        names = [design.names[column] for column in columns]
        column_scores = marginal_scores(by, X, names, design.y, response_probabilities)

    scores = _strongest_by_term(column_scores, design.term_of[columns], n_terms=len(formula.terms))
    order = np.argsort(-np.abs(scores), kind="stable")
    regressor_names = frame.columns[:-1]  # The last column is the response.
    return pd.Series(scores[order], index=regressor_names[order], name=by)


def _response_probabilities(dataset: Dataset, user_probabilities: Any) -> Floats:
    """Return the probability that each response is observed: the user's, or else an estimate."""
    if user_probabilities is None:
        options = IPW(penalty="scad")
    else:
        options = IPW(probabilities=user_probabilities)
    strategy = bind_ipw(options, dataset, predictors=None)

    # Weighting has a single sample, and draws nothing at random.
    sample = strategy.sample(dataset.model, dataset.design, number=0, seed=())
    assert sample.propensity is not None
    return sample.propensity.probabilities


def _strongest_by_term(column_scores: Floats, term_of_column: Ints, n_terms: int) -> Floats:
    """Return for each regressor the score of largest magnitude among its columns."""
    term_scores = np.zeros(n_terms)
    # Of several assignments to one term the last stays, so the strongest column comes last.
    weakest_first = np.argsort(np.abs(column_scores))
    term_scores[term_of_column[weakest_first]] = column_scores[weakest_first]
    return term_scores
