"""The sampler for groups that differ in their slopes.

Each slope is a number for every group, times a combination of columns. That product is one more
column of the response's model, whose own update so draws the slopes' size. Without them, gaps would
be filled as if an effect or a trend were the same in every group. That shrinks standard errors, and
corrects for only part of any dropout.

A mixed model names its random slopes. With plain groups, the sampler finds those that vary most.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .....arrays import Floats, Ints, Mask, compact
from .....design.gaps.dropout import has_unusual_leavers
from .....design.matrix import Design
from .....fitting.effects.levels import nested
from ...features import Feature, columns_of, informative
from ...variables import Variables
from ..posterior import root_of, solved
from .heterogeneity import varying_directions
from .intercepts import Grouping
from .joint import EffectsPrior, GroupPosterior
from .multilevel import Multilevel

# The most traits, the constant among them, on which the groups' effects are centred.
_MOST_TRAITS = 4
# An absorbed effect with more levels is unlikely to be time, and its dummies would fill memory.
_MOST_PERIODS = 200
# In its first sweeps a chain may be so far off that an exact move would always be rejected.
_WARMING_SWEEPS = 10

# A grouping, and the `loadings` and `trend` of one of its slopes.
Combination = tuple[Grouping, Floats, Floats]


@dataclass
class Slope:
    """A slope for each group, on some combination of the sampler's columns.

    Attributes
    ----------
    loadings : (columns of the features,)
        They give the combination.
    trend : (n,)
        What the combination adds in each absorbed period.
    column : int
        The column that holds the combination times the slopes.
    values : (G,)
    """

    grouping: Grouping
    loadings: Floats
    trend: Floats
    column: int
    values: Floats

    def combination(self, Z: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return the variable that the slope multiplies, on these rows."""
        used = np.flatnonzero(self.loadings)
        return Z[:, used][rows] @ self.loadings[used] + self.trend[rows]


