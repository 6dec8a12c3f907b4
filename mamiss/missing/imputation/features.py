"""The columns from which gaps are predicted, in a form that can be rebuilt for any trial values.

To draw a missing value, the default imputer tries many *trial values* of the variable, and needs
every column that depends on it at each of them. So the columns are held as functions. A *feature*
is a group of columns that read the same variables. There are three kinds:

- a *term* of the formula, such as ``x``, ``C(g)`` or ``a:b``;
- a variable that no term has as it stands, such as an auxiliary one;
- a *bend*, which is a nonlinear function of one number that the imputer adds of its own accord.

A feature reads its variables through a `Getter`, for which ``get(j)`` gives the values of variable
``j``. They have the shape (n_rows, n_trials), where either length may be 1 and is then broadcast.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...formula.grammar.terms import Atom
from .domains import skewness, special_value
from .exact.relations import Getter
from .scales import Scale
from .variables import Variables

# Returns a feature's columns, of shape (n_rows or 1, n_trials or 1, n_columns).
Builder = Callable[[Getter], Floats]

# A number whose skewness exceeds this is bent like a logarithm, and any other like a hump. It is a
# round figure, and the kind of bend matters little.
_MAX_SKEWNESS_FOR_HUMP = 1

# A column is constant, up to rounding, if its standard deviation is this share of its mean or less.
_CONSTANT_TOLERANCE = 1e-14
# A column is collinear with the earlier ones if they leave no more of its sum of squares than the
# first share of that sum, plus the second amount for each row. Both are margins for rounding.
_COLLINEAR_SHARE = 1e-10
_COLLINEAR_AMOUNT_PER_ROW = 1e-14


@dataclass(frozen=True)
class Feature:
    """A group of columns that read the same variables.

    Attributes
    ----------
    sources : frozenset of int
        The positions of the variables that it reads.
    build : callable
        Returns its columns from a `Getter`. They are NaN where they are undefined.
    columns : ndarray of int
        The positions of its columns among those of all the features.
    term : int or None
        The position of the formula's term, if the feature is one.
    basic : bool
        Whether it is one variable on its own scale, and not a curve or a product.
    always_predicts_response : bool
        Whether the imputer's model of the response must have it, though it is no term.
    soft : bool
        Whether it is the imputer's own guess at a shape, so that a ridge should shrink it.
    is_hump : bool
        Whether it rises and then falls, and so takes the two ends of its variable to be alike.
    """

    sources: frozenset[int]
    build: Builder
    columns: Ints
    term: int | None = None
    basic: bool = False
    always_predicts_response: bool = False
    soft: bool = False
    is_hump: bool = False


class Features:
    """All the features of an imputer: the formula's terms, then further variables and bends.

    Parameters
    ----------
    variables : Variables
        The source variables and the formula.
    described : collection of int
        The variables that may predict others. Each gets a basic feature unless a term is one
        already, and each number gets its bends.

    Attributes
    ----------
    parts : list of Feature
        The features, in the order of their columns.
    width : int
        The number of columns. Column 0 is a constant, and belongs to no feature.
    """

    def __init__(self, variables: Variables, described: Collection[int]) -> None:
        self.variables = variables
        self.parts: list[Feature] = []
        self.width = 1

        has_basic_term = self._add_terms()
        scales = variables.scales
        for j in described:
            if j not in has_basic_term:
                self._add_variable(j, scales[j])
            if not variables.domains[j].unordered:
                self._add_bends(j, scales[j])

    def _add(self, sources: Collection[int], build: Builder, n_columns: int, **kind: Any) -> None:
        """Append a feature, unless it has no columns. `kind` sets its other attributes."""
        if n_columns:
            columns = np.arange(self.width, self.width + n_columns)
            self.parts.append(Feature(frozenset(sources), build, columns, **kind))
            self.width += n_columns

    def _add_terms(self) -> set[int]:
        """Add the formula's terms, and return the variables that some term has as a basic one."""
        variables = self.variables
        coding = variables.coding
        has_basic_term: set[int] = set()
        for position, term in enumerate(coding.formula.terms):
            factors = [coding.factors[atom] for atom in term]
            sources = frozenset(j for factor in factors for j in factor.sources)

            is_basic = False
            if len(term) == 1 and len(sources) == 1:
                (j,) = sources
                is_basic = is_bare(variables, term[0]) or factors[0] is variables.scale_factor(j)
            if is_basic:
                has_basic_term |= sources

            n_columns = int((coding.term_of == position).sum())
            build = partial(self._build_term, position)
            self._add(sources, build, n_columns, term=position, basic=is_basic)
        return has_basic_term

    def _add_variable(self, j: int, scale: Scale) -> None:
        """Add a number on its own scale, or a dummy for each level but the first."""
        domain = self.variables.domains[j]
        build_value = partial(_on_scale, j, scale)
        if domain.support is not None and domain.unordered:
            levels = domain.support[1:]
            self._add({j}, partial(_dummies, build_value, levels), len(levels), basic=True)
        else:
            self._add({j}, build_value, n_columns=1, basic=True)

    def _add_bends(self, j: int, scale: Scale) -> None:
        column = scale(self.variables.table.values[:, j])
        for build in _bends(partial(_on_scale, j, scale), column):
            self._add({j}, build, n_columns=1, soft=True, is_hump=build.func is _hump)

    def add_moderator(self, j: int, column: Floats, incomplete: set[int]) -> None:
        """Add a variable from outside the model, with its bends and its products with every term.

        The sampler adds the log sampling weights in this way, with their values in `column`. The
        products let every slope depend on them. That matters most for terms that read one of the
        `incomplete` variables, so those terms' products are not shrunk.
        """
        terms = [feature for feature in self.parts if feature.term is not None and feature.sources]
        add = partial(self._add, always_predicts_response=True)

        build_value = partial(_on_scale, j, Scale())
        add({j}, build_value, n_columns=1, basic=True)
        for build in _bends(build_value, column):
            add({j}, build, n_columns=1, soft=True)
        for term in terms:
            build_product = partial(_times_variable, term.build, j)
            is_complete = term.sources.isdisjoint(incomplete)
            add({j, *term.sources}, build_product, len(term.columns), soft=is_complete)

    def features_reading(self, changed: Collection[int]) -> Iterator[Feature]:
        """Yield the features that read any of the `changed` variables."""
        return (feature for feature in self.parts if not feature.sources.isdisjoint(changed))

    def matrix(self, values: Floats) -> Floats:
        """Return all the columns, of shape (n_rows, width), with NaN wherever one reads a gap.

        `values` holds the variables, and has the shape (n_rows, n_variables).
        """
        matrix = np.ones((len(values), self.width), order="F")
        for feature in self.parts:
            matrix[:, feature.columns] = feature.build(lambda j: values[:, j, None])[:, 0]
        return matrix

    def predictors(self, without: Collection[int]) -> Ints:
        """Return the constant and the columns that read none of the variables in `without`.

        The basic features come first and the soft ones last. So of several collinear columns,
        `independent_columns` keeps the simplest.
        """
        features = [feature for feature in self.parts if feature.sources.isdisjoint(without)]
        features.sort(key=lambda feature: (feature.soft, not feature.basic))
        return columns_of(features)

    def soft(self, columns: Ints) -> Mask:
        """Return which of these columns belong to soft features."""
        soft_features = [feature for feature in self.parts if feature.soft]
        return np.isin(columns, columns_of(soft_features)[1:])

    def offset(self, get: Getter) -> Floats:
        """Return the sum of the formula's offsets, of shape (n_rows or 1, n_trials or 1)."""
        total: Floats = np.zeros((1, 1))
        for atom in self.variables.coding.formula.offsets:
            total = total + self._build_factor(atom, get)[..., 0]
        return total

    def _build_term(self, position: int, get: Getter) -> Floats:
        """Return the columns of one of the formula's terms, coded as patsy codes them.

        A term that is more than one numeric column is made of *subterms*. Each is the product of
        some factors, with a contrast matrix for each categorical one.
        """
        coding = self.variables.coding
        if position not in coding.subterms:
            return self._build_factor(coding.formula.terms[position][0], get)

        blocks = []
        for subterm in coding.subterms[position]:
            product: Floats = np.ones((1, 1, 1))
            for atom, contrast in subterm:
                # Every column so far times every column of this factor. The first varies fastest.
                product = self._build_factor(atom, get, contrast)[..., None] * product[..., None, :]
                product = product.reshape(*product.shape[:2], -1)
            blocks.append(product)

        shape = np.broadcast_shapes(*(block.shape[:2] for block in blocks))
        blocks = [np.broadcast_to(block, (*shape, block.shape[2])) for block in blocks]
        return np.concatenate(blocks, axis=2)

    def _build_factor(self, atom: Atom, get: Getter, contrast: Floats | None = None) -> Floats:
        """Return the columns of one factor of a term. A categorical one needs its `contrast`."""
        coding = self.variables.coding
        factor = coding.factors[atom]
        if factor.expression is None and contrast is None:
            return get(factor.sources[0])[..., None]

        trial_factor, table, shape = self.variables.trial_table(factor, get)
        is_observed = trial_factor.observed(table)
        if not is_observed.any():
            n_columns = 1 if contrast is None else contrast.shape[1]
            return np.full((*shape, n_columns), np.nan)

        values, is_undefined = trial_factor.attempt(table)
        if contrast is None:
            matrix = values.data
        else:
            codes = coding.codes(atom, values)
            matrix = contrast[codes]
            is_undefined = codes < 0
        matrix[is_undefined | ~is_observed] = np.nan
        return matrix.reshape(*shape, matrix.shape[1])


