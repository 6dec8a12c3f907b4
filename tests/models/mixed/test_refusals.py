"""Random parts that are refused."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import censored, fit, panel

from mamiss import MamissError, ModelAverage


@pytest.mark.parametrize("bar", ["(1 | g)", "(x | g)"])
def test_a_logit_beyond_the_approximation_is_refused(bar):
    rng, g = np.random.default_rng(0), np.arange(400) // 4
    data = pd.DataFrame({"g": g, "x": rng.normal(size=400)})
    data["y"] = 1 * (rng.logistic(size=400) < data["x"] - 4 + 10 * rng.normal(size=100)[g])
    with pytest.raises(MamissError, match="Remove the random effects and give groups="):
        fit([f"y ~ x + {bar}"], data, family="binomial")
    assert fit(["y ~ x"], data, family="binomial", groups="g").bse.notna().all()


@pytest.mark.parametrize("cov_type", ["HC1", "HAC"])
def test_crossed_effects_are_not_advised_to_cluster(cov_type):
    with pytest.raises(MamissError, match="Leave cov_type out"):
        fit("y ~ a + (1 | firm) + (1 | year)", panel(), fit_options={"cov_type": cov_type})


@pytest.mark.parametrize("bar", ["(a | firm)", "(a || firm)", "(1 || firm)", "(0 + a || firm)"])
def test_a_cox_model_takes_no_bar_for_strata(bar):
    with pytest.raises(MamissError, match="asks for a frailty"):
        fit(f"Surv(time, event) ~ a + {bar}", censored())


@pytest.fixture
def capped_memory():
    """Allow 500 MB beyond what the process has now."""
    resource, statm = pytest.importorskip("resource"), Path("/proc/self/statm")
    if not statm.exists():
        pytest.skip("The size of the process is not known here.")
    size = int(statm.read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (size + 500 * 2**20, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.usefixtures("capped_memory")
def test_two_large_groupings_are_refused_if_they_are_crossed():
    rng, n = np.random.default_rng(0), 80_000
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "y"])
    data["g"], data["h"] = np.arange(n) % 20_000, rng.permutation(n) % 20_000
    with pytest.raises(MamissError, match=r"20,000 effects .* limit is 10,000.* x \| g \+ h"):
        fit("y ~ x + (1 | g) + (1 | h)", data)
    assert fit("y ~ x | g + h", data).bse.notna().all()
    nested = data.assign(h=np.arange(n) % 40_000)
    assert ModelAverage.from_formula("y ~ x + (1 | g) + (1 | h)", nested).exog_names[1] == "x"


@pytest.mark.usefixtures("capped_memory")
@pytest.mark.parametrize(
    ("slopes", "bar", "rows", "message"),
    [
        (40, "|", 1200, "41 random effects; the limit is 30"),
        (15, "|", 1200, "136 variances and covariances; the limit is 120"),
        (29, "||", 150_000, "150,000 rows times the square of their 30"),
    ],
)
def test_too_many_slopes_are_refused(slopes, bar, rows, message):
    names = [f"x{j}" for j in range(slopes)]
    values = np.random.default_rng(0).normal(size=(rows, slopes + 1))
    data = pd.DataFrame(values, columns=["y", *names]).assign(g=np.arange(rows) % 20)
    terms = " + ".join(names)
    with pytest.raises(MamissError, match=message):
        fit(f"y ~ {terms} + ({terms} {bar} g)", data)
