"""A number that is not finite, from finite input, comes with a warning that gives its cause."""

import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from support import MODEL, assert_same, censored, exported, fit, simulate

import mamiss
from mamiss import Impute, MamissError, MamissWarning, compare

SURVIVAL = "Surv(time, event) ~ a + b"
DATA = {
    "linear": lambda: (MODEL, simulate(), {}),
    **{
        name: lambda name=name: (MODEL, simulate(family=name), {"family": name})
        for name in ("binomial", "poisson", "gamma")
    },
    **{
        link.__name__: lambda link=link: (
            MODEL,
            simulate(family="binomial"),
            {"family": sm.families.Binomial(link())},
        )
        for link in (sm.families.links.Probit, sm.families.links.CLogLog)
    },
    "root link": lambda: (
        MODEL,
        simulate(family="gamma").assign(y=lambda d: d["y"] + 3),
        {"family": sm.families.InverseGaussian()},
    ),
    "negative binomial": lambda: (
        MODEL,
        simulate(family="poisson"),
        {"family": "negativebinomial"},
    ),
    "Cox": lambda: (SURVIVAL, censored(), {}),
    "Cox, imputed": lambda: (SURVIVAL, censored(gaps="b"), {"missing": Impute(m=2)}),
    "mixed": lambda: (
        f"{MODEL} + (1 | g)",
        simulate(family="poisson").assign(g=np.arange(150) // 5),
        {"family": "poisson"},
    ),
    "absorbed": lambda: (f"{MODEL} | g", simulate(family="poisson"), {"family": "poisson"}),
}
# What is done to `a` in the fit, and then in the new rows.
EXTREMES = {
    "far new rows": (lambda a: a, lambda a: np.array([1e4, -1e4, 1e90])),
    "a calendar year": (lambda a: a + 5000, lambda a: a),
    "far below zero": (lambda a: a - 5000, lambda a: a),
    "tiny units": (lambda a: a * 1e-80, lambda a: a),
    "huge units": (lambda a: a * 1e80, lambda a: a),
}


def both(found):
    return np.r_[np.ravel(found.statistic), np.ravel(found.pvalue)]


def through_a_file(res, new):
    with tempfile.TemporaryDirectory() as folder:
        return exported(res, Path(folder), identifiers=True).predict(new)


METHODS = {
    **{
        name: lambda res, new, name=name: getattr(res, name)
        for name in (
            *("params", "bse", "tvalues", "pvalues", "fittedvalues", "resid", "nobs", "weights"),
            *("importance", "candidate_params", "conditional_params", "conditional_bse"),
            *("random_effects", "variance_components", "fraction_missing_info"),
            *("balance", "row_weights"),
        )
    },
    "candidate_table": lambda res, new: res.candidate_table.select_dtypes("number"),
    "conf_int": lambda res, new: res.conf_int(),
    "cov_params": lambda res, new: res.cov_params(),
    "t_test": lambda res, new: both(res.t_test("a = b")),
    "wald_test": lambda res, new: both(res.wald_test("a = 0, b = 0")),
    "summary_frame": lambda res, new: res.summary_frame(eform=True),
    "summary": lambda res, new: printed(res.summary(eform=True)),
    "predict": lambda res, new: res.predict(new),
    "get_prediction": lambda res, new: res.get_prediction(new).summary_frame(),
    "predict_survival": lambda res, new: res.predict_survival(new, [1, 5]),
    "get_margeff": lambda res, new: res.get_margeff().summary_frame(),
    "margins at": lambda res, new: res.get_margeff(at={"a": new["a"].iloc[0]}).summary_frame(),
    "top": lambda res, new: res.top(weight=0.9).summary_frame(),
    "bootstrap": lambda res, new: res.bootstrap(3, rng=0).summary_frame(eform=True),
    "validate": lambda res, new: res.validate(2).scores,
    "export": through_a_file,
    "compare": lambda res, new: printed(compare({"fit": res}, eform=True, ci=True)),
}
# These give no numbers of their own, or only the user's.
OTHERS = {"candidate", "diagnostics", "imputations", "propensity"}
CAUSES = "beyond the range of a float|link gives no mean|flat to rounding"


def printed(report):
    cells = " ".join(table.as_csv() for table in report.tables).lower()
    return np.inf if any(own in cells.replace("information", "") for own in ("inf", "nan")) else 0.0


def test_every_method_of_the_results_is_tried():
    public = {
        name for name in dir(mamiss.ModelAverageResults) if not name.startswith(("_", "plot"))
    }
    assert public - OTHERS <= set(METHODS)


@pytest.mark.slow
@pytest.mark.parametrize("extreme", EXTREMES)
@pytest.mark.parametrize("model", DATA)
def test_no_result_is_silently_infinite_or_nan(model, extreme):
    (formula, data, options), (fitted, later) = DATA[model](), EXTREMES[extreme]
    data = data.assign(a=fitted(data["a"]))
    new = data.dropna()[:3].assign(a=lambda d: later(d["a"]))
    # With every term in the one candidate, none is blank for want of weight.
    res = fit([formula], data, **options, fit_options={"rng": 0})
    silent = []
    for name, method in METHODS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MamissWarning)
            try:
                found = method(res, new)
            except MamissError:  # a refusal gives no number
                continue
        if found is not None and not np.isfinite(np.asarray(found, dtype=float)).all():
            said = pd.Series([str(own.message) for own in caught], dtype=object)
            silent += [name] * (not said.str.contains(CAUSES).any())
    assert not silent


