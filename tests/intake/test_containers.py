"""Data as users hold them must give the clean result."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, assert_same, fit, simulate

from mamiss import MamissError, ModelAverage

FORMULA = "y ~ a + b + g + flag + C(k)"


def clean():
    data = simulate(200, gaps=["b", "g"])
    data["k"] = np.where(data.index % 11 == 0, np.nan, data.index % 3)
    data["flag"] = (data["c"] > 0).astype(object).where(data.index % 13 != 0, None)
    return data[["y", "a", "b", "g", "flag", "k"]]


def columns(data):
    return {name: [None if pd.isna(v) else v for v in values] for name, values in data.items()}


def through_stata(data):
    file = io.BytesIO()
    data.astype({"g": "category", "flag": float}).to_stata(file, write_index=False)
    file.seek(0)
    return pd.read_stata(file).assign(flag=lambda d: d["flag"].astype("boolean"))


HOLDERS = {
    "nullable": lambda d: d.astype(
        {"y": "Float64", "b": "Float64", "k": "Int64", "flag": "boolean", "g": "string"}
    ),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: pa.Table.from_pandas(d.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow table": lambda d: pa.table(columns(d)),
    "polars": lambda d: pl.DataFrame(columns(d)).cast({"k": pl.Int8}),
    "polars categorical": lambda d: pl.DataFrame(columns(d)).cast({"g": pl.Categorical}),
    "polars enum": lambda d: pl.DataFrame(columns(d)).cast({"g": pl.Enum(["p", "q", "r"])}),
    "dict": columns,
    "masked": lambda d: {
        **columns(d),
        "b": np.ma.array(d["b"].fillna(99).to_numpy(), mask=d["b"].isna().to_numpy()),
    },
    "records": lambda d: d.to_records(index=False),
    "objects": lambda d: pd.DataFrame(columns(d), dtype=object),
    "objects with NA": lambda d: d.astype(object).where(d.notna(), pd.NA),
    "decimals": lambda d: d.assign(a=d["a"].map(Decimal)),
    "unused levels": lambda d: d.astype({"g": pd.CategoricalDtype(["o", "p", "q", "r", "s"])}),
    "stata": through_stata,
    "repeated index": lambda d: d.set_axis(d.index[::-1] % 7),
    "string index": lambda d: d.set_axis(d.index.map("row {}".format)),
    "datetime index": lambda d: d.set_axis(pd.date_range("2020", periods=len(d))[::-1]),
    "multi-level index": lambda d: d.set_index([d.index % 2, d.index % 5]),
    "unused columns": lambda d: d.assign(junk=np.nan, more=[[1]] * len(d), worse=np.inf),
}


@pytest.fixture(scope="module")
def expected():
    return fit(FORMULA, clean())


@pytest.mark.parametrize("holder", HOLDERS)
def test_containers_types_and_indexes(holder, expected):
    data = HOLDERS[holder](clean())
    res = fit(FORMULA, data)
    assert_same(res, expected)
    assert_allclose(res.resid, expected.resid)
    assert_allclose(res.predict(data), expected.fittedvalues)
    if isinstance(data, pd.DataFrame):
        assert res.fittedvalues.index.equals(data.index)


def test_the_clean_result_is_that_of_statsmodels():
    data = clean()
    res = fit([FORMULA], data)
    expected = smf.ols(FORMULA, data.dropna().astype({"flag": bool})).fit()
    assert_same(res, expected)
    assert list(res.params.index) == list(expected.params.index)


@pytest.mark.parametrize(
    "right",
    [
        "a * g - 1", "0 + g:h", "g / a", "(a + b + g) ** 2 - a:b",
        "a:g + b:h + c", "g:h", "-1 + a",
        "C(g, Treatment('q')) * h", "C(g, Poly) + C(h, Sum)", "C(g, levels=['r', 'q', 'p'])",
        "bs(a, df=4):h + standardize(b)", "te(cr(a, df=3), cr(b, df=3)) - 1",
        "I(a - 1e-3) + I(g == 'p')",
        "np.where(a > 0, 'up', 'down') + Q('b')", "a + b - a + 0 + 1",
    ],
)  # fmt: skip
def test_columns_and_their_names_are_those_of_patsy(right):
    data = simulate().assign(h=lambda d: d["v"] > 1.2)
    X = patsy.dmatrix(right, data, return_type="dataframe")
    res = fit([f"y ~ {right}"], data)
    assert list(res.params.index) == list(X.columns)
    assert_allclose(res.params, np.linalg.lstsq(X, data["y"], rcond=None)[0], rtol=1e-7)
    assert_allclose(res.predict(data[:3]), X[:3] @ res.params)


@pytest.mark.parametrize("term", ["center(b)", "bs(b, df=4)", "I(b > 0)", "C(b > 0):a"])
def test_gaps_come_from_the_source_variable_and_transforms_learn_from_the_rest(term):
    data = simulate()
    data.loc[3, "b"] = np.nan
    assert_same(fit([f"y ~ {term}"], data), smf.ols(f"y ~ {term}", data.dropna()).fit())


@pytest.mark.parametrize("gaps", [[], ["y"], ["b"]])
def test_wholly_empty_rows_change_nothing_and_are_counted(gaps):
    data = simulate(gaps=gaps)
    res = fit(MODEL, data.reindex(range(-2, 153)))
    assert_same(res, fit(MODEL, data))
    assert res.diagnostics["rows_left_out"]["empty"] == 5
    assert len(res.fittedvalues) == 155


@pytest.mark.parametrize("level", ["first", "s"])
@pytest.mark.parametrize(("gap", "missing"), [("b", "drop"), ("y", "available")])
def test_a_level_seen_only_in_rows_that_cannot_be_used(level, gap, missing):
    data = simulate(gaps=[gap])
    data.loc[data.index[data[gap].isna()][:4], "g"] = level
    res = fit("y ~ a + b + g", data, missing=missing)
    assert_same(res, fit("y ~ a + b + g", data.dropna()))
    assert res.model.exog_names == list(res.params.index)


@pytest.mark.parametrize(
    ("recode", "level"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: y.map({0: "no", 1: "yes"}), "yes"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "unused", "ill"]), "ill"),
    ],
)
def test_a_response_with_two_levels(recode, level):
    data = simulate(family="binomial")
    res = fit(MODEL, data.assign(y=recode(data["y"])), family="binomial")
    assert_same(res, fit(MODEL, data, family="binomial"))
    assert f"y = {level}" in res.summary().as_text()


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


def test_subsets_and_per_row_options_in_each_form():
    data = simulate().set_axis(np.arange(150)[::-1]).assign(keep=lambda d: d["t"] > 1)
    expected = fit(MODEL, data[data["keep"]], var_weights="v")
    for subset in (
        "keep",
        data["keep"],
        data["keep"].tolist(),
        data["keep"].sort_index(),
        data.index[data["keep"]],
    ):
        for weights in ("v", data["v"].sort_index(), data["v"].to_numpy(), data["v"][data["keep"]]):
            assert_same(fit(MODEL, data, subset=subset, var_weights=weights), expected)
    with pytest.raises(MamissError, match="index of var_weights does not match"):
        fit(MODEL, data, var_weights=data["v"].set_axis(range(1, 151)))


def test_masked_arrays_in_the_array_constructor():
    data = simulate(gaps=["y", "b"]).assign(one=1.0)
    y, X = (
        np.ma.masked_equal(data[c].fillna(-99).to_numpy(), -99)
        for c in ("y", ["one", "a", "b", "c"])
    )
    assert_same(ModelAverage(y, X).fit(), fit(MODEL, data))


def test_changing_the_data_later_does_not_change_the_model():
    data = simulate()
    expected, model = (
        fit(MODEL, data, var_weights="v"),
        ModelAverage.from_formula(MODEL, data, var_weights="v"),
    )
    data.loc[:50, ["y", "a", "v"]] = 9.0
    assert_same(model.fit(), expected)
