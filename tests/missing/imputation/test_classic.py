"""The classic imputers on data that are not normal, with 30% missing completely at random."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import fit, imputed, simulate

from mamiss import Impute

N = 6000


def sample(name):
    rng = np.random.default_rng(0)
    z, u, e, v = rng.normal(size=(4, N))
    x, options, hidden = 0.5 * z + np.sqrt(0.75) * u, {}, ["x"]
    if name in ("np.log(x / 1000)", "np.log1p(x)"):
        x = np.exp(3 + 1.5 * x)
        columns = {"y": np.log1p(x) + z + e if "1p" in name else np.log(x) + z + e}
    elif name == "I(x / pop)":
        columns, x = {"pop": np.exp(5 + v), "y": x + z + e}, (5 + x) * np.exp(5 + v)
    elif name == "x":
        x = np.rint(10 + z + 0.5 * u)
        columns = {"y": x + z + 0.5 * e}
    elif name == "I(x)":
        trials = rng.integers(1, 40, N)
        columns = {"y": rng.binomial(trials, expit(0.5 * x + 0.3 * z)) / trials, "n": trials}
        options = {"family": "binomial", "var_weights": "n"}
    else:
        x, hidden = np.rint(40 + 8 * x), ["x", "xsq"]
        columns = {"xsq": x**2, "y": 0.005 * (x - 40) ** 2 + z + e}
    full = pd.DataFrame({"x": x, "z": z, **columns})
    gappy = full.copy()
    gappy.loc[rng.random(N) < 0.3, hidden] = np.nan
    return full, gappy, options


@pytest.mark.slow
@pytest.mark.parametrize("method", ["em", "glm", "gam"])
@pytest.mark.parametrize(
    "term", ["np.log(x / 1000)", "np.log1p(x)", "I(x / pop)", "x", "I(x)", "x + xsq"]
)
def test_the_slope_is_recovered(term, method):
    full, gappy, options = sample(term)
    res = imputed([f"y ~ z + {term}"], gappy, Impute(method, m=4), **options)
    expected = fit([f"y ~ z + {term}"], full, **options)
    print(term, method, res.params.iloc[-1] / expected.params.iloc[-1])
    assert res.params.iloc[-1] == pytest.approx(expected.params.iloc[-1], rel=0.06)


@pytest.mark.parametrize(
    "missing",
    [Impute(m=5), *(Impute(k, m=m) for k in ("em", "glm", "gam") for m in (1, 3)), Impute("knn")],
)
def test_only_possible_values(missing):
    data = simulate(500)
    data = data.assign(
        income=np.exp(9 + data["a"]),
        rating=np.clip(np.rint(3 + 1.5 * data["b"]), 1, 5),
        percent=100 * expit(1.5 + 1.5 * data["c"]),
        change=np.rint(30 * data["v"] - 40 + data["a"]),
    )
    names = ["income", "rating", "percent", "change"]
    data[names] = data[names].mask(np.random.default_rng(0).random((500, 4)) < 0.2)
    for frame in imputed(["y ~ a + b + c + " + " + ".join(names)], data, missing).imputations:
        assert frame["income"].min() >= 0
        assert set(frame["rating"]) == {1, 2, 3, 4, 5}
        assert frame["percent"].between(0, 100).all()
        assert (frame["change"] % 1 == 0).all()


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ a + center(b) + np.log(v)", {}, None),
        ("y ~ a + g", {}, "'g' are far from normal"),
        ("y ~ a + I(b > 0)", {}, "towards zero"),
        ("y ~ a + b", {"var_weights": "t"}, "weights, trials and offsets"),
        ("t ~ a + b", {"family": "gamma"}, "linear in the covariates"),
    ],
)
def test_a_known_bias_is_noted_with_the_remedy(formula, options, reason):
    data = simulate(gaps=["b", "g", "v"])
    notes = imputed([formula], data, Impute("em", m=2), **options).summary().extra_txt
    assert (
        "smc" not in notes if reason is None else reason in notes and "Use Impute('smc')" in notes
    )
    assert "biased" not in imputed([formula], data, Impute(m=2), **options).summary().extra_txt


@pytest.mark.parametrize(("others", "is_named"), [("a", False), ("np.log(pop)", True)])
def test_a_ratio_is_named_as_biased_if_its_divisor_cannot_be_solved_for(others, is_named):
    data = simulate(200).eval("pop = exp(b / 2)").eval("x = (5 + c) * pop")
    data.loc[:19, "x"] = data.loc[20:59, "pop"] = np.nan
    res = imputed([f"y ~ I(x / pop) + {others}"], data, Impute("em", m=2))
    text = " ".join(res.summary().as_text().split())
    assert ("coefficients of 'I(x / pop)' towards zero" in text) == is_named
