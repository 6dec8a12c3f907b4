"""Limits are refused before the work that they guard."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_same, fit, panel, simulate

from mamiss import ARM, CV, Impute, MamissError, ModelAverage, Sampled
from mamiss.fitting.effects import absorber
from mamiss.missing.imputation import strategy
from mamiss.models.registry import MODELS
from mamiss.parallel import check_jobs
from mamiss.weighting.solvers import descent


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


@pytest.fixture
def little_memory():
    """Let the process grow by 500 MB at most, on systems that enforce such a cap."""
    sizes = Path("/proc/self/statm")
    if not sizes.exists():
        yield
        return
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    cap = int(sizes.read_text().split()[0]) * resource.getpagesize() + 500 * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (cap, hard))
    yield
    resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


@pytest.mark.parametrize(
    ("rows", "term", "message"),
    [
        (201, "C(id)", "201 levels have one row each"),
        (22_000, "C(id)", "22,000 levels have one row each"),
        (22_000, "C(id // 2)", "with 11,000 levels"),
    ],
)
def test_an_identifier_in_a_flexible_fit(rows, term, message, no_work, little_memory):
    data = simulate(rows).assign(id=range(rows))
    with pytest.raises(MamissError, match=message):
        ModelAverage.from_formula(f"y ~ a + {term}", data, candidates="flexible")


@pytest.mark.parametrize(("rows", "lone_levels"), [(200, 200), (1000, 300)])
def test_a_flexible_fit_may_have_some_levels_of_one_row(rows, lone_levels):
    data = simulate(rows).assign(id=np.minimum(np.arange(rows), lone_levels))
    model = ModelAverage.from_formula("y ~ a + C(id)", data, candidates="flexible")
    assert len(model.exog_names) == 1 + data["id"].nunique()


def plain(rows=150, **options):
    return fit("y ~ a", simulate(rows), **options)


HUGE_COUNTS = {
    "repeats is 100,000,000": lambda: plain().validate(repeats=10**8),
    "150,000 fits": lambda: plain().validate(10**8, repeats=1000),
    "22,000,000 predictions": lambda: plain(22_000).validate(repeats=1000),
    "reps is 10,000,000": lambda: plain().bootstrap(10**7),
    "reps is 100,000,000": lambda: plain(candidates="flexible").bootstrap(10**8),
    "Impute(m=...) is": lambda: fit("y ~ b", simulate(gaps="b"), missing=Impute(m=10**8)),
    "CV(repeats=...) is": lambda: CV(repeats=10**8),
    "ARM(splits=...) is": lambda: ARM(splits=10**8),
    "Sampled(draws=...) is": lambda: Sampled(draws=10**9),
    "['maxlags'] is": lambda: plain().model.fit(cov_type="HAC", cov_kwds={"maxlags": 10**9}),
    "bins is": lambda: plain().validate(2).plot_calibration(10**9),
    "digits is": lambda: plain().summary(digits=10**9),
    "degree is": lambda: fit("y ~ poly(a, 10**8, raw=True)", simulate()),
    "df is": lambda: fit("y ~ bs(a, df=10**9)", simulate()),
}


@pytest.mark.parametrize("message", HUGE_COUNTS)
def test_a_huge_count_is_refused(message, little_memory):
    with pytest.raises(MamissError, match=f"{re.escape(message)}.*beyond the limit"):
        HUGE_COUNTS[message]()


def test_counts_at_their_limits_are_accepted():
    assert CV(repeats=1000).repeats == 1000
    assert ARM(splits=100_000).splits == 100_000
    assert Sampled(draws=2_000_000).draws == 2_000_000
    check_jobs(1024)
    with pytest.raises(MamissError, match="n_jobs is 1,025"):
        check_jobs(1025)


def test_counts_that_the_data_bound_need_no_limit():
    data = simulate(40, gaps="b")
    assert_same(fit("y ~ a + c", data, CV(10**8)), fit("y ~ a + c", data, CV(40)))
    with pytest.raises(MamissError, match="Too few donors"):
        fit("y ~ a + b", data, missing=Impute("knn", n_neighbors=10**9))
