"""Limits are refused before the work that they guard."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import fit, panel, simulate

from mamiss import MamissError
from mamiss.fitting.effects import absorber
from mamiss.missing.imputation import strategy
from mamiss.models.registry import MODELS
from mamiss.weighting import descent


@pytest.fixture
def no_work(monkeypatch):
    def fail(*args):
        raise AssertionError("The work began.")

    for kind in MODELS:
        monkeypatch.setattr(kind, "fit", fail)
    monkeypatch.setattr(strategy, "run_chains", fail)


def test_a_huge_factor_is_refused_before_its_columns_are_built():
    data = simulate(25_000).assign(g=lambda d: d.index % 2500)
    tracemalloc.start()
    with pytest.raises(MamissError, match=r"'C\(g\)' has 2,499 columns.*y ~ x \| g"):
        fit("y ~ a + C(g)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25_000 * 2500 * 8 / 2  # half of what the columns would take


def test_too_many_candidates_are_refused_before_imputing(no_work):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(99, 31))).add_prefix("x")
    data.loc[:9, "x1"] = np.nan
    with pytest.raises(MamissError, match="candidates or more"):
        fit("x0 ~ .", data, candidates="all", missing="impute")


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize(("method", "family"), [("cv", "poisson"), ("kl", "negativebinomial")])
def test_too_many_predictions(method, family, missing, no_work, monkeypatch):
    monkeypatch.setattr(descent, "MOST_CELLS", 500)
    data = simulate(family="poisson", gaps="b")
    with pytest.raises(MamissError, match="would not fit in memory"):
        fit("y ~ a + b + c", data, method, family=family, missing=missing, candidates="all")


@pytest.mark.parametrize(
    ("how", "options"),
    [
        ({"cov_type": "HC3"}, {}),
        ({"cov_type": "HC2"}, {"sample_weights": "w"}),
        ({}, {"method": "jackknife"}),
    ],
    ids=str,
)
def test_leverages_past_their_limit(how, options, no_work, monkeypatch):
    monkeypatch.setattr(absorber, "MOST_FACTORISED", 3)
    with pytest.raises(MamissError, match="Leverages cannot be found"):
        fit("y ~ a + b | firm + year", panel(), fit_options=how, **options)


@pytest.mark.parametrize("options", [{}, {"sample_weights": "w"}], ids=str)
def test_default_errors_do_without_leverages_past_their_limit(options, monkeypatch):
    def errors():
        res = fit("y ~ a + b | firm + year", panel(), "kl", **options)
        assert (res.bse > 0).all()
        return res.__maketables_stat__("se_type")

    assert errors().endswith("HC2")
    monkeypatch.setattr(absorber, "MOST_FACTORISED", 3)
    assert errors().endswith("HC1")


def test_a_wrong_covariance_is_refused_before_imputing(no_work):
    with pytest.raises(MamissError, match="Unknown cov_type"):
        fit("y ~ a + b", simulate(gaps="b"), missing="impute", fit_options={"cov_type": "HC9"})
