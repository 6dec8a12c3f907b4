"""The rules that form candidates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, fit, simulate, subsets, terms_of

from mamiss import AllSubsets, MamissError, MamissWarning, ModelAverage


def labels(formula, data=None, **options):
    return list(fit(formula, simulate() if data is None else data, "kl", **options).weights.index)


def as_sets(found):
    assert len(set(found)) == len(found)
    return {frozenset(terms_of(label)) for label in found}


def test_all_subsets_respect_marginality():
    terms = ["a", "b", "g", "a:b", "a:g", "b:g", "a:b:g"]

    def marginal(chosen):
        lower = (u for t in chosen for u in terms if set(u.split(":")) < set(t.split(":")))
        return all(u in chosen for u in lower)

    assert as_sets(labels("y ~ a * b * g")) == {frozenset(s) for s in subsets(terms) if marginal(s)}
    assert labels("y ~ a:b + a") == ["1", "a", "a:b + a"]


def test_always_max_terms_and_blocks():
    assert labels(MODEL, always="c + a") == ["a + c", "a + b + c"]
    assert labels("y ~ a * b + c", always=["b:a"]) == ["a + b + a:b", "a + b + a:b + c"]
    assert labels(MODEL, always="a", candidates=AllSubsets(max_terms=1)) == ["a", "a + b", "a + c"]
    assert labels(MODEL, candidates=AllSubsets(blocks=[["a", "c"]])) == [
        "1",
        "a + c",
        "b",
        "a + b + c",
    ]
    tangled = AllSubsets(blocks=["a + b:c", "b + a:c"])
    assert labels("y ~ a + b + c + a:c + b:c", candidates=tangled) == [
        "1",
        "c",
        "a + b + c + a:c + b:c",
    ]


def test_nested_follows_the_order_written():
    assert labels("y ~ c + a + g", candidates="nested") == ["1", "c", "c + a", "c + a + g"]
    assert labels("y ~ c + a + g", candidates="nested", always="g") == ["g", "c + g", "c + a + g"]
    assert labels("y ~ a:b + a + b", candidates="nested") == ["1", "a:b + a + b"]


def test_patterns_are_those_that_occur():
    data = simulate()
    data.loc[:20, "b"] = data.loc[:10, "c"] = np.nan
    assert labels("y ~ a * b + c", data, candidates="patterns") == ["a + b + a:b + c", "a + c", "a"]
    assert labels(MODEL, data, candidates="patterns", always="b") == ["a + b + c", "a + b"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_stepwise_equals_a_literal_search(family):
    data = simulate(seed=4, family=family, gaps=["b"])
    terms, complete = {"a", "b", "c", "g", "v", "t", "a:g"}, data.dropna()
    kind = sm.families.Gaussian() if family == "gaussian" else sm.families.Binomial()

    def aic(chosen):
        if "a:g" in chosen and not {"a", "g"} <= chosen:
            return np.inf
        return smf.glm("y ~ " + " + ".join(["1", *chosen]), complete, family=kind).fit().aic

    up, down = frozenset(), frozenset(terms)
    expected = {up, down}
    for _ in terms:
        up = min((up | {t} for t in terms - up), key=aic)
        down = min((down - {t} for t in down), key=aic)
        expected |= {up, down}
    options = {"candidates": "stepwise", "family": family, "missing": "available"}
    found = labels("y ~ a + b + c + g + v + t + a:g", data, **options)
    assert as_sets(found) == expected


def test_a_list_keeps_its_order_and_spelling():
    assert labels(["y ~ b+a", "y ~ 1", "y ~ 0 + c"]) == ["b+a", "1", "0 + c"]
    res = fit(["y ~ b+a", "y ~ 0 + c"], simulate(), [0.3, 0.7])
    assert list(res.candidate("a + b").params.index) == ["Intercept", "b", "a"]
    assert list(res.candidate("c - 1").params.index) == ["c"]


def test_a_list_predicts_as_its_formulas_do_or_is_refused():
    data, formulas = simulate(), ["y ~ a:g", "y ~ a", "y ~ 0 + b"]
    expected = np.mean([smf.ols(f, data).fit().fittedvalues for f in formulas], axis=0)
    with pytest.warns(MamissWarning, match="cannot estimate 'a', 'a:g"):
        res = fit(formulas, data, np.ones(3) / 3)
    assert_allclose(res.fittedvalues, expected)
    with pytest.raises(MamissError, match="'a:g' has different columns"):
        fit(["y ~ a:g", "y ~ a + a:g"], data)


def test_a_term_that_leans_on_another_for_a_level_never_appears_without_it():
    data = simulate().assign(h=lambda d: np.where(d["v"] > 1, "u", "w"))
    assert labels("y ~ 0 + g + h", data) == ["0 + g", "0 + g + h"]


def noise(rows, columns, seed=0):
    values = np.random.default_rng(seed).normal(size=(rows, columns + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{j}" for j in range(columns))])


@pytest.mark.parametrize(
    ("rows", "columns", "family", "chosen"),
    [
        (100, 12, "gaussian", "all subsets"),
        (100, 13, "gaussian", "regularized"),
        (140, 13, "gaussian", "regularized and stepwise"),
        (168, 13, "gaussian", "stepwise"),
        (5000, 12, "gaussian", "stepwise"),
        (2000, 10, "binomial", "stepwise"),
        (40, 30, "gaussian", "regularized"),
        (40, 1000, "gaussian", "screened"),
    ],
)
def test_auto_candidates(rows, columns, family, chosen):
    data = noise(rows, columns)
    data["y"] = data["y"] > 0
    assert fit("y ~ .", data, family=family).diagnostics["candidates"] == chosen


def test_auto_keeps_the_pattern_candidates_beside_the_stepwise_ones():
    data = noise(200, 14)
    data.loc[:30, "x3"] = data.loc[20:50, "x9"] = np.nan
    found = as_sets(labels("y ~ .", data, missing="available"))
    assert found > as_sets(labels("y ~ .", data, candidates="patterns"))


@pytest.mark.parametrize(
    ("formula", "columns", "candidates"),
    [
        ("y ~ .", 40, "all"),
        ("y ~ (.) ** 2", 9, "all"),
        ("y ~ .", 300, AllSubsets(max_terms=4)),
        ("y ~ .", 2500, "stepwise"),
    ],
)
def test_too_many_candidates_are_refused_before_allocating(formula, columns, candidates):
    import tracemalloc

    model = ModelAverage.from_formula(formula, noise(100, columns), candidates=candidates)
    tracemalloc.start()
    try:
        with pytest.raises(MamissError) as caught:
            model.fit()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert all(word in str(caught.value) for word in ("stepwise", "max_terms"))


def test_stepwise_without_an_intercept_averages_over_an_empty_row():
    data = simulate(60, family="gamma")
    data.loc[0, ["a", "b"]] = np.nan  # No candidate is left for this pattern.
    res = fit("y ~ 0 + a + b", data, family="gamma", candidates="stepwise", missing="available")
    predicted = res.predict({"a": [1.0, None], "b": [0.0, None]})
    assert predicted[0] == pytest.approx(np.exp(res.params["a"]))
    assert predicted[1] == pytest.approx(res.predict(data[1:]).mean(), rel=0.05)
