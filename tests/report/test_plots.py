"""The plots show the right numbers, and keep their labels on the page."""

import sys
from functools import partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import MODEL, fit, simulate

from mamiss import MamissError, datasets


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def plots(res):
    return [
        res.model.plot_missing,
        res.plot_weights,
        res.plot_coefficients,
        res.plot_inclusion,
        res.plot_propensity,
    ]


def test_each_plot_draws_on_the_axes_given():
    res = fit(MODEL, simulate(gaps=["b"]), "aic", missing="ipw")
    figure, axes = plt.subplots(5)
    assert all(plot(ax=ax) is figure for plot, ax in zip(plots(res), axes, strict=True))
    missing, weights, coefficients, inclusion, propensity = axes
    assert missing.collections[0].get_array().sum() == 1
    heights = np.array([bar.get_height() for bar in weights.patches])
    assert_allclose(heights / heights.sum(), res.weights.sort_values()[::-1][: len(heights)])
    assert_allclose(coefficients.lines[-1].get_xdata(), res.params[1:])
    limits = [segment[:, 0] for segment in coefficients.collections[-1].get_segments()]
    assert_allclose(limits, res.conf_int()[1:])
    mesh, leading = inclusion.collections[0], res.weights.sort_values(ascending=False).index
    assert_allclose(np.diff(mesh.get_coordinates()[0, :, 0]), res.weights[leading], atol=1e-12)
    signs = np.sign(res.candidate_params.loc[leading, res.importance.nlargest(3).index]).T
    assert_allclose(mesh.get_array().filled(0), signs)
    assert sum(bar.get_height() for bar in propensity.patches) == 150


@pytest.mark.slow
def test_long_names_and_thousands_of_candidates_stay_legible():
    rng = np.random.default_rng(0)
    names = [f"${j} a very long name for a regressor that goes on and on $_{j}" for j in range(12)]
    data = pd.DataFrame(rng.normal(size=(300, 12)), columns=names).mask(
        rng.random((300, 12)) < 0.03
    )
    res = fit("y ~ .", data.assign(y=rng.normal(size=300)), "aic", missing="ipw")
    for plot, width in product(
        [*plots(res), partial(res.plot_effect, names[0], names[1])], (3.5, None)
    ):
        figure = plot(width=width)
        figure.canvas.draw()
        assert figure.axes[0].get_position().width > 0.4
        page, drawn = figure.bbox.padded(1), figure.axes[0].get_tightbbox()
        assert page.contains(*drawn.min) and page.contains(*drawn.max)


def test_plots_that_cannot_be_drawn_say_why(monkeypatch):
    res = fit(MODEL, simulate())
    with pytest.raises(MamissError, match="no propensity model"):
        res.plot_propensity()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        res.plot_weights()


def test_candidates_with_long_names_can_be_told_apart():
    data = datasets.xie2021(n=200, p=8, rng=0).complete
    data.columns = ["y", *(f"household_income_before_taxes_{j}" for j in range(8))]
    res = fit("y ~ .", data, "bic")
    ax = res.plot_weights(top=8).axes[0]
    names = [label.get_text().replace("\n", "") for label in ax.get_yticklabels()]
    expected = [
        [name in own.split(" + ") for own in res.weights.nlargest(8).index] for name in names
    ]
    assert (ax.collections[0].get_array().reshape(-1, 8) == expected).all() and np.any(expected)
    assert f"{1 - res.weights.nlargest(8).sum():.3f} more on 248 others" in " ".join(
        ax.get_xlabel().split()
    )


def test_observed_beside_imputed_values():
    data = simulate(gaps=["b", "g"])
    res = fit("y ~ a + b + g", data, missing="impute", fit_options={"rng": 0})
    titles = {ax.get_title() for ax in res.plot_imputations().axes}
    assert titles == {f"{name}\n{data[name].isna().sum()} of 150 imputed" for name in "bg"}
    ax = plt.subplots()[1]
    res.plot_imputations(ax, variables="g")
    filled = pd.concat([frame["g"][data["g"].isna()] for frame in res.imputations])
    shares = [own.value_counts(normalize=True).sort_index() for own in (data["g"], filled)]
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], np.concatenate(shares))
    for options, message in (({"ax": ax}, "One ax"), ({"variables": "a"}, "imputed variable 'a'")):
        with pytest.raises(MamissError, match=message):
            res.plot_imputations(**options)
    with pytest.raises(MamissError, match="no imputed values"):
        fit("y ~ a + b", data).plot_imputations()


def test_ratios_on_a_log_axis_with_readable_labels():
    res = fit(["y ~ a + C(g)"], simulate(family="binomial"), family="binomial")
    ax = res.plot_coefficients(eform=True, keep=["g", "a"], labels={"g": "Region"}).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Region: q", "Region: r", "a"]
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio")
    assert_allclose(ax.lines[-1].get_xdata(), np.exp(res.params[1:]))


def test_one_large_scale_does_not_flatten_the_others():
    data = simulate().assign(b=lambda d: d["b"] / 1000, y=lambda d: d["y"] + 500)
    res = fit([MODEL], data)
    ax = res.plot_coefficients().axes[0]
    assert np.ptp(ax.get_xlim()) < 1.5
    assert [text.get_text().split()[0] for text in ax.texts] == [f"{res.params['b']:.3g}"]


def test_a_coefficient_without_any_weight_is_marked_as_excluded():
    options = {"se": "buckland"}
    res = fit(["y ~ a", "y ~ a + b"], simulate(), method=[1.0, 0.0], fit_options=options)
    axes = res.plot_coefficients(keep="b").axes[0]
    assert "excluded" in " ".join(text.get_text() for text in axes.texts)
