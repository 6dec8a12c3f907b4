"""The candidates of several averages, matched by their terms, for the tables that users see.

Under multiple imputation each data set has its own average, and a search may meet different
candidate models in each. `CandidatePool` lists every candidate once, and pools its weight,
criterion and coefficients over the imputations. The bootstrap matches its replications likewise.

Candidates are matched by their *keys*. A key is a row of bytes: a bit for each term of the formula,
and then one byte for the candidate's ridge penalty.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..arrays import Floats, Ints, Mask
from ..candidates.regularized.ridges import RIDGE_PENALTIES, ridge_label
from ..candidates.space import Space, listed_terms
from ..checks import suggestion
from ..exceptions import MamissError
from ..fitting.fits import Status
from ..formula.grammar.terms import INTERCEPT, parse_terms
from ..pipeline import Estimate

# The last byte of a key is a position in this array. Zero stands for a fit without a penalty.
_RIDGE_PENALTIES = np.r_[0.0, RIDGE_PENALTIES]
# A misspelt label is compared with only this many others, since there may be a million.
_MAX_LABELS_COMPARED = 2000


def _candidate_keys(estimate: Estimate) -> Ints:
    """Return the key of each candidate in an average."""
    term_bits = np.packbits(estimate.terms, axis=1)
    ridges = estimate.fits.ridges
    if ridges is None:
        ridge_codes = np.zeros(len(term_bits), dtype=np.uint8)
    else:
        ridge_codes = (ridges[:, None] == _RIDGE_PENALTIES).argmax(axis=1).astype(np.uint8)
    return np.column_stack([term_bits, ridge_codes])


def unpack_keys(keys: NDArray[Any], space: Space) -> tuple[Mask, Floats]:
    """Return the terms, of shape (n_candidates, n_terms), and the ridge penalties in these keys."""
    n_terms = len(space.always)
    terms = np.unpackbits(keys, axis=1, count=n_terms).view(bool)
    return terms, _RIDGE_PENALTIES[keys[:, -1]]


def align_keys(key_arrays: Sequence[NDArray[Any]]) -> tuple[NDArray[Any], list[Ints]]:
    """Return the distinct keys of several arrays, and the position of each array's keys among them.

    The distinct keys are in order of first appearance.
    """
    first = key_arrays[0]
    if all(np.array_equal(keys, first) for keys in key_arrays[1:]):
        return first, [np.arange(len(first))] * len(key_arrays)

    # Viewing each row as a single string of bytes lets `unique` compare whole rows quickly.
    stacked = np.ascontiguousarray(np.vstack(key_arrays))
    byte_strings = stacked.view(f"V{stacked.shape[1]}").ravel()
    _, first_rows, codes = np.unique(byte_strings, return_index=True, return_inverse=True)

    by_appearance = np.argsort(first_rows)
    positions = np.argsort(by_appearance)[codes]
    ends = np.cumsum([len(keys) for keys in key_arrays])
    return stacked[first_rows[by_appearance]], np.split(positions, ends[:-1])


def _make_labels(space: Space, terms: Mask, ridges: Floats) -> list[str]:
    """Return each candidate's right-hand side or, for a ridge fit, a label with its penalty."""
    right_sides = space.labels(terms[ridges == 0])
    return [ridge_label(ridge) if ridge else next(right_sides) for ridge in ridges.tolist()]


def label_index(space: Space, terms: Mask, ridges: Floats) -> pd.Index:
    """Return the labels of these candidates, which are the user's own if the user gave any."""
    formula = space.formula
    labels: Sequence[str] = formula.labels
    if not labels:
        labels = _make_labels(space, terms, ridges)

    if formula.listed:
        written_terms = listed_terms(formula)
        if not np.array_equal(written_terms, terms):
            # These are only some of the user's formulas. Of two with the same terms, the first
            # gives the label.
            label_of_terms: dict[bytes, str] = {}
            for row, label in zip(written_terms, labels, strict=True):
                label_of_terms.setdefault(row.tobytes(), label)
            labels = [label_of_terms[row.tobytes()] for row in terms]
    return pd.Index(labels, name="candidate", dtype=object)


def cumulative_weights(weights: Floats) -> Floats:
    """Return each candidate's weight plus the weights of all that rank above it by weight."""
    heaviest_first = np.argsort(-weights, kind="stable")
    ranks = np.argsort(heaviest_first)
    return np.cumsum(weights[heaviest_first])[ranks]


def term_weights(estimate: Estimate, space: Space) -> Floats:
    """Return each term's importance, which is the total weight of the candidates that have it."""
    importance = np.einsum("m,mt->t", estimate.weighting.weights, estimate.terms)
    has_columns = space.n_live_columns > 0
    return np.where(space.always, 1.0, importance * has_columns)


