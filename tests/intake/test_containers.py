"""Data as users hold them must give the clean result."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, assert_same, buckland, fit, simulate

from mamiss import ModelAverage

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


@pytest.mark.slow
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
    res = buckland([FORMULA], data, missing="available")
    expected = smf.ols(FORMULA, data.dropna().astype({"flag": bool})).fit()
    assert_same(res, expected)
    assert list(res.params.index) == list(expected.params.index)


def test_changing_the_data_later_does_not_change_the_model():
    data = simulate()
    expected, model = (
        fit(MODEL, data, var_weights="v"),
        ModelAverage.from_formula(MODEL, data, var_weights="v"),
    )
    data.loc[:50, ["y", "a", "v"]] = 9.0
    assert_same(model.fit(), expected)
