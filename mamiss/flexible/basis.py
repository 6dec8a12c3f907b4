"""The features from which the flexible candidates are made, in named groups.

`inputs.py` supplies the `Versions` of some rows: their filled columns, both as values and as ranks,
and indicators of their gaps. The *inputs* are those columns, followed by the indicators. A
`FeatureBasis` expands them into these groups of features, in this order:

- "constant": a column of ones.
- "lines": the values of the columns.
- "gaps": the indicators.
- "curves": for each numeric column, its rank and six Gaussian bumps along the rank.
- "products": the products of pairs of the strongest ranks and indicators.
- "level slopes": the products of a dummy with the value of a number.
- "narrow", "rough", "ranks" and "values": the features of four kernels (see `kernels.py`).

The lines, gaps and curves are the *additive* features, and make up the `additive_basis`. A first
fit on them gives each input a *strength* between zero and one (`input_strengths`), from which
`with_interactions` builds the rest. The inputs of one *source*, which is a term of the formula or
an indicator, share a strength. Features are multiplied by it, so weak sources are penalised more.

The numbers and widths below are settings that were chosen by trial (see docs/evidence.md).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks
from ..fitting.categories.links import centred_log_odds
from .inputs import Inputs, Versions
from .kernels import Kernel

# The centres of a curve's bumps. Standardised ranks are uniform between -sqrt(3) and sqrt(3).
BUMPS = np.linspace(-np.sqrt(3), np.sqrt(3), 6)
# The standard deviation of a bump, which is a little less than the distance between two centres.
BUMP_WIDTH = 0.6

# A slope is a straight line in the values, as the lines are. Other products are tamed by ranks.
PRODUCT_READS_RANKS = {"products": True, "level slopes": False}

# These bound the number of features, and so the time of the fits: how many columns get a curve,
# how many of the strongest inputs are multiplied in pairs, and how many a kernel reads.
_MAX_CURVES = 60
_MAX_PRODUCT_INPUTS = 12
_MAX_KERNEL_INPUTS = 40
# This bounds the slopes by level likewise. It is as many features as a kernel has.
_MAX_LEVEL_SLOPES = 200

# Features are built for about this many cells at a time, which take 16 MB. It is a round figure.
FEATURE_CHUNK_CELLS = 2**21

# Spreads that agree to so many decimals, or within this share, differ only by rounding.
_TIE_DECIMALS = 10
_TIE_TOLERANCE = 1e-9
# This avoids 0 / 0 if the first fit is constant, and gives every source the strength one there.
_TINY = 1e-300


@dataclass(frozen=True)
class FeatureBasis:
    """The map from the versions of the inputs to the features.

    Attributes
    ----------
    inputs : Inputs
        What was learnt of the columns, with which the versions are made.
    curved : ndarray of int of shape (n_curves,)
        The positions of the numeric columns that have a curve.
    strengths : ndarray of shape (n_inputs,), or None
        The strength of each input, once a first fit has given them.
    pairs : mapping of str to ndarray of int of shape (2, n_products)
        The positions of the two inputs of each product, under the names of their groups.
    kernels : mapping of str to Kernel
        The kernels, under the names of their groups.
    """

    inputs: Inputs
    curved: Ints
    strengths: Floats | None = None
    pairs: Mapping[str, Ints] = field(default_factory=dict)
    kernels: Mapping[str, Kernel] = field(default_factory=dict)

    @cached_property
    def source_of_input(self) -> Ints:
        """The code of each input's source. The indicators are numbered after the terms."""
        term_of_column = self.inputs.term_of_column
        indicator_codes = term_of_column.max() + 1 + np.arange(self.inputs.n_indicators)
        return np.r_[term_of_column, indicator_codes]

    @cached_property
    def input_of_additive_feature(self) -> Ints:
        """The position of the input behind each feature of the lines, gaps and curves."""
        n_inputs = len(self.source_of_input)
        features_per_curve = 1 + len(BUMPS)
        return np.r_[np.arange(n_inputs), np.repeat(self.curved, features_per_curve)]

    @property
    def additive_features(self) -> slice:
        """The positions of the lines, gaps and curves, which follow the constant."""
        return slice(1, 1 + len(self.input_of_additive_feature))

    @cached_property
    def groups(self) -> dict[str, slice]:
        """The positions of each group of features, by its name."""
        n_features_of_group = {
            "constant": 1,
            "lines": len(self.inputs.term_of_column),
            "gaps": self.inputs.n_indicators,
            "curves": len(self.curved) * (1 + len(BUMPS)),
        }
        for name, pairs in self.pairs.items():
            n_features_of_group[name] = pairs.shape[1]
        for name, kernel in self.kernels.items():
            n_features_of_group[name] = len(kernel.centres)

        groups = {}
        start = 0
        for name, n_features in n_features_of_group.items():
            groups[name] = slice(start, start + n_features)
            start += n_features
        return groups

    @property
    def n_features(self) -> int:
        """The number of features."""
        return max(positions.stop for positions in self.groups.values())

    def positions_of(self, name: str) -> Ints:
        """Return the positions of a group's features, of which the basis may have none."""
        group = self.groups.get(name, slice(0, 0))
        return np.arange(group.start, group.stop)

    def __call__(self, versions: Versions) -> Floats:
        """Return the features of some rows, of shape (n_rows, n_features)."""
        n_rows = len(versions.values)
        features = np.empty((n_rows, self.n_features), order="F")
        for rows in chunks(n_rows, self.n_features, FEATURE_CHUNK_CELLS):
            features[rows] = np.hstack(list(self._feature_groups(versions.take(rows))))
        return features

    def _feature_groups(self, versions: Versions) -> Iterator[Floats]:
        """Yield the features of each group, in the order of `groups`."""
        n_rows = len(versions.values)
        yield np.ones((n_rows, 1))
        yield versions.values
        yield versions.indicators

        ranks = versions.ranks[:, self.curved, None]  # (n_rows, n_curves, 1)
        bumps = np.exp(-(((ranks - BUMPS) / BUMP_WIDTH) ** 2) / 2)  # (n_rows, n_curves, n_bumps)
        yield np.concatenate([ranks, bumps], axis=2).reshape(n_rows, -1)

        for name, (first_inputs, second_inputs) in self.pairs.items():
            assert self.strengths is not None
            scaled_inputs = versions.coordinates(ranked=PRODUCT_READS_RANKS[name]) * self.strengths
            yield scaled_inputs[:, first_inputs] * scaled_inputs[:, second_inputs]

        for kernel in self.kernels.values():
            yield kernel(versions)


