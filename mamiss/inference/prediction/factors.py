"""Draws of the gaps in a formula's factors, and the columns of the design that they give.

A *factor* is one part of a term, such as ``np.log(x)`` or the dummies of ``g``. The factors are
drawn, and not the terms, so that an interaction agrees with its parts. An exported file stores the
same distribution, and so gets the same draws.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ...design.dataset import Dataset
from ...formula.factor_columns import atoms_of, factor_columns, term_contrasts, term_products
from ...formula.grammar.terms import Atom
from ...intake.variables import Table
from ...missing.covariates.distribution import CovariateDistribution
from ...missing.covariates.learning import FittedCovariates, blocks_by_sources, learn_distribution


class DrawnFactors:
    """The factors of some terms and of the offsets, with their joint distribution.

    Parameters
    ----------
    dataset : Dataset
        The data of the fit.
    terms : iterable of int
        The positions of those terms in the formula.
    completed : sequence of Table
        The fit's imputed data sets, if it has any.

    Attributes
    ----------
    atoms : list of Atom
        The factors, in the order of the distribution's columns.
    """

    def __init__(self, dataset: Dataset, terms: Iterable[int], completed: Sequence[Table]) -> None:
        self._dataset = dataset
        self._coding = dataset.coding
        self._completed = completed
        self.atoms = atoms_of(self._coding, terms)

        self._columns_of: dict[Atom, Ints] = {}
        self.n_columns = 0
        for atom in self.atoms:
            width = factor_columns(self._coding, atom, dataset.table).shape[1]
            self._columns_of[atom] = self.n_columns + np.arange(width)
            self.n_columns += width

    def read(self, table: Table) -> Floats:
        """Return the factors' columns in some rows, with NaN in the gaps."""
        X = np.full((len(table.values), self.n_columns), np.nan)
        for atom, columns in self._columns_of.items():
            if self._coding.factors[atom].observed(table).any():
                X[:, columns] = factor_columns(self._coding, atom, table)
        return X

    # The distribution

    @cached_property
    def distribution(self) -> CovariateDistribution:
        """The distribution of the factors' columns, within the levels of any absorbed effects."""
        return self.learn(with_levels=True)

    def learn(self, with_levels: bool) -> CovariateDistribution:
        """Estimate the distribution, with or without a mean for each absorbed level."""
        dataset = self._dataset
        design = dataset.design
        structure = design.structure
        response = dataset.model.response_score(design.outcome, structure.model_rows)

        sources = [self._coding.factors[atom].sources for atom in self.atoms]
        widths = [len(columns) for columns in self._columns_of.values()]
        covariates = FittedCovariates(
            X=self.read(dataset.table)[dataset.used_rows],
            block_of_column=blocks_by_sources(sources, widths),
            response=np.where(design.has_response, response, np.nan),
            row_weights=structure.sample_weights,
            groups=structure.groups,
            levels=structure.effects if with_levels else None,
        )
        return learn_distribution(covariates, completions=map(self.read, self._completed))

    def drawn_shares(self, terms: Iterable[int], with_offsets: bool) -> Floats:
        """Return one for each column that these terms or the offsets read, and otherwise zero."""
        formula = self._coding.formula
        atoms = [atom for term in terms for atom in formula.terms[term]]
        if with_offsets:
            atoms.extend(formula.offsets)

        shares = np.zeros(self.n_columns)
        for atom in atoms:
            shares[self._columns_of[atom]] = 1.0
        return shares

    # From drawn factors, of shape (n_rows, n_draws, n_columns), to the design

    def term_columns(self, term: int, drawn: Floats) -> Floats:
        """Return a term's columns in the design, of shape (n_rows, n_draws, n_term_columns)."""
        n_rows, n_draws, _ = drawn.shape
        stacked = drawn.reshape(n_rows * n_draws, -1)
        by_factor = [
            stacked[:, self._columns_of[atom]] for atom in self._coding.formula.terms[term]
        ]

        contrasts = term_contrasts(self._coding, term, [factor.shape[1] for factor in by_factor])
        columns = term_products(by_factor, len(stacked)) @ contrasts
        return columns.reshape(n_rows, n_draws, contrasts.shape[1])

    def offsets(self, drawn: Floats) -> Floats:
        """Return the sum of the formula's offsets, of shape (n_rows, n_draws)."""
        columns = [self._columns_of[atom][0] for atom in self._coding.formula.offsets]
        return drawn[..., columns].sum(axis=2)
