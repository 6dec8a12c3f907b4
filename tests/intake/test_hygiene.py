"""Data that would be misread must give an error or a warning that names the cause."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from support import MODEL, assert_same, fit, simulate

from mamiss import Impute, MamissError, MamissWarning, ModelAverage


def with_cell(column, value):
    return lambda d: d[column].astype(object).where(d.index != 4, value)


@pytest.mark.parametrize("formula", ["y ~ a + x", "y ~ np.log(x)", "y ~ I(x * 2)", "x ~ a"])
@pytest.mark.parametrize(
    ("spell", "shown"),
    [
        (with_cell("v", "."), "'.'"),
        (with_cell("v", "n/a"), "'n/a'"),
        (with_cell("v", " "), "' '"),
        (with_cell("v", "refused"), "'refused'"),
        (lambda d: ["1,5", "2,25", "3,0"] * 50, "'1,5'"),
        (lambda d: ["1,200", "950", "12,000.5"] * 50, "'1,200'"),
        (lambda d: ["12%", "7.5 %", "-3%"] * 50, "'12%'"),
        (lambda d: ["$12", "$7.50", "($3)"] * 50, "'$12'"),
        (lambda d: ["1", "2", "3"] * 50, "'1'"),
    ],
)
def test_text_that_is_mostly_numbers(spell, shown, formula):
    with pytest.raises(MamissError, match=r"Column 'x' is mostly numbers.*pd.to_numeric") as caught:
        fit(formula, simulate().assign(x=spell))
    assert shown in str(caught.value)
    assert ("C(x)" in str(caught.value)) == (formula != "x ~ a")


def test_c_says_that_the_user_means_it():
    data = simulate().assign(
        x=["1", "2", "3+"] * 50, day=pd.to_datetime(["2020-01-01", "2021-01-01"] * 75)
    )
    assert len(fit("y ~ C(x) + C(day)", data).params) == 4
    assert_same(
        fit("y ~ day.dt.year", data), fit("y ~ year", data.assign(year=data["day"].dt.year))
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"g": with_cell("g", "P")},
            "'g' has levels that differ only in case, spaces, a final stop or their encoding: "
            "'P', 'p'",
        ),
        ({"g": with_cell("g", "p.")}, r"a final stop.*'p', 'p\.'"),
        ({"g": with_cell("g", "\uff50")}, "their encoding: 'p', '\uff50'.*NFKC"),
        ({"g": with_cell("g", "q ")}, "'q', 'q '.*str.strip"),
        ({"g": lambda d: d["g"].where(d.index > 5, ".")}, r"look like missing values: '\.'"),
        ({"person_id": np.arange(150)}, r"'person_id' looks like an identifier \(0, 1, 2"),
        ({"Unnamed: 0": np.arange(150)}, "'Unnamed: 0' looks like an identifier"),
    ],
)
def test_warnings(change, message):
    with pytest.warns(MamissWarning, match=message):
        ModelAverage.from_formula("y ~ .", simulate().assign(**change))


DAYS = pd.date_range("2020", periods=150)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ x", {"x": DAYS}, {}, r"'x' holds dates or times \('2020-01-01.*number"),
        ("y ~ x", {"x": DAYS.date}, {}, "'x' holds dates"),
        ("y ~ x", {"x": DAYS.strftime("%d/%m/%Y")}, {}, "'x' holds dates"),
        ("y ~ x", {"x": DAYS.strftime("%d%b%Y")}, {}, "'x' holds dates"),
        ("y ~ .", {"x": [f"S{i}" for i in range(150)]}, {}, "'x' has 150 distinct.*identifier"),
        ("y ~ C(x)", {"x": 2**60 + np.arange(150) % 3}, {}, "'x' has integers"),
        ("y ~ x", {"x": 1j}, {}, "'x' is complex"),
        (MODEL, {"b": with_cell("b", -np.inf)}, {}, "'b' has infinite.*-inf, in rows 4"),
        (MODEL, {"y": with_cell("y", np.inf)}, {"missing": "drop"}, "'y' has infinite"),
        (
            MODEL,
            {"t": with_cell("t", np.inf)},
            {"offset": "t"},
            "offset='t' is infinite or enormous in rows 4",
        ),
        (
            "y ~ np.log(v)",
            {"v": with_cell("v", 0.0)},
            {},
            r"'np.log\(v\)' is infinite.*rows 4; v = 0.0",
        ),
        (
            "np.sqrt(v) ~ a",
            {"v": with_cell("v", -1.0)},
            {},
            "undefined in 1 row.*v = -1.0.*not gaps",
        ),
        ("y ~ C(g, levels=['p', 'q'])", {}, {}, "g = 'r'"),
        ("y ~ C(g, Treatment('z'))", {}, {}, "Cannot code.*'p', 'q', 'r'"),
        ("y ~ I(a^2)", {}, {}, r"exclusive or.*I\(a\*\*2\)"),
        ("y ~ a^2", {}, {}, "exclusive or"),
        ("y ~ edcu", {"educ": 1.0}, {}, "'edcu', which is not a column.*Did you mean 'educ'"),
        ("y ~ np.log(Educ)", {"educ": 1.0}, {}, "Did you mean 'educ'"),
        ("y ~ . - edcu", {"educ": 1.0}, {}, "Did you mean 'educ'"),
        ("y ~ log(v)", {}, {}, "Did you mean np.log"),
        ("y ~ I(np.arange(15))", {}, {}, "reads no column"),
        (MODEL, {}, {"family": "poisson"}, "'y' must be zero or more.*rows hold -"),
        (MODEL, {"y": [0, 1, 2] * 50}, {"family": "gamma"}, "'y' must be positive.*hold 0.0"),
        (MODEL, {"y": [1, 2] * 75}, {"family": "binomial"}, "between 0 and 1.*hold 2.0"),
        ("g ~ a", {}, {"family": "binomial"}, "'g' is categorical, with levels 'p', 'q', 'r'"),
        (MODEL, {"y": 3.0}, {}, r"'y' is constant \(3\)"),
        (MODEL, {"y": None}, {}, "No value is observed in 'y'"),
        (
            MODEL,
            {"v": with_cell("v", -2)},
            {"var_weights": "v"},
            "cannot be negative.*-2.0 in rows 4",
        ),
        (
            "v ~ a",
            {"t": with_cell("t", 0)},
            {"family": "gamma", "exposure": "t"},
            "must be positive",
        ),
        (
            MODEL,
            {"v": with_cell("v", ".")},
            {"missing": Impute(auxiliary="v")},
            "'v' is mostly numbers",
        ),
        (MODEL, {}, {"subset": np.zeros(150, dtype=bool)}, "subset leaves no rows"),
    ],
)
def test_errors(formula, change, options, message):
    with pytest.raises(MamissError, match=message):
        fit(formula, simulate().assign(**change), **options)


def test_frames_that_cannot_be_read():
    data = simulate()
    with pytest.raises(MamissError, match="2 columns named 'a'"):
        fit("y ~ .", data.rename(columns={"b": "a"}))
    with pytest.raises(MamissError, match="no rows"):
        fit(MODEL, data[:0])
    with pytest.raises(MamissError, match="not str"):
        fit(MODEL, "data.csv")
    with pytest.raises(MamissError, match="of one length"):
        fit(MODEL, {"y": [1, 2], "a": [1]})
    with pytest.raises(MamissError, match="from_formula"):
        ModelAverage(MODEL, data)


def sample():
    data = simulate(gaps=["b", "g"])[["y", "a", "b", "g"]].round(3)
    return data.assign(a=(data["a"] * 4000).round(), g=data["g"].replace("r", "é"))


def csv(data=None, **options):
    return (sample() if data is None else data).to_csv(**{"index": False, **options})


SAME = {
    "byte-order mark": lambda: csv().encode("utf-8-sig"),
    "windows lines": lambda: csv(lineterminator="\r\n"),
    "quoted": lambda: csv(quoting=1),
    "NA": lambda: csv(na_rep="NA"),
    "exponents": lambda: csv(float_format="%.6E"),
    "empty rows": lambda: csv() + ",,,\n\n,,,\n",
}
REPORTED = {
    "semicolons": lambda: csv(sep=";"),
    "semicolons and decimal commas": lambda: csv(sep=";", decimal=","),
    "tabs": lambda: csv(sep="\t"),
    "decimal commas": lambda: csv(decimal=","),
    "dots for gaps": lambda: csv(na_rep="."),
    "blanks for gaps": lambda: csv(na_rep=" "),
    "thousands": lambda: csv(sample().assign(a=lambda d: d["a"].map("{:,.0f}".format))),
    "upper-case header": lambda: csv(sample().rename(columns=str.upper)),
    "mixed case": lambda: csv().replace(",p\n", ",P\n", 9),
    "spaces after commas": lambda: csv().replace(",", ", "),
    "title row": lambda: "Survey of 2020,,,\n" + csv(),
    "repeated header": lambda: csv() + csv(),
    "row numbers": lambda: csv(index=True),
    "trailing commas": lambda: csv().replace("\n", ",\n").replace(",\n", "\n", 1),
}


def fit_file(content):
    content = content if isinstance(content, bytes) else content.encode()
    return fit("y ~ .", pd.read_csv(io.BytesIO(content)))


@pytest.mark.parametrize("form", SAME)
def test_harmless_ways_to_save_a_file(form):
    assert_same(fit_file(SAME[form]()), fit("y ~ .", sample()))


@pytest.mark.parametrize("form", REPORTED)
def test_harmful_ways_to_save_a_file_never_pass_in_silence(form):
    with (
        warnings.catch_warnings(),
        pytest.raises((MamissError, MamissWarning, pd.errors.ParserError)),
    ):
        warnings.simplefilter("error", MamissWarning)
        fit_file(REPORTED[form]())


def test_units_in_the_response_get_advice_that_works():
    data = simulate().round(2)
    typed = data.assign(y=data["y"].map("{} kg".format))
    with pytest.raises(MamissError, match="response 'y' holds numbers with units") as caught:
        fit(MODEL, typed)
    remedy = str(caught.value).split("number: ")[1].rstrip(".")
    assert_same(fit(MODEL, typed.assign(y=eval(remedy, {"data": typed}))), fit(MODEL, data))


def test_a_stray_cell_that_would_be_the_reference():
    data = simulate().assign(g=with_cell("g", "12"))
    for formula in ("y ~ g", "y ~ C(g)"):
        with (
            pytest.warns(MamissWarning, match="on a single row"),
            pytest.warns(MamissWarning, match=r"reference level of 'g' is '12'.*Treatment\("),
        ):
            fit(formula, data)
    with pytest.warns(MamissWarning, match=r"\[T.12\]. rests on a single row"):
        assert "C(g, Treatment('p'))[T.12]" in fit("y ~ C(g, Treatment('p'))", data).params


def test_bands_are_categories_whichever_is_commonest():
    data = simulate().assign(age=np.resize(["<25", ">35", "<25", ">35", "25-35"], 150))
    assert len(fit(["y ~ age"], data).params) == 3
    with pytest.raises(MamissError, match="mostly numbers"):
        fit("y ~ age", data.replace({"age": {"25-35": "31"}}))
