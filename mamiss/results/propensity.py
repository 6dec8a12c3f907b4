"""The propensity model of a fit by inverse probability weighting (IPW), as the user sees it.

A row is *complete* if its response and all its terms are observed, and its *propensity* is the
probability of that. `missing.ipw` fits the model, and this module labels the result.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..design.dataset import Dataset
from ..missing.ipw import InverseProbability
from ..missing.propensity import LINKS, PropensityFit


class Propensity:
    """The model for the probability that each row is complete.

    Attributes
    ----------
    description : str
        The kind of model, such as ``"logit"``, or ``"known"`` if the probabilities were given.
    params : Series or None
        The coefficients of a linear or penalised model without absorbed effects.
    df : float
        The model's effective number of parameters.
    probabilities : Series
        Each row's probability of being complete, after any clipping.
    complete : Series
        Whether each row is complete.
    effective_sample_size : float
        ``sum(r) ** 2 / sum(r ** 2)`` for the complete rows' weights r = 1 / p.
    max_weight : float
        The largest of those weights.
    """

    def __init__(
        self, strategy: InverseProbability, propensity_fit: PropensityFit, dataset: Dataset
    ) -> None:
        self._strategy = strategy
        self.description = _describe(strategy)
        self.df = propensity_fit.df

        self.params: pd.Series | None = None
        if propensity_fit.params is not None:
            self.params = pd.Series(propensity_fit.params, index=["Intercept", *strategy.names])

        index = dataset.index[dataset.used_rows]
        probabilities = propensity_fit.probabilities
        is_complete = dataset.design.complete
        self.probabilities = pd.Series(probabilities, index=index, name="probability")
        self.complete = pd.Series(is_complete, index=index, name="complete")

        row_weights = 1 / probabilities[is_complete]
        self.effective_sample_size = float(row_weights.sum() ** 2 / (row_weights @ row_weights))
        self.max_weight = float(row_weights.max())

    @cached_property
    def model(self) -> Any:
        """Return a plain logit or probit as statsmodels GLM results, and None for other kinds."""
        from statsmodels.genmod.generalized_linear_model import GLM

        options = self._strategy.options
        if self.params is None or options.penalty is not None:
            return None

        intercept = np.ones(len(self.complete))
        X = np.column_stack([intercept, self._strategy.X])
        exog = pd.DataFrame(X, index=self.complete.index, columns=self.params.index)
        family = LINKS[options.link].source
        glm = GLM(self.complete.astype(float), exog, family=family)
        return glm.fit(start_params=self.params.to_numpy())

    def __repr__(self) -> str:
        return (
            f"<Propensity: {self.description}, effective sample size "
            f"{self.effective_sample_size:,.1f}, largest weight {self.max_weight:,.2f}>"
        )


def _describe(strategy: InverseProbability) -> str:
    """Return the kind of propensity model in a few words, such as "additive logit"."""
    if strategy.known_probabilities is not None:
        return "known"

    options = strategy.options
    if options.smooth:
        description = f"additive {options.link}"
    elif options.penalty is not None:
        description = f"{options.penalty} {options.link}"
    else:
        description = options.link

    if strategy.absorbs:
        description += ", with effects"
    return description
