"""Rebuilding the data of a model as if its formula had never had some variables.

Planning does this to a variable that whole kinds of row lack, if leaving out those rows would cost
another term its estimate (see `blocks.py`).

Variables are identified by their positions in the dataset's `Table`, where the *covariates*, those
of the right-hand side, come first. A term is a tuple of *atoms*. Each atom has a `Factor`, whose
`sources` are the variables that it reads.
"""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace

import numpy as np

from ...formula.code.factors import Factor
from ...formula.coding import Coding, learn_coding
from ...formula.grammar.terms import Term
from ...intake.variables import Table
from ..dataset import Dataset, rebuild_design


def variables_of(coding: Coding, term: Term) -> set[int]:
    """Return the positions in the table of the variables that a term reads."""
    return {j for atom in term for j in coding.factors[atom].sources}


def without_variables(dataset: Dataset, variables: Set[int]) -> Dataset:
    """Return the data without the terms that read any of these covariates.

    A covariate that no remaining term reads leaves the table too, so that its missing values play
    no part in any imputation or weighting.
    """
    old_coding = dataset.coding
    old_table = dataset.table

    kept_terms = tuple(
        term
        for term in old_coding.formula.terms
        if variables.isdisjoint(variables_of(old_coding, term))
    )
    formula = replace(old_coding.formula, terms=kept_terms)
    kept_atoms = set(formula.offsets).union(*kept_terms)

    # The remaining covariates come first, and then the response's and the auxiliary variables.
    kept_covariates = sorted(variables_of(old_coding, tuple(kept_atoms)))
    other_variables = set(range(dataset.n_covariates, len(old_table.variables)))
    other_variables.update(dataset.response.factor.sources)
    kept_variables = kept_covariates + sorted(other_variables.difference(kept_covariates))
    table = Table(
        variables=tuple(old_table.variables[j] for j in kept_variables),
        values=np.asfortranarray(old_table.values[:, kept_variables]),
        index=old_table.index,
    )

    def renumbered(factor: Factor) -> Factor:
        new_positions = tuple(kept_variables.index(j) for j in factor.sources)
        return replace(factor, sources=new_positions)

    factors = {
        atom: renumbered(factor)
        for atom, factor in old_coding.factors.items()
        if atom in kept_atoms
    }
    is_used = np.isin(np.arange(len(table.index)), dataset.used_rows)
    coding = learn_coding(formula, factors, table, is_used)
    everything = rebuild_design(dataset.subset_design, coding, table)

    return replace(
        dataset,
        table=table,
        n_covariates=len(kept_covariates),
        coding=coding,
        model=dataset.model.for_coding(coding),
        response=replace(dataset.response, factor=renumbered(dataset.response.factor)),
        subset_design=everything,
    )