@pytest.mark.parametrize("extreme", EXTREMES)
def test_balancing_is_the_same_at_every_extreme(extreme):
    data = simulate(gaps="b")
    moved = data.assign(a=EXTREMES[extreme][0](data["a"]))
    res, other = (fit([MODEL], own, missing="balance") for own in (data, moved))
    for name in ("row_weights", "balance"):
        found, expected = (getattr(own, name) for own in (other, res))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, equal_nan=False)


def test_a_row_far_out_in_a_logit_has_no_slope():
    data = simulate(300, family="binomial")
    data.loc[0, ["a", "y"]] = 5000, 1
    res = fit([MODEL], data, family="binomial")
    eta = res.predict(which="linear")
    expected = np.mean(expit(eta) * expit(-eta)) * res.params[1:]
    np.testing.assert_allclose(res.get_margeff().margeff, expected, rtol=1e-6)
    assert res.get_prediction().se_mean[0] == 0


@pytest.mark.parametrize("missing", ["drop", "available", Impute(m=2)], ids=str)
def test_hazard_ratios_to_the_average_row(missing):
    data, how = censored(gaps="b"), {"missing": missing, "fit_options": {"rng": 0}}
    near, far = (fit(SURVIVAL, data.assign(a=data["a"] + k), **how) for k in (0, 5000))
    rows = data.dropna() if missing == "drop" else data
    with pytest.warns(MamissWarning, match=r"is inf for \d+ rows.*reference='mean'"):
        far.predict(rows.assign(a=rows["a"] + 5000))
    found = far.get_prediction(rows.assign(a=rows["a"] + 5000), reference="mean").summary_frame()
    expected = near.get_prediction(rows, reference="mean").summary_frame()
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    np.testing.assert_allclose(near.predict(rows, reference="mean"), expected["mean"])


def test_the_average_row_has_a_ratio_of_one_without_error():
    data = censored()
    found = fit(SURVIVAL, data).get_prediction(dict(data[["a", "b"]].mean()), reference="mean")
    np.testing.assert_allclose(found.summary_frame(), [[1, 0, 1, 1]], atol=1e-9)
    with pytest.raises(MamissError, match="serves Cox models"):
        fit(MODEL, data).predict(reference="mean")


@pytest.mark.parametrize("unit", [1, 1e-9, 86_400_000])
def test_times_that_differ_by_rounding_tie(unit):
    data = censored().assign(time=lambda d: (d["time"] + 1) / 1440)
    start = 44_000 + np.random.default_rng(0).integers(1e6, size=len(data)) / 1440
    end = np.rint(1440 * (start + data["time"])) / 1440
    serial = data.assign(time=unit * (end - start))
    assert serial["time"].nunique() > data["time"].nunique()
    exact, rounded = fit([SURVIVAL], data), fit([SURVIVAL], serial)
    assert_same(rounded, exact)
    times = np.array([1, 2, 7]) / 1440
    np.testing.assert_allclose(
        rounded.predict_survival(data, unit * times), exact.predict_survival(data, times)
    )


def test_whole_times_never_tie():
    data = censored()
    assert_same(fit(SURVIVAL, data.assign(time=data["time"] + 1.7e9)), fit(SURVIVAL, data))


