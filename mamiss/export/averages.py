"""The linear predictors of an exported fit that has coefficients.

An *average* is one vector of coefficients, averaged over the candidate models. A file has one for
complete rows. It may have another for each *pattern* of gaps that the fit saw, which is the set of
terms that some rows lack. For other rows it may have *moments*: means and covariances from which
their gaps are filled.

A term is a product of *factors*. `factor_columns` is a list with an array of shape
(n_rows, n_columns of the factor) for each factor, which has NaN in its gaps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask, members, unique_rows
from ..checks import check_choice
from ..inference.identification.relations import Relation
from ..inference.prediction.effects import Effects
from .file import read_array, read_number, read_positions
from .moments import StoredMoments
from .relations import read_relation
from .survival import StoredBaseline
from .terms import StoredTerms


class EtaDistribution(NamedTuple):
    """The distribution of some rows' linear predictors over their gaps, which is taken as normal.

    Attributes
    ----------
    mean : ndarray of shape (n_rows,) or (n_rows, n_equations)
        The second shape is that of an ordinal or multinomial model.
    spread : ndarray of shape (n_rows,) or (n_rows, n_equations, n_equations)
        The standard deviation of a single predictor, or the covariance of several. If no gap was
        filled, it is a vector of zeros in either case.
    """

    mean: Floats
    spread: Floats

    @classmethod
    def certain(cls, eta: Floats) -> EtaDistribution:
        """Return the distribution of linear predictors that are known exactly."""
        return cls(mean=eta, spread=np.zeros(len(eta)))


@dataclass(frozen=True)
class Average:
    """All that is needed to predict the rows of one pattern.

    Attributes
    ----------
    coefficients : ndarray of shape (n_columns,) or (n_columns, n_equations)
        The coefficients of the file's columns.
    constant : float
        What is added to every linear predictor, such as the mean of the absorbed effects.
    effects : Effects or None
        The absorbed (fixed) effects, if the file has their levels.
    baselines : sequence of StoredBaseline
        The baselines of a Cox model, each with coefficients of its own. Other models have none.
    longest_follow_up : ndarray of shape (n_strata,), or None
        The longest time that was observed in each stratum of a Cox model.
    relations : sequence of Relation
        The equations that held among the fitted rows' columns. A row that breaks one has no
        prediction.
    """

    coefficients: Floats
    constant: float
    effects: Effects | None
    baselines: Sequence[StoredBaseline]
    longest_follow_up: Floats | None
    relations: Sequence[Relation]


def read_average(
    entry: Mapping[str, Any],
    *,
    n_columns: int,
    n_absorbed_levels: int,
    n_strata: int,
    eta_shape: tuple[int, ...] = (),
    all_relations: Sequence[Relation] = (),
) -> Average:
    """Return the average that an entry describes.

    `eta_shape` is the shape of one row's linear predictors. `all_relations` are those of the whole
    file, among which the entry gives the positions of its own.
    """
    effects = None
    if n_absorbed_levels > 0:
        values, blind = read_array(entry, "effects", shape=(2, n_absorbed_levels), allow_nan=True)
        effects = Effects(values, blind)

    baselines = []
    longest_follow_up = None
    if n_strata > 0:
        baselines = [
            StoredBaseline.from_entry(baseline, n_columns, n_strata)
            for baseline in entry["baselines"]
        ]
        longest_follow_up = read_array(entry, "longest", shape=(n_strata,), allow_nan=True)

    relation_positions = read_positions(entry.get("obeys", []), len(all_relations))
    return Average(
        coefficients=read_array(entry, "coefficients", shape=(n_columns, *eta_shape)),
        constant=read_number(entry, "constant"),
        effects=effects,
        baselines=baselines,
        longest_follow_up=longest_follow_up,
        relations=[all_relations[position] for position in relation_positions],
    )


@dataclass(frozen=True)
class RowGroup:
    """New rows that are predicted in the same way.

    Attributes
    ----------
    rows : ndarray of int of shape (n_rows,)
        Their positions among all the new rows.
    average : Average
        The average that predicts them.
    eta_for : callable
        Returns their linear predictors under any coefficients, the formula's offsets included.
    is_filled : bool
        Whether their gaps are filled from the moments.
    """

    rows: Ints
    average: Average
    eta_for: Callable[[Floats], EtaDistribution]
    is_filled: bool = False


class StoredAverages:
    """The averages of a file, with its rule for which of them predicts a row.

    The rule, under the key "gaps", says what becomes of a row that lacks a term listed in "needs":

    - "none" gives no prediction.
    - "zero" leaves the term out.
    - "fill" fills the gaps from the moments.
    - "patterns" uses the average of the row's pattern, and fills the gaps if the file lacks it.
    """

    # A level that the fit has not seen is an error, and numbers are not clipped.
    lenient = False

    def __init__(
        self,
        entry: Mapping[str, Any],
        terms: StoredTerms,
        *,
        n_absorbed_levels: int,
        n_strata: int,
        eta_shape: tuple[int, ...],
    ) -> None:
        self._terms = terms
        relations = [
            read_relation(relation, terms.n_columns, n_absorbed_levels)
            for relation in entry.get("relations", ())
        ]
        read = partial(
            read_average,
            n_columns=terms.n_columns,
            n_absorbed_levels=n_absorbed_levels,
            n_strata=n_strata,
            eta_shape=eta_shape,
            all_relations=relations,
        )
        self._complete_average = read(entry["complete"])
        self._gap_rule = entry["gaps"]
        check_choice("rule for gaps", self._gap_rule, ("none", "zero", "fill", "patterns"))
        self._needed_terms = read_positions(entry["needs"], terms.n_terms)

        # Each key is a set of lacking terms. None means that no candidate can do without them.
        self._pattern_averages: dict[frozenset[int], Average | None] = {}
        for pattern in entry["patterns"]:
            lacking_terms = frozenset(read_positions(pattern["lacks"], terms.n_terms).tolist())
            average = read(pattern["average"]) if pattern["average"] else None
            self._pattern_averages[lacking_terms] = average

        self._moments = None
        if self._gap_rule in ("fill", "patterns"):
            self._moments = StoredMoments(entry["moments"], terms)

    def row_groups(self, factor_columns: Sequence[Floats], n_rows: int) -> Iterator[RowGroup]:
        """Yield the rows that can be predicted, in groups that lack the same factors."""
        gaps_by_factor = [np.any(np.isnan(columns), axis=1) for columns in factor_columns]
        # The reshape serves a model without factors.
        has_gap = np.array(gaps_by_factor, dtype=bool).reshape(len(factor_columns), n_rows).T
        gap_patterns, pattern_codes = unique_rows(has_gap)

        for is_missing_factor, rows in zip(gap_patterns, members(pattern_codes), strict=False):
            group_columns = [columns[rows] for columns in factor_columns]
            group = self._row_group(rows, group_columns, is_missing_factor)
            if group is not None:
                yield group

    def _row_group(
        self, rows: Ints, factor_columns: Sequence[Floats], is_missing_factor: Mask
    ) -> RowGroup | None:
        """Choose how to predict rows that lack the same factors, or return None if nothing can."""
        lacks_offset = is_missing_factor[self._terms.offset_factors].any()
        if lacks_offset and self._gap_rule != "fill":
            return None

        lacking_terms = frozenset(
            term
            for term, factors in enumerate(self._terms.term_factors)
            if is_missing_factor[factors].any()
        )
        has_needed_terms = lacking_terms.isdisjoint(self._needed_terms)
        unfilled_eta = partial(self._unfilled_eta, factor_columns, len(rows))

        if not lacks_offset and (has_needed_terms or self._gap_rule == "zero"):
            return RowGroup(rows, self._complete_average, unfilled_eta)

        if lacking_terms in self._pattern_averages:
            average = self._pattern_averages[lacking_terms]
            if average is None:
                return None
            return RowGroup(rows, average, unfilled_eta)

        if self._moments is None:
            return None
        filled_eta = partial(self._filled_eta, self._moments, factor_columns, is_missing_factor)
        return RowGroup(rows, self._complete_average, filled_eta, is_filled=True)

    def _unfilled_eta(
        self, factor_columns: Sequence[Floats], n_rows: int, coefficients: Floats
    ) -> EtaDistribution:
        """Return the linear predictors, in which a term with a gap counts as zero."""
        X = np.nan_to_num(self._terms.matrix(factor_columns, n_rows))
        offsets = sum(factor_columns[f][:, 0] for f in self._terms.offset_factors)
        # Transposing adds a row's offset to each of its predictors, if it has several.
        eta = ((X @ coefficients).T + offsets).T
        return EtaDistribution.certain(eta)

    def _filled_eta(
        self,
        moments: StoredMoments,
        factor_columns: Sequence[Floats],
        is_missing_factor: Mask,
        coefficients: Floats,
    ) -> EtaDistribution:
        """Return the mean and the spread of the linear predictors over the rows' normal gaps.

        Interactions make a predictor f nonlinear in the gaps. So f is evaluated at their mean m,
        and a step each way along every axis a, where the products ``a a'`` sum to their
        covariance::

            mean = f(m) + sum_a [(f(m + a) + f(m - a)) / 2 - f(m)]
            variance = sum_a [(f(m + a) - f(m - a)) / 2]^2

        That mean is exact if no term multiplies more than three missing factors. The variance is
        exact only if f is linear in the gaps: it omits that of a product of their deviations.
        """
        means, axes = moments.conditional(factor_columns, is_missing_factor)

        def eta_after(step: Floats | float) -> Floats:
            moved_columns = moments.substitute(factor_columns, means + step)
            return self._unfilled_eta(moved_columns, len(means), coefficients).mean

        central_eta = eta_after(0.0)
        shape = (-1, *central_eta.shape)  # the first axis runs over the steps, if there are any
        eta_above = np.reshape([eta_after(axis) for axis in axes], shape)
        eta_below = np.reshape([eta_after(-axis) for axis in axes], shape)

        mean = central_eta + ((eta_above + eta_below) / 2 - central_eta).sum(axis=0)
        slopes = (eta_above - eta_below) / 2
        if mean.ndim > 1:
            covariances = np.einsum("agi,agj->gij", slopes, slopes)
            return EtaDistribution(mean, spread=covariances)
        return EtaDistribution(mean, spread=np.sqrt((slopes**2).sum(axis=0)))
