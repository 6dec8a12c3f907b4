"""A formula's columns, as products of the columns of its factors.

A *term*, such as ``x:g``, is a product of *factors*. Here a categorical factor has a dummy for
every level, so a term's *products* need no contrasts, and can be formed from factors that have been
filled in. `term_contrasts` turns them into the columns that the fit's design has.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np

from ..arrays import Floats, Ints
from ..intake.variables import Table
from .coding import Coding
from .grammar.terms import Atom


def atoms_of(coding: Coding, terms: Iterable[int]) -> list[Atom]:
    """Return the distinct factors of some terms of the formula, and then those of its offsets."""
    formula = coding.formula
    atoms = [atom for term in terms for atom in formula.terms[term]]
    return list(dict.fromkeys([*atoms, *formula.offsets]))


def dummies_of(codes: Ints, n_levels: int) -> Floats:
    """Return a dummy for every level, with a row of NaN where the code is negative."""
    codes = codes[:, None]
    return np.where(codes < 0, np.nan, codes == np.arange(n_levels))


def factor_columns(coding: Coding, atom: Atom, table: Table) -> Floats:
    """Return a factor's columns, with NaN for gaps, undefined values and unseen levels."""
    factor = coding.factors[atom]
    values, is_undefined = factor.attempt(table)
    if atom in coding.levels:
        return dummies_of(coding.codes(atom, values), n_levels=len(coding.levels[atom]))
    has_value = factor.observed(table) & ~is_undefined
    return np.where(has_value[:, None], values.data, np.nan)


def term_products(columns_by_factor: Sequence[Floats], n_rows: int) -> Floats:
    """Return all products of some factors' columns, in which the first factor varies fastest."""
    products: Floats = np.ones((n_rows, 1))
    for columns in columns_by_factor:
        n_products = columns.shape[1] * products.shape[1]
        products = (columns[:, :, None] * products[:, None, :]).reshape(n_rows, n_products)
    return products


def term_contrasts(coding: Coding, term: int, widths: Sequence[int]) -> Floats:
    """Return the matrix C for which ``products @ C`` are a term's columns in the design.

    `widths` counts the columns of each of its factors. The design's coefficients b are ``C @ b`` on
    the products.
    """
    atoms = coding.formula.terms[term]

    # As in patsy, the design codes a term as several subterms side by side. Each has some of the
    # term's factors, with a contrast matrix for a categorical one and None for a numeric.
    subterms: list[dict[Atom, Floats | None]]
    if term in coding.subterms:
        subterms = [dict(subterm) for subterm in coding.subterms[term]]
    elif atoms:  # a plain numeric variable
        subterms = [{atoms[0]: None}]
    else:
        subterms = []

    subterm_matrices: list[Floats] = [np.zeros((prod(widths), 0))]
    for subterm in subterms:
        matrix: Floats = np.ones((1, 1))
        for atom, width in zip(atoms, widths, strict=True):
            # A factor that the subterm lacks is summed out, since its dummies sum to one.
            contrast = subterm.get(atom, np.ones((width, 1)))
            if contrast is None:
                contrast = np.eye(width)
            # The earlier factors' columns vary fastest, as in patsy.
            matrix = np.kron(contrast, matrix)
        subterm_matrices.append(matrix)
    return np.hstack(subterm_matrices)