def columns_of(features: Sequence[Feature]) -> Ints:
    """Return the position of the constant, followed by those of these features' columns."""
    return np.concatenate([[0], *(feature.columns for feature in features)]).astype(int)


def is_bare(variables: Variables, atom: Atom) -> bool:
    """Return whether a factor is a variable as it stands, such as ``x`` or ``C(g)``."""
    expression = variables.coding.factors[atom].expression
    if expression is None or expression.is_bare_variable:
        return True
    is_declared_categorical = bool(expression.declared_categorical)
    return is_declared_categorical and atom in variables.coding.levels


# The builders are partial applications of the functions below, and not closures, so that they can
# be pickled for a worker.


def _on_scale(j: int, scale: Scale, get: Getter) -> Floats:
    return scale(get(j))[..., None]


def _times_variable(build: Builder, j: int, get: Getter) -> Floats:
    return build(get) * get(j)[..., None]


def _dummies(build_value: Builder, levels: Floats, get: Getter) -> Floats:
    values = build_value(get)
    return np.where(np.isnan(values), np.nan, values == levels)


def _hump(build_value: Builder, mean: float, sd: float, get: Getter) -> Floats:
    """Return ``1 / (4 + z**2)``, which is like a parabola near the mean, and flat far from it."""
    return 1 / (4 + ((build_value(get) - mean) / sd) ** 2)


