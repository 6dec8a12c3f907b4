"""Decide which categorical factors get a column for every level, as patsy would.

A categorical factor with k levels has a *full* coding of k columns, or a *reduced* one of k - 1. It
is reduced where earlier terms already span the rest, as the intercept does in ``1 + g``. An
interaction may need several blocks of columns, which patsy calls *subterms*: in ``1 + g:h``, one
block is ``h`` reduced, and the other is ``g`` reduced times ``h`` full. A term's *scheme* lists its
subterms. `coding.py` turns the schemes into columns.

An `Atom` is a factor as written, and a term is a tuple of them. Throughout, `categoricals` holds
the formula's categorical factors, and all others are numeric. ``formula.constant`` is the term that
acts as the intercept. A *candidate* is one of the models that are averaged.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import patsy
from patsy.redundancy import pick_contrasts_for_term

from ..exceptions import MamissError
from .grammar.terms import INTERCEPT, Atom, Formula, Term, term_name

# For each subterm of a term, its categorical factors and whether each has its full coding.
Scheme: TypeAlias = list[dict[Atom, bool]]


def choose_schemes(
    formula: Formula, categoricals: Collection[Atom]
) -> tuple[dict[Term, Scheme], tuple[Term, ...]]:
    """Return the scheme of every term, and the terms in the order of their columns."""
    schemes = _patsy_schemes(formula.fixed_terms, formula, categoricals)
    fixed_order = formula.fixed_terms if formula.ordered else tuple(schemes)
    if formula.listed:
        schemes = _schemes_of_listed_formulas(formula, categoricals)
    schemes |= _schemes_of_random_slopes(formula, categoricals)
    return schemes, (*fixed_order, *formula.slopes_only)


def _patsy_schemes(
    terms: Sequence[Term], formula: Formula, categoricals: Collection[Atom]
) -> dict[Term, Scheme]:
    """Return patsy's schemes for a model with these terms, with the terms in patsy's order."""
    # Terms can be redundant with each other only if they have the same numeric factors.
    terms_by_numeric_factors: dict[frozenset[Atom], list[Term]] = {frozenset(): []}
    for term in terms:
        atoms = INTERCEPT if term == formula.constant else term
        numeric_factors = frozenset(atom for atom in atoms if atom not in categoricals)
        terms_by_numeric_factors.setdefault(numeric_factors, []).append(term)

    schemes: dict[Term, Scheme] = {}
    for numeric_factors, related_terms in terms_by_numeric_factors.items():
        if len(related_terms) == 1 and len(related_terms[0]) == len(numeric_factors):
            # A lone term without categorical factors leaves nothing to choose.
            schemes[related_terms[0]] = [{}]
            continue

        # patsy records here what the earlier terms span. The constant comes first, and then the
        # terms with fewer factors.
        used_subterms: set[Any] = set()
        for term in sorted(related_terms, key=lambda term: (term != formula.constant, len(term))):
            atoms = INTERCEPT if term == formula.constant else term
            schemes[term] = pick_contrasts_for_term(
                patsy.Term(atoms), numeric_factors, used_subterms
            )
    return schemes


def _schemes_of_listed_formulas(
    formula: Formula, categoricals: Collection[Atom]
) -> dict[Term, Scheme]:
    """Return the schemes for a list of formulas, which must agree on every term that they share."""
    schemes: dict[Term, Scheme] = {}
    first_label: dict[Term, str] = {}
    for terms, label in zip(formula.listed, formula.labels, strict=True):
        for term, scheme in _patsy_schemes(terms, formula, categoricals).items():
            if term not in schemes:
                schemes[term] = scheme
                first_label[term] = label
            elif scheme != schemes[term]:
                raise MamissError(
                    f"The term {term_name(term)!r} has different columns in "
                    f"{first_label[term]!r} and {label!r}, so its coefficients cannot be averaged. "
                    "Wherever it appears, give it the same intercept and lower-order terms."
                )
    return schemes


def _schemes_of_random_slopes(
    formula: Formula, categoricals: Collection[Atom]
) -> dict[Term, Scheme]:
    """Return the schemes of the terms that have a random slope and no fixed coefficient.

    Each is coded as if the terms to the left of its bar were a model of their own. So ``h`` is
    reduced in ``(1 + h | g)``, and full in ``(0 + h | g)``.
    """
    schemes: dict[Term, Scheme] = {}
    for bar in formula.random_specials:
        for term, scheme in _patsy_schemes(bar.terms, formula, categoricals).items():
            if term in formula.slopes_only:
                schemes.setdefault(term, scheme)
    return schemes


def required_terms(
    formula: Formula, schemes: Mapping[Term, Scheme], categoricals: Collection[Atom]
) -> dict[int, tuple[int, ...]]:
    """Return for each term the others that must be in any candidate that has it.

    Terms are given by their positions in the formula, and those that require nothing are left out.
    In a list of formulas no term requires another, since the user has chosen the candidates.
    """
    if formula.listed:
        return {}

    terms = formula.fixed_terms
    requirements = {}
    for position, term in enumerate(terms):
        if len(term) == 1 and term[0] not in categoricals:
            continue
        supporting_terms = _supporting_terms(term, formula, schemes, categoricals)
        positions = {terms.index(other) for other in supporting_terms if other != formula.constant}
        if positions:
            requirements[position] = tuple(sorted(positions))
    return requirements


def _supporting_terms(
    term: Term, formula: Formula, schemes: Mapping[Term, Scheme], categoricals: Collection[Atom]
) -> list[Term]:
    """Return a term's lower-order terms, and any others on which its coding depends."""
    atoms = set(term)
    lower_order_terms = [
        other for other in formula.fixed_terms if other == formula.constant or set(other) < atoms
    ]
    numeric_factors = atoms.difference(categoricals)
    if numeric_factors == atoms:
        return lower_order_terms

    scheme_alone = _patsy_schemes([*lower_order_terms, term], formula, categoricals)[term]
    if scheme_alone == schemes[term]:
        return lower_order_terms

    # The term is reduced because of an earlier one that is not of lower order. In "0 + g + h", for
    # example, h lacks a level because the columns of g span the constant.
    coding_order = list(schemes)
    earlier_terms = coding_order[: coding_order.index(term)]
    related_terms = [
        other for other in earlier_terms if set(other).difference(categoricals) == numeric_factors
    ]
    return lower_order_terms + related_terms
