"""Which coefficients and hypotheses of a fit have an estimate to report.

A coefficient can lack one for two reasons:

- It is *ambiguous*. Some columns obey an exact linear *relation*, so the fit has left out one of
  them, the *aliased* column. The coefficient would change if another had been left out.
- *Separation* makes it infinite, because some terms predict the response perfectly, in all the rows
  or in some.

The results show NaN for such a coefficient, and ask this module before they test a hypothesis.
"""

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
from .aliasing import Aliasing
from .null_space import NullSpace, cause_and_remedy, causes_of
from .relations import Relation
from .separation import infinite_coefficients, infinite_contrasts, separating_coefficients


class Identification:
    """What the data determine of the parameters of one fit.

    Masks of coefficients have shape (n_params,), and contrasts (n_contrasts, n_params).
    """

    def __init__(self, setup: Setup, inference: Inference) -> None:
        self._setup = setup
        self._inference = inference
        self.aliasing = Aliasing(setup, inference.estimates[0])

    # Aliasing

    @cached_property
    def null_space(self) -> NullSpace:
        """All the relations that hold on the rows of the fit, or of a weighted candidate."""
        return self.aliasing.null_space(self._inference.estimates)

    def _is_convention(self, relation: Relation) -> bool:
        """Return whether leaving out the aliased column gives the others a plain meaning.

        That is so in two cases, as it is in R and Stata. If a whole main effect is redundant, the
        coefficients are those of the formula without it. If absorbed effects take up the sum of a
        term's columns, the column that is left out is the term's reference.
        """
        dataset = self._setup.dataset
        # A coefficient is excluded if no candidate with weight estimates it.
        is_excluded = self._inference.excluded
        if not is_excluded[dataset.layout.columns == relation.aliased].all():
            return False
        if relation in self.aliasing.of_imputed_cells:
            return False

        terms = dataset.coding.term_of[relation.columns]
        aliased_term = terms[0]
        if relation.effects is not None and (terms == aliased_term).all():
            return True

        is_main_effect = len(dataset.coding.formula.terms[aliased_term]) == 1
        if not is_main_effect:
            return False
        return bool(is_excluded[self._setup.plan.space.term_of == aliased_term].all())

    @cached_property
    def _is_conventional(self) -> Mask:
        """For each relation of the null space, whether `_is_convention` holds."""
        flags = [self._is_convention(relation) for relation in self.null_space.relations]
        return np.array(flags, dtype=bool)

    @cached_property
    def _ambiguous_relations(self) -> list[Relation]:
        """The relations that leave some coefficients without a meaning."""
        # The shortcut spares a large panel the search for its relations.
        if self._only_whole_main_effects_are_aliased():
            return []
        return list(compress(self.null_space.relations, ~self._is_conventional))

    def _only_whole_main_effects_are_aliased(self) -> bool:
        """Return whether all aliasing, if any, is of main effects removed whole before the fit."""
        space = self._setup.plan.space
        terms = self._setup.dataset.coding.formula.terms
        for term in np.unique(space.term_of[~space.live]):
            is_main_effect = len(terms[term]) == 1
            has_columns_left = space.n_live_columns[term] > 0
            if has_columns_left or not is_main_effect:
                return False
        if any(estimate.aliased().any() for estimate in self._inference.estimates):
            return False
        return not self.aliasing.of_imputed_cells

    @cached_property
    def ambiguous(self) -> Mask:
        """The coefficients that would change if another aliased column were left out."""
        columns = [column for relation in self._ambiguous_relations for column in relation.columns]
        return np.isin(self._setup.dataset.layout.columns, columns)

    def ambiguous_contrasts(self, contrasts: Floats) -> Mask:
        """Return which contrasts would change if another aliased column were left out."""
        null_space = NullSpace(self._setup.dataset, self._ambiguous_relations)
        return np.any(null_space.changed_contrasts(contrasts), axis=1)

    # Separation

    @cached_property
    def infinite(self) -> Mask:
        """The coefficients that partial separation leaves without a finite average."""
        return self.infinite_in(self._inference.estimates)

    def infinite_in(self, estimates: Sequence[Estimate]) -> Mask:
        """Return which coefficients are infinite in any of these averages."""
        space = self._setup.plan.space
        is_intercept = space.term_of == space.intercept
        by_estimate = [infinite_coefficients(estimate, is_intercept) for estimate in estimates]
        return np.any(by_estimate, axis=0)

    @cached_property
    def separating(self) -> Mask:
        """The coefficients of terms that predict the response perfectly."""
        by_estimate = [separating_coefficients(estimate) for estimate in self._inference.estimates]
        return np.any(by_estimate, axis=0)

    # What is reported

    @cached_property
    def lacks_estimate(self) -> Mask:
        """The coefficients that have no estimate, for any of those reasons."""
        return self.ambiguous | self.infinite | self.separating

    def reported(self, coefficients: Pooled) -> Pooled:
        """Return the fit's coefficients, with NaN for those that have no estimate."""
        return coefficients.without(self.lacks_estimate)

    def warnings(self) -> Iterator[str]:
        """Yield the fit's warning of its ambiguous coefficients, if it has any."""
        if not self.ambiguous.any():
            return
        names = np.array(self._setup.dataset.layout.names)[self.ambiguous]
        causes = [relation.cause for relation in self._ambiguous_relations]
        yield (
            f"{listing(names)} cannot be estimated, and is NaN, as is any effect or prediction "
            f"that needs it: {cause_and_remedy(causes)}"
        )

    def warn_of_hypotheses(self, contrasts: Floats) -> Mask:
        """Return which contrasts have no estimate, and warn of any with their cause."""
        lacks_estimate, message = self._check_hypotheses(contrasts)
        if lacks_estimate.any():
            warn(message)
        return lacks_estimate

    def require_hypotheses(self, contrasts: Floats) -> None:
        """Refuse a joint test of contrasts of which some have no estimate."""
        lacks_estimate, message = self._check_hypotheses(contrasts)
        if lacks_estimate.any():
            raise MamissError(message)

    def _check_hypotheses(self, contrasts: Floats) -> tuple[Mask, str]:
        """Return which contrasts have no estimate, and the message to give if there are any."""
        is_changed = self._changed_hypotheses(contrasts)
        causes = causes_of(self.null_space.relations, is_changed)

        is_infinite = self.infinite_hypotheses(contrasts)
        if is_infinite.any():
            causes.append("separation leaves it no finite estimate")

        lacks_estimate = np.any(is_changed, axis=1) | is_infinite
        is_involved = contrasts[lacks_estimate].any(axis=0)
        names = listing(np.array(self._setup.dataset.layout.names)[is_involved])
        return (
            lacks_estimate,
            f"A constraint on {names} cannot be estimated: {cause_and_remedy(causes)}",
        )

    def _changed_hypotheses(self, contrasts: Floats) -> Mask:
        """Return which relations leave each contrast open, of shape (n_contrasts, n_relations).

        A relation that is settled by convention does not count, unless the contrast names a column
        that convention has left out. Such a hypothesis is about the whole formula.
        """
        null_space = self.null_space
        conventions = compress(null_space.relations, self._is_conventional)
        omitted_columns = [relation.aliased for relation in conventions]
        is_omitted_param = np.isin(self._setup.dataset.layout.columns, omitted_columns)
        names_omitted_column = np.any(contrasts[:, is_omitted_param], axis=1)

        relation_counts = ~self._is_conventional | names_omitted_column[:, None]
        return null_space.changed_contrasts(contrasts) & relation_counts

    def infinite_hypotheses(self, contrasts: Floats) -> Mask:
        """Return which contrasts separation leaves without a finite estimate."""
        by_estimate = [
            infinite_contrasts(estimate, self.infinite, contrasts)
            for estimate in self._inference.estimates
        ]
        names_separating_term = np.any(contrasts[:, self.separating], axis=1)
        return np.any(by_estimate, axis=0) | names_separating_term
