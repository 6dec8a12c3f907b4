"""What a file holds of a fit."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..design.dataset import Dataset
from ..design.groups import Labels
from ..flexible.average import FlexibleEstimate
from ..inference.identification.relations import Relation
from ..inference.prediction.averages import AveragePredictor
from ..inference.prediction.base import FittedPredictor
from ..inference.prediction.flexible import FlexiblePredictor
from ..inference.prediction.in_sample import slope_mean
from ..inference.prediction.survival import flexible_curves
from ..progress import stage
from ..spec.protocols import HasSurvivalCurves
from .describing import DescribedTerms, stored_levels
from .file import stored
from .flexible import describe_flexible
from .moments import describe_moments
from .relations import describe_relation
from .scales import describe_scale
from .survival import describe_curves


def _labels(labels: Labels, identifiers: bool = True) -> dict[str, Any]:
    entry: dict[str, Any] = {"columns": list(labels.columns)}
    return entry | ({"levels": stored_levels(labels.name, labels.levels)} if identifiers else {})


def _common(dataset: Dataset, terms: DescribedTerms, identifiers: bool) -> dict[str, Any]:
    model, labels = dataset.model, dataset.model_labels
    given = {name: getattr(dataset.options, name) for name in ("offset", "exposure")}
    content = {
        "response": dataset.response.label,
        "model": model.title,
        **describe_scale(model.response_scale, dataset.response.label),
        "positional": dataset.coding.formula.ordered,
        "options": {
            k: v if isinstance(v, str) else True for k, v in given.items() if v is not None
        },
        "effects": [_labels(effect, identifiers) for effect in dataset.effects],
        **terms.content,
    }
    # Many strata may be matched sets or patients, and only the curves need them.
    if isinstance(model, HasSurvivalCurves) and (
        identifiers or not dataset.design.structure.many_strata
    ):
        content["strata"] = (
            {"columns": [], "levels": ["list", 0]} if labels is None else _labels(labels)
        )
    return content


def content_of(predictor: FittedPredictor, identifiers: bool) -> dict[str, Any]:
    """Return what a file holds of a predictor. `identifiers` keeps the levels of its effects."""
    if isinstance(predictor, FlexiblePredictor):
        return _flexible_content(predictor.setup.dataset, predictor.estimate, identifiers)
    assert isinstance(predictor, AveragePredictor)
    content = AverageContent(predictor, identifiers)
    return content(predictor.random_effects if identifiers else None)


def _flexible_content(dataset: Dataset, fit: FlexibleEstimate, identifiers: bool) -> dict[str, Any]:
    terms = DescribedTerms(dataset, [t for t, _, _ in fit.basis.inputs.columns.parts], ranges=True)
    content, flexible = _common(dataset, terms, identifiers), describe_flexible(fit, terms)
    if "strata" in content:
        flexible |= describe_curves(flexible_curves(dataset, fit), np.asarray)
    if dataset.model.response_scale.is_ratio:
        content["reference"] = {"default": "mean", "mean": 0.0}
    return content | {"flexible": flexible}


class AverageContent:
    """Of a fit that has coefficients. `identifiers` keeps the levels of its effects."""

    def __init__(self, predictor: AveragePredictor, identifiers: bool) -> None:
        setup, inference = predictor.setup, predictor.inference
        self._dataset, self._inference, self._predictor = setup.dataset, inference, predictor
        self._strategy, self._identifiers = setup.plan.strategy, identifiers
        design, term_of = setup.dataset.everything, setup.plan.space.term_of
        self._needed = np.unique(term_of[inference.columns])
        kept = np.isin(np.arange(design.observed.shape[1]), self._needed)
        if identifiers:
            kept[design.term_of[setup.dataset.model.sloped]] = True
        self._patterns = {}
        if self._strategy.prediction == "repeat":
            seen = design.patterns_of(slice(None)) | setup.dataset.coding.formula.is_instrument
            seen = seen[~seen[:, self._needed].all(axis=1)]
            with stage("Predicting patterns", len(seen)) as work:
                self._patterns = {
                    tuple(observed): predictor.params_for(observed) for observed in work.each(seen)
                }
            kept |= ~seen.all(axis=0)
            for found in filter(None, self._patterns.values()):
                kept[term_of[found[0] != 0]] = True
        self._relations = list(
            dict.fromkeys(
                relation
                for observed in (None, *map(np.array, self._patterns))
                for relation in self._relations_for(observed)
            )
        )
        for relation in self._relations:
            kept[setup.dataset.coding.term_of[relation.columns]] = True
        self._terms = DescribedTerms(setup.dataset, np.flatnonzero(kept).tolist())

    def __call__(self, random_effects: list[Floats] | None) -> dict[str, Any]:
        dataset, terms, prediction = self._dataset, self._terms.terms, self._strategy.prediction
        content = _common(dataset, self._terms, self._identifiers)
        curves = "strata" in content
        averages = {
            "gaps": "patterns" if prediction == "repeat" else prediction,
            "needs": np.searchsorted(terms, self._needed).tolist(),
            "complete": self._average(None, curves),
            "patterns": [
                {
                    "lacks": [place for place, t in enumerate(terms) if not observed[t]],
                    "average": self._average(np.array(observed), curves),
                }
                for observed in self._patterns
            ],
        }
        if self._relations:
            averages["relations"] = [*map(self._described, self._relations)]
        if prediction in ("repeat", "fill"):
            averages["moments"] = self._moments()
        if (typical := self._predictor.typical) is not None:
            content["reference"] = {
                "default": "zero",
                "mean": float(typical @ self._inference.params),
            }
        if self._identifiers and random_effects is not None:
            content |= self._random(random_effects)
        return content | {"averages": averages}

    def _relations_for(self, observed: Mask | None) -> list[Relation]:
        """Return those that the file can check. One that differs by level needs the levels."""
        has_levels = self._identifiers and bool(self._dataset.effects)
        relations = self._predictor.null_space_for(observed).relations
        return [relation for relation in relations if relation.effects is None or has_levels]

    def _described(self, relation: Relation) -> dict[str, Any]:
        loadings = np.zeros(len(self._dataset.coding.names))
        loadings[relation.columns] = relation.loadings
        return describe_relation(relation, self._on_file_columns(loadings))

    def _random(self, effects: list[Floats]) -> dict[str, Any]:
        """Return an entry for each random term, with its value at each level of its grouping."""
        dataset = self._dataset
        entries = []
        for term, values in zip(dataset.model.random_terms, effects, strict=True):
            entry = _labels(dataset.groupings[term.grouping])
            entry["values"] = stored(values[:-1])  # the last is the zero of an unknown level
            if term.column is not None:
                unit = np.zeros(len(dataset.coding.names))
                unit[term.column] = 1.0
                entry["slope"] = {
                    "term": self._terms.terms.index(dataset.coding.term_of[term.column]),
                    "coefficients": stored(self._on_file_columns(unit)),
                    "mean": slope_mean(dataset, term.column),
                }
            entries.append(entry)
        return {"random_terms": entries}

    @cached_property
    def _contrasts(self) -> list[tuple[Floats, Mask]]:
        term_of = self._dataset.coding.term_of
        return [(self._terms.contrasts(t), term_of == t) for t in self._terms.terms]

    def _coefficients(self, params: Floats) -> Floats:
        return self._on_file_columns(self._dataset.layout.matrix(params))

    def _on_file_columns(self, matrix: Floats) -> Floats:
        parts = (own @ matrix[columns] for own, columns in self._contrasts)
        return np.concatenate([matrix[:0], *parts])

    def _average(self, observed: Mask | None, curves: bool) -> dict[str, Any] | None:
        predictor, levels = self._predictor, self._dataset.design.structure.effects
        if (found := predictor.params_for(observed)) is None:
            return None
        params, effects = found
        entry = {"coefficients": stored(self._coefficients(params))}
        entry["constant"] = predictor.level(params)
        if relations := self._relations_for(observed):
            entry["obeys"] = [self._relations.index(relation) for relation in relations]
        if effects is not None and self._identifiers:
            entry["effects"] = stored([effects.values, effects.blind])
        elif effects is not None and levels is not None:
            entry["constant"] += float(
                np.nanmean(effects.at(levels, np.arange(len(levels.codes[0]))))
            )
        if curves:
            inference = predictor.repeated(observed, "revised", estimates_only=True)
            assert inference is not None
            entry |= describe_curves(predictor.curves(inference), self._coefficients)
        return entry

    def _moments(self) -> dict[str, Any]:
        dataset, terms, formula = self._dataset, self._terms, self._dataset.coding.formula
        atoms = [atom for t in self._needed for atom in formula.terms[t]]
        atoms = list(dict.fromkeys([*atoms, *formula.offsets]))
        tables = self._inference.completed or [dataset.table.take(dataset.used)]
        each = (
            np.hstack([table.values[:, :0], *(terms.block(atom, table) for atom in atoms)])
            for table in tables
        )
        return describe_moments(terms.factors_of(atoms), np.vstack(list(each)), len(dataset.used))
