"""Random slopes and several groupings, in a linear, binomial or Poisson model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from ....arrays import Floats, Ints, Mask
from ....checks import listing
from ....exceptions import MamissError
from ....fitting.effects.levels import nested
from ....fitting.errors.covariance import Covariance
from ....fitting.errors.sandwich import score_covariance
from ....fitting.family import Family
from ....fitting.fits import NO_HINTS, Fits, Hints
from ....fitting.losses import Loss
from ....fitting.parameters import ParameterLayout
from ....fitting.problem import Problem
from ....fitting.rows import ModelRows, Outcome
from ....formula.coding import Coding
from ....formula.grammar.terms import Formula, SpecialTerm
from ....spec.model import candidate_rows
from ...batches import Kernel, fit_batches
from ...glm.base import Pearson
from ..base import MixedModel, mixed_family
from .kernels import LaplaceKernel, LinearKernel
from .limits import check_size
from .marginal import LinearLoss, Marginal, MarginalLoss, Modes
from .terms import RandomPart, groupings_of, read_part

_SINGULAR = 1e-3  # the least eigenvalue of a matrix of correlations


class RandomEffects(MixedModel):
    """Any of lme4's random terms, with its estimates and errors: lmer(REML=FALSE) and glmer."""

    name = "mixed"
    score_remarks = ("Rows are predicted as predict() does, with random effects of zero.",)

    def __init__(
        self, family: Family, bars: Sequence[SpecialTerm], part: RandomPart | None = None
    ) -> None:
        super().__init__(family)
        self._bars = bars
        self._spare = 0
        self.row_cost = 900 if family.linear else 6000
        if part is not None:
            self.part, self.random_terms = part, part.terms
            self.nuisances = (*part.names, *["residual_variance"] * family.linear)

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        bars = formula.bars
        return cls(mixed_family(family), bars) if bars else None

    def label_columns(self, formula: Formula) -> list[tuple[str, ...]]:
        return groupings_of(self._bars)

    def for_coding(self, coding: Coding) -> RandomEffects:
        formula = coding.formula
        model = RandomEffects(self.family, formula.bars, read_part(formula.bars, coding))
        model._spare = int(np.count_nonzero(coding.term_of >= len(formula.fixed_terms)))
        return model

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        """Give no parameter to the last columns, which serve a random slope alone."""
        n_fixed = len(names) - self._spare
        return ParameterLayout(names[:n_fixed], np.arange(n_fixed), spare=self._spare)

    def check_rows(self, rows: ModelRows, outcome: Outcome) -> None:
        check_size(self.part, rows.groupings)
        super().check_rows(rows, outcome)
        codes, terms = rows.groupings, self.random_terms
        for one, other in combinations(terms, 2):
            a, b = codes[one.grouping], codes[other.grouping]
            if one.column == other.column and nested(a, b) and nested(b, a):
                raise MamissError(
                    f"{one.group!r} and {other.group!r} group the rows alike, so their effects "
                    "cannot be told apart. Keep one of them."
                )
        assert rows.slopes is not None
        sloped = (term for term in terms if term.column is not None)
        for term, values in zip(sloped, rows.slopes.T, strict=True):
            seen = ~np.isnan(values)
            if nested(codes[term.grouping][seen], values[seen]):
                raise MamissError(
                    f"{term.name!r} does not vary within any level of {term.group!r}, so it can "
                    f"have no slope there. Write that bar without it, as in (1 | {term.group})."
                )
        if self.part.refusal is not None:
            raise MamissError(self.part.refusal)

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        kernel: Kernel = partial(LinearKernel, self.family, self.part)
        if not self.family.linear:
            wanted = not hints.estimates_only
            kernel = partial(LaplaceKernel, self.family, self.part, variances=wanted)
        return fit_batches(problem, mask, kernel, len(self.nuisances))

    def _marginal(
        self, rows: Problem, nuisance: Floats, least: float = 1e-14
    ) -> tuple[Marginal, Floats]:
        """The likelihood on these rows, and the root (1, K, K) of this covariance."""
        model = Marginal(self.family, self.part, rows, nuisance[-1] if self.family.linear else 1.0)
        return model, model.effects.roots(model.effects.params_of(nuisance, least)[None])

    def _fitted(
        self, fits: Fits, candidate: int, rows: Problem, least: float = 1e-14
    ) -> tuple[Marginal, Modes]:
        assert fits.nuisance is not None
        model, roots = self._marginal(rows, fits.nuisance[candidate], least)
        with np.errstate(all="ignore"):
            return model, model.modes((rows.Z @ fits.params[candidate] + rows.offset)[None], roots)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        nuisance = union().nuisance
        assert nuisance is not None
        kind = LinearLoss if self.family.linear else MarginalLoss
        return kind(*self._marginal(rows, nuisance[0]))

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        self.check_clusters(rows, how)
        kept, n = fits.kept[candidate], len(rows.y)
        if how.kind == "nonrobust" and not self.family.linear:
            assert fits.nuisance is not None
            kernel = LaplaceKernel(self.family, self.part, rows)
            with np.errstate(all="ignore"):
                found = kernel.covariances(
                    fits.params[[candidate]], fits.nuisance[[candidate]], kept[None]
                )
            return found[0][np.ix_(kept, kept)]
        (model, at), Z = self._fitted(fits, candidate, rows), rows.Z[:, kept]
        design = model.whitened(at, Z)
        inverse = np.linalg.inv(design.T @ design)
        if how.kind == "nonrobust":
            return inverse
        scores = Z * model.gradients(at)[0].T
        if how.jackknife:  # each effect's share of the information goes with one of its rows
            places = model.effects.sparsity.places
            owners = np.unique(places, return_index=True)[1] // places.shape[1]
            rows = rows.pooled(np.r_[np.arange(n), owners])
            scores = np.vstack([scores, 0 * design[n:]])
        return score_covariance(inverse, scores, design, rows, how)

    def contrast_df(self, fits: Fits, contrasts: Floats) -> Floats:
        """Satterthwaite's, from the share of each variance that lies between the levels."""
        rows, kept = candidate_rows(self, fits, 0), fits.kept[0]
        # The shares have limits at a variance of zero, which a tiny one stands in for.
        (model, at), n = self._fitted(fits, 0, rows, 1e-4), len(rows.y)
        design = model.whitened(at, rows.Z[:, kept])
        inverse = np.linalg.inv(design.T @ design)
        solved = inverse @ contrasts[:, kept].T
        total = np.maximum(np.einsum("kq,qk->q", solved, contrasts[:, kept]), 1e-300)
        spread, most, left = np.zeros(len(total)), np.zeros(len(total)), float(n - kept.sum())
        for span, fitted in _closeness(model, at):
            count, k = fitted.shape[:2]
            effects = design[n:][span].reshape(count, k, -1)
            weighted = np.linalg.solve(fitted + 1e-12 * np.eye(k), effects)
            between = np.einsum("gki,gkj->ij", effects, weighted)
            share = np.einsum("kq,kq->q", solved, between @ solved).clip(0, total) / total
            spent = np.trace(inverse @ between)
            spread += share**2 / max(count - max(spent - k + 1, 1), 1)
            most, left = np.maximum(most, share), left - count * k + spent
        within = max(left, 1) if self.family.linear else np.inf
        return 1 / (spread + (1 - most) ** 2 / within + 1e-12)

    def pearson(self, fits: Fits, candidate: int) -> Pearson:
        """Given the effects, each of which costs as much freedom as it is fitted closely."""
        rows = candidate_rows(self, fits, candidate)
        model, at = self._fitted(fits, candidate, rows)
        spent = sum(np.einsum("gkk->", fitted) for _, fitted in _closeness(model, at))
        room = max(len(rows.y) - fits.rank[candidate] - spent, 1.0)
        return Pearson(at.r[0] ** 2, at.v[0], rows.row_weights, room)

    def nuisance_remarks(self, nuisance: Floats) -> Iterable[str]:
        matrix, terms = self.part.matrix(nuisance), self.random_terms
        sizes = np.sqrt(matrix.diagonal())
        for term in (term for term, size in zip(terms, sizes, strict=True) if not size):
            yield (
                f"The variance of {term.name!r} between levels of {term.group!r} is estimated as "
                "zero: they differ no more than chance would make them. The fit stands."
            )
        for block in ([i for i in block if sizes[i]] for block in self.part.blocks):
            correlations = matrix[np.ix_(block, block)] / np.outer(sizes[block], sizes[block])
            if block and np.linalg.eigvalsh(correlations)[0] < _SINGULAR:
                yield (
                    f"The effects {listing(terms[i].name for i in block)} of "
                    f"{terms[block[0]].group!r} are estimated as perfectly correlated, which lme4 "
                    "calls a singular fit. It stands, though the data cannot tell them apart."
                )

    def random_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> list[tuple[Ints, Floats]]:
        assert rows.model_rows is not None
        model, roots = self._marginal(rows, nuisance)
        with np.errstate(all="ignore"):
            effects = model.effects.times(roots, model.modes(eta[None], roots).u)[0]
        labels = [np.unique(codes) for codes in rows.model_rows.groupings]
        varies = self.part.matrix(nuisance).diagonal() > 0
        found = zip(self.random_terms, model.effects.in_user_units(effects), varies, strict=True)
        return [(labels[term.grouping], values * live) for term, values, live in found]


def _closeness(model: Marginal, at: Modes) -> Iterable[tuple[slice, Floats]]:
    """For each grouping: its effects, and (levels, k, k) how closely each level's are fitted."""
    sparsity, K = model.effects.sparsity, at.roots.shape[1]
    for span, own in sparsity.spans:
        cells = np.unique(sparsity.places[sparsity.first, own.start], return_index=True)[1]
        blocks = at.inverse[0, cells].reshape(-1, K, K)[:, own, own]
        yield span, np.eye(blocks.shape[1]) - blocks
