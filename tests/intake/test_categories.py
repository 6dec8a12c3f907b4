"""A category keeps its type, levels and order, from wherever it comes."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import assert_same, design_of, fit, simulate

from mamiss import MamissError, MamissWarning, ModelAverage

ORDER = ["low", "mid", "high"]


def graded():
    data = simulate()[["y", "a"]]
    codes = np.arange(150) % 3
    return data.assign(y=data["y"] + codes, o=pd.Categorical.from_codes(codes, ORDER, True))


def through(write, read, data, **options):
    file = io.BytesIO()
    getattr(data, write)(file, **options)
    file.seek(0)
    return read(file)


def like_spss(data):
    """As read_spss gives it: levels sorted as text, and the file's codes in attrs."""
    frame = data.assign(o=data["o"].astype(str).astype("category"))
    frame.attrs["variable_value_labels"] = {"o": dict(zip([1.0, 2.0, 3.0], ORDER, strict=True))}
    return frame


def polars(data):
    return pl.DataFrame({name: data[name].tolist() for name in data}).cast({"o": pl.Enum(ORDER)})


HOLDERS = {
    "parquet": lambda d: through(
        "to_parquet", lambda f: pd.read_parquet(f, dtype_backend="pyarrow"), d
    ),
    "arrow": pa.Table.from_pandas,
    "arrow columns": lambda d: {name: pa.array(d[name]) for name in d},
    "polars": polars,
    "polars columns": lambda d: polars(d).to_dict(),
    "stata": lambda d: through("to_stata", pd.read_stata, d),
    "spss": like_spss,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_the_declared_order(holder):
    data, expected = HOLDERS[holder](graded()), fit("y ~ C(o, Poly) + a", graded())
    res = fit("y ~ C(o, Poly) + a", data)
    assert_same(res, expected)
    assert_allclose(res.predict(data), expected.fittedvalues)


COLUMNS = {
    "categorical": lambda values, levels: pd.Categorical(values, levels),
    "index": lambda values, levels: pd.CategoricalIndex(values, levels),
    "arrow": lambda values, levels: pa.array(pd.Categorical(values, levels)),
    "arrow in pandas": lambda values, levels: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(pd.Categorical(values, levels)))
    ),
    "polars": lambda values, levels: pl.Series(
        list(map(str, values)), dtype=pl.Enum(list(map(str, levels)))
    ),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_outside_a_frame(kind):
    data = simulate(family="binomial")
    g = COLUMNS[kind](np.arange(150) % 3, [2, 0, 1])
    for term in ("g2", "C(g2)"):
        assert [name[-5:] for name in design_of(term, data, {"g2": g})][1:] == ["[T.0]", "[T.1]"]
    y = COLUMNS[kind](np.where(data["y"], "case", "control"), ["control", "case"])
    X = data[["a", "b"]].assign(const=1.0)
    expected = ModelAverage(data["y"], X, family="binomial").fit()
    assert_same(ModelAverage(y, X, family="binomial").fit(), expected)


