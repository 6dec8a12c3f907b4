"""The features from which the flexible candidates are made, in named groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks
from ..fitting.categories.links import centred
from .inputs import Inputs, Versions
from .kernels import Kernel

BUMPS, BUMP_WIDTH = np.linspace(-np.sqrt(3), np.sqrt(3), 6), 0.6
_MOST_CURVES, _MOST_FACTORS, _MOST_COORDINATES = 60, 12, 40


@dataclass(frozen=True)
class FeatureBasis:
    """Turns the versions of the inputs into features.

    A *source* is a term or an indicator. Its *strength* is at most one, and scales its features,
    so that weak sources are penalised more.

    Attributes
    ----------
    curved : the numeric columns that have a curve.
    strengths : those of the columns and then the indicators, once a first fit has given them.
    pairs : (2, products) places among the ranks and indicators.
    """

    inputs: Inputs
    curved: Ints
    strengths: Floats | None = None
    pairs: Ints | None = None
    kernels: Mapping[str, Kernel] = field(default_factory=dict)

    @cached_property
    def sources(self) -> Ints:
        """That of each column and then each indicator."""
        terms = self.inputs.terms
        return np.r_[terms, terms.max() + 1 + np.arange(self.inputs.mixing.shape[1])]

    @cached_property
    def additive(self) -> Ints:
        """For each feature of the lines, gaps and curves, its place in `sources`."""
        return np.r_[np.arange(len(self.sources)), np.repeat(self.curved, 1 + len(BUMPS))]

    @cached_property
    def groups(self) -> dict[str, slice]:
        """Where each group of features lies. The first feature is a constant."""
        widths = {
            "constant": 1,
            "lines": len(self.inputs.terms),
            "gaps": self.inputs.mixing.shape[1],
            "curves": len(self.additive) - len(self.sources),
            "products": 0 if self.pairs is None else self.pairs.shape[1],
            **{name: len(kernel.centres) for name, kernel in self.kernels.items()},
        }
        ends = np.cumsum(list(widths.values())).tolist()
        return {
            name: slice(end - n, end) for (name, n), end in zip(widths.items(), ends, strict=True)
        }

    @property
    def width(self) -> int:
        return max(group.stop for group in self.groups.values())

    def __call__(self, versions: Versions) -> Floats:
        """(n, width)."""
        features = np.empty((len(versions.values), self.width), order="F")
        for part in chunks(*features.shape, 2**21):
            features[part] = np.hstack(list(self._features(versions.take(part))))
        return features

    def _features(self, versions: Versions) -> Iterator[Floats]:
        n, along = len(versions.values), versions.ranks[:, self.curved, None]
        yield from (np.ones((n, 1)), versions.values, versions.indicators)
        bumps = np.exp(-(((along - BUMPS) / BUMP_WIDTH) ** 2) / 2)
        yield np.concatenate([along, bumps], axis=2).reshape(n, -1)
        if self.pairs is not None and self.strengths is not None:
            scaled = versions.coordinates(True) * self.strengths
            yield scaled[:, self.pairs[0]] * scaled[:, self.pairs[1]]
        yield from (kernel(versions) for kernel in self.kernels.values())


def first_basis(inputs: Inputs, ranks: Floats, score: Floats) -> FeatureBasis:
    """Lines, gaps and curves. Of very many numbers, those nearest to the `score` get curves."""
    curved = np.flatnonzero(inputs.numeric)
    if len(curved) > _MOST_CURVES:
        ranks, score = ranks[:, curved], score - score.mean()
        nearness = np.hypot(score @ ranks, score @ (ranks**2 - 1))
        curved = np.sort(curved[np.argsort(-nearness, kind="stable")[:_MOST_CURVES]])
    return FeatureBasis(inputs, curved)


def strengths_of(basis: FeatureBasis, features: Floats, params: Floats) -> Floats:
    """The root of the spread of each source's part of a fit, as a share of the largest."""
    owners = basis.sources[basis.additive]
    mix, variances = np.zeros((len(owners), owners.max() + 1)), 0.0
    for own in centred(params).T:
        mix[np.arange(len(owners)), owners] = own[1 : len(owners) + 1]
        variances += (features[:, 1 : len(owners) + 1] @ mix).var(axis=0)
    sizes = np.sqrt(variances)
    return np.sqrt((sizes + 1e-300) / (sizes.max() + 1e-300))[basis.sources]


def with_interactions(basis: FeatureBasis, versions: Versions, strengths: Floats) -> FeatureBasis:
    """Add the products of the strongest inputs, and the kernels."""
    spreads = versions.coordinates(True).std(axis=0) * strengths
    order = np.argsort(-np.round(spreads, 10), kind="stable")

    def strongest(count: int) -> Mask:
        """Inputs that tie, such as two levels of one size, are in or out together."""
        return spreads >= spreads[order[:count][-1]] * (1 - 1e-9)

    factors = order[: min(strongest(_MOST_FACTORS).sum(), 2 * _MOST_FACTORS)]
    pairs = factors[np.array(np.triu_indices(len(factors), 1))]
    pairs = pairs[:, basis.sources[pairs[0]] != basis.sources[pairs[1]]]
    scales = strengths * strongest(_MOST_COORDINATES)
    of_ranks, of_values = (Kernel.learn(versions, ranked, scales) for ranked in (True, False))
    kernels = {
        "narrow": of_ranks,
        "rough": of_values.wider(4, rough=True),
        "ranks": of_ranks.wider(2),
        "values": of_values.wider(4),
    }
    return replace(basis, pairs=pairs, kernels=kernels)
