"""A fit's terms in the form that a file holds, each checked against the fit's own values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..design.dataset import Dataset
from ..design.gaps.regions import Region
from ..exceptions import MamissError
from ..formula.code.expression import Expression, differing
from ..formula.grammar.terms import Atom, term_name
from ..formula.portable.translation import Untranslatable, translate
from ..formula.portable.vocabulary import columns_in, literal
from ..intake.variables import FEW_LABELS, Table, Variable, read_table
from .terms import StoredFactor, derived, on_rows, read_column, variable_of

# Single precision, which a column may have, is good to this share of its range.
_SAME = 1e-6


def _refusal(label: str, cause: str) -> MamissError:
    return MamissError(
        f"{label!r} cannot be exported: {cause}. A file holds no code, but only a fixed set of "
        "operations. Store the term as a column of the data, and fit again; or write it with "
        "arithmetic, comparisons, np.log and the like, center, poly, bs or C."
    )


def _translated(label: str, expression: Expression | None) -> Any:
    if expression is None:
        raise _refusal(label, "it depends on other rows, or comes from outside the data")
    try:
        return translate(expression)
    except Untranslatable as error:
        raise _refusal(label, f"the file has no counterpart of {error}") from None


def stored_levels(label: str, levels: Any) -> Any:
    try:
        return literal(list(levels))
    except TypeError as error:
        raise MamissError(
            f"The levels of {label!r} cannot be exported: {error}. Convert them with "
            ".astype(str), and fit again."
        ) from None


def _described_region(region: Region) -> dict[str, Any]:
    if region.fitted_range is None:
        return {
            "variable": region.variable,
            "levels": stored_levels(region.variable, region.levels),
        }
    return {"variable": region.variable, "range": list(region.fitted_range), "lacks": region.lacks}


class DescribedTerms:
    """Some `terms` of a fit, and the offsets. With `ranges`, numbers have their fitted ranges."""

    def __init__(self, dataset: Dataset, terms: Sequence[int], ranges: bool = False) -> None:
        self._dataset, self.terms, coding = dataset, list(terms), dataset.coding
        formula = coding.formula
        atoms = [atom for t in self.terms for atom in formula.terms[t]]
        self.atoms = list(dict.fromkeys([*atoms, *formula.offsets]))
        self._variables: dict[str, dict[str, Any]] = {}
        inputs = dataset.table.variables[: dataset.covariates]
        read = {j for atom in self.atoms for j in coding.factors[atom].sources}
        named = {name for region in dataset.unfitted for name in (region.variable, region.lacks)}
        read |= {j for j, variable in enumerate(inputs) if variable.name in named}
        levelled = {j for atom in coding.levels for j in coding.factors[atom].sources}
        for j, variable in enumerate(inputs):
            if j in read or formula.ordered:
                self._add(variable)
            if j in read & coding.compared and self._variables[variable.name]["type"] == "label":
                self._add_labels(variable, dataset.table.values[:, j])
            if j in read and ranges and j not in levelled and variable.levels is None:
                fitted = dataset.table.values[dataset.used, j]
                limits = np.fmin.reduce(fitted), np.fmax.reduce(fitted)
                self._variables[variable.name]["range"] = list(map(float, limits))
        tables = dataset.completions or (dataset.table,)
        values = np.vstack([table.values[dataset.used] for table in tables])
        self._table = Table(dataset.table.variables, values, pd.RangeIndex(len(values)))
        self._factors = [self._factor(atom) for atom in self.atoms]
        self._place = {atom: f for f, atom in enumerate(self.atoms)}
        self.content = {
            "variables": list(self._variables.values()),
            "inputs": [variable.name for variable in inputs if variable.name in self._variables],
            "factors": self._factors,
            "terms": [
                {"name": term_name(formula.terms[t]), "factors": self.factors_of(formula.terms[t])}
                for t in self.terms
            ],
            "offsets": self.factors_of(formula.offsets),
        }
        if dataset.unfitted:
            self.content["unfitted"] = [*map(_described_region, dataset.unfitted)]

    def factors_of(self, atoms: Sequence[Atom]) -> list[int]:
        return [self._place[atom] for atom in atoms]

    def _add(self, variable: Variable) -> None:
        """After the variables from which it is derived."""
        name, frame, kind = variable.name, self._dataset.frame, variable.kind
        if name in self._variables:
            return
        entry: dict[str, Any] = {"name": name, "type": "label"}
        if variable.levels is None:
            entry["type"] = "single" if variable.dtype == np.float32 else "number"
        elif kind in ("boolean", "date"):
            entry["type"] = kind
        elif variable.ordered:
            entry |= {"type": "ordered", "levels": stored_levels(name, variable.levels)}
        if (recipe := self._dataset.recipes.get(name)) is not None:
            code = recipe.expression if recipe.window is None else recipe.window.expression
            entry |= {"code": _translated(name, code), "sees_gaps": recipe.sees_gaps}
            names = columns_in(entry["code"])
            for source in read_table(frame, names, "The model", checked=False).variables:
                self._add(source)
            self._check_derived(entry)
        self._variables[name] = entry

    def _add_labels(self, variable: Variable, codes: Floats) -> None:
        """So that a misspelt one is noticed; but not if they could be people's names."""
        levels = variable.levels or ()
        if len(levels) <= min(FEW_LABELS, np.count_nonzero(~np.isnan(codes)) / 5):
            self._variables[variable.name]["levels"] = stored_levels(variable.name, levels)

    def _check_derived(self, entry: dict[str, Any]) -> None:
        frame, name = self._dataset.frame, entry["name"]
        try:
            with np.errstate(all="ignore"):
                found = derived(
                    entry, lambda v: read_column(frame, variable_of(self._variables[v]))
                )
            wrong = differing(frame[name], found, _SAME).any()
        except Exception:  # whatever fails here would fail on new rows too
            wrong = True
        if wrong:
            raise _refusal(name, "the file's operations give it other values")

    def _factor(self, atom: Atom) -> dict[str, Any]:
        coding, table = self._dataset.coding, self._table
        factor = coding.factors[atom]
        if not factor.rowwise:
            raise MamissError(
                f"{atom.label!r} cannot be exported: its value in one row depends on the other "
                "rows. Use center() or standardize(), or add it to the data as a column."
            )
        entry: dict[str, Any] = {"label": atom.label, "width": 1}
        entry["code"] = ["column", table.variables[factor.sources[0]].name]
        if factor.expression is None and atom not in coding.levels:
            return entry
        if factor.expression is not None:
            entry["code"] = _translated(atom.label, factor.expression)
        everyone = np.ones(len(table.values), dtype=bool)
        frame = pd.DataFrame(
            {table.variables[j].name: table.series(j, everyone) for j in factor.sources}
        )

        def column(name: str) -> pd.Series:
            return read_column(frame, variable_of(self._variables[name]))

        expected = self.block(atom, table)
        entry["width"] = expected.shape[1]
        try:
            if atom in coding.levels:  # the tree may name the levels in its own way
                with np.errstate(all="ignore"):
                    values, rows = on_rows(entry["code"], column)
                known = ~np.isnan(expected[rows]).any(axis=1)
                which, levels = pd.factorize(values[known])
                codes = expected[rows][known].argmax(axis=1)[np.unique(which, return_index=True)[1]]
                order = np.argsort(codes, kind="stable")
                entry |= {"values": levels[order].tolist(), "codes": codes[order].tolist()}
        except Exception as error:  # whatever fails here would fail on new rows too
            raise _refusal(atom.label, "the file's operations cannot compute it") from error
        if "values" in entry:
            entry["values"] = stored_levels(atom.label, entry["values"])
        try:
            wrong = differing(expected, StoredFactor.of(entry).columns(column)[0], _SAME).any()
        except MamissError:
            wrong = True
        if wrong:
            raise _refusal(atom.label, "the file's operations give it other values")
        return entry

    def block(self, atom: Atom, table: Table) -> Floats:
        """A factor's columns as the fit computes them, with a dummy for every level."""
        coding = self._dataset.coding
        values, undefined = coding.factors[atom].attempt(table)
        if atom not in coding.levels:
            seen = coding.factors[atom].observed(table) & ~undefined
            return np.where(seen[:, None], values.data, np.nan)
        codes = coding.codes(atom, values)[:, None]
        return np.where(codes < 0, np.nan, codes == np.arange(len(coding.levels[atom])))

    def contrasts(self, t: int) -> Floats:
        """The matrix that turns a term's columns in the file into those of the design."""
        coding = self._dataset.coding
        term = coding.formula.terms[t]
        widths = [self._factors[f]["width"] for f in self.factors_of(term)]
        parts = [np.zeros((int(np.prod(widths)), 0))]
        for subterm in map(dict, coding.subterms.get(t, [[(term[0], None)]] if term else [])):
            part: Floats = np.ones((1, 1))
            for atom, width in zip(term, widths, strict=True):
                own = subterm.get(atom, np.ones((width, 1)))  # the dummies sum to one
                part = np.kron(np.eye(width) if own is None else own, part)
            parts.append(part)
        return np.hstack(parts)
