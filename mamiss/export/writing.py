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

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..design.dataset import Dataset
from ..inference.identification.relations import Relation
from ..inference.prediction.averages import AveragePredictor
from ..inference.prediction.base import FittedPredictor
from ..inference.prediction.fitted_averages import Average
from ..inference.prediction.flexible import FlexiblePredictor
from ..inference.prediction.in_sample import random_column_moments
from ..inference.prediction.survival import flexible_curves
from ..parallel import one_thread
from ..progress import stage
from ..spec.protocols import HasSurvivalCurves
from .covariates import describe_distribution
from .describing import DescribedTerms
from .development import describe_development
from .file import as_lists
from .flexible import describe_flexible
from .labels import describe_labels, describe_strata
from .private_relations import RelationScreen
from .relations import describe_relation
from .scales import describe_scale
from .survival import describe_curves


def content_of(predictor: FittedPredictor, identifiers: bool) -> dict[str, Any]:
    """Return what a file holds of a predictor. `identifiers` keeps the levels of its effects."""
    if isinstance(predictor, FlexiblePredictor):
        content = _flexible_content(predictor, identifiers)
    else:
        assert isinstance(predictor, AveragePredictor)
        content = _AverageWriter(predictor, identifiers).content()
    return content | {"validation": describe_development(predictor.setup, content["factors"])}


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