class Sloped(Multilevel):
    """Around their regression on the group's other effects, the slopes are standard normal."""

    def __init__(
        self, variables: Variables, values: Floats, design: Design, rng: np.random.Generator
    ) -> None:
        super().__init__(variables, values, design, rng)
        # The trends of people who left for a reason are learnt more slowly than anything else.
        if has_unusual_leavers(design, variables.model):
            self.burn_in, self.least_spacing = 50, 9

    def extras(self) -> list[str]:
        slopes = ["slopes that differ between groups"] if self._slopes else []
        return [*super().extras(), *slopes]

    def _further_columns(self, Z: Floats) -> list[Floats]:
        further = super()._further_columns(Z)
        scores = self._model.response_scores(self._outcome, self._structure.model_rows)
        terms = [feature for feature in self._features.parts if feature.term is not None]
        fixed = columns_of(terms)
        residuals = _residuals(Z[self._answered][:, fixed], scores[self._answered])
        self._slopes: list[Slope] = []
        self._everyone = Grouping(np.zeros(len(Z), dtype=np.intp))
        self._trait_columns = _moderating_columns(self._features.parts)
        periods = self._period_dummies()
        self._period_columns = Z.shape[1] + len(further) + np.arange(periods.shape[1])
        further += list(periods.T)
        if self._model.random_terms:
            combinations = self._named(terms)
        else:
            combinations = self._most_varying(Z, periods, residuals)
        for grouping, loadings, trend in combinations:
            x = Z[:, : len(loadings)] @ loadings + trend
            values = _first_slopes(grouping, x, residuals[:, 0], self._answered)
            values += self._rng.standard_normal(len(values)) / 3
            column = Z.shape[1] + len(further)
            self._slopes.append(Slope(grouping, loadings, trend, column, values))
            further.append(values[grouping.codes] * x)
        return further

    def _grouping_of(self, codes: Ints) -> Grouping | None:
        """Return the grouping with these codes, if it has an intercept for the response."""
        for grouping in self._groupings:
            if nested(grouping.codes, codes) and nested(codes, grouping.codes):
                return grouping if None in grouping.intercept_columns else None
        return None

    def _named(self, terms: list[Feature]) -> Iterator[Combination]:
        """Yield the combinations that have the model's own random slopes."""
        term_of = self._variables.coding.term_of
        features = {feature.term: feature for feature in terms}
        for term in self._model.random_terms:
            grouping = self._grouping_of(self._structure.latents[term.grouping])
            if term.column is not None and grouping is not None:
                feature = features[int(term_of[term.column])]
                source = feature.columns[term.column - np.argmax(term_of == feature.term)]
                loadings = 1.0 * (np.arange(self._features.width) == source)
                yield grouping, loadings, np.zeros(len(self._y))

    def _most_varying(self, Z: Floats, periods: Floats, residuals: Floats) -> Iterator[Combination]:
        """Yield the combinations whose slopes vary most between the user's groups."""
        assert self._structure.groups is not None
        if (grouping := self._grouping_of(self._structure.groups)) is None:
            return
        traits = {j for j, column in enumerate(self.values.T) if nested(grouping.codes, column)}
        incomplete = set(np.flatnonzero(self._missing.any(axis=0)))
        # A product with a trait varies just as its other factor does. A bend lets a trend curve.
        features = [
            feature
            for feature in self._features.parts
            if feature.sources.isdisjoint(traits)
            and (feature.term is not None or (feature.soft and not feature.sources & incomplete))
        ]
        columns = columns_of(features)[1:]
        rows = self._answered
        candidates = np.hstack([Z[:, columns], periods])[rows]
        for direction in varying_directions(candidates, residuals, grouping.codes[rows]).T:
            loadings = np.zeros(self._features.width)
            loadings[columns] = direction[: len(columns)]
            yield grouping, loadings, periods @ direction[len(columns) :]

    def _period_dummies(self) -> Floats:
        """Return (n, L) the centred dummies of absorbed periods, if any response is missing."""
        rows = len(self._y)
        dummies = [np.zeros((rows, 0))]
        for codes in map(compact, self._structure.periods if not self._answered.all() else ()):
            if codes.max() < _MOST_PERIODS:
                levels = codes[:, None] == np.arange(codes.max() + 1)
                dummies.append(levels - levels.mean(axis=0))
        return np.hstack(dummies)

    def _group_columns(self, j: int | None, columns: Ints) -> Ints:
        if j is not None:
            return super()._group_columns(j, columns)
        columns = super()._group_columns(j, np.r_[columns, self._period_columns])
        return np.r_[columns, [slope.column for slope in self._slopes]].astype(int)

    def _write(self, slope: Slope, rows: Ints | slice = slice(None)) -> None:
        of_rows = slope.values[slope.grouping.codes[rows]]
        self._Z[rows, slope.column] = of_rows * slope.combination(self._Z, rows)

    def sweep(self) -> None:
        for grouping in self._groupings if self._sweeps else ():
            if slopes := [slope for slope in self._slopes if slope.grouping is grouping]:
                self._move_slopes(grouping, slopes)
        super().sweep()

    def _effects(self, grouping: Grouping, slopes: list[Slope]) -> Floats:
        """Return (G, q) each group's intercept and slopes."""
        intercepts = self._Z[grouping.first, grouping.intercept_columns[None][0]]
        return np.column_stack([intercepts, *(slope.values for slope in slopes)])

    def _set_effects(self, grouping: Grouping, slopes: list[Slope], effects: Floats) -> None:
        self._Z[:, grouping.intercept_columns[None][0]] = effects[grouping.codes, 0]
        for slope, values in zip(slopes, effects.T[1:], strict=True):
            slope.values = values
            self._write(slope)

    def _move_slopes(self, grouping: Grouping, slopes: list[Slope]) -> None:
        """Draw how a group's effects are correlated, and then its intercept and slopes together."""
        effects = self._effects(grouping, slopes)
        prior = EffectsPrior.drawn(grouping, effects, self._rng)
        sizes = self._params[[grouping.intercept_columns[None][0], *(s.column for s in slopes)]]
        variables = [np.ones(len(self._Z)), *(slope.combination(self._Z) for slope in slopes)]
        rises = np.column_stack(variables)[:, None, :] * np.atleast_2d(sizes.T)

        posterior = GroupPosterior(
            grouping, effects, rises, self._row_fits(), prior.log_density, prior.precision
        )
        effects = posterior.moved(self._rng, warming_up=self._sweeps < _WARMING_SWEEPS)
        self._set_effects(grouping, slopes, effects)
        effects = self._recentred(prior, effects, rises)
        self._set_effects(grouping, slopes, effects)
        grouping.tie = prior.tie(effects)

    def _row_fits(self) -> Callable[[Floats], Floats]:
        """Return the rows' log-likelihoods, as a function of a rise (n, J) in their predictors."""
        fit = self._fit_by_row()
        return fit if self._several else lambda rise: fit(rise[:, 0])

    def _recentred(self, prior: EffectsPrior, effects: Floats, rises: Floats) -> Floats:
        """Return the effects after a move of their mean, which the coefficients offset.

        Each group's effects hold the coefficients in place, and the coefficients hold them, so that
        neither would move far alone. If a trait such as a trial's arm moderates a slope, the
        effects' regression on that trait moves too.
        """
        grouping, Z = prior.grouping, self._Z
        shared = np.intersect1d(self._trait_columns, list(grouping.shared))
        traits = Z[np.ix_(grouping.first, shared)]
        traits = traits[:, informative(traits.T @ traits, np.arange(len(shared)))[:_MOST_TRAITS]]
        moves = np.einsum("nr,njq->njrq", traits[grouping.codes], rises)
        moves = moves.reshape(len(Z), rises.shape[1], -1)

        latent = self._columns >= self._features.width
        latent &= ~np.isin(self._columns, self._period_columns)
        fixed = self._columns[~latent & ~self._soft(self._columns)]
        X = Z[:, fixed]
        answered = X * self._answered[:, None]
        offsets = solved(root_of(answered.T @ X), answered.T @ moves.reshape(len(Z), -1))
        moves = moves - (X @ offsets).reshape(moves.shape)

        means = np.linalg.lstsq(traits, effects, rcond=None)[0]

        def with_means(flat: Floats) -> Floats:
            return effects + traits @ (flat.reshape(means.shape) - means)

        posterior = GroupPosterior(
            self._everyone,
            means.reshape(1, -1),
            moves,
            self._row_fits(),
            lambda flat: prior.log_density(with_means(flat)).sum(keepdims=True),
            np.kron(traits.T @ traits, prior.precision),
        )
        moved = posterior.moved(self._rng, warming_up=self._sweeps < _WARMING_SWEEPS)[0]
        change = offsets.reshape(len(fixed), *moves.shape[1:]) @ (moved - means.ravel())
        self._params[fixed] -= change if self._several else change[:, 0]
        return with_means(moved)

    def _renew(self, grouping: Grouping) -> None:
        """Also draw the unit of each slope, which its size in the model then makes up for."""
        super()._renew(grouping)
        slopes = [slope for slope in self._slopes if slope.grouping is grouping]
        effects = self._effects(grouping, slopes) if slopes else np.zeros((0, 0))
        for k, slope in enumerate(slopes, 1):
            if (freedom := len(effects) - k - 1) >= 3:
                errors = _residuals(effects[:, :k], slope.values)
                slope.values = slope.values / np.sqrt(
                    errors @ errors / self._rng.chisquare(freedom)
                )
                self._write(slope)

    def _tried(self, j: int, rows: Ints, trial: Floats) -> tuple[Floats, dict[int, Floats], Mask]:
        eta, changed, possible = super()._tried(j, rows, trial)
        for feature in self._features.reading(changed):
            places = feature.columns
            slopes = [slope for slope in self._slopes if slope.loadings[places].any()]
            if not slopes:
                continue
            built = feature.build(self._getter(rows, changed))
            after = (built - self._centre[places]) / self._scale[places]
            change = after - self._columns_of(rows)[:, None, places]
            # (g, columns), and for several predictors one more axis: each row's own slopes.
            of_rows = sum(
                np.multiply.outer(
                    np.outer(slope.values[slope.grouping.codes[rows]], slope.loadings[places]),
                    self._params[slope.column],
                )
                for slope in slopes
            )
            eta = eta + np.einsum("gkc,gc...->gk...", change, of_rows)
        return eta, changed, possible

    def _accept(self, j: int, rows: Ints, drawn: Floats) -> None:
        super()._accept(j, rows, drawn)
        for slope in self._slopes:  # no covariate's model reads these columns' cross-products
            self._write(slope, rows)


def _moderating_columns(features: list[Feature]) -> Ints:
    """Return the constant, and the columns of the variables that are in a product of the model."""
    products = [f.sources for f in features if f.term is not None and len(f.sources) > 1]
    in_products = frozenset().union(*products)
    return columns_of([f for f in features if f.basic and f.sources <= in_products])


def _residuals(X: Floats, values: Floats) -> Floats:
    return values - X @ np.linalg.lstsq(X, values, rcond=None)[0]


def _first_slopes(grouping: Grouping, x: Floats, residuals: Floats, answered: Mask) -> Floats:
    """Return (G,) each group's slope of the answered rows' residuals on x, standardised."""
    means = grouping.sums(x * answered) / grouping.sums(1.0 * answered).clip(1)
    centred = (x - means[grouping.codes]) * answered
    products = np.zeros(len(x))
    products[answered] = centred[answered] * residuals
    slopes = grouping.sums(products) / (grouping.sums(centred**2) + 2)
    return (slopes - slopes.mean()) / (slopes.std() or 1.0)
