"""The simulators against the figures that the papers state."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.stats import expon, kendalltau

from mamiss import MamissError, datasets

X2_SHARE = expon(scale=5).expect(lambda x: 1 - 1 / (0.005 * (x - 13) ** 2 + 1))
ROWS = {"n": 40000, "rng": 0}


@pytest.mark.parametrize(
    ("make", "options", "shares"),
    [
        # The text of the paper swaps the shares of x4 and x5, and rounds that of x2.
        (datasets.schomaker2010, {}, {"x2": X2_SHARE, "x4": 0.15, "x5": 0.29}),
        (datasets.schomaker2010, {"experiment": 2}, {"x2": 0.15, "x4": 0, "x5": 0.15}),
        (datasets.zhang2013, {}, {"x2": 0, "x3": 0.5, "x4": 0.5}),
        (datasets.wei2021, {}, {"y": 0.30}),
        (datasets.wei2021, {"case": 2}, {"y": 0.50}),
        (datasets.xie2021, {"p": 3}, {"y": 0.1935}),
        (datasets.xie2021, {"p": 3, "case": "b"}, {"y": 0.2233}),
        (datasets.xie2021, {"p": 3, "case": "c"}, {"y": 0.2843}),
        (datasets.xie2021, {"p": 3, "case": "e"}, {"y": 0.2738}),
        (datasets.xie2021, {"p": 3, "case": "f"}, {"y": 0.1360}),
    ],
)
def test_shares_missing(make, options, shares):
    simulation = make(**ROWS, **options)
    assert simulation.data.isna().mean()[list(shares)].to_dict() == pytest.approx(shares, abs=0.02)
    assert simulation.data.fillna(simulation.complete).equals(simulation.complete)


@pytest.mark.parametrize(("rho", "share"), [(0.3, 0.19), (0.6, 0.255), (0.9, 0.388)])
def test_complete_cases_of_yuan_et_al(rho, share):
    assert len(datasets.yuan2022(rho=rho, **ROWS).data.dropna()) / 40000 == pytest.approx(
        share, abs=0.025
    )


@pytest.mark.parametrize("make", [datasets.zhang2013, datasets.wei2021])
def test_coefficients_and_r_squared(make):
    simulation = make(r2=0.7, **ROWS)
    ols = smf.ols("y ~ " + " + ".join(simulation.params.index[1:]), simulation.complete).fit()
    assert ols.rsquared == pytest.approx(0.7, abs=0.01)
    np.testing.assert_allclose(ols.params, simulation.params, atol=0.02)


def test_the_clayton_copula():
    data = datasets.schomaker2010(**ROWS).complete
    assert kendalltau(data["x1"], data["x4"])[0] == pytest.approx(1.25 / 3.25, abs=0.01)
    with pytest.raises(MamissError, match="from 1 to 3"):
        datasets.schomaker2010(experiment=4)


@pytest.mark.parametrize(("name", "rho"), [("yuan2022", -0.05), ("zhang2013", 1.5)])
def test_an_impossible_correlation_is_refused(name, rho):
    with pytest.raises(MamissError, match="rho must be a correlation"):
        getattr(datasets, name)(rho=rho)
