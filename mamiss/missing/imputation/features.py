"""The columns from which gaps are predicted, rebuilt for any trial values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...formula.grammar.terms import Atom
from .domains import skewness, special_value
from .exact.relations import Getter
from .variables import Variables


@dataclass(frozen=True)
class Block:
    """Columns that read the same variables.

    Attributes
    ----------
    build : from values (g or 1, K or 1), the columns on a last axis; NaN where undefined.
    term : the term of the model, if it is one.
    basic : it is a variable as it stands, and not a curve or a product.
    needed : the response's model has it, though it is no term.
    """

    sources: frozenset[int]
    build: Callable[[Getter], Floats]
    columns: Ints
    term: int | None
    basic: bool
    needed: bool = False


class Features:
    """The model's terms, then whatever else describes each of `described`.

    Column 0 is a constant.
    """

    def __init__(self, variables: Variables, described: Collection[int]) -> None:
        self.variables, coding = variables, variables.coding
        self.blocks: list[Block] = []
        self.width = 1
        bare: set[int] = set()
        for t, term in enumerate(coding.formula.terms):
            factors = [coding.factors[atom] for atom in term]
            sources = frozenset(j for factor in factors for j in factor.sources)
            basic = len(term) == 1 and len(sources) == 1 and is_bare(variables, term[0])
            bare |= sources if basic else set()
            self._add(sources, partial(self._term, t), int((coding.term_of == t).sum()), t, basic)
        for j in described:
            column, support = variables.table.values[:, j], variables.domains[j].support
            if j not in bare and support is not None and variables.domains[j].unordered:
                self._add({j}, partial(_dummies, j, support[1:]), len(support) - 1, None, True)
            elif j not in bare:
                self._add({j}, partial(_plain, j), 1, None, True)
            for build in () if variables.domains[j].unordered else _curves(j, column):
                self._add({j}, build, 1, None, False)

    def _add(
        self,
        sources: Collection[int],
        build: Callable[[Getter], Floats],
        width: int,
        term: int | None,
        basic: bool,
        needed: bool = False,
    ) -> None:
        if width:
            columns = np.arange(self.width, self.width + width)
            self.blocks.append(Block(frozenset(sources), build, columns, term, basic, needed))
            self.width += width

    def add_moderator(self, j: int, column: Floats, incomplete: set[int]) -> None:
        """A variable beyond the model's, with its bends, on which every slope may depend.

        With few rows, only the slopes of `incomplete` variables may.
        """
        terms = [block for block in self.blocks if block.term is not None and block.sources]
        if len(column) < 20 * self.width:
            terms = [block for block in terms if block.sources & incomplete]
        self._add({j}, partial(_plain, j), 1, None, True, True)
        for build in _curves(j, column):
            self._add({j}, build, 1, None, False, True)
        for block in terms:
            build = partial(_moderated, block.build, j)
            self._add({j, *block.sources}, build, len(block.columns), None, False, True)

    def reading(self, changed: Collection[int]) -> Iterator[Block]:
        return (block for block in self.blocks if not block.sources.isdisjoint(changed))

    def matrix(self, values: Floats) -> Floats:
        """(n, width), with NaN for whatever reads a gap."""
        matrix = np.ones((len(values), self.width), order="F")
        for block in self.blocks:
            matrix[:, block.columns] = block.build(lambda j: values[:, j, None])[:, 0]
        return matrix

    def predictors(self, without: Collection[int], most: float) -> Ints:
        """The columns that read none of these variables; only basic ones if over `most`."""
        blocks = [block for block in self.blocks if block.sources.isdisjoint(without)]
        extra = [block for block in blocks if not block.basic]
        if sum(len(block.columns) for block in blocks) > most:
            extra = []
        return columns_of([*(block for block in blocks if block.basic), *extra])

    def offset(self, get: Getter) -> Floats:
        """The sum of the formula's offsets."""
        atoms = self.variables.coding.formula.offsets
        return sum((self._factor(atom, None, get)[..., 0] for atom in atoms), np.zeros((1, 1)))

    def _term(self, t: int, get: Getter) -> Floats:
        coding = self.variables.coding
        if t not in coding.blocks:
            return self._factor(coding.formula.terms[t][0], None, get)
        parts = []
        for block in coding.blocks[t]:
            product = np.ones((1, 1, 1))
            for atom, contrast in block:  # as in patsy, the first varies fastest
                product = self._factor(atom, contrast, get)[..., None] * product[..., None, :]
                product = product.reshape(*product.shape[:2], -1)
            parts.append(product)
        shape = np.broadcast_shapes(*(part.shape[:2] for part in parts))
        return np.concatenate([np.broadcast_to(p, (*shape, p.shape[2])) for p in parts], axis=2)

    def _factor(self, atom: Atom, contrast: Floats | None, get: Getter) -> Floats:
        coding = self.variables.coding
        factor = coding.factors[atom]
        if factor.expression is None and contrast is None:
            return get(factor.sources[0])[..., None]
        factor, table, shape = self.variables.trial_table(factor, get)
        known = factor.observed(table)
        if not known.any():
            width = 1 if contrast is None else contrast.shape[1]
            return np.full((*shape, width), np.nan)
        values, undefined = factor.attempt(table)
        matrix = values.data
        if contrast is not None:
            codes = coding.codes(atom, values)
            matrix, undefined = contrast[codes], codes < 0
        matrix[undefined | ~known] = np.nan
        return matrix.reshape(*shape, matrix.shape[1])


