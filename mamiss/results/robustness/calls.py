"""The methods of the results that ask whether one coefficient, the *effect*, is robust.

The work is done in `inference/robustness`, so this module is mostly the documented interface to it.
"""

from __future__ import annotations

from typing import Any

from ...checks import check_count, check_fraction, listing, suggestion
from ...exceptions import MamissError
from ...inference.robustness.effect import effect_in
from ...inference.robustness.specifications import fit_specifications, terms_of_same_variables
from ...inference.robustness.strategies import name_of, under_each_strategy
from ...inference.robustness.tipping import trace_curve
from ...missing.imputation.shifts.options import Shift
from ...parallel import check_jobs, one_thread
from ...progress import shows_progress
from ...report.names import positions_named
from ..plotting import PlottedResults
from .base import Subject
from .sensitivity import Sensitivity
from .specifications import Specifications
from .tipping import TippingPoint

# This round figure refuses a mistaken number of sets, whose table would not fit in memory.
_MOST_SETS = 2**20


class RobustnessCalls(PlottedResults):
    """The part of `ModelAverageResults` that checks the robustness of one coefficient."""

    @shows_progress("Sensitivity")
    def sensitivity(
        self, term: str, *, alpha: float = 0.05, n_jobs: int | None = None
    ) -> Sensitivity:
        """Show whether an effect depends on how the gaps were treated.

        The fit is repeated under balancing, imputation, each candidate's available rows, inverse
        probability weights and dropped rows. Each keeps your other options, and so gives what its
        name in ``missing=`` would. The imputer has the fit's seed, or else the seed 0.

        Parameters
        ----------
        term : str
            The coefficient, as in `params`; or a term or variable that has only one.
        alpha : float
            The intervals have the level ``1 - alpha``.
        n_jobs : int, optional
            The joblib workers that share the strategies. It does not change the result.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> list(res.sensitivity("x2").table.index)
        ['balance', 'impute', 'available', 'ipw', 'drop']
        """
        check_jobs(n_jobs)
        subject = self._subject(term, alpha)
        outcomes = under_each_strategy(self._setup, self._inference, subject.name, alpha, n_jobs)
        return Sensitivity(subject, outcomes, own_name=name_of(self._setup.plan.strategy))

    @shows_progress("Tipping point")
    def tipping_point(
        self,
        term: str,
        variable: str,
        where: Any = None,
        *,
        level: Any = None,
        shifts: Any = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
    ) -> TippingPoint:
        """Find how far the missing values must depart from random to change the conclusion.

        The gaps are imputed once, whatever the fit's own strategy was. The imputed values of
        `variable` are then moved up and down, as a `Shift` moves them. The tipping point is the
        smallest shift at which an end of the effect's interval reaches zero.

        Parameters
        ----------
        term : str
            The coefficient, as in `params`; or a term or variable that has only one.
        variable : str
            The variable or term whose imputed values are moved, as in ``Impute(shift=...)``.
        where, level : optional
            The rows whose gaps are moved, and any level whose odds are, as in `Shift`.
        shifts : array_like, optional
            The shifts to try. By default they cover three standard deviations either way, or as
            much of that as keeps the mean of the moved values within the observed range.
        alpha : float
            The intervals have the level ``1 - alpha``.
        n_jobs : int, optional
            The joblib workers that share the imputer's chains and the shifts.

        Returns
        -------
        TippingPoint

        Examples
        --------
        >>> tipping = res.tipping_point("x2", "x3", where="x2 > 0")
        >>> bool(tipping.table["shift"].is_monotonic_increasing)
        True
        """
        check_jobs(n_jobs)
        subject = self._subject(term, alpha)
        if not isinstance(variable, str):
            raise MamissError(f"variable must be the name of one variable, not {variable!r}.")
        with one_thread():
            curve = trace_curve(
                self._setup,
                se=self._inference.se,
                coefficient=subject.name,
                variable=variable,
                shift=Shift(0.0, where, level=level),
                amounts=shifts,
                alpha=alpha,
                n_jobs=n_jobs,
            )
        return TippingPoint(subject, curve)

    @shows_progress("Specifications")
    def specifications(
        self,
        term: str,
        *,
        max_sets: int | None = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
    ) -> Specifications:
        """Show whether an effect depends on the controls, by fitting every set of them.

        Each set has the effect's term and the `always` terms, and some of the others. All are
        fitted on this fit's own rows, balancing weights or imputations, with its kind of errors.
        Under ``missing="available"``, each has all the rows that it can use.

        Parameters
        ----------
        term : str
            The coefficient, as in `params`; or a term or variable that has only one.
        max_sets : int, optional
            If there are more sets than this, so many are sampled. By default the limit is 4,096,
            or fewer where those would take over about twenty seconds.
        alpha : float
            The intervals have the level ``1 - alpha``.
        n_jobs : int, optional
            The joblib workers that share the sets. It does not change the result.

        Returns
        -------
        Specifications

        Examples
        --------
        >>> list(res.specifications("x2").table.index)
        ['x2', 'x2 + x3', 'x2 + x4', 'x2 + x3 + x4']
        """
        check_jobs(n_jobs)
        if max_sets is not None:
            check_count("max_sets", max_sets, least=2, most=_MOST_SETS)
        subject = self._subject(term, alpha)

        space = self._setup.plan.space
        position = self._setup.dataset.layout.names.index(subject.name)
        if space.term_of[position] == space.intercept:
            raise MamissError(
                f"{subject.name!r} means something else under each set of controls. Name a slope."
            )
        specified = fit_specifications(
            self._setup, self._inference, self._pool, position, max_sets, alpha, n_jobs
        )
        related_terms = terms_of_same_variables(self._setup, space.term_of[position])
        return Specifications(subject, specified, related_terms)

    def _subject(self, term: str, alpha: float) -> Subject:
        """Return the one coefficient that the user named, as this fit estimates it."""
        check_fraction("alpha", alpha)
        setup = self._setup
        names = setup.dataset.layout.names
        space = setup.plan.space
        position = _position_of(term, names)
        if self._identification.lacks_estimate[position] or not space.live[position]:
            raise MamissError(
                f"The fit has no estimate of {names[position]!r}, so there is nothing to check. "
                "The notes of its summary() give the reason."
            )
        return Subject(
            name=names[position],
            link=setup.plan.model.response_scale.coefficient_scale_name,
            alpha=alpha,
            effect=effect_in(self._inference, position, alpha),
            nobs=self.nobs,
            strategy=setup.plan.strategy.label,
            errors=self._inference.label,
            is_optional=bool(space.is_optional[space.term_of[position]]),
            is_calibrated=self._inference.se == "calibrated",
        )


def _position_of(term: Any, names: tuple[str, ...]) -> int:
    positions = positions_named(names, term) if isinstance(term, str) else []
    if not positions:
        raise MamissError(
            f"{term!r} is not a term or a coefficient of the model.{suggestion(term, names)} "
            f"Choose among {listing(names, most=10)}."
        )
    if len(positions) > 1:
        raise MamissError(
            f"{term!r} has {len(positions)} coefficients. Name one of them: "
            f"{listing([names[j] for j in positions], most=10)}."
        )
    return positions[0]
