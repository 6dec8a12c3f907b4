"""A program written for a release keeps working: names may be added, and never lost."""

import copy
import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surface import interface, numbers

RELEASES = {
    path.stem: json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.json"))
}
# Each is in the changelog, with the call that gives the old result.
CHANGED_DEFAULTS = [
    ("exported", "mamiss.Impute", "method", [0, "'em'"], [0, "'smc'"]),
    ("members", "ModelAverage", "fit", "se", [None, "'buckland'"], [None, "'auto'"]),
]
# Their numbers need the defaults of their day named.
UPGRADED = ("0.1.0", "0.2.0", "0.3.0")


def breaks(old, new, path=()):
    """Whatever `old` has and `new` lacks or has changed, and any new required argument."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [(*path, old, new)]
    found = [(*path, key, "gone") for key in old if key not in new]
    for key, own in new.items():
        if key in old:
            found += breaks(old[key], own, (*path, key))
        elif isinstance(own, list) and own[1] == "required":
            found.append((*path, key, "required"))
    return found


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.parametrize("version", RELEASES)
def test_the_released_interface_stands(version, today):
    found = breaks(RELEASES[version]["interface"], today)
    assert [change for change in found if change not in CHANGED_DEFAULTS] == []


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v, record in RELEASES.items() for name in record["numbers"]]
)
def test_the_released_numbers_stand(version, name):
    found = numbers(name, upgrade=version in UPGRADED)
    for key, expected in RELEASES[version]["numbers"][name].items():
        assert list(found[key]) == list(expected)
        both = pd.DataFrame({"found": found[key], "expected": expected}, dtype=float)
        assert_allclose(both["found"], both["expected"], rtol=1e-6, atol=1e-10, err_msg=key)


@pytest.mark.parametrize(
    ("change", "allowed"),
    [
        (lambda s: s["exported"].pop("mamiss.screen"), False),
        (lambda s: s["members"]["ModelAverageResults"].pop("importance"), False),
        (lambda s: s["members"]["ModelAverageResults"].update(conf_int="attribute"), False),
        (lambda s: s["members"]["ModelAverage"]["fit"].pop("select"), False),
        (lambda s: s["members"]["ModelAverage"]["fit"].update(method=[1, "'auto'"]), False),
        (lambda s: s["members"]["ModelAverage"]["fit"].update(se=[None, "'revised'"]), False),
        (lambda s: s["members"]["ModelAverage"]["fit"].update(new=[None, "required"]), False),
        (lambda s: s["labels"]["diagnostics"].pop("entropy"), False),
        (lambda s: s["labels"]["candidate_table"].pop("status"), False),
        (lambda s: s["exported"].update({"mamiss.new": {"x": [0, "required"]}}), True),
        (lambda s: s["members"]["ModelAverage"]["fit"].update(new=[None, "None"]), True),
        (lambda s: s["labels"]["diagnostics"].update(new="label"), True),
    ],
)
def test_losses_are_caught_and_additions_pass(change, allowed, today):
    changed = copy.deepcopy(today)
    change(changed)
    assert (breaks(today, changed) == []) == allowed
