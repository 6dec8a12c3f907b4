"""The sampler for groups that differ in their slopes.

Each slope is a number for every group, times a combination of columns. That product is one more
column of the response's model, whose own update so draws the slopes' size. Without them, gaps would
be filled as if an effect or a trend were the same in every group. That shrinks standard errors, and
corrects for only part of any dropout.

A mixed model names its random slopes. With plain groups, the sampler finds those that vary most.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Ints, Mask, compact
from ....fitting.effects.levels import nested
from ..features import Feature, columns_of
from .heterogeneity import varying_directions
from .intercepts import Grouping, restandardized
from .joint import GroupPosterior
from .multilevel import Multilevel
from .posterior import noise, root_of, solved

# Under this share of its length, what a regression leaves of a column is rounding error.
_SPANNED = 1e-7
# An absorbed effect with more levels is unlikely to be time, and its dummies would fill memory.
_MOST_PERIODS = 200
# In its first sweeps a chain may be so far off that an exact move would always be rejected.
_CLIMBING_SWEEPS = 10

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
    moderators : (q,)
        The columns that are constant within groups, and whose products with the combination the
        model has too. The constant is one, if the slope has a mean.
    """

    grouping: Grouping
    loadings: Floats
    trend: Floats
    column: int
    values: Floats
    moderators: Ints

    def combination(self, Z: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return the variable that the slope multiplies, on these rows."""
        used = np.flatnonzero(self.loadings)
        return Z[:, used][rows] @ self.loadings[used] + self.trend[rows]


class Sloped(Multilevel):
    """Around their regression on the group's other effects, the slopes are standard normal."""

    @property
    def burn_in(self) -> int:  # type: ignore[override]
        """The trends of those who drop out are learnt more slowly than anything else."""
        return Multilevel.burn_in if self._answered.all() else 50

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
        if self._model.random_terms:
            combinations = self._named(terms)
        else:
            combinations = self._most_varying(Z, residuals)
        for grouping, loadings, trend in combinations:
            x = Z[:, : len(loadings)] @ loadings + trend
            values = _first_slopes(grouping, x, residuals[:, 0], self._answered)
            values += self._rng.standard_normal(len(values)) / 3
            traits = np.intersect1d(fixed, list(grouping.shared))
            moderators = traits[_spanned(Z[:, fixed], Z[:, traits] * x[:, None])]
            column = Z.shape[1] + len(further)
            self._slopes.append(Slope(grouping, loadings, trend, column, values, moderators))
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

    def _most_varying(self, Z: Floats, residuals: Floats) -> Iterator[Combination]:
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
        periods, rows = self._period_dummies(), self._answered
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
        more = [slope.column for slope in self._slopes if j is None]
        return np.r_[super()._group_columns(j, columns), more].astype(int)

    def _write(self, slope: Slope, rows: Ints | slice = slice(None)) -> None:
        of_rows = slope.values[slope.grouping.codes[rows]]
        self._Z[rows, slope.column] = of_rows * slope.combination(self._Z, rows)

    def _earlier(self, slope: Slope) -> Floats:
        """(G, q) the group's intercept, and those of its slopes that come before this one."""
        grouping = slope.grouping
        others = [
            s.values for s in self._slopes if s.grouping is grouping and s.column < slope.column
        ]
        return np.column_stack(
            [self._Z[grouping.first, grouping.intercept_columns[None][0]], *others]
        )

    def sweep(self) -> None:
        for grouping in self._groupings if self._sweeps else ():
            if slopes := [slope for slope in self._slopes if slope.grouping is grouping]:
                self._move_slopes(grouping, slopes)
        super().sweep()

    def _move_slopes(self, grouping: Grouping, slopes: list[Slope]) -> None:
        """Draw how a group's effects are correlated, and then its intercept and slopes together."""
        intercept, Z = grouping.intercept_columns[None][0], self._Z
        effects = np.column_stack([Z[grouping.first, intercept], *(s.values for s in slopes)])
        variables = np.column_stack([np.ones(len(Z)), *(s.combination(Z) for s in slopes)])
        sizes = self._params[[intercept, *(slope.column for slope in slopes)]]
        errors, fit = _error_combinations(effects, self._rng), self._fit_by_row()
        posterior = GroupPosterior(
            grouping,
            effects,
            rises=variables[:, None, :] * np.atleast_2d(sizes.T),
            row_fits=lambda rise: fit(rise if self._several else rise[:, 0]),
            errors=errors,
        )
        effects = posterior.moved(self._rng, warming_up=self._sweeps < _CLIMBING_SWEEPS)

        Z[:, intercept] = effects[grouping.codes, 0]
        for k, slope in enumerate(slopes, 1):
            slope.values = effects[:, k]
            Z[:, slope.column] = slope.values[grouping.codes] * variables[:, k]
        # The intercept's own moves must know what the slopes say about it.
        precision = errors[:, 0] @ errors[:, 0]
        grouping.tie = precision, effects[:, 0] - effects @ errors.T @ errors[:, 0] / precision

    def _renew(self, grouping: Grouping) -> None:
        super()._renew(grouping)
        for slope in (slope for slope in self._slopes if slope.grouping is grouping):
            earlier = self._earlier(slope)
            levels = self._Z[np.ix_(grouping.first, slope.moderators)]
            W = np.column_stack([earlier, levels])
            if len(slope.moderators) and len(W) - W.shape[1] >= 4:
                # What the slopes owe to the earlier effects stays, in the new units.
                owed = earlier @ np.linalg.lstsq(W, slope.values, rcond=None)[0][: earlier.shape[1]]
                rest = slope.values - owed
                moved = restandardized(rest, levels, self._rng)
                ratio = _residuals(levels, moved).std() / max(_residuals(levels, rest).std(), 1e-12)
                slope.values = moved + owed * ratio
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


def _error_combinations(effects: Floats, rng: np.random.Generator) -> Floats:
    """Draw each slope's regression on the earlier effects (G, q), and return its error's row.

    The errors have unit variance, and the coefficients a standard normal prior.
    """
    gram, errors = effects.T @ effects, np.eye(effects.shape[1])
    for k in range(1, len(errors)):
        root = root_of(gram[:k, :k] + np.eye(k))
        errors[k, :k] = -solved(root, gram[:k, k]) + noise(root, rng.standard_normal(k))
    return errors[1:]


def _residuals(X: Floats, values: Floats) -> Floats:
    return values - X @ np.linalg.lstsq(X, values, rcond=None)[0]


def _spanned(X: Floats, columns: Floats) -> Mask:
    """Return which of the columns are combinations of those of X."""
    left = np.linalg.norm(_residuals(X, columns), axis=0)
    return left < _SPANNED * np.linalg.norm(columns, axis=0)


def _first_slopes(grouping: Grouping, x: Floats, residuals: Floats, answered: Mask) -> Floats:
    """Return (G,) each group's slope of the answered rows' residuals on x, standardised."""
    means = grouping.sums(x * answered) / grouping.sums(1.0 * answered).clip(1)
    centred = (x - means[grouping.codes]) * answered
    products = np.zeros(len(x))
    products[answered] = centred[answered] * residuals
    slopes = grouping.sums(products) / (grouping.sums(centred**2) + 2)
    return (slopes - slopes.mean()) / (slopes.std() or 1.0)
