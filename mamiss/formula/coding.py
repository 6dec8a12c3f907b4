"""How terms become columns. Learnt once, and applied to any later table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import patsy
from patsy.redundancy import pick_contrasts_for_term

from ..arrays import Floats, Ints, Mask, unique_rows
from ..checks import listing, suggestion
from ..exceptions import MamissError
from ..intake.variables import Table
from .code.factors import Factor, Values
from .contrasts import code_contrast
from .grammar.terms import INTERCEPT, Atom, Formula, Term, term_name

# For each subterm of a term, its categorical factors and whether each keeps all levels.
Scheme: TypeAlias = list[dict[Atom, bool]]
# The factors of a subterm, each with its contrast matrix if it is categorical.
Subterm: TypeAlias = tuple[tuple[Atom, Floats | None], ...]

MAX_CELLS = 2**29


@dataclass(frozen=True)
class Coding:
    """The columns of a formula's terms.

    Attributes
    ----------
    levels : the levels of each categorical factor.
    subterms : for each term that is not a plain numeric column, its subterms.
    names, term_of : (p,) each column's name and term.
    requires : for a term, the terms that must be in any candidate that has it.
    """

    formula: Formula
    factors: Mapping[Atom, Factor]
    levels: Mapping[Atom, tuple[Any, ...]]
    subterms: Mapping[int, tuple[Subterm, ...]]
    names: tuple[str, ...]
    term_of: Ints
    requires: Mapping[int, tuple[int, ...]]

    @cached_property
    def _plain(self) -> tuple[Ints, Ints]:
        """The plain numeric columns, and their places in the table."""
        columns = np.flatnonzero(~np.isin(self.term_of, list(self.subterms)))
        terms = self.formula.terms
        sources = [self.factors[terms[t][0]].sources[0] for t in self.term_of[columns]]
        return columns, np.array(sources, dtype=int)

    @cached_property
    def compared(self) -> set[int]:
        """The variables that code reads, and no factor takes as its levels."""
        coded, plain = set[int](), set[int]()
        for factor in self.factors.values():
            code = factor.expression
            whole = code is None or code.bare or bool(code.boxed)
            (plain if whole else coded).update(factor.sources)
        return coded - plain

    def build(self, table: Table, strict: bool = True) -> tuple[Floats, Ints, Mask]:
        """The columns X (n, p), each row's pattern (n,) and its terms (patterns, T).

        X is zero wherever a term is not observed. A level that the coding lacks is
        an error if `strict`, and otherwise counts as not observed.
        """
        n, terms = len(table.values), self.formula.terms
        X = np.zeros((n, len(self.names)), order="F")
        missing = np.zeros((n, len(terms)), dtype=bool, order="F")
        columns, sources = self._plain
        missing[:, self.term_of[columns]] = table.missing[:, sources]
        for j, source in zip(columns.tolist(), sources.tolist(), strict=True):
            np.copyto(X[:, j], table.values[:, source], where=~table.missing[:, source])
        atoms = {atom for t in self.subterms for atom in terms[t]}
        values = {atom: self._evaluate(atom, table, strict) for atom in atoms}
        for t, subterms in self.subterms.items():
            for atom in terms[t]:
                missing[:, t] |= ~values[atom][1]
            rows = ~missing[:, t]
            if rows.any() and subterms:
                parts = [_product(subterm, values, n) for subterm in subterms]
                X[:, self.term_of == t] = np.hstack(parts) * rows[:, None]
        gaps = missing.any(axis=0)
        distinct, pattern = unique_rows(missing[:, gaps])
        observed = np.ones((len(distinct), len(terms)), dtype=bool)
        observed[:, gaps] = ~distinct
        return X, pattern, observed

    def attempt(self, table: Table, terms: Iterable[int], held: Mapping[Atom, Ints]) -> Floats:
        """(n, p) these terms' columns, with NaN where undefined and zero for the others.

        The categorical factors in `held` have those codes, whatever the table says.
        """
        n, values = len(table.values), dict[Atom, tuple[Floats, Mask]]()
        X = np.zeros((n, len(self.names)), order="F")
        for t in terms:
            term = self.formula.terms[t]
            if t not in self.subterms:
                X[:, self.term_of == t] = table.values[:, self.factors[term[0]].sources]
                continue
            for atom in set(term) - values.keys():
                found, undefined = self.factors[atom].attempt(table)
                if atom in self.levels:
                    codes = held[atom] if atom in held else self.codes(atom, found)
                    values[atom] = codes, codes >= 0
                else:
                    values[atom] = found.data, ~undefined
            columns = np.hstack(
                [X[:, :0], *(_product(subterm, values, n) for subterm in self.subterms[t])]
            )
            for atom in term:
                columns[~values[atom][1]] = np.nan
            X[:, self.term_of == t] = columns
        return X

    def offset(self, table: Table) -> Floats:
        """(n,) the sum of the formula's offsets, with NaN in their gaps."""
        total = np.zeros(len(table.values))
        for atom in self.formula.offsets:
            data, observed = self._evaluate(atom, table, strict=True)
            total += np.where(observed, data[:, 0] if observed.any() else 0.0, np.nan)
        return total

    def codes(self, atom: Atom, values: Values) -> Ints:
        """(n,) places among the fit's levels, with -1 for a gap or for a level that it lacks."""
        known = {level: i for i, level in enumerate(self.levels[atom])}
        return np.array([known.get(level, -1) for level in values.levels or ()] + [-1])[values.data]

    def reference(self, atom: Atom) -> int:
        """The place of the level from which the others are measured, or else of the first."""
        subterms = (subterm for of_term in self.subterms.values() for subterm in of_term)
        contrasts = (m for subterm in subterms for a, m in subterm if a == atom and m is not None)
        return next((int(row) for m in contrasts for row in np.flatnonzero(~m.any(axis=1))), 0)

    def references(self) -> dict[str, Any]:
        """The reference level of each factor whose columns are differences from one."""
        return {
            atom.label: levels[self.reference(atom)]
            for atom, levels in self.levels.items()
            if levels and any(f"{atom.label}[T." in name for name in self.names)
        }

    def rejects(self, atom: Atom, table: Table) -> Mask:
        """(n,) the rows on which a factor is undefined, or has a level that the fit lacks."""
        values, undefined = self.factors[atom].attempt(table)
        if atom not in self.levels:
            return undefined
        return self.factors[atom].observed(table) & (self.codes(atom, values) < 0)

    def _evaluate(self, atom: Atom, table: Table, strict: bool) -> tuple[Floats, Mask]:
        factor = self.factors[atom]
        observed = factor.observed(table)
        if not observed.any():
            return np.zeros(0), observed
        values = factor.evaluate(table)
        if atom not in self.levels:
            return values.data, observed
        known, found, codes = self.levels[atom], values.levels or (), self.codes(atom, values)
        unseen = [found[i] for i in np.unique(values.data[observed & (codes < 0)])]
        if unseen and strict:
            raise MamissError(
                f"{factor.label!r} has levels that the fit has not seen: {listing(unseen)}."
                f"{suggestion(unseen[0], known)} Recode them as one of {listing(known)}, "
                "or set them to NaN to treat them as missing."
            )
        return codes, codes >= 0


