"""Summaries, tables and their exports."""

import csv
import io
import re
from html.parser import HTMLParser

import maketables
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from support import MODEL, fit, graded, panel, simulate

from mamiss import Impute, Jackknife, MamissError, compare

CARD = "lwage ~ educ + exper + expersq + black + south + smsa + IQ + KWW + fatheduc + motheduc"


@pytest.mark.parametrize("missing", ["auto", "available"])
def test_the_summary_of_cards_data_is_short(card, missing):
    summary = fit(CARD, card, missing=missing).summary()
    assert len(summary.as_text().splitlines()) < 70 + len(summary.tables[2].as_text().splitlines())


@pytest.mark.parametrize(
    ("options", "rows", "notes"),
    [
        (
            {},
            "1,604",
            [
                r"Missing: balance \(the 1,604 complete rows can stand for all 3,010",
                "corrected for shrinkage",
            ],
        ),
        (
            {"missing": "available", "fit_options": {"se": "buckland", "cov_type": "nonrobust"}},
            "2,963",
            ["Missing: +available", "calibrated ones exclude zero for 'black', 'south'"],
        ),
    ],
    ids=["default", "available"],
)
def test_the_summary_of_cards_data(card, options, rows, notes):
    res = fit(CARD, card, **options)
    summary = res.summary()
    text = summary.as_text()
    assert isinstance(summary, Summary)
    for expected in (
        r"Gaussian \(identity\)",
        r"Rows used: +3,010",
        r"Complete rows: +1,604",
        r"Missing-data patterns \(16\)",
        r"587 +19.5% +IQ\n",
        rf"educ +{res.params['educ']:.4f} .* {res.importance['educ']:.3f}\n",
        rf"{res.weights.max():.3f} +{rows} +{re.escape(res.weights.idxmax())}\n",
        *notes,
    ):
        assert re.search(expected, text), expected
    patterns = res.model.missing_patterns
    assert patterns["count"].tolist() == card[patterns.columns[:-1]].isna().value_counts().tolist()


def test_only_the_notes_that_apply():
    summary = fit([MODEL], simulate(), "aic", missing="drop").summary()
    assert summary.extra_txt is None
    assert "Missing-data" not in summary.as_text()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("auto", {}),
        (Jackknife("box", refit=True), {}),
        ("aic", {"missing": Impute(m=2), "fit_options": {"se": "revised", "select": True}}),
        ("kl", {"missing": "ipw", "family": sm.families.Gaussian(sm.families.links.Identity())}),
    ],
)
def test_summaries_fit_in_80_columns(method, options):
    data = simulate(gaps=["b"]).rename(columns={"a": "years_of_education_of_the_mother"})
    data["c"] *= 1e-7
    res = fit(
        "y ~ years_of_education_of_the_mother * C(g, Treatment('q')) + b + c",
        data,
        method,
        **options,
    )
    for table in (res.summary(0.001), res.bootstrap(5, rng=0).summary()):
        assert max(map(len, table.as_text().splitlines())) <= 80
        assert "nan" not in table.as_text()


def test_ratios():
    res = fit([MODEL], simulate(family="binomial"), family="binomial")
    frame = res.summary_frame(0.1, eform=True)
    assert_allclose(frame["coef"], np.exp(res.params))
    assert_allclose(frame["std_err"], np.exp(res.params) * res.bse)
    assert_allclose(frame[["ci_lower", "ci_upper"]], np.exp(res.conf_int(0.1)))
    assert_allclose(frame["p_value"], res.pvalues)
    assert "odds ratio" in res.summary(eform=True).as_text()
    logit = smf.logit(MODEL, simulate(family="binomial")).fit(disp=0)
    row = list(csv.reader(io.StringIO(compare([res, logit], eform=True).as_csv())))[3]
    assert row == ["a", *[f"{frame['coef']['a']:.4f}"] * 2]
    with pytest.raises(MamissError, match="logit or log link"):
        fit(MODEL, simulate()).summary(eform=True)


def test_compare():
    data = simulate(gaps=["b"])
    res, ols = (
        fit(["y ~ a + b", MODEL], data, [1, 0], fit_options={"se": "buckland"}),
        smf.ols("y ~ a + v", data).fit(),
    )
    table = compare({"Ours": res, "Boot": res.bootstrap(199, rng=0), "OLS": ols}, stars=True)
    rows = {row[0]: row[1:] for row in table.tables[0].data[1:]}
    assert rows["a"] == [f"{r.params['a']:.4f}***" for r in (res, res, ols)]
    assert rows["v"][:2] == ["", ""]
    assert "c" not in rows
    assert compare([res.bootstrap(39, rng=0)], stars=True).tables[0].data[3][1].count("*") == 2
    assert rows["Rows used"] == [str(res.nobs), str(res.nobs), "150"]
    assert rows["Method"][2] == "OLS"
    assert f"({res.bse['a']:.4f})" in table.as_text()
    with pytest.raises(MamissError, match=r"call .fit\(\) first"):
        compare({"model": res.model})


