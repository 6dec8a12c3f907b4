"""The distribution from which the gaps of new rows are drawn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mamiss.missing.covariates.learning import FittedCovariates, learn_distribution


def learnt(X, blocks=None, y=None):
    blocks = np.arange(X.shape[1]) if blocks is None else np.array(blocks)
    y = np.nansum(X, axis=1) if y is None else y
    return learn_distribution(FittedCovariates(X=X, block_of_column=blocks, response=y))


def drawn(distribution, row):
    """The draws of one row, and their shares."""
    (draws,) = distribution.draws(np.array([row], dtype=float), np.ones(len(row)))
    return draws.values[0], draws.shares[0]


@pytest.mark.parametrize("row", [[1.0, np.nan, -0.5, 0.2], [1.5, np.nan, np.nan, np.nan]])
def test_normal_columns_get_their_conditional_normal(row):
    covariance = 0.5 + 0.5 * np.eye(4)
    X = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 20_000)
    values, shares = drawn(learnt(X), row)

    gap = np.isnan(row)
    S, centre = np.cov(X.T), X.mean(axis=0)
    slopes = np.linalg.solve(S[np.ix_(~gap, ~gap)], S[np.ix_(~gap, gap)])
    assert_allclose(shares @ values[:, gap], centre[gap] + (row - centre)[~gap] @ slopes, atol=1e-5)
    expected = S[np.ix_(gap, gap)] - S[np.ix_(gap, ~gap)] @ slopes
    found = np.cov(values[:, gap].T, aweights=shares, bias=True)
    assert_allclose(found, expected, atol=0.06)


def test_a_level_gets_its_probability_by_bayes_rule():
    rng = np.random.default_rng(1)
    priors, centres = np.array([0.6, 0.3, 0.1]), np.array([0.0, 1.0, 3.0])
    level = rng.choice(3, 20_000, p=priors)
    X = np.column_stack([rng.normal(centres[level]), level[:, None] == np.arange(3)])
    values, shares = drawn(learnt(X, [0, 1, 1, 1]), [2.5, np.nan, np.nan, np.nan])

    joint = priors * stats.norm.pdf(2.5, centres)
    assert_allclose(shares @ values[:, 1:], joint / joint.sum(), atol=0.02)
    assert set(values[:, 1:].ravel()) == {0, 1}
    # A linear regression of the dummies, which a normal model alone would give, is far off.
    linear = [np.polyval(np.polyfit(X[:, 0], dummy, 1), 2.5) for dummy in X[:, 1:].T]
    assert np.abs(linear - joint / joint.sum()).max() > 0.1


def test_a_skewed_number_stays_skewed_and_agrees_with_its_square():
    rng = np.random.default_rng(2)
    x = rng.exponential(size=5000)
    X = np.column_stack([rng.normal(size=5000), x, x**2])
    values, shares = drawn(learnt(X, [0, 1, 1]), [0.0, np.nan, np.nan])
    assert shares @ (values[:, 1] < 0.5) == pytest.approx(np.mean(x < 0.5), abs=0.06)
    assert values[:, 1].min() > -0.05
    assert shares @ np.abs(values[:, 2] - values[:, 1] ** 2) < 0.06


def test_no_order_sign_or_unit_changes_the_draws():
    rng = np.random.default_rng(3)
    numbers = rng.exponential(size=(300, 3)) + rng.normal(size=(300, 1))
    X = np.column_stack([numbers, rng.integers(3, size=(300, 1)) == np.arange(3)])
    y = X @ [1, 0.5, 0.2, 0, 1, 2] + rng.normal(size=300)
    row = np.array([1.0, *[np.nan] * 5])
    values, shares = drawn(learnt(X, [0, 1, 2, 3, 3, 3], y), row)

    order, units = [5, 3, 4, 2, 0, 1], np.array([1, 1, 1, -1e6, 7, -0.1])
    other = learnt(X[::-1, order] * units, [0, 0, 0, 1, 2, 3], -y[::-1])
    other_values, _ = drawn(other, row[order] * units)
    weights = rng.normal(size=6)
    assert_allclose(
        np.sort(other_values / units @ weights[order]), np.sort(values @ weights), rtol=1e-7
    )
    assert_allclose(shares, 1 / 64)


@pytest.mark.parametrize("copies", [1, 6])
def test_no_value_of_a_row_can_be_read_back(copies):
    rng = np.random.default_rng(4)
    x = rng.lognormal(size=33)
    level = np.r_[2, np.arange(32) % 3 > 0]
    X = np.repeat(np.column_stack([x, level[:, None] == np.arange(3)]), copies, axis=0)
    distribution = learnt(X, [0, 1, 1, 1])

    (prototypes,) = (block.prototypes for block in distribution.blocks if 0 in block.columns)
    assert len(prototypes) <= 33 // 5
    assert not np.isclose(prototypes, x, rtol=1e-9).any()

    # The covariance of a number with a dummy tells the number's mean in the dummy's rows.
    def mean_in_last_level(covariance):
        return x.mean() + covariance * 33

    assert mean_in_last_level(np.cov(X.T, bias=True)[0, 3]) == pytest.approx(x[0])
    stored = distribution.covariance[0, 3] * distribution.scales[[0, 3]].prod()
    assert mean_in_last_level(stored) == pytest.approx(x[level > 0].mean(), rel=1e-3)
