"""Limits are refused before the work that they guard."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_same, fit, panel, simulate

from mamiss import ARM, CV, Impute, MamissError, Sampled
from mamiss.fitting.effects import absorber
from mamiss.missing.imputation import strategy
from mamiss.models.registry import MODELS
from mamiss.parallel import check_jobs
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


CAPPED = """
import resource

from support import fit, simulate

from mamiss import ARM, CV, Impute, MamissError, Sampled

data, long = simulate(gaps="b"), simulate(22_000).assign(id=range(22_000))
res, flexible = fit("y ~ a", data), fit("y ~ a", data, candidates="flexible")
with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 300 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for call in CALLS:
    try:
        eval(call)
    except MamissError as error:
        print(error)
"""
HUGE = {
    "fit('y ~ a + C(id)', long, candidates='flexible')": "22,000 levels have one row each",
    "fit('y ~ a + C(id)', long[:900], candidates='flexible')": "900 levels have one row each",
    "fit('y ~ a + C(id // 2)', long, candidates='flexible')": "with 11,000 levels",
    "res.validate(repeats=10**8)": "repeats is 100,000,000, beyond the limit of 1,000",
    "res.validate(10**8, repeats=1000)": "150,000 fits",
    "fit('y ~ a', long).validate(repeats=1000)": "22,000,000 predictions",
    "res.bootstrap(10**7)": "reps is 10,000,000, beyond the limit of 100,000",
    "flexible.bootstrap(10**8)": "reps is 100,000,000",
    "fit('y ~ a + b', data, missing=Impute(m=10**8))": "Impute(m=...) is 100,000,000",
    "fit('y ~ a + b', data, missing=Impute('em', m=10**8))": "Impute(m=...) is 100,000,000",
    "CV(repeats=10**8)": "CV(repeats=...) is",
    "ARM(splits=10**8)": "ARM(splits=...) is",
    "Sampled(draws=10**9)": "Sampled(draws=...) is",
    "res.model.fit(cov_type='HAC', cov_kwds={'maxlags': 10**9})": "cov_kwds['maxlags'] is",
    "res.validate(2).plot_calibration(10**9)": "bins is",
    "res.summary(digits=10**9)": "digits is",
    "fit('y ~ poly(a, 10**8, raw=True)', data)": "degree is 100,000,000",
    "fit('y ~ bs(a, df=10**9)', data)": "df is 1,000,000,000",
}


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap on memory.")
def test_huge_counts_are_refused_under_a_cap_on_memory():
    folders = [str(folder) for folder in Path(__file__).parents[1:3]]
    program = f"import sys; sys.path[:0] = {folders!r}; CALLS = {list(HUGE)!r}{CAPPED}"
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    for message, expected in zip(finished.stdout.splitlines(), HUGE.values(), strict=True):
        assert expected in message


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