def _status_codes(estimate: Estimate) -> Ints:
    """Return each candidate's `Status`, including that of a fit without a finite criterion."""
    lacks_criterion = estimate.fits.ok & np.isinf(estimate.weighting.scores)
    return np.where(lacks_criterion, Status.NO_CRITERION, estimate.fits.status)


class CandidatePool:
    """Every candidate of any imputation, in order of first appearance.

    Attributes
    ----------
    space : Space
        The formula's terms, of which each candidate is a subset.
    estimates : sequence of Estimate
        The average in each imputation. Without imputation there is just one.
    keys : ndarray of shape (n_candidates, n_bytes)
        The key of each candidate.
    positions_by_imputation : list of ndarray
        For each imputation, the positions of its candidates in the pool.
    terms : ndarray of shape (n_candidates, n_terms)
        A mask of the terms that each candidate has.
    ridges : ndarray of shape (n_candidates,)
        Each candidate's ridge penalty, or zero.
    """

    def __init__(self, space: Space, estimates: Sequence[Estimate]) -> None:
        self.space = space
        self.estimates = estimates
        self.keys, self.positions_by_imputation = align_keys(
            [_candidate_keys(estimate) for estimate in estimates]
        )
        self.terms, self.ridges = unpack_keys(self.keys, space)

    @cached_property
    def weights_by_imputation(self) -> Floats:
        """The weights in each imputation, of shape (n_imputations, n_candidates)."""
        return self._by_imputation([estimate.weighting.weights for estimate in self.estimates])

    @cached_property
    def weights(self) -> Floats:
        """Each candidate's mean weight over the imputations."""
        return self.weights_by_imputation.mean(axis=0)

    @cached_property
    def status(self) -> Ints:
        """Each candidate's `Status`, which is a failure if it failed in any imputation."""
        codes = [_status_codes(estimate) for estimate in self.estimates]
        return self._by_imputation(codes).max(axis=0)

    @cached_property
    def nobs(self) -> Ints:
        """The most rows that each candidate was fitted on in any imputation."""
        return self._by_imputation([estimate.fits.nobs for estimate in self.estimates]).max(axis=0)

    @cached_property
    def criterion(self) -> Floats:
        """Each candidate's own criterion, pooled over the imputations in which it was fitted.

        Most criteria are simply averaged. The mean of an information criterion could rank the
        candidates otherwise than their mean weights do, so it is pooled through those weights.
        """
        mean_scores = self._mean_of_all([estimate.weighting.scores for estimate in self.estimates])
        is_information_criterion = self.estimates[0].weighting.smoothed
        if len(self.estimates) == 1 or not is_information_criterion:
            return mean_scores
        return np.where(np.isnan(mean_scores), np.nan, self._pooled_information_criterion())

    def _pooled_information_criterion(self) -> Floats:
        """Return minus twice the log of each mean weight, put back on the criterion's scale.

        The constant added is the mean over the imputations of ``-2 log(sum(exp(-score / 2)))``, so
        that imputations with the same scores would give those scores back.
        """
        n_imputations = len(self.estimates)
        # Within an imputation, the weights are proportional to exp(-score / 2).
        log_weights = np.full((n_imputations, len(self.terms)), -np.inf)
        for row, positions, estimate in zip(
            log_weights, self.positions_by_imputation, self.estimates, strict=True
        ):
            row[positions] = -estimate.weighting.scores / 2
        log_totals = logsumexp(log_weights, axis=1, keepdims=True)

        with np.errstate(divide="ignore"):
            log_mean_weights = logsumexp(log_weights - log_totals, axis=0) - np.log(n_imputations)
        return -2 * (log_mean_weights + log_totals.mean())

    def params(self, candidates: Ints) -> Floats:
        """Return these candidates' mean coefficients, of shape (len(candidates), n_params).

        A candidate that could not be fitted in any imputation has NaN.
        """
        params_by_imputation = []
        for estimate in self.estimates:
            in_user_units = estimate.fits.problem.basis.params(estimate.fits.params)
            params_by_imputation.append(estimate.expand_to_all_params(in_user_units))
        return self._mean_where_fitted(params_by_imputation, candidates)

    def nuisance(self) -> dict[str, Floats]:
        """Return the likelihood's further parameters, such as a variance, for every candidate."""
        names = self.estimates[0].sample.model.nuisances
        all_fits = [estimate.fits for estimate in self.estimates]
        values = [fits.nuisance for fits in all_fits if fits.nuisance is not None]
        if not values:
            return {}
        means = self._mean_where_fitted(values, np.arange(len(self.terms)))
        return dict(zip(names, means.T, strict=True))

    def leading(self, n_leading: int) -> Ints:
        """Return the positions of at most `n_leading` candidates with weight, heaviest first."""
        weighted = np.flatnonzero(self.weights)
        heaviest_first = np.argsort(-self.weights[weighted], kind="stable")
        return weighted[heaviest_first[:n_leading]]

    def table(self) -> pd.DataFrame:
        """Return the results' ``candidate_table``, which has a row for each candidate."""
        ranks = self._by_imputation([estimate.fits.rank for estimate in self.estimates])
        status_labels = np.array([status.label for status in Status], dtype=object)
        columns = {
            "nobs": self.nobs,
            "columns": ranks.max(axis=0),
            "criterion": self.criterion,
            "weight": self.weights,
            "status": status_labels[self.status],
        }
        if len(self.estimates) > 1:
            columns["weight_sd"] = self.weights_by_imputation.std(axis=0, ddof=1)

        best_criterion = np.fmin.reduce(self.criterion)  # it skips NaN, without a warning
        loglikes = [estimate.fits.loglike for estimate in self.estimates]
        columns["delta"] = self.criterion - best_criterion
        columns["loglike"] = self._mean_of_all(loglikes)
        columns["cumulative_weight"] = cumulative_weights(self.weights)
        return pd.DataFrame(columns | self.nuisance(), index=self.index)

    # Labels.

    @cached_property
    def index(self) -> pd.Index:
        """The labels of all the candidates."""
        return label_index(self.space, self.terms, self.ridges)

    def labels(self, candidates: Ints) -> list[str]:
        """Return the labels of a few candidates, without making those of a million others."""
        if self.space.formula.labels:
            return list(self.index[candidates])
        return _make_labels(self.space, self.terms[candidates], self.ridges[candidates])

    def position(self, label: Any) -> int:
        """Return the position of a candidate given by position, by label, or by its terms."""
        n_candidates = len(self.terms)
        if isinstance(label, int | np.integer) and -n_candidates <= label < n_candidates:
            return int(label % n_candidates)

        if isinstance(label, str):
            if label in self.index:
                return int(np.argmax(self.index == label))
            matches = self._find_by_terms(label)
            if len(matches) > 0:
                return int(matches[0])

        hint = suggestion(label, self.index[:_MAX_LABELS_COMPARED])
        raise MamissError(
            f"No candidate is labelled {label!r}.{hint} Use a label from weights.index, or a "
            f"position from 0 to {n_candidates - 1:,}."
        )

    def _find_by_terms(self, right_side: str) -> Ints:
        """Return the unpenalised candidates that have just these terms, written in any order."""
        wanted_terms = self.space.find_terms(right_side, "The candidate")
        if self.space.intercept is not None:
            wanted_terms[self.space.intercept] = INTERCEPT in parse_terms(right_side, (), ())
        has_same_terms = (self.terms == wanted_terms).all(axis=1)
        return np.flatnonzero(has_same_terms & (self.ridges == 0))

    # From the imputations' own candidates to the pool's. `values` has an array for each imputation,
    # whose first axis runs over that imputation's candidates.

    def _by_imputation(self, values: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """Return an array of shape (n_imputations, n_candidates), zero where one is lacking."""
        table = np.zeros((len(values), len(self.terms)), dtype=values[0].dtype)
        for row, positions, imputation_values in zip(
            table, self.positions_by_imputation, values, strict=True
        ):
            row[positions] = imputation_values
        return table

    def _mean_where_fitted(self, values: Sequence[Floats], candidates: Ints) -> Floats:
        """Return the mean of each candidate's row over the imputations that fitted it, or NaN."""
        totals = np.zeros((len(candidates), values[0].shape[1]))
        n_fits = np.zeros((len(candidates), 1))
        for estimate, positions, matrix in zip(
            self.estimates, self.positions_by_imputation, values, strict=True
        ):
            # Find each candidate's row in this imputation's matrix, or -1 if it has no fit here.
            is_ok = estimate.fits.ok
            row_of_candidate = np.full(len(self.terms), -1)
            row_of_candidate[positions[is_ok]] = np.flatnonzero(is_ok)
            rows = row_of_candidate[candidates]

            is_fitted = rows >= 0
            totals[is_fitted] += matrix[rows[is_fitted]]
            n_fits[is_fitted] += 1
        return totals / np.where(n_fits > 0, n_fits, np.nan)

    def _mean_of_all(self, values: Sequence[Floats]) -> Floats:
        """Return `_mean_where_fitted` of a single number for every candidate."""
        matrices = [vector[:, None] for vector in values]
        return self._mean_where_fitted(matrices, np.arange(len(self.terms)))[:, 0]