def additive_basis(inputs: Inputs, ranks: Floats, response: Floats) -> FeatureBasis:
    """Return the basis of the lines, gaps and curves.

    Every numeric column gets a curve, unless there are very many. The curves then go to those
    whose rank, or its square, is most related to the response.

    Parameters
    ----------
    inputs : Inputs
        What was learnt of the columns.
    ranks : ndarray of shape (n_rows, n_columns)
        Their filled and standardised ranks.
    response : ndarray of shape (n_rows,)
        One number for each row's response, which rises with its linear predictor.
    """
    curved = np.flatnonzero(inputs.is_numeric)
    if len(curved) > _MAX_CURVES:
        numeric_ranks = ranks[:, curved]
        # The standardised ranks have a mean square of about one, so `ranks**2 - 1` is centred.
        centred_response = response - response.mean()
        linear_association = centred_response @ numeric_ranks
        quadratic_association = centred_response @ (numeric_ranks**2 - 1)
        association = np.hypot(linear_association, quadratic_association)

        most_related_first = np.argsort(-association, kind="stable")
        curved = np.sort(curved[most_related_first[:_MAX_CURVES]])
    return FeatureBasis(inputs, curved)


def input_strengths(basis: FeatureBasis, features: Floats, params: Floats) -> Floats:
    """Return the strength of each input in an additive fit, of shape (n_inputs,).

    If s is the standard deviation of a source's contribution to the linear predictor, its inputs
    have the strength ``sqrt(s / max(s))``. Where a response with levels has several predictors,
    their variances are added.

    Parameters
    ----------
    basis : FeatureBasis
        The additive basis.
    features : ndarray of shape (n_rows, n_features)
        Its features on the fitted rows.
    params : ndarray of shape (n_features,) or (n_features, n_predictors)
        The coefficients of the fit.
    """
    additive = basis.additive_features
    source_of_feature = basis.source_of_input[basis.input_of_additive_feature]
    n_features = len(source_of_feature)
    n_sources = source_of_feature.max() + 1

    # Each column of this matrix holds one source's coefficients, and zero for the other features.
    params_by_source = np.zeros((n_features, n_sources))
    variances = np.zeros(n_sources)
    # The predictors of levels are taken about their mean, so that no reference level matters.
    for predictor_params in centred_log_odds(params).T:
        params_by_source[np.arange(n_features), source_of_feature] = predictor_params[additive]
        variances += (features[:, additive] @ params_by_source).var(axis=0)

    deviations = np.sqrt(variances)
    source_strengths = np.sqrt((deviations + _TINY) / (deviations.max() + _TINY))
    return source_strengths[basis.source_of_input]


