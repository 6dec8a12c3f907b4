"""Optimality conditions on random problems."""

import numpy as np
import pytest

from mamiss.weighting.solvers.active_set import minimize


def problem(seed):
    """Singular, duplicated, nearly duplicated and badly scaled cases all occur."""
    rng = np.random.default_rng(seed)
    count, size = rng.integers(1, 400), rng.integers(1, 40)
    vectors = rng.normal(size=(count, size)) + rng.normal(size=size) * rng.choice([0, 1, 10])
    linear = rng.integers(0, 6, count) * rng.choice([0.0, 0.01, 1.0])
    kind = seed % 4
    if kind in (1, 2):
        copies = rng.integers(max(count // 3, 1), size=count)
        vectors, linear = vectors[copies], linear[copies]
        vectors = vectors + (kind == 2) * 1e-7 * rng.normal(size=vectors.shape)
    if kind == 3:
        vectors *= 10.0 ** rng.uniform(0, 3, (count, 1))
    return vectors, linear, rng.normal(size=size)


def solve(vectors, linear, **options):
    return minimize(vectors, (vectors**2).sum(axis=1), linear, constant=1.0, **options)


def test_simplex_solutions_meet_the_optimality_conditions():
    for seed in range(300):
        vectors, linear, _ = problem(seed)
        solution = solve(vectors, linear)
        w = solution.weights
        gradient = 2 * vectors @ (w @ vectors) + linear
        assert w.min() >= 0 and abs(w.sum() - 1) < 1e-12
        assert gradient @ w - gradient.min() <= 1e-8 * solution.value, seed
        assert solution.optimality_gap == pytest.approx(
            gradient @ w - gradient.min(), abs=1e-9 * solution.value
        )
        assert solution.value == pytest.approx(np.sum((w @ vectors) ** 2) + linear @ w + 1)


def test_box_solutions_meet_the_optimality_conditions():
    for seed in range(200):
        vectors, linear, anchor = problem(seed)
        solution = solve(vectors, 0 * linear, anchor=anchor)
        w, edges = solution.weights, vectors - anchor
        gradient = 2 * edges @ (anchor + w @ edges)
        assert w.min() >= 0 and w.max() <= 1
        assert gradient @ w - np.minimum(gradient, 0).sum() <= 1e-7 * solution.value, seed


def test_barred_candidates_get_no_weight():
    vectors, linear, _ = problem(0)
    best = np.argmax(solve(vectors, linear).weights)
    linear[best] = np.inf
    assert solve(vectors, linear).weights[best] == 0


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_weights_do_not_depend_on_units(unit):
    rng = np.random.default_rng(1)
    vectors, linear = rng.normal(size=(500, 10)) + 1, rng.random(500)
    weights = [
        minimize(u * vectors, u**2 * (vectors**2).sum(axis=1), u**2 * linear).weights
        for u in (1.0, unit)
    ]
    np.testing.assert_allclose(*weights, atol=1e-9)