def _flexible_content(predictor: FlexiblePredictor, identifiers: bool) -> dict[str, Any]:
    """Return the content for a flexible fit, which is stored as one function of its inputs."""
    dataset = predictor.setup.dataset
    fit = predictor.estimate
    input_terms = [term for term, _, _ in fit.basis.inputs.columns.parts]
    terms = DescribedTerms(dataset, input_terms, with_ranges=True)
    content = _shared_content(dataset, terms, identifiers)

    flexible = describe_flexible(fit, terms)
    flexible["covariates"] = describe_distribution(fit.unknown.distribution)
    flexible["novelty"] = as_lists(fit.unknown.novelty)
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
        self._averages = predictor.averages
        # A row with gaps gets no prediction ("none"), loses those terms ("zero"), has them drawn
        # ("fill"), or gets an average that is fitted to a pattern ("repeat").
        self._gap_rule = predictor.setup.plan.strategy.prediction

        # Each pair has the terms that a pattern has, and its average.
        self._patterns: list[tuple[Mask, Average]] = []
        if self._gap_rule == "repeat":
            self._patterns = self._fit_patterns()
        self._relations = self._distinct_relations()
        self._terms = DescribedTerms(self._dataset, self._terms_to_store())

    # What the file must hold

    def _fit_patterns(self) -> list[tuple[Mask, Average]]:
        """Fit the average of each pattern, and list those that some candidate can predict."""
        fitted_patterns = []
        patterns = self._averages.patterns
        with stage("Predicting patterns", len(patterns)) as progress, one_thread():
            for lacks in progress.each(patterns):
                average = self._averages.reduced(~lacks)
                if average is not None:
                    fitted_patterns.append((~lacks, average))
        return fitted_patterns

    def _relations_of(self, average: Average) -> list[Relation]:
        """Return the relations of an average that the file is able to check."""
        relations = average.null_space.relations
        if self._identifiers and self._dataset.effects:
            return list(relations)
        # A relation whose constant differs between the absorbed levels would need those levels.
        return [relation for relation in relations if relation.effects is None]

    def _distinct_relations(self) -> list[Relation]:
        """Return the relations of all the averages, each once."""
        relations = self._relations_of(self._averages.full)
        for _, average in self._patterns:
            relations += self._relations_of(average)
        return list(dict.fromkeys(relations))

    def _terms_to_store(self) -> list[int]:
        """Return the positions of the terms that the file must be able to compute."""
        dataset = self._dataset
        term_of_column = dataset.coding.term_of
        is_stored = self._averages.is_needed.copy()
        # A random slope multiplies a column that may have no coefficient.
        is_stored[term_of_column[dataset.model.random_slope_columns]] = True

        term_of_param = self._predictor.setup.plan.space.term_of
        for observed, average in self._patterns:
            # A pattern is recognised by the terms that it lacks.
            is_stored[~observed] = True
            # Its average may also use terms that the complete rows' average does not.
            is_stored[term_of_param[average.params != 0]] = True

        for relation in self._relations:
            is_stored[term_of_column[relation.columns]] = True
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
        content = _shared_content(self._dataset, self._terms, self._identifiers)
        averages = self._describe_averages(with_curves="strata" in content)

        mean_row = self._averages.mean_row  # only a model that predicts ratios has one
        if mean_row is not None:
            mean_eta = float(mean_row @ self._averages.full.params)
            content["reference"] = {"default": "zero", "mean": mean_eta}
        if self._dataset.model.random_terms:
            content["random_terms"] = self._describe_random_terms()
        content["averages"] = averages
        return content

    def _describe_averages(self, with_curves: bool) -> dict[str, Any]:
        """Return the entry "averages", which has the coefficients and the treatment of gaps."""
        stored_terms = self._terms.terms
        entry: dict[str, Any] = {
            "gaps": "patterns" if self._gap_rule == "repeat" else self._gap_rule,
            "needs": np.flatnonzero(self._averages.is_needed[stored_terms]).tolist(),
            "complete": self._describe_average(None, self._averages.full, with_curves),
            "patterns": [
                {
                    "lacks": np.flatnonzero(~observed[stored_terms]).tolist(),
                    "average": self._describe_average(observed, average, with_curves),
                }
                for observed, average in self._patterns
            ],
        }
        if self._predictor.gap_rule != self._gap_rule:
            entry["ratio_gaps"] = self._predictor.gap_rule
        if self._relations:
            entry["relations"] = list(map(describe_relation, self._stored_forms(self._relations)))
        if self._gap_rule in ("repeat", "fill"):
            entry["covariates"] = self._describe_covariates()
        return entry

    def _describe_average(
        self, observed: Mask | None, average: Average, with_curves: bool
    ) -> dict[str, Any]:
        """Return the entry of the average that has the `observed` terms."""
        entry = {
            "coefficients": as_lists(self._file_coefficients(average.params)),
            "constant": average.constant,
        }
        if average.new_group is not None:
            means, covariance = average.new_group
            entry["new_group"] = {"means": as_lists(means), "covariance": as_lists(covariance)}

        relations = self._relations_of(average)
        if relations:
            all_stored = self._stored_forms(self._relations)
            entry["obeys"] = [all_stored.index(stored) for stored in self._stored_forms(relations)]

        effects = average.effects
        levels = self._dataset.design.structure.effects
        if effects is not None and self._identifiers:
            entry["effects"] = as_lists([effects.values, effects.null_direction])
        elif effects is not None and levels is not None:
            # Without the levels, every new row gets the mean effect of the fit's rows.
            every_row = np.arange(len(levels.codes[0]))
            entry["constant"] += float(np.nanmean(effects.sum_for_rows(levels, every_row)))

        if with_curves:
            # No standard error is read, so the kind that is asked for is a cheap one.
            inference = self._averages.inference_for(observed, se="revised", estimates_only=True)
            entry |= describe_curves(self._predictor.curves(inference), self._file_coefficients)
        return entry

    @cached_property
    def _stored_relations(self) -> dict[Relation, list[Relation]]:
        """What stands for each relation in the file, on the file's columns."""
        if not self._relations:
            return {}
        screen = RelationScreen(self._dataset, self._terms.terms)
        stored_relations = {}
        for relation in self._relations:
            design_loadings = np.zeros(len(self._dataset.coding.names))
            design_loadings[relation.columns] = relation.loadings
            loadings = self._on_file_columns(design_loadings)
            columns = np.flatnonzero(loadings)
            in_file = replace(relation, columns=columns, loadings=loadings[columns])
            stored_relations[relation] = screen.safe_forms(in_file)
        return stored_relations

    def _stored_forms(self, relations: Iterable[Relation]) -> list[Relation]:
        return [stored for relation in relations for stored in self._stored_relations[relation]]

    def _describe_covariates(self) -> dict[str, Any]:
        """Return the distribution of the factors in the needed terms and the offsets."""
        factors = self._averages.factors
        if self._dataset.effects and not self._identifiers:
            distribution = factors.learn(with_levels=False)
        else:
            distribution = factors.distribution
        positions = self._terms.factor_positions(factors.atoms)
        return {"factors": positions, **describe_distribution(distribution)}

    def _describe_random_terms(self) -> list[dict[str, Any]]:
        """Return an entry for each random term, with its value at each level if that is asked."""
        dataset = self._dataset
        coding = dataset.coding
        means, variances = random_column_moments(dataset)
        random_effects = self._predictor.random_effects if self._identifiers else None

        entries = []
        for position, term in enumerate(dataset.model.random_terms):
            entry = {}
            if random_effects is not None:
                entry = describe_labels(dataset.groupings[term.grouping])
                # The last is the zero of an unknown level.
                entry["values"] = as_lists(random_effects[position][:-1])
            if term.column is not None:
                selector = 1.0 * (np.arange(len(coding.names)) == term.column)
                entry["slope"] = {
                    "term": self._terms.terms.index(coding.term_of[term.column]),
                    "coefficients": as_lists(self._on_file_columns(selector)),
                    "mean": float(means[position]),
                    "variance": float(variances[position]),
                }
            entries.append(entry)
        return entries
