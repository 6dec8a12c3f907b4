"""What every criterion is given, a `CandidateSet`, and what it returns, a `Weighting`.

A *candidate* is one of the models that are averaged, and a *criterion* is a rule that sets their
weights. The *union model* is the one with every column of any candidate. A *sample* is one data
set on which the candidates are fitted; multiple imputation makes several. Rows are *balanced* when
the complete ones are weighted so that they also stand in for those with missing values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..exceptions import MamissError
from ..fitting.fits import Fits, Hints, Status
from ..fitting.losses import Loss
from ..fitting.problem import Problem
from ..spec.model import ModelSpec
from .union import UnionSandwich


@dataclass(frozen=True)
class CandidateSet:
    """Fitted candidates, and the rows on which they are judged.

    Attributes
    ----------
    model : ModelSpec
        The kind of model, which can fit the candidates again, for example without a fold.
    hints : Hints
        What lets those further fits save work.
    fits : Fits
        The fitted candidates.
    judged : Problem
        The rows over which the criterion sums. A candidate may have been fitted on other rows.
    sample_size : float
        The n of an information criterion.
    always : ndarray of shape (n_columns,)
        Marks the columns of the terms that are in every candidate.
    positions : ndarray of shape (n_candidates,)
        Each candidate's position in the list from which it came.
    seed : tuple of int
        The seed of any random splits.
    groups : ndarray of shape (n_design_rows,) or None
        Each row's group, if the rows are not independent.
    folds : ndarray of shape (n_design_rows,) or None
        Each row's fold, if the user gave the folds. If they gave only a number of folds, it is the
        rank of the row's group, or of the row, from which `partitions.py` forms the folds.
    needs_scores : bool
        Whether each candidate's own value of the criterion is wanted, and not only the weights.
    sample_number : int
        Which of the samples this is, counting from zero.
    n_samples : int
        The number of samples.
    names : tuple of str
        The names of the columns.
    log_prior : ndarray of shape (n_candidates,) or float
        The logarithms of the prior weights that multiply an information criterion's weights.
    strata : ndarray of shape (n_design_rows,) or None
        Each row's stratum in a survey. Every fold gets its share of each stratum.
    """

    model: ModelSpec
    hints: Hints
    fits: Fits
    judged: Problem
    sample_size: float
    always: Mask
    positions: Ints
    seed: tuple[int, ...]
    groups: Ints | None
    folds: Ints | None
    needs_scores: bool = True
    sample_number: int = 0
    n_samples: int = 1
    names: tuple[str, ...] = ()
    log_prior: Floats | float = 0.0
    strata: Ints | None = None

    @property
    def n_candidates(self) -> int:
        return len(self.fits.mask)

    @property
    def balanced(self) -> bool:
        """Whether the judged rows are weighted to stand in for incomplete ones."""
        return self.judged.balancing is not None

    def rule_out_failed(self, values: Floats) -> Floats:
        """Return a copy of `values` with infinity for the candidates that could not be fitted.

        A candidate whose penalty or score is infinite gets no weight.
        """
        return np.where(self.fits.ok, values, np.inf)

    @cached_property
    def union_sandwich(self) -> UnionSandwich:
        """The two parts of the union model's robust covariance."""
        union = self.fit_union("auto")
        robust = self.model.robust_covariance(union, self.groups)
        return UnionSandwich.of(self.model, union, robust)

    @cached_property
    def parameter_counts(self) -> Floats:
        """The number of parameters for which a criterion penalises each candidate.

        It is usually the candidate's degrees of freedom. On balanced rows it is Takeuchi's count,
        ``tr(inv(H_m) J_m)``, where H_m and J_m are the candidate's blocks of the union model's
        information and of the covariance of its scores. That measures the coefficients' real
        noise, which lies between what all the rows would give and what the complete ones give.
        """
        fits = self.fits
        if not self.balanced or self.n_candidates == 1:
            return fits.df

        absorbed_df = fits.df - fits.kept.sum(axis=1)
        counts = self.union_sandwich.parameter_counts(fits.kept) + absorbed_df
        return np.where(np.isfinite(counts), counts, fits.df)

    def refit(self, rows: Problem, mask: Mask) -> Fits:
        """Fit one candidate on `rows` for each row of `mask`, which marks its columns."""
        return self.model.fit(rows, mask, self.hints)

    def loss(self, rows: Problem, method: str) -> Loss:
        """Return minus twice the log-likelihood of `rows`, as a function of the linear predictor.

        The union model is fitted only if the loss needs its nuisance parameters, such as a
        variance. `method` is named in the error if that fit is impossible.
        """
        return self.model.loss(rows, partial(self.fit_union, method))

    def fit_union(self, method: str) -> Fits:
        """Return the fit of the union model on the complete rows.

        If that model is separated or does not converge, the largest candidate that could be fitted
        takes its place, so that the others can still be averaged. If it has no residual degrees of
        freedom, an error is raised that names `method`.
        """
        complete_rows = self.fits.problem.complete
        n_rows, n_columns = complete_rows.Z.shape
        union = None
        if n_rows > 0:
            union = self.refit(complete_rows, np.ones((1, n_columns), dtype=bool))

        if union is None or union.status[0] == Status.SATURATED:
            raise MamissError(
                f"method={method!r} needs the model with all {n_columns:,} columns, which "
                f"leaves no residual degrees of freedom on {n_rows:,} complete rows. Use "
                "fewer terms, or a method that does not need it, such as 'jackknife' "
                "or 'aicc' (with missing='impute' if the data have gaps)."
            )
        if not union.ok[0]:
            return self.fits.take(np.array([self.fits.largest]))
        return union


