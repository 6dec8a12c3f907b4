"""A number that is not finite, from finite input, comes with a warning that gives its cause."""

import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from support import MODEL, censored, exported, fit, simulate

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
    "f_test": lambda res, new: both(res.f_test("a = 0, b = 0")),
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
# These take no new rows, and only repeat fits. They have tests of their own for every model.
OTHERS |= {"sensitivity", "tipping_point", "specifications"}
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


def test_a_curve_that_overflows_says_so():
    res = fit([MODEL], simulate(family="poisson"), family="poisson")
    with pytest.warns(MamissWarning, match="cannot be drawn.*range of a float"):
        plt.close(res.plot_effect("b", at={"a": 1e7}))
