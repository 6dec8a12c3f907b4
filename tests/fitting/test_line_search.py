"""A step is halved until it is acceptable, alone or in a batch."""

import numpy as np
from numpy.testing import assert_array_equal

from mamiss.fitting.line_search import line_search, line_search_batch


def parabola(x):
    """Undefined beyond 10, as a likelihood is where it overflows."""
    return np.where(np.abs(x) > 10, np.nan, x**2), 2 * x


def test_the_longest_acceptable_step_is_taken():
    assert line_search(parabola, -1.0, 0.5, ceiling=1.0, tries=1) == (0.5, (0.25, 1.0))
    assert line_search(parabola, -1.0, 23.0, ceiling=1.0, tries=5) == (0.5, (0.25, 1.0))
    assert line_search(parabola, -1.0, 23.0, ceiling=1.0, tries=4) is None


def test_a_batch_evaluates_again_only_what_it_rejected():
    evaluated = []

    def objective(points, which):
        evaluated.append(np.arange(3)[which].tolist())
        return parabola(points[:, 0])

    proposals = np.array([[0.5], [3.0], [23.0]])
    points, (values, slopes), accepted = line_search_batch(
        objective, np.full((3, 1), -1.0), proposals, np.ones(3), tries=3
    )
    assert evaluated == [[0, 1, 2], [1, 2], [2]]
    assert_array_equal(accepted, [True, True, False])
    assert_array_equal(points[:, 0], [0.5, 1, 5])
    assert_array_equal([values, slopes], parabola(points[:, 0]))
    assert_array_equal(proposals[:, 0], [0.5, 3, 23])
