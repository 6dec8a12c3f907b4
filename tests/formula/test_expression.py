"""The Python code in a formula: what it reads, and where it is missing."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import assert_same, buckland, fit, simulate

from mamiss import ModelAverage


@pytest.mark.parametrize("term", ["center(b)", "bs(b, df=4)", "I(b > 0)", "C(b > 0):a"])
def test_gaps_come_from_the_source_variable_and_transforms_learn_from_the_rest(term):
    data = simulate()
    data.loc[3, "b"] = np.nan
    res = buckland([f"y ~ {term}"], data, missing="available")
    assert_same(res, smf.ols(f"y ~ {term}", data.dropna()).fit())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "my var",
        "a.b",
        'it\'s "so"',
        "âge",
        "\u00b5g",
        "class",
        "C",
        "np",
        "2020",
        "1/0",
        "x ~ y + z",
        "exit()",
    ],
)
def test_awkward_names_are_never_evaluated(name):
    data = simulate(gaps=["b"])[["y", "a", "b", "g"]]
    renamed = data.rename(columns={"b": name})
    assert_same(fit("y ~ .", renamed), fit("y ~ a + b + g", data))
    assert_same(fit("y ~ (.) ** 2", renamed), fit("y ~ (a + b + g) ** 2", data))
    res = fit(f"y ~ C(g) + Q({name!r}) + np.abs(Q({name!r}))", renamed, always=f"Q({name!r})")
    expected = fit("y ~ C(g) + b + np.abs(b)", data, always="b")
    assert_same(res, expected)
    assert_allclose(res.predict(renamed), expected.fittedvalues)


def test_names_from_the_callers_scope_also_serve_predict():
    data = simulate(gaps=["b"])

    def build():
        cut, outside = 0.5, data["b"].to_numpy()  # noqa: F841

        def hinge(x):
            return np.maximum(x - cut, 0)

        return ModelAverage.from_formula(
            "y ~ hinge(a) + I(c > cut) + outside", data, subset=data["v"] > 0.6
        )

    res = build().fit()
    expected = fit("y ~ np.maximum(a - 0.5, 0) + I(c > 0.5) + b", data[data["v"] > 0.6])
    assert_same(res, expected)
    assert_allclose(res.predict(data.assign(outside=data["b"])), expected.predict(data))
    assert_same(fit("y ~ I(a * k)", data, eval_env={"k": 2}), fit("y ~ I(a * 2)", data))


def test_small_integers_do_not_overflow():
    data = simulate().assign(age=(np.arange(150) % 60 + 20).astype(np.int8))
    assert_same(fit("y ~ I(age**2)", data), fit("y ~ I(age**2)", data.astype({"age": float})))
