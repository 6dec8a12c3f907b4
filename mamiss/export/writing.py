"""The content of an exported file, gathered from a fit. `file.write` then stores it as JSON.

``docs/format.md`` specifies the entries, and `predictor` reads them. These words are used:

- A *pattern* is the set of terms that some rows have, as a mask `observed` of shape (n_terms,).
  None in its place stands for the complete rows.
- An *average* is a vector of coefficients, averaged over the candidate models. Some strategies for
  missing values fit another for each pattern, without the terms that it lacks.
- A *relation* is an equation that held among collinear columns on every fitted row.
- The *identifiers* are the levels of absorbed and random effects, and of many strata. They may name
  people, so they are written only on request.
- The *file's columns* have a dummy for every level, where the fit's design has contrasts.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..design.dataset import Dataset
from ..flexible.average import FlexibleEstimate
from ..inference.identification.relations import Relation
from ..inference.prediction.averages import AveragePredictor
from ..inference.prediction.base import FittedPredictor
from ..inference.prediction.flexible import FlexiblePredictor
from ..inference.prediction.in_sample import slope_mean
from ..inference.prediction.survival import flexible_curves
from ..intake.variables import Table
from ..progress import stage
from ..spec.protocols import HasSurvivalCurves
from .describing import DescribedTerms, atoms_of
from .file import as_lists
from .flexible import describe_flexible
from .labels import describe_labels, describe_strata
from .moments import describe_moments
from .relations import describe_relation
from .scales import describe_scale
from .survival import describe_curves


def content_of(predictor: FittedPredictor, identifiers: bool) -> dict[str, Any]:
    """Return what a file holds of a predictor. `identifiers` keeps the levels of its effects."""
    if isinstance(predictor, FlexiblePredictor):
        return _flexible_content(predictor.setup.dataset, predictor.estimate, identifiers)
    assert isinstance(predictor, AveragePredictor)
    return _AverageWriter(predictor, identifiers).content()


def _shared_content(dataset: Dataset, terms: DescribedTerms, identifiers: bool) -> dict[str, Any]:
    """Return the entries that every kind of fit has."""
    model = dataset.model
    content = {
        "response": dataset.response.label,
        "model": model.title,
        **describe_scale(model.response_scale, dataset.response.label),
        "positional": dataset.coding.formula.ordered,
        "options": _describe_offset_options(dataset),
        "effects": [describe_labels(effect, with_levels=identifiers) for effect in dataset.effects],
        **terms.content,
    }

    if isinstance(model, HasSurvivalCurves):
        # Many strata may be matched sets or patients, and only the survival curves need them.
        may_store_strata = identifiers or not dataset.design.structure.many_strata
        if may_store_strata:
            content["strata"] = describe_strata(dataset.model_labels)
    return content


def _describe_offset_options(dataset: Dataset) -> dict[str, str | bool]:
    """Return any offset and exposure of the fit: a column's name, or True if it was an array."""
    options: dict[str, str | bool] = {}
    for name in ("offset", "exposure"):
        value = getattr(dataset.options, name)
        if isinstance(value, str):
            options[name] = value
        elif value is not None:
            options[name] = True
    return options


def _flexible_content(dataset: Dataset, fit: FlexibleEstimate, identifiers: bool) -> dict[str, Any]:
    """Return the content for a flexible fit, which is stored as one function of its inputs."""
    input_terms = [term for term, _, _ in fit.basis.inputs.columns.parts]
    terms = DescribedTerms(dataset, input_terms, with_ranges=True)
    content = _shared_content(dataset, terms, identifiers)

    flexible = describe_flexible(fit, terms)
    if "strata" in content:
        # These curves take the whole function as their one column, which needs no conversion.
        flexible |= describe_curves(flexible_curves(dataset, fit), file_coefficients=np.asarray)
    if dataset.model.response_scale.is_ratio:
        # The stored function is already measured from the mean row.
        content["reference"] = {"default": "mean", "mean": 0.0}
    content["flexible"] = flexible
    return content


