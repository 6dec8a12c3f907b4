"""Unknown options, invalid combinations and the automatic choices."""

import numpy as np
import pytest
from support import MODEL, fit, simulate

from mamiss import ARM, IPW, KL, AllSubsets, Impute, Jackknife, MamissError, ModelAverage, Screened

METHODS = ["aic", "aicc", "bic", "mallows", "jackknife", "hrcp", "kl", "arm"]
# y: valid; G: valid for linear models; -: refused.
TABLE = [
    ("drop", "b", "yyyGGGyy"),
    (Impute(m=2), "b", "yyyGGGyy"),
    ("balance", "b", "yyyGGGy-"),
    ("available", "b", "----G-y-"),
    ("zero", "b", "---G--y-"),
    ("ipw", "b", "yyy-G-y-"),
    (IPW(apply_to="response"), "y", "----GG--"),
]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("missing", "gap", "cells"), TABLE)
def test_the_table_of_combinations(missing, gap, cells, family):
    model = ModelAverage.from_formula(
        "y ~ a + b", simulate(family=family, gaps=[gap]), family=family, missing=missing
    )
    for method, cell in zip(METHODS, cells, strict=True):
        if cell == "y" or (cell == "G" and family == "gaussian"):
            res = model.fit(ARM(3) if method == "arm" else method, rng=0)
            assert res.weights.sum() == pytest.approx(1)
        else:
            with pytest.raises(MamissError, match="Use "):
                model.fit(method)


@pytest.mark.parametrize(
    ("gaps", "options", "method", "chosen"),
    [
        ([], {}, "auto", ("none", "jackknife")),
        ([], {"family": "poisson"}, "auto", ("none", "KL")),
        (["y"], {}, "auto", ("balance", "KL")),
        (["y"], {"missing": "ipw"}, "auto", ("IPW on rows", "jackknife")),
        (["y"], {}, Jackknife("box"), ("IPW on rows", "jackknife (constraint=box)")),
        (["y"], {}, "hrcp", ("IPW on response", "HRCp")),
        (["y"], {}, "mallows", ("balance", "Mallows")),
        (["y"], {}, ARM(3), ("drop", "ARM (splits=3)")),
        (["y"], {"missing": IPW(apply_to="response")}, "auto", ("IPW on response", "HRCp")),
        (["b"], {}, "auto", ("balance", "KL")),
        (["b"], {"missing": "available"}, "auto", ("available", "jackknife")),
        (["b"], {"candidates": "patterns"}, "auto", ("available", "jackknife")),
        (["b", "y"], {}, "auto", ("balance", "KL")),
        (["b"], {}, "aic", ("balance", "AIC")),
        (["b"], {}, ARM(3), ("impute (smc, m=20)", "ARM (splits=3)")),
        (["b"], {"missing": "zero"}, "auto", ("zero", "Mallows")),
    ],
)
def test_auto(gaps, options, method, chosen):
    found = fit(MODEL, simulate(family="poisson", gaps=gaps), method, **options).diagnostics
    assert (found["missing"], found["method"]) == chosen


@pytest.mark.filterwarnings("ignore:The weights are judged on only")
def test_patterns_are_imputed_below_twice_as_many_complete_rows_as_columns():
    for complete, chosen in ((8, "available"), (7, "impute (smc, m=20)")):
        data = simulate()
        data.loc[complete:50, "a"] = data.loc[51:100, "b"] = data.loc[101:, "c"] = np.nan
        res = fit(MODEL, data, "jackknife", candidates="patterns")
        assert res.diagnostics["missing"] == chosen


