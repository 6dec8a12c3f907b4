"""The data of a model, as if its formula had never had some variables."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace

import numpy as np

from ...formula.code.factors import Factor
from ...formula.coding import Coding, learn_coding
from ...formula.grammar.terms import Term
from ...intake.variables import Table
from ..dataset import Dataset, build_design


def variables_of(coding: Coding, term: Term) -> set[int]:
    """Return the places in the table of the variables that a term reads."""
    return {j for atom in term for j in coding.factors[atom].sources}


def without_variables(dataset: Dataset, variables: Set[int]) -> Dataset:
    """Return the data without the terms that read any of these covariates.

    A covariate that no other term reads leaves the table too, so that no strategy sees its gaps.
    """
    coding, table = dataset.coding, dataset.table
    terms = [term for term in coding.formula.terms if not variables & variables_of(coding, term)]
    formula = replace(coding.formula, terms=tuple(terms))
    atoms = {*formula.offsets, *(atom for term in terms for atom in term)}
    covariates = sorted({j for atom in atoms for j in coding.factors[atom].sources})
    others = {*dataset.response.factor.sources, *range(dataset.covariates, len(table.variables))}
    kept = [*covariates, *sorted(others.difference(covariates))]

    def renumbered(factor: Factor) -> Factor:
        return replace(factor, sources=tuple(map(kept.index, factor.sources)))

    factors = {atom: renumbered(factor) for atom, factor in coding.factors.items() if atom in atoms}
    table = Table(
        tuple(table.variables[j] for j in kept),
        np.asfortranarray(table.values[:, kept]),
        table.index,
    )
    coding = learn_coding(
        formula, factors, table, np.isin(np.arange(len(table.index)), dataset.used)
    )
    whole = dataset.everything
    design = build_design(coding, table, whole.outcome, whole.given_offset, whole.given_weights)
    return replace(
        dataset,
        table=table,
        covariates=len(covariates),
        coding=coding,
        model=dataset.model.for_coding(coding),
        response=replace(dataset.response, factor=renumbered(dataset.response.factor)),
        everything=replace(design, structure=whole.structure),
    )