class _AverageWriter:
    """Gathers the content for a fit that has coefficients."""

    def __init__(self, predictor: AveragePredictor, identifiers: bool) -> None:
        self._predictor = predictor
        self._identifiers = identifiers
        self._dataset = predictor.setup.dataset
        self._inference = predictor.inference
        # A row with gaps gets no prediction ("none"), loses those terms ("zero"), has them filled
        # ("fill"), or gets an average that is fitted to its pattern ("repeat").
        self._gap_rule = predictor.setup.plan.strategy.prediction
        self._term_of_param = predictor.setup.plan.space.term_of

        # A row needs the terms that some candidate has, to be predicted as a complete one.
        self._needed_terms = np.unique(self._term_of_param[self._inference.columns])
        self._patterns: list[Mask] = []
        if self._gap_rule == "repeat":
            self._patterns = self._fit_patterns()
        self._relations = self._distinct_relations()
        self._terms = DescribedTerms(self._dataset, self._terms_to_store())

    # What the file must hold

    def _fit_patterns(self) -> list[Mask]:
        """Fit an average for each pattern of the data that lacks a needed term, and list those."""
        patterns = self._dataset.subset_design.patterns_of(slice(None))
        # Prediction reads no instrument, so a gap in one does not count.
        patterns = patterns | self._dataset.coding.formula.is_instrument
        has_needed_terms = np.all(patterns[:, self._needed_terms], axis=1)
        patterns = patterns[~has_needed_terms]

        distinct_patterns = {}
        with stage("Predicting patterns", len(patterns)) as progress:
            for observed in progress.each(patterns):
                self._predictor.params_for(observed)  # the predictor keeps the result
                distinct_patterns[tuple(observed)] = observed
        return list(distinct_patterns.values())

    def _relations_of(self, observed: Mask | None) -> list[Relation]:
        """Return the relations of a pattern's average that the file is able to check."""
        relations = self._predictor.null_space_for(observed).relations
        if self._identifiers and self._dataset.effects:
            return list(relations)
        # A relation whose constant differs between the absorbed levels would need those levels.
        return [relation for relation in relations if relation.effects is None]

    def _distinct_relations(self) -> list[Relation]:
        """Return the relations of all the averages, each once."""
        relations = self._relations_of(observed=None)
        for observed in self._patterns:
            relations += self._relations_of(observed)
        return list(dict.fromkeys(relations))

    def _terms_to_store(self) -> list[int]:
        """Return the positions of the terms that the file must be able to compute."""
        dataset = self._dataset
        design = dataset.subset_design
        is_stored = np.zeros(design.observed.shape[1], dtype=bool)
        is_stored[self._needed_terms] = True

        if self._identifiers:
            # A random slope multiplies a column that may have no coefficient.
            is_stored[design.term_of[dataset.model.random_slope_columns]] = True

        for observed in self._patterns:
            # A pattern is recognised by the terms that it lacks.
            is_stored[~observed] = True
            # Its average may also use terms that the complete rows' average does not.
            average = self._predictor.params_for(observed)
            if average is not None:
                params, _ = average
                is_stored[self._term_of_param[params != 0]] = True

        for relation in self._relations:
            is_stored[dataset.coding.term_of[relation.columns]] = True
        return np.flatnonzero(is_stored).tolist()

    # From the design's columns to the file's

    @cached_property
    def _term_contrasts(self) -> list[tuple[Floats, Mask]]:
        """For each stored term, its contrast matrix and the mask of its columns in the design."""
        term_of_column = self._dataset.coding.term_of
        return [(self._terms.contrasts(term), term_of_column == term) for term in self._terms.terms]

    def _on_file_columns(self, coefficients: Floats) -> Floats:
        """Return the coefficients of the file's columns that match these of the design's."""
        by_term = [contrast @ coefficients[columns] for contrast, columns in self._term_contrasts]
        no_coefficients = coefficients[:0]  # so that no terms at all still give an array
        return np.concatenate([no_coefficients, *by_term])

    def _file_coefficients(self, params: Floats) -> Floats:
        """Return the coefficients of the file's columns, given the model's parameters."""
        return self._on_file_columns(self._dataset.layout.matrix(params))

    # The entries

    def content(self) -> dict[str, Any]:
        """Return the whole content of the file."""
        random_effects = self._predictor.random_effects if self._identifiers else None
        content = _shared_content(self._dataset, self._terms, self._identifiers)
        averages = self._describe_averages(with_curves="strata" in content)

        mean_row = self._predictor.mean_row  # only a model that predicts ratios has one
        if mean_row is not None:
            mean_eta = float(mean_row @ self._inference.params)
            content["reference"] = {"default": "zero", "mean": mean_eta}
        if random_effects is not None:
            content["random_terms"] = self._describe_random_terms(random_effects)
        content["averages"] = averages
        return content

    def _describe_averages(self, with_curves: bool) -> dict[str, Any]:
        """Return the entry "averages", which has the coefficients and the treatment of gaps."""
        stored_terms = self._terms.terms
        entry: dict[str, Any] = {
            "gaps": "patterns" if self._gap_rule == "repeat" else self._gap_rule,
            "needs": np.searchsorted(stored_terms, self._needed_terms).tolist(),
            "complete": self._describe_average(observed=None, with_curves=with_curves),
            "patterns": [],
        }
        for observed in self._patterns:
            lacking_terms = np.flatnonzero(~observed[stored_terms]).tolist()
            average = self._describe_average(observed, with_curves)
            entry["patterns"].append({"lacks": lacking_terms, "average": average})

        if self._relations:
            entry["relations"] = [self._describe_relation(relation) for relation in self._relations]
        if self._gap_rule in ("repeat", "fill"):
            entry["moments"] = self._describe_moments()
        return entry

    def _describe_average(self, observed: Mask | None, with_curves: bool) -> dict[str, Any] | None:
        """Return the entry of a pattern's average, or None if no candidate can predict it.

        Its "constant" makes a Cox model's averages agree at the mean row, as they lack intercepts.
        """
        predictor = self._predictor
        average = predictor.params_for(observed)
        if average is None:
            return None
        params, effects = average
        entry = {
            "coefficients": as_lists(self._file_coefficients(params)),
            "constant": predictor.reference_shift(params),
        }

        relations = self._relations_of(observed)
        if relations:
            entry["obeys"] = [self._relations.index(relation) for relation in relations]

        levels = self._dataset.design.structure.effects
        if effects is not None and self._identifiers:
            entry["effects"] = as_lists([effects.values, effects.null_direction])
        elif effects is not None and levels is not None:
            # Without the levels, every new row gets the mean effect of the fit's rows.
            every_row = np.arange(len(levels.codes[0]))
            entry["constant"] += float(np.nanmean(effects.sum_for_rows(levels, every_row)))

        if with_curves:
            # No standard error is read, so the kind that is asked for is a cheap one.
            inference = predictor.average_for(observed, se="revised", estimates_only=True)
            assert inference is not None
            entry |= describe_curves(predictor.curves(inference), self._file_coefficients)
        return entry

    def _describe_relation(self, relation: Relation) -> dict[str, Any]:
        loadings = np.zeros(len(self._dataset.coding.names))
        loadings[relation.columns] = relation.loadings
        return describe_relation(relation, self._on_file_columns(loadings))

    def _describe_moments(self) -> dict[str, Any]:
        """Return the means and covariances of the factors in the needed terms and the offsets."""
        dataset = self._dataset
        atoms = atoms_of(dataset, self._needed_terms.tolist())

        # After imputation the moments come from the completed data sets.
        tables = self._inference.completed
        if not tables:
            tables = [dataset.table.take(dataset.used_rows)]

        def columns_in(table: Table) -> Floats:
            factor_columns = [self._terms.factor_columns(atom, table) for atom in atoms]
            no_columns = table.values[:, :0]  # so that no factors at all still give a matrix
            return np.hstack([no_columns, *factor_columns])

        values = np.vstack([columns_in(table) for table in tables])
        factors = self._terms.factor_positions(atoms)
        return describe_moments(factors, values, n_rows=len(dataset.used_rows))

    def _describe_random_terms(self, random_effects: list[Floats]) -> list[dict[str, Any]]:
        """Return an entry for each random term, with its value at each level of its grouping."""
        dataset = self._dataset
        entries = []
        for term, values in zip(dataset.model.random_terms, random_effects, strict=True):
            entry = describe_labels(dataset.groupings[term.grouping])
            entry["values"] = as_lists(values[:-1])  # the last is the zero of an unknown level
            if term.column is not None:
                entry["slope"] = self._describe_slope_column(term.column)
            entries.append(entry)
        return entries

    def _describe_slope_column(self, column: int) -> dict[str, Any]:
        """Return the entry from which a reader computes the design's column of a random slope."""
        coding = self._dataset.coding
        selector = np.zeros(len(coding.names))
        selector[column] = 1.0
        return {
            "term": self._terms.terms.index(coding.term_of[column]),
            "coefficients": as_lists(self._on_file_columns(selector)),
            "mean": slope_mean(self._dataset, column),
        }
