"""One estimate of how long fitting takes, from which every automatic limit follows.

The automatic choice of candidates, the repeats of a cross-validation and the prediction of rows
with missing values all ask it how much work they can afford. Costs are counted in steps of about a
nanosecond. No clock is read, so every machine makes the same choices.

A *candidate* is one of the models that are averaged. When each is fitted on all the rows that have
its own terms, they use several different *row sets*. *Absorbed effects* are fixed effects that get
no coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..fitting.fits import Fits
from .model import ModelSpec

# What "auto" may spend on a fit's candidates. It is about a second on a laptop. The limits on
# predicting rows with missing values are small multiples of it.
BUDGET = 1.3e9
# The criteria that take a leave-one-out error in every row.
ROW_WISE_CRITERIA = ("jackknife", "hrcp")

# The remaining constants are round figures for the time that each part of the work takes. Changing
# one changes which candidates "auto" chooses, and so the results.

# The overhead of one call that fits a batch of candidates.
_STEPS_PER_CALL = 1e6
# Each row set has an overhead, and a cost for each cell (a row times a column) that is read.
_STEPS_PER_ROW_SET = 5e5
_STEPS_PER_CELL = 20
# A candidate that is solved from cross-products costs this much for each entry of their matrix.
_STEPS_PER_CROSS_PRODUCT = 5.0
# The leave-one-out error of one row, in one narrow candidate.
_STEPS_PER_LEFT_OUT_ROW = 20

# An iterated fit has overheads that are worth this many rows.
_OVERHEAD_ROWS_PER_CANDIDATE = 300
_OVERHEAD_ROWS_PER_ROW_SET = 6000
# With absorbed effects, a row of an iterated fit costs this many times as much.
_ABSORBING_FACTOR = 6
# Some of those candidates are also fitted alone, which adds this much per candidate on average.
_ABSORBING_STEPS_PER_CANDIDATE = 3e5

# A candidate is narrow up to this many columns. Beyond that, the products of their pairs take a
# growing share of a row's time.
_MAX_NARROW_COLUMNS = 13


@dataclass(frozen=True)
class Cost:
    """The cost of averaging candidates of a model, on data of a given size.

    Attributes
    ----------
    model : ModelSpec
        The kind of model, whose `row_cost` says what a row adds to an iterated fit.
    rows, columns : int
        The numbers of rows, and of columns in all the candidates together.
    absorbs : bool
        Whether the model has absorbed effects.
    folds : int
        How often the criterion fits each candidate again.
    by_row : bool
        Whether the criterion takes the leave-one-out error of every row.
    samples : int
        The number of imputed data sets, in each of which all of that is repeated.
    """

    model: ModelSpec
    rows: int
    columns: int
    absorbs: bool
    folds: int = 0
    by_row: bool = False
    samples: int = 1

    @classmethod
    def of(cls, model: ModelSpec, fits: Fits, folds: int = 0, by_row: bool = False) -> Cost:
        """Return the cost for the rows and columns of some existing fits."""
        return cls(
            model=model,
            rows=len(fits.problem.y),
            columns=fits.mask.shape[1],
            absorbs=fits.problem.effects is not None,
            folds=folds,
            by_row=by_row,
        )

    @property
    def _width_factor(self) -> float:
        """How many times as much a row costs as it does in a narrow candidate."""
        relative_width = self.columns / _MAX_NARROW_COLUMNS
        return max(1.0, (2 + relative_width**2) / 3)

    def fit(self, n_candidates: float, n_row_sets: float = 1) -> float:
        """Return the cost of fitting the candidates once, in one data set."""
        capabilities = self.model.capabilities
        per_row_set = _STEPS_PER_ROW_SET + _STEPS_PER_CELL * self.rows * self.columns

        if capabilities.by_moments:  # Such a fit needs only cross-products, and no iteration.
            per_candidate = _STEPS_PER_CROSS_PRODUCT * self.columns * self.columns
        else:
            per_row = self.model.row_cost
            if self.absorbs:
                per_row *= _ABSORBING_FACTOR
            per_row_set += per_row * _OVERHEAD_ROWS_PER_ROW_SET

            rows_with_overhead = self.rows + _OVERHEAD_ROWS_PER_CANDIDATE
            per_candidate = per_row * rows_with_overhead * self._width_factor
            if self.absorbs:
                per_candidate += _ABSORBING_STEPS_PER_CANDIDATE

        # Only a plain GLM or linear model shares its work between row sets.
        if capabilities.row_deviance and not self.absorbs:
            n_row_sets = 1
        return _STEPS_PER_CALL + n_row_sets * per_row_set + n_candidates * per_candidate

    def average(self, n_candidates: float, n_row_sets: float = 1) -> float:
        """Return the cost of fitting and weighting the candidates, in every data set."""
        fitting = (1 + self.folds) * self.fit(n_candidates, n_row_sets)
        leaving_out = 0.0
        if self.by_row:
            leaving_out = _STEPS_PER_LEFT_OUT_ROW * self.rows * self._width_factor * n_candidates
        return self.samples * (fitting + leaving_out)

    def search(self, n_terms: int) -> float:
        """Return the cost of a stepwise search in every data set, if every move is fitted."""
        # The forward and the backward path each take one step for each term. On average, a step
        # has half of the terms left to try.
        n_steps = 2 * n_terms
        return self.samples * n_steps * self.fit(n_terms / 2)

    def affordable(self, budget: float) -> int:
        """Return how many candidates the budget pays for, if each adds a row set of its own."""
        fixed_cost = self.average(n_candidates=0)
        cost_per_candidate = self.average(n_candidates=1, n_row_sets=2) - fixed_cost
        return int(max(budget - fixed_cost, 0) / cost_per_candidate)
