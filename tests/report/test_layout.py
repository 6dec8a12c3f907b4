"""Choosing, renaming and rounding the rows of tables."""

import re

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from support import fit, panel, simulate

from mamiss import MamissError, compare
from mamiss.report.names import readable

FORMULA = "y ~ a * C(g) + I(a**2) + np.log(v)"


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("C(region)[T.South]", "region: South"),
        (
            "C(region, Treatment('a, b'))[T.x: (y]]:educ",
            "region: x: (y] \N{MULTIPLICATION SIGN} School",
        ),
        ("I(educ ** 2)", "School\N{SUPERSCRIPT TWO}"),
        ("np.log(educ)", "log(School)"),
        ("Q('hours: a week')", "hours: a week"),
        ("weight [kg]", "weight [kg]"),
        ("married[T.True]", "married"),
        ("I(x > 3)[T.True]", "x > 3"),
        ("C(year)[1990]", "year: 1990"),
        ("bs(educ, df=4)[0]", "bs(School, df=4) [0]"),
    ],
)
def test_readable_names(name, label):
    assert readable(name, {"educ": "School"}) == label


@pytest.fixture(scope="module")
def res():
    return fit([FORMULA], simulate())


def names(report):
    return [row[0] for row in report.tables[0].data[1:] if row[0]]


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"keep": ["np.log(v)", "a"]}, ["np.log(v)", "a"]),
        ({"keep": "g"}, ["C(g)[T.q]", "C(g)[T.r]"]),
        ({"keep": "a:C(g)", "drop": "a:C(g)[T.r]"}, ["a:C(g)[T.q]"]),
        ({"drop": [re.compile(r"\[T"), "Intercept", "I(a**2)"]}, ["a", "np.log(v)"]),
        ({"keep": ["g", "a"], "labels": {"g": "Group", "C(g)[T.r]": "R"}}, ["Group: q", "R", "a"]),
    ],
)
def test_every_table_takes_the_same_options(res, options, shown):
    for owner in (res, res.bootstrap(5, rng=0)):
        assert names(owner.summary(only_coefficients=True, **options)) == shown
    assert names(compare([res], **options))[:-7] == shown


def test_intervals_and_digits(res):
    ols = smf.ols(FORMULA, simulate(), eval_env=patsy.EvalEnvironment([{"np": np}])).fit()
    table = compare([res, ols], ci=True, alpha=0.1, digits=2, keep="a").tables[0]
    assert table.data[1][1:] == [f"{res.params['a']:.2f}"] * 2
    assert table.data[2][1:] == [
        "[{:.2f}, {:.2f}]".format(*own.conf_int(0.1).loc["a"]) for own in (res, ols)
    ]
    assert f" {res.bse['a']:.6f} " in res.summary(digits=6).as_text()


def test_labels_stay_text(res):
    labels = {"a": "=R&D <b>50%</b>\n\N{GREEK SMALL LETTER BETA} -- $x_1$", "y": "@pay"}
    for report in (
        res.summary(labels=labels),
        compare([res], labels=labels),
        res.get_margeff().summary(labels=labels),
    ):
        assert r"=R\&D \textless{}b\textgreater{}50\%" in report.as_latex()
        assert r"$\beta$ -{}- \$x\_1\$" in report.as_latex().replace(r"\allowbreak{}", "")
        assert "<b>" not in report.as_html()
        assert "'=R&D" in report.as_csv() and "'@pay" in report.as_csv()


def test_hundreds_of_dummies_are_folded_unless_kept():
    res = fit(["y ~ a + g + C(firm)"], panel(firms=200))
    for report in (res.summary(), compare([res])):
        assert len(report.as_text().splitlines()) < 50
        assert "199 coefficients of 'C(firm)'" in report.as_text()
    assert len(names(res.summary(keep="firm", only_coefficients=True))) == 199


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "aa"}, "keep names 'aa'.*Did you mean 'a'"),
        ({"keep": "a", "drop": "a"}, "nothing to show"),
        ({"drop": 3}, "list of names"),
        ({"labels": ["A"]}, "must be a dict"),
        ({"digits": -1}, "digits"),
    ],
)
def test_bad_options_are_refused(res, options, message):
    with pytest.raises(MamissError, match=message):
        res.summary(**options)


def test_labels_ignore_spaces_in_code():
    res = fit(["y ~ a + I(a**2)"], simulate())
    assert "Curve" in res.summary(labels={"I(a**2)": "Curve"}).as_text()


def test_compare_names_reference_levels_that_differ():
    data = simulate()
    first = sorted(data["g"].unique())[0]
    whole, part = (fit(["y ~ a + g"], own) for own in (data, data[data["g"] != first]))
    assert "reference level of g differs" in compare([whole, part]).as_text()
    assert "reference level" not in compare([whole, whole]).as_text()