@pytest.mark.parametrize("missing", ["available", Impute(m=2)], ids=str)
@pytest.mark.parametrize("code", ["span.dt.days", "(end - start).dt.days"])
def test_a_duration_has_one_slope(code, missing):
    data = simulate(family="binomial", gaps="b")
    data["days"] = np.rint(100 + 20 * data["b"])
    data["span"], data["start"] = pd.to_timedelta(data["days"], "D"), pd.Timestamp("2020-01-01")
    data["end"] = data["start"] + data["span"]
    how = {"family": "binomial", "missing": missing, "fit_options": {"rng": 0}}
    dated, stored = (fit(f"y ~ a + np.log({own})", data, **how) for own in (code, "days"))
    found, expected = (own.get_margeff().margeff for own in (dated, stored))
    assert list(found.index) == ["a", code]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(dated.predict(data), stored.predict(data), rtol=1e-6)


@pytest.mark.parametrize("missing", ["available", Impute(m=2)], ids=str)
@pytest.mark.parametrize("term", ["bs(v, df=4)", "np.log(3 - v)"])
def test_one_row_beyond_a_term_costs_only_its_own_prediction(term, missing):
    data = simulate(gaps="b")
    res = fit([f"y ~ a + {term}", f"y ~ a + b + {term}"], data, missing=missing)
    new = data.assign(v=data["v"].mask(data.index == 4, 9.0))
    with pytest.warns(MamissWarning, match=r"NaN for 1 row of 150 in which .*rows 4; v = 9.0"):
        found = res.get_prediction(new).summary_frame()
    assert found.loc[4].isna().all()
    np.testing.assert_allclose(found["mean"].drop(4), res.predict(data).drop(4))


def test_a_missing_exposure_is_named_as_the_cause():
    data = simulate(family="poisson")
    res = fit(MODEL, data, family="poisson", exposure="t")
    with pytest.warns(MamissWarning, match="1 row of 2 whose offset or exposure is missing"):
        res.predict(data[:2].assign(t=[1, np.nan]))


def test_an_absent_column_says_how_to_mark_it_as_missing():
    res, new = fit(MODEL, simulate()), simulate().drop(columns="b")
    with pytest.raises(MamissError, match="'b', which is not a column") as caught:
        res.predict(new)
    exec(str(caught.value).split("missing: ")[1].rstrip("."), {"new": new, "np": np})
    assert res.predict(new).notna().all()


def test_right_censoring_may_be_spelled_out():
    data = censored()
    assert_same(fit('Surv(time, event, type="right") ~ a + b', data), fit(SURVIVAL, data))
    with pytest.raises(MamissError, match="right-censored"):
        fit('Surv(time, event, type="left") ~ a', data)


def test_a_bar_between_coded_booleans_gets_a_remedy_that_works():
    data = simulate().assign(p=lambda d: d["b"] > 0, q=lambda d: d["c"] > 0)
    with pytest.raises(MamissError, match=r"means 'or'.*astype\(int\)"):
        fit("y ~ a + C(p) | q", data)
    found = fit(["y ~ a + C(p) | q"], data.astype({"q": int})).params["a"]
    assert found == pytest.approx(smf.ols("y ~ a + p + q", data).fit().params["a"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"missing": "available"},
        {"missing": "available", "var_weights": "v"},
        {"missing": "ipw"},
    ],
    ids=str,
)
def test_a_candidate_has_our_sandwich_and_no_foreign_warning(options):
    data = simulate(400, family="poisson", gaps="b")
    how = {"cov_type": "HC0", "se": "buckland"}
    res = fit([MODEL], data, family="poisson", fit_options=how, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(res.candidate(0).bse, res.bse, rtol=1e-6)


def test_resamples_that_separate_are_counted():
    data = simulate(family="binomial").assign(rare=lambda d: 1 * (d.index < 8))
    data.loc[:7, "y"] = [1, 0, 0, 0, 0, 0, 0, 0]
    with pytest.warns(MamissWarning, match=r"of 40 resamples, partial separation leaves .*'rare'"):
        boot = fit(["y ~ a + rare"], data, family="binomial").bootstrap(40, rng=0)
    assert (boot.draws["rare"] < -10).any()


def test_a_curve_that_overflows_says_so():
    res = fit([MODEL], simulate(family="poisson"), family="poisson")
    with pytest.warns(MamissWarning, match="cannot be drawn.*range of a float"):
        plt.close(res.plot_effect("b", at={"a": 1e7}))