def _product(subterm: Subterm, values: Mapping[Atom, tuple[Floats, Mask]], n: int) -> Floats:
    """All products of the factors' columns; as in patsy, the first varies fastest."""
    result = np.ones((n, 1))
    for atom, contrast in subterm:
        data = values[atom][0]
        matrix = data if contrast is None else contrast[data]
        result = (matrix[:, :, None] * result[:, None, :]).reshape(n, -1)
    return result


def learn_coding(
    formula: Formula, factors: Mapping[Atom, Factor], table: Table, rows: Mask
) -> Coding:
    """Code the terms as patsy would, with the levels that occur on `rows`."""
    plain = {
        atom
        for atom, factor in factors.items()
        if factor.expression is None and table.variables[factor.sources[0]].levels is None
    }
    values = {a: f.evaluate(table) for a, f in factors.items() if a not in plain}
    for atom in formula.offsets:
        if values[atom].data.shape[1:] != (1,):
            raise MamissError(f"{atom.label!r} must be one column of numbers. Convert it.")
    levels = {
        atom: tuple(v.levels[i] for i in np.unique(v.data[rows]) if i >= 0)
        for atom, v in values.items()
        if v.levels is not None
    }
    for atom in levels if formula.any_contrast else ():
        try:
            code_contrast(atom.label, False, levels[atom], values[atom])
        except MamissError:
            values[atom] = replace(values[atom], contrast=None)
    schemes = _schemes(formula.fixed_terms, formula, levels)
    order = formula.fixed_terms if formula.ordered else tuple(schemes)
    if formula.listed:
        schemes = _agreed_schemes(formula, levels)
    schemes |= _slope_schemes(formula, levels)
    place = {term: t for t, term in enumerate(formula.terms)}
    names: list[str] = []
    term_of: list[int] = []
    subterms: dict[int, tuple[Subterm, ...]] = {}
    for term in (*order, *formula.slopes_only):
        if len(term) == 1 and term[0] in plain:
            term_names = [term[0].label]
        elif formula.absorbs and term == INTERCEPT:
            term_names, subterms[place[term]] = [], ()
        else:
            coded = [_subterm(term, s, values, levels, len(rows)) for s in schemes[term]]
            subterms[place[term]] = tuple(subterm for subterm, _ in coded)
            term_names = [name for _, subterm_names in coded for name in subterm_names]
        names += term_names
        term_of += [place[term]] * len(term_names)
    _check_size(len(rows), len(names), "The formula")
    n_fixed = len(formula.fixed_terms)
    _check_distinct([name for name, t in zip(names, term_of, strict=True) if t < n_fixed])
    requires = dict(_requirements(formula, schemes, levels))
    return Coding(
        formula, factors, levels, subterms, tuple(names), np.array(term_of, int), requires
    )


