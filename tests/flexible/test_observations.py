"""A flexible fit's limits for a new observation."""

import numpy as np
import pandas as pd
import pytest
from support import fit, simulate

from mamiss import MamissError


def uneven(seed, n, family="gaussian"):
    """Skewed errors that grow with the mean, and a strong covariate that is often missing."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, n))
    if family == "gaussian":
        y = a + 2 * b + 2 * c + np.exp(0.3 * a) * rng.exponential(size=n)
    else:
        y = rng.gamma(4, np.exp(0.5 * a + 0.7 * b + 0.7 * c) / 4)
    return pd.DataFrame({"a": a, "b": np.where(rng.random(n) < 0.3, np.nan, b), "c": c, "y": y})


@pytest.mark.parametrize("family", ["gaussian", pytest.param("gamma", marks=pytest.mark.slow)])
def test_each_pattern_and_each_tail_is_covered(family):
    data, new = uneven(0, 2000, family), uneven(1, 6000, family)
    res = fit("y ~ a + b + c", data, family=family, candidates="flexible")
    new["c"] = new["c"].mask(new.index % 4 == 0)  # The fit never saw this gap.
    frame = res.get_prediction(new).summary_frame(0.1, obs=True)

    patterns = [new["b"].isna(), new["c"].isna()]
    for is_beyond in (new["y"] < frame["obs_ci_lower"], new["y"] > frame["obs_ci_upper"]):
        assert is_beyond.groupby(patterns).mean().between(0.025, 0.075).all()

    # Limits of one width for all the rows would hold only on the whole.
    errors = new["y"] - frame["mean"]
    is_inside = errors.between(*errors.quantile([0.05, 0.95]))
    assert is_inside.groupby(patterns).mean().min() < 0.87


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 100])
def test_few_rows_are_covered_too(n):
    covered = []
    for seed in range(30):
        res = fit("y ~ a + b + c", uneven(seed, n), candidates="flexible")
        new = uneven(1000 + seed, 200)
        limits = res.get_prediction(new).conf_int(0.1, obs=True)
        covered.append(new["y"].between(limits[0], limits[1]).mean())
    assert np.mean(covered) >= 0.87
    if n == 30 and np.mean(covered) > 0.93:
        pytest.xfail("On 30 rows the limits are too wide, as docs/evidence.md says.")
    assert np.mean(covered) <= 0.93


def test_counts_have_no_negative_limit_and_a_yes_or_no_has_none():
    res = fit("y ~ a + b", simulate(family="poisson"), family="poisson", candidates="flexible")
    assert res.get_prediction().conf_int(obs=True)[0].min() == 0
    with pytest.raises(MamissError, match="which='linear'"):
        res.get_prediction(which="linear").conf_int(obs=True)
    res = fit("y ~ a + b", simulate(family="binomial"), family="binomial", candidates="flexible")
    with pytest.raises(MamissError, match="a number or a count"):
        res.get_prediction().conf_int(obs=True)
