"""A flexible average as an exported file holds it, and its linear predictors for new rows.

A flexible fit averages penalised candidate models that share one set of features, so the average is
a single function of its *inputs*. Those are the terms' columns, clipped to their fitted ranges. The
function reads three *versions* of them:

- the *values*, standardised and with their gaps filled;
- the *ranks*, which are likewise standardised and filled;
- the *indicators*, which say where the gaps were.

A *coordinate* is one of the values, or else of the ranks, or an indicator. The linear predictor is
the sum of a constant, a line in each value and indicator, a curve in some ranks, products of pairs
of coordinates, some kernels, and any boosted trees. ``docs/format.md`` describes each entry.

In an ordinal or multinomial model a row has several linear predictors. Every coefficient then has
their shape, which is called `eta_shape`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Floats
from ..fitting.effects.levels import Levels
from ..flexible.average import FlexibleEstimate
from ..flexible.basis import BUMP_WIDTH, BUMPS, FeatureBasis
from ..flexible.inputs import Filling, Versions
from ..flexible.kernels import Kernel
from ..flexible.ranks import with_ranks
from ..flexible.unknown import UnknownInputs
from ..missing.covariates.distribution import undrawn
from ..missing.imputation.classic.em import Normal
from .averages import RowGroup, read_average
from .covariates import read_distribution
from .describing import DescribedTerms
from .file import as_lists, checked_array, read_array, read_number, read_positions
from .terms import StoredTerms
from .trees import StoredTrees, describe_trees

# In setting the size of a chunk, a row is allowed a square matrix for filling its gaps, and this
# many numbers for its features. It is a round figure.
_FEATURE_CELLS_PER_ROW = 1000


# Writing


def describe_flexible(fit: FlexibleEstimate, terms: DescribedTerms) -> dict[str, Any]:
    """Return the entry "flexible" of a file, apart from any baseline hazards."""
    basis = fit.basis
    inputs = basis.inputs
    eta_shape = fit.params.shape[1:]
    params = {name: fit.params[features] for name, features in basis.groups.items()}

    # A term that the fit reads as a dummy for every level has the file's columns already.
    contrasts = []
    for term, _, level_contrasts in inputs.columns.parts:
        is_read_as_dummies = level_contrasts is not None
        contrasts.append(None if is_read_as_dummies else as_lists(terms.contrasts(term)))

    # A hazard ratio is measured from the mean row, whose features are the origin.
    constant = params["constant"][0] - fit.origin @ fit.params
    curve_coefficients = params["curves"].reshape(-1, 1 + len(BUMPS), *eta_shape)
    return {
        "contrasts": contrasts,
        "kept": np.flatnonzero(inputs.varying).tolist(),
        "limits": as_lists(inputs.limits),
        "knots": [{"input": j, "points": as_lists(knots)} for j, knots in inputs.knots.items()],
        "mixing": as_lists(inputs.indicator_matrix),
        "shares": as_lists(inputs.shares),
        "values": _describe_filling(inputs.value_filling),
        "ranks": _describe_filling(inputs.rank_filling),
        "constant": as_lists(constant),
        "lines": as_lists(np.r_[params["lines"], params["gaps"]]),
        "curves": {
            "inputs": basis.curved.tolist(),
            "centres": as_lists(BUMPS),
            "width": BUMP_WIDTH,
            "coefficients": as_lists(curve_coefficients),
        },
        "products": _describe_products(basis, "products", fit.params),
        "level_slopes": _describe_products(basis, "level slopes", fit.params),
        "kernels": [
            _describe_kernel(kernel, params[name])
            for name, kernel in basis.kernels.items()
            if params[name].any()
        ],
        **describe_trees(fit),
    }


def _describe_filling(filling: Filling) -> dict[str, Any]:
    """Return the entry that says how one version of the inputs is standardised and filled."""
    return {
        "centre": as_lists(filling.centre),
        "scale": as_lists(filling.scale),
        "unit": as_lists(filling.unit),
        "usual": as_lists(filling.usual),
        "mean": as_lists(filling.normal.mean),
        "covariance": as_lists(filling.normal.cov),
        "factors": [
            {"inputs": dummies.tolist(), "shares": as_lists(level_shares)}
            for dummies, level_shares in filling.factors
        ],
    }


def _describe_products(basis: FeatureBasis, group: str, params: Floats) -> dict[str, Any]:
    """Return the entry for a group of products of pairs of coordinates."""
    pairs = basis.pairs.get(group, np.zeros((2, 0), dtype=int))
    coefficients = params[basis.positions_of(group)]
    if basis.strengths is not None:
        # The fit multiplies each coordinate by its strength, which says how much it mattered in a
        # first fit. The file has that in the coefficient.
        pair_strengths = basis.strengths[pairs].prod(axis=0)
        coefficients = (coefficients.T * pair_strengths).T
    return {"pairs": pairs.tolist(), "coefficients": as_lists(coefficients)}


def _describe_kernel(kernel: Kernel, params: Floats) -> dict[str, Any]:
    """Return a kernel's entry, whose coefficients multiply the similarities without whitening."""
    return {
        "ranked": kernel.ranked,
        "rough": kernel.rough,
        "scales": as_lists(kernel.scales),
        "width": kernel.width,
        "centres": as_lists(kernel.centres),
        "coefficients": as_lists(kernel.whitening @ params),
    }