def _schemes(
    terms: Sequence[Term], formula: Formula, levels: Mapping[Atom, Any]
) -> dict[Term, Scheme]:
    """patsy's choice of full or reduced codings, with the terms in patsy's order."""
    buckets: dict[frozenset[Atom], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = () if term == formula.constant else (a for a in term if a not in levels)
        buckets.setdefault(frozenset(numeric), []).append(term)
    schemes: dict[Term, Scheme] = {}
    for key, bucket in buckets.items():
        if len(bucket) == 1 and len(bucket[0]) == len(key):
            schemes[bucket[0]] = [{}]
            continue
        used: set[Any] = set()
        for term in sorted(bucket, key=lambda t: (t != formula.constant, len(t))):
            factors = INTERCEPT if term == formula.constant else term
            schemes[term] = pick_contrasts_for_term(patsy.Term(factors), key, used)
    return schemes


def _slope_schemes(formula: Formula, levels: Mapping[Atom, Any]) -> dict[Term, Scheme]:
    """Return the codings of the terms that have only a random slope, as their own bar has them."""
    schemes: dict[Term, Scheme] = {}
    for bar in formula.bars:
        for term, scheme in _schemes(bar.terms, formula, levels).items():
            if term in formula.slopes_only:
                schemes.setdefault(term, scheme)
    return schemes


def _agreed_schemes(formula: Formula, levels: Mapping[Atom, Any]) -> dict[Term, Scheme]:
    agreed: dict[Term, tuple[Scheme, str]] = {}
    for terms, label in zip(formula.listed, formula.labels, strict=True):
        for term, scheme in _schemes(terms, formula, levels).items():
            first, where = agreed.setdefault(term, (scheme, label))
            if first != scheme:
                raise MamissError(
                    f"The term {term_name(term)!r} has different columns in {where!r} and "
                    f"{label!r}, so its coefficients cannot be averaged. Wherever it "
                    "appears, give it the same intercept and lower-order terms."
                )
    return {term: scheme for term, (scheme, _) in agreed.items()}


def _subterm(
    term: Term,
    full: Mapping[Atom, bool],
    values: Mapping[Atom, Values],
    levels: Mapping[Atom, tuple[Any, ...]],
    n: int,
) -> tuple[Subterm, list[str]]:
    subterm: list[tuple[Atom, Floats | None]] = []
    pieces = []
    for atom in term:
        if atom not in levels:
            width = values[atom].data.shape[1] if atom in values else 1
            suffixes = [f"[{j}]" for j in range(width)] if width > 1 else [""]
            subterm.append((atom, None))
        elif atom in full:
            _check_size(max(n, len(levels[atom])), len(levels[atom]), repr(atom.label))
            contrast = code_contrast(atom.label, full[atom], levels[atom], values[atom])
            suffixes = contrast.column_suffixes
            subterm.append((atom, contrast.matrix))
        else:
            continue
        pieces.append([atom.label + suffix for suffix in suffixes])
    _check_size(n, int(np.prod([len(p) for p in pieces])), repr(term_name(term)))
    names = [":".join(parts[::-1]) or "Intercept" for parts in product(*pieces[::-1])]
    return tuple(subterm), names


def _requirements(
    formula: Formula, schemes: Mapping[Term, Scheme], levels: Mapping[Atom, Any]
) -> Iterator[tuple[int, tuple[int, ...]]]:
    terms = formula.fixed_terms
    if formula.listed:
        return
    for t, term in enumerate(terms):
        if len(term) == 1 and term[0] not in levels:
            continue
        atoms = set(term)
        lower = [u for u in terms if u == formula.constant or atoms > set(u)]
        if atoms & set(levels) and _schemes([*lower, term], formula, levels)[term] != schemes[term]:
            # As h does in "0 + g + h", it leans on an earlier term for a level.
            numeric, order = atoms - set(levels), list(schemes)
            lower += [u for u in order[: order.index(term)] if set(u) - set(levels) == numeric]
        needed = {terms.index(u) for u in lower if u != formula.constant}
        if needed:
            yield t, tuple(sorted(needed))


def _check_size(rows: int, columns: int, what: str) -> None:
    if rows * columns > MAX_CELLS:
        raise MamissError(
            f"{what} needs {columns:,} columns on {rows:,} rows, beyond the limit of "
            f"{MAX_CELLS:,} cells. Merge levels, or use fewer terms or rows."
        )


def _check_distinct(names: Sequence[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise MamissError(
                f"Two terms give a column named {name!r}. Rename the variable or, in a "
                "list of formulas, write each interaction with its lower-order terms."
            )
        seen.add(name)
