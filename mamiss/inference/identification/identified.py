"""Which coefficients and hypotheses of a fit have an estimate to report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from ...arrays import Floats, Mask
from ...checks import listing
from ...exceptions import MamissError, warn
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ..errors.pooling import Inference, Pooled
from .null_space import Aliasing, NullSpace, causes_of, explanation
from .relations import Relation
from .separation import infinite_coefficients, infinite_contrasts, separating_coefficients


class Identification:
    """What the data determine of the parameters of one fit.

    Two kinds of aliasing leave the other coefficients a plain meaning, as they do in R and Stata.
    If a whole main effect is redundant, they are those of the formula without it. If absorbed
    effects take up the sum of a term's columns, the column that is left out is its reference.
    """

    def __init__(self, setup: Setup, inference: Inference) -> None:
        self._setup, self._inference = setup, inference
        self.aliasing = Aliasing(setup, inference.estimates[0])

    @cached_property
    def null_space(self) -> NullSpace:
        return self.aliasing.of(self._inference.estimates)

    def _is_convention(self, relation: Relation) -> bool:
        dataset, excluded = self._setup.dataset, self._inference.excluded
        terms = dataset.coding.term_of[relation.columns]
        if not excluded[dataset.layout.columns == relation.aliased].all():
            return False
        if relation in self.aliasing.of_imputed_cells:
            return False
        if relation.effects is not None and (terms == terms[0]).all():
            return True
        is_main_effect = len(dataset.coding.formula.terms[terms[0]]) == 1
        return is_main_effect and bool(excluded[self._setup.plan.space.term_of == terms[0]].all())

    @cached_property
    def _conventions(self) -> Mask:
        return np.array([*map(self._is_convention, self.null_space.relations)], dtype=bool)

    @cached_property
    def _ambiguities(self) -> list[Relation]:
        """The relations that leave some coefficients without a meaning."""
        space, terms = self._setup.plan.space, self._setup.dataset.coding.formula.terms
        removed = np.unique(space.term_of[~space.live])
        only_main_effects = all(len(terms[t]) == 1 and not space.widths[t] for t in removed)
        in_fits = any(estimate.aliased().any() for estimate in self._inference.estimates)
        if only_main_effects and not (in_fits or self.aliasing.of_imputed_cells):
            return []  # which spares a large panel the search
        return list(compress(self.null_space.relations, ~self._conventions))

    @cached_property
    def ambiguous(self) -> Mask:
        """(p,) the coefficients that would change if another aliased column were left out."""
        columns = [column for relation in self._ambiguities for column in relation.columns]
        return np.isin(self._setup.dataset.layout.columns, columns)

    @cached_property
    def infinite(self) -> Mask:
        """(p,) the coefficients that partial separation leaves without a finite average."""
        return self.infinite_in(self._inference.estimates)

    def infinite_in(self, estimates: Sequence[Estimate]) -> Mask:
        """Return (p,) the coefficients that are infinite in any of these averages."""
        space = self._setup.plan.space
        intercepts = space.term_of == space.intercept
        return np.any([infinite_coefficients(e, intercepts) for e in estimates], axis=0)

    @cached_property
    def separating(self) -> Mask:
        """(p,) the coefficients of terms that predict the response perfectly."""
        return np.any([*map(separating_coefficients, self._inference.estimates)], axis=0)

    @cached_property
    def lacking(self) -> Mask:
        """(p,) the coefficients that have no estimate."""
        return self.ambiguous | self.infinite | self.separating

    def reported(self, coefficients: Pooled) -> Pooled:
        """Return the fit's coefficients, with NaN for those that have no estimate."""
        return coefficients.without(self.lacking)

    def ambiguous_contrasts(self, contrasts: Floats) -> Mask:
        """Return (q,) which contrasts would change if another aliased column were left out."""
        return NullSpace(self._setup.dataset, self._ambiguities).changes(contrasts).any(axis=1)

    def warn_of_hypotheses(self, contrasts: Floats) -> Mask:
        """Return (q,) which contrasts have no estimate, and warn of any with their cause."""
        lacking, message = self._of_hypotheses(contrasts)
        if lacking.any():
            warn(message)
        return lacking

    def require_hypotheses(self, contrasts: Floats) -> None:
        """Refuse a joint test of contrasts of which some have no estimate."""
        lacking, message = self._of_hypotheses(contrasts)
        if lacking.any():
            raise MamissError(message)

    def _of_hypotheses(self, contrasts: Floats) -> tuple[Mask, str]:
        null_space, layout = self.null_space, self._setup.dataset.layout
        changed = null_space.changes(contrasts)
        # A hypothesis that names a column left out by convention is about the whole formula.
        omitted = [each.aliased for each in compress(null_space.relations, self._conventions)]
        names_omitted: Mask = contrasts[:, np.isin(layout.columns, omitted)].any(axis=1)
        changed &= ~self._conventions | names_omitted[:, None]
        causes = causes_of(null_space.relations, changed)
        each = [infinite_contrasts(e, self.infinite, contrasts) for e in self._inference.estimates]
        diverging = np.any(each, axis=0) | contrasts[:, self.separating].any(axis=1)
        if diverging.any():
            causes.append("separation leaves it no finite estimate")
        lacking = changed.any(axis=1) | diverging
        names = listing(np.array(layout.names)[contrasts[lacking].any(axis=0)])
        return lacking, f"A constraint on {names} cannot be estimated: {explanation(causes)}"

    def warnings(self) -> Iterator[str]:
        if self.ambiguous.any():
            names = np.array(self._setup.dataset.layout.names)[self.ambiguous]
            causes = (relation.cause for relation in self._ambiguities)
            yield (
                f"{listing(names)} cannot be estimated, and is NaN, as is any effect or prediction "
                f"that needs it: {explanation(causes)}"
            )
