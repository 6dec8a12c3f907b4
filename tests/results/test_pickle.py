"""Models and results survive pickling, although patsy's objects do not."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import simulate

from mamiss import IPW, Impute, ModelAverage

FORMULA = "y ~ center(a) + bs(b, df=4) + C(g, Sum) + bend(c) + cr(v, df=3, constraints='center')"


def model_of(missing):
    power = 3

    def bend(x):
        return np.tanh(x) ** power

    return ModelAverage.from_formula(FORMULA, simulate(gaps=["b"]), missing=missing)


@pytest.mark.parametrize("missing", ["auto", Impute(m=2), IPW("standardize(a)")])
def test_round_trip(missing):
    model, new = model_of(missing), simulate()[:1]
    res = model.fit(rng=0)
    before = res.summary().as_text()
    copy = pickle.loads(pickle.dumps(res))
    assert copy.predict(new).equals(res.predict(new))
    assert copy.summary().as_text() == before
    assert pickle.loads(pickle.dumps(model)).fit(rng=0).params.equals(res.params)
    boot = copy.bootstrap(3, rng=0)
    assert pickle.loads(pickle.dumps(boot)).bse.equals(boot.bse)


@pytest.mark.slow
def test_another_process_predicts_rows_with_gaps():
    res, new = model_of("auto").fit(), simulate(gaps=["a", "g"])[:6]
    code = "import pickle, sys; r, new = pickle.load(sys.stdin.buffer); print(*r.predict(new))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps((res, new)),
        capture_output=True,
        check=True,
    )
    assert_allclose(np.array(done.stdout.split(), dtype=float), res.predict(new))