# Reading


class StoredFlexible:
    """The linear predictors of a flexible fit, which predicts a row whatever gaps it has."""

    # A level that the fit has not seen counts as a gap, and numbers are clipped to their ranges.
    lenient = True

    def __init__(
        self,
        entry: Mapping[str, Any],
        terms: StoredTerms,
        *,
        n_strata: int,
        eta_shape: tuple[int, ...],
    ) -> None:
        self._terms = terms
        self._inputs = _StoredInputs(entry, terms)
        n_inputs = self._inputs.n_inputs
        n_coordinates = n_inputs + self._inputs.n_indicators

        self._constant = read_array(entry, "constant", shape=eta_shape)
        self._slopes = read_array(entry, "lines", shape=(n_coordinates, *eta_shape))
        self._curves = _StoredCurves(entry["curves"], n_inputs, eta_shape)
        self._products = [_StoredProducts(entry["products"], n_coordinates, eta_shape, ranked=True)]
        if "level_slopes" in entry:
            slopes = _StoredProducts(entry["level_slopes"], n_coordinates, eta_shape, ranked=False)
            self._products.append(slopes)
        self._kernels = [
            _StoredKernel(kernel, n_coordinates, eta_shape) for kernel in entry["kernels"]
        ]
        self._trees = StoredTrees(entry, n_coordinates, eta_shape)

        # To a Cox model's baseline, the whole function is one column with a coefficient of one.
        average_entry = {**entry, "coefficients": [1], "constant": 0}
        self._average = read_average(
            average_entry, n_columns=1, n_absorbed_levels=0, n_strata=n_strata
        )

        # Files of versions 1 and 2 fill every gap, and draw none.
        self._unknown = None
        if "covariates" in entry:
            distribution = read_distribution(entry["covariates"], n_inputs)
            novelty = read_array(entry, "novelty", shape=(n_inputs, n_inputs))
            self._unknown = UnknownInputs(self._inputs.knots, novelty, distribution)

    def row_groups(
        self, factor_columns: Sequence[Floats], n_rows: int, levels: Levels | None, for_curves: bool
    ) -> Iterator[RowGroup]:
        """Yield all the new rows in chunks, given their columns of each factor."""
        offsets: Floats = np.zeros(n_rows)
        for f in self._terms.offset_factors:
            offsets = offsets + factor_columns[f][:, 0]

        X = self._inputs.from_terms(self._terms.matrix(factor_columns, n_rows))
        cells_per_draw = _FEATURE_CELLS_PER_ROW + self._inputs.n_inputs**2
        all_draws = undrawn(X, np.arange(n_rows), cells_per_draw)
        if self._unknown is not None:
            all_draws = self._unknown.draws(X, cells_per_draw)

        for rows, values, shares, _ in all_draws:
            eta = self._eta_without_offset(values.reshape(shares.size, -1))
            eta = eta.reshape(*shares.shape, -1) + offsets[rows, None, None]
            yield RowGroup(rows, self._average, draws_for=partial(_fixed_draws, eta, shares))

    def _eta_without_offset(self, X: Floats) -> Floats:
        """Return the flexible function at the inputs X, of shape (n_rows, *eta_shape)."""
        versions = self._inputs.versions(X)
        lines = versions.coordinates(ranked=False) @ self._slopes
        kernels = sum(kernel(versions) for kernel in self._kernels)
        products = sum(group(versions) for group in self._products)
        eta = self._constant + lines + self._curves(versions) + products + kernels
        return eta + self._trees(versions)