def _asinh(build_value: Builder, centre: float, unit: float, get: Getter) -> Floats:
    """Return a curve that is straight within about a unit of the centre, and logarithmic beyond."""
    return np.arcsinh((build_value(get) - centre) / unit)


def _bends(build_value: Builder, column: Floats) -> Iterator[partial[Floats]]:
    """Yield one curve in a number and, if it has a special value such as zero, a dummy for that.

    `column` holds the number, on the scale that `build_value` gives. No bend grows faster than the
    number itself, so none can make a wild prediction of an outlier.
    """
    if abs(skewness(column)) > _MAX_SKEWNESS_FOR_HUMP:
        centre, unit = _asinh_centre_and_unit(column)
        yield partial(_asinh, build_value, centre, unit)
    else:
        yield partial(_hump, build_value, float(np.nanmean(column)), float(np.nanstd(column)))

    special = special_value(column)
    if special is not None:
        yield partial(_dummies, build_value, np.array([special]))


def _asinh_centre_and_unit(column: Floats) -> tuple[float, float]:
    observed = column[~np.isnan(column)]
    minimum = observed.min()
    if minimum >= 0 and skewness(observed) > 0:
        # asinh(x / unit) is close to log(2 * x / unit) above the unit, so a small unit makes the
        # curve a logarithm for all, or nearly all, of the positive values.
        if minimum > 0:
            return 0.0, 0.1 * minimum
        return 0.0, float(np.quantile(observed[observed > 0], 0.1))

    median = float(np.median(observed))
    mean_deviation = float(np.abs(observed - median).mean())
    return median, mean_deviation / 2


def centres_and_scales(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the centres and scales that standardise a matrix whose first column is a constant.

    The constant is left as it is. A dummy is centred but keeps its unit, in which a prior on its
    slope means most.
    """
    centres = matrix.mean(axis=0)
    scales = matrix.std(axis=0)
    is_dummy = np.all((matrix == 0) | (matrix == 1), axis=0)
    is_constant = scales <= _CONSTANT_TOLERANCE * np.abs(centres)
    scales[is_dummy | is_constant] = 1.0
    centres[0] = 0.0
    return centres, scales


def independent_columns(gram: Floats, columns: Ints) -> Ints:
    """Return those of `columns` that are not collinear with the ones listed before them.

    `gram` is ``Z.T @ Z`` for a matrix `Z` whose first column is a constant.
    """
    remainder = gram[np.ix_(columns, columns)]
    n_rows = gram[0, 0]
    tolerances = _COLLINEAR_SHARE * np.diag(remainder) + _COLLINEAR_AMOUNT_PER_ROW * n_rows

    # The squared diagonal of the Cholesky factor has each column's residual sum of squares, given
    # those before it. Usually all pass, and this is the quick way to see it.
    with suppress(np.linalg.LinAlgError):
        residual_squares = np.diag(np.linalg.cholesky(remainder)) ** 2
        if (residual_squares > tolerances).all():
            return columns

    is_kept = np.zeros(len(columns), dtype=bool)
    for j in range(len(columns)):
        is_kept[j] = remainder[j, j] > tolerances[j]
        if is_kept[j]:
            # Take this column out of all the later ones.
            later = slice(j + 1, None)
            slopes = remainder[j, later] / remainder[j, j]
            remainder[later, later] -= np.outer(remainder[later, j], slopes)
    return columns[is_kept]
