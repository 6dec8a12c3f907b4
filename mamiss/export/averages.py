"""Stored averages of coefficients: one for complete rows, and one for each pattern of gaps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask, members, unique_rows
from ..checks import check_choice
from ..inference.identification.relations import Relation
from .file import numbers, places
from .moments import Moments
from .relations import read_relation
from .survival import Baseline
from .terms import StoredTerms

# A linear predictor (g,), and its standard deviation over the rows' gaps. For several predictors,
# they are (g, J), and their covariances (g, J, J).
Spread = tuple[Floats, Floats]
# That of one row's predictors.
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Average:
    """What predicts the rows of one pattern.

    Attributes
    ----------
    effects : (2, L) the absorbed effects, and a direction that the fit cannot see.
    baselines : for survival curves, each with its own coefficients.
    longest : the follow-up of each stratum.
    relations : the equations that a row must obey, to have an estimate.
    """

    coefficients: Floats
    constant: float
    effects: Floats | None
    baselines: Sequence[tuple[Floats, Baseline]]
    longest: Floats | None
    relations: Sequence[Relation] = ()

    @classmethod
    def of(
        cls,
        entry: Mapping[str, Any],
        width: int,
        levels: int,
        strata: int,
        shape: Shape = (),
        relations: Sequence[Relation] = (),
    ) -> Average:
        curves = entry["baselines"] if strata else ()
        return cls(
            numbers(entry["coefficients"], width, *shape),
            float(numbers(entry["constant"])),
            numbers(entry["effects"], 2, levels, gaps=True) if levels else None,
            [(numbers(own["coefficients"], width), Baseline.of(own, strata)) for own in curves],
            numbers(entry["longest"], strata, gaps=True) if strata else None,
            [relations[r] for r in places(entry.get("obeys", []), len(relations))],
        )


@dataclass(frozen=True)
class Part:
    """Rows that share an average. `filled` says that their gaps come from the moments."""

    rows: Ints
    average: Average
    predictor: partial[Spread]
    filled: bool = False


class StoredAverages:
    """The linear predictors of a fit that has coefficients.

    `gaps` says what becomes of a row that lacks a needed term: "none" gives no prediction, "zero"
    leaves the term out, "fill" uses the moments, and "patterns" does so if no pattern matches.
    """

    lenient = False

    def __init__(
        self, content: Any, terms: StoredTerms, levels: int, strata: int, shape: Shape
    ) -> None:
        width = int(terms.bounds[-1])
        relations = [read_relation(entry, width, levels) for entry in content.get("relations", ())]
        read = partial(
            Average.of, width=width, levels=levels, strata=strata, shape=shape, relations=relations
        )
        self._terms, self._main, self._gaps = terms, read(content["complete"]), content["gaps"]
        check_choice("rule for gaps", self._gaps, ("none", "zero", "fill", "patterns"))
        self._needed = places(content["needs"], len(terms.terms))
        self._patterns = {
            frozenset(places(own["lacks"], len(terms.terms)).tolist()): own["average"]
            and read(own["average"])
            for own in content["patterns"]
        }
        fills = self._gaps in ("fill", "patterns")
        self._moments = Moments(content["moments"], terms) if fills else None

    def parts(self, blocks: Sequence[Floats], count: int) -> Iterator[Part]:
        """The rows that can be predicted."""
        terms, main = self._terms, self._main
        gaps = np.array([np.isnan(block).any(axis=1) for block in blocks], dtype=bool)
        patterns, which = unique_rows(gaps.reshape(len(blocks), count).T)
        for missing, rows in zip(patterns, members(which), strict=False):
            own = [block[rows] for block in blocks]
            lacks = frozenset(t for t, term in enumerate(terms.terms) if missing[term].any())
            whole, plain = lacks.isdisjoint(self._needed), partial(self._plain, own, len(rows))
            if missing[terms.offsets].any() and self._gaps != "fill":
                continue
            if (whole or self._gaps == "zero") and not missing[terms.offsets].any():
                yield Part(rows, main, plain)
            elif lacks in self._patterns:
                if average := self._patterns[lacks]:
                    yield Part(rows, average, plain)
            elif self._moments is not None:
                yield Part(rows, main, partial(self._filled, own, missing), filled=True)

    def _plain(self, blocks: Sequence[Floats], count: int, coefficients: Floats) -> Spread:
        eta = np.nan_to_num(self._terms.matrix(blocks, count)) @ coefficients
        return (eta.T + sum(blocks[f][:, 0] for f in self._terms.offsets)).T, np.zeros(count)

    def _filled(self, blocks: Sequence[Floats], missing: Mask, coefficients: Floats) -> Spread:
        """A step each way along every axis of the gaps gives the exact mean of a product of two."""
        assert self._moments is not None
        expected, axes = self._moments.given(blocks, missing)

        def at(step: Any) -> Floats:
            moved = self._moments.blocks(blocks, expected + step)  # type: ignore[union-attr]
            return self._plain(moved, len(expected), coefficients)[0]

        mean = at(0.0)
        above, below = (np.reshape([*map(at, side)], (-1, *mean.shape)) for side in (axes, -axes))
        mean, steps = mean + ((above + below) / 2 - mean).sum(axis=0), (above - below) / 2
        if mean.ndim > 1:
            return mean, np.einsum("agi,agj->gij", steps, steps)
        return mean, np.sqrt((steps**2).sum(axis=0))
