"""On complete data, generated formulas give patsy's design, whatever the types and index."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import design_of

from mamiss import MamissWarning

ROWS = 60
FACTORS = [
    "x", "z", "k", "g", "flag", "o", "Q('x')", "C(k)", "C(g, Sum)", "C(o, Poly)", "C(k, Helmert)",
    "C(g, Treatment(1))", "C(k // 2)", "C(k / 2)", "C(dose)", "I(dose >= 0.7)", "I(dose == 0.1)",
    "I(k & 1)", "I(k.astype(str) == '2')", "I(k**2)", "I(x * z)", "np.log(dose)", "center(x)",
    "standardize(z)", "bs(x, df=4)", "cr(z, df=3)", "I(o > 'low')", "o.cat.codes", "g.str.upper()",
    "g.isin(['p'])", "day.dt.month", "C(day.dt.day_of_week > 4)", "x.shift(1, fill_value=0)",
    "x.diff().fillna(0)", "x.cumsum()", "x.groupby(g).cumsum()", "x.groupby(g).transform('mean')",
    "x.rolling(3, min_periods=1).mean()", "I(x - x.mean())", "I(x > z.median())", "x.rank()",
    "x.clip(upper=x.quantile(0.9))", "pd.qcut(z, 3)", "I(x - d['z'])", "d.z", "np.exp(d['dose'])",
    "outside", "I(outside[::-1] - x)", "I(outside / outside.std())", "matrix", "matrix[:, 0]",
    "levels", "np.arange(60)", "within(x, g)", "np.where(flag, x, 0)", "flag | (x > 1)",
    "C(g.fillna('none'))", "np.roll(z, 2)", "np.vectorize(abs)(x)",
]  # fmt: skip
INTERCEPTS = ["0", "1", "(1)", "(0)", "(1 + x)", "(z - 1)", "(0 + z)", "(-1)"]
INDEXES = [
    lambda rng: pd.RangeIndex(ROWS),
    lambda rng: pd.Index(rng.permutation(ROWS)),
    lambda rng: pd.Index(rng.integers(5, size=ROWS)),
    lambda rng: pd.Index([f"row {i}" for i in rng.permutation(ROWS)]),
    lambda rng: pd.date_range("2020", periods=ROWS)[::-1],
    lambda rng: pd.MultiIndex.from_product([range(6), range(10)])[rng.permutation(ROWS)],
]


def within(x, g):
    return x - x.groupby(g).transform("mean")


def frame(rng):
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["y", "x", "z"])
    data["k"] = rng.permutation(np.arange(ROWS) % 4).astype(rng.choice(["int8", "uint16", "int64"]))
    data["dose"] = rng.permutation([0.1, 0.3, 0.7, 0.9] * 15).astype(rng.choice(["f4", "f8"]))
    data["g"] = pd.Series(rng.permutation(list("pqr") * 20), dtype=object)
    data["o"] = pd.Categorical.from_codes(np.arange(ROWS) % 3, ["low", "mid", "high"], True)
    data["flag"] = rng.random(ROWS) < 0.5
    data["day"] = pd.date_range("2021-01-01", periods=ROWS, freq="9D")
    return data.set_axis(INDEXES[rng.integers(len(INDEXES))](rng))


def right_side(rng):
    def term():
        a, b, c = (f"({code})" if "|" in code else code for code in rng.choice(FACTORS, 3))
        forms = [a, a, a, f"{a}:{b}", f"{a} * {b}", f"{a} / {b}", f"({a} + {b} + {c}) ** 2"]
        return rng.choice([*forms, rng.choice(INTERCEPTS)])

    text = term()
    for _ in range(rng.integers(3)):
        text += rng.choice([" + ", " + ", " + ", " - "]) + term()
    return text


def compare(right, rng):
    data = frame(rng)
    scope = {
        "d": data,
        "pd": pd,
        "np": np,
        "within": within,
        "outside": rng.normal(size=ROWS),
        "matrix": rng.normal(size=(ROWS, 2)),
        "levels": pd.Categorical(rng.permutation([3, 1, 2] * 20), [3, 1, 2]),
    }
    try:
        expected = patsy.dmatrix(right, data, patsy.EvalEnvironment([scope]), "raise")
    except patsy.PatsyError:
        return False
    if not expected.shape[1]:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MamissWarning)  # of a term crossed with itself
        found = design_of(right, data, scope)
    assert list(found) == expected.design_info.column_names, right
    assert_allclose(
        found, expected, rtol=1e-6 if "dose" in right else 1e-11, atol=1e-12, err_msg=right
    )
    return True


@pytest.mark.parametrize("factor", FACTORS)
def test_each_factor(factor):
    assert all(compare(factor, np.random.default_rng(seed)) for seed in range(3))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_generated_formulas(seed):
    rng = np.random.default_rng(seed)
    assert sum(compare(right_side(rng), rng) for _ in range(60)) > 40


@pytest.mark.parametrize("sign", "+-")
@pytest.mark.parametrize("start", ["x", "0 + x", "-1 + x", "(0 + x)", "(x - 1) + 1"])
def test_every_way_to_write_the_intercept(start, sign):
    rng = np.random.default_rng(0)
    assert all(compare(f"{start} + k {sign} {end}", rng) for end in INTERCEPTS)