@pytest.mark.parametrize("missing", ["drop", "available", "ipw", "balance"])
@pytest.mark.parametrize("complete", [0, 3])
def test_too_few_complete_rows(missing, complete):
    data = simulate()
    data.loc[complete:50, "a"] = data.loc[51:100, "b"] = data.loc[101:, "c"] = np.nan
    with pytest.raises(
        MamissError, match=f"Only {complete} of 150 rows are complete.*missing='impute'"
    ):
        fit(MODEL, data, missing=missing)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (MODEL, {"family": "binomal"}, "Did you mean 'binomial'"),
        (MODEL, {"missing": "omit"}, "Unknown missing 'omit'.*'drop'"),
        (MODEL, {"missing": "raise"}, r"gaps: 'b \(\d+\)'.*missing='drop'"),
        (MODEL, {"candidates": "al"}, "Did you mean 'all'"),
        (MODEL, {"candidates": ["y ~ a"]}, "goes in the formula argument"),
        (MODEL, {"always": "a + z"}, "always names 'z', which is not a term"),
        (MODEL, {"always": 3}, "always must be a right-hand side"),
        (MODEL, {"candidates": AllSubsets(blocks=["a + b", "b + c"])}, "'b' in two groups"),
        (MODEL, {"exposure": "t"}, "exposure needs the log link"),
        (MODEL, {"offset": np.ones(3)}, r"offset has shape \(3,\)"),
        (MODEL, {"offset": "g"}, "offset='g' must hold numbers"),
        (MODEL, {"var_weights": "w"}, "var_weights names 'w'"),
        (MODEL, {"subset": "v"}, "subset must be a boolean mask"),
        (MODEL, {"eval_env": "here"}, "eval_env must be"),
        (["y ~ a", "np.exp(y) ~ a"], {}, "different responses.*same left-hand side"),
        (["y ~ a", "y ~ b"], {"always": "a"}, "already says what the candidates are"),
        ("a + b", {}, "has no response"),
        ("y ~ a +", {}, "unfinished"),
        ("y ~ a b", {}, "Cannot read"),
        ("y ~ (a + b", {}, "Cannot read"),
        ("y + t ~ a", {}, "must be one variable"),
        ("y ~ y + a", {}, "both the response and a regressor"),
        ("y ~ 0", {}, "has no terms"),
        (None, {}, "formula must be a string"),
    ],
)
def test_bad_model_options(formula, options, message):
    with pytest.raises(MamissError, match=message):
        fit(formula, simulate(gaps=["b"]), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "jacknife"}, "Did you mean 'jackknife'"),
        ({"method": Jackknife}, "not understood"),
        ({"method": [0.5, 0.5]}, "2 weights for 8 candidates"),
        ({"method": [1] * 8}, "sum to 8"),
        ({"method": [2, -1]}, "non-negative"),
        ({"se": "robust"}, "Unknown se"),
        ({"select": "yes"}, "True or False"),
        ({"cov_type": "HC4"}, "Unknown cov_type"),
        ({"cov_type": "cluster"}, "needs 'groups'"),
        ({"cov_kwds": {"groups": "g"}}, "takes none"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "b"}}, r"missing in \d+ rows"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.ones(150)}}, "at least two groups"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": -1}}, "maxlags"),
        ({"rng": "seed"}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_fit_options(options, message):
    with pytest.raises(MamissError, match=message):
        ModelAverage.from_formula(MODEL, simulate(gaps=["b"])).fit(**options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AllSubsets(max_terms=1.5), "max_terms"),
        (lambda: AllSubsets(blocks="a + b"), "list of groups"),
        (lambda: Screened(by="sis"), "'mi-sis'"),
        (lambda: Screened(size=0), "size"),
        (lambda: IPW(link="cloglog"), "'logit', 'probit'"),
        (lambda: IPW(clip=2), "between 0 and 1"),
        (lambda: IPW(smooth=True, penalty="lasso"), "not both"),
        (lambda: IPW("a", probabilities="v"), "needs no propensity model"),
        (lambda: Impute("mice"), "'em', 'glm', 'gam', 'knn'"),
        (lambda: Impute("knn", m=5), "m must be 1"),
        (lambda: Jackknife(constraint="none"), "'simplex', 'box'"),
        (lambda: KL(penalty="aic"), "or 'log'"),
        (lambda: ARM(splits=0), "splits"),
    ],
)
def test_bad_option_objects(make, message):
    with pytest.raises(MamissError, match=message):
        make()