def columns_of(blocks: Sequence[Block]) -> Ints:
    """The constant, and the columns of these blocks."""
    return np.concatenate([[0], *(block.columns for block in blocks)]).astype(int)


def is_bare(variables: Variables, atom: Atom) -> bool:
    factor = variables.coding.factors[atom]
    boxed = factor.expression is not None and bool(factor.expression.boxed)
    return (
        factor.expression is None
        or factor.expression.bare
        or (boxed and atom in variables.coding.levels)
    )


def _plain(j: int, get: Getter) -> Floats:
    return get(j)[..., None]


def _moderated(build: Callable[[Getter], Floats], j: int, get: Getter) -> Floats:
    return build(get) * get(j)[..., None]


def _dummies(j: int, levels: Floats, get: Getter) -> Floats:
    values = get(j)[..., None]
    return np.where(np.isnan(values), np.nan, values == levels)


def _curves(j: int, column: Floats) -> Iterator[Callable[[Getter], Floats]]:
    """Bends that a number may need as a predictor. None grows faster than the number."""
    if abs(skewness(column)) > 1:
        yield partial(_flattened, j, *_flattening(column))
    else:
        yield partial(_hump, j, float(np.nanmean(column)), float(np.nanstd(column)))
    if (own := special_value(column)) is not None:
        yield partial(_dummies, j, np.array([own]))


def _hump(j: int, centre: float, scale: float, get: Getter) -> Floats:
    return 1 / (4 + ((get(j) - centre) / scale) ** 2)[..., None]


def _flattening(column: Floats) -> tuple[float, float]:
    """A centre and unit for asinh, which is a logarithm if the unit is tiny."""
    seen = column[~np.isnan(column)]
    if seen.min() >= 0 and skewness(seen) > 0:
        return 0.0, 0.1 * seen.min() if seen.min() > 0 else float(np.quantile(seen[seen > 0], 0.1))
    middle = float(np.median(seen))
    return middle, float(np.abs(seen - middle).mean()) / 2


def _flattened(j: int, centre: float, unit: float, get: Getter) -> Floats:
    return np.arcsinh((get(j) - centre) / unit)[..., None]


def scaling(matrix: Floats) -> tuple[Floats, Floats]:
    """Centres and scales. A dummy keeps its unit, in which a prior on it means most."""
    centre, scale = matrix.mean(axis=0), matrix.std(axis=0)
    dummy: Mask = ((matrix == 0) | (matrix == 1)).all(axis=0)
    scale[dummy | (scale <= 1e-14 * np.abs(centre))] = 1.0
    centre[0] = 0.0
    return centre, scale


def informative(gram: Floats, columns: Ints) -> Ints:
    """Those of `columns` that add a direction to the ones before them."""
    rest = gram[np.ix_(columns, columns)]
    floor = 1e-10 * np.diag(rest) + 1e-14 * gram[0, 0]
    with suppress(np.linalg.LinAlgError):
        if (np.diag(np.linalg.cholesky(rest)) ** 2 > floor).all():
            return columns
    keep = np.zeros(len(columns), dtype=bool)
    for j in range(len(columns)):
        keep[j] = rest[j, j] > floor[j]
        if keep[j]:
            rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], rest[j, j + 1 :] / rest[j, j])
    return columns[keep]