def with_interactions(basis: FeatureBasis, versions: Versions, strengths: Floats) -> FeatureBasis:
    """Return the basis with the products of pairs of inputs, and with the kernels."""
    # The inputs are ranked by their standard deviation once they are scaled by their strength.
    spreads = versions.coordinates(ranked=True).std(axis=0) * strengths
    strongest_first = np.argsort(-np.round(spreads, _TIE_DECIMALS), kind="stable")

    pairs = {
        "products": _strong_pairs(basis, spreads, strongest_first),
        "level slopes": _level_slopes(basis, strengths),
    }

    is_kernel_input = _is_among_strongest(spreads, strongest_first[:_MAX_KERNEL_INPUTS])
    scales = np.where(is_kernel_input, strengths, 0.0)
    is_distinct = basis.inputs.is_distinct
    kernel_of_ranks = Kernel.learn(versions, ranked=True, scales=scales, is_distinct=is_distinct)
    kernel_of_values = Kernel.learn(versions, ranked=False, scales=scales, is_distinct=is_distinct)
    kernels = {
        "narrow": kernel_of_ranks,
        "rough": kernel_of_values.wider(factor=4, rough=True),
        "ranks": kernel_of_ranks.wider(factor=2),
        "values": kernel_of_values.wider(factor=4),
    }
    return replace(basis, pairs=pairs, kernels=kernels)


def _strong_pairs(basis: FeatureBasis, spreads: Floats, strongest_first: Ints) -> Ints:
    """Return the pairs among the strongest inputs, of shape (2, n_pairs), lower positions first."""
    # Ties may double the number of inputs in products, but no more.
    n_with_ties = _is_among_strongest(spreads, strongest_first[:_MAX_PRODUCT_INPUTS]).sum()
    product_inputs = np.sort(strongest_first[: min(n_with_ties, 2 * _MAX_PRODUCT_INPUTS)])
    pairs = product_inputs[np.array(np.triu_indices(len(product_inputs), k=1))]
    return _usable_pairs(basis, pairs)


def _level_slopes(basis: FeatureBasis, strengths: Floats) -> Ints:
    """Return the pairs of a dummy and a numeric column, of shape (2, n_pairs), lower first.

    If they are too many, those with the largest product of strengths are kept. A factor's dummies
    share a strength, so its slopes in one column are in or out together.
    """
    is_numeric = basis.inputs.is_numeric
    is_dummy_and_number = np.triu(is_numeric[:, None] != is_numeric)
    pairs = _usable_pairs(basis, np.array(np.nonzero(is_dummy_and_number)))
    if pairs.shape[1] <= _MAX_LEVEL_SLOPES:
        return pairs

    pair_strengths = strengths[pairs].prod(axis=0)
    strongest_excluded = np.sort(pair_strengths)[::-1][_MAX_LEVEL_SLOPES]
    return pairs[:, pair_strengths > strongest_excluded * (1 + _TIE_TOLERANCE)]


def _usable_pairs(basis: FeatureBasis, pairs: Ints) -> Ints:
    """Return those of some pairs of inputs, of shape (2, n_pairs), that may be multiplied."""
    # Two inputs of one source, such as the dummies of a factor, make no interaction.
    joins_two_sources = basis.source_of_input[pairs[0]] != basis.source_of_input[pairs[1]]
    # The coefficients of a rare input's products would be in proportion to its rows' values.
    has_rare_input = basis.inputs.is_rare[pairs].any(axis=0)
    return pairs[:, joins_two_sources & ~has_rare_input]


def _is_among_strongest(spreads: Floats, leading_inputs: Ints) -> Mask:
    """Return the mask of the `leading_inputs`, and of any that tie with the last of them.

    Inputs that tie, such as two levels of one size, are thus in or out together.
    """
    smallest_spread = spreads[leading_inputs[-1]]
    return spreads >= smallest_spread * (1 - _TIE_TOLERANCE)
