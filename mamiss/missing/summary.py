"""The counts and flags from which planning makes its automatic choices.

Where an option is left to ``"auto"``, a table of rules chooses the strategy for missing values,
the candidate models or the method. Those rules read the data only through a `DataSummary`.

A *gap* is a missing value, and a row's *pattern* is the set of terms that it has. A row is
*complete* if it has the response and every term. *Balancing* weights the complete rows so that
they stand in for the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design.dataset import Dataset
from ..design.gaps.dropout import count_possible_dropouts, has_outcome_related_dropout
from ..design.matrix import Design
from ..exceptions import MamissError
from ..spec.model import ModelSpec
from .balancing.known import KnownValues, collect_known_values
from .balancing.options import Balance
from .balancing.overlap import find_unmatched
from .balancing.strategy import Balanced, bind_balance
from .balancing.weights import Balancing, balance_rows, has_too_many_patterns
from .imputation.doubts import mostly_missing
from .imputation.obstacles import against_imputing, chain_can_start
from .imputation.options import Impute
from .imputation.strategy import Completing, imputation_of, variables_of
from .imputation.variables import Variables


@dataclass(frozen=True)
class DataSummary:
    """A summary of the rows that a fit may use.

    Each figure is measured when it is first asked for, and only once. So a rule that is never
    reached costs nothing, and weights that were measured to judge balancing also serve the fit.

    The design is usually the data set's own. A flexible fit fills the gaps in its columns itself,
    and so passes a design in which every term counts as observed.
    """

    _dataset: Dataset
    _design: Design
    _n_jobs: int | None = 1

    @classmethod
    def of(cls, dataset: Dataset, n_jobs: int | None = 1) -> DataSummary:
        """Return the summary of a data set's own design. `n_jobs` workers share any balancing."""
        return cls(dataset, dataset.design, n_jobs)

    # The model and its size

    @property
    def model(self) -> ModelSpec:
        """The kind of model, as it is coded for these data."""
        return self._dataset.model

    @property
    def n_rows(self) -> int:
        """The number of rows, complete or not."""
        return len(self._design.y)

    @property
    def n_terms(self) -> int:
        """The number of terms in the formula."""
        return self._design.observed.shape[1]

    @property
    def n_columns(self) -> int:
        """The number of columns of those terms."""
        return self._design.X.shape[1]

    @property
    def n_params(self) -> int:
        """The number of coefficients. A column has several if the response has levels."""
        return len(self._dataset.layout.columns)

    @cached_property
    def counts_cells(self) -> bool:
        """Whether each row is a cell that counts several cases."""
        design = self._design
        is_answered = design.has_response
        return self.model.counts_cells(design.y[is_answered], design.var_weights[is_answered])

    # The structure of the rows

    @property
    def absorbs(self) -> bool:
        """Whether the model absorbs fixed effects."""
        return self._design.structure.effects is not None

    @cached_property
    def absorbed_levels(self) -> int:
        """The number of levels that have rows, over all the absorbed effects."""
        effects = self._design.structure.effects
        if effects is None:
            return 0
        level_sizes = effects.sums()
        return int(np.count_nonzero(level_sizes))

    @cached_property
    def many_strata(self) -> bool:
        """Whether the model conditions on too many strata to give each a dummy."""
        return self._design.structure.many_strata

    @property
    def has_groups(self) -> bool:
        """Whether the rows lie in groups, which are the user's or those of random effects."""
        return self._design.structure.groups is not None

    @property
    def has_named_groups(self) -> bool:
        """Whether the user gave ``groups=``."""
        return self._dataset.groups is not None

    @cached_property
    def n_units(self) -> int:
        """The number of independent units, which are the groups or else the rows."""
        groups = self._design.structure.groups
        if groups is None:
            return self.n_rows
        return len(np.unique(groups))

    @cached_property
    def repeats_people(self) -> bool:
        """Whether the response shows that a person has several rows, as survival times can."""
        return bool(self.model.repeated_rows_evidence(self._design.outcome))

    # The gaps

    @cached_property
    def n_complete(self) -> int:
        """The number of rows that have the response and every term."""
        return int(self._design.complete.sum())

    @property
    def n_incomplete(self) -> int:
        """The number of rows with a gap."""
        return self.n_rows - self.n_complete

    @cached_property
    def n_with_response(self) -> int:
        """The number of rows that have the response."""
        return int(self._design.has_response.sum())

    @property
    def has_gaps(self) -> bool:
        """Whether any row is incomplete."""
        return self.n_incomplete > 0

    @property
    def has_term_gaps(self) -> bool:
        """Whether any term is missing in some row."""
        return bool(self._design.term_gaps.any())

    @property
    def n_patterns(self) -> int:
        """The number of patterns of observed terms."""
        return len(self._design.observed)

    @property
    def has_lost_rows(self) -> bool:
        """Whether rows were left out of the data set for any reason but the user's ``subset``."""
        return any(reason != "outside subset" for reason in self._dataset.left_out)

    @cached_property
    def has_mostly_missing_term(self) -> bool:
        """Whether so many rows lack some term that the imputer could invent its slope."""
        return len(mostly_missing(self._design)) > 0

    @cached_property
    def dropouts(self) -> int:
        """The number of missing responses that the other responses of their group can predict.

        People may leave a study after a bad result. Neither weighting on the covariates nor
        leaving the rows out corrects for that. Absorbed effects already correct for much of it,
        so with them the number is zero unless those who leave have unusual responses.
        """
        n_dropouts = count_possible_dropouts(self._design, self.model)
        if (
            n_dropouts
            and self.absorbs
            and not has_outcome_related_dropout(self._design, self.model)
        ):
            return 0
        return n_dropouts

    # What the complete rows can stand for

    @cached_property
    def equivalent_rows(self) -> float:
        """The number of rows of a linear model that would tell as much as the complete rows do.

        In a model of events it is at most twice the number of events, or of non-events if the
        response is binomial and they are fewer.
        """
        design = self._design
        rows = np.flatnonzero(design.complete)
        return self.model.effective_n_rows(design.outcome.take(rows), design.var_weights[rows])

    @cached_property
    def complete_units(self) -> int:
        """The number of independent units that have a complete row."""
        groups = self._design.structure.groups
        if groups is None:
            return self.n_complete
        return len(np.unique(groups[self._design.complete]))

    @cached_property
    def unmatched(self) -> int:
        """The number of rows of a kind that is never complete, which no weights can represent."""
        return int(find_unmatched(self.model, self._design).sum())

    @cached_property
    def too_many_patterns(self) -> bool:
        """Whether there are more patterns of gaps than balancing will fit."""
        return has_too_many_patterns(self._known_values, self._design)

    @cached_property
    def effective_rows(self) -> float:
        """Kish's effective size of the balancing weights w, ``sum(w)**2 / sum(w**2)``."""
        return self._balancing.effective_rows

    def balanced(self) -> Balanced:
        """Return the default balancing, with the weights that were measured."""
        return replace(self._unprepared_balancing, balancing=self._balancing)

    @cached_property
    def _unprepared_balancing(self) -> Balanced:
        """The default balancing strategy, before its weights have been found."""
        return bind_balance(Balance(), self._dataset)

    @cached_property
    def _known_values(self) -> KnownValues:
        side_columns = self._unprepared_balancing.side_columns
        return collect_known_values(self.model, self._design, side_columns)

    @cached_property
    def _balancing(self) -> Balancing:
        return balance_rows(self._known_values, self._design, self._n_jobs)

    # Whether the default imputer can take the data

    @cached_property
    def against_imputing(self) -> str | None:
        """The message with which the default imputer refuses these data, if it does."""
        return against_imputing(self._variables, self._dataset)

    @cached_property
    def can_impute(self) -> bool:
        """Whether the default imputer takes these data, and its chains can start on them."""
        return self.against_imputing is None and chain_can_start(self._variables)

    def imputation(self) -> Completing:
        """Return the default imputation, which has drawn nothing yet, or refuse the data."""
        if self.against_imputing:
            raise MamissError(self.against_imputing)
        return imputation_of(self._variables, self._dataset)

    @cached_property
    def _variables(self) -> Variables:
        return variables_of(Impute(), self._dataset)
