"""The averages of coefficients with which a fit predicts, each fitted when it is first needed.

The *full average* is the fit's own. Under "available" and "balance", each *pattern* of gaps
(missing values) among the fitted rows also has a *reduced average*, which repeats the procedure
without the terms that the pattern lacks.

In this module `observed` is a mask of shape (n_terms,) of the terms that such a pattern has. None
stands for the full average.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Mask, unique_rows
from ...exceptions import MamissError
from ...planning.resolve import Setup
from ...spec.protocols import HasRandomEffects
from ..errors.calibrated import inference_of
from ..errors.pooling import Inference
from ..identification.aliasing import Aliasing
from ..identification.null_space import NullSpace
from .effects import Effects
from .factors import DrawnFactors
from .patterns import serving_pattern
from .random_part import NewGroup
from .reduced import ReducedAverages

# A sort key is rounded to this many decimals, so that rounding error never breaks a tie.
_KEY_DECIMALS = 9


class Average(NamedTuple):
    """What predicts the rows that one average serves.

    Attributes
    ----------
    params : ndarray of shape (n_params,)
        The averaged coefficients.
    constant : float
        What puts a reduced Cox model, which has no intercept, on the scale of the full average. It
        makes the two agree at the mean row, and is zero in other models.
    effects : Effects or None
        Any absorbed effects.
    new_group : NewGroup or None
        The distribution of any random effects.
    null_space : NullSpace
        What this average cannot estimate.
    """

    params: Floats
    constant: float
    effects: Effects | None
    new_group: NewGroup | None
    null_space: NullSpace


class FittedAverages:
    """The full and the reduced averages of a fit.

    Attributes
    ----------
    is_needed : ndarray of bool of shape (n_terms,)
        The terms that some candidate of the full average has. A row with all of those needs no
        other average.
    """

    def __init__(self, setup: Setup, inference: Inference, aliasing: Aliasing) -> None:
        self.setup = setup
        self._inference = inference
        self._aliasing = aliasing
        self._reduced = ReducedAverages(setup.plan, setup.dataset.design, inference.estimates[0])
        self._cache: dict[bytes, Average | None] = {}

        space = setup.plan.space
        self.is_needed: Mask = np.zeros(space.n_terms, dtype=bool)
        self.is_needed[space.term_of[inference.columns]] = True

    def inference_for(
        self, observed: Mask | None, se: str, estimates_only: bool = False
    ) -> Inference:
        """Return the inference of the average that has these terms, or raise a `MamissError`.

        A reduced average is fitted anew in each call, with the kind of standard error that `se`
        names. With `estimates_only`, it may skip work that only the variances need.
        """
        if observed is None:
            return self._inference
        estimate = self._reduced.estimate(observed, estimates_only)
        plan = self.setup.plan
        reduced_plan = replace(plan, space=plan.space.for_observed_terms(observed))
        return inference_of(reduced_plan, [estimate], self._inference.covariance, se)

    @cached_property
    def full(self) -> Average:
        """The fit's own average."""
        return self._average_of(self._inference)

    def reduced(self, observed: Mask) -> Average | None:
        """Return the average that has only these terms, or None if no candidate is usable."""
        # Only coefficients are kept, since whole fits would grow with rows times patterns.
        key = np.packbits(observed).tobytes()
        if key not in self._cache:
            try:
                inference = self.inference_for(observed, se="revised", estimates_only=True)
            except MamissError:
                self._cache[key] = None
            else:
                self._cache[key] = self._average_of(inference)
        return self._cache[key]

    def _average_of(self, inference: Inference) -> Average:
        constant = 0.0
        if self.mean_row is not None:
            constant = float(self.mean_row @ (self._inference.params - inference.params))
        return Average(
            params=inference.params,
            constant=constant,
            effects=Effects.from_estimates(inference.estimates),
            new_group=_new_group(inference),
            null_space=self._aliasing.null_space(inference.estimates),
        )

    @cached_property
    def mean_row(self) -> Floats | None:
        """The mean of the fit's complete rows if the model predicts ratios, and otherwise None."""
        if not self.setup.plan.model.response_scale.is_ratio:
            return None
        estimate = self._inference.estimates[0]
        complete_rows = estimate.fits.problem.complete.rows
        return estimate.sample.design.X[complete_rows].mean(axis=0)

    # Rows with gaps

    @cached_property
    def factors(self) -> DrawnFactors:
        """The factors of the needed terms, whose gaps can be averaged over."""
        needed_terms = np.flatnonzero(self.is_needed).tolist()
        return DrawnFactors(self.setup.dataset, needed_terms, self._inference.completed)

    @cached_property
    def patterns(self) -> Mask:
        """The terms that each pattern of the fitted rows lacks, if it lacks a needed one.

        The commonest patterns come first. Ties go by the spread of their responses, so that the
        order of the formula's terms does not matter.
        """
        dataset = self.setup.dataset
        design = dataset.design
        # Prediction reads no instrument, so a gap in one does not count.
        patterns, codes = unique_rows(~(design.observed | dataset.coding.formula.is_instrument))
        pattern_of_row = codes[design.pattern]

        response = dataset.model.response_score(design.outcome, design.structure.model_rows)
        mean_response = response[design.has_response].mean()
        distances = np.where(design.has_response, np.abs(response - mean_response), 0.0)
        spreads = np.bincount(pattern_of_row, distances, minlength=len(patterns))
        n_rows = np.bincount(pattern_of_row, minlength=len(patterns))

        relative_spreads = spreads / spreads.sum() if spreads.any() else spreads
        order = np.lexsort((np.round(relative_spreads, _KEY_DECIMALS), -n_rows))
        has_average = (n_rows > 0) & np.any(patterns & self.is_needed, axis=1)
        return patterns[order[has_average[order]]]

    def serving(self, lacks: Mask) -> Mask | None:
        """Return `observed` for the average that serves a row which lacks these terms."""
        position = serving_pattern(
            lacks, self.patterns, can_be_drawn=self.is_needed, used_terms=self._used_terms
        )
        return None if position is None else ~self.patterns[position]

    def _used_terms(self, position: int) -> Mask | None:
        average = self.reduced(~self.patterns[position])
        if average is None:
            return None
        space = self.setup.plan.space
        return np.isin(np.arange(space.n_terms), space.term_of[average.params != 0])


def _new_group(inference: Inference) -> NewGroup | None:
    """Return the distribution of a new group's random effects, averaged over any imputations."""
    sample = inference.estimates[0].sample
    model = sample.model
    if not isinstance(model, HasRandomEffects):
        return None

    distributions = []
    for estimate in inference.estimates:
        rows = estimate.rows_with_used_columns
        eta = rows.Z @ estimate.working_params + rows.offset
        distributions.append(NewGroup(*model.new_group_effects(rows, eta, estimate.nuisance)))
    means = np.mean([distribution.means for distribution in distributions], axis=0)
    covariance = np.mean([distribution.covariance for distribution in distributions], axis=0)

    # A reduced average has no random slope on a column that it lacks.
    is_kept = np.ones(len(covariance), dtype=bool)
    slopes = np.flatnonzero([term.column is not None for term in model.random_terms])
    is_kept[slopes[list(sample.dropped_slopes)]] = False
    return NewGroup(means, covariance * np.outer(is_kept, is_kept))