def test_summary_col_and_maketables_take_the_results_as_they_are():
    data = simulate(gaps=["b"])
    res, ols = fit(MODEL, data), smf.ols(MODEL, data).fit()
    text = str(summary_col([res, ols], stars=True, info_dict={"N": lambda r: int(r.nobs)}))
    assert f"{res.params['a']:.4f}*" in text and f"({res.bse['a']:.4f})" in text and "150" in text
    cells = maketables.ETable([res, ols]).df.to_string()
    assert f"{res.params['a']:.3f}" in cells and f"({res.bse['a']:.3f})" in cells and "150" in cells


def test_reading_results_leaves_maketables_as_it_was():
    before, res = list(maketables.extractors._EXTRACTOR_REGISTRY), fit(MODEL, simulate())
    assert res.pvalues.notna().any() and len(maketables.ETable([res]).df)
    assert before == maketables.extractors._EXTRACTOR_REGISTRY


NAMES = ["<b>x</b>", "R&D_50%", "one, two", "=1+1", "$\\alpha^{2}$"]


@pytest.fixture(scope="module", params=["summary", "bootstrap", "compare"])
def report(request):
    data = simulate(gaps=["b"]).rename(columns=dict(zip("abcvt", NAMES, strict=True)))
    data["g"] = data["g"].map({"p": "#1", "q": "<i>&", "r": "@a_b"}).astype("category")
    data["g"] = data["g"].cat.rename_categories({"#1": "low"})
    res = fit("y ~ .", data, always=[*NAMES, "g"][1:])
    if request.param == "compare":
        return compare({"=cmd": res, "<u>_&": res})
    return res.summary() if request.param == "summary" else res.bootstrap(5, rng=0).summary()


def test_html_is_escaped(report):
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.handle_data = text.append
    parser.feed(report._repr_html_())
    assert tags <= {"table", "caption", "tr", "th", "td", "p", "br"}
    assert set(NAMES) <= set(text)


def test_latex_is_escaped(report):
    latex = report.as_latex()
    assert r"R\&D\_50\%" in latex
    assert r"\$\textbackslash{}alpha\textasciicircum{}\{2\}\$" in latex
    assert not re.search(r"(?<!\\)[_%#^<>|]", latex)


def test_csv_is_quoted_and_inert(report):
    cells = [cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row]
    assert "one, two" in cells and "'=1+1" in cells
    for cell in cells:
        assert cell[:1] not in tuple("=+@-") or re.fullmatch(r"[-+]\d+%", cell) or float(cell) < 0


def test_results_display_themselves():
    res = fit(MODEL, simulate(gaps=["y"]), missing="ipw")
    assert res._repr_html_() == res.summary().as_html()
    assert "8 candidates" in repr(res)
    assert "effective sample size" in repr(res.propensity)


def test_latex_sets_minus_signs_and_hangs_stars():
    res = fit(["I(-y) ~ a"], simulate())
    assert rf"$-${-res.params['a']:.4f}\rlap{{$^{{***}}$}}" in compare([res], stars=True).as_latex()


def test_maketables_reads_the_plug_in_attributes_once_its_extractors_are_cleared(monkeypatch):
    monkeypatch.setattr(maketables.extractors, "_EXTRACTOR_REGISTRY", [])
    formulas, how = ["y ~ a | firm", "y ~ a + b | firm"], {"cov_type": "HC1", "se": "buckland"}
    fits = [fit(formulas, panel(), weights, fit_options=how) for weights in ([1, 0], [0, 1])]
    text = maketables.ETable(fits, model_stats=["N", "se_type"]).df.to_string()
    assert "(-)" not in text and "0.000" not in text
    assert text.count("HC1") == 2 and "firm" in text
    multinomial = fit(["y ~ a"], graded(), family="multinomial")
    assert "[high] a" in maketables.ETable([multinomial]).df.to_string()


def test_compare_leaves_a_dispersion_unexponentiated():
    data = simulate(family="gamma").assign(y=lambda d: (5 * d["y"]).round())
    counts = smf.negativebinomial("y ~ a", data).fit(disp=0)
    rows = {row[0]: row[1] for row in compare([counts], eform=True).tables[0].data}
    assert float(rows["alpha"]) == pytest.approx(counts.params["alpha"], abs=1e-4)
    assert float(rows["a"]) == pytest.approx(np.exp(counts.params["a"]), abs=1e-4)


def test_a_quoted_name_and_its_marginal_effect_share_a_row():
    res = fit("y ~ Q('a b') + c", simulate().rename(columns={"a": "a b"}))
    rows = [row for row in compare([res, res.get_margeff()]).tables[0].data if "a b" in row[0]]
    assert len(rows) == 1 and rows[0][1] == rows[0][2]