def test_polars_series_and_dates():
    data = simulate()
    days = [datetime.date(2000 + i % 7, 1, 1) for i in range(150)]
    frame = pl.DataFrame({"y": data["y"].tolist(), "a": data["a"].tolist(), "d": days})
    res = ModelAverage(frame["y"], frame["a"]).fit()
    assert_same(res, ModelAverage(data["y"], data["a"]).fit())
    assert_allclose(res.predict(frame["a"]), res.fittedvalues)
    table = pa.table({"y": data["y"], "d": days})
    for holder in (frame, table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_allclose(design_of("0 + d.dt.year", holder).iloc[:, 0], [day.year for day in days])
    with pytest.raises(MamissError, match="collect"):
        fit("y ~ a", frame.lazy())


def test_unused_levels_keep_the_spacing_and_the_positions():
    level = np.array([1, 2, 5] * 50)
    data = simulate().assign(
        u=pd.Categorical(level, range(1, 6)),
        e=pd.Categorical(list("BCD") * 50, list("ABCD")),
        y=lambda d: level + 1e-3 * d["y"],
    )
    assert fit(["y ~ C(u, Poly)"], data).params.iloc[2] == pytest.approx(0, abs=1e-3)
    assert [name[-5:] for name in design_of("C(e, Treatment(1))", data)][1:] == ["[T.C]", "[T.D]"]
    assert [name[-5:] for name in design_of("C(e, Sum(1))", data)][1:] == ["[S.C]", "[S.D]"]
    with pytest.raises(MamissError, match="no usable row has the level 'A'"):
        design_of("C(e, Treatment(0))", data)


def test_two_spellings_of_a_term_in_a_list():
    data = simulate()
    res = fit(["y ~ g + a", "y ~ C(g) + I(a) + b"], data, "aic")
    expected = fit(["y ~ g + a", "y ~ g + a + b"], data, "aic")
    assert_same(res, expected)
    assert list(res.params.index) == list(expected.params.index)
    for formulas in (["y ~ a", "y ~ center(a) + b"], ["y ~ g", "y ~ C(g, Sum) + b"]):
        with (
            pytest.warns(MamissWarning, match="The model with all terms cannot estimate"),
            pytest.warns(MamissWarning, match="two codings of one effect"),
        ):
            fit(formulas, data)


def test_a_number_with_a_value_label():
    data = simulate()[["y"]].assign(w=np.r_[999, 50 + np.arange(149) % 30].astype(np.int16))
    labelled = through("to_stata", pd.read_stata, data, value_labels={"w": {999: "Not measured"}})
    with pytest.raises(MamissError, match="'w' is categorical.*'Not measured'.*to_numeric"):
        fit("y ~ w", labelled)
    mended = labelled.assign(w=pd.to_numeric(labelled["w"].astype(object), errors="coerce"))
    with_a_gap = data.assign(w=data["w"].mask(data["w"] == 999))
    assert_same(fit(["y ~ w"], mended), fit(["y ~ w"], with_a_gap))


def test_the_missing_values_of_stata_are_gaps():
    data = simulate(gaps=["y", "b", "v"])[["y", "a", "b", "v"]]
    read = through("to_stata", lambda f: pd.read_stata(f, convert_missing=True), data)
    assert_same(*(fit("y ~ a + b", own, var_weights="v") for own in (read, data)))


def test_completed_frames_keep_the_order_when_one_lacks_a_level():
    first = graded()
    other = first.assign(
        o=first["o"].cat.add_categories("top"), a=first["a"].mask(first.index < 9, 0)
    )
    assert list(fit("y ~ o + a", [first, other]).params.index[1:3]) == ["o[T.mid]", "o[T.high]"]


def with_grades(wording="{}"):
    """Grades from 1 to 12, as an ordered categorical of text in alphabetical order."""
    data = simulate()
    data["number"] = pd.qcut(data["y"], 12, labels=False) + 1
    data["text"] = data["number"].map(wording.format)
    return data.assign(grade=pd.Categorical(data["text"], ordered=True))


@pytest.mark.parametrize("wording", ["{}", "{} years", "wave{}", "{0}-{0}.9"])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("grade ~ a", "ordinal"),
        ("C(grade) ~ a", "ordinal"),
        ("a ~ C(grade, Poly)", "gaussian"),
        ("a ~ C(text, Helmert)", "gaussian"),
        ("a ~ grade.cat.codes", "gaussian"),
        ("a ~ I(grade > '2')", "gaussian"),
    ],
)
def test_numerals_in_alphabetical_order_are_refused_where_order_matters(formula, family, wording):
    with pytest.raises(MamissError, match="alphabetical order, so that '.*12.*' comes before"):
        fit(formula, with_grades(wording), family=family)


def test_numerals_in_their_own_order_are_accepted():
    data = with_grades()
    levels = [str(number) for number in range(1, 13)]
    expected = fit("number ~ a", data, family="ordinal")
    listed = fit("C(grade, levels=levels) ~ a", data, family="ordinal", eval_env={"levels": levels})
    assert_same(listed, expected)
    for order, sign in ((levels, 1), (levels[::-1], -1)):
        declared = data.assign(grade=data["grade"].cat.reorder_categories(order))
        slope = fit("grade ~ a", declared, family="ordinal").params["a"]
        assert slope == pytest.approx(sign * expected.params["a"], rel=1e-5)
    # Dummies do not depend on the order.
    assert_allclose(fit("a ~ grade", data).predict(), fit("a ~ C(number)", data).predict())


def test_periods_in_alphabetical_order_cannot_be_rolled_through():
    with pytest.raises(MamissError, match="'grade'.*alphabetical order"):
        fit("a ~ b", with_grades()).validate("rolling", time="grade")


def test_two_spellings_in_one_product_make_a_square():
    data = simulate().eval("y = y + a**2")
    res = fit(["y ~ a + a:I(a)", "y ~ b"], data, [1.0, 0.0])
    assert_allclose(res.params["a:I(a)"], smf.ols("y ~ a + I(a**2)", data).fit().params.iloc[-1])


@pytest.mark.filterwarnings("ignore:The model with all terms cannot estimate")
def test_a_cap_that_no_row_reaches_is_no_spelling_of_its_variable():
    data, new = simulate(), pd.DataFrame({"a": [20.0], "b": [0.0]})
    with pytest.warns(MamissWarning, match="two codings"):
        res = fit(["y ~ np.minimum(a, 9)", "y ~ a + b"], data, [0.0, 1.0])
    assert_allclose(res.predict(new), smf.ols("y ~ a + b", data).fit().predict(new))