@dataclass(frozen=True)
class Sampling:
    """How weights were estimated by drawing subsets of the terms at random.

    Attributes
    ----------
    draws : int
        The number of subsets that were drawn.
    errors : ndarray of shape (n_terms,)
        The Monte Carlo error of each term's importance, which is the total weight of the
        candidates that have the term.
    goal : float
        The value that every error should stay under.
    limit : int or None
        The most optional columns that a subset could have, if a limit was set and reached.
    at_limit : float
        The total weight of the subsets at that limit.
    """

    draws: int
    errors: Floats
    goal: float
    limit: int | None
    at_limit: float


@dataclass(frozen=True)
class Weighting:
    """The candidates' weights, and how they were found. A number that does not apply is NaN.

    Attributes
    ----------
    weights : ndarray of shape (n_candidates,)
        Each candidate's weight in the average.
    scores : ndarray of shape (n_candidates,)
        The criterion of each candidate alone. Lower is better.
    value : float
        The criterion at the weights.
    optimality_gap : float
        The duality gap, which bounds how far `value` lies above its minimum.
    anchor : ndarray of shape (n_columns,) or None
        Under ``Jackknife(constraint="box")``, the coefficients of the model with only the `always`
        terms. The weights then multiply each candidate's departure from these.
    n_skipped_rows : int
        The number of rows left out of the criterion because their leverage is one.
    n_uninformative_rows : int
        The number left out because their level of an absorbed effect has only zero counts.
    folds : float
        The number of folds of cross-validation.
    repeats : float
        The number of times that the rows were dealt to those folds.
    dispersion : float
        What the criterion divided the deviance by, if counts vary more than their family allows.
    smoothed : bool
        Whether the weights, before any selection, are proportional to ``exp(-scores / 2)``.
    sampling : Sampling or None
        How the candidates were drawn, if they were drawn at random.
    moved_to_union : float
        The share of the weight that `protection.py` moved to the union model, to keep the slopes
        of the `always` terms near their estimates there.
    """

    weights: Floats
    scores: Floats
    value: float = np.nan
    optimality_gap: float = np.nan
    anchor: Floats | None = None
    n_skipped_rows: int = 0
    n_uninformative_rows: int = 0
    folds: float = np.nan
    repeats: float = np.nan
    dispersion: float = np.nan
    smoothed: bool = False
    sampling: Sampling | None = None
    moved_to_union: float = 0.0

    @classmethod
    def unscored(cls, weights: Floats) -> Weighting:
        """Return these weights, with NaN for every candidate's score."""
        return cls(weights=weights, scores=np.full(len(weights), np.nan))

    def selected(self) -> Weighting:
        """Return a copy that puts all the weight on the best candidate.

        That is the one with the lowest score or, if there are no scores, with the most weight.
        """
        has_scores = np.isfinite(self.scores).any()
        best = np.nanargmin(self.scores) if has_scores else np.argmax(self.weights)

        weights = np.zeros(len(self.weights))
        weights[best] = 1.0
        return replace(
            self, weights=weights, value=self.scores[best], optimality_gap=np.nan, anchor=None
        )
