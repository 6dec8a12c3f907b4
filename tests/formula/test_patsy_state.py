"""What is read from inside patsy agrees with what patsy itself computes."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from mamiss.formula.code import patsy_state

X = np.array([0.0, 1, 2, 4, 8, 9])


def learn(code):
    """Return a factor's state, its one transform and its values."""
    design = patsy.dmatrix(f"{code} - 1", {"x": X})
    (factor,) = design.design_info.factor_infos.values()
    (transform,) = patsy_state.transforms_of(factor.state).values()
    return factor.state, transform, np.asarray(design)


def test_only_what_c_returns_is_boxed():
    assert patsy_state.is_boxed(patsy.builtins.C(X))
    assert not patsy_state.is_boxed(X)


def test_the_code_runs_with_its_transforms():
    state, center, values = learn("center(x)")
    names = {"x": X, **patsy_state.transforms_of(state)}
    assert_allclose(eval(patsy_state.code_of(state), names), values[:, 0])
    assert patsy_state.mean_of(center) == 4


def test_a_b_spline_repeats_its_end_knots():
    spline = learn("bs(x, knots=[3], degree=2)")[1]
    assert patsy_state.degree_of(spline) == 2
    assert_allclose(patsy_state.knots_of(spline), [0, 0, 0, 3, 9, 9, 9])


@pytest.mark.parametrize("name", ["cr", "cc"])
def test_a_cubic_spline_has_each_knot_once(name):
    assert_allclose(patsy_state.knots_of(learn(f"{name}(x, knots=[3, 5])")[1]), [0, 3, 5, 9])
