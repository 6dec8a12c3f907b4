"""An effect in `always` stays near its estimate in the model with every term."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from mamiss import AllSubsets, Impute, ModelAverage


def confounded(seed, n=200, controls=6):
    """Controls that predict little, but together explain most of d, whose effect is one."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, controls))
    d = 2 * Z.sum(axis=1) / np.sqrt(controls) + rng.normal(size=n)
    eta = d + 1.5 * Z.sum(axis=1) / np.sqrt(controls) * np.sqrt(controls / n) * 2
    data = pd.DataFrame(Z).add_prefix("z").assign(d=d, y=eta + rng.normal(size=n))
    return data, 1.0 * (rng.random(n) < expit(eta - 0.8 * d))


def departure(res):
    """How far the effect lies from the union model's, in that model's standard errors."""
    union = res.conf_int().loc["d"].mean()
    return abs(res.params["d"] - union) / abs(union / res.tvalues["d"])


def test_just_enough_weight_moves_to_the_union_model():
    model = ModelAverage.from_formula("y ~ .", confounded(0)[0], always="d")
    protected, plain = model.fit(), model.fit("jackknife")
    assert departure(plain) > 0.8
    moved = 1 - 0.5 * np.sqrt(1 - 8 / 200) / departure(plain)  # 8 columns and 200 rows
    expected = (1 - moved) * plain.weights
    expected[plain.candidate_table["columns"].idxmax()] += moved
    assert_allclose(protected.weights, expected, atol=1e-9)
    assert_allclose(protected.diagnostics["weight_moved_to_union"], moved)
    assert f"{moved:.0%} of the weight was moved" in protected.summary().as_text()


@pytest.mark.slow
def test_its_error_stays_near_that_of_the_union_model():
    errors = []
    for seed in range(150):
        model = ModelAverage.from_formula("y ~ .", confounded(seed)[0], always="d")
        res = model.fit()
        union = res.conf_int().loc["d"].mean()
        errors.append([union - 1, res.params["d"] - 1, model.fit("jackknife").params["d"] - 1])
    union, protected, plain = np.mean(np.square(errors), axis=0)
    assert protected < 1.35 * union and plain > 2 * union


CASES = {
    "logit": ({}, {"family": "binomial"}, {}),
    "groups": ({}, {"groups": np.arange(200) // 4}, {}),
    "balanced": ({}, {"missing": "balance"}, {}),
    "available": ({}, {"missing": "available"}, {}),
    "imputed": ({}, {"missing": Impute(m=4)}, {"rng": 0}),
    "stepwise": ({"n": 600, "controls": 20}, {}, {}),
    "regularized": ({"n": 100, "controls": 20}, {}, {}),
    "sampled": ({"controls": 8}, {"candidates": "sampled"}, {"rng": 0}),
    "selection": ({}, {}, {"select": True}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_holds_for_every_model_strategy_and_search(case):
    size, options, fitting = CASES[case]
    moved = []
    for seed in range(3):
        data, binary = confounded(seed, **size)
        if "family" in options:
            data["y"] = binary
        if "missing" in options:
            data["z0"] = data["z0"].mask(data.index % 5 == 0)
        res = ModelAverage.from_formula("y ~ .", data, always="d", **options).fit(**fitting)
        assert departure(res) < 0.5 + 1e-6
        if res.imputations is None:  # over imputations, both factors are means
            assert_allclose(res.params, res.weights @ res.candidate_params.fillna(0), atol=1e-9)
        moved.append(res.diagnostics["weight_moved_to_union"])
    assert max(moved) > 0


def test_the_bootstrap_repeats_it():
    model = ModelAverage.from_formula("y ~ .", confounded(0)[0], always="d")
    protected, plain = (model.fit(m).bootstrap(40, rng=0).draws["d"] for m in ("auto", "jackknife"))
    assert protected.mean() < plain.mean() - 0.01


def test_candidates_that_rule_out_the_union_model_stay_as_they_are():
    model = ModelAverage.from_formula(
        "y ~ .", confounded(0)[0], always="d", candidates=AllSubsets(max_terms=2)
    )
    assert_allclose(model.fit().weights, model.fit("jackknife").weights)
    assert "Averaging has moved 'd'" in model.fit().summary().as_text()
