"""Our assumptions about the families of statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, assert_same, buckland, fit, simulate

from mamiss import MamissError

families, links = sm.families, sm.families.links


@pytest.mark.parametrize("options", [{}, {"var_power": 3}, {"var_power": 1.5, "eql": True}])
def test_a_tweedie_without_a_likelihood(options):
    data, family = simulate(family="gamma"), families.Tweedie(**options)
    expected = smf.glm(MODEL, data, family=family).fit(tol=1e-13)
    assert_same(buckland([MODEL], data, family=family), expected, rtol=1e-5)
    stepwise = fit(MODEL, data, family=family, candidates="stepwise")
    assert stepwise.params["a"] == pytest.approx(0.5, abs=0.1)
    for method in ("aic", "aicc", "bic", "arm"):
        with pytest.raises(MamissError, match="needs a likelihood.*Use one of 'kl'"):
            fit(MODEL, data, method, family=family)


@pytest.mark.parametrize("power", [1.5, 2])
def test_a_tweedie_with_a_likelihood(power):
    data, family = simulate(family="gamma"), families.Tweedie(var_power=power)
    expected = smf.glm(MODEL, data, family=family).fit(tol=1e-13)
    res = fit([MODEL], data, "aic", family=family)
    assert res.diagnostics["criterion"] == pytest.approx(expected.aic + 2)


def test_a_family_that_statsmodels_has_written_into():
    data, used = simulate(family="binomial"), families.Binomial(links.Probit())
    smf.glm("s + f ~ a", data.assign(s=1 + data["y"], f=3), family=used).fit()
    res = fit(MODEL, data, family=used)
    assert_same(res, fit(MODEL, data, family=families.Binomial(links.Probit())))
    assert np.ndim(used.n) == 1


def test_links_are_known_by_what_they_do():
    class Natural(links.Log):
        pass

    class Logit(links.CLogLog):
        pass

    data = simulate(family="poisson")
    res = fit(MODEL, data, family=families.Poisson(Natural()), exposure="t")
    assert_same(res, fit(MODEL, data, family="poisson", exposure="t"))
    data = simulate(family="binomial")
    odd, named = (
        fit(MODEL, data, family=families.Binomial(own)) for own in (Logit(), links.CLogLog())
    )
    assert_allclose(odd.params, named.params)


def test_probit_is_short_for_the_binomial_family_with_that_link():
    data = simulate(family="binomial", gaps="b")
    family = sm.families.Binomial(links.Probit())
    assert_same(fit(MODEL, data, family="probit"), fit(MODEL, data, family=family))
