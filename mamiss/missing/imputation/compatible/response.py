"""Drawing missing responses from the model, and finding values of the variables that give them.

The default imputer completes the data's own columns, but the model describes the response as the
formula writes it. So there are three cases:

- A plain variable, as in ``y ~ x``, is simply drawn.
- An expression, as in ``np.log(y) ~ x``, is drawn and then solved for its missing variable.
- A binomial response may be a *pair* of successes and failures, as in ``cbind(s, n - s) ~ x``.
  Both counts are drawn, given whatever is known of them, and each is solved for a missing variable.

`values` always holds all the variables, with the shape (n_rows, n_variables). A `Getter` is a
function for which ``get(j)`` gives values of variable ``j``, in shapes that broadcast together.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.special import xlog1py, xlogy

from ....arrays import Floats, Ints, Mask, chunks
from ....fitting.family import log_binomial_coefficient
from ....fitting.rows import Outcome, trials_of
from ..domains import Domain, learn_domain
from ..draws import draw_positions
from ..exact.relations import Getter
from ..exact.solving import solve
from ..variables import Variables, is_untransformed

# The positions of the two counts in a pair, and of their sum after them.
_SUCCESSES = 0
_FAILURES = 1
_TRIALS = 2

# An unknown number of trials is drawn from those of this many random rows. It is a round figure,
# large enough that some of them should suit the row's known count.
_N_TRIAL_DONORS = 200
# A probability of success is kept this far from zero and one, so that its logarithms are finite.
_MIN_PROBABILITY = 1e-9


@runtime_checkable
class CanDrawResponse(Protocol):
    """A model of the response from which a missing one can be drawn."""

    def mean(self, eta: Floats) -> Floats:
        """Return the mean response at these linear predictors."""

    def draw(
        self, mean: Floats, weights: Floats, domain: Domain, rng: np.random.Generator
    ) -> Floats:
        """Return a response within the domain for each row, given its mean and variance weight."""


class ResponseFiller:
    """Fills the gaps in the variables that only the response reads.

    Parameters
    ----------
    variables : Variables
        What is known about the variables and the formula.
    values : ndarray of shape (n_rows, n_variables)
        The variables, with NaN in those gaps.
    outcome : Outcome
        The response that they give, with NaN where it is missing.

    Attributes
    ----------
    rows : ndarray of int of shape (n_filled,)
        The rows that lack any of the response's own variables.
    """

    def __init__(self, variables: Variables, values: Floats, outcome: Outcome) -> None:
        self._variables = variables
        self._sources = list(variables.response_only)

        is_gap = np.isnan(values[:, self._sources])
        self.rows = np.flatnonzero(is_gap.any(axis=1))
        self._is_gap = is_gap[self.rows]

        # The donors are the rows that have a response.
        is_donor = ~np.isnan(outcome.values)
        trials = trials_of(outcome)
        self._donor_values = values[is_donor][:, self._sources]
        self._donor_trials = None if trials is None else trials[is_donor]

        self._is_plain_number = _is_plain_number(variables)
        if self._is_plain_number:
            self._domain = variables.domains[variables.response.factor.sources[0]]
        else:
            self._domain = learn_domain(outcome.values)

    def fill(
        self,
        values: Floats,
        model: CanDrawResponse,
        mean: Floats,
        var_weights: Floats,
        rng: np.random.Generator,
    ) -> None:
        """Draw the missing responses, and write their variables into `values`.

        `mean` and `var_weights` have an element for each of `rows`. For a pair, `mean` is the
        probability of a success.
        """
        if self._is_plain_number:
            values[self.rows, self._sources[0]] = model.draw(mean, var_weights, self._domain, rng)
            return

        is_first_gap = self._is_gap & (self._is_gap.cumsum(axis=1) == 1)
        if self._donor_trials is None:
            responses = model.draw(mean, var_weights, self._domain, rng)
            # "yes" and "no" must give the draws that 1 and 0 give, so `rng` is used no further.
            own_rng = _side_generator(rng)
            self._fill_from_donors(values, own_rng)
            self._solve_for(values, is_first_gap, responses, own_rng)
            return

        self._fill_from_donors(values, rng)
        probabilities = np.clip(mean, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        successes, failures, knows_successes = self._draw_pair(values, probabilities, rng)

        # A variable such as the share p in cbind(p * n, (1 - p) * n) only splits the trials. In the
        # rows that lack one, the trials are solved for first, so that the split then stays right.
        splits_trials = self._is_gap & ~self._changes_trials(values)
        lacks_split = splits_trials.any(axis=1, keepdims=True)
        gives_trials = self._is_gap & lacks_split & ~splits_trials

        # Elsewhere the first gap gives the successes, unless they are known, and any other gives
        # the failures.
        gives_successes = np.where(
            lacks_split, splits_trials, is_first_gap & ~knows_successes[:, None]
        )
        gives_failures = self._is_gap & ~gives_trials & ~gives_successes
        self._solve_for(values, gives_trials, successes + failures, rng, count=_TRIALS)
        self._solve_for(values, gives_successes, successes, rng, count=_SUCCESSES)
        self._solve_for(values, gives_failures, failures, rng, count=_FAILURES)

    def _fill_from_donors(self, values: Floats, rng: np.random.Generator) -> None:
        """Fill each row's gaps from a random donor. They stay so unless the response fixes them."""
        donors = rng.integers(len(self._donor_values), size=len(self.rows))
        cells = self.rows[:, None], self._sources
        values[cells] = np.where(self._is_gap, self._donor_values[donors], values[cells])

    def _pairs(self, get: Getter) -> Floats:
        """Return the successes and failures at some values of the variables, on a last axis."""
        factor, table, shape = self._variables.trial_table(self._variables.response.factor, get)
        pairs, _is_undefined = factor.attempt(table)
        return pairs.data.reshape(*shape, 2)

    def _changes_trials(self, values: Floats) -> Mask:
        """Return, for each of `rows`, which of the response's variables change its trials."""
        # The first trial value is the row's own, and trial k + 1 adds one to the k-th variable.
        steps = np.zeros((values.shape[1], 1 + len(self._sources)))
        steps[self._sources, 1:] = np.eye(len(self._sources))
        trials = self._pairs(lambda j: values[self.rows, j, None] + steps[j]).sum(axis=-1)
        return ~_are_equal(trials[:, 1:], trials[:, :1])

    def _draw_pair(
        self, values: Floats, probabilities: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Mask]:
        """Return the successes and failures of `rows`, and whether their successes were known.

        Of the successes, the failures and their sum, one may be known though a variable is missing.
        """
        # A count is known if it stays the same when the gaps change. Each variable changes by
        # another amount, so that the changes do not cancel in a difference.
        perturbed = values[self.rows].copy()
        perturbed[:, self._sources] += self._is_gap * (1 + np.arange(len(self._sources)))
        pairs = self._pairs(lambda j: values[self.rows, j, None])[:, 0]
        perturbed_pairs = self._pairs(lambda j: perturbed[:, j, None])[:, 0]
        is_known = _are_equal(pairs, perturbed_pairs)

        trials = pairs.sum(axis=1)
        lacks_trials = ~_are_equal(trials, perturbed_pairs.sum(axis=1))
        positions = np.arange(len(trials))
        for chunk in chunks(len(trials), _N_TRIAL_DONORS):
            lacking = positions[chunk][lacks_trials[chunk]]
            trials[lacking] = self._draw_trials(
                pairs[lacking], is_known[lacking], probabilities[lacking], rng
            )

        whole_trials = np.rint(np.maximum(trials, 0)).astype(np.int64)
        drawn_successes = rng.binomial(whole_trials, probabilities)
        successes = np.select(
            [is_known[:, _SUCCESSES], is_known[:, _FAILURES]],
            [pairs[:, _SUCCESSES], trials - pairs[:, _FAILURES]],
            default=drawn_successes,
        )
        return successes, trials - successes, is_known[:, _SUCCESSES]

    def _draw_trials(
        self, pairs: Floats, is_known: Mask, probabilities: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw the number of trials of some rows, each of which knows at most one of its counts.

        It is that of a random donor, weighted by the binomial probability of the known count.
        `pairs` and `is_known` have the shape (n_lacking, 2).
        """
        assert self._donor_trials is not None
        n_lacking = len(pairs)
        known_count = np.where(is_known, pairs, 0.0).sum(axis=1, keepdims=True)
        # This is the probability of the kind of result, success or failure, that is counted.
        p = np.where(is_known[:, _FAILURES], 1 - probabilities, probabilities)[:, None]

        donated = rng.choice(self._donor_trials, (n_lacking, _N_TRIAL_DONORS))
        # At least one choice must be possible.
        donated[:, :1] = np.maximum(donated[:, :1], known_count)

        log_weights = (
            log_binomial_coefficient(known_count / donated, donated)
            + xlogy(known_count, p)
            + xlog1py(donated - known_count, -p)
        )
        log_weights[donated < known_count] = -np.inf
        # If neither count is known, all the donors are equally likely.
        log_weights[~np.any(is_known, axis=1)] = 0.0

        chosen, _has_weight = draw_positions(np.nan_to_num(log_weights, neginf=-np.inf), rng)
        return donated[np.arange(n_lacking), chosen]

    def _solve_for(
        self,
        values: Floats,
        is_solved: Mask,
        targets: Floats,
        rng: np.random.Generator,
        count: int | None = None,
    ) -> None:
        """Set some cells of `values` so that the response comes as near as it can to `targets`.

        `is_solved` marks the cells, and has the shape (n_filled, n_response_variables). For a pair,
        `count` says whether its successes, failures or trials are to meet the targets.
        """
        for j, is_solved_row in zip(self._sources, is_solved.T, strict=True):
            rows = self.rows[is_solved_row]
            response_at = partial(self._response_at, values=values, j=j, rows=rows, count=count)
            observed = self._variables.table.values[:, j]
            domain = self._search_domain(j)
            values[rows, j] = solve(response_at, targets[is_solved_row], observed, domain, rng)

    def _response_at(
        self,
        positions: Ints,
        trial: Floats,
        *,
        values: Floats,
        j: int,
        rows: Ints,
        count: int | None,
    ) -> Floats:
        """Return the response of ``rows[positions]`` if variable `j` had the `trial` values.

        It is NaN where it is impossible. For a pair, the result is the one `count`.
        """

        def get(k: int) -> Floats:
            return trial if k == j else values[rows[positions], k, None]

        if count == _TRIALS:
            return self._pairs(get).sum(axis=-1)
        if count is not None:
            return self._pairs(get)[..., count]
        outcome, is_impossible = self._variables.responses(get)
        return np.where(is_impossible, np.nan, outcome.values)

    def _search_domain(self, j: int) -> Domain:
        """Return the values among which one of the response's variables is sought."""
        domain = self._variables.domains[j]
        if len(self._sources) == 1 or domain.unordered:
            return domain
        # To agree with the other variables, a count may need a value that was never observed, such
        # as zero.
        lowest = max(domain.low, min(domain.reach[0], 0))
        return replace(domain, support=None, reach=(lowest, domain.reach[1]))


def _side_generator(rng: np.random.Generator) -> np.random.Generator:
    """Return an independent generator that follows from the state of `rng`, and leaves it so."""
    seed = deepcopy(rng).integers(2**63)
    return np.random.default_rng(seed)


def _are_equal(first_counts: Floats, second_counts: Floats) -> Mask:
    """Return where two counts agree, up to the rounding of a product such as ``p * n``."""
    return np.isclose(first_counts, second_counts, rtol=1e-12, atol=1e-9)


def _is_plain_number(variables: Variables) -> bool:
    """Return whether the response is one numeric variable as it stands."""
    response = variables.response
    if response.categorical or not is_untransformed(response.factor):
        return False
    return variables.table.variables[response.factor.sources[0]].levels is None
