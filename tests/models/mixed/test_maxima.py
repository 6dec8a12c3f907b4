"""A likelihood with several maxima is fitted at the highest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import buckland


def skewed(seed):
    """Twelve groups of six, of which a few hold nearly all the spread of c."""
    rng, g = np.random.default_rng(seed), np.arange(72) // 6
    between, within = [(2, 0.1), (3, 0.3), (2, 1), (3, 1.5)][seed % 4]
    intercepts, slopes = [(1, 1), (3, 0.3), (10, 3), (0.5, 5), (3, 0.03)][seed % 5]
    c = np.exp(between * rng.normal(size=12)[g] + within * rng.normal(size=72))
    y = intercepts * rng.normal(size=12)[g] + (0.5 + slopes * rng.normal(size=12)[g]) * c
    return pd.DataFrame({"id": g, "c": c, "y": y + rng.normal(size=72)})


# lme4 1.1, on data whose likelihood has a lower maximum too.
@pytest.mark.parametrize(
    ("seed", "loglike", "slope"),
    [
        (80, -124.319966, 0.223923),
        (121, -127.202439, 0.630970),
        (269, -128.389786, 0.491521),
        (271, -130.011023, 0.457403),
    ],
)
def test_the_highest_maximum_is_reached(seed, loglike, slope):
    data = skewed(seed).assign(z=np.cos(np.arange(72)))
    alone = buckland(["y ~ c + (c | id)"], data, "aic")
    assert_allclose(alone.params["c"], slope, rtol=1e-3)
    among_others = buckland("y ~ c + z + (c | id)", data, "aic")
    for res in (alone, among_others):
        assert_allclose(res.candidate_table.loc["c", "loglike"], loglike, atol=1e-4)


@pytest.mark.parametrize("spread", [0.05, 0.3])
def test_conflicting_slopes_between_and_within_end_on_the_higher_maximum(spread):
    """A single intercept has a search of its own, and the second grouping has no variance."""
    rng, g = np.random.default_rng(0), np.arange(120) // 12
    between, within = rng.normal(size=10)[g], spread * np.repeat(rng.normal(size=60), 2)
    y = 20 * between - 3 * within + np.repeat(rng.normal(size=60), 2)
    data = pd.DataFrame({"g": g, "h": np.arange(120) % 2, "x": between + within, "y": y})
    one, two = (buckland([f"y ~ x + (1 | g) {more}"], data, "aic") for more in ("", "+ (1 | h)"))
    assert_allclose(two.params, one.params, rtol=1e-4)
