"""Predictions after imputation, averaged over the distribution of a new row's gaps.

A *gap* is a missing covariate. It is averaged over, and not replaced by one guess. There are two
ways to do so. Where the prediction is linear in the gaps, `fill.py` puts their expectations in.
Otherwise `donors.py` gives many possible values of them, or *draws*, whose predictions are
averaged here.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....arrays import Floats, Ints
from ....design.matrix import Design
from ....intake.variables import Table
from ....progress import beat
from ...sample import FittedSamples
from ..features import is_bare
from ..variables import Variables
from .donors import Donors
from .fill import NormalFiller


class ImputedGapFiller:
    """The `GapFiller` of every imputer, which averages new rows' predictions over their gaps."""

    def __init__(self, variables: Variables, fitted: FittedSamples) -> None:
        self._variables = variables
        self._fitted = fitted
        self._model = variables.model

    @cached_property
    def _filler(self) -> NormalFiller:
        completed_designs = [sample.design for sample in self._fitted.samples]
        return NormalFiller.learn(completed_designs, self._fitted.covered_columns)

    @cached_property
    def _donors(self) -> Donors:
        return Donors(self._variables, self._fitted.completed)

    @cached_property
    def _nonlinear_covariates(self) -> list[int]:
        """The covariates that do not simply enter the linear predictor as columns of their own.

        They are those in an interaction, a transform or an offset, and those that are exact
        functions of each other.
        """
        variables = self._variables
        coding = variables.coding

        # An atom is one factor of a term, such as np.log(x). Its sources are the variables in it.
        atoms = list(coding.formula.offsets)
        for term in coding.formula.terms:
            is_interaction = len(term) > 1
            atoms.extend(atom for atom in term if is_interaction or not is_bare(variables, atom))

        positions: set[int] = set()
        for atom in atoms:
            positions.update(coding.factors[atom].sources)
        for relation in variables.relations:
            positions.update(relation.members)
        return [j for j in positions if j < variables.n_covariates]

    def equivalent(self, design: Design, table: Table, which: str) -> Design:
        """Return a design without gaps whose predictions, and their gradients, are the averages.

        `table` holds the new rows' source variables. The linear predictor is averaged if `which`
        is ``"linear"``, and otherwise the mean.
        """
        # With additive errors, the mean is the linear predictor.
        averages_eta = which == "linear" or self._model.capabilities.additive_errors
        if design.structure.effects is not None:
            return self._equivalent_with_effects(design, averages_eta)

        is_missing = table.missing[:, : self._variables.n_covariates]
        if averages_eta:
            needs_draws = np.any(is_missing[:, self._nonlinear_covariates], axis=1)
        else:
            needs_draws = np.any(is_missing, axis=1)

        # Any other row that lacks a term of the fit gets expectations in its gaps.
        fitted_terms = design.term_of[self._fitted.covered_columns]
        pattern_has_all = np.all(design.observed[:, fitted_terms], axis=1)
        needs_expectations = ~pattern_has_all[design.pattern] & ~needs_draws
        X = self._filler.fill(design) if needs_expectations.any() else design.X.copy()

        offset = design.offset.copy()
        for rows, drawn_X, formula_offsets in self._draws_for(table, np.flatnonzero(needs_draws)):
            drawn_offsets = formula_offsets + design.given_offset[rows, None]
            X[rows], offset[rows] = self._average_draws(drawn_X, drawn_offsets, averages_eta)
        return replace(design, X=X, offset=offset)

    def draws(self, table: Table) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield possible designs of the rows that have gaps, a batch of rows at a time.

        Each batch has the rows' positions, their designs of shape (n_batch, n_draws, n_columns),
        and the formula's offsets of shape (n_batch, n_draws).
        """
        has_gaps = table.missing[:, : self._variables.n_covariates].any(axis=1)
        yield from self._draws_for(table, np.flatnonzero(has_gaps))

    def _draws_for(self, table: Table, rows: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield the batches of `draws` for these rows alone."""
        if not len(rows):  # The donors are then never set up.
            return
        for positions, X, offsets in self._donors.designs(table.values[rows]):
            beat()
            yield rows[positions], X, offsets

    def _equivalent_with_effects(self, design: Design, averages_eta: bool) -> Design:
        """Return the equivalent design of a model that absorbs fixed effects.

        A row's level says much about its gaps, which donors from other levels would ignore. So the
        gaps are always taken to be normal around their level's means.
        """
        X = self._filler.fill(design)
        if averages_eta:
            return replace(design, X=X)
        # The log is the one other link that absorbs effects, and a normal eta with variance v has
        # E[exp(eta)] = exp(E[eta] + v / 2).
        variances = self._filler.eta_variances(design, self._fitted.params)
        return replace(design, X=X, offset=design.offset + variances / 2)

    def _average_draws(
        self, X: Floats, offsets: Floats, averages_eta: bool
    ) -> tuple[Floats, Floats]:
        """Return, for each row, one design row and offset that stand for all its draws.

        Let h be the inverse link, and eta_k the linear predictor of draw k. The row's linear
        predictor is to be ``eta = link(mean(h(eta_k)))``. Its gradient in the coefficients is
        ``mean(h'(eta_k) x_k) / h'(eta)``, which becomes the design row, so that the delta method
        applies to the average. The offset makes up the difference from eta. If `averages_eta`, h
        is the identity. Impossible draws hold NaN, and are left out.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_draws, n_columns)
        offsets : ndarray of shape (n_rows, n_draws)
        averages_eta : bool

        Returns
        -------
        equivalent_X : ndarray of shape (n_rows, n_columns)
        equivalent_offset : ndarray of shape (n_rows,)
        """
        params = self._fitted.params
        link = self._model.link
        drawn_eta = X @ params + offsets
        is_possible = np.isfinite(drawn_eta)

        with np.errstate(all="ignore"):
            shares = is_possible / is_possible.sum(axis=1, keepdims=True)
            if averages_eta:
                eta = (shares * np.where(is_possible, drawn_eta, 0)).sum(axis=1)
                multipliers = shares
            else:
                mean = (shares * np.where(is_possible, link.mean(drawn_eta), 0)).sum(axis=1)
                eta = link(mean)
                drawn_slopes = np.where(is_possible, link.slope(drawn_eta), 0)
                slope_ratios = drawn_slopes / link.slope(eta)[:, None]
                # Where the inverse link is flat the ratios are undefined, and plain shares serve.
                has_ratios = np.isfinite(slope_ratios).all(axis=1, keepdims=True)
                multipliers = np.where(has_ratios, shares * slope_ratios, shares)

        equivalent_X = np.einsum("gk,gkp->gp", np.nan_to_num(multipliers), np.nan_to_num(X))
        return equivalent_X, eta - equivalent_X @ params
