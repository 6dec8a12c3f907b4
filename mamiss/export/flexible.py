"""A flexible average as a file holds it: one function of the filled inputs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Floats, chunks
from ..flexible.average import FlexibleEstimate
from ..flexible.basis import BUMP_WIDTH, BUMPS
from ..flexible.inputs import Filling, Versions
from ..missing.imputation.classic.em import Normal
from .averages import Average, Part, Shape, Spread
from .describing import DescribedTerms
from .file import numbers, places, stored
from .terms import StoredTerms


def describe_flexible(fit: FlexibleEstimate, terms: DescribedTerms) -> dict[str, Any]:
    basis, inputs = fit.basis, fit.basis.inputs
    params = {name: fit.params[group] for name, group in basis.groups.items()}
    pairs = np.zeros((2, 0), dtype=int) if basis.pairs is None else basis.pairs
    strengths = 1 if basis.strengths is None else basis.strengths[pairs].prod(0)
    products, shape = (params["products"].T * strengths).T, fit.params.shape[1:]
    kernels = [
        {
            "ranked": kernel.ranked,
            "rough": kernel.rough,
            "scales": stored(kernel.scales),
            "width": kernel.width,
            "centres": stored(kernel.centres),
            "coefficients": stored(kernel.whitening @ params[name]),
        }
        for name, kernel in basis.kernels.items()
        if params[name].any()
    ]
    return {
        "contrasts": [
            None if dummies is not None else stored(terms.contrasts(t))
            for t, _, dummies in inputs.columns.parts
        ],
        "kept": np.flatnonzero(inputs.varying).tolist(),
        "limits": stored(inputs.limits),
        "knots": [{"input": j, "points": stored(knots)} for j, knots in inputs.knots.items()],
        "mixing": stored(inputs.mixing),
        "shares": stored(inputs.shares),
        "values": _describe_filling(inputs.raw),
        "ranks": _describe_filling(inputs.ranked),
        "constant": stored(params["constant"][0] - fit.origin @ fit.params),
        "lines": stored(np.r_[params["lines"], params["gaps"]]),
        "curves": {
            "inputs": basis.curved.tolist(),
            "centres": stored(BUMPS),
            "width": BUMP_WIDTH,
            "coefficients": stored(params["curves"].reshape(-1, 1 + len(BUMPS), *shape)),
        },
        "products": {"pairs": pairs.tolist(), "coefficients": stored(products)},
        "kernels": kernels,
    }


def _describe_filling(filling: Filling) -> dict[str, Any]:
    arrays = {name: getattr(filling, name) for name in ("centre", "scale", "unit", "usual")}
    arrays |= {"mean": filling.normal.mean, "covariance": filling.normal.cov}
    factors = [{"inputs": at.tolist(), "shares": stored(own)} for at, own in filling.factors]
    return {name: stored(values) for name, values in arrays.items()} | {"factors": factors}


def _read_filling(entry: Mapping[str, Any], k: int) -> Filling:
    centre, scale, unit, mean = (numbers(entry[n], k) for n in ("centre", "scale", "unit", "mean"))
    normal = Normal(mean, numbers(entry["covariance"], k, k))
    np.linalg.cholesky(normal.cov)  # which refuses what is no covariance
    factors = tuple(
        (places(own["inputs"], k), numbers(own["shares"], len(own["inputs"])))
        for own in entry["factors"]
    )
    return Filling(centre, scale, normal, unit, factors, numbers(entry["usual"], k, gaps=True))


class StoredFlexible:
    """The linear predictors of a flexible fit. `describe_flexible` shows what each entry holds."""

    lenient = True

    def __init__(self, content: Any, terms: StoredTerms, strata: int, shape: Shape) -> None:
        self._terms, widths = terms, np.diff(terms.bounds).tolist()
        self._contrasts = [
            None if own is None else numbers(own, width, None)
            for own, width in zip(content["contrasts"], widths, strict=True)
        ]
        both = zip(self._contrasts, widths, strict=True)
        self._kept = places(content["kept"], sum(w if c is None else c.shape[1] for c, w in both))
        k, g = len(self._kept), len(content["shares"])
        self._limits, self._mixing = (
            numbers(content["limits"], 2, k),
            numbers(content["mixing"], k, g),
        )
        self._knots = {
            places([own["input"]], k)[0]: numbers(own["points"], 2, None)
            for own in content["knots"]
        }
        if not all(points.size for points in self._knots.values()):
            raise ValueError("a number has no quantiles")
        self._shares = numbers(content["shares"], g)
        self._lines = numbers(content["lines"], k + g, *shape)
        self._values, self._ranks = (_read_filling(content[n], k) for n in ("values", "ranks"))
        self._constant = numbers(content["constant"], *shape)
        curves, products = content["curves"], content["products"]
        self._curved, self._bumps = places(curves["inputs"], k), numbers(curves["centres"], None)
        self._curves = numbers(
            curves["coefficients"], len(self._curved), 1 + len(self._bumps), *shape
        )
        self._bump_width = float(numbers(curves["width"]))
        self._pairs = np.array([places(side, k + g) for side in products["pairs"]]).reshape(2, -1)
        self._products = numbers(products["coefficients"], self._pairs.shape[1], *shape)
        self._kernels = [_Kernel(own, k + g, shape) for own in content["kernels"]]
        # To a baseline, the whole function is one column with a coefficient of one.
        self._average = Average.of({**content, "coefficients": [1], "constant": 0}, 1, 0, strata)

    def parts(self, blocks: Sequence[Floats], count: int) -> Iterator[Part]:
        offset = sum((blocks[f][:, 0] for f in self._terms.offsets), np.zeros(count))
        each = zip(
            np.hsplit(self._terms.matrix(blocks, count), self._terms.bounds[1:]),
            self._contrasts,
            strict=False,
        )
        X = np.hstack([own if contrast is None else own @ contrast for own, contrast in each])
        X = np.clip(X[:, self._kept], *self._limits)
        for part in chunks(count, 1000 + X.shape[1] ** 2, 2**24):
            eta = (self._function(X[part]).T + offset[part]).T
            yield Part(np.arange(count)[part], self._average, partial(_known, eta))

    def _function(self, X: Floats) -> Floats:
        ranks = X.copy()
        for j, knots in self._knots.items():
            ranks[:, j] = np.interp(X[:, j], *knots)
        indicators = 2 * (np.isnan(X) @ self._mixing - self._shares)
        versions = Versions(self._values(X), self._ranks(ranks), indicators)
        along, ranked = versions.ranks[:, self._curved, None], versions.coordinates(True)
        bumps = np.exp(-(((along - self._bumps) / self._bump_width) ** 2) / 2)
        return (
            self._constant
            + versions.coordinates(False) @ self._lines
            + np.einsum("nkb,kb...->n...", np.concatenate([along, bumps], axis=2), self._curves)
            + (ranked[:, self._pairs[0]] * ranked[:, self._pairs[1]]) @ self._products
            + sum(kernel(versions) for kernel in self._kernels)
        )


def _known(eta: Floats, coefficients: Floats) -> Spread:
    return eta, np.zeros(len(eta))


class _Kernel:
    def __init__(self, entry: Mapping[str, Any], inputs: int, shape: Shape) -> None:
        self._ranked, self._rough = bool(entry["ranked"]), bool(entry["rough"])
        self._scales, self._width = numbers(entry["scales"], inputs), numbers(entry["width"])
        self._centres = numbers(entry["centres"], None, int(np.sum(self._scales > 0)))
        self._coefficients = numbers(entry["coefficients"], len(self._centres), *shape)

    def __call__(self, versions: Versions) -> Floats:
        points = (versions.coordinates(self._ranked) * self._scales)[:, self._scales > 0]
        squares = cdist(points, self._centres, "sqeuclidean") / self._width
        return np.exp(-np.sqrt(squares) if self._rough else -squares) @ self._coefficients