def _fixed_draws(eta: Floats, shares: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    """Return the draws whatever the coefficients, since the function's one coefficient is one."""
    return eta, shares


class _StoredInputs:
    """The way from the terms' columns to the inputs, and from those to their three versions."""

    def __init__(self, entry: Mapping[str, Any], terms: StoredTerms) -> None:
        self._term_ends = np.cumsum(terms.term_widths, dtype=np.int64)
        self._contrasts: list[Floats | None] = []
        n_columns = 0
        for contrast, term_width in zip(entry["contrasts"], terms.term_widths, strict=True):
            if contrast is None:
                self._contrasts.append(None)
                n_columns += term_width
            else:
                matrix = checked_array(contrast, "contrasts", shape=(term_width, None))
                self._contrasts.append(matrix)
                n_columns += matrix.shape[1]

        # The inputs are those of the resulting columns that varied in the fit.
        self._varying_columns = read_positions(entry["kept"], n_columns)
        self.n_inputs = len(self._varying_columns)
        self._limits = read_array(entry, "limits", shape=(2, self.n_inputs))

        # Each numeric input has some quantiles and their ranks, which are interpolated.
        self.knots: dict[int, tuple[Floats, Floats]] = {}
        for knots in entry["knots"]:
            (position,) = read_positions([knots["input"]], self.n_inputs)
            quantiles, mid_ranks = read_array(knots, "points", shape=(2, None))
            if len(quantiles) == 0:
                raise ValueError("a numeric input has no quantiles")
            self.knots[position] = (quantiles, mid_ranks)

        # An indicator is the mean gap of inputs that go missing together, less its mean in the fit.
        self.n_indicators = len(entry["shares"])
        self._gap_mixing = read_array(entry, "mixing", shape=(self.n_inputs, self.n_indicators))
        self._gap_shares = read_array(entry, "shares", shape=(self.n_indicators,))

        self._fill_values = _read_filling(entry["values"], self.n_inputs)
        self._fill_ranks = _read_filling(entry["ranks"], self.n_inputs)

    def from_terms(self, term_columns: Floats) -> Floats:
        """Return the inputs, of shape (n_rows, n_inputs), with NaN in the gaps."""
        columns_by_term = np.hsplit(term_columns, self._term_ends)  # the last piece is empty
        X = np.hstack(
            [
                columns if contrast is None else columns @ contrast
                for columns, contrast in zip(columns_by_term, self._contrasts, strict=False)
            ]
        )
        lowest, highest = self._limits
        return np.clip(X[:, self._varying_columns], lowest, highest)

    def versions(self, X: Floats) -> Versions:
        """Return the filled values, the filled ranks and the indicators of the inputs X."""
        ranks = with_ranks(X, self.knots)
        # A gap raises an indicator by two, like a standardised number going from -1 to 1.
        indicators = 2 * (np.isnan(X) @ self._gap_mixing - self._gap_shares)
        return Versions(self._fill_values(X), self._fill_ranks(ranks), indicators)


def _read_filling(entry: Mapping[str, Any], n_inputs: int) -> Filling:
    """Return what standardises one version of the inputs, and fills its gaps."""
    mean = read_array(entry, "mean", shape=(n_inputs,))
    covariance = read_array(entry, "covariance", shape=(n_inputs, n_inputs))
    np.linalg.cholesky(covariance)  # this fails unless the matrix is positive definite

    categoricals = []
    for factor in entry["factors"]:
        dummies = read_positions(factor["inputs"], n_inputs)
        level_shares = read_array(factor, "shares", shape=(len(dummies),))
        categoricals.append((dummies, level_shares))

    return Filling(
        centre=read_array(entry, "centre", shape=(n_inputs,)),
        scale=read_array(entry, "scale", shape=(n_inputs,)),
        normal=Normal(mean, covariance),
        unit=read_array(entry, "unit", shape=(n_inputs,)),
        factors=tuple(categoricals),
        usual=read_array(entry, "usual", shape=(n_inputs,), allow_nan=True),
    )


class _StoredCurves:
    """A sum of curves, each in the rank r of one input.

    A curve is a combination of r and of the bumps ``exp(-((r - centre) / width)^2 / 2)``.
    """

    def __init__(self, entry: Mapping[str, Any], n_inputs: int, eta_shape: tuple[int, ...]) -> None:
        self._curved_inputs = read_positions(entry["inputs"], n_inputs)
        self._centres = read_array(entry, "centres", shape=(None,))
        self._width = read_number(entry, "width")
        shape = (len(self._curved_inputs), 1 + len(self._centres), *eta_shape)
        self._coefficients = read_array(entry, "coefficients", shape=shape)

    def __call__(self, versions: Versions) -> Floats:
        ranks = versions.ranks[:, self._curved_inputs, None]
        bumps = np.exp(-(((ranks - self._centres) / self._width) ** 2) / 2)
        features = np.concatenate([ranks, bumps], axis=2)  # (n_rows, n_curves, 1 + n_bumps)
        return np.einsum("nkb,kb...->n...", features, self._coefficients)


class _StoredProducts:
    """A combination of the products of some pairs of coordinates."""

    def __init__(
        self, entry: Mapping[str, Any], n_coordinates: int, eta_shape: tuple[int, ...], ranked: bool
    ) -> None:
        self._reads_ranks = ranked
        sides = [read_positions(side, n_coordinates) for side in entry["pairs"]]
        self._first, self._second = np.array(sides).reshape(2, -1)
        n_pairs = len(self._first)
        self._coefficients = read_array(entry, "coefficients", shape=(n_pairs, *eta_shape))

    def __call__(self, versions: Versions) -> Floats:
        coordinates = versions.coordinates(self._reads_ranks)
        products = coordinates[:, self._first] * coordinates[:, self._second]
        return products @ self._coefficients


class _StoredKernel:
    """A combination of a row's similarities to some centres.

    Let d be the squared distance from the scaled coordinates to a centre, divided by the width. The
    similarity is the Gaussian ``exp(-d)`` or, for a rough kernel, Laplace's ``exp(-sqrt(d))``.
    """

    def __init__(
        self, entry: Mapping[str, Any], n_coordinates: int, eta_shape: tuple[int, ...]
    ) -> None:
        self._reads_ranks = bool(entry["ranked"])
        self._is_rough = bool(entry["rough"])
        self._scales = read_array(entry, "scales", shape=(n_coordinates,))
        self._is_used = self._scales > 0
        self._width = read_number(entry, "width")
        self._centres = read_array(entry, "centres", shape=(None, int(self._is_used.sum())))
        n_centres = len(self._centres)
        self._coefficients = read_array(entry, "coefficients", shape=(n_centres, *eta_shape))

    def __call__(self, versions: Versions) -> Floats:
        points = (versions.coordinates(self._reads_ranks) * self._scales)[:, self._is_used]
        distances = cdist(points, self._centres, "sqeuclidean") / self._width
        if self._is_rough:
            distances = np.sqrt(distances)
        return np.exp(-distances) @ self._coefficients
